"""Ohlsson's (2008) iteration: a GLM given the groups' relativities, and credibility given the GLM.

A ratio y of weight w has the mean ``μ·γ·U`` and a variance proportional to ``mean^p / w``, where γ
is the tariff without its intercept and U is the relativity of the row's group. From U = 1, repeat:

1. Fit the GLM with the offset ``log U``, which gives μ and γ (`TariffGLM`). One Newton step
   a pass is enough, because the passes repeat until nothing moves.
2. Form ``y/γ`` with the weight ``w·γ^(2-p)``, which follow Bühlmann-Straub (`over_tariff`).
3. Estimate the variances within and between groups (a `VarianceRule`).
4. Set ``U = z·(the group's mean of y/γ)/μ + 1 - z`` (`relativities`).
   Here μ is the GLM's own or, with `Ohlsson.by_credibility`, the groups' `credibility_mean`.

A *hierarchy* is the nested groupings, or one crossed grouping. Steps 2 to 4 are taken for each
hierarchy in turn, with the others' relativities counted in γ.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from credmodels._types import Array
from credmodels.credibility.engine.between_periods import RiskPeriods
from credmodels.credibility.engine.fixed_point import fixed_point
from credmodels.credibility.engine.gaussian import Sample, cross, masses, ratios, solve, volumes
from credmodels.credibility.engine.nested import NestedCovariance
from credmodels.data.formula.design import INTERCEPT, Design
from credmodels.data.grouping import Grouping
from credmodels.data.portfolio import Portfolio
from credmodels.errors import DataError
from credmodels.estimation.fitting.optimiser import Report

#: By default the iteration ends when no coordinate or log relativity moves by more than this.
TOLERANCE = 1e-10
#: The limit where the user sets none. Nearly nested groups with z near one take over a thousand.
MOST_PASSES = 5000
#: A relativity is at least this, so that it has a log.
_LEAST_RELATIVITY = 1e-12

#: From a hierarchy's position, its ratios over the tariff and the GLM's μ, to its ``theta``: the
#: variance between groups at each level, outermost first, and then epv.
VarianceRule = Callable[[int, NestedCovariance, float], Array]


class Step(NamedTuple):
    """One hierarchy's credibility, on the ratio's scale."""

    nested: NestedCovariance
    theta: Array
    #: The μ that the relativities are relative to.
    mean: float
    #: For each grouping, its `relativities`.
    levels: list[dict[str, Array]]
    #: Whether some group's total was negative.
    floored: bool

    @property
    def relativity(self) -> Array:
        """U in each row."""
        return self.levels[-1]["mean"][self.nested.groupings[-1].codes]


class Solution(NamedTuple):
    """Where the iteration ended."""

    coordinates: Array
    steps: list[Step]
    passes: int
    converged: bool

    @property
    def state(self) -> Array:
        """The coordinates and the log relativities, from which the iteration can go on."""
        return np.r_[self.coordinates, log_relativities(self.steps)]


class TariffGLM:
    """Step 1: the GLM with a log link and the variance function ``mean^power``.

    Its coefficients are ``basis @ coordinates``, and only the first ``free`` coordinates move.
    ``baseline`` is the design's row of the intercept; without one, μ is one. The ``empty`` cells
    have no claims, and are held at zero.
    """

    def __init__(
        self,
        rows: Portfolio,
        power: float,
        basis: Array,
        free: int,
        baseline: Array | None,
        empty: Array,
    ) -> None:
        self.rows = rows
        self.power = power
        self.basis = basis
        self.free = free
        self.baseline = baseline
        self.empty = empty
        #: The design in the basis, with one row a cell.
        self.matrix = np.vstack([chunk @ basis for _, chunk in rows.design.chunks()])
        self._mass = masses(rows)
        self._losses = self._mass * ratios(rows)
        self._manual = np.exp(rows.known)

    def start(self, held: Array) -> Array:
        """The coordinates of the GLM without relativities, roughly."""
        level = np.log(max(self._losses.sum(), 1e-300) / (self._mass @ self._manual))
        root = np.sqrt(self.rows.design.totals(self._mass))
        weighted = self.matrix[:, : self.free] * root[:, None]
        coordinates = np.r_[np.linalg.lstsq(weighted, level * root, rcond=None)[0], held]
        for _ in range(50):
            before = coordinates
            coordinates = self.improve(before, 1.0)
            if np.abs(coordinates - before).max(initial=0) < 1e-2:
                break
        return coordinates

    def improve(self, coordinates: Array, relativity: Array | float) -> Array:
        """One Newton step on the quasi-likelihood, whose score is ``Σ w(y - mean)·mean^(1-p)·x``.

        One is enough, because the passes repeat until nothing moves.
        """
        power = self.power
        design = self.rows.design
        matrix = self.matrix[:, : self.free]
        # A row's mean is its cell's rate times its own known factor.
        rate = np.exp(self.matrix @ coordinates)
        known = self._manual * relativity
        damping = known ** (1 - power)
        actual = design.totals(self._losses * damping) * rate ** (1 - power)
        expected = design.totals(self._mass * known * damping) * rate ** (2 - power)
        actual[self.empty] = 0
        expected[self.empty] = 0
        # Recoveries could make the observed curvature negative, so it has a floor.
        curvature = np.maximum((power - 1) * actual + (2 - power) * expected, 1e-3 * expected)
        score = (actual - expected) @ matrix
        step = np.linalg.lstsq(cross(curvature, matrix), score, rcond=None)[0]
        # No log rate moves by more than 2, beyond which the quadratic is a poor guide.
        step /= max(1, np.abs(matrix @ step).max() / 2)
        return np.r_[coordinates[: self.free] + step, coordinates[self.free :]]

    def intercept(self, coordinates: Array) -> float:
        """The log of the GLM's own μ."""
        return 0.0 if self.baseline is None else self.baseline @ self.basis @ coordinates

    def tariff(self, coordinates: Array) -> Array:
        """γ in each row, with any manual rate or offset."""
        by_cell = np.exp(self.matrix @ coordinates - self.intercept(coordinates))
        return by_cell[self.rows.design.cell] * self._manual

    def fitted(self, solution: Solution) -> Array:
        """Each row's fitted response: ``μ·γ·U``, times any exposure."""
        mean = np.exp(self.intercept(solution.coordinates))
        relativity = np.prod([step.relativity for step in solution.steps], axis=0)
        return mean * self.tariff(solution.coordinates) * relativity * self.rows.get("exposure", 1)

    def balance(self, solution: Solution) -> float:
        """The factor that makes the fitted responses add up to the actual ones."""
        return (self.rows.weights @ self.rows.y) / (self.rows.weights @ self.fitted(solution))


