"""Ranking fits by information criteria and by their error on a holdout."""

from __future__ import annotations

from collections import Counter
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
    """Put one fit, a list or a dict of fits into a dict by name.

    A fit without a name takes that of its model's class. ``check`` is called with each fit and its
    name, and raises an error if it is not what the caller needs.
    """
    if isinstance(results, Mapping):
        fits = dict(results)
    elif isinstance(results, Iterable):
        fits = _named_by_class(results)
    else:
        fits = _named_by_class([results])
    if not fits:
        raise ValueError("There are no results to compare.")
    for name, fit in fits.items():
        check(fit, name)
    return fits


def _named_by_class(results: Iterable[Any]) -> dict[str, Any]:
    """Name fits by their models' classes, as in "Poisson", "Poisson (2)" and "Poisson (3)"."""
    fits = {}
    uses: Counter[str] = Counter()
    for fit in results:
        name = type(getattr(fit, "model", fit)).__name__
        uses[name] += 1
        if uses[name] > 1:
            name = f"{name} ({uses[name]})"
        fits[name] = fit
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
        Sorted by AIC: the number of parameters ``k``, in which a shrunk term counts its effective
        degrees of freedom; ``llf``, ``aic``, ``bic``, ``delta_aic`` and the Akaike ``weight``.
        A holdout adds ``mse``, the mean ``deviance`` (gamma for amounts,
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
    rows = [[fit.k_params, fit.llf, fit.aic, fit.bic] for fit in fits.values()]
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, index=index, columns=["k", "llf", "aic", "bic"])

    # Within a kind of likelihood, the Akaike weights are proportional to exp(-delta_aic / 2).
    kinds = likelihood_kinds(fits)
    best_aic = table["aic"].groupby(kinds).transform("min")
    table["delta_aic"] = table["aic"] - best_aic
    relative_likelihood = np.exp(-table["delta_aic"] / 2)
    table["weight"] = relative_likelihood / relative_likelihood.groupby(kinds).transform("sum")

    if holdout is not None:
        measures = ["mse", "deviance", "balance"]
        scores = score(fits, holdout, rule).table()
        table[measures] = scores[measures].to_numpy()
    if len(set(kinds)) > 1:
        table["likelihood"] = kinds
        warn(
            f"These likelihoods are of different kinds ({'; '.join(dict.fromkeys(kinds))}), so AIC "
            "ranks only within each kind. Compare across kinds on a holdout.",
            ComparisonWarning,
        )
    _warn_of_unreliable_ranks(fits)

    # The rows are sorted by kind and then by AIC. Rounding keeps tied fits in the user's order.
    kind_codes, _ = pd.factorize(kinds)
    return table.iloc[np.lexsort([table["aic"].round(6), kind_codes])]


def _warn_of_unreliable_ranks(fits: Mapping[Any, Results]) -> None:
    """Warn of the fits that AIC may rank too low or too high."""
    unconverged = [name for name, fit in fits.items() if not fit.converged]
    if unconverged:
        warn(f"{listing(unconverged)} did not converge, so may rank too low.", ComparisonWarning)
    overdispersed = [
        name for name, fit in fits.items() if "dispersion" in View(fit).record.cautions
    ]
    if overdispersed and len(fits) > 1:
        warn(
            f"{listing(overdispersed)} took noise within risks for differences between them, which "
            "AIC rewards. Prefer another model, or judge by a holdout.",
            FitWarning,
        )
