"""Which stored expressions may be evaluated without trusting their author."""

import ast
from collections.abc import Collection

TRANSFORMS = frozenset(
    "C I Q center standardize scale bs cr cc te log exp sqrt abs "  # noqa: SIM905
    "Treatment Sum Poly Helmert Diff".split()
)
NUMPY = frozenset(
    "log log1p log2 log10 exp expm1 sqrt square power abs absolute sign floor ceil round "  # noqa: SIM905
    "minimum maximum clip where isin digitize sin cos tanh pi inf".split()
)
_MODULES = {"np": NUMPY, "numpy": NUMPY, "pd": frozenset({"cut"})}
_PLAIN = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load, ast.Call),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def objection(code: str, columns: Collection[str], constants: Collection[str]) -> str | None:
    """What in an expression is not a column, literal, operator or listed transform, if anything."""
    if len(code) > 10_000:
        return "more than 10,000 characters"
    tree = ast.parse(code.strip(), mode="eval")
    nodes = list(ast.walk(tree))
    owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    for node in nodes:
        if isinstance(node, ast.Attribute):
            allowed = node.attr in _MODULES.get(getattr(node.value, "id", ""), ())
        elif isinstance(node, ast.Name):
            known = node.id in TRANSFORMS or node.id in columns or node.id in constants
            allowed = known or node in owners
        elif isinstance(node, ast.Call):
            allowed = _plain_call(node, columns)
        elif isinstance(node, ast.BinOp):
            allowed = _bounded(node, columns)
        else:
            allowed = isinstance(node, _PLAIN) and getattr(node, "arg", "") not in (None, "out")
        if not allowed:
            return ast.unparse(node)
    return None


def _plain_call(call: ast.Call, columns: Collection[str]) -> bool:
    name = getattr(call.func, "id", None)
    if name == "Q":
        # Q looks up any name, Python's built-in functions included.
        return len(call.args) == 1 and getattr(call.args[0], "value", None) in columns
    return name in TRANSFORMS or isinstance(call.func, ast.Attribute)


def _bounded(node: ast.BinOp, columns: Collection[str]) -> bool:
    """Python's own integers, strings and lists can grow without limit, as in ``9**9**9``."""
    if isinstance(node.op, ast.LShift):
        return False
    sides = (node.left, node.right)
    if any(
        isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str | bytes)
        for side in sides
    ):
        return isinstance(node.op, ast.Add)
    if isinstance(node.op, ast.Pow) and not any(
        getattr(each, "id", None) in (*columns, "Q") for each in ast.walk(node)
    ):
        return all(isinstance(getattr(side, "value", None), int | float) for side in sides) and (
            node.right.value <= 100  # type: ignore[attr-defined]
        )
    return True
