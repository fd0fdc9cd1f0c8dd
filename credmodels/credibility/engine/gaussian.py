"""The Gaussian mixed model behind every distribution-free model.

A row's variance is ``epv / weight`` about its risk's level. A `Dependence` says how the levels
vary. ``theta`` holds its parameters and then ``epv``.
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

_STEPS = 1000


@dataclass
class Sample:
    """A portfolio's residuals from provisional coefficients, and its design in a basis.

    The *columns* of a sample are those of the design, and then the residual.
    """

    rows: Portfolio
    basis: Array
    coefficients: Array

    @cached_property
    def residual(self) -> Array:
        return ratios(self.rows) - self.rows.design.dot(self.coefficients)

    @cached_property
    def mass(self) -> Array:
        """Each row's weight in its risk. Without groups, its copies are other risks."""
        return masses(self.rows) if self.rows.groupings else volumes(self.rows)

    @cached_property
    def nobs(self) -> float:
        return self.rows.nobs

    @cached_property
    def log_weights(self) -> float:
        logs, copies = np.log(volumes(self.rows)), self.rows.columns.get("freq_weights")
        return float(logs.sum() if copies is None else logs @ copies)

    def collapse(self, groups: Grouping) -> tuple[Array, Array, Array]:
        """Each group's weight, its mean of the columns, and the cross-products within groups."""
        design, width = self.rows.design, len(self.basis)
        weight, within = groups.sum(self.mass), np.zeros((width + 1, width + 1))
        means = np.empty((len(weight), width + 1), order="F")
        means[:, -1] = groups.sum(self.mass * self.residual) / weight
        deviation = means[:, -1].take(groups.codes)
        np.subtract(self.residual, deviation, out=deviation)
        within[-1, -1] = np.einsum("i,i,i->", self.mass, deviation, deviation)
        if design.n_cells == 1:
            means[:, :-1] = design.matrix(np.arange(1)) @ self.basis
            return weight, means, within
        shape = (len(weight), design.n_cells)
        table = sparse.csc_array((self.mass, (groups.codes, design.cell)), shape=shape)
        totals, moments = design.totals(self.mass), design.totals(self.mass * deviation)
        means[:, :-1] = 0
        for cells, matrix in design.chunks():
            matrix = matrix @ self.basis
            means[:, :-1] += table[:, cells[0] : cells[-1] + 1] @ matrix / weight[:, None]
            within[:-1, :-1] += cross(totals[cells], matrix)
            within[-1, :-1] += moments[cells] @ matrix
        within[:-1, :-1] -= cross(weight, means[:, :-1])
        within[:-1, -1] = within[-1, :-1]
        return weight, means, within


def volumes(rows: Portfolio) -> Array:
    """Each row's weight or exposure."""
    return rows.get("exposure" if "exposure" in rows.columns else "weights", 1)


def masses(rows: Portfolio) -> Array:
    """Each row's weight, times how often it occurs."""
    copies = rows.columns.get("freq_weights")
    return volumes(rows) if copies is None else volumes(rows) * copies


def ratios(rows: Portfolio) -> Array:
    """The response for one unit of weight."""
    return rows.y / rows.columns["exposure"] if "exposure" in rows.columns else rows.y


def cross(weight: Array, columns: Array) -> Array:
    """``columns' diag(weight) columns``."""
    return (columns.T * weight) @ columns


def solve(products: Array) -> tuple[Array, float]:
    """Least squares from the columns' cross-products: coordinates and residual sum of squares."""
    coordinates = np.linalg.solve(products[:-1, :-1], products[:-1, -1])
    return coordinates, products[-1, -1] - coordinates @ products[:-1, -1]


def squares(products: Array, coordinates: Array) -> float:
    """The residual sum of squares at given coordinates."""
    contrast = np.r_[-coordinates, 1]
    return float(contrast @ products @ contrast)


def check_epv(epv: float, sample: Sample) -> float:
    """Refuse a variance within risks that is zero but for rounding."""
    size = np.abs(ratios(sample.rows)[:1000]).mean()
    if not epv > 1e-24 * size**2 * sample.mass[:1000].mean():
        raise DataError(
            "The response does not vary within risks, so the process variance is zero and "
            "every risk would be its own premium. Check groups= and the response."
        )
    return float(epv)