def hierarchies(rows: Portfolio) -> list[list[Grouping]]:
    """The nested groupings, and then each crossed one alone."""
    return [rows.groupings, *([grouping] for grouping in rows.crossed)]


def over_tariff(
    rows: Portfolio,
    groupings: list[Grouping],
    tariff: Array,
    power: float,
    design: Design | None = None,
) -> Portfolio:
    """Step 2: the ratios over a tariff, with the weights that make their variances alike."""
    columns = {"weights": volumes(rows) * tariff ** (2 - power)}
    if "freq_weights" in rows.columns:
        columns["freq_weights"] = rows.columns["freq_weights"]
    design = design or Design.of(INTERCEPT, [], len(tariff))
    return Portfolio(ratios(rows) / tariff, design, rows.index, columns, groupings)


def _buhlmann_straub(rows: Portfolio) -> tuple[NestedCovariance, bool]:
    """The model of such ratios, and whether a group's negative total had to be raised to zero."""
    mass = masses(rows)
    shortfall = np.minimum(rows.risks.sum(mass * rows.y) / rows.risks.sum(mass), 0)
    floored = bool(shortfall.any())
    if floored:
        rows = replace(rows, y=rows.y - shortfall[rows.risks.codes])
    return NestedCovariance(Sample(rows, np.ones((1, 1)), np.zeros(1))), floored


def within_variance(nested: NestedCovariance, poisson: bool) -> float:
    """epv: the pooled variance within groups or, for Poisson counts, the mean."""
    weight, means = nested.leaves
    if poisson and means[:, -1].any():
        return weight @ means[:, -1] / weight.sum()
    return nested.epv()


def known_within_variance(nested: NestedCovariance, poisson: bool) -> float | None:
    """The same, or None if the rows cannot show it."""
    with suppress(DataError):
        return within_variance(nested, poisson)
    return None


def by_moments(poisson: bool) -> VarianceRule:
    """Step 3 as in the paper: the unbiased estimators, each truncated at zero."""

    def rule(position: int, nested: NestedCovariance, mean: float) -> Array:
        return nested.moments(within_variance(nested, poisson), "ohlsson")

    return rule


def by_periods(periods: RiskPeriods, poisson: bool) -> VarianceRule:
    """Step 3 for one grouping, whose variance comes from products of different periods only."""

    def rule(position: int, nested: NestedCovariance, mean: float) -> Array:
        epv = within_variance(nested, poisson)
        return np.array([periods.vhm(nested.sample, epv), epv])

    return rule


def by_constant(k: float, power: float, poisson: bool) -> VarianceRule:
    """Step 3 for a given credibility constant. An unknown epv is one, as only the ratio counts."""

    def rule(position: int, nested: NestedCovariance, mean: float) -> Array:
        epv = known_within_variance(nested, poisson) or 1.0
        # k is in the unit of Σ w·(μγ)^(2-p), and the weights here lack μ.
        return epv * np.array([mean ** (2 - power) / k, 1])

    return rule


