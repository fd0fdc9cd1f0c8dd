"""A layout and a portfolio as trees of plain values, and back."""

from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import State
from credmodels.data.formula.design import Aliases, Coding, Design
from credmodels.data.formula.factors import Factor
from credmodels.data.grouping import Grouping
from credmodels.data.layout import Layout
from credmodels.data.portfolio import Portfolio
from credmodels.data.response import RESPONSES
from credmodels.data.values.columns import as_labels
from credmodels.data.values.schema import ColumnType
from credmodels.storage.codec import Reference
from credmodels.storage.safety import listed_name

_PLAIN = ("formula", "roles", "groups", "crossed", "presumed", "clock")


def labels_state(labels: pd.Index) -> State:
    """An index, as one array or list for each of its levels."""
    levels = [labels.get_level_values(depth) for depth in range(labels.nlevels)]
    return {
        "names": list(labels.names),
        "levels": [
            each.to_numpy()
            if isinstance(each.dtype, np.dtype) and each.dtype != object
            else each.tolist()
            for each in levels
        ],
    }


def restore_labels(state: State) -> pd.Index:
    if len(state["levels"]) > 1:
        return pd.MultiIndex.from_arrays(state["levels"], names=state["names"])
    return as_labels(state["levels"][0]).rename(state["names"][0])


def _portable(value: Any) -> Any:
    """Modules and patsy's transforms cannot be pickled, so their names stand in for them."""
    if name := listed_name(value):
        return Reference(name, listed=True)
    return Reference(value.__name__, listed=False) if isinstance(value, ModuleType) else value


def _factor_state(factor: Factor) -> State:
    namespace = {name: _portable(value) for name, value in factor.namespace.items()}
    schema = {name: dict(vars(each)) for name, each in factor.schema.items()}
    state = {**vars(factor), "namespace": namespace, "schema": schema}
    del state["recorded_outputs"], state["shown"]
    return state


def _restore_factor(state: State) -> Factor:
    schema = {name: ColumnType(**each) for name, each in state["schema"].items()}
    return replace(Factor(**state), schema=schema)


def _coding_state(coding: Coding) -> State:
    return {
        "factors": [_factor_state(each) for each in coding.factors],
        "names": coding.names,
        "products": [[list(part) for part in product] for product in coding.products],
        "terms": {name: list(span) for name, span in coding.terms.items()},
        **({"aliases": coding.aliases._asdict()} if coding.aliases else {}),
    }


def _restore_coding(state: State) -> Coding:
    return Coding(
        [_restore_factor(each) for each in state["factors"]],
        state["names"],
        [[(place, contrast) for place, contrast in product] for product in state["products"]],
        {name: (start, stop) for name, (start, stop) in state["terms"].items()},
        Aliases(**state["aliases"]) if "aliases" in state else None,
    )


def layout_state(layout: Layout) -> State:
    return {
        **{name: getattr(layout, name) for name in _PLAIN},
        "kind": layout.kind.name,
        "response": _factor_state(layout.response),
        "sides": {name: _coding_state(each) for name, each in layout.sides.items()},
        **_coding_state(layout.coding),
    }


def restore_layout(state: State) -> Layout:
    return Layout(
        kind=RESPONSES[state["kind"]],
        response=_restore_factor(state["response"]),
        coding=_restore_coding(state),
        sides={name: _restore_coding(each) for name, each in state["sides"].items()},
        **{name: state[name] for name in _PLAIN},
    )


def _design_state(design: Design) -> State:
    return {"cell": design.cell, "cells": design.n_cells, "values": design.values}


def rows_state(rows: Portfolio) -> State:
    def groupings(some: list[Grouping]) -> list[State]:
        return [{"codes": each.codes, "labels": labels_state(each.labels)} for each in some]

    return {
        "y": rows.y,
        **_design_state(rows.design),
        "index": labels_state(rows.index),
        "columns": rows.columns,
        "levels": groupings(rows.groupings),
        "crossed": groupings(rows.crossed),
        "sides": {name: _design_state(each) for name, each in rows.sides.items()},
    }


def restore_rows(state: State, layout: Layout) -> Portfolio:
    def design(coding: Coding, state: State) -> Design:
        return Design(coding, state["values"], state["cell"], state["cells"])

    nested, crossed = (
        [Grouping(each["codes"], restore_labels(each["labels"])) for each in state[name]]
        for name in ("levels", "crossed")
    )
    sides = {name: design(layout.sides[name], each) for name, each in state["sides"].items()}
    own = state["y"], design(layout.coding, state), restore_labels(state["index"]), state["columns"]
    return Portfolio(*own, nested, crossed=crossed, sides=sides)
