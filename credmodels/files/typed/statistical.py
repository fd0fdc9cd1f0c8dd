"""Reading the files of SAS, SPSS and Stata, through pyreadstat.

These programs store a date as a number with a format, and a category as a number with a label.
"""

import io
import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels.errors import DataError, ReadWarning, warn
from credmodels.files.decoding import check_size, decode
from credmodels.files.frame import check_shape
from credmodels.files.sources import reading

_READERS = {
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "SPSS": "read_sav",
    "Stata": "read_dta",
}
#: This encoding gives each byte the character of the same number, so the bytes can be had back.
_RAW = "ISO-8859-1"

_SAS_DAYS = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|MINGUO|NENGO"
    "|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?"
    "|(B|E|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_SECONDS = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)"
    "|NLDATM[A-Z]*|EURDFDT"
)
_SPSS_SECONDS = "[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR"
#: For each program: the pattern of some formats of dates, their day zero, and what they count.
#: pyreadstat's own conversion knows only the commoner formats, and leaves the rest as numbers.
_DATE_FORMATS = {
    "SAS": [
        (rf"(?i)({_SAS_DAYS})[\d.]*", "1960-01-01", "day"),
        (rf"(?i)({_SAS_SECONDS})[\d.]*", "1960-01-01", "second"),
    ],
    "SPSS": [(rf"({_SPSS_SECONDS})[\d.]*", "1582-10-14", "second")],
    "Stata": [
        ("%-?tc.*", "1960-01-01", "millisecond"),
        ("%-?t?d.*", "1960-01-01", "day"),
        ("%-?tw.*", "1960-01-01", "week"),
        ("%-?tm.*", "1960-01-01", "month"),
        ("%-?tq.*", "1960-01-01", "quarter"),
        ("%-?th.*", "1960-01-01", "half year"),
        ("%-?ty.*", "0000-01-01", "year"),
    ],
}
_MICROSECONDS = {"millisecond": 10**3, "second": 10**6, "day": 86_400 * 10**6}
#: Stata's year has 52 weeks, the last of which takes the days that are left over.
_PERIODS_IN_YEAR = {"week": 52, "month": 12, "quarter": 4, "half year": 2, "year": 1}
#: No date lies further than this from its day zero, since the programs stop by the year 20000.
_MAX_YEARS = 20_000


