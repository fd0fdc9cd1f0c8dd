"""Integration over each risk's log level ``u``, vectorised over risks.

The default is the trapezoidal rule between the points where the integrand has fallen by
``exp(-depth)``. For these analytic integrands it converges geometrically however skewed they
are, which Gauss-Hermite does not for a claim-free risk under a wide law.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.special import TINY, log_rise, normalise
from credmodels.distributions.terms import Mesh, Rows, Terms

_MAX_NODES = 4096
#: Beyond this, ``exp(u)`` times a statistic could overflow.
MAX_LOG = 250.0

#: A log integrand's value, slope and curvature at one point for each risk.
Integrand = Callable[[Array], tuple[Array, Array, Array]]


class Local(NamedTuple):
    """A conditional log-likelihood at Q nodes, and its derivatives in u and in T predictors."""

    value: Array  # (Q, R)
    du: Array  # (Q, R)
    duu: Array  # (Q, R)
    d_eta: Array  # (T, Q, R)
    d_eta_u: Array  # (T, Q, R)
    dd_eta: Array | None  # (T, Q, R)


class Own(NamedTuple):
    """Its derivatives in one shape of the rows: the first, the second, and the mixed ones."""

    slope: Array  # (Q, R)
    bend: Array  # (Q, R)
    du: Array  # (Q, R)
    d_eta: Array  # (T, Q, R)


class Conditional(Protocol):
    """The log-likelihood of risks' rows, given their log levels."""

    #: Actual and expected claims, from which the search for the mode starts.
    n: Array
    s: Array

    def value(self, u: Array) -> Array: ...

    def local(self, u: Array) -> Local: ...


@dataclass
class Tilt:
    """``n·u - s·exp(u)``, whose integral is M(n, s). Its one predictor is ``s``."""

    n: Array
    s: Array

    def value(self, u: Array) -> Array:
        return self.n * u - self.s * np.exp(u)

    def local(self, u: Array) -> Local:
        slope = np.exp(u)
        np.negative(slope, out=slope)
        duu = self.s * slope
        slope = np.broadcast_to(slope, (1, *duu.shape))
        return Local(self.n * u + duu, self.n + duu, duu, slope, slope, None)


class NegativeBinomialRows:
    """Rows with mean ``exp(eta + u)`` and dispersion ``k``.

    With ``o = k·exp(eta + u)``, a row adds ``y·u - (y + 1/k)·log(1 + o)`` to `constant`. Its slope
    in u or eta is ``y - (y + 1/k)·o/(1 + o)``, and its curvature ``-(y + 1/k)·o/(1 + o)²``.
    """

    def __init__(self, rows: Rows, eta: Array, k: float) -> None:
        k, mean = max(k, TINY), np.exp(eta)
        self.n, self.s = rows.claims, rows.total(mean)
        self.constant = rows.total(rows.y * eta + log_rise(rows.y, k)) - rows.log_factorials
        self._odds = (k * mean)[:, None]
        self._claims = rows.weigh(rows.y)[:, None]
        self._size = rows.weigh(rows.y + 1 / k)[:, None]

    def _value(self, u: Array, odds: Array) -> Array:
        return self.n * u - np.einsum("tqr,tr->qr", np.log1p(odds), self._size[:, 0])

    def value(self, u: Array) -> Array:
        return self._value(u, self._odds * np.exp(u))

    def local(self, u: Array) -> Local:
        odds = self._odds * np.exp(u)
        value, rest = self._value(u, odds), -1 - odds
        # In place: these (T, Q, R) arrays are most of the fit's time.
        pull = np.divide(np.multiply(odds, self._size, out=odds), rest, out=odds)
        bend = np.negative(np.divide(pull, rest, out=rest), out=rest)
        slope = np.add(pull, self._claims, out=pull)
        return Local(value, slope.sum(axis=0), bend.sum(axis=0), slope, bend, bend)

    def in_dispersion(self, u: Array, local: Local) -> Own:
        """The derivatives in ``λ = log k``, but for those of `constant`.

        With ``r = o/(1 + o)``, a row's slope is ``log(1 + o)/k - (y + 1/k)·r``. As u and λ move o
        alike, every derivative is that in u, and what comes of the ``1/k`` in front.
        """
        odds, inverse = self._odds * np.exp(u), (self._size - self._claims)
        logs = np.einsum("tqr,tr->qr", np.log1p(odds), inverse[:, 0])
        share = np.multiply(odds / (1 + odds), inverse, out=odds)
        shares = share.sum(axis=0)
        slope, bend = logs + local.du - self.n, 2 * shares - logs + local.duu
        return Own(slope, bend, shares + local.duu, np.add(share, local.d_eta_u, out=share))


