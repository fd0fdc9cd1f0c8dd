"""One awkward book, and combinations of models and options to fit to it.

A factor of one hides a missing multiplication, so nothing here is one. Exposure goes with a rating
factor; offsets, manual rates, limits and deductibles differ; rows are counted; some policies lapse,
change class or have no claims; the reference level is not the largest; and the rows are shuffled.
"""

import functools
import inspect
import itertools
import warnings
from dataclasses import dataclass, replace

import cases
import numpy as np
import pandas as pd

import credmodels as cm

FIRST_YEAR, LAST_YEAR = 2020, 2023


@functools.cache
def _book():
    rng, size = np.random.default_rng(11), 60
    policies = pd.DataFrame({"policy": [f"P{number:02d}" for number in range(size)]})
    policies["sector"] = [f"S{number % 6}" for number in range(size)]
    policies["age"] = 20 + 8 * (np.arange(size) % 6)
    policies["make"] = rng.choice(["m1", "m2", "m3", "m4", "m5"], size)
    policies["area"] = rng.choice(["a", "b", "c"], size, p=[0.2, 0.5, 0.3])
    policies["channel"] = rng.choice(["agent", "web"], size, p=[0.4, 0.6])
    policies["x"] = rng.normal(0.2, 0.7, size).round(1)
    policies["shift"] = rng.uniform(0.1, 0.7, size).round(2)
    policies["rate"] = rng.choice([0.6, 1.3, 1.8], size)
    policies["level"] = rng.gamma(np.where(policies.channel == "web", 3, 6), 1 / 4.5)
    policies["last"] = np.where(np.arange(size) % 7 == 3, LAST_YEAR - 2, LAST_YEAR)
    rows = policies.merge(pd.DataFrame({"year": range(FIRST_YEAR, LAST_YEAR + 1)}), how="cross")
    rows = rows[rows.year <= rows["last"]].reset_index(drop=True)

    rows["changes"] = rows.policy.str[1:].astype(int) % 10 == 1
    changed = rows.changes & (rows.year > FIRST_YEAR)
    rows.loc[changed, ["area", "make", "rate"]] = "c", "m2", 0.9
    rows["volume"] = (rng.uniform(0.3, 0.9, len(rows)) + 1.1 * (rows.area == "b")).round(2)
    rows["copies"] = rng.choice([1, 2, 3, 4], len(rows), p=[0.6, 0.2, 0.1, 0.1])
    log_mean = 0.3 * rows.x + 0.4 * (rows.area == "b") + 0.15 * (rows.year - FIRST_YEAR)
    log_mean += rows.sector.str[1].astype(int).map(dict(enumerate([-5, 3, 6, -3, 0, -1]))) / 10
    log_mean += rows.make.map({"m1": -0.4, "m2": 0.1, "m3": 0.5, "m4": -0.2, "m5": 0.0})
    mean = np.exp(log_mean + rows["shift"]) * rows.rate * rows.level

    is_real = rng.random(len(rows)) > np.where(rows.channel == "web", 0.35, 0.1)
    rows["claims"] = rng.poisson(mean * rows.volume) * is_real * (rows.policy != "P05")
    rows["loss"] = rng.gamma(2 * rows.claims, 250).round(2)
    rows["deductible"] = rng.choice([20.0, 60.0], len(rows))
    rows["limit"] = rng.choice([4000.0, 9000.0], len(rows))
    rows["amount"] = (rows.deductible + rng.gamma(2, 300 * mean)).round(2)
    rows["count"] = rng.choice([1, 2, 3], len(rows))
    rows["total"] = rows.amount * rows["count"]
    for name in ("claims", "loss"):
        rows[f"{name}_rate"] = rows[name] / rows.volume
    rows = rows.drop(columns=["level", "last"]).sample(frac=1, random_state=1)
    return rows.set_axis(1000 + 3 * rows.index)


def book():
    return _book().copy()


def written_out(rows):
    """Each row as many times as it is counted."""
    return rows.loc[rows.index.repeat(rows.copies)].reset_index(drop=True)


#: By option, the arguments of each of its settings. The formula's terms are joined with a plus.
OPTIONS = {
    "groups": {
        "rows": {},
        "policies": {"groups": "policy"},
        "nested": {"groups": ["sector", "policy"]},
        "crossed": {"groups": "policy", "crossed": "make"},
    },
    "volume": {
        "": {},
        "exposure": {"exposure": "volume"},
        "weights": {"var_weights": "volume"},
        "counts": {"counts": "count"},
    },
    "heterogeneity": {
        "": {},
        "power": {"heterogeneity": "power"},
        "by-channel": {"heterogeneity": "~ channel"},
    },
    "zeros": {"": {}, "zeros": {"zero_inflation": "~ channel + area"}},
    "offset": {"": {}, "offset": {"offset": "shift"}},
    "manual": {"": {}, "manual": {"manual": "rate"}},
    "counted": {"": {}, "counted": {"freq_weights": "copies"}},
    "covariate": {"": {}, "x": {"terms": "x"}},
    "latest": {"": {}, "latest": {"terms": "latest(year)"}},
    "cap": {"": {}, "cap": {"cap": 4000}},
    "decay": {"": {}, "decay": {"decay": 0.8, "time": "year"}},
    "deductible": {"": {}, "deductible": {"deductible": "deductible"}},
    "limit": {"": {}, "limit": {"limit": "limit"}},
}
#: Settings that do not go together. The tests hold that each is refused by name.
CLASHES = [{"counts", "limit"}, {"counts", "deductible"}]


