"""The model class `Spliced`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.data.formula.basis import Basis, find_basis
from credmodels.data.response import AMOUNT
from credmodels.data.values.quantiles import amount_or_quantile
from credmodels.distributions.shapes import Shape
from credmodels.errors import DataError, check_positive
from credmodels.estimation.fitting.likelihood import LikelihoodModel
from credmodels.estimation.fitting.optimiser import Optimum
from credmodels.estimation.record import Fit
from credmodels.models.spliced.distribution import SplicedDistribution
from credmodels.models.spliced.law import SplicedLaw
from credmodels.models.spliced.likelihood import SplicedObjective, spliced_shapes
from credmodels.models.spliced.results import SplicedResults
from credmodels.models.spliced.tail import FEWEST_CLAIMS

#: A logit beyond this is that of a class whose claims all lie on one side of the threshold.
_ONE_SIDED_LOGIT = 15.0
_ONE_SIDED = (
    "In some class all the claims lie on one side of the threshold, so the fit gives it none on "
    "the other. Merge its level with another, or move the threshold, before pricing it."
)
_WHOLE_CLAIMS = "It needs whole, single claims. Fit Lognormal or WeibullGamma, which take that."


class Spliced(LikelihoodModel[SplicedResults]):
    """Claims with a lognormal body and a generalised Pareto tail.

    Notes
    -----
    A claim exceeds the threshold u with the probability ``1/(1 + exp(-x'γ))``. At or below u it is
    lognormal with the log mean ``x'b`` and the deviation ``sigma``, truncated at u. Above u, its
    excess e has the survival ``(1 + xi·e/beta)^(-1/xi)`` in every class. The parameters are b, then
    γ as ``tail[...]``, then ``sigma``, ``beta`` and ``xi``. The threshold is not counted as one.

    References
    ----------
    Klugman, Panjer and Willmot (2012), *Loss Models*; Davison and Smith (1990), Models for
    exceedances over high thresholds.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(1000))
    >>> fit = cm.Spliced.from_formula("amount ~ 1", data, threshold="90%").fit()
    >>> print(f"{fit.layer(5000, 20_000):.0f}")
    190
    """

    _response = AMOUNT
    _results_class = SplicedResults
    _is_proportional = False
    _keywords = ("threshold", "freq_weights", "missing")
    _defaults = {"threshold": "90%"}
    _advice = dict.fromkeys(["deductible", "limit", "counts", "var_weights"], _WHOLE_CLAIMS) | {
        "groups": "Its risks do not differ. Fit Lognormal or GammaGamma for credibility."
    }

    @property
    def _shapes(self) -> tuple[Shape, ...]:
        return spliced_shapes(self.exog_names)

    @property
    def threshold(self) -> float:
        """The amount at which the tail begins."""
        assert self._options.threshold_amount is not None
        return self._options.threshold_amount

    def _check(self) -> None:
        rows = self._portfolio
        copies = rows.get("freq_weights", 1)
        given = self._options.threshold
        threshold = amount_or_quantile(
            "threshold", "90%" if given is None else given, rows.y, copies
        )
        # The saved setting is text or a plain number, whatever type the user gave.
        setting = given if isinstance(given, str | None) else threshold
        self._options = replace(self._options, threshold=setting, threshold_amount=threshold)

        for side, is_there in {"above": rows.y > threshold, "up to": rows.y <= threshold}.items():
            n_claims = copies[is_there].sum()
            if n_claims < FEWEST_CLAIMS or np.ptp(rows.y[is_there]) == 0:
                raise DataError(
                    f"{self.endog_names} has {n_claims:g} claims {side} the threshold of "
                    f"{threshold:g}, and the fit needs {FEWEST_CLAIMS} that are not all equal. "
                    "Move the threshold."
                )
        self._basis  # noqa: B018  Collinear columns are refused here.

    @cached_property
    def _basis(self) -> Basis:
        return find_basis(self._portfolio.design)

    def _make_objective(self) -> SplicedObjective:
        return SplicedObjective(self._portfolio, self._basis, self.threshold)

    def _record(
        self, optimum: Optimum, covariance: Array, unidentified: Array, method: str, cov_type: str
    ) -> Fit:
        fit = super()._record(optimum, covariance, unidentified, method, cov_type)
        width = len(self.exog_names)
        logits = self._portfolio.design.dot(fit.params[width : 2 * width])
        if np.abs(logits).max() > _ONE_SIDED_LOGIT:
            fit.boundary.append(_ONE_SIDED)
        return fit

    @classmethod
    def from_params(
        cls, threshold: float, p: float, mu: float, sigma: float, beta: float, xi: float
    ) -> SplicedDistribution:
        """The distribution in which the share ``p`` of the claims exceeds the threshold."""
        check_positive(threshold=threshold, sigma=sigma, beta=beta)
        if not (0 < p < 1 and np.isfinite(mu) and -1 < xi < np.inf):
            raise ValueError(
                f"p must be between 0 and 1, mu finite and xi over -1; got {p}, {mu} and {xi}."
            )
        return cls._distribution(threshold, p, mu, sigma, beta, xi)

    @classmethod
    def _distribution(
        cls, threshold: float, *values: float, above: float | None = None, **_: Any
    ) -> SplicedDistribution:
        """Pickles of a distribution are rebuilt by this method."""
        return SplicedDistribution(SplicedLaw(float(threshold), *map(float, values)), above)
