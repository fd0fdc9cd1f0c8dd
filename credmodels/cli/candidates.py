"""The models that suit a table, and their fits."""

import inspect
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import numbers
from ..data.grouping import find_labels, group
from ..data.hierarchy import from_bars
from ..data.sources import from_formula
from ..errors import BoundaryWarning, DataError, FitWarning, suggestion
from ..estimation.model import MODELS
from ..estimation.view import ModelView
from .console import progress, say

_ALIASES = {
    "NegativeBinomial": "PoissonGamma",
    "Pareto": "ExponentialGamma",
    "Burr": "WeibullGamma",
}
_BASES = (
    "LikelihoodModel",
    "MixedModel",
    "CountModel",
    "SeverityModel",
    "FreeModel",
    "LinearModel",
)
#: Groups with this many rows are large enough to measure their own noise.
_LARGE = 20
#: Beyond this many rows, a candidate that is slow and seldom wins is not tried.
_MANY = 20_000


@dataclass
class Candidate:
    """A model's class, with what it adds to the command's own arguments."""

    model: str
    variant: str = ""
    arguments: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return f"{self.model} ({self.variant})" if self.variant else self.model

    def given(self, common: dict[str, Any]) -> dict[str, Any]:
        """Its arguments. Only drift and decay use the periods."""
        timed = "decay" in common or self.model == "RecursiveCredibility"
        found = {name: each for name, each in common.items() if name != "time" or timed}
        return {name: each for name, each in (found | self.arguments).items() if each is not None}

    def refused(self, common: dict[str, Any], settings: dict[str, Any]) -> list[str]:
        """The options that it cannot take."""
        model = MODELS[self.model]
        takes = (
            {*inspect.signature(model.from_formula).parameters},
            {*inspect.signature(model.fit).parameters},
        )
        return sorted(self.given(common).keys() - takes[0] | settings.keys() - takes[1])


def by_name(given: str) -> Candidate:
    names = {name: name for name in MODELS if name not in _BASES and name.isalnum()} | _ALIASES
    folded = {name.casefold(): target for name, target in names.items()}
    key = given.casefold().replace("-", "").replace("_", "").replace("ü", "u")
    if key not in folded:
        raise DataError(f"There is no model {given!r}. {suggestion(given, names)}")
    return Candidate(folded[key])


def kind_of(formula: str, data: pd.DataFrame, common: dict[str, Any]) -> str:
    """What the response is, from the options or else from its values."""
    if common.keys() & {"weights", "cap", "decay", "power", "permanent"}:
        return "ratio"
    if common.keys() & {"counts", "deductible", "limit"}:
        return "amount"
    source = from_formula(formula, data, {}, None)
    y = numbers(source.response.evaluate(data, learning=True), source.response.code, data.index)
    sizes = np.abs(y[np.isfinite(y) & (y != 0)])
    # A few fractions among small whole numbers are mistakes, which the count models will name.
    if not sizes.size or (np.mean(sizes == np.rint(sizes)) > 0.8 and np.median(sizes) <= 100):
        return "count"
    kind = (
        "ratio"
        if common.keys() & {"exposure", "manual", "time"}
        or (y <= 0).mean() > 0.02 * ("groups" not in common)
        else "amount"
    )
    meaning = "a claim amount" if kind == "amount" else "a total or ratio"
    say(f"Taking {source.response.code} as {meaning}; --kind overrides.")
    return kind


