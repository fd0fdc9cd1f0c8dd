"""Extra zeros: their formula, what a fit makes of them, and a class's distribution with them."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from credmodels._types import Array, State, Values
from credmodels.data.formula.basis import find_basis
from credmodels.data.formula.design import Design
from credmodels.errors import DataError, check_choice
from credmodels.estimation.pricer import RatingClass
from credmodels.estimation.record import FLAT, Fit
from credmodels.models.mixed.frozen.counts import CountDistribution
from credmodels.structure import Structure, check_history, scalar_or_array

#: A logit's standard error beyond this comes only of a run to infinity.
_ENDLESS = 30.0


def describe_inflation(design: Design) -> State:
    """The names of the logit's columns, and a basis whose first coordinate is its mean."""
    if design.coding.names[:1] != ["Intercept"]:
        raise DataError("The formula of zero_inflation must keep its intercept.")
    basis = find_basis(design).matrix
    return {"names": list(design.coding.names), "basis": (basis * np.sign(np.diag(basis))).tolist()}


def judge_inflation(fit: Fit, design: Design, own: slice) -> None:
    """Note if the extra zeros vanish, or become certain, in only some of the rows."""
    if fit.undefined[own.start] and abs(design.dot(fit.params[own]).mean()) > 29:
        # With no extra zeros at all, their slopes are no news.
        fit.boundary[:] = [each for each in fit.boundary if each != FLAT]
        fit.undefined[own] = True
    endless = (np.diag(fit.covariance)[own] > _ENDLESS**2) & ~fit.undefined[own]
    if endless.any() and design.quadratic(fit.covariance[own, own]).max() > _ENDLESS**2:
        fit.undefined[own] |= endless
        fit.boundary.append(
            "In some class the extra zeros are all but absent, or certain, so the coefficients of "
            "zero_inflation that single it out have no standard errors. Simplify that formula."
        )


class InflatedDistribution(CountDistribution):
    """A year is an extra zero with the probability ``inflation``, and else has the other law."""

    @property
    def _not_extra_zero(self) -> float:
        return 1 - self._state["zeros"]

    def mean(self) -> float:
        """The mean, which may be infinite."""
        return self._not_extra_zero * super().mean()

    def structure(self) -> Structure:
        """Bühlmann's parameters, for one unit of exposure."""
        own, real = super().structure(), self._not_extra_zero
        epv = real * own.epv + real * (1 - real) * (own.mean**2 + own.vhm)
        return Structure(real * own.mean, epv, real**2 * own.vhm)

    def _inflated(self, logs: Array, zero: Array) -> Array:
        logs = logs + np.log(self._not_extra_zero)
        return np.where(zero, np.logaddexp(logs, np.log(self._state["zeros"] + 1e-300)), logs)

    def _log_density(self, x: Array, inside: Array) -> Values:
        with np.errstate(invalid="ignore"):
            return scalar_or_array(
                self._inflated(np.asarray(super()._log_density(x, inside)), x == 0)
            )

    def _far(self, k: Array) -> Array:
        return self._not_extra_zero * super()._far(k)

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        return super()._draw(size, rng) * (rng.random(size) < self._not_extra_zero)

    def _rating_classes(self) -> list[RatingClass]:
        (own,) = super()._rating_classes()
        return [own._replace(logpmf=lambda k, level: self._inflated(own.logpmf(k, level), k == 0))]

    def premium(self, years: Values, claims: Values, rule: str = "bayes") -> Values:
        """The expected claims in the next year, given only a risk's years and its total claims.

        A risk's own rows say more: how its claims were spread. ``predict`` uses that.
        """
        check_choice("rule", rule, self._kernel.rules)
        years, claims = check_history(years=years, claims=claims)
        if ((years == 0) & (claims > 0)).any():
            raise DataError("There cannot be claims in zero years.")
        if rule == "buhlmann":
            own = self.structure()
            return scalar_or_array(
                (own.epv * own.mean + own.vhm * claims) / (own.epv + own.vhm * years)
            )
        found = [self._mixed(*each) for each in zip(years.ravel(), claims.ravel(), strict=True)]
        return scalar_or_array(self._not_extra_zero * np.reshape(found, years.shape))

    def _mixed(self, years: float, claims: float) -> float:
        """The other law's premium, averaged over how many of the years were no extra zeros."""
        whole, real = np.arange(years // 1 + 1), self._not_extra_zero
        time = np.r_[whole, whole + years % 1]
        logs = np.add.outer(
            np.log([1 - real + 1e-300, real]), stats.binom.logpmf(whole, whole[-1], real)
        ).ravel()
        possible = (time > 0) | (claims == 0)
        time, logs, totals = time[possible], logs[possible], np.full(possible.sum(), claims)
        seen = time > 0
        logs[seen] += self._kernel.total_logpmf(totals[seen], time[seen], self._scale, self._shape)
        return special.softmax(logs) @ super().premium(time, totals)
