"""The ``rate`` command."""

import argparse
import inspect
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._optional import require
from ..comparison.ranking import compare
from ..data.columns import numbers
from ..data.sources import formula_columns, from_formula
from ..errors import BoundaryWarning, DataError, FitWarning, listing, suggestion
from ..estimation.model import MODELS
from ..estimation.view import View
from ..files.claims import attach_claims
from ..files.writer import check_suffix
from ..reporting.report import write_report
from .console import check_outputs, emit, is_workbook, number_or_name, open_table, progress, say

ROLES = {
    "exposure": "the volume behind each count or total",
    "weights": "the volume behind each ratio",
    "time": "each row's period, for recursive credibility",
    "offset": "a known term of the linear predictor",
    "freq_weights": "how many times each row occurs",
    "counts": "the number of claims in each amount",
    "deductible": "the deductible of each amount, or one number",
    "limit": "the limit of each amount, or one number",
}
CLAIMS = {
    "amount": "each claim's amount",
    "date": "each claim's date",
    "start": "the first day of each policy row",
    "end": "its last day",
    "cap": "the most that one claim counts for",
}
_ALIASES = {"NegativeBinomial": "PoissonGamma", "Pareto": "ExponentialGamma"}
_BASES = (
    "LikelihoodModel",
    "MixedModel",
    "CountModel",
    "SeverityModel",
    "FreeModel",
    "LinearModel",
)


def rate(options: argparse.Namespace) -> None:
    """Fit the suitable models to a table, rank them, and price every risk."""
    inputs = [options.file, options.holdout, options.claims]
    check_outputs(inputs, [options.out, options.report, options.save])
    for name in ("on", *CLAIMS):
        if getattr(options, name) and not options.claims:
            raise DataError(f"--{name} needs --claims.")
    if options.out:
        check_suffix(options.out)
    if options.report:
        require("matplotlib.figure", "plot")
    chosen = [_model_name(name) for name in options.model or ()]
    roles = {r: number_or_name(v) for r in ROLES if (v := getattr(options, r)) is not None}
    names = [
        *formula_columns(options.formula),
        *(e for name in options.groups + options.crossed for e in name.split(":")),
        *formula_columns(
            f"1 {options.heterogeneity}".replace("1 ~", "I(1) ~")
            if "~" in (options.heterogeneity or "")
            else "I(1) ~ 1"
        ),
        *(v for v in roles.values() if isinstance(v, str)),
    ]
    data, others = _read(options.file, names, options, bool(options.claims))
    holdout = options.holdout and _read(options.holdout, names, options, False)[0]
    if options.groups:
        roles["groups"] = options.groups if len(options.groups) > 1 else options.groups[0]

    roles |= {
        name: value for name in ("crossed", "heterogeneity") if (value := getattr(options, name))
    }
    fits = _fit_all(chosen or _suitable(options, data, roles), options.formula, data, roles)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        ranking = compare(fits, holdout, rule=options.rule)
    name = _choose(ranking, fits)
    best = fits[name]
    View(best).record.announce()
    premiums = best.premiums(options.rule, **({"level": options.level} if options.level else {}))
    if period := premiums.attrs.get("period"):
        say(f"The premiums are at {period}. For another period, use --save and predict.")
    premiums = _labelled(premiums.rename_axis(columns=None), bool(options.groups), others)

    # Files come first: a reader that stops early, such as head, must not leave old ones in place.
    written = []
    if options.report:
        progress("Drawing the report ...")
        write_report(fits, options.report, holdout=holdout, chosen=name, rule=options.rule)
        written.append(f"Wrote the report to {options.report}")
    if options.save:
        best.save(options.save)
        written.append(f"Saved {name} to {options.save}")
    if options.out:
        written += emit(premiums, options.out)

    progress()
    screen = sys.stderr if options.out == "-" else sys.stdout
    print(ranking.to_string(float_format="{:.4f}".format), best.summary(), sep="\n\n", file=screen)
    if not options.out:
        print(f"\nThe first premiums; --out writes all {len(premiums):,}:")
        print(premiums.head(10).to_string(index=False))
    say(*written)


def _choose(ranking: pd.DataFrame, fits: dict[str, Any]) -> str:
    """The best by AIC of the converged models, among those that pass the dispersion check."""
    converged = [name for name in ranking.index if fits[name].converged]
    if not converged:
        raise DataError("No model converged, so there are no premiums. Try a simpler formula.")
    chosen = min(converged, key=lambda name: "dispersion" in View(fits[name]).record.cautions)
    if passed := converged[: converged.index(chosen)]:
        say(
            f"warning: Passed over {listing(passed)} for {chosen}, despite a better AIC. "
            + View(fits[passed[0]]).record.cautions["dispersion"]
        )
    return chosen