def place(integrand: Integrand, start: Array, spread: Values, mesh: Mesh) -> tuple[Array, Array]:
    """Nodes (Q, R) in ``z = u / spread``, and their log weights."""
    spread = np.maximum(spread, TINY)
    z, top, width = _mode(integrand, start, spread, 1e-9 if mesh.nodes else 0.05)
    if mesh.nodes:
        points, weights = special.roots_hermitenorm(mesh.nodes)
        points, weights = points[weights > 0, None], weights[weights > 0, None]
        return z + width * points, np.log(weights) + points**2 / 2 + np.log(width)
    sides = np.array([[-1.0], [1.0]])
    reach = _reach(integrand, z, top, sides * np.sqrt(2 * mesh.depth) * width, spread, mesh.depth)
    # With step h the error is exp(G(d) - 2πd/h), where G(d) is the log integrand's growth at any
    # distance d off the real line (Trefethen and Weideman 2014). For n·u - s·exp(u) that is
    # G = -log(cos d)/sd². So h = 2πd/(depth + G). The best d is sd·√(2·depth) for a narrow peak,
    # and must stay under π/2 for a wide one: the tanh takes 0.8 of the first, and at most 1.4.
    sd = width * spread
    strip = 1.4 * np.tanh(sd * np.sqrt(2 * mesh.depth) / 1.75)
    growth = np.log1p(np.tan(strip) ** 2) / (2 * sd**2)
    step = np.minimum(2 * np.pi * strip / (mesh.depth + growth), mesh.max_step) / spread
    length = reach[1] - reach[0]
    count = int(np.fmin(np.ceil(mesh.finer * (length / step).max()), _MAX_NODES))
    nodes = np.linspace(0, 1, count + 1)[:, None] * length
    nodes += z + reach[0]
    return nodes, np.log(length / count)


def across(*placed: tuple[Array, Array]) -> tuple[Array, Array]:
    """Nodes that reach as far as any of these, and lie as close."""
    low, high = (
        np.min([e[0][0] for e in placed], axis=0),
        np.max([e[0][-1] for e in placed], axis=0),
    )
    step = np.exp(np.min([log_step for _, log_step in placed], axis=0))
    count = int(np.fmin(np.ceil(((high - low) / step).max()), _MAX_NODES))
    return low + np.linspace(0, 1, count + 1)[:, None] * (high - low), np.log((high - low) / count)


def _mode(integrand: Integrand, z: Array, spread: Values, tolerance: float) -> tuple[Array, ...]:
    """Newton's method, kept inside a bracket: the mode, the height there, and the width."""
    low, high = np.full_like(z, -np.inf), np.full_like(z, np.inf)
    for iteration in range(100):
        top, slope, curvature = (each[0] for each in integrand(z[None]))
        width = np.maximum(-curvature, 1e-12) ** -0.5
        step = slope * width**2
        moving = np.abs(step) > tolerance * width + 1e-14 * np.abs(z)
        if not moving.any():
            break
        low, high = np.where(slope > 0, z, low), np.where(slope < 0, z, high)
        most = (2 + iteration) / spread
        trial = z + np.clip(step, -most, most)
        outside = moving & ((trial <= low) | (trial >= high))
        if outside.any():
            trial[outside] = (low[outside] + high[outside]) / 2
        z = trial
    return z, top, width


