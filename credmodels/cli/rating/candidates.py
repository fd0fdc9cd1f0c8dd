"""The models that suit a table, and their fits."""

import inspect
import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.cli.console import flag, progress, say
from credmodels.data.formula.shrunk import ShrunkFactor
from credmodels.data.grouping import Grouping, find_labels, group
from credmodels.data.hierarchy import nested_and_crossed
from credmodels.data.sources import Source, from_formula
from credmodels.data.values.columns import numbers
from credmodels.errors import (
    BoundaryWarning,
    DataError,
    FitWarning,
    NegativePremiumWarning,
    suggestion,
    warn,
)
from credmodels.estimation.model import Model
from credmodels.estimation.model_state import MODELS
from credmodels.estimation.results import Results
from credmodels.estimation.view import ModelView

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
    "DistributionFreeModel",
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
    #: Whether it estimates the variance between risks from different periods only.
    by_periods: bool = False

    @property
    def name(self) -> str:
        return f"{self.model} ({self.variant})" if self.variant else self.model

    def given(self, common: dict[str, Any]) -> dict[str, Any]:
        """Its arguments."""
        given = common | self.arguments
        uses_periods = "decay" in common or self.by_periods or self.model == "RecursiveCredibility"
        if not uses_periods:
            given.pop("time", None)
        # A likelihood takes the volume behind an average under statsmodels' name for it.
        takes = self._takes("from_formula")
        averaged = "weights" in given and given.keys().isdisjoint({"exposure", "counts"})
        if averaged and "weights" not in takes and "var_weights" in takes:
            given["var_weights"] = given.pop("weights")
        return {name: value for name, value in given.items() if value is not None}

    def refused(self, common: dict[str, Any], settings: dict[str, Any]) -> list[str]:
        """The options that it cannot take."""
        arguments = self.given(common).keys() - self._takes("from_formula")
        fit_takes = self._takes("fit")
        if self.by_periods:
            # A given constant leaves no variance to estimate.
            fit_takes.remove("k")
        return sorted(arguments | (settings.keys() - fit_takes))

    def fit_settings(self, settings: dict[str, Any]) -> dict[str, Any]:
        """The arguments of its ``fit``: the user's settings, and its own."""
        estimator = {"between": "periods"} if self.by_periods else {}
        return settings | self.fit | estimator

    def check(self, common: dict[str, Any], settings: dict[str, Any]) -> None:
        """Refuse options that it cannot take."""
        if refused := self.refused(common, settings):
            raise DataError(f"{self.model} cannot take {flag(refused[0])}.")

    def _takes(self, method: str) -> set[str]:
        return set(inspect.signature(getattr(MODELS[self.model], method)).parameters)


@dataclass
class Prepared:
    """A model that has accepted the data, with the options to fit it by."""

    model: Model
    settings: dict[str, Any]
    #: What ``from_formula`` was given beside the formula and the data.
    arguments: dict[str, Any]

    @property
    def view(self) -> ModelView:
        return ModelView(self.model)

    def fit(self) -> Results:
        if self.settings:
            return self.model.fit(**self.settings)
        return self.view.fit(self.model)

    def remade(self, formula: str, data: pd.DataFrame) -> "Prepared":
        """The same candidate, with another formula and other rows."""
        model = type(self.model).from_formula(formula, data, eval_env={}, **self.arguments)
        return replace(self, model=model)


def by_name(given: str) -> Candidate:
    """The model of this name, despite case, hyphens and aliases."""
    names = {name: name for name in MODELS if name not in _BASES and name.isalnum()} | _ALIASES
    folded = {name.casefold(): target for name, target in names.items()}
    key = given.casefold().replace("-", "").replace("_", "").replace("ü", "u")
    if key not in folded:
        raise DataError(f"There is no model {given!r}. {suggestion(given, names)}")
    return Candidate(folded[key])


def response_of(source: Source) -> Array:
    """The left side of a formula in every row, with NaN where it is blank."""
    values = source.response.evaluate(source.frame, learning=True)
    return numbers(values, source.response.code, source.frame.index)


def are_counts(response: Array) -> bool:
    """Whether a response looks like numbers of claims."""
    sizes = np.abs(response[np.isfinite(response) & (response != 0)])
    if not sizes.size:
        return True
    # A few fractions among small whole numbers are mistakes, which the count models will name.
    return bool(np.mean(sizes == np.rint(sizes)) > 0.8 and np.median(sizes) <= 100)