class Dependence(ABC):
    """How risks' levels vary, and what that does to one sample."""

    #: Whether the covariance is linear in ``theta``, which gives the expected information.
    linear = True
    #: Whether a risk keeps one level, which every other dependence has as a special case.
    constant = False
    #: The bounds of the coordinates in which the likelihood is maximised.
    lower: Array
    upper: Array

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @abstractmethod
    def reduce(self, theta: Array) -> tuple[float, Array]:
        """With ``V`` the rows' covariance over epv: ``log|V·W|``, and the columns' ``D' V⁻¹ D``."""

    @abstractmethod
    def expand(self, x: Array, epv: float) -> Array:
        """``theta`` from the optimiser's coordinates."""

    @abstractmethod
    def contract(self, theta: Array) -> Array:
        """The inverse of `expand`."""

    def starts(self) -> list[Array]:
        return [
            np.clip(np.full(len(self.lower), size), self.lower, self.upper) for size in (1, 0.2)
        ]

    @abstractmethod
    def steps(self, theta: Array) -> Array:
        """Finite-difference steps in ``theta``."""

    def loglike(self, theta: Array, coordinates: Array | None, reml: bool) -> float:
        """The log-likelihood; without ``coordinates``, at their best values."""
        return self.evaluate(*self.reduce(theta), theta[-1], coordinates, reml)[0]

    def evaluate(
        self,
        logdet: float,
        products: Array,
        epv: float | None,
        coordinates: Array | None,
        reml: bool,
    ) -> tuple[float, float]:
        """The log-likelihood and epv, which unless given takes its best value."""
        sample = self.sample
        total = solve(products)[1] if coordinates is None else squares(products, coordinates)
        count = sample.nobs - reml * len(sample.basis)
        if reml:
            logdet += (
                np.linalg.slogdet(products[:-1, :-1])[1] - 2 * np.linalg.slogdet(sample.basis)[1]
            )
        epv = total / count if epv is None else epv
        return -(
            count * np.log(2 * np.pi * epv) - sample.log_weights + logdet + total / epv
        ) / 2, epv

    def maximise(
        self, coordinates: Array | None, reml: bool, search: Search
    ) -> tuple[Array, Optimum]:
        """``theta`` by maximum likelihood, with the coefficients and epv profiled out."""

        def profile(x: Array) -> tuple[float, float]:
            try:
                return self.evaluate(*self.reduce(self.expand(x, 1.0)), None, coordinates, reml)
            except np.linalg.LinAlgError:
                return np.nan, np.nan

        objective = smooth(lambda x: profile(x)[0], self.lower, self.upper)
        problem = Problem(
            objective, self.lower, self.upper, np.zeros(len(self.lower), bool), search.report
        )
        found = best([search.maximise(problem, each) for each in self.starts()])
        with np.errstate(all="ignore"):
            return self.expand(found.x, check_epv(profile(found.x)[1], self.sample)), found

    def covariance(self, theta: Array, fixed: Array, reml: bool) -> tuple[Array, Array]:
        """The covariance of ``theta`` from the information, and which entries have none."""
        steps = self.steps(theta)

        def function(move: Array) -> float:
            moved = theta.copy()
            moved[~fixed] += move * steps[~fixed]
            logdet, products = self.reduce(moved)
            # Without the data's term, the curvature is the expected information.
            if self.linear:
                products[-1], products[:, -1] = 0, 0
            value = self.evaluate(logdet, products, moved[-1], None, reml)[0]
            return value if self.linear else -value

        information = np.zeros((len(theta), len(theta)))
        with np.errstate(all="ignore"):
            second = differentiate(function, np.zeros((~fixed).sum()), 1.0)[1]
        # A step is a thousandth of a parameter's size. Flatness is judged in units of that size.
        information[np.ix_(~fixed, ~fixed)] = np.nan_to_num(second) * _STEPS**2
        covariance, open_ = invert_information(information, fixed)
        return covariance * np.outer(steps, steps) * _STEPS**2, fixed | open_
