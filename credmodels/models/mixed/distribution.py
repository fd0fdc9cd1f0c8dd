"""Distributions with known parameters, which need no data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._tables import check_history, claims_table, scalar_or_array
from ..._types import Array, Seed, State, Values
from ...data.base_class import ALL_ZERO
from ...data.response import AMOUNT, COUNT, LOSS, Response
from ...distributions.amount_kernels import AmountKernel
from ...distributions.count_kernels import PoissonKernel
from ...distributions.kernel import Kernel
from ...distributions.terms import Mesh, Rows
from ...errors import DataError
from ...estimation.pricer import Pricer, RatingClass
from ...storage.document import wrap
from ...structure import Structure
from ..distribution import unpickle_distribution

_MOST_COUNTS = 2**23


class Distribution(Pricer):
    """A mixed distribution, from ``Model.from_params`` or ``results.get_distribution``."""

    _response: Response

    def __init__(self, state: State, kernel: Kernel, params: dict[str, float]) -> None:
        """``state`` is what a pickle holds: the model's ``recipe``, a ``scale`` and ``values``."""
        self._state, self._kernel, self._params = state, kernel, params
        self._scale, self._shape = state["scale"], kernel.internal(state["values"])

    @property
    def params(self) -> pd.Series:
        """The parameters in the literature's terms, as ``from_params`` takes them."""
        return pd.Series(self._params, dtype=float)

    @property
    def _identity(self) -> tuple[str, Response, str]:
        return self._state["recipe"]["class"], self._response, ALL_ZERO

    def mean(self) -> float:
        """The mean, which may be infinite."""
        return self._scale * self._kernel.prior(self._shape)[0]

    def var(self) -> float:
        """The variance, which may be infinite."""
        if not np.isfinite(self._kernel.prior(self._shape)[1]):
            return np.inf
        structure = self.structure()
        return structure.epv + structure.vhm

    def std(self) -> float:
        """The standard deviation, which may be infinite."""
        return float(np.sqrt(self.var()))

    def structure(self) -> Structure:
        """Bühlmann's parameters, for one unit of exposure or one claim.

        Raises
        ------
        UndefinedMomentError
            If the mean or the variance between risks is infinite.
        """
        return self._kernel.structure(self._scale, self._shape)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Values:
        """Draw values, each from a risk of its own.

        Parameters
        ----------
        size : int or tuple, optional
            The shape of the result; by default one number.
        random_state : int or Generator, optional
            The source of randomness.
        """
        legacy = isinstance(random_state, np.random.RandomState)
        rng: Any = random_state if legacy else np.random.default_rng(random_state)
        shape = () if size is None else size
        level = self._kernel.draw_levels(int(np.prod(shape)), self._shape, rng)
        values = self._kernel.draw(np.array(self._scale), level, 1.0, self._shape, rng)
        return scalar_or_array(values.reshape(shape))

    def _log_density(self, x: Array, inside: Array) -> Values:
        out = np.where(np.isnan(x), np.nan, -np.inf)
        out[inside] = self._kernel.marginal(x[inside], np.log(self._scale), self._shape)
        return scalar_or_array(out)

    def __reduce__(self) -> tuple[Callable[[State], Distribution], tuple[State]]:
        return unpickle_distribution, (wrap(self._state),)

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value:.7g}" for name, value in self.params.items())
        return f"<{self._identity[0]} distribution: {params}>"


