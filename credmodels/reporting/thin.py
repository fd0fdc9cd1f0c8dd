"""Naming the levels of plain factors that have too few claims for their relativities."""

from collections.abc import Iterator

import numpy as np

from credmodels._types import Array
from credmodels.data.values.columns import combine
from credmodels.data.values.labels import spell
from credmodels.errors import listing
from credmodels.estimation.view import View
from credmodels.reporting.verdict import Finding, Gravity, Study

#: A frequency from n claims has a relative error of 1 / sqrt(n). At 30 claims, its 95% interval
#: runs from 30% below the estimate to 43% above.
_FEWEST_CLAIMS = 30
_TERMS_NAMED = 4
_LEVELS_NAMED = 4


def thin_levels(study: Study, flag: str | None = None) -> list[Finding]:
    """Make the finding that some levels are thin, if any are. ``flag`` is a remedy to suggest."""
    view = View(study.fit)
    claims = _claims_by_row(view)
    if claims is None:
        return []
    descriptions = []
    for term, thin in _thin_by_term(view, claims):
        levels = [f"{label} ({count:.0f})" for label, count in thin]
        descriptions.append(f"{term} at {listing(levels, _LEVELS_NAMED)}")
    if not descriptions:
        return []

    named = "; ".join(descriptions[:_TERMS_NAMED])
    if len(descriptions) > _TERMS_NAMED:
        named += f"; and levels of {len(descriptions) - _TERMS_NAMED} more terms"
    unit = "claims" if view.response.is_count or view.response.is_amount else "rows with a loss"
    remedy = f"Try {flag}" if flag else "Write shrink(x) in the formula"
    words = (
        f"{study.prefix}Some levels are thin, with fewer than {_FEWEST_CLAIMS} {unit} behind their "
        f"relativities: {named}. {remedy}, which gives each level only the credibility it earns."
    )
    return [Finding(words, Gravity.CAVEAT)]


def _claims_by_row(view: View) -> Array | None:
    """Count each row's claims; None if the data do not show them."""
    rows = view.rows
    if view.response.is_count:
        return rows.weights * rows.y
    if view.response.is_amount:
        return rows.weights * rows.volume
    # Where most rows have no loss, a row with one stands for about one claim.
    has_loss = rows.y != 0
    if has_loss.mean() > 0.5:
        return None
    return rows.get("freq_weights", 1) * has_loss


def _thin_by_term(view: View, claims: Array) -> Iterator[tuple[str, list[tuple[str, float]]]]:
    """Yield each plain term that has thin levels or cells, with their claims, the fewest first."""
    design = view.rows.design
    coding = design.coding
    claims_by_cell = design.totals(claims)
    shrunk = {factor.code for factor in coding.shrunk}
    # --shrink leaves the levels of periods alone.
    categorical = [
        place
        for place, factor in enumerate(coding.factors)
        if factor.levels is not None and not factor.is_latest and factor.code not in shrunk
    ]
    terms = [
        tuple(place for place, _ in product if place in categorical) for product in coding.products
    ]
    for places in dict.fromkeys(filter(None, terms)):
        level_of_cell, examples = combine(
            [design.values[place] for place in places], design.n_cells
        )
        totals = np.bincount(level_of_cell, claims_by_cell)
        thin = []
        for level in np.argsort(totals, kind="stable")[: np.count_nonzero(totals < _FEWEST_CLAIMS)]:
            labels = [
                spell((coding.factors[place].levels or [])[design.values[place][examples[level]]])
                for place in places
            ]
            thin.append((":".join(labels), totals[level]))
        if thin and len(totals) > 1:
            yield ":".join(coding.factors[place].code for place in places), thin
