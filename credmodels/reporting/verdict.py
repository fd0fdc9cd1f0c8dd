"""Whether to use the prices. The screen and the report both give this one verdict."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from credmodels.comparison.backtest import ranked
from credmodels.comparison.scores import Scores, score
from credmodels.data.values.columns import VOLUMES
from credmodels.errors import listing, silenced
from credmodels.estimation.diagnostics.checks import TOLERANCE
from credmodels.estimation.results import Results
from credmodels.estimation.view import ModelView, View
from credmodels.files.claims import counted_noun

#: A model that fails one of these gives wrong prices, and not merely doubtful ones.
_VITAL = ("convergence", "balance", "negative premiums", "dispersion")


class Gravity(IntEnum):
    """How much a finding matters."""

    #: It says what was done.
    NOTE = 0
    #: It is shown as a warning, but leaves the verdict clean.
    CAVEAT = 1
    #: The prices are to be used with care.
    DOUBT = 2
    #: The prices are not to be used.
    FAULT = 3


@dataclass(frozen=True)
class Finding:
    """Something that whoever uses the prices should know."""

    words: str
    gravity: Gravity = Gravity.NOTE


@dataclass
class Study:
    """Some fits, the one that was chosen, and the evidence."""

    fits: dict[Any, Results]
    chosen: Any
    reason: str = ""
    #: The premiums of a backtest.
    scores: Scores | None = None
    holdout: Any = None
    time: str | None = None
    #: "Frequency" or "Severity", where a pure premium has a study of each.
    part: str = ""
    #: What the choice found against the chosen fit.
    findings: list[Finding] = field(default_factory=list)

    @property
    def fit(self) -> Results:
        """The chosen fit."""
        return self.fits[self.chosen]

    @property
    def prefix(self) -> str:
        """What goes before a heading or a warning, to say which model it is about."""
        return f"{self.part}: " if self.part else ""

    def rule_for(self, rule: str) -> str:
        """This part's share of a pure premium's rule. Only a severity has a plug-in premium."""
        return "bayes" if self.part == "Frequency" and rule == "plugin" else rule


@dataclass
class Review:
    """A study with the checks of its chosen fit."""

    study: Study
    checks: pd.DataFrame
    #: The premiums for rows that the fits have not seen, by a name for those rows.
    evidence: dict[str, Scores]
    findings: list[Finding]


def review(study: Study, rule: str) -> Review:
    """Check the chosen fit, and gather all that is to be said against it."""
    view = View(study.fit)
    evidence = {}
    if study.scores is not None:
        evidence["the backtest"] = study.scores
    with silenced():
        if study.holdout is not None:
            evidence["the holdout"] = score(study.fits, study.holdout, study.rule_for(rule))
        checks = study.fit.check(time=study.time)

    findings = [*study.findings, *_dropped_rows(view)]
    for name, advice in checks.loc[~checks["ok"], "advice"].items():
        findings.append(Finding(advice, Gravity.FAULT if name in _VITAL else Gravity.DOUBT))
    findings += [Finding(words, Gravity.DOUBT) for words in _misses(study.chosen, evidence)]
    findings += [Finding(words, Gravity.CAVEAT) for words in view.record.boundary]
    findings = [replace(finding, words=study.prefix + finding.words) for finding in findings]
    return Review(study, checks, evidence, findings)


def verdict(findings: list[Finding], reviews: list[Review]) -> Finding:
    """The verdict in a sentence, from all the findings, those of the reviews included."""
    gravity = max((finding.gravity for finding in findings), default=Gravity.NOTE)
    if gravity == Gravity.FAULT:
        return Finding("Do not use these prices as they stand.", gravity)
    if gravity == Gravity.DOUBT:
        return Finding("Use these prices with care, for the reasons given.", gravity)
    return Finding(f"These prices pass all {sum(len(part.checks) for part in reviews)} checks.")


def _misses(name: Any, evidence: dict[str, Scores]) -> Iterator[str]:
    """What rows that a model has not seen say against it."""
    for rows, scores in evidence.items():
        if name not in scores.expected:
            continue
        table = ranked(scores)
        chosen = table.loc[[name]].iloc[0]
        best = table.iloc[0]
        if abs(chosen["balance"] - 1) > 2 * TOLERANCE:
            yield (
                f"On {rows} the premiums come to {chosen['balance']:.0%} of the actual total. "
                "Look for a trend, large losses, or claims that are not yet reported, before "
                "setting the level."
            )
        gap = chosen["deviance"] - best["deviance"]
        if chosen.name != best.name and gap > 2 * np.nan_to_num(chosen["se"]):
            yield f"On {rows}, {best.name} prices clearly better."


def _dropped_rows(view: View) -> Iterator[Finding]:
    """The rows of the user's table that the fit did without."""
    kept = view.rows.kept
    if kept is None or kept.all():
        return
    if not view.holds_table or view.layout.formula is None:
        rows = counted_noun((~kept).sum(), "row")
        yield Finding(f"Left out {rows} with missing values or no exposure.", Gravity.DOUBT)
        return
    dropped = ModelView(view.results).remaker()[0][~kept]
    roles = view.layout.roles
    volumes = [roles[role] for role in (*VOLUMES, "var_weights") if roles.get(role) in dropped]
    # A model refuses claims without exposure, so these rows hold none.
    unobserved = (dropped[volumes] == 0).any(axis=1).to_numpy()
    if unobserved.any() and not view.response.is_amount:
        yield Finding(f"Left out {counted_noun(unobserved.sum(), 'row')} of no exposure or weight.")
    if not unobserved.all():
        weights = [roles.get(role) for role in ("freq_weights", "weights", "var_weights")]
        losses = view.layout.response.columns
        yield missing_values(dropped[~unobserved], view.layout.columns, losses, weights)


def missing_values(
    rows: pd.DataFrame, needed: Collection[Any], losses: list[str], weights: Iterable[Any]
) -> Finding:
    """The finding that these rows were left out for blanks in needed columns. See `totals`."""
    blank = [name for name in rows.columns if name in needed and rows[name].hasnans]
    words = f"Left out {counted_noun(len(rows), 'row')} with missing values"
    if blank:
        words += f" in {listing(blank)}"
    words += f", and with {totals(rows, losses, weights)}."
    if blank_losses := [name for name in blank if name in losses]:
        words += (
            " If a blank means zero, the prices are too high: fill it in, or give "
            f"--blank-as-zero {blank_losses[0]}."
        )
    return Finding(words, Gravity.DOUBT)


def totals(rows: pd.DataFrame, losses: list[str], weights: Iterable[Any]) -> str:
    """What some rows hold, such as "a total of 4 in claims and 9,120 in amount".

    ``weights`` are the columns or numbers that multiply a row's ``losses``; None is no weight.
    """
    multiplier = pd.Series(1.0, rows.index)
    for weight in weights:
        if weight in rows:
            multiplier *= pd.to_numeric(rows[weight], errors="coerce").fillna(1).to_numpy(float)
        elif isinstance(weight, float):
            multiplier *= weight
    parts = []
    for name in losses:
        values = pd.to_numeric(rows[name], errors="coerce").astype(float)
        if values.notna().any():
            total = np.nansum(values.to_numpy() * multiplier.to_numpy())
            parts.append(f"{money(total)} in {name}")
    return f"a total of {' and '.join(parts)}" if parts else f"no known {' or '.join(losses)}"


def money(amount: float) -> str:
    """A total with all its whole digits, so that it can be reconciled with the ledger."""
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:.4g}"
