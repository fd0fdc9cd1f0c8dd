"""Which stored expressions may be evaluated without trusting their author.

An expression may use only listed functions, and no step of it may take time or memory out of
proportion to the file and the rows. So each node is given a `_Value`: what it could be at most.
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
from credmodels.data.formula.design import MAX_COEFFICIENTS
from credmodels.data.formula.expressions import name_of

TRANSFORMS = frozenset(
    "C I Q center standardize scale bs cr cc te log exp sqrt abs "  # noqa: SIM905
    "Treatment Sum Poly Helmert Diff latest".split()
)
NUMPY = frozenset(
    "log log1p log2 log10 exp expm1 sqrt square power abs absolute sign floor ceil round "  # noqa: SIM905
    "minimum maximum clip where isin digitize sin cos tanh pi inf".split()
)
#: The methods of a column.
METHODS = frozenset({"fillna", "isna", "notna"})
_MODULES = {"np": NUMPY, "pd": frozenset({"cut"})}
#: Where each listed name comes from; the caller may have imported it under another. Q is left
#: out, because it looks names up.
_PATHS = {
    **{"np": "numpy", "pd": "pandas", "pd.cut": "pandas:cut", "abs": "builtins:abs"},
    "latest": "credmodels.data.formula.expressions:latest",
    **{f"np.{name}": f"numpy:{name}" for name in sorted(NUMPY - {"pi", "inf"})},
    **{name: f"numpy:{name}" for name in ("log", "exp", "sqrt")},
}
_PATHS |= {name: f"patsy.builtins:{name}" for name in sorted(TRANSFORMS - {"Q", *_PATHS})}
_LISTED = {name: pkgutil.resolve_name(path) for name, path in _PATHS.items()}
#: The longest list or text that an expression may build, and the most bins of ``pd.cut``.
_LONGEST = 10_000
#: NumPy holds an integer beyond the first as a Python object, whose powers have no bound. No float
#: is as large as the second.
_WIDE, _HUGE = 2**63, 10**309
_NUMERIC = ("integer", "float", "number", "boolean", "date", "duration")


def listed_name(value: Any) -> str | None:
    """The name under which a listed function or module is saved."""
    return next((name for name, each in _LISTED.items() if each is value), None)


def listed_object(name: str) -> Any:
    """The inverse of `listed_name`."""
    return _LISTED[name]


def import_path(name: str) -> str:
    """Where a listed name is imported from."""
    return _PATHS[name]


class _Value(NamedTuple):
    #: ``"integer"``, one of Python's; ``"numbers"``, a float or a numeric array; ``"list"``, or a
    #: text; ``"labels"``, an array that may hold text; ``"table"``, nested lists, which would
    #: broadcast; or else the name of a listed function or module.
    kind: str
    #: A bound on an integer's magnitude or a list's length; 1 for what is surely an array.
    size: int = 0


class _Refused(Exception):
    """Raised with the node that is not allowed."""


def objection(factor: State) -> str | None:
    """What in a stored expression is not allowed, if anything."""
    if len(factor["code"]) > 10_000:
        return "more than 10,000 characters"
    tree = ast.parse(factor["code"].strip(), mode="eval").body
    try:
        _Judge(factor).value(tree)
    except _Refused as refusal:
        return ast.unparse(refusal.args[0])
    return None if _modest(factor["memory"]) else "a transform too large to have been fitted"


def _modest(memory: list[State]) -> bool:
    """A tensor product has a column for each combination of its splines' knots."""
    knots = [np.size(each["_all_knots"]) for each in memory if "_all_knots" in each]
    tensor = any("_constraints" in each and "_all_knots" not in each for each in memory)
    flat = all(np.ndim(v) < 2 for each in memory for k, v in each.items() if k != "_constraints")
    return flat and (math.prod(knots) if tensor else max(knots, default=0)) <= 4 * MAX_COEFFICIENTS


