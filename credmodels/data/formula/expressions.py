"""What the code of a formula's term says, and the names that it can use."""

import ast
import inspect
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.state import Standardize

from credmodels.errors import DataError


class _Standardize(Standardize):
    """Patsy's transform, without its Python loop over rows."""

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        values = np.asarray(x, dtype=float).reshape(len(x), -1)
        self.current_n, self.current_mean = len(values), values.mean(axis=0)
        self.current_M2 = ((values - self.current_mean) ** 2).sum(axis=0)


def latest(periods: Any) -> Any:
    """One level for each period. `Factor` has a later period take the latest one's."""
    return patsy.builtins.C(periods)


#: What a formula can use without the caller importing it.
BUILTINS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **dict.fromkeys(["standardize", "scale"], patsy.stateful_transform(_Standardize)),
    "latest": latest,
    **{"np": np, "numpy": np, "pd": pd, "log": np.log, "exp": np.exp, "sqrt": np.sqrt},
}
#: Calls that cannot overflow an integer, whatever they are given.
_BOUNDED = frozenset(
    "C I Q center standardize scale bs cr cc te log log1p log10 exp sqrt cut minimum maximum "  # noqa: SIM905
    "clip where isin".split()
)
#: Calls that replace missing values, or ask where they are.
_FILLERS = frozenset(
    "fillna combine_first nan_to_num isna isnull notna notnull isnan isfinite".split()  # noqa: SIM905
)
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def parse(code: str) -> ast.expr:
    """An expression's tree."""
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise DataError(
            f"Cannot read {code!r} in the formula. Write a column name that has spaces or "
            'symbols as Q("the name").'
        ) from None


def name_of(node: ast.AST) -> str | None:
    """The variable that a node reads, as ``x`` or as ``Q("x")``."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return node.id if isinstance(node, ast.Name) else None


def callee(call: ast.Call) -> str:
    """The last name of what is called: ``log`` for both ``log(x)`` and ``np.log(x)``."""
    return getattr(call.func, "id", None) or getattr(call.func, "attr", "")


def names_in(code: str) -> tuple[list[str], set[str]]:
    """The names that an expression reads as values, and those that it calls."""
    tree = parse(code)
    nodes, bound = list(ast.walk(tree)), _bound(tree)
    nodes = [each for each in nodes if each not in bound]
    callees = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    values = (name_of(node) for node in nodes if node not in callees)
    called = {each.id for each in callees if each not in bound}
    return [name for name in dict.fromkeys(values) if name], called


def _bound(tree: ast.AST) -> set[ast.AST]:
    """The uses of a lambda's arguments, and of a comprehension's variables."""
    found: set[ast.AST] = set()
    for scope in (each for each in ast.walk(tree) if isinstance(each, _SCOPES)):
        heads = [scope.args] if isinstance(scope, ast.Lambda) else scope.generators
        parts = [each for head in heads for each in ast.walk(getattr(head, "target", head))]
        own = {each.arg for each in parts if isinstance(each, ast.arg)}
        own |= {e.id for e in parts if isinstance(e, ast.Name) and isinstance(e.ctx, ast.Store)}
        # What the first loop runs over, and a default, are read outside.
        outside = set(ast.walk(getattr(heads[0], "iter", heads[0])))
        names = (each for each in ast.walk(scope) if isinstance(each, ast.Name))
        found |= {each for each in names if each.id in own and each not in outside}
    return found


def hoisted(code: str) -> tuple[str, dict[str, Any]]:
    """The expression with each lambda and comprehension, which patsy refuses, as a function."""
    functions: dict[str, Any] = {}

    class Hoister(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if not isinstance(node, _SCOPES):
                return self.generic_visit(node)
            bound, name = _bound(node), f"_scope{len(functions)}"
            free = {e.id for e in ast.walk(node) if isinstance(e, ast.Name) and e not in bound}
            names = ", ".join(sorted(free))
            # A saved formula with a lambda gets this far only if the user has trusted it.
            functions[name] = eval(f"lambda {names}: {ast.unparse(node)}", {})
            return parse(f"{name}({names})")

    tree = Hoister().visit(parse(code))
    return ast.unparse(tree) if functions else code, functions


def fills(code: str) -> set[str]:
    """The columns whose missing values the expression sees to itself."""
    found: set[str] = set()
    for node in ast.walk(parse(code)):
        if isinstance(node, ast.Call) and callee(node) in _FILLERS:
            owner = getattr(node.func, "value", None)
            method = owner is not None and name_of(owner) not in ("np", "numpy", "pd", "pandas")
            for part in [owner] if method else node.args[:1]:
                found |= {name for each in ast.walk(part) if (name := name_of(each))}  # type: ignore[arg-type]
    return found


def can_overflow(code: str) -> bool:
    """Whether integers could wrap round, or meet a negative power, in this expression."""
    return any(
        isinstance(node, ast.Pow | ast.Mult | ast.LShift)
        or (isinstance(node, ast.Call) and callee(node) not in _BOUNDED)
        for node in ast.walk(parse(code))
    )


def calls_methods(code: str) -> bool:
    """Whether the expression uses an attribute of anything but NumPy or pandas themselves."""
    return any(
        isinstance(node, ast.Attribute) and name_of(node.value) not in ("np", "numpy", "pd")
        for node in ast.walk(parse(code))
    )


def check_carets(code: str, data: Mapping[str, pd.Series]) -> None:
    """Refuse ``^`` between numbers. It is a power in R and Excel, but exclusive or in Python."""
    for node in ast.walk(parse(code)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            for leaf in _operands(node):
                values = data.get(name_of(leaf) or "")
                flag = values is None or values.isin([0, 1, True, False]).all()
                if not flag or isinstance(leaf, ast.Constant):
                    raise DataError(
                        f"In {code}, ^ is exclusive or, not a power. Write a power with **, "
                        "inside I(), as in I(age**2)."
                    )


def _operands(node: ast.expr) -> Iterator[ast.expr]:
    if isinstance(node, ast.BinOp):
        yield from _operands(node.left)
        yield from _operands(node.right)
    elif isinstance(node, ast.UnaryOp):
        yield from _operands(node.operand)
    else:
        yield node


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """The variables visible ``depth`` frames above the function that calls this."""
    frame = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame.f_back if frame and frame.f_back else frame
    return {**frame.f_globals, **frame.f_locals} if frame else {}


# lme4's terms for random effects, such as ``(1 | district/postcode)``.

_TOKENS = r"""'[^']*'|"[^"]*"|[\w.]*\(|."""


