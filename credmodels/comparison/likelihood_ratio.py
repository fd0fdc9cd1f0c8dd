"""The likelihood-ratio test between nested fits."""

from __future__ import annotations

from dataclasses import dataclass

from scipy import special

from credmodels._types import Seed
from credmodels.comparison.ranking import named
from credmodels.distributions.shapes import Position
from credmodels.errors import ComparisonWarning, DataError, warn
from credmodels.estimation.inference.bootstrap import (
    bootstrap_pvalue,
    report_failures,
    simulated_statistics,
)
from credmodels.estimation.inference.nesting import nesting_position, require_same_data
from credmodels.estimation.results import Results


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
        If the data differ, the models are not nested, or either has a shrunk term.
    """
    require_same_data(named({"small": small, "large": large}))
    df = int(large.k_params - small.k_params)
    position = nesting_position(small, large)
    statistic = 2 * (large.llf - small.llf)
    # The optimiser's error may leave the statistic a little to either side of a true zero.
    if statistic < -1e-3:
        raise DataError(
            "The larger model has the lower likelihood, so it does not contain the other."
        )
    statistic = statistic if statistic > 1e-7 else 0.0

    if bootstrap:
        simulated = simulated_statistics(small, large, bootstrap, seed)
        report_failures(bootstrap - len(simulated), bootstrap)
        pvalue = bootstrap_pvalue(statistic, simulated)
        distribution = f"bootstrap of {len(simulated)} portfolios"
        return LikelihoodRatioTest(statistic, df, pvalue, distribution)

    if position == Position.EDGE:
        pvalue = (_chi2_tail(df, statistic) + _chi2_tail(df - 1, statistic)) / 2
        distribution = f"(chi2({df - 1}) + chi2({df})) / 2"
        return LikelihoodRatioTest(statistic, df, pvalue, distribution)

    if position == Position.IRREGULAR:
        warn(
            "No chi-square law holds where a parameter has no meaning in the smaller model, as for "
            "the number of classes in a mixture, so this p-value is "
            "only a guide. Pass bootstrap=200 for one that holds.",
            ComparisonWarning,
        )
    return LikelihoodRatioTest(statistic, df, _chi2_tail(df, statistic), f"chi2({df})")


def _chi2_tail(df: int, statistic: float) -> float:
    """Return P(X >= statistic) for a chi-square X. With no degrees of freedom, X is zero."""
    if df == 0:
        return 1.0 if statistic == 0 else 0.0
    return float(special.chdtrc(df, statistic))
