"""Finding a mixed model's global optimum: starting values, restarts, and the exact integral."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from credmodels._types import Array
from credmodels.data.portfolio import Portfolio
from credmodels.data.response import tweedie_deviance
from credmodels.distributions.kernels.counts import PoissonKernel
from credmodels.distributions.laws import FiniteLaw, LognormalLaw, PointLaw
from credmodels.distributions.terms import Mesh
from credmodels.estimation.fitting.objective import Objective, Search
from credmodels.estimation.fitting.optimiser import Optimum, Point, best, maximise
from credmodels.models.mixed.engine.blocks import Block
from credmodels.models.mixed.engine.crossed import CrossedIntegral
from credmodels.models.mixed.engine.deductibles import settle
from credmodels.models.mixed.engine.likelihood import Likelihood
from credmodels.models.mixed.engine.nested import NestedIntegral

#: Up to this many risks, every start is tried: small samples can have several optima.
_FEW_RISKS = 2000
#: Up to this many distinct rows, a fit is so quick that it takes no short cuts.
_FEW_ROWS = 300
_MANY_ROWS = 10_000
#: From this many distinct rows, the search starts at the optimum of a sample of the risks.
_HUGE = 800_000
#: The quadrature's error in the whole log-likelihood, at most.
_EXACT_TO = 1e-4


class MixedObjective(Likelihood):
    """The likelihood, and the way to its highest optimum."""

    def optimum(self, search: Search, start: Array | None) -> Optimum:
        law = self.kernel.law
        if isinstance(self.outer, CrossedIntegral) and self.outer.thorough:
            found = replace(self, outer=replace(self.outer, thorough=False)).optimum(search, start)
            return replace(found, point=self.problem()(found.x, True))
        if self.panel.truncated and self.kernel.shapes and not (law.tie or self.kernel.stays):
            return settle(self, search, self.starts() if start is None else [start])
        if not isinstance(law, FiniteLaw) or law.constant:
            return (start is None and self._from_sample(search)) or super().optimum(search, start)
        if start is None:
            rough = replace(self, mesh=Mesh(outer=7))
            found = rough._mixture(replace(search, method="newton"), law.count)
            return self._finish(search, found) if isinstance(self.outer, NestedIntegral) else found
        return self._ordered(search, law, super().optimum(search, start))

    def _from_sample(self, search: Search) -> Optimum | None:
        """The optimum in three passes over the rows, where a pilot and a rough climb take seven."""
        if not self.sample or self.outer or self.panel.size < _HUGE or search.method != "newton":
            return None
        small = replace(self, panel=self.sample(), sample=None, mesh=Mesh(11.0))
        if small.panel.risks < _FEW_RISKS or not self.width == self.basis.free > 0:
            return None
        near = maximise(small.problem(), small.starts()[0], 15, 0.1)
        if not near.converged or near.fixed.any():
            return None
        # The basis is orthonormal, so a weak direction is a class that the sample hardly has.
        strengths = np.linalg.eigvalsh(-near.point.hessian[: self.width, : self.width])
        if strengths[0] < strengths[-1] / 100:
            return None
        # The last step, from within 0.01 standard errors, is taken and leaves their square.
        if self.kernel.integrates:
            first = search.step(replace(self, mesh=small.mesh), near.x)
            found = self._finish(search, first, 1e-4)
        else:
            found = search.climb(self, near.x, 1e-4)
        return found if found.converged and not found.fixed.any() else None

    def quick(self) -> MixedObjective:
        if isinstance(self.outer, CrossedIntegral):
            return replace(self, outer=replace(self.outer, thorough=False), mesh=Mesh(22.0))
        return replace(self, mesh=Mesh(18.0, outer=7))

    def is_ample(self, found: Optimum) -> bool:
        # Large risks leave no doubt if each shape lies many standard errors from zero.
        squares = (found.x**2 * -found.point.hessian.diagonal())[self.width :]
        size, risks, least = self.panel.size, self.panel.risks, squares.min(initial=np.inf)
        clear = (size > _MANY_ROWS and least > 5**2) or (risks > _FEW_RISKS / 4 and least > 10**2)
        return (risks > _FEW_RISKS or clear) and size > _FEW_ROWS

    def climb(self, search: Search, x: Array) -> Optimum:
        """Climb with a cheap mesh, finish with a fine one, and check it against a finer still."""
        nested, large = isinstance(self.outer, NestedIntegral), self.panel.size > 10 * _FEW_ROWS
        if not (nested or self.kernel.integrates and large and not self.outer):
            return search.climb(self, x, (1e-6 if large else 1e-10) if self.outer else 1e-11)
        rough = replace(self, mesh=Mesh(11.0, outer=5 if self.setting.outer < 2 else 3))
        return self._finish(
            search, search.climb(rough, x, 1e-2), 1e-5 if self.panel.size > _MANY_ROWS else 1e-8
        )

    def _finish(self, search: Search, found: Optimum, tolerance: float = 1e-8) -> Optimum:
        counts = self.outer.ladder if isinstance(self.outer, NestedIntegral) else [0] * 4
        meshes = [Mesh(min(22.0 + 8 * at, 46.0), outer=each) for at, each in enumerate(counts)]
        small = self.panel.size <= 10 * _FEW_ROWS
        if self.setting.outer == 1 and not (self.kernel.integrates or small):
            # With a closed form, the first of these is the rough one again.
            del meshes[0]
        for mesh, finer in itertools.pairwise(meshes):
            found = search.climb(replace(self, mesh=mesh), found.x, tolerance, found)
            value = replace(self, mesh=finer).problem()(found.x, False).value
            if (error := abs(value - found.point.value)) < (
                _EXACT_TO / 1000 if small else _EXACT_TO
            ):
                break
        point = found.point._replace(value=value)
        return replace(found, point=point, converged=found.converged and error < 10 * _EXACT_TO)

    def starts(self) -> list[Array]:
        pilot = self._pilot_losses if self.kernel.size_role == "exposure" else self._pilot_amounts
        x, between, within = self._pilot_counts() if self.kernel.counts else pilot()
        law, depth = self.kernel.law, self.setting.outer
        # The groupings share the variance that the pilot has found.
        # Near zero the likelihood is convex in a deviation, and Newton's steps are wild.
        between = max(between / (1 + depth), 0.01) if depth else between
        further = np.r_[
            np.zeros(len(self.further) - depth), np.full(depth, min(between, 0.1) ** 0.5)
        ]
        shapes = [each[bool(law.tie) :] for each in self.kernel.starts(between, within)]
        shapes = shapes if len(shapes[0]) else shapes[:1]
        if self.variation:
            shapes = [np.r_[law.to_sd(each[0]), each[1:]] for each in shapes]
        # The simpler model on the boundary can be a separate, higher optimum.
        if not law.tie and (of_law := [each.lower for each in law.shapes]):
            shapes.append(np.r_[of_law, shapes[0][len(of_law) :]])
        slow = isinstance(self.outer, CrossedIntegral) or (
            self.further and self.panel.size > 10 * _FEW_ROWS
        )
        found = [np.r_[x, each, further] for each in shapes[: 1 if slow else None]]
        if slow and depth and self.variation:
            # The variance's slopes take most steps, which are far cheaper without outer levels.
            inner = replace(self, outer=None, further=self.further[:-depth], mesh=Mesh(11.0))
            near = maximise(inner.problem(), found[0][:-depth], 30, 1.0)
            if near.converged and not near.fixed[self.width :].any():
                found[0][:-depth] = near.x
        return found

    def _mixture(self, search: Search, count: int) -> Optimum:
        """Add one class at a time, from several starts, while that raises the likelihood."""
        width, law, plain = self.width, FiniteLaw(1), self._with_law(PointLaw())
        found = plain.optimum(search, None)
        outlier, spread = plain._outlier(found.x), plain._pilot_counts()[1]
        while law.count < count:
            mixed = self._with_law(larger := FiniteLaw(law.count + 1))
            x, shape, own = np.split(found.x, [width, width + len(law.shapes)])
            shapes = larger.starts(spread) + law.splits(shape, outlier)
            rough = [search.climb(mixed, np.r_[x, each, 0.7 * own], 1e-5) for each in shapes]
            better = mixed._ordered(search, larger, best(rough))
            if better.point.value < found.point.value + 1e-6:
                return self._padded(search, found, law, count)
            found, law = better, larger
        return found

    def _ordered(self, search: Search, law: FiniteLaw, found: Optimum) -> Optimum:
        x, part = found.x.copy(), slice(self.width, self.width + len(law.shapes))
        x[part] = law.from_classes(*law.classes(x[part]))
        return search.climb(self, x, after=found)

    def _padded(self, search: Search, found: Optimum, law: FiniteLaw, count: int) -> Optimum:
        """A fit with too few classes, as one with ``count`` whose highest classes coincide."""
        width, problem = self.width, self.problem(search.report)
        x, shape, own = np.split(found.x, [width, width + len(law.shapes)])
        for size in range(law.count, count):
            shape = FiniteLaw(size).embed(shape)
        problem.held[width : width + len(shape)] = np.tile(np.arange(1, count) >= law.count, 2)
        padded = maximise(problem, np.r_[x, shape, own], search.maxiter)
        return replace(padded, iterations=padded.iterations + found.iterations)

    def _with_law(self, law: FiniteLaw) -> MixedObjective:
        return replace(self, kernel=self.kernel.under(law))

    def _pilot_counts(self) -> tuple[Array, float, float]:
        """A Poisson fit, and moment estimates of the excess variance between risks and rows."""
        (top,) = self.panel.total(lambda block, _: [block.offset.max()], max, design=False)

        def totals(block: Block, _: Array) -> Array:
            return (
                np.array([block.rows.claims, block.rows.total(np.exp(block.offset - top))])
                @ block.count
            )

        def moments(block: Block, matrix: Array) -> Array:
            rows, mean = block.rows, np.exp(block.eta(matrix, x))
            n, s = rows.claims, rows.total(mean)
            of_rows = rows.total((rows.y - mean) ** 2 - rows.y), rows.total(mean**2)
            return np.array([(n - s) ** 2 - n, s**2, *of_rows]) @ block.count

        rate = np.log(np.divide(*self.panel.total(totals, design=False))) - top
        plain = MixedObjective(
            PoissonKernel(PointLaw()), self.panel, self.centre, self.claims
        ).problem()
        x = maximise(plain, self.panel.least_squares(lambda block: rate), 50, 1.0).x
        sums = np.array(self.panel.total(moments))
        between, within = np.clip(sums[::2] / sums[1::2], 0.1 / self.claims, 4.0)
        return x, between, within

    def _pilot_losses(self) -> tuple[Array, float, float]:
        """A quasi-Poisson fit, and the dispersion at which the deviance is what it should be."""
        x, power = self._pilot_counts()[0], self.kernel.given.get("power", 1.5)

        def sums(block: Block, matrix: Array) -> Array:
            rows, mean = block.rows, np.exp(block.eta(matrix, x))
            unit = rows.exposure ** (power - 1) * tweedie_deviance(rows.y, mean, power)
            # Where claims are rare, each adds about three times φ, its share of zeros included.
            return np.array([rows.total(unit), rows.total(3.0 * (rows.y > 0))]) @ block.count

        deviance, rows = self.panel.total(sums)
        return x, 0.3, max(deviance / min(rows, self.panel.size), 1e-20)

    def _pilot_amounts(self) -> tuple[Array, float, float]:
        """Least squares on log amounts, which no large claim can throw far."""

        def logs(block: Block) -> Array:
            return np.log(block.rows.y / block.rows.counts)

        def sums(block: Block, matrix: Array) -> Array:
            squares = (logs(block) - block.eta(matrix, x)) ** 2
            return np.array([block.rows.total(squares), block.rows.total(1.0)]) @ block.count

        x = self.panel.least_squares(lambda block: logs(block) - block.offset)
        return x, 0.3, max(np.divide(*self.panel.total(sums)), 1e-10)

    def _outlier(self, x: Array) -> float:
        """A level for the risk that stands out most."""

        def highest(block: Block, matrix: Array) -> list[float]:
            expected = block.rows.total(np.exp(block.eta(matrix, x)))
            return [((block.rows.claims + 1) / (expected + 0.1)).max()]

        return self.panel.total(highest, max)[0]


# The likelihood under a given number of nodes, for reproducing other software.


def approximated(exact: MixedObjective, rows: Portfolio, nodes: int) -> Objective | None:
    """With several groupings, one node is Laplace's method on all the lognormal ones at once."""
    kernel = exact.kernel
    if not rows.outer or (nodes > 1 and not rows.crossed):
        coarse = replace(exact, mesh=Mesh(nodes=nodes, outer=nodes))
        return coarse if kernel.integrates or rows.outer else None
    if nodes > 1:
        return None
    if type(kernel.law) is LognormalLaw and not exact.variation:
        return _Joint(exact, rows)
    return MixedObjective.of(
        kernel, rows, exact.basis, exact.further, exact.variation, laplace=True
    )


class _Joint(Objective):
    """The innermost grouping as a last crossed one, over rows that have no level of their own."""

    def __init__(self, exact: MixedObjective, rows: Portfolio) -> None:
        self.basis, self.shapes = exact.basis, exact.shapes
        kernel, further = exact.kernel.under(PointLaw()), (*exact.further, exact.shapes[0])
        alone = replace(rows, groupings=[], crossed=[*rows.outer, rows.risks])
        self._inner = MixedObjective.of(kernel, alone, exact.basis, further)
        self._order = np.r_[
            : self.width, self.width + 1 : self.width + len(self.shapes), self.width
        ]

    def __call__(self, x: Array, derivatives: bool) -> Point:
        point, back = self._inner(x[self._order], derivatives), np.argsort(self._order)
        if not point.gradient.size:
            return point
        return Point(point.value, point.gradient[back], point.hessian[np.ix_(back, back)])

    def starts(self) -> list[Array]:
        return [each[np.argsort(self._order)] for each in self._inner.starts()]

    def contributions(self, x: Array, derivatives: bool) -> tuple[Array, Array]:
        return self._inner.contributions(x[self._order], derivatives)
