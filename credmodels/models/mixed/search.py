"""Finding a mixed model's global optimum: starting values, restarts, and the exact integral."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...distributions.count_kernels import PoissonKernel
from ...distributions.finite import FiniteLaw, PointLaw
from ...distributions.terms import Mesh
from ...estimation.optimiser import Optimum, best, maximise, run_other
from .blocks import Block
from .likelihood import Likelihood

#: Up to this many risks, every start is tried: small samples can have several optima.
_FEW_RISKS = 2000
#: Up to this many distinct rows, a fit is so quick that it takes no short cuts.
_FEW_ROWS = 300
#: The quadrature's error in the whole log-likelihood, at most.
_EXACT_TO = 1e-4


@dataclass
class Search:
    """One fit's settings."""

    likelihood: Likelihood
    maxiter: int
    report: Callable[[int, float], None] | None

    def run(self, start: Array | None, method: str, n_quad: int | None) -> Optimum:
        """The optimum, from ``start`` if there is one."""
        likelihood, law = self.likelihood, self.likelihood.kernel.law
        if start is None and isinstance(law, FiniteLaw) and law.count > 1:
            found = self._mixture(law.count)
        else:
            starts = self._starts(likelihood) if start is None else [start]
            if method != "newton":
                starts[0] = run_other(likelihood.problem(), starts[0], method, self.maxiter)
            found = self._best_of(likelihood, starts)
            if isinstance(law, FiniteLaw) and law.count > 1:
                found = self._ordered(likelihood, law, found)
        if n_quad is not None:
            return self._climb(replace(likelihood, mesh=Mesh(nodes=n_quad)), found.x, after=found)
        return found

    def _climb(
        self,
        likelihood: Likelihood,
        x: Array,
        tolerance: float = 1e-11,
        after: Optimum | None = None,
    ) -> Optimum:
        used = after.iterations if after else 0
        found = maximise(likelihood.problem(self.report), x, self.maxiter, tolerance)
        return replace(found, iterations=found.iterations + used)

    def _best_of(self, likelihood: Likelihood, starts: list[Array]) -> Optimum:
        found = [self._exact(likelihood, starts[0])]
        doubtful = not found[0].converged or found[0].fixed[likelihood.width :].any()
        if doubtful or likelihood.panel.risks <= _FEW_RISKS or likelihood.panel.size <= _FEW_ROWS:
            found += [self._exact(likelihood, each) for each in starts[1:]]
        return best(found)

    def _exact(self, likelihood: Likelihood, x: Array) -> Optimum:
        """Climb with a cheap mesh, finish with a fine one, and check it against a finer still."""
        if not likelihood.kernel.integrates or likelihood.panel.size <= 10 * _FEW_ROWS:
            return self._climb(likelihood, x)
        found = self._climb(replace(likelihood, mesh=Mesh(11.0)), x, 1e-2)
        for depth in (22.0, 30.0, 38.0):
            found = self._climb(replace(likelihood, mesh=Mesh(depth)), found.x, 1e-8, found)
            finer = replace(likelihood, mesh=Mesh(depth + 8)).problem()(found.x, False).value
            if abs(finer - found.point.value) < _EXACT_TO:
                return replace(found, point=found.point._replace(value=finer))
        return replace(found, converged=False)

    def _starts(self, likelihood: Likelihood) -> list[Array]:
        pilot = _pilot_counts if likelihood.kernel.kind == "count" else _pilot_amounts
        x, between, within = pilot(likelihood)
        if not likelihood.shapes:
            return [x]
        shapes = likelihood.kernel.starts(between, within)
        # The simpler model on the boundary can be a separate, higher optimum.
        of_law = [each.lower for each in likelihood.kernel.law.shapes]
        if of_law:
            shapes.append(np.r_[of_law, shapes[0][len(of_law) :]])
        return [np.r_[x, each] for each in shapes]

    def _mixture(self, count: int) -> Optimum:
        """Add one class at a time, from several starts, while that raises the likelihood."""
        width, law = self.likelihood.width, FiniteLaw(1)
        likelihood = _with_law(self.likelihood, PointLaw())
        found = self._best_of(likelihood, self._starts(likelihood))
        outlier, spread = _outlier(likelihood, found.x), _pilot_counts(likelihood)[1]
        while law.count < count:
            larger = FiniteLaw(law.count + 1)
            likelihood = _with_law(likelihood, larger)
            x, shape, own = np.split(found.x, [width, width + len(law.shapes)])
            shapes = larger.starts(spread) + law.splits(shape, outlier)
            rough = [self._climb(likelihood, np.r_[x, each, 0.7 * own], 1e-5) for each in shapes]
            better = self._ordered(likelihood, larger, best(rough))
            if better.point.value < found.point.value + 1e-6:
                return self._padded(found, law, count)
            found, law = better, larger
        return found

    def _ordered(self, likelihood: Likelihood, law: FiniteLaw, found: Optimum) -> Optimum:
        x, part = found.x.copy(), slice(likelihood.width, likelihood.width + len(law.shapes))
        x[part] = law.from_classes(*law.classes(x[part]))
        return self._climb(likelihood, x, after=found)

    def _padded(self, found: Optimum, law: FiniteLaw, count: int) -> Optimum:
        """A fit with too few classes, as one with ``count`` whose highest classes coincide."""
        width, real = self.likelihood.width, law.count
        x, shape, own = np.split(found.x, [width, width + len(law.shapes)])
        for size in range(real, count):
            shape = FiniteLaw(size).embed(shape)
        problem = self.likelihood.problem(self.report)
        problem.held[width : width + len(shape)] = np.tile(np.arange(1, count) >= real, 2)
        padded = maximise(problem, np.r_[x, shape, own], self.maxiter)
        return replace(padded, iterations=padded.iterations + found.iterations)


