"""Bonus-malus on frequency and severity (Ieosanurak et al. 2023), and bonus-malus scales."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import credmodels as cm

SEVERITY = cm.ExponentialGammaLindley.from_params(alpha=2404.941, delta=11079.447)
PAPER = cm.BonusMalus(cm.PoissonGammaLindley.from_params(theta=18.5607, beta=1.4608), SEVERITY)
#: The paper's Tables 6 to 8, for one claim and more. Table 6 misprints its last column.
TABLES = {
    1500: """166.76 179.95 186.53  157.86 170.63 177.04  149.82 162.20 168.44  142.53 154.53 160.61
        135.88 147.53 153.46  129.80 141.11 146.91  124.22 135.22 140.87""",
    4500: """294.87 318.21 329.84 336.48  279.14 301.72 313.05 319.54  264.92 286.81 297.85 304.19
        252.03 273.25 284.01 290.22  240.28 260.87 271.37 277.44  229.53 249.53 259.77 265.72
        219.66 239.10 249.10 254.92""",
    10000: """529.77 571.68 592.57 604.49  501.49 542.07 562.42 574.07  475.96 515.27 535.10 546.49
        452.79 490.91 510.24 521.39  431.68 468.67 487.52 498.44  412.37 448.29 466.69 477.38
        394.64 429.55 447.51 457.98""",
}


@pytest.mark.parametrize("total", TABLES)
def test_tables_6_to_8(total):
    table, printed = (
        PAPER.table(total, rule="plugin"),
        np.array(TABLES[total].split(), float).reshape(7, -1),
    )
    assert_allclose(table[0], [87.49, 82.29, 77.64, 73.46, 69.69, 66.26, 63.14, 60.29], atol=0.01)
    assert_allclose(table.iloc[1:, 1 : 1 + printed.shape[1]], printed, atol=0.011)
    assert table.iloc[0, 1:].isna().all()


def test_the_misprinted_column_of_table_6():
    assert PAPER.table(1500, rule="plugin")[4][[1, 2, 7]].tolist() == approx(
        [190.29, 180.71, 144.17], abs=0.01
    )


def test_table_11():
    printed = {
        300: [115.51, 124.65, 129.21, 131.81],
        2000: [188.11, 202.99, 210.42, 214.65],
        6000: [358.93, 387.33, 401.49, 409.57],
        15000: [743.32, 802.11, 831.43, 848.15],
        30000: [1384.06, 1493.46, 1548.02, 1579.13],
        50000: [2238.57, 2415.36, 2503.53, 2553.82],
    }
    for total, row in printed.items():
        assert_allclose(PAPER.premium(1, [1, 2, 3, 4], total, rule="plugin"), row, atol=0.011)


def test_bayes_against_plugin():
    """High-precision integration at the printed parameters."""
    found = [
        SEVERITY.premium(1, 1500, rule="plugin"),
        SEVERITY.premium(1, 1500),
        SEVERITY.premium(1, 1500, limit=50_000),
        SEVERITY.premium(0, 0, limit=50_000),
    ]
    assert found == approx([1301.679, 1952.614, 1942.347, 2295.036], abs=1e-3)
    with pytest.raises(cm.UndefinedMomentError, match="limit=.*rule='plugin'"):
        PAPER.table(1500)
    assert "No rule is balanced" in str(PAPER.summary())
    rows = [row.split() for row in str(PAPER.summary(limit=50_000)).splitlines()]
    assert {row[0]: row[-1] for row in rows if row[0] in ("bayes", "plugin")} == {
        "bayes": "yes",
        "plugin": "no",
    }


@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
def test_the_papers_own_portfolio(real):
    data = real("australian_auto")
    frequency = cm.PoissonGammaLindley.from_formula("numclaims ~ 1", data).fit()
    gamma, lindley = (
        cm.BonusMalus(
            frequency,
            model.from_formula("claimcst0 ~ 1", data[data.numclaims > 0], counts="numclaims").fit(),
        )
        for model in (cm.Gamma, cm.ExponentialGammaLindley)
    )
    assert "137.27" in str(gamma.summary())
    assert gamma.premiums()["premium"].mean() == approx(137.27, abs=0.01)
    assert lindley.premiums("plugin")["premium"].mean() < 90


def test_every_policy_gets_a_premium(panel, tmp_path):
    frequency = cm.PoissonGamma.from_formula(
        "claims ~ area", panel, groups="policy", exposure="exposure"
    ).fit()
    severity = cm.Pareto.from_formula(
        "amount ~ power", panel[panel.claims > 0], groups="policy", counts="claims"
    ).fit()
    system, last = cm.BonusMalus(frequency, severity), panel[panel.year == 4]
    table = system.premiums()
    assert (table.claims == 0).any() and table.index.tolist() == last.policy.tolist()
    assert_allclose(table.premium, frequency.predict(last, exposure=1) * severity.predict(last))
    assert table.total.sum() == approx(panel.amount.sum())
    restored = pickle.loads(pickle.dumps(system))
    with pytest.raises(cm.DataError, match="data="):
        restored.premiums()
    assert_allclose(restored.premiums(data=panel.sample(frac=1, random_state=0)), table)


def test_unrelated_rows_are_not_matched(panel):
    frequency = cm.PoissonGamma.from_formula("claims ~ 1", panel).fit()
    severity = cm.Pareto.from_formula("amount ~ 1", cm.datasets.simulate_claims(panel)).fit()
    with pytest.raises(cm.DataError, match="cannot be matched"):
        cm.BonusMalus(frequency, severity).premiums()
    with pytest.raises(TypeError, match="frequency must be"):
        cm.BonusMalus(severity, frequency)


@pytest.mark.parametrize(
    "history", [(0, 1, 9), (1, 0, 9), (1, 1, 0), (-1, 0, 0), (1, 0.5, 9), (1, 1, np.nan)]
)
def test_impossible_histories_are_refused(history):
    with pytest.raises(cm.DataError):
        PAPER.premium(*history, rule="plugin")


def test_the_bayes_rule_is_balanced_on_simulated_policyholders():
    rng, size = np.random.default_rng(0), 400_000
    claims = rng.poisson(5 * rng.gamma(1.5, 1 / 7, size))
    totals = rng.gamma(claims, 1 / rng.gamma(5, 1 / 4000, size))
    system = cm.BonusMalus(cm.PoissonGamma.from_params(1.5, 7), cm.Pareto.from_params(5, 4000))
    assert system.premium(5, claims, totals).mean() == approx(1.5 / 7 * 1000, rel=5e-3)
    assert system.premium(5, claims, totals, "plugin").mean() < 0.87 * 1.5 / 7 * 1000


TOP = cm.BonusMalusScale(levels=6, start=5, malus="top")
LADDER = cm.BonusMalusScale(levels=9, start=4, bonus=1, malus=2)
GAMMA = cm.PoissonGamma.from_params(alpha=1.5, tau=15)


def test_the_six_level_scale():
    assert_allclose(
        TOP.stationary(0.1), [0.606531, 0.063789, 0.070498, 0.077913, 0.086107, 0.095163], atol=1e-6
    )
    assert_allclose(
        TOP.relativities(GAMMA), [0.75, 1.283035, 1.352504, 1.429933, 1.516776, 1.614863], atol=1e-6
    )
    assert_allclose(TOP.distribution(GAMMA, 5), TOP.stationary(GAMMA))
    assert TOP.transition_matrix(0.1).loc[3].tolist() == approx(
        [0, 0, np.exp(-0.1), 0, 0, 1 - np.exp(-0.1)]
    )


def test_efficiency_in_closed_form():
    prices, level, rate = np.arange(1.0, 7), np.arange(6), 0.2
    below = np.exp(-rate * (5 - level))
    share, slope = np.diff(below, prepend=0), np.diff(-(5 - level) * below, prepend=0)
    assert TOP.efficiency(rate, prices) == approx(
        rate * slope @ prices / (share @ prices), rel=1e-7
    )
    assert 0 < TOP.efficiency(GAMMA) < TOP.efficiency([0.01, 0.2], GAMMA).max() < 1


@pytest.mark.parametrize(
    "model",
    [cm.PoissonGamma, cm.NegativeBinomialLognormal, cm.TwoPoisson, cm.NegativeBinomialLindley],
)
@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
def test_against_simulated_policyholders(model):
    data = cm.datasets.simulate_portfolio(500, 4, frequency=0.25, variance=1.5)
    fit = model.from_formula("claims ~ age + power", data, groups="policy").fit()
    rng, kernel = np.random.default_rng(0), fit._kernel
    prior = rng.choice(fit.predict(which="prior"), 100_000)
    hidden, level = (
        kernel.draw_levels(len(prior), fit._parameters.shape, rng),
        np.full(len(prior), 4),
    )
    for year in range(1, 61):
        claims = kernel.draw(prior, hidden, 1.0, fit._parameters.shape, rng)
        level = np.clip(level + np.where(claims == 0, -1, 2 * claims), 0, 8)
        if year == 3:
            assert_allclose(
                np.bincount(level, minlength=9) / len(level),
                LADDER.distribution(fit, 3),
                atol=0.005,
            )
    assert_allclose(np.bincount(level) / len(level), LADDER.stationary(fit), atol=0.005)
    assert_allclose(
        np.bincount(level, hidden) / np.bincount(level), LADDER.relativities(fit), rtol=0.05
    )
    assert_allclose(
        np.polyval(np.polyfit(level, hidden, 1), range(9)),
        LADDER.relativities(fit, linear=True),
        rtol=0.03,
    )
    assert LADDER.stationary(fit) @ LADDER.relativities(fit) == approx(1, abs=1e-6)


def test_transition_tables():
    assert LADDER.transitions.loc[3].tolist() == [2, 5, 7, 8, 8]
    again = pickle.loads(pickle.dumps(LADDER))
    assert_allclose(again.stationary(GAMMA), LADDER.stationary(GAMMA))
    periodic = cm.BonusMalusScale(3, 2, malus=[[1], [0], [0]])
    assert periodic.stationary(0.1).tolist() == approx([0.5, 0.5, 0])
    assert periodic.relativities(GAMMA).tolist() == approx([1, 1, np.nan], nan_ok=True)
    for bad in ({"start": 9}, {"malus": "up"}, {"malus": [[0, 7]] * 3}, {"malus": 0}):
        with pytest.raises(ValueError, match="start|malus|table"):
            cm.BonusMalusScale(**{"levels": 3, "start": 1} | bad)


def test_a_scale_mixes_the_classes_by_their_counted_exposure(panel):
    fit = cm.Poisson.from_formula(
        "claims ~ area", panel, exposure="exposure", freq_weights="repeats"
    ).fit()
    claim_free = np.exp(-fit.predict(exposure=1))
    share = np.average(claim_free, weights=panel.exposure * panel.repeats)
    # On two levels, the lower holds those who had no claim last year.
    assert_allclose(cm.BonusMalusScale(2, 1).stationary(fit), [share, 1 - share])


def test_a_pickled_scale_keeps_its_start():
    scale = pickle.loads(pickle.dumps(cm.BonusMalusScale(5, 3, malus=2)))
    assert_allclose(scale.distribution(0.1, 1), [0, 0, np.exp(-0.1), 0, 1 - np.exp(-0.1)])