def read_statistical(content: bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    """Read a file of one of these programs. ``encoding`` overrules the one that it declares."""
    pyreadstat = require("pyreadstat", "files")
    read = partial(getattr(pyreadstat, _READERS[kind]), disable_datetime_conversion=True)
    with reading(kind):
        _, header = read(io.BytesIO(content), metadataonly=True, encoding=_RAW)
        # A transport file does not give its number of rows, but it is never compressed.
        row_count = header.number_rows or 0
        row_bytes = sum(header.variable_storage_width.values())
        check_shape(row_count, header.number_columns)
        check_size(row_count * row_bytes)
        frame, metadata, is_raw = _read_rows(read, content, encoding)
        if kind == "SAS transport":
            _check_transport(content, len(frame) * row_bytes)
        if frame.empty:
            raise ValueError("it holds no rows")

    labels = metadata.variable_value_labels
    decoded = _decoded_texts(frame, labels, encoding) if is_raw else {}
    columns = {}
    for stored_name, values in frame.items():
        name = decoded.get(stored_name, stored_name)
        column = _as_stored(values.rename(name), metadata.readstat_variable_types[stored_name])
        if stored_name in labels:
            column = _with_labels(column, labels[stored_name], decoded)
        if column.dtype.kind in "iuf":
            column = _with_dates(column, metadata.original_variable_types[stored_name], kind)
        elif decoded and not isinstance(column.dtype, pd.CategoricalDtype):
            column = column.map(lambda text: decoded.get(text, text))
        columns[name] = column
    return pd.DataFrame(columns, copy=False)


def _read_rows(
    read: Callable[..., Any], content: bytes, encoding: str | None
) -> tuple[pd.DataFrame, Any, bool]:
    """Return the rows, pyreadstat's metadata, and whether their text has yet to be decoded."""
    pyreadstat = require("pyreadstat", "files")
    if encoding is None:
        try:
            frame, metadata = read(io.BytesIO(content))
        except (UnicodeError, pyreadstat.ReadstatError):
            # The file declares no encoding, or a wrong one. Any other fault recurs below.
            pass
        else:
            return frame, metadata, False
    frame, metadata = read(io.BytesIO(content), encoding=_RAW)
    return frame, metadata, True


def _check_transport(content: bytes, bytes_read: int) -> None:
    """Refuse a transport file that pyreadstat misreads: one with several tables, or cut short."""
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("The SAS transport file holds several data sets. Export one to a file.")
    # The file consists of records of 80 bytes, the last of which is filled up with blanks.
    first_row = content.index(b"HEADER RECORD*******OBS") + 80
    if len(content) % 80 or content[first_row + bytes_read :].strip(b" \0"):
        raise ValueError("its last record is incomplete")


def _decoded_texts(
    frame: pd.DataFrame, labels: dict[str, dict[Any, str]], encoding: str | None
) -> dict[Any, str]:
    """Map each raw name, label and cell that is not ASCII to the text that it stands for."""
    texts = list(frame.columns)
    for column_labels in labels.values():
        texts.extend(column_labels.values())
    for _, values in frame.select_dtypes(exclude="number").items():
        texts.extend(values.unique())
    raw = [text for text in dict.fromkeys(texts) if isinstance(text, str) and not text.isascii()]
    if not raw:
        return {}
    # They are decoded as one text, so that all get the same encoding.
    joint = "\n\x1e\n"
    decoded = decode(joint.join(raw).encode(_RAW), encoding).split(joint)
    return dict(zip(raw, decoded, strict=True))


def _as_stored(values: pd.Series, stored_type: str) -> pd.Series:
    """Give a column of numbers a numeric dtype, even if it has blanks."""
    if stored_type == "string":
        return values
    if stored_type == "float":
        # Known to be of single precision, 0.1 is later widened to 0.1 and not to 0.10000000149.
        return values.astype(np.float32)
    return pd.to_numeric(values)


def _with_labels(codes: pd.Series, labels: dict[Any, str], decoded: dict[Any, str]) -> pd.Series:
    """Convert codes to categories, in the order of the codes, if every one has a label."""
    present = sorted(code for code in codes.dropna().unique() if code != "")
    labelled = [code for code in present if code in labels]
    names = [decoded.get(labels[code], labels[code]) for code in labelled]
    if not labelled:
        return codes
    if len(labelled) < len(present):
        if codes.dtype.kind in "iuf":
            warn(
                f"Column {codes.name!r} was read as numbers, since only some have a label, such "
                f"as {names[0]!r} for {labelled[0]:g}. If they are codes, use the text option.",
                ReadWarning,
            )
        return codes

    # Codes that share a label must not merge.
    uses = Counter(names)
    for position, code in enumerate(labelled):
        if uses[names[position]] > 1:
            names[position] += f" ({str(code).removesuffix('.0')})"
    positions = pd.Index(labelled).get_indexer(codes)
    return pd.Series(pd.Categorical.from_codes(positions, names, ordered=True), name=codes.name)


def _with_dates(numbers: pd.Series, number_format: str | None, kind: str) -> pd.Series:
    """Convert numbers to dates if their format shows them as dates."""
    program = kind.removesuffix(" transport")
    for pattern, day_zero, unit in _DATE_FORMATS[program]:
        if re.fullmatch(pattern, number_format or ""):
            return _as_dates(numbers, day_zero, unit)
    return numbers


def _as_dates(numbers: pd.Series, day_zero: str, unit: str) -> pd.Series:
    """Count units from day zero. A period, such as a quarter, gives its first day."""
    counts = numbers.fillna(0).to_numpy(float)
    units_in_year = _PERIODS_IN_YEAR.get(unit) or 366 * _MICROSECONDS["day"] / _MICROSECONDS[unit]
    if np.abs(counts).max() > _MAX_YEARS * units_in_year:
        warn(
            f"Column {numbers.name!r} has the format of a date, but values too large for one. It "
            "was read as numbers.",
            ReadWarning,
        )
        return numbers

    if unit in _MICROSECONDS:
        # The whole units are counted in integers, as a float cannot hold so many microseconds.
        whole, fraction = np.divmod(counts, 1)
        elapsed = whole.astype(np.int64) * _MICROSECONDS[unit]
        elapsed += np.round(fraction * _MICROSECONDS[unit]).astype(np.int64)
        dates = np.datetime64(day_zero, "us") + elapsed.astype("timedelta64[us]")
    else:
        years, periods = np.divmod(np.floor(counts).astype(np.int64), _PERIODS_IN_YEAR[unit])
        new_year = np.datetime64(day_zero, "Y") + years.astype("timedelta64[Y]")
        if unit == "week":
            dates = new_year + (7 * periods).astype("timedelta64[D]")
        else:
            dates = new_year + (12 // _PERIODS_IN_YEAR[unit] * periods).astype("timedelta64[M]")
    return pd.Series(dates.astype("datetime64[us]"), name=numbers.name).mask(numbers.isna())
