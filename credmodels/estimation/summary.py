"""A fit's summary, and the tables that it is made of.

The classes stand in for those of statsmodels. They write text, HTML, LaTeX and CSV, and escape the
user's text in every format. `summary_tables` puts a fit's summary together.
"""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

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
from credmodels.estimation.shrinkage import notes_on_terms
from credmodels.structure import Structure

if TYPE_CHECKING:
    from credmodels.estimation.results import Results

#: The least width of a summary in text, which is that of statsmodels' summaries.
_WIDTH = 78
#: What stands between two columns in text.
_GAP = "  "
#: What a cell shows for NaN.
_MISSING = "-"


def number(value: float, digits: int = 6) -> str:
    """Format a number to some significant digits, but write large ones in full up to a billion."""
    if np.isnan(value):
        return _MISSING
    if 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value:.1f}"
    return f"{value:.{digits}g}"


def _fixed(value: float, decimals: int) -> str:
    """Format a number with a fixed number of decimals."""
    return _MISSING if np.isnan(value) else f"{value:.{decimals}f}"


class Table(SimpleTable):
    """Rows of text under an optional header.

    ``left`` holds the positions of the columns of labels, which are aligned to the left.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[str] | None = None,
        title: str = "",
        left: Sequence[int] = (0,),
    ) -> None:
        # The lines are the header, if there is one, and then the rows.
        self._lines = [list(row) for row in rows]
        if header:
            self._lines.insert(0, list(header))
        self._has_header = bool(header)
        self._left = left

        # statsmodels keeps the first column apart from the data, as the "stubs".
        stubs = [row[0] for row in rows]
        data = [row[1:] for row in rows]
        data_header = None if header is None else header[1:]
        super().__init__(data, data_header, stubs, title)

    def width(self) -> int:
        """Return the least number of characters that a line needs in text."""
        column_widths = self._column_widths()
        return sum(column_widths) + len(_GAP) * (len(column_widths) - 1)

    def _column_widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._lines, strict=True)]

    def as_text(self, width: int = _WIDTH, **_: Any) -> str:
        """Write the table as text, stretched to at least this width."""
        width = max(width, self.width())
        column_widths = self._column_widths()
        # The spare characters are dealt out to the columns in turn, from the right.
        for spare in range(width - self.width()):
            from_right = spare % len(column_widths)
            column_widths[-1 - from_right] += 1

        lines = [self._text_line(cells, column_widths) for cells in self._lines]
        if self._has_header:
            lines.insert(1, "-" * width)
        lines.insert(0, "=" * width)
        if self.title:
            lines.insert(0, self.title.center(width).rstrip())
        return "\n".join(lines)

    def _text_line(self, cells: list[str], column_widths: list[int]) -> str:
        padded = []
        for column, (cell, width) in enumerate(zip(cells, column_widths, strict=True)):
            padded.append(cell.ljust(width) if column in self._left else cell.rjust(width))
        return _GAP.join(padded).rstrip()

    def as_html(self, **_: Any) -> str:
        """Write the table as HTML."""
        rows = []
        for position, cells in enumerate(self._lines):
            is_header = self._has_header and position == 0
            rows.append(self._html_row(cells, is_header))
        caption = f"<caption>{html.escape(self.title)}</caption>" if self.title else ""
        return "\n".join([f'<table class="simpletable">{caption}', *rows, "</table>"])

    def _html_row(self, cells: list[str], is_header: bool) -> str:
        elements = []
        for column, cell in enumerate(cells):
            text = html.escape(cell)
            if column in self._left:
                elements.append(f'<th scope="row">{text}</th>')
            elif is_header:
                elements.append(f"<th>{text}</th>")
            else:
                elements.append(f"<td>{text}</td>")
        return f"<tr>{''.join(elements)}</tr>"

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """Write the table as a LaTeX ``tabular``."""
        n_columns = len(self._lines[0])
        alignments = "".join("l" if column in self._left else "r" for column in range(n_columns))
        rows = [" & ".join(map(for_latex, cells)) + r" \\" for cells in self._lines]
        if self._has_header:
            rows.insert(1, r"\hline")
        begin = r"\begin{tabular}{" + alignments + "}"
        lines = [begin, r"\hline", *rows, r"\hline", r"\end{tabular}"]
        if center:
            lines = [r"\begin{center}", *lines, r"\end{center}"]
        return "\n".join(lines)

    def as_csv(self, **_: Any) -> str:
        """Write the table as CSV, with an empty cell for each missing value."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        lines = [[self.title], *self._lines] if self.title else self._lines
        for cells in lines:
            writer.writerow(["" if cell == _MISSING else for_csv(cell) for cell in cells])
        return text.getvalue()


