"""The public function `annual_loss`, and the distribution that it returns."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from credmodels._types import Array, Values
from credmodels.errors import DataError
from credmodels.estimation.results import Results
from credmodels.models.annual.claim import LayerClaim
from credmodels.models.annual.counts import Count, GammaCount, count_of
from credmodels.models.annual.total import Total
from credmodels.models.mixed.frozen.counts import CountDistribution
from credmodels.models.mixed.frozen.severity import SeverityDistribution
from credmodels.structure import scalar_or_array


class AnnualLoss:
    """What a cover pays in a year, from `annual_loss`. The methods follow ``scipy.stats``."""

    def __init__(self, total: Total | None, deductible: float, limit: float) -> None:
        """``total`` is None if no claim can reach the layer."""
        self._total = total
        self._deductible, self._limit = deductible, limit
        self._top = deductible + limit
        self._mean = total.layer_mean(deductible, self._top) if total else 0.0

    @property
    def error(self) -> float:
        """The estimated relative error of the probabilities and quantiles given so far.

        It is how far the last halving of the grid's step moved them, and is at most 1e-4.
        """
        return self._total.error if self._total else 0.0

    def mean(self) -> float:
        """The expected payment, which may be infinite if the cover has no limit."""
        return self._mean

    def std(self) -> float:
        """The standard deviation, which may be infinite if the cover has no limit."""
        if self._total is None:
            return 0.0
        return float(np.sqrt(self._total.layer_variance(self._deductible, self._top)))

    def _survival(self, x: Array) -> Array:
        survival = np.where(np.isnan(x), np.nan, np.where(x < 0, 1.0, 0.0))
        is_uncertain = (x >= 0) & (x < self._limit)
        if self._total:
            survival[is_uncertain] = self._total.survival(self._deductible + x[is_uncertain])
        return survival

    def cdf(self, x: Values) -> Values:
        """The probability of paying at most ``x``. At zero, it is that of paying nothing."""
        return scalar_or_array(np.asarray(1 - self._survival(np.asarray(x, dtype=float))))

    def _quantile(self, q: float) -> float:
        total = self._total
        if total is None or q <= self.cdf(0.0):
            return 0.0
        if q == 1:
            return self._limit
        if np.isfinite(self._top) and 1 - q < total.survival(np.array([self._top]))[0]:
            return self._limit
        return float(np.clip(total.quantile(q) - self._deductible, 0, self._limit))

    def ppf(self, q: Values) -> Values:
        """The least payment at which `cdf` reaches ``q``: the value at risk.

        Raises
        ------
        DataError
            If ``q`` is so near 0 or 1, within about 1e-8, that rounding hides the answer.
        """
        return _at_each(self._quantile, q)

    def tvar(self, q: Values) -> Values:
        """The tail value at risk: the mean payment in the worst ``1 - q`` of years.

        With the quantile v, it is ``v + E(payment - v)₊ / (1 - q)``.
        """

        def tail_mean(q: float) -> float:
            quantile = self._quantile(q)
            if self._total is None or quantile == self._limit:
                return quantile
            excess = self._total.layer_mean(self._deductible + quantile, self._top)
            return min(quantile + excess / (1 - q), self._limit)

        return _at_each(tail_mean, q)

    def __repr__(self) -> str:
        return f"<Annual loss: mean={self._mean:.7g}, error={self.error:.1g}>"


def _at_each(function: Callable[[float], float], q: Values) -> Values:
    q = np.asarray(q, dtype=float)
    if not ((q >= 0) & (q <= 1)).all():
        raise DataError("q must lie between 0 and 1. Write 0.99 for 99%.")
    return scalar_or_array(np.reshape([function(float(each)) for each in q.flat], q.shape))


def annual_loss(
    frequency: Any,
    severity: Any,
    *,
    attachment: float = 0,
    limit: float = np.inf,
    aggregate_deductible: float = 0,
    aggregate_limit: float = np.inf,
) -> AnnualLoss:
    """The distribution of a year's loss to a layer, with aggregate terms.

    A claim X costs the layer ``Y = min((X - attachment)₊, limit)``, and the year's payment is
    ``min((ΣY - aggregate_deductible)₊, aggregate_limit)``. Claims are independent of each other
    and of their number, and the parameters are taken as known.

    Parameters
    ----------
    frequency : float, distribution or fit
        The year's number of claims, of every size that ``severity`` describes. It is a Poisson
        mean, a count distribution, or SciPy's frozen ``poisson`` or ``nbinom``. A count fit without
        covariates stands for one new risk with one unit of exposure.
    severity : distribution or fit
        The amount of a claim. A fit must have no covariates and no deductible; otherwise pass its
        ``get_distribution(exog, above=...)``.
    attachment, limit : float
        Where the layer starts for each claim, and its width.
    aggregate_deductible, aggregate_limit : float
        How much of the year's total is not paid, and the most that is.

    Returns
    -------
    AnnualLoss
        With ``mean``, ``std``, ``cdf``, ``ppf`` and ``tvar``, and their ``error``.

    Raises
    ------
    DataError
        If the accuracy needs a grid of over a million points. A later question about a far tail
        may raise it too.

    References
    ----------
    Grübel and Hermesmeier (1999), Computation of compound distributions I.

    Examples
    --------
    >>> import credmodels as cm
    >>> claim = cm.Spliced.from_params(20_000, 0.1, mu=7, sigma=1.5, beta=20_000, xi=0.9)
    >>> year = cm.annual_loss(1000, claim, attachment=250_000, limit=750_000, aggregate_limit=3e6)
    >>> year.ppf(0.99)
    3000000.0
    """
    attachment = _amount("attachment", attachment, is_limit=False)
    limit = _amount("limit", limit, is_limit=True)
    deductible = _amount("aggregate_deductible", aggregate_deductible, is_limit=False)
    aggregate_limit = _amount("aggregate_limit", aggregate_limit, is_limit=True)
    count = _count(frequency)
    claim = LayerClaim(_severity(severity), attachment, limit)

    # A chance under 1e-280 would underflow on the grid, and is no chance at all.
    can_pay = claim.reach > 0 and count.mean * claim.reach > 1e-280
    total = Total(count.thinned(claim.reach), claim) if can_pay else None
    return AnnualLoss(total, deductible, aggregate_limit)


def _amount(name: str, value: Any, is_limit: bool) -> float:
    if isinstance(value, Real):
        amount = float(value)
        is_valid = amount > 0 if is_limit else 0 <= amount < np.inf
        if is_valid:
            return amount
    wanted = "positive number, or inf for none" if is_limit else "finite number, zero or more"
    raise DataError(f"{name} must be one {wanted}; got {value!r}.")


def _only_class(name: str, fit: Any) -> Any:
    """Return the distribution of a fit, which must be the same for all its rows."""
    layout = fit.model._layout
    if layout.factors or {"offset", "manual"} & set(layout.roles):
        raise DataError(
            f"The {name} is a fit with covariates or an offset, so its classes differ. Pass "
            "fit.get_distribution(exog) for one class, or fit the formula '~ 1' for the whole book."
        )
    if "deductible" in layout.roles:
        raise DataError(
            f"The {name} was fitted above a deductible. Pass fit.get_distribution(above=...) if "
            "the frequency counts the claims above it, or fit.get_distribution() if it counts all."
        )
    return fit.get_distribution()


def _is_fit(given: Any) -> bool:
    return isinstance(given, Results) and hasattr(given, "get_distribution")


def _count(frequency: Any) -> Count:
    if isinstance(frequency, Real):
        return GammaCount(_amount("frequency", frequency, is_limit=False))
    if _is_fit(frequency):
        frequency = _only_class("frequency", frequency)
    if isinstance(frequency, CountDistribution):
        return count_of(frequency)

    scipy_name = getattr(getattr(frequency, "dist", None), "name", None)
    if scipy_name in ("poisson", "nbinom") and np.ndim(frequency.mean()) == 0:
        mean, variance = float(frequency.mean()), float(frequency.var())
        if frequency.support()[0] == 0:
            return GammaCount(mean, (variance - mean) / mean**2 if mean else 0.0)
    raise TypeError(
        "frequency must be a Poisson mean, a count distribution or fit, or SciPy's frozen poisson "
        f"or nbinom without a loc; got {type(frequency).__name__}."
    )


def _severity(severity: Any) -> SeverityDistribution:
    if _is_fit(severity):
        severity = _only_class("severity", severity)
    if not isinstance(severity, SeverityDistribution):
        raise TypeError(
            "severity must be a fit of claim amounts, or a distribution such as "
            f"Lognormal.from_params(...); got {type(severity).__name__}."
        )
    return severity
