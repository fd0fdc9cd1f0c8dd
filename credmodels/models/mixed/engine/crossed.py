"""The integral over the levels of outer groupings that are not nested, by Laplace's method.

Each outer group adds ``sign·(σz - σ²/2)`` to its rows' eta, for a standard normal z. Let F be the
log-likelihood given all the z. The blocks compute F, so the integral over each risk's own level
stays exact. With ``A = I - ∇²F`` at the mode of ``F - z'z/2``, the approximation is

    F - z'z/2 - log|A|/2.

The first two terms have exact derivatives in the parameters. The derivatives of ``log|A|`` are
finite differences, taken along the path that the mode follows as the parameters change.

In the shapes of arrays, Z counts the groups of all the outer groupings together.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from credmodels._types import Array
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.shapes import bounds
from credmodels.distributions.special import differentiate
from credmodels.distributions.terms import Terms
from credmodels.estimation.fitting.optimiser import Point
from credmodels.models.mixed.engine.block_likelihood import (
    BlockLikelihood,
    times_hessian,
    with_outer_sds,
)
from credmodels.models.mixed.engine.sparse import Entries, Factorised, Triplets

#: A function from the parameters ``x`` to every block's likelihood there.
LikelihoodsAt = Callable[[Array], list[BlockLikelihood]]

#: The multiples of I that are tried in ``A = I - ∇²F``, until A is positive definite. Far from the
#: mode a mixture need not be concave, and a ridge then keeps Newton's step uphill.
_RIDGES = (1.0, 4.0, 30.0, 1e3, 1e6)
#: The seed of the draws from the posterior. It is fixed so that a fit always gives the same result,
#: and is unusual so that the draws do not repeat those from which a user has simulated the data.
DRAW_SEED = 738_104_529


class LogPosterior(NamedTuple):
    """The log posterior ``F - z'z/2`` at some z, with its derivatives in z."""

    z: Array  # (Z,)
    value: float
    gradient: Array  # (Z,)
    #: A, which is minus the Hessian.
    precision: Factorised
    #: A function that factorises ``ridge·I - ∇²F``, which is A for a ridge of one.
    with_ridge: Callable[[float], Factorised | None]

    def deviations(self, n_draws: int) -> Array:
        """Return seeded draws (draws, Z) from the normal law with mean zero and covariance ``A⁻¹``.

        A draw is ``A^-½·e``, for a standard normal e. Unlike a Cholesky factor, the symmetric root
        does not depend on how the rows are ordered or weighted. It needs only sparse solutions:

            A^-½ = 2/π · ∫ t·(A + t²·I)⁻¹ d(log t).

        The trapezoid rule, with log t at the whole numbers from -7 to 15, is right to 0.2% for
        eigenvalues from 0.1 to 1e8. An eigenvalue is about one plus σ² times a group's claims.
        """
        normal = np.random.default_rng(DRAW_SEED).standard_normal((n_draws, len(self.z))).T
        integral = np.zeros(normal.shape)
        for t in np.exp(np.arange(-7, 16)):
            shifted = self.with_ridge(1 + t**2)
            if shifted is not None:
                integral += t * shifted.solve(normal)
        return 2 / np.pi * integral.T


