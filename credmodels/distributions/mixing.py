"""The base class of the mixing laws, which are the distributions of a risk's level Θ.

Most results follow from the function ``M(n, s) = E[Θⁿ exp(-sΘ)]``. For Poisson counts, n is a
risk's number of claims and s is the number expected at level one. M is then the risk's likelihood
up to a factor, and ``M(n + 1, s) / M(n, s)`` is the posterior mean of Θ.

In the arrays' shapes, Q counts the quadrature's nodes, R the risks, and S the shape parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from credmodels._types import Array, Values
from credmodels.distributions.quadrature import Conditional, Nodes, Tilt, across, integrate, place
from credmodels.distributions.shapes import Position, Shape, bounds, to_internal, to_natural
from credmodels.distributions.special import centred, differentiate, normalise
from credmodels.distributions.terms import EXACT, Mesh, Terms

#: The laws that `GLMMCredibility` offers, by name. A subclass that sets ``name`` is added here.
LAWS: dict[str, type[MixingLaw]] = {}
#: `by_distinct` passes its function at most this many risks in one call.
_RISKS_AT_ONCE = 2048


class MixingLaw:
    """The law of a risk's level Θ, scaled to have mean one.

    A new law supplies ``name``, ``shapes``, `log_density` and `rvs`. Quadrature then computes
    ``M(n, s) = E[Θⁿ exp(-sΘ)]``. A law that has M in closed form supplies `closed_form` too.

    The methods' argument ``shape`` holds the shape parameters on their internal scale. It is an
    array (S,), or (S, R) where they differ by risk.
    """

    name: ClassVar[str]
    shapes: tuple[Shape, ...] = ()
    #: ``closed_form(n, s, shape)`` is ``log M(n, s)``. It is infinite where the integral diverges.
    closed_form: Callable[[Array, Array, Array], Array] | None = None
    #: If the law's only shape follows from its mean, ``tie(mean)`` is that shape.
    tie: Callable[[float], float] | None = None
    #: Whether Θ takes finitely many values.
    discrete = False
    #: Whether every risk is at level one.
    constant = False
    #: Whether the law's only shape sets the variance of Θ freely, and so may differ by risk.
    varies = True

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            LAWS[cls.name] = cls

    def log_density(self, z: Array, shape: Array) -> Array:
        """Return the log density of ``z = log(Θ) / spread``. The density must have one mode."""
        raise NotImplementedError

    def rvs(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        """Draw ``size`` random levels."""
        raise NotImplementedError

    def spread(self, shape: Array) -> Values:
        """Return the scale of ``log Θ``.

        Dividing by it keeps the density regular as the law shrinks to the single point Θ = 1.
        """
        return shape[0]

    def starts(self, variance: float) -> list[Array]:
        """Return starting shapes for a fit, the likeliest first, given a rough variance of Θ."""
        starts = []
        for trial_variance in (variance, 10 * variance + 1):
            shape, _, _ = self.from_sd(np.sqrt(trial_variance))
            starts.append(np.array([shape]))
        return starts

    def from_sd(self, sd: Values) -> tuple[Array, Values, Values]:
        """Return the shape at which Θ has this standard deviation, and two derivatives in sd."""
        return sd, 1.0, 0.0

    def to_sd(self, shape: float) -> float:
        """Return the standard deviation of Θ at this shape. This is the inverse of `from_sd`."""
        return shape

    def contains(self, law: MixingLaw) -> Position | None:
        """Say where another law lies in this one, or return None if it is not a special case."""
        if type(law) is type(self):
            return Position.INSIDE
        if law.constant:
            return Position.EDGE
        return None

    def natural(self, shape: Array) -> Array:
        """Convert the shapes to the scale on which users read them."""
        return to_natural(self.shapes, shape)

    def internal(self, values: Array) -> Array:
        """Convert the shapes to the optimiser's scale. This is the inverse of `natural`."""
        return to_internal(self.shapes, values)

    def log_m(self, n: Values, s: Values, shape: Array) -> Array:
        """Return ``log M(n, s) = log E[Θⁿ exp(-sΘ)]``, for any ``n`` and ``s`` that broadcast."""
        n, s = np.broadcast_arrays(np.asarray(n, dtype=float), np.asarray(s, dtype=float))
        if self.closed_form is not None:
            return self.closed_form(n, s, shape)
        if not self.discrete and not np.any(self.spread(shape)):
            # Without spread, Θ = 1.
            return -s

        def by_quadrature(shape: Array, n: Array, s: Array) -> Array:
            return self.expand(n, s, shape, EXACT, False).value

        return by_distinct(by_quadrature, shape, n, s)

    def expand(self, n: Array, s: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return ``log M(n, s)`` for each risk and, if asked, its derivatives in ``s``.

        The first derivative is minus the posterior mean of Θ, and the second is its variance.
        """
        if self.closed_form is None:
            return self.integrate(Tilt(n, s), shape, mesh, derivatives)
        value = self.closed_form(n, s, shape)
        if not derivatives:
            return Terms(value)
        mean, variance = self.posterior_moments(n, s, shape)
        return Terms(value, d_eta=-mean[None], dd_eta=variance[None])

    def posterior_moments(self, n: Array, s: Array, shape: Array) -> tuple[Array, Array]:
        """Return the posterior mean and variance of Θ.

        They are summed over the nodes, because ratios of M would lose the variance at large ``n``.
        """
        levels, probabilities = self.posterior(Tilt(n, s), shape, Mesh(depth=50.0))
        return centred(levels, probabilities)

    def integrate(
        self, conditional: Conditional, shape: Array, mesh: Mesh, derivatives: bool
    ) -> Terms:
        """Return the log of each risk's conditional likelihood averaged over this law."""
        nodes = self.nodes(conditional, shape, mesh, derivatives)
        return integrate(conditional, nodes, derivatives)

    def posterior(self, conditional: Conditional, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        """Return the nodes' levels (Q, R) in rising order, and their posterior probabilities."""
        nodes = self.nodes(conditional, shape, mesh, False)
        _, probabilities = normalise(conditional.value(nodes.u) + nodes.log_weight)
        # The floor keeps a level from underflowing to zero.
        levels = np.exp(np.maximum(nodes.u, -600.0))
        return np.broadcast_to(levels, probabilities.shape), probabilities

    def expect(
        self,
        function: Callable[..., Array],
        n: Values,
        s: Values,
        shape: Array,
        mesh: Mesh,
        *arguments: Values,
    ) -> Array:
        """Return the posterior mean of ``function(Θ, *arguments)``, given ``n`` and ``s``."""

        def posterior_mean(shape: Array, n: Array, s: Array, *arguments: Array) -> Array:
            levels, probabilities = self.posterior(Tilt(n, s), shape, mesh)
            return (function(levels, *arguments) * probabilities).sum(axis=0)

        return by_distinct(posterior_mean, shape, n, s, *arguments)

    def nodes(self, conditional: Conditional, shape: Array, mesh: Mesh, derivatives: bool) -> Nodes:
        """Return the log levels at which to evaluate each risk's likelihood, with their weights.

        If the integrand may have several modes, the conditional offers ``brackets``: conditionals
        with one mode each, between which all its own modes lie. The trapezoidal rule then covers
        all of them.
        """
        spread = self.spread(shape)
        brackets = None if mesh.nodes else getattr(conditional, "brackets", None)
        if brackets:
            rules = [self._place(bracket, shape, spread, mesh) for bracket in brackets]
            z, log_step = across(*rules)
        else:
            z, log_step = self._place(conditional, shape, spread, mesh)

        nodes = Nodes(u=spread * z, log_weight=self.log_density(z, shape) + log_step)
        if derivatives:
            return self.shape_slopes(nodes, z, shape)
        return nodes

    def _place(
        self, conditional: Conditional, shape: Array, spread: Values, mesh: Mesh
    ) -> tuple[Array, Array]:
        """Return nodes in z around each risk's posterior mode, and their log quadrature weights."""
        in_level = getattr(conditional, "in_level", conditional.local)

        def log_posterior(z: Array) -> tuple[Array, Array, Array]:
            likelihood = in_level(spread * z)
            prior_value, prior_slope, prior_curvature = self.density_slopes(z, shape)
            value = likelihood.value + prior_value
            slope = spread * likelihood.du + prior_slope
            curvature = spread**2 * likelihood.duu + prior_curvature
            return value, slope, curvature

        start_u = self.guess(np.maximum(conditional.n, 0), conditional.s, spread)
        start_z = start_u / np.where(spread == 0, 1, spread)
        return place(log_posterior, start_z, spread, mesh)

    def guess(self, n: Array, s: Array, spread: Values) -> Array:
        """Return a rough posterior mode of ``log Θ``: the one that a gamma law would have."""
        return np.log((1 + n * spread**2) / (1 + s * spread**2))

    def density_slopes(self, z: Array, shape: Array) -> tuple[Array, Values, Values]:
        """Return the log density of z and its first two derivatives, by central differences.

        The derivatives only serve to place the nodes, so they need not be exact.
        """
        step = 0.01 / np.maximum(self.spread(shape), 1)
        below = self.log_density(z - step, shape)
        value = self.log_density(z, shape)
        above = self.log_density(z + step, shape)
        slope = (above - below) / (2 * step)
        curvature = (above + below - 2 * value) / step**2
        return value, slope, curvature

    def shape_slopes(self, nodes: Nodes, z: Array, shape: Array) -> Nodes:
        """Return the nodes with their derivatives in the shapes, holding ``z`` fixed.

        A node's log level is ``spread·z``, and its log weight is the log density plus a constant.
        """
        by_risk = shape.ndim > 1
        steps = 1e-4 * (np.abs(shape) + 1)
        lower, upper = bounds(self.shapes)
        # Shapes that differ by risk are held only to their lower bounds.
        limits = (lower,) if by_risk else (lower, upper)

        d_spread, dd_spread = differentiate(self.spread, shape, steps, *limits)
        if not by_risk:
            d_spread = d_spread[..., None]
            dd_spread = dd_spread[..., None]
        dw, ddw = differentiate(lambda moved: self.log_density(z, moved), shape, steps, *limits)
        return nodes._replace(
            du=d_spread[:, None] * z, dw=dw, ddu=dd_spread[:, :, None] * z, ddw=ddw
        )


def by_distinct(function: Callable[..., Array], shape: Array, *arguments: Values) -> Array:
    """Compute the costly ``function(shape, *arguments)`` once for each distinct set of arguments.

    The arguments are broadcast together. If ``shape`` differs by risk, it counts among them. The
    function receives one-dimensional slices, and may return several values for each entry on a
    first axis.
    """
    by_risk = shape.ndim > 1
    if by_risk:
        arrays = np.broadcast_arrays(*arguments, *shape)
    else:
        arrays = np.broadcast_arrays(*arguments)
    if not arrays[0].size:
        return np.zeros(arrays[0].shape)

    # The table has a row for each argument. Sorting its columns brings equal ones together.
    table = np.array([array.ravel() for array in arrays], dtype=float)
    order = np.lexsort(table[::-1])
    table = table[:, order]
    is_new = np.ones(len(order), dtype=bool)
    is_new[1:] = (table[:, 1:] != table[:, :-1]).any(axis=0)
    table = table[:, is_new]

    results = []
    for start in range(0, table.shape[1], _RISKS_AT_ONCE):
        block = table[:, start : start + _RISKS_AT_ONCE]
        block_shape = block[len(arguments) :] if by_risk else shape
        results.append(function(block_shape, *block[: len(arguments)]))
    distinct_values = np.concatenate(results, axis=-1)

    leading_axes = distinct_values.shape[:-1]
    values = np.empty((*leading_axes, len(order)))
    values[..., order] = distinct_values[..., np.cumsum(is_new) - 1]
    return values.reshape(leading_axes + arrays[0].shape)
