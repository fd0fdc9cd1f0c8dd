"""The pieces of the report, with users' text escaped."""

import base64
import io
from collections.abc import Callable, Iterator
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels.errors import DataError, UndefinedMomentError
from credmodels.estimation.summary import Table, number


def figure(value: Any, digits: int = 4) -> str:
    """A number as a reader would write it."""
    if isinstance(value, str):
        return value
    whole = min(1000, 10 ** (digits - 1)) <= abs(value) < np.inf
    return f"{value:,.0f}" if whole else number(value, digits)


def text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def caution(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def html_table(frame: pd.DataFrame, format_: Callable[[Any, Any], str] | None = None) -> str:
    format_ = format_ or (lambda _, value: figure(value))
    labels = [
        [str(part) for part in (key if frame.index.nlevels > 1 else [key])] for key in frame.index
    ]
    cells = [[format_(name, value) for name, value in row.items()] for _, row in frame.iterrows()]
    names = [str(name or "") for name in frame.index.names]
    header = [name[:1].upper() + name[1:] for name in names] + [*map(str, frame.columns)]
    rows = [label + row for label, row in zip(labels, cells, strict=True)]
    return Table(rows, header, left=range(frame.index.nlevels)).as_html()


def figures(*drawings: Callable[[Any], Any], height: float = 3.8) -> str:
    images = []
    for draw in drawings:
        canvas = require("matplotlib.figure", "plot").Figure((5.4, height), layout="constrained")
        ax, out = draw(canvas.subplots()), io.BytesIO()
        canvas.savefig(out, format="png", dpi=130, metadata={"Software": None})
        content = base64.b64encode(out.getvalue()).decode()
        images.append(f'<img alt="{escape(ax.get_title())}" src="data:image/png;base64,{content}">')
    return f'<div class="figures">{"".join(images)}</div>'


def section(heading: str, parts: Iterator[str]) -> list[str]:
    """A section, if it has content. One that cannot be computed says why."""
    found: list[str] = []
    try:
        found.extend(parts)
    except (UndefinedMomentError, DataError) as error:
        found.append(caution(str(error)))
    return [f"<h2>{heading}</h2>", *found] if found else []
