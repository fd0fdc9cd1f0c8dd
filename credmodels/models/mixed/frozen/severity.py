"""The distribution of a claim's amount."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credmodels._types import Array, Values
from credmodels.data.response import AMOUNT
from credmodels.distributions.kernels.amounts import AmountKernel
from credmodels.distributions.quadrature import lognormal_nodes
from credmodels.distributions.special import FAR, bisect
from credmodels.errors import DataError
from credmodels.models.mixed.frozen.base import Distribution, with_ends
from credmodels.structure import Structure, check_history, scalar_or_array


class SeverityDistribution(Distribution):
    """The amount of one claim. The methods follow ``scipy.stats``."""

    _kernel: AmountKernel
    _response = AMOUNT

    def logpdf(self, x: Values) -> Values:
        """The log density at ``x``."""
        x = np.asarray(x, dtype=float)
        return self._log_density(np.where(x == 0, 1e-200, x), np.isfinite(x) & (x >= 0))

    def pdf(self, x: Values) -> Values:
        """The density at ``x``."""
        return np.exp(self.logpdf(x))

    def _tail(self, x: Values, upper: bool) -> Values:
        x = np.asarray(x, dtype=float) / self._scale
        out = np.where(np.isnan(x), np.nan, 1.0 * ((x <= 0) == upper))
        inside = np.isfinite(x) & (x > 0)
        out[inside] = self._kernel.tail(x[inside], self._shape, upper)
        return scalar_or_array(out)

    def sf(self, x: Values) -> Values:
        """The probability that a claim exceeds ``x``."""
        return self._tail(x, True)

    def cdf(self, x: Values) -> Values:
        """The probability that a claim is at most ``x``."""
        return self._tail(x, False)

    def ppf(self, q: Values) -> Values:
        """The amount at which `cdf` reaches ``q``."""
        q, kernel, shape = np.asarray(q, dtype=float), self._kernel, self._shape
        logs, low, high = np.zeros(q.shape), (q > 0) & (q < FAR), (q >= FAR) & (q < 1)
        # Each tail is compared where it is the small one.
        rest, least = 1 - q[high], q[low]
        logs[high] = bisect(
            lambda x: kernel.tail(np.exp(x), shape, True) <= rest, rest.shape, 60, -700
        )
        logs[low] = bisect(
            lambda x: kernel.tail(np.exp(x), shape, False) >= least, least.shape, 60, -700
        )
        return with_ends(q, self._scale * np.exp(logs), 0.0)

    def lev(self, limit: Values) -> Values:
        """The limited expected value, ``E[min(X, limit)]``."""
        limit = checked_amounts("limit", limit)
        return scalar_or_array(
            np.minimum(self._capped(limit.ravel()), limit.ravel()).reshape(limit.shape)
        )

    def _capped(self, limit: Array) -> Array:
        newcomer, scaled = (
            self._kernel.no_experience(self._shape),
            np.maximum(limit / self._scale, 1e-200),
        )
        return self._scale * self._kernel.price(newcomer, self._shape, "bayes", scaled).level

    def ilf(self, limits: Values, basic: float) -> Values:
        """Increased limit factors: `lev` at the ``limits``, over that at the ``basic`` one."""
        return limit_factors(self.lev, limits, basic)

    def layer(self, attachment: Values, limit: Values = np.inf) -> Values:
        """The expected cost, for each claim, of a layer of ``limit`` in excess of ``attachment``.

        Parameters
        ----------
        attachment : array_like
            The amount at which the layer starts to pay.
        limit : array_like
            The most that it pays: its width, not its top.

        Returns
        -------
        float or ndarray
        """
        low, width = np.broadcast_arrays(
            checked_amounts("attachment", attachment), checked_amounts("limit", limit)
        )
        out, some = np.zeros(low.shape), np.isfinite(low) & (width > 0)
        out[some] = self._layer(low[some], low[some] + width[some])
        return scalar_or_array(out)

    def _layer(self, low: Array, high: Array) -> Array:
        # A difference of limited values would lose a high layer's digits.
        mean = self._kernel.selected(self._shape, low / self._scale, high / self._scale)
        return self.sf(low) * np.maximum(self._scale * mean - low, 0)

    def premium(
        self, claims: Values, total: Values, limit: float | None = None, rule: str = "bayes"
    ) -> Values:
        """The expected amount of a risk's next claim.

        Parameters
        ----------
        claims : array_like
            The number of claims so far.
        total : array_like
            Their total amount.
        limit : float, optional
            The most that the next claim can cost.
        rule : {"bayes", "buhlmann", "plugin"}
            The posterior mean, the best linear approximation to it, or the mean claim at the
            posterior mean of the rate, which is always too low.

        Returns
        -------
        float or ndarray

        Raises
        ------
        UndefinedMomentError
            If the expected claim is infinite.
        """
        claims, total = check_history(claims=claims, total=total)
        if ((claims == 0) != (total == 0)).any():
            raise DataError("The total must be zero without claims, and positive with them.")
        if limit is not None and not (np.ndim(limit) == 0 and limit > 0):
            raise DataError(f"limit must be one positive number; got {limit!r}.")
        if not claims.size:
            return claims
        scale, shape = self._scale, self._shape
        level = self._kernel.price_totals(
            claims.ravel(), total.ravel() / scale, shape, rule, limit and limit / scale
        )
        self._kernel.require_finite(level)
        return scalar_or_array(scale * level.reshape(claims.shape))

    def bonus_malus(
        self,
        total: Values = None,
        claims: int = 4,
        base: float = 100,
        rule: str = "bayes",
        limit: float | None = None,
    ) -> pd.DataFrame:
        """The expected claim by total amount and number of claims, relative to a newcomer's.

        Parameters
        ----------
        total : array_like, optional
            The rows; by default, multiples of the scale.
        claims : int
            The last column.
        base : float
            A newcomer's expected claim.
        rule, limit
            As in `premium`.

        Returns
        -------
        DataFrame
        """
        totals = self._scale * 2.0 ** np.arange(-2, 5) if total is None else np.ravel(total)
        counts = np.arange(claims + 1)
        values = self.premium(counts, np.outer(totals, counts > 0), limit, rule)
        index, columns = pd.Index(totals, name="total"), pd.Index(counts, name="claims")
        return pd.DataFrame(base * (values / values[0, 0]), index=index, columns=columns)


class TruncatedDistribution(SeverityDistribution):
    """The whole amount of a claim that is seen above a deductible."""

    @property
    def _floor(self) -> float:
        return self._state["above"] / self._scale

    def _refuse(self, *args: Any, **options: Any) -> Any:
        """Not offered above a deductible."""
        raise DataError(
            f"This distribution is of a claim above {self._state['above']:g}. It has a mean, "
            "limited values and layers, but no variance or credibility formula. Price with "
            "predict(above=)."
        )

    var = structure = premium = bonus_malus = _refuse

    def mean(self) -> float:
        """The mean, which may be infinite."""
        return self.lev(np.inf)

    def _capped(self, limit: Array) -> Array:
        kernel, top = self._kernel, np.maximum(limit / self._scale, self._floor * (1 + 1e-15))
        newcomer = kernel.no_experience(self._shape)
        return self._scale * kernel.price_above(
            newcomer, self._shape, "bayes", np.array([self._floor]), top
        )

    def _layer(self, low: Array, high: Array) -> Array:
        if self._kernel.grouped and not self._kernel.law.constant:
            return self.lev(high) - self.lev(low)
        start = np.maximum(low, self._state["above"])
        return np.minimum(start, high) - low + super()._layer(start, np.maximum(high, start))

    def _log_density(self, x: Array, inside: Array) -> Values:
        out, inside = np.where(np.isnan(x), np.nan, -np.inf), inside & (x >= self._state["above"])
        density = self._kernel.density_above(x[inside] / self._scale, self._floor, self._shape)
        with np.errstate(divide="ignore"):
            out[inside] = np.log(density) - np.log(self._scale)
        return scalar_or_array(out)

    def _tail(self, x: Values, upper: bool) -> Values:
        x = np.asarray(x, dtype=float) / self._scale
        out, inside = (
            np.where(np.isnan(x), np.nan, 1.0 * np.less(x, np.inf)),
            np.isfinite(x) & (x > self._floor),
        )
        out[inside] = np.minimum(
            self._kernel.survival_above(x[inside], self._floor, 1.0, self._shape), 1
        )
        return scalar_or_array(out if upper else 1 - out)

    def ppf(self, q: Values) -> Values:
        """The amount at which `cdf` reaches ``q``."""
        q = np.asarray(q, dtype=float)
        found = self._kernel.quantile_above(1 - q.ravel(), self._floor, self._shape)
        return with_ends(q, self._scale * found.reshape(q.shape), self._state["above"])

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.ppf(rng.random(size))

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, above {self._state['above']:g}>"


class OuterSeverityDistribution(SeverityDistribution):
    """The amount of a newcomer's claim, where the levels of its outer groups are unknown too.

    Their product is lognormal, so this is a mixture of the distributions at a few of its values.
    `structure`, `premium` and `bonus_malus` are those of a risk within groups of average level.
    """

    def __init__(
        self,
        average: SeverityDistribution,
        log_variance: float,
        at_level: Callable[[float], SeverityDistribution],
    ) -> None:
        super().__init__(average._state | {"outer": log_variance}, average._kernel, average._params)
        self._average = average
        levels, probabilities = lognormal_nodes(np.array([log_variance]))
        self._parts = [at_level(level) for level in levels[:, 0]]
        self._probabilities = probabilities[:, 0]

    def _mixed(self, function: Callable[[SeverityDistribution], Values]) -> Array:
        values = np.array([function(part) for part in self._parts])
        return np.tensordot(self._probabilities, values, 1)

    def mean(self) -> float:
        """The mean, which may be infinite."""
        return self.lev(np.inf) if "above" in self._state else self._average.mean()

    def var(self) -> float:
        """The variance, which may be infinite."""
        variance = self._average.var()
        if not np.isfinite(variance):
            return variance
        log_variance = self._state["outer"]
        return variance * np.exp(log_variance) + self.mean() ** 2 * np.expm1(log_variance)

    def structure(self) -> Structure:
        """Bühlmann's parameters for one claim, within outer groups of average level."""
        return self._average.structure()

    def premium(
        self, claims: Values, total: Values, limit: float | None = None, rule: str = "bayes"
    ) -> Values:
        """`SeverityDistribution.premium`, within outer groups of average level."""
        return self._average.premium(claims, total, limit, rule)

    def logpdf(self, x: Values) -> Values:
        """The log density at ``x``."""
        logs = np.stack([part.logpdf(x) for part in self._parts], axis=-1)
        return scalar_or_array(np.asarray(special.logsumexp(logs, -1, self._probabilities)))

    def _tail(self, x: Values, upper: bool) -> Values:
        return scalar_or_array(self._mixed(lambda part: part._tail(x, upper)).clip(0, 1))

    def ppf(self, q: Values) -> Values:
        """The amount at which `cdf` reaches ``q``."""
        q = np.asarray(q, dtype=float)

        def is_reached(log_amount: Array) -> Array:
            # Each tail is compared where it is the small one.
            amount = self._scale * np.exp(log_amount)
            return np.where(q < 0.5, self.cdf(amount) >= q, self.sf(amount) <= 1 - q)

        amounts = self._scale * np.exp(bisect(is_reached, q.shape, 60))
        return with_ends(q, amounts, self._state.get("above", 0.0))

    def _capped(self, limit: Array) -> Array:
        return self._mixed(lambda part: part._capped(limit))

    def _layer(self, low: Array, high: Array) -> Array:
        return self._mixed(lambda part: part._layer(low, high))

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        if "above" in self._state:
            return self.ppf(rng.random(size))
        log_variance = self._state["outer"]
        levels = rng.lognormal(-log_variance / 2, np.sqrt(log_variance), size)
        return levels * self._average._draw(size, rng)


def limit_factors(lev: Callable[[Values], Values], limits: Values, basic: float) -> Values:
    """Increased limit factors, from a function that gives limited expected values."""
    if not (np.ndim(basic) == 0 and 0 < basic < np.inf):
        raise DataError(f"basic must be one positive, finite limit; got {basic!r}.")
    return lev(limits) / lev(basic)


def checked_amounts(name: str, values: Values) -> Array:
    """Limits or attachments as an array."""
    amounts = np.asarray(values, dtype=float)
    if not (amounts >= 0).all():
        raise DataError(f"{name} must not be negative or missing.")
    return amounts