class Bar(NamedTuple):
    """What varies, and by which columns, from the outermost to the innermost."""

    terms: str
    groups: list[str]


def split_bars(formula: str) -> tuple[str, list[Bar]]:
    """The formula without its bar terms, and those. Inside a call, ``|`` is Python's operator."""
    kept, bars, opened = [""], list[Bar](), list[str]()
    for token in re.findall(_TOKENS, formula, flags=re.DOTALL):
        if token.endswith("(") and token[0] not in "'\"":
            opened.append(token)
            kept.append("")
        elif token == ")" and opened:
            start, inside = opened.pop(), kept.pop()
            if "\0" in inside and not opened and re.search(r"[~+]\s*$", kept[-1]):
                bars.append(_bar(*inside.split("\0", 1)))
                kept[-1] += "\1"
            else:
                kept[-1] += f"{start}{inside})"
        else:
            kept[-1] += "\0" if token == "|" and all(each == "(" for each in opened) else token
    if opened:
        return formula, []
    rest = re.sub(r"\+\s*\x01(?=\s*([+-]|$))", "", kept[0])
    rest = re.sub(r"(?<=~)\s*\x01(?=\s*([+-]|$))", " 1", rest)
    if "\0" in rest or "\1" in rest:
        raise DataError("A random effect is a term of its own in brackets, as in + (1 | policy).")
    return rest, bars


def _bar(terms: str, groups: str) -> Bar:
    names = [re.sub(r"""Q\(["'](.*?)["']\)|\s+""", r"\1", each) for each in groups.split("/")]
    if "\0" in groups or not all(names):
        raise DataError("Write a random effect as (1 | policy), or as (1 | district/postcode).")
    return Bar(terms.strip(), names)
