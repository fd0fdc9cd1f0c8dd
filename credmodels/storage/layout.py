"""A layout and a portfolio as trees of plain values, and back."""

from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._types import State
from ..data.columns import as_labels
from ..data.design import Coding, Design
from ..data.factors import Factor
from ..data.grouping import Grouping
from ..data.layout import Layout
from ..data.portfolio import Portfolio
from ..data.response import RESPONSES
from ..data.schema import ColumnType
from .codec import Reference
from .safety import listed_name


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
    del state["witness"]
    return state


def _restore_factor(state: State) -> Factor:
    schema = {name: ColumnType(**each) for name, each in state["schema"].items()}
    return replace(Factor(**state), schema=schema)


def layout_state(layout: Layout) -> State:
    coding = layout.coding
    return {
        "formula": layout.formula,
        "kind": layout.kind.name,
        "roles": layout.roles,
        "groups": layout.groups,
        "presumed": layout.presumed,
        "clock": layout.clock,
        "response": _factor_state(layout.response),
        "factors": [_factor_state(each) for each in coding.factors],
        "names": coding.names,
        "products": [[list(part) for part in product] for product in coding.products],
        "terms": {name: list(span) for name, span in coding.terms.items()},
    }


def restore_layout(state: State) -> Layout:
    coding = Coding(
        [_restore_factor(each) for each in state["factors"]],
        state["names"],
        [[(place, contrast) for place, contrast in product] for product in state["products"]],
        {name: (start, stop) for name, (start, stop) in state["terms"].items()},
    )
    plain = {name: state[name] for name in ("formula", "roles", "groups", "presumed", "clock")}
    response = _restore_factor(state["response"])
    return Layout(kind=RESPONSES[state["kind"]], response=response, coding=coding, **plain)


def rows_state(rows: Portfolio) -> State:
    return {
        "y": rows.y,
        "cell": rows.design.cell,
        "cells": rows.design.n_cells,
        "values": rows.design.values,
        "index": labels_state(rows.index),
        "columns": rows.columns,
        "levels": [{"codes": e.codes, "labels": labels_state(e.labels)} for e in rows.groupings],
    }


def restore_rows(state: State, coding: Coding) -> Portfolio:
    design = Design(coding, state["values"], state["cell"], state["cells"])
    levels = [Grouping(each["codes"], restore_labels(each["labels"])) for each in state["levels"]]
    return Portfolio(state["y"], design, restore_labels(state["index"]), state["columns"], levels)