class _Judge:
    def __init__(self, factor: State) -> None:
        self.columns, self.constants = factor["columns"], factor["namespace"]
        self.schema = factor["schema"]
        #: Whether the node in hand may hold Python's own integers in an array.
        self.wide = False

    def value(self, node: ast.expr) -> _Value:
        beside, self.wide = self.wide, False
        found = self._value(node)
        if found is None or found.size > _HUGE:
            raise _Refused(node)
        floats = isinstance(getattr(node, "op", None), ast.Div) or isinstance(node, ast.Compare)
        self.wide = beside or found.size >= _WIDE or (self.wide and not floats)
        return found

    def _value(self, node: ast.expr) -> _Value | None:
        name = name_of(node)
        if name in self.columns and len(list(ast.iter_child_nodes(node))) <= 2:
            return _Value(
                "numbers" if self.schema.get(name, {}).get("kind") in _NUMERIC else "labels", 1
            )
        match node:
            case ast.Name(id=name) if name in self.constants:
                return self._constant(self.constants[name])
            case ast.Name(id=name):
                name = {"numpy": "np"}.get(name, name)
                return _Value(name) if name in _LISTED else None
            case ast.Attribute(value=ast.Name() as owner, attr=name):
                module = (self._value(owner) or _Value("")).kind
                if name in _MODULES.get(module, ()):
                    return _Value("numbers" if name in ("pi", "inf") else f"{module}.{name}")
            case ast.Constant(value=value):
                return self._constant(value)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                nested = [self._is_long(each, self.value(each)) for each in items]
                return _Value("table" if any(nested) else "list", len(items))
            case ast.UnaryOp(op=op, operand=operand):
                kind, size = self.value(operand)
                return (
                    _Value("integer", 1)
                    if isinstance(op, ast.Not)
                    else _Value(kind, size + isinstance(op, ast.Invert))
                )
            case ast.Compare(left=left, comparators=others):
                sides = [self.value(each) for each in (left, *others)]
                if any(each.kind == "table" for each in sides):
                    return None
                arrays = any(each.kind in ("numbers", "labels") and each.size for each in sides)
                return _Value("numbers" if arrays else "integer", 1)
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.Call(func=ast.Attribute(value=owner, attr=name), keywords=[]) if (
                name in METHODS and name_of(owner) in self.columns
            ):
                given = [self.value(each) for each in (owner, *node.args)]
                text = name == "fillna" and any(each.kind in ("list", "labels") for each in given)
                if all(each.kind in ("integer", "numbers", "list", "labels") for each in given):
                    return _Value("labels" if text else "numbers", 1)
            case ast.Call(func=ast.Name() | ast.Attribute()):
                return self._call(node)
        return None

    def _is_long(self, node: ast.expr, value: _Value) -> bool:
        text = isinstance(getattr(node, "value", self.constants.get(name_of(node))), str)
        return value.kind == "table" or (value.kind != "integer" and value.size > 0 and not text)

    def _constant(self, value: Any) -> _Value | None:
        if name := listed_name(value):
            return _Value(name)
        if isinstance(value, int):
            return _Value("integer", abs(value))
        if isinstance(value, str | bytes):
            return _Value("list", len(value)) if len(value) <= _LONGEST else None
        if isinstance(value, np.ndarray):
            return _Value("table" if value.ndim > 1 else "numbers", min(value.ndim, 1))
        if not isinstance(value, Collection):
            return _Value("numbers")
        items = list(value)
        self.wide |= any(isinstance(each, int) and abs(each) >= _WIDE for each in items)
        if any(isinstance(each, Collection) and not isinstance(each, str) for each in items):
            return _Value("table")
        if isinstance(value, pd.Index | pd.Series):
            return _Value("numbers" if value.dtype.kind in "biufmM" else "labels", 1)
        return _Value("list", len(items))

    def _arithmetic(self, node: ast.BinOp) -> _Value | None:
        left, right, op = self.value(node.left), self.value(node.right), type(node.op)
        kinds = {left.kind, right.kind}
        if op in (ast.LShift, ast.MatMult) or not kinds <= {"integer", "numbers", "list", "labels"}:
            return None
        size = left.size * right.size if op is ast.Mult else left.size + right.size
        if kinds == {"integer"}:
            if op is ast.Div or (op is ast.Pow and _is_negative(node.right)):
                return _Value("numbers")
            if op is ast.Pow and right.size * math.log10(left.size + 1) > 1000:
                return None
            return _Value("integer", left.size**right.size if op is ast.Pow else size)
        if "list" in kinds and kinds <= {"list", "integer"}:
            return _Value("list", size) if op in (ast.Add, ast.Mult) and size <= _LONGEST else None
        textual = bool(kinds & {"list", "labels"})
        if textual and op in (ast.Mult, ast.Mod, ast.Pow):
            # Text is repeated by * and formatted by %, to any length.
            return None
        if self.wide and op is ast.Pow:
            return None
        return _Value("labels" if textual and op is ast.Add else "numbers", _arrays([left, right]))

    def _call(self, node: ast.Call) -> _Value | None:
        name = (self._value(node.func) or _Value("")).kind
        if name not in _LISTED or name in _MODULES or not all(map(_plain_keyword, node.keywords)):
            return None
        parts = [*node.args, *(each.value for each in node.keywords)]
        given, name = [self.value(each) for each in parts], name.split(".")[-1]
        kinds = {each.kind for each in given}
        if "table" in kinds and name not in ("C", "cr", "cc", "te"):
            return None
        if name == "cut":
            options = [(e, v) for e, v in zip(parts, given, strict=True) if v.kind != "list"]
            if any(
                v.size > _LONGEST or (not v.size and isinstance(e, ast.Call | ast.BinOp))
                for e, v in options
            ):
                return None
        if given and (name == "I" or (name == "abs" and kinds == {"integer"})):
            return given[0]
        if self.wide and name in ("power", "square", "round"):
            return None
        passes_on = name in ("where", "minimum", "maximum", "clip") and kinds & {"list", "labels"}
        return _Value(
            "labels" if passes_on or name in ("C", "cut", "latest") else "numbers", _arrays(given)
        )


def _arrays(values: list[_Value]) -> int:
    return int(any(each.kind != "integer" and each.size for each in values))


def _is_negative(node: ast.expr) -> bool:
    return (
        isinstance(node, ast.UnaryOp)
        and isinstance(node.op, ast.USub)
        and isinstance(node.operand, ast.Constant)
        and bool(node.operand.value)
    )


def _plain_keyword(keyword: ast.keyword) -> bool:
    """``out`` writes to the data, and a dtype of objects lifts NumPy's bounds."""
    floats = str(getattr(keyword.value, "value", "")).startswith("float")
    return keyword.arg not in (None, "out", "signature") and (keyword.arg != "dtype" or floats)
