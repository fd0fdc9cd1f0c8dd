"""Scoring models on rows that they were not fitted to."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_whole
from .._types import Array
from ..data.columns import column, combine, refuse
from ..data.periods import read_times
from ..errors import ComparisonWarning, DataError, DroppedRowsWarning, warn
from ..estimation.view import ModelView
from .ranking import named
from .scores import Scores, score


def backtest(
    models: Iterable[Any] | Mapping[Any, Any],
    *,
    time: str | None = None,
    periods: int = 3,
    folds: int = 5,
) -> pd.DataFrame:
    """Rank models by how well they price rows that they have not seen.

    Parameters
    ----------
    models : list or dict
        Models from ``from_formula``, of one table. A fit stands for its model and its options.
    time : str, optional
        The column of periods. Each of the last is then priced from all before it.
    periods : int
        How many periods to price. At least two are kept to fit to, if there are three.
    folds : int
        Without ``time``, the number of random parts, each of which is priced from the others.

    Returns
    -------
    DataFrame
        The best first: the mean ``deviance``, as in `compare`; the ``se`` of its difference from
        the best, clustered by risk; ``mse``; ``balance``, predicted over actual; and ``gini``. With
        negative responses there is no deviance, and the order and ``se`` are by ``mse``.
    """
    return ranked(out_of_sample(models, time, periods, folds))


def ranked(scores: Scores) -> pd.DataFrame:
    """Their table, the best first."""
    return scores.table().sort_values(["deviance", "mse"], kind="stable")


def out_of_sample(
    models: Any,
    time: str | None,
    periods: int = 3,
    folds: int = 5,
    report: Callable[[str], None] | None = None,
) -> Scores:
    """Every model's premiums for the rows of a backtest."""
    views = {name: ModelView(each) for name, each in named(models, ModelView).items()}
    makers = {name: each.remaker() for name, each in views.items()}
    frame = next(iter(makers.values()))[0]
    places = _common_rows(views, [table for table, _ in makers.values()])
    used = np.flatnonzero(np.min(places, axis=0) >= 0)
    splits = _splits(
        frame.iloc[used], time, check_whole("periods", periods, 1), check_whole("folds", folds, 2)
    )
    parts, tested, unseen, failed = [], [], 0, {}
    for number, (train, test) in enumerate(splits, 1):
        known = np.logical_and.reduce(
            [_is_known(e, own[used], train) for e, own in zip(views.values(), places, strict=True)]
        )
        unseen, test = unseen + int((test & ~known).sum()), used[test & known]
        if not test.size:
            continue
        found = []
        for name, (table, make) in makers.items():
            if report:
                report(f"Backtest {number} of {len(splits)}: {name} ...")
            try:
                with warnings.catch_warnings(action="ignore"):
                    if name not in failed:
                        fit = views[name].fit(make(table.iloc[used[train]]))
                        found.append(score({name: fit}, table.iloc[test]))
            except ValueError as error:
                failed[name] = error
        if not found:
            raise next(iter(failed.values()))
        parts.append(_side_by_side(found))
        tested.append(test)
    if not parts:
        raise DataError(
            "Every row to price has a factor level that the earlier rows lack. For a level by "
            f"period, write latest({time}) in the formula."
        )
    if unseen:
        warn(
            f"Left out {unseen:,} rows whose factor levels were not among those fitted to.",
            DroppedRowsWarning,
        )
    for name, reason in failed.items():
        warn(f"{name} was left out of the backtest: {reason}", ComparisonWarning)
    scores, rows = Scores.join(parts), np.concatenate(tested)
    finest = max(
        zip(views.values(), places, strict=True),
        key=lambda e: len(e[0].rows.risks.labels) * bool(e[0].layout.groups),
    )
    scores.risks = pd.factorize(finest[0].rows.risks.codes[finest[1][rows]])[0]
    return scores


def _side_by_side(found: list[Scores]) -> Scores:
    """Several models' scores of the same rows, with ratios as totals unless all are ratios."""
    first = found[0]
    if any(not np.allclose(each.actual, first.actual) for each in found):
        totals = [each.actual * each.weights for each in found]
        if not np.allclose(totals, totals[0]):
            raise DataError("The models have different responses, so their errors do not compare.")
        first = min(found, key=lambda each: np.ptp(each.weights))
        for each in found:
            each.expected = {n: e * each.weights / first.weights for n, e in each.expected.items()}
    first.response = max((each.response for each in found), key=lambda each: each.power)
    first.expected = {name: values for each in found for name, values in each.expected.items()}
    return first


def _common_rows(views: dict[Any, ModelView], tables: list[pd.DataFrame]) -> list[Array]:
    """For each model, the place among its rows of each row of the table, or -1."""
    if not all(each.index.equals(tables[0].index) for each in tables):
        raise DataError("The models are of different tables. Make them all from one.")
    masks = (
        np.ones(len(tables[0]), bool) if e.rows.kept is None else e.rows.kept
        for e in views.values()
    )
    return [np.where(each, np.cumsum(each) - 1, -1) for each in masks]


def _splits(
    frame: pd.DataFrame, time: str | None, periods: int, folds: int
) -> list[tuple[Array, Array]]:
    """The rows to fit to and to price, in turn."""
    if time is None:
        fold = np.random.default_rng(0).permutation(len(frame)) % folds
        return [(fold != each, fold == each) for each in range(min(folds, len(frame)))]
    times = read_times(column(frame, time), time, frame.index, None)[0]
    refuse(np.isnan(times), frame.index, f"{time} is missing", "Fill those rows in.")
    distinct = np.unique(times)
    if len(distinct) < 2:
        raise DataError(f"{time} has only one period. Leave out time=, to backtest by folds.")
    return [
        (times < each, times == each) for each in distinct[min(2, len(distinct) - 1) :][-periods:]
    ]


def _is_known(view: ModelView, places: Array, train: Array) -> Array:
    """Whether the training rows have a row's factor levels, and its cell of each interaction."""
    known = np.ones(len(places), dtype=bool)
    for design in (view.rows.design, *view.rows.sides.values()):
        factors, cell = design.coding.factors, design.cell[places]
        levelled = [at for at, e in enumerate(factors) if e.levels is not None and not e.is_latest]
        products = ([at for at, _ in each if at in levelled] for each in design.coding.products)
        for together in [*([at] for at in levelled), *(e for e in products if len(e) > 1)]:
            codes = combine((design.values[at][cell] for at in together), len(cell))[0]
            known &= np.isin(codes, codes[train])
    return known
