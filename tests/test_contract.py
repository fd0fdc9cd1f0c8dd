"""What every model promises."""

import copy
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import ALL, LIKELY, ONE_LEVEL, PANELS, TYPICAL, WITH_OPTIONS, costly, data, names
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import credmodels as cm
from credmodels.models.mixed.model import MixedModel

LIKELIHOODS = LIKELY + [
    case for case in WITH_OPTIONS if case.model is not cm.MultiplicativeCredibility
]
every_model = pytest.mark.parametrize("case", ALL + WITH_OPTIONS, ids=names)
every_likelihood = pytest.mark.parametrize("case", LIKELIHOODS, ids=names)
every_panel = pytest.mark.parametrize("case", PANELS + WITH_OPTIONS, ids=names)


def options(fit):
    """Some severity laws have no mean without a limit."""
    return {"limit": 1e5} if hasattr(fit, "lev") else {}


def column(case, role, default=1.0):
    """What each row has for one of the case's options."""
    frame = data()
    if role in case.options:
        return frame[case.options[role]]
    return pd.Series(default, frame.index)


def start_at(fit):
    """The options that spare a mixed model the search for estimates that are known.

    It still climbs away from them if they are not the maximum for its own rows.
    """
    return {"start_params": fit.params} if isinstance(fit.model, MixedModel) else {}


def assert_same_fit(a, b, rtol=2e-5):
    assert a.llf == pytest.approx(b.llf, abs=1e-6, nan_ok=True)
    assert_allclose(a.params, b.params, rtol=rtol, atol=1e-6)
    assert_allclose(a.bse, b.bse, rtol=10 * rtol)


@every_likelihood
def test_fit_statistics(case):
    fit = case.fitted
    rows = column(case, "freq_weights").sum()
    assert fit.converged and fit.nobs == rows
    k = len(fit.params)
    assert fit.params.index.equals(fit.bse.index) and fit.df_resid == rows - k
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * k)
    assert fit.bic == pytest.approx(-2 * fit.llf + k * np.log(rows))
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-6, nan_ok=True)
    assert np.isfinite(fit.params).all() and (fit.bse[fit.model.exog_names] > 0).all()
    assert fit.on_boundary or fit.bse.notna().all()


@every_likelihood
def test_derivatives_agree_with_finite_differences(case):
    fit, model = case.fitted, case.fitted.model
    params = fit.params.to_numpy() * np.linspace(0.97, 0.99, len(fit.params))
    for place in np.flatnonzero(fit.bse.isna()):
        params[place] = 4.0 if params[place] > 1e6 else 0.4
    moves = np.diag(1e-4 * np.maximum(np.abs(params), 0.05))
    widths = 2 * moves.diagonal()
    slope = [model.loglike(params + move) - model.loglike(params - move) for move in moves]
    assert_allclose(model.score(params), slope / widths, rtol=1e-4, atol=1e-4)
    bend = np.array([model.score(params + move) - model.score(params - move) for move in moves])
    hessian = model.hessian(params)
    size = np.sqrt(np.abs(np.outer(hessian.diagonal(), hessian.diagonal())))
    assert_allclose(hessian / size, bend / widths[:, None] / size, atol=1e-3)


@pytest.mark.parametrize("case", ALL, ids=names)
def test_frequency_weights_equal_expanded_rows(case):
    frame = data()
    frame["copies"] = np.random.default_rng(0).integers(1, 4, len(frame))
    written_out = frame.loc[frame.index.repeat(frame.copies)]

    def compare_fits(**fit):
        weighted = case.fit(frame, fit=fit, freq_weights="copies")
        expanded = case.fit(written_out, fit=fit)
        assert_same_fit(weighted, expanded)
        assert weighted.nobs == expanded.nobs
        assert weighted.bic == pytest.approx(expanded.bic, nan_ok=True)
        return weighted

    start = start_at(compare_fits())
    if case not in TYPICAL or case not in LIKELY:
        return
    for robust in ({"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": "sector"}}):
        compare_fits(**robust, **start)


@every_model
def test_row_order_index_and_dtypes_change_nothing(case, capsys):
    frame = data().sample(frac=1, random_state=0).convert_dtypes(dtype_backend="pyarrow")
    frame["area"] = pd.Categorical(frame["area"].tolist(), ["a", "unused", "b", "c"])
    frame = frame.astype({"claims": "Int16", "volume": "Float64", "policy": "category"})
    frame.index = np.arange(len(frame)) % 7
    before = frame.copy()
    fit = case.fit(frame)
    assert capsys.readouterr() == ("", "")
    assert_same_fit(fit, case.fitted)
    pd.testing.assert_frame_equal(frame, before)
    if "groups" in case.options:
        expected = case.fitted.premiums(**options(fit))
        pd.testing.assert_frame_equal(fit.premiums(**options(fit)), expected, rtol=1e-4)