def kind_of(formula: str, data: pd.DataFrame, common: dict[str, Any]) -> str:
    """What the response is, from the options or else from its values."""
    if common.keys() & {"weights", "cap", "decay", "power", "permanent"}:
        return "ratio"
    if common.keys() & {"counts", "deductible", "limit"}:
        return "amount"
    source = from_formula(formula, data, {}, None)
    response = response_of(source)
    if are_counts(response):
        return "count"
    # A few zeros in a listing of claims are mistakes, which the severity models will name.
    most_zeros = 0 if "groups" in common else 0.02
    if common.keys() & {"exposure", "manual", "time"} or (response <= 0).mean() > most_zeros:
        say(f"Taking {source.response.code} as a total or ratio; --kind overrides.")
        return "ratio"
    say(f"Taking {source.response.code} as a claim amount; --kind overrides.")
    return "amount"


@dataclass
class _Shape:
    """What the choice of candidates needs to know of a table."""

    source: Source
    #: The nested groupings, outermost first, and the innermost one's rows.
    groups: list[str]
    risks: Grouping | None
    #: Whether there is more than one grouping.
    several: bool
    #: Whether the groups can measure their own noise.
    large: bool
    #: The arguments that leave a model only its innermost groups. One without credibility still
    #: needs those, to give each a premium. Groups in the formula cannot be changed.
    one_level: dict[str, Any]


def suitable(
    kind: str, formula: str, data: pd.DataFrame, common: dict[str, Any]
) -> list[Candidate]:
    """The candidates for this kind of response, with that which gives no credibility first."""
    source = from_formula(formula, data, {}, None)
    groups = (
        nested_and_crossed(source)[0]
        if source.bars
        else list(np.atleast_1d(common.get("groups", [])))
    )
    risks = group(source.labels(groups[-1]), None) if groups else None
    one_level = {"groups": groups[-1] if groups else None, "crossed": None, "heterogeneity": None}
    shape = _Shape(
        source,
        groups,
        risks,
        several=len(groups) > 1 or "crossed" in common,
        large=risks is not None and len(data) >= _LARGE * len(risks.labels),
        one_level={} if source.bars else one_level,
    )
    if shape.several and has_shrunk_terms(source):
        # Shrunk terms refuse several groupings. The user must hear that, and not be given the
        # only candidates left, which are those that ignore the outer groupings.
        shape.one_level = {}
    if kind == "count":
        return _for_counts(shape, common)
    if kind == "amount":
        return _for_amounts(shape)
    return _for_ratios(shape, common)


def has_shrunk_terms(source: Source) -> bool:
    return any(isinstance(factor, ShrunkFactor) for factor in source.factors)


def tweedie(grouped: bool) -> Candidate:
    """The model of total losses that has a likelihood, and so takes shrunk terms."""
    if grouped:
        return Candidate("GLMMCredibility", "tweedie", {"family": "tweedie"})
    return Candidate("Tweedie")


def _for_counts(shape: _Shape, common: dict[str, Any]) -> list[Candidate]:
    tried = [Candidate("Poisson", "", shape.one_level)]
    tried += map(Candidate, ["PoissonGamma", "PoissonInverseGaussian", "PoissonLognormal"])
    if shape.groups and not (shape.several and len(shape.source.frame) > _MANY):
        tried.append(Candidate("NegativeBinomialLognormal"))
    if shape.several and shape.one_level:
        tried.append(Candidate("PoissonLognormal", "one level", shape.one_level))
    if shape.large:
        return [*tried, Candidate("MultiplicativeCredibility", "", {"power": 1})]

    factors = [name for factor in shape.source.factors for name in factor.columns]
    if shape.risks is None or not factors or "heterogeneity" in common:
        return tried
    power = {"heterogeneity": "power"}
    tried += [Candidate(model, "power", power) for model in ("PoissonGamma", "PoissonLognormal")]
    if shape.one_level and not shape.several:
        cell = _cell(shape.source.frame, list(dict.fromkeys(factors)), shape.risks)
        if cell:
            nested = {"groups": [cell, shape.groups[-1]]}
            tried.append(Candidate("PoissonGamma", "cell, power", power | nested))
    return tried


def _for_amounts(shape: _Shape) -> list[Candidate]:
    tried = [Candidate(model, "", shape.one_level) for model in ("Gamma", "Exponential")]
    mixed = "ExponentialGamma ExponentialInverseGaussian ExponentialLognormal GammaGamma Lognormal"
    tried += map(Candidate, mixed.split())
    if not shape.groups:
        tried += [Candidate("Weibull", "", shape.one_level), Candidate("WeibullGamma")]
    if shape.large:
        tried.append(Candidate("MultiplicativeCredibility", "", {"power": 2}))
    return tried


