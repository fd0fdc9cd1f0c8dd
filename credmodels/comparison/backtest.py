"""Scoring models on rows that they were not fitted to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.comparison.capping import ClaimCap
from credmodels.comparison.ranking import named
from credmodels.comparison.scores import Basis, Scores, finest_risks
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import column, combine, refuse
from credmodels.errors import (
    ComparisonWarning,
    DataError,
    DroppedRowsWarning,
    check_whole,
    listing,
    silenced,
    warn,
)
from credmodels.estimation.diagnostics import bands
from credmodels.estimation.diagnostics.checks import without_cautions
from credmodels.estimation.view import ModelView, View

#: Up to so many rows, counted ones included, the folds come from one shuffle of them all.
_SHUFFLED = 10**7
#: A model is clearly behind once its gap to the leader is so many standard errors.
CLEARLY_BEHIND = 5
#: With fewer rows, every model is tested to the end, as that takes little time.
_WORTH_DROPPING = 50_000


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
        The column of periods. Each of the last is then priced from all before it. Dates are
        grouped into years, quarters or months, and finely spaced numbers into eight bands.
    periods : int
        How many periods to price. At least two are kept to fit to, if there are three.
    folds : int
        Without ``time``, the number of random parts, each of which is priced from the others.
        The copies of a row with ``freq_weights`` are shared out among them.

    Returns
    -------
    DataFrame
        The best first: the mean ``deviance``, as in `compare`; the ``se`` of its difference from
        the best, clustered by risk; ``mse``; ``balance``, predicted over actual; and ``gini``. With
        negative responses there is no deviance, and the order and ``se`` are by ``mse``.
    """
    scores = out_of_sample(models, time, periods, folds)
    infinite = [name for name, premiums in scores.expected.items() if np.isinf(premiums).any()]
    if infinite:
        warn(
            f"The mean claim of {listing(infinite)} is infinite in some part of the backtest, and "
            "so is its score. Judge such a tail by its layers, with layer_table.",
            ComparisonWarning,
        )
    return ranked(scores)


def ranked(scores: Scores) -> pd.DataFrame:
    """Their table, the best first."""
    return scores.table().sort_values(["deviance", "mse"], kind="stable")


def ranking_loss(table: pd.DataFrame) -> str:
    """The column that a table of scores is ranked by, and that its ``se`` refers to."""
    return "mse" if table["deviance"].isna().all() else "deviance"


class Split(NamedTuple):
    """How many copies of each row are fitted to, and how many are priced."""

    train: Array
    test: Array


class Entrant:
    """A model in a backtest, on the rows of its table that every model can use."""

    def __init__(
        self, view: ModelView, table: pd.DataFrame, make: Any, used: Array, cap: ClaimCap | None
    ) -> None:
        self._view, self._make = view, make
        self._cap = cap
        self.table = table[used]
        kept = view.rows.kept
        self.rows = view.rows.take(np.flatnonzero(used if kept is None else used[kept]))

    def fit(self, split: Split) -> tuple[Any, Portfolio]:
        """The fit to the training rows, and its reading of the rows to price."""
        training, tested = self._part(split.train), self._part(split.test)
        if self._cap is not None:
            copies = split.train[split.train > 0]
            training = training.assign(amount=self._cap.capped_losses(training.index, copies))
            tested = tested.assign(amount=self._cap.losses(tested.index))
        with without_cautions():
            fit = self.fit_to(training)
        if self._cap is not None:
            self._cap.load(fit)
        return fit, View(fit).layout.read(tested)

    def fit_to(self, training: pd.DataFrame) -> Any:
        """Fit the model to some rows of its table."""
        return self._view.fit(self._make(training))

    def _part(self, copies: Array) -> pd.DataFrame:
        present = copies > 0
        part = self.table[present]
        if np.array_equal(copies[present], self.rows.get("freq_weights", 1)[present]):
            return part
        return part.assign(**{self._column_of_copies(): copies[present]})

    def _column_of_copies(self) -> str:
        """The column of ``freq_weights``, which must be free to change from fold to fold."""
        layout = self._view.layout
        name = layout.roles.get("freq_weights")
        if name is None or name in layout.presumed:
            # The model's table has an array, or a Series, under this name.
            return " freq_weights"
        others = [value for role, value in layout.roles.items() if role != "freq_weights"]
        if not isinstance(name, str) or name in (*others, *layout.factor_columns):
            raise DataError(
                "To share the copies of a row out among folds, freq_weights must be a column "
                "that the model uses for nothing else. Add such a column, or backtest by time=."
            )
        return name

    def knows(self, train: Array) -> Array:
        """Whether the training rows have each row's factor levels and interactions' cells."""
        known = np.ones(len(train), dtype=bool)
        for design in (self.rows.design, *self.rows.sides.values()):
            categorical = [
                place
                for place, factor in enumerate(design.coding.factors)
                if factor.needs_seen_levels and not factor.is_latest
            ]
            terms: set[tuple[int, ...]] = {(place,) for place in categorical}
            for product in design.coding.products:
                terms.add(tuple(place for place, _ in product if place in categorical))
            for term in terms - {()}:
                levels = (design.values[place][design.cell] for place in term)
                cells = combine(levels, len(train))[0]
                known &= np.isin(cells, cells[train > 0])
        return known


