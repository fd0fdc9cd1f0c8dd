"""Opening and unpacking a file, and telling its kind from its first bytes, not from its name."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from credmodels.errors import DataError, listing
from credmodels.files.decoding import check_size

#: How each kind of file begins. A file that begins in none of these ways is taken to be text.
_SIGNATURES = {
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
    "SPSS": rb"\$FL[23]",
    "a SAS file from PROC CPORT": rb"\*\*COMPRESSED\*\* |LIB CONTROL ",
    "an R data file (.rds or .RData)": rb"RD[ABX]\d\n|[BX]\n\0\0|A\n[23]\n\d{6}\n",
    "a database": rb"SQLite format|\0\x01\0\0Standard|.{8}DUCK",
    "a PDF document": rb"%PDF-",
    "a pickle": rb"\x80[\x02-\x05]",
    "an HDF5, Avro or ORC file": rb"\x89HDF|Obj\x01|ORC[\0-\x1f]",
    "a 7z, RAR, tar or Zstandard archive": rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar|\x28\xb5\x2f\xfd",
    "HTML or XML": rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table))",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"[^"]*"\s*:|\[\s*["\d])',
}
_READABLE = ("text", "Excel", "Parquet", "Feather", "SAS", "SAS transport", "SPSS", "Stata")
_DECOMPRESSORS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
#: The most archives within one another that are unpacked.
_MAX_LAYERS = 4


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn a library's many errors on a damaged file into a `DataError`."""
    try:
        yield
    except (DataError, ImportError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        raise DataError(f"This is not a readable {kind} file, or is truncated: {error}") from error


@contextmanager
def opened(path: str) -> Iterator[tuple[IO[bytes], str]]:
    """Yield the file, unpacked and seekable, and its kind. The path ``-`` is standard input."""
    with ExitStack() as stack:
        file: IO[bytes]
        if path == "-":
            file = _seekable_copy(sys.stdin.buffer, stack)
        else:
            file = stack.enter_context(open(path, "rb"))
            if not Path(path).is_file():
                # A pipe or a device can be read only once.
                file = _seekable_copy(file, stack)

        for _ in range(_MAX_LAYERS):
            check_size(file.seek(0, io.SEEK_END))
            kind = _kind_of(file)
            with reading("Excel or zip" if kind == "zip" else kind):
                content = _packed_content(file, kind)
                if content is None:
                    break
                file = _seekable_copy(stack.enter_context(content), stack)

        if kind == "zip":
            # A zip file that was not unpacked is a workbook.
            kind = "Excel"
        if kind not in _READABLE:
            raise DataError(f"This is {kind}, which is not read. Save the table as CSV or Parquet.")
        yield file, kind


def _seekable_copy(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """Copy a stream into a temporary file, which is removed when ``stack`` closes."""
    # Past 64 MB the copy goes to disk, so that a file which unpacks without end takes no memory.
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(2**26))  # noqa: SIM115
    while True:
        chunk = stream.read(2**22)
        if not chunk:
            return copy
        check_size(copy.tell() + len(chunk))
        copy.write(chunk)


def _kind_of(file: IO[bytes]) -> str:
    file.seek(0)
    start = file.read(300)
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return kind
    return "text"


def _packed_content(file: IO[bytes], kind: str) -> IO[bytes] | None:
    """Open what an archive or a compressed file holds. Rewind any other file, and return None."""
    if kind == "zip":
        member = _table_in_zip(file)
        file.seek(0)
        return member
    file.seek(0)
    if kind in _DECOMPRESSORS:
        return _DECOMPRESSORS[kind](file)
    return None


def _table_in_zip(file: IO[bytes]) -> IO[bytes] | None:
    """Open the one table in a zip file, or return None if the file is a workbook."""
    archive = zipfile.ZipFile(file)
    check_size(sum(member.file_size for member in archive.infolist()))
    folder_or_hidden = r"/$|(^|/)(\.|__MACOSX)"
    names = [name for name in archive.namelist() if not re.search(folder_or_hidden, name)]
    if "word/document.xml" in names:
        raise DataError("This is a Word document, which is not read. Save the table as CSV.")
    if "[Content_Types].xml" in names or "mimetype" in names:
        return None

    documentation = r"(?i)readme|licen[cs]e|\.(md|pdf)$"
    tables = [name for name in names if not re.search(documentation, name)]
    if not tables:
        tables = names
    if len(tables) != 1:
        raise DataError(
            f"The zip file must hold one table, but has {listing(tables) or 'none'}. Unpack it."
        )
    return archive.open(tables[0])
