"""Ranking fits by information criteria and by their error on a holdout."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from credmodels.comparison.scores import score
from credmodels.errors import ComparisonWarning, FitWarning, listing, warn
from credmodels.estimation.inference.nesting import likelihood_kinds, require_same_data
from credmodels.estimation.results import Results
from credmodels.estimation.view import View


def named(results: Any, check: Callable[[Any, Any], object] = View) -> dict[Any, Any]:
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
        check(each, name)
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
        of power 1.5 beside a Tweedie model, else Poisson) and ``balance``, predicted over actual.
        Likelihoods of different kinds are ranked apart and named in a column ``likelihood``, with a
        `ComparisonWarning`.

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
        scores = score(fits, holdout, rule).table()
        table[["mse", "deviance", "balance"]] = scores[["mse", "deviance", "balance"]].to_numpy()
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
