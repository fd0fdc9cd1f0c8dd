"""The rating factors' effects, as a tariff shows them."""

from contextlib import suppress

import numpy as np
import pandas as pd

from .._types import Array
from ..data.labels import natural_order
from ..errors import DataError, check_choice
from ..estimation.inference import critical_value
from ..estimation.results import Results
from ..estimation.view import View


def relativities(results: Results, alpha: float = 0.05, *, base: str = "reference") -> pd.DataFrame:
    """Each rating factor's multiplier on the premium, with its interval.

    Parameters
    ----------
    results : Results
        A fitted model.
    alpha : float
        One less the coverage.
    base : {"reference", "largest"}
        The level that each factor is relative to: the formula's, or that with the most exposure.
        The second also puts the levels in natural order and shows their ``exposure``. It gives a
        spline or a polynomial at some of its values, relative to the median, if the rows are held.

    Returns
    -------
    DataFrame
        ``relativity``, ``lower`` and ``upper`` by term and level, reference levels included. A
        numeric term's is for one unit. An additive model has an ``effect`` in place of a
        relativity.
    """
    check_choice("base", base, ("reference", "largest"))
    view, largest = View(results), base == "largest"
    coding, identity = view.layout.coding, np.eye(len(results.params))
    factors = coding.main_effects(len(identity))
    rows: dict[tuple[str, str], Array] = {}
    volumes, shapes = dict[tuple[str, str], float](), curves(view, 9) if largest else {}
    drawn = np.any([np.abs(each).sum(axis=0) for _, each in shapes.values()], axis=0) | np.zeros(
        len(identity), bool
    )
    for term, (start, stop) in coding.terms.items():
        if term in factors:
            place, weights = factors[term]
            levels = coding.factors[place].levels or []
            own = view.exposures[place] if largest else None
            for at in range(len(levels)) if own is None else natural_order(levels):
                rows[key := (term, str(levels[at]))] = weights[at] - (
                    0 if own is None else weights[own.argmax()]
                )
                volumes[key] = np.nan if own is None else own[at]
        elif term not in ("Intercept", "const") and not drawn[start:stop].any():
            names = enumerate(coding.names[start:stop], start)
            rows |= {(term, "" if name == term else name): identity[at] for at, name in names}
    for name, (values, weights) in shapes.items():
        rows |= {(name, f"{x:.4g}"): row for x, row in zip(values, weights, strict=True)}
    table = effects(view, np.array(list(rows.values())).reshape(len(rows), len(identity)), alpha)
    table.index = pd.MultiIndex.from_arrays(
        [[key[at] for key in rows] for at in (0, 1)], names=["term", "level"]
    )
    return table.assign(exposure=[volumes.get(key, np.nan) for key in rows]) if largest else table


def effects(view: View, weights: Array, alpha: float = 0.05) -> pd.DataFrame:
    """Combinations of the parameters, through the link, with their intervals."""
    effect = weights @ view.results.params.fillna(0).to_numpy()
    se = np.sqrt(np.diag(view.results.cov_params(weights))) if len(weights) else effect
    table = effect[:, None] + critical_value(alpha) * se[:, None] * [0, -1, 1]
    return pd.DataFrame(view.link.inverse(table), columns=[view.link.effect, "lower", "upper"])


def curves(view: View, points: int) -> dict[str, tuple[Array, Array]]:
    """For each number that has several columns: some of its values, and the design there less that
    at its median."""
    coding, found = view.layout.coding, {}
    frame = view.fitted_frame() if view.holds_rows else pd.DataFrame()
    numeric = {e.columns[0] for e in coding.factors if e.levels is None and len(e.columns) == 1}
    for name in (e for e in view.layout.factor_columns if e in numeric and e in frame.columns):
        with suppress(DataError, TypeError):
            shares = np.r_[0.5, np.linspace(0.005, 0.995, points)]
            middle, *values = np.quantile(frame[name].to_numpy(float), shares, method="lower")
            columns, centre = coding.columns_of(name, middle)
            if len(columns) > 1:
                found[name] = (
                    np.unique(values),
                    np.zeros((len({*values}), len(view.results.params))),
                )
                found[name][1][:, columns] = [
                    coding.columns_of(name, x)[1] - centre for x in found[name][0]
                ]
    return found
