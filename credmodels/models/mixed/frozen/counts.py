"""The distribution of a number of claims, and the premiums that follow from it.

In the *body* of the distribution, where the cdf is at most ``1 - FAR``, the cdf is a running sum of
the probabilities. In the *far tail* beyond it, one minus that sum would lose digits, so the kernel
computes the survival function directly.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.data.response import COUNT
from credmodels.distributions.kernels.counts import PoissonKernel
from credmodels.distributions.mixing import by_distinct
from credmodels.distributions.special import FAR, least_whole_number
from credmodels.distributions.terms import Mesh, Rows
from credmodels.errors import DataError
from credmodels.estimation.pricer import RatingClass
from credmodels.models.mixed.frozen.base import Distribution, complete_quantiles
from credmodels.structure import check_history, claims_table, scalar_or_array

#: The table of probabilities starts with the first length, and doubles up to the second.
_FIRST_COUNTS = 32
_MOST_COUNTS = 2**23
#: A sum of probabilities that falls short of q by only this share, a few roundings, reaches q.
_ROUNDING = 4e-16
#: The grid of hidden levels integrates with a relative error of about ``exp(-depth)``.
_GRID_DEPTH = 45.0


class CountDistribution(Distribution):
    """The number of claims in one unit of exposure. The methods follow ``scipy.stats``."""

    _kernel: PoissonKernel
    _response = COUNT
    #: The probabilities of 0, 1, 2, ... claims, as far as they have been needed.
    _pmf_table = np.zeros(0)

    def logpmf(self, k: Values) -> Values:
        """The log probability of ``k`` claims."""
        k = np.asarray(k, dtype=float)
        is_count = np.isfinite(k) & (k >= 0) & (k == np.floor(k))
        return self._log_density(k, is_count)

    def pmf(self, k: Values) -> Values:
        """The probability of ``k`` claims."""
        return np.exp(self.logpmf(k))

    def cdf(self, k: Values) -> Values:
        """The probability of at most ``k`` claims."""
        return self._tail(k, upper=False)

    def sf(self, k: Values) -> Values:
        """The probability of more than ``k`` claims."""
        return self._tail(k, upper=True)

    def ppf(self, q: Values) -> Values:
        """The smallest count whose `cdf` reaches ``q``."""
        q = np.asarray(q, dtype=float)
        largest_q = np.max(q, where=q < 1, initial=0)

        # Extend the table until it reaches every q, or passes the end of the body.
        body_cdf = self._body_cdf(0)
        while len(body_cdf) == len(self._pmf_table) and body_cdf[-1] < largest_q:
            body_cdf = self._body_cdf(len(body_cdf))
        counts = np.array(np.searchsorted(body_cdf, q * (1 - _ROUNDING)), dtype=float)

        # The other quantiles are searched for in the far tail, from the body's last count.
        is_far = (counts == len(body_cdf)) & (q < 1)
        far_q = q[is_far]

        def is_reached(trial_counts: Array, positions: Array) -> Array:
            return 1 - self._far_survival(trial_counts) >= far_q[positions]

        counts[is_far] = least_whole_number(is_reached, counts[is_far] - 1)
        return complete_quantiles(q, counts, lowest=-1.0)

    def _body_cdf(self, largest_count: float) -> Array:
        """Return the cdf of 0, 1, 2, ... claims, up to ``largest_count`` or the body's end."""
        # The table grows in the same steps whatever is asked, so no answer depends on another.
        while len(self._pmf_table) <= largest_count and self._pmf_table.sum() <= 1 - FAR:
            length = len(self._pmf_table)
            if length >= _MOST_COUNTS:
                raise ValueError(
                    f"The answer needs counts beyond {_MOST_COUNTS:,}, which is the limit."
                )
            further_counts = np.arange(length, max(2 * length, _FIRST_COUNTS))
            self._pmf_table = np.concatenate([self._pmf_table, self.pmf(further_counts)])
        cdf = np.cumsum(self._pmf_table)
        return cdf[cdf <= 1 - FAR]

    def _far_survival(self, k: Array) -> Array:
        """Return the probability of more than ``k`` claims, computed once for each distinct k."""

        def survival(shape: Array, counts: Array) -> Array:
            return self._kernel.survival(counts, self._scale, shape)

        return by_distinct(survival, self._shape, k)

    def _tail(self, k: Values, upper: bool) -> Values:
        """Return the probability of more than ``k`` claims if ``upper``, and else of at most k."""
        k = np.floor(np.asarray(k, dtype=float))
        largest_count = np.max(k, where=np.isfinite(k), initial=0)

        # The first entry serves every negative k, and the last every k beyond the body.
        cdf_table = np.concatenate([[0.0], self._body_cdf(largest_count), [1.0]])
        last = len(cdf_table) - 1
        positions = np.clip(np.nan_to_num(k) + 1, 0, last).astype(int)
        cdf = cdf_table[positions]
        probability = np.array(1 - cdf if upper else cdf)

        is_far = np.isfinite(k) & (positions == last)
        survival = self._far_survival(k[is_far])
        probability[is_far] = np.abs(survival if upper else 1 - survival)
        return scalar_or_array(np.where(np.isnan(k), np.nan, probability))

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
        years, claims = checked_years_and_claims(years, claims)
        if not years.size:
            return years
        # A history says as much as one row of its average claims, counted once for each year.
        weight = years.reshape(1, -1)
        average_claims = claims.reshape(1, -1) / np.where(weight > 0, weight, 1)
        log_scale = np.full(weight.shape, np.log(self._scale))
        experience = self._kernel.experience(Rows(average_claims, weight), log_scale, self._shape)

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

        def premium(past_years: Values, past_claims: Values) -> Values:
            return self.premium(past_years, past_claims, rule)

        table = claims_table(years, claims, premium)
        newcomer_premium = table.iloc[0, 0]
        return base * (table / newcomer_premium)

    def _rating_classes(self) -> list[RatingClass]:
        """Return the portfolio that a bonus-malus scale is computed for: this one class."""
        kernel = self._kernel

        def levels(step: float) -> tuple[Array, Array]:
            # The posterior of one risk without claims or exposure is the prior.
            rows, predictor = kernel.condense(np.zeros(1), np.zeros(1))
            mesh = Mesh(_GRID_DEPTH, max_step=step)
            level, probability = kernel.grid(rows, predictor, self._shape, mesh)
            return level[:, 0], probability[:, 0]

        def logpmf(claims: Array, level: Array) -> Array:
            return kernel.conditional_logpmf(claims, self._scale, level, self._shape)

        return [RatingClass(share=1.0, mean=self.mean(), levels=levels, logpmf=logpmf)]


def checked_years_and_claims(years: Values, claims: Values) -> tuple[Array, Array]:
    """Return risks' years and claims as arrays of one shape, and refuse impossible histories."""
    years, claims = check_history(years=years, claims=claims)
    if ((years == 0) & (claims > 0)).any():
        raise DataError("There cannot be claims in zero years.")
    return years, claims
