"""Finding a text file's encoding, and converting its bytes to UTF-8."""

import codecs
import re

from credmodels._optional import require
from credmodels.errors import DataError, ReadWarning, warn

#: The largest file, after decompression. Ten million policy rows take about 0.6 GB.
MAX_BYTES = 2 * 2**30
#: UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1258)), "gb18030", "cp932", "cp949", "cp950"]


def check_size(size: int) -> None:
    """Refuse a file of more than `MAX_BYTES` bytes."""
    if size > MAX_BYTES:
        raise DataError(
            f"The table is larger than the limit of {MAX_BYTES / 2**30:g} GB. Keep only the "
            "columns you need, or load it with pandas."
        )


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """Convert a file to UTF-8 without a byte-order mark, whose lines end in LF or CRLF."""
    unmarked = content.removeprefix(codecs.BOM_UTF8)
    if encoding or not _is_clean_utf8(unmarked):
        text = decode(content, encoding)
        text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\x1a", "")
        return text.encode(errors="replace")
    return unmarked


def _is_clean_utf8(content: bytes) -> bool:
    """Whether a parser can read the bytes as they are."""
    # The byte 1A is the mark with which DOS ended a file.
    if b"\0" in content or b"\x1a" in content[-3:]:
        return False
    # Old Macs ended a line with a carriage return alone.
    if b"\r" in content and re.search(rb"\r[^\n]", content):
        return False
    try:
        return content.isascii() or bool(content.decode())
    except UnicodeError:
        return False


def decode(content: bytes, encoding: str | None) -> str:
    """Decode bytes by the given encoding, or else as Unicode, or else by a Windows code page."""
    if not encoding:
        encoding = _evident_unicode_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        bad_byte = getattr(error, "start", 0)
        line = content[:bad_byte].count(b"\n") + 1
        if encoding:
            raise DataError(
                f"Line {line} is not valid {encoding}. Check the encoding option."
            ) from None
        text = _decode_code_page(content, line)
    return text.lstrip("\ufeff").replace("\0", "")


def _evident_unicode_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark names, or UTF-16 if many bytes are zero."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16, one of the two bytes of each ASCII character is zero.
    start = content[:2000]
    if start.count(0) <= len(start) / 4:
        return None
    zeros_come_second = start[1::2].count(0) > start[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def _decode_code_page(content: bytes, line: int) -> str:
    """Decode text in a Windows code page. A file does not say which, so the choice is reported.

    ``line`` is the first line that is not valid UTF-8.
    """
    # The sample is 2 MB, from a little before the first byte that is not ASCII.
    non_ascii = re.search(rb"[\x80-\xff]", content)
    first_non_ascii = non_ascii.start() if non_ascii else len(content)
    start = max(first_non_ascii - 2**12, 0)
    sample = content[start : start + 2**21]
    _check_could_be_code_page(sample, line)

    cells = re.split(rb"[,;\t\r\n]", sample)
    non_ascii_cells = list(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    words = b" ".join(non_ascii_cells[:5000])
    encoding = "cp1252" if _looks_western(words) else _detect_code_page(words)
    try:
        # If no code page was found, UTF-8 fails here once more.
        text = content.decode(encoding or "utf-8")
    except UnicodeError:
        raise DataError(
            f"Line {line} is not UTF-8, and its code page is unclear. Give the encoding option, "
            "such as 'cp1252' or 'cp1250'."
        ) from None
    example = non_ascii_cells[0].decode(encoding or "utf-8", "replace")[:40]
    warn(
        f"The file is not UTF-8, and was read as {encoding}, which gives {example!r}. If that is "
        "wrong, give the encoding option.",
        ReadWarning,
    )
    return text


def _check_could_be_code_page(sample: bytes, line: int) -> None:
    """Refuse binary data, and UTF-8 that is merely damaged."""
    start = sample[:4000]
    control_characters = re.findall(rb"[\x00-\x08\x0e-\x19]", start)
    if len(control_characters) > len(start) / 20:
        raise DataError("This is not a text, Excel or Parquet table.")
    non_ascii_runs = re.findall(rb"[\x80-\xff]+", sample)
    valid_runs = sum("\ufffd" not in run.decode("utf-8", "replace") for run in non_ascii_runs)
    if valid_runs > len(non_ascii_runs) / 2:
        raise DataError(
            f"The file is UTF-8, but line {line} holds a byte that is not. Correct that line, or "
            "save the file again as UTF-8."
        )


def _looks_western(words: bytes) -> bool:
    """Whether, in cp1252, accented letters stand among plain ones and no symbol is in a word."""
    signs_of_another_page = (
        r"\ufffd",  # A byte that cp1252 does not define.
        r"[^\x00-\x7f\xa0]{4}",  # Four characters in a row that are not ASCII.
        r"[A-Za-z][£¥³¹¾¿¯¼±¶÷×]",  # A symbol after a letter.
        r"[£¥³¹¾¯¼][^\W\d]",  # A symbol before a letter.
    )
    text = words.decode("cp1252", "replace")
    return not re.search("|".join(signs_of_another_page), text)


def _detect_code_page(words: bytes) -> str | None:
    charset_normalizer = require("charset_normalizer", "files")
    best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else None
