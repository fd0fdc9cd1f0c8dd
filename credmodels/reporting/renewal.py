"""The report on a renewal: who pays more, who pays less, and whom the limits hold back."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from html import escape

import numpy as np
import pandas as pd

from credmodels.estimation.diagnostics import bands
from credmodels.reporting import charts
from credmodels.reporting.markup import figures, html_table, section, text, write_page
from credmodels.reporting.verdict import money
from credmodels.tariff.renewal import Renewal
from credmodels.tariff.view import TariffView

#: A factor's table shows at most so many levels, and a list at most so many policies.
_MOST_LEVELS = 24
_MOST_POLICIES = 50
#: A number with more values than this is cut into about so many bands.
_BANDS = 10
#: A grouping is shown like a factor if its risks average so many policies, as territories do.
_POLICIES_PER_TERRITORY = 5
#: A change smaller than this is no change.
_ROUNDING = 1e-9


def write_renewal_report(
    renewal: Renewal,
    tariff: TariffView,
    rows: pd.DataFrame,
    names: pd.Series,
    notes: Sequence[str],
    path: str | os.PathLike[str],
) -> None:
    """Write one HTML file. ``rows`` are those that were renewed, and ``names`` identify them."""
    body = section("Summary", map(text, [*describe_renewal(renewal), *notes]))
    if renewal.table["current"].notna().any():
        risks = rows[[name for name in tariff.risk_columns if name in rows and name != names.name]]
        labels = pd.concat([names, risks], axis=1)
        body += section("Who pays more, and who less", _changes(renewal))
        body += section("By rating factor", _by_factor(renewal, tariff, rows))
        body += section("Policies at the limits", _at_limits(renewal, labels))
    write_page("Renewal report", body, path)


def describe_renewal(renewal: Renewal) -> list[str]:
    """The factor, the totals and the limits, in sentences for the screen and for the report."""
    table = renewal.table
    renewing = table.dropna(subset="current")
    sentences = [f"The factor on the tariff is {renewal.factor:.6g}."]
    if len(renewing):
        current, indicated, premium = renewing[["current", "indicated", "premium"]].sum()
        rises = (renewing["change"] > _ROUNDING).sum()
        falls = (renewing["change"] < -_ROUNDING).sum()
        sentences += [
            f"The renewing policies' total goes from {money(current)} to {money(premium)}, a "
            f"change of {_percent(premium / current - 1)}.",
            f"The tariff alone indicates {money(indicated)}, a change of "
            f"{_percent(indicated / current - 1)}.",
            f"Renewing policies: {len(renewing):,}. Paying more: {rises:,}. Paying less: "
            f"{falls:,}.",
        ]
        sentences += [f"{limit}: {len(held):,}." for limit, held in _held(renewal).items()]
    new = table[table["current"].isna()]
    if len(new):
        sentences.append(
            f"Rows with no current premium, which are new business: {len(new):,}. They pay "
            f"{money(new['premium'].sum())} in all."
        )
    return sentences


def in_words(dislocation: pd.DataFrame) -> pd.DataFrame:
    """Write each figure of a dislocation as a reader would. One that is undefined is blank."""
    count = "{:,.0f}".format
    formats = {
        "policies": ("Policies", count),
        "current": ("Current", money),
        "premium": ("Premium", money),
        "change": ("Change", _percent),
        "capped": ("At a limit", count),
    }
    columns = {
        heading: dislocation[name].map(write, na_action="ignore")
        for name, (heading, write) in formats.items()
    }
    return pd.DataFrame(columns, dtype=object).fillna("")


def _percent(change: float) -> str:
    return f"{change:+z.2%}"


def _held(renewal: Renewal) -> dict[str, pd.DataFrame]:
    """The policies at each limit, by its name. ``held`` is what the limit adds to the premium."""
    capped = renewal.table[renewal.table["capped"]]
    capped = capped.assign(held=capped["premium"] - renewal.factor * capped["indicated"])
    least, greatest = renewal.limits
    by_limit = {}
    if least > -1:
        by_limit[f"At the lower limit of {100 * least:+.4g}%"] = capped[capped["held"] > 0]
    if np.isfinite(greatest):
        by_limit[f"At the upper limit of {100 * greatest:+.4g}%"] = capped[capped["held"] < 0]
    return by_limit


def _changes(renewal: Renewal) -> Iterator[str]:
    renewing = renewal.table.dropna(subset="current")
    yield figures(
        partial(charts.changes, renewing["change"]), partial(charts.current_and_new, renewing)
    )
    yield html_table(in_words(renewal.dislocation()))


def _by_factor(renewal: Renewal, tariff: TariffView, rows: pd.DataFrame) -> Iterator[str]:
    territories = [
        name
        for name in tariff.risk_columns
        if name in rows and 0 < _POLICIES_PER_TERRITORY * rows[name].nunique() <= len(rows)
    ]
    for name in tariff.factor_columns + territories:
        table = _dislocation_by(renewal, rows[name], is_label=name in tariff.label_columns)
        yield f"<h3>{escape(name)}</h3>"
        if len(table) > _MOST_LEVELS:
            yield text(
                f"These are the {_MOST_LEVELS} levels with the most current premium, of "
                f"{len(table):,}."
            )
            table = table[table["current"].rank(method="first", ascending=False) <= _MOST_LEVELS]
        chart = figures(partial(charts.change_by_level, name, table["change"]), height=3.2)
        yield f'<div class="beside">{html_table(in_words(table))}{chart}</div>'


def _dislocation_by(renewal: Renewal, values: pd.Series, is_label: bool) -> pd.DataFrame:
    """The renewing policies' dislocation by a column's levels, or by bands of its numbers."""
    if is_label or values.nunique() <= _BANDS:
        classes = bands.levels(values)
    else:
        classes = bands.bands(values, np.ones(len(values)), _BANDS)
    # Only the line of new business has no current premium.
    table = renewal.dislocation(classes.codes).dropna(subset="current")
    # A blank has the code -1, which picks the last label.
    labels = [*classes.labels, "(blank)"]
    return table.set_axis(pd.Index([labels[code] for code in table.index], name="level"))


def _at_limits(renewal: Renewal, labels: pd.DataFrame) -> Iterator[str]:
    by_limit = _held(renewal)
    if not by_limit:
        yield text("No limits were set.")
    for limit, policies in by_limit.items():
        yield f"<h3>{limit}</h3>"
        if policies.empty:
            yield text("No policy is at this limit.")
            continue
        total = policies["held"].sum()
        yield text(
            f"Policies: {len(policies):,}. In all, they pay {money(abs(total))} "
            f"{'more' if total > 0 else 'less'} than they would at the same factor with no limit."
        )
        if len(policies) > _MOST_POLICIES:
            yield text(
                f"These are the {_MOST_POLICIES} whose premiums the limit moves most. The column "
                "'capped' in the file of premiums marks them all."
            )
        shown = policies.loc[policies["held"].abs().nlargest(_MOST_POLICIES).index]
        amounts = {
            "Current": shown["current"],
            "Indicated": shown["indicated"],
            "Premium": shown["premium"],
            "Moved by the limit": shown["held"],
        }
        names = labels.loc[shown.index].astype("string").fillna("")
        listed = pd.concat([names, pd.DataFrame(amounts)], axis=1)
        yield html_table(listed.rename_axis("row"))
