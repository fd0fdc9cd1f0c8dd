"""A portfolio cut into blocks of whole risks, with equal risks stored once.

The log-likelihood, the score and the Hessian are plain sums over the blocks, so the memory that
they need is bounded by the size of a block. The package's docstring defines R, T, C and W.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from credmodels._types import Array, Values
from credmodels.data.formula.basis import Basis
from credmodels.data.formula.design import Design, level_dummies
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import combine, is_mostly_distinct
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.terms import Rows

#: The rows in a block. They are few enough for the arrays over quadrature nodes to stay in cache.
_BLOCK_ROWS = 8192
#: Computing this many rows of padding takes as long as starting on another block.
_PADDING = 4096
#: The bytes of design matrix that are kept between iterations. Further blocks rebuild theirs.
_CACHE = 2**27
#: The names of the columns of the zero-inflation design begin with this.
_ZERO_PREFIX = "zero "

_Result = TypeVar("_Result")
#: A rule that combines two blocks' values into one, such as `numpy.add` or `max`.
Combiner = Callable[[Values, Values], Values]


@dataclass
class Block:
    """R distinct risks of T rows each. A shorter risk is padded with rows of zero weight.

    A block does not hold a design row for each of its rows. The methods take ``matrix`` (C, W),
    which has one row for each of the block's cells. In their formulas, X is one risk's design
    (T, W), and a sum over the risks counts each risk ``count`` times.
    """

    rows: Rows
    offset: Array  # (T, R)
    #: The cells of the portfolio's design that this block uses.
    cells: Array  # (C,)
    #: Each row's position in ``cells``. It has one line if no risk's rating factors change.
    local: Array  # (T, R) or (1, R)
    #: How many risks of the portfolio each distinct risk stands for.
    count: Array  # (R,)
    #: Where each cell's levels stand among the effects of the shrunk terms.
    levels: Array  # (C, shrunk terms)
    #: Whatever else the model needs of each row, such as its outer group.
    extra: dict[str, Array] = field(default_factory=dict)  # (T, R)
    #: The design of the cells, if `Panel.map` has had room to keep it.
    matrix: Array | None = None  # (C, W)

    @property
    def has_one_cell_per_risk(self) -> bool:
        """Whether all the rows of a risk share one design row."""
        return len(self.local) == 1

    def eta(self, matrix: Array, x: Array) -> Array:
        """Return the rows' linear predictors (T, R), at the coordinates with which ``x`` begins."""
        coordinates = x[: matrix.shape[1]]
        return (matrix @ coordinates)[self.local] + self.offset

    def dummies(self, n_effects: int) -> Any:
        """Return the sparse design (C, effects) of the shrunk terms."""
        return level_dummies(self.levels, n_effects)

    def row_weights(self) -> Array:
        """Return each row's weight within its risk (T, R), which is zero for padding."""
        return self.rows.weigh(np.ones(self.offset.shape))

    def to_cells(self, values: Array) -> Array:
        """Sum ``values`` (T, R) by cell (C,), over all the risks that the block stands for."""
        totals = self._sum_shared_rows(values) * self.count
        return np.bincount(self.local.ravel(), weights=totals.ravel(), minlength=len(self.cells))

    def by_risk(self, values: Array, matrix: Array) -> Array:
        """Return each risk's ``X'v``, for each v in the stack ``values`` (J, T, R).

        The J results lie one below the other, so the shape is (J·R, W).
        """
        values = self._sum_shared_rows(values).swapaxes(1, 2)  # (J, R, T)
        # A sparse matrix with one line for each (j, risk) puts the values in their cells' columns.
        columns = np.broadcast_to(self.local.T, values.shape).ravel()
        line_starts = np.arange(0, values.size + 1, values.shape[2])
        shape = (len(line_starts) - 1, len(self.cells))
        return sparse.csr_array((values.ravel(), columns, line_starts), shape=shape) @ matrix

    def average(self, share: Array, matrix: Array) -> Array:
        """Return each risk's mean design row (R, W), under shares (T, R) that sum to one."""
        if self.has_one_cell_per_risk:
            return matrix[self.local[0]]
        return self.by_risk(share[None], matrix)

    def scatter(self, weight: Array, share: Array, mean: Array, matrix: Array) -> Values:
        """Return ``Σ weight·Cov(design row)`` over the risks (W, W), under the rows' shares.

        ``mean`` is the `average` under the same shares. If the shares are proportional to
        ``exp(eta)``, a risk's covariance is the Hessian of ``log Σ exp(eta)`` in the coordinates.
        """
        if self.has_one_cell_per_risk:
            return 0.0
        mean_of_squares = self.gram(weight * share, None, matrix)
        square_of_means = (mean.T * (weight * self.count)) @ mean
        return mean_of_squares - square_of_means

    def gram(self, diagonal: Array, factors: Array | None, matrix: Any, other: Any = None) -> Any:
        """Return ``Σ X'(diag(diagonal) + factors'factors)X`` over the risks (W, W).

        This turns a Hessian in eta, in the form that `Terms` holds it, into the Hessian in the
        coordinates. ``diagonal`` is (T, R) and ``factors`` is (J, T, R). If an ``other`` design is
        given, it takes the place of the second X, and either design may be sparse.
        """
        cell_totals = self.to_cells(diagonal)
        of_factors = 0
        if factors is not None:
            factors = self._sum_shared_rows(factors)
            if factors.shape[1] == 1:
                # With one design row for each risk, factors'factors is a single number.
                cell_totals += self.to_cells(np.einsum("jtr,jtr->tr", factors, factors))
            else:
                of_factors = self._gram_of_factors(factors, matrix, other)
        if other is not None:
            return matrix.T @ (sparse.diags_array(cell_totals) @ other) + of_factors
        if len(cell_totals) > 1000 and (cell_totals <= 0).all():
            # BLAS multiplies a matrix by its own transpose in half the time.
            root = np.sqrt(-cell_totals)[:, None] * matrix
            return of_factors - root.T @ root
        return matrix.T @ (cell_totals[:, None] * matrix) + of_factors

    def _gram_of_factors(self, factors: Array, matrix: Any, other: Any) -> Any:
        """Return ``Σ X'factors'factors X``, multiplied out in the order that suits the shapes."""
        n_factors, n_rows, _ = factors.shape
        if n_factors < n_rows:
            weighted = factors * np.sqrt(self.count)
            projected = self.by_risk(weighted, matrix)  # (J·R, W)
            return projected.T @ (projected if other is None else self.by_risk(weighted, other))
        row_pairs = np.einsum("jtr,jur->tur", factors, factors) * self.count  # (T, T, R)
        first_cell, second_cell = np.broadcast_arrays(self.local[:, None], self.local[None])
        cell_pairs = sparse.coo_array(
            (row_pairs.ravel(), (first_cell.ravel(), second_cell.ravel())),
            shape=(len(self.cells), len(self.cells)),
        )
        return matrix.T @ (cell_pairs @ (matrix if other is None else other))

    def _sum_shared_rows(self, values: Array) -> Array:
        """Sum ``values`` (..., T, R) over each risk's rows, if those share one design row."""
        if len(self.local) < values.shape[-2]:
            return values.sum(axis=-2, keepdims=True)
        return values


