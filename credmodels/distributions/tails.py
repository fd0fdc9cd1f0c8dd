"""A small tail probability as the integral of its own density, so that it keeps its digits."""

from collections.abc import Callable

import numpy as np

from .._types import Array

#: Below this, one less the other tail has lost two digits or more.
FAR = 0.01


def tail_integral(log_density: Callable[[Array], Array], start: Array, upward: bool) -> Array:
    """The integral from each ``start`` to infinity, up or down, of a density that falls that way.

    With the distance ``unit·exp(v - exp(-v))``, the integrand falls doubly exponentially at both
    ends of v, and the trapezoidal rule converges geometrically (Takahasi and Mori 1974).
    """
    with np.errstate(all="ignore"):
        low, here, high = log_density(start + np.array([[-1e-3], [0], [1e-3]]))
        unit = 1e-3 / (np.abs(high - low) / 2 + np.sqrt(np.abs(high + low - 2 * here)) + 1e-9)
        v = np.arange(-3.6, 6.1, 0.1)[:, None]
        distance = np.nan_to_num(np.minimum(unit, 100)) * np.exp(v - np.exp(-v))
        # No float is much beyond exp(700).
        at = np.minimum(start + distance, 700) if upward else start - distance
        values = np.exp(log_density(at)) * (at < 700) * distance * (1 + np.exp(-v))
    return 0.1 * np.nan_to_num(values).sum(axis=0)
