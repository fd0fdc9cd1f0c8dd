"""Awkward generated input gets a finite, valid answer or a named error, and no stray warning."""

import contextlib
import gzip
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import ALL, LEVELS, LIKELY, THOROUGH, TYPICAL, costly, names
from hypothesis import example, given, settings
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import credmodels as cm

OUR_WARNINGS = (
    cm.BoundaryWarning,
    cm.DroppedRowsWarning,
    cm.FitWarning,
    cm.ReadWarning,
    cm.NegativePremiumWarning,
    ConvergenceWarning,
)
SHAPES = ["ordinary", "zeros", "constant", "one huge", "one claim", "large", "two values"]
ORDINARY = ("ordinary", 12, 4, 0, 1)


@contextlib.contextmanager
def named_errors_only(refusable=True):
    errors = [cm.UndefinedMomentError, *[cm.DataError] * refusable]
    with warnings.catch_warnings(), contextlib.suppress(*errors):
        for category in OUR_WARNINGS:
            warnings.simplefilter("ignore", category)
        yield


def portfolio(shape, risks, years, exposure, unit, seed):
    rng, rows = np.random.default_rng(seed), risks * years
    claims = {
        "ordinary": rng.poisson(rng.gamma(1, 1, rows)),
        "zeros": np.zeros(rows),
        "constant": np.full(rows, 3),
        "one huge": np.r_[10**6, rng.poisson(0.3, rows - 1)],
        "one claim": np.r_[1, np.zeros(rows - 1)],
        "large": rng.poisson(rng.gamma(20, 300, rows)),
        "two values": 5 * rng.integers(2, size=risks).repeat(years),
    }[shape]
    policy, spread = (
        np.arange(risks).repeat(years),
        10.0 ** rng.uniform(*sorted([0, exposure]), rows),
    )
    columns = {"policy": policy, "sector": policy % 2, "year": np.tile(np.arange(years), risks)}
    columns |= {"claims": claims, "amount": unit * (claims + 0.5), "ratio": unit * claims}
    columns |= {"claims2": claims, "amount2": columns["amount"], "channel": policy % 3 == 0}
    columns["loss"] = columns["amount"] * (claims > 0)
    columns["model"] = np.arange(rows) % 3
    return pd.DataFrame(columns | {"volume": spread, "x": unit * rng.normal(size=rows)})


# The negative binomial with lognormal levels stands for these two.
SLOW = ("GLMM-negative_binomial-gamma", "GLMM-negative_binomial-inverse_gaussian")
SEARCHED = [pytest.param(case, marks=costly) if case.name in SLOW else case for case in ALL]


@pytest.mark.parametrize("case", SEARCHED, ids=names)
@settings(max_examples=settings().max_examples // 4)
@given(
    shape=st.sampled_from(SHAPES),
    risks=st.sampled_from([12, 1, 2, 5]),
    years=st.sampled_from([4, 1, 2]),
    exposure=st.sampled_from([0, -9, -3, 6]),
    unit=st.sampled_from([1, 1e-12, 1e12]),
    terms=st.sampled_from(["1", "x"]),
    seed=st.integers(0, 99),
)
@example(shape="ordinary", risks=12, years=4, exposure=0, unit=1, terms="x", seed=0)
def test_awkward_portfolios(case, shape, risks, years, exposure, unit, terms, seed):
    frame = portfolio(shape, risks, years, exposure, unit, seed)
    needs_x = terms == "1" and case.options.get("heterogeneity") == "power"
    # No model may refuse an ordinary portfolio.
    with named_errors_only(refusable=(shape, risks, years, exposure, unit) != ORDINARY or needs_x):
        fit = case.fit(frame, terms)
        assert np.isfinite(fit.params).all() and np.isfinite(fit.aic) == (case in LIKELY)
        assert case.kind != "count" or fit.llf <= 1e-6
        # A summary profiles the shapes, which takes many refits.
        if THOROUGH or (case in TYPICAL and case not in LEVELS):
            assert "Log-Likelihood" in str(fit.summary())
        table, predicted = fit.premiums(), fit.predict(frame)
        assert table["z"].between(0, 1).all() and (table["se"] >= 0).all()
        assert np.isfinite(table["premium"]).all() and np.isfinite(predicted).all()
        assert case.kind == "ratio" or (predicted >= 0).all()


CELLS = st.sampled_from(
    ["", "1", "007", "1.5", "1,5", "1.234", "-", "NA", "é", '"', '"a,b"', "(3)", "5%", "€2", "$1",
     "Total", "x", "1e999", "1e+999", " ", "\t", ";", "\0", "²", "٣", "True", "1 000",
     "#N/A", "sep=;"]
)  # fmt: skip


@settings(max_examples=12 * settings().max_examples)
@given(
    rows=st.lists(st.lists(CELLS, max_size=4), max_size=6),
    header=st.sampled_from([[], ["a", "b", "c"], ["a"]]),
    sep=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    noise=st.one_of(
        st.just(b""), st.binary(max_size=8), st.sampled_from([b"PK\3\4", b"PAR1", b"\x1f\x8b"])
    ),
    packed=st.booleans(),
)
def test_awkward_files(tmp_path_factory, rows, header, sep, encoding, noise, packed):
    content = noise + "\n".join(map(sep.join, [header, *rows])).encode(encoding, "replace")
    path = tmp_path_factory.getbasetemp() / "awkward.csv"
    path.write_bytes(gzip.compress(content) if packed else content)
    with named_errors_only():
        table = cm.read_table(path)
        assert len(table) > 0 and table.columns.is_unique


@settings(max_examples=8 * settings().max_examples)
@given(
    cells=st.lists(
        st.tuples(st.integers(0, 99), st.integers(-(10**9), 10**9)), min_size=1, max_size=8
    ),
    marks=st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]),
    sep=st.sampled_from(",;\t"),
)
def test_numbers_survive_every_convention(tmp_path_factory, cells, marks, sep):
    expected = pd.DataFrame(
        {"policy": [f"{a:03d}" for a, _ in cells], "amount": [b / 100 for _, b in cells]}
    )
    written = expected.assign(
        amount=[f"{x:,.2f}".translate(str.maketrans(",.", marks)) for x in expected.amount]
    )
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    written.to_csv(path, sep=sep, index=False)
    assert cm.read_table(path).to_dict("list") == expected.to_dict("list")


def places(node):
    """Every container and key in a JSON tree, but only the first items of long lists."""
    keys = (
        node
        if isinstance(node, dict)
        else range(min(len(node), 3))
        if isinstance(node, list)
        else ()
    )
    for key in keys:
        yield node, key
        yield from places(node[key])


@pytest.fixture(
    params=["PoissonLindley", "Hachemeister", "NegativeBinomialMixture", "HierarchicalCredibility"]
)
def saved_model(request, tmp_path):
    """The path of a saved fit, and the text of that file."""
    path = tmp_path / "fit.json"
    next(case for case in ALL if case.name == request.param).fitted.save(path)
    return path, path.read_text()


@settings(max_examples=4 * settings().max_examples)
@given(
    where=st.integers(0, 10**6),
    value=st.sampled_from([None, 0, -1, 1e300, "x", [], {}, [1], True, "cut"]),
)
def test_damaged_models_are_refused(saved_model, where, value):
    path, text = saved_model
    document = json.loads(text)
    options = [
        (node, key) for node, key in places(document) if node[key] != value and key != "written_by"
    ]
    node, key = options[where % len(options)]
    node[key] = value
    path.write_text(text[: where % (len(text) - 1)] if value == "cut" else json.dumps(document))
    with pytest.raises(cm.FormatError):
        cm.load(path)
