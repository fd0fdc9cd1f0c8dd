"""Check whether a risk's rows scatter more than the model allows, and so earn false credibility.

A model that understates the noise within risks must put the excess between them. If a risk's
noise is ``φ`` times the model's, the share ``(φ - 1)(1 - Z)/Z`` of the variance between risks is
false. A likelihood weighs risks by ``Z²``, so over the portfolio the false share is

    (φ - 1) · ΣZ(1 - Z) / ΣZ².

``φ`` is measured about each risk's own mean, so the mixing law does not enter it. A subclass of
`Scatter` measures it for each kind of response, and `overdispersion` decides whether to warn.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from credmodels._types import Array
from credmodels.data.portfolio import Portfolio

#: The credibility counts as spoilt if at least this share of the variance between risks is false.
_SPOILING_SHARE = 0.4
#: Below this typical Z, experience hardly moves a premium.
_LEAST_Z = 0.05
#: The data must scatter more than all of these simulations, which happens by chance once in 200.
_SIMULATIONS = 199
#: A φ whose standard deviation is less averages thousands of terms, and so is nearly normal.
_NEARLY_NORMAL = 0.02
#: This many rows measure φ to about 1%. From a larger portfolio, whole risks are sampled.
_ROWS = 200_000
#: A sample has about this many risks at least.
_LEAST_RISKS = 50


class Dispersion(NamedTuple):
    """The estimate of φ, and a warning if it spoils the credibility."""

    ratio: float
    caution: str | None = None


class Scatter:
    """How much the rows should scatter about their risk's own mean, if the model is right.

    Given its risk's level Θ, a row has the mean ``μ = mean · Θ`` and the variance ``excess · μ²``,
    plus μ if it is a count. ``mean`` and ``excess`` have one value for each row. ``between`` is the
    variance of Θ.
    """

    #: The variance of each risk's observed level, if its true level is 1.
    noise: Array
    #: Each risk's credibility factor.
    z: Array

    def __init__(self, rows: Portfolio, mean: Array, excess: Array, between: Array | float) -> None:
        self._copies = rows.get("freq_weights", 1)
        self._risks = rows.risks
        self._prepare(mean, excess)
        self.z = between / (between + self.noise)

    def ratio(self, y: Array) -> float:
        """Estimate φ from the responses ``y``, giving each risk the weight ``Z(1 - Z)``."""
        observed, expected = self._squares(y)
        weight = self.z * (1 - self.z)
        return float(weight @ observed) / max(float(weight @ expected), 1e-300)

    def _sum_by_risk(self, values: Array) -> Array:
        return self._risks.sum(self._copies * values)

    def _prepare(self, mean: Array, excess: Array) -> None:
        """Set `noise`, and compute once whatever does not depend on the responses."""
        raise NotImplementedError

    def _squares(self, y: Array) -> tuple[Array, Array]:
        """Return each risk's observed scatter, and its expected scatter given the risk's total.

        Both are scaled to be of the order of 1.
        """
        raise NotImplementedError


class CountScatter(Scatter):
    """The scatter of claim counts about their shares of the risk's total.

    Given their total N, a risk's counts are multinomial, where p is each row's share of the risk's
    expected claims. With an excess variance e, they are Dirichlet-multinomial. The expectation of
    ``Σ(y - N·p)²`` is taken to be

        [N·(1 - Σp²) + N²·Σ e·p²·(1 - 2p + Σp²)] / (1 + Σ e·p²).
    """

    def _prepare(self, mean: Array, excess: Array) -> None:
        risk_of_row = self._risks.codes
        self._expected_claims = self._sum_by_risk(mean)
        self._share = mean / self._expected_claims[risk_of_row]
        squared_shares = self._sum_by_risk(self._share**2)
        row_excess = excess * self._share**2
        risk_excess = self._sum_by_risk(row_excess)
        self.noise = 1 / self._expected_claims + risk_excess

        # The risk's own mean takes up part of each row's variance, and leaves this fraction.
        fraction_left = 1 - 2 * self._share + squared_shares[risk_of_row]
        excess_left = self._sum_by_risk(row_excess * fraction_left)
        # These are the coefficients of N and of N².
        self._linear = (1 - squared_shares) / (1 + risk_excess)
        self._quadratic = excess_left / (1 + risk_excess)

    def _squares(self, y: Array) -> tuple[Array, Array]:
        total = self._sum_by_risk(y)
        residuals = y - total[self._risks.codes] * self._share
        observed = self._sum_by_risk(residuals**2)
        expected = total * (self._linear + total * self._quadratic)
        return observed / self._expected_claims, expected / self._expected_claims


class AmountScatter(Scatter):
    """The scatter of claim amounts, by a jackknife of the log of each risk's mean.

    The log is the scale on which a risk's level is fitted. Pearson's statistic would hide a large
    claim behind the mean that it raises.

    Let ``a = 1/excess`` be a row's gamma shape, and ``A`` the sum of its risk's shapes. The share
    of the risk's total that the other rows make up is then Beta(A - a, a). The log of that share
    has the mean ψ(A - a) - ψ(A) and the variance ψ'(A - a) - ψ'(A).
    """

    def _prepare(self, mean: Array, excess: Array) -> None:
        # Multiplied by their rates, all the amounts of one risk have the same gamma scale.
        self._rate = 1 / (excess * mean)
        row_shape = 1 / excess
        risk_shape = self._sum_by_risk(row_shape)
        self.noise = 1 / risk_shape

        whole_shape = risk_shape[self._risks.codes]
        self._has_others = whole_shape * excess > 1 + 1e-9
        # A risk's only row is given A in place of A - a, so that it adds no mean and no variance.
        others_shape = np.where(self._has_others, whole_shape - row_shape, whole_shape)

        # Many rows have equal shapes, so ψ and ψ' are evaluated once for each distinct value.
        codes, distinct = pd.factorize(np.concatenate([others_shape, whole_shape]))
        others, whole = np.split(codes, 2)
        digamma = special.digamma(distinct)
        trigamma = special.polygamma(1, distinct)
        self._mean_log_share = digamma[others] - digamma[whole]
        self._expected_squares = self._sum_by_risk(trigamma[others] - trigamma[whole])

    def _squares(self, y: Array) -> tuple[Array, Array]:
        scaled = y * self._rate
        risk_total = np.maximum(self._sum_by_risk(scaled), 1e-300)
        others_share = 1 - scaled / risk_total[self._risks.codes]
        # A claim counts as at most 50 times the others. Beyond that, it is usually the others that
        # are tiny, or at their deductible, and that moves no price.
        log_share = np.log(np.maximum(others_share, 0.02))
        observed = self._sum_by_risk(self._has_others * (log_share - self._mean_log_share) ** 2)

        # Each risk is scaled to an expected scatter of 1, except that a risk with one row has none.
        can_scatter = self._expected_squares > 0
        scale = np.where(can_scatter, self._expected_squares, 1)
        return observed / scale, can_scatter.astype(float)


class LossScatter(Scatter):
    """The scatter of total losses, by Pearson's squares about each risk's own mean."""

    def _prepare(self, mean: Array, excess: Array) -> None:
        self._mean = mean
        self._weight = 1 / excess
        self.noise = 1 / self._sum_by_risk(self._weight)
        self._df = self._sum_by_risk(np.ones(len(mean))) - 1

    def _squares(self, y: Array) -> tuple[Array, Array]:
        observed_level = self._sum_by_risk(self._weight * y / self._mean) * self.noise
        residuals = y / self._mean - observed_level[self._risks.codes]
        observed = self._sum_by_risk(self._weight * residuals**2) / np.maximum(self._df, 1)

        # The variance grows with a power of the risk's level, which is between 1 and 2. The
        # simulations allow for the error of taking it to be 1.5.
        credible_level = 1 + self.z * (observed_level - 1)
        has_several_rows = self._df > 0
        return observed, credible_level**1.5 * has_several_rows


def sample(rows: Portfolio) -> Portfolio:
    """Return the rows to check: all of them or, of a large portfolio, those of every k-th risk."""
    risks = rows.risks
    stride = min(len(rows.y) // _ROWS, len(risks.labels) // _LEAST_RISKS)
    if stride < 2:
        return rows
    return rows.take(np.flatnonzero(risks.codes % stride == 0))


def overdispersion(
    scatter: Scatter, observed: Array, draw: Callable[[np.random.Generator], Array], remedy: str
) -> Dispersion:
    """Estimate φ, and add a warning if the scatter both matters and is too great to be chance.

    ``observed`` holds the responses, and ``draw`` simulates others from the model. ``remedy`` is
    the last sentence of the warning.
    """
    z = scatter.z
    ratio = scatter.ratio(observed)
    # The typical Z is ΣZ²/ΣZ. These comparisons are written so that NaN gives no warning.
    experience_matters = z @ z > _LEAST_Z * z.sum()
    if not experience_matters:
        return Dispersion(ratio)
    sensitivity = z @ (1 - z) / (z @ z)
    false_share = (ratio - 1) * sensitivity
    is_spoilt = false_share >= _SPOILING_SHARE and _exceeds_simulations(ratio, scatter, draw)
    if not is_spoilt:
        return Dispersion(ratio)

    how_much = "all" if false_share >= 1 else f"about {false_share:.0%}"
    return Dispersion(
        ratio,
        f"Within a risk, the rows vary {ratio:.2f} times as much as the model allows. That noise "
        f"could explain {how_much} of the differences that it finds between risks, so experience "
        f"gets too much credibility. {remedy}",
    )


def _exceeds_simulations(
    ratio: float, scatter: Scatter, draw: Callable[[np.random.Generator], Array]
) -> bool:
    """Tell whether the observed φ is above that of every portfolio simulated from the model."""
    rng = np.random.default_rng(0)
    simulated = []
    for _ in range(_SIMULATIONS):
        simulated_ratio = scatter.ratio(draw(rng))
        if simulated_ratio >= ratio:
            return False
        simulated.append(simulated_ratio)
        if _is_beyond_doubt(ratio, simulated):
            return True
    return True


def _is_beyond_doubt(ratio: float, simulated: list[float]) -> bool:
    """Tell whether φ lies so far above these simulations that the rest need not be drawn."""
    if len(simulated) < 10:
        return False
    excess = ratio - np.mean(simulated)
    sd = np.std(simulated, ddof=1)
    if len(simulated) >= 20 and sd < _NEARLY_NORMAL:
        # By Student's t, chance goes so far once in 20,000 times.
        return bool(excess > 5 * sd)
    # Twelve standard deviations are beyond doubt, even if only ten draws have measured them.
    return bool(excess > 12 * sd)