def _read(
    path: str, names: list[str], options: argparse.Namespace, joined: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns in use and, to label the premiums when there are no groups, the others."""
    keys = options.on or options.groups
    if joined:
        dates = [each for each in (options.start, options.end) if each]
        names = [name for name in (*names, *keys, *dates) if name not in ("claims", "amount")]
    with open_table(path, names, options) as table:
        wanted = table.match(names)
        labels = table.match(
            {*keys, *options.groups} - {*formula_columns(options.formula)}, optional=True
        )
        frame = table.frame(wanted, options.decimal, table.match(options.text), labels)
        rest = [at for at in range(len(table.names)) if at not in wanted and not options.groups]
        others = table.as_found(rest, is_workbook(options.out))
    frame = _with_claims(frame, keys, options) if joined else frame
    index = pd.RangeIndex(1, len(frame) + 1, name="row")
    return frame.set_axis(index), others.reindex(frame.index).set_axis(index)


def _with_claims(
    policies: pd.DataFrame, keys: list[str], options: argparse.Namespace
) -> pd.DataFrame:
    if not keys:
        raise DataError("--claims needs --on or --groups, the column that both files share.")
    names = [name for name in (*keys, options.amount, options.date) if name]
    # The line of the header, and the sheet, are the policies' own.
    own = argparse.Namespace(**vars(options) | {"header": None, "sheet": options.claims_sheet})
    with open_table(options.claims, names, own) as table:
        text = table.match(options.text, optional=True)
        claims = table.frame(table.match(names), options.decimal, text, table.match(keys))
    claims.index += 1
    given = {name: getattr(options, name) for name in CLAIMS}
    joined = attach_claims(policies.set_axis(policies.index + 1), claims, on=keys, **given)
    say(joined.attrs.pop("reconciliation"))
    return joined.set_axis(policies.index)


def _labelled(premiums: pd.DataFrame, grouped: bool, others: pd.DataFrame) -> pd.DataFrame:
    if not grouped:
        premiums = pd.concat([others.loc[premiums.index], premiums], axis=1)
    return premiums.reset_index(allow_duplicates=True)


def _model_name(given: str) -> str:
    names = {name: name for name in MODELS if name not in _BASES and "." not in name} | _ALIASES
    folded = {name.casefold(): target for name, target in names.items()}
    key = given.casefold().replace("-", "").replace("_", "").replace("ü", "u")
    if key not in folded:
        raise DataError(f"There is no model {given!r}. {suggestion(given, names)}")
    return folded[key]


def _suitable(options: argparse.Namespace, data: pd.DataFrame, roles: dict[str, Any]) -> list[str]:
    kind = options.kind or _kind(options.formula, data, roles)
    if kind == "count":
        counts = ["Poisson", "PoissonGamma", "PoissonInverseGaussian", "PoissonLognormal"]
        return counts + ["NegativeBinomialLognormal"] * ("groups" in roles)
    if kind == "ratio":
        if len(options.groups) > 1:
            return ["HierarchicalCredibility"]
        return ["RecursiveCredibility" if "time" in roles else "BuhlmannStraub"]
    amounts = [
        "Exponential",
        "ExponentialGamma",
        "ExponentialInverseGaussian",
        "ExponentialLognormal",
    ]
    if not roles.keys() & {"deductible", "limit"}:
        amounts += ["Gamma", "GammaGamma"] + ["Lognormal"] * ("counts" not in roles)
    return amounts


def _kind(formula: str, data: pd.DataFrame, roles: dict[str, Any]) -> str:
    """What the response is, from the options or else from its values."""
    if roles.keys() & {"weights", "time"} or isinstance(roles.get("groups"), list):
        return "ratio"
    if roles.keys() & {"counts", "deductible", "limit"}:
        return "amount"
    response = from_formula(formula, data, {}, None).response
    y = numbers(response.evaluate(data, learning=True), response.code, data.index)
    sizes = np.abs(y[np.isfinite(y) & (y != 0)])
    # A few fractions among small whole numbers are mistakes, which the count models will name.
    if not sizes.size or (np.mean(sizes == np.rint(sizes)) > 0.8 and np.median(sizes) <= 100):
        return "count"
    kind = "ratio" if "exposure" in roles or ("groups" in roles and (y <= 0).any()) else "amount"
    meaning = "a claim amount" if kind == "amount" else "a total or ratio"
    say(f"Taking {response.code} as {meaning}; --kind overrides.")
    return kind


def _fit_all(
    names: list[str], formula: str, data: pd.DataFrame, roles: dict[str, Any]
) -> dict[str, Any]:
    fits, failures = {}, {}
    for number, name in enumerate(names, 1):
        progress(f"Fitting {name} ({number} of {len(names)}) ...")
        for role in roles.keys() - inspect.signature(MODELS[name]).parameters.keys():
            raise DataError(f"{name} cannot take --{role.replace('_', '-')}.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BoundaryWarning)
                warnings.simplefilter("ignore", FitWarning)
                model = MODELS[name].from_formula(formula, data, eval_env={}, **roles)
                covariates = name == "HierarchicalCredibility" and len(model.exog_names) > 1
                fits[name] = model.fit(method="reml") if covariates else model.fit()
        except DataError as error:
            failures[name] = error
    if not fits:
        raise next(iter(failures.values()))
    for name, failure in failures.items():
        say(f"warning: {name} was left out: {failure}")
    return fits
