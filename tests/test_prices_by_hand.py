"""Prices, relativities and layers against formulas that share no code with the package."""

import pickle

import awkward
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import integrate, special, stats

import credmodels as cm
from credmodels.estimation.view import View
from credmodels.pricing.limits import limit_table
from credmodels.pricing.relativities import base_rate, combined_relativities

pytestmark = pytest.mark.filterwarnings("ignore::credmodels.FitWarning")
KNOWN = {"offset": "shift", "manual": "rate", "freq_weights": "copies"}


@pytest.fixture
def book():
    return awkward.book()


def tariff(fit, rows):
    """``exp(x'β)`` of ``area + x``, times the offset and the manual rate."""
    by_area = rows.area.map(lambda area: fit.params.get(f"area[T.{area}]", 0.0))
    return (
        np.exp(fit.params["Intercept"] + by_area + fit.params["x"] * rows.x + rows["shift"])
        * rows.rate
    )


def by_policy(rows, values):
    return (rows.copies * values).groupby(rows.policy).sum()


def test_poisson_gamma(book):
    fit = cm.PoissonGamma.from_formula(
        "claims ~ area + x", book, groups="policy", exposure="volume", **KNOWN
    ).fit()
    alpha, expected = fit.params["alpha"], tariff(fit, book) * book.volume
    level = (alpha + by_policy(book, book.claims)) / (alpha + by_policy(book, expected))
    assert_allclose(fit.predict(), expected * level[book.policy].to_numpy())
    # A policy that changes class is charged the average of its classes, by exposure.
    average = by_policy(book, expected) / by_policy(book, book.volume)
    assert_allclose(fit.premiums().premium, average * level)
    assert_allclose(fit.modifications().expected, by_policy(book, expected))


def test_exponential_gamma_under_deductibles_and_limits(book):
    cover = {"deductible": "deductible", "limit": "limit"}
    fit = cm.ExponentialGamma.from_formula(
        "amount ~ area + x", book, groups="policy", **cover, **KNOWN
    ).fit()
    alpha, scale = fit.params["shape"], tariff(fit, book)
    excess = np.minimum(book.amount, book["limit"]) - book.deductible
    # The rate is gamma, with one more in its shape for each claim that is known exactly.
    shape = (alpha + by_policy(book, book.amount < book["limit"]))[book.policy].to_numpy()
    rate = (alpha + by_policy(book, excess / scale))[book.policy].to_numpy()

    def pareto_limited(shape, theta, limit):
        return theta / (shape - 1) * (1 - (theta / (theta + limit)) ** (shape - 1))

    assert_allclose(fit.predict(book, limit=2000), pareto_limited(shape, scale * rate, 2000), 1e-8)
    width = book["limit"] - book.deductible
    expected = book.deductible + pareto_limited(alpha, scale * alpha, width)
    assert_allclose(fit.modifications().expected, by_policy(book, expected), rtol=1e-8)


def test_buhlmann_straub_with_a_cap(book):
    fit = cm.BuhlmannStraub.from_formula(
        "loss ~ 1", book, groups="policy", exposure="volume", freq_weights="copies", cap=2500
    ).fit()
    weight, capped = by_policy(book, book.volume), by_policy(book, book.loss.clip(upper=2500))
    z = weight / (weight + fit.params["epv"] / fit.params["vhm"])
    collective = z @ (capped / weight) / z.sum()
    loading = by_policy(book, book.loss).sum() / capped.sum()
    assert loading > 1.1
    assert_allclose(fit.premiums().premium, loading * (z * capped / weight + (1 - z) * collective))
    table = fit.modifications()
    assert_allclose(table.expected, loading * collective * weight)
    assert_allclose(table.counted_actual, loading * capped, rtol=1e-9)


def test_multiplicative_credibility(book):
    fit = cm.MultiplicativeCredibility.from_formula(
        "claims ~ area + x", book, groups="policy", exposure="volume", power=1, **KNOWN
    ).fit(k=4, collective="glm", balance=False)
    expected = tariff(fit, book) * book.volume
    level = (by_policy(book, book.claims) + 4) / (by_policy(book, expected) + 4)
    assert_allclose(fit.predict(), expected * level[book.policy].to_numpy())


