"""The HTML of the report's paragraphs, tables, charts and sections. Users' text is escaped."""

import base64
import io
import os
import threading
from collections.abc import Callable, Iterator
from html import escape
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels._version import __version__
from credmodels.errors import DataError, UndefinedMomentError
from credmodels.estimation.summary import Table, number
from credmodels.storage.document import write_bytes

#: matplotlib has one style for the whole process, so only one thread at a time may swap it.
_STYLE_LOCK = threading.RLock()


def figure(value: Any, digits: int = 4) -> str:
    """Write a number as a reader would: a large one whole, and others to significant digits."""
    if isinstance(value, str):
        return value
    smallest_whole = min(1000, 10 ** (digits - 1))
    if smallest_whole <= abs(value) < np.inf:
        return f"{value:,.0f}"
    return number(value, digits)


def text(text: str) -> str:
    """Make a paragraph."""
    return f"<p>{escape(text)}</p>"


def caution(text: str) -> str:
    """Make a paragraph that is marked as a warning."""
    return f'<p class="warning">{escape(text)}</p>'


def html_table(frame: pd.DataFrame, format_: Callable[[Any, Any], str] | None = None) -> str:
    """Make a table, with the index as its first columns.

    ``format_`` takes a column's name and a value, and writes the cell. The default is `figure`.
    """
    index_names = [str(name or "") for name in frame.index.names]
    header = [name[:1].upper() + name[1:] for name in index_names]
    header += [str(name) for name in frame.columns]

    rows = []
    for key, values in frame.iterrows():
        labels = key if frame.index.nlevels > 1 else [key]
        row = [str(label) for label in labels]
        for column, value in values.items():
            row.append(format_(column, value) if format_ else figure(value))
        rows.append(row)
    return Table(rows, header, left=range(frame.index.nlevels)).as_html()


def figures(*drawings: Callable[[Any], Any], height: float = 3.8) -> str:
    """Embed charts side by side as PNG images. Each drawing takes axes, and returns them."""
    # The page is light whatever style the caller has chosen for their own plots.
    style = require("matplotlib.style", "plot")
    # A title at a fixed height saves matplotlib from measuring all the labels several times more.
    with _STYLE_LOCK, style.context(["default", {"axes.titley": 1.0}]):
        images = [_image(draw, height) for draw in drawings]
    return f'<div class="figures">{"".join(images)}</div>'


def _image(draw: Callable[[Any], Any], height: float) -> str:
    figure_class = require("matplotlib.figure", "plot").Figure
    canvas = figure_class(figsize=(5.4, height), layout="constrained")
    ax = draw(canvas.subplots())
    png = io.BytesIO()
    canvas.savefig(png, format="png", dpi=130, metadata={"Software": None})
    content = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{escape(ax.get_title())}" src="data:image/png;base64,{content}">'


def section(heading: str, parts: Iterator[str]) -> list[str]:
    """Make a section, unless it has no content.

    If a part cannot be computed, the section keeps the earlier parts, and ends with the reason.
    """
    content: list[str] = []
    try:
        content.extend(parts)
    except (UndefinedMomentError, DataError) as error:
        content.append(caution(str(error)))
    if not content:
        return []
    return [f"<h2>{heading}</h2>", *content]


def write_page(title: str, body: list[str], path: str | os.PathLike[str]) -> None:
    """Write some sections as one file, which needs nothing else to display."""
    style = resources.files(__package__).joinpath("report.css").read_text()
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{style}</style></head><body>",
        f"<h1>{escape(title)}</h1>",
        *body,
        f"<footer>Written by credmodels {__version__}.</footer></body></html>",
    ]
    write_bytes("\n".join(lines).encode(), path)
