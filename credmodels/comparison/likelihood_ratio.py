"""The likelihood-ratio test between nested fits."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._types import Seed
from ..credibility.hachemeister import Hachemeister
from ..credibility.recursive import RecursiveCredibility
from ..distributions.amount_kernels import ExponentialKernel, GammaKernel
from ..distributions.count_kernels import LindleyOddsKernel, NegativeBinomialKernel, PoissonKernel
from ..distributions.finite import FiniteLaw, PointLaw
from ..distributions.laws import ExponentialLaw, GammaLaw, LindleyLaw, TiedLindleyLaw
from ..errors import ComparisonWarning, DataError, warn
from ..estimation.bootstrap import report_failures
from ..estimation.nesting import obstacle
from ..estimation.results import Results
from ..models.mixed.results import MixedResults
from ..models.mixed.simulation import bootstrap_pvalue, expand
from .ranking import named, require_same_data

#: How a smaller model sits in a larger one, from the most regular to the least.
_INSIDE, _EDGE, _IRREGULAR = range(3)
_ROWS = {(PoissonKernel, NegativeBinomialKernel): _EDGE, (ExponentialKernel, GammaKernel): _INSIDE}
_LAWS = {
    (ExponentialLaw, GammaLaw): _INSIDE,
    (TiedLindleyLaw, LindleyLaw): _INSIDE,
    (ExponentialLaw, LindleyLaw): _EDGE,
}


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """The outcome of `lr_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    df : int
        The number of extra parameters.
    pvalue : float
    distribution : str
        What the statistic was compared with.
    """

    statistic: float
    df: int
    pvalue: float
    distribution: str


def lr_test(
    small: Results, large: Results, *, bootstrap: int = 0, seed: Seed = 0
) -> LikelihoodRatioTest:
    """Test a model against a larger one that contains it.

    When the smaller model puts a parameter on its boundary, such as a variance at zero, the
    statistic follows an equal mixture of chi-squares with ``df - 1`` and ``df`` degrees of
    freedom. With several on the boundary, that mixture is conservative.

    Parameters
    ----------
    small, large : Results
        Maximum-likelihood fits to the same data.
    bootstrap : int
        For mixed distributions, take the p-value from this many portfolios simulated from
        ``small``. A test of the number of classes in a finite mixture needs it.
    seed : int or Generator
        The source of randomness.

    Returns
    -------
    LikelihoodRatioTest

    Raises
    ------
    DataError
        If the data differ, or the models are not nested.
    """
    require_same_data(named({"small": small, "large": large}))
    df, position = large.k_params - small.k_params, _position(small, large)
    statistic = 2 * (large.llf - small.llf)
    if statistic < -1e-3:
        raise DataError(
            "The larger model has the lower likelihood, so it does not contain the other."
        )
    statistic = statistic if statistic > 1e-7 else 0.0
    if bootstrap:
        simulated = _simulate(small, large, bootstrap, seed)
        report_failures(bootstrap - len(simulated), bootstrap)
        pvalue, law = (
            bootstrap_pvalue(statistic, simulated),
            f"bootstrap of {len(simulated)} portfolios",
        )
        return LikelihoodRatioTest(statistic, df, pvalue, law)
    pvalue = float(special.chdtrc(df, statistic))
    if position == _EDGE:
        fewer = special.chdtrc(df - 1, statistic) if df > 1 else statistic == 0
        return LikelihoodRatioTest(
            statistic, df, float(pvalue + fewer) / 2, f"(chi2({df - 1}) + chi2({df})) / 2"
        )
    if position == _IRREGULAR:
        warn(
            "No chi-square law holds for the number of classes in a mixture, so this p-value is "
            "only a guide. Pass bootstrap=200 for one that holds.",
            ComparisonWarning,
        )
    return LikelihoodRatioTest(statistic, df, pvalue, f"chi2({df})")


def _position(small: Any, large: Any) -> int:
    for each in (small, large):
        by_moments = (
            each.method not in ("ml", "reml")
            if each.model._kind == "ratio"
            else each.method == "moments"
        )
        if by_moments or not each.converged:
            raise DataError("A likelihood-ratio test needs converged maximum-likelihood fits.")
    if small._measure != large._measure:
        raise DataError(f"The likelihoods differ in kind: {small._measure}, and {large._measure}.")
    if large.k_params <= small.k_params:
        raise DataError("The second model must be the larger one, with more parameters.")
    mixed = isinstance(small, MixedResults), isinstance(large, MixedResults)
    found = (
        None
        if mixed[0] != mixed[1]
        else (_mixed if mixed[0] else _linear)(small.model, large.model)
    )
    # Where risks do not differ, neither their grouping nor the rule that integrates them matters.
    varies = not mixed[0] or not isinstance(small._kernel.law, PointLaw)
    why: str | None = "the first is not a special case of the second"
    if found is None or (
        why := obstacle(
            small.model, large.model, grouped=varies and not _as_rows(small.model, large.model)
        )
    ):
        raise DataError(f"The models are not nested: {why}. Use compare() to rank them.")
    nodes = [each._fit.settings.get("options", {}).get("n_quad") for each in (small, large)]
    if varies and nodes[0] != nodes[1] and not _as_rows(small.model, large.model):
        raise DataError(
            f"The likelihoods are approximated differently, with n_quad={nodes[0]} and {nodes[1]}, "
            "so their difference is partly the approximation's error. Fit both without n_quad."
        )
    return found


def _as_rows(small: Any, large: Any) -> bool:
    """Without groups, gamma levels are negative binomial rows."""
    kernels = [type(getattr(each, "_kernel", None)) for each in (small, large)]
    ours = kernels == [PoissonKernel, NegativeBinomialKernel] and not small._layout.groups
    return ours and isinstance(small._kernel.law, GammaLaw)


def _mixed(small: Any, large: Any) -> int | None:
    rows = type(small._kernel), type(large._kernel)
    law, other = small._kernel.law, large._kernel.law
    if _as_rows(small, large):
        rows, law = (NegativeBinomialKernel, NegativeBinomialKernel), PointLaw()
    if rows == (PoissonKernel, LindleyOddsKernel):
        return _EDGE if isinstance(law, ExponentialLaw) else None
    of_rows = _INSIDE if rows[0] is rows[1] else _ROWS.get(rows)
    if isinstance(law, FiniteLaw) and isinstance(other, FiniteLaw):
        of_law = {-1: None, 0: _INSIDE, 1: _IRREGULAR}[int(np.sign(other.count - law.count))]
    elif isinstance(law, PointLaw):
        of_law = None if isinstance(other, LindleyLaw) else _EDGE
    else:
        of_law = _INSIDE if type(law) is type(other) else _LAWS.get((type(law), type(other)))
    return None if of_rows is None or of_law is None else max(of_rows, of_law)


def _linear(small: Any, large: Any) -> int | None:
    if isinstance(small, Hachemeister | RecursiveCredibility) and type(small) is not type(large):
        return None
    return _INSIDE if small._shape_names == large._shape_names else _EDGE


def _simulate(small: Any, large: Any, count: int, seed: Seed) -> list[float]:
    if not isinstance(small, MixedResults):
        raise ValueError("bootstrap= is for the mixed distributions.")
    rows = expand(large.model._portfolio)
    if not np.array_equal(small.model._portfolio.y, large.model._portfolio.y):
        raise DataError("A bootstrap needs both models to have their rows in the same order.")
    statistics = []
    for sample in small._simulate(count, seed):
        with suppress(DataError):
            models = (
                small.model._with_rows(sample),
                large.model._with_rows(replace(rows, y=sample.y)),
            )
            models[1]._check()
            statistics.append(2 * (large._refit(models[1]).llf - small._refit(models[0]).llf))
    return statistics
