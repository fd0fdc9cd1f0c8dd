"""What a fit found for its shrunk terms: the levels' effects, the variances, and the errors.

The errors of the parameters and of the effects are correlated, above all because the intercept
moves against the effects' mean. With independent standard normal ε, they are

    parameters' error = params_root·ε,    effects' error = effects_root·ε + δ,

where δ is the effects' error given the parameters. Its covariance is ``(H + S)⁻¹``, for the
information H in the effects and the priors' precision S. `variances` has the method.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from credmodels._cached import cached_property
from credmodels._types import Array, State
from credmodels.data.formula.design import Coding
from credmodels.errors import listing
from credmodels.estimation.fitting.optimiser import Optimum
from credmodels.estimation.fitting.sparse_inverse import SparseInverse
from credmodels.estimation.fitting.variances import Priors

#: This stands for a variance of zero in a precision.
_TINY_VARIANCE = 1e-30


@dataclass
class Shrinkage:
    """The estimates of the shrunk terms. Their levels lie end to end, in the formula's order."""

    #: By term: its number of levels, whether it is a smooth, its variance and its edf.
    sizes: list[int]
    are_smooth: list[bool]
    variances: Array
    edf: Array
    #: The variances from which intervals come. They differ from the estimates only at zero.
    plausible_variances: Array
    #: What each level adds to the linear predictor.
    effects: Array
    #: H, which is sparse; shape (levels, levels).
    information: Any
    #: Their shapes are (levels, parameters) and (parameters, parameters).
    effects_root: Array
    params_root: Array

    @cached_property
    def priors(self) -> Priors:
        return Priors(self.sizes, self.are_smooth)

    @cached_property
    def _given_params(self) -> SparseInverse:
        variances = np.maximum(self.plausible_variances, _TINY_VARIANCE)
        return self.priors.posterior(self.information, variances)

    def variance_of(self, in_params: Array, in_effects: Any) -> Array:
        """The variance of each of some sums of parameters and effects.

        The arguments hold the sums' weights, with a row for each sum. ``in_effects`` is sparse.
        """
        shared = in_params @ self.params_root + in_effects @ self.effects_root
        return (shared**2).sum(axis=1) + self._given_params.quadratic(in_effects)

    @property
    def covariance_with_params(self) -> Array:
        """The covariance (levels, parameters) of the effects with the parameters."""
        return self.effects_root @ self.params_root.T

    @cached_property
    def credibility(self) -> Array:
        """Each level's ``z = H/(H + m/v)``, where H is the level's own information.

        The level is drawn toward m others: its neighbouring bands, or else the one mean of zero.
        For counts H is the fitted claims, so this is Bühlmann's formula.
        """
        neighbours = np.ones(len(self.effects))
        for span, is_smooth in zip(self.priors.spans, self.are_smooth, strict=True):
            if is_smooth:
                neighbours[span][1:-1] = 2
        signal = self.information.diagonal().clip(0) * np.repeat(self.variances, self.sizes)
        return signal / (signal + neighbours)

    def state(self) -> State:
        """The saved form, which holds the upper triangle of the information."""
        state = {declared.name: getattr(self, declared.name) for declared in fields(self)}
        upper = sparse.triu(self.information, format="coo")
        state["information"] = {"rows": upper.row, "columns": upper.col, "values": upper.data}
        return state

    @classmethod
    def from_state(cls, state: State) -> Shrinkage:
        """The inverse of `state`."""
        saved = state["information"]
        size = len(state["effects"])
        entries = (saved["values"], (saved["rows"], saved["columns"]))
        upper = sparse.csr_array(entries, shape=(size, size))
        return cls(**state | {"information": symmetric(upper)})


class ShrunkOptimum(NamedTuple):
    """The end of a fit. The covariance is that of ``x``, with the effects' error included."""

    optimum: Optimum
    covariance: Array
    unidentified: Array
    #: Its ``params_root`` is still that of ``x``.
    shrinkage: Shrinkage


def symmetric(matrix: Any) -> Any:
    """Mirror a sparse matrix's upper triangle, so that a saved copy is identical."""
    return sparse.csr_array(sparse.triu(matrix) + sparse.triu(matrix, k=1).T)


def terms_table(coding: Coding, shrinkage: Shrinkage | None) -> pd.DataFrame:
    """The table of ``results.terms()``, which is empty without shrunk terms."""
    table = pd.DataFrame(
        {
            "variance": shrinkage.variances if shrinkage else np.zeros(0),
            "edf": shrinkage.edf if shrinkage else np.zeros(0),
            "levels": np.array([len(factor.cells) for factor in coding.shrunk], dtype=int),
        }
    )
    return table.set_axis(pd.Index([factor.code for factor in coding.shrunk], name="term"))


def notes_on_terms(terms: pd.DataFrame) -> list[str]:
    """What the summary says below the `terms_table`."""
    without_variance = terms.index[terms["variance"] == 0]
    if without_variance.empty:
        return []
    return [
        f"The levels of {listing(without_variance, 12)} differ no more than by chance, given the "
        "other terms. With a variance of zero a term earns no credibility, and moves no price."
    ]