@dataclass
class CrossedIntegral:
    """The integral over all the outer groupings. One vector z holds their groups, end to end."""

    #: The number of groups in each grouping.
    sizes: list[int]
    #: The last mode of z, where the next search for it starts.
    mode: Array
    #: Whether the Hessian of ``log|A|`` covers the coordinates too. Only small data need that.
    thorough: bool

    @classmethod
    def of(cls, rows: Portfolio) -> CrossedIntegral:
        """Set up the integral over the outer groupings of ``rows``."""
        sizes = [len(grouping.labels) for grouping in rows.outer]
        is_small = len(rows.y) * rows.design.width**2 < 10**5
        return cls(sizes, mode=np.zeros(sum(sizes)), thorough=is_small)

    @staticmethod
    def extra(rows: Portfolio) -> dict[str, Array]:
        """Return what `Block.extra` must hold: each row's group in each outer grouping."""
        return {f"outer{position}": grouping.codes for position, grouping in enumerate(rows.outer)}

    @property
    def n_groupings(self) -> int:
        """The number of outer groupings."""
        return len(self.sizes)

    def __call__(self, likelihoods_at: LikelihoodsAt, x: Array, derivatives: bool) -> Point:
        """Return the log-likelihood and, if they are asked for, its gradient and its Hessian.

        Let M be the mixed partials of F in z and ``x``. The mode moves with ``x`` at the rate
        ``A⁻¹M``, which adds nothing to the gradient of ``F - z'z/2`` and ``M'A⁻¹M`` to its Hessian.
        The value is minus infinity where A is not positive definite.
        """
        likelihoods = likelihoods_at(x)
        try:
            at_mode = self.find_mode(likelihoods)
            value = at_mode.value - at_mode.precision.logdet / 2
            if not derivatives:
                return Point(value)
            gradient, hessian, mixed_partials = self._derivatives_given_z(likelihoods, at_mode.z)
            mode_slopes = at_mode.precision.solve(mixed_partials)
            logdet_gradient, logdet_hessian = self._logdet_derivatives(
                likelihoods_at, likelihoods[0], at_mode, mode_slopes
            )
        except np.linalg.LinAlgError:
            return Point(-np.inf)
        gradient = gradient - logdet_gradient / 2
        hessian = hessian + mixed_partials.T @ mode_slopes - logdet_hessian / 2
        return Point(value, gradient, hessian)

    def find_mode(self, likelihoods: list[BlockLikelihood]) -> LogPosterior:
        """Find the mode of z by Newton's method, from the last mode or, failing that, from 0."""
        try:
            current = self._log_posterior(likelihoods, self.mode, damped=True)
        except np.linalg.LinAlgError:
            current = self._log_posterior(likelihoods, np.zeros_like(self.mode), damped=True)
        group_sds = np.repeat(likelihoods[0].outer_sds, self.sizes)
        for _ in range(100):
            step = current.precision.solve(current.gradient)
            # The gain is the squared distance to the mode, in posterior standard deviations. It
            # must be tiny, because log|A| feels an error in the mode in the first order.
            gain = step @ current.gradient
            if gain < 1e-16:
                break
            # No group's log level may move by more than 2 in one step.
            step /= max(1, np.abs(group_sds * step).max() / 2)
            current = self._line_search(likelihoods, current, step)
            # Newton's method converges quadratically, so after this step the gain is tiny.
            if gain < 1e-9:
                break
        self.mode = current.z
        return current

    def _line_search(
        self, likelihoods: list[BlockLikelihood], start: LogPosterior, step: Array
    ) -> LogPosterior:
        """Take the step, halved as often as is needed for the log posterior not to fall."""
        for _ in range(30):
            trial = self._log_posterior(likelihoods, start.z + step, damped=True)
            if trial.value > start.value - 1e-6:
                break
            step = step / 2
        return trial

    def logdet_slopes_in_z(
        self, likelihoods: list[BlockLikelihood], at_mode: LogPosterior
    ) -> Array:
        """Return, for each grouping, the slope of ``log|A|`` as all its z grow together.

        These slopes measure how skew the posterior is.
        """
        step = 1e-4
        moves = np.repeat(step * np.eye(self.n_groupings), self.sizes, axis=1)
        logdets = []
        for move in moves:
            moved = self._log_posterior(likelihoods, at_mode.z + move, damped=True)
            logdets.append(moved.precision.logdet)
        return (np.array(logdets) - at_mode.precision.logdet) / step

    def mode_slopes(self, likelihoods: list[BlockLikelihood], at_mode: LogPosterior) -> Array:
        """Return ``A⁻¹M``, the derivatives (Z, P) of the mode of z in ``x``."""
        _, _, mixed_partials = self._derivatives_given_z(likelihoods, at_mode.z)
        return at_mode.precision.solve(mixed_partials)

    def scores_given_z(
        self, likelihoods: list[BlockLikelihood], z: Array, z_slopes: Array | None = None
    ) -> Array:
        """Return each distinct risk's score (risks, P) given z, with zeros for the outer σ.

        If z moves with ``x`` at the rates ``z_slopes`` (Z, P), each row's eta moves by a further
        ``sign·σ·z_slopes`` for each of its groups. The scores are then those along that path.
        """
        sign = likelihoods[0].config.kernel.sign
        by_block = []
        for likelihood in likelihoods:
            terms = self._terms_given_z(likelihood, z, order=2)
            scores = likelihood.scores(terms)
            if z_slopes is not None:
                for sd, group_slopes, codes in self._by_grouping(likelihood, z_slopes):
                    scores += sign * sd * np.einsum("tr,trp->rp", terms.d_eta, group_slopes[codes])
            scores[:, -self.n_groupings :] = 0
            by_block.append(scores)
        return np.concatenate(by_block)

    def split(self, z: Array) -> list[Array]:
        """Split a vector over all the groups (Z,) into one part for each grouping."""
        edges = itertools.accumulate(self.sizes, initial=0)
        return [z[start:stop] for start, stop in itertools.pairwise(edges)]

    def _group_codes(self, likelihood: BlockLikelihood) -> list[Array]:
        """Return, for each grouping, the group of each of the block's rows (T, R)."""
        extra = likelihood.block.extra
        return [extra[f"outer{position}"] for position in range(self.n_groupings)]

    def _by_grouping(
        self, likelihood: BlockLikelihood, z: Array
    ) -> list[tuple[float, Array, Array]]:
        """Return each grouping's σ, its part of z, and its `_group_codes`."""
        codes = self._group_codes(likelihood)
        return list(zip(likelihood.outer_sds, self.split(z), codes, strict=True))

    def _terms_given_z(self, likelihood: BlockLikelihood, z: Array, order: int) -> Terms:
        """Return the block's terms, with each row's eta shifted by its groups' log levels."""
        sign = likelihood.config.kernel.sign
        shift = np.zeros(())
        for sd, group_z, codes in self._by_grouping(likelihood, z):
            group_shift = sign * sd * (group_z - sd / 2)
            shift = shift + group_shift[codes]
        return likelihood.terms(order, shift)

    def _sum_by_group(self, likelihood: BlockLikelihood, values: Array) -> Array:
        """Sum ``values`` (T, R) over the block's rows in each group of each grouping (Z,)."""
        values = (values * likelihood.block.count).ravel()
        sums = [
            np.bincount(codes.ravel(), weights=values, minlength=size)
            for codes, size in zip(self._group_codes(likelihood), self.sizes, strict=True)
        ]
        return np.concatenate(sums)

    def _log_posterior(
        self, likelihoods: list[BlockLikelihood], z: Array, damped: bool = False
    ) -> LogPosterior:
        """Evaluate ``F - z'z/2``, its gradient and A at z.

        If A is not positive definite, a ridge is added when ``damped`` is true. If that is not
        allowed or does not help, this raises `numpy.linalg.LinAlgError`.
        """
        value = -z @ z / 2
        d_eta_by_group = np.zeros(len(z))
        entries = Entries(list)
        n_auxiliary = 0
        for likelihood in likelihoods:
            terms = self._terms_given_z(likelihood, z, order=1)
            value = value + terms.value @ likelihood.block.count
            d_eta_by_group = d_eta_by_group + self._sum_by_group(likelihood, terms.d_eta)
            n_auxiliary += self._add_precision_entries(entries, likelihood, terms, n_auxiliary)

        sign = likelihoods[0].config.kernel.sign
        group_sds = np.repeat(likelihoods[0].outer_sds, self.sizes)
        gradient = sign * group_sds * d_eta_by_group - z
        with_ridge = partial(Factorised.of, entries, [*self.sizes, n_auxiliary])
        ridges = _RIDGES if damped else _RIDGES[:1]
        for ridge in ridges:
            precision = with_ridge(ridge)
            if precision is not None:
                return LogPosterior(z, value, gradient, precision, with_ridge)
        raise np.linalg.LinAlgError

    def _add_precision_entries(
        self, entries: Entries, likelihood: BlockLikelihood, terms: Terms, first_auxiliary: int
    ) -> int:
        """Add one block's part of A to ``entries``, and return its number of auxiliary unknowns.

        A risk's Hessian in eta is ``diag(dd_eta) + f'f``. If U holds the derivatives of eta in z,
        then ``A = I - U'diag(dd_eta)U - (fU)'(fU)``. The last term links all the groups that a
        risk's rows are in, so it is not multiplied out. Each line of f becomes an auxiliary
        unknown instead, in the larger matrix

            [[I - U'diag(dd_eta)U, (fU)'], [fU, I]].

        A is a Schur complement of that matrix, so both give the same determinant and solutions.
        """
        sds = likelihood.outer_sds
        codes = self._group_codes(likelihood)
        count = likelihood.block.count
        row_precision = -terms.dd_eta * count
        for first, second in itertools.combinations_with_replacement(range(self.n_groupings), 2):
            values = sds[first] * sds[second] * row_precision
            entries[first, second].append(Triplets(codes[first], codes[second], values))
        if terms.factors is None:
            return 0

        factors = _compress_factors(terms.factors) * np.sqrt(count)
        n_factors, _, n_risks = factors.shape
        unknowns = first_auxiliary + np.arange(n_factors * n_risks).reshape(n_factors, 1, n_risks)
        auxiliary_set = self.n_groupings
        for grouping in range(self.n_groupings):
            values = sds[grouping] * factors
            entries[grouping, auxiliary_set].append(Triplets(codes[grouping], unknowns, values))
        return unknowns.size

    def _derivatives_given_z(
        self, likelihoods: list[BlockLikelihood], z: Array
    ) -> tuple[Array, Array, Array]:
        """Return F's gradient and Hessian in ``x``, and its mixed partials (Z, P) in z and ``x``.

        The derivative of F in a group's z is ``sign·σ·Σ d_eta`` over the group's rows. The mixed
        partials are the derivatives of that product in ``x``.
        """
        n_parameters = len(likelihoods[0].x)
        sign = likelihoods[0].config.kernel.sign
        gradient = np.zeros(n_parameters)
        hessian = np.zeros((n_parameters, n_parameters))
        d_eta_by_group = np.zeros(len(z))
        # Until the loop ends, this holds the derivatives of each group's Σ d_eta.
        mixed = np.zeros((n_parameters, len(z)))
        for likelihood in likelihoods:
            eta_slopes = [
                sign * (group_z - sd)[codes]
                for sd, group_z, codes in self._by_grouping(likelihood, z)
            ]
            terms = self._terms_given_z(likelihood, z, order=2)
            terms = with_outer_sds(terms, np.array(eta_slopes), sign)
            point = likelihood.point(terms)
            gradient += point.gradient
            hessian += point.hessian
            d_eta_by_group += self._sum_by_group(likelihood, terms.d_eta)

            for coordinate, column in enumerate(likelihood.matrix.T):
                change = times_hessian(terms, column[likelihood.block.local])
                mixed[coordinate] += self._sum_by_group(likelihood, change)
            for cross, parameters, jacobian in likelihood.by_shape(terms.cross):
                mixed[parameters] += [
                    self._sum_by_group(likelihood, cross * column) for column in jacobian.T
                ]

        # By the product rule, a group's derivative in its own grouping's σ has a second term.
        mixed *= np.repeat(likelihoods[0].outer_sds, self.sizes)
        membership = np.repeat(np.eye(self.n_groupings), self.sizes, axis=1)
        mixed[-self.n_groupings :] += d_eta_by_group * membership
        return gradient, hessian, sign * mixed.T

    def _logdet_derivatives(
        self,
        likelihoods_at: LikelihoodsAt,
        likelihood: BlockLikelihood,
        at_mode: LogPosterior,
        mode_slopes: Array,
    ) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of ``log|A|`` in ``x``, by finite differences.

        ``likelihood`` is any block's at ``x``, and ``mode_slopes`` (Z, P) holds the derivatives of
        the mode. Unless the integral is `thorough`, the Hessian in the coordinates is left at zero.
        It is small beside F's, by about the number of groups over the number of claims.
        """
        x = likelihood.x
        logdet = at_mode.precision.logdet

        def logdet_at(moved_x: Array) -> float:
            likelihoods = likelihoods_at(moved_x)
            predicted_mode = at_mode.z + mode_slopes @ (moved_x - x)
            moved = self._log_posterior(likelihoods, predicted_mode)
            if self.thorough:
                # One Newton step corrects the linear prediction of the mode.
                corrected_mode = moved.z + moved.precision.solve(moved.gradient)
                moved = self._log_posterior(likelihoods, corrected_mode)
            return moved.precision.logdet

        gradient = np.zeros(len(x))
        hessian = np.zeros((len(x), len(x)))

        # The first parameters get one forward difference each, and no second derivative.
        n_forward = 0 if self.thorough else likelihood.width
        forward_step = 1e-6
        for position, direction in enumerate(np.eye(len(x))[:n_forward]):
            gradient[position] = (logdet_at(x + forward_step * direction) - logdet) / forward_step

        # The likelihood is even in an outer σ, so only the kernel's shapes have bounds to keep.
        lower = np.full(len(x), -np.inf)
        upper = np.full(len(x), np.inf)
        kernel_shapes = likelihood.shape_positions[: -self.n_groupings]
        lower[kernel_shapes], upper[kernel_shapes] = bounds(likelihood.config.kernel.shapes)

        def logdet_at_rest(values: Array) -> float:
            return logdet_at(np.concatenate([x[:n_forward], values]))

        rest = slice(n_forward, None)
        steps = 1e-3 * (np.abs(x[rest]).clip(max=1) + 0.03)
        gradient[rest], hessian[rest, rest] = differentiate(
            logdet_at_rest, x[rest], steps, lower[rest], upper[rest], value=logdet
        )
        return gradient, hessian


def _compress_factors(factors: Array) -> Array:
    """Return as few factors as give the same ``f'f`` as ``factors`` (J, T, R).

    A risk has a factor for each of many quadrature nodes, but they span only a few directions, and
    never more than it has rows. A small risk keeps the R of ``f = QR``. A large risk's factors are
    rotated to the eigenvectors of ``ff'``, and a direction is dropped if its eigenvalue is under
    1e-13 of the largest for every risk.
    """
    n_factors, n_rows, _ = factors.shape
    if n_factors <= 3:
        return factors
    if n_factors >= n_rows:
        triangles = np.linalg.qr(factors.transpose(2, 0, 1), mode="r")  # (R, T, T)
        return np.transpose(triangles, (1, 2, 0))
    products = np.einsum("jtr,ktr->rjk", factors, factors, optimize=True)
    eigenvalues, eigenvectors = np.linalg.eigh(products)
    is_needed = (eigenvalues > 1e-13 * eigenvalues[:, -1:]).any(axis=0)
    return np.einsum("rjk,jtr->ktr", eigenvectors[:, :, is_needed], factors, optimize=True)
