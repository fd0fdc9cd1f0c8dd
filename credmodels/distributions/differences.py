"""Finite differences that respect bounds."""

from collections.abc import Callable

import numpy as np

from .._types import Array, Values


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
