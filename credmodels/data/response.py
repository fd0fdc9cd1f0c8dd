"""What a response is, and how a linear predictor gives its mean."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from credmodels._types import Array
from credmodels.data.values.columns import CORRECT, refuse


@dataclass(frozen=True)
class Link:
    """How the terms of a formula combine."""

    #: What a term's influence is called, and what it does to a rate.
    effect: str
    action: str
    inverse: Callable[[Array], Array]
    multiplies: bool

    def interval(self, mean: Array, se: Array, critical: float) -> Array:
        """Limits (2, R) with this mean and error: lognormal if the terms multiply, else normal."""
        sides = critical * np.array([[-1], [1]])
        if not self.multiplies:
            return mean + sides * se
        variance = np.log1p((np.where(np.isfinite(se), se, np.nan) / mean) ** 2)
        return mean * np.exp(sides * np.sqrt(variance) - variance / 2)


# exp(700) is about the largest float.
LOG = Link("relativity", "multiplier on", lambda eta: np.exp(np.minimum(eta, 700)), True)
IDENTITY = Link("effect", "addition to", np.asarray, False)


def tweedie_deviance(y: Array, mean: Array, p: float) -> Array:
    """``2∫(y - t)/t^p dt`` from the mean to y."""
    if p in (1, 2):
        return 2 * (special.kl_div(y, mean) if p == 1 else y / mean - 1 - np.log(y / mean))
    own = (y ** (2 - p) - (2 - p) * np.where(y > 0, y * mean ** (1 - p), 0)) / (1 - p)
    return np.where(mean < 0, np.inf, 2 * (own + mean ** (2 - p)) / (2 - p))


class Response:
    """A ratio, or a total with its exposure. The subclasses narrow that."""

    #: How a saved model names it.
    name = "ratio"
    #: The words for its volume, its total and its mean.
    labels = ("Weight", "Weighted total", "Weighted mean")
    #: Its deviance is that of the variance function ``mean**power``.
    power = 1.0
    #: Whether it is a number of claims, or else the size of one.
    is_count = is_amount = False
    #: The role of the volume that statsmodels calls ``var_weights``.
    volume = "weights"

    def total(self, y: Array, volume: Array) -> Array:
        """The response as the model takes it, from an average with its ``var_weights``."""
        return y if self.volume == "weights" else y * volume

    def check(self, y: Array, columns: Mapping[str, Array], name: str, index: pd.Index) -> None:
        """Refuse values that it cannot take."""
        if not (np.isfinite(y.min(initial=1.0)) and np.isfinite(y.max(initial=1.0))):
            refuse(~np.isfinite(y), index, f"{name} is infinite or undefined", CORRECT)

    def deviance(self, actual: Array, expected: Array) -> Array:
        """Each row's deviance, which a negative value leaves undefined."""
        return (
            tweedie_deviance(actual, expected, self.power) if actual.min() >= 0 else actual * np.nan
        )


class _Count(Response):
    name, labels, is_count = "count", ("Exposure", "Claims", "Claim frequency"), True
    volume = "exposure"

    def total(self, y: Array, volume: Array) -> Array:
        # A frequency that was written to a file has lost its last digits.
        claims = y * volume
        return np.where(np.isclose(claims, np.rint(claims), 1e-4, 0), np.rint(claims), claims)

    def check(self, y: Array, columns: Mapping[str, Array], name: str, index: pd.Index) -> None:
        super().check(y, columns, name, index)
        refuse(y < 0, index, f"{name} is negative", CORRECT)
        remedy = "Give the number of claims, and pass its volume as exposure=."
        refuse(y != np.rint(y), index, f"{name} is not a whole number", remedy)


class _Amount(Response):
    name, labels, power, is_amount = "amount", ("Claims", "Total amount", "Average claim"), 2, True
    volume = "counts"

    def check(self, y: Array, columns: Mapping[str, Array], name: str, index: pd.Index) -> None:
        super().check(y, columns, name, index)
        subset = f"A severity model takes claims only: fit the subset data[data[{name!r}] > 0]."
        refuse(y <= 0, index, f"{name} is zero or negative", subset)
        counts = columns.get("counts", np.ones(1))
        floor = counts * columns.get("deductible", 0.0)
        refuse(
            (y < floor) | ((y == floor) & (counts > 1)),
            index,
            f"{name} is below its deductible",
            "Give the whole loss, deductible included, and only for claims above it.",
        )
        if "limit" in columns:
            limit = columns["limit"]
            low = limit <= columns.get("deductible", 0.0)
            refuse(low, index, "The limit is not above the deductible", CORRECT)
            refuse(
                (counts > 1) & (y >= limit),
                index,
                f"{name} is a total of several claims that reaches the limit",
                "It does not show which claims were capped: give one row a claim.",
            )


class _Loss(Response):
    name, labels, power = "loss", ("Exposure", "Total loss", "Loss cost"), 1.5
    volume = "exposure"

    def check(self, y: Array, columns: Mapping[str, Array], name: str, index: pd.Index) -> None:
        super().check(y, columns, name, index)
        remedy = "Set those rows to zero, or fit MultiplicativeCredibility, which takes recoveries."
        refuse(y < 0, index, f"{name} is negative", remedy)


COUNT, AMOUNT, LOSS, RATIO = _Count(), _Amount(), _Loss(), Response()
RESPONSES = {each.name: each for each in (COUNT, AMOUNT, LOSS, RATIO)}
