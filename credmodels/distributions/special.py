"""Numerical tools that the laws and kernels share.

In order, they are: special functions that stay accurate where differences of ``gammaln`` would
cancel; summaries of discrete distributions; tail integrals; searches for a quantile; and finite
differences that respect bounds.
"""

from collections.abc import Callable
from functools import lru_cache
from math import factorial

import numpy as np
from scipy import special

from credmodels._types import Array, Values

#: This stands in for a variance of zero: every formula in a variance ``v`` is at its limit here.
TINY = 1e-100
HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
#: A tail probability below this loses two digits or more if it is computed as one minus the other
#: tail. `tail_integral` keeps those digits.
FAR = 0.01

#: The Bernoulli numbers B₂, B₄, ..., B₁₀.
_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66])
#: `stirling` uses its series from here on, where the first omitted term is below 1e-17.
_SERIES_FROM = 20.0
#: `log_rise` looks for a short cut only in arrays that are larger than this.
_LARGE_ARRAY = 500
#: The coefficients of the series in `exp_remainder`, from 1/11! to 1/2!.
_EXP_SERIES = [1 / factorial(order) for order in range(11, 1, -1)]


def stirling(x: Values) -> Array:
    """Return the error of Stirling's formula, ``log Γ(x) - [(x - ½)·log x - x + ½·log 2π]``.

    For large x the difference would cancel, so the series ``1/(12x) - 1/(360x³) + ...`` is used.
    """
    x = np.asarray(x, dtype=float)
    is_small = x < _SERIES_FROM
    n_small = np.count_nonzero(is_small)
    if n_small == x.size:
        return _stirling_directly(x)
    if n_small == 0:
        return _stirling_by_series(x)
    errors = np.empty(x.shape)
    errors[is_small] = _stirling_directly(x[is_small])
    errors[~is_small] = _stirling_by_series(x[~is_small])
    return errors


def _stirling_directly(x: Array) -> Array:
    return special.gammaln(x) - (x - 0.5) * np.log(x) + x - HALF_LOG_2PI


def _stirling_by_series(x: Array) -> Array:
    r = x**-2.0
    return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x


def log_rise(n: Values, v: Values) -> Array:
    """Return the log of the scaled rising factorial ``Γ(a + n) / (Γ(a)·aⁿ)``, with ``a = 1/v``.

    The result is zero at v = 0, and infinite for n ≤ -a. Writing both gamma functions by
    Stirling's formula gives a form that stays accurate as v falls to zero::

        (a + n - ½)·log(1 + n·v) - n + stirling(a + n) - stirling(a)
    """
    n = np.asarray(n)
    v = np.maximum(v, TINY)
    if n.size > _LARGE_ARRAY:
        short_cut = _log_rise_of_counts(n, v)
        if short_cut is not None:
            return short_cut

    finite = n * v > -1
    n = np.where(finite, n, 0.0)
    a = 1 / v
    value = (a + n - 0.5) * np.log1p(n * v) - n + stirling(a + n) - stirling(a)
    return np.where(finite, value, np.inf)


def _log_rise_of_counts(n: Array, v: Values) -> Array | None:
    """Compute `log_rise` quickly if ``n`` looks like claim counts. Otherwise return None."""
    if np.ndim(v) == 0:
        # Small whole numbers that share one v are looked up in a table.
        if n.min() >= 0 and n.max() < 250:
            counts = n.astype(np.intp)
            if (counts == n).all():
                table = log_rise(np.arange(counts.max() + 1.0), v)
                return table[counts]
        return None

    # The result is zero at n = 0 and n = 1. If most counts are such, only the rest are computed.
    nonzero = (n != 0) & (n != 1)
    if nonzero.mean() >= 0.5:
        return None
    n, v, nonzero = np.broadcast_arrays(n, v, nonzero)
    values = np.zeros(n.shape)
    values[nonzero] = log_rise(n[nonzero], v[nonzero])
    return values


def harmonic(n: Array, v: Array, power: int) -> Array:
    """Return ``Σ (1 + v·i)^-power`` over ``0 ≤ i < n``, continued to fractional n."""
    n, v = np.broadcast_arrays(n, np.maximum(v, TINY))
    # The sum is n itself at n = 0 and n = 1.
    sums = n.astype(float)
    remaining = (n != 0) & (n != 1)

    large_v = remaining & (v > 0.05)
    if large_v.any():
        sums[large_v] = _harmonic_by_zeta(n[large_v], v[large_v], power)
    # The differences of digamma or zeta functions would cancel for small v.
    small_v = remaining & (v <= 0.05)
    if small_v.any():
        sums[small_v] = _harmonic_by_euler_maclaurin(n[small_v], v[small_v], power)
    return sums


def _harmonic_by_zeta(n: Array, v: Array, power: int) -> Array:
    """Compute `harmonic` as ``a^power · Σ (a + i)^-power``, with ``a = 1/v``."""
    a = 1 / v
    if power == 1:
        return a * (special.digamma(a + n) - special.digamma(a))
    return a**power * (special.zeta(power, a) - special.zeta(power, a + n))


