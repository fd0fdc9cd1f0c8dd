"""Reading the text of a formula, without evaluating it on any data.

Each factor of a formula is a Python expression. This module holds the names that an expression can
use, and answers questions about its syntax tree, such as which columns it reads. It also takes
lme4's terms for random effects, such as ``(1 | district/postcode)``, out of a formula.
"""

import ast
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.state import Standardize

from credmodels._types import Values
from credmodels.errors import DataError

# The names that an expression can use.


class _Standardize(Standardize):
    """patsy's ``standardize``, without its Python loop over rows."""

    def memorize_chunk(self, x: Values, *args: Any, **kwargs: Any) -> None:
        values = np.asarray(x, dtype=float).reshape(len(x), -1)
        self.current_n = len(values)
        self.current_mean = values.mean(axis=0)
        self.current_M2 = ((values - self.current_mean) ** 2).sum(axis=0)


def latest(periods: Values) -> Any:
    """Give each period a level of its own, as ``C`` does.

    `Factor` recognises this call, and gives any later period the level of the latest fitted one.
    """
    return patsy.builtins.C(periods)


_standardize = patsy.stateful_transform(_Standardize)

#: What a formula can use without the caller importing it.
BUILTINS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "standardize": _standardize,
    "scale": _standardize,
    "latest": latest,
    "np": np,
    "numpy": np,
    "pd": pd,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
}


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """Return the variables that are visible ``depth`` frames above the function that calls this."""
    frame = inspect.currentframe()
    if frame is None:
        return {}
    for _ in range(depth + 1):
        if frame.f_back is not None:
            frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


# Questions about an expression's syntax tree.

#: Calls that cannot overflow an integer, whatever they are given.
_CANNOT_OVERFLOW = frozenset(
    "C I Q center standardize scale bs cr cc te log log1p log10 exp sqrt cut minimum maximum "  # noqa: SIM905
    "clip where isin".split()
)
#: Calls that replace missing values, or ask where they are.
_HANDLE_MISSING = frozenset(
    "fillna combine_first nan_to_num isna isnull notna notnull isnan isfinite".split()  # noqa: SIM905
)
#: An expression that has variables of its own.
_Scope = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp


def parse(code: str) -> ast.expr:
    """Return an expression's syntax tree."""
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise DataError(
            f"Cannot read {code!r} in the formula. Write a column name that has spaces or "
            'symbols as Q("the name").'
        ) from None


def name_of(node: ast.AST) -> str | None:
    """Return the variable that a node reads as ``x`` or as ``Q("x")``, or else None."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=quoted), *_]):
            return str(quoted)
    return None


def callee(call: ast.Call) -> str:
    """Return the last name of what is called: ``log`` for both ``log(x)`` and ``np.log(x)``."""
    if isinstance(call.func, ast.Name):
        return call.func.id
    if isinstance(call.func, ast.Attribute):
        return call.func.attr
    return ""


def names_in(code: str) -> tuple[list[str], set[str]]:
    """Return the names that an expression reads as values, and the names that it calls."""
    tree = parse(code)
    local_uses = _local_variable_uses(tree)
    nodes = [node for node in ast.walk(tree) if node not in local_uses]
    functions = [
        node.func
        for node in nodes
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    ]
    names = [name_of(node) for node in nodes if node not in functions]
    read = [name for name in dict.fromkeys(names) if name]
    called = {function.id for function in functions if function not in local_uses}
    return read, called


def _local_variable_uses(tree: ast.AST) -> set[ast.AST]:
    """Return the nodes that use a lambda's argument or a comprehension's variable."""
    uses: set[ast.AST] = set()
    for scope in ast.walk(tree):
        if not isinstance(scope, _Scope):
            continue
        # A lambda's defaults, and what a comprehension's first loop runs over, are read outside.
        if isinstance(scope, ast.Lambda):
            local_names = _names_declared_in(scope.args)
            read_outside = set(ast.walk(scope.args))
        else:
            local_names = set()
            for loop in scope.generators:
                local_names |= _names_declared_in(loop.target)
            read_outside = set(ast.walk(scope.generators[0].iter))
        for node in ast.walk(scope):
            if isinstance(node, ast.Name) and node.id in local_names and node not in read_outside:
                uses.add(node)
    return uses


def _names_declared_in(declaration: ast.AST) -> set[str]:
    """Return the variables that a lambda's arguments, or a loop's target, introduce."""
    names = set()
    for node in ast.walk(declaration):
        if isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


class _ScopeHoister(ast.NodeTransformer):
    """Replaces each outermost lambda or comprehension by a call of a function that returns it."""

    def __init__(self) -> None:
        self.functions: dict[str, Callable[..., Any]] = {}

    def visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, _Scope):
            return self.generic_visit(node)
        local_uses = _local_variable_uses(node)
        outer_names = {
            part.id
            for part in ast.walk(node)
            if isinstance(part, ast.Name) and part not in local_uses
        }
        arguments = ", ".join(sorted(outer_names))
        name = f"_scope{len(self.functions)}"
        # A saved formula with a lambda gets this far only if the user has trusted it.
        self.functions[name] = eval(f"lambda {arguments}: {ast.unparse(node)}", {})
        return parse(f"{name}({arguments})")


def hoist_scopes(code: str) -> tuple[str, dict[str, Callable[..., Any]]]:
    """Move an expression's lambdas and comprehensions, which patsy refuses, into functions.

    Return the expression that calls those functions, and the functions by name.
    """
    hoister = _ScopeHoister()
    tree = hoister.visit(parse(code))
    if not hoister.functions:
        return code, {}
    return ast.unparse(tree), hoister.functions


def names_allowed_missing(code: str) -> set[str]:
    """Return the names whose missing values the expression handles, as ``x.fillna(0)`` does."""
    names = set()
    for call in ast.walk(parse(code)):
        if not isinstance(call, ast.Call) or callee(call) not in _HANDLE_MISSING:
            continue
        # A method acts on its owner, and a function acts on its first argument.
        subjects = call.args[:1]
        if isinstance(call.func, ast.Attribute):
            owner = call.func.value
            if name_of(owner) not in ("np", "numpy", "pd", "pandas"):
                subjects = [owner]
        for subject in subjects:
            names |= {name for name in map(name_of, ast.walk(subject)) if name}
    return names


def can_overflow(code: str) -> bool:
    """Tell whether integers could wrap round, or meet a negative power, in this expression."""
    for node in ast.walk(parse(code)):
        if isinstance(node, ast.Pow | ast.Mult | ast.LShift):
            return True
        if isinstance(node, ast.Call) and callee(node) not in _CANNOT_OVERFLOW:
            return True
    return False


def calls_methods(code: str) -> bool:
    """Tell whether the expression uses an attribute of anything but NumPy or pandas themselves."""
    return any(
        isinstance(node, ast.Attribute) and name_of(node.value) not in ("np", "numpy", "pd")
        for node in ast.walk(parse(code))
    )


def check_carets(code: str, data: Mapping[str, pd.Series]) -> None:
    """Refuse ``^`` between numbers. It is a power in R and Excel, but exclusive or in Python."""
    for node in ast.walk(parse(code)):
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)):
            continue
        if any(_is_number(operand, data) for operand in _operands(node)):
            raise DataError(
                f"In {code}, ^ is exclusive or, not a power. Write a power with **, "
                "inside I(), as in I(age**2)."
            )


def _is_number(operand: ast.expr, data: Mapping[str, pd.Series]) -> bool:
    """Tell whether an operand is a literal, or a column that holds more than true and false."""
    if isinstance(operand, ast.Constant):
        return True
    values = data.get(name_of(operand) or "")
    return values is not None and not values.isin([0, 1, True, False]).all()


def _operands(node: ast.expr) -> Iterator[ast.expr]:
    """Yield the innermost operands of some arithmetic: ``a``, ``b`` and ``2`` for ``-a + b*2``."""
    if isinstance(node, ast.BinOp):
        yield from _operands(node.left)
        yield from _operands(node.right)
    elif isinstance(node, ast.UnaryOp):
        yield from _operands(node.operand)
    else:
        yield node


# lme4's terms for random effects.

#: A token is a quoted text, an opening bracket with any function's name before it, or a character.
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[\w.]*\(|.""", re.DOTALL)
#: While a formula is scanned, this stands for a ``|`` that is not inside a call.
_BAR_MARK = "\0"
#: This stands where a random effect has been taken out.
_REMOVED_MARK = "\1"
#: This matches that mark if the term ends there: a sign or the end of the formula comes next.
_REMOVED_TERM = rf"\s*{_REMOVED_MARK}(?=\s*([+-]|$))"


