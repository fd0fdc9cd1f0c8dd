"""From a file to its bytes, and from bytes to text."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from .._optional import require
from ..errors import DataError, ReadWarning, warn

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


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1) if not path.is_file() else file.read()
    check_size(len(content))
    if content[:2] != b"\x1f\x8b":
        return content
    try:
        if len(content) * 1032 > MAX_BYTES:
            # Deflate packs at most 1032 to 1. Measure first, so that a bomb takes no memory.
            with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
                check_size(file.seek(MAX_BYTES + 1))
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"The gzip file is damaged or truncated: {error}.") from None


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
    sample = content[: 2**24] if not content[: 2**24].isascii() else content
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", sample[:4000])) > len(sample[:4000]) / 20:
        raise DataError("This is not a text, Excel or Parquet table.")
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum("\ufffd" not in run.decode("utf-8", "replace") for run in runs) > len(runs) / 2:
        raise DataError(
            f"The file is UTF-8, but line {line} holds a byte that is not. Correct that line, or "
            "save the file again as UTF-8."
        )
    pieces: list[bytes] = re.split(rb"[,;\t\r\n]", sample)
    cells = list(dict.fromkeys(each for each in pieces if not each.isascii()))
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