def out_of_sample(
    models: Any,
    time: str | None,
    periods: int = 3,
    folds: int = 5,
    report: Callable[[str], None] | None = None,
    cap: ClaimCap | None = None,
    drop_early: bool = False,
) -> Scores:
    """Every model's premiums for the rows of a backtest.

    With a ``cap``, each fit is to capped claims, is loaded, and is scored on the whole losses.
    With ``drop_early``, a large table's backtest goes on without the models that fall clearly
    behind. The result names those in ``behind``.
    """
    periods = check_whole("periods", periods, 1)
    folds = check_whole("folds", folds, 2)
    return score_entrants(_entrants(models, cap), time, periods, folds, report, drop_early)


def fits_by_fold(model: Any, folds: int = 5) -> Iterator[tuple[Any, Portfolio]]:
    """Yield, for each random part of a model's rows, the fit to the others and that part."""
    (entrant,) = _entrants([model]).values()
    for train, test in _by_folds(entrant.rows.get("freq_weights", 1), folds):
        yield entrant.fit(Split(train, test * entrant.knows(train)))


def score_entrants(
    entrants: dict[Any, Entrant],
    time: str | None,
    periods: int = 3,
    folds: int = 5,
    report: Callable[[str], None] | None = None,
    drop_early: bool = False,
) -> Scores:
    """Fit the entrants to each split's training rows, and price its other rows."""
    first = next(iter(entrants.values()))
    risks = finest_risks([entrant.rows for entrant in entrants.values()])
    copies = first.rows.get("freq_weights", 1)
    if time is None:
        splits = _by_folds(copies, folds)
    else:
        splits = _by_period(column(first.table, time), time, copies, risks, periods)
    drop_early = drop_early and len(copies) >= _WORTH_DROPPING
    if drop_early and time is not None:
        # The last period goes first. A model that needs a long history has its best chance there.
        splits.reverse()

    parts: list[Scores] = []
    tested: list[Array] = []

    def scores_so_far() -> Scores:
        scores = Scores.join(parts)
        if risks is None:
            return scores
        return replace(scores, risks=pd.factorize(risks[np.concatenate(tested)])[0])

    behind: dict[Any, float] = {}
    unseen = 0.0
    failed: dict[Any, ValueError] = {}
    for number, (train, test) in enumerate(splits, 1):
        known = np.logical_and.reduce([entrant.knows(train) for entrant in entrants.values()])
        unseen += test[~known].sum()
        split = Split(train, test * known)
        if split.test.any():
            stage = f"Backtest {number} of {len(splits)}"
            if drop_early and parts and not failed:
                behind |= _clearly_behind(scores_so_far())
            running = {name: each for name, each in entrants.items() if name not in behind}
            parts.append(_score_split(running, split, failed, stage, report))
            tested.append(np.flatnonzero(split.test))
    if behind and failed:
        # The leader may be among those that failed, so the dropped models get their chance back.
        return score_entrants(entrants, time, periods, folds, report)
    if not parts:
        raise DataError(
            "Every row to price has a factor level that the earlier rows lack. For a level by "
            f"period, write latest({time}) in the formula."
        )
    if unseen:
        warn(
            f"Left out {unseen:,.0f} rows whose factor levels were not among those fitted to.",
            DroppedRowsWarning,
        )
    for name, reason in failed.items():
        warn(f"{name} was left out of the backtest: {reason}", ComparisonWarning)
    return replace(scores_so_far(), behind=behind)


