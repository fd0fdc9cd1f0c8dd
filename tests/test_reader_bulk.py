"""The parser for large files and the careful one give the same table, warnings and errors."""

import re
import warnings

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import credmodels as cm
from credmodels.files import bulk, text

COLUMNS = {
    "whole": lambda rng: str(rng.integers(-50, 10**6)),
    "few": lambda rng: str(rng.integers(2)),
    "point": lambda rng: repr(rng.normal() * 10.0 ** int(rng.integers(-7, 9))),
    "comma": lambda rng: f'"{rng.uniform(0, 999):.2f}"'.replace(".", ","),
    "doubtful": lambda rng: f"{rng.uniform(1, 999):.3f}",
    "dotted": lambda rng: f"{rng.integers(1, 3)}.{rng.integers(1, 12)}",
    "padded": lambda rng: f"{rng.integers(2000):04d}",
    "ids": lambda rng: f"P-{rng.integers(2000)}",
    "gaps": lambda rng: rng.choice(["NA", str(rng.integers(999))]),
    "one word": lambda rng: "city",
    "words": lambda rng: rng.choice(["city", "Zürich", '"a,b"', "NA"]),
}
ODD = [
    *("", "NA", "007", "1.5", '"2,5"', "1.250", "2.000", "p-1", "nan", "-", "x", "Total", " 3 "),
    *("1e5", "1E+15", "+4", "5%", "12345678901234567", "-0", "inf", "0x1A", "$2", "True", "1_0"),
    *('"', '"a\nb"', ' "a,b"', ' "a"', 'a"b', '"007"', "\0", "\r", "\n"),
]


def outcome(path, sample, options):
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(text, "SAMPLE", 40)
        if not sample:
            patch.setattr(bulk, "read", lambda *_: None)
        try:
            table = cm.read_table(path, **options)
        except cm.DataError as error:
            return pd.DataFrame(), [str(error)]
    # Labels such as 1.10 are looked for only in the sample, and so are reported only there.
    return table, [str(e.message) for e in caught if not re.search("shorter", str(e.message))]


@settings(max_examples=(10 if cases.THOROUGH else 4) * settings().max_examples)
@given(
    kinds=st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=4),
    odd=st.lists(
        st.tuples(st.integers(0, 79), st.integers(0, 3), st.sampled_from(ODD)), max_size=3
    ),
    sep=st.sampled_from(",;\t"),
    top=st.sampled_from(["", "Title\n\n", '"Two\nlines"\n', "\ufeff"]),
    end=st.sampled_from(["", "\n", "\n\n", "\nSource: ledger\n"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    options=st.sampled_from([{}, {}, {"text": "a"}, {"decimal": ","}, {"decimal": "."}]),
    seed=st.integers(0, 99),
)
@example(
    kinds=["padded", "few"],
    odd=[(25, 0, "1e5")],
    sep=";",
    top="",
    end="",
    newline="\n",
    options={},
    seed=0,
)
def test_both_paths_agree(tmp_path_factory, kinds, odd, sep, top, end, newline, options, seed):
    rng = np.random.default_rng(seed)
    rows = [[COLUMNS[kind](rng) for kind in kinds] for _ in range(80)]
    for row, place, cell in odd:
        rows[row][place % len(kinds)] = cell
    content = top + "\n".join(map(sep.join, ["abcd"[: len(kinds)], *rows])) + end
    path = tmp_path_factory.getbasetemp() / "both.csv"
    path.write_bytes(content.replace("\n", newline).encode())
    (fast, said), (careful, expected) = (outcome(path, each, options) for each in (True, False))
    assert said == expected
    pd.testing.assert_frame_equal(fast, careful, check_exact=True)


def test_a_large_clean_file_is_read_in_bulk_and_exactly(tmp_path, monkeypatch):
    data = cm.datasets.simulate_portfolio(12_000, 5)
    data = data.assign(
        name=data.policy.map("P{:07d}".format), code=data.policy.map("{:05d}".format)
    )
    data.loc[50_000, "level"] = np.nan
    data.to_csv(tmp_path / "t.csv", index=False)
    calls, parse = [], pd.read_csv
    monkeypatch.setattr(
        pd, "read_csv", lambda *a, **k: calls.append(k.get("nrows")) or parse(*a, **k)
    )
    expected = data.astype(dict.fromkeys(["area", "age"], pd.Series([""]).dtype))
    pd.testing.assert_frame_equal(cm.read_table(tmp_path / "t.csv"), expected, check_exact=True)
    assert calls.count(None) == 1
