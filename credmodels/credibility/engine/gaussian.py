"""The Gaussian mixed model behind every distribution-free model.

A row's ratio is ``x'β``, plus its risk's level, plus noise with the variance ``epv / weight``. A
`Dependence` says how the levels vary. The vector ``theta`` holds its parameters, and then epv.

Write W for the diagonal matrix of the rows' weights, ``epv·V`` for the rows' covariance matrix, and
D for the *columns*: those of the design, and then the response's residual. The data enter the
likelihood only through ``log|V·W|`` and the small matrix of *cross-products* ``D'V⁻¹D``. Each
dependence computes those two in its own way, without forming V.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.data.grouping import Grouping
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.special import differentiate
from credmodels.errors import DataError
from credmodels.estimation.fitting.objective import Search
from credmodels.estimation.fitting.optimiser import (
    Optimum,
    Problem,
    best,
    invert_information,
    smooth,
)

#: A finite-difference step from `Dependence.steps` is about a thousandth of its parameter's size.
_STEPS_IN_A_SIZE = 1000


def volumes(rows: Portfolio) -> Array:
    """Return each row's exposure if it has one, and otherwise its weight, which defaults to one."""
    if "exposure" in rows.columns:
        return rows.get("exposure", 1)
    return rows.get("weights", 1)


def masses(rows: Portfolio) -> Array:
    """Return each row's volume times its frequency weight."""
    copies = rows.columns.get("freq_weights")
    if copies is None:
        return volumes(rows)
    return volumes(rows) * copies


def ratios(rows: Portfolio) -> Array:
    """Return each row's response for one unit of volume."""
    if "exposure" in rows.columns:
        return rows.y / rows.columns["exposure"]
    return rows.y


def cross(weight: Array, columns: Array) -> Array:
    """Return the weighted cross-products ``columns' diag(weight) columns``."""
    return (columns.T * weight) @ columns


def solve(products: Array) -> tuple[Array, float]:
    """Regress the last column on the others, from their cross-products.

    The result is the least-squares coordinates and the residual sum of squares.
    """
    xx = products[:-1, :-1]
    xy = products[:-1, -1]
    yy = products[-1, -1]
    coordinates = np.linalg.solve(xx, xy)
    return coordinates, yy - coordinates @ xy


def residual_squares(products: Array, coordinates: Array) -> float:
    """Return the residual sum of squares of that regression, at the given coordinates."""
    contrast = np.append(-coordinates, 1)
    return float(contrast @ products @ contrast)


