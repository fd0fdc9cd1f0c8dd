"""Regression coefficients that vary by risk."""

from __future__ import annotations

import numpy as np

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.credibility.engine.gaussian import Dependence, Sample, check_epv, cross
from credmodels.errors import DataError

#: Each risk holds a matrix of this size, and the likelihood has a parameter for each entry.
MAX_TERMS = 12


class Regression(Dependence):
    """``theta`` is the lower triangle of A, the coefficients' covariance in the basis, then epv."""

    def __init__(self, sample: Sample, random: Array | None = None) -> None:
        """``random`` takes the basis to that of the coefficients that vary, unless all do."""
        super().__init__(sample)
        #: Those coefficients are ``basis @ their coordinates``.
        self.basis = sample.basis if random is None else sample.basis @ random
        risks, self.width = sample.rows.risks, self.basis.shape[1]
        if self.width > MAX_TERMS:
            raise DataError(
                f"Every coefficient varies by risk here, and {self.width} are more than the limit "
                f"of {MAX_TERMS}. Name those that vary, as in + (year | risk)."
            )
        x = sample.rows.design.dot(self.basis)
        self.weight, self.means, _ = sample.collapse(risks)
        self.gram = np.empty((len(self.weight), self.width, self.width))
        self.triangle = np.tril_indices(self.width)
        for i, j in zip(*self.triangle, strict=True):
            self.gram[:, i, j] = self.gram[:, j, i] = risks.sum(sample.mass * x[:, i] * x[:, j])
        moment = np.column_stack([risks.sum(sample.mass * sample.residual * each) for each in x.T])
        values, vectors = np.linalg.eigh(self.gram)
        spanned = values > 1e-12 * values[:, -1:]
        inverted = np.where(spanned, 1 / np.where(spanned, values, 1), 0)
        self.inverse = (vectors * inverted[:, None]) @ vectors.swapaxes(1, 2)
        #: Each risk's least squares; the shortest solution if it has too few periods.
        self.own, self.complete = times(self.inverse, moment), spanned.all(axis=1)
        errors = sample.residual - np.einsum("ij,ij->i", x, self.own[risks.codes])
        self.squares = risks.sum(sample.mass * errors**2)
        self.df = risks.sum(sample.rows.columns.get("freq_weights")) - spanned.sum(axis=1)
        self.restrict(diagonal=False)

    @property
    def columns(self) -> Array:
        """Each risk's least squares of every column of the sample (R, random, all + 1)."""
        identity = np.broadcast_to(np.eye(self.width), self.gram.shape)
        return np.concatenate([identity, self.own[..., None]], axis=2)

    def restrict(self, *, diagonal: bool) -> None:
        """Choose which entries of A's Cholesky factor a likelihood fit may move."""
        on_diagonal = self.triangle[0] == self.triangle[1]
        self.free = on_diagonal | (not diagonal)
        self.lower = np.where(on_diagonal, 0, -np.inf)[self.free]
        self.upper = np.full(self.free.sum(), np.inf)

    def matrix(self, theta: Array) -> Array:
        """A, from ``theta``."""
        return symmetric(theta[:-1], self.width)

    def gain(self, ratio: Array, risks: Array | slice = slice(None)) -> Array:
        """Each risk's credibility matrix ``Z = A(A + V)⁻¹``, given ``ratio = A / epv``."""
        product = ratio @ self.gram[risks]
        return np.linalg.solve(np.eye(self.width) + product, product)

    def reduce(self, theta: Array) -> tuple[float, Array]:
        inflation = np.eye(self.width) + self.gram @ (self.matrix(theta) / theta[-1])
        precision = np.linalg.solve(inflation, self.gram)
        moment, products = times(precision, self.own), np.empty((self.width + 1,) * 2)
        products[:-1, :-1] = precision.sum(axis=0)
        products[-1, :-1] = products[:-1, -1] = moment.sum(axis=0)
        products[-1, -1] = self.squares.sum() + (moment * self.own).sum()
        return np.linalg.slogdet(inflation)[1].sum(), products

    def expand(self, x: Array, epv: float) -> Array:
        root = np.zeros((self.width, self.width))
        root[self.triangle[0][self.free], self.triangle[1][self.free]] = x
        return epv * np.r_[(root @ root.T)[self.triangle] / self.weight.mean(), 1]

    def contract(self, theta: Array) -> Array:
        matrix = self.matrix(theta) / theta[-1] * self.weight.mean()
        # The ridge gives a singular matrix its factor.
        ridge = 1e-10 * (1 + np.trace(matrix)) * np.eye(self.width)
        return np.linalg.cholesky(matrix + ridge)[self.triangle][self.free]

    def starts(self) -> list[Array]:
        spread = (
            np.average(self.own**2, axis=0, weights=self.weight) * self.weight.mean() / self.epv
        )
        root = np.diag(np.sqrt(np.maximum(spread - 1, 0.1)))[self.triangle][self.free]
        return [root] if len(self.weight) > 1000 else [root, root / 10]

    def steps(self, theta: Array) -> Array:
        sd = np.sqrt(np.abs(np.diag(self.matrix(theta))) + theta[-1] / self.weight.max())
        return 3e-4 * np.r_[np.outer(sd, sd)[self.triangle], theta[-1]]

    def check_identified(self) -> None:
        if len(self.weight) < 2:
            raise DataError("There is only one risk, and the variance between risks needs two.")
        if self.df.max() <= 0:
            raise DataError(
                f"There are too few periods: some risk needs more than {self.width} for the "
                "variance within risks."
            )
        self.epv  # noqa: B018

    @cached_property
    def epv(self) -> float:
        """The plain mean of the risks' residual variances."""
        return check_epv((self.squares[self.df > 0] / self.df[self.df > 0]).mean(), self.sample)

    def _complete(self) -> Array:
        if self.complete.sum() < 2:
            raise DataError(
                "Fewer than two risks have a regression of their own: the others have too few "
                "periods, or a term that is constant within them. Use method='reml', or put such "
                "terms in BuhlmannStraub."
            )
        return self.complete

    def iterate(self, maxiter: int) -> tuple[Array, int, bool]:
        """Hachemeister's fixed point, over the risks that have a regression of their own."""
        own, inverse = self.own[self._complete()], self.inverse[self.complete] * self.epv
        between = np.atleast_2d(np.cov(own.T))
        size = np.trace(between) + np.trace(np.median(inverse, axis=0))
        path = [between]
        for iteration in range(1, maxiter + 1):
            precision = np.linalg.inv(path[-1] + inverse)
            collective = np.linalg.solve(precision.sum(axis=0), times(precision, own).sum(axis=0))
            deviation = own - collective
            moved = path[-1] @ times(precision, deviation).T @ deviation / (len(own) - 1)
            path.append(_without_small(moved, 0))
            if np.abs(path[-1] - path[-2]).max() < 1e-11 * size:
                return _without_small(path[-1], 1e-8 * size), iteration, True
            # A leap stirs up the faster modes, so a slow case waits longer for them to fade.
            if len(path) > 10 + iteration // 10:
                path = [_leap(*path[-3:])]
        return path[-1], maxiter, False

    def separately(self) -> tuple[Array, Array, Array]:
        """Bühlmann-Straub for each coefficient: A, the collective and its covariance."""
        own, weight = self.own[self._complete()], np.einsum("rii->ri", self.gram[self.complete])
        total = weight.sum(axis=0)
        excess = (weight * (own - (weight * own).sum(axis=0) / total) ** 2).sum(axis=0)
        between = (excess - (len(own) - 1) * self.epv) / (total - (weight**2).sum(axis=0) / total)
        between = np.maximum(between, 0)
        precision = weight / (self.epv + between * weight)
        total = precision.sum(axis=0)
        return np.diag(between), (precision * own).sum(axis=0) / total, np.diag(1 / total)


