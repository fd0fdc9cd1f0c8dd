"""Outer groupings that are not nested, by Laplace's method. The innermost stays exact.

Each outer group adds ``sign·(σz - σ²/2)`` to its rows' eta. With ``F`` the log-likelihood given
all the z, and ``A = I - ∇²F`` at the mode of ``F - z'z/2``, the approximation is

    F - z'z/2 - log|A|/2.

The first two terms have exact derivatives. Those of the last are differences along the mode's path.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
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
    with_outer,
)
from credmodels.models.mixed.engine.sparse import Entries, Factorised

Pieces = Callable[[Array], list[BlockLikelihood]]


class State(NamedTuple):
    """``F - z'z/2`` at some z, its gradient, and A."""

    z: Array
    value: float
    gradient: Array
    matrix: Factorised


@dataclass
class CrossedIntegral:
    """All the outer groupings, whose groups' z lie end to end."""

    sizes: list[int]
    #: The last mode, where the next search for it starts.
    mode: Array
    #: Whether to difference ``log|A|`` twice in the coefficients too, which only few rows need.
    thorough: bool

    @classmethod
    def of(cls, rows: Portfolio) -> CrossedIntegral:
        sizes = [len(each.labels) for each in rows.outer]
        return cls(sizes, np.zeros(sum(sizes)), len(rows.y) * rows.design.width**2 < 10**5)

    @staticmethod
    def extra(rows: Portfolio) -> dict[str, Array]:
        return {f"outer{at}": each.codes for at, each in enumerate(rows.outer)}

    def __call__(self, pieces: Pieces, x: Array, derivatives: bool) -> Point:
        here = pieces(x)
        try:
            state = self.find_mode(here)
            value = state.value - state.matrix.logdet / 2
            if not derivatives:
                return Point(value)
            gradient, hessian, mixed = self._slopes(here, state.z)
            path = state.matrix.solve(mixed)
            first, second = self._logdet_slopes(pieces, here[0], state, path)
        except np.linalg.LinAlgError:
            return Point(-np.inf)
        return Point(value, gradient - first / 2, hessian + mixed.T @ path - second / 2)

    def find_mode(self, pieces: list[BlockLikelihood]) -> State:
        """Newton's method, from the last mode or, if that fails, from zero."""
        try:
            state = self._state(pieces, self.mode, damped=True)
        except np.linalg.LinAlgError:
            state = self._state(pieces, 0 * self.mode, damped=True)
        sds = np.repeat(pieces[0].x[-len(self.sizes) :], self.sizes)
        for _ in range(100):
            step = state.matrix.solve(state.gradient)
            # log|A| feels the mode's error in the first order, so that must be tiny.
            if (gain := step @ state.gradient) < 1e-16:
                break
            step /= max(1, np.abs(sds * step).max() / 2)
            for _ in range(30):
                trial = self._state(pieces, state.z + step, damped=True)
                if trial.value > state.value - 1e-6:
                    break
                step /= 2
            state = trial
            if gain < 1e-9:
                break
        self.mode = state.z
        return state

    def skews(self, pieces: list[BlockLikelihood], state: State) -> Array:
        """For each grouping, how ``log|A|`` grows as all its z do."""
        moves = np.repeat(1e-4 * np.eye(len(self.sizes)), self.sizes, axis=1)
        moved = [self._state(pieces, state.z + each, damped=True).matrix.logdet for each in moves]
        return (np.array(moved) - state.matrix.logdet) / 1e-4

    def _codes(self, piece: BlockLikelihood) -> list[Array]:
        return [piece.block.extra[f"outer{at}"] for at in range(len(self.sizes))]

    def split(self, z: Array) -> list[Array]:
        """Each grouping's part."""
        return np.split(z, np.cumsum(self.sizes)[:-1])

    def _terms(self, piece: BlockLikelihood, z: Array, order: int) -> Terms:
        sds, sign = piece.x[-len(self.sizes) :], piece.setting.kernel.sign
        parts = zip(sds, self.split(z), self._codes(piece), strict=True)
        return piece.terms(
            order, sum((sign * sd * (own - sd / 2))[codes] for sd, own, codes in parts)
        )

    def _sums(self, piece: BlockLikelihood, values: Array) -> Array:
        """Each group's sum of a (T, R) array."""
        values, pairs = (
            (values * piece.block.count).ravel(),
            zip(self._codes(piece), self.sizes, strict=True),
        )
        return np.concatenate([np.bincount(codes.ravel(), values, size) for codes, size in pairs])

    def _state(self, pieces: list[BlockLikelihood], z: Array, damped: bool = False) -> State:
        """A risk's Hessian in eta is ``diag + f'f``. Each line of f is a further unknown of A's."""
        sds, count = pieces[0].x[-len(self.sizes) :], len(self.sizes)
        value, slope, entries, lines = -z @ z / 2, np.zeros(len(z)), Entries(list), 0
        for piece in pieces:
            terms, codes, copies = self._terms(piece, z, 1), self._codes(piece), piece.block.count
            value, slope = value + terms.value @ copies, slope + self._sums(piece, terms.d_eta)
            weight = -terms.dd_eta * copies
            for a, b in itertools.combinations_with_replacement(range(count), 2):
                entries[a, b].append((codes[a], codes[b], sds[a] * sds[b] * weight))
            if terms.factors is not None:
                factors = _fewest(terms.factors) * np.sqrt(copies)
                own = lines + np.arange(factors[:, :1].size).reshape(len(factors), 1, len(copies))
                for a in range(count):
                    entries[a, count].append((codes[a], own, sds[a] * factors))
                lines += own.size
        gradient = pieces[0].setting.kernel.sign * np.repeat(sds, self.sizes) * slope - z
        # Far from the mode a mixture need not be concave. A ridge then keeps the step uphill.
        for ridge in (1.0, 4.0, 30.0, 1e3, 1e6)[: 5 if damped else 1]:
            if matrix := Factorised.of(entries, [*self.sizes, lines], ridge):
                return State(z, value, gradient, matrix)
        raise np.linalg.LinAlgError

    def _slopes(self, pieces: list[BlockLikelihood], z: Array) -> tuple[Array, Array, Array]:
        """F's gradient and Hessian in the parameters, and its mixed partials (Z, P) with z."""
        x, sign, count = pieces[0].x, pieces[0].setting.kernel.sign, len(self.sizes)
        gradient, hessian = np.zeros(len(x)), np.zeros((len(x), len(x)))
        mixed, slope = np.zeros((len(x), len(z))), np.zeros(len(z))
        for piece in pieces:
            parts = zip(x[-count:], self.split(z), self._codes(piece), strict=True)
            slopes = np.array([sign * (own - sd)[codes] for sd, own, codes in parts])
            terms = with_outer(self._terms(piece, z, 2), slopes, sign)
            point, slope = piece.point(terms), slope + self._sums(piece, terms.d_eta)
            gradient, hessian = gradient + point.gradient, hessian + point.hessian
            for at, column in enumerate(piece.matrix.T):
                mixed[at] += self._sums(piece, times_hessian(terms, column[piece.block.local]))
            for cross, place, jacobian in piece.by_shape(terms.cross):
                mixed[place] += [self._sums(piece, cross * column) for column in jacobian.T]
        mixed *= np.repeat(x[-count:], self.sizes)
        mixed[-count:] += slope * np.repeat(np.eye(count), self.sizes, axis=1)
        return gradient, hessian, sign * mixed.T

    def _logdet_slopes(
        self, pieces: Pieces, piece: BlockLikelihood, state: State, path: Array
    ) -> tuple[Array, Array]:
        """The gradient of ``log|A|``, and its Hessian in the shapes.

        That in the coefficients is small beside F's, by about the groups' number over the claims'.
        """
        x, known = piece.x, state.matrix.logdet
        start = 0 if self.thorough else piece.matrix.shape[1]

        def logdet(moved: Array) -> float:
            there = pieces(moved)
            found = self._state(there, state.z + path @ (moved - x))
            if self.thorough:
                found = self._state(there, found.z + found.matrix.solve(found.gradient))
            return found.matrix.logdet

        first, second = np.zeros(len(x)), np.zeros((len(x), len(x)))
        first[:start] = [
            (logdet(x + 1e-6 * unit) - known) / 1e-6 for unit in np.eye(len(x))[:start]
        ]
        # The likelihood is even in an outer σ, so only the kernel's shapes have bounds to keep.
        lower, upper = np.full((2, len(x)), [[-np.inf], [np.inf]])
        own = piece.places[: -len(self.sizes)]
        lower[own], upper[own] = bounds(piece.setting.kernel.shapes)
        first[start:], second[start:, start:] = differentiate(
            lambda rest: logdet(np.r_[x[:start], rest]),
            x[start:],
            1e-3 * (np.abs(x[start:]).clip(max=1) + 0.03),
            lower[start:],
            upper[start:],
            value=known,
        )
        return first, second


def _fewest(factors: Array) -> Array:
    """Factors (J, T, R) with the same ``f'f``. A large risk's many nodes span only a few."""
    if not 3 < len(factors) < factors.shape[1]:
        return factors
    values, vectors = np.linalg.eigh(np.einsum("jtr,ktr->rjk", factors, factors, optimize=True))
    keep = (values > 1e-13 * values[:, -1:]).any(axis=0)
    return np.einsum("rjk,jtr->ktr", vectors[:, :, keep], factors, optimize=True)
