"""The count models against published and independently computed figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import credmodels as cm

SINGAPORE, AUSTRALIA = cm.datasets.load_singapore(), cm.datasets.load_australia()
WISCONSIN = (
    "Freq ~ LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
)


def chi_square(cells):
    return ((cells.observed - cells.expected) ** 2 / cells.expected).sum()


class TestMaulidi2023:
    """The paper's arithmetic, redone at full precision."""

    def test_negative_binomial_by_moments(self):
        fit = cm.NegativeBinomial.from_table(SINGAPORE).fit(method="moments")
        assert fit.dist_params.to_dict() == approx({"alpha": 1.286949, "tau": 10.907058}, abs=1e-6)
        test = fit.gof(min_expected=0)
        assert_allclose(
            test.table.expected[:6], [178070.47, 19246.36, 1848.29, 170.07, 15.31, 1.36], atol=0.006
        )
        assert chi_square(test.table[:6]) == approx(1.6780, abs=1e-4)
        assert (test.statistic, test.df) == approx((1.8091, 4), abs=1e-4)
        assert fit.gof().table.index.tolist() == ["0", "1", "2", "3", "4+"]

    def test_two_poisson_by_moments(self):
        fit = cm.TwoPoisson.from_table(SINGAPORE).fit(method="moments")
        assert_allclose(fit.dist_params, [0.774810, 0.061920, 0.310921], atol=1e-6)
        assert chi_square(fit.gof(0).table[:6]) == approx(0.6246, abs=1e-4)

    @pytest.mark.parametrize("model", [cm.PoissonGamma, cm.TwoPoisson])
    def test_structure(self, model):
        structure = model.from_table(SINGAPORE).fit(method="moments").structure()
        assert (structure.mean, structure.epv, structure.vhm) == approx(
            (0.1179923, 0.1179923, 0.0108180), abs=1e-7
        )
        assert structure.k == approx(10.907058, abs=1e-5)
        assert structure.z(199352) == approx(0.9999, abs=5e-5)

    @pytest.mark.parametrize(
        ("model", "params", "llf"),
        [
            (cm.PoissonGamma, [1.277374, 10.825913], -75113.35827),
            (cm.TwoPoisson, [0.785529, 0.063607, 0.317186], -75112.67193),
        ],
    )
    def test_maximum_likelihood(self, model, params, llf):
        fit = model.from_table(SINGAPORE).fit()
        assert_allclose(fit.dist_params, params, rtol=1e-5)
        assert fit.llf == approx(llf, abs=1e-5)


class TestMaulidiApriliani2021:
    """Exact fractions and high-precision integration."""

    def test_structure_and_probabilities(self):
        law = cm.NegativeBinomialLindley.from_params(r=2, theta=5)
        s = law.structure()
        assert (s.mean, s.vhm, s.epv, s.k) == approx(
            (29 / 48, 4325 / 6912, 475 / 432, 304 / 173), rel=1e-12
        )
        expected = [
            0.680272108843537,
            0.0293446082136558,
            1.39424533539679e-7,
            1.83069369769358e-10,
        ]
        assert_allclose(law.pmf([0, 3, 60, 200]), expected, rtol=1e-11)

    @pytest.mark.parametrize(("theta", "moment"), [(0.2201, "mean is"), (1.5, "variance between")])
    def test_infinite_moments_are_refused(self, theta, moment):
        law = cm.NegativeBinomialLindley.from_params(r=2, theta=theta)
        assert 0 < law.pmf(1) < 1 and law.var() == np.inf
        with pytest.raises(cm.UndefinedMomentError, match=moment):
            law.structure()

    @pytest.mark.parametrize(
        ("table", "llf"),
        [(SINGAPORE, -75127.84824), (AUSTRALIA, -18050.44689), ([9991, 3413], None)],
    )
    def test_geometric_limit(self, table, llf):
        with pytest.warns(cm.BoundaryWarning, match="geometric"):
            fit = cm.NegativeBinomialLindley.from_table(table).fit()
        assert fit.converged and fit.on_boundary
        assert fit.llf == approx(llf or cm.PoissonExponential.from_table(table).fit().llf, abs=1e-5)
        assert llf or fit.structure().mean == approx(0.254625, abs=1e-6)
        assert fit.model.loglike([fit.params.iloc[0], 1e12]) == approx(fit.llf, abs=1e-5)

    def test_interior_optimum(self, real):
        fit = cm.NegativeBinomialLindley.from_formula("Freq ~ 1", real("wisconsin_policies")).fit()
        assert_allclose(fit.dist_params, [0.714907, 2.249265], atol=2e-6)
        assert fit.llf == approx(-6309.11290, abs=1e-5)


