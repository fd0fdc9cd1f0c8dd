"""Integration over each risk's log level ``u``, for many risks at once.

A risk's likelihood is ``∫ exp(l(u))·f(u) du``, where l is the log-likelihood of its rows given u (a
`Conditional`) and f is the mixing law's density. `place` chooses the nodes, and `integrate` sums
over them. In the arrays' shapes, Q counts the nodes, R the risks, T each risk's predictors, and S
the mixing law's shape parameters.

The default is the trapezoidal rule between the points where the integrand has fallen by the factor
``exp(-depth)``. For these analytic integrands it converges geometrically however skewed they are.
Gauss-Hermite quadrature does not, for a claim-free risk under a wide law.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from credmodels._types import Array, Values
from credmodels.distributions.special import TINY, hermite_rule, log_rise, normalise
from credmodels.distributions.terms import Mesh, Rows, Terms

#: The trapezoidal rule takes at most this many steps.
_MAX_STEPS = 4096
#: Beyond this, ``exp(u)`` times a statistic could overflow.
MAX_LOG = 250.0

#: A function that returns a log integrand's value, slope and curvature at the points (Q, R).
Integrand = Callable[[Array], tuple[Array, Array, Array]]


class Local(NamedTuple):
    """A conditional log-likelihood at the nodes, and its derivatives in u and the predictors."""

    value: Array  # (Q, R)
    du: Array  # (Q, R)
    duu: Array  # (Q, R)
    d_eta: Array  # (T, Q, R)
    d_eta_u: Array  # (T, Q, R)
    dd_eta: Array | None  # (T, Q, R), or None if it is zero


class InLevel(NamedTuple):
    """The part of `Local` that is needed to place the nodes."""

    value: Array  # (Q, R)
    du: Array  # (Q, R)
    duu: Array  # (Q, R)


class RowShapeDerivatives(NamedTuple):
    """A conditional log-likelihood's derivatives in one shape of the rows' own distribution."""

    first: Array  # (Q, R)
    second: Array  # (Q, R)
    #: The mixed second derivatives in that shape and u, and in that shape and the predictors.
    du: Array  # (Q, R)
    d_eta: Array  # (T, Q, R)


class Nodes(NamedTuple):
    """The nodes' log levels and log prior weights, with their derivatives in the law's shapes."""

    u: Array
    log_weight: Array
    #: The first derivatives of ``u`` and of ``log_weight``.
    du: Values = ()  # (S, Q, R)
    dw: Values = ()  # (S, Q, R)
    #: Their second derivatives.
    ddu: Values = None  # (S, S, Q, R), or None if it is zero
    ddw: Values = ()  # (S, S, Q, R), where a constant may stand for a (Q, R) block


class Conditional(Protocol):
    """The log-likelihood of the risks' rows, given the risks' log levels.

    If its derivatives in the predictors are costly, it also offers ``in_level(u)``, which returns
    an `InLevel`.
    """

    #: Each risk's actual and expected claims, from which the search for the mode starts.
    n: Array
    s: Array

    def value(self, u: Array) -> Array:
        """Return the log-likelihood at the log levels ``u`` (Q, R)."""

    def local(self, u: Array) -> Local:
        """Return the log-likelihood at ``u`` together with its derivatives."""


@dataclass
class Tilt:
    """The conditional log-likelihood ``n·u - s·exp(u)``, whose integral is ``E[Θⁿ exp(-sΘ)]``.

    Its only predictor is ``s``.
    """

    n: Array
    s: Array

    def value(self, u: Array) -> Array:
        return self.n * u - self.s * np.exp(u)

    def in_level(self, u: Array) -> InLevel:
        minus_mean = -self.s * np.exp(u)
        return InLevel(value=self.n * u + minus_mean, du=self.n + minus_mean, duu=minus_mean)

    def local(self, u: Array) -> Local:
        minus_level = np.exp(u)
        np.negative(minus_level, out=minus_level)
        minus_mean = self.s * minus_level
        slope_in_s = np.broadcast_to(minus_level, (1, *minus_mean.shape))
        return Local(
            value=self.n * u + minus_mean,
            du=self.n + minus_mean,
            duu=minus_mean,
            d_eta=slope_in_s,
            d_eta_u=slope_in_s,
            dd_eta=None,
        )

    @staticmethod
    def in_scale(u: Array, local: Local) -> RowShapeDerivatives:
        """Return the derivatives in the log of a factor that multiplies both n and s.

        That factor multiplies the whole log-likelihood, so differentiating in it changes nothing.
        """
        return RowShapeDerivatives(local.value, local.value, local.du, local.d_eta)


class NegativeBinomialRows:
    """The conditional log-likelihood of counts with mean ``exp(eta + u)`` and dispersion ``k``.

    With the odds ``o = k·exp(eta + u)``, a row adds ``y·u - (y + 1/k)·log(1 + o)`` to `constant`.
    Its slope in u or in eta is ``y - (y + 1/k)·o/(1 + o)``, and its curvature is
    ``-(y + 1/k)·o/(1 + o)²``.
    """

    def __init__(self, rows: Rows, eta: Array, k: float) -> None:
        k = max(k, TINY)
        mean = np.exp(eta)
        self.n = rows.claims
        self.s = rows.total(mean)
        #: The part of the log-likelihood that does not depend on u. `value` leaves it out.
        self.constant = rows.total(rows.y * eta + log_rise(rows.y, k)) - rows.log_factorials
        # These have the shape (T, 1, R): the odds at u = 0, and the weighted y and y + 1/k.
        self._odds = (k * mean)[:, None]
        self._claims = rows.weigh(rows.y)[:, None]
        self._size = rows.weigh(rows.y + 1 / k)[:, None]

    def _value(self, u: Array, odds: Array) -> Array:
        return self.n * u - np.einsum("tqr,tr->qr", np.log1p(odds), self._size[:, 0])

    def value(self, u: Array) -> Array:
        return self._value(u, self._odds * np.exp(u))

    def local(self, u: Array) -> Local:
        odds = self._odds * np.exp(u)
        value = self._value(u, odds)

        # The (T, Q, R) arrays take most of a fit's time, so two of them are reused in place.
        denominator = -1 - odds
        slope = odds
        slope *= self._size
        slope /= denominator  # This is now -(y + 1/k)·o/(1 + o).
        curvature = np.divide(slope, denominator, out=denominator)
        np.negative(curvature, out=curvature)
        slope += self._claims
        return Local(
            value=value,
            du=slope.sum(axis=0),
            duu=curvature.sum(axis=0),
            d_eta=slope,
            d_eta_u=curvature,
            dd_eta=curvature,
        )

    def in_dispersion(self, u: Array, local: Local) -> RowShapeDerivatives:
        """Return the derivatives in ``λ = log k``, leaving out those of `constant`.

        With ``r = o/(1 + o)``, a row's slope in λ is ``log(1 + o)/k - (y + 1/k)·r``. Because u and
        λ move o alike, every derivative is the one in u, plus terms from the factor ``1/k``.
        """
        odds = self._odds * np.exp(u)
        inverse_k = self._size - self._claims
        # These are Σ log(1 + o)/k, each row's r/k, and Σ r/k.
        log_total = np.einsum("tqr,tr->qr", np.log1p(odds), inverse_k[:, 0])
        share = np.multiply(odds / (1 + odds), inverse_k, out=odds)
        share_total = share.sum(axis=0)
        return RowShapeDerivatives(
            first=log_total + local.du - self.n,
            second=2 * share_total - log_total + local.duu,
            du=share_total + local.duu,
            d_eta=np.add(share, local.d_eta_u, out=share),
        )


def place(integrand: Integrand, start: Array, spread: Values, mesh: Mesh) -> tuple[Array, Array]:
    """Return the nodes (Q, R) in ``z = u / spread``, and the logs of their quadrature weights.

    The integrand is a function of z, and the search for its mode begins at ``start``.
    """
    spread = np.maximum(spread, TINY)
    if mesh.nodes:
        mode, _, width = _find_mode(integrand, start, spread, tolerance=1e-9)
        return _gauss_hermite_nodes(mode, width, mesh.nodes)

    mode, height, width = _find_mode(integrand, start, spread, tolerance=0.05)
    # A normal curve falls by `depth` at √(2·depth) standard deviations to each side.
    sides = np.array([[-1.0], [1.0]])
    normal_reach = sides * np.sqrt(2 * mesh.depth) * width
    left, right = _find_reach(integrand, mode, height, normal_reach, spread, mesh.depth)

    length = right - left
    step = _trapezoid_step(width * spread, mesh) / spread
    # All risks get as many steps as the one that needs the most.
    count = _step_count(mesh.finer * (length / step).max())
    nodes = np.linspace(0, 1, count + 1)[:, None] * length
    nodes += mode + left
    return nodes, np.log(length / count)


def across(*placed: tuple[Array, Array]) -> tuple[Array, Array]:
    """Merge trapezoidal rules from `place` into one with their widest range and finest step."""
    low = np.min([nodes[0] for nodes, _ in placed], axis=0)
    high = np.max([nodes[-1] for nodes, _ in placed], axis=0)
    step = np.exp(np.min([log_step for _, log_step in placed], axis=0))

    length = high - low
    count = _step_count((length / step).max())
    nodes = low + np.linspace(0, 1, count + 1)[:, None] * length
    return nodes, np.log(length / count)


def _step_count(needed: float) -> int:
    """Round a number of steps up, to at most `_MAX_STEPS`. A NaN also becomes that limit."""
    return int(np.fmin(np.ceil(needed), _MAX_STEPS))


def _gauss_hermite_nodes(mode: Array, width: Array, count: int) -> tuple[Array, Array]:
    """Return the adaptive Gauss-Hermite nodes ``mode + width·x``, and their log weights.

    The rule is for integrals against ``exp(-x²/2)``, so the weights are divided by that.
    """
    points, weights = hermite_rule(count)
    # The outermost weights of a large rule underflow to zero.
    usable = weights > 0
    points = points[usable, None]
    weights = weights[usable, None]
    return mode + width * points, np.log(weights) + points**2 / 2 + np.log(width)


def _trapezoid_step(sd: Array, mesh: Mesh) -> Array:
    """Return the step in u that gives a relative error of ``exp(-depth)``, for a peak of this sd.

    With the step h, the error is ``exp(G(d) - 2πd/h)``, where G(d) is the log integrand's growth at
    any distance d off the real line (Trefethen and Weideman 2014). So ``h = 2πd/(depth + G)``. For
    ``n·u - s·exp(u)``, the growth is ``G = -log(cos d)/sd²``.

    The best d is ``sd·√(2·depth)`` for a narrow peak, and d must stay under π/2 for a wide one. The
    tanh below takes 0.8 of the first, and at most 1.4.
    """
    distance = 1.4 * np.tanh(sd * np.sqrt(2 * mesh.depth) / 1.75)
    # -log(cos d) = log(1 + tan² d)/2, which keeps its digits for small d.
    growth = np.log1p(np.tan(distance) ** 2) / (2 * sd**2)
    step = 2 * np.pi * distance / (mesh.depth + growth)
    return np.minimum(step, mesh.max_step)


def _find_mode(
    integrand: Integrand, z: Array, spread: Values, tolerance: float
) -> tuple[Array, Array, Array]:
    """Return each risk's mode, the log integrand there, and the width ``1/√(-curvature)``.

    Newton's method starts from ``z``, and is kept inside a bracket of the mode. It stops when every
    step is less than ``tolerance`` widths, or is lost in the rounding of z.
    """
    low = np.full_like(z, -np.inf)
    high = np.full_like(z, np.inf)
    for iteration in range(100):
        height, slope, curvature = (values[0] for values in integrand(z[None]))
        width = np.maximum(-curvature, 1e-12) ** -0.5
        step = slope * width**2
        moving = np.abs(step) > tolerance * width + 1e-14 * np.abs(z)
        if not moving.any():
            break

        low = np.where(slope > 0, z, low)
        high = np.where(slope < 0, z, high)
        # The first step moves u by at most 2, and each later one may be longer by 1.
        longest = (2 + iteration) / spread
        trial = z + step.clip(-longest, longest)
        # A step that leaves the bracket is replaced by bisection.
        outside = moving & ((trial <= low) | (trial >= high))
        if outside.any():
            trial[outside] = (low[outside] + high[outside]) / 2
        z = trial
    return z, height, width


def _find_reach(
    integrand: Integrand, mode: Array, height: Array, reach: Array, spread: Values, depth: float
) -> Array:
    """Return the signed distances (2, R) from the mode at which the integrand's log has fallen.

    The fall wanted is ``depth``. Newton's method solves ``log(fall) = log(depth)``, starting from
    ``reach``, and stops when the two sides differ by at most 0.4.
    """
    # The upper end stops at u = MAX_LOG, but may always lie one unit of u above the mode.
    farthest = np.maximum(MAX_LOG / spread - mode, 1 / spread)
    # The first guess lies within 30 of the mode, in u.
    reach = np.clip(reach, -30 / spread, np.minimum(farthest, 30 / spread))
    for _ in range(40):
        value, slope, _ = integrand(mode + reach)
        fall = np.maximum(height - value, 1e-12)
        log_shortfall = np.log(depth / fall)
        relative_step = log_shortfall * fall / np.maximum(-slope * reach, 1e-12)
        # One step changes the reach by at most a factor of four.
        reach = np.minimum(reach * (1 + relative_step.clip(-0.75, 3)), farthest)
        unsettled = np.abs(log_shortfall[reach < farthest]) > 0.4
        if not unsettled.any():
            break
    return reach


def integrate(
    conditional: Conditional,
    nodes: Nodes,
    derivatives: bool,
    row_shape: Callable[[Array, Local], RowShapeDerivatives] | None = None,
) -> Terms:
    """Return each risk's log-likelihood ``L = log Σ exp(g)`` and, if asked, its derivatives.

    The sum is over the nodes, and g is the conditional log-likelihood plus the node's log weight.
    The derivatives in any parameters a and b are moments under the nodes' posterior probabilities
    (Louis 1982)::

        L_a = E[g_a]        L_ab = E[g_ab] + Cov(g_a, g_b)

    The shapes are the mixing law's, and then the one that ``row_shape`` differentiates in, if any.
    """
    if not derivatives:
        value, _ = normalise(conditional.value(nodes.u) + nodes.log_weight)
        return Terms(value)

    local = conditional.local(nodes.u)
    value, posterior = normalise(local.value + nodes.log_weight)
    d_eta = _weighted_sum(local.d_eta, posterior)
    centred_d_eta = local.d_eta - d_eta[:, None]
    if local.dd_eta is None:
        dd_eta = np.zeros_like(d_eta)
    else:
        dd_eta = _weighted_sum(local.dd_eta, posterior)

    n_shapes = len(nodes.du)
    if row_shape is not None:
        n_shapes += 1
    terms = Terms(
        value,
        d_eta,
        dd_eta,
        d_shape=np.empty((n_shapes, len(value))),
        dd_shape=np.empty((n_shapes, n_shapes, len(value))),
        cross=np.empty((n_shapes, *d_eta.shape)),
    )
    law_scores = _fill_law_shapes(terms, local, nodes, posterior, centred_d_eta)
    if row_shape is not None:
        in_shape = row_shape(nodes.u, local)
        _fill_row_shape(terms, in_shape, nodes, posterior, centred_d_eta, law_scores)

    # The covariance of the slopes in the predictors is a number if there is one predictor.
    # Otherwise it is a (T, T) matrix for each risk, which is kept as its factors.
    if len(centred_d_eta) == 1:
        terms.dd_eta += _weighted_sum(centred_d_eta, centred_d_eta[0] * posterior)
    else:
        centred_d_eta *= np.sqrt(posterior)
        terms.factors = centred_d_eta.swapaxes(0, 1)
    return terms


def _fill_law_shapes(
    terms: Terms, local: Local, nodes: Nodes, posterior: Array, centred_d_eta: Array
) -> list[Array]:
    """Write the derivatives in the law's shapes into ``terms``, and return their centred scores.

    A shape moves both a node's log level u and its log weight w. With l the conditional
    log-likelihood, ``g_i = l_u·u_i + w_i`` and ``g_ij = l_uu·u_i·u_j + w_ij + l_u·u_ij``.
    """
    scores = []
    for i in range(len(nodes.du)):
        score = local.du * nodes.du[i]
        score += nodes.dw[i]
        terms.d_shape[i] = _weighted_sum(score, posterior)
        score -= terms.d_shape[i]
        scores.append(score)

        weighted_score = posterior * score
        weighted_du = posterior * nodes.du[i]
        covariance = _weighted_sum(centred_d_eta, weighted_score)
        terms.cross[i] = covariance + _weighted_sum(local.d_eta_u, weighted_du)

        for j in range(i + 1):
            covariance = _weighted_sum(scores[j], weighted_score)
            second = covariance + _weighted_sum(local.duu * nodes.du[j], weighted_du)
            if np.ndim(nodes.ddw[i][j]) == 0:
                second += nodes.ddw[i][j]
            else:
                second += _weighted_sum(nodes.ddw[i][j], posterior)
            if nodes.ddu is not None:
                second += _weighted_sum(local.du * nodes.ddu[i, j], posterior)
            terms.dd_shape[i, j] = terms.dd_shape[j, i] = second
    return scores


def _fill_row_shape(
    terms: Terms,
    in_shape: RowShapeDerivatives,
    nodes: Nodes,
    posterior: Array,
    centred_d_eta: Array,
    law_scores: list[Array],
) -> None:
    """Write the derivatives in the rows' own shape, which comes last, into ``terms``."""
    terms.d_shape[-1] = _weighted_sum(in_shape.first, posterior)
    score = in_shape.first - terms.d_shape[-1]
    weighted_score = posterior * score

    covariance = _weighted_sum(centred_d_eta, weighted_score)
    terms.cross[-1] = covariance + _weighted_sum(in_shape.d_eta, posterior)
    variance = _weighted_sum(score, weighted_score)
    terms.dd_shape[-1, -1] = variance + _weighted_sum(in_shape.second, posterior)
    for j, law_score in enumerate(law_scores):
        covariance = _weighted_sum(law_score, weighted_score)
        second = covariance + _weighted_sum(in_shape.du * nodes.du[j], posterior)
        terms.dd_shape[-1, j] = terms.dd_shape[j, -1] = second


def _weighted_sum(values: Array, weights: Array) -> Array:
    """Sum ``values`` (..., Q, R) times ``weights`` (Q, R) over the nodes."""
    return np.einsum("...qr,qr->...r", values, weights)


def lognormal_nodes(variance: Array) -> tuple[Array, Array]:
    """Return a seven-point Gauss-Hermite rule for lognormal factors with mean one.

    ``variance`` (R,) is that of the factors' logs. The result is the factors (7, R) and their
    probabilities (7, 1).
    """
    points, weights = hermite_rule(7)
    variance = np.maximum(variance, 0)
    factors = np.exp(np.sqrt(variance) * points[:, None] - variance / 2)
    probabilities = weights / weights.sum()
    return factors, probabilities[:, None]