def _harmonic_by_euler_maclaurin(n: Array, v: Array, power: int) -> Array:
    """Compute `harmonic` by the Euler-Maclaurin formula for ``f(x) = (1 + v·x)^-power``.

    The sum is ``∫₀ⁿ f - [f(n) - f(0)]/2 + Σ B_(k+1)/(k + 1)! · [f⁽ᵏ⁾(n) - f⁽ᵏ⁾(0)]``, over odd k.
    """
    log_end = np.log1p(v * n)
    if power == 1:
        integral = log_end / v
    else:
        integral = np.expm1((1 - power) * log_end) / ((1 - power) * v)

    total = integral - np.expm1(-power * log_end) / 2
    for order, bernoulli in zip(range(1, 10, 2), _BERNOULLI, strict=True):
        coefficient = bernoulli * special.poch(power, order) / factorial(order + 1)
        total -= coefficient * v**order * np.expm1(-(power + order) * log_end)
    return total


def exp_remainder(u: Array) -> Array:
    """Return ``(exp(u) - 1 - u) / u²``.

    Near zero the numerator would cancel, so the series ``1/2! + u/3! + ... + u⁹/11!`` is used.
    """
    u = np.asarray(u)
    near_zero = np.abs(u) < 0.1
    large = np.where(near_zero, 1.0, u)
    remainder = np.asarray((np.expm1(large) - large) / large**2)
    if near_zero.any():
        remainder[near_zero] = np.polyval(_EXP_SERIES, u[near_zero])
    return remainder


def negative_binomial_logpmf(y: Values, mean: Values, k: Values) -> Array:
    """Return the log probability of the count ``y`` when its variance is ``mean + k·mean²``.

    At k = 0 this is the Poisson distribution.
    """
    k = np.maximum(k, TINY)
    log_numerator = special.xlogy(y, mean) - special.gammaln(np.add(y, 1)) + log_rise(y, k)
    return log_numerator - (y + 1 / k) * np.log1p(k * mean)


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """Return the log of each column's sum of weights, and the weights scaled to sum to one."""
    # Subtracting the largest log keeps the exponentials from overflowing.
    largest = log_weights.max(axis=0)
    weights = log_weights - largest
    np.exp(weights, out=weights)
    total = weights.sum(axis=0)
    weights /= total
    return largest + np.log(total), weights


