"""Backtests of ``fit(between="periods")`` on the loss costs of three real portfolios.

The expected figures are from a separate implementation in NumPy and SciPy. Each is held to the
last digit that is written here.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import credmodels as cm

pytestmark = pytest.mark.filterwarnings(
    "ignore::credmodels.errors.BoundaryWarning", "ignore::credmodels.errors.FitWarning"
)

ESTIMATORS = {"none": {"k": np.inf}, "classical": {}, "periods": {"between": "periods"}}


def assert_shown(value, shown):
    """The value rounds to the figure that is shown."""
    decimals = len(shown.partition(".")[2])
    assert f"{value:.{decimals}f}" == shown


class Book(NamedTuple):
    """Rows with a risk, year, exposure and loss, and the claims, each indexed by its row."""

    rows: pd.DataFrame
    claims: pd.Series
    terms: str
    years_priced: list[int]


def with_claims(rows, claims, keys, amount, terms, years_priced):
    """Match the claims to the rows, and drop any claim that has no row."""
    rows = rows.reset_index(drop=True)
    matched = claims[[*keys, amount]].merge(rows[keys].reset_index(), on=keys)
    amounts = matched.set_index("index")[amount]
    rows = rows.assign(risk=rows[keys[0]], year=rows[keys[1]], loss=totals(amounts, rows))
    return Book(rows, amounts, terms, years_priced)


def totals(claims, rows):
    return claims.groupby(level=0).sum().reindex(rows.index, fill_value=0.0)


def wisconsin(real):
    rows = real("wisconsin_policies").assign(exposure=1.0)
    terms = "LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
    claims = real("wisconsin_claims")
    return with_claims(rows, claims, ["PolicyNum", "Year"], "Claim", terms, [2008, 2009, 2010])


def fleets(real, keys=("PolicyID", "Year")):
    factors = ["PayFreq", "ChannelDist", "CompanyCreation"]
    by_row = real("french_fleet_policies").groupby([*keys, *factors], as_index=False)
    rows = by_row.agg(exposure=("Exposure", "sum"))
    claims = real("french_fleet_claims").query("ClaimCharge > 0")
    return with_claims(rows, claims, list(keys), "ClaimCharge", " + ".join(factors), [2013])


def workers(real):
    rows = real("workers_comp").query("PR > 0").eval("exposure = PR / 1e6")
    # There is no listing of claims, so each positive total stands for one.
    return with_claims(rows, rows.query("LOSS > 0"), ["CL", "YR"], "LOSS", "1", [5, 6, 7])


def model_of(book, rows, **options):
    return cm.MultiplicativeCredibility.from_formula(
        f"loss ~ {book.terms}", rows, groups="risk", exposure="exposure", time="year", **options
    )


class Backtest:
    """Each of a book's last years, priced from all before it. No model is made or fitted twice."""

    def __init__(self, book):
        self.book = book
        self.priced = book.rows[book.rows.year.isin(book.years_priced)]
        self.model = functools.cache(self._model)
        self.fit = functools.cache(self._fit)
        self.deviances = functools.cache(self._deviances)

    def _model(self, year, cap):
        """The model of the years before this one, and the loading for the claims' cap.

        ``cap`` is None, a quantile of the claims, or "rows" for the model's own ``cap=``.
        """
        rows = self.book.rows[self.book.rows.year < year]
        if cap is None:
            return model_of(self.book, rows), 1.0
        if cap == "rows":
            return model_of(self.book, rows, cap=rows.loss[rows.loss > 0].quantile(0.95)), 1.0
        claims = self.book.claims[self.book.claims.index.isin(rows.index)]
        capped = totals(np.minimum(claims, claims.quantile(cap)), rows)
        return model_of(self.book, rows.assign(loss=capped)), rows.loss.sum() / capped.sum()

    def _fit(self, year, estimator, cap):
        model, _ = self.model(year, cap)
        fit = model.fit(**ESTIMATORS[estimator])
        assert fit.converged
        return fit

    def _deviances(self, estimator, cap):
        """Each priced row's Tweedie deviance at the power 1.5, on its uncapped loss."""
        by_year = []
        for year, rows in self.priced.groupby("year"):
            _, loading = self.model(year, cap)
            price = loading * self.fit(year, estimator, cap).predict(rows) / rows.exposure
            ratio = rows.loss / rows.exposure
            by_year.append(rows.exposure * 4 * (ratio**0.5 - price**0.5) ** 2 / price**0.5)
        return pd.concat(by_year)

    def gap(self, first, second):
        """The difference of two lines' scores, and its standard error, clustered by risk."""
        differences = self.deviances(*first) - self.deviances(*second)
        by_risk = (differences - differences.mean()).groupby(self.priced.risk).sum()
        return differences.mean(), np.sqrt((by_risk**2).sum()) / len(differences)