def as_given(thetas: list[Array]) -> VarianceRule:
    """Step 3 for variances that are known."""
    return lambda position, nested, mean: thetas[position]


def credibility_mean(nested: NestedCovariance, theta: Array) -> float:
    """The outermost groups' means, averaged with their credibilities as weights."""
    return solve(nested.reduce(theta)[1])[0][0]


def relativities(nested: NestedCovariance, theta: Array, mean: float) -> list[dict[str, Array]]:
    """Step 4. For each grouping, outermost first, these statistics of its groups.

    ``z`` is the credibility of ``ratio``, the group's own mean over μ. ``mean`` is its relativity,
    those of its outer groups included, and ``mse`` the mean squared error of that. ``replaced`` is
    the share of μ that experience replaces, at this level and the outer ones together.
    """
    levels = []
    for level in nested.predict(theta):
        # The predictor is linear, and is given for a column of ones and for the ratios.
        replaced, experience = level["effect"].T
        relativity = 1 + (experience - replaced * mean) / mean
        levels.append(
            {
                "z": level["z"],
                "ratio": level["means"][:, -1] / mean,
                "mean": np.maximum(relativity, _LEAST_RELATIVITY),
                "mse": level["mse"] / mean**2,
                "replaced": replaced,
            }
        )
    return levels


def log_relativities(steps: list[Step]) -> Array:
    """log U of the innermost groups of each hierarchy, end to end."""
    return np.concatenate([np.log(step.levels[-1]["mean"]) for step in steps])


def relativities_by_row(rows: Portfolio, logs: Array) -> list[Array]:
    """Each hierarchy's U in each row, from the `log_relativities`."""
    by_row = []
    start = 0
    for groupings in hierarchies(rows):
        innermost = groupings[-1]
        end = start + len(innermost.labels)
        by_row.append(np.exp(logs[start:end])[innermost.codes])
        start = end
    return by_row


def no_relativities(rows: Portfolio) -> Array:
    """The `log_relativities` at the start, where U = 1."""
    return np.zeros(sum(len(groupings[-1].labels) for groupings in hierarchies(rows)))


def credibility_steps(
    rows: Portfolio,
    power: float,
    tariff: Array,
    by_row: list[Array],
    structure: Callable[[int, NestedCovariance], tuple[Array, float]],
) -> list[Step]:
    """Steps 2 to 4 for each hierarchy in turn. ``structure`` gives its ``theta`` and its μ."""
    by_row = list(by_row)
    steps = []
    for position, groupings in enumerate(hierarchies(rows)):
        others = np.prod(by_row[:position] + by_row[position + 1 :], axis=0)
        nested, floored = _buhlmann_straub(over_tariff(rows, groupings, tariff * others, power))
        theta, mean = structure(position, nested)
        step = Step(nested, theta, mean, relativities(nested, theta, mean), floored)
        by_row[position] = step.relativity
        steps.append(step)
    return steps


def passes_remembered(rows: Portfolio) -> int:
    """How many passes `fixed_point` mixes.

    Groupings that are nearly nested trade their relativities slowly, in many directions at once.
    """
    return 40 if rows.crossed else 10


@dataclass
class Ohlsson:
    """The whole iteration."""

    glm: TariffGLM
    #: Whether μ in step 4 is the `credibility_mean`, and not the GLM's own.
    by_credibility: bool
    maxiter: int
    tolerance: float = TOLERANCE
    report: Report | None = None

    def one_pass(self, state: Array, variances: VarianceRule) -> tuple[Array, list[Step]]:
        """Steps 1 to 4, from a `Solution.state`. Returns the new coordinates and steps."""
        glm = self.glm
        coordinates, logs = np.split(state, [glm.basis.shape[1]])
        by_row = relativities_by_row(glm.rows, logs)
        coordinates = glm.improve(coordinates, np.prod(by_row, axis=0))
        glm_mean = np.exp(glm.intercept(coordinates))

        def structure(position: int, nested: NestedCovariance) -> tuple[Array, float]:
            theta = variances(position, nested, glm_mean)
            if self.by_credibility and glm.baseline is not None:
                return theta, credibility_mean(nested, theta)
            return theta, glm_mean

        tariff = glm.tariff(coordinates)
        return coordinates, credibility_steps(glm.rows, glm.power, tariff, by_row, structure)

    def solve(self, state: Array, variances: VarianceRule) -> Solution:
        """Repeat the pass until nothing moves."""
        coordinates = np.zeros(0)
        steps: list[Step] = []

        def advance(state: Array) -> Array:
            nonlocal coordinates, steps
            coordinates, steps = self.one_pass(state, variances)
            return np.r_[coordinates, log_relativities(steps)]

        memory = passes_remembered(self.glm.rows)
        end = fixed_point(advance, state, self.maxiter, self.tolerance, self.report, memory)
        return Solution(coordinates, steps, end.passes, end.converged)
