"""A portfolio cut into blocks of whole risks, with equal risks stored once.

The likelihood, score and Hessian are plain sums over blocks, so memory is bounded by a block.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from credmodels._types import Array, Values
from credmodels.data.formula.basis import Basis
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import combine, rarely_repeats
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.terms import Rows

#: Rows in a block: small enough for the arrays over nodes to stay in cache.
_BLOCK_ROWS = 8192
#: The padding that takes as long as starting on another block.
_PADDING = 4096
#: Bytes of design matrix kept between iterations. Further blocks rebuild theirs.
_CACHE = 2**27
_T = TypeVar("_T")


@dataclass
class Block:
    """R distinct risks of T rows each. A shorter one is padded with rows of no weight."""

    rows: Rows
    offset: Array  # (T, R)
    #: The design cells in use, and each row's place among them. One line of places is
    #: enough when no risk's rating factors change.
    cells: Array
    local: Array  # (T, R) or (1, R)
    #: How many risks of the portfolio each stands for.
    count: Array  # (R,)
    #: Whatever else the model needs of each row, such as its outer grouping.
    extra: dict[str, Array] = field(default_factory=dict)  # (T, R)
    matrix: Array | None = None

    def eta(self, matrix: Array, x: Array) -> Array:
        """The rows' linear predictors, at the coordinates with which ``x`` begins."""
        return (matrix @ x[: matrix.shape[1]])[self.local] + self.offset

    def _fold(self, values: Array) -> Array:
        return values.sum(axis=-2, keepdims=True) if len(self.local) < values.shape[-2] else values

    def to_cells(self, values: Array) -> Array:
        """Cell totals of a (T, R) array, over all the risks that the block stands for."""
        weights = self._fold(values) * self.count
        return np.bincount(self.local.ravel(), weights.ravel(), len(self.cells))

    def by_risk(self, values: Array, matrix: Array) -> Array:
        """For each (T, R) array in a stack, each risk's ``Σ value·x``, one below the other."""
        values = self._fold(values).swapaxes(1, 2)
        places = np.broadcast_to(self.local.T, values.shape).ravel()
        starts = np.arange(0, values.size + 1, values.shape[2])
        shape = (len(starts) - 1, len(self.cells))
        return sparse.csr_array((values.ravel(), places, starts), shape=shape) @ matrix

    def average(self, share: Array, matrix: Array) -> Array:
        """Each risk's mean design row (R, P), under shares that sum to one."""
        return matrix[self.local[0]] if len(self.local) == 1 else self.by_risk(share[None], matrix)

    def scatter(self, weight: Array, share: Array, mean: Array, matrix: Array) -> Values:
        """``Σ weight·Cov(x)`` under those shares, which is the Hessian of ``log Σ exp(eta)``."""
        if len(self.local) == 1:
            return 0.0
        return self.gram(weight * share, None, matrix) - (mean.T * (weight * self.count)) @ mean

    def gram(self, diagonal: Array, factors: Array | None, matrix: Array) -> Array:
        """``Σ X' (diag(diagonal) + factors' factors) X`` over the risks."""
        totals, extra = self.to_cells(diagonal), np.zeros(())
        if factors is not None:
            factors = self._fold(factors)
            count, size, _ = factors.shape
            if size == 1:
                totals += self.to_cells(np.einsum("jtr,jtr->tr", factors, factors))
            elif count < size:
                sums = self.by_risk(factors * np.sqrt(self.count), matrix)
                extra = sums.T @ sums
            else:
                pairs = np.einsum("jtr,jur->tur", factors, factors) * self.count
                places = np.broadcast_arrays(self.local[:, None], self.local[None])
                entries = (pairs.ravel(), tuple(each.ravel() for each in places))
                extra = matrix.T @ (sparse.coo_array(entries, (len(matrix),) * 2) @ matrix)
        if len(totals) > 1000 and (totals <= 0).all():
            # BLAS multiplies a matrix by its own transpose in half the time.
            root = np.sqrt(-totals)[:, None] * matrix
            return extra - root.T @ root
        return matrix.T @ (totals[:, None] * matrix) + extra


