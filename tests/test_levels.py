"""Nested and crossed groups, and heterogeneity, against brute force."""

import cases
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import special, stats

import credmodels as cm

pytestmark = pytest.mark.filterwarnings(
    "ignore::credmodels.BoundaryWarning", "ignore::credmodels.FitWarning"
)
NESTED = {"groups": ["sector", "policy"]}
GRID = np.linspace(-7, 7, 141)
NORMAL = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def lognormal(variance):
    return np.exp(np.sqrt(variance) * GRID - variance / 2)


def counts(model=cm.PoissonGamma, terms="x", data=None, **options):
    data = cases.data() if data is None else data
    return model.from_formula(f"claims2 ~ {terms}", data, exposure="volume", **options).fit()


def gamma_policy(rows, mean, alpha, outer):
    """At each outer multiplier: a policy's log-likelihood, and its level's posterior mean."""
    n, s = rows.claims2.sum(), mean.sum() * outer
    own = (rows.claims2 * np.log(mean) - special.gammaln(rows.claims2 + 1)).sum() + n * np.log(
        outer
    )
    mixed = special.gammaln(alpha + n) - special.gammaln(alpha) + alpha * np.log(alpha)
    return own + mixed - (alpha + n) * np.log(alpha + s), (alpha + n) / (alpha + s)


@pytest.mark.parametrize("heterogeneity", [None, "power", "~ channel"])
def test_two_levels_equal_the_double_integral(heterogeneity):
    data, fit = cases.data(), counts(heterogeneity=heterogeneity, **NESTED)
    p, llf, levels, sectors = fit.params, 0, {}, {}
    data["mean"], outer = data.volume * np.exp(p.Intercept + p.x * data.x), lognormal(p.iloc[-1])
    for name, sector in data.groupby("sector"):
        parts = {}
        for policy, rows in sector.groupby("policy"):
            m, web = rows["mean"].sum() / rows.volume.sum(), rows.channel.iloc[0] == "web"
            ratio = m ** p.get("elasticity", 0) * np.exp(
                web * p.get("heterogeneity[channel[T.web]]", 0)
            )
            parts[policy] = gamma_policy(rows, rows["mean"], p.alpha / ratio, outer)
        logs = sum(each for each, _ in parts.values()) + np.log(NORMAL)
        llf, weight = llf + special.logsumexp(logs), special.softmax(logs)
        levels |= {policy: weight @ (outer * level) for policy, (_, level) in parts.items()}
        sectors[name] = weight @ outer
    assert fit.llf == approx(llf, abs=1e-5)
    assert_allclose(fit.predict(data), data["mean"] * data.policy.map(levels), rtol=1e-5)
    new = fit.predict(data.assign(policy="new"))
    assert_allclose(new, data["mean"] * data.sector.map(sectors), rtol=1e-5)
    assert_allclose(fit.modifications("sector").modification, list(sectors.values()), rtol=1e-5)


