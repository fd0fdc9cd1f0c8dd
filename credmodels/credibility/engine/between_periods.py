"""The variance between risks, from products of different periods only.

The classical estimator squares each large claim twice, between risks and within them, and on an
unbalanced panel the two squares do not cancel. This one multiplies a claim only by its risk's other
periods. Those share the risk's level with it, and none of its noise.

Risk j has the weight w_j, of which w_jt is in period t, and ``W = Σ w_j``. The sum of
``weight·(ratio - the weighted mean of all rows)`` over its rows in period t is D_jt. Then::

    S_j = (Σ_t D_jt)² - Σ_t D_jt²
    P_j = w_j² - Σ_t w_jt²
    vhm = [Σ S_j + epv·Σ P_j / W] / Σ P_j·(1 - 2·w_j/W + Σ_i w_i²/W²)

With a known mean this would be ``Σ S_j / Σ P_j``. The other terms allow for estimating the mean,
and make the estimator unbiased until a negative value is set to zero.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.credibility.engine.gaussian import Sample, cross, solve
from credmodels.data.grouping import Grouping
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import combine
from credmodels.errors import DataError

#: The estimator divides by a share of ``Σ P_j``. A share below this is zero, but for rounding.
_LEAST_SHARE = 1e-9


class RiskPeriods:
    """A portfolio's rows, grouped by risk and period. Each distinct ``time`` is a period."""

    def __init__(self, rows: Portfolio) -> None:
        risks = rows.risks
        period_of_row, _ = pd.factorize(rows.columns["time"])
        codes, example_rows = combine([risks.codes, period_of_row], len(period_of_row))
        #: The rows, grouped into risk-periods.
        self._periods = Grouping(codes, pd.RangeIndex(len(example_rows)))
        #: The risk-periods, grouped into risks.
        self._risks = Grouping(risks.codes[example_rows], risks.labels)

    @property
    def has_pairs(self) -> bool:
        """Whether some risk has two periods."""
        return len(self._periods.labels) > len(self._risks.labels)

    def _in_whole_risk(self, values: Array) -> Array:
        """Return for each risk-period the sum of these values over all its risk's periods."""
        return self._risks.sum(values)[self._risks.codes]

    def vhm(self, sample: Sample, epv: float) -> float:
        """Estimate the variance between risks from a sample of these rows, truncated at zero.

        With covariates, D_jt sums the residuals of weighted least squares. Let u_jt sum
        ``weight·x`` over a risk-period, u_j be the risk's total of that, and ``M = (X'WX)⁻¹``.
        Summing over the pairs of different periods s and t of each risk,

            G = Σ u_js·u_jt'
            E[Σ S_j] = vhm·[Σ P_j - 2·Σ w_js·u_jt'·M·u_j + tr(M·G·M·Σ u_j·u_j')] - epv·tr(M·G).

        With only an intercept, u is w and M is 1/W, which gives the module's formula.
        """
        weight, means, within = sample.collapse(self._periods)
        products = cross(weight, means) + within
        coordinates, _ = solve(products)
        inverse = np.linalg.inv(products[:-1, :-1])

        # Each risk-period's w, D and u, and the sums of these over the risk's other periods.
        design = weight[:, None] * means[:, :-1]
        deviation = weight * means[:, -1] - design @ coordinates
        other_weight = self._in_whole_risk(weight) - weight
        other_deviation = self._in_whole_risk(deviation) - deviation
        risk_design = np.column_stack([self._in_whole_risk(column) for column in design.T])
        other_design = risk_design - design

        pair_products = deviation @ other_deviation  # Σ S_j
        pair_weights = weight @ other_weight  # Σ P_j
        pair_design = inverse @ design.T @ other_design  # M·G
        risk_squares = inverse @ design.T @ risk_design  # M·Σ u_j·u_j'

        # The fitted mean takes up some of each risk's own level, and brings in the other risks'.
        own_level = other_weight @ (design @ inverse * risk_design).sum(axis=1)
        all_levels = np.trace(pair_design @ risk_squares)
        scale = pair_weights - 2 * own_level + all_levels
        if scale <= _LEAST_SHARE * pair_weights:
            raise DataError(
                "between='periods' has nothing to measure: the formula already fits the level of "
                "each risk that has two periods. Drop the terms that identify those risks, or "
                "leave out between."
            )
        excess = pair_products + epv * np.trace(pair_design)
        return max(float(excess / scale), 0.0)
