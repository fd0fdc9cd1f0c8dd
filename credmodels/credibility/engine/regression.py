"""Regression coefficients that vary by risk, as in Hachemeister's model.

K coefficients vary between the R risks, with the covariance matrix A. Let X be a risk's rows of
those K terms, and W their weights. The risk's *Gram matrix* is ``G = X'WX``. Its own least-squares
coefficients b have the sampling covariance ``V = epv·G⁻¹``, and the credibility ``Z = A(A + V)⁻¹``.
The likelihood is written in G, and not in its inverse, because a risk may have too few periods.

In `Regression` every coefficient varies, and in `PartRegression` only some do.
"""

from __future__ import annotations

import numpy as np

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.credibility.engine.gaussian import Dependence, Sample, check_epv, cross
from credmodels.errors import DataError

#: K is at most this. Each risk holds a K by K matrix, and each entry of A is a parameter to fit.
MAX_TERMS = 12


class Regression(Dependence):
    """The model in which every coefficient varies by risk.

    ``theta`` is the lower triangle of A, in the basis, and then epv. The optimiser's ``x`` holds
    the free entries of the Cholesky factor of ``A·(the risks' mean weight)/epv``.
    """

    def __init__(self, sample: Sample, random: Array | None = None) -> None:
        """If only some coefficients vary, ``random`` takes the sample's basis to theirs."""
        super().__init__(sample)
        #: The coefficients that vary are ``basis @ their coordinates``.
        self.basis = sample.basis if random is None else sample.basis @ random
        #: K, the number of those coefficients.
        self.width = self.basis.shape[1]
        if self.width > MAX_TERMS:
            raise DataError(
                f"Every coefficient varies by risk here, and {self.width} are more than the limit "
                f"of {MAX_TERMS}. Name those that vary, as in + (year | risk)."
            )
        #: The row and column numbers of A's lower triangle.
        self.triangle = np.tril_indices(self.width)

        risks = sample.rows.risks
        terms = sample.rows.design.dot(self.basis)
        self.weight, self.means, _ = sample.collapse(risks)
        #: Each risk's G (R, K, K).
        self.gram = self._gram_matrices(terms)
        #: The pseudo-inverse of each G.
        self.inverse, rank = _pseudo_inverses(self.gram)
        #: Whether each risk's rows determine all K of its coefficients.
        self.complete = rank == self.width

        moments = np.column_stack(
            [risks.sum(sample.mass * sample.residual * term) for term in terms.T]
        )
        #: Each risk's b (R, K). It is the shortest solution if the risk has too few periods.
        self.least_squares = times(self.inverse, moments)
        errors = sample.residual - np.einsum("ij,ij->i", terms, self.least_squares[risks.codes])
        #: Each risk's residual sum of squares, and its degrees of freedom.
        self.squares = risks.sum(sample.mass * errors**2)
        self.df = risks.sum(sample.rows.columns.get("freq_weights")) - rank
        self.restrict(diagonal=False)

    def _gram_matrices(self, terms: Array) -> Array:
        """Return each risk's ``X'WX``, from all the rows' terms (rows, K)."""
        risks = self.sample.rows.risks
        gram = np.empty((len(self.weight), self.width, self.width))
        for i, j in zip(*self.triangle, strict=True):
            gram[:, i, j] = gram[:, j, i] = risks.sum(self.sample.mass * terms[:, i] * terms[:, j])
        return gram

    @property
    def columns(self) -> Array:
        """Each risk's least-squares coefficients for all of the sample's columns (R, K, P + 1).

        Here the design's columns are the K terms themselves, so their block is the identity.
        """
        identity = np.broadcast_to(np.eye(self.width), self.gram.shape)
        return np.concatenate([identity, self.least_squares[..., None]], axis=2)

    def restrict(self, *, diagonal: bool) -> None:
        """Choose whether a likelihood fit moves the whole Cholesky factor, or only its diagonal."""
        rows, columns = self.triangle
        on_diagonal = rows == columns
        #: Which entries of the lower triangle the optimiser moves.
        self.free = on_diagonal if diagonal else np.ones_like(on_diagonal)
        self.lower = np.where(on_diagonal, 0, -np.inf)[self.free]
        self.upper = np.full(self.free.sum(), np.inf)

    def matrix(self, theta: Array) -> Array:
        """Return the matrix A that ``theta`` holds."""
        return symmetric(theta[:-1], self.width)

    def gain(self, ratio: Array, risks: Array | slice = slice(None)) -> Array:
        """Return each risk's credibility matrix, given ``ratio = A / epv``.

        ``Z = A(A + V)⁻¹`` is computed as ``(I + ratio·G)⁻¹·ratio·G``, which allows a singular G.
        """
        product = ratio @ self.gram[risks]
        return np.linalg.solve(np.eye(self.width) + product, product)

    def _logdet_and_precision(self, theta: Array) -> tuple[float, Array]:
        """Return ``Σ log|I + G·A/epv|``, and the precision of each risk's b in units of 1/epv.

        That precision is ``epv·(A + V)⁻¹ = (I + G·A/epv)⁻¹·G``.
        """
        inflation = np.eye(self.width) + self.gram @ (self.matrix(theta) / theta[-1])
        precision = np.linalg.solve(inflation, self.gram)
        _, logdets = np.linalg.slogdet(inflation)
        return logdets.sum(), precision

    def reduce(self, theta: Array) -> tuple[float, Array]:
        """Sum the blocks P, ``P·b`` and ``squares + b'P·b`` over the risks, for b's precision P."""
        logdet, precision = self._logdet_and_precision(theta)
        weighted = times(precision, self.least_squares)
        products = np.empty((self.width + 1, self.width + 1))
        products[:-1, :-1] = precision.sum(axis=0)
        products[-1, :-1] = products[:-1, -1] = weighted.sum(axis=0)
        products[-1, -1] = self.squares.sum() + (weighted * self.least_squares).sum()
        return logdet, products

    def expand(self, x: Array, epv: float) -> Array:
        rows, columns = self.triangle
        cholesky = np.zeros((self.width, self.width))
        cholesky[rows[self.free], columns[self.free]] = x
        ratio = cholesky @ cholesky.T / self.weight.mean()
        return epv * np.append(ratio[self.triangle], 1)

    def contract(self, theta: Array) -> Array:
        scaled = self.matrix(theta) / theta[-1] * self.weight.mean()
        # A small ridge gives even a singular matrix a Cholesky factor.
        ridge = 1e-10 * (1 + np.trace(scaled)) * np.eye(self.width)
        cholesky = np.linalg.cholesky(scaled + ridge)
        return cholesky[self.triangle][self.free]

    def starts(self) -> list[Array]:
        """Start from a diagonal A, with the variances of the risks' b beyond their noise."""
        variances = np.average(self.least_squares**2, axis=0, weights=self.weight)
        variance_over_noise = variances * self.weight.mean() / self.epv
        cholesky = np.diag(np.sqrt(np.maximum(variance_over_noise - 1, 0.1)))
        start = cholesky[self.triangle][self.free]
        if len(self.weight) > 1000:
            return [start]
        return [start, start / 10]

    def steps(self, theta: Array) -> Array:
        """A variance may be zero, so its size includes the noise in the heaviest risk's mean."""
        epv = theta[-1]
        variances = np.abs(np.diag(self.matrix(theta)))
        sd = np.sqrt(variances + epv / self.weight.max())
        return 3e-4 * np.append(np.outer(sd, sd)[self.triangle], epv)

    def check_identified(self) -> None:
        """Raise an error if the data cannot show the variance between risks, or that within."""
        if len(self.weight) < 2:
            raise DataError("There is only one risk, and the variance between risks needs two.")
        if self.df.max() <= 0:
            raise DataError(
                f"There are too few periods: some risk needs more than {self.width} for the "
                "variance within risks."
            )
        # Computing epv raises an error if it is zero.
        _ = self.epv

    @cached_property
    def epv(self) -> float:
        """The unweighted mean of the residual variances, over the risks that have one."""
        has_variance = self.df > 0
        variances = self.squares[has_variance] / self.df[has_variance]
        return check_epv(variances.mean(), self.sample)

    def _check_two_complete(self) -> None:
        """Raise an error unless two risks determine their own b, as the moment estimators need."""
        if self.complete.sum() < 2:
            raise DataError(
                "Fewer than two risks have a regression of their own: the others have too few "
                "periods, or a term that is constant within them. Use method='reml', or put such "
                "terms in BuhlmannStraub."
            )

    def iterate(self, maxiter: int) -> tuple[Array, int, bool]:
        """Estimate A by Hachemeister's iteration, over the risks that determine their own b.

        The result is A, the number of iterations, and whether they converged.
        """
        self._check_two_complete()
        coefficients = self.least_squares[self.complete]
        sampling_covariance = self.inverse[self.complete] * self.epv
        between = np.atleast_2d(np.cov(coefficients.T))
        # The tolerances are relative to the size of A + V for a typical risk.
        scale = np.trace(between) + np.trace(np.median(sampling_covariance, axis=0))

        since_extrapolation = [between]
        for iteration in range(1, maxiter + 1):
            previous = between
            between = _hachemeister_step(previous, coefficients, sampling_covariance)
            if np.abs(between - previous).max() < 1e-11 * scale:
                return _drop_small_eigenvalues(between, 1e-8 * scale), iteration, True

            since_extrapolation.append(between)
            # Extrapolating stirs up the faster modes, so a slow case waits longer for them to fade.
            if len(since_extrapolation) > 10 + iteration // 10:
                between = _extrapolate(*since_extrapolation[-3:])
                since_extrapolation = [between]
        return between, maxiter, False

    def separately(self) -> tuple[Array, Array, Array]:
        """Apply the Bühlmann-Straub estimators to each coefficient on its own.

        A risk's weight w for a coefficient is the diagonal entry of its G. The variance between
        risks is ``[Σ w·(b - mean)² - (R - 1)·epv] / (Σ w - Σ w²/Σ w)``, truncated at zero. The
        result is the diagonal A, the collective coefficients, and their diagonal covariance.
        """
        self._check_two_complete()
        coefficients = self.least_squares[self.complete]
        weight = np.einsum("rii->ri", self.gram[self.complete])

        total_weight = weight.sum(axis=0)
        mean = (weight * coefficients).sum(axis=0) / total_weight
        squares = (weight * (coefficients - mean) ** 2).sum(axis=0)
        excess = squares - (len(coefficients) - 1) * self.epv
        scale = total_weight - (weight**2).sum(axis=0) / total_weight
        between = np.maximum(excess / scale, 0)

        precision = weight / (self.epv + between * weight)
        total_precision = precision.sum(axis=0)
        collective = (precision * coefficients).sum(axis=0) / total_precision
        return np.diag(between), collective, np.diag(1 / total_precision)


