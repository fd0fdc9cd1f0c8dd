"""The rating factors' effects, as a tariff shows them."""

import numpy as np
import pandas as pd

from .._types import Array
from ..estimation.inference import critical_value
from ..estimation.results import Results
from ..estimation.view import View


def relativities(results: Results, alpha: float = 0.05) -> pd.DataFrame:
    """Each rating factor's multiplier on the premium, with its interval.

    Parameters
    ----------
    results : Results
        A fitted model.
    alpha : float
        One less the coverage.

    Returns
    -------
    DataFrame
        ``relativity``, ``lower`` and ``upper`` by term and level, reference levels included. A
        numeric term's is for one unit. A distribution-free model is additive, so it has an
        ``effect`` in place of a relativity.
    """
    view = View(results)
    coding, identity = view.layout.coding, np.eye(len(results.params))
    alone = {coding.factors[p[0][0]].code: p[0] for p in coding.products if len(p) == 1}
    rows: dict[tuple[str, str], Array] = {}
    for term, (start, stop) in coding.terms.items():
        place, contrast = alone.get(term, (0, None))
        if contrast is not None:
            levels = zip(
                coding.factors[place].levels or [], contrast @ identity[start:stop], strict=True
            )
            rows |= {(term, str(level)): row for level, row in levels}
        elif term not in ("Intercept", "const"):
            names = enumerate(coding.names[start:stop], start)
            rows |= {(term, "" if name == term else name): identity[at] for at, name in names}
    weights = np.array(list(rows.values())).reshape(len(rows), len(identity))
    effect = weights @ results.params.to_numpy()
    se = np.sqrt(np.diag(results.cov_params(weights))) if rows else effect
    table = effect[:, None] + critical_value(alpha) * se[:, None] * [0, -1, 1]
    index = pd.MultiIndex.from_arrays(
        [[key[at] for key in rows] for at in (0, 1)], names=["term", "level"]
    )
    return pd.DataFrame(view.link.inverse(table), index, [view.link.effect, "lower", "upper"])