class TestIeosanurak2023:
    @pytest.mark.parametrize(
        ("model", "params", "aic", "bic", "statistic"),
        [
            (cm.Poisson, [0.072757], 36205.001, 36214.127, 177.94),
            (cm.PoissonExponential, [13.74438], 36102.894, 36112.019, 2.3840),
            (cm.PoissonLindley, [14.623753], 36102.755, 36111.880, 2.2571),
            (cm.PoissonLindley2, [18.55325, 0.100151], 36103.486, 36121.737, 1.2134),
            (cm.PoissonGammaLindley, [18.55325, 1.45951], 36103.486, 36121.737, 1.2134),
        ],
    )
    def test_australian_table(self, model, params, aic, bic, statistic):
        """The paper's Table 1, recomputed with the usual BIC."""
        fit = model.from_table(AUSTRALIA).fit()
        assert_allclose(fit.dist_params, params, rtol=1e-5)
        assert (fit.aic, fit.bic) == approx((aic, bic), abs=1e-3)
        assert fit.gof(0).statistic == approx(statistic, rel=5e-5)

    def test_table_4(self):
        printed = [
            [94.06, 176.07, 253.35, 328.27, 401.85],
            [88.74, 166.68, 240.23, 311.56, 381.62],
            [83.96, 158.19, 228.35, 296.43, 363.29],
            [79.65, 150.49, 217.55, 282.65, 346.60],
            [75.73, 143.47, 207.70, 270.07, 331.34],
            [72.17, 137.06, 198.67, 258.53, 317.34],
            [68.91, 131.16, 190.36, 247.91, 304.45],
        ]
        table = cm.PoissonGammaLindley.from_params(theta=18.5607, beta=1.4608).bonus_malus()
        assert_allclose(table[1:], printed, atol=0.01)

    def test_table_5(self):
        printed = [
            [93.22, 186.44, 279.65, 372.87, 466.09],
            [87.30, 174.59, 261.89, 349.19, 436.49],
            [82.08, 164.17, 246.25, 328.33, 410.42],
            [77.46, 154.92, 232.37, 309.83, 387.29],
            [73.33, 146.65, 219.98, 293.30, 366.63],
            [69.61, 139.22, 208.83, 278.45, 348.06],
            [66.26, 132.51, 198.77, 265.02, 331.28],
        ]
        assert_allclose(
            cm.PoissonExponential.from_params(13.7444).bonus_malus()[1:], printed, atol=0.01
        )

    def test_beta_has_a_lower_bound(self):
        with pytest.raises(ValueError, match="beta must be at least"):
            cm.PoissonGammaLindley.from_params(theta=1, beta=0.4)


class TestRealPortfolios:
    def test_glm_nb(self, real):
        """MASS::glm.nb."""
        formula, data = "numclaims ~ C(agecat) + area", real("australian_auto")
        fit = cm.PoissonGamma.from_formula(formula, data, exposure="exposure").fit()
        assert fit.params[["alpha", "Intercept"]].tolist() == approx(
            [2.151509, -1.598340], abs=3e-6
        )
        assert (fit.llf, fit.aic, fit.bic) == approx(
            (-17397.90585, 34819.8117, 34929.3134), abs=1e-4
        )

    @pytest.mark.parametrize(
        ("model", "llf", "intercept", "coverage", "shape"),
        [
            (cm.PoissonGamma, -5554.1520, -1.0405, 0.88371, 1.0002),
            (cm.PoissonInverseGaussian, -5506.1470, -0.2167, 0.80295, 1.3834),
        ],
    )
    def test_wisconsin_panels(self, real, model, llf, intercept, coverage, shape):
        """Brute-force integration."""
        fit = model.from_formula(WISCONSIN, real("wisconsin_policies"), groups="PolicyNum").fit()
        assert [fit.llf, *fit.params.iloc[[0, 1, -1]]] == approx(
            [llf, intercept, coverage, shape], abs=6e-5
        )

    def test_french_optimum_that_statsmodels_misses(self, real):
        formula, data = "NbClaim ~ Usage + VehType + VehPower", real("french_motor_panel")
        fit = cm.PoissonGamma.from_formula(formula, data, exposure="Expo").fit()
        assert fit.llf == approx(-149428.726, abs=1e-3)
        assert 1 / fit.params["alpha"] == approx(0.8668, abs=1e-4)

    def test_claims_without_exposure(self, real):
        data = real("swedish_motorcycle")
        bad = data.index[(data.duration == 0) & (data.antskad > 0)]
        with pytest.raises(cm.DataError, match=f"4 rows \\({', '.join(map(str, bad))}\\)"):
            cm.PoissonGamma.from_formula("antskad ~ C(zon)", data, exposure="duration")
        with pytest.warns(cm.DroppedRowsWarning, match="Dropped 2070 of"):
            model = cm.PoissonGamma.from_formula(
                "antskad ~ C(zon)", data.drop(bad), exposure="duration"
            )
        assert model.fit().converged


