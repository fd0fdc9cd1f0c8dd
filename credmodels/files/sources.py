"""From a path to the file that holds the table, and what kind of file that is."""

import bz2
import gzip
import lzma
import re
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from credmodels.errors import DataError, listing
from credmodels.files.decoding import check_size

#: How each kind of file begins.
_KINDS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK\x03\x04",
    "Excel": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
    "an R data file (.rds or .RData)": rb"RD[ABX]\d\n|[BX]\n\0\0|A\n[23]\n\d{6}\n",
    "an SPSS file": rb"\$FL[23]",
    "a database": rb"SQLite format|\0\x01\0\0Standard|.{8}DUCK",
    "a PDF document": rb"%PDF-",
    "a pickle": rb"\x80[\x02-\x05]",
    "an HDF5, Avro or ORC file": rb"\x89HDF|Obj\x01|ORC[\0-\x1f]",
    "a 7z, RAR, tar or Zstandard archive": rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar|\x28\xb5\x2f\xfd",
    "HTML or XML": rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table))",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"[^"]*"\s*:|\[\s*["\d])',
}
_PACKED: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn a library's many errors on a damaged file into ours."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DataError, ImportError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        raise DataError(f"This is not a readable {kind} file, or is truncated: {error}") from error


@contextmanager
def opened(path: str) -> Iterator[tuple[IO[bytes], str]]:
    """The file, unpacked and seekable, and its kind. ``-`` is standard input."""
    with ExitStack() as stack:

        def copied(stream: IO[bytes]) -> IO[bytes]:
            # Past 64 MB it goes to disk, so that a file which unpacks without end takes no memory.
            copy = stack.enter_context(tempfile.SpooledTemporaryFile(2**26))
            while chunk := stream.read(2**22):
                check_size(copy.tell() + len(chunk))
                copy.write(chunk)
            return copy

        file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        file = file if path != "-" and Path(path).is_file() else copied(file)
        for _ in range(4):
            check_size(file.seek(0, 2))
            start = file.read(300 + file.seek(0))
            kind = next(
                (k for k, sign in _KINDS.items() if re.match(sign, start, re.DOTALL)), "text"
            )
            with reading("Excel or zip" if kind == "zip" else kind):
                inner = _member(file) if kind == "zip" else _PACKED.get(kind)
                file.seek(0)
                if inner is None:
                    break
                file = copied(stack.enter_context(inner if kind == "zip" else inner(file)))
        if kind[0].islower() and kind not in ("text", "zip") or kind in ("HTML or XML", "JSON"):
            raise DataError(f"This is {kind}, which is not read. Save the table as CSV or Parquet.")
        yield file, "Excel" if kind == "zip" else kind


def _member(file: IO[bytes]) -> Any:
    """The one table in an archive; None if the archive is a workbook."""
    archive = zipfile.ZipFile(file)
    check_size(sum(each.file_size for each in archive.infolist()))
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if "word/document.xml" in names:
        raise DataError("This is a Word document, which is not read. Save the table as CSV.")
    if {"[Content_Types].xml", "mimetype"} & {*names}:
        return None
    names = [e for e in names if not re.search(r"(?i)readme|licen[cs]e|\.(md|pdf)$", e)] or names
    if len(names) != 1:
        raise DataError(
            f"The zip file must hold one table, but has {listing(names) or 'none'}. Unpack it."
        )
    return archive.open(names[0])
