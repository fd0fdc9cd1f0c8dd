"""What the commands share: messages, progress, and their input and output files."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd

from credmodels.errors import DataError
from credmodels.files.reader import TableFile
from credmodels.files.writer import as_csv, write_table
from credmodels.storage.document import drafted


def progress(message: str = "") -> None:
    """On a terminal, show what is under way in place of the last such message."""
    if sys.stderr.isatty():
        print(f"\r\x1b[K{message}", end="", file=sys.stderr, flush=True)


def say(*messages: str) -> None:
    """Write each message as one line to standard error."""
    progress()
    for message in messages:
        print(" ".join(message.splitlines()), file=sys.stderr)


@contextmanager
def about(part: str) -> Iterator[None]:
    """Have the warnings and errors of a block say which part they are about, if there are two."""
    if not part:
        yield
        return
    show = warnings.showwarning
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest: show(f"{part}: {message}", *rest)  # type: ignore[assignment]
        try:
            yield
        except DataError as error:
            raise DataError(f"{part}: {error}") from None


def flag(name: str) -> str:
    """An option as the user writes it."""
    return "--" + name.replace("_", "-")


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


def write_together(writers: dict[str, Callable[[Path], None]]) -> None:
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
    """What to `say` of a table that is now in a file."""
    return f"Wrote {len(frame):,} {'limits' if 'lev' in frame else 'premiums'} to {out}"


def emit(frame: pd.DataFrame, out: str) -> list[str]:
    """Write a table to a file, or to standard output. Returns what to `say` about it."""
    if out != "-":
        progress(f"Writing {out} ...")
        write_table(frame, out, index=False)
        return [wrote(frame, out)]
    progress()
    sys.stdout.flush()
    content = as_csv(frame).removeprefix(b"\xef\xbb\xbf")
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(content)
    else:
        sys.stdout.write(content.decode())
    return []