class Panel:
    """The blocks of a portfolio. ``slot`` gives each risk's place among the distinct ones."""

    def __init__(
        self,
        portfolio: Portfolio,
        kernel: Kernel,
        basis: Basis | None = None,
        extra: Mapping[str, Array] | None = None,
    ) -> None:
        self.design, self.basis = portfolio.design, basis or Basis(np.eye(portfolio.design.width))
        self.blocks: list[Block] = []
        self.room = _CACHE
        arrays = _row_arrays(portfolio) | dict(extra or {})
        self.truncated = bool(np.any(arrays.get("deductible", 0)))
        if kernel.size_role == "exposure" and "exposure" in portfolio.columns:
            arrays["exposure"] = portfolio.columns["exposure"]
        if portfolio.groupings:
            codes, multiplicity = portfolio.risks.codes, None
            ordered = (codes[1:] >= codes[:-1]).all()
            order = np.arange(len(codes)) if ordered else np.argsort(codes, kind="stable")
            sizes = np.bincount(codes)
        else:
            multiplicity = arrays.pop("weight", None)
            order, sizes = np.arange(len(portfolio.y)), np.ones(len(portfolio.y), dtype=int)
        starts = np.cumsum(sizes) - sizes
        which, example = self._distinct(arrays, order, starts)
        count = np.bincount(which, multiplicity).astype(float)

        cell = self.design.cell[order]
        changes = np.minimum.reduceat(cell, starts) != np.maximum.reduceat(cell, starts)
        sizes, changes, starts = sizes[example], changes[example], starts[example]
        # A block's risks are of about one size, and either all or none of them change their cell.
        # Neighbours share a cell, so that a block's design is small.
        kind, first = combine([changes, sizes], len(sizes))
        rising = np.lexsort([sizes[first], changes[first]])
        kind, first = np.argsort(rising)[kind], first[rising]
        key = kind * self.design.n_cells + cell[starts]
        by_kind = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
        place = np.empty_like(by_kind)
        place[by_kind] = np.arange(len(by_kind))
        self.slot = place[which]
        for risks in np.split(by_kind, _cuts(changes[first], sizes[first], np.bincount(kind))):
            size = sizes[risks[-1]]
            # A kernel that sums a risk's rows before it integrates can take longer blocks.
            most = np.clip(512 * size * kernel.sufficient, _BLOCK_ROWS, 8 * _BLOCK_ROWS)
            for part in np.array_split(risks, min(-(-len(risks) * size // most), len(risks))):
                steps = np.arange(sizes[part].max())[:, None]
                real = steps < sizes[part]
                rows = order[starts[part] + steps * real]
                self.blocks.append(
                    _block(arrays, self.design.cell, rows, real, changes[part[0]], count[part])
                )
        self.risks = count.sum()
        self.size = sum(block.offset.size for block in self.blocks)

    def _distinct(self, arrays: dict[str, Array], order: Array, starts: Array) -> tuple[Array, ...]:
        """Which distinct risk each risk is, and one example of each."""
        rows = len(order)
        if self.design.n_cells > max(rows / 2, 500) or any(map(rarely_repeats, arrays.values())):
            return np.arange(len(starts)), np.arange(len(starts))
        codes = (pd.factorize(each)[0] for each in arrays.values())
        row, example = combine(itertools.chain([self.design.cell], codes), rows)
        if len(starts) == rows:
            return combine([row[order]], rows)
        # A risk is a multiset of rows: sum two random 64-bit tags a row, in any order.
        tags = np.random.default_rng(0).integers(2**64, size=(2, len(example)), dtype=np.uint64)
        row = row[order]
        sums = (pd.factorize(np.add.reduceat(each[row], starts))[0] for each in tags)
        return combine(sums, len(starts))

    def __sizeof__(self) -> int:
        """Roughly, so that Dask knows what it keeps."""
        return int(24 * self.size + sum(each.nbytes for each in getattr(self.design, "values", [])))

    def map(self, function: Callable[[Block, Array], _T], design: bool = True) -> Iterator[_T]:
        """``function`` of each block, and if wanted of its cells' design in the basis."""
        build = None
        for block in self.blocks:
            matrix = block.matrix if design else np.zeros(0)
            if matrix is None:
                build = build or self.design.in_basis(self.basis.matrix)
                matrix = build(block.cells)
                if matrix.nbytes <= self.room:
                    block.matrix, self.room = matrix, self.room - matrix.nbytes
            yield function(block, matrix)

    def total(
        self, function: Callable[[Block, Array], Values], add: Any = np.add, design: bool = True
    ) -> Any:
        """Each entry of `map`'s results, summed over the blocks."""
        return functools.reduce(lambda a, b: list(map(add, a, b)), self.map(function, design))

    def mean(self, function: Callable[[Block], Array]) -> Array:
        """The average over the rows of a (..., T, R) array."""

        def sums(block: Block, _: Array) -> list[Array]:
            weight = block.rows.weigh(np.ones(block.offset.shape)) * block.count
            return [(function(block) * weight).sum(axis=(-2, -1)), weight.sum()]

        return np.divide(*self.total(sums, design=False))

    def least_squares(self, target: Callable[[Block], Values]) -> Array:
        """The coordinates whose predictors, without offsets, come closest to ``target``."""
        free = self.basis.free

        def products(block: Block, matrix: Array) -> tuple[Array, Array]:
            weight, matrix = block.rows.weigh(np.ones_like(block.offset)), matrix[:, :free]
            return block.gram(weight, None, matrix), block.to_cells(weight * target(block)) @ matrix

        gram, moment = self.total(products)
        return np.r_[np.linalg.lstsq(gram, moment, rcond=None)[0], self.basis.held]


def _cuts(changes: Array, sizes: Array, counts: Array) -> list[int]:
    """Where to part risks that are in order of kind, so that little is padded."""
    cuts, risks, rows = [0], 0, 0
    for at, (size, count) in enumerate(zip(sizes.tolist(), counts.tolist(), strict=True)):
        # Large risks come in endless sizes, so a fifth of their block may be padding too.
        spare = _PADDING + (risks * size // 5 if size > 16 else 0)
        if risks and (changes[at] != changes[at - 1] or risks * size - rows > spare):
            cuts.append(cuts[-1] + risks)
            risks = rows = 0
        risks, rows = risks + count, rows + count * size
    return cuts[1:]


def _block(
    arrays: dict[str, Array], cell: Array, rows: Array, real: Array, changing: bool, count: Array
) -> Block:
    values = {name: each[rows] for name, each in arrays.items()}
    if not real.all():
        values["weight"] = real * values.get("weight", 1.0)
    offset, cell = values.pop("offset", np.zeros(rows.shape)), cell[rows if changing else rows[:1]]
    own = Rows(**{each.name: values.pop(each.name) for each in fields(Rows) if each.name in values})
    if side := [values.pop(name) for name in arrays if name.startswith("zero ")]:
        own.side = np.array(side)
    local, cells = pd.factorize(cell.ravel())
    return Block(own, offset, cells, local.reshape(cell.shape), count, values)


def _row_arrays(portfolio: Portfolio) -> dict[str, Array]:
    """The fields of `Rows`, and the offset, for every row."""
    columns, arrays = portfolio.columns, {"y": portfolio.y}
    if columns.keys() & {"exposure", "offset", "manual"}:
        arrays["offset"] = portfolio.offset
    for role, name in (("freq_weights", "weight"), ("counts",) * 2, ("deductible",) * 2):
        if role in columns:
            arrays[name] = columns[role]
    if zeros := portfolio.sides.get("zero_inflation"):
        arrays |= {f"zero {at}": each for at, each in enumerate(zeros.matrix(zeros.cell).T)}
    if "limit" in columns:
        arrays["exact"] = (portfolio.y < columns["limit"]).astype(float)
        arrays["y"] = np.minimum(portfolio.y, columns["limit"])
    return arrays
