"""Deciding which stored expressions may be evaluated without trusting their author.

An expression may use only listed functions, and no step of it may take time or memory out of
proportion to the file and the rows. `objection` checks both without evaluating anything. It walks
the syntax tree, and gives each node a `_Bound`: the kind of value it could have, and how large.
A node for which no rule gives a bound is refused.
"""

from __future__ import annotations

import ast
import math
import pkgutil
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import State
from credmodels.data.formula.expressions import name_of
from credmodels.data.formula.transforms import MAX_COEFFICIENTS

# The listed names.

#: The functions that an expression may call by their bare names.
TRANSFORMS = frozenset(
    "C I Q center standardize scale bs cr cc te log exp sqrt abs "  # noqa: SIM905
    "Treatment Sum Poly Helmert Diff latest".split()
)
#: What an expression may use from NumPy.
NUMPY = frozenset(
    "log log1p log2 log10 exp expm1 sqrt square power abs absolute sign floor ceil round "  # noqa: SIM905
    "minimum maximum clip where isin digitize sin cos tanh pi inf".split()
)
#: The methods that an expression may call on a column.
METHODS = frozenset({"fillna", "isna", "notna"})
_NUMPY_CONSTANTS = frozenset({"pi", "inf"})
#: The attributes that an expression may use, by their module.
_MODULE_ATTRIBUTES = {"np": NUMPY, "pd": frozenset({"cut"})}


def _import_paths() -> dict[str, str]:
    """Return where each listed name comes from. The caller may have imported it under another."""
    paths = {
        "np": "numpy",
        "pd": "pandas",
        "pd.cut": "pandas:cut",
        "abs": "builtins:abs",
        "latest": "credmodels.data.formula.expressions:latest",
    }
    for name in sorted(NUMPY - _NUMPY_CONSTANTS):
        paths[f"np.{name}"] = f"numpy:{name}"
    for name in ("log", "exp", "sqrt"):
        paths[name] = f"numpy:{name}"
    # The other transforms are patsy's. Q is left out, because it looks names up.
    for name in sorted(TRANSFORMS - {"Q", *paths}):
        paths[name] = f"patsy.builtins:{name}"
    return paths


_PATHS = _import_paths()
_LISTED = {name: pkgutil.resolve_name(path) for name, path in _PATHS.items()}


def listed_name(value: object) -> str | None:
    """Return the name under which a listed function or module is saved, or else None."""
    for name, listed in _LISTED.items():
        if listed is value:
            return name
    return None


def listed_object(name: str) -> Any:
    """Return the function or module that is saved under a listed name."""
    return _LISTED[name]


def import_path(name: str) -> str:
    """Return where a listed name is imported from, in the form ``module:attribute``."""
    return _PATHS[name]


# The limits.

#: The most characters in an expression.
_MAX_CODE_LENGTH = 10_000
#: The longest list or text that an expression may build, and the most bins of ``pd.cut``.
_MAX_LENGTH = 10_000
#: NumPy holds an integer of this size or more as a Python object, whose powers have no bound.
_BIG_INTEGER = 2**63
#: No float is as large as this, and no integer may be larger.
_MAX_INTEGER = 10**309
#: A power of two integers is refused, without being computed, if it could have more digits.
_MAX_POWER_DIGITS = 1000
#: The most knots of a spline, or combinations of knots of a tensor product.
_MAX_KNOTS = 4 * MAX_COEFFICIENTS
#: The kinds of `ColumnType` that cannot hold text.
_NUMERIC_COLUMN_KINDS = ("integer", "float", "number", "boolean", "date", "duration")

# The kinds of value that a node may have.

#: One of Python's integers.
_INTEGER = "integer"
#: A float, or an array of numbers.
_NUMBERS = "numbers"
#: A list or a text.
_LIST = "list"
#: An array that may hold text.
_LABELS = "labels"
#: Nested lists, which would broadcast.
_TABLE = "table"
#: The kinds that an operator or a method may take.
_FLAT_KINDS = frozenset({_INTEGER, _NUMBERS, _LIST, _LABELS})
_TEXT_KINDS = frozenset({_LIST, _LABELS})


