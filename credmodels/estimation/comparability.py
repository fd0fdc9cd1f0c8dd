"""Whether fits are to the same data, and whether their likelihoods measure the same thing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._types import Array
from ..data.signature import same
from ..errors import DataError
from .results import Results


def require_same_data(fits: Mapping[Any, Results]) -> None:
    """Refuse fits whose responses differ."""
    (first_name, first), *others = fits.items()
    for name, other in others:
        if not np.isclose(first.nobs, other.nobs, rtol=1e-12, atol=0):
            why = f"they have {first.nobs:.12g} and {other.nobs:.12g} rows"
        elif not any(
            np.allclose(a, b, rtol=1e-10, atol=1e-12 * a[1] ** 2 / first.nobs)
            for a in first.model._fingerprints
            for b in other.model._fingerprints
        ):
            why = "their responses differ"
        else:
            continue
        raise DataError(
            f"{first_name} and {name} were fitted to different data: {why}. Fit both to the same "
            "rows, dropping first those that either has missing values in."
        )


def likelihood_kinds(fits: Mapping[Any, Results]) -> Array:
    """What each likelihood is of. Under other weights or another cover, it is of something else."""
    kinds, seen = [], dict[str, list[tuple[Any, Results]]]()
    for name, fit in fits.items():
        earlier = seen.setdefault(fit._measure, [])
        first = next((other for other, each in earlier if not _other_terms(fit, each)), name)
        if first == name:
            earlier.append((name, fit))
        roles = _other_terms(fit, earlier[0][1])
        kinds.append(f"{fit._measure}, with the {roles} of {first}" if roles else fit._measure)
    return np.array(kinds)


def _other_terms(first: Results, second: Results) -> str:
    """The roles that change what a likelihood measures, and differ between two fits."""
    if first is second or first.model._response.is_count:
        return ""
    ours, theirs = first.model._signature, second.model._signature
    if ours is None or theirs is None:
        return ""
    shared = ours["roles"].keys() & theirs["roles"].keys() & {"weights", "deductible", "limit"}
    return " and ".join(r for r in sorted(shared) if not same(ours["roles"][r], theirs["roles"][r]))
