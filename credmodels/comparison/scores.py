"""Prices against what then happened."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..data.portfolio import Portfolio
from ..data.response import Response
from ..errors import DroppedRowsWarning, warn
from ..estimation.results import Results
from ..estimation.view import View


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

    @classmethod
    def join(cls, parts: list[Scores]) -> Scores:
        """The rows of all, for the models that all have."""
        names = [name for name in parts[0].expected if all(name in each.expected for each in parts)]
        columns: dict[str, Any] = {
            e: np.concatenate([getattr(each, e) for each in parts])
            for e in ("weights", "volume", "actual")
        }
        expected = {name: np.concatenate([each.expected[name] for each in parts]) for name in names}
        return replace(parts[0], **columns, expected=expected)

    def table(self) -> pd.DataFrame:
        """``deviance``, ``se``, ``mse``, ``balance`` and ``gini``, in the models' own order."""
        weights, total = self.weights, self.weights.sum()
        with np.errstate(all="ignore"):
            # A total's deviance is its ratio's, times its volume.
            unit = self.volume ** (self.response.power - 1)
            deviances = np.array(
                [unit * self.response.deviance(self.actual, e) for e in self.expected.values()]
            )
            squares = np.array([(self.actual - each) ** 2 for each in self.expected.values()])
            losses = squares if np.isnan(deviances).all() else deviances
            gaps = losses - losses[np.argmin(np.nan_to_num(losses @ weights, nan=np.inf))]
            # Two models that give the same prices differ by rounding alone.
            gaps[np.abs(gaps) < 1e-9 * losses] = 0
            gaps = (gaps.T - gaps @ weights / total).T * weights
            sums = (
                gaps if self.risks is None else np.array([np.bincount(self.risks, e) for e in gaps])
            )
            columns = {
                "deviance": deviances @ weights / total,
                "se": np.sqrt((sums**2).sum(axis=1) * sums.shape[1] / (sums.shape[1] - 1 or np.nan))
                / total,
                "mse": squares @ weights / total,
                "balance": [
                    weights @ each / (weights @ self.actual) for each in self.expected.values()
                ],
                "gini": [self._gini(each) for each in self.expected.values()],
            }
        return pd.DataFrame(
            columns, pd.Index(list(self.expected), name="model", tupleize_cols=False)
        )

    def _gini(self, expected: Array) -> float:
        """Twice the area between the diagonal and the losses' share by exposure, cheapest first."""
        ranks = np.unique((expected / self.volume).astype(np.float32), return_inverse=True)[1]
        volume, losses = (np.bincount(ranks, self.weights * e) for e in (self.volume, self.actual))
        return 1 - volume @ (2 * np.cumsum(losses) - losses) / (volume.sum() * losses.sum())

    def bands(self, key: Array, bins: int) -> pd.DataFrame:
        """The ``actual`` rate and each model's, in bands of equal exposure by some key."""
        order = np.argsort(key, kind="stable")
        mass, band = (self.weights * self.volume)[order], np.empty(len(order), dtype=int)
        band[order] = bins * (np.cumsum(mass) - mass / 2) / mass.sum()
        columns = np.column_stack([self.volume, self.actual, *self.expected.values()])
        sums = pd.DataFrame(self.weights[:, None] * columns).groupby(band + 1).sum()
        return (
            sums.iloc[:, 1:]
            .div(sums[0], axis=0)
            .set_axis(pd.Index(["actual", *self.expected], tupleize_cols=False), axis=1)
        )


def score(fits: Mapping[Any, Results], holdout: Any, rule: str = "bayes") -> Scores:
    """Each fit's premiums for further rows or, without any, for its own."""
    views = [View(each) for each in fits.values()]
    samples = [each.rows for each in views] if holdout is None else _read_holdout(views, holdout)
    # Ratios are scored as weighted ratios, unless they must be compared with totals. There is one
    # measure for all: a model must not choose the weights that it is scored by.
    as_ratios = all("weights" in each.columns for each in samples)
    units = [1.0 if as_ratios else each.get("weights", 1) for each in samples]
    expected = {
        n: e.expected(rows, rule) * u
        for n, e, rows, u in zip(fits, views, samples, units, strict=True)
    }
    at = int(np.argmax(["limit" in each.columns for each in samples]))
    rows, response = (
        samples[at],
        max((each.response for each in views), key=lambda each: each.power),
    )
    weights = rows.weights if as_ratios else rows.get("freq_weights", 1)
    actual = np.minimum(rows.y, rows.get("limit", np.inf)) * units[at]
    return Scores(response, weights, rows.volume * units[at], actual, expected)


def _read_holdout(fits: list[View], holdout: Any) -> list[Portfolio]:
    """Each fit's reading of a holdout, in the rows that all of them can use."""
    samples = [fits[0].layout.read(holdout)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DroppedRowsWarning)
        samples += [each.layout.read(holdout) for each in fits[1:]]
    masks = [each.kept for each in samples if each.kept is not None]
    if not masks:
        return samples
    common = np.logical_and.reduce(masks)
    if (lost := len(samples[0].y) - common.sum()) > 0:
        warn(f"Dropped {lost} holdout rows that some of the models cannot use.", DroppedRowsWarning)
    return [e.take(np.flatnonzero(common if e.kept is None else common[e.kept])) for e in samples]
