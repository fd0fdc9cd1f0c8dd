"""The tail of a severity: where `Spliced` is tried, and which fits miss the claims' mean."""

import argparse
from typing import Any

import numpy as np

from credmodels.cli.rating import candidates
from credmodels.cli.rating.candidates import Candidate
from credmodels.data.values.quantiles import quantile_share
from credmodels.errors import DataError, UndefinedMomentError, silenced
from credmodels.estimation.results import Results
from credmodels.estimation.view import View
from credmodels.pricing.limits import limit_table

SPLICED = "Spliced"
#: A fitted mean may be this share from the claims' own, or two standard errors if that is more.
_MEAN_ERROR = 0.1
#: Fewer claims leave too few above the usual threshold for `Spliced` to be tried unasked.
_FEWEST_CLAIMS = 500


def check_options(options: argparse.Namespace) -> None:
    """Refuse a threshold that no model would use, and a tail that a cap would remove."""
    if options.threshold is not None:
        quantile_share("--threshold", options.threshold)
        if options.severity and not severity_is_spliced(options):
            raise DataError("With --severity, --threshold needs --severity-model Spliced.")
    if severity_is_spliced(options) and options.claim_cap is not None:
        raise DataError("Spliced fits the tail that --claim-cap removes. Leave out one of them.")


def severity_is_spliced(options: argparse.Namespace) -> bool:
    """Whether ``--severity-model`` names the model that is fitted to single claims."""
    name = options.severity_model
    return bool(name) and candidates.by_name(name).model == SPLICED


def spliced_candidates(
    options: argparse.Namespace, common: dict[str, Any], n_rows: int
) -> list[Candidate]:
    """Offer `Spliced` for a listing of single claims without groups, limits or deductibles."""
    spliced = Candidate(SPLICED)
    if options.threshold is not None:
        return [spliced]
    is_listing = not ("|" in options.formula or options.claims or spliced.refused(common, {}))
    # It takes no shrunk terms, and its relativities make no tariff.
    has_no_use = options.shrink or options.tariff
    return [spliced] if is_listing and n_rows >= _FEWEST_CLAIMS and not has_no_use else []


def missed_mean(fit: Results, by_limit: bool) -> str | None:
    """Give the objection to a severity whose mean misses the claims' own; None if there is none.

    A table by limit charges no unlimited mean, so there the fit is taken up to the largest claim.
    """
    view = View(fit)
    if not view.response.is_amount:
        return None
    rows = view.rows
    amounts = np.minimum(rows.y, rows.get("limit", np.inf))
    total = rows.weights @ amounts
    deviations = amounts - rows.volume * total / (rows.weights @ rows.volume)
    relative_error = np.sqrt(rows.weights @ deviations**2) / total

    ratio = np.nan
    try:
        with silenced():
            if by_limit:
                at_largest = limit_table(view, [amounts.max()]).iloc[0]
                ratio = at_largest["lev"] / at_largest["observed"]
            if np.isnan(ratio):
                ratio = rows.weights @ view.expected(rows) / total
    except UndefinedMomentError:
        return None
    allowed = max(_MEAN_ERROR, 2 * relative_error)
    if not abs(ratio - 1) > allowed:
        return None
    return f"a mean that misses the claims' own by more than {allowed:.0%}"