class _Bound(NamedTuple):
    """The most that a node's value could be."""

    #: One of the kinds above, or else the name of a listed function or module.
    kind: str
    #: A bound on an integer's magnitude or a list's length. It is 1 for what is surely an array.
    size: int = 0


class _Refused(Exception):
    """Raised with the node that is not allowed."""


def objection(factor: State) -> str | None:
    """Return what is not allowed in a stored factor, or None if it may be evaluated."""
    if len(factor["code"]) > _MAX_CODE_LENGTH:
        return f"more than {_MAX_CODE_LENGTH:,} characters"
    tree = ast.parse(factor["code"].strip(), mode="eval").body
    try:
        _Checker(factor).check(tree)
    except _Refused as refusal:
        return ast.unparse(refusal.args[0])
    if not _transforms_are_small(factor["memory"]):
        return "a transform too large to have been fitted"
    return None


def _transforms_are_small(memory: list[State]) -> bool:
    """Tell whether the saved state of an expression's transforms could have come from a fit."""
    knot_counts = [np.size(state["_all_knots"]) for state in memory if "_all_knots" in state]
    has_tensor = any("_constraints" in state and "_all_knots" not in state for state in memory)
    # Only a spline's constraints may be a matrix.
    for state in memory:
        if any(np.ndim(value) >= 2 for key, value in state.items() if key != "_constraints"):
            return False
    if has_tensor:
        # A tensor product has a column for each combination of its splines' knots.
        return math.prod(knot_counts) <= _MAX_KNOTS
    return max(knot_counts, default=0) <= _MAX_KNOTS


