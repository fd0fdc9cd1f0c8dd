"""The search for the highest maximum of a mixed model's likelihood.

`MixedObjective.optimum` chooses the route. On the usual one, a cheap *pilot* fit gives starting
values (`starts`), and Newton's method climbs from them on a coarse mesh of quadrature nodes
(`climb`). It finishes on finer meshes, until a still finer one confirms the value (`_refine`). A
finite mixture is instead built up one class at a time, and a huge portfolio starts from the fit to
a sample of its risks.

The relative error of ``Mesh(depth)`` is about ``exp(-depth)``. A climb's tolerance is the squared
distance from the maximum, in standard errors, at which it may stop.

The module ends with `approximated`, the likelihood under a number of nodes that the user has
chosen, which serves to reproduce other software.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from credmodels._types import Array
from credmodels.data.portfolio import Portfolio
from credmodels.data.response import tweedie_deviance
from credmodels.distributions.kernels.counts import PoissonKernel
from credmodels.distributions.laws import FiniteLaw, LognormalLaw, PointLaw
from credmodels.distributions.terms import Mesh
from credmodels.estimation.fitting.objective import Objective, Search
from credmodels.estimation.fitting.optimiser import Optimum, Point, best, maximise
from credmodels.models.mixed.engine.blocks import Block, Panel
from credmodels.models.mixed.engine.crossed import CrossedIntegral
from credmodels.models.mixed.engine.deductible_ridge import optimum_along_ridge
from credmodels.models.mixed.engine.likelihood import Likelihood
from credmodels.models.mixed.engine.nested import NestedIntegral

#: Up to this many risks every start is tried, because small samples can have several optima.
_FEW_RISKS = 2000
#: Up to this many distinct rows, a fit is so quick that it takes no short cuts.
_FEW_ROWS = 300
#: Beyond this many distinct rows a panel is *large*, and the search begins to save evaluations.
_LARGE = 10 * _FEW_ROWS
#: Beyond this many distinct rows, the last climb has a looser tolerance and one start may do.
_MANY_ROWS = 10_000
#: From this many distinct rows, the search starts at the optimum of a sample of the risks.
_HUGE = 800_000
#: The largest error that the quadrature may leave in the whole log-likelihood.
_EXACT_TO = 1e-4
#: The depth of the coarse mesh on which a climb begins.
_COARSE_DEPTH = 11.0


class _Pilot(NamedTuple):
    """Rough estimates from a cheap fit, from which the kernel makes its starting shapes."""

    coordinates: Array
    #: The variance of the risks' levels.
    between: float
    #: The variance of the rows, in the sense that the kernel's `starts` expects.
    within: float


class MixedObjective(Likelihood):
    """The likelihood of a mixed model, with the search for its highest maximum."""

    @property
    def _is_large(self) -> bool:
        return self.panel.size > _LARGE

    def optimum(self, search: Search, start: Array | None) -> Optimum:
        """Return the highest maximum, or the one that is reached from ``start`` if there is one."""
        kernel = self.kernel
        law = kernel.law
        if isinstance(self.outer, CrossedIntegral) and self.outer.thorough:
            # The search can do with the cheaper Hessian. The full one is computed once, at the end.
            cheaper = replace(self, outer=replace(self.outer, thorough=False))
            optimum = cheaper.optimum(search, start)
            return replace(optimum, point=self.problem()(optimum.x, True))

        if self.panel.truncated and kernel.shapes and not law.tie and not kernel.stays:
            # Under a deductible, a shape may run off along a ridge of the likelihood.
            starts = self.starts() if start is None else [start]
            return optimum_along_ridge(self, search, starts)

        if isinstance(law, FiniteLaw) and not law.constant:
            if start is not None:
                return self._with_classes_in_order(search, law, super().optimum(search, start))
            coarse = replace(self, mesh=Mesh(outer=7))
            optimum = coarse._grow_mixture(replace(search, method="newton"), law.count)
            if isinstance(self.outer, NestedIntegral):
                return self._refine(search, optimum)
            return optimum

        if start is None:
            from_sample = self._optimum_from_sample(search)
            if from_sample is not None:
                return from_sample
        return super().optimum(search, start)

    def climb(self, search: Search, x: Array, found: Sequence[Optimum] = ()) -> Optimum:
        """Return the maximum that is reached from ``x``.

        Where quadrature is costly, the climb begins on a coarse mesh. It is then refined, unless it
        has come to an optimum that was ``found`` from another start.
        """
        if isinstance(self.outer, CrossedIntegral):
            return search.climb(self, x, tolerance=1e-6 if self._is_large else 1e-10)
        has_costly_integral = self.outer is not None or (self.kernel.integrates and self._is_large)
        if not has_costly_integral:
            return search.climb(self, x, tolerance=1e-11)

        outer_nodes = 5 if self.n_outer < 2 else 3
        coarse = replace(self, mesh=Mesh(_COARSE_DEPTH, outer=outer_nodes))
        rough_optimum = search.climb(coarse, x, tolerance=1e-2)
        for earlier in found:
            if _is_same_peak(rough_optimum, earlier):
                return replace(earlier, iterations=rough_optimum.iterations)
        tolerance = 1e-5 if self.panel.size > _MANY_ROWS else 1e-8
        return self._refine(search, rough_optimum, tolerance)

    def _refine(self, search: Search, optimum: Optimum, tolerance: float = 1e-8) -> Optimum:
        """Climb on ever finer meshes, until the next finer mesh agrees on the log-likelihood.

        The result has the finer mesh's value. It counts as converged only if the last two meshes
        differ by less than ten times `_EXACT_TO`.
        """
        allowed_error = _EXACT_TO if self._is_large else _EXACT_TO / 1000
        for mesh, finer_mesh in itertools.pairwise(self._refining_meshes()):
            optimum = search.climb(replace(self, mesh=mesh), optimum.x, tolerance, after=optimum)
            finer_problem = replace(self, mesh=finer_mesh).problem()
            finer_value = finer_problem(optimum.x, False).value
            error = abs(finer_value - optimum.point.value)
            if error < allowed_error:
                break
        point = optimum.point._replace(value=finer_value)
        converged = optimum.converged and error < 10 * _EXACT_TO
        return replace(optimum, point=point, converged=converged)

    def _refining_meshes(self) -> list[Mesh]:
        """Return meshes of the depths 22, 30, 38 and 46, with ever more nodes for outer levels."""
        if isinstance(self.outer, NestedIntegral):
            node_counts = self.outer.node_counts
        else:
            node_counts = [0, 0, 0, 0]
        meshes = [
            Mesh(depth=min(22.0 + 8 * step, 46.0), outer=n_nodes)
            for step, n_nodes in enumerate(node_counts)
        ]
        if self.n_outer == 1 and self._is_large and not self.kernel.integrates:
            # A closed form ignores the depth, so the first mesh would repeat the coarse one.
            return meshes[1:]
        return meshes

    def _optimum_from_sample(self, search: Search) -> Optimum | None:
        """Fit a huge portfolio from the optimum of a sample, or return None if that is not safe.

        This takes three passes over the rows, where a pilot and a coarse climb take seven.
        """
        if self.sample is None or self.outer is not None:
            return None
        if self.panel.size < _HUGE or search.method != "newton":
            return None
        coarse_mesh = Mesh(_COARSE_DEPTH)
        sample = replace(self, panel=self.sample(), sample=None, mesh=coarse_mesh)
        holds_coordinates = self.basis.free != self.width
        if sample.panel.risks < _FEW_RISKS or holds_coordinates or self.width == 0:
            return None

        of_sample = maximise(sample.problem(), sample.starts()[0], maxiter=15, tolerance=0.1)
        if not of_sample.converged or of_sample.fixed.any():
            return None
        # The basis is orthonormal, so a weak direction is a class that the sample hardly has.
        information = -of_sample.point.hessian[: self.width, : self.width]
        eigenvalues = np.linalg.eigvalsh(information)
        if eigenvalues[0] < eigenvalues[-1] / 100:
            return None

        # This stops within 0.01 standard errors. The optimiser still takes its last step from
        # there, which leaves an error of about the square of that.
        tolerance = 1e-4
        if self.kernel.integrates:
            after_one_step = search.step(replace(self, mesh=coarse_mesh), of_sample.x)
            optimum = self._refine(search, after_one_step, tolerance)
        else:
            optimum = search.climb(self, of_sample.x, tolerance)
        if optimum.converged and not optimum.fixed.any():
            return optimum
        return None

    def quick(self) -> MixedObjective:
        """Return a cheaper likelihood, whose differences are right to about 0.001."""
        if isinstance(self.outer, CrossedIntegral):
            return replace(self, outer=replace(self.outer, thorough=False), mesh=Mesh(22.0))
        return replace(self, mesh=Mesh(18.0, outer=7))

    def is_ample(self, found: Optimum) -> bool:
        """Return whether the data are so many that this optimum needs no second start.

        A shape on its bound leaves doubt. The exception is the lack of extra zeros, where risks
        have several rows: these tell extra zeros from low levels, so there is no rival optimum.
        """
        n_rows = self.panel.size
        n_risks = self.panel.risks
        is_doubtful = found.fixed[self.width :].copy()
        if self.kernel.trailing and n_rows > 2 * n_risks:
            n_shapes = len(self.kernel.free_shapes)
            is_doubtful[n_shapes - self.kernel.trailing : n_shapes] = False
        if n_rows <= _FEW_ROWS or is_doubtful.any():
            return False
        if n_risks > _FEW_RISKS:
            return True
        # Fewer but large risks leave no doubt, if each shape lies many standard errors from zero.
        information = -found.point.hessian.diagonal()
        squared_t_ratios = (found.x**2 * information)[self.width :]
        smallest = squared_t_ratios.min(initial=np.inf)
        if n_rows > _MANY_ROWS and smallest > 5**2:
            return True
        return n_risks > _FEW_RISKS / 4 and smallest > 10**2

    def starts(self) -> list[Array]:
        """Return the values of ``x`` to climb from, with the likeliest first."""
        if self.kernel.counts:
            pilot = _pilot_for_counts(self)
        elif self.kernel.size_role == "exposure":
            pilot = _pilot_for_losses(self)
        else:
            pilot = _pilot_for_amounts(self.panel)

        between = pilot.between
        if self.n_outer:
            # The groupings share the variance that the pilot has found. It has a floor because near
            # zero the likelihood is convex in a standard deviation, and Newton's steps are wild.
            between = max(between / (1 + self.n_outer), 0.01)
        slopes = np.zeros(len(self.further) - self.n_outer)
        outer_sds = np.full(self.n_outer, min(between, 0.1) ** 0.5)
        starts = [
            np.concatenate([pilot.coordinates, shape, slopes, outer_sds])
            for shape in self._starting_shapes(between, pilot.within)
        ]

        is_crossed = isinstance(self.outer, CrossedIntegral)
        is_slow = is_crossed or (len(self.further) > 0 and self._is_large)
        if not is_slow:
            return starts
        if self.n_outer and self.variation is not None:
            return [self._improve_without_outer_levels(starts[0])]
        return starts[:1]

    def _starting_shapes(self, between: float, within: float) -> list[Array]:
        """Return starting values of the kernel's shapes that are parameters."""
        law = self.kernel.law
        shapes = self.kernel.starts(between, within)
        if law.tie:
            shapes = [shape[1:] for shape in shapes]
        if len(shapes[0]) == 0:
            # Without shapes, all the starts are the same.
            shapes = shapes[:1]
        if self.variation is not None:
            # Under heterogeneity, a standard deviation takes the place of the law's first shape.
            shapes = [np.hstack([law.to_sd(shape[0]), shape[1:]]) for shape in shapes]
        if law.shapes and not law.tie:
            # The simpler model on the boundary can be a separate, higher optimum.
            lower_bounds = [shape.lower for shape in law.shapes]
            row_shapes = shapes[0][len(lower_bounds) :]
            shapes = [*shapes, np.concatenate([lower_bounds, row_shapes])]
        return shapes

    def _improve_without_outer_levels(self, start: Array) -> Array:
        """Improve a start by a rough fit of the model without its outer groupings.

        The slopes of the heterogeneity take most of Newton's steps, which are far cheaper there.
        """
        inner_start = start[: -self.n_outer]
        outer_sds = start[-self.n_outer :]
        slope_shapes = self.further[: -self.n_outer]
        inner = replace(self, outer=None, further=slope_shapes, mesh=Mesh(_COARSE_DEPTH))
        optimum = maximise(inner.problem(), inner_start, maxiter=30, tolerance=1.0)
        if optimum.converged and not optimum.fixed[self.width :].any():
            return np.concatenate([optimum.x, outer_sds])
        return start

    def _grow_mixture(self, search: Search, n_classes: int) -> Optimum:
        """Fit a finite mixture by adding one class at a time, while that raises the likelihood.

        Each new class is tried from several starts.
        """
        law = FiniteLaw(1)
        unmixed = self._with_law(PointLaw())
        optimum = unmixed.optimum(search, None)
        outlier_level = _highest_level(self.panel, optimum.x)
        between = _pilot_for_counts(unmixed).between

        while law.count < n_classes:
            larger_law = FiniteLaw(law.count + 1)
            larger_model = self._with_law(larger_law)
            coordinates, law_shapes, other_shapes = self._split(optimum.x, law)
            candidates = []
            for law_start in larger_law.starts(between) + law.splits(law_shapes, outlier_level):
                start = np.concatenate([coordinates, law_start, 0.7 * other_shapes])
                candidates.append(search.climb(larger_model, start, tolerance=1e-5))
            larger = larger_model._with_classes_in_order(search, larger_law, best(candidates))
            if larger.point.value < optimum.point.value + 1e-6:
                return self._with_coinciding_classes(search, optimum, law, n_classes)
            optimum = larger
            law = larger_law
        return optimum

    def _with_classes_in_order(self, search: Search, law: FiniteLaw, optimum: Optimum) -> Optimum:
        """Put a finite mixture's classes in rising order of their levels, and finish the climb."""
        coordinates, law_shapes, other_shapes = self._split(optimum.x, law)
        shares, levels = law.classes(law_shapes)
        x = np.concatenate([coordinates, law.from_classes(shares, levels), other_shapes])
        return search.climb(self, x, after=optimum)

    def _with_coinciding_classes(
        self, search: Search, optimum: Optimum, law: FiniteLaw, n_classes: int
    ) -> Optimum:
        """Restate a fit under ``law`` as one with ``n_classes``, whose highest classes coincide."""
        coordinates, law_shapes, other_shapes = self._split(optimum.x, law)
        for size in range(law.count, n_classes):
            law_shapes = FiniteLaw(size).embed(law_shapes)

        # The law has a share for each class but the last, and then a level for each of those.
        # The data cannot tell the coinciding classes apart, so their shapes are held.
        is_coinciding = np.arange(1, n_classes) >= law.count
        problem = self.problem(search.report)
        problem.held[self.width : self.width + len(law_shapes)] = np.tile(is_coinciding, 2)
        start = np.concatenate([coordinates, law_shapes, other_shapes])
        restated = maximise(problem, start, search.maxiter)
        return replace(restated, iterations=restated.iterations + optimum.iterations)

    def _split(self, x: Array, law: FiniteLaw) -> list[Array]:
        """Split ``x`` into the coordinates, the shapes of ``law``, and the other shapes."""
        return np.split(x, [self.width, self.width + len(law.shapes)])

    def _with_law(self, law: FiniteLaw) -> MixedObjective:
        """Return the likelihood of the same rows under another mixing law."""
        return replace(self, kernel=self.kernel.under(law))