class CountDistribution(Distribution):
    """The number of claims in one unit of exposure. The methods follow ``scipy.stats``."""

    _kernel: PoissonKernel
    _response = COUNT
    _table = np.zeros(0)

    def _rating_classes(self) -> list[RatingClass]:
        kernel, shape = self._kernel, self._shape

        def levels(step: float) -> tuple[Array, Array]:
            nothing = kernel.condense(np.zeros(1), np.zeros(1))
            level, p = kernel.grid(*nothing, shape, Mesh(45.0, max_step=step))
            return level[:, 0], p[:, 0]

        def logpmf(claims: Array, level: Array) -> Array:
            return kernel.conditional_logpmf(claims, self._scale, level, shape)

        return [RatingClass(1.0, self.mean(), levels, logpmf)]

    def logpmf(self, k: Values) -> Values:
        """The log probability of ``k`` claims."""
        k = np.asarray(k, dtype=float)
        return self._log_density(k, np.isfinite(k) & (k >= 0) & (k == np.floor(k)))

    def pmf(self, k: Values) -> Values:
        """The probability of ``k`` claims."""
        return np.exp(self.logpmf(k))

    def _probabilities(self, enough: Callable[[Array], bool], most: int = _MOST_COUNTS) -> Array:
        """The probabilities of 0, 1, 2, ... claims, until there are enough or too many."""
        while not len(self._table) or (not enough(self._table) and len(self._table) < most):
            start = len(self._table)
            self._table = np.r_[self._table, self.pmf(np.arange(start, max(2 * start, 32)))]
        return self._table

    def _summed(self, needed: Callable[[Array], bool]) -> Array:
        def enough(table: Array) -> bool:
            return needed(table) or (table.sum() > 0.5 and table[len(table) // 2 :].sum() < 1e-14)

        table = self._probabilities(enough)
        if not enough(table):
            raise ValueError(
                f"The answer needs counts beyond {_MOST_COUNTS:,}, which is the limit."
            )
        return np.minimum(np.cumsum(table), 1.0)

    def cdf(self, k: Values) -> Values:
        """The probability of at most ``k`` claims."""
        k = np.floor(np.asarray(k, dtype=float))
        top = np.max(k, where=np.isfinite(k), initial=0)
        sums = np.r_[0.0, self._summed(lambda table: len(table) > top), 1.0]
        places = np.clip(np.nan_to_num(k) + 1, 0, len(sums) - 1).astype(int)
        return scalar_or_array(np.where(np.isnan(k), np.nan, sums[places]))

    def sf(self, k: Values) -> Values:
        """The probability of more than ``k`` claims."""
        k = np.floor(np.asarray(k, dtype=float))
        out = np.array(1 - self.cdf(k))
        far = (out < 1e-6) & (k < _MOST_COUNTS / 64)
        if far.any():
            # One less the distribution function has lost its digits, so sum the tail itself.
            first = int(k[far].max()) + 1

            def enough(table: Array) -> bool:
                rest = table[len(table) // 2 :].sum()
                return len(table) > 2 * first and rest <= 1e-9 * table[first:].sum()

            table = self._probabilities(enough, max(2**17, 4 * first))
            if enough(table):
                out[far] = np.cumsum(table[::-1])[::-1][k[far].astype(int) + 1]
        return scalar_or_array(out)

    def ppf(self, q: Values) -> Values:
        """The smallest count whose `cdf` reaches ``q``."""
        q = np.asarray(q, dtype=float)
        top = np.max(q, where=q < 1, initial=0)
        counts = np.searchsorted(self._summed(lambda table: table.sum() > top), q * (1 - 4e-16))
        return _with_ends(q, counts, -1.0)

    def premium(self, years: Values, claims: Values, rule: str = "bayes") -> Values:
        """The expected claims in the next year, given a risk's experience.

        Parameters
        ----------
        years : array_like
            The exposure so far.
        claims : array_like
            The number of claims in that time.
        rule : {"bayes", "buhlmann"}
            The posterior mean, or the best linear approximation to it.

        Returns
        -------
        float or ndarray
        """
        years, claims = check_history(years=years, claims=claims)
        if ((years == 0) & (claims > 0)).any():
            raise DataError("There cannot be claims in zero years.")
        if not years.size:
            return years
        # The years say as much as one row of average claims that counts so many times.
        weight = years.reshape(1, -1)
        rows = Rows(claims.reshape(1, -1) / np.where(weight > 0, weight, 1), weight)
        eta = np.full(weight.shape, np.log(self._scale))
        experience = self._kernel.experience(rows, eta, self._shape)
        level = self._kernel.estimate(experience, self._shape, rule).level
        self._kernel.require_finite(level)
        return scalar_or_array(self._scale * level.reshape(years.shape))

    def bonus_malus(
        self, years: int = 7, claims: int = 4, base: float = 100, rule: str = "bayes"
    ) -> pd.DataFrame:
        """The premium by years and claims, relative to a newcomer's.

        Parameters
        ----------
        years, claims : int
            The last row and the last column.
        base : float
            A newcomer's premium.
        rule : {"bayes", "buhlmann"}
            As in `premium`.

        Returns
        -------
        DataFrame
            NaN for claims in year 0.
        """
        table = claims_table(years, claims, lambda t, n: self.premium(t, n, rule))
        return base * (table / table.iloc[0, 0])


class LossDistribution(Distribution):
    """The total loss in one unit of exposure."""

    _response = LOSS

    def logpdf(self, x: Values) -> Values:
        """The log density at ``x``; at zero, the log probability of no loss."""
        x = np.asarray(x, dtype=float)
        return self._log_density(x, np.isfinite(x) & (x >= 0))

    def pdf(self, x: Values) -> Values:
        """The density at ``x``; at zero, the probability of no loss."""
        return np.exp(self.logpdf(x))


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

    def sf(self, x: Values) -> Values:
        """The probability that a claim exceeds ``x``."""
        x = np.asarray(x, dtype=float) / self._scale
        out, inside = np.where(np.isnan(x), np.nan, 1.0 * (x <= 0)), np.isfinite(x) & (x > 0)
        out[inside] = self._kernel.survival(x[inside], 1.0, 0.0, 0.0, self._shape)
        return scalar_or_array(np.minimum(out, 1))

    def cdf(self, x: Values) -> Values:
        """The probability that a claim is at most ``x``."""
        return 1 - self.sf(x)

    def ppf(self, q: Values) -> Values:
        """The amount at which `cdf` reaches ``q``."""
        q = np.asarray(q, dtype=float)
        return _with_ends(q, self._scale * self._kernel.inverse_survival(1 - q, self._shape), 0.0)

    def lev(self, limit: Values) -> Values:
        """The limited expected value, ``E[min(X, limit)]``."""
        limit = np.asarray(limit, dtype=float)
        if not (limit >= 0).all():
            raise DataError("limit must not be negative or missing.")
        newcomer = self._kernel.no_experience(self._shape)
        scaled = np.maximum(limit.ravel() / self._scale, 1e-200)
        level = self._kernel.price(newcomer, self._shape, "bayes", scaled).level
        return scalar_or_array(np.minimum(self._scale * level, limit.ravel()).reshape(limit.shape))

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


def _with_ends(q: Array, inside: Array, lowest: float) -> Values:
    choices = [(q > 0) & (q < 1), q == 0, q == 1]
    return scalar_or_array(np.select(choices, [inside, lowest, np.inf], np.nan))
