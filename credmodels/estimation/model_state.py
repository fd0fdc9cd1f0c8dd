"""A model as saved state, and back; and the sums by which two saved models know their data."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from credmodels._types import State
from credmodels.data.partitioned.tasks import gather
from credmodels.data.portfolio import Portfolio
from credmodels.data.signature import added, features, signature
from credmodels.errors import FormatError
from credmodels.estimation.model_data import DataSummary, ModelData
from credmodels.estimation.options import ModelOptions, Use
from credmodels.estimation.record import filled_fields, from_fields
from credmodels.storage import layout as stored

if TYPE_CHECKING:
    from credmodels.estimation.model import Model

#: Every model class, by the name under which it is saved.
MODELS: dict[str, type[Model]] = {}


def saved_class(name: str) -> Any:
    """The model class that a file or a pickle names."""
    if name not in MODELS:
        raise FormatError(f"The saved model is a {name}, a class that is not known here.")
    return MODELS[name]


def model_state(model: Model, with_rows: bool) -> State:
    """All that `restore_model` needs."""
    data = model._data
    keeps_rows = with_rows and data.rows is not None
    return {
        "class": model._saved_name(),
        "options": model._options.given(Use.SETTING),
        "layout": stored.layout_state(data.layout),
        **filled_fields(data.summary),
        "fingerprints": model._fingerprints,
        "signature": model._signature,
        "rows": stored.rows_state(data.portfolio) if keeps_rows else None,
    }


def restore_model(state: State) -> Model:
    """The inverse of `model_state`."""
    layout = stored.restore_layout(state["layout"])
    rows = stored.restore_rows(state["rows"], layout) if state["rows"] else None
    data = ModelData(layout, from_fields(DataSummary, state), rows)
    model = saved_class(state["class"])._from_data(data, ModelOptions(**state["options"]))
    model._fingerprints = state["fingerprints"]
    # The first format has no signature, but a pickle's rows can give it.
    if state["signature"] is not None or rows is None:
        model._signature = state["signature"]
    return model


def response_sums(model: Model) -> list[list[float]]:
    """Sums that tell whether two fits had the same responses, in any order."""
    copies = model._portfolio.get("freq_weights", 1)
    return [
        [float(np.sum(feature * copies)) for feature in features(response)]
        for response in model._responses()
    ]


def column_sums(model: Model) -> State:
    """Sums that tell whether two fits had the same covariates, roles and groupings."""
    return signature(model._portfolio, model._responses()[0], model._conditions())


def sums_over_partitions(model: Model) -> list[Any]:
    """The `response_sums` and the `column_sums` of a Dask table. Both add up over whole risks."""
    assert model._data.partitions is not None
    light_model = model._copy_for_worker()

    def sums(rows: Portfolio, frame: pd.DataFrame) -> list[Any]:
        of_partition = light_model._with_rows(rows)
        return [response_sums(of_partition), column_sums(of_partition)]

    return functools.reduce(added, gather(model._data.partitions.map(sums)))
