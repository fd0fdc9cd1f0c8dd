"""What every mixed distribution promises."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import MIXED, data, names
from numpy.testing import assert_allclose
from scipy import integrate, stats

import credmodels as cm

COUNTS = [case for case in MIXED if case.kind == "count"]
AMOUNTS = [case for case in MIXED if case.kind == "amount"]
every_model = pytest.mark.parametrize("case", MIXED, ids=names)
every_count = pytest.mark.parametrize("case", COUNTS, ids=names)
every_amount = pytest.mark.parametrize("case", AMOUNTS, ids=names)
K = np.arange(4000)


def over_logs(function, low=-25, high=40):
    """The integral of a function of an amount, by Simpson's rule on the log scale."""
    u = np.linspace(low, high, 6501)
    return integrate.simpson(function(np.exp(u)) * np.exp(u), x=u)


@every_count
def test_probabilities_sum_to_one_and_give_the_moments(case):
    distribution = case.fitted.get_distribution()
    p = distribution.pmf(K)
    assert p.sum() == pytest.approx(1, abs=1e-8)
    assert p @ K == pytest.approx(distribution.mean(), rel=1e-5)
    assert distribution.mean() == pytest.approx(np.exp(case.fitted.params["Intercept"]))
    assert p @ K**2 - (p @ K) ** 2 == pytest.approx(distribution.var(), rel=1e-2)
    assert_allclose(distribution.cdf(K[:9]), p[:9].cumsum())
    assert_allclose(distribution.sf(K[:9]), 1 - p[:9].cumsum(), atol=1e-12)
    assert distribution.ppf(distribution.cdf(K[:5])).tolist() == K[:5].tolist()
    assert distribution.pmf([-1, 0.5]).tolist() == [0, 0]


@every_amount
def test_densities_integrate_to_one_and_give_the_rest(case):
    distribution = case.fitted.get_distribution()
    assert over_logs(distribution.pdf) == pytest.approx(1, abs=1e-7)
    assert over_logs(distribution.pdf, high=np.log(700)) == pytest.approx(
        distribution.cdf(700), abs=1e-7
    )
    assert over_logs(distribution.sf, high=np.log(5000)) == pytest.approx(
        distribution.lev(5000), rel=1e-7
    )
    if np.isfinite(distribution.var()):
        assert over_logs(lambda x: x * distribution.pdf(x)) == pytest.approx(
            distribution.mean(), rel=1e-6
        )
    q = np.array([0.01, 0.5, 0.999])
    assert_allclose(distribution.cdf(distribution.ppf(q)), q, rtol=1e-8)
    assert distribution.cdf([-1, 0, np.inf]).tolist() == [0, 0, 1]


@every_model
def test_draws_follow_the_distribution(case):
    distribution = case.fitted.get_distribution()
    draws = distribution.rvs(20_000, random_state=1)
    points = np.quantile(draws, [0.2, 0.5, 0.8, 0.97], method="lower")
    assert_allclose((draws[:, None] <= points).mean(axis=0), distribution.cdf(points), atol=0.012)
    assert distribution.rvs(random_state=1) == distribution.rvs(random_state=1)


@every_model
@pytest.mark.parametrize("has_covariates", [False, True])
def test_from_params_round_trips(case, has_covariates):
    fit = case.fitted if has_covariates else case.fitted_without_covariates
    points = np.array([1.0, 3.0, 40.0, 900.0])
    fitted, rebuilt = (
        fit.get_distribution(),
        case.model.from_params(**fit.dist_params, **case.family),
    )
    assert_allclose(rebuilt.params, fit.dist_params, rtol=1e-9)
    assert_allclose(rebuilt.cdf(points), fitted.cdf(points), rtol=1e-9)
    assert pickle.loads(pickle.dumps(fitted)).params.equals(fitted.params)


@every_count
@pytest.mark.parametrize("rule", ["bayes", "buhlmann"])
def test_count_premiums_average_to_the_collective(case, rule):
    distribution = case.fitted.get_distribution()
    assert distribution.pmf(K) @ distribution.premium(1, K, rule) == pytest.approx(
        distribution.mean(), rel=1e-5
    )
    table = distribution.bonus_malus(3, 2, rule=rule)
    assert table.shape == (4, 3) and table.iloc[0, 0] == 100 and table.iloc[0, 1:].isna().all()
    assert (table[1:].diff(axis=1).iloc[:, 1:] > -1e-9).all().all()
    assert (table[0].diff()[1:] < 1e-9).all()