def _is_same_peak(rough: Optimum, exact: Optimum) -> bool:
    """Tell whether a rough climb has ended just below an exact optimum, and beside it.

    A rough climb stops up to 0.1 standard errors short, which loses up to 0.01 of log-likelihood.
    Twice those amounts are allowed.
    """
    if not (rough.converged and exact.converged):
        return False
    gap = rough.x - exact.x
    squared_distance = abs(gap @ exact.point.hessian @ gap)
    shortfall = exact.point.value - rough.point.value
    return squared_distance < 0.2**2 and -_EXACT_TO < shortfall < 0.02


def _fit_poisson(likelihood: Likelihood) -> Array:
    """Return the coordinates of a rough Poisson fit, which starts from the overall claim rate."""
    panel = likelihood.panel
    # The largest offset is taken out of the exponentials, so that they cannot overflow.
    (largest_offset,) = panel.total(lambda block, _: [block.offset.max()], add=max, design=False)

    def claims_and_exposure(block: Block, _: Array) -> Array:
        exposure = block.rows.total(np.exp(block.offset - largest_offset))
        return np.array([block.rows.claims, exposure]) @ block.count

    claims, exposure = panel.total(claims_and_exposure, design=False)
    log_rate = np.log(claims / exposure) - largest_offset
    start = panel.least_squares(lambda block: log_rate)
    kernel = PoissonKernel(PointLaw())
    poisson = MixedObjective(kernel, panel, likelihood.centre, likelihood.typical_claims)
    return maximise(poisson.problem(), start, maxiter=50, tolerance=1.0).x


