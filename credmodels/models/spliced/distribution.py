"""The spliced distribution of one claim, with known parameters."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from credmodels._types import Array, Values
from credmodels.errors import DataError, UndefinedMomentError, check_choice
from credmodels.models.mixed.frozen.base import complete_quantiles
from credmodels.models.mixed.frozen.severity import SeverityDistribution
from credmodels.models.spliced.law import SplicedLaw
from credmodels.structure import Structure, check_history, scalar_or_array

RULES = ("bayes", "buhlmann", "plugin")
INFINITE_MEAN = (
    "The tail is so heavy that the mean claim is infinite. Pass limit= to price up to one."
)


class SplicedDistribution(SeverityDistribution):
    """A lognormal body with a generalised Pareto tail. The methods follow ``scipy.stats``."""

    def __init__(self, law: SplicedLaw, above: float | None = None) -> None:
        """``above`` is the deductible over which the claim is seen, if there is one."""
        self._law = law
        self._above = above or 0.0
        self._params = {name: float(value) for name, value in asdict(law).items()}
        self._scale = law.threshold
        self._state = {
            "recipe": {"class": "Spliced", "options": {}, "grouped": False},
            "scale": law.threshold,
            "values": np.array(list(self._params.values())[1:]),
            "above": above,
        }
        self._share_seen = float(law.survival(self._above))
        if not self._share_seen > 0:
            raise DataError(f"No claim of this distribution exceeds {above:g}.")

    def mean(self) -> float:
        """The mean, which is infinite from ``xi = 1``."""
        return self.lev(np.inf)

    def var(self) -> float:
        """The variance, which is infinite from ``xi = 0.5``."""
        if self._above:
            raise DataError(
                f"A claim above {self._above:g} has layers and a mean, but no variance."
            )
        return float(self._law.variance())

    def structure(self) -> Structure:
        """Bühlmann's parameters for one claim. Risks do not differ, so ``vhm`` is zero."""
        if np.isinf(self.mean()):
            raise UndefinedMomentError(INFINITE_MEAN)
        return Structure(self.mean(), self.var(), 0.0)

    def logpdf(self, x: Values) -> Values:
        """The log density at ``x``. It may jump at the threshold."""
        x = np.asarray(x, dtype=float)
        log_density = np.where(np.isnan(x), np.nan, -np.inf)
        in_support = np.isfinite(x) & (x > self._above)
        log_density[in_support] = self._law.log_density(x[in_support]) - np.log(self._share_seen)
        return scalar_or_array(log_density)

    def _tail(self, x: Values, upper: bool) -> Values:
        x = np.maximum(np.asarray(x, dtype=float), self._above)
        if upper or self._above:
            survival = self._law.survival(x) / self._share_seen
            return scalar_or_array(np.asarray(survival if upper else 1 - survival))
        return scalar_or_array(np.asarray(self._law.cdf(x)))

    def ppf(self, q: Values) -> Values:
        """The amount at which `cdf` reaches ``q``."""
        q = np.asarray(q, dtype=float)
        inside = np.where((q > 0) & (q < 1), q, 0.5)
        below = self._law.cdf(self._above) + inside * self._share_seen
        quantiles = self._law.quantile(below, (1 - inside) * self._share_seen)
        completed = complete_quantiles(q, quantiles, lowest=self._above)
        law = self._law
        largest = law.threshold - law.beta / law.xi if law.xi < 0 else np.inf
        return scalar_or_array(np.asarray(np.minimum(completed, largest)))

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.ppf(rng.random(size))

    def _limited_mean(self, limit: Array) -> Array:
        return self._law.limited_mean(limit, self._above)

    def _layer_cost(self, bottom: Array, top: Array) -> Array:
        # Every claim fills the part of the layer that lies below the deductible.
        uncertain_from = np.clip(self._above, bottom, top)
        uncertain = self._law.layer(uncertain_from, top) / self._share_seen
        return uncertain_from - bottom + uncertain

    def premium(
        self, claims: Values, total: Values, limit: float | None = None, rule: str = "bayes"
    ) -> Any:
        """The expected amount of a risk's next claim, which its past claims do not move.

        The arguments are those of `SeverityDistribution.premium`.
        """
        check_choice("rule", rule, RULES)
        claims, total = check_history(claims=claims, total=total)
        if limit is not None and not (np.ndim(limit) == 0 and limit > 0):
            raise DataError(f"limit must be one positive number; got {limit!r}.")
        mean = self.lev(np.inf if limit is None else limit)
        if np.isinf(mean):
            raise UndefinedMomentError(INFINITE_MEAN)
        return scalar_or_array(np.full(claims.shape, mean))
