"""Prices against what then happened."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.portfolio import Portfolio
from credmodels.data.response import Response
from credmodels.errors import DataError, DroppedRowsWarning, silenced, warn
from credmodels.estimation.results import Results
from credmodels.estimation.view import View


@dataclass
class Scores:
    """Several models' premiums for the same rows."""

    response: Response
    #: How much each row counts, and the exposure or claims that it is a total over.
    weights: Array
    volume: Array
    actual: Array
    expected: dict[Any, Array]
    #: Each row's risk, if rows are not independent.
    risks: Array | None = None
    #: How many times each row occurs, which ``weights`` includes; None for once.
    copies: Array | None = None
    #: The models that left a backtest early, each with its gap to the leader in standard errors.
    behind: dict[Any, float] = field(default_factory=dict)

    @classmethod
    def join(cls, parts: list[Scores]) -> Scores:
        """The rows of all, for the models that all have."""
        first = parts[0]
        columns: dict[str, Any] = {}
        for column in ("weights", "volume", "actual", "copies"):
            if getattr(first, column) is not None:
                columns[column] = np.concatenate([getattr(part, column) for part in parts])
        expected = {
            name: np.concatenate([part.expected[name] for part in parts])
            for name in first.expected
            if all(name in part.expected for part in parts)
        }
        return replace(first, **columns, expected=expected)

    def table(self) -> pd.DataFrame:
        """``deviance``, ``se``, ``mse``, ``balance`` and ``gini``, in the models' own order."""
        premiums = np.array(list(self.expected.values()))
        total = self.weights.sum()
        with np.errstate(all="ignore"):
            deviances = np.array([self._deviances(expected) for expected in premiums])
            squares = (self.actual - premiums) ** 2
            columns = {
                "deviance": deviances @ self.weights / total,
                "se": self._errors_of_gaps(squares if np.isnan(deviances).all() else deviances),
                "mse": squares @ self.weights / total,
                "balance": premiums @ self.weights / (self.actual @ self.weights),
                "gini": [self._gini(expected) for expected in premiums],
            }
        models = pd.Index(list(self.expected), name="model", tupleize_cols=False)
        return pd.DataFrame(columns, models)

    def _deviances(self, expected: Array) -> Array:
        # A total's deviance is its ratio's, times its volume.
        factor = self.volume ** (self.response.power - 1)
        return factor * self.response.deviance(self.actual, expected)

    def _errors_of_gaps(self, losses: Array) -> Array:
        """From the losses (models, rows), the standard error of each model's gap to the best."""
        total = self.weights.sum()
        best = np.argmin(np.nan_to_num(losses @ self.weights, nan=np.inf))
        gaps = losses - losses[best]
        # Two models that give the same prices differ by rounding alone.
        gaps[np.abs(gaps) < 1e-9 * losses] = 0
        mean_gaps = gaps @ self.weights / total
        deviations = (gaps - mean_gaps[:, None]) * self.weights
        if self.risks is not None:
            by_risk = np.array([np.bincount(self.risks, row) for row in deviations])
            squares, count = (by_risk**2).sum(axis=1), float(by_risk.shape[1])
        else:
            # Each copy of a row is an observation, with its share of the row's deviation.
            copies = np.ones(len(self.actual)) if self.copies is None else self.copies
            squares, count = (deviations**2 / copies).sum(axis=1), copies.sum()
        correction = count / (count - 1) if count > 1 else np.nan
        return np.sqrt(squares * correction) / total

    def _gini(self, expected: Array) -> float:
        """Twice the area between the diagonal and the losses' share by exposure, cheapest first."""
        ranks = _ranks(expected / self.volume)
        volume = np.bincount(ranks, self.weights * self.volume)
        losses = np.bincount(ranks, self.weights * self.actual)
        return 1 - volume @ (2 * np.cumsum(losses) - losses) / (volume.sum() * losses.sum())

    def bands(self, key: Array, bins: int) -> pd.DataFrame:
        """The ``actual`` rate and each model's, in bands of equal exposure by some key.

        Rows with one key that straddle two bands are shared between them, so neither their order
        nor their being counted matters.
        """
        ranks = _ranks(key)

        def running_total(values: Array) -> Array:
            return np.r_[0, np.cumsum(np.bincount(ranks, self.weights * values))]

        volume = running_total(self.volume)
        edges = np.linspace(0, volume[-1], bins + 1)
        with np.errstate(invalid="ignore"):
            rates = [
                np.diff(np.interp(edges, volume, running_total(values))) / np.diff(edges)
                for values in (self.actual, *self.expected.values())
            ]
        names = pd.Index(["actual", *self.expected], tupleize_cols=False)
        return pd.DataFrame(np.transpose(rates), np.arange(1, bins + 1), names)


