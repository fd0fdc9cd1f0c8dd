"""What every kernel supplies, and the premium rules that follow from it.

A risk's rows are independent given its hidden Θ, which has the mixing law G. A row's mean is
``exp(eta)·level``, where the level is a function of Θ. A subclass gives the rows' density f, and

    log-likelihood of a risk = log ∫ Π f(y | eta, Θ) dG(Θ).                       `Kernel.terms`

A premium is ``exp(eta)`` times an estimate of the level, by one of two rules:    `Kernel.estimate`

    Bayes:     E[level | the risk's rows],
    Bühlmann:  z·(observed level) + (1 - z)·E[level],    z = volume / (volume + noise/Var[level]).

The package's docstring defines the notation.
"""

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

#: The risks' statistics by name, each (R,). ``n`` and ``s`` give the posterior. ``volume`` is the
#: weight of a risk's experience in Bühlmann's rule, and ``signal`` is that weight times the
#: observed level. The names are keys of saved files.
Experience = dict[str, Array]

#: `Kernel.marginal` integrates this many rows at a time.
_ROWS_AT_ONCE = 4096


class Estimate(NamedTuple):
    """Each risk's estimated level, and its mean squared error."""

    level: Array
    mse: Array


class Kernel(ABC):
    """The distribution of a risk's rows given its level, joined to the mixing law of the risks.

    A kernel holds no fitted values. Its methods take ``shape``, which holds the law's shapes and
    then the rows' own, on their internal scale. That is (S,), or (S, R) if the law differs by risk.
    """

    #: Whether the rows are claim counts.
    counts: ClassVar[bool]
    #: 1 if the level rises with Θ, and -1 if it falls, as it does when Θ multiplies a claim's rate.
    sign: ClassVar[int] = 1
    #: The column that says how much a row is a total over. `draw` takes it as ``counts``.
    size_role = "counts"
    #: The internal values of any shapes that the user has fixed, by name.
    given: dict[str, float] = {}
    #: The kernels whose rows are special cases of this one's, and where they lie in it.
    special_cases: ClassVar[dict[type, Position]] = {}
    #: The premium rules that the kernel offers.
    rules: tuple[str, ...] = ("bayes", "buhlmann")
    #: The shapes of the rows' distribution, which follow the law's.
    row_shapes: tuple[Shape, ...] = ()
    #: How many of the last shapes have their derivatives at the end of those in `Terms`.
    trailing = 0
    #: Whether ``n`` and ``s`` hold all that a risk's rows say about its level.
    sufficient = True
    #: Whether the variance within risks is fitted freely, so that it needs no check.
    measures_noise = False
    #: Whether the rows' own shapes make risks differ, whatever the law.
    mixes_itself = False
    #: The advice to give when a mean or a variance is infinite.
    remedy = "Use rule='bayes', or a model with a lighter tail."
    #: The advice to give when rows vary more than they should, given their risk's level.
    wider = "Fit NegativeBinomialLognormal, or BuhlmannStraub, which measures that variation."

    def __init__(self, law: MixingLaw) -> None:
        self.law = law

    # The shape parameters.

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The law's shapes, and then the rows'."""
        return self.law.shapes + self.row_shapes

    @property
    def free_shapes(self) -> tuple[Shape, ...]:
        """The shapes that are parameters. A tied law's shape is not: it follows from the mean."""
        if self.law.tie:
            return self.shapes[1:]
        return self.shapes

    def of_law(self, shape: Array) -> Array:
        """Return the law's part of ``shape``."""
        return shape[: len(self.law.shapes)]

    def last_row_shape(self, shape: Array) -> float:
        """Return the internal value of the rows' last shape, which is the same for every risk."""
        return shape[-1].flat[0]

    def natural(self, shape: Array) -> Array:
        """Convert the shapes from their internal scale to the one that users read."""
        law_part = self.law.natural(self.of_law(shape))
        row_part = to_natural(self.row_shapes, shape[len(self.law.shapes) :])
        return np.concatenate([law_part, row_part])

    def internal(self, values: Array) -> Array:
        """Convert the shapes from the scale that users read to their internal one."""
        law_part = self.law.internal(self.of_law(values))
        row_part = to_internal(self.row_shapes, values[len(self.law.shapes) :])
        return np.concatenate([law_part, row_part])

    def free(self, convert: Callable[[Array], Array], values: Array) -> Array:
        """Apply `natural` or `internal` to values of the `free_shapes` alone."""
        if not self.law.tie:
            return convert(values)
        # A placeholder takes the tied shape's position, and is dropped again.
        padded = np.concatenate([[0.5], values])
        return convert(padded)[1:]

    def tied(self, centre: Values) -> Array:
        """Return the shape of a tied law, when the portfolio's average eta is ``centre``."""
        assert self.law.tie is not None
        # The law describes a frequency for counts, and a rate, 1/scale, for amounts.
        log_mean = centre if self.counts else -centre
        return np.array([self.law.tie(np.exp(log_mean))])

    def starts(self, between: float, within: float) -> list[Array]:
        """Return starting shapes, from rough variances of the risks' levels and of the rows."""
        return self.law.starts(between)

    # Related kernels, for likelihood ratio tests.

    def contains(self, small: Kernel) -> Position | None:
        """Return where another kernel lies in this one, or None if it is not a special case."""
        same_rows = (
            isinstance(self, type(small))
            and len(self.row_shapes) == len(small.row_shapes)
            and self.mixes_itself == small.mixes_itself
        )
        row_position = Position.INSIDE if same_rows else self.special_cases.get(type(small))
        law_position = self.law.contains(small.law)
        if row_position is None or law_position is None:
            return None
        # A shape that is fixed here must be fixed at the same value in the special case.
        if not self.given.items() <= small.given.items():
            return None
        # The less regular of the two positions decides.
        return max(row_position, law_position)

    def under(self, law: MixingLaw) -> Self:
        """Return a kernel with the same rows and another mixing law."""
        kernel = copy.copy(self)
        kernel.law = law
        return kernel

    def as_rows(self, small: Kernel) -> Kernel:
        """Restate a kernel whose risks have one row each as unmixed rows of this kernel's kind.

        ``small`` is returned as it is if its mixing cannot be written in that way.
        """
        return small

    # The likelihood.

    @abstractmethod
    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return each risk's log-likelihood less its `constant`, with derivatives if asked."""

    def constant(self, rows: Rows, shape: Array) -> Array | None:
        """Return any costly part of each risk's log-likelihood that does not depend on eta.

        `terms` leaves that part out.
        """
        return None

    @property
    def integrates(self) -> bool:
        """Whether the likelihood needs quadrature."""
        if self.law.discrete:
            return False
        return self.law.closed_form is None or not self.sufficient

    @property
    def stays(self) -> bool:
        """Whether the likelihood under a deductible is sure to have no ridge to run off along."""
        return True

    def collapse(self, rows: Rows, eta: Array) -> tuple[Rows, Array, Array] | None:
        """Replace each risk's rows by one row that responds as they do to any shift of eta.

        Returns that row, its eta (1, R), and the derivatives (T, R) of its eta in the rows' etas;
        or None if the kernel has no such row. Up to a constant, its eta is
        ``sign·log Σ w·exp(sign·eta)`` for some weights w.
        """
        return None

    def marginal(self, y: Values, eta: Values, shape: Array) -> Array:
        """Return ``log ∫ f(y | eta, Θ) dG(Θ)`` for single rows, each of a new risk."""
        shapes_by_row = list(shape) if shape.ndim > 1 else []
        inputs = np.broadcast_arrays(y, eta, *shapes_by_row)
        # The table has a column for each row, which holds y, eta and any shapes of its own.
        table = np.array([values.ravel() for values in inputs], dtype=float)

        log_density = np.empty(table.shape[1])
        for start in range(0, len(log_density), _ROWS_AT_ONCE):
            chunk = slice(start, start + _ROWS_AT_ONCE)
            rows = Rows(table[:1, chunk])
            chunk_eta = table[1:2, chunk]
            chunk_shape = table[2:, chunk] if shapes_by_row else shape
            log_density[chunk] = self.terms(rows, chunk_eta, chunk_shape, EXACT, False).value
            constant = self.constant(rows, shape)
            if constant is not None:
                log_density[chunk] += constant
        return log_density.reshape(inputs[0].shape)

    # A risk's experience, and its premium.

    @abstractmethod
    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        """Reduce each risk's rows to the statistics from which it is priced."""

    def no_experience(self, shape: Array) -> Experience:
        """Return the statistics of a risk that has not been observed."""
        risk_count = 1 if shape.ndim == 1 else shape.shape[1]
        zeros = np.zeros((1, risk_count))
        weightless_row = Rows(np.ones_like(zeros), weight=zeros)
        return self.experience(weightless_row, zeros, shape)

    def estimate(self, experience: Experience, shape: Array, rule: str) -> Estimate:
        """Estimate each risk's level under a premium rule."""
        check_choice("rule", rule, self.rules)
        if rule == "buhlmann":
            return self._buhlmann(experience, shape)
        return self.posterior(experience, shape)

    def require_finite(self, level: Array) -> None:
        """Refuse to give an infinite premium."""
        if not np.isfinite(level).all():
            raise UndefinedMomentError(
                f"The mean is infinite for a risk with this little experience. {self.remedy}"
            )

    # The Bayes rule: the distribution of the level, before and after experience.

    @abstractmethod
    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        """Return ``E[level^power | n, s]``. At ``n = s = 0`` that is the prior moment."""

    @abstractmethod
    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        """Return levels (Q, R) in rising order, and their posterior probabilities."""

    @abstractmethod
    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        """Return one row for each risk, and its eta, whose statistics are ``n`` and ``s``."""

    def posterior(self, experience: Experience, shape: Array) -> Estimate:
        """Return the posterior mean and variance of each risk's level."""
        return self._mean_and_variance(experience["n"], experience["s"], shape)

    def prior(self, shape: Array) -> tuple[Values, Values]:
        """Return the mean and variance of a new risk's level. Either may be infinite."""
        mean, variance = self._mean_and_variance(0.0, 0.0, shape)
        # Indexing by () turns an array without dimensions into a number.
        return mean[()], variance[()]

    def finite_prior(self, shape: Array) -> tuple[Values, Values]:
        """Return the `prior` mean and variance, and raise an error unless both are finite."""
        mean, variance = self.prior(shape)
        if not np.isfinite(variance).all():
            moment = "variance between risks" if np.isfinite(mean).all() else "mean"
            raise UndefinedMomentError(
                f"The {moment} is infinite at these parameters, so there is no linear "
                f"(Bühlmann) credibility. {self.remedy}"
            )
        return mean, variance

    def heterogeneity(self, shape: Array) -> Values:
        """Return Θ's squared coefficient of variation, for the check of the rows' dispersion."""
        _, variance = self.prior(shape)
        # Beyond 100 every risk has full credibility, and infinity would leave nothing to weigh.
        return np.minimum(variance, 100.0)

    def _mean_and_variance(self, n: Values, s: Values, shape: Array) -> Estimate:
        """Return ``E[level]`` and ``E[level²] - E[level]²``, given ``n`` and ``s``."""
        mean = np.asarray(self.moment(1, n, s, shape))
        second_moment = np.asarray(self.moment(2, n, s, shape))
        if self.law.constant and not self.mixes_itself:
            return Estimate(mean, np.zeros_like(mean))

        # If the second moment is infinite, so is the variance, even when the mean is too.
        variance = second_moment - np.where(np.isfinite(second_moment), mean, 0) ** 2

        # That difference loses its digits in a narrow posterior, which the nodes cover well.
        narrow = variance < 1e-3 * second_moment
        if narrow.any():
            narrow_n = np.broadcast_to(n, mean.shape)[narrow]
            narrow_s = np.broadcast_to(s, mean.shape)[narrow]
            if shape.ndim > 1 and narrow.size > 1:
                shape = shape[:, narrow]
            mean = mean.copy()
            variance = np.array(variance)
            mean[narrow], variance[narrow] = by_distinct(
                self._mean_and_variance_on_grid, shape, narrow_n, narrow_s
            )

        # A standard deviation under 1e-14 of the level is rounding error.
        return Estimate(mean, np.where(variance < 1e-28 * second_moment, 0.0, variance))

    def _mean_and_variance_on_grid(self, shape: Array, n: Array, s: Array) -> Array:
        """Return the level's mean and variance (2, R), as sums over the nodes of `grid`."""
        rows, eta = self.condense(n, s)
        levels, probabilities = self.grid(rows, eta, shape, Mesh(45.0))
        return np.array(centred(levels, probabilities))

    # Bühlmann's rule.

    @abstractmethod
    def noise(self, shape: Array) -> Values:
        """Return the expected variance of the observed level, for one unit of ``volume``."""

    def _buhlmann(self, experience: Experience, shape: Array) -> Estimate:
        """Return ``z·signal/volume + (1 - z)·mean``, and its error ``(1 - z)·variance``.

        Both are written over z's denominator, so that they hold for a risk without volume.
        """
        mean, variance = self.finite_prior(shape)
        noise = self.noise(shape)
        denominator = experience["volume"] * variance + noise
        level = (experience["signal"] * variance + noise * mean) / denominator
        mse = variance * noise / denominator
        return Estimate(level, mse)

    def z(self, experience: Experience, shape: Array) -> Array:
        """Return Bühlmann's credibility factor, ``volume·variance / (volume·variance + noise)``."""
        _, variance = self.prior(shape)
        has_variance = np.isfinite(variance)
        weighted_variance = experience["volume"] * np.where(has_variance, variance, 0)
        z = weighted_variance / (weighted_variance + self.noise(shape))
        if has_variance.all():
            return z
        return np.where(has_variance, z, self.z_without_variance(experience, shape))

    def z_without_variance(self, experience: Experience, shape: Array) -> Array:
        """Return what stands in for `z` when the variance between risks is infinite."""
        return np.ones_like(experience["volume"])

    def structure(self, scale: float, shape: Array) -> Structure:
        """Return Bühlmann's parameters for one year, or one claim, of the class with this scale."""
        mean, variance = self.finite_prior(shape)
        return Structure(scale * mean, self.process_variance(scale, shape), scale**2 * variance)

    def process_variance(self, scale: float, shape: Array) -> float:
        """Return ``E[Var(y | level)]`` for one year, or one claim, of the class with this scale.

        A row of mean μ has the variance ``μ²·(row_moment(2) - 1)``. A count has μ more, because
        its `row_moment` is factorial.
        """
        mean, variance = self.prior(shape)
        mean_square = scale**2 * (mean**2 + variance)
        dispersion = self.row_moment(2, np.array(scale), 1.0, shape) - 1
        if self.counts:
            return float(mean_square * dispersion + scale * mean)
        return float(mean_square * dispersion)

    # One row, given its risk's level.

    @abstractmethod
    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        """Return ``E[y^power | level] / E[y | level]^power``.

        For counts, the numerator is the factorial moment ``E[y(y - 1)…(y - power + 1) | level]``.
        """

    @abstractmethod
    def conditional_cdf(
        self, y: Array, scale: Array, level: Array, shape: Array, size: Values = 1.0
    ) -> Array:
        """Return the distribution function of one row at ``y``, given its risk's level."""

    # Simulation.

    @abstractmethod
    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        """Draw the levels of ``size`` new risks."""

    @abstractmethod
    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        """Draw rows, given their risks' levels."""


