"""From a file's bytes to UTF-8, in pieces."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from credmodels._optional import require
from credmodels.errors import DataError, ReadWarning, warn

#: The largest file, after decompression. Ten million policy rows take about 0.6 GB.
MAX_BYTES = 2 * 2**30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1258)), "gb18030", "cp932", "cp949", "cp950"]


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"The table is larger than the limit of {MAX_BYTES / 2**30:g} GB. Keep only the "
            "columns you need, or load it with pandas."
        )


def chunks(file: IO[bytes], skip: int = 0) -> Iterator[bytes]:
    """Whole lines after the first ``skip``, in pieces that fit the processor's cache."""
    file.seek(0)
    for _ in range(skip):
        file.readline()
    while chunk := file.read(2**18) + file.readline():
        yield chunk if chunk.endswith(b"\n") else chunk + b"\n"


def as_utf8(file: IO[bytes], encoding: str | None) -> tuple[IO[bytes], int, int]:
    """The file as UTF-8 with line feeds; its lines; and apart, the empty ones at its end."""
    lines, chunk = 0, b"\n"
    for chunk in chunks(file):
        odd = b"\0" in chunk or b"\x1a" in chunk[-3:] or b"\r" in chunk and _has_bare_returns(chunk)
        if (
            encoding
            or odd
            or not chunk.isascii()
            and chunk.decode(errors="ignore").encode() != chunk
        ):
            file.seek(0)
            text = decode(file.read(), encoding).replace("\r\n", "\n").replace("\r", "\n")
            return as_utf8(io.BytesIO(text.replace("\x1a", "").encode(errors="replace")), None)
        lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
    file.seek(0)
    ending = chunk[len(chunk.rstrip(b"\r\n")) :].count(b"\n") - 1
    return file, lines - ending, ending


def _has_bare_returns(chunk: bytes) -> bool:
    text = np.frombuffer(chunk, np.uint8)
    return bool(((text[:-1] == ord("\r")) & (text[1:] != ord("\n"))).any())


def decode(content: bytes, encoding: str | None) -> str:
    """The text, by the given encoding, the byte-order mark, or else the content."""
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:2000].count(0) > len(content[:2000]) / 4:
        encoding = (
            "utf-16-le" if content[1:2000:2].count(0) > content[:2000:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
        if encoding:
            raise DataError(
                f"Line {line} is not valid {encoding}. Check the encoding option."
            ) from None
        text = _legacy(content, line)
    return text.lstrip("\ufeff").replace("\0", "")


def _legacy(content: bytes, line: int) -> str:
    """Text in a Windows code page. A file does not say which, so the choice is reported."""
    start = max(re.search(rb"[\x80-\xff]|$", content).start() - 2**12, 0)  # type: ignore[union-attr]
    sample = content[start : start + 2**21]
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", sample[:4000])) > len(sample[:4000]) / 20:
        raise DataError("This is not a text, Excel or Parquet table.")
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum("\ufffd" not in run.decode("utf-8", "replace") for run in runs) > len(runs) / 2:
        raise DataError(
            f"The file is UTF-8, but line {line} holds a byte that is not. Correct that line, or "
            "save the file again as UTF-8."
        )
    cells = list(dict.fromkeys(e for e in re.split(rb"[,;\t\r\n]", sample) if not e.isascii()))
    words = b" ".join(cells[:5000])
    encoding = "cp1252" if _looks_western(words) else _detect(words)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeError:
        raise DataError(
            f"Line {line} is not UTF-8, and its code page is unclear. Give the encoding option, "
            "such as 'cp1252' or 'cp1250'."
        ) from None
    example = cells[0].decode(encoding or "utf-8", "replace")[:40]
    warn(
        f"The file is not UTF-8, and was read as {encoding}, which gives {example!r}. If that is "
        "wrong, give the encoding option.",
        ReadWarning,
    )
    return text


def _looks_western(words: bytes) -> bool:
    """Accented letters stand among plain ones, and no symbol stands inside a word."""
    text = words.decode("cp1252", "replace")
    return not re.search(
        r"\ufffd|[^\x00-\x7f\xa0]{4}|[A-Za-z][£¥³¹¾¿¯¼±¶÷×]|[£¥³¹¾¯¼][^\W\d]", text
    )


def _detect(words: bytes) -> str | None:
    found = (
        require("charset_normalizer", "files").from_bytes(words, cp_isolation=_CODE_PAGES).best()
    )
    return found and found.encoding
