"""Scoring the rewritten formula of ``--shrink`` against the plain one, on unseen rows.

The rewritten formula's pairs are screened afresh in each set of training rows. Pairs that were
chosen on the scored rows would flatter it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credmodels.cli.console import progress
from credmodels.cli.rating.candidates import Prepared
from credmodels.cli.rating.choice import Criteria, backtest_rows
from credmodels.comparison.backtest import (
    Entrant,
    _entrants,
    ranked,
    score_entrants,
)
from credmodels.comparison.scores import Scores, score
from credmodels.errors import DataError
from credmodels.estimation.results import Results
from credmodels.estimation.view import ModelView

#: The name of the rewritten formula's model. Its rivals go by their candidates' names.
CHALLENGER = "The rewritten formula"
#: The screen adds at most this many pairs, each of which must gain this much log-likelihood.
_MOST_PAIRS = 3
_LEAST_GAIN = 3.0


def price_unseen(
    rivals: dict[str, Prepared], challenger: Prepared, criteria: Criteria
) -> tuple[Scores, str]:
    """Price unseen rows under each model, and say which rows those are."""
    if criteria.select == "holdout":
        fits = {name: rival.fit() for name, rival in rivals.items()}
        fits[CHALLENGER] = _with_pairs(challenger, challenger.fit())
        criteria.load(fits)
        return score(fits, criteria.holdout), "the holdout"

    # A backtest takes the options of `fit` from a fit.
    models = rivals | {CHALLENGER: challenger}
    entrants = _entrants(
        {name: entry.fit() if entry.settings else entry.model for name, entry in models.items()},
        criteria.cap,
    )
    entrants[CHALLENGER] = _Screening(entrants[CHALLENGER], challenger)
    if criteria.time:
        try:
            scores = score_entrants(entrants, criteria.time, report=progress)
            return scores, backtest_rows(criteria.time)
        except DataError:
            # With one period, or a level for each, random parts can still be priced.
            if criteria.select == "backtest":
                raise
    return score_entrants(entrants, None, report=progress), backtest_rows(None)


def margin(scores: Scores, judge: str) -> tuple[bool, str]:
    """Tell whether the rewritten formula beat its best rival, and say by how much."""
    rival = next(name for name in ranked(scores).index if name != CHALLENGER)
    finalists = {name: scores.expected[name] for name in (rival, CHALLENGER)}
    table = replace(scores, expected=finalists).table()
    measure = "mse" if table["deviance"].isna().any() else "deviance"
    plain_loss, shrunk_loss = table[measure]
    has_won = bool(shrunk_loss < plain_loss)

    words = f"the rewritten formula has a mean {measure} of {shrunk_loss:.6g} under {judge}, "
    words += f"and the plain one {plain_loss:.6g}"
    if rival != judge:
        words += f" under {rival}"
    gap = abs(shrunk_loss - plain_loss)
    # A loss that is infinite, or several times the other, needs no margin.
    if gap < plain_loss:
        # The better model's entry is zero, and the other's is the error of the gap.
        error = table["se"].max()
        words += (
            f". That is {gap:.3g} ({gap / plain_loss:.2%}) {'better' if has_won else 'worse'}, "
            f"with a standard error of {error:.2g}"
        )
    words += "."
    # A level without claims has a price of zero, but for rounding.
    is_free = finalists[rival] < 1e-9 * finalists[CHALLENGER]
    if free_rows := np.count_nonzero(is_free & (scores.actual > 0)):
        words += f" The plain one charged nothing for {free_rows:,} of the rows with claims."
    return has_won, words


def best_pairs(fit: Results) -> list[str]:
    """List the terms that the screen would add to a fit."""
    screen = fit.interactions()  # type: ignore[attr-defined]
    return screen["term"][screen["gain"] > _LEAST_GAIN].head(_MOST_PAIRS).tolist()


def _with_pairs(prepared: Prepared, fit: Results) -> Results:
    """Screen a fit's own rows for pairs, and fit those rows again with the best of them."""
    pairs = best_pairs(fit)
    if not pairs:
        return fit
    fitted_rows, _ = ModelView(fit).remaker()
    formula = " + ".join([str(fit.model.formula), *pairs])
    return prepared.remade(formula, fitted_rows).fit()


class _Screening(Entrant):
    """An entrant in a backtest that adds the pairs which each split's training rows suggest."""

    def __init__(self, entrant: Entrant, prepared: Prepared) -> None:
        vars(self).update(vars(entrant))
        self._prepared = prepared

    def fit_to(self, training: pd.DataFrame) -> Any:
        without_pairs = super().fit_to(training)
        fit = _with_pairs(self._prepared, without_pairs)
        if not fit.converged:
            raise DataError("Its fit to some of the rows did not converge.")
        return fit