def chain_to_eta(in_s: Terms, parts: Array, sign: float) -> Terms:
    """Turn the derivatives of a log-likelihood L in the statistic s into those in the rows' etas.

    Here ``s = Σ parts``, where a row's part (T, R) is proportional to ``exp(sign·eta)``. So

        gradient in eta = sign·parts·L'(s),
        Hessian in eta  = diag(parts·L'(s)) + L''(s)·parts·partsᵀ.
    """
    diagonal = parts * in_s.d_eta
    s_slopes = parts if sign > 0 else -parts
    terms = Terms(
        value=in_s.value,
        d_eta=sign * diagonal,
        dd_eta=diagonal,
        d_shape=in_s.d_shape,
        dd_shape=in_s.dd_shape,
        cross=in_s.cross * s_slopes,
    )
    if len(parts) == 1:
        # With one row a risk, the whole Hessian is its diagonal.
        terms.dd_eta = diagonal + parts**2 * in_s.dd_eta
    elif in_s.dd_eta.any():
        terms.factors = (parts * np.sqrt(in_s.dd_eta))[None]
    return terms


def chain_to_last_shape(terms: Terms, slope: float, curvature: float) -> None:
    """Turn the derivatives in a last shape λ into those in t, in place, given λ'(t) and λ''(t).

    ``∂/∂t = λ'·∂/∂λ``, and ``∂²/∂t² = λ'²·∂²/∂λ² + λ''·∂/∂λ``.
    """
    terms.dd_shape[-1, :] *= slope
    terms.dd_shape[:, -1] *= slope
    terms.dd_shape[-1, -1] += curvature * terms.d_shape[-1]
    terms.d_shape[-1] *= slope
    terms.cross[-1] *= slope
