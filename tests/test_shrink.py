"""``shrink`` and ``smooth``: their levels, their estimates, and all that follows from them.

`test_shrink_referees.py` compares them with mgcv, and `test_identities.py` with the other options.
"""

import pickle
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pytest import approx
from scipy import sparse

import credmodels as cm
from credmodels.estimation.fitting.sparse_inverse import SparseInverse
from credmodels.estimation.view import View
from credmodels.pricing.relativities import combined_relativities

TERMS = "shrink(zone) + smooth(age, edges=[30, 40, 50, 60])"


@pytest.fixture(scope="module")
def book():
    """Three years of 1,500 policies. A tenth move zone, and diesels are worse in the south."""
    rng = np.random.default_rng(5)
    size = 1500
    policies = pd.DataFrame({"policy": range(size), "level": rng.gamma(3, 1 / 3, size)})
    policies["zone"] = rng.choice(20, size, p=np.arange(1, 21) / 210)
    policies["age"] = rng.integers(18, 75, size)
    policies["fuel"] = rng.choice(["diesel", "petrol"], size)
    policies["the side"] = rng.choice(["east", "north", "south", "west"], size)
    rows = policies.merge(pd.DataFrame({"year": [1, 2, 3]}), how="cross")
    rows["age"] += rows.year
    rows.loc[(rows.policy % 10 == 0) & (rows.year == 3), "zone"] = 19
    rows["years"] = rng.uniform(0.2, 1, len(rows)).round(2)
    log_mean = rng.normal(0, 0.4, 20)[rows.zone] + ((rows.age - 50) / 30) ** 2
    log_mean += 0.8 * ((rows.fuel == "diesel") == (rows["the side"] == "south"))
    rows["claims"] = rng.poisson(0.3 * np.exp(log_mean) * rows.years * rows.level)
    rows["amount"] = rng.gamma(2, 500 * np.exp(rng.normal(0, 0.3, 20)[rows.zone] - rows.age / 50))
    return rows.assign(zone="z" + rows.zone.astype(str)).drop(columns="level")


def fitted(terms, rows, model=cm.PoissonGamma, **options):
    options = {"groups": "policy", "exposure": "years"} | options
    return model.from_formula(f"claims ~ {terms}", rows, eval_env=1, **options).fit()


@pytest.fixture(scope="module")
def fit(book):
    return fitted(f"fuel + {TERMS}", book)


def test_the_estimates_solve_the_equations_in_dense_algebra(book, fit):
    """With a gamma level for each policy, the score and the information have closed forms."""
    bands = np.searchsorted([30, 40, 50, 60], book.age)
    zones = pd.get_dummies(book.zone).to_numpy(float)
    design = np.column_stack([np.ones(len(book)), book.fuel == "petrol", zones, np.eye(5)[bands]])
    table = cm.relativities(fit).drop("fuel")
    unknowns = np.concatenate([fit.params[:2], np.log(table.relativity)])
    expected = book.years * np.exp(design @ unknowns)
    assert_allclose(fit.predict(book, which="prior"), expected, rtol=1e-10)

    shape = fit.params.iloc[-1]
    actual, prior = book.claims.groupby(book.policy).sum(), expected.groupby(book.policy).sum()
    level = ((shape + actual) / (shape + prior)).to_numpy()
    posterior = level[book.policy] * expected.to_numpy()
    assert_allclose(fit.predict(book), posterior, rtol=1e-10)
    totals = pd.DataFrame(design).mul(expected, axis=0).groupby(book.policy).sum().to_numpy()
    information = (design.T * posterior) @ design
    information -= (totals.T * (level / (shape + prior.to_numpy()))) @ totals

    steps = np.diff(np.eye(5), axis=0)
    structures = [np.eye(20), steps.T @ steps + 1 / 5]
    variances = fit.terms().variance.to_numpy()
    penalty = sparse.block_diag([np.zeros((2, 2)), *map(np.divide, structures, variances)])
    score = design.T @ (book.claims - posterior)
    assert_allclose(score, penalty @ unknowns, atol=1e-3)

    covariance = np.linalg.inv(information + penalty.toarray())
    leverage = np.diag(covariance @ information)
    for term, span in enumerate([slice(2, 22), slice(22, 27)]):
        effects, edf = unknowns[span], leverage[span].sum()
        assert fit.terms().edf.iloc[term] == approx(edf, rel=1e-4)
        assert variances[term] == approx(effects @ structures[term] @ effects / edf, rel=1e-4)
    neighbours = np.array([1] * 20 + [1, 2, 2, 2, 1]) / np.repeat(variances, [20, 5])
    own = np.diag(information)[2:]
    assert_allclose(table.z, own / (own + neighbours), rtol=1e-4)

    # The shape's error bears a little on the means too.
    with_shape = ((prior - actual) / (shape + prior) ** 2).to_numpy() @ totals
    with_shape = np.append(with_shape, -fit.model.hessian(fit.params)[-1, -1])
    joint = np.pad(information + penalty.toarray(), (0, 1))
    joint[-1] = joint[:, -1] = with_shape
    covariance = np.linalg.inv(joint)[:-1, :-1]
    linear = fit.get_prediction(book, which="linear")
    assert_allclose(linear.se, np.sqrt(((design @ covariance) * design).sum(axis=1)), rtol=1e-5)
    assert fit.k_params == approx(3 + leverage[2:].sum(), rel=1e-4)
    assert fit.aic == approx(2 * fit.k_params - 2 * fit.llf)
    assert fit.model.loglike(fit.params) == approx(fit.llf)
    assert fit.model.score(fit.params) == approx(0, abs=1e-2)


