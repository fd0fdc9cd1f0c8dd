"""Special functions that stay accurate where differences of ``gammaln`` cancel."""

from collections.abc import Callable

import numpy as np
from scipy import special

from credmodels._types import Array, Values

#: Stands in for a zero variance: every formula in ``v`` is at its limit here.
TINY = 1e-100
HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66])


def stirling(x: Values) -> Array:
    """``log Γ(x)`` less Stirling's approximation to it."""
    small, large = np.minimum(x, 20.0), np.maximum(x, 20.0)
    r = large**-2.0
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / large
    direct = special.gammaln(small) - (small - 0.5) * np.log(small) + small - HALF_LOG_2PI
    return np.where(np.less(x, 20.0), direct, series)


def log_rise(n: Values, v: Values) -> Array:
    """``log[Γ(a + n) / (Γ(a) aⁿ)]`` with ``a = 1/v``: 0 at v = 0, infinite for n ≤ -a."""
    n, v = np.asarray(n), np.maximum(v, TINY)
    if np.ndim(v) == 0 and n.size > 500 and n.min() >= 0 and n.max() < 250:
        whole = n.astype(np.intp)
        if (whole == n).all():
            return log_rise(np.arange(whole.max() + 1.0), v)[whole]
    if np.ndim(v) and n.size > 500 and (some := (n != 0) & (n != 1)).mean() < 0.5:
        n, v, some = np.broadcast_arrays(n, v, some)
        out = np.zeros(n.shape)
        out[some] = log_rise(n[some], v[some])
        return out
    finite = n * v > -1
    n = np.where(finite, n, 0.0)
    value = (1 / v + n - 0.5) * np.log1p(n * v) - n + stirling(1 / v + n) - stirling(1 / v)
    return np.where(finite, value, np.inf)


def harmonic(n: Array, v: Array, power: int) -> Array:
    """``Σ (1 + v·i)^-power`` over ``0 ≤ i < n``, continued to fractional n."""
    n, v = np.broadcast_arrays(n, np.maximum(v, TINY))
    out = n.astype(float)
    rest = (n != 0) & (n != 1)
    far, near = rest & (v > 0.05), rest & (v <= 0.05)
    a, m = 1 / v[far], n[far]
    if power == 1:
        out[far] = a * (special.digamma(a + m) - special.digamma(a))
    else:
        out[far] = a**power * (special.zeta(power, a) - special.zeta(power, a + m))
    # Euler-Maclaurin, where the differences above would cancel.
    v = v[near]
    log = np.log1p(v * n[near])
    total = log / v if power == 1 else np.expm1((1 - power) * log) / ((1 - power) * v)
    total -= np.expm1(-power * log) / 2
    for order, bernoulli in zip(range(1, 10, 2), _BERNOULLI, strict=True):
        factor = bernoulli * special.poch(power, order) / special.factorial(order + 1)
        total -= factor * v**order * np.expm1(-(power + order) * log)
    out[near] = total
    return out


def exp_remainder(u: Array) -> Array:
    """``(exp(u) - 1 - u) / u²``."""
    small = np.abs(u) < 0.1
    safe = np.where(small, 1.0, u)
    series = np.polyval(1 / special.factorial(np.arange(11, 1, -1)), np.where(small, u, 0.0))
    return np.where(small, series, (np.expm1(safe) - safe) / safe**2)


def negative_binomial_logpmf(y: Values, mean: Values, k: Values) -> Array:
    """The log probability of ``y`` when the variance is ``mean + k·mean²``; Poisson at k = 0."""
    k = np.maximum(k, TINY)
    front = special.xlogy(y, mean) - special.gammaln(np.add(y, 1)) + log_rise(y, k)
    return front - (y + 1 / k) * np.log1p(k * mean)


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """The log of each column's sum of weights, and the weights scaled to sum to one."""
    top = log_weights.max(axis=0)
    weights = log_weights - top
    np.exp(weights, out=weights)
    total = weights.sum(axis=0)
    weights /= total
    return top + np.log(total), weights


