"""Turning a layout and a portfolio into trees of plain values, and back.

Each ``..._state`` function is undone by the ``restore_...`` function after it. The keys are part
of the saved format, so changing one needs a new version and a step in `migration`.
"""

from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import State
from credmodels.data.formula.design import Aliases, Coding, Design, Product
from credmodels.data.formula.factors import Factor
from credmodels.data.formula.shrunk import LabelFactor, Part, ShrunkFactor
from credmodels.data.grouping import Grouping
from credmodels.data.layout import Layout
from credmodels.data.portfolio import Portfolio
from credmodels.data.response import RESPONSES
from credmodels.data.values.columns import as_labels
from credmodels.data.values.schema import ColumnType
from credmodels.storage.codec import Reference
from credmodels.storage.safety import listed_name

#: The fields of a layout that are plain values already.
_PLAIN_FIELDS = ("formula", "roles", "groups", "crossed", "presumed", "clock")


def labels_state(labels: pd.Index) -> State:
    """Return an index as one array or list for each of its levels."""
    levels = []
    for depth in range(labels.nlevels):
        level = labels.get_level_values(depth)
        if isinstance(level.dtype, np.dtype) and level.dtype != object:
            levels.append(level.to_numpy())
        else:
            levels.append(level.tolist())
    return {"names": list(labels.names), "levels": levels}


def restore_labels(state: State) -> pd.Index:
    """Rebuild an index from its `labels_state`."""
    if len(state["levels"]) > 1:
        return pd.MultiIndex.from_arrays(state["levels"], names=state["names"])
    return as_labels(state["levels"][0]).rename(state["names"][0])


# The layout: what a model needs in order to read new rows.


def layout_state(layout: Layout) -> State:
    """Return a layout's state. The keys of the mean's coding stand at its top level."""
    return {
        **{name: getattr(layout, name) for name in _PLAIN_FIELDS},
        "kind": layout.kind.name,
        "response": _factor_state(layout.response),
        "sides": {name: _coding_state(coding) for name, coding in layout.sides.items()},
        **_coding_state(layout.coding),
    }


def restore_layout(state: State) -> Layout:
    """Rebuild a layout from its `layout_state`."""
    return Layout(
        kind=RESPONSES[state["kind"]],
        response=_restore_factor(state["response"]),
        coding=_restore_coding(state),
        sides={name: _restore_coding(side) for name, side in state["sides"].items()},
        **{name: state[name] for name in _PLAIN_FIELDS},
    )


def _coding_state(coding: Coding) -> State:
    state: State = {
        "factors": [_factor_state(factor) for factor in coding.factors],
        "names": coding.names,
        "products": [_product_state(product) for product in coding.products],
        "terms": {name: list(span) for name, span in coding.terms.items()},
    }
    if coding.aliases:
        state["aliases"] = coding.aliases._asdict()
    return state


def _restore_coding(state: State) -> Coding:
    return Coding(
        factors=[_restore_factor(factor) for factor in state["factors"]],
        names=state["names"],
        products=[_restore_product(product) for product in state["products"]],
        terms={name: (start, stop) for name, (start, stop) in state["terms"].items()},
        aliases=Aliases(**state["aliases"]) if "aliases" in state else None,
    )


def _product_state(product: Product) -> list[list[Any]]:
    return [[position, contrast] for position, contrast in product]


def _restore_product(state: list[list[Any]]) -> Product:
    return [(position, contrast) for position, contrast in state]


def _factor_state(factor: Factor) -> State:
    if isinstance(factor, ShrunkFactor):
        parts = [vars(part) | {"factor": _factor_state(part.factor)} for part in factor.parts]
        return {
            "code": factor.code,
            "smooth": factor.is_smooth,
            "parts": parts,
            "cells": factor.cells,
        }
    state = dict(vars(factor))
    state["namespace"] = {name: _picklable(value) for name, value in factor.namespace.items()}
    state["schema"] = {name: dict(vars(column_type)) for name, column_type in factor.schema.items()}
    # These two fields are never saved.
    del state["recorded_outputs"]
    del state["shown"]
    return state


def _restore_factor(state: State, factor_class: type[Factor] = Factor) -> Factor:
    if "parts" in state:
        return _restore_shrunk(state)
    schema = {name: ColumnType(**fields) for name, fields in state["schema"].items()}
    return replace(factor_class(**state), schema=schema)


def _restore_shrunk(state: State) -> ShrunkFactor:
    parts = []
    for part in state["parts"]:
        factor_class = LabelFactor if part["edges"] is None else Factor
        parts.append(Part(**part | {"factor": _restore_factor(part["factor"], factor_class)}))
    columns = dict.fromkeys(name for part in parts for name in part.factor.columns)
    factor = ShrunkFactor(state["code"], list(columns), parts=parts, is_smooth=state["smooth"])
    for part in parts:
        factor.schema |= part.factor.schema
    factor.set_cells(state["cells"])
    return factor


def _picklable(value: object) -> object:
    """Replace a module or a listed function by its name.

    Modules and patsy's transforms cannot be pickled themselves.
    """
    name = listed_name(value)
    if name:
        return Reference(name, listed=True)
    if isinstance(value, ModuleType):
        return Reference(value.__name__, listed=False)
    return value


# The portfolio: the fitted rows themselves.


def rows_state(rows: Portfolio) -> State:
    """Return a portfolio's state, without the codings of its designs, which the layout holds."""
    return {
        "y": rows.y,
        **_design_state(rows.design),
        "index": labels_state(rows.index),
        "columns": rows.columns,
        "levels": [_grouping_state(grouping) for grouping in rows.groupings],
        "crossed": [_grouping_state(grouping) for grouping in rows.crossed],
        "sides": {name: _design_state(design) for name, design in rows.sides.items()},
    }


def restore_rows(state: State, layout: Layout) -> Portfolio:
    """Rebuild a portfolio from its `rows_state` and its layout."""
    nested = [_restore_grouping(grouping) for grouping in state["levels"]]
    crossed = [_restore_grouping(grouping) for grouping in state["crossed"]]
    sides = {
        name: _restore_design(side, layout.sides[name]) for name, side in state["sides"].items()
    }
    return Portfolio(
        y=state["y"],
        design=_restore_design(state, layout.coding),
        index=restore_labels(state["index"]),
        columns=state["columns"],
        groupings=nested,
        crossed=crossed,
        sides=sides,
    )


def _design_state(design: Design) -> State:
    return {"cell": design.cell, "cells": design.n_cells, "values": design.values}


def _restore_design(state: State, coding: Coding) -> Design:
    return Design(coding, state["values"], state["cell"], state["cells"])


def _grouping_state(grouping: Grouping) -> State:
    return {"codes": grouping.codes, "labels": labels_state(grouping.labels)}


def _restore_grouping(state: State) -> Grouping:
    return Grouping(state["codes"], restore_labels(state["labels"]))
