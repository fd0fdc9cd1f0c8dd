"""Zero inflation: a year is an *extra zero* with some probability, whatever the risk's level.

The other years are *ordinary*, and follow the model's count distribution. This module holds the
distribution of such counts. It also has two helpers for fitting the logit of that probability,
whose formula is ``zero_inflation``.
"""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from credmodels._types import Array, State, Values
from credmodels.data.formula.basis import find_basis
from credmodels.data.formula.design import Design
from credmodels.errors import DataError, check_choice
from credmodels.estimation.pricer import RatingClass
from credmodels.estimation.record import FLAT, Fit
from credmodels.models.mixed.frozen.counts import CountDistribution, checked_years_and_claims
from credmodels.structure import Structure, scalar_or_array

#: A logit's standard error is larger than this only if its estimate is running to infinity.
_LARGEST_LOGIT_SE = 30.0
#: The kernel bounds the mean logit at ±30, so a mean logit beyond this is on its bound.
_LOGIT_AT_BOUND = 29
#: This is added to a probability that may be zero, so that it has a log.
_TINY = 1e-300


def describe_inflation(design: Design) -> State:
    """Return the names of the logit's columns, and a basis whose first coordinate is its mean."""
    if design.coding.names[:1] != ["Intercept"]:
        raise DataError("The formula of zero_inflation must keep its intercept.")
    basis = find_basis(design).matrix
    # Each column's sign is chosen to make the diagonal positive.
    basis = basis * np.sign(np.diag(basis))
    return {"names": list(design.coding.names), "basis": basis.tolist()}


def note_inflation_boundaries(fit: Fit, design: Design, positions: slice) -> None:
    """Record in the fit which of the logit's coefficients have no standard errors.

    That happens if the extra zeros vanish or become certain, in all the rows or in some class.
    ``design`` is the logit's, and ``positions`` locates its coefficients in ``fit.params``.
    """
    intercept_is_undefined = fit.undefined[positions.start]
    if intercept_is_undefined:
        mean_logit = design.dot(fit.params[positions]).mean()
        if abs(mean_logit) > _LOGIT_AT_BOUND:
            # With no extra zeros at all, the likelihood is bound to be flat in their slopes.
            fit.boundary[:] = [note for note in fit.boundary if note != FLAT]
            fit.undefined[positions] = True

    covariance = fit.covariance[positions, positions]
    largest_variance = _LARGEST_LOGIT_SE**2
    is_diverging = (np.diag(covariance) > largest_variance) & ~fit.undefined[positions]
    # A coefficient's error depends on its column's unit, so some row's logit must confirm it.
    if is_diverging.any() and design.quadratic(covariance).max() > largest_variance:
        fit.undefined[positions] |= is_diverging
        fit.boundary.append(
            "In some class the extra zeros are all but absent, or certain, so the coefficients of "
            "zero_inflation that single it out have no standard errors. Simplify that formula."
        )


