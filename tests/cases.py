"""Every exported model class and every registered mixing law, with data to fit it to.

Both are found by inspection, so the shared tests cover a new one without an edit here.
"""

import functools
import inspect
import os
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from statsmodels.base.model import GenericLikelihoodModel

import credmodels as cm
from credmodels.distributions.mixing import LAWS

RESPONSES = {"count": "claims", "amount": "amount", "ratio": "ratio", "loss": "loss"}


@functools.cache
def _data():
    rng, risks = np.random.default_rng(5), 120
    risk = np.repeat(np.arange(risks), rng.integers(1, 7, risks))
    data = pd.DataFrame({"policy": [f"P{each:03d}" for each in risk]})
    data["sector"] = [f"S{each % 9}" for each in risk]
    data["year"] = data.groupby("policy").cumcount() + 1.0
    data["area"] = rng.choice(["a", "b", "c"], len(risk))
    data["x"] = rng.normal(size=len(risk)).round(2)
    data["volume"] = rng.uniform(0.3, 2, len(risk)).round(2)
    eta = 0.3 * data.x + 0.2 * (data.area == "b")
    level = rng.gamma(1.7, 1 / 1.7, risks)[risk] * rng.gamma(5, 0.2, len(risk))
    data["claims"] = rng.poisson(1.2 * data.volume * np.exp(eta) * level)
    data["amount"] = rng.gamma(0.9, 900 * np.exp(eta) / rng.gamma(6, 1 / 6, risks)[risk])
    own = rng.normal(0, 2, risks)[risk] + rng.normal(0, 2, 9)[risk % 9]
    own += rng.normal(0, 1, risks)[risk] * data.x + rng.normal(0, 0.5, risks)[risk] * data.year
    data["ratio"] = 30 + 5 * eta + own + rng.normal(0, 1.5, len(risk)) / np.sqrt(data.volume)
    data["model"] = [f"M{each}" for each in rng.integers(7, size=len(risk))]
    data["channel"] = np.where(risk % 3, "agent", "web")
    # Responses in which the outer groups differ too, and a policy's variance depends on its class.
    outer = np.exp(
        rng.normal(0, 0.5, 9)[risk % 9] + rng.normal(0, 0.4, 7)[data.model.str[1].astype(int)]
    )
    data["claims2"], data["amount2"] = (
        rng.poisson(1.5 * data.volume * np.exp(eta) * level * outer),
        data.amount * outer,
    )
    data["loss"] = rng.gamma(2 * data.claims, 300)
    return _add_option_columns(data)


def _add_option_columns(data):
    """Add the columns that `WITH_OPTIONS` names. Saved fixtures depend on the earlier draws."""
    rng, rows = np.random.default_rng(6), len(data)
    data["shift"] = (rng.uniform(0.1, 0.5, rows) + 0.2 * (data.area == "c")).round(2)
    data["manual_rate"] = rng.choice([0.7, 1.2, 1.5], rows)
    data["repeats"] = rng.choice([1, 2, 3, 4], rows, p=[0.6, 0.2, 0.1, 0.1])
    data["claim_count"] = rng.choice([1, 2, 3], rows)
    data["claim_deductible"] = np.where(data.amount > 100, rng.choice([40.0, 100.0], rows), 0.0)
    data["claim_limit"] = rng.choice([3000.0, 6000.0], rows)
    return data


def data():
    return _data().copy()


@dataclass(frozen=True)
class Case:
    name: str
    model: type
    kind: str
    options: dict = field(default_factory=dict, hash=False)
    suffix: str = ""

    @property
    def response(self):
        return RESPONSES[self.kind] + self.suffix

    @property
    def terms(self):
        return {cm.Hachemeister: "x", cm.HierarchicalCredibility: "1"}.get(self.model, "x + area")

    @property
    def family(self):
        return {name: self.options[name] for name in ("family", "mixing") if name in self.options}

    def build(self, frame=None, terms=None, **options):
        formula = f"{self.response} ~ {terms or self.terms}"
        frame = data() if frame is None else frame
        return self.model.from_formula(formula, frame, **(self.options | options))

    def fit(self, frame=None, terms=None, fit=None, **options):
        fit = fit or {}
        if self.model is cm.HierarchicalCredibility and terms not in (None, "1"):
            fit = {"method": "ml"} | fit
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cm.BoundaryWarning)
            # Most cases fit a model that the data did not come from.
            warnings.simplefilter("ignore", cm.FitWarning)
            return self.build(frame, terms, **options).fit(**fit)

    @functools.cached_property
    def fitted(self):
        return self.fit()

    @functools.cached_property
    def fitted_without_covariates(self):
        return self.fit(terms="1")


