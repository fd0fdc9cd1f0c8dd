"""Shape parameters, which are a model's parameters other than its regression coefficients.

Each has two scales. Users read the *natural* one, such as a variance. The optimiser works on the
*internal* one, such as a standard deviation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from credmodels._types import Array

#: An infinite parameter is reported as this. A finite number keeps ratios, such as the mean
#: alpha / tau, and gives the limiting distribution to double precision.
HUGE = 1e16
#: The bound on a logit, or on the log of a ratio. exp(-30) is zero beside a likelihood's rounding.
LARGEST_LOGIT = 30.0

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

    #: The special case is in the interior of the larger model's parameter space.
    INSIDE = 0
    #: It is on a bound, as a variance of zero is.
    EDGE = 1
    #: It leaves some parameters unidentified, as a mixture with fewer classes does.
    IRREGULAR = 2


@dataclass(frozen=True)
class Shape:
    """One shape parameter."""

    name: str
    #: The bounds are on the internal scale, and an estimate can lie on them.
    lower: float = 0.0
    upper: float = np.inf
    #: These convert a value to the natural scale, and to the internal one.
    natural: Callable[[float], float] = float
    internal: Callable[[float], float] = float
    #: These tell the user what an estimate on each bound means.
    at_lower: str = NO_VARIATION
    at_upper: str = AT_LIMIT
    #: The range on the natural scale. Confidence intervals stay inside it.
    span: tuple[float, float] = (0.0, np.inf)
    #: Whether this is the variance x of log Θ. If so, ``from_params`` takes the variance of Θ,
    #: ``v = exp(x) - 1``, in its place.
    of_log: bool = False


def invert(x: float) -> float:
    """Return ``1/x``, where zero and `HUGE` count as each other's reciprocals."""
    if x >= HUGE * (1 - 1e-9):
        return 0.0
    return 1 / max(x, 1 / HUGE)


def variance(name: str, upper: float = 1e3, at_lower: str = NO_VARIATION) -> Shape:
    """Declare a variance, which is held internally as its square root."""
    return Shape(name, 0.0, upper, natural=np.square, internal=np.sqrt, at_lower=at_lower)


def precision(name: str, upper: float = 1e3) -> Shape:
    """Declare the reciprocal of a variance, which is held internally as the standard deviation."""
    return Shape(
        name,
        0.0,
        upper,
        natural=lambda sd: invert(sd * sd),
        internal=lambda value: np.sqrt(invert(value)),
    )


def positive(name: str, low: float, high: float) -> Shape:
    """Declare a number from ``low`` to ``high``, which is held internally as its logarithm."""
    return Shape(
        name, np.log(low), np.log(high), natural=np.exp, internal=np.log, at_lower=AT_LIMIT
    )


def to_natural(shapes: Sequence[Shape], values: Array) -> Array:
    """Convert one value for each shape from the internal scale to the natural one."""
    converted = [shape.natural(value) for shape, value in zip(shapes, values, strict=True)]
    return np.array(converted, dtype=float)


def to_internal(shapes: Sequence[Shape], values: Array) -> Array:
    """Convert one value for each shape from the natural scale to the internal one."""
    converted = [shape.internal(value) for shape, value in zip(shapes, values, strict=True)]
    return np.array(converted, dtype=float)


def bounds(shapes: Sequence[Shape]) -> tuple[Array, Array]:
    """Return the shapes' lower bounds and their upper bounds, on the internal scale."""
    lower = np.array([shape.lower for shape in shapes])
    upper = np.array([shape.upper for shape in shapes])
    return lower, upper
