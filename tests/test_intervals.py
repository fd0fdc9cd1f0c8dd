"""Profile-likelihood intervals, and the variance's error in a premium's."""

import warnings

import cases
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import credmodels as cm
from credmodels.estimation.inference.intervals import _relative_error

DROP = stats.chi2.ppf(0.95, 1) / 2


def quietly(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.BoundaryWarning)
        warnings.simplefilter("ignore", cm.FitWarning)
        return model.fit(**options)


def panel(seed, variance, risks=60):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"risk": np.arange(risks).repeat(3)})
    data["x"] = data.risk % 2
    data["mean"] = np.exp(0.3 * data.x) * rng.gamma(1 / variance, variance, risks)[data.risk]
    return data.assign(y=rng.poisson(data["mean"]))


def drop_at(fit, name, value):
    """By a search that knows nothing of ours."""
    others = fit.params.drop(name)

    def loss(x):
        return -fit.model.loglike({**dict(zip(others.index, x, strict=True)), name: value})

    options = {"xatol": 1e-7, "fatol": 1e-7, "maxfev": 5000}
    with np.errstate(all="ignore"):
        return fit.llf + optimize.minimize(loss, others, method="Nelder-Mead", options=options).fun


@pytest.mark.parametrize(
    ("model", "formula", "options", "method"),
    [
        (cm.PoissonGamma, "claims ~ x", {"groups": "policy"}, "newton"),
        (cm.PoissonGamma, "claims ~ x", {"groups": "policy", "heterogeneity": "power"}, "newton"),
        (cm.TwoPoisson, "claims ~ 1", {"groups": "policy"}, "newton"),
        (cm.Gamma, "amount ~ x", {}, "newton"),
        (cm.BuhlmannStraub, "ratio ~ x", {"groups": "policy", "weights": "volume"}, "ml"),
        (cm.Hachemeister, "ratio ~ x", {"groups": "policy", "weights": "volume"}, "ml"),
    ],
)
def test_a_profile_limit_is_where_the_likelihood_has_fallen(model, formula, options, method):
    fit = quietly(model.from_formula(formula, cases.data(), **options), method=method)
    for name, (low, high) in fit.conf_int(method="profile").iterrows():
        assert low < fit.params[name] < high
        assert [drop_at(fit, name, e) for e in (low, high)] == pytest.approx([DROP] * 2, abs=0.004)


def test_an_interval_may_end_on_the_boundary_and_the_summary_shows_it(tmp_path):
    data = panel(0, 1e-9)
    fit = quietly(
        cm.PoissonLognormal.from_formula("y ~ x", data.assign(y=data.y.clip(0, 3)), groups="risk")
    )
    assert fit.on_boundary and fit.conf_int().loc["sigma2"].isna().all()
    low, high = fit.conf_int(cols=["sigma2"], method="profile").iloc[0]
    assert low == 0 and drop_at(fit, "sigma2", high) == pytest.approx(DROP, abs=0.004)
    text = str(fit.summary())
    assert f"{high:.5g}" in text and "Profile-likelihood" in text
    fit.save(tmp_path / "fit.json")
    loaded = cm.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == text
    assert loaded.get_prediction(data).conf_int().equals(fit.get_prediction(data).conf_int())
    with pytest.raises(cm.DataError, match="fitted rows"):
        loaded.conf_int(method="profile")
    gamma = quietly(
        cm.PoissonGamma.from_formula("y ~ x", data.assign(y=data.y.clip(0, 3)), groups="risk")
    )
    assert gamma.conf_int(method="profile").loc["alpha", 1] == np.inf


def test_a_well_known_shape_keeps_walds_interval_and_a_fit_profiles_nothing(monkeypatch):
    monkeypatch.setattr("credmodels.estimation.inference.profile.Profile.limit", None)
    quietly(cm.PoissonGamma.from_formula("y ~ x", panel(0, 0.01), groups="risk")).premiums()
    data = panel(0, 0.8, 3000)
    fit = cm.PoissonGamma.from_formula("y ~ x", data, groups="risk").fit()
    assert "Profile" not in str(fit.summary())
    fit.get_prediction(data[:3]).conf_int()


def test_what_has_no_profile_says_why():
    data = cases.data()
    with pytest.raises(ValueError, match="default cov_type"):
        cm.Poisson.from_formula("claims ~ x", data).fit(cov_type="HC0").conf_int(method="profile")
    fit = cm.MultiplicativeCredibility.from_formula("loss ~ x", data, groups="policy").fit()
    with pytest.raises(ValueError, match="no likelihood"):
        fit.conf_int(method="profile")


@pytest.mark.parametrize("model", [cm.PoissonGamma, cm.BuhlmannStraub])
def test_premium_intervals_hold_near_a_boundary(model):
    covered = []
    for seed in range(40):
        data = panel(seed, 0.02, 300)
        fit, last = quietly(model.from_formula("y ~ x", data, groups="risk")), data[::3]
        covered.append(
            last["mean"].between(*fit.get_prediction(last).conf_int().T.to_numpy()).mean()
        )
    assert 0.91 < np.mean(covered) < 0.99


def test_a_mixtures_shapes_are_profiled_together():
    fit = cm.TwoPoisson.from_table([7000, 2400, 480, 90, 18, 3]).fit()
    assert _relative_error(fit, 1) > 0.25 > _relative_error(fit, 2)
    assert "shown for p, level1" in fit.summary().extra_txt


def test_the_noise_in_a_future_total_grows_with_its_exposure():
    rows = cases.data().assign(total=lambda rows: rows.ratio * rows.volume)
    fit = cm.BuhlmannStraub.from_formula(
        "total ~ 1", rows, groups="policy", exposure="volume"
    ).fit()
    frame = fit.get_prediction(rows).summary_frame()
    variance = frame["mean_se"] ** 2 + fit.params["epv"] * rows.volume
    reach = frame["obs_ci_upper"] - frame["mean"]
    assert_allclose(reach, stats.norm.ppf(0.975) * np.sqrt(variance))
