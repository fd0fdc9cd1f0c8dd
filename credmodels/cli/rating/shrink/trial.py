"""``--shrink``: trying the rewritten formula against the user's own, on rows that neither has seen.

The trial settles the formula alone. The candidates are then fitted with the winner and chosen as
usual, so the prices are those that ``rate`` gives for the printed formula.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd

from credmodels.cli.console import progress
from credmodels.cli.rating.candidates import Prepared
from credmodels.cli.rating.choice import METHODS, Criteria
from credmodels.cli.rating.shrink import duel, rewriting
from credmodels.cli.rating.shrink.rewriting import Specification
from credmodels.errors import DataError, listing, recorded, silenced, warn
from credmodels.reporting.verdict import Finding, Gravity

#: A term of more levels than this is shrunk in both formulas. The time of a plain fit grows with
#: the square of the levels, and the trial needs several such fits.
_MOST_PLAIN_LEVELS = 200
#: With groups, the trial uses the first of these. They give credibility and need no quadrature.
_JUDGES = ("PoissonGamma (power)", "PoissonGamma", "GammaGamma")

Models = dict[str, Prepared]
#: The models of the formula that is kept, and what to tell the user.
Outcome = tuple[Models, list[Finding]]


@dataclass
class Entry:
    """A formula in the trial, with the candidates that accept it."""

    specification: Specification
    models: Models = field(default_factory=dict)
    #: Why no candidate accepts it.
    refusal: DataError | None = None
    #: The warnings from preparing the models, which matter only if this formula is used.
    warnings: list[tuple[str, type[Warning]]] = field(default_factory=list)


@dataclass
class Trial:
    """The two formulas of ``--shrink``, before any fit."""

    given: Specification
    #: The user's formula, but with any very wide terms shrunk.
    plain: Entry
    shrunk: Entry
    prepare: Callable[[Specification], Models]

    @property
    def models(self) -> Models:
        """Models that show how the rows will be read, whichever formula wins."""
        return self.plain.models or self.shrunk.models


def plan_trial(
    given: Specification,
    data: pd.DataFrame,
    time: str | None,
    level: str | None,
    prepare: Callable[[Specification], Models],
) -> Trial:
    """Rewrite the formula, and prepare the models of both versions. One of them must be usable."""

    def regrouped(specification: Specification) -> Specification:
        changed = rewriting.with_one_grouping(specification, data)
        # The grouping that --level prices must remain one.
        return changed if level in (None, *changed.groups) else specification

    shrunk = _enter(regrouped(rewriting.rewrite(given, data, time)), prepare)
    narrowed = rewriting.rewrite(given, data, time, wider_than=_MOST_PLAIN_LEVELS)
    if narrowed == given or shrunk.refusal:
        plain = _enter(given, prepare)
    elif regrouped(narrowed) == shrunk.specification:
        plain = shrunk
    else:
        plain = _enter(regrouped(narrowed), prepare)

    if plain.refusal and shrunk.refusal:
        if str(plain.refusal) == str(shrunk.refusal):
            raise plain.refusal
        raise DataError(f"{plain.refusal} The rewritten formula fails too: {shrunk.refusal}")
    return Trial(given, plain, shrunk, prepare)


def _enter(specification: Specification, prepare: Callable[[Specification], Models]) -> Entry:
    try:
        with recorded() as warnings:
            return Entry(specification, prepare(specification), warnings=warnings)
    except DataError as error:
        return Entry(specification, refusal=error)


def settle(trial: Trial, criteria: Criteria) -> Outcome:
    """Keep the rewritten formula if it prices unseen rows better, and else the plain one."""
    if trial.shrunk.refusal:
        return _keep_plain(trial, _unusable(trial.shrunk.refusal))
    judge = _judge(trial.shrunk.models, criteria)
    if judge is None:
        reason = f"{criteria.select}, which --select names, does not take shrunk terms."
        return _keep_plain(trial, _unusable(reason))
    challenger = trial.shrunk.models[judge]

    progress("Screening the pairs of variables ...")
    try:
        with silenced():
            pairs = duel.best_pairs(challenger.fit())
    except DataError as error:
        if trial.plain.refusal:
            raise
        return _keep_plain(trial, _unusable(error))
    rewritten = trial.shrunk.specification.with_terms(pairs)

    if trial.plain.refusal:
        words = f"It had no rival to beat, as yours cannot be used: {trial.plain.refusal}"
        return _keep_shrunk(trial, pairs, Finding(words))
    if rewritten == trial.plain.specification:
        words = "--shrink found no other term to rewrite, and no pair to add."
        return _keep_plain(trial, Finding(words))

    # A candidate that refuses shrunk terms would be lost with them, so it too has to be beaten.
    rivals = {
        name: prepared
        for name, prepared in trial.plain.models.items()
        if name == judge or (name not in trial.shrunk.models and not _names_model(criteria))
    }
    try:
        with recorded() as warnings:
            scores, rows = duel.price_unseen(rivals, challenger, criteria)
    except DataError as error:
        return _keep_plain(trial, _unusable(f"It could not be tested. {error}"))
    mishaps = " ".join(message for message, _ in warnings if "left out" in message.lower())
    if duel.CHALLENGER not in scores.expected:
        return _keep_plain(trial, _unusable(mishaps))
    if len(scores.expected) == 1:
        words = f"It had no rival to beat, as yours could not be tested. {mishaps}"
        return _keep_shrunk(trial, pairs, Finding(words))

    has_won, margin = duel.margin(scores, judge)
    words = f"On {rows}, {margin} {mishaps}".strip()
    if has_won:
        return _keep_shrunk(trial, pairs, Finding(words))
    words = f"--shrink tried {rewritten.formula}, which did not win out of sample. {words}"
    return _keep_plain(trial, Finding(words))


def _names_model(criteria: Criteria) -> bool:
    return criteria.select not in (None, *METHODS)


def _judge(models: Models, criteria: Criteria) -> str | None:
    """Name the candidate under which the formulas are compared."""
    if _names_model(criteria):
        return criteria.select if criteria.select in models else None
    # Without groups a mixing law hardly moves a new row's price, so the simplest model serves.
    simplest = next(iter(models))
    if not models[simplest].view.layout.groups:
        return simplest
    return next((name for name in _JUDGES if name in models), simplest)


def _unusable(reason: object) -> Finding:
    return Finding(f"--shrink could not use the rewritten formula. {reason}", Gravity.CAVEAT)


def _keep_plain(trial: Trial, why: Finding) -> Outcome:
    if trial.plain.refusal:
        raise DataError(f"{trial.plain.refusal} {why.words}")
    kept = trial.plain.specification
    if kept == trial.given:
        findings = [Finding(f"Kept your formula: {kept.formula}"), why]
    else:
        findings = [_announce(kept, trial.given), _wide_terms(trial), why]
    return _adopt(trial.plain), findings


def _keep_shrunk(trial: Trial, pairs: list[str], why: Finding) -> Outcome:
    entry = trial.shrunk
    if pairs:
        entry = _enter(entry.specification.with_terms(pairs), trial.prepare)
        if entry.refusal:
            return _keep_plain(trial, _unusable(entry.refusal))
    findings = [_announce(entry.specification, trial.given), why]
    if trial.plain.specification != trial.given:
        findings.append(_wide_terms(trial))
    return _adopt(entry), findings


def _adopt(entry: Entry) -> Models:
    """Give the warnings that were held back until this formula was chosen."""
    for message, category in entry.warnings:
        warn(message, category)
    return entry.models


def _announce(used: Specification, given: Specification) -> Finding:
    words = f"--shrink used the formula {used.formula}"
    if used.groups != given.groups or used.crossed != given.crossed:
        words += f", with --groups {listing(used.groups)} alone"
    return Finding(words)


def _wide_terms(trial: Trial) -> Finding:
    return Finding(
        f"A term of over {_MOST_PLAIN_LEVELS} levels is shrunk without a trial, so the plain "
        f"formula was taken to be {trial.plain.specification.formula}"
    )
