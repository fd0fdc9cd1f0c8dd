"""Bühlmann-Straub on risks that lie with Dask's workers, as their weights and means."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from .._types import Array
from ..data.basis import Basis, null_space, of_root, refuse_collinear, stack, triangle
from ..data.partitions import Partitions
from ..data.portfolio import Portfolio
from ..data.tasks import gather, lazily
from .gaussian import Sample, cross, masses, ratios
from .nested import Nested, Tier


class Part(NamedTuple):
    """One partition. Its columns are the design's own and the ratio, as no basis is known yet."""

    leaves: Tier
    copies: Any
    #: The design's triangle, and the sums that add up over partitions.
    root: Array
    sums: list[Any]


def collapsed(rows: Portfolio) -> Part:
    width, mass = rows.design.width, masses(rows)
    nested = Nested(Sample(rows, np.eye(width), np.zeros(width)))
    sums = [
        nested.within,
        mass.sum(),
        rows.design.sum(mass * ratios(rows)),
        nested.sample.log_weights,
    ]
    return Part(
        nested.leaves,
        nested.copies,
        triangle(rows.design, rows.design.totals(mass)) * np.sqrt(mass.sum()),
        sums,
    )


class RemoteNested(Nested):
    """Its own ``leaves`` are a sample, for starts and steps. Its sums are over all the risks."""

    _held: list[Any]
    #: What takes a partition's columns to the basis and the residual.
    _columns: Array

    @classmethod
    def of(cls, held: list[Any], parts: Partitions) -> RemoteNested:
        roots, sums = zip(*gather(lazily(lambda each: (each.root, each.sums), held)), strict=True)
        within, mass, moment, log_weights = map(sum, zip(*sums, strict=True))
        root = functools.reduce(stack, roots) / np.sqrt(mass)
        refuse_collinear(parts.witness.design, null_space(root))
        basis = cast(Basis, of_root(root)).matrix
        coefficients = basis @ (moment @ basis) / mass
        # The witness has every level, which a fair sample may lack.
        sample = Sample(
            parts.sample if parts.sample.design.n_cells > 1 else parts.witness, basis, coefficients
        )
        sample.nobs, sample.log_weights = parts.nobs, log_weights
        nested = cls(sample)
        nested._held, nested.size = held, parts.risks
        nested._columns = np.block([[basis, -coefficients[:, None]], [np.zeros(len(basis)), 1]])
        nested.within = nested._columns.T @ within @ nested._columns
        return nested

    def _sum(self, function: Callable[[Part], Any]) -> Any:
        return sum(gather(lazily(function, self._held)))

    def total(self, tier: Tier, weigh: Callable[[Array], Array]) -> float:
        return float(self._sum(lambda each: (each.copies * weigh(each.leaves.precision)).sum()))

    def cross(self, tier: Tier, weigh: Callable[[Array], Array]) -> Array:
        columns = self._columns
        return self._sum(
            lambda each: cross(
                each.copies * weigh(each.leaves.precision), each.leaves.means @ columns
            )
        )
