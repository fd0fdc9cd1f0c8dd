"""A layout and a portfolio as trees of plain values, and back."""

import importlib
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._types import State
from ..data.design import Coding, Design
from ..data.factors import Factor
from ..data.grouping import Grouping
from ..data.portfolio import Layout, Portfolio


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
    return pd.Index(state["levels"][0], name=state["names"][0], tupleize_cols=False)


class _Module:
    """Stands in for a module in a pickle, and comes back as the module."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return importlib.import_module, (self.name,)


def _factor_state(factor: Factor) -> State:
    namespace = {
        name: _Module(value.__name__) if isinstance(value, ModuleType) else value
        for name, value in factor.namespace.items()
    }
    return {**vars(factor), "namespace": namespace}


def layout_state(layout: Layout) -> State:
    coding = layout.coding
    return {
        "formula": layout.formula,
        "kind": layout.kind,
        "roles": layout.roles,
        "groups": layout.groups,
        "response": _factor_state(layout.response),
        "factors": [_factor_state(each) for each in coding.factors],
        "names": coding.names,
        "products": [[list(part) for part in product] for product in coding.products],
        "terms": {name: list(span) for name, span in coding.terms.items()},
    }


def restore_layout(state: State) -> Layout:
    coding = Coding(
        [Factor(**each) for each in state["factors"]],
        state["names"],
        [[(place, contrast) for place, contrast in product] for product in state["products"]],
        {name: (start, stop) for name, (start, stop) in state["terms"].items()},
    )
    response = Factor(**state["response"])
    return Layout(
        state["formula"], state["kind"], response, coding, state["roles"], state["groups"]
    )


def rows_state(rows: Portfolio) -> State:
    return {
        "y": rows.y,
        "cell": rows.design.cell,
        "cells": rows.design.n_cells,
        "values": rows.design.values,
        "index": labels_state(rows.index),
        "columns": rows.columns,
        "levels": [{"codes": e.codes, "labels": labels_state(e.labels)} for e in rows.levels],
    }


def restore_rows(state: State, coding: Coding) -> Portfolio:
    design = Design(coding, state["values"], state["cell"], state["cells"])
    levels = [Grouping(each["codes"], restore_labels(each["labels"])) for each in state["levels"]]
    return Portfolio(state["y"], design, restore_labels(state["index"]), state["columns"], levels)
