"""A term that a frequency and a severity share is priced as each fit has learnt it."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import credmodels as cm
from credmodels.estimation.view import View
from credmodels.pricing.relativities import combined_relativities


def fits_of(terms, panel):
    rows = panel.assign(x=(100 * panel["log_factor"]).round())
    # The severity's rows have other quantiles, and another mean.
    claims = rows[(rows["claims"] > 0) & ((rows["x"] < 30) | (rows.index % 3 == 0))]
    frequency = cm.Poisson.from_formula(f"claims ~ {terms}", rows).fit()
    severity = cm.Gamma.from_formula(f"amount ~ {terms}", claims, counts="claims").fit()
    return frequency, severity


@pytest.mark.parametrize("term", ["bs(x, df=4)", "center(x)", "standardize(x)"])
def test_a_shared_term_gives_the_prices_of_predict(term, panel):
    frequency, severity = fits_of(term, panel)
    base, table = combined_relativities(View(frequency), View(severity))
    pair = cm.BonusMalus(frequency, severity)
    at_base = pd.DataFrame({"x": [float(base.words.removeprefix("x = "))]})
    assert_allclose(base.rate, pair.predict(at_base)["premium"], rtol=1e-10)
    curve = table.loc["x", "relativity"]
    at_lines = pd.DataFrame({"x": curve.index.astype(float)})
    assert_allclose(base.rate * curve, pair.predict(at_lines)["premium"], rtol=1e-10)


def test_in_an_interaction_each_fit_has_its_own_lines(panel):
    frequency, severity = fits_of("area * standardize(x)", panel)
    _, table = combined_relativities(View(frequency), View(severity))
    assert table.index.is_unique
    assert_allclose(table.loc["standardize(x)", "severity"], 1)
    own = cm.relativities(severity, base="largest").loc["standardize(x)", "relativity"]
    assert_allclose(table.loc["standardize(x) (severity)", "relativity"], own)
