"""The kinds of response (count, amount, loss and ratio), and the links that give their means."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from credmodels._types import Array
from credmodels.data.values.columns import CORRECT, refuse

#: exp(700) is about the largest float.
_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Link:
    """How the terms of a formula combine to give a mean."""

    #: What a term's influence is called in tables and charts.
    effect: str
    #: The words for what a term does to a rate.
    action: str
    #: The mean as a function of the linear predictor.
    inverse: Callable[[Array], Array]
    #: True if the terms multiply, and False if they add.
    multiplies: bool

    def interval(self, mean: Array, se: Array, critical: float) -> Array:
        """Return the lower and upper limits, shape (2, rows), for this mean and standard error.

        If the terms add, the limits are the normal ones, ``mean ± critical * se``. If they
        multiply, the limits are those of the lognormal distribution with this mean and error::

            sigma² = log(1 + (se / mean)²)
            limits = mean * exp(± critical * sigma - sigma² / 2)
        """
        normal_quantiles = critical * np.array([[-1], [1]])
        if not self.multiplies:
            return mean + normal_quantiles * se
        relative_error = np.where(np.isfinite(se), se, np.nan) / mean
        log_variance = np.log1p(relative_error**2)
        return mean * np.exp(normal_quantiles * np.sqrt(log_variance) - log_variance / 2)


def _exp_without_overflow(predictor: Array) -> Array:
    return np.exp(np.minimum(predictor, _LARGEST_EXPONENT))


LOG = Link(
    effect="relativity", action="multiplier on", inverse=_exp_without_overflow, multiplies=True
)
IDENTITY = Link(effect="effect", action="addition to", inverse=np.asarray, multiplies=False)


def tweedie_deviance(y: Array, mean: Array, p: float) -> Array:
    """Return each row's deviance under the variance function ``mean**p``.

    The deviance is ``2 ∫ (y - t) / t^p dt``, from the mean m to y. That comes to::

        p = 1 (Poisson):  2 (y log(y / m) - y + m)
        p = 2 (gamma):    2 (y / m - 1 - log(y / m))
        otherwise:        2 ((y^(2-p) - (2-p) y m^(1-p)) / (1-p) + m^(2-p)) / (2-p)
    """
    if p == 1:
        return 2 * special.kl_div(y, mean)
    if p == 2:
        ratio = y / mean
        return 2 * (ratio - 1 - np.log(ratio))
    # Where y is zero this term is zero, even if a mean of zero makes the power infinite.
    cross_term = np.where(y > 0, y * mean ** (1 - p), 0)
    terms_in_y = (y ** (2 - p) - (2 - p) * cross_term) / (1 - p)
    deviance = 2 * (terms_in_y + mean ** (2 - p)) / (2 - p)
    return np.where(mean < 0, np.inf, deviance)


class Response:
    """The most general response: any finite ratio, or a total with its exposure.

    Each subclass is a narrower kind, with its own words and its own checks.
    """

    #: The name of this kind in a saved model.
    name = "ratio"
    #: The words for the volume, the total and the mean.
    labels = ("Weight", "Weighted total", "Weighted mean")
    #: The deviance is that of the variance function ``mean**power``.
    power = 1.0
    #: Whether the response is a number of claims.
    is_count = False
    #: Whether the response is the size of claims.
    is_amount = False
    #: The role of the volume that statsmodels calls ``var_weights``.
    volume = "weights"

    def total(self, y: Array, volume: Array) -> Array:
        """Convert an average with its ``var_weights`` to the response that the model takes."""
        if self.volume == "weights":
            # A model with weights takes the average as it is.
            return y
        return y * volume

    def without_rounding_error(self, y: Array) -> Array:
        """Return the values that the response stands for, if arithmetic has blurred them."""
        return y

    def check(self, y: Array, columns: Mapping[str, Array], name: str, index: pd.Index) -> None:
        """Refuse the rows whose response is impossible for this kind."""
        # The extremes reveal any NaN or infinity, without a mask of all the rows.
        lowest = y.min(initial=1.0)
        highest = y.max(initial=1.0)
        if not (np.isfinite(lowest) and np.isfinite(highest)):
            refuse(~np.isfinite(y), index, f"{name} is infinite or undefined", CORRECT)

    def deviance(self, actual: Array, expected: Array) -> Array:
        """Return each row's deviance. All are NaN if any actual value is negative."""
        if actual.min() >= 0:
            return tweedie_deviance(actual, expected, self.power)
        return actual * np.nan


