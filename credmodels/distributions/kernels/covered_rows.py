"""The log-likelihood of claims under a deductible and a limit, given their risk's Θ.

Let f and S be a claim's density and tail probability given Θ. A claim y is seen only if it exceeds
its deductible d. A claim that reached its limit is *capped*: y is then the limit, and the true
amount is known only to be at least that. A row adds

    log f(y) - log S(d)    if its claim is exact,                                          (1)
    log S(y) - log S(d)    if its claim is capped.                                         (2)

Without a deductible, ``S(d) = 1``. The laws of claims.py take an amount x as

    z = log x - eta - level_slope·u,                                                       (3)

where ``u = log Θ``. They give the density of z, so ``log f(y)`` is their log density less
``log y``. The kernels of covered.py integrate the result over Θ.
"""

from __future__ import annotations

import numpy as np

from credmodels._types import Array, Values
from credmodels.distributions.kernels.claims import LogAmount
from credmodels.distributions.quadrature import Local
from credmodels.distributions.terms import Rows


class CoveredRows:
    """The sum of (1) or (2) over each risk's rows, as a function of ``u = log Θ``.

    A row's log mean is ``eta + level_slope·u``, so ``eta`` includes the log level's intercept.
    ``mode_guess`` is the ``n`` and ``s`` from which the law starts its search for the mode.
    """

    def __init__(
        self,
        claim: LogAmount,
        rows: Rows,
        eta: Array,
        level_slope: float,
        mode_guess: tuple[Array, Array],
    ) -> None:
        self._claim = claim
        self._level_slope = level_slope
        self.n, self.s = mode_guess
        #: The likelihood is multiplied by Θ to this power. A posterior moment sets it.
        self.tilt: Values = 0.0

        # The z of (3) at u = 0, for each claim and each deductible.
        log_y = np.log(rows.y)
        z_claim = log_y - eta
        with np.errstate(divide="ignore"):
            z_deductible = np.log(rows.deductible) - eta

        # An exact claim adds log f(y). The new axis is for the nodes.
        weight = rows.weigh(np.ones(eta.shape))
        exact_weight = weight * rows.exact
        self._z_claim = z_claim[:, None]
        self._exact_weight = exact_weight[:, None]
        self._counts = rows.counts[:, None]
        #: Each risk's ``-Σ log y`` over its exact claims, which `value` and `local` leave out.
        self.constant = -(exact_weight * log_y).sum(axis=0)

        # A capped claim adds log S(y).
        self._limit_terms = _TailTerms(z_claim, weight - exact_weight)

        # A claim with a deductible subtracts log S(d).
        has_deductible = z_deductible > -np.inf
        self._deductible_terms = _TailTerms(z_deductible, np.where(has_deductible, -weight, 0.0))

    def value(self, u: Array) -> Array:
        return self.local(u).value

    def local(self, u: Array) -> Local:
        """Return the log-likelihood and its derivatives at the nodes ``u`` (Q, R)."""
        risk_count = self._z_claim.shape[2]
        u = np.broadcast_to(u, (len(u), risk_count))
        shift = self._level_slope * u

        # Each row's (1) or (2), with its slope and curvature in z: (3, T, Q, R).
        density = self._claim.density(self._z_claim - shift, self._counts)
        by_row = self._exact_weight * np.array(density)
        self._limit_terms.add_to(by_row, self._claim, shift)
        self._deductible_terms.add_to(by_row, self._claim, shift)

        # By (3), z falls by one with eta, and by level_slope with u.
        _, row_slope, row_curvature = by_row
        risk_value, risk_slope, risk_curvature = by_row.sum(axis=1)
        return Local(
            value=risk_value + self.tilt * u,
            du=self.tilt - self._level_slope * risk_slope,
            duu=self._level_slope**2 * risk_curvature,
            d_eta=-row_slope,
            d_eta_u=self._level_slope * row_curvature,
            dd_eta=row_curvature,
        )


class _TailTerms:
    """The terms ``weight·log S(z - shift)`` of the rows whose weight is not zero.

    A tail is costly, and the rows of a risk mostly share their z. So it is evaluated once for each
    distinct pair of a risk and a z. ``z`` and ``weight`` are (T, R).
    """

    def __init__(self, z: Array, weight: Array) -> None:
        self._z = z
        self._weight = weight
        self._rows, self._risks = np.nonzero(weight)

        # A complex number holds a pair, so that one flat sort finds the distinct pairs.
        pairs = self._risks + 1j * z[self._rows, self._risks]
        distinct_pairs, self._pair_of_term = np.unique(pairs, return_inverse=True)
        self._pair_risk = distinct_pairs.real.astype(int)
        self._pair_z = distinct_pairs.imag

    def add_to(self, by_row: Array, claim: LogAmount, shift: Array) -> None:
        """Add the terms and their derivatives to ``by_row`` (3, T, Q, R). The shift is (Q, R)."""
        if len(self._risks) == 0:
            return
        if claim.differs_by_risk:
            # z must keep its column for each risk, so every row is evaluated.
            z = np.where(self._weight != 0, self._z, 0)[:, None] - shift
            by_row += self._weight[:, None] * np.array(claim.tail(z))
            return

        by_pair = np.array(claim.tail(self._pair_z - shift[:, self._pair_risk]))  # (3, Q, pairs)
        weights = self._weight[self._rows, self._risks]
        by_term = by_pair[:, :, self._pair_of_term] * weights  # (3, Q, terms)
        # NumPy puts the axis of two separated index arrays first, so the target is (terms, 3, Q).
        by_row[:, self._rows, :, self._risks] += by_term.transpose(2, 0, 1)
