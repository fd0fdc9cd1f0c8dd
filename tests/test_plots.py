"""Plots draw the fit's own numbers, and the report stands alone."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import ALL, data, names
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import credmodels as cm
from credmodels import plots

CASES = {case.name: case for case in ALL}
KINDS = [
    CASES[name]
    for name in ("PoissonGamma", "Lognormal-rows", "ExponentialLindley-rows", "Hachemeister")
]


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_rootogram(ax):
    fit = CASES["PoissonGamma"].fitted
    table = fit.gof(1).table
    assert plots.rootogram(fit, ax=ax) is ax
    assert_allclose([bar.get_height() ** 2 for bar in ax.patches], table.observed)
    assert_allclose(ax.lines[0].get_ydata() ** 2, table.expected)


@pytest.mark.parametrize("plot", [plots.pp_plot, plots.qq_plot])
@pytest.mark.parametrize("case", KINDS, ids=names)
def test_probability_plots_of_a_fair_fit_follow_the_diagonal(plot, case, ax):
    assert np.corrcoef(*plot(case.fitted, ax=ax).lines[1].get_data())[0, 1] > 0.9


def test_the_quantiles_of_counts_show_a_good_fit_and_a_thin_tail():
    table = cm.datasets.load_singapore()
    good, thin = (
        plots.qq_plot(model.from_table(table).fit(), ax=Figure().subplots()).lines[1].get_xydata()
        for model in (cm.TwoPoisson, cm.Poisson)
    )
    assert_allclose(good[:, 0], range(6), atol=0.1)
    assert thin[-1, 1] == 5 and thin[-1, 0] < 4.5


def test_premiums_and_credibility(ax):
    fit = CASES["BuhlmannStraub"].fitted
    table = fit.premiums()
    assert_allclose(
        plots.premium_plot(fit, risks=999).lines[-1].get_ydata(), np.sort(table.premium)
    )
    assert_allclose(plots.credibility_plot(fit, ax=ax).lines[0].get_ydata(), np.sort(table.z))


def test_bonus_malus(ax):
    law = cm.PoissonGamma.from_params(1.5, 15)
    assert_allclose(plots.bonus_malus_curves(law).lines[2].get_ydata(), law.bonus_malus()[2])
    texts = plots.bonus_malus_heatmap(law.bonus_malus(1, 1), ax=ax).texts
    assert [text.get_text() for text in texts] == ["100", "94", "156"]


def test_lift(ax):
    fit, frame = CASES["PoissonGamma"].fitted, data()
    actual, predicted = (
        line.get_ydata() for line in plots.lift_plot(fit, frame, bins=5, ax=ax).lines
    )
    assert (np.diff(predicted) > 0).all()
    assert actual.mean() == pytest.approx(frame.claims.sum() / frame.volume.sum(), rel=0.02)


@pytest.mark.parametrize("case", KINDS, ids=names)
def test_the_report_is_self_contained(case, tmp_path):
    cm.write_report(
        case.fitted, tmp_path / "report.html", holdout=None if "Lindley" in case.name else data()
    )
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(
        source.startswith("data:image/png") for source in re.findall('(?:src|href)="([^"]*)', html)
    )
    assert {"Data", "Verdict", "Model comparison", "Rating factors", "Goodness of fit"} <= set(
        re.findall("<h2>(.*?)<", html)
    )
    assert f"{case.fitted.aic:.4f}" in html and "<script" not in html


def test_the_reports_lift_ranks_the_rows_by_their_premium_a_unit(tmp_path, monkeypatch):
    charts = {}

    def keep(figure, *_, **__):
        charts[figure.axes[0].get_title()] = figure.axes[0]

    monkeypatch.setattr(Figure, "savefig", keep)
    fit, frame = CASES["PoissonGamma"].fitted, data()
    cm.write_report(fit, tmp_path / "report.html", holdout=frame)
    rates = (fit.predict() / frame.volume).sort_values()
    # Each tenth of the exposure costs what the running total of premiums gains over it.
    volume = frame.volume[rates.index]
    edges = np.linspace(0, volume.sum(), 11)
    running = np.interp(edges, np.r_[0, volume.cumsum()], np.r_[0, (rates * volume).cumsum()])
    predicted = charts["Lift, out of sample"].lines[1].get_ydata()
    assert_allclose(predicted, np.diff(running) / np.diff(edges), rtol=1e-5)


def test_the_tail_plot_draws_the_tail_table():
    claims = cm.Pareto.from_params(2, 1000).rvs(2000, 0)
    table = cm.tail_table(claims, ["80%", "95%"])
    for ax in (cm.plots.tail_plot(claims, ["95%", "80%", 1e12]), cm.plots.tail_plot(table)):
        np.testing.assert_allclose(ax.lines[0].get_xydata(), table.xi.reset_index())
        ends = np.array(ax.collections[0].get_segments())[:, :, 1]
        np.testing.assert_allclose(ends[:, 1], table.xi + 1.959964 * table.se)
    with pytest.raises(cm.DataError, match="Lower them"):
        cm.plots.tail_plot(claims, [1e12])
