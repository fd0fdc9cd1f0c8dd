"""A kernel joins a conditional distribution for the rows to a mixing law for the risks."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import numpy as np

from credmodels._types import Array, Values
from credmodels.distributions.mixing import MixingLaw, by_distinct
from credmodels.distributions.shapes import Position, Shape, to_internal, to_natural
from credmodels.distributions.special import centred
from credmodels.distributions.terms import EXACT, Mesh, Rows, Terms
from credmodels.errors import UndefinedMomentError, check_choice
from credmodels.structure import Structure

#: Each risk's statistics by name. ``n`` and ``s`` give the posterior; ``volume`` and ``signal``
#: are the linear rule's weight, and that weight times the observed level.
Experience = dict[str, Array]


class Estimate(NamedTuple):
    """Each risk's estimated level, and its mean squared error."""

    level: Array
    mse: Array


class Kernel(ABC):
    """Rows are independent given the risk's *level*, and have mean ``exp(eta) · level``.

    ``shape`` holds the law's shapes and then the rows' own, on their internal scale. It has a
    column for each risk where the law's differs by risk.
    """

    #: Whether rows are counts; and what the log of Θ adds to eta: it multiplies an amount's rate.
    counts: ClassVar[bool]
    sign: ClassVar[int] = 1
    #: The role that says how much a row is a total over, which `draw` takes as ``counts``.
    size_role = "counts"
    #: The internal values of any shapes that the user has given.
    given: dict[str, float] = {}
    #: The kernels whose rows are special cases of this one's.
    special_cases: ClassVar[dict[type, Position]] = {}
    rules: tuple[str, ...] = ("bayes", "buhlmann")
    row_shapes: tuple[Shape, ...] = ()
    #: How many of the last shapes have their derivatives at the end of those in `Terms`.
    trailing = 0
    #: Whether ``n`` and ``s`` hold all that a risk's rows say about its level.
    sufficient = True
    #: Whether it measures the noise within risks freely, so that no check of that is needed.
    measures_noise = False
    #: Whether its rows' own shapes make risks differ, whatever the law.
    mixes_itself = False
    #: What to do about an infinite mean or variance.
    remedy = "Use rule='bayes', or a model with a lighter tail."
    #: What to do about rows that vary more than they should, given their risk's level.
    wider = "Fit NegativeBinomialLognormal, or BuhlmannStraub, which measures that variation."

    def __init__(self, law: MixingLaw) -> None:
        self.law = law

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self.law.shapes + self.row_shapes

    @property
    def free_shapes(self) -> tuple[Shape, ...]:
        """Those that are parameters: all but a tied law's."""
        return self.shapes[bool(self.law.tie) :]

    @property
    def integrates(self) -> bool:
        """Whether the likelihood needs quadrature."""
        return not self.law.discrete and (self.law.closed_form is None or not self.sufficient)

    @property
    def stays(self) -> bool:
        """Whether a deductible can give the likelihood no ridge to run off along."""
        return True

    def of_law(self, shape: Array) -> Array:
        """The law's part of ``shape``."""
        return shape[: len(self.law.shapes)]

    def own(self, shape: Array) -> float:
        """The rows' last shape, which no risk has for itself."""
        return shape[-1].flat[0]

    def constant(self, rows: Rows, shape: Array) -> Array | None:
        """A costly part of each risk's log-likelihood that eta leaves alone, and `terms` out."""
        return None

    def collapse(self, rows: Rows, eta: Array) -> tuple[Rows, Array, Array] | None:
        """If one row can stand for a risk's under any shift of eta: it, its eta, and the slopes.

        Its eta is ``sign·log Σ w·exp(sign·eta)``, but for a constant.
        """
        return None

    def natural(self, shape: Array) -> Array:
        own = shape[len(self.law.shapes) :]
        return np.r_[self.law.natural(self.of_law(shape)), to_natural(self.row_shapes, own)]

    def internal(self, values: Array) -> Array:
        own = values[len(self.law.shapes) :]
        return np.r_[self.law.internal(self.of_law(values)), to_internal(self.row_shapes, own)]

    def free(self, convert: Callable[[Array], Array], values: Array) -> Array:
        """`natural` or `internal`, of the `free_shapes` alone."""
        return convert(np.r_[0.5, values])[1:] if self.law.tie else convert(values)

    def contains(self, small: Kernel) -> Position | None:
        """Where another kernel lies in this one, if it is a special case."""
        same = isinstance(self, type(small)) and len(self.row_shapes) == len(small.row_shapes)
        same = same and self.mixes_itself == small.mixes_itself
        rows = Position.INSIDE if same else self.special_cases.get(type(small))
        law = self.law.contains(small.law)
        if rows is None or law is None or not self.given.items() <= small.given.items():
            return None
        return max(rows, law)

    def under(self, law: MixingLaw) -> Self:
        """The same rows under another law."""
        other = copy.copy(self)
        other.law = law
        return other

    def as_rows(self, small: Kernel) -> Kernel:
        """A kernel whose risks have one row each, with its mixing in our rows if it can be."""
        return small

    def tied(self, centre: Values) -> Array:
        """The shape of a tied law, at the portfolio's average linear predictor."""
        assert self.law.tie is not None
        return np.array([self.law.tie(np.exp(centre if self.counts else -centre))])

    def starts(self, between: float, within: float) -> list[Array]:
        """Starting shapes, from rough variances of the risks' levels and of the rows."""
        return self.law.starts(between)

    @abstractmethod
    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Each risk's log-likelihood."""

    @abstractmethod
    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        """Each risk's statistics."""

    @abstractmethod
    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        """The posterior mean of a power of the level; the prior mean at n = s = 0."""

    @abstractmethod
    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        """A row's moment (factorial, for counts) over that power of its conditional mean."""

    @abstractmethod
    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        """Levels (Q, R) in rising order, and their posterior probabilities."""

    @abstractmethod
    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        """One row, and its predictor, that says as much about each risk as ``n`` and ``s``."""

    @abstractmethod
    def conditional_cdf(
        self, y: Array, scale: Array, level: Array, shape: Array, size: Values = 1.0
    ) -> Array:
        """The distribution function of one row, given its risk's level."""

    def marginal(self, y: Values, eta: Values, shape: Array) -> Array:
        """The log probability or density of single rows, with the level integrated out."""
        y, eta, *own = np.broadcast_arrays(y, eta, *(shape if shape.ndim > 1 else ()))
        out, table = np.empty(y.size), np.array([e.ravel() for e in (y, eta, *own)], dtype=float)
        for start in range(0, y.size, 4096):
            rows, at, shapes = np.split(table[:, start : start + 4096], [1, 2])
            found = self.terms(Rows(rows), at, shapes if own else shape, EXACT, False).value
            rest = self.constant(Rows(rows), shape)
            out[start : start + 4096] = found if rest is None else found + rest
        return out.reshape(y.shape)

    @abstractmethod
    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        """Draw risks' levels."""

    @abstractmethod
    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        """Draw rows, given their risks' levels."""

    @abstractmethod
    def noise(self, shape: Array) -> Values:
        """The expected variance of the observed level, for one unit of ``volume``."""

    def prior(self, shape: Array) -> tuple[Values, Values]:
        """The mean and variance of the level; either may be infinite."""
        mean, variance = self._mean_and_variance(0.0, 0.0, shape)
        return mean[()], variance[()]

    def heterogeneity(self, shape: Array) -> Values:
        """The squared coefficient of variation of Θ, for the check of the rows' dispersion."""
        # Beyond 100 every risk has full credibility, and infinity would leave nothing to weigh.
        return np.minimum(self.prior(shape)[1], 100.0)

    def _mean_and_variance(self, n: Values, s: Values, shape: Array) -> Estimate:
        mean, square = (np.asarray(self.moment(power, n, s, shape)) for power in (1, 2))
        variance = square - np.where(np.isfinite(square), mean, 0) ** 2
        if self.law.constant and not self.mixes_itself:
            return Estimate(mean, 0 * np.where(np.isfinite(mean), mean, 0))
        # That difference loses its digits in a narrow posterior, which the nodes cover well.
        if (narrow := variance < 1e-3 * square).any():
            n, s = (np.broadcast_to(each, mean.shape)[narrow] for each in (n, s))
            own = shape[:, narrow] if shape.ndim > 1 and narrow.size > 1 else shape
            mean, variance = mean.copy(), np.array(variance)
            mean[narrow], variance[narrow] = by_distinct(self._centred, own, n, s)
        return Estimate(mean, np.where(variance < 1e-28 * square, 0.0, variance))

    def _centred(self, shape: Array, n: Array, s: Array) -> Array:
        return np.array(centred(*self.grid(*self.condense(n, s), shape, Mesh(45.0))))

    def finite_prior(self, shape: Array) -> tuple[Values, Values]:
        """`prior`, where both must be finite."""
        mean, variance = self.prior(shape)
        if not np.isfinite(variance).all():
            moment = "variance between risks" if np.isfinite(mean).all() else "mean"
            raise UndefinedMomentError(
                f"The {moment} is infinite at these parameters, so there is no linear "
                f"(Bühlmann) credibility. {self.remedy}"
            )
        return mean, variance

    def structure(self, scale: float, shape: Array) -> Structure:
        """Bühlmann's parameters for one year, or one claim, of the class with this scale."""
        mean, variance = self.finite_prior(shape)
        return Structure(scale * mean, self.process_variance(scale, shape), scale**2 * variance)

    def process_variance(self, scale: float, shape: Array) -> float:
        """The expected variance of one year, or one claim, given its risk's level."""
        mean, variance = self.prior(shape)
        excess = self.row_moment(2, np.array(scale), 1.0, shape) - 1
        return float(scale**2 * (mean**2 + variance) * excess + scale * mean * self.counts)

    def z(self, experience: Experience, shape: Array) -> Array:
        """Bühlmann's credibility factor."""
        variance = self.prior(shape)[1]
        finite = np.isfinite(variance)
        signal = experience["volume"] * np.where(finite, variance, 0)
        z = signal / (signal + self.noise(shape))
        return (
            z if finite.all() else np.where(finite, z, self.z_without_variance(experience, shape))
        )

    def z_without_variance(self, experience: Experience, shape: Array) -> Array:
        """What stands in for `z` when the variance between risks is infinite."""
        return np.ones_like(experience["volume"])

    def estimate(self, experience: Experience, shape: Array, rule: str) -> Estimate:
        """Each risk's level under a premium rule."""
        check_choice("rule", rule, self.rules)
        if rule == "buhlmann":
            mean, variance = self.finite_prior(shape)
            noise = self.noise(shape)
            total = experience["volume"] * variance + noise
            level = (experience["signal"] * variance + noise * mean) / total
            return Estimate(level, variance * noise / total)
        return self.posterior(experience, shape)

    def posterior(self, experience: Experience, shape: Array) -> Estimate:
        """The mean and variance of each risk's level."""
        return self._mean_and_variance(experience["n"], experience["s"], shape)

    def no_experience(self, shape: Array) -> Experience:
        """The statistics of a risk that has not been observed."""
        zeros = np.zeros((1, 1 if shape.ndim == 1 else shape.shape[1]))
        return self.experience(Rows(zeros + 1, zeros), zeros, shape)

    def require_finite(self, level: Array) -> None:
        """Refuse to give an infinite premium."""
        if not np.isfinite(level).all():
            raise UndefinedMomentError(
                f"The mean is infinite for a risk with this little experience. {self.remedy}"
            )


def chain(inner: Terms, slope: Array, sign: float) -> Terms:
    """From derivatives in ``s = Σ slope`` to those in eta, where slope ∝ ``exp(sign·eta)``."""
    bend = slope * inner.d_eta
    signed = slope if sign > 0 else -slope
    terms = Terms(inner.value, sign * bend, bend, None, inner.d_shape, inner.dd_shape)
    terms.cross = inner.cross * signed
    if len(slope) == 1:
        terms.dd_eta = bend + slope**2 * inner.dd_eta
    elif inner.dd_eta.any():
        terms.factors = (slope * np.sqrt(inner.dd_eta))[None]
    return terms