class InflatedDistribution(CountDistribution):
    """A number of claims that is an extra zero with the probability ``inflation``.

    Otherwise it follows the ordinary distribution, which the methods of the base class give.
    """

    @property
    def _not_extra_zero(self) -> float:
        """The probability that a year is ordinary, which is p in the formulas."""
        return 1 - self._state["zeros"]

    def mean(self) -> float:
        """The mean, which may be infinite."""
        return self._not_extra_zero * super().mean()

    def structure(self) -> Structure:
        """Bühlmann's parameters, for one unit of exposure."""
        ordinary = super().structure()
        p = self._not_extra_zero
        # A risk whose ordinary years have the mean m and the variance v has the mean p·m, and the
        # variance p·v + p(1 - p)·m². Over the risks, m² averages to mean² + vhm.
        mean_square = ordinary.mean**2 + ordinary.vhm
        epv = p * ordinary.epv + p * (1 - p) * mean_square
        return Structure(p * ordinary.mean, epv, p**2 * ordinary.vhm)

    def _inflate(self, ordinary_logpmf: Array, is_zero: Array) -> Array:
        """Return the log of ``p·pmf``, plus ``1 - p`` where the count is zero."""
        log_ordinary = ordinary_logpmf + np.log(self._not_extra_zero)
        log_extra_zero = np.log(self._state["zeros"] + _TINY)
        return np.where(is_zero, np.logaddexp(log_ordinary, log_extra_zero), log_ordinary)

    def _log_density(self, x: Array, in_support: Array) -> Values:
        with np.errstate(invalid="ignore"):
            ordinary_logpmf = np.asarray(super()._log_density(x, in_support))
            return scalar_or_array(self._inflate(ordinary_logpmf, x == 0))

    def _far_survival(self, k: Array) -> Array:
        return self._not_extra_zero * super()._far_survival(k)

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        claims = super()._draw(size, rng)
        is_ordinary = rng.random(size) < self._not_extra_zero
        return np.where(is_ordinary, claims, 0)

    def _rating_classes(self) -> list[RatingClass]:
        # The class's mean comes from `mean`, and so allows for the extra zeros already.
        (rating_class,) = super()._rating_classes()

        def logpmf(claims: Array, level: Array) -> Array:
            return self._inflate(rating_class.logpmf(claims, level), claims == 0)

        return [rating_class._replace(logpmf=logpmf)]

    def premium(self, years: Values, claims: Values, rule: str = "bayes") -> Values:
        """The expected claims in the next year, given only a risk's years and its total claims.

        A risk's own rows also show how its claims were spread over the years, and ``predict`` uses
        that too.
        """
        check_choice("rule", rule, self._kernel.rules)
        years, claims = checked_years_and_claims(years, claims)
        if rule == "buhlmann":
            # This is z·claims/years + (1 - z)·mean, in a form that allows zero years.
            structure = self.structure()
            numerator = structure.epv * structure.mean + structure.vhm * claims
            denominator = structure.epv + structure.vhm * years
            return scalar_or_array(numerator / denominator)

        ordinary_premiums = [
            self._ordinary_premium(risk_years, risk_claims)
            for risk_years, risk_claims in zip(years.ravel(), claims.ravel(), strict=True)
        ]
        return scalar_or_array(self._not_extra_zero * np.reshape(ordinary_premiums, years.shape))

    def _ordinary_premium(self, years: float, claims: float) -> float:
        """Return one risk's expected claims in the next year, if that year is ordinary.

        It is not known for how long a time t the risk's past was ordinary. So the ordinary premium
        for these claims in the time t is averaged over the posterior of t, which is proportional to
        ``P(t)·P(claims in the time t)``.
        """
        time, log_prior = self._ordinary_times(years)
        is_possible = (time > 0) | (claims == 0)
        time = time[is_possible]
        log_posterior = log_prior[is_possible]
        totals = np.full(len(time), claims)

        # In no time, no claims are certain, so the log likelihood is zero.
        has_time = time > 0
        log_posterior[has_time] += self._kernel.total_logpmf(
            totals[has_time], time[has_time], self._scale, self._shape
        )
        return special.softmax(log_posterior) @ super().premium(time, totals)

    def _ordinary_times(self, years: float) -> tuple[Array, Array]:
        """Return the times for which these years may have been ordinary, and their log probability.

        The number of whole years that are ordinary is binomial. The fraction of a year that remains
        is an extra zero, or ordinary, as one more year would be.
        """
        p = self._not_extra_zero
        whole_years, fraction = divmod(years, 1)
        ordinary_years = np.arange(whole_years + 1)
        log_binomial = stats.binom.logpmf(ordinary_years, whole_years, p)

        log_without_fraction = np.log(1 - p + _TINY) + log_binomial
        log_with_fraction = np.log(p) + log_binomial
        time = np.concatenate([ordinary_years, ordinary_years + fraction])
        return time, np.concatenate([log_without_fraction, log_with_fraction])
