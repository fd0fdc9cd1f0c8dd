"""Compare the CPU time of read_table with that of pandas.read_csv, on real portfolios.

    python benchmarks/reading.py FOLDER

Each CSV file in the folder is written again as R and Excel write it. The time is that of the whole
process, over all its threads, and is the least of several runs.
"""

import csv
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import credmodels as cm

RUNS = 9
#: This share of the cells in a table's last two columns is made missing.
MISSING_SHARE = 0.02


def write_as_r(table: pd.DataFrame, path: Path) -> None:
    """Write as write.csv does: quoted text and row names, NA, and 15 significant digits."""
    cells = {'""': [f'"{row}"' for row in range(1, len(table) + 1)]}
    for name, column in table.items():
        template = "{:.15g}" if pd.api.types.is_numeric_dtype(column) else '"{}"'
        cells[f'"{name}"'] = column.map(template.format, na_action="ignore")
    pd.DataFrame(cells).to_csv(
        path, index=False, na_rep="NA", quoting=csv.QUOTE_NONE, quotechar="\a"
    )


def write_as_excel(table: pd.DataFrame, path: Path, sep: str = ",", decimal: str = ".") -> None:
    """Write as Excel's "CSV UTF-8" does: a byte-order mark, CRLF, blanks, and 10 digits."""
    table.to_csv(
        path,
        index=False,
        sep=sep,
        decimal=decimal,
        float_format="%.10g",
        lineterminator="\r\n",
        encoding="utf-8-sig",
    )


EUROPEAN = {"sep": ";", "decimal": ","}
#: Each style's writer, and the options that pandas needs to read it.
STYLES = {
    "R": (write_as_r, {}),
    "Excel": (write_as_excel, {}),
    "Excel ;": (partial(write_as_excel, **EUROPEAN), EUROPEAN),
}


def with_missing_cells(table: pd.DataFrame) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    for name in table.columns[-2:]:
        table[name] = table[name].mask(rng.random(len(table)) < MISSING_SHARE)
    return table


def cpu_seconds(read: Callable[[], pd.DataFrame]) -> float:
    start = time.process_time()
    read()
    return time.process_time() - start


def compare(path: Path, options: dict[str, str]) -> tuple[float, float]:
    """Return our time and pandas'. The two take turns, so that a busy machine slows both."""
    readers = [partial(cm.read_table, path), partial(pd.read_csv, path, **options)]
    runs = [[cpu_seconds(read) for read in readers] for _ in range(RUNS)]
    ours, theirs = np.min(runs, axis=0)
    return ours, theirs


def main(folder: str) -> None:
    warnings.simplefilter("ignore", cm.ReadWarning)
    print(f"{'Ours / pandas, in ms':24}{'Rows':>8}", *(f"{style:>20}" for style in STYLES))
    for source in sorted(Path(folder).glob("*.csv*")):
        table = with_missing_cells(pd.read_csv(source))
        results = []
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "table.csv")
            for write, options in STYLES.values():
                write(table, path)
                ours, theirs = compare(path, options)
                results.append(f"{1000 * ours:6.0f} /{1000 * theirs:5.1f} ={ours / theirs:5.1f}")
        print(f"{source.name.split('.')[0]:24}{len(table):8}", *results, flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
