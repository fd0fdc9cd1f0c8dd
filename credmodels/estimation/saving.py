"""A fit as saved state, and back."""

from __future__ import annotations

import copy
import os
import pickle
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from credmodels._types import State
from credmodels.data.partitioned.tasks import gather, hold
from credmodels.estimation.diagnostics.checks import soundness_of
from credmodels.estimation.inference import intervals
from credmodels.estimation.model_state import model_state, restore_model
from credmodels.estimation.predicting import partitioned
from credmodels.estimation.predicting.rows import Risks
from credmodels.estimation.predicting.tables import with_totals
from credmodels.estimation.record import Fit
from credmodels.storage import apart, document
from credmodels.storage.layout import labels_state, restore_labels

if TYPE_CHECKING:
    from credmodels.estimation.results import Results


def is_json_path(target: Any) -> bool:
    """Whether a fit is saved there as JSON. An open file, or a pickle's name, gets a pickle."""
    return isinstance(target, str | os.PathLike) and not document.is_pickle(target)


def save(fit: Results, target: Any, remove_data: bool) -> None:
    """Write a fit as JSON or as a pickle, as `Results.save` describes."""
    if not is_json_path(target):
        saved = copy.copy(fit)
        if remove_data:
            saved.remove_data()
        document.write_bytes(pickle.dumps(saved), target)
    elif partitioned.has_many_risks(fit):
        document.write_json([_state_beside_risks_file(fit, target)], target)
    else:
        document.write_json([results_state(fit, with_rows=False)], target)


def results_state(fit: Results, with_rows: bool) -> State:
    """All that `restore_results` needs."""
    if with_rows:
        risks = fit._risks if fit.model._layout.groups else None
    else:
        risks = prepare_to_drop_rows(fit)
    saved_risks = None
    if risks is not None:
        saved_risks = [
            {"labels": labels_state(labels), "values": statistics} for labels, statistics in risks
        ]
    return _document(fit, with_rows, saved_risks)


def _document(fit: Results, with_rows: bool, risks: list[State] | None) -> State:
    model = model_state(fit.model, with_rows)
    return document.wrap({"model": model, "fit": fit._fit.state(), "risks": risks})


def prepare_to_drop_rows(fit: Results) -> Risks | None:
    """Compute what will be needed after the rows are gone, and return the risks to keep."""
    _compute_diagnostics(fit)
    if not fit.model._layout.groups:
        # Without groups each row is a risk, and its statistics would be the raw data.
        return None
    rows = fit.model._data.rows
    return fit._risks if rows is None else with_totals(fit, fit._risks, rows)


def _compute_diagnostics(fit: Results) -> None:
    """Each of these leaves its result in the fit's `FitDiagnostics`."""
    soundness_of(fit)
    intervals.summary_limits(fit, intervals.SAVED_ALPHA)
    intervals.fits_at_upper_variance(fit)


def _state_beside_risks_file(fit: Results, path: Any) -> State:
    """Write a Dask fit's risks to a file of their own, and give the state that refers to it."""
    _compute_diagnostics(fit)
    # Whatever may be refused comes first, so that a failure leaves an earlier model's risks alone.
    state = _document(fit, with_rows=False, risks=None)
    pieces = hold(partitioned.risk_tables(fit).pieces)
    # The tables are fetched one at a time, as together they may not fit in memory.
    tables = (table for piece in pieces for table in gather([piece]))
    state["fit"]["settings"]["apart"] = apart.write(tables, path)
    return state


def restore_results(saved: State) -> Any:
    """The inverse of `results_state`, for a document of any released version."""
    state = document.unwrap(saved)
    model = restore_model(state["model"])
    record: Fit = Fit.from_state(state["fit"], model._estimates_class)
    risks = None
    if state["risks"] is not None:
        risks = [(restore_labels(group["labels"]), group["values"]) for group in state["risks"]]
    return model._results_class(model, record, risks)


def read_fits(path: str | os.PathLike[str], scope: Mapping[str, Any] | None) -> list[Any]:
    """The fit in a file, or its frequency and its severity."""

    def restore(saved: State) -> Any:
        fit = restore_results(saved)
        if checksums := saved["fit"]["settings"].get("apart"):
            fit._risks = [apart.read(path, checksums)]
        return fit

    return document.read(path, restore, scope)