def suitable(
    kind: str, formula: str, data: pd.DataFrame, common: dict[str, Any]
) -> list[Candidate]:
    """The candidates for this kind of response, with that which gives no credibility first."""
    source = from_formula(formula, data, {}, None)
    groups = from_bars(source)[0] if source.bars else list(np.atleast_1d(common.get("groups", [])))
    risks = group(source.labels(groups[-1]), None) if groups else None
    large, several = (
        risks is not None and len(data) >= _LARGE * len(risks.labels),
        len(groups) > 1 or "crossed" in common,
    )
    # A model without credibility still needs the groups, to give each a premium.
    alone = (
        {}
        if source.bars
        else {"groups": groups[-1] if groups else None, "crossed": None, "heterogeneity": None}
    )
    factors = list(
        dict.fromkeys(name for term in source.terms for each in term for name in each.columns)
    )
    multiplicative = "MultiplicativeCredibility"
    if kind == "count":
        found = [Candidate("Poisson", "", alone)]
        found += map(Candidate, ["PoissonGamma", "PoissonInverseGaussian", "PoissonLognormal"])
        found += [Candidate("NegativeBinomialLognormal")] * (
            bool(groups) and not (several and len(data) > _MANY)
        )
        found += [Candidate("PoissonLognormal", "one level", alone)] * (several and bool(alone))
        found += [Candidate(multiplicative, "", {"power": 1})] * large
        if risks is not None and factors and "heterogeneity" not in common and not large:
            power = {"heterogeneity": "power"}
            found += [
                Candidate(each, "power", power) for each in ("PoissonGamma", "PoissonLognormal")
            ]
            if not several and alone and (cell := _cell(data, factors, risks)):
                found.append(
                    Candidate("PoissonGamma", "cell, power", power | {"groups": [cell, groups[-1]]})
                )
        return found
    if kind == "amount":
        names = (
            "ExponentialGamma ExponentialInverseGaussian ExponentialLognormal GammaGamma Lognormal"
        )
        found = [Candidate(each, "", alone) for each in ("Gamma", "Exponential")] + list(
            map(Candidate, names.split())
        )
        found += [Candidate("Weibull", "", alone), Candidate("WeibullGamma")] * (not groups)
        return found + [Candidate(multiplicative, "", {"power": 2})] * large
    if not groups:
        return [Candidate("Tweedie")]
    # So large a constant leaves the tariff alone.
    found = [Candidate(multiplicative, "no credibility", alone, {"k": 1e100})] * (
        bool(alone) or not several
    )
    found += [
        Candidate("HierarchicalCredibility" if len(groups) > 1 else "BuhlmannStraub"),
        Candidate(multiplicative),
    ]
    if "time" in common and not several:
        found += [
            Candidate("RecursiveCredibility"),
            Candidate("RecursiveCredibility", "permanent", {"permanent": True}),
        ]
    return found


def _cell(data: pd.DataFrame, factors: list[str], risks: Any) -> str | None:
    """The combination of the categorical factors, if it has many labels and no risk changes it."""
    names = [name for name in factors if data[name].dtype.kind not in "iufb" and ":" not in name]
    if len(names) < 2:
        return None
    cells = group(find_labels(data, ":".join(names)), None)
    many = (
        30 <= len(cells.labels) <= len(risks.labels) / 5
        and min(cells.codes.min(), risks.codes.min()) >= 0
    )
    return ":".join(names) if many and risks.lies_in(cells) else None


def fit_all(
    candidates: list[Candidate],
    formula: str,
    data: pd.DataFrame,
    common: dict[str, Any],
    settings: dict[str, Any],
) -> dict[str, Any]:
    """The fits by name. A model that the data do not allow is left out, unless all are."""
    fits, failures = {}, {}
    for number, each in enumerate(candidates, 1):
        progress(f"Fitting {each.name} ({number} of {len(candidates)}) ...")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BoundaryWarning)
                warnings.filterwarnings("ignore", "Within a risk|freq_weights", FitWarning)
                model = MODELS[each.model].from_formula(
                    formula, data, eval_env={}, **each.given(common)
                )
                options = settings | each.fit
                fits[each.name] = model.fit(**options) if options else ModelView(model).fit(model)
        except DataError as error:
            failures[each.name] = error
    if not fits:
        raise next(iter(failures.values()))
    for name, failure in failures.items():
        say(f"warning: {name} was left out: {failure}")
    return fits
