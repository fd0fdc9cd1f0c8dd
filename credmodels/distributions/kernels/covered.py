"""Gamma and lognormal claims under deductibles or limits, which leave no sufficient statistic."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from credmodels._types import Array, Values
from credmodels.distributions.kernels.amounts import AmountKernel
from credmodels.distributions.kernels.base import Estimate, Experience
from credmodels.distributions.kernels.claims import MixedGammaClaim
from credmodels.distributions.kernels.covered_rows import CoveredRows
from credmodels.distributions.kernels.gamma import GammaKernel
from credmodels.distributions.kernels.lognormal import LognormalKernel
from credmodels.distributions.laws import PointLaw
from credmodels.distributions.mixing import MixingLaw
from credmodels.distributions.shapes import positive
from credmodels.distributions.special import centred, gauss_rule
from credmodels.distributions.terms import EXACT, Mesh, Rows, Terms

#: A saved risk keeps its posterior as a Gauss rule of so many levels, to price any layer from.
_KEPT = 20


def _plain(rows: Rows) -> bool:
    return bool(rows.exact.all() and not rows.deductible.any())


class Covered(AmountKernel):
    """Rows without a deductible or a limit take the next kernel's closed forms."""

    @property
    def sufficient(self) -> bool:  # type: ignore[override]
        return self.law.constant

    @property
    def integrates(self) -> bool:
        return self.grouped and not self.law.constant

    def collapse(self, rows: Rows, eta: Array) -> tuple[Rows, Array, Array] | None:
        return super().collapse(rows, eta) if _plain(rows) else None

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        if _plain(rows):
            return super().terms(rows, eta, shape, mesh, derivatives)  # type: ignore[safe-super]
        given = self.conditional(rows, eta, shape)
        terms = self.law.integrate(given, self.of_law(shape), mesh, derivatives)
        terms.value += given.constant
        return terms

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        if _plain(rows):
            return super().grid(rows, eta, shape, mesh)  # type: ignore[safe-super]
        return self.levels(self.conditional(rows, eta, shape), shape, mesh)

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        found = self.statistics(rows, eta, shape)
        if self.law.constant:
            return found
        (slope, offset), given = self.log_level(shape), self.conditional(rows, eta, shape)
        level, p = self.levels(given, shape, self.fine(shape))
        local = given.local((np.log(level) - offset) / slope)
        covered = rows.total((rows.deductible > 0) | (rows.exact == 0)) > 0
        own = {"covered": 1.0 * covered, **self._moments(given, found, level, p, shape)._asdict()}
        # A truncated or capped claim says less of the level than a whole one.
        whole = -self.claim(shape).density(np.zeros(()))[2]
        volume = np.maximum(-(local.duu * p).sum(axis=0) / whole, 0)
        found["volume"] = np.where(covered, volume, found["volume"])
        logs, weights = gauss_rule(np.log(level), p, _KEPT)
        own |= {f"log{at}": each for at, each in enumerate(logs)}
        return found | own | {f"p{at}": each for at, each in enumerate(weights)}

    def _moments(
        self, given: CoveredRows, found: Experience, level: Array, p: Array, shape: Array
    ) -> Estimate:
        mean, square = (self.tilted(given, power, found["n"], shape) for power in (1, 2))
        with np.errstate(invalid="ignore"):
            wide = ~(square < 1.001 * mean**2)
            spread = np.where(np.isfinite(square), square - mean**2, np.inf)
        return Estimate(*np.where(wide, (mean, spread), centred(level, p)))

    def _either(self, experience: Experience, own: Values, plain: Values) -> Values:
        return np.where(experience["covered"] > 0, own, plain)

    def _kept(self, experience: Experience) -> tuple[Array, Array]:
        logs, p = ([experience[f"{name}{at}"] for at in range(_KEPT)] for name in ("log", "p"))
        return np.exp(logs), np.array(p)

    def posterior(self, experience: Experience, shape: Array) -> Estimate:
        plain = super().posterior(experience, shape)
        if self.law.constant:
            return plain
        return Estimate(*self._either(experience, (experience["level"], experience["mse"]), plain))

    def plugin(self, experience: Experience, shape: Array) -> Array:
        plain = super().plugin(experience, shape)
        if self.law.constant:
            return plain
        level, p = self._kept(experience)
        return self._either(experience, 1 / (p / level).sum(axis=0), plain)

    def over_levels(
        self, experience: Experience, shape: Array, above: Values, limit: Values
    ) -> Estimate:
        plain = super().over_levels(experience, shape, above, limit)
        if self.law.constant or not experience["covered"].any():
            return plain
        own = self.average(*self._kept(experience), experience["level"], shape, above, limit)
        return Estimate(*self._either(experience, own, plain))


class CoveredGammaKernel(Covered, GammaKernel):
    """Above a deductible, ``c`` may fall to zero: the density is then ``exp(-y/scale)/y``."""

    def __init__(self, law: MixingLaw, *, grouped: bool = True) -> None:
        super().__init__(law, grouped=grouped)
        meaning = self.row_shapes[0].at_lower
        # A sharper claim would make a deductible a step that the nodes could not follow.
        self.row_shapes = (replace(positive("c", 1e-10, 1e4), at_upper=meaning),)

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        if self.grouped or _plain(rows):
            return super().terms(rows, eta, shape, mesh, derivatives)
        claim = MixedGammaClaim(self.c(shape), shape[0] ** 2)
        given = CoveredRows(claim, rows, eta, 0.0, (eta[0], eta[0]))
        terms = PointLaw().integrate(given, shape[:0].ravel(), EXACT, derivatives)
        terms.value += given.constant
        return terms


class CoveredLognormalKernel(Covered, LognormalKernel):
    """Above a deductible, ``sigma2`` may grow for ever while the median falls: a power law."""

    # The median is then about exp(-50·α) of the deductible, for a tail of the power -α.
    row_shapes = (positive("sigma2", 1e-12, 50.0),)