def _with_law(likelihood: Likelihood, law: FiniteLaw) -> Likelihood:
    kernel = copy.copy(likelihood.kernel)
    kernel.law = law
    return replace(likelihood, kernel=kernel)


def _pilot_counts(likelihood: Likelihood) -> tuple[Array, float, float]:
    """A Poisson fit, and moment estimates of the excess variance between risks and rows."""
    panel = likelihood.panel
    top = max(block.offset.max() for block in panel.blocks)
    claims, exposure = np.sum(
        [
            [
                block.rows.claims @ block.count,
                block.rows.total(np.exp(block.offset - top)) @ block.count,
            ]
            for block in panel.blocks
        ],
        axis=0,
    )
    x = panel.least_squares(lambda block: np.log(claims / exposure) - top)
    x = maximise(replace(likelihood, kernel=PoissonKernel(PointLaw())).problem(), x, 50, 1.0).x
    sums = np.zeros(4)
    for block, matrix in panel:
        rows, mean = block.rows, np.exp(block.eta(matrix @ x))
        n, s = rows.claims, rows.total(mean)
        of_rows = rows.total((rows.y - mean) ** 2 - rows.y), rows.total(mean**2)
        sums += np.array([(n - s) ** 2 - n, s**2, *of_rows]) @ block.count
    between, within = np.clip(sums[::2] / sums[1::2], 0.1 / likelihood.claims, 4.0)
    return x, between, within


def _pilot_amounts(likelihood: Likelihood) -> tuple[Array, float, float]:
    """Least squares on log amounts, which no large claim can throw far."""

    def target(block: Block) -> Array:
        return np.log(block.rows.y / block.rows.counts) - block.offset

    panel = likelihood.panel
    x, sums = panel.least_squares(target), np.zeros(2)
    for block, matrix in panel:
        squares = (target(block) - (matrix @ x)[block.local]) ** 2
        sums += np.array([block.rows.total(squares), block.rows.total(1.0)]) @ block.count
    return x, 0.3, max(sums[0] / sums[1], 1e-10)


def _outlier(likelihood: Likelihood, x: Array) -> float:
    """A level for the risk that stands out most."""
    levels = [
        (block.rows.claims + 1)
        / (block.rows.total(np.exp(block.eta(matrix @ x[: likelihood.width]))) + 0.1)
        for block, matrix in likelihood.panel
    ]
    return float(max(each.max() for each in levels))