class _RiskRows(NamedTuple):
    """Where some risks' rows lie: risk i has ``order[starts[i] : starts[i] + sizes[i]]``."""

    order: Array
    starts: Array
    sizes: Array


class Panel:
    """The blocks of a portfolio, and sums over them.

    ``extra`` holds further arrays with a value for each row, which come back in `Block.extra`.
    Without a ``basis``, the coordinates are the coefficients themselves.

    Attributes
    ----------
    slot
        Each risk's position among the distinct risks, when the blocks lie end to end.
    risks
        The number of risks in the portfolio.
    size
        The number of rows in the blocks, with the padding but without the repeated risks.
    truncated
        Whether any row has a deductible.
    cache_room
        The bytes of design matrix that may still be kept.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        kernel: Kernel,
        basis: Basis | None = None,
        extra: Mapping[str, Array] | None = None,
    ) -> None:
        self.design = portfolio.design
        if basis is None:
            basis = Basis(np.eye(self.design.width))
        self.basis = basis
        self.cache_room = _CACHE

        arrays = _row_arrays(portfolio)
        if extra is not None:
            arrays.update(extra)
        if kernel.size_role == "exposure" and "exposure" in portfolio.columns:
            arrays["exposure"] = portfolio.columns["exposure"]
        self.truncated = bool(np.any(arrays.get("deductible", 0)))

        copies = None
        if not portfolio.groupings:
            # Each row is a risk, so its frequency weight counts whole risks.
            copies = arrays.pop("weight", None)
        all_risks = _locate_risks(portfolio)
        distinct_of_risk, examples = _find_distinct_risks(self.design, arrays, all_risks)
        count = np.bincount(distinct_of_risk, weights=copies).astype(float)
        changes_cell = _changes_cell(self.design, all_risks)[examples]
        distinct = _RiskRows(all_risks.order, all_risks.starts[examples], all_risks.sizes[examples])

        ordering, cuts = _arrange_risks(self.design, distinct, changes_cell)
        position = np.empty_like(ordering)
        position[ordering] = np.arange(len(ordering))
        self.slot = position[distinct_of_risk]

        self.blocks: list[Block] = []
        for similar in np.split(ordering, cuts):
            n_blocks = _count_blocks(kernel, len(similar), distinct.sizes[similar[-1]])
            for members in np.array_split(similar, n_blocks):
                risks = _RiskRows(distinct.order, distinct.starts[members], distinct.sizes[members])
                changing = changes_cell[members[0]]
                block = _make_block(arrays, self.design, risks, changing, count[members])
                self.blocks.append(block)
        self.risks = count.sum()
        self.size = sum(block.offset.size for block in self.blocks)

    def __sizeof__(self) -> int:
        """Return a rough size in bytes, so that Dask knows how much memory it holds."""
        factor_values = getattr(self.design, "values", [])
        return int(24 * self.size + sum(values.nbytes for values in factor_values))

    def map(
        self, function: Callable[[Block, Array], _Result], design: bool = True
    ) -> Iterator[_Result]:
        """Yield ``function(block, matrix)`` for each block.

        ``matrix`` (C, W) is the design of the block's cells in the basis. A function that does not
        need it is given an empty array if ``design`` is false, which saves building it.
        """
        build_matrix = None
        for block in self.blocks:
            matrix = block.matrix if design else np.zeros(0)
            if matrix is None:
                if build_matrix is None:
                    build_matrix = self.design.in_basis(self.basis.matrix)
                matrix = build_matrix(block.cells)
                if matrix.nbytes <= self.cache_room:
                    block.matrix = matrix
                    self.cache_room -= matrix.nbytes
            yield function(block, matrix)

    def total(
        self,
        function: Callable[[Block, Array], Values],
        add: Combiner = np.add,
        design: bool = True,
    ) -> Any:
        """Sum over the blocks each entry of the sequence that ``function`` returns.

        On Dask the function is sent to the workers, so it should hold no reference to the rows.
        """
        return add_by_entry(self.map(function, design), add)

    def mean(self, function: Callable[[Block], Array]) -> Array:
        """Average ``function(block)`` (..., T, R) over the rows of the portfolio."""

        def sum_and_weight(block: Block, _: Array) -> list[Array]:
            weight = block.row_weights() * block.count
            return [(function(block) * weight).sum(axis=(-2, -1)), weight.sum()]

        total, weight = self.total(sum_and_weight, design=False)
        return np.divide(total, weight)

    def least_squares(self, target: Callable[[Block], Values]) -> Array:
        """Return the coordinates whose predictors, without offsets, come closest to ``target``.

        The coordinates that the basis holds fixed keep their values.
        """
        n_free = self.basis.free

        def normal_equations(block: Block, matrix: Array) -> tuple[Array, Array]:
            weight = block.row_weights()
            free_columns = matrix[:, :n_free]
            left = block.gram(weight, None, free_columns)
            right = block.to_cells(weight * target(block)) @ free_columns
            return left, right

        left, right = self.total(normal_equations)
        solution = np.linalg.lstsq(left, right, rcond=None)[0]
        return np.concatenate([solution, self.basis.held])


class PanelWithEffects(Panel):
    """A panel, in memory or remote, with the effects of the shrunk terms added to its offsets."""

    def __init__(self, panel: Panel, effects: Array) -> None:
        vars(self).update(vars(panel))
        self._plain = panel._plain if isinstance(panel, PanelWithEffects) else panel
        # The zero is the effect of a level that the fit has not seen.
        self._effects = np.append(effects, 0.0)

    _plain: Panel

    def map(
        self, function: Callable[[Block, Array], _Result], design: bool = True
    ) -> Iterator[_Result]:
        return self._plain.map(functools.partial(_with_effects, self._effects, function), design)

    def total(
        self,
        function: Callable[[Block, Array], Values],
        add: Combiner = np.add,
        design: bool = True,
    ) -> Any:
        of_block = functools.partial(_with_effects, self._effects, function)
        return self._plain.total(of_block, add, design)


def _with_effects(
    effects: Array, function: Callable[[Block, Array], _Result], block: Block, matrix: Array
) -> _Result:
    of_cells = effects[block.levels].sum(axis=1)
    return function(replace(block, offset=block.offset + of_cells[block.local]), matrix)


def add_by_entry(sequences: Iterable[Values], add: Combiner) -> Any:
    """Combine sequences of one length into a single one, entry by entry."""

    def add_pair(totals: Values, sequence: Values) -> list[Values]:
        return list(map(add, totals, sequence))

    return functools.reduce(add_pair, sequences)


def _row_arrays(portfolio: Portfolio) -> dict[str, Array]:
    """Return the offset and the fields of `Rows` that the portfolio has, for all its rows."""
    columns = portfolio.columns
    arrays = {"y": portfolio.y}
    if columns.keys() & {"exposure", "offset", "manual"}:
        arrays["offset"] = portfolio.offset
    if "freq_weights" in columns:
        arrays["weight"] = columns["freq_weights"]
    if "counts" in columns:
        arrays["counts"] = columns["counts"]
    if "deductible" in columns:
        arrays["deductible"] = columns["deductible"]
    zero_design = portfolio.sides.get("zero_inflation")
    if zero_design is not None:
        for position, column in enumerate(zero_design.matrix(zero_design.cell).T):
            arrays[f"{_ZERO_PREFIX}{position}"] = column
    if "limit" in columns:
        arrays["exact"] = (portfolio.y < columns["limit"]).astype(float)
        arrays["y"] = np.minimum(portfolio.y, columns["limit"])
    return arrays


def _locate_risks(portfolio: Portfolio) -> _RiskRows:
    """Find the rows of every risk. Without groups, each row is a risk."""
    n_rows = len(portfolio.y)
    if portfolio.groupings:
        codes = portfolio.risks.codes
        is_sorted = (codes[1:] >= codes[:-1]).all()
        order = np.arange(n_rows) if is_sorted else np.argsort(codes, kind="stable")
        sizes = np.bincount(codes)
    else:
        order = np.arange(n_rows)
        sizes = np.ones(n_rows, dtype=int)
    return _RiskRows(order, np.cumsum(sizes) - sizes, sizes)


def _find_distinct_risks(
    design: Design, arrays: dict[str, Array], risks: _RiskRows
) -> tuple[Array, Array]:
    """Number the distinct risks. Return each risk's number, and one risk that has each number.

    If the rows are so varied that the search would not pay, every risk counts as distinct.
    """
    n_rows = len(risks.order)
    n_risks = len(risks.starts)
    has_many_cells = design.n_cells > max(n_rows / 2, 500)
    if has_many_cells or any(is_mostly_distinct(column) for column in arrays.values()):
        return np.arange(n_risks), np.arange(n_risks)

    column_codes = (pd.factorize(column)[0] for column in arrays.values())
    row_codes, distinct_rows = combine(itertools.chain([design.cell], column_codes), n_rows)
    row_codes = row_codes[risks.order]
    if n_risks == n_rows:
        return combine([row_codes], n_rows)

    # Two risks are equal if they have the same rows in any order. Each distinct row gets two
    # random 64-bit tags, and a risk is known by the sums of its rows' tags.
    generator = np.random.default_rng(0)
    tag_sets = generator.integers(2**64, size=(2, len(distinct_rows)), dtype=np.uint64)
    tag_sums = (np.add.reduceat(tags[row_codes], risks.starts) for tags in tag_sets)
    return combine((pd.factorize(sums)[0] for sums in tag_sums), n_risks)


def _changes_cell(design: Design, risks: _RiskRows) -> Array:
    """Return whether each risk has rows in more than one cell of the design."""
    cell = design.cell[risks.order]
    return np.minimum.reduceat(cell, risks.starts) != np.maximum.reduceat(cell, risks.starts)


def _arrange_risks(
    design: Design, risks: _RiskRows, changes_cell: Array
) -> tuple[Array, list[int]]:
    """Return an order of the risks, and the positions at which it is cut into similar risks.

    A block's risks are of about one size, and either all or none of them change their cell. So the
    risks are sorted by their *kind*, which is whether they change cell and then their size. Within
    a kind they are sorted by their first cell, so that a block has few cells and a small design.
    """
    kind, examples = combine([changes_cell, risks.sizes], len(risks.sizes))
    # Renumber the kinds in rising order.
    rising = np.lexsort([risks.sizes[examples], changes_cell[examples]])
    kind = np.argsort(rising)[kind]
    examples = examples[rising]

    first_cell = design.cell[risks.order[risks.starts]]
    key = kind * design.n_cells + first_cell
    # NumPy sorts small integer types fastest.
    key = key.astype(np.min_scalar_type(key.max()))
    ordering = np.argsort(key, kind="stable")
    return ordering, _cut_positions(
        changes_cell[examples], risks.sizes[examples], np.bincount(kind)
    )


def _cut_positions(changes_cell: Array, sizes: Array, counts: Array) -> list[int]:
    """Return where to cut the risks, which are sorted by kind, so that little is padded.

    The arguments have one entry for each kind, and ``counts`` is its number of risks.
    """
    cuts = [0]
    # These count the risks since the last cut, and their rows before padding.
    n_risks = 0
    n_rows = 0
    for kind, (size, count) in enumerate(zip(sizes.tolist(), counts.tolist(), strict=True)):
        padded_rows = n_risks * size
        allowed_padding = _PADDING
        if size > 16:
            # Large risks come in endless sizes, so a fifth of their block may be padding too.
            allowed_padding += padded_rows // 5
        pads_too_much = padded_rows - n_rows > allowed_padding
        if n_risks > 0 and (pads_too_much or changes_cell[kind] != changes_cell[kind - 1]):
            cuts.append(cuts[-1] + n_risks)
            n_risks = 0
            n_rows = 0
        n_risks += count
        n_rows += count * size
    return cuts[1:]


def _count_blocks(kernel: Kernel, n_risks: int, risk_size: int) -> int:
    """Return the number of blocks for these risks, each of which has ``risk_size`` rows."""
    most_rows = _BLOCK_ROWS
    if kernel.sufficient:
        # This kernel sums a risk's rows before it integrates, so it can take longer blocks.
        most_rows = np.clip(512 * risk_size, _BLOCK_ROWS, 8 * _BLOCK_ROWS)
    return min(math.ceil(n_risks * risk_size / most_rows), n_risks)


def _make_block(
    arrays: dict[str, Array], design: Design, risks: _RiskRows, changes_cell: bool, count: Array
) -> Block:
    """Gather these risks' rows from the portfolio's ``arrays`` into a block."""
    row_in_risk = np.arange(risks.sizes.max())[:, None]
    is_real = row_in_risk < risks.sizes  # (T, R)
    # The padding repeats a risk's first row, with a weight of zero.
    row_numbers = risks.order[risks.starts + np.where(is_real, row_in_risk, 0)]
    values = {name: column[row_numbers] for name, column in arrays.items()}
    if not is_real.all():
        values["weight"] = np.where(is_real, values.get("weight", 1.0), 0.0)

    # The offset and the fields of `Rows` are taken out of ``values``. What is left is `extra`.
    offset = values.pop("offset", np.zeros(row_numbers.shape))
    field_names = [row_field.name for row_field in fields(Rows) if row_field.name in values]
    rows = Rows(**{name: values.pop(name) for name in field_names})
    zero_columns = [values.pop(name) for name in arrays if name.startswith(_ZERO_PREFIX)]
    if zero_columns:
        rows.side = np.array(zero_columns)

    if changes_cell:
        cell = design.cell[row_numbers]
    else:
        cell = design.cell[row_numbers[:1]]
    local, cells = pd.factorize(cell.ravel())
    levels = design.effect_positions(cells)
    return Block(rows, offset, cells, local.reshape(cell.shape), count, levels, extra=values)
