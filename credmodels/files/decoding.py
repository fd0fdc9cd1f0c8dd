"""Finding a text file's encoding, and converting its bytes to UTF-8.

A clean UTF-8 file is only scanned, in chunks. Any other is decoded whole, in memory.
"""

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
#: A chunk of this size fits the processor's cache.
_CHUNK_BYTES = 2**18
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


def chunks(file: IO[bytes], skip: int = 0) -> Iterator[bytes]:
    """Yield the file after its first ``skip`` lines, in chunks that each end with a line feed."""
    file.seek(0)
    for _ in range(skip):
        file.readline()
    while True:
        chunk = file.read(_CHUNK_BYTES) + file.readline()
        if not chunk:
            return
        yield chunk if chunk.endswith(b"\n") else chunk + b"\n"


def as_utf8(file: IO[bytes], encoding: str | None) -> tuple[IO[bytes], int, int]:
    """Return the file as UTF-8 whose lines end with line feeds, and two counts of its lines.

    The first count leaves out the empty lines at the file's end, and the second is of those.
    """
    line_count = 0
    last_chunk = b"\n"
    for chunk in chunks(file):
        if encoding or not _is_clean_utf8(chunk):
            return as_utf8(_converted(file, encoding), None)
        line_count += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        last_chunk = chunk
    file.seek(0)
    final_line_ends = last_chunk[len(last_chunk.rstrip(b"\r\n")) :]
    trailing_empty_lines = final_line_ends.count(b"\n") - 1
    return file, line_count - trailing_empty_lines, trailing_empty_lines


def _is_clean_utf8(chunk: bytes) -> bool:
    """Whether pandas can read a chunk as it is."""
    # The byte 1A is the mark with which DOS ended a file.
    if b"\0" in chunk or b"\x1a" in chunk[-3:]:
        return False
    if b"\r" in chunk and _has_bare_returns(chunk):
        return False
    return chunk.isascii() or chunk.decode(errors="ignore").encode() == chunk


def _has_bare_returns(chunk: bytes) -> bool:
    """Whether some carriage return has no line feed after it."""
    text = np.frombuffer(chunk, np.uint8)
    return bool(((text[:-1] == ord("\r")) & (text[1:] != ord("\n"))).any())


def _converted(file: IO[bytes], encoding: str | None) -> IO[bytes]:
    """Copy the whole file into memory, as clean UTF-8."""
    file.seek(0)
    text = decode(file.read(), encoding)
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\x1a", "")
    return io.BytesIO(text.encode(errors="replace"))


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