@pytest.fixture(scope="module")
def backtests(real):
    return [Backtest(book(real)) for book in (wisconsin, fleets, workers)]


def relative_variance(fit):
    structure = fit.structure()
    return structure.vhm / structure.mean**2


def test_the_books_have_the_rows_and_loadings_of_the_reference(backtests):
    of_wisconsin, of_fleets, _ = backtests
    assert [len(backtest.priced) for backtest in backtests] == [3347, 11948, 362]
    assert len(of_wisconsin.book.claims) == 6258 - 1
    assert (len(of_fleets.book.rows), len(of_fleets.book.claims)) == (33487, 3969)
    assert_shown(of_wisconsin.model(2010, 0.95)[1], "2.48748")
    assert_shown(of_fleets.model(2013, 0.95)[1], "1.04073")


# For Wisconsin, the fleets and workers' compensation: the score, and the standard error of its gap
# to the first line.
SCORES = {
    ("none", None): ["536.68 0", "81.461 0", "23044.8 0"],
    ("classical", None): ["536.68 0", "81.874 0.303", "3943.6 8616"],
    ("periods", None): ["533.66 2.16", "81.334 0.077", "3941.7 8618"],
    ("none", 0.95): ["527.85 20.8", "81.479 0.011", "23044.8 0"],
    ("classical", 0.95): ["520.74 19.4", "81.662 0.266", "4314.9 8651"],
    ("periods", 0.95): ["519.22 16.1", "81.328 0.097", "4319.1 8653"],
    ("classical", "rows"): ["526.31 19.5", "81.695 0.284", "4314.9 8651"],
}


@pytest.mark.parametrize("line", SCORES, ids=str)
def test_scores(backtests, line):
    for backtest, shown in zip(backtests, SCORES[line], strict=True):
        score, error = shown.split()
        assert_shown(backtest.deviances(*line).mean(), score)
        assert_shown(backtest.gap(line, ("none", None))[1], error)


@pytest.mark.parametrize(
    ("cap", "gaps"),
    [
        (None, ["-3.02 2.16", "-0.540 0.232", "-2.0 4.1"]),
        (0.95, ["-1.53 4.12", "-0.333 0.173", "4.2 10.5"]),
    ],
)
def test_periods_less_classical(backtests, cap, gaps):
    for backtest, shown in zip(backtests, gaps, strict=True):
        gap = backtest.gap(("periods", cap), ("classical", cap))
        for value, figure in zip(gap, shown.split(), strict=True):
            assert_shown(value, figure)


@pytest.mark.parametrize(
    ("estimator", "variances"),
    [
        ("classical", ["0.00000", "1.31098", "0.29987"]),
        ("periods", ["0.25643", "0.18696", "0.29777"]),
    ],
)
def test_variances_in_the_last_fit(backtests, estimator, variances):
    for backtest, shown in zip(backtests, variances, strict=True):
        fit = backtest.fit(backtest.book.years_priced[-1], estimator, None)
        assert_shown(relative_variance(fit), shown)


def test_other_caps(backtests):
    of_wisconsin, _, of_workers = backtests
    for cap, classical, periods in [(0.9, "530.46", "531.53"), (0.99, "524.60", "519.37")]:
        assert_shown(of_wisconsin.deviances("classical", cap).mean(), classical)
        assert_shown(of_wisconsin.deviances("periods", cap).mean(), periods)
    harm, error = of_workers.gap(("classical", 0.95), ("classical", None))
    assert_shown(harm, "371")
    assert_shown(error, "607")


def test_the_fleets_estimate_hardly_depends_on_how_rows_are_cut(backtests, real):
    by_fleet = backtests[1].fit(2013, "periods", None)
    assert_shown(by_fleet.params["vhm"], "5006.088")
    assert_shown(by_fleet.params["epv"], "463197")

    by_vehicle = Backtest(fleets(real, keys=("PolicyID", "Year", "LicNb")))
    assert len(by_vehicle.book.rows) == 79837
    assert relative_variance(by_vehicle.fit(2013, "classical", None)) == 0
    assert_shown(relative_variance(by_vehicle.fit(2013, "periods", None)), "0.18708")