@dataclass(frozen=True)
class Combination:
    """A model with one setting of each option."""

    model: type
    kind: str
    settings: frozenset

    @property
    def name(self):
        return "-".join([self.model.__name__, *sorted(self.settings)])

    def has(self, *settings):
        return bool(self.settings.intersection(settings))

    @property
    def response(self):
        if self.kind == "amount":
            return "total" if self.has("counts") else "amount"
        return self.kind + ("_rate" if self.has("weights") else "")

    def build(self, rows=None, counted=True):
        arguments, terms = dict(_REQUIRED.get(self.model, {})), ["area"]
        for setting in sorted(self.settings - (set() if counted else {"counted"})):
            more = dict(_ARGUMENTS[setting])
            terms += [more.pop("terms")] if "terms" in more else []
            arguments |= more
        if self.model is cm.Hachemeister:
            # Only a policy's level varies, as four years cannot show all its coefficients.
            terms.append(f"(1 | {arguments.pop('groups')})")
        formula = f"{self.response} ~ {' + '.join(terms)}"
        return self.model.from_formula(formula, book() if rows is None else rows, **arguments)

    def fit(self, rows=None, counted=True, **options):
        model = self.build(rows, counted)
        with warnings.catch_warnings(action="ignore"):
            if self.model is cm.HierarchicalCredibility:
                return model.fit("reml", **options)
            return model.fit(**options)

    @functools.cached_property
    def fitted(self):
        return self.fit()


_ARGUMENTS = {name: given for option in OPTIONS.values() for name, given in option.items()}
_ARGUMENTS["shrunk"] = {"terms": "shrink(make) + smooth(age, edges=[30, 50])"}
_REQUIRED = {
    cm.RecursiveCredibility: {"time": "year"},
    cm.GLMMCredibility: {"family": "tweedie"},
}


@functools.cache
def _parameters(model):
    return inspect.signature(model.from_formula).parameters


@functools.cache
def takes(model, settings):
    """Whether a model has the arguments of these settings, and they go together."""
    parameters = _parameters(model)
    needed = {name for setting in settings for name in _ARGUMENTS[setting]} - {"terms"}
    if model is cm.GLMMCredibility and needed & {"counts", "deductible", "limit", "zero_inflation"}:
        return False
    # Extra zeros under outer levels take many seconds to fit, unless the risks do not vary.
    if "zeros" in settings and settings & {"nested", "crossed"} and not cases.THOROUGH:
        return model is cm.Poisson and needed <= parameters.keys()
    if "weights" in settings and "counts" in parameters and model is not cm.GLMMCredibility:
        return False
    is_mixed = "missing" in parameters and "cap" not in parameters
    if "nested" in settings and not (is_mixed or "crossed" in parameters):
        return model is cm.HierarchicalCredibility and needed <= parameters.keys()
    if "rows" in settings and (not is_mixed or model is cm.GLMMCredibility):
        return False
    if "rows" in settings and "heterogeneity" in needed and model in _NEED_GROUPS_TO_VARY:
        return False
    return needed <= parameters.keys() and not any(clash <= settings for clash in CLASHES)


_NEED_GROUPS_TO_VARY = (cm.Lognormal,)


def covering(models, kind, seed):
    """Few combinations, in which every pair of settings that some model takes occurs."""
    rng = np.random.default_rng(seed)
    settings = [(option, name) for option, names in OPTIONS.items() for name in names if name]
    missing = {
        frozenset({first, second})
        for (option, first), (other, second) in itertools.combinations(settings, 2)
        if option != other and any(takes(model, frozenset({first, second})) for model in models)
    }
    combinations = []
    for number, model in enumerate(itertools.cycle(models)):
        if not missing and number >= len(models):
            break
        candidates = [_random_settings(model, rng) for _ in range(25)]
        best = max(candidates, key=lambda chosen: sum(pair <= chosen for pair in missing))
        covered = {pair for pair in missing if pair <= best}
        if covered or number < len(models):
            combinations.append(Combination(model, kind, best))
            missing -= covered
    return combinations


def _random_settings(model, rng):
    chosen = set()
    for names in OPTIONS.values():
        possible = [name for name in names if takes(model, frozenset(chosen | {name}))]
        chosen.add(possible[rng.integers(len(possible))])
    return frozenset(chosen - {""})


_FAMILIES = [
    ("claims", [cm.PoissonGamma, cm.Poisson, cm.PoissonLognormal, cm.PoissonLindley]),
    ("amount", [cm.ExponentialGamma, cm.Lognormal, cm.Gamma, cm.GammaGamma]),
    ("loss", [cm.Tweedie, cm.GLMMCredibility]),
    ("loss", [cm.BuhlmannStraub]),
    ("loss", [cm.HierarchicalCredibility]),
    ("loss", [cm.Hachemeister]),
    ("loss", [cm.RecursiveCredibility]),
    ("loss", [cm.MultiplicativeCredibility]),
]
if cases.THOROUGH:
    _KINDS = {"count": "claims", "amount": "amount"}
    _EVERY = {case.model: _KINDS[case.kind] for case in cases.MIXED if "GLMM" not in case.name}
    _FAMILIES += [(kind, [model]) for model, kind in _EVERY.items()]
MATRIX = [
    combination
    for seed, (kind, models) in enumerate(_FAMILIES)
    for combination in covering(models, kind, seed)
]
_SHRINKING = [each for each in MATRIX if each.model._shrinks and each.has("rows", "policies")]
MATRIX += [
    replace(each, settings=each.settings | {"shrunk"})
    for each in _SHRINKING[:: 1 if cases.THOROUGH else 2]
]