def test_a_newcomers_claim_varies_with_its_unknown_sector(book):
    book["amount"] *= 1.4 ** book.sector.str[1].astype(int) / 2
    fit = cm.Lognormal.from_formula("amount ~ 1", book, groups=["sector", "policy"]).fit()
    within = cm.Lognormal.from_params(**fit.dist_params)
    log_variance = np.log1p(within.var() / within.mean() ** 2) + fit.params["sigma2[sector]"]
    mean = fit.predict({"sector": "new", "policy": "new"}).item()
    exact = stats.lognorm(np.sqrt(log_variance), scale=mean * np.exp(-log_variance / 2))
    claim, amounts = pickle.loads(pickle.dumps(fit.get_distribution())), [200, 1500, 9000]
    assert fit.params["sigma2[sector]"] > 0.05
    assert (claim.mean(), claim.var()) == approx((exact.mean(), exact.var()))
    assert_allclose(claim.sf(amounts), exact.sf(amounts), rtol=1e-4)
    assert_allclose(claim.pdf(amounts), exact.pdf(amounts), rtol=1e-4)
    assert_allclose(claim.ppf([0.1, 0.99]), exact.ppf([0.1, 0.99]), rtol=1e-4)
    assert stats.kstest(claim.rvs(20_000, 0), exact.cdf).pvalue > 0.01
    assert fit.layer(2000, 3000) == approx(integrate.quad(exact.sf, 2000, 5000)[0], rel=1e-4)


def test_the_tail_of_a_total_that_happens_to_be_exponential():
    claim = cm.Gamma.from_params(shape=0.5, scale=2)
    # Two claims of shape 1/2 and mean 1 add up to an exponential total with mean 2.
    tail = claim._kernel.survival(np.array([2.0]), 2.0, claim._shape)
    assert tail == approx(np.exp(-1))


def test_a_layer_far_in_the_tail_keeps_its_digits(book):
    fit = cm.Exponential.from_formula("amount ~ 1", book).fit()
    mean = book.amount.mean()
    assert fit.layer(40 * mean, mean) == approx(mean * (np.exp(-40) - np.exp(-41)), rel=1e-6, abs=0)


def test_a_class_without_its_offset_is_not_priced_in_silence(book):
    fit = cm.Exponential.from_formula("amount ~ area", book, offset="shift").fit()
    at_zero = fit.lev(900, exog={"area": "a", "shift": 0})
    with pytest.warns(cm.ReadWarning, match="Add 'shift' to exog"):
        assert fit.lev(900, exog={"area": "a"}) == at_zero
    with pytest.warns(cm.ReadWarning, match="Pass exog= with the offset"):
        assert fit.lev(900) == approx(at_zero)
    constant = cm.Exponential.from_formula("amount ~ 1", book, offset=2.0).fit()
    assert constant.get_distribution().mean() == approx(book.amount.mean())


def test_the_interval_of_a_relativity_with_extra_zeros(book):
    fit = cm.Poisson.from_formula("claims ~ area", book, zero_inflation="~ area").fit()
    names = ["area[T.b]", "inflation[Intercept]", "inflation[area[T.b]]"]
    effect, zeros, more_zeros = fit.params[names]
    log_ratio = effect + special.log_expit(-zeros - more_zeros) - special.log_expit(-zeros)
    in_b = special.expit(zeros + more_zeros)
    gradient = [1, special.expit(zeros) - in_b, -in_b]
    se = np.sqrt(gradient @ fit.cov_params().loc[names, names].to_numpy() @ gradient)
    limits = np.exp(log_ratio + se * stats.norm.ppf([0.5, 0.025, 0.975]))
    assert_allclose(cm.relativities(fit).loc[("area", "b")], limits, rtol=1e-6)


