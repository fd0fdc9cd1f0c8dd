"""The result of ``get_prediction``: predictions with their standard errors and intervals."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.estimation.inference.wald import critical_value

#: The weight of a fit at a variance's 95% limit. The delta method would give it 1/1.96² = 0.26.
#: In simulations, 0.26 covers over 99% of a small portfolio's premiums. A weight of 0.15 covers
#: only 91% of a large portfolio's premiums, where the variance is near zero.
_UPPER_FIT_WEIGHT = 0.2

#: A function that is called as ``limits(alpha, obs)``, with the arguments of `Prediction.conf_int`.
#: It returns each row's lower and upper limit; shape (rows, 2).
Limits = Callable[[float, bool], Array]


class Prediction:
    """What ``results.get_prediction`` returns.

    Attributes
    ----------
    predicted_mean : Series
        The same values as ``predict`` returns.
    se_mean : Series
        The root mean squared error of each prediction about the true expected value. It includes
        the error in the coefficients. The intervals also allow for the error in the variance
        between risks.
    """

    def __init__(self, mean: pd.Series, se: Array, limits: Limits) -> None:
        self.predicted_mean = mean
        self.se_mean = pd.Series(se, index=mean.index)
        self._limits = limits

    @property
    def predicted(self) -> pd.Series:
        """`predicted_mean`, as statsmodels' count models name it."""
        return self.predicted_mean

    @property
    def se(self) -> pd.Series:
        """`se_mean`, as statsmodels' count models name it."""
        return self.se_mean

    def _times(self, factor: float) -> Prediction:
        """Return the prediction with its means, errors and limits all multiplied by a factor."""

        def limits(alpha: float, obs: bool) -> Array:
            return factor * self._limits(alpha, obs)

        return Prediction(factor * self.predicted_mean, factor * self.se_mean.to_numpy(), limits)

    def _widened(self, others: Callable[[], list[Prediction]], logs: bool) -> Prediction:
        """Return a prediction whose intervals allow for the error in the variances between risks.

        ``others`` gives the predictions of the fits that hold one variance at its upper limit.
        Those fits are costly, so it is called only once, when an interval of the mean is needed.
        With ``logs``, the intervals are combined on the log scale.
        """
        others = functools.cache(others)

        def limits(alpha: float, obs: bool) -> Array:
            if obs or not others():
                return self._limits(alpha, obs)
            with np.errstate(all="ignore"):
                widened = _mixture_limits(self, others(), alpha, logs)
            # The expected value of a limited claim cannot exceed its limit.
            ceiling = getattr(self._limits, "limit", None)
            if ceiling is None:
                return widened
            return np.minimum(widened, ceiling[:, None])

        return Prediction(self.predicted_mean, self.se_mean.to_numpy(), limits)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return equal-tailed intervals.

        Parameters
        ----------
        obs : bool
            Give intervals for the next observation itself, in place of its expected value.
        alpha : float
            The intervals have the coverage ``1 - alpha``.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``.
        """
        index = self.predicted_mean.index
        return pd.DataFrame(self._limits(alpha, obs), index=index, columns=["lower", "upper"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the mean, its standard error and both intervals, under statsmodels' names."""
        mean_lower, mean_upper = self._limits(alpha, False).T
        obs_lower, obs_upper = self._limits(alpha, True).T
        columns = {
            "mean": self.predicted_mean.to_numpy(),
            "mean_se": self.se_mean.to_numpy(),
            "mean_ci_lower": mean_lower,
            "mean_ci_upper": mean_upper,
            "obs_ci_lower": obs_lower,
            "obs_ci_upper": obs_upper,
        }
        return pd.DataFrame(columns, index=self.predicted_mean.index)


def _mixture_limits(main: Prediction, others: list[Prediction], alpha: float, logs: bool) -> Array:
    """Combine intervals of the mean as a mixture of normal laws would; shape (rows, 2).

    The main interval has the centre c and the half-width h. Another has the centre c + d and the
    half-width k, and gets the weight w. With the critical value z, the result has

        centre      = c + Σ w·d
        half-width² = h² + Σ [w·(1 - w)·(z·d)² + w·max(k² - h², 0)].
    """
    weight = _UPPER_FIT_WEIGHT
    centre, half_width = _centre_and_half_width(main, alpha, logs)
    total_shift: Array | float = 0.0
    extra_square: Array | float = 0.0
    for other in others:
        other_centre, other_half_width = _centre_and_half_width(other, alpha, logs)
        shift = np.nan_to_num(other_centre - centre, posinf=0, neginf=0)
        total_shift += weight * shift
        extra_square += weight * (1 - weight) * (critical_value(alpha) * shift) ** 2
        extra_square += weight * np.fmax(other_half_width**2 - half_width**2, 0)

    mixed_centre = centre + total_shift
    mixed_half_width = np.sqrt(half_width**2 + extra_square)
    limits = np.column_stack([mixed_centre - mixed_half_width, mixed_centre + mixed_half_width])
    if not logs:
        return limits
    # A premium of zero has no logarithm, and both of its limits are zero.
    is_zero = np.isneginf(centre)
    return np.where(is_zero[:, None], 0, np.exp(limits))


def _centre_and_half_width(prediction: Prediction, alpha: float, logs: bool) -> tuple[Array, Array]:
    """Describe each row's interval of the mean, on the log scale if ``logs`` is true."""
    limits = prediction._limits(alpha, False)
    if logs:
        limits = np.log(limits)
    lower, upper = limits.T
    return lower / 2 + upper / 2, upper / 2 - lower / 2
