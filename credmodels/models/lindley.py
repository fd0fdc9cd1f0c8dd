"""Conversions between the parameters of the literature's three Lindley laws and ours.

Each law mixes an exponential variable with a gamma variable of shape two and the same rate θ. We
describe it by the exponential part's share ``w``, and by its mean ``(2 - w)/θ``.

=============  =============================  ==================
Law            Density, up to a factor        Share ``w``
=============  =============================  ==================
One-parameter  (1 + x)·exp(-θx)               θ / (θ + 1)
Two-parameter  (α + x)·exp(-θx)               αθ / (αθ + 1)
Gamma-Lindley  (1 + (β + βθ - θ)x)·exp(-θx)   θ / (β·(1 + θ))
=============  =============================  ==================

The models call θ and β by different letters. ``rate_name`` and ``beta_name`` are those letters, for
error messages. An infinite α or β is reported as `HUGE`, which `invert` treats as infinity.
"""

import numpy as np

from credmodels.distributions.shapes import HUGE, invert
from credmodels.errors import check_positive


def one_parameter(rate: float, relativity: float, rate_name: str) -> tuple[float, float]:
    """Return the mean and ``w`` of the one-parameter law. ``relativity`` is only checked."""
    check_positive(**{rate_name: rate}, relativity=relativity)
    w = rate / (rate + 1)
    return (2 - w) / rate, w


def rate_of(w: float, likely_mean: float) -> tuple[float, float]:
    """Return the rate and the mean of the one-parameter law with the share ``w``.

    The rate is ``w/(1 - w)``, which loses digits when ``w`` is near one. So the rate that gives
    ``likely_mean`` is preferred, if it agrees with ``w`` to within rounding.
    """
    rate = (2 - w) / likely_mean
    implied_w = rate / (rate + 1)
    if abs(implied_w - w) > 1e-13 * w:
        rate = w * invert(1 - w)
    return rate, (2 - w) / rate


def with_relativity(params: dict[str, float], relativity: float) -> dict[str, float]:
    """Add ``relativity`` to the parameters, unless it is one.

    Only a model with covariates has classes that are multiples of its Lindley law.
    """
    if abs(relativity - 1) < 1e-12:
        return params
    return params | {"relativity": relativity}


def two_parameter(rate: float, alpha: float, rate_name: str) -> tuple[float, float]:
    """Return the mean and ``w`` of the two-parameter law. An infinite α gives the exponential."""
    check_positive(**{rate_name: rate})
    check_positive(alpha=min(alpha, HUGE), zero=True)
    odds = alpha * rate
    w = 1.0 if odds >= HUGE / 2 else odds / (odds + 1)
    return (2 - w) / rate, w


def alpha_of(w: float, rate: float) -> float:
    """Return the two-parameter law's ``α = w / ((1 - w)·θ)``."""
    return w * invert(1 - w) / rate


def gamma_lindley(rate: float, beta: float, rate_name: str, beta_name: str) -> tuple[float, float]:
    """Return the mean and ``w`` of the Gamma-Lindley law. An infinite β gives ``w = 0``."""
    check_positive(**{rate_name: rate, beta_name: min(beta, HUGE)})
    w = invert(beta * (1 + rate) / rate)
    if w > 1 + 1e-12:
        least_beta = rate / (1 + rate)
        raise ValueError(
            f"{beta_name} must be at least {rate_name}/(1 + {rate_name}) = {least_beta:.6g}, or "
            f"the density is negative; got {beta!r}."
        )
    # Rounding may have left w just above one.
    w = float(np.minimum(w, 1))
    return (2 - w) / rate, w


def beta_of(w: float, rate: float) -> float:
    """Return the Gamma-Lindley law's ``β = θ / (w·(1 + θ))``."""
    return invert(w) * rate / (1 + rate)