class Tables(Summary):
    """A summary that consists of some tables, with notes below them."""

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self._notes = list(notes)
        # statsmodels keeps the notes as one text, which is None if there are none.
        self.extra_txt = "\n".join(notes) or None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        self._notes += etext
        self.extra_txt = "\n".join(self._notes)

    def as_text(self) -> str:
        width = max(_WIDTH, *(table.width() for table in self.tables))
        tables = [table.as_text(width) for table in self.tables]
        notes = [textwrap.fill(note, width) for note in self._notes]
        return "\n".join([*tables, "=" * width, *notes])

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        tables = [table.as_html() for table in self.tables]
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([*tables, *notes])

    def as_latex(self) -> str:
        tables = [table.as_latex_tabular() for table in self.tables]
        notes = [for_latex(note) for note in self._notes]
        return "\n\n".join([*tables, *notes])

    def as_csv(self) -> str:
        notes = [Table([[note, ""]]) for note in self._notes]
        return "\n".join(table.as_csv() for table in [*self.tables, *notes])


class Frames(summary2.Summary):
    """What `Results.summary2` returns: a summary whose ``tables`` are DataFrames.

    They hold the facts of the fit and the ``table`` of estimates. The output in every format is
    that of ``shown``, so the user's text is escaped here too.
    """

    def __init__(self, shown: Tables, table: pd.DataFrame) -> None:
        super().__init__()
        facts = shown.tables[0]
        self.add_df(pd.DataFrame(facts.data), index=False, header=False)
        self.add_df(table)
        self.title = facts.title
        self.extra_txt = shown._notes
        self._shown = shown

    def as_text(self) -> str:
        return self._shown.as_text()

    def as_html(self) -> str:
        return self._shown.as_html()

    def as_latex(self, label: str = "") -> str:
        return self._shown.as_latex()

    __repr__ = as_text


def facts_table(facts: dict[str, str], title: str = "") -> Table:
    """Lay out named facts side by side: the first half on the left, and the rest on the right."""
    pairs = [(f"{name}:", value) for name, value in facts.items()]
    if len(pairs) % 2 == 1:
        pairs.append(("", ""))
    half = len(pairs) // 2
    rows = [[*left, *right] for left, right in zip(pairs[:half], pairs[half:], strict=True)]
    return Table(rows, title=title, left=(0, 2))


def structure_table(structure: Structure) -> Table:
    """Tabulate the structure parameters of Bühlmann's credibility."""
    facts = {
        "Collective mean": number(structure.mean, 7),
        "K = EPV / VHM": number(structure.k, 7),
        "Within risks (EPV)": number(structure.epv, 7),
        "Between risks (VHM)": number(structure.vhm, 7),
    }
    return facts_table(facts, "Credibility structure")


def _fit_facts(fit: Results) -> dict[str, str]:
    """Return the facts that head a summary, by their names."""
    n_rows = f"{fit.nobs:.12g}"
    # There is one number of risks for each grouping. Without groups, each row is a risk.
    risk_counts = fit.model._data.summary.risks
    n_risks = " / ".join(map(str, risk_counts)) if risk_counts else n_rows
    return {
        "Dep. Variable": fit.model.endog_names,
        "Model": type(fit.model).__name__,
        "Method": fit.method,
        "Covariance Type": fit.cov_type,
        "Converged": str(fit.converged),
        "On Boundary": str(fit.on_boundary),
        "No. Observations": n_rows,
        "No. Risks": n_risks,
        "No. Parameters": f"{round(fit.k_params, 2):g}",
        "Log-Likelihood": _fixed(fit.llf, 4),
        "AIC": _fixed(fit.aic, 4),
        "BIC": _fixed(fit.bic, 4),
        "Balance": _fixed(soundness_of(fit).balance, 4),
    }