def _cases():
    classes = {getattr(cm, name) for name in cm.__all__}
    classes = [c for c in classes if inspect.isclass(c) and issubclass(c, GenericLikelihoodModel)]
    for model in sorted(classes, key=lambda each: each.__name__):
        takes, name = inspect.signature(model).parameters, model.__name__
        groups = ["sector", "policy"] if model is cm.HierarchicalCredibility else "policy"
        if "family" in takes:
            for family in ("poisson", "negative_binomial", "gamma"):
                for mixing in LAWS:
                    options = {"groups": groups, "family": family, "mixing": mixing}
                    kind = "amount" if family == "gamma" else "count"
                    options |= {"exposure": "volume"} if kind == "count" else {}
                    yield Case(f"GLMM-{family}-{mixing}", model, kind, options)
            options = {"groups": groups, "family": "tweedie", "exposure": "volume"}
            yield Case("GLMM-tweedie", model, "loss", options)
        elif "power" in takes:
            yield Case(name, model, "loss", {"groups": groups, "exposure": "volume"})
        elif model is cm.Spliced:
            # It is no mixed distribution, and its density jumps. `ALL` has it.
            continue
        elif "offset" not in takes:
            roles = {"weights": "volume"} | ({"time": "year"} if "decay" not in takes else {})
            options = {role: column for role, column in roles.items() if role in takes}
            yield Case(name, model, "ratio", options | {"groups": groups})
        else:
            kind, options = (
                ("count", {"exposure": "volume"}) if "exposure" in takes else ("amount", {})
            )
            yield Case(name, model, kind, options | {"groups": groups})
            yield Case(f"{name}-rows", model, kind, options)


def _levels():
    nested, crossed = {"groups": ["sector", "policy"]}, {"groups": "policy", "crossed": "model"}
    power, formula = {"heterogeneity": "power"}, {"heterogeneity": "~ channel"}
    for name, model, options in [
        ("nested-power", cm.PoissonGamma, nested | power),
        ("formula", cm.PoissonLognormal, {"groups": "policy"} | formula),
        ("nested", cm.PoissonLindley, nested),
        ("crossed-formula", cm.PoissonGamma, crossed | formula),
        ("nested-power", cm.GammaGamma, nested | power),
        ("nested-crossed", cm.Lognormal, crossed | nested),
    ]:
        counts = "exposure" in inspect.signature(model).parameters
        options = options | ({"exposure": "volume"} if counts else {})
        yield Case(f"{model.__name__}-{name}", model, "count" if counts else "amount", options, "2")


def _options():
    counted = {"groups": "policy", "freq_weights": "repeats"}
    known = counted | {"offset": "shift", "manual": "manual_rate"}
    cover = {"deductible": "claim_deductible", "limit": "claim_limit"}
    for model, kind, options in [
        (cm.PoissonGamma, "count", known | {"exposure": "volume"}),
        (cm.ExponentialGamma, "amount", known | cover),
        (cm.GammaGamma, "amount", known | {"counts": "claim_count"}),
        (cm.MultiplicativeCredibility, "loss", known | {"exposure": "volume"}),
        (cm.BuhlmannStraub, "ratio", counted | {"weights": "volume"}),
    ]:
        yield Case(f"{model.__name__}-options", model, kind, options)


#: A model of each kind with its offsets, weights and cover on together. They are not in `ALL`.
WITH_OPTIONS = list(_options())
LEVELS = list(_levels())
ONE_LEVEL = list(_cases())
ALL = [*ONE_LEVEL, *LEVELS, Case("Spliced-rows", cm.Spliced, "amount", {"threshold": "70%"})]
MIXED = [case for case in ONE_LEVEL if case.kind in ("count", "amount")]
LIKELY = [case for case in ALL if case.model is not cm.MultiplicativeCredibility]
PANELS = [case for case in ALL if "groups" in case.options]
#: For a costly test of what all models share: each kernel, each kind of law, and each grouping.
_TYPICAL = """BuhlmannStraub Hachemeister HierarchicalCredibility RecursiveCredibility Tweedie
    MultiplicativeCredibility Poisson-rows PoissonGamma PoissonGamma-rows PoissonLindley TwoPoisson
    PoissonLognormal NegativeBinomialLognormal NegativeBinomialLindley GLMM-tweedie Gamma-rows
    ExponentialGamma ExponentialLindley GammaGamma Lognormal WeibullGamma PoissonGamma-nested-power
    PoissonGamma-crossed-formula Lognormal-nested-crossed"""
THOROUGH = "CREDMODELS_EXAMPLES" in os.environ
TYPICAL = [case for case in ALL if THOROUGH or case.name in _TYPICAL.split()]
#: Marks a costly case of something that a quicker case tests too.
costly = pytest.mark.skipif(not THOROUGH, reason="costly: set CREDMODELS_EXAMPLES")


def names(case):
    return case.name