class TestOrdinaryCases:
    @pytest.mark.filterwarnings("ignore:Keyword arguments have been passed:FutureWarning")
    def test_poisson_equals_statsmodels(self, panel):
        from statsmodels.discrete.discrete_model import Poisson

        formula = "claims ~ area * power + np.log(exposure + 1) + C(year, Sum)"
        theirs = Poisson.from_formula(formula, panel, exposure=panel.exposure)
        ours = cm.Poisson.from_formula(formula, panel, exposure="exposure")
        assert ours.exog_names == theirs.exog_names
        assert_allclose(ours.exog, theirs.exog)
        for cov_type, kwds in (
            ("nonrobust", None),
            ("HC0", None),
            ("cluster", {"groups": panel.policy}),
        ):
            a, b = (
                ours.fit(cov_type=cov_type, cov_kwds=kwds),
                theirs.fit(cov_type=cov_type, cov_kwds=kwds, disp=0),
            )
            assert_allclose([a.params, a.bse, a.pvalues], [b.params, b.bse, b.pvalues], rtol=1e-5)
        assert_allclose(
            a.wald_test_terms().table, b.wald_test_terms(scalar=True).table.astype(float), rtol=1e-5
        )

    def test_an_intercept_with_exposure_predicts_on_new_data(self, panel):
        fit = cm.Poisson.from_formula("claims ~ 1", panel, exposure="exposure").fit()
        rate = panel.claims.sum() / panel.exposure.sum()
        new = pd.DataFrame({"exposure": [0.5, 2, 0]}, index=list("xyz"))
        assert fit.predict(new).to_dict() == approx({"x": rate / 2, "y": 2 * rate, "z": 0})

    def test_parameters_are_counted_without_an_intercept(self, panel):
        fit = cm.PoissonGamma.from_formula("claims ~ 0 + power", panel).fit()
        assert (fit.k_params, fit.df_model, fit.df_resid) == (2, 1, len(panel) - 2)
        assert fit.aic == approx(4 - 2 * fit.llf) and fit.structure().mean == approx(1)

    def test_a_full_set_of_dummies_has_the_first_level_as_its_base(self, panel):
        with_, without = (
            cm.PoissonGamma.from_formula(f"claims ~ {i} + area", panel).fit() for i in "10"
        )
        assert_allclose(without.dist_params, with_.dist_params, rtol=1e-6)

    @pytest.mark.parametrize(
        "model", [cm.PoissonGamma, cm.PoissonInverseGaussian, cm.PoissonLognormal]
    )
    def test_exposures_from_a_day_to_a_fleet(self, model):
        rng, exposure = np.random.default_rng(0), np.geomspace(0.003, 500, 3000)
        law = model.from_params(10, 2) if model is cm.PoissonGamma else model.from_params(5, 0.1)
        level = law._kernel.draw_levels(3000, law._shape, rng)
        fit = model(rng.poisson(5 * exposure * level), exposure=exposure).fit()
        assert fit.converged and fit.structure().mean == approx(5, rel=0.03)
        assert fit.structure().vhm == approx(2.5, rel=0.15)

    @pytest.mark.parametrize("method", ["newton", "moments"])
    @pytest.mark.parametrize(
        "model", [cm.PoissonGamma, cm.PoissonInverseGaussian, cm.PoissonLognormal, cm.TwoPoisson]
    )
    def test_underdispersed_counts_end_on_the_poisson_boundary(self, model, method):
        counts = [0, 1, 1, 2] * 50
        with pytest.warns(cm.BoundaryWarning):
            fit = model(counts).fit(method=method)
        assert fit.converged and fit.on_boundary and fit.bse.iloc[1:].isna().all()
        assert fit.llf == approx(stats.poisson.logpmf(counts, 1).sum(), abs=1e-7)
        assert fit.bse.iloc[0] == approx((200 if method == "newton" else 400) ** -0.5, rel=1e-4)
        assert_allclose(fit.bonus_malus()[1:], 100, rtol=1e-5)
        assert model.from_params(**fit.dist_params).pmf(2) == approx(np.exp(-1) / 2, rel=1e-6)

    def test_fractional_frequency_weights(self, panel):
        whole = cm.PoissonGamma.from_formula("claims ~ area", panel).fit()
        quarter = cm.PoissonGamma.from_formula("claims ~ area", panel, freq_weights=0.25).fit()
        assert (quarter.nobs, quarter.llf) == approx((whole.nobs / 4, whole.llf / 4))
        assert_allclose([quarter.params, quarter.bse], [whole.params, 2 * whole.bse], rtol=1e-5)

    def test_an_offset_is_a_log_exposure(self, panel):
        a = cm.PoissonGamma.from_formula("claims ~ area", panel, exposure="exposure").fit()
        b = cm.PoissonGamma.from_formula(
            "claims ~ area", panel, offset=np.log(panel.exposure)
        ).fit()
        assert_allclose(a.params, b.params)
        with pytest.raises(cm.DataError, match="offset=0"):
            b.predict(panel)
        assert_allclose(b.predict(panel, offset=np.log(panel.exposure)), a.predict(panel))

    @pytest.mark.parametrize(
        "method", ["nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "minimize", "basinhopping"]
    )
    def test_other_optimisers_reach_the_same_optimum(self, method):
        fit = cm.PoissonGamma.from_table(SINGAPORE).fit(start_params=[-1, 5], method=method)
        assert fit.converged and fit.llf == approx(-75113.35827, abs=1e-5)

    def test_an_unfinished_fit_says_so(self):
        with pytest.warns(UserWarning, match="without reaching a verified optimum"):
            fit = cm.PoissonGamma.from_table(SINGAPORE).fit(start_params=[1, 50], maxiter=1)
        assert not fit.converged and "did not converge" in str(fit.summary())

    def test_mixture_classes_are_ordered_from_any_start(self):
        model = cm.TwoPoisson.from_table(SINGAPORE)
        assert_allclose(model.fit([-2, 0.2, 2.5]).dist_params, model.fit().dist_params, rtol=1e-5)

    def test_zero_inflation_is_a_boundary(self):
        with pytest.warns(cm.BoundaryWarning, match="zero inflation"):
            fit = cm.TwoPoisson.from_table([500, 10, 60, 100, 60, 10]).fit()
        assert fit.converged and fit.dist_params["lambda1"] < 1e-10

    def test_tables_in_every_form(self):
        forms = [
            [50, 9, 0, 3],
            {3: 3, 0: 50, 1: 9},
            pd.Series([0] * 50 + [1] * 9 + [3] * 3).value_counts(),
        ]
        assert len({round(cm.PoissonGamma.from_table(each).fit().llf, 9) for each in forms}) == 1


@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
def test_gof_of_small_panels_holds_its_level_and_sees_a_wrong_model():
    rng, risk = np.random.default_rng(0), np.arange(60).repeat(3)
    counts = rng.poisson(rng.gamma(1, 1.2, (300, 60))[:, risk])
    right = np.array([cm.PoissonExponential(y, groups=risk).fit().gof().pvalue for y in counts])
    wrong = [cm.Poisson(y, groups=risk).fit().gof().pvalue for y in counts[:20]]
    assert 0.025 <= (right < 0.05).mean() <= 0.075 and right.mean() == approx(0.5, abs=0.05)
    assert np.median(wrong) < 0.05