@dataclass
class Sample:
    """A portfolio as the Gaussian model sees it.

    The sample's *columns* are the P columns of ``design @ basis``, and then the residual of the
    ratios from the provisional ``coefficients``. *Coordinates* are coefficients of those P columns.
    """

    rows: Portfolio
    basis: Array
    coefficients: Array

    @cached_property
    def residual(self) -> Array:
        """Each row's ratio, less its mean under the provisional coefficients."""
        return ratios(self.rows) - self.rows.design.dot(self.coefficients)

    @cached_property
    def mass(self) -> Array:
        """Each row's weight within its risk.

        Without groups, a row's copies are other risks, so its frequency weight does not count here.
        """
        return masses(self.rows) if self.rows.groupings else volumes(self.rows)

    @cached_property
    def nobs(self) -> float:
        """The number of observations, counting each row's copies."""
        return self.rows.nobs

    @cached_property
    def log_weights(self) -> float:
        """``log|W|``: the sum of the observations' log volumes."""
        log_volumes = np.log(volumes(self.rows))
        copies = self.rows.columns.get("freq_weights")
        if copies is None:
            return float(log_volumes.sum())
        return float(log_volumes @ copies)

    def collapse(self, groups: Grouping) -> tuple[Array, Array, Array]:
        """Summarise the columns by group.

        The result is the G groups' weights (G,), their weighted means of the columns (G, P + 1),
        and the columns' cross-products about those means (P + 1, P + 1).
        """
        design = self.rows.design
        n_columns = len(self.basis) + 1
        weight = groups.sum(self.mass)
        means = np.empty((len(weight), n_columns), order="F")
        within = np.zeros((n_columns, n_columns))

        # The residual is the last column. Its deviations overwrite a temporary array.
        means[:, -1] = groups.sum(self.mass * self.residual) / weight
        deviation = means[:, -1].take(groups.codes)
        np.subtract(self.residual, deviation, out=deviation)
        within[-1, -1] = np.einsum("i,i,i->", self.mass, deviation, deviation)

        if design.n_cells == 1:
            # All rows share one row of the design, so its columns do not vary within groups.
            means[:, :-1] = design.matrix(np.arange(1)) @ self.basis
            return weight, means, within

        # The design's columns are summed over its cells, which are its distinct rows.
        group_by_cell = sparse.csc_array(
            (self.mass, (groups.codes, design.cell)), shape=(len(weight), design.n_cells)
        )
        cell_mass = design.totals(self.mass)
        cell_deviation = design.totals(self.mass * deviation)
        means[:, :-1] = 0
        for cells, matrix in design.chunks():
            matrix = matrix @ self.basis
            group_by_chunk = group_by_cell[:, cells[0] : cells[-1] + 1]
            means[:, :-1] += group_by_chunk @ matrix / weight[:, None]
            within[:-1, :-1] += cross(cell_mass[cells], matrix)
            within[-1, :-1] += cell_deviation[cells] @ matrix
        within[:-1, :-1] -= cross(weight, means[:, :-1])
        within[:-1, -1] = within[-1, :-1]
        return weight, means, within


def check_epv(epv: float, sample: Sample) -> float:
    """Return the variance within risks, or raise an error if it is zero but for rounding.

    It counts as zero if a row's standard deviation is at most 1e-12 of a typical ratio. The first
    thousand rows show what is typical.
    """
    typical_ratio = np.abs(ratios(sample.rows)[:1000]).mean()
    typical_weight = sample.mass[:1000].mean()
    if not epv > 1e-24 * typical_ratio**2 * typical_weight:
        raise DataError(
            "The response does not vary within risks, so the process variance is zero and "
            "every risk would be its own premium. Check groups= and the response."
        )
    return float(epv)