def _clearly_behind(scores: Scores) -> dict[Any, float]:
    """The models that need no further test, each with its gap to the leader in standard errors.

    The best two always stay. So does the first model, which is the simplest and the one to beat.
    """
    table = ranked(scores)
    loss = table[ranking_loss(table)]
    gaps = (loss - loss.iloc[0]) / table["se"].where(table["se"] > 0)
    simplest = next(iter(scores.expected))
    return {
        name: float(gap)
        for name, gap in gaps.iloc[2:].items()
        if gap > CLEARLY_BEHIND and name != simplest
    }


def _entrants(models: Any, cap: ClaimCap | None = None) -> dict[Any, Entrant]:
    views = {name: ModelView(model) for name, model in named(models, ModelView).items()}
    makers = {name: view.remaker() for name, view in views.items()}
    indexes = [table.index for table, _ in makers.values()]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError("The models are of different tables. Make them all from one.")
    used = np.ones(len(indexes[0]), dtype=bool)
    for view in views.values():
        if view.rows.kept is not None:
            used &= view.rows.kept
    entrants = {name: Entrant(view, *makers[name], used, cap) for name, view in views.items()}
    copies = [entrant.rows.get("freq_weights", 1) for entrant in entrants.values()]
    if not all(np.array_equal(values, copies[0]) for values in copies):
        raise DataError("The models have different freq_weights. Give them all the same.")
    return entrants


def _score_split(
    entrants: dict[Any, Entrant],
    split: Split,
    failed: dict[Any, ValueError],
    stage: str,
    report: Callable[[str], None] | None,
) -> Scores:
    """Fit each model that has not failed yet, and score it. Add those that now do to ``failed``."""
    fits, samples = {}, {}
    for name, entrant in entrants.items():
        if name in failed:
            continue
        if report:
            report(f"{stage}: {name} ...")
        try:
            with silenced():
                fits[name], samples[name] = entrant.fit(split)
        except ValueError as error:
            failed[name] = error
    if not fits:
        raise next(iter(failed.values()))
    basis = Basis(samples, {name: View(fit).response for name, fit in fits.items()})
    for name, fit in fits.items():
        try:
            with silenced():
                basis.add(name, fit)
        except ValueError as error:
            failed[name] = error
    if not basis.scores.expected:
        raise next(iter(failed.values()))
    return basis.scores


def _by_period(
    times: pd.Series, name: str, copies: Array, risks: Array | None, count: int
) -> list[Split]:
    """Each of the last periods, priced from all before it."""
    period, labels = bands.periods(times, name, copies, risks)
    refuse(period < 0, times.index, f"{name} is missing", "Fill those rows in.")
    if len(labels) < 2:
        raise DataError(f"{name} has only one period. Leave out time=, to backtest by folds.")
    first = min(2, len(labels) - 1)
    tested = range(first, len(labels))[-count:]
    return [Split(copies * (period < now), copies * (period == now)) for now in tested]


def _by_folds(copies: Array, folds: int) -> list[Split]:
    """Random parts, each priced from the others. They are those of the rows written out."""
    rng = np.random.default_rng(0)
    whole = np.ceil(copies).astype(np.int64)
    if whole.sum() <= max(_SHUFFLED, len(whole)):
        fold_of_copy = rng.permutation(whole.sum()) % folds
        starts = np.cumsum(whole) - whole
        in_fold = [
            np.add.reduceat(fold_of_copy == fold, starts, dtype=int) for fold in range(folds)
        ]
        shares = np.array(in_fold, dtype=float)
    else:
        shares = rng.multinomial(whole, np.full(folds, 1 / folds)).T.astype(float)
    # A fraction of a row was dealt as a whole copy, so one of its folds gives back the excess.
    shares[shares.argmax(axis=0), np.arange(len(whole))] -= whole - copies
    totals = shares.sum(axis=0)
    return [Split(totals - test, test) for test in shares if test.any()]
