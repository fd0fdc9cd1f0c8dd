"""Ranking fits by information criteria and by their error on a holdout."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..data.portfolio import Portfolio
from ..errors import ComparisonWarning, DroppedRowsWarning, FitWarning, listing, warn
from ..estimation.comparability import likelihood_kinds, require_same_data
from ..estimation.results import Results
from ..estimation.view import View


def named(results: Results | Iterable[Results] | Mapping[Any, Results]) -> dict[Any, Results]:
    """Fits by name; unnamed ones take that of their class."""
    if isinstance(results, Mapping):
        fits = dict(results)
    else:
        fits = {}
        for each in results if isinstance(results, Iterable) else [results]:
            stem = name = type(getattr(each, "model", each)).__name__
            while name in fits:
                name = f"{stem} ({sum(str(n).split()[0] == stem for n in fits) + 1})"
            fits[name] = each
    if not fits:
        raise ValueError("There are no results to compare.")
    for name, each in fits.items():
        View(each, name)
    return fits


def compare(
    results: Iterable[Results] | Mapping[Any, Results], holdout: Any = None, *, rule: str = "bayes"
) -> pd.DataFrame:
    """Rank fits to the same data.

    Parameters
    ----------
    results : list or dict
        The fits, by name if a dict.
    holdout : DataFrame, optional
        Later rows, with the fitted columns. Each model prices them from its fitted experience.
    rule : {"bayes", "buhlmann", "plugin"}
        The premium rule of the mixed distributions on the holdout.

    Returns
    -------
    DataFrame
        Sorted by AIC: the number of parameters ``k``, ``llf``, ``aic``, ``bic``, ``delta_aic`` and
        the Akaike ``weight``. A holdout adds ``mse``, the mean ``deviance`` (gamma for amounts,
        else Poisson) and ``balance``, predicted over actual. Likelihoods of different kinds are
        ranked apart and named in a column ``likelihood``, with a `ComparisonWarning`.

    Raises
    ------
    DataError
        If the fits are to different data.
    """
    fits = named(results)
    require_same_data(fits)
    rows = [[each.k_params, each.llf, each.aic, each.bic] for each in fits.values()]
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, index=index, columns=["k", "llf", "aic", "bic"])
    kinds = likelihood_kinds(fits)
    table["delta_aic"] = table["aic"] - table["aic"].groupby(kinds).transform("min")
    odds = np.exp(-table["delta_aic"] / 2)
    table["weight"] = odds / odds.groupby(kinds).transform("sum")
    if holdout is not None:
        table[["mse", "deviance", "balance"]] = _score(list(fits.values()), holdout, rule)
    if len(set(kinds)) > 1:
        table["likelihood"] = kinds
        warn(
            f"These likelihoods are of different kinds ({'; '.join(dict.fromkeys(kinds))}), so AIC "
            "ranks only within each kind. Compare across kinds on a holdout.",
            ComparisonWarning,
        )
    doubtful = [name for name, each in fits.items() if not each.converged]
    if doubtful:
        warn(f"{listing(doubtful)} did not converge, so may rank too low.", ComparisonWarning)
    flattered = [name for name, each in fits.items() if "dispersion" in View(each).record.cautions]
    if flattered and len(fits) > 1:
        warn(
            f"{listing(flattered)} took noise within risks for differences between them, which "
            "AIC rewards. Prefer another model, or judge by a holdout.",
            FitWarning,
        )
    return table.iloc[np.lexsort([table["aic"].round(6), pd.factorize(kinds)[0]])]


def read_holdout(fits: list[Results], holdout: Any) -> list[Portfolio]:
    """Each fit's reading of a holdout, in the rows that all of them can use."""
    samples = [View(fits[0]).layout.read(holdout)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DroppedRowsWarning)
        samples += [View(each).layout.read(holdout) for each in fits[1:]]
    masks = [each.kept for each in samples if each.kept is not None]
    if not masks:
        return samples
    common = np.logical_and.reduce(masks)
    if (lost := len(samples[0].y) - common.sum()) > 0:
        warn(f"Dropped {lost} holdout rows that some of the models cannot use.", DroppedRowsWarning)
    return [e.take(np.flatnonzero(common if e.kept is None else common[e.kept])) for e in samples]


def _score(fits: list[Results], holdout: Any, rule: str) -> Array:
    samples, scores = read_holdout(fits, holdout), []
    response = max((View(each).response for each in fits), key=lambda each: each.power)
    # Ratios are scored as weighted ratios, unless they must be compared with totals.
    as_ratios = all("weights" in each.columns for each in samples)
    for fit, rows in zip(fits, samples, strict=True):
        actual, expected = (
            np.minimum(rows.y, rows.get("limit", np.inf)),
            View(fit).expected(rows, rule),
        )
        weights, volume = rows.get("freq_weights", 1), rows.get("weights", 1)
        if as_ratios:
            # One measure for all: a model must not choose the weights that it is scored by.
            weights = weights * samples[0].columns["weights"]
        else:
            actual, expected = actual * volume, expected * volume
        with np.errstate(all="ignore"):
            deviance = rows.get("counts", 1) * response.deviance(actual, expected)
            means = np.average([(actual - expected) ** 2, deviance, expected, actual], 1, weights)
            scores.append([means[0], means[1], means[2] / means[3]])
    return np.array(scores)
