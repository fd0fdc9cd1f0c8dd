"""After any harmless change, the fitted rows get their fitted values, or the user is told."""

import decimal
import functools
import pickle
import warnings

import cases
import numpy as np
import pandas as pd
import pyarrow as pa
from hypothesis import example, given, settings
from hypothesis import strategies as st

import credmodels as cm

IDS = {
    "small": int,
    "padded": "{:05d}".format,
    "long": lambda n: 202400000000000000 + n,
    "worded": "Pol-{}".format,
    "risky": "={}".format,
}
MODELS = {
    "counts": (cm.PoissonGamma, "claims", {"groups": "policy", "exposure": "exposure"}),
    "ratios": (cm.BuhlmannStraub, "level", {"groups": "policy"}),
    "nested": (cm.HierarchicalCredibility, "level", {"groups": ["zone", "policy"]}),
}
TERMS = [
    "zone + C(year)",
    "I(zone == '01000') + I(insured**3)",
    "I(band >= 'adult') + I(power >= 0.7) + flag",
]


def numeric(x):
    return pd.to_numeric(x.astype(object))


#: Changes that keep all the information, so that the prices must come back with no word.
LOSSLESS = {
    "as it is": lambda x: x,
    "text": lambda x: x.astype(str),
    "objects": lambda x: x.astype(object),
    "categories": lambda x: x.astype(object).astype("category"),
    "nullable": lambda x: x.convert_dtypes(),
    "arrow": lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
    "spaces": lambda x: x.astype(str) + " " if x.dtype.kind not in "f" else x,
}
LOSSY = {
    "numbers": numeric,
    "floats": lambda x: numeric(x).astype(float),
    "single": lambda x: numeric(x).astype("float32"),
    "decimals": lambda x: x.astype(str).map(decimal.Decimal),
    "upper": lambda x: x.astype(str).str.upper(),
    "padded": lambda x: x.astype(str).str.zfill(9),
}
COLUMNS = ["policy", "zone", "year", "band", "power", "insured", "flag", "exposure"]
FORMS = ["frame", "index", "dict", "arrow", "csv", "xlsx", "parquet"]


@functools.cache
def fitted(ids, model, terms):
    data = cm.datasets.simulate_portfolio(40, 3, frequency=2, seed=1)
    data = data.assign(
        policy=data.policy.map(IDS[ids]),
        zone=data.area.map({"city": "75000", "town": "01000", "rural": "69000"}),
        band=pd.Categorical(data.age, ["young", "adult", "senior"], ordered=True),
        insured=50_000 * (20 + data.policy),
        flag=data.policy % 3 == 0,
        exposure=data.exposure.round(3),
        level=9 + 3 * data.level + data.claims / 3,
    )
    kind, response, options = MODELS[model]
    terms = (
        terms.replace("zone + ", "").replace("I(zone == '01000') + ", "")
        if model == "nested"
        else terms
    )
    built = kind.from_formula(f"{response} ~ {terms}", data, **options)
    with warnings.catch_warnings(action="ignore", category=cm.BoundaryWarning):
        return built.fit(method="ml") if model == "nested" else built.fit(), data[COLUMNS]


def in_form(data, form, folder):
    path = folder / f"rows.{form}"
    if form in ("csv", "xlsx"):
        cm.write_table(data, path, index=False)
    elif form == "parquet":
        data.to_parquet(path)
    else:
        forms = {"index": lambda d: d.set_index("policy"), "dict": lambda d: d.to_dict("list")}
        return (forms | {"frame": pd.DataFrame, "arrow": pa.table})[form](data)
    return cm.read_table(path)


@settings(max_examples=(10 if cases.THOROUGH else 5) * settings().max_examples)
@example(
    "padded", "counts", TERMS[1], {"policy": "numbers", "zone": "numbers"}, COLUMNS, "csv", "json"
)
@example("worded", "counts", TERMS[0], {"policy": "padded"}, COLUMNS, "frame", "live")
@given(
    st.sampled_from(list(IDS)),
    st.sampled_from(list(MODELS)),
    st.sampled_from(TERMS),
    st.dictionaries(st.sampled_from(COLUMNS), st.sampled_from([*LOSSLESS, *LOSSY]), max_size=4),
    st.permutations(COLUMNS),
    st.sampled_from(FORMS),
    st.sampled_from(["live", "json", "pickle"]),
)
def test_the_fitted_rows_get_their_fitted_values(
    tmp_path_factory, ids, model, terms, changes, order, form, saving
):
    (fit, data), folder = fitted(ids, model, terms), tmp_path_factory.getbasetemp()
    expected, data = fit.fittedvalues.to_numpy()[::-1], data[list(order)][::-1].copy()
    for name, change in changes.items():
        try:
            data[name] = (LOSSLESS | LOSSY)[change](data[name])
        except (ValueError, decimal.InvalidOperation):
            continue
    if saving == "json":
        fit.save(folder / "harmless.json")
        fit = cm.load(folder / "harmless.json")
    fit = pickle.loads(pickle.dumps(fit)) if saving == "pickle" else fit
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = fit.predict(in_form(data, form, folder))
        except cm.DataError:
            assert not set(changes.values()) <= set(LOSSLESS)
            return
    assert all(each.category.__module__ == "credmodels.errors" for each in caught)
    if not caught or set(changes.values()) <= set(LOSSLESS):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
