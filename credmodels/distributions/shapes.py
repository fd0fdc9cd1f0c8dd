"""Shape parameters: the scale users read, and the one the optimiser works on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from credmodels._types import Array

#: How an infinite parameter is reported. A finite number keeps ratios, such as the mean
#: alpha / tau, and gives the limiting distribution to double precision.
HUGE = 1e16

NO_VARIATION = (
    "the data show no variation between risks beyond chance, so the model reduces to the one "
    "without mixing and experience earns no credibility"
)
AT_LIMIT = (
    "the likelihood still rises at the most extreme value allowed, so the model does not suit "
    "these data and its premiums should not be used"
)


class Position(IntEnum):
    """Where a special case lies in a larger model, from the most regular place to the least."""

    INSIDE, EDGE, IRREGULAR = range(3)


@dataclass(frozen=True)
class Shape:
    """One shape parameter. The bounds are on the internal scale, and can be reached."""

    name: str
    lower: float = 0.0
    upper: float = np.inf
    natural: Callable[[float], float] = float
    internal: Callable[[float], float] = float
    #: What an estimate on each bound means.
    at_lower: str = NO_VARIATION
    at_upper: str = AT_LIMIT
    #: The natural range, which confidence intervals stay inside.
    span: tuple[float, float] = (0.0, np.inf)
    #: Whether ``from_params`` takes ``v = exp(x) - 1``, the variance of Θ, in place of this.
    of_log: bool = False


def invert(x: float) -> float:
    """``1/x``, between zero and `HUGE`, which map to each other."""
    return 0.0 if x >= HUGE * (1 - 1e-9) else 1 / max(x, 1 / HUGE)


def variance(name: str, upper: float = 1e3, at_lower: str = NO_VARIATION) -> Shape:
    """A variance, held internally as its square root."""
    return Shape(name, 0.0, upper, np.square, np.sqrt, at_lower)


def precision(name: str, upper: float = 1e3) -> Shape:
    """The reciprocal of a variance, held internally as the standard deviation."""
    return Shape(name, 0.0, upper, lambda x: invert(x * x), lambda x: np.sqrt(invert(x)))


def positive(name: str, low: float, high: float) -> Shape:
    """A positive number, held internally as its logarithm."""
    return Shape(name, np.log(low), np.log(high), np.exp, np.log, AT_LIMIT)


def to_natural(shapes: Sequence[Shape], values: Array) -> Array:
    """Convert each value by its own link."""
    return np.array([each.natural(x) for each, x in zip(shapes, values, strict=True)], dtype=float)


def to_internal(shapes: Sequence[Shape], values: Array) -> Array:
    """The inverse of `to_natural`."""
    return np.array([each.internal(x) for each, x in zip(shapes, values, strict=True)], dtype=float)


def bounds(shapes: Sequence[Shape]) -> tuple[Array, Array]:
    """The lower and the upper internal bounds."""
    return np.array([each.lower for each in shapes]), np.array([each.upper for each in shapes])
