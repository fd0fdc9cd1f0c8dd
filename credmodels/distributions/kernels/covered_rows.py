"""Claims that are seen only above a deductible, or only up to a limit, given their risk's level."""

from __future__ import annotations

import numpy as np

from credmodels._types import Array, Values
from credmodels.distributions.kernels.claims import LogAmount
from credmodels.distributions.quadrature import Local
from credmodels.distributions.terms import Rows


class CoveredRows:
    """A row adds its density, or its tail if it is capped, less the tail at its deductible.

    A row's ``z`` is ``log y - eta - slope·u``, where ``eta`` holds all of its log mean but that.
    """

    def __init__(
        self, claim: LogAmount, rows: Rows, eta: Array, slope: float, guess: tuple[Array, Array]
    ) -> None:
        self._claim, self._slope, (self.n, self.s) = claim, slope, guess
        #: The power of Θ that multiplies the integrand.
        self.tilt: Values = 0.0
        weight, log = rows.weigh(np.ones(eta.shape)), np.log(rows.y)
        exact, self._z = weight * rows.exact, (log - eta)[:, None]
        self._exact, self._counts = exact[:, None], rows.counts[:, None]
        self.constant = -(exact * log).sum(axis=0)
        with np.errstate(divide="ignore"):
            floor = np.log(rows.deductible) - eta
        self._tails = [
            _Tails(log - eta, weight - exact),
            _Tails(floor, -weight * (floor > -np.inf)),
        ]

    def value(self, u: Array) -> Array:
        return self.local(u).value

    def local(self, u: Array) -> Local:
        u = np.broadcast_to(u, (len(u), self._z.shape[2]))
        shift = self._slope * u
        parts = self._exact * np.array(self._claim.density(self._z - shift, self._counts))
        for each in self._tails:
            each.add_to(parts, self._claim, shift)
        (_, slope, bend), sums = parts, parts.sum(axis=1)
        du, duu = self.tilt - self._slope * sums[1], self._slope**2 * sums[2]
        return Local(sums[0] + self.tilt * u, du, duu, -slope, self._slope * bend, bend)


class _Tails:
    """The rows that add a tail, which is costly. A risk's rows mostly share theirs."""

    def __init__(self, z: Array, weight: Array) -> None:
        self._z, self._weight, self._rows = z, weight, np.nonzero(weight)
        distinct, self._which = np.unique(self._rows[1] + 1j * z[self._rows], return_inverse=True)
        self._risks, self._distinct = distinct.real.astype(int), distinct.imag

    def add_to(self, parts: Array, claim: LogAmount, shift: Array) -> None:
        """``parts`` is (3, T, Q, R), and ``shift`` (Q, R)."""
        if not len(self._risks):
            return
        if np.ndim(getattr(claim, "v", 0)):
            # The law differs by risk, so z must keep its columns.
            z = np.where(self._weight != 0, self._z, 0)[:, None] - shift
            parts += self._weight[:, None] * np.array(claim.tail(z))
            return
        found = np.array(claim.tail(self._distinct - shift[:, self._risks]))
        own = found[:, :, self._which] * self._weight[self._rows]
        parts[:, self._rows[0], :, self._rows[1]] += own.transpose(2, 0, 1)