def _reach(
    integrand: Integrand, z: Array, top: Array, reach: Array, spread: Values, depth: float
) -> Array:
    """How far to each side the integrand has fallen by ``depth``: Newton on the log of the fall."""
    most = np.maximum(MAX_LOG / spread - z, 1 / spread)
    reach = np.clip(reach, -30 / spread, np.minimum(most, 30 / spread))
    for _ in range(40):
        value, slope, _ = integrand(z + reach)
        fall = np.maximum(top - value, 1e-12)
        miss = np.log(depth / fall)
        stretch = miss * fall / np.maximum(-slope * reach, 1e-12)
        reach = np.minimum(reach * (1 + np.clip(stretch, -0.75, 3)), most)
        if not (np.abs(miss[reach < most]) > 0.4).any():
            break
    return reach


class Nodes(NamedTuple):
    """Log levels and log prior weights at Q nodes, with their derivatives in the law's shapes."""

    u: Array
    log_weight: Array
    du: Values = ()  # (S, Q, R)
    dw: Values = ()  # (S, Q, R)
    ddu: Values = None  # (S, S, Q, R)
    ddw: Values = ()  # (S, S, Q, R)


def integrate(
    conditional: Conditional,
    nodes: Nodes,
    derivatives: bool,
    own: Callable[[Array, Local], Own] | None = None,
) -> Terms:
    """The log of the integral. Its derivatives are posterior moments (Louis 1982).

    Those in the law's shapes come first, and then any that ``own`` gives.
    """
    if not derivatives:
        return Terms(normalise(conditional.value(nodes.u) + nodes.log_weight)[0])
    local = conditional.local(nodes.u)
    value, p = normalise(local.value + nodes.log_weight)
    d_eta = _mean(local.d_eta, p)
    spread = local.d_eta - d_eta[:, None]
    dd_eta = np.zeros_like(d_eta) if local.dd_eta is None else _mean(local.dd_eta, p)
    terms = Terms(value, d_eta, dd_eta)

    count = len(nodes.du)
    size = count + (own is not None)
    terms.d_shape = np.empty((size, len(value)))
    terms.dd_shape = np.empty((size, size, len(value)))
    terms.cross = np.empty((size, *d_eta.shape))
    scores = []
    for i in range(count):
        score = local.du * nodes.du[i]
        score += nodes.dw[i]
        terms.d_shape[i] = _mean(score, p)
        score -= terms.d_shape[i]
        scores.append(score)
        weighted, moved = p * score, p * nodes.du[i]
        terms.cross[i] = _mean(spread, weighted) + _mean(local.d_eta_u, moved)
        for j in range(i + 1):
            bend = _mean(scores[j], weighted) + _mean(local.duu * nodes.du[j], moved)
            bend += _mean(nodes.ddw[i][j], p) if np.ndim(nodes.ddw[i][j]) else nodes.ddw[i][j]
            if nodes.ddu is not None:
                bend += _mean(local.du * nodes.ddu[i, j], p)
            terms.dd_shape[i, j] = terms.dd_shape[j, i] = bend
    if own:
        last = own(nodes.u, local)
        terms.d_shape[-1] = _mean(last.slope, p)
        weighted = p * (score := last.slope - terms.d_shape[-1])
        terms.cross[-1] = _mean(spread, weighted) + _mean(last.d_eta, p)
        terms.dd_shape[-1, -1] = _mean(score, weighted) + _mean(last.bend, p)
        for j in range(count):
            bend = _mean(scores[j], weighted) + _mean(last.du * nodes.du[j], p)
            terms.dd_shape[-1, j] = terms.dd_shape[j, -1] = bend

    if len(spread) == 1:
        terms.dd_eta += _mean(spread, spread[0] * p)
    else:
        spread *= np.sqrt(p)
        terms.factors = spread.swapaxes(0, 1)
    return terms


def _mean(values: Array, weights: Array) -> Array:
    return np.einsum("...qr,qr->...r", values, weights)


def lognormal_nodes(variance: Array) -> tuple[Array, Array]:
    """Factors (7, R) with mean one and this variance of their log, and their probabilities."""
    points, weights = (each[:, None] for each in special.roots_hermitenorm(7))
    variance = np.maximum(variance, 0)
    return np.exp(np.sqrt(variance) * points - variance / 2), weights / weights.sum()
