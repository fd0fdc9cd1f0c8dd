"""What a mixing law must supply, and all that follows from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from credmodels._types import Array, Values
from credmodels.distributions.quadrature import Conditional, Nodes, Tilt, across, integrate, place
from credmodels.distributions.shapes import Position, Shape, bounds, to_internal, to_natural
from credmodels.distributions.special import centred, differentiate, normalise
from credmodels.distributions.terms import EXACT, Mesh, Terms

#: The laws that `GLMMCredibility` offers, by name.
LAWS: dict[str, type[MixingLaw]] = {}
_RISKS_AT_ONCE = 2048


class MixingLaw:
    """The law of a risk's level Θ, scaled to mean one.

    A new law gives ``name``, ``shapes``, `log_density` and `rvs`. Quadrature then supplies
    ``M(n, s) = E[Θⁿ exp(-sΘ)]``; a law that has it in closed form gives `closed_form` too.
    Methods take ``shape``, the shape parameters on their internal scale: (S,), or (S, R) where
    they differ by risk.
    """

    name: ClassVar[str]
    shapes: tuple[Shape, ...] = ()
    #: ``log M(n, s)`` from ``(n, s, shape)``; infinite where the integral diverges.
    closed_form: Callable[[Array, Array, Array], Array] | None = None
    #: For a law whose one shape follows from its mean: that function.
    tie: Callable[[float], float] | None = None
    discrete = False
    #: Whether every risk is at level one.
    constant = False
    #: Whether its one shape sets the variance of Θ freely, and so may differ by risk.
    varies = True

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            LAWS[cls.name] = cls

    def log_density(self, z: Array, shape: Array) -> Array:
        """The log density of ``z = log(Θ) / spread``. It must have one mode."""
        raise NotImplementedError

    def rvs(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        """Draw levels."""
        raise NotImplementedError

    def spread(self, shape: Array) -> Values:
        """The scale of ``log Θ``. Dividing by it keeps the density regular as Θ shrinks to 1."""
        return shape[0]

    def starts(self, variance: float) -> list[Array]:
        """Starting shapes, the likeliest first, given a rough variance of Θ."""
        return [np.array([self.from_sd(np.sqrt(x))[0]]) for x in (variance, 10 * variance + 1)]

    def from_sd(self, sd: Values) -> tuple[Array, Values, Values]:
        """The shape at which Θ has this standard deviation, and its two derivatives in that."""
        return sd, 1.0, 0.0

    def to_sd(self, shape: float) -> float:
        """The inverse of `from_sd`."""
        return shape

    def contains(self, law: MixingLaw) -> Position | None:
        """Where another law lies in this one, if it is a special case."""
        if type(law) is type(self):
            return Position.INSIDE
        return Position.EDGE if law.constant else None

    def natural(self, shape: Array) -> Array:
        """The shapes as users read them."""
        return to_natural(self.shapes, shape)

    def internal(self, values: Array) -> Array:
        """The inverse of `natural`."""
        return to_internal(self.shapes, values)

    def log_m(self, n: Values, s: Values, shape: Array) -> Array:
        """``log E[Θⁿ exp(-sΘ)]``."""
        n, s = np.broadcast_arrays(np.asarray(n, dtype=float), np.asarray(s, dtype=float))
        if self.closed_form is not None:
            return self.closed_form(n, s, shape)
        if not self.discrete and not np.any(self.spread(shape)):
            return -s
        return by_distinct(lambda at, n, s: self.expand(n, s, at, EXACT, False).value, shape, n, s)

    def expand(self, n: Array, s: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """``log M`` and its derivatives in ``s``: minus Θ's posterior mean, and its variance."""
        if self.closed_form is None:
            return self.integrate(Tilt(n, s), shape, mesh, derivatives)
        value = self.closed_form(n, s, shape)
        if not derivatives:
            return Terms(value)
        mean, variance = self.posterior_moments(n, s, shape)
        return Terms(value, -mean[None], variance[None])

    def posterior_moments(self, n: Array, s: Array, shape: Array) -> tuple[Array, Array]:
        """Θ's posterior mean and variance. Ratios of M would lose the variance at large ``n``."""
        return centred(*self.posterior(Tilt(n, s), shape, Mesh(50.0)))

    def integrate(self, given: Conditional, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """The log of the mean conditional likelihood."""
        return integrate(given, self.nodes(given, shape, mesh, derivatives), derivatives)

    def posterior(self, given: Conditional, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        """Levels (Q, R) in rising order, and their posterior probabilities."""
        nodes = self.nodes(given, shape, mesh, False)
        p = normalise(given.value(nodes.u) + nodes.log_weight)[1]
        return np.broadcast_to(np.exp(np.maximum(nodes.u, -600.0)), p.shape), p

    def expect(
        self,
        function: Callable[..., Array],
        n: Values,
        s: Values,
        shape: Array,
        mesh: Mesh,
        *arguments: Values,
    ) -> Array:
        """The posterior mean of ``function(level, *arguments)``."""

        def mean(shape: Array, n: Array, s: Array, *arguments: Array) -> Array:
            level, p = self.posterior(Tilt(n, s), shape, mesh)
            return (function(level, *arguments) * p).sum(axis=0)

        return by_distinct(mean, shape, n, s, *arguments)

    def nodes(self, given: Conditional, shape: Array, mesh: Mesh, derivatives: bool) -> Nodes:
        """Where to evaluate each risk's conditional likelihood."""
        spread = self.spread(shape)

        def placed(given: Conditional) -> tuple[Array, Array]:
            def integrand(z: Array) -> tuple[Array, Array, Array]:
                local = given.local(spread * z)
                value, slope, bend = self.density_slopes(z, shape)
                return local.value + value, spread * local.du + slope, spread**2 * local.duu + bend

            start = self.guess(np.maximum(given.n, 0), given.s, spread)
            return place(integrand, start / np.where(spread, spread, 1), spread, mesh)

        brackets = None if mesh.nodes else getattr(given, "brackets", None)
        z, log_step = across(*map(placed, brackets)) if brackets else placed(given)
        nodes = Nodes(spread * z, self.log_density(z, shape) + log_step)
        return self.shape_slopes(nodes, z, shape) if derivatives else nodes

    def guess(self, n: Array, s: Array, spread: Values) -> Array:
        """Roughly the posterior mode of ``log Θ``: that of a gamma law."""
        return np.log((1 + n * spread**2) / (1 + s * spread**2))

    def density_slopes(self, z: Array, shape: Array) -> tuple[Array, Values, Values]:
        """The log density and two derivatives. They only place nodes, so need not be exact."""
        step = 0.01 / np.maximum(self.spread(shape), 1)
        down, value, up = (self.log_density(z + move, shape) for move in (-step, 0, step))
        return value, (up - down) / (2 * step), (up + down - 2 * value) / step**2

    def shape_slopes(self, nodes: Nodes, z: Array, shape: Array) -> Nodes:
        """Add to the nodes their derivatives in the shapes, at fixed ``z``."""
        steps, limits = 1e-4 * (np.abs(shape) + 1), bounds(self.shapes)[: 3 - shape.ndim]
        du, ddu = differentiate(self.spread, shape, steps, *limits)
        dw, ddw = differentiate(lambda x: self.log_density(z, x), shape, steps, *limits)
        du, ddu = (du[..., None], ddu[..., None]) if shape.ndim == 1 else (du, ddu)
        return nodes._replace(du=du[:, None] * z, dw=dw, ddu=ddu[:, :, None] * z, ddw=ddw)


def by_distinct(function: Callable[..., Array], shape: Array, *given: Values) -> Array:
    """Apply a costly function once to each distinct tuple of arguments, a slice at a time.

    It may give several values for each, on a first axis.
    """
    arrays = np.broadcast_arrays(*given, *(shape if shape.ndim > 1 else ()))
    if not arrays[0].size:
        return np.zeros(arrays[0].shape)
    table, count = np.array([each.ravel() for each in arrays], dtype=float), len(given)
    order = np.lexsort(table[::-1])
    table = table[:, order]
    new = np.r_[True, (table[:, 1:] != table[:, :-1]).any(axis=0)]
    table = table[:, new]
    starts = range(0, table.shape[1], _RISKS_AT_ONCE)
    slices = (table[:, at : at + _RISKS_AT_ONCE] for at in starts)
    values = np.concatenate(
        [function(e[count:] if shape.ndim > 1 else shape, *e[:count]) for e in slices], axis=-1
    )
    out = np.empty((*values.shape[:-1], len(order)))
    out[..., order] = values[..., np.cumsum(new) - 1]
    return out.reshape(values.shape[:-1] + arrays[0].shape)
