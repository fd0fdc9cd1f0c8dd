"""The three Lindley laws of the literature, as a mean and the exponential part's share ``w``.

``name`` and ``other`` are the caller's own words for the parameters, which its errors use.
"""

import numpy as np

from credmodels.distributions.shapes import HUGE, invert
from credmodels.errors import check_positive


def one_parameter(rate: float, relativity: float, name: str) -> tuple[float, float]:
    check_positive(**{name: rate}, relativity=relativity)
    w = rate / (rate + 1)
    return (2 - w) / rate, w


def rate_of(w: float, mean: float) -> tuple[float, float]:
    """The rate and mean of the one-parameter law with this share. ``mean`` is a likely answer."""
    rate = (2 - w) / mean
    if abs(rate / (rate + 1) - w) > 1e-13 * w:
        rate = w * invert(1 - w)
    return rate, (2 - w) / rate


def with_relativity(params: dict[str, float], relativity: float) -> dict[str, float]:
    """Only a model with covariates has classes that are multiples of its Lindley law."""
    return params if abs(relativity - 1) < 1e-12 else params | {"relativity": relativity}


def two_parameter(rate: float, alpha: float, name: str) -> tuple[float, float]:
    check_positive(**{name: rate})
    check_positive(alpha=min(alpha, HUGE), zero=True)
    w = 1.0 if alpha * rate >= HUGE / 2 else alpha * rate / (alpha * rate + 1)
    return (2 - w) / rate, w


def alpha_of(w: float, rate: float) -> float:
    return w * invert(1 - w) / rate


def gamma_lindley(rate: float, beta: float, name: str, other: str) -> tuple[float, float]:
    check_positive(**{name: rate, other: min(beta, HUGE)})
    w = invert(beta * (1 + rate) / rate)
    if w > 1 + 1e-12:
        raise ValueError(
            f"{other} must be at least {name}/(1 + {name}) = {rate / (1 + rate):.6g}, or the "
            f"density is negative; got {beta!r}."
        )
    w = float(np.minimum(w, 1))
    return (2 - w) / rate, w


def beta_of(w: float, rate: float) -> float:
    return invert(w) * rate / (1 + rate)
