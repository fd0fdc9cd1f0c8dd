"""The distribution of a number of claims."""

from __future__ import annotations

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.data.response import COUNT
from credmodels.distributions.kernels.counts import PoissonKernel
from credmodels.distributions.mixing import by_distinct
from credmodels.distributions.special import FAR, first_whole
from credmodels.distributions.terms import Mesh, Rows
from credmodels.errors import DataError
from credmodels.estimation.pricer import RatingClass
from credmodels.models.mixed.frozen.base import Distribution, with_ends
from credmodels.structure import check_history, claims_table, scalar_or_array

_MOST_COUNTS = 2**23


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

    def _body(self, top: float) -> Array:
        """`cdf` of 0, 1, 2, ... claims, as far as ``top`` or until little is left."""
        # The table grows in the same steps whatever is asked, so no answer depends on another.
        while (start := len(self._table)) <= top and self._table.sum() <= 1 - FAR:
            if start >= _MOST_COUNTS:
                raise ValueError(
                    f"The answer needs counts beyond {_MOST_COUNTS:,}, which is the limit."
                )
            self._table = np.r_[self._table, self.pmf(np.arange(start, max(2 * start, 32)))]
        sums = np.cumsum(self._table)
        return sums[sums <= 1 - FAR]

    def _far(self, k: Array) -> Array:
        return by_distinct(
            lambda shape, k: self._kernel.survival(k, self._scale, shape), self._shape, k
        )

    def _tail(self, k: Values, upper: bool) -> Values:
        k = np.floor(np.asarray(k, dtype=float))
        sums = np.r_[0.0, self._body(np.max(k, where=np.isfinite(k), initial=0)), 1.0]
        places = np.clip(np.nan_to_num(k) + 1, 0, len(sums) - 1).astype(int)
        out, far = (
            np.array(np.abs(upper - sums[places])),
            np.isfinite(k) & (places == len(sums) - 1),
        )
        out[far] = np.abs((not upper) - self._far(k[far]))
        return scalar_or_array(np.where(np.isnan(k), np.nan, out))

    def cdf(self, k: Values) -> Values:
        """The probability of at most ``k`` claims."""
        return self._tail(k, False)

    def sf(self, k: Values) -> Values:
        """The probability of more than ``k`` claims."""
        return self._tail(k, True)

    def ppf(self, q: Values) -> Values:
        """The smallest count whose `cdf` reaches ``q``."""
        q = np.asarray(q, dtype=float)
        sums, most = self._body(0), np.max(q, where=q < 1, initial=0)
        while len(sums) == len(self._table) and sums[-1] < most:
            sums = self._body(len(sums))
        counts = np.array(np.searchsorted(sums, q * (1 - 4e-16)), dtype=float)
        wanted = q[far := (counts == len(sums)) & (q < 1)]
        counts[far] = first_whole(lambda k, at: 1 - self._far(k) >= wanted[at], counts[far] - 1)
        return with_ends(q, counts, -1.0)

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