def _pilot_for_counts(likelihood: Likelihood) -> _Pilot:
    """Fit a Poisson model, and estimate by moments the variance that it leaves unexplained.

    A count n with the mean m has the variance ``m + v·m²``, so ``v ≈ Σ((n - m)² - n) / Σm²``. The
    risks' totals give the variance between risks, and the single rows give that within them.
    """
    coordinates = _fit_poisson(likelihood)

    def moment_sums(block: Block, matrix: Array) -> Array:
        rows = block.rows
        row_means = np.exp(block.eta(matrix, coordinates))
        risk_means = rows.total(row_means)
        excess_of_risks = (rows.claims - risk_means) ** 2 - rows.claims
        excess_of_rows = rows.total((rows.y - row_means) ** 2 - rows.y)
        by_risk = [excess_of_risks, risk_means**2, excess_of_rows, rows.total(row_means**2)]
        return np.array(by_risk) @ block.count

    risk_excess, risk_squares, row_excess, row_squares = likelihood.panel.total(moment_sums)
    least_variance = 0.1 / likelihood.typical_claims
    between = np.clip(risk_excess / risk_squares, least_variance, 4.0)
    within = np.clip(row_excess / row_squares, least_variance, 4.0)
    return _Pilot(coordinates, between, within)


def _pilot_for_losses(likelihood: Likelihood) -> _Pilot:
    """Fit a quasi-Poisson model, and find the dispersion φ that its Tweedie deviance implies.

    Each row adds about φ to the deviance. But where claims are rare, each row with a claim adds
    about 3φ, its share of the zeros included. The deviance is divided by the smaller count.
    """
    coordinates = _pilot_for_counts(likelihood).coordinates
    power = likelihood.kernel.given.get("power", 1.5)

    def deviance_sums(block: Block, matrix: Array) -> Array:
        rows = block.rows
        mean = np.exp(block.eta(matrix, coordinates))
        row_deviance = rows.exposure ** (power - 1) * tweedie_deviance(rows.y, mean, power)
        row_degrees = np.where(rows.y > 0, 3.0, 0.0)
        return np.array([rows.total(row_deviance), rows.total(row_degrees)]) @ block.count

    deviance, degrees_if_rare = likelihood.panel.total(deviance_sums)
    dispersion = deviance / min(degrees_if_rare, likelihood.panel.size)
    return _Pilot(coordinates, between=0.3, within=max(dispersion, 1e-20))