class PartRegression(Regression):
    """The model in which only some coefficients vary by risk.

    Within each risk, every column of the sample is regressed on the K terms that vary.
    """

    def __init__(self, sample: Sample, random: Array) -> None:
        super().__init__(sample, random)
        design = sample.rows.design
        risks = sample.rows.risks
        terms = design.dot(self.basis)
        columns = np.column_stack([design.dot(sample.basis), sample.residual])

        moments = np.empty((self.width, columns.shape[1], len(self.weight)))
        for i, term in enumerate(terms.T):
            weighted_term = sample.mass * term
            for j, column in enumerate(columns.T):
                moments[i, j] = risks.sum(weighted_term * column)
        self._columns = self.inverse @ moments.transpose(2, 0, 1)

        # The columns are replaced in place by their residuals from those regressions.
        for i, term in enumerate(terms.T):
            columns -= term[:, None] * self._columns[risks.codes, i]
        #: The cross-products of those residuals.
        self.within = cross(sample.mass, columns)

    @property
    def columns(self) -> Array:
        """Each risk's least-squares coefficients for all of the sample's columns (R, K, P + 1)."""
        return self._columns

    def reduce(self, theta: Array) -> tuple[float, Array]:
        """Add ``Σ columns'·precision·columns`` over the risks to the cross-products within them."""
        logdet, precision = self._logdet_and_precision(theta)
        between = np.tensordot(self.columns, precision @ self.columns, ([0, 1], [0, 1]))
        return logdet, self.within + between


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each risk's matrix (R, I, J) by its vector (R, J)."""
    return np.einsum("rij,rj->ri", matrices, vectors)


