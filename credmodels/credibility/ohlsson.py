"""Ohlsson's (2008) iteration: a GLM given the groups' relativities, and credibility given the GLM.

A ratio y of weight w has the mean ``μ·γ·U`` and a variance proportional to ``mean^p / w``, where γ
is the tariff without its intercept. So ``y/γ`` with the weight ``w·γ^(2-p)`` follows
Bühlmann-Straub.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..data.basis import Basis
from ..data.design import INTERCEPT, Design
from ..data.grouping import Grouping
from ..data.portfolio import Portfolio
from ..errors import DataError
from ..estimation.optimiser import Report
from .gaussian import Sample, cross, masses, ratios, solve, volumes
from .nested import Nested

#: The iteration ends when no coefficient or log relativity moves by more than this.
_TOLERANCE = 1e-10


class Step(NamedTuple):
    """One hierarchy's credibility, on the ratio's scale."""

    nested: Nested
    #: Its variances and epv, and μ.
    theta: Array
    mean: float
    #: For each grouping: ``z``, and over μ its own ``ratio``, its ``mean`` and that one's ``mse``.
    levels: list[dict[str, Array]]
    #: Whether epv is known, and whether some group's total was negative.
    scaled: bool = True
    floored: bool = False


def hierarchies(rows: Portfolio) -> list[list[Grouping]]:
    """The nested groupings, and then each crossed one alone."""
    return [rows.groupings, *([each] for each in rows.crossed)]


def residuals(
    rows: Portfolio,
    groupings: list[Grouping],
    tariff: Array,
    power: float,
    design: Design | None = None,
) -> Portfolio:
    """The ratios over a tariff, with the weights that make them alike."""
    columns = {"weights": volumes(rows) * tariff ** (2 - power)}
    columns |= {role: rows.columns[role] for role in rows.columns.keys() & {"freq_weights"}}
    design = design or Design.of(INTERCEPT, [], len(tariff))
    return Portfolio(ratios(rows) / tariff, design, rows.index, columns, groupings)


def hierarchy(rows: Portfolio) -> tuple[Nested, bool]:
    """Of such residuals. A group with a negative total counts as one without losses."""
    mass, risks = masses(rows), rows.risks
    own = np.minimum(risks.sum(mass * rows.y) / risks.sum(mass), 0)
    rows = replace(rows, y=rows.y - own[risks.codes]) if own.any() else rows
    return Nested(Sample(rows, np.ones((1, 1)), np.zeros(1))), bool(own.any())


def relativities(nested: Nested, theta: Array, mean: float) -> list[dict[str, Array]]:
    """Each grouping's `Step.levels`."""
    return [
        {
            "z": found["z"],
            "ratio": found["means"][:, -1] / mean,
            "mean": np.maximum(1 + found["effect"] @ [-mean, 1] / mean, 1e-12),
            "mse": found["mse"] / mean**2,
            "replaced": found["effect"][:, 0],
        }
        for found in nested.predict(theta)
    ]