def _pilot_for_amounts(panel: Panel) -> _Pilot:
    """Fit the log amounts by least squares, which no large claim can throw far."""

    def log_amounts(block: Block) -> Array:
        return np.log(block.rows.y / block.rows.counts)

    coordinates = panel.least_squares(lambda block: log_amounts(block) - block.offset)

    def squares_and_rows(block: Block, matrix: Array) -> Array:
        squares = (log_amounts(block) - block.eta(matrix, coordinates)) ** 2
        return np.array([block.rows.total(squares), block.rows.total(1.0)]) @ block.count

    sum_of_squares, n_rows = panel.total(squares_and_rows)
    return _Pilot(coordinates, between=0.3, within=max(sum_of_squares / n_rows, 1e-10))


def _highest_level(panel: Panel, x: Array) -> float:
    """Return a level for the risk that stands out most: ``(claims + 1) / (expected + 0.1)``."""

    def highest_in_block(block: Block, matrix: Array) -> list[float]:
        expected = block.rows.total(np.exp(block.eta(matrix, x)))
        levels = (block.rows.claims + 1) / (expected + 0.1)
        return [levels.max()]

    (highest,) = panel.total(highest_in_block, add=max)
    return highest


def approximated(exact: MixedObjective, rows: Portfolio, nodes: int) -> Objective | None:
    """Return the likelihood under a fixed number of nodes, as other software computes it.

    With several groupings, one node means Laplace's method on all the lognormal levels at once.
    The result is None if the model has no such approximation: when it needs no quadrature, or when
    crossed groupings are given more than one node.
    """
    kernel = exact.kernel
    if not rows.outer and not kernel.integrates:
        return None
    if rows.crossed and nodes > 1:
        return None
    if not rows.outer or nodes > 1:
        return replace(exact, mesh=Mesh(nodes=nodes, outer=nodes))
    if type(kernel.law) is LognormalLaw and exact.variation is None:
        return _JointLaplace(exact, rows)
    return MixedObjective.of(
        kernel, rows, exact.basis, exact.further, exact.variation, laplace=True
    )