@every_model
def test_reference_level_and_covariate_scale_change_nothing(case):
    terms = "x" if case.model is cm.Hachemeister else "x + area"
    plain = case.fitted if terms == case.terms else case.fit(terms=terms)
    moved = data().assign(x=lambda frame: 1e6 + 1000 * frame.x)
    other = case.fit(moved, terms.replace("area", "C(area, Treatment('c'))"))
    assert other.llf == pytest.approx(plain.llf, abs=1e-6, nan_ok=True)
    assert 1000 * other.params["x"] == pytest.approx(plain.params["x"], rel=1e-5)
    assert 1000 * other.bse["x"] == pytest.approx(plain.bse["x"], rel=1e-4)
    assert_allclose(
        other.predict(moved, **options(plain)), plain.predict(**options(plain)), rtol=1e-5
    )
    assert case not in TYPICAL or "Log-Likelihood" in str(other.summary())


@pytest.mark.parametrize("case", ONE_LEVEL, ids=names)
def test_arrays_equal_the_formula(case):
    frame, fit = data(), case.fitted
    arrays = {
        role: frame[value].to_numpy() if role not in case.family else value
        for role, value in case.options.items()
    }
    model = case.model(frame[case.response].to_numpy(), fit.model.exog, **arrays)
    if fit.on_boundary:
        with pytest.warns(cm.BoundaryWarning):
            other = model.fit(**start_at(fit))
    else:
        other = model.fit(**start_at(fit))
    assert_same_fit(other, fit)
    given = {role: arrays[role] for role in ("groups", "exposure", "time") if role in arrays}
    expected = fit.predict(**options(fit))
    assert_allclose(other.predict(fit.model.exog, **given, **options(fit)), expected, rtol=1e-5)


@every_model
def test_premiums(case):
    fit = case.fitted
    table = fit.premiums(**options(fit))
    assert list(table) == ["weight", "observed", "collective", "z", "premium", "se"]
    assert np.isfinite(table).all().all() and table["z"].between(0, 1).all()
    assert (table["se"] >= 0).all() and (table["premium"] > 0).all()
    if "groups" in case.options:
        assert sorted(table.index.get_level_values("policy")) == sorted(set(data().policy))
    else:
        assert table.index.equals(data().index)

    frame = data()
    risk = frame.policy if "groups" in case.options else frame.index
    table.index = table.index.get_level_values(-1)
    table = table.sort_index()
    weights = column(case, "freq_weights") * column(case, "weights")
    volume = column(case, "exposure") * column(case, "counts")

    def per_unit(values):
        return (weights * values).groupby(risk).sum() / (weights * volume).groupby(risk).sum()

    assert_allclose(table["weight"], (weights * volume).groupby(risk).sum())
    if case.model in (cm.Hachemeister, cm.RecursiveCredibility):
        # These follow a risk's own line or drift. Their values are in test_classical.py.
        return
    losses = np.minimum(frame[case.response], column(case, "limit", np.inf))
    # Ohlsson's model weighs a risk's rows by their tariff as well as their exposure.
    if case.model is not cm.MultiplicativeCredibility:
        assert_allclose(table["observed"], per_unit(losses), atol=1e-9)
    if case.kind != "amount" and "groups" in case.options:
        assert_allclose(table["premium"], per_unit(fit.predict()), rtol=1e-7)


@pytest.mark.parametrize(
    "case", [case for case in ALL + WITH_OPTIONS if case.kind in ("count", "loss")], ids=names
)
def test_a_newcomer_pays_the_tariff_times_the_exposure(case):
    fit, frame = case.fitted, data()
    by_area = frame.area.map(lambda area: fit.params.get(f"area[T.{area}]", 0.0))
    predictor = fit.params["Intercept"] + fit.params["x"] * frame.x + by_area
    tariff = np.exp(predictor + column(case, "offset", 0.0)) * column(case, "manual")
    assert_allclose(fit.predict(frame, which="prior"), tariff * frame.volume, rtol=1e-9)


@every_panel
def test_predictions_use_each_risks_experience(case):
    fit, frame = case.fitted, data().set_axis(np.arange(len(data()))[::-1])
    extra = options(fit)
    predicted = fit.predict(frame, **extra)
    assert predicted.index.equals(frame.index)
    assert_allclose(predicted, fit.predict(**extra), rtol=1e-9)
    assert_allclose(fit.predict(frame, history=data(), **extra), predicted, rtol=1e-7)
    prior = fit.predict(frame, which="prior", **extra)
    assert_allclose(
        fit.predict(frame.assign(policy="new", sector="new", model="new"), **extra), prior
    )
    assert_allclose(fit.predict(frame.drop(columns=["policy", "sector", "model"]), **extra), prior)
    worse = data().assign(**{case.response: lambda each: 3 * each[case.response] + 1})
    assert fit.predict(frame, history=worse, **extra).sum() >= predicted.sum() * (1 - 1e-9)
    if case in LIKELIHOODS:
        assert_allclose(fit.model.predict(fit.params, frame, **extra), predicted, rtol=1e-7)