class _Checker:
    """Walks one expression's syntax tree, and raises `_Refused` at a node that is not allowed.

    Each ``_bound...`` method returns the bound on one sort of node, or None to refuse that node.
    """

    def __init__(self, factor: State) -> None:
        self.columns = factor["columns"]
        self.constants = factor["namespace"]
        self.schema = factor["schema"]
        #: Whether the node in hand may hold Python's own integers in an array. While a node is
        #: being checked, this covers those of its children that have been checked so far.
        self.has_big_integers = False

    def check(self, node: ast.expr) -> _Bound:
        """Return a node's bound, or refuse it. Tell its parent of any big integers in it."""
        in_earlier_siblings = self.has_big_integers
        self.has_big_integers = False
        bound = self._bound(node)
        if bound is None or bound.size > _MAX_INTEGER:
            raise _Refused(node)

        # A division gives floats and a comparison gives booleans, whatever went into them.
        is_division = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div)
        drops_integers = is_division or isinstance(node, ast.Compare)
        from_children = self.has_big_integers and not drops_integers
        self.has_big_integers = in_earlier_siblings or bound.size >= _BIG_INTEGER or from_children
        return bound

    def _bound(self, node: ast.expr) -> _Bound | None:
        name = name_of(node)
        # A column is written x or Q("x"). A Q with further arguments has more than two children.
        if name in self.columns and len(list(ast.iter_child_nodes(node))) <= 2:
            is_numeric = self.schema.get(name, {}).get("kind") in _NUMERIC_COLUMN_KINDS
            return _Bound(_NUMBERS if is_numeric else _LABELS, 1)

        match node:
            case ast.Name(id=name):
                return self._bound_name(name)
            case ast.Attribute(value=ast.Name() as owner, attr=attribute):
                return self._bound_attribute(owner, attribute)
            case ast.Constant(value=value):
                return self._bound_constant(value)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return self._bound_list(items)
            case ast.UnaryOp():
                return self._bound_unary(node)
            case ast.Compare():
                return self._bound_comparison(node)
            case ast.BinOp():
                return self._bound_arithmetic(node)
            case ast.Call(func=ast.Attribute(value=owner, attr=method), keywords=[]) if (
                method in METHODS and name_of(owner) in self.columns
            ):
                return self._bound_method(method, [owner, *node.args])
            case ast.Call(func=ast.Name() | ast.Attribute()):
                return self._bound_call(node)
        return None

    def _kind_of(self, node: ast.expr) -> str:
        """Return the kind of what should be a module or a function, or "" if it has no bound."""
        bound = self._bound(node)
        return "" if bound is None else bound.kind

    def _bound_name(self, name: str) -> _Bound | None:
        """Bound a name that is not a column. It must be a saved constant, or else be listed."""
        if name in self.constants:
            return self._bound_constant(self.constants[name])
        if name == "numpy":
            name = "np"
        if name in _LISTED:
            return _Bound(name)
        return None

    def _bound_attribute(self, owner: ast.Name, attribute: str) -> _Bound | None:
        """Bound a listed attribute of NumPy or pandas."""
        module = self._kind_of(owner)
        if attribute not in _MODULE_ATTRIBUTES.get(module, ()):
            return None
        if attribute in _NUMPY_CONSTANTS:
            return _Bound(_NUMBERS)
        return _Bound(f"{module}.{attribute}")

    def _bound_constant(self, value: Any) -> _Bound | None:
        """Bound a literal, or a constant that was saved with the expression."""
        name = listed_name(value)
        if name:
            return _Bound(name)
        if isinstance(value, int):
            return _Bound(_INTEGER, abs(value))
        if isinstance(value, str | bytes):
            if len(value) > _MAX_LENGTH:
                return None
            return _Bound(_LIST, len(value))
        if isinstance(value, np.ndarray):
            kind = _TABLE if value.ndim > 1 else _NUMBERS
            return _Bound(kind, min(value.ndim, 1))
        if not isinstance(value, Collection):
            return _Bound(_NUMBERS)

        items = list(value)
        if any(isinstance(item, int) and abs(item) >= _BIG_INTEGER for item in items):
            self.has_big_integers = True
        if any(isinstance(item, Collection) and not isinstance(item, str) for item in items):
            return _Bound(_TABLE)
        if isinstance(value, pd.Index | pd.Series):
            kind = _NUMBERS if value.dtype.kind in "biufmM" else _LABELS
            return _Bound(kind, 1)
        return _Bound(_LIST, len(items))

    def _bound_list(self, items: list[ast.expr]) -> _Bound:
        """Bound a list or a tuple, which is a table if any of its items is a sequence."""
        # This is a list, and not a generator, so that every item is checked.
        is_sequence = [self._is_sequence(item, self.check(item)) for item in items]
        kind = _TABLE if any(is_sequence) else _LIST
        return _Bound(kind, len(items))

    def _is_sequence(self, item: ast.expr, bound: _Bound) -> bool:
        """Tell whether an item of a list holds several values. A text counts as one value."""
        # The item may be a literal, or the name of a saved constant.
        value = getattr(item, "value", self.constants.get(name_of(item)))
        if bound.kind == _TABLE:
            return True
        return bound.kind != _INTEGER and bound.size > 0 and not isinstance(value, str)

    def _bound_unary(self, node: ast.UnaryOp) -> _Bound:
        operand = self.check(node.operand)
        if isinstance(node.op, ast.Not):
            return _Bound(_INTEGER, 1)
        if isinstance(node.op, ast.Invert):
            # ~n is -n - 1.
            return _Bound(operand.kind, operand.size + 1)
        return operand

    def _bound_comparison(self, node: ast.Compare) -> _Bound | None:
        sides = [self.check(side) for side in (node.left, *node.comparators)]
        if any(side.kind == _TABLE for side in sides):
            return None
        if any(side.kind in (_NUMBERS, _LABELS) and side.size for side in sides):
            return _Bound(_NUMBERS, 1)
        # Without an array, the result may be Python's True, which is an integer.
        return _Bound(_INTEGER, 1)

    def _bound_arithmetic(self, node: ast.BinOp) -> _Bound | None:
        left = self.check(node.left)
        right = self.check(node.right)
        operator = type(node.op)
        kinds = {left.kind, right.kind}
        if operator in (ast.LShift, ast.MatMult) or not kinds <= _FLAT_KINDS:
            return None

        if operator is ast.Mult:
            size = left.size * right.size
        else:
            size = left.size + right.size

        if kinds == {_INTEGER}:
            if operator is ast.Pow:
                return _bound_integer_power(left, right, node.right)
            if operator is ast.Div:
                return _Bound(_NUMBERS)
            return _Bound(_INTEGER, size)

        if _LIST in kinds and kinds <= {_LIST, _INTEGER}:
            # A list or a text may be joined to another, or repeated, up to the limit.
            if operator in (ast.Add, ast.Mult) and size <= _MAX_LENGTH:
                return _Bound(_LIST, size)
            return None

        may_hold_text = bool(kinds & _TEXT_KINDS)
        if may_hold_text and operator in (ast.Mult, ast.Mod, ast.Pow):
            # Text is repeated by * and formatted by %, to any length.
            return None
        if self.has_big_integers and operator is ast.Pow:
            return None
        kind = _LABELS if may_hold_text and operator is ast.Add else _NUMBERS
        return _Bound(kind, _array_size([left, right]))

    def _bound_method(self, method: str, operands: list[ast.expr]) -> _Bound | None:
        """Bound a listed method. Its ``operands`` are the column and then the arguments."""
        kinds = {self.check(operand).kind for operand in operands}
        if not kinds <= _FLAT_KINDS:
            return None
        if method == "fillna" and kinds & _TEXT_KINDS:
            return _Bound(_LABELS, 1)
        return _Bound(_NUMBERS, 1)

    def _bound_call(self, node: ast.Call) -> _Bound | None:
        """Bound a call of a listed function."""
        full_name = self._kind_of(node.func)
        if full_name not in _LISTED or full_name in _MODULE_ATTRIBUTES:
            return None
        if not all(map(_is_allowed_keyword, node.keywords)):
            return None
        function = full_name.split(".")[-1]
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        bounds = [self.check(argument) for argument in arguments]
        kinds = {bound.kind for bound in bounds}

        # Only a contrast, or the constraints of a spline, may be a table.
        if _TABLE in kinds and function not in ("C", "cr", "cc", "te"):
            return None
        if function == "cut" and any(map(_may_be_too_many_bins, arguments, bounds)):
            return None
        if bounds and function == "I":
            return bounds[0]
        if function == "abs" and kinds == {_INTEGER}:
            return bounds[0]
        if self.has_big_integers and function in ("power", "square", "round"):
            return None

        makes_labels = function in ("C", "cut", "latest")
        returns_an_argument = function in ("where", "minimum", "maximum", "clip")
        if makes_labels or (returns_an_argument and kinds & _TEXT_KINDS):
            return _Bound(_LABELS, _array_size(bounds))
        return _Bound(_NUMBERS, _array_size(bounds))