class Dependence(ABC):
    """A model of how the risks' levels vary, applied to one sample.

    The optimiser does not work on ``theta`` but on a vector ``x``, which is free of the response's
    scale and leaves out epv. `expand` and `contract` convert between the two.
    """

    #: Whether the rows' covariance is linear in ``theta``. If so, `covariance` uses the expected
    #: information, and otherwise the observed one.
    linear = True
    #: Whether each risk keeps one level, which every other dependence has as a special case.
    constant = False
    #: The bounds of the optimiser's ``x``.
    lower: Array
    upper: Array

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @abstractmethod
    def reduce(self, theta: Array) -> tuple[float, Array]:
        """Return ``log|V·W|`` and the cross-products ``D'V⁻¹D``, as the module defines them."""

    @abstractmethod
    def expand(self, x: Array, epv: float) -> Array:
        """Return ``theta`` from the optimiser's ``x`` and epv."""

    @abstractmethod
    def contract(self, theta: Array) -> Array:
        """Return the optimiser's ``x`` from ``theta``. This is the inverse of `expand`."""

    def starts(self) -> list[Array]:
        """Return the values of ``x`` that the optimiser starts from."""
        ones = np.ones(len(self.lower))
        return [np.clip(size * ones, self.lower, self.upper) for size in (1, 0.2)]

    @abstractmethod
    def steps(self, theta: Array) -> Array:
        """Return a finite-difference step for each entry of ``theta``."""

    def loglike(self, theta: Array, coordinates: Array | None, reml: bool) -> float:
        """Return the log-likelihood. Without ``coordinates``, they take their best values."""
        logdet, products = self.reduce(theta)
        loglike, _ = self.evaluate(logdet, products, theta[-1], coordinates, reml)
        return loglike

    def evaluate(
        self,
        logdet: float,
        products: Array,
        epv: float | None,
        coordinates: Array | None,
        reml: bool,
    ) -> tuple[float, float]:
        """Return the log-likelihood and epv, from the results of `reduce`.

        With N observations and the generalised residual sum of squares RSS, the log-likelihood is::

            -[N·log(2π·epv) - log|W| + log|V·W| + RSS/epv] / 2

        REML takes the number of coefficients off N, and adds ``log|X'V⁻¹X|`` inside the bracket,
        where X is the design. If ``coordinates`` is None, they minimise RSS. If ``epv`` is None, it
        takes its best value, RSS/N.
        """
        sample = self.sample
        if coordinates is None:
            _, rss = solve(products)
        else:
            rss = residual_squares(products, coordinates)

        df = sample.nobs
        if reml:
            df = df - len(sample.basis)
            # The products are those of X·basis, so the basis's determinant is taken out again.
            _, logdet_in_basis = np.linalg.slogdet(products[:-1, :-1])
            _, logdet_of_basis = np.linalg.slogdet(sample.basis)
            logdet += logdet_in_basis - 2 * logdet_of_basis

        if epv is None:
            epv = rss / df
        deviance = df * np.log(2 * np.pi * epv) - sample.log_weights + logdet + rss / epv
        return -deviance / 2, epv

    def maximise(
        self, coordinates: Array | None, reml: bool, search: Search
    ) -> tuple[Array, Optimum]:
        """Estimate ``theta`` by maximum likelihood, and return it with the optimum in ``x``.

        Epv is profiled out. So are the coefficients, unless ``coordinates`` fixes them.
        """

        def loglike_and_epv(x: Array) -> tuple[float, float]:
            try:
                # V does not depend on the value of epv, so one serves.
                logdet, products = self.reduce(self.expand(x, 1.0))
                return self.evaluate(logdet, products, None, coordinates, reml)
            except np.linalg.LinAlgError:
                return np.nan, np.nan

        objective = smooth(lambda x: loglike_and_epv(x)[0], self.lower, self.upper)
        none_held = np.zeros(len(self.lower), dtype=bool)
        problem = Problem(objective, self.lower, self.upper, none_held, search.report)
        optimum = best([search.maximise(problem, start) for start in self.starts()])
        with np.errstate(all="ignore"):
            _, epv = loglike_and_epv(optimum.x)
            theta = self.expand(optimum.x, check_epv(epv, self.sample))
        return theta, optimum

    def covariance(self, theta: Array, fixed: Array, reml: bool) -> tuple[Array, Array]:
        """Return the covariance of ``theta`` from the information, and which entries have none.

        An entry has none if it is ``fixed``, or if the data do not identify it.
        """
        steps = self.steps(theta)
        free = ~fixed

        def criterion(move: Array) -> float:
            """The function whose Hessian is the information. ``move`` is counted in steps."""
            moved = theta.copy()
            moved[free] += move * steps[free]
            logdet, products = self.reduce(moved)
            if self.linear:
                # Without the data's term, the likelihood's curvature is the expected information.
                products[-1] = 0
                products[:, -1] = 0
            loglike, _ = self.evaluate(logdet, products, moved[-1], None, reml)
            return loglike if self.linear else -loglike

        with np.errstate(all="ignore"):
            _, hessian = differentiate(criterion, np.zeros(free.sum()), 1.0)
        # Flatness is judged in units of each parameter's size, so the information is put in those.
        information = np.zeros((len(theta), len(theta)))
        information[np.ix_(free, free)] = np.nan_to_num(hessian) * _STEPS_IN_A_SIZE**2
        relative_covariance, unidentified = invert_information(information, fixed)
        covariance = relative_covariance * np.outer(steps, steps) * _STEPS_IN_A_SIZE**2
        return covariance, fixed | unidentified
