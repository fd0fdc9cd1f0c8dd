"""The steps that bring a saved document from each earlier format to the next.

A step changes the document in place, and fills in what its format did not hold. A document may
lack a model, as that of a distribution with known parameters does.
"""

import ast
from collections.abc import Callable, Iterator

from credmodels._types import State
from credmodels.data.formula.expressions import callee, name_of, parse
from credmodels.data.values.periods import PLAIN
from credmodels.storage.codec import External
from credmodels.storage.safety import NUMPY, TRANSFORMS, listed_object


def _from_version_1(document: State) -> None:
    """Add what version 2 records about the base class, the periods and the columns' types."""
    if "model" not in document:
        return
    model = document["model"]
    layout = model["layout"]
    model |= {"base": None, "constant": any(model["baseline"]), "trends": {}, "signature": None}
    layout |= {"presumed": [], "clock": PLAIN}
    if "fit" in document:
        document["fit"]["cautions"] = {}
    for factor in (layout["response"], *layout["factors"]):
        factor["schema"] = _evident_types(factor["code"], factor["columns"])
        _recognise_standardize(factor)


def _from_version_2(document: State) -> None:
    """Say that the model has no crossed groupings and no further formulas."""
    model = document.get("model", {})
    for part in (model.get("layout"), model.get("rows")):
        if part:
            part |= {"crossed": [], "sides": {}}


def _from_version_3(document: State) -> None:
    """Say that the covariates' medians are unknown, so relativities are relative to zero."""
    model = document.get("model")
    if model:
        model |= {"spreads": {}, "median_offset": 0.0}


def _from_version_4(document: State) -> None:
    """Change nothing: version 5 adds shrunk terms, which an earlier model cannot have."""


#: The step from each version to the one after it.
STEPS: dict[int, Callable[[State], None]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    4: _from_version_4,
}


# What version 1 did not save, but a factor gives away.


def _recognise_standardize(factor: State) -> None:
    """Restore patsy's ``standardize`` or ``scale``, if it was saved as the caller's own object."""
    # Only patsy's own transform leaves this key in the memory.
    if not any("current_M2" in memory for memory in factor["memory"]):
        return
    for name in ("standardize", "scale"):
        if isinstance(factor["namespace"].get(name), External):
            factor["namespace"][name] = listed_object(name)


def _evident_types(code: str, columns: list[str]) -> State:
    """Return the column types that an expression gives away, by multiplying or comparing."""
    types: State = {}
    if columns == [code]:
        return types
    for node in ast.walk(parse(code)):
        names: list[str | None]
        kind: str | None
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Mod | ast.Pow):
            names = list(_names_reaching(node))
            kind = "number"
        else:
            sides = _compared_sides(node)
            names = [name_of(side) for side in sides]
            kind = _kind_of_literals(sides)
        if kind is not None:
            types |= {name: {"kind": kind} for name in names if name in columns}
    return types


def _compared_sides(node: ast.AST) -> list[ast.expr]:
    """Return what a comparison or an ``isin`` compares. Any other node has no sides."""
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Call) and callee(node) == "isin":
        # The owner of a method is one of the sides.
        return [getattr(node.func, "value", node), *node.args]
    return []


def _kind_of_literals(sides: list[ast.expr]) -> str | None:
    """Return the kind of column that the literals in a comparison imply, if they agree on one."""
    literal_types = set()
    for side in sides:
        # A side may be a list, a tuple or a set of literals.
        for item in getattr(side, "elts", [side]):
            if isinstance(item, ast.Constant):
                literal_types.add(type(item.value))
    if literal_types == {str}:
        return "not a number"
    if literal_types and literal_types <= {int, float}:
        return "number"
    return None


def _names_reaching(node: ast.AST) -> Iterator[str]:
    """Yield the names whose own values reach a node, and not through a test or a method."""
    name = name_of(node)
    if name:
        yield name
    elif isinstance(node, ast.Call):
        # The caller's own function may take anything, and so may isin and C.
        function = callee(node)
        if function in TRANSFORMS | NUMPY and function not in ("isin", "C"):
            for argument in node.args:
                yield from _names_reaching(argument)
    elif not isinstance(node, ast.Compare | ast.Attribute):
        for child in ast.iter_child_nodes(node):
            yield from _names_reaching(child)