def estimates(
    results: Results, alpha: float, intervals: pd.DataFrame, xname: Sequence[str] | None
) -> pd.DataFrame:
    """Tabulate the parameters with their tests, under the headings of statsmodels' ``summary2``.

    ``xname`` gives other names to the coefficients, or to all the parameters.
    """
    names = list(results.model.param_names)
    n_coefficients = len(results.model.exog_names)
    if xname is not None:
        if len(xname) not in (n_coefficients, len(names)):
            raise ValueError(
                f"xname needs {n_coefficients} names, or {len(names)} with the shapes; "
                f"got {len(xname)}."
            )
        names[: len(xname)] = [str(name) for name in xname]
    columns = [results.params, results.bse, results.tvalues, results.pvalues, intervals]
    header = ["Coef.", "Std.Err.", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.DataFrame(np.column_stack(columns), index=names, columns=header)


def _estimate_tables(
    fit: Results, alpha: float, intervals: pd.DataFrame, xname: Sequence[str] | None
) -> list[Table]:
    """Make a table of the coefficients with their tests, and one of the shapes if there are any."""
    frame = estimates(fit, alpha, intervals, xname)
    n_coefficients = len(fit.model.exog_names)
    coefficient_rows = []
    shape_rows = []
    for position, (name, (value, se, z, p, lower, upper)) in enumerate(frame.iterrows()):
        estimate = [name, number(value), number(se, 5)]
        limits = [number(lower, 5), number(upper, 5)]
        if position < n_coefficients:
            coefficient_rows.append([*estimate, _fixed(z, 3), _fixed(p, 3), *limits])
        else:
            shape_rows.append([*estimate, *limits])

    limit_names = list(frame.columns[-2:])
    tables = []
    if coefficient_rows:
        tables.append(Table(coefficient_rows, ["", "coef", "std err", "z", "P>|z|", *limit_names]))
    if shape_rows:
        tables.append(Table(shape_rows, ["Shape", "estimate", "std err", *limit_names]))
    return tables


def _terms_table(terms: pd.DataFrame) -> Table:
    """Make a table with one line for each shrunk term."""
    rows = [
        [term, number(variance, 5), _fixed(edf, 2), str(levels)]
        for term, variance, edf, levels in terms.itertuples()
    ]
    return Table(rows, ["Shrunk term", "variance", "edf", "levels"])


def summary_tables(
    fit: Results, alpha: float, title: str | None, yname: str | None, xname: Sequence[str] | None
) -> Tables:
    """Build a fit's summary: the facts, the estimates, the family's own tables, and the notes."""
    family_tables, family_notes = fit._without_excess()._structure_tables()
    if (loading := fit._fit.excess_loading) != 1:
        note = f"The estimates are of capped claims. Every price is multiplied by {loading:.5f}."
        family_notes = [*family_notes, note]
    facts = _fit_facts(fit)
    if yname:
        facts["Dep. Variable"] = yname
    if not title:
        title = f"{type(fit.model).__name__} Results"
    limits, interval_notes = summary_limits(fit, alpha)

    notes: list[str] = []
    if not fit.converged:
        notes.append("The fit did not converge: do not rely on it.")
    notes += fit._fit.cautions.values()
    notes += fit._fit.boundary
    notes += interval_notes
    aliases = fit.model._layout.coding.aliases
    if aliases:
        notes.append(f"Left out, as other columns make them spare: {listing(aliases.names, 8)}.")
    terms = fit.terms()
    notes += notes_on_terms(terms)
    notes += family_notes
    if fit.cov_type in ("HC1", "HC2", "HC3"):
        notes.append(AS_HC0.format(fit.cov_type))

    estimate_tables = _estimate_tables(fit, alpha, limits, xname)
    if not terms.empty:
        estimate_tables.append(_terms_table(terms))
    return Tables([facts_table(facts, title), *estimate_tables, *family_tables], notes)