def _bound_integer_power(base: _Bound, exponent: _Bound, exponent_node: ast.expr) -> _Bound | None:
    """Bound a power of two Python integers, which is a float if the exponent is negative."""
    if _is_negative_literal(exponent_node):
        return _Bound(_NUMBERS)
    digits = exponent.size * math.log10(base.size + 1)
    if digits > _MAX_POWER_DIGITS:
        return None
    return _Bound(_INTEGER, base.size**exponent.size)


def _may_be_too_many_bins(argument: ast.expr, bound: _Bound) -> bool:
    """Tell whether an argument of ``pd.cut`` could be a number of bins beyond the limit."""
    if bound.kind == _LIST:
        return False
    is_unbounded_number = not bound.size and isinstance(argument, ast.Call | ast.BinOp)
    return bound.size > _MAX_LENGTH or is_unbounded_number


def _array_size(operands: list[_Bound]) -> int:
    """Return the ``size`` of a result: 1 if one of its operands makes it an array, or else 0."""
    if any(operand.kind != _INTEGER and operand.size for operand in operands):
        return 1
    return 0


def _is_negative_literal(node: ast.expr) -> bool:
    return (
        isinstance(node, ast.UnaryOp)
        and isinstance(node.op, ast.USub)
        and isinstance(node.operand, ast.Constant)
        and bool(node.operand.value)
    )


def _is_allowed_keyword(keyword: ast.keyword) -> bool:
    """Tell whether a keyword argument is harmless.

    ``out`` writes to the data, and a ``dtype`` or ``signature`` of objects lifts NumPy's bounds.
    An argument without a name is a ``**mapping``, which could hold any of them.
    """
    if keyword.arg in (None, "out", "signature"):
        return False
    if keyword.arg == "dtype":
        return str(getattr(keyword.value, "value", "")).startswith("float")
    return True