def centred(values: Array, p: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of each column of ``values``, under the probabilities ``p``.

    The variance is a sum of squares about the mean, which cannot cancel.
    """
    mean = (values * p).sum(axis=0)
    with np.errstate(over="ignore"):
        variance = (((values - mean) * np.sqrt(p)) ** 2).sum(axis=0)
    return mean, variance


@lru_cache(maxsize=32)
def hermite_rule(count: int) -> tuple[Array, Array]:
    """Return the Gauss-Hermite points and weights for integrals against ``exp(-x²/2)``.

    Every caller gets the same arrays, so they are read-only.
    """
    points, weights = special.roots_hermitenorm(count)
    points.setflags(write=False)
    weights.setflags(write=False)
    return points, weights


def gauss_rule(x: Array, p: Array, count: int) -> tuple[Array, Array]:
    """Replace discrete distributions by ones on ``count`` points, keeping ``2·count`` moments.

    Each column of the points ``x`` and the probabilities ``p`` (Q, R) is one distribution. The new
    points and probabilities (count, R) are the eigenvalues of its Jacobi matrix, and the squared
    first components of the eigenvectors (Golub and Welsch 1969).
    """
    mean, variance = centred(x, p)
    sd = np.sqrt(variance) + 1e-9
    jacobi = _jacobi_matrices((x - mean) / sd, p, count)
    points, vectors = np.linalg.eigh(jacobi)
    return mean + sd * points.T, vectors[:, 0].T ** 2


def _jacobi_matrices(x: Array, p: Array, count: int) -> Array:
    """Return the lower triangles of the Jacobi matrices (R, count, count), by Lanczos's recurrence.

    With q_j the orthonormal polynomial of degree j times √p, the recurrence is
    ``b_(j+1)·q_(j+1) = (x - a_j)·q_j - b_j·q_(j-1)``. The a_j are the matrix's diagonal, and the
    b_j lie beside it.
    """
    columns = p.shape[1]
    matrices = np.zeros((columns, count, count))
    previous = np.zeros(p.shape)
    current = np.sqrt(p)
    off_diagonal = np.zeros(columns)
    for degree in range(count):
        diagonal = (x * current**2).sum(axis=0)
        matrices[:, degree, degree] = diagonal
        if degree > 0:
            matrices[:, degree, degree - 1] = off_diagonal

        following = (x - diagonal) * current - off_diagonal * previous
        off_diagonal = np.linalg.norm(following, axis=0)
        # A distribution on few points runs out of polynomials. Its other points get no weight.
        exhausted = off_diagonal <= 1e-6
        off_diagonal[exhausted] = 0
        following[:, exhausted] = 0
        previous = current
        current = following / np.maximum(off_diagonal, 1e-6)
    return matrices


def tail_integral(log_density: Callable[[Array], Array], start: Array, upward: bool) -> Array:
    """Integrate a density from each ``start`` to plus infinity, or else to minus infinity.

    The density must fall in that direction. The distance from the start is written as
    ``unit·exp(v - exp(-v))``. The integrand then falls doubly exponentially at both ends of v, and
    the trapezoidal rule in v converges geometrically (Takahasi and Mori 1974).
    """
    probe = 1e-3
    step = 0.1
    # No float is much beyond exp(700).
    largest_log = 700
    with np.errstate(all="ignore"):
        # The unit is 1 / (|slope| + √|curvature|) of the log density at the start, and at most 100.
        below, centre, above = log_density(start + np.array([[-probe], [0], [probe]]))
        first_difference = np.abs(above - below) / 2
        second_difference = np.abs(above + below - 2 * centre)
        unit = probe / (first_difference + np.sqrt(second_difference) + 1e-9)
        unit = np.nan_to_num(np.minimum(unit, 100))

        v = np.arange(-3.6, 6.1, step)[:, None]
        distance = unit * np.exp(v - np.exp(-v))
        if upward:
            points = np.minimum(start + distance, largest_log)
        else:
            points = start - distance
        density = np.where(points < largest_log, np.exp(log_density(points)), 0.0)
        # The derivative of the distance in v is distance·(1 + exp(-v)).
        integrand = density * distance * (1 + np.exp(-v))
    return step * np.nan_to_num(integrand).sum(axis=0)


def bisect(
    beyond: Callable[[Array], Array], size: tuple[int, ...], steps: int = 58, low: float = -200.0
) -> Array:
    """Find by bisection the logarithms, between ``low`` and 200, at which ``beyond`` turns true.

    ``beyond`` takes an array of the shape ``size``, and says which entries are too large.
    """
    high = 200
    half_range = (high - low) / 2
    x = np.full(size, (high + low) / 2)
    for step in range(1, steps):
        x += np.where(beyond(x), -half_range, half_range) / 2**step
    return x


def least_whole_number(beyond: Callable[[Array, Array], Array], low: Array) -> Array:
    """Find the least whole number above each entry of ``low`` at which ``beyond`` is true.

    ``beyond(numbers, positions)`` is asked only about the entries that are still unsettled. Each
    number is doubled until it is large enough, and then the gap is halved. A search stops at 2⁵²,
    near which floats run out of whole numbers.
    """
    low = low.astype(float)
    high = np.full(len(low), np.inf)
    while True:
        unsettled = np.flatnonzero((high - low > 1) & (low < 2**52))
        if not unsettled.size:
            return high
        doubled = 2 * low[unsettled] + 2
        midpoint = np.floor((low[unsettled] + high[unsettled]) / 2)
        trial = np.where(np.isinf(high[unsettled]), doubled, midpoint)

        large_enough = beyond(trial, unsettled)
        high[unsettled[large_enough]] = trial[large_enough]
        low[unsettled[~large_enough]] = trial[~large_enough]


def differentiate(
    function: Callable[[Array], Values],
    x: Array,
    steps: Values,
    lower: Values = -np.inf,
    upper: Values = np.inf,
    *,
    value: Values = None,
    mixed: bool = True,
) -> tuple[Array, Array]:
    """Return a function's first and second derivatives at ``x``, by central differences.

    ``x`` has the shape (S,), or (S, R) with a column for each of the R risks on the function's last
    axis. The function may return an array; the derivatives have the shapes (S, ...) and
    (S, S, ...). ``value`` is the function at ``x``, if the caller knows it. Without ``mixed``, the
    mixed partial derivatives are left at zero.

    With the second difference ``D(h) = f(x + h) - 2·f(x) + f(x - h)``, they are::

        f_i  = [f(x + h_i) - f(x - h_i)] / (2·h_i)
        f_ii = D(h_i) / h_i²
        f_ij = [D(h_i + h_j) - D(h_i) - D(h_j)] / (2·h_i·h_j)

    The function is never called outside the bounds. Near one, the differences are taken about a
    point further inside, and the first derivative is extrapolated back to ``x``.
    """
    steps = np.broadcast_to(steps, x.shape)
    # The transposes put the S coordinates last, where they broadcast with the bounds.
    centre = np.clip(x.T, lower + steps.T, upper - steps.T).T
    shifted = (centre != x).any()
    if value is None or shifted:
        value = function(centre)

    moves = [(steps.T * unit).T for unit in np.eye(len(x))]
    first = np.empty((len(x), *np.shape(value)))
    second = np.zeros((len(x), *first.shape))
    second_differences = []
    for i, step in enumerate(steps):
        up = function(centre + moves[i])
        down = function(centre - moves[i])
        second_differences.append((up - value) + (down - value))
        first[i] = (up - down) / (2 * step)
        second[i, i] = second_differences[i] / step**2
        if not mixed:
            continue
        for j in range(i):
            move = moves[i] + moves[j]
            joint = (function(centre + move) - value) + (function(centre - move) - value)
            interaction = joint - second_differences[i] - second_differences[j]
            second[i, j] = second[j, i] = interaction / (2 * step * steps[j])

    if shifted:
        first += sum(shift * row for shift, row in zip(x - centre, second, strict=True))
    return first, second
