"""What the commands share: messages, progress, and their input and output files."""

import argparse
import os
import sys
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from ..errors import DataError
from ..files.reader import TableFile
from ..files.writer import as_csv, write_table


def progress(message: str = "") -> None:
    """On a terminal, show what is under way in place of the last such message."""
    if sys.stderr.isatty():
        print(f"\r\x1b[K{message}", end="", file=sys.stderr, flush=True)


def say(*messages: str) -> None:
    """Write each message as one line to standard error."""
    progress()
    for message in messages:
        print(" ".join(message.splitlines()), file=sys.stderr)


def open_table(path: str, needed: Collection[str], options: argparse.Namespace) -> TableFile:
    progress(f"Reading {path} ...")
    return TableFile(path, needed, options.sep, options.encoding, options.header, options.sheet)


def is_workbook(out: str | None) -> bool:
    return str(out).lower().endswith(".xlsx")


def number_or_name(value: str) -> float | str:
    try:
        return float(value)
    except ValueError:
        return value


def check_outputs(inputs: Collection[str | None], outputs: Collection[str | None]) -> None:
    """Before any work, refuse outputs that would replace an input or each other, or must fail."""
    taken = [Path(each) for each in inputs if each and each != "-"]
    if list(inputs).count("-") > 1:
        raise DataError("Only one input can be standard input.")
    for path in (Path(each) for each in outputs if each and each != "-"):
        for other in taken:
            same = path.exists() and other.exists() and path.samefile(other)
            if same or path.resolve() == other.resolve():
                raise DataError(f"{path} is already an input or an output. Choose another name.")
        folder = path.resolve().parent
        if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise DataError(f"Cannot write {path}: name a file in a folder that you can write to.")
        taken.append(path)


def emit(frame: pd.DataFrame, out: str) -> list[str]:
    """Write a table to a file, or to standard output. Returns what to `say` about it."""
    if out != "-":
        progress(f"Writing {out} ...")
        write_table(frame, out, index=False)
        return [f"Wrote {len(frame):,} {'premiums' if 'lev' not in frame else 'limits'} to {out}"]
    progress()
    sys.stdout.flush()
    content = as_csv(frame).removeprefix(b"\xef\xbb\xbf")
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(content)
    else:
        sys.stdout.write(content.decode())
    return []
