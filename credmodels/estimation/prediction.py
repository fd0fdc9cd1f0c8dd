"""Predictions with standard errors and intervals."""

from collections.abc import Callable

import pandas as pd

from .._types import Array


class Prediction:
    """What ``results.get_prediction`` returns.

    Attributes
    ----------
    predicted_mean : Series
        As from ``predict``.
    se_mean : Series
        Its root mean squared error about the true expected value, the coefficients' error included.
    """

    def __init__(self, mean: pd.Series, se: Array, limits: Callable[[float, bool], Array]) -> None:
        self.predicted_mean, self.se_mean = mean, pd.Series(se, index=mean.index)
        self._limits = limits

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
