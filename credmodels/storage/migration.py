"""From each earlier format to the next. A step fills in what its format did not hold."""

import ast
from collections.abc import Callable, Iterator

from credmodels._types import State
from credmodels.data.formula.expressions import callee, name_of, parse
from credmodels.data.values.periods import PLAIN
from credmodels.storage.codec import External
from credmodels.storage.safety import NUMPY, TRANSFORMS, listed_object


def _from_version_1(document: State) -> None:
    if "model" not in document:
        return
    model, layout = document["model"], document["model"]["layout"]
    model |= {"base": None, "constant": any(model["baseline"]), "trends": {}, "signature": None}
    layout |= {"presumed": [], "clock": PLAIN}
    if "fit" in document:
        document["fit"]["cautions"] = {}
    for factor in (layout["response"], *layout["factors"]):
        factor["schema"] = _evident_types(factor["code"], factor["columns"])
        for name in ("standardize", "scale"):
            # Only patsy's own transform leaves this in the memory.
            learnt = any("current_M2" in each for each in factor["memory"])
            if learnt and isinstance(factor["namespace"].get(name), External):
                factor["namespace"][name] = listed_object(name)


def _from_version_2(document: State) -> None:
    model = document.get("model", {})
    for part in filter(None, (model.get("layout"), model.get("rows"))):
        part |= {"crossed": [], "sides": {}}


def _from_version_3(document: State) -> None:
    if model := document.get("model"):
        # Without its numbers' medians, a model's relativities are relative to zero in them.
        model |= {"spreads": {}, "median_offset": 0.0}


def _evident_types(code: str, columns: list[str]) -> State:
    """The types that an expression gives away, by multiplying a column or comparing it."""
    found: State = {}
    for node in () if columns == [code] else ast.walk(parse(code)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Mod | ast.Pow):
            found |= {name: {"kind": "number"} for name in _operands(node) if name in columns}
            continue
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and callee(node) == "isin":
            sides = [getattr(node.func, "value", node), *node.args]
        else:
            continue
        literals = {
            type(each.value)
            for side in sides
            for each in getattr(side, "elts", [side])
            if isinstance(each, ast.Constant)
        }
        if literals == {str} or (literals and literals <= {int, float}):
            kind = "not a number" if str in literals else "number"
            found |= {name: {"kind": kind} for name in map(name_of, sides) if name in columns}
    return found


def _operands(node: ast.AST) -> Iterator[str]:
    """The names whose own values reach a node, and not through a test or a method."""
    tests = isinstance(node, ast.Compare | ast.Attribute)
    if name := name_of(node):
        yield name
    elif isinstance(node, ast.Call):
        # The caller's own function may take anything.
        passes = callee(node) in (*TRANSFORMS, *NUMPY) and callee(node) not in ("isin", "C")
        for each in node.args if passes else ():
            yield from _operands(each)
    elif not tests:
        for child in ast.iter_child_nodes(node):
            yield from _operands(child)


#: The step from each version to the one after it.
STEPS: dict[int, Callable[[State], None]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
}
