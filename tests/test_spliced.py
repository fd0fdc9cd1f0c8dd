"""The spliced law, its fit, and the tail above several thresholds.

The figures for the real claims come from a separate implementation in NumPy and SciPy.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import integrate, stats

import credmodels as cm

LAW = {"threshold": 3000.0, "p": 0.1, "mu": 7.0, "sigma": 1.2, "beta": 2500.0}


@pytest.mark.parametrize("xi", [-0.3, 0.0, 1e-12, 0.3, 0.5, 1.0, 1.4])
def test_the_distribution_against_scipy_and_quadrature(xi):
    claim = cm.Spliced.from_params(**LAW, xi=xi)
    body, tail = stats.lognorm(1.2, scale=np.exp(7)), stats.genpareto(xi, 3000, 2500)
    x = np.array([1e-3, 500, 3000, 3001, 9000, 1e5])
    below = 0.9 / body.cdf(3000)
    assert_allclose(claim.pdf(x), np.where(x <= 3000, below * body.pdf(x), 0.1 * tail.pdf(x)))
    assert_allclose(claim.cdf(x), np.where(x <= 3000, below * body.cdf(x), 1 - 0.1 * tail.sf(x)))
    assert_allclose(claim.sf(x[2:]), 0.1 * tail.sf(x[2:]))
    assert_allclose(claim.ppf(claim.cdf(x[:-1])), x[:-1], rtol=1e-9)
    for bottom, width in [(0, 800), (1000, 6000), (8000, 50_000), (1e6, 1e6)]:
        breaks = [point for point in (3000, tail.support()[1]) if bottom < point < bottom + width]
        area, _ = integrate.quad(claim.sf, bottom, bottom + width, points=breaks, epsrel=1e-11)
        assert claim.layer(bottom, width) == approx(area, rel=1e-9)

    moments = [below * body.expect(lambda x, k=k: x**k, ub=3000) for k in (1, 2)]
    mean = moments[0] + 0.1 * tail.mean() if xi < 1 else np.inf
    second = moments[1] + 0.1 * (tail.var() + tail.mean() ** 2)
    assert claim.mean() == approx(mean, rel=1e-7)
    assert claim.var() == approx(second - mean**2 if xi < 0.5 else np.inf, rel=1e-7)
    assert pickle.loads(pickle.dumps(claim)).lev(5000) == claim.lev(5000)


@pytest.fixture(scope="module")
def claims():
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"area": np.repeat(["a", "b"], 1500)})
    laws = [LAW, LAW | {"p": 0.2, "mu": 7.5}]
    rows["amount"] = np.hstack(
        [cm.Spliced.from_params(**law, xi=0.3).rvs(1500, rng) for law in laws]
    )
    return rows


@pytest.fixture(scope="module")
def fit(claims):
    return cm.Spliced.from_formula("amount ~ area", claims, threshold=3000).fit()


def test_the_fit_is_three_separate_ones(claims, fit):
    in_tail = claims.amount > 3000
    xi, _, beta = stats.genpareto.fit(claims.amount[in_tail] - 3000, floc=0)
    assert_allclose(fit.params[["xi", "beta"]], [xi, beta], rtol=1e-4)
    for area, share in in_tail.groupby(claims.area).mean().items():
        assert fit.get_distribution({"area": area}).params["p"] == approx(share)
    densities = [
        fit.get_distribution({"area": a}).logpdf(x) for a, x in claims.groupby("area").amount
    ]
    assert fit.llf == approx(np.sum(densities))
    assert fit.check().ok.all() and fit.k_params == 7


def test_every_table_has_the_same_prices(fit, tmp_path):
    rows = pd.DataFrame({"area": ["a", "b"]})
    means = fit.predict(rows)
    assert cm.relativities(fit).relativity.tolist() == approx([1, means[1] / means[0]])
    fit.save(tmp_path / "fit.json")
    for above in (0, 500, 4000):
        claim = cm.load(tmp_path / "fit.json").get_distribution(rows[1:], above=above)
        price = fit.predict(rows, limit=9000, above=above)[1]
        assert price == approx(fit.lev(9000, exog=rows[1:], above=above))
        assert price == approx(claim.layer(0, 9000))
        assert price == approx(np.minimum(claim.rvs(100_000, 0), 9000).mean(), rel=0.01)
    with pytest.raises(cm.DataError, match="no product of tables"):
        cm.Tariff.from_fits(fit)


@pytest.mark.parametrize("model", [cm.Spliced, cm.Lognormal])
def test_a_layers_interval_is_that_of_refitted_claims(claims, model):
    options = {"threshold": 3000} if model is cm.Spliced else {}
    fit = model.from_formula("amount ~ 1", claims, **options).fit()
    table = fit.layer_table([1000, 8000], 10_000, alpha=0.1)
    assert table.claims.tolist() == [(claims.amount > bottom).sum() for bottom in (1000, 8000)]
    assert_allclose(table.price, fit.layer([1000, 8000], 10_000))
    claim, rng = fit.get_distribution(), np.random.default_rng(0)
    refits = (model(claim.rvs(3000, rng), **options).fit() for _ in range(100))
    spread = np.log([refit.layer([1000, 8000], 10_000) for refit in refits]).std(axis=0)
    assert_allclose(np.log(table.upper / table.price) / 1.645, spread, rtol=0.2)


def test_what_cannot_be_fitted_or_priced_is_refused_by_name(claims):
    for option in ("deductible", "limit", "groups"):
        with pytest.raises(TypeError, match=f"cannot take {option}=.*Fit Lognormal"):
            cm.Spliced.from_formula("amount ~ 1", claims, **{option: "area"})
    for threshold, message in [("99.9%", "3 claims above"), (1, "up to"), ("90", "such as '95%'")]:
        with pytest.raises(cm.DataError, match=message):
            cm.Spliced.from_formula("amount ~ 1", claims, threshold=threshold)
    heavy = cm.Spliced(cm.Spliced.from_params(**LAW, xi=1.5).rvs(3000, 0)).fit()
    with pytest.raises(cm.UndefinedMomentError, match="Pass limit="):
        heavy.predict()
    assert not heavy.check().ok[["finite premiums", "unlimited mean"]].any()
    assert "inf" in str(heavy.summary())
    with pytest.warns(cm.BoundaryWarning, match="one side of the threshold"):
        cm.Spliced.from_formula("amount ~ I(amount < 100)", claims).fit()


def test_a_quantile_counts_a_row_as_often_as_it_occurs(claims):
    rows = claims.assign(copies=1 + claims.index % 3)
    model = cm.Spliced.from_formula("amount ~ 1", rows, freq_weights="copies", threshold="87.3%")
    assert model.threshold == approx(np.quantile(rows.amount.repeat(rows.copies), 0.873))


def test_a_true_tail_is_seldom_called_unstable():
    claim, rng = cm.Spliced.from_params(**LAW, xi=0.4), np.random.default_rng(1)
    fits = (cm.Spliced(claim.rvs(4000, rng), threshold=3000).fit() for _ in range(60))
    pvalues = [fit._stability_check().value for fit in fits]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("terms", "params", "llf", "levs"),
    [
        ("1", [7.335393, -2.196870, 1.529700], -59187.3590, [2331.754, 7307.533, 11483.839]),
        (
            "np.log(Deduct)",
            [10.589523, -0.399381, -1.819296, -0.046079, 1.326550],
            -58532.4361,
            [2852.716, 8328.180, 12732.605],
        ),
    ],
)
def test_wisconsin(real, terms, params, llf, levs):
    fit = cm.Spliced.from_formula(f"Claim ~ {terms}", real("wisconsin_claims")).fit()
    assert fit.model.threshold == approx(16862.527) and fit.llf == approx(llf, abs=1e-4)
    assert fit.params.tolist() == approx([*params, 19207.96, 0.974707], rel=1e-6, abs=1e-6)
    assert fit.bse["xi"] == approx(0.079, abs=5e-4)
    assert_allclose(fit.lev([5e3, 1e5, 1e6], exog={"Deduct": 1000}), levs, rtol=1e-6)
    assert fit.check().ok[["tail index", "unlimited mean"]].tolist() == [True, False]


def single_claims(real, book):
    if book == "belgian":
        return real("belgian_motor").query("nclaims == 1").amount.to_numpy()
    if book == "australian":
        return real("australian_auto").query("numclaims == 1").claimcst0.to_numpy()
    return real("wisconsin_claims").Claim.to_numpy()


@pytest.mark.parametrize(
    ("book", "edges", "at_90", "at_95"),
    [
        ("belgian", [5e3, 2e4, 1e5], [0.83, 1.71], [0.93, 1.29]),
        ("australian", [5e3, 2e4, 1e5], [1.00, 1.05], [0.94, 1.00]),
        ("wisconsin", [5e4, 2.5e5, 1e6, 5e6], [1.01, 0.93, 1.12], [1.01, 0.93, 1.11]),
    ],
)
@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
def test_layers_out_of_sample(real, book, edges, at_90, at_95):
    amounts = single_claims(real, book)
    actual = np.diff([np.minimum(amounts, edge).sum() for edge in edges])
    fold = np.arange(len(amounts)) % 5
    for threshold, expected in {"90%": at_90, "95%": at_95}.items():
        predicted = 0
        for part in range(5):
            fit = cm.Spliced(amounts[fold != part], threshold=threshold).fit()
            predicted += (fold == part).sum() * fit.layer(edges[:-1], np.diff(edges))
        assert_allclose(predicted / actual, expected, atol=0.0051)


def test_the_belgian_tail_index_moves_with_the_threshold(real):
    amounts = single_claims(real, "belgian")
    table = cm.tail_table(amounts, ["90%", "95%", "97.5%", "99%", 1e6])
    assert_allclose(table.xi, [0.94, 0.61, 0.22, -0.03, np.nan], atol=0.005)
    first = table.index[0]
    assert table.claims.iloc[[0, -1]].tolist() == [(amounts > first).sum(), 0]
    assert table.mean_excess.iloc[0] == approx(amounts[amounts > first].mean() - first)
    assert_allclose(table.se.iloc[:3], ((1 + table.xi) / np.sqrt(table.claims)).iloc[:3], rtol=0.25)
    checks = cm.Spliced(amounts).fit().check()
    assert not checks.ok["tail index"] and "xi is 0.94, 0.61" in checks.advice["tail index"]
    assert checks.value["unlimited mean"] == approx(2940 / 1306, rel=1e-3)
    assert (cm.tail_table(amounts[:2000]).claims >= 30).all()


def test_a_bounded_tail_ends_at_its_last_quantile():
    assert cm.Spliced.from_params(**LAW, xi=-0.25).ppf([0, 1]).tolist() == [0, 3000 + 2500 / 0.25]
    assert cm.Spliced.from_params(**LAW, xi=0.25).ppf(1) == np.inf


def test_a_layer_of_no_width_costs_nothing_for_certain(fit):
    assert fit.layer_table(5000, 0)[["price", "lower", "upper"]].to_numpy().tolist() == [[0, 0, 0]]


def test_a_backtest_says_why_a_tail_without_a_mean_has_no_score():
    claims = pd.DataFrame({"amount": 1 + np.random.default_rng(0).pareto(0.6, 1500)})
    models = {
        name: getattr(cm, name).from_formula("amount ~ 1", claims)
        for name in ("Lognormal", "Spliced")
    }
    with pytest.warns(cm.ComparisonWarning, match="mean claim of .?Spliced.? is infinite"):
        table = cm.backtest(models)
    assert table.index[0] == "Lognormal"