class Bar(NamedTuple):
    """A random effect, written ``(terms | groups)``."""

    #: What varies between the groups.
    terms: str
    #: The columns that name the groups, from the outermost to the innermost.
    groups: list[str]


def split_bars(formula: str) -> tuple[str, list[Bar]]:
    """Return the formula without its random effects, and those random effects.

    Inside a call, ``|`` is Python's operator and is left alone. A formula with a bracket that is
    never closed is returned as it is.
    """
    bars: list[Bar] = []
    open_brackets: list[str] = []
    # The text so far outside all brackets, and then the text inside each open bracket.
    texts = [""]
    for token in _TOKEN.findall(formula):
        if token.endswith("(") and token[0] not in "'\"":
            open_brackets.append(token)
            texts.append("")
        elif token == ")" and open_brackets:
            opening = open_brackets.pop()
            inside = texts.pop()
            if _BAR_MARK in inside and not open_brackets and _starts_term(texts[-1]):
                bars.append(_read_bar(inside))
                texts[-1] += _REMOVED_MARK
            else:
                texts[-1] += f"{opening}{inside})"
        elif token == "|" and all(bracket == "(" for bracket in open_brackets):
            texts[-1] += _BAR_MARK
        else:
            texts[-1] += token
    if open_brackets:
        return formula, []

    # A random effect goes with the + before it. If it was the first term, the intercept stands in.
    fixed_part = re.sub(rf"\+{_REMOVED_TERM}", "", texts[0])
    fixed_part = re.sub(rf"(?<=~){_REMOVED_TERM}", " 1", fixed_part)
    if _BAR_MARK in fixed_part or _REMOVED_MARK in fixed_part:
        raise DataError("A random effect is a term of its own in brackets, as in + (1 | policy).")
    return fixed_part, bars


def _starts_term(text_before: str) -> bool:
    """Tell whether a new term starts after this text, which it does after ``~`` or ``+``."""
    return re.search(r"[~+]\s*$", text_before) is not None


def _read_bar(inside: str) -> Bar:
    """Read a random effect from the text inside its brackets."""
    terms, groups = inside.split(_BAR_MARK, 1)
    # Unwrap Q("the name"), and remove any spaces outside it.
    names = [re.sub(r"""Q\(["'](.*?)["']\)|\s+""", r"\1", name) for name in groups.split("/")]
    if _BAR_MARK in groups or not all(names):
        raise DataError("Write a random effect as (1 | policy), or as (1 | district/postcode).")
    return Bar(terms.strip(), names)