def _ranks(values: Array) -> Array:
    """Ranks from 0. Single precision makes ties of the values that differ by rounding alone."""
    return np.unique(values.astype(np.float32), return_inverse=True)[1]


class Basis:
    """One measure of what happened in some rows, which several models have each read their way.

    A model must not choose the weights or the limit that it is scored by. So ratios are scored as
    weighted ratios unless they must be compared with totals, and claims up to the lowest limit.
    """

    def __init__(self, samples: Mapping[Any, Portfolio], responses: Mapping[Any, Response]) -> None:
        self._samples = dict(samples)
        readings = list(samples.values())
        self._as_totals = not _agree([rows.y for rows in readings])
        if not _agree([rows.y * self._unit(rows) for rows in readings]):
            raise DataError("The models have different responses, so their errors do not compare.")
        if not _agree([rows.get("freq_weights", 1) for rows in readings]):
            raise DataError("The models have different freq_weights, so they score different rows.")

        volumes = {"weights", "exposure", "counts"}
        measure = next((rows for rows in readings if rows.columns.keys() & volumes), readings[0])
        unit, copies = self._unit(measure), measure.get("freq_weights", 1)
        actual = measure.y * unit
        limits = [rows.columns["limit"] for rows in readings if "limit" in rows.columns]
        if limits:
            limit = np.min(limits, axis=0)
            self._impose(limit, responses, bool((actual > limit).any()))
            actual = np.minimum(actual, limit)
        response = max(responses.values(), key=lambda response: response.power)
        weights = copies if self._as_totals else measure.weights
        #: The scores of no model yet.
        self.scores = Scores(response, weights, measure.volume * unit, actual, {}, copies=copies)

    def _unit(self, rows: Portfolio) -> Array | float:
        """What takes a model's response to the one that is scored."""
        return rows.get("weights", 1) if self._as_totals else 1.0

    def _impose(self, limit: Array, responses: Mapping[Any, Response], exceeded: bool) -> None:
        for name, rows in self._samples.items():
            if responses[name].is_amount:
                self._samples[name] = replace(rows, columns=rows.columns | {"limit": limit})
            elif exceeded:
                raise DataError(
                    f"Some amounts exceed the limit= of another model, and {name} cannot price up "
                    "to a limit. Cap the amounts in the data, or leave out limit=."
                )

    def add(self, name: Any, fit: Results, rule: str = "bayes") -> None:
        """Price the rows by one of the models, and add that to `scores`."""
        rows = self._samples[name]
        view = View(fit)
        premiums = view.expected(rows, rule) * view.record.excess_loading
        self.scores.expected[name] = premiums * self._unit(rows)


def _agree(columns: list[Array]) -> bool:
    # A ratio that was written to a file has lost its last digits.
    first = columns[0]
    slack = 1e-4 * np.abs(first).mean()
    return all(
        values.shape == first.shape and np.allclose(values, first, rtol=1e-3, atol=slack)
        for values in columns[1:]
    )


def score(fits: Mapping[Any, Results], holdout: Any, rule: str = "bayes") -> Scores:
    """Each fit's premiums for further rows or, without any, for its own."""
    views = {name: View(fit) for name, fit in fits.items()}
    if holdout is None:
        samples = [view.rows for view in views.values()]
        fits = {name: view.without_excess() for name, view in views.items()}
    else:
        samples = _read_holdout(list(views.values()), holdout)
    responses = {name: view.response for name, view in views.items()}
    basis = Basis(dict(zip(fits, samples, strict=True)), responses)
    for name, fit in fits.items():
        basis.add(name, fit, rule)
    return replace(basis.scores, risks=finest_risks(samples))


def finest_risks(samples: list[Portfolio]) -> Array | None:
    """Each row's risk under the model that has the most risks; None if no model has groups."""
    groupings = [rows.risks for rows in samples if rows.groupings]
    if not groupings:
        return None
    return max(groupings, key=lambda grouping: len(grouping.labels)).codes


def _read_holdout(views: list[View], holdout: Any) -> list[Portfolio]:
    """Each fit's reading of a holdout, in the rows that all of them can use."""
    samples = [views[0].layout.read(holdout)]
    with silenced(DroppedRowsWarning):
        samples += [view.layout.read(holdout) for view in views[1:]]
    masks = [rows.kept for rows in samples if rows.kept is not None]
    if not masks:
        return samples
    common = np.logical_and.reduce(masks)
    if (lost := len(samples[0].y) - common.sum()) > 0:
        warn(f"Dropped {lost} holdout rows that some of the models cannot use.", DroppedRowsWarning)
    return [
        rows.take(np.flatnonzero(common if rows.kept is None else common[rows.kept]))
        for rows in samples
    ]