def symmetric(triangle: Array, width: int) -> Array:
    """Return the symmetric matrix whose lower triangle, row by row, is ``triangle``."""
    rows, columns = np.tril_indices(width)
    matrix = np.empty((width, width))
    matrix[rows, columns] = triangle
    matrix[columns, rows] = triangle
    return matrix


def _pseudo_inverses(matrices: Array) -> tuple[Array, Array]:
    """Return the pseudo-inverses and the ranks of symmetric matrices (R, K, K).

    An eigenvalue counts as zero unless it exceeds 1e-12 of its matrix's largest.
    """
    values, vectors = np.linalg.eigh(matrices)
    nonzero = values > 1e-12 * values[:, -1:]
    reciprocals = np.divide(1, values, out=np.zeros_like(values), where=nonzero)
    inverses = (vectors * reciprocals[:, None]) @ vectors.swapaxes(1, 2)
    return inverses, nonzero.sum(axis=1)


def _hachemeister_step(between: Array, coefficients: Array, sampling_covariance: Array) -> Array:
    """Return the next A: ``Σ Z·(b - β)(b - β)' / (R - 1)``, made positive semi-definite.

    The collective β is the mean of the risks' b, weighted by their precisions ``(A + V)⁻¹``.
    """
    precision = np.linalg.inv(between + sampling_covariance)
    weighted_total = times(precision, coefficients).sum(axis=0)
    collective = np.linalg.solve(precision.sum(axis=0), weighted_total)
    deviation = coefficients - collective
    updated = between @ times(precision, deviation).T @ deviation / (len(coefficients) - 1)
    return _drop_small_eigenvalues(updated, 0)


def _extrapolate(first: Array, second: Array, third: Array) -> Array:
    """Extrapolate three successive values of A to their limit, if they approach it slowly.

    If each step is ``rate`` times the one before, the steps still to come add up to
    ``rate/(1 - rate)`` times the last. The iteration never leaves a variance of zero, so the jump
    is shortened until it at most halves the variance in any direction, or is one step long.
    """
    earlier_step = second - first
    step = third - second
    rate = np.vdot(step, earlier_step) / np.vdot(earlier_step, earlier_step)
    if not 0.5 < rate < 1:
        return third

    length = rate / (1 - rate)
    rounding = 1e-14 * np.trace(third)
    while length > 1 and np.linalg.eigvalsh(third / 2 + length * step)[0] < -rounding:
        length /= 2
    return _drop_small_eigenvalues(third + length * step, 0)


def _drop_small_eigenvalues(matrix: Array, least: float) -> Array:
    """Return a matrix's symmetric part, with its eigenvalues up to ``least`` set to zero."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = np.where(values > least, values, 0)
    return (vectors * kept) @ vectors.T
