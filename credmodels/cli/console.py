"""What the commands share: messages, progress, and their input and output files."""

import argparse
import codecs
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from credmodels.errors import DataError
from credmodels.files.reader import TableFile
from credmodels.files.writer import as_csv, write_table
from credmodels.storage.document import drafted


def progress(message: str = "") -> None:
    """On a terminal, show what is under way in place of the last such message."""
    if sys.stderr.isatty():
        # The escape codes return to the start of the line, and clear it.
        print(f"\r\x1b[K{message}", end="", file=sys.stderr, flush=True)


def say(*messages: str) -> None:
    """Write each message as one line to standard error."""
    progress()
    for message in messages:
        print(" ".join(message.splitlines()), file=sys.stderr)


@contextmanager
def about(part: str) -> Iterator[None]:
    """Put the name of a part, such as the severity, before a block's warnings and errors.

    An empty name leaves them as they are.
    """
    if not part:
        yield
        return
    show = warnings.showwarning

    def show_with_part(message: Warning | str, *details: Any) -> None:
        show(f"{part}: {message}", *details)

    with warnings.catch_warnings():
        warnings.showwarning = show_with_part  # type: ignore[assignment]
        try:
            yield
        except DataError as error:
            raise DataError(f"{part}: {error}") from None


def flag(name: str) -> str:
    """Spell an option as the user writes it: ``claim_cap`` is ``--claim-cap``."""
    return "--" + name.replace("_", "-")


def open_table(path: str, needed: Collection[str], options: argparse.Namespace) -> TableFile:
    """Open an input with the options for reading, such as ``--sep``."""
    progress(f"Reading {path} ...")
    return TableFile(path, needed, options.sep, options.encoding, options.header, options.sheet)


def is_workbook(out: str | None) -> bool:
    return str(out).lower().endswith(".xlsx")


def number_or_name(value: str) -> float | str:
    """Read an option that may be either a number or the name of a column."""
    try:
        return float(value)
    except ValueError:
        return value


def check_outputs(inputs: Collection[str | None], outputs: Collection[str | None]) -> None:
    """Before any work, refuse outputs that would replace an input or each other, or must fail."""
    if list(inputs).count("-") > 1:
        raise DataError("Only one input can be standard input.")
    taken = _file_paths(inputs)
    for path in _file_paths(outputs):
        if any(_is_same_file(path, other) for other in taken):
            raise DataError(f"{path} is already an input or an output. Choose another name.")
        folder = path.resolve().parent
        if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise DataError(f"Cannot write {path}: name a file in a folder that you can write to.")
        taken.append(path)


def _file_paths(names: Collection[str | None]) -> list[Path]:
    """Leave out the options that were not given, and those for standard input or output."""
    return [Path(name) for name in names if name and name != "-"]


def _is_same_file(path: Path, other: Path) -> bool:
    if path.exists() and other.exists() and path.samefile(other):
        return True
    return path.resolve() == other.resolve()


def write_outputs(
    writers: dict[str, Callable[[Path], None]], table: pd.DataFrame, out: str | None
) -> list[str]:
    """Write some files and any table ``out``, all or none. Return the messages about the table."""
    messages = []
    if out and out != "-":
        writers = writers | {out: partial(write_table, table, index=False)}
        messages.append(wrote(table, out))
    # Files come first: a reader that stops early, such as head, must not leave old ones in place.
    _write_together(writers)
    if out == "-":
        emit(table, out)
    progress()
    return messages


def _write_together(writers: dict[str, Callable[[Path], None]]) -> None:
    """Write each file beside its target, and replace the targets only when all are complete."""
    with ExitStack() as drafts:
        for name, write in writers.items():
            progress(f"Writing {name} ...")
            target = Path(name)
            if target.exists() and not target.is_file():
                # A device or a pipe cannot be replaced.
                write(target)
                continue
            draft = drafts.enter_context(drafted(target))
            # The name gives the format, and a link's name may differ from that of its file.
            named = draft.with_name(target.name)
            write(named)
            named.rename(draft)


def wrote(frame: pd.DataFrame, out: str) -> str:
    """Return the message that a table is now in a file."""
    contents = "limits" if "lev" in frame else "premiums"
    return f"Wrote {len(frame):,} {contents} to {out}"


def emit(frame: pd.DataFrame, out: str) -> list[str]:
    """Write a table to a file, or to standard output, and return the messages about it."""
    if out != "-":
        progress(f"Writing {out} ...")
        write_table(frame, out, index=False)
        return [wrote(frame, out)]
    progress()
    sys.stdout.flush()
    content = as_csv(frame).removeprefix(codecs.BOM_UTF8)
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(content)
    else:
        sys.stdout.write(content.decode())
    return []