def test_three_levels_equal_the_triple_integral():
    data = cases.data().assign(region=lambda d: d.sector.str[1].astype(int) // 3)
    data["claims2"] *= 1 + (data.region == 1)
    fit = counts(terms="1", data=data, groups=["region", "sector", "policy"])
    p, llf = fit.params * [1, 1, 0, 1] + [0, 0, 0.3, 0], 0
    outer = np.outer(lognormal(p["sigma2[region]"]), lognormal(p["sigma2[sector]"]))
    for _, region in data.groupby("region"):
        logs = np.log(NORMAL)
        for _, sector in region.groupby("sector"):
            policies = (rows for _, rows in sector.groupby("policy"))
            parts = (
                gamma_policy(e, e.volume * np.exp(p.Intercept), p.alpha, outer)[0] for e in policies
            )
            logs = logs + special.logsumexp(sum(parts), axis=1, b=NORMAL)
        llf += special.logsumexp(logs)
    assert fit.converged and fit.model.loglike(p) == approx(llf, abs=1e-5)
    assert_allclose(fit.model.score(fit.params)[fit.bse.notna()], 0, atol=1e-2)


@pytest.mark.parametrize(
    ("model", "response", "density"),
    [
        (
            cm.NegativeBinomialLognormal,
            "claims2",
            lambda y, m, u, p: stats.nbinom.logpmf(y, 1 / p.k, 1 / (1 + p.k * m * u)),
        ),
        (cm.ExponentialLognormal, "amount2", lambda y, m, u, p: stats.expon.logpdf(y, scale=m / u)),
    ],
)
def test_other_rows_equal_the_double_integral(model, response, density):
    data = cases.data()[:200]
    fit = model.from_formula(f"{response} ~ x", data, **NESTED).fit()
    p, llf = fit.params, 0
    level = np.outer(lognormal(p["sigma2[sector]"]), lognormal(p.sigma2))
    for _, sector in data.groupby("sector"):
        logs, means = np.log(NORMAL), []
        for _, rows in sector.groupby("policy"):
            pairs = zip(rows[response], np.exp(p.Intercept + p.x * rows.x), strict=True)
            own = sum(density(y, m, level, p) for y, m in pairs) + np.log(NORMAL)
            logs = logs + special.logsumexp(own, axis=1)
            means.append(
                (special.softmax(own, axis=1) * level ** (1 if "k" in p else -1)).sum(axis=1)
            )
        llf += special.logsumexp(logs)
    assert fit.llf == approx(llf, abs=1e-5)
    expected = np.exp(p.Intercept + p.x * rows.x) * (special.softmax(logs) @ means[-1])
    assert_allclose(fit.predict(rows), expected, rtol=1e-5)


def test_a_capped_claim_of_a_new_sector_averages_over_its_level():
    fit = cm.Pareto.from_formula("amount2 ~ 1", cases.data(), **NESTED).fit()
    shape, scale = fit.params["shape"], np.exp(fit.params.Intercept)
    laws = (cm.Pareto.from_params(shape, shape * scale / u) for u in lognormal(fit.params.iloc[-1]))
    new = pd.DataFrame({"sector": ["new"], "policy": "new"})
    assert fit.predict(new, limit=800).item() == approx(
        NORMAL @ [e.lev(800) for e in laws], rel=1e-5
    )


def test_laplace_on_a_level_that_is_nested_is_close_to_exact():
    exact, near = counts(**NESTED), counts(groups="policy", crossed="sector")
    assert near.llf == approx(exact.llf, abs=0.02)
    assert_allclose(near.params, exact.params, rtol=0.01)
    assert_allclose(near.bse, exact.bse, rtol=0.02)
    assert_allclose(near.fittedvalues, exact.fittedvalues, rtol=0.02)
    assert_allclose(
        near.modifications("sector").modification,
        exact.modifications("sector").modification,
        rtol=0.01,
    )
    assert "exact over policy, and by Laplace's method over sector" in near.summary().extra_txt


@pytest.mark.parametrize("model", [cm.PoissonLognormal, cm.NegativeBinomialLognormal])
def test_sparse_and_dense_algebra_agree(model, monkeypatch):
    options = {"groups": "area", "crossed": ["policy", "model"]}
    dense = counts(model, data=cases.data()[:150], **options)
    monkeypatch.setattr("credmodels.models.mixed.engine.sparse._DENSE", 20)
    assert dense.model.loglike(dense.params) == approx(dense.llf, abs=1e-7)
    assert_allclose(dense.model.predict(dense.params), dense.fittedvalues, rtol=1e-7)


@pytest.mark.parametrize("case", cases.LEVELS, ids=cases.names)
def test_modifications_reconcile_with_the_premiums(case):
    fit, data = case.fitted, cases.data()
    own = fit.modifications()
    by_policy = fit.fittedvalues.groupby(data.policy).sum()[own.index.get_level_values(-1)]
    assert_allclose(own.expected * own.modification, by_policy, rtol=1e-9)
    for level in [*np.ravel(case.options["groups"]), *np.ravel(case.options.get("crossed", []))]:
        table, premiums = fit.modifications(level), fit.premiums(level=level)
        assert table.actual.sum() == approx(data[case.response].sum())
        assert ((table.lower <= table.modification) & (table.modification <= table.upper)).all()
        assert_allclose(table.modification, premiums.premium / premiums.collective)
        balanced = fit.modifications(level, balance=True)
        assert balanced.expected @ balanced.modification == approx(table.actual.sum())


@pytest.mark.parametrize("case", cases.LEVELS, ids=cases.names)
@pytest.mark.usefixtures("blank_charts")
def test_the_tools_take_them(case, tmp_path):
    fit = case.fitted
    cm.write_report(fit, tmp_path / "report.html", holdout=cases.data())
    rows = pd.concat(
        [cases.data()[:3], cases.data()[:2].assign(policy="new", sector=["S0", "new"])]
    )
    frame = fit.get_prediction(rows).summary_frame()
    assert (frame.mean_ci_lower < frame["mean"]).all() and (
        frame["mean"] < frame.mean_ci_upper
    ).all()
    if case.kind == "count":
        scale = cm.BonusMalusScale(6, 3)
        assert scale.relativities(fit) @ scale.stationary(fit) == approx(1, abs=1e-6)


def test_bonus_malus_by_class_follows_the_class_s_variance():
    fit = counts(terms="x", groups="policy", heterogeneity="power")
    m = np.exp(fit.params.Intercept + 2 * fit.params.x)
    alpha = fit.params.alpha / m**fit.params.elasticity
    assert fit.bonus_malus(exog={"x": 2}).loc[3, 1] == approx(100 * (alpha + 1) / (alpha + 3 * m))
    fit = counts(terms="1", groups="policy", heterogeneity="~ channel")
    web = fit.get_distribution({"channel": "web"}).params.alpha
    assert web == approx(fit.params.alpha / np.exp(fit.params.iloc[-1]))


def test_frequency_and_severity_with_nested_groups():
    data, frequency = cases.data(), counts(**NESTED)
    severity = cm.GammaGamma.from_formula("amount2 ~ 1", data[data.claims2 > 1], **NESTED).fit()
    table = cm.BonusMalus(frequency, severity).premiums()
    assert_allclose(table.severity, severity.predict(table.index.to_frame()))


def test_bar_terms_are_groups_and_crossed():
    for terms, options in [
        ("(1 | sector/policy) + x", NESTED),
        ("x + (1|policy) + (1|sector)", NESTED),
        ("(1|model) + x + (1 | policy)", {"groups": "policy", "crossed": "model"}),
        ("x + (1 | sector:area)", {"groups": "sector:area"}),
    ]:
        pd.testing.assert_series_equal(counts(terms=terms).params, counts(**options).params)
    for terms in ("x + (x | policy)", "x | policy", "x:(1 | policy)"):
        with pytest.raises(cm.DataError, match=r"\(1 \| policy\)"):
            counts(terms=terms)


def test_a_combination_is_of_its_columns_unless_one_has_its_name():
    data = cases.data().assign(a=lambda d: np.where(d.year > 2, "p:q", "p"))
    data["b"] = np.where(data.year > 2, "r", "q:r")
    assert len(counts(data=data, groups="a:b").premiums()) == 2
    assert len(counts(data=data.assign(**{"a:b": data.sector}), groups="a:b").premiums()) == 9


def test_likelihood_ratios():
    one, nested, power = (
        counts(groups="policy"),
        counts(**NESTED),
        counts(groups="policy", heterogeneity="power"),
    )
    crossed = counts(groups="policy", crossed="model")
    assert cm.lr_test(one, nested).distribution == "(chi2(0) + chi2(1)) / 2"
    assert cm.lr_test(one, power).distribution == "chi2(1)"
    assert cm.lr_test(one, crossed).pvalue < 0.01
    assert cm.lr_test(counts(cm.PoissonLognormal, groups="sector"), nested).df == 1
    assert cm.lr_test(one, nested, bootstrap=9).pvalue == 0.1
    large = counts(terms="x + area", **NESTED)
    for small in (counts(groups="sector"), power, crossed):
        with pytest.raises(cm.DataError, match="not nested"):
            cm.lr_test(small, large)


@pytest.mark.parametrize(
    "options", [{"groups": ["pair", "policy"]}, {"groups": "policy", "crossed": "pair"}]
)
def test_a_variance_of_zero_is_a_boundary_fit(options):
    data = pd.concat(
        [cases.data().assign(pair=each, policy=lambda d, e=each: d.policy + e) for each in "ab"]
    )
    with pytest.warns(cm.BoundaryWarning, match=r"sigma2\[pair\] is on its boundary"):
        fit = counts(data=data, **options)
    assert fit.converged and fit.llf == approx(counts(data=data, groups="policy").llf, abs=1e-6)
    assert_allclose(fit.modifications("pair")[["z", "modification"]], [[0, 1]] * 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": ["policy", "sector"]}, "sector repeats policy"),
        ({"groups": "policy", "crossed": "policy"}, "policy repeats policy"),
        ({"crossed": "model"}, "crossed= needs groups="),
        ({"groups": "policy", "heterogeneity": "~ area"}, "area changes within a risk in"),
        ({"groups": "policy", "heterogeneity": "channel"}, "'power' or a formula"),
        ({"groups": "policy", "heterogeneity": "power", "terms": "1"}, "needs rating factors"),
        (
            {"groups": "policy", "heterogeneity": "power", "model": cm.PoissonLindley},
            "free variance",
        ),
    ],
)
def test_levels_that_cannot_be_fitted(options, message):
    with pytest.raises(cm.DataError, match=message):
        counts(**options)