class PartRegression(Regression):
    """Only some coefficients vary. Every column is regressed on their terms within each risk."""

    def __init__(self, sample: Sample, random: Array) -> None:
        super().__init__(sample, random)
        design, risks = sample.rows.design, sample.rows.risks
        x, rest = (
            design.dot(self.basis),
            np.column_stack([design.dot(sample.basis), sample.residual]),
        )
        moments = np.array([[risks.sum(sample.mass * a * b) for b in rest.T] for a in x.T])
        self._columns = self.inverse @ moments.transpose(2, 0, 1)
        for term, slopes in zip(x.T, self._columns.swapaxes(0, 1), strict=True):
            rest -= term[:, None] * slopes[risks.codes]
        self.within = cross(sample.mass, rest)

    @property
    def columns(self) -> Array:
        return self._columns

    def reduce(self, theta: Array) -> tuple[float, Array]:
        inflation = np.eye(self.width) + self.gram @ (self.matrix(theta) / theta[-1])
        moments = np.linalg.solve(inflation, self.gram) @ self.columns
        between = np.tensordot(self.columns, moments, ([0, 1], [0, 1]))
        return np.linalg.slogdet(inflation)[1].sum(), self.within + between


def times(matrices: Array, vectors: Array) -> Array:
    """Each risk's matrix times its vector."""
    return np.einsum("rij,rj->ri", matrices, vectors)


def symmetric(triangle: Array, width: int) -> Array:
    """The symmetric matrix with this lower triangle."""
    matrix, (i, j) = np.empty((width, width)), np.tril_indices(width)
    matrix[i, j] = matrix[j, i] = triangle
    return matrix


def _leap(first: Array, second: Array, third: Array) -> Array:
    """Extrapolate a slow approach. A variance of zero is never left, so at most halve one."""
    before, step = second - first, third - second
    rate = np.vdot(step, before) / np.vdot(before, before)
    if not 0.5 < rate < 1:
        return third
    length, rounding = rate / (1 - rate), 1e-14 * np.trace(third)
    while length > 1 and np.linalg.eigvalsh(third / 2 + length * step)[0] < -rounding:
        length /= 2
    return _without_small(third + length * step, 0)


def _without_small(matrix: Array, least: float) -> Array:
    """The symmetric part, with its eigenvalues below ``least`` set to zero."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.where(values > least, values, 0)) @ vectors.T