def test_the_interval_of_a_relativity_under_heterogeneity(book):
    model = cm.ExponentialGamma.from_formula(
        "amount ~ area", book, groups="policy", heterogeneity="~ channel", freq_weights="copies"
    )
    fit = model.fit()
    rows = pd.DataFrame({"area": "a", "channel": ["agent", "web"]})

    def log_ratio(params):
        return np.diff(np.log(model.predict(params, rows, which="prior"))).item()

    steps = 1e-5 * np.eye(len(fit.params))
    gradient = [
        (log_ratio(fit.params + step) - log_ratio(fit.params - step)) / 2e-5 for step in steps
    ]
    se = np.sqrt(gradient @ fit.cov_params().to_numpy() @ gradient)
    limits = np.exp(log_ratio(fit.params) + se * stats.norm.ppf([0.5, 0.025, 0.975]))
    assert_allclose(cm.relativities(fit).loc[("channel", "web")], limits, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
@pytest.mark.parametrize("model", [cm.Poisson, cm.MultiplicativeCredibility])
def test_a_level_without_claims_spoils_only_its_own_line(book, model, tmp_path):
    book["claims"] *= book.area != "a"
    if model is cm.Poisson:
        fit = model.from_formula("claims ~ area + channel", book).fit()
    else:
        # Without credibility, this is the same GLM.
        fit = model.from_formula("claims ~ area + channel", book, groups="policy", power=1)
        fit = fit.fit(k=np.inf, within="poisson")
    others = cm.Poisson.from_formula("claims ~ area + channel", book[book.area != "a"]).fit()
    fit.save(tmp_path / "fit.json")
    table = cm.relativities(cm.load(tmp_path / "fit.json"), base="largest")
    assert table.relativity["area", "a"] == 0 and np.isnan(table.upper["area", "a"])
    expected = cm.relativities(others, base="largest").drop(columns="exposure")
    assert_allclose(table.loc[expected.index, expected.columns], expected, rtol=1e-5)
    assert cm.relativities(fit).relativity["area", "b"] == np.inf


@pytest.mark.parametrize(
    "terms", ["area * channel + x", "area * x + C(channel, Sum)", "0 + area + channel * x * area"]
)
def test_the_base_rate_times_the_relativities_is_the_price(book, terms):
    fit = cm.Poisson.from_formula(f"claims ~ {terms}", book, exposure="volume").fit()
    table, (rate, words) = cm.relativities(fit, base="largest"), base_rate(View(fit))
    median = np.quantile(book.x, 0.5, method="lower")
    assert "area = b" in words and f"x = {median:g}" in words
    prices = pd.Series(rate, book.index)
    for (term, level), relativity in table.relativity.items():
        factors = term.replace("C(channel, Sum)", "channel").split(":")
        labels = zip([name for name in factors if name != "x"], level.split(":"), strict=False)
        applies = np.all([book[name] == label for name, label in labels], axis=0)
        prices *= relativity ** (applies * (book.x - median if "x" in factors else 1))
    assert_allclose(prices, fit.predict(exposure=1))


def test_relativities_survive_a_far_covariate_and_an_infinite_mean(book):
    book["claims"] = np.random.default_rng(0).poisson(np.exp(0.6 * (book.year - 2020)))
    trend = cm.Poisson.from_formula("claims ~ year", book).fit()
    assert cm.relativities(trend).relativity.item() == approx(np.exp(trend.params["year"]))
    book["amount"] *= np.random.default_rng(0).pareto(0.6, len(book))
    heavy = cm.Pareto.from_formula("amount ~ x", book).fit()
    assert heavy.get_distribution().mean() == np.inf
    assert cm.relativities(heavy).relativity.item() == approx(np.exp(heavy.params["x"]))


def test_a_saved_fit_shows_its_curve(book, tmp_path):
    fit = cm.Poisson.from_formula("claims ~ bs(x, df=4) + area", book).fit()
    fit.save(tmp_path / "fit.json")
    curve = cm.relativities(cm.load(tmp_path / "fit.json"), base="largest").relativity["x"]
    values = [np.quantile(book.x, 0.5, method="lower"), *curve.index.astype(float)]
    prices = fit.predict({"x": values, "area": ["a"] * len(values)}).to_numpy()
    assert len(curve) == 9
    assert_allclose(curve, prices[1:] / prices[0])


def test_a_frequency_and_a_severity_share_one_base_class(book):
    frequency = cm.Poisson.from_formula("claims ~ area + x", book, exposure="volume").fit()
    # Among these claims the largest area is not the frequency's.
    claims = pd.concat([book[book.area != "b"], book[book.area == "b"][:9]])
    severity = cm.Gamma.from_formula("amount ~ C(area) + channel", claims).fit()
    (rate, _), table = combined_relativities(View(frequency), View(severity))
    median = np.quantile(book.x, 0.5, method="lower")
    rows = pd.DataFrame({"area": ["b", "c"], "channel": "web", "x": median, "volume": 1})
    prices = cm.BonusMalus(frequency, severity).predict(rows)
    assert rate == approx(prices.premium[0])
    line = table.loc[("area", "c")]
    assert_allclose(line[["frequency", "severity", "relativity"]], prices.loc[1] / prices.loc[0])
    assert table.frequency["channel", "agent"] == 1 and table.severity["x", ""] == 1


def test_the_table_of_limits_is_for_the_coming_year(book):
    rows = book.assign(amount=book.amount * 1.3 ** (book.year - 2020))
    limits = np.array([1000.0, 8000.0])
    for terms, values in [("year", {"year": 2026}), ("latest(year)", None)]:
        fit = cm.Exponential.from_formula(f"amount ~ {terms}", rows, freq_weights="copies").fit()
        mean = fit.predict({"year": 2026}).item()
        restated = rows.amount * mean / fit.predict()
        table = limit_table(View(fit), limits, values)
        assert_allclose(table.lev, -mean * np.expm1(-limits / mean))
        observed = [np.average(restated.clip(upper=limit), weights=rows.copies) for limit in limits]
        assert_allclose(table.observed, observed)


def test_a_fleet_is_priced_over_all_the_vehicles_of_its_last_year(book):
    fit = cm.PoissonGamma.from_formula(
        "claims ~ area + year", book, groups="sector", exposure="volume"
    ).fit()
    last = book[book.year == awkward.LAST_YEAR].assign(year=2026)
    expected = fit.predict(last).groupby(last.sector).sum() / last.volume.groupby(last.sector).sum()
    assert_allclose(View(fit).premiums_at({"year": 2026}, "bayes").premium, expected)


@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
def test_both_parts_of_a_pure_premium_are_in_the_latest_year(book):
    book = book[~book.changes]
    frequency = cm.PoissonGamma.from_formula(
        "claims ~ area", book, groups="policy", exposure="volume", zero_inflation="~ latest(year)"
    )
    severity = cm.ExponentialGamma.from_formula(
        "loss ~ area + latest(year)", book[book.claims > 0], groups="policy", counts="claims"
    )
    system = cm.BonusMalus(frequency.fit(), severity.fit())
    renewals = book.groupby("policy").first().reset_index().assign(year=2024, volume=1.0)
    assert (book.groupby("policy").claims.sum() == 0).any()
    assert_allclose(system.premiums().premium, system.predict(renewals).premium, rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (cm.Gamma, {"counts": "count", "limit": "limit"}, "total of several claims.*limit"),
        (cm.Gamma, {"counts": "count", "deductible": "deductible"}, "deductible"),
        (cm.Gamma, {"groups": "policy", "heterogeneity": "power"}, "heterogeneity="),
        (cm.Lognormal, {"heterogeneity": "power"}, "heterogeneity="),
        (cm.Gamma, {"zero_inflation": "~ 1"}, "zero_inflation="),
        (cm.Gamma, {"cap": 4000}, "cap="),
        (cm.Tweedie, {"limit": "limit"}, "limit="),
        (cm.BuhlmannStraub, {"groups": "policy", "manual": "rate"}, "manual="),
        (cm.BuhlmannStraub, {"groups": "policy", "offset": "shift"}, "offset="),
        (cm.BuhlmannStraub, {"groups": ["sector", "policy"]}, "groups takes one column"),
        (cm.HierarchicalCredibility, {"groups": "policy", "crossed": "make"}, "crossed="),
    ],
)
def test_options_that_do_not_go_together_are_refused_by_name(book, model, options, words):
    with pytest.raises((TypeError, cm.DataError), match=words):
        model.from_formula("total ~ 1", book, **options)


@pytest.mark.parametrize("model", [cm.BuhlmannStraub, cm.MultiplicativeCredibility])
def test_a_cap_loads_the_standard_error_as_it_loads_the_premium(book, model):
    options = {"groups": "policy", "exposure": "volume"}
    capped = model.from_formula("loss ~ 1", book, cap=2500, **options).fit().premiums()
    clipped = book.assign(loss=book.loss.clip(upper=2500))
    unloaded = model.from_formula("loss ~ 1", clipped, **options).fit().premiums()
    loading = book.loss.sum() / clipped.loss.sum()
    assert_allclose(capped[["premium", "se"]], loading * unloaded[["premium", "se"]], rtol=1e-6)


def test_a_cap_applies_to_a_ratio_times_its_weight(book):
    options = {"groups": "policy", "cap": 2500}
    ratios = cm.BuhlmannStraub.from_formula("loss_rate ~ 1", book, weights="volume", **options)
    totals = cm.BuhlmannStraub.from_formula("loss ~ 1", book, exposure="volume", **options)
    assert_allclose(ratios.fit().premiums(), totals.fit().premiums(), atol=1e-9)
