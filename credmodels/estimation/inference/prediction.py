"""Predictions with standard errors and intervals."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.estimation.inference.wald import critical_value

#: The weight of a fit at a variance's 95% limit. The delta method would give it 1/1.96² = 0.26.
#: In simulations that covers over 99% of a small portfolio's premiums, and 0.15 only 91% of a
#: large one's, where the variance is near zero.
_SHARE = 0.2


class Prediction:
    """What ``results.get_prediction`` returns.

    Attributes
    ----------
    predicted_mean : Series
        As from ``predict``.
    se_mean : Series
        Its root mean squared error about the true expected value, the coefficients' error included.
        The intervals carry that of the variance between risks too.
    """

    def __init__(self, mean: pd.Series, se: Array, limits: Callable[[float, bool], Array]) -> None:
        self.predicted_mean, self.se_mean = mean, pd.Series(se, index=mean.index)
        self._limits = limits

    @property
    def predicted(self) -> pd.Series:
        """`predicted_mean`, as statsmodels' count models name it."""
        return self.predicted_mean

    @property
    def se(self) -> pd.Series:
        """`se_mean`, as statsmodels' count models name it."""
        return self.se_mean

    def _widened(self, others: Callable[[], list[Prediction]], logs: bool) -> Prediction:
        """Mix in those of the fits at a variance's upper limit, by their means and variances."""
        others = functools.cache(others)

        def parts(prediction: Prediction, alpha: float) -> Array:
            limits = prediction._limits(alpha, False)
            return (np.log(limits) if logs else limits) @ [[0.5, -0.5], [0.5, 0.5]]

        def limits(alpha: float, obs: bool) -> Array:
            if obs or not others():
                return self._limits(alpha, obs)
            with np.errstate(all="ignore"):
                (centre, half), moved, square = parts(self, alpha).T, 0.0, 0.0
                for each in others():
                    middle, reach = parts(each, alpha).T
                    shift = np.nan_to_num(middle - centre, posinf=0, neginf=0)
                    moved += _SHARE * shift
                    square += _SHARE * (1 - _SHARE) * (critical_value(alpha) * shift) ** 2
                    square += _SHARE * np.fmax(reach**2 - half**2, 0)
                found = (centre + moved + np.sqrt(half**2 + square) * [[-1], [1]]).T
                # A premium of zero has no logarithm, and no doubt.
                found = np.where(np.isneginf(centre)[:, None], 0, np.exp(found)) if logs else found
            most = getattr(self._limits, "limit", None)
            return found if most is None else np.minimum(found, most[:, None])

        return Prediction(self.predicted_mean, self.se_mean.to_numpy(), limits)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed intervals.

        Parameters
        ----------
        obs : bool
            For the next observation itself, in place of its expected value.
        alpha : float
            One less the coverage.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``.
        """
        index = self.predicted_mean.index
        return pd.DataFrame(self._limits(alpha, obs), index=index, columns=["lower", "upper"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error and both intervals, under statsmodels' column names."""
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        for name in ("mean", "obs"):
            lower, upper = self._limits(alpha, name == "obs").T
            columns |= {f"{name}_ci_lower": lower, f"{name}_ci_upper": upper}
        return pd.DataFrame(columns, index=self.predicted_mean.index)