@dataclass
class Ohlsson:
    """One fit's settings."""

    rows: Portfolio
    basis: Basis
    #: The design's row of the intercept; None if it has none, and then μ is one.
    baseline: Array | None
    power: float
    by_credibility: bool
    poisson: bool
    k: float | None

    def __post_init__(self) -> None:
        design = self.rows.design
        self._matrix = np.vstack([each @ self.basis.matrix for _, each in design.chunks()])
        self._mass, self._known = masses(self.rows), np.exp(self.rows.known)
        self._losses, self._hierarchies = self._mass * ratios(self.rows), hierarchies(self.rows)

    def solve(
        self, maxiter: int, tol: float | None, report: Report
    ) -> tuple[Array, list[Step], int, bool]:
        """The coordinates, each hierarchy's step, the passes, and whether they converged."""
        free, rows = self.basis.free, self.rows
        level = np.log(max(self._losses.sum(), 1e-300) / (self._mass @ self._known))
        target = self._matrix[:, :free].T * np.sqrt(totals := rows.design.totals(self._mass))
        x = np.r_[
            np.linalg.lstsq(target.T, level * np.sqrt(totals), rcond=None)[0], self.basis.held
        ]
        for _ in range(50):
            x, before = self._newton(x, self._known), x
            if np.abs(x - before).max(initial=0) < 1e-2:
                break
        sizes = [len(x), *(len(each[-1].labels) for each in self._hierarchies)]
        steps: list[Step] = []

        def one_pass(state: Array) -> Array:
            x, *logs = np.split(state, np.cumsum(sizes)[:-1])
            each = [
                np.exp(e)[own[-1].codes] for e, own in zip(logs, self._hierarchies, strict=True)
            ]
            x = self._newton(x, self._known * np.prod(each, axis=0))
            tariff, mean = self.tariff(x)
            steps.clear()
            for at, groupings in enumerate(self._hierarchies):
                steps.append(
                    self._step(
                        groupings, tariff * np.prod(each[:at] + each[at + 1 :], axis=0), mean
                    )
                )
                each[at] = steps[-1].levels[-1]["mean"][groupings[-1].codes]
            return np.concatenate([x, *(np.log(step.levels[-1]["mean"]) for step in steps)])

        state, passes, converged = _fixed_point(
            one_pass, np.r_[x, np.zeros(sum(sizes[1:]))], maxiter, tol or _TOLERANCE, report
        )
        return state[: len(x)], steps, passes, converged

    def tariff(self, x: Array) -> tuple[Array, float]:
        """γ in each row, and the GLM's own μ."""
        intercept = 0.0 if self.baseline is None else self.baseline @ self.basis.matrix @ x
        return np.exp(self._matrix @ x - intercept)[self.rows.design.cell] * self._known, np.exp(
            intercept
        )

    def _newton(self, x: Array, known: Array) -> Array:
        """One step on the quasi-likelihood, whose score is ``Σ w(y - mean)·mean^(1-p)·x``."""
        p, design, matrix = self.power, self.rows.design, self._matrix[:, : self.basis.free]
        unit, mean = known ** (1 - p), np.exp(self._matrix @ x)
        actual = design.totals(self._losses * unit) * mean ** (1 - p)
        expected = design.totals(self._mass * known * unit) * mean ** (2 - p)
        # A class that is held at zero has no say.
        actual[self.basis.empty] = expected[self.basis.empty] = 0
        weight = np.maximum((p - 1) * actual + (2 - p) * expected, 1e-3 * expected)
        step = np.linalg.lstsq(cross(weight, matrix), (actual - expected) @ matrix, rcond=None)[0]
        step /= max(1, np.abs(matrix @ step).max() / 2)
        return x + np.r_[step, 0 * self.basis.held]

    def _step(self, groupings: list[Grouping], tariff: Array, mean: float) -> Step:
        nested, floored = hierarchy(residuals(self.rows, groupings, tariff, self.power))
        weight, means = nested.leaves
        epv = weight @ means[:, -1] / weight.sum() if self.poisson else None
        if self.k is None:
            theta = nested.moments(epv := epv or nested.epv(), "ohlsson")
        else:
            with suppress(DataError):
                epv = epv or nested.epv()
            # k is in the unit of Σ w·(μγ)^(2-p), and the weights here lack μ.
            theta = (epv or 1.0) * np.array([mean ** (2 - self.power) / self.k, 1])
        if self.by_credibility and self.baseline is not None:
            mean = solve(nested.reduce(theta)[1])[0][0]
        return Step(nested, theta, mean, relativities(nested, theta, mean), bool(epv), floored)


def _fixed_point(
    function: Callable[[Array], Array], x: Array, maxiter: int, tolerance: float, report: Report
) -> tuple[Array, int, bool]:
    """Anderson's (1965) mixing of the last passes. A term that is constant within credible groups
    would else take thousands."""
    images, misses, least = list[Array](), list[Array](), np.inf
    for passes in range(1, maxiter + 1):
        image = function(x)
        report(passes, size := np.abs(image - x).max(), image)
        if not size >= tolerance:
            return image, passes, bool(np.isfinite(size))
        # A variance that reaches zero is a kink, across which the past misleads.
        keep = slice(-10, None) if size < 3 * least else slice(0)
        images, misses, least = (
            [*images[keep], image],
            [*misses[keep], image - x],
            min(size, 3 * least),
        )
        shares = np.linalg.lstsq(np.diff(misses, axis=0).T, misses[-1], rcond=1e-10)[0]
        leap = shares @ np.diff(images, axis=0)
        x = image - leap / max(1, np.abs(leap).max())
    return image, maxiter, False