def test_labels_that_are_not_nested_and_a_missing_crossed_column_get_a_word():
    with pytest.warns(cm.FitWarning, match="policy is not nested in model.*crossed='model'"):
        counts(groups=["model", "policy"])
    with pytest.warns(cm.UnmatchedWarning, match="no column 'model'"):
        counts(groups="policy", crossed="model").predict(cases.data().drop(columns="model"))


@pytest.mark.parametrize("label", [lambda t: 2000 + t, lambda t: f"Q{t % 4 + 1} {2000 + t // 4}"])
@pytest.mark.parametrize("model", [cm.PoissonGamma, cm.BuhlmannStraub])
def test_latest_prices_at_the_last_period(model, label, tmp_path):
    data = cases.data().assign(period=lambda d: d.year.astype(int).map(label))
    fit, same = (
        counts(model, f"{each}(period)", data, groups="policy") for each in ("latest", "C")
    )
    fit.save(tmp_path / "model.json")
    rows = data.drop_duplicates("policy").assign(volume=1)
    expected = same.predict(rows.assign(period=label(6)))
    assert_allclose(
        cm.load(tmp_path / "model.json").predict(rows.assign(period=label(8))), expected, 1e-6
    )
    assert_allclose(fit.premiums().premium, expected, 1e-6)
    assert fit.premiums().attrs["period"] == f"period = {label(6)}"
    with pytest.raises(cm.DataError, match="latest"):
        fit.predict(rows.assign(period=label(0)))


def test_unequal_risks_make_few_blocks():
    risk = np.arange(400).repeat(np.arange(1, 401))
    y = np.random.default_rng(0).poisson(0.2 + risk % 5 / 10)
    model = cm.PoissonGamma(y, groups=risk)
    n, s = np.bincount(risk, y), 0.4 * np.bincount(risk)
    own = stats.poisson.logpmf(y, 0.4).sum() - stats.poisson.logpmf(n, s).sum()
    assert model.loglike([np.log(0.4), 3]) == approx(
        own + stats.nbinom.logpmf(n, 3, 3 / (3 + s)).sum()
    )
    assert len(model._objective.panel.blocks) < 12


def test_the_offset_stays_beside_the_outer_levels():
    data = cases.data()[:200].assign(both=lambda rows: rows.volume * np.exp(rows["shift"]))
    make = cm.PoissonGamma.from_formula
    offset = make("claims2 ~ x", data, exposure="volume", offset="shift", **NESTED).fit()
    folded = make("claims2 ~ x", data, exposure="both", **NESTED).fit()
    assert_allclose(offset.gof().table, folded.gof().table, rtol=1e-5)
    assert_allclose(offset.resid_quantile(), folded.resid_quantile(), atol=1e-5)
