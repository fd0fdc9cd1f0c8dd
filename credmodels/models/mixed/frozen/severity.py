"""The distribution of a claim's amount, with its limited values, layers and premiums.

`SeverityDistribution` is that of a new risk's claim. `TruncatedDistribution` is that of a claim
seen above a deductible, and `OuterSeverityDistribution` also averages over the unknown levels of
outer groups.

The kernels work in units of the scale. So amounts are divided by the scale on their way in, and
multiplied by it on their way out.
"""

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
from credmodels.models.mixed.frozen.base import Distribution, complete_quantiles
from credmodels.structure import Structure, check_history, scalar_or_array

#: This stands in for an amount or a limit of zero, which has no log.
_TINY_AMOUNT = 1e-200
#: A quantile's log is bisected this often, which narrows a range of 900 to about 1e-15.
_BISECTIONS = 60
#: The search for a quantile's log starts here. No float is much below exp(-700).
_LEAST_LOG_AMOUNT = -700


class SeverityDistribution(Distribution):
    """The amount of one claim. The methods follow ``scipy.stats``."""

    _kernel: AmountKernel
    _response = AMOUNT

    def logpdf(self, x: Values) -> Values:
        """The log density at ``x``."""
        x = np.asarray(x, dtype=float)
        log_density = self._log_density(x, np.isfinite(x) & (x > 0))
        if not np.any(x == 0):
            return log_density
        return scalar_or_array(np.where(x == 0, self._log_density_at_zero(), log_density))

    def _log_density_at_zero(self) -> float:
        """Return the limit of the log density as the amount falls to zero.

        Near zero the density behaves as ``c * x**k``. The limit is therefore infinite if k < 0,
        zero if k > 0, and c if k = 0. The density at two tiny amounts shows which case holds.
        """
        amounts = np.array([_TINY_AMOUNT, np.sqrt(_TINY_AMOUNT)])
        nearer, farther = self._log_density(amounts, np.array([True, True]))
        # The log densities differ by 230 k, and their rounding error is about 1e-13.
        if np.isclose(nearer, farther, rtol=0, atol=1e-9):
            return nearer
        return np.inf if nearer > farther else -np.inf

    def pdf(self, x: Values) -> Values:
        """The density at ``x``."""
        return np.exp(self.logpdf(x))

    def sf(self, x: Values) -> Values:
        """The probability that a claim exceeds ``x``."""
        return self._tail(x, upper=True)

    def cdf(self, x: Values) -> Values:
        """The probability that a claim is at most ``x``."""
        return self._tail(x, upper=False)

    def _tail(self, x: Values, upper: bool) -> Values:
        """Return the probability of a claim above ``x`` if ``upper``, and else of one at most x."""
        scaled = np.asarray(x, dtype=float) / self._scale

        # Outside the support, every claim is above x if x ≤ 0, and none is if x is infinite.
        survival = np.where(scaled <= 0, 1.0, 0.0)
        probability = np.where(np.isnan(scaled), np.nan, survival if upper else 1 - survival)

        in_support = np.isfinite(scaled) & (scaled > 0)
        probability[in_support] = self._kernel.tail(scaled[in_support], self._shape, upper)
        return scalar_or_array(probability)

    def ppf(self, q: Values) -> Values:
        """The amount at which `cdf` reaches ``q``."""
        q = np.asarray(q, dtype=float)
        # A very small q would lose its digits in 1 - q, so it is compared with the lower tail.
        # Every other q is compared with the upper tail, which keeps the digits near one.
        uses_cdf = (q > 0) & (q < FAR)
        uses_survival = (q >= FAR) & (q < 1)
        target_cdf = q[uses_cdf]
        target_survival = 1 - q[uses_survival]

        def survival_is_reached(log_amount: Array) -> Array:
            return self._kernel.tail(np.exp(log_amount), self._shape, True) <= target_survival

        def cdf_is_reached(log_amount: Array) -> Array:
            return self._kernel.tail(np.exp(log_amount), self._shape, False) >= target_cdf

        log_quantiles = np.zeros(q.shape)
        log_quantiles[uses_survival] = bisect(
            survival_is_reached, target_survival.shape, _BISECTIONS, _LEAST_LOG_AMOUNT
        )
        log_quantiles[uses_cdf] = bisect(
            cdf_is_reached, target_cdf.shape, _BISECTIONS, _LEAST_LOG_AMOUNT
        )
        return complete_quantiles(q, self._scale * np.exp(log_quantiles), lowest=0.0)

    def lev(self, limit: Values) -> Values:
        """The limited expected value, ``E[min(X, limit)]``."""
        limit = checked_amounts("limit", limit)
        limits = limit.ravel()
        # `_limited_mean` raises a limit to the least possible claim, so it can exceed the limit.
        limited_mean = np.minimum(self._limited_mean(limits), limits)
        return scalar_or_array(limited_mean.reshape(limit.shape))

    def _limited_mean(self, limit: Array) -> Array:
        """Return ``E[min(X, limit)]``, which is the price of a risk without experience."""
        newcomer = self._kernel.no_experience(self._shape)
        scaled_limit = np.maximum(limit / self._scale, _TINY_AMOUNT)
        return self._scale * self._kernel.price(newcomer, self._shape, "bayes", scaled_limit).level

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
        attachment = checked_amounts("attachment", attachment)
        width = checked_amounts("limit", limit)
        attachment, width = np.broadcast_arrays(attachment, width)

        can_pay = np.isfinite(attachment) & (width > 0)
        bottom = attachment[can_pay]
        top = bottom + width[can_pay]
        cost = np.zeros(attachment.shape)
        cost[can_pay] = self._layer_cost(bottom, top)
        return scalar_or_array(cost)

    def _layer_cost(self, bottom: Array, top: Array) -> Array:
        """Return ``P(X > bottom)·(E[min(X, top) | X > bottom] - bottom)``.

        That equals ``lev(top) - lev(bottom)``, but the difference would lose a high layer's digits.
        """
        scaled_mean = self._kernel.selected(self._shape, bottom / self._scale, top / self._scale)
        mean_payment = np.maximum(self._scale * scaled_mean - bottom, 0)
        # In a layer that is narrow for its height, the payment has lost its digits too. The cost
        # then lies closely between the width times the chance of reaching each end.
        width = top - bottom
        reaches_bottom = self.sf(bottom)
        least = np.where(np.isfinite(top), width, 0.0) * self.sf(top)
        return np.maximum(reaches_bottom * np.minimum(mean_payment, width), least)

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

        scaled_total = total.ravel() / self._scale
        scaled_limit = None if limit is None else limit / self._scale
        level = self._kernel.price_totals(
            claims.ravel(), scaled_total, self._shape, rule, scaled_limit
        )
        self._kernel.require_finite(level)
        return scalar_or_array(self._scale * level.reshape(claims.shape))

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
        if total is None:
            # The rows double from a quarter of the scale to sixteen times the scale.
            totals = self._scale * 2.0 ** np.arange(-2, 5)
        else:
            totals = np.ravel(total)
        counts = np.arange(claims + 1)

        # A risk without claims has no total, so the first column is a newcomer in every row.
        cell_totals = np.outer(totals, counts > 0)
        premiums = self.premium(counts, cell_totals, limit, rule)
        newcomer_premium = premiums[0, 0]
        return pd.DataFrame(
            base * (premiums / newcomer_premium),
            index=pd.Index(totals, name="total"),
            columns=pd.Index(counts, name="claims"),
        )