def centred(values: Array, p: Array) -> tuple[Array, Array]:
    """Each column's mean, and its variance as a sum about that mean, which cannot cancel."""
    mean = (values * p).sum(axis=0)
    with np.errstate(over="ignore"):
        return mean, (((values - mean) * np.sqrt(p)) ** 2).sum(axis=0)


def gauss_rule(x: Array, p: Array, count: int) -> tuple[Array, Array]:
    """For each column's law, ``count`` points and weights with its first ``2·count`` moments.

    They are the eigenvalues and squared first components of its Jacobi matrix (Golub and Welsch
    1969), which Lanczos's recurrence gives.
    """
    mean, variance = centred(x, p)
    sd = np.sqrt(variance) + 1e-9
    x, matrix = (x - mean) / sd, np.zeros((p.shape[1], count, count))
    before, now, link = 0 * p, np.sqrt(p), 0 * mean
    for at in range(count):
        matrix[:, at, max(at - 1, 0)] = link
        matrix[:, at, at] = own = (x * now**2).sum(axis=0)
        after = (x - own) * now - link * before
        link = np.linalg.norm(after, axis=0)
        link *= link > 1e-6
        before, now = now, after * (link > 0) / np.maximum(link, 1e-6)
    points, vectors = np.linalg.eigh(matrix)
    return mean + sd * points.T, vectors[:, 0].T ** 2


def bisect(
    beyond: Callable[[Array], Array], size: tuple[int, ...], steps: int = 58, low: float = -200.0
) -> Array:
    """The logarithms, between ``low`` and 200, at which ``beyond`` turns true."""
    x, half = np.full(size, (200 + low) / 2), (200 - low) / 2
    for step in range(1, steps):
        x += np.where(beyond(x), -half, half) / 2**step
    return x


def first_whole(beyond: Callable[[Array, Array], Array], low: Array) -> Array:
    """The least whole numbers above ``low`` at which ``beyond(numbers, their places)`` is true."""
    # Double each until it is too large, then halve the gap.
    low, high = low.astype(float), np.full(len(low), np.inf)
    while (at := np.flatnonzero((high - low > 1) & (low < 2**52))).size:
        trial = np.where(np.isinf(high[at]), 2 * low[at] + 2, np.floor((low[at] + high[at]) / 2))
        above = beyond(trial, at)
        high[at[above]], low[at[~above]] = trial[above], trial[~above]
    return high


# Finite differences that respect bounds.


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
    """First and second derivatives of an array-valued function, on the leading axes.

    Near a bound the stencil moves inside, and the first derivative is extrapolated back.
    ``value`` is the function at ``x``, if known. Without ``mixed``, mixed partials are left zero.
    ``x`` may have a column for each of the R risks on the function's last axis.
    """
    steps = np.broadcast_to(steps, x.shape)
    centre = np.clip(x.T, lower + steps.T, upper - steps.T).T
    if value is None or (centre != x).any():
        value = function(centre)
    moves = [(steps.T * unit).T for unit in np.eye(len(x))]
    first = np.empty((len(x), *np.shape(value)))
    second = np.zeros((len(x), *first.shape))
    bends = []
    for i, step in enumerate(steps):
        up, down = function(centre + moves[i]), function(centre - moves[i])
        bends.append((up - value) + (down - value))
        first[i], second[i, i] = (up - down) / (2 * step), bends[i] / step**2
        for j in range(i if mixed else 0):
            move = moves[i] + moves[j]
            bend = (function(centre + move) - value) + (function(centre - move) - value)
            second[i, j] = second[j, i] = (bend - bends[i] - bends[j]) / (2 * step * steps[j])
    if (centre != x).any():
        first += sum(back * bend for back, bend in zip(x - centre, second, strict=True))
    return first, second


# A small tail probability as the integral of its own density, so that it keeps its digits.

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