class _JointLaplace(Objective):
    """Laplace's method on the risks' lognormal levels and the outer levels together.

    The work is done by an equivalent model, in which the risks are a last crossed grouping and the
    rows have no level of their own. The risks' standard deviation is the first shape of ``x``, but
    the last of that model, so this class only reorders the parameters.
    """

    def __init__(self, exact: MixedObjective, rows: Portfolio) -> None:
        self.basis = exact.basis
        self.shapes = exact.shapes
        kernel = exact.kernel.under(PointLaw())
        further = (*exact.further, exact.shapes[0])
        all_crossed = replace(rows, groupings=[], crossed=[*rows.outer, rows.risks])
        self._equivalent = MixedObjective.of(kernel, all_crossed, exact.basis, further)

        positions = np.arange(self.width + len(self.shapes))
        self._to_equivalent = np.append(np.delete(positions, self.width), self.width)
        self._from_equivalent = np.argsort(self._to_equivalent)

    def __call__(self, x: Array, derivatives: bool) -> Point:
        point = self._equivalent(x[self._to_equivalent], derivatives)
        if point.gradient.size == 0:
            return point
        order = self._from_equivalent
        return Point(point.value, point.gradient[order], point.hessian[np.ix_(order, order)])

    def starts(self) -> list[Array]:
        return [start[self._from_equivalent] for start in self._equivalent.starts()]

    def contributions(self, x: Array, derivatives: bool) -> tuple[Array, Array]:
        return self._equivalent.contributions(x[self._to_equivalent], derivatives)
