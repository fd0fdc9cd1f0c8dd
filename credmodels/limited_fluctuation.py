"""Limited-fluctuation (classical) credibility, under the normal approximation."""

import numpy as np
from scipy import special

from credmodels._types import Values
from credmodels.errors import DataError, check_choice, check_positive

__all__ = ["full_credibility", "partial_credibility"]


def full_credibility(
    probability: float = 0.9,
    tolerance: float = 0.05,
    *,
    kind: str = "frequency",
    cv: float | None = None,
    dispersion: float = 1.0,
) -> float:
    """The expected number of claims for full credibility.

    Parameters
    ----------
    probability, tolerance : float
        The estimate must be within the share ``tolerance`` of its mean with this probability.
    kind : {"frequency", "severity", "pure_premium"}
        What is estimated.
    cv : float, optional
        The coefficient of variation of one claim's amount, for the last two kinds.
    dispersion : float
        The claim count's variance over its mean: 1 for the Poisson.

    Returns
    -------
    float
        Divide by the claim frequency for the standard in units of exposure.

    Examples
    --------
    >>> round(full_credibility(0.9, 0.05), 3)
    1082.217
    """
    check_choice("kind", kind, ("frequency", "severity", "pure_premium"))
    check_positive(tolerance=tolerance, dispersion=dispersion)
    if not 0 < probability < 1:
        raise ValueError(f"probability must lie between 0 and 1; got {probability!r}.")
    if (cv is None) != (kind == "frequency"):
        raise ValueError("Give cv= for kind='severity' or 'pure_premium', and for no other.")
    check_positive(cv=cv or 0.0, zero=True)
    variation = dispersion * (kind != "severity") + (cv or 0.0) ** 2
    return float((special.ndtri((1 + probability) / 2) / tolerance) ** 2 * variation)


def partial_credibility(claims: Values, standard: float) -> Values:
    """The credibility factor by the square-root rule, ``min(1, sqrt(claims / standard))``.

    Parameters
    ----------
    claims : array_like
        The expected or observed number of claims.
    standard : float
        From `full_credibility`.

    Returns
    -------
    float or array_like
    """
    check_positive(standard=standard)
    if not np.all(np.greater_equal(claims, 0)):
        raise DataError("claims must not be negative or missing.")
    return np.minimum(np.sqrt(np.divide(claims, standard)), 1.0)