def test_the_sparse_inverse_is_the_inverse():
    rng = np.random.default_rng(0)
    root = sparse.random_array((60, 40), density=0.04, random_state=rng)
    matrix = root.T @ root + sparse.eye_array(40)
    inverse, expected = SparseInverse(matrix, slice(5, 35)), np.linalg.inv(matrix.toarray())
    assert_allclose(inverse.solve(np.eye(40)), expected, atol=1e-12)
    assert_allclose(inverse.diagonal, expected.diagonal())
    assert_allclose(inverse.block(slice(35, 40)), expected[35:, 35:], atol=1e-12)
    assert_allclose(inverse.quadratic(root), np.diag(root @ expected @ root.T))
    assert inverse.log_determinant == approx(-np.linalg.slogdet(expected)[1])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (cm.PoissonGamma, {"heterogeneity": "~ fuel"}),
        (cm.PoissonLindley, {}),
        (cm.Poisson, {"zero_inflation": "~ 1", "groups": None}),
        (cm.PoissonLognormal, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::credmodels.FitWarning")
def test_each_effect_balances_its_score_against_its_prior(book, model, options):
    """Moving one level's rows by an ordinary coefficient shows that level's exact score."""
    rows = book[:1500].assign(is_z19=lambda rows: 1.0 * (rows.zone == "z19"))
    fit = fitted("age + shrink(zone)", rows, model, **options)
    assert fit.converged
    effects = np.log(cm.relativities(fit).loc["shrink(zone)", "relativity"])
    rows["effect"] = rows.zone.map(effects)
    options = {"groups": "policy", "exposure": "years"} | options
    plain = model.from_formula("claims ~ age + effect + is_z19", rows, **options)
    params = np.insert(fit.params.to_numpy(), 2, [1, 0])
    assert plain.loglike(params) == approx(fit.llf, abs=1e-5)
    prior_pull = effects["z19"] / fit.terms().variance.item()
    assert plain.score(params)[3] == approx(prior_pull, abs=2e-3)


def test_the_effects_follow_the_claims_and_not_the_variance_that_a_mean_sets(book):
    rows = book[:1500]
    fit = fitted("age + shrink(zone)", rows, heterogeneity="power")
    effects = np.log(cm.relativities(fit).loc["shrink(zone)", "relativity"])
    excess = (rows.claims - fit.predict(rows)).groupby(rows.zone).sum()
    assert_allclose(excess, effects[excess.index] / fit.terms().variance.item(), atol=2e-3)
    assert fit.converged and fit.model.score(fit.params)[2:] == approx(0, abs=1e-2)


def test_shuffled_labels_earn_no_credibility(book):
    plain = fitted("age", book, cm.Poisson, groups=None)
    edf = []
    for seed in range(5):
        rows = book.assign(zone=np.random.default_rng(seed).permutation(book.zone))
        # Without groups these rows are overdispersed, which only a mixed law allows for.
        edf.append(fitted(TERMS, rows, groups=None).terms().edf.iloc[0])
    assert np.median(edf) < 1.5 < 10 < fitted(TERMS, book, groups=None).terms().edf.iloc[0]

    rows = pd.concat([book.assign(copy="a"), book.assign(copy="b")])
    fit = fitted("age + shrink(copy)", rows, cm.Poisson, groups=None)
    assert fit.terms().to_numpy().tolist() == [[0, 0, 2]]
    assert fit.mle_retvals["iterations"] <= 3 and not fit.on_boundary
    table = cm.relativities(fit).loc["shrink(copy)"]
    assert (table.lower < 0.995).all() and (table.relativity == 1).all() and not table.z.any()
    assert "earns no credibility" in fit.summary().extra_txt
    assert_allclose(fit.params, plain.params, rtol=1e-7)
    assert_allclose(fit.bse, plain.bse / np.sqrt(2), rtol=1e-5)


def test_variances_of_zero_converge_on_many_small_books():
    rng = np.random.default_rng(3)
    n_zero = 0
    for _ in range(25):
        rows = pd.DataFrame({"a": rng.choice(3, 300, p=[0.02, 0.28, 0.7]), "x": rng.random(300)})
        rows["claims"] = rng.poisson(0.5, 300)
        fit = cm.Poisson.from_formula("claims ~ shrink(a) + smooth(x)", rows).fit()
        assert fit.converged and fit.mle_retvals["iterations"] < 12
        n_zero += (fit.terms().variance == 0).sum()
    assert n_zero > 20


def test_a_power_of_the_mean_waits_for_the_classes_to_be_priced(real):
    rows = real("french_motor_panel").query("Year < 2003")
    terms = "shrink(Usage) + shrink(VehType) + shrink(VehPower) + shrink(Usage, VehType)"
    options = {"groups": "IDpol", "exposure": "Expo", "heterogeneity": "power"}
    fit = cm.PoissonGamma.from_formula(f"NbClaim ~ {terms}", rows, **options).fit()
    assert fit.converged and fit.mle_retvals["iterations"] < 15
    assert -1.5 < fit.params["elasticity"] < 0 and fit.terms().variance.max() < 3


def test_a_term_that_others_give_already_has_no_variance(book):
    fit = fitted("fuel + shrink(fuel) + smooth(one)", book.assign(one=1))
    assert (fit.terms().variance == 0).all() and fit.llf == approx(fitted("fuel", book).llf)
    limits = [cm.relativities(f).upper["fuel", "petrol"] for f in (fit, fitted("fuel", book))]
    assert limits[0] == approx(limits[1], rel=1e-5)


def test_the_effects_do_not_take_a_claims_dispersion():
    """With two claims a level, treating the effects as known would lose a third of the variance."""
    rng = np.random.default_rng(1)
    level = np.repeat(np.arange(1500), 2)
    logs = rng.normal(0, 0.7, 1500)[level] + rng.normal(7, 0.8, 3000)
    rows = pd.DataFrame({"amount": np.exp(logs), "level": level})
    fit = cm.Lognormal.from_formula("amount ~ shrink(level)", rows).fit()
    # A balanced layout's restricted likelihood has the estimates of the analysis of variance.
    pairs = logs.reshape(-1, 2)
    within = pairs.var(axis=1, ddof=1).mean()
    between = pairs.mean(axis=1).var(ddof=1) - within / 2
    assert fit.converged and fit.terms().variance.item() == approx(between, rel=1e-3)
    assert np.log1p(fit.scale) == approx(within, rel=1e-3)


def levels(term, rows):
    fit = fitted(term, rows, cm.Poisson, groups=None)
    return cm.relativities(fit, base="largest").loc[fit.terms().index[0]]


def test_bands(book):
    assert levels("smooth(year)", book).index.tolist() == ["(-inf, 1]", "(1, 2]", "(2, inf)"]
    edges = np.unique(np.quantile(book.age, np.arange(1, 32) / 32, method="inverted_cdf"))
    by_band = book.years.groupby(np.searchsorted(edges, book.age)).sum()
    assert_allclose(levels("smooth(age)", book).exposure, by_band)
    # An empty band is kept, and lies between its neighbours.
    table = levels("smooth(age, edges=[-np.inf, 30, 30.5, np.inf])", book)
    assert table.index.tolist() == ["(-inf, 30]", "(30, 30.5]", "(30.5, inf)"]
    assert table.exposure.iloc[1] == table.z.iloc[1] == 0
    assert table.relativity.iloc[1] ** 2 == approx(table.relativity.iloc[[0, 2]].prod())
    cells = levels("shrink(fuel, bands(year, edges=[1]))", book).index
    assert cells.tolist()[:2] == ["diesel:(-inf, 1]", "diesel:(1, inf)"]


def test_an_unseen_level_has_no_effect_and_the_terms_whole_doubt(book, fit):
    rows = book[:2].assign(zone=["z19", "elsewhere"], age=200, years=1.0, fuel="diesel")
    table = cm.relativities(fit).relativity
    unseen = np.exp(fit.params["Intercept"]) * table.iloc[-1]
    expected = [unseen * table["shrink(zone)", "z19"], unseen]
    assert_allclose(fit.predict(rows, which="prior"), expected)
    known_se, unseen_se = fit.get_prediction(rows, which="linear").se
    assert known_se**2 < fit.terms().variance.iloc[0] < unseen_se**2
    with pytest.warns(cm.UnmatchedWarning, match="'Z19', where the fit had 'z19'"):
        fit.predict(rows.assign(zone="Z19"))
    with pytest.raises(cm.DataError, match="zone is missing"):
        fit.predict(rows.assign(zone=None))


def test_a_level_without_claims_gets_a_finite_price(book):
    rows = book.assign(claims=book.claims * (book.zone != "z1"))
    table = levels("shrink(zone)", rows)
    assert 0.05 < table.relativity["z1"] < table.relativity.median()
    with pytest.warns(cm.BoundaryWarning, match="level 'z1' of zone,"):
        beside = fitted("zone + smooth(age)", rows)
    assert beside.converged and beside.terms().edf.item() > 2


def test_the_screen_finds_a_planted_pair_and_its_terms_can_be_pasted(book):
    terms = f"fuel + Q('the side') + latest(year) + {TERMS}"
    fit = fitted(terms, book)
    screen = fit.interactions()
    assert len(screen) == 6 and screen.gain.iloc[0] > 20 > 3 > screen.gain.iloc[1]
    assert screen.term[0] == "shrink(fuel, Q('the side'))"
    larger = fitted(" + ".join([terms, *screen.term]), book)
    assert cm.compare({"pairs": larger, "plain": fit}).index[0] == "pairs"
    assert larger.interactions().empty


@pytest.mark.parametrize("model", [cm.Poisson, cm.Gamma])
def test_the_gain_by_hand(book, model):
    response = "claims" if model is cm.Poisson else "amount"
    fit = model.from_formula(f"{response} ~ fuel + bs(age, df=4)", book).fit()
    mean = fit.fittedvalues
    weight = mean if model is cm.Poisson else 0 * mean + (len(book) - 6) / fit.pearson_chi2
    edges = np.quantile(book.age, np.arange(1, 8) / 8, method="inverted_cdf")
    cells = [book.fuel, np.searchsorted(edges, book.age)]
    score = (weight * (book[response] / mean - 1)).groupby(cells).sum()
    weight = weight.groupby(cells).sum()
    gains = [
        (score**2 * v / (1 + v * weight) - np.log1p(v * weight)).sum() / 2
        for v in np.logspace(-4, 0, 17)
    ]
    assert fit.interactions().to_numpy().tolist() == [
        ["shrink(fuel, bands(age, 8))", approx(max(gains))]
    ]


def test_two_fits_with_different_bands_make_one_table(book):
    pair = "shrink(fuel, bands(age, 4))"
    frequency = fitted(f"shrink(zone) + smooth(age, edges=[30, 50]) + {pair}", book)
    claims = book.query("claims > 0 and zone != 'z3' and age < 60")
    formula = f"amount ~ shrink(zone) + smooth(age, edges=[40, 50]) + {pair}"
    severity = cm.Gamma.from_formula(formula, claims).fit()
    base, table = combined_relativities(View(frequency), View(severity))

    rows = book.assign(years=1.0)
    product = base.rate * rows.zone.map(table.relativity["shrink(zone)"])
    for term in table.index.unique("term")[1:]:
        lines = table.loc[term]
        assert lines.exposure.sum() == approx(book.years.sum())
        for label, line in lines.iterrows():
            fuel, _, band = label.rpartition(":")
            inside = rows.age.between(*map(float, band[1:-1].split(",")), inclusive="right")
            inside &= rows.fuel.str.contains(fuel)
            product[inside] *= line.relativity
            assert line.exposure == approx(book.years[inside].sum())
    expected = frequency.predict(rows, which="prior") * severity.predict(rows)
    assert_allclose(product, expected, rtol=1e-9)


def test_a_backtest_learns_levels_and_bands_from_its_training_rows(book):
    rows = book.assign(zone=book.zone.mask((book.year == 3) & (book.policy < 50), "new"))
    edges = 8  # noqa: F841  The formula reads it.
    terms = "shrink(zone) + smooth(age) + shrink(fuel, bands(age, edges))"
    scores = cm.backtest([fitted(terms, rows)], time="year", periods=1)
    by_hand = cm.compare([fitted(terms, rows.query("year < 3"))], rows.query("year == 3"))
    assert scores.deviance.item() == approx(by_hand.deviance.item())


def test_dask_gives_the_same_fit(book, tmp_path):
    terms = "shrink(zone) + smooth(age) + shrink(zone, bands(age, 8)) + fuel"
    expected = fitted(terms, book)
    fit = fitted(terms, dd.from_pandas(book.sort_values("zone").reset_index(drop=True), 4))
    assert_frame_equal(fit.terms(), expected.terms(), rtol=1e-5)
    for table in (cm.relativities, type(fit).interactions):
        assert_frame_equal(table(fit).sort_index(), table(expected).sort_index(), rtol=1e-4)
    assert_allclose(fit.premiums().compute().premium.sum(), expected.premiums().premium.sum(), 1e-6)
    assert_allclose(fit.predict(dd.from_pandas(book, 3)).compute(), expected.predict(book), 1e-5)
    with pytest.raises(cm.DataError, match=r"center\(age\) cannot be learnt from partitions"):
        fitted("smooth(center(age))", dd.from_pandas(book, 2))


def test_a_saved_fit_has_the_same_intervals_and_its_parts_are_checked(book, fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    rows = book[:20].assign(zone=["new", "z3"] * 10)
    for copy in (cm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert_frame_equal(*(f.get_prediction(rows).summary_frame() for f in (copy, fit)))
        assert str(copy.summary()) == str(fit.summary())
    text = (tmp_path / "fit.json").read_text().replace('"C(zone)"', '"open(zone)"')
    (tmp_path / "fit.json").write_text(text)
    with pytest.raises(cm.FormatError, match="uses open"):
        cm.load(tmp_path / "fit.json")


def test_five_thousand_levels_build_no_dense_table():
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"code": rng.integers(5000, size=50_000), "x": rng.random(50_000)})
    rows["claims"] = rng.poisson(np.exp(rng.normal(-1, 0.3, 5000)[rows.code] + rows.x))
    tracemalloc.start()
    fit = cm.Poisson.from_formula("claims ~ shrink(code) + smooth(x)", rows).fit()
    table = cm.relativities(fit)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    # A table of levels by levels would take 200 MB.
    assert peak < 80e6 and len(table) == 5032
    assert fit.terms().variance.iloc[0] == approx(0.09, rel=0.1)


def test_too_many_levels_are_refused():
    rows = pd.DataFrame({"a": np.arange(20_001), "claims": 1}).eval("b = a % 5000\nc = a % 4001")
    with pytest.raises(cm.DataError, match=r"shrink\(a\) has 20,001 levels, and the limit is 20,"):
        cm.Poisson.from_formula("claims ~ shrink(a)", rows)
    with pytest.raises(cm.DataError, match=r"limit is 4,000. shrink\(c\) has 4,001"):
        cm.Poisson.from_formula("claims ~ shrink(b) + shrink(c)", rows)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("shrink(zone):fuel", {}, "in an interaction"),
        ("I(2 * smooth(age))", {}, "a term of its own"),
        ("bands(age, 8)", {}, "a term of its own"),
        ("smooth(age, 5)", {}, "Cannot read smooth"),
        ("smooth(zone)", {}, r"write shrink\(zone\)"),
        ("smooth(age, edges=[50, 30])", {}, "rising numbers"),
        ("shrink(bands(age, 1))", {}, "whole number over 1"),
        ("shrink(latest(year))", {}, "cannot be shrunk"),
        ("shrink(zone)", {"crossed": "fuel"}, "with nested groups= or crossed="),
        ("1", {"zero_inflation": "~ shrink(zone)"}, "in zero_inflation="),
        ("1", {"heterogeneity": "~ shrink(fuel)"}, "in heterogeneity="),
        ("shrink(zone)", {"model": cm.MultiplicativeCredibility}, "in MultiplicativeCredibility"),
    ],
)
def test_what_cannot_be_shrunk_is_refused_by_name(book, terms, options, message):
    with pytest.raises(cm.DataError, match=message):
        fitted(terms, book, **options)


def test_inference_that_would_not_hold_is_refused(book, fit):
    for options in ({"method": "moments"}, {"n_quad": 1}, {"cov_type": "HC0"}):
        with pytest.raises(cm.DataError, match=f"cannot be used with {next(iter(options))}="):
            fit.model.fit(**options)
    with pytest.raises(cm.DataError, match="no chi-square law holds"):
        cm.lr_test(fitted("fuel", book), fit)
    with pytest.raises(cm.DataError, match="a coefficient's profile"):
        fit.conf_int(method="profile")
    with pytest.raises(cm.DataError, match="rows of the design"):
        fit.predict(np.ones((1, 2)))
    assert np.isnan(fit.llr_pvalue)


def test_the_callers_own_function_keeps_its_meaning(book):
    def smooth(values):
        return values / 10

    fit = fitted("smooth(age)", book)
    assert fit.terms().empty and "smooth(age)" in fit.params