class TruncatedDistribution(SeverityDistribution):
    """The whole amount of a claim that is seen above a deductible."""

    @property
    def _deductible(self) -> float:
        return self._state["above"]

    @property
    def _scaled_deductible(self) -> float:
        return self._deductible / self._scale

    def _refuse(self, *args: Any, **options: Any) -> Any:
        """Not offered above a deductible."""
        raise DataError(
            f"This distribution is of a claim above {self._deductible:g}. It has a mean, "
            "limited values and layers, but no variance or credibility formula. Price with "
            "predict(above=)."
        )

    var = structure = premium = bonus_malus = _refuse

    def mean(self) -> float:
        """The mean, which may be infinite."""
        return self.lev(np.inf)

    def _limited_mean(self, limit: Array) -> Array:
        # A lower limit is raised to just above the deductible, and `lev` then lowers the answer.
        least_limit = self._scaled_deductible * (1 + 1e-15)
        scaled_limit = np.maximum(limit / self._scale, least_limit)
        newcomer = self._kernel.no_experience(self._shape)
        deductible = np.array([self._scaled_deductible])
        level = self._kernel.price_above(newcomer, self._shape, "bayes", deductible, scaled_limit)
        return self._scale * level

    def _layer_cost(self, bottom: Array, top: Array) -> Array:
        if self._kernel.grouped and not self._kernel.law.constant:
            # Each risk's claims are truncated at its own level, so this is not the whole
            # distribution's tail, which the base class's formula assumes.
            return self.lev(top) - self.lev(bottom)
        # Every claim fills the part of the layer that lies below the deductible.
        uncertain_from = np.maximum(bottom, self._deductible)
        certain_cost = np.minimum(uncertain_from, top) - bottom
        uncertain_cost = super()._layer_cost(uncertain_from, np.maximum(top, uncertain_from))
        return certain_cost + uncertain_cost

    def _log_density(self, x: Array, in_support: Array) -> Values:
        in_support = in_support & (x >= self._deductible)
        scaled = x[in_support] / self._scale
        density = self._kernel.density_above(scaled, self._scaled_deductible, self._shape)
        log_density = np.where(np.isnan(x), np.nan, -np.inf)
        with np.errstate(divide="ignore"):
            log_density[in_support] = np.log(density) - np.log(self._scale)
        return scalar_or_array(log_density)

    def _tail(self, x: Values, upper: bool) -> Values:
        scaled = np.asarray(x, dtype=float) / self._scale
        deductible = self._scaled_deductible

        # Outside the support, every claim is above x, unless x is infinite.
        survival = np.where(scaled < np.inf, 1.0, 0.0)
        survival[np.isnan(scaled)] = np.nan

        in_support = np.isfinite(scaled) & (scaled > deductible)
        computed = self._kernel.survival_above(scaled[in_support], deductible, 1.0, self._shape)
        survival[in_support] = np.minimum(computed, 1)
        return scalar_or_array(survival if upper else 1 - survival)

    def ppf(self, q: Values) -> Values:
        """The amount at which `cdf` reaches ``q``."""
        q = np.asarray(q, dtype=float)
        survival = 1 - q.ravel()
        scaled = self._kernel.quantile_above(survival, self._scaled_deductible, self._shape)
        quantiles = self._scale * scaled.reshape(q.shape)
        return complete_quantiles(q, quantiles, lowest=self._deductible)

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draw by inverting the cdf."""
        return self.ppf(rng.random(size))

    def __repr__(self) -> str:
        description = super().__repr__().removesuffix(">")
        return f"{description}, above {self._deductible:g}>"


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
        """Mix the distributions that ``at_level`` gives for the outer groups' joint level.

        That level has the mean one, and its log has the variance ``log_variance``. ``average`` is
        the distribution at the level one.
        """
        super().__init__(average._state | {"outer": log_variance}, average._kernel, average._params)
        self._average = average
        self._log_variance = log_variance
        levels, probabilities = lognormal_nodes(np.array([log_variance]))
        self._components = [at_level(level) for level in levels[:, 0]]
        self._probabilities = probabilities[:, 0]

    @property
    def _is_truncated(self) -> bool:
        """Whether the claim is seen above a deductible, which does not scale with the level."""
        return "above" in self._state

    def _mixture_mean(self, function: Callable[[SeverityDistribution], Values]) -> Array:
        """Average a function of the components, weighted by their probabilities."""
        values = np.array([function(component) for component in self._components])
        return np.tensordot(self._probabilities, values, 1)

    def mean(self) -> float:
        """The mean, which may be infinite."""
        return self.lev(np.inf) if self._is_truncated else self._average.mean()

    def var(self) -> float:
        """The variance, which may be infinite."""
        variance = self._average.var()
        if not np.isfinite(variance):
            return variance
        # The claim is L·X, where the outer level L is independent of X and has the mean one.
        # So its variance is Var(X)·E[L²] + E[X]²·Var(L).
        level_mean_square = np.exp(self._log_variance)
        level_variance = np.expm1(self._log_variance)
        return variance * level_mean_square + self.mean() ** 2 * level_variance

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
        log_densities = np.stack([component.logpdf(x) for component in self._components], axis=-1)
        log_mixture = special.logsumexp(log_densities, axis=-1, b=self._probabilities)
        return scalar_or_array(np.asarray(log_mixture))

    def _tail(self, x: Values, upper: bool) -> Values:
        probability = self._mixture_mean(lambda component: component._tail(x, upper))
        return scalar_or_array(probability.clip(0, 1))

    def ppf(self, q: Values) -> Values:
        """The amount at which `cdf` reaches ``q``."""
        q = np.asarray(q, dtype=float)

        def is_reached(log_amount: Array) -> Array:
            # The smaller of the two tails is compared, because it keeps its digits.
            amount = self._scale * np.exp(log_amount)
            return np.where(q < 0.5, self.cdf(amount) >= q, self.sf(amount) <= 1 - q)

        log_quantiles = bisect(is_reached, q.shape, _BISECTIONS)
        quantiles = self._scale * np.exp(log_quantiles)
        return complete_quantiles(q, quantiles, lowest=self._state.get("above", 0.0))

    def _limited_mean(self, limit: Array) -> Array:
        return self._mixture_mean(lambda component: component._limited_mean(limit))

    def _layer_cost(self, bottom: Array, top: Array) -> Array:
        return self._mixture_mean(lambda component: component._layer_cost(bottom, top))

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        if self._is_truncated:
            return self.ppf(rng.random(size))
        # This mean of the log gives the level the mean one.
        log_mean = -self._log_variance / 2
        levels = rng.lognormal(log_mean, np.sqrt(self._log_variance), size)
        return levels * self._average._draw(size, rng)


def limit_factors(lev: Callable[[Values], Values], limits: Values, basic: float) -> Values:
    """Return increased limit factors, from a function that gives limited expected values."""
    if not (np.ndim(basic) == 0 and 0 < basic < np.inf):
        raise DataError(f"basic must be one positive, finite limit; got {basic!r}.")
    return lev(limits) / lev(basic)


def checked_amounts(name: str, values: Values) -> Array:
    """Return limits or attachments as an array, and refuse any that is negative or missing."""
    amounts = np.asarray(values, dtype=float)
    if not (amounts >= 0).all():
        raise DataError(f"{name} must not be negative or missing.")
    return amounts