def _for_ratios(shape: _Shape, common: dict[str, Any]) -> list[Candidate]:
    if not shape.groups:
        return [Candidate("Gamma" if _are_average_costs(shape.source, common) else "Tweedie")]
    tried = []
    if has_shrunk_terms(shape.source):
        # The distribution-free models below will refuse these terms, and say so.
        if _are_average_costs(shape.source, common):
            tried.append(Candidate("GammaGamma"))
        else:
            tried.append(tweedie(grouped=True))
    if shape.one_level or not shape.several:
        tariff_alone = {"k": math.inf}
        tried.append(
            Candidate("MultiplicativeCredibility", "no credibility", shape.one_level, tariff_alone)
        )
    tried.append(Candidate("HierarchicalCredibility" if shape.groups[1:] else "BuhlmannStraub"))
    tried.append(Candidate("MultiplicativeCredibility"))
    if "time" in common and not shape.several:
        tried.append(Candidate("MultiplicativeCredibility", "periods", by_periods=True))
        tried.append(Candidate("RecursiveCredibility"))
        tried.append(Candidate("RecursiveCredibility", "permanent", {"permanent": True}))
    return tried


def for_found_period(
    formula: str, data: pd.DataFrame, common: dict[str, Any], period: str
) -> list[Candidate]:
    """The candidate for ratios that takes a column of periods which ``rate`` has found itself."""
    # Blanks in a column that the user did not name must cost the other candidates no rows.
    if data[period].isna().any() or "decay" in common:
        return []
    time = {"time": period}
    with_time = suitable("ratio", formula, data, common | time)
    return [replace(each, arguments=time) for each in with_time if each.by_periods]


def _are_average_costs(source: Source, common: dict[str, Any]) -> bool:
    """Whether the response is positive wherever it has weight, and the weights count claims."""
    if "weights" not in common:
        return False
    weights = numbers(source.align(common["weights"], "weights"), "weights", source.frame.index)
    observed = weights > 0
    whole = weights[observed] == np.rint(weights[observed])
    return bool(whole.all() and not (response_of(source)[observed] <= 0).any())


def _cell(data: pd.DataFrame, factors: list[str], risks: Grouping) -> str | None:
    """The combination of the categorical factors, if it has many labels and no risk changes it."""
    names = [name for name in factors if data[name].dtype.kind not in "iufb" and ":" not in name]
    if len(names) < 2:
        return None
    cells = group(find_labels(data, ":".join(names)), None)
    many = 30 <= len(cells.labels) <= len(risks.labels) / 5
    complete = min(cells.codes.min(), risks.codes.min()) >= 0
    return ":".join(names) if many and complete and risks.lies_in(cells) else None


def prepare_all(
    candidates: list[Candidate],
    formula: str,
    data: pd.DataFrame,
    common: dict[str, Any],
    settings: dict[str, Any],
) -> dict[str, Prepared]:
    """The models by name, not yet fitted. One that refuses the data is left out, unless all do."""
    for candidate in candidates:
        candidate.check(common, settings)
    prepared, failures = {}, {}
    for candidate in candidates:
        progress(f"Preparing {candidate.name} ...")
        given = candidate.given(common)
        try:
            model = MODELS[candidate.model].from_formula(formula, data, eval_env={}, **given)
            prepared[candidate.name] = Prepared(model, candidate.fit_settings(settings), given)
        except DataError as error:
            failures[candidate.name] = error
    report_failures(failures, fatal=not prepared)
    return prepared


def fit_all(models: dict[str, Prepared]) -> dict[str, Results]:
    """The fits by name. A model that the data do not allow is left out, unless all are."""
    fits, failures = {}, {}
    for number, (name, prepared) in enumerate(models.items(), 1):
        progress(f"Fitting {name} ({number} of {len(models)}) ...")
        try:
            # Only the chosen fit's cautions matter, and they are given later.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BoundaryWarning)
                warnings.simplefilter("ignore", NegativePremiumWarning)
                warnings.filterwarnings("ignore", "Within a risk|freq_weights", FitWarning)
                fits[name] = prepared.fit()
        except DataError as error:
            failures[name] = error
    report_failures(failures, fatal=not fits)
    return fits


def report_failures(failures: dict[str, DataError], fatal: bool) -> None:
    """Say why each candidate was left out or, if none remains, raise the first reason."""
    if fatal:
        raise next(iter(failures.values()))
    for name, failure in failures.items():
        warn(f"{name} was left out: {failure}", FitWarning)