@every_model
def test_statsmodels_tools(case):
    fit = case.fitted
    name = fit.params.index[0]
    z = fit.params[name] / fit.bse[name]
    assert fit.t_test(f"{name} = 0").tvalue.item() == pytest.approx(z)
    assert fit.wald_test(f"{name} = 0").statistic == pytest.approx(z**2)
    assert fit.wald_test_terms().table.loc[name, "statistic"] == pytest.approx(z**2)
    limits = fit.conf_int().dropna()
    assert (limits[0] < fit.params[limits.index]).all() and (
        fit.params[limits.index] < limits[1]
    ).all()
    assert_allclose(fit.fittedvalues[:5], data()[case.response][:5] - fit.resid[:5])
    summary = fit.summary()
    assert (
        isinstance(summary, Summary) and f"{fit.aic:.4f}".replace("nan", "-") in summary.as_text()
    )
    assert all(name in text for text in (summary.as_html(), summary.as_latex(), summary.as_csv()))
    assert name in str(summary_col([fit, fit], model_names=["one", "two"], stars=True))


@every_model
def test_copies_and_saved_models_predict_identically(case, tmp_path):
    fit, frame = case.fitted, data()
    expected = fit.predict(frame.assign(year=9), **options(fit))
    fit.save(tmp_path / "model.json")
    stripped = copy.deepcopy(fit)
    stripped.remove_data()
    whole = pickle.loads(pickle.dumps(fit))
    for other in (cm.load(tmp_path / "model.json"), whole, pickle.loads(pickle.dumps(stripped))):
        assert type(other) is type(fit) and type(other.model) is case.model
        assert other.predict(frame.assign(year=9), **options(fit)).equals(expected)
        assert str(other.summary()) == str(fit.summary())
        if "groups" in case.options:
            assert other.premiums(**options(fit)).equals(fit.premiums(**options(fit)))
    assert stripped.model.endog is None and fit.model.endog is not None
    assert_allclose(whole.fittedvalues, fit.fittedvalues)


@pytest.mark.usefixtures("no_profiles")
def test_pickles_and_files_predict_the_same_in_a_new_process(tmp_path):
    frame, fits = data().assign(year=9)[:20], []
    for number, case in enumerate(TYPICAL):
        fit = case.fit(terms="center(x)" if case.model is cm.Hachemeister else "bs(x, 3) + C(area)")
        fit.save(tmp_path / f"{number}.json")
        fits.append((fit, options(fit), fit.predict(frame, **options(fit))))
    (tmp_path / "fits.pkl").write_bytes(pickle.dumps((frame, fits)))
    code = """if True:
        import pickle, credmodels as cm
        frame, fits = pickle.load(open("fits.pkl", "rb"))
        for number, (fit, options, expected) in enumerate(fits):
            assert fit.predict(frame, **options).equals(expected), fit
            assert cm.load(f"{number}.json").predict(frame, **options).equals(expected), fit
    """
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@every_model
def test_unknown_keywords_are_refused(case):
    with pytest.raises(TypeError, match="exposur"):
        case.build(exposur="volume")
    with pytest.raises(TypeError, match="maxitr"):
        case.fitted.model.fit(maxitr=3)
    with pytest.raises(ValueError, match="method must be one of"):
        case.fitted.model.fit(method="guess")


@every_panel
def test_a_group_whose_rows_are_all_missing(case):
    rows = data()
    # The label sorts among the others, so that dropping it renumbers the later groups.
    gone = rows[rows.policy == "P003"].assign(policy="P003a", **{case.response: np.nan})
    frame = pd.concat([rows, gone]).sort_values("policy", kind="stable", ignore_index=True)
    with pytest.warns(cm.DroppedRowsWarning, match=f"Dropped {len(gone)} of") as caught:
        fit = case.fit(frame, fit=start_at(case.fitted))
    assert len(caught) == 1
    assert_same_fit(fit, case.fitted)
    assert "P003a" not in fit.premiums(**options(fit)).index.get_level_values("policy")


# Crossed levels take several times the replicates. test_resampling.py bootstraps them too.
@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=costly) if "crossed" in case.options else case for case in TYPICAL],
    ids=names,
)
def test_bootstrap_agrees_with_the_standard_errors(case):
    fit = case.fit(data()[:150], fit={"cov_type": "HC0"} if case in LIKELY else {})
    with warnings.catch_warnings(action="ignore", category=cm.FitWarning):
        _, std, estimates = fit.bootstrap(8, seed=1)
    assert estimates.shape == (8, len(fit.params))
    assert 0.25 < std.iloc[0] / fit.bse.iloc[0] < 4
