"""statsmodels' summary tables, with users' text escaped in every format."""

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from credmodels._text import for_csv, for_latex
from credmodels.errors import listing
from credmodels.estimation.diagnostics.checks import soundness_of
from credmodels.estimation.inference.covariance import AS_HC0
from credmodels.estimation.inference.intervals import summary_limits
from credmodels.structure import Structure

_WIDTH = 78


def number(value: float, digits: int = 6) -> str:
    """Significant digits, but never an exponent below a billion."""
    if np.isnan(value):
        return "-"
    return f"{value:.1f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:.{digits}g}"


class Table(SimpleTable):
    """Rows of text under an optional header. ``left`` says which columns align to the left."""

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[str] | None = None,
        title: str = "",
        left: Sequence[int] = (0,),
    ) -> None:
        self._lines = [list(each) for each in ([header, *rows] if header else rows)]
        self._headed, self._left = bool(header), left
        super().__init__(
            [row[1:] for row in rows], header and header[1:], [row[0] for row in rows], title
        )

    def width(self) -> int:
        return sum(self._widths()) + 2 * len(self._widths()) - 2

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._lines, strict=True)]

    def as_text(self, width: int = _WIDTH, **_: Any) -> str:
        widths, width = self._widths(), max(width, self.width())
        for extra in range(width - self.width()):
            widths[-1 - extra % len(widths)] += 1
        lines = [
            "  ".join(
                cell.ljust(size) if place in self._left else cell.rjust(size)
                for place, (cell, size) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in self._lines
        ]
        if self._headed:
            lines.insert(1, "-" * width)
        title = [self.title.center(width).rstrip()] if self.title else []
        return "\n".join([*title, "=" * width, *lines])

    def as_html(self, **_: Any) -> str:
        rows = []
        for number_, line in enumerate(self._lines):
            head = self._headed and number_ == 0
            other = "<th>{}</th>" if head else "<td>{}</td>"
            cells = (
                ('<th scope="row">{}</th>' if place in self._left else other).format(
                    html.escape(cell)
                )
                for place, cell in enumerate(line)
            )
            rows.append(f"<tr>{''.join(cells)}</tr>")
        caption = f"<caption>{html.escape(self.title)}</caption>" if self.title else ""
        return "\n".join([f'<table class="simpletable">{caption}', *rows, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        columns = "".join("rl"[place in self._left] for place in range(len(self._lines[0])))
        rows = [" & ".join(map(for_latex, line)) + r" \\" for line in self._lines]
        if self._headed:
            rows.insert(1, r"\hline")
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *rows, r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        out = io.StringIO()
        lines = [[self.title], *self._lines] if self.title else self._lines
        cells = ([for_csv(cell) if cell != "-" else "" for cell in line] for line in lines)
        csv.writer(out, lineterminator="\n").writerows(cells)
        return out.getvalue()


class Tables(Summary):
    """Tables, and notes below them."""

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables, self._notes = list(tables), list(notes)
        self.extra_txt = "\n".join(notes) or None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        self._notes += etext
        self.extra_txt = "\n".join(self._notes)

    def as_text(self) -> str:
        width = max(_WIDTH, *(table.width() for table in self.tables))
        notes = [textwrap.fill(note, width) for note in self._notes]
        return "\n".join([*(table.as_text(width) for table in self.tables), "=" * width, *notes])

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        tables = [table.as_latex_tabular() for table in self.tables]
        return "\n\n".join([*tables, *map(for_latex, self._notes)])

    def as_csv(self) -> str:
        notes = [Table([[note, ""]]) for note in self._notes]
        return "\n".join(table.as_csv() for table in [*self.tables, *notes])


class Frames(summary2.Summary):
    """A summary whose ``tables`` are DataFrames. It is written as safely as `Tables` are."""

    def __init__(self, shown: Tables, table: pd.DataFrame) -> None:
        super().__init__()
        self.add_df(pd.DataFrame(shown.tables[0].data), index=False, header=False)
        self.add_df(table)
        self._shown, self.title, self.extra_txt = shown, shown.tables[0].title, shown._notes

    def as_text(self) -> str:
        return self._shown.as_text()

    def as_html(self) -> str:
        return self._shown.as_html()

    def as_latex(self, label: str = "") -> str:
        return self._shown.as_latex()

    __repr__ = as_text


def facts_table(facts: dict[str, str], title: str = "") -> Table:
    """Named facts in two columns."""
    items = [(f"{name}:", value) for name, value in facts.items()]
    items += [("", "")] * (len(items) % 2)
    half = len(items) // 2
    rows = [[*left, *right] for left, right in zip(items[:half], items[half:], strict=True)]
    return Table(rows, title=title, left=(0, 2))


def structure_table(structure: Structure) -> Table:
    facts = {
        "Collective mean": structure.mean,
        "K = EPV / VHM": structure.k,
        "Within risks (EPV)": structure.epv,
        "Between risks (VHM)": structure.vhm,
    }
    return facts_table({name: number(x, 7) for name, x in facts.items()}, "Credibility structure")


def fit_facts(results: Any, risks: list[int], balance: float) -> dict[str, str]:
    """What heads a summary."""
    criteria = {"Log-Likelihood": results.llf, "AIC": results.aic, "BIC": results.bic}
    return {
        "Dep. Variable": results.model.endog_names,
        "Model": type(results.model).__name__,
        "Method": results.method,
        "Covariance Type": results.cov_type,
        "Converged": str(results.converged),
        "On Boundary": str(results.on_boundary),
        "No. Observations": f"{results.nobs:.12g}",
        "No. Risks": " / ".join(map(str, risks)) if risks else f"{results.nobs:.12g}",
        "No. Parameters": str(results.k_params),
        **{name: "-" if np.isnan(x) else f"{x:.4f}" for name, x in criteria.items()},
        "Balance": "-" if np.isnan(balance) else f"{balance:.4f}",
    }


def estimates(
    results: Any, alpha: float, intervals: pd.DataFrame, xname: Sequence[str] | None
) -> pd.DataFrame:
    """The parameters with their tests, under the headings of statsmodels' ``summary2``."""
    names, width = results.model.param_names, len(results.model.exog_names)
    if xname is not None and len(xname) not in (width, len(names)):
        raise ValueError(
            f"xname needs {width} names, or {len(names)} with the shapes; got {len(xname)}."
        )
    given = [] if xname is None else list(map(str, xname))
    columns = results.params, results.bse, results.tvalues, results.pvalues, intervals
    header = ["Coef.", "Std.Err.", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.DataFrame(np.column_stack(columns), given + names[len(given) :], header)


def estimate_tables(
    results: Any, alpha: float, intervals: pd.DataFrame, xname: Sequence[str] | None
) -> list[Table]:
    """The coefficients with their tests, and the shapes."""
    table, width, rows = (
        estimates(results, alpha, intervals, xname),
        len(results.model.exog_names),
        [],
    )
    ends = list(table.columns[-2:])
    for name, (value, se, z, p, *limits) in table.iterrows():
        test = ["-" if np.isnan(each) else f"{each:.3f}" for each in (z, p)]
        rows.append([name, number(value), number(se, 5), *test, *(number(x, 5) for x in limits)])
    shapes = [row[:3] + row[5:] for row in rows[width:]]
    more = [Table(shapes, ["Shape", "estimate", "std err", *ends])] if shapes else []
    header = ["", "coef", "std err", "z", "P>|z|", *ends]
    return [Table(rows[:width], header), *more] if width else more


def summary_tables(
    fit: Any, alpha: float, title: str | None, yname: str | None, xname: Sequence[str] | None
) -> Tables:
    """What `Results.summary` returns: the facts, the estimates, the family's tables, and notes."""
    model = fit.model
    last_tables, family_notes = fit._structure_tables()
    facts = fit_facts(fit, model._data.summary.risks, soundness_of(fit).balance)
    if yname:
        facts["Dep. Variable"] = yname
    limits, interval_notes = summary_limits(fit, alpha)

    notes = []
    if not fit.converged:
        notes.append("The fit did not converge: do not rely on it.")
    notes += [*fit._fit.cautions.values(), *fit._fit.boundary, *interval_notes]
    if aliases := model._layout.coding.aliases:
        notes.append(f"Left out, as other columns make them spare: {listing(aliases.names, 8)}.")
    notes += family_notes
    if fit.cov_type in ("HC1", "HC2", "HC3"):
        notes.append(AS_HC0.format(fit.cov_type))

    first = facts_table(facts, title or f"{type(model).__name__} Results")
    return Tables([first, *estimate_tables(fit, alpha, limits, xname), *last_tables], notes)
