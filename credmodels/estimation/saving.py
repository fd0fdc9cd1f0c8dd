"""A fit as saved state, and back."""

from __future__ import annotations

import copy
import os
import pickle
from collections.abc import Mapping
from typing import Any, Self

from credmodels._types import State
from credmodels.data.partitioned.tasks import gather, hold
from credmodels.errors import FormatError
from credmodels.estimation.model import Model
from credmodels.estimation.model_state import model_state, restore_model
from credmodels.estimation.predicting.rows import Risks
from credmodels.estimation.predicting.tables import with_totals
from credmodels.estimation.record import Fit
from credmodels.storage import apart, document
from credmodels.storage.layout import labels_state, restore_labels


class Saved:
    """The part of a fit's results that keeps it."""

    _risks: Any
    _cache_before_removing_data: Any
    _many: Any
    _risk_tables: Any

    def __init__(self, model: Model, fit: Fit, risks: Risks | None = None) -> None:
        self.model, self._fit = model, fit
        if risks is not None:
            self._risks = risks

    def remove_data(self) -> None:
        """Drop the fitted rows. Predictions, the summary and a panel's premiums still work."""
        risks = self._saved_risks(rows=False)
        self.model = self.model._with_rows(None)
        for name in ("_own_posterior", "_null"):
            vars(self).pop(name, None)
        if risks is not None:
            self._risks = risks
        elif "_risks" in vars(self):
            del self._risks

    def _saved_risks(self, rows: bool) -> Risks | None:
        if not rows:
            self._cache_before_removing_data()
        # Without groups each row is a risk, and its statistics would be the raw data.
        if not self.model._layout.groups:
            return None
        if rows or self.model._data.rows is None:
            return self._risks
        return with_totals(self, self._risks, self.model._data.rows)  # type: ignore[arg-type]

    def _state(self, rows: bool) -> State:
        kept: Any = self._saved_risks(rows)
        risks = kept and [{"labels": labels_state(labels), "values": each} for labels, each in kept]
        return document.wrap(
            {"model": model_state(self.model, rows), "fit": self._fit.state(), "risks": risks}
        )

    def _apart(self, fname: Any) -> State:
        """Write the risks to their own file, and give the state without them."""
        self._cache_before_removing_data()
        tables = (each for piece in hold(self._risk_tables()[0]) for each in gather([piece]))
        fit = self._fit.state()
        fit["settings"]["apart"] = apart.write(tables, fname)
        return document.wrap({"model": model_state(self.model, False), "fit": fit, "risks": None})

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the fit, for `credmodels.load`.

        Parameters
        ----------
        fname : str or path
            The JSON file, which holds no raw rows. As in statsmodels, a name ending in ``.pkl``
            or ``.pickle``, or an open binary file, gets a pickle instead. A fit to a Dask table
            with over a million risks keeps them beside the JSON file, in one that ends in
            ``.risks.parquet``.
        remove_data : bool
            Leave the rows out of a pickle too.
        """
        if isinstance(fname, str | os.PathLike) and not document.is_pickle(fname):
            document.write_json(
                [self._apart(fname) if self._many else self._state(rows=False)], fname
            )
            return
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        document.write_bytes(pickle.dumps(saved), fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open what `save` wrote. A pickle runs code: open only those that you trust."""
        if isinstance(fname, str | os.PathLike) and not document.is_pickle(fname):
            first, *others = read_fits(fname, None)
            if others:
                raise FormatError(f"{fname} holds two models. Open it with credmodels.load.")
            return first
        return super().load(fname)  # type: ignore[misc]

    def __copy__(self) -> Self:
        return type(self)(self.model, self._fit, vars(self).get("_risks"))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return type(self)(copy.copy(self.model), copy.deepcopy(self._fit), vars(self).get("_risks"))


def restore_results(saved: State) -> Any:
    """The inverse of ``Saved._state``."""
    state = document.unwrap(saved)
    model = restore_model(state["model"])
    risks = state["risks"] and [(restore_labels(e["labels"]), e["values"]) for e in state["risks"]]
    return model._results_class(model, Fit.from_state(state["fit"], model._estimates_class), risks)


def read_fits(path: str | os.PathLike[str], scope: Mapping[str, Any] | None) -> list[Any]:
    """The fit in a file, or its frequency and its severity."""

    def restore(saved: State) -> Any:
        fit = restore_results(saved)
        if sums := saved["fit"]["settings"].get("apart"):
            fit._risks = [apart.read(path, sums)]
        return fit

    return document.read(path, restore, scope)