class _Count(Response):
    """A number of claims, over an exposure."""

    name = "count"
    labels = ("Exposure", "Claims", "Claim frequency")
    is_count = True
    volume = "exposure"

    def total(self, y: Array, volume: Array) -> Array:
        claims = y * volume
        # A frequency that was written to a file has lost its last digits.
        nearest_whole = np.rint(claims)
        is_nearly_whole = np.isclose(claims, nearest_whole, rtol=1e-4, atol=0)
        return np.where(is_nearly_whole, nearest_whole, claims)

    def without_rounding_error(self, y: Array) -> Array:
        nearest_whole = np.rint(y)
        if np.array_equal(y, nearest_whole):
            return y
        # A count such as frequency * exposure is off in its last digits. The absolute tolerance
        # allows for small counts in single precision, and the relative one for large counts.
        is_nearly_whole = np.isclose(y, nearest_whole, rtol=1e-12, atol=1e-6)
        return np.where(is_nearly_whole, nearest_whole, y)

    def check(self, y: Array, columns: Mapping[str, Array], name: str, index: pd.Index) -> None:
        super().check(y, columns, name, index)
        refuse(y < 0, index, f"{name} is negative", CORRECT)
        remedy = "Give the number of claims, and pass its volume as exposure=."
        refuse(y != np.rint(y), index, f"{name} is not a whole number", remedy)


class _Amount(Response):
    """The size of one claim, or the total of several."""

    name = "amount"
    labels = ("Claims", "Total amount", "Average claim")
    power = 2
    is_amount = True
    volume = "counts"

    def check(self, y: Array, columns: Mapping[str, Array], name: str, index: pd.Index) -> None:
        super().check(y, columns, name, index)
        remedy = f"A severity model takes claims only: fit the subset data[data[{name!r}] > 0]."
        refuse(y <= 0, index, f"{name} is zero or negative", remedy)

        counts = columns.get("counts", np.ones(1))
        deductible = columns.get("deductible", 0.0)
        is_total = counts > 1
        # One claim may equal its deductible, but a total must exceed the sum of the deductibles.
        least_amount = counts * deductible
        refuse(
            (y < least_amount) | ((y == least_amount) & is_total),
            index,
            f"{name} is below its deductible",
            "Give the whole loss, deductible included, and only for claims above it.",
        )
        if "limit" in columns:
            limit = columns["limit"]
            refuse(limit <= deductible, index, "The limit is not above the deductible", CORRECT)
            refuse(
                is_total & (y >= limit),
                index,
                f"{name} is a total of several claims that reaches the limit",
                "It does not show which claims were capped: give one row a claim.",
            )


class _Loss(Response):
    """The total loss over an exposure, which is zero if there was no claim."""

    name = "loss"
    labels = ("Exposure", "Total loss", "Loss cost")
    power = 1.5
    volume = "exposure"

    def check(self, y: Array, columns: Mapping[str, Array], name: str, index: pd.Index) -> None:
        super().check(y, columns, name, index)
        remedy = "Set those rows to zero, or fit MultiplicativeCredibility, which takes recoveries."
        refuse(y < 0, index, f"{name} is negative", remedy)


COUNT = _Count()
AMOUNT = _Amount()
LOSS = _Loss()
RATIO = Response()
#: The kinds, by their names in a saved model.
RESPONSES = {kind.name: kind for kind in (COUNT, AMOUNT, LOSS, RATIO)}