@every_amount
def test_amount_premiums_average_to_the_collective(case):
    distribution = case.fitted.get_distribution()
    average = over_logs(lambda x: distribution.pdf(x) * distribution.premium(1, x, 9000), -12, 26)
    assert average == pytest.approx(distribution.lev(9000), rel=1e-5)


@pytest.mark.parametrize("case", [c for c in MIXED if "groups" in c.options], ids=names)
def test_bayes_premium_is_the_mean_of_the_predictive_law(case):
    """Integrate next year's outcome against the ratio of two likelihoods of the same risk."""
    fit, frame = case.fitted_without_covariates, data()
    past = frame[frame.policy == frame.policy.value_counts().idxmax()]
    u = np.linspace(-14, 32, 921)
    outcomes = np.arange(600.0) if case.kind == "count" else np.exp(u)
    copies = past.iloc[np.tile(np.r_[np.arange(len(past)), 0], len(outcomes))].astype(
        {"claims": float}
    )
    copies["policy"] = np.repeat([f"Z{each:04d}" for each in range(len(outcomes))], len(past) + 1)
    copies.iloc[len(past) :: len(past) + 1, copies.columns.get_loc(case.response)] = outcomes
    each = case.build(pd.concat([frame, copies]), "1").loglikeobs(fit.params)
    odds = np.exp(
        each[-len(outcomes) :] - each[sorted(set(frame.policy)).index(past.policy.iloc[0])]
    )
    odds *= 1 if case.kind == "count" else outcomes * (u[1] - u[0])
    assert odds.sum() == pytest.approx(1, abs=1e-6)
    assert odds @ outcomes == pytest.approx(fit.predict(past[:1]).item(), rel=1e-6)
    limits = fit.get_prediction(past[:1]).conf_int(obs=True, alpha=0.2).to_numpy()[0]
    assert_allclose(
        limits,
        outcomes[np.searchsorted(odds.cumsum(), [0.1, 0.9])],
        rtol=0.06 * (case.kind == "amount"),
    )


@every_model
def test_contributions_add_up(case):
    model, params = case.fitted.model, case.fitted.params * 0.98
    assert model.loglikeobs(params).sum() == pytest.approx(model.loglike(params))
    width = len(model.exog_names)
    assert_allclose(model.score_obs(params).sum(axis=0)[:width], model.score(params)[:width])


@every_model
def test_goodness_of_fit(case):
    test = case.fitted.gof()
    assert test.statistic > 0 and 0 <= test.pvalue <= 1
    if case.kind == "count":
        assert_allclose(test.table.sum(), len(data()))
        assert (test.table["expected"] >= 5).all()


@pytest.mark.parametrize("case", [c for c in COUNTS if "groups" not in c.options], ids=names)
def test_frequency_tables_and_moments(case):
    table = [900, 300, 130, 50, 25, 9, 4, 0, 2]
    counts = np.repeat(np.arange(9), table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.BoundaryWarning)
        fit, rows = case.model.from_table(table).fit(), case.model(counts).fit()
        other = case.model.from_table(dict(enumerate(table))).fit(method="moments")
    assert fit.llf == pytest.approx(rows.llf) and fit.nobs == rows.nobs == sum(table)
    assert other.get_distribution().mean() == pytest.approx(counts.mean())
    assert other.llf <= fit.llf + 1e-7
    assert other.bse.iloc[0] == pytest.approx(stats.sem(counts, ddof=0) / counts.mean(), rel=1e-3)


@pytest.mark.parametrize(
    "case", [c for c in AMOUNTS if c.model is not cm.ExponentialLindley], ids=names
)
def test_the_currency_unit_changes_nothing(case):
    fit = case.fitted
    for unit in (1e-6, 100):
        other = case.fit(data().assign(amount=lambda frame, unit=unit: frame.amount * unit))
        assert other.llf + fit.nobs * np.log(unit) == pytest.approx(fit.llf, abs=1e-6)
        assert_allclose(other.params[1:], fit.params[1:], rtol=2e-5, atol=1e-7)
        assert_allclose(other.predict(rule="plugin") / unit, fit.predict(rule="plugin"), rtol=1e-5)
