"""What a kernel takes and gives: risks' rows in, log-likelihood and derivatives out."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy import special

from credmodels._cached import cached_property
from credmodels._types import Array, Values


def _ones() -> Array:
    return np.ones((1, 1))


@dataclass
class Rows:
    """R risks with T rows each. Every array broadcasts to the shape (T, R) of ``y``."""

    y: Array
    #: How many times each row counts within its risk.
    weight: Array = field(default_factory=_ones)
    #: For amounts: the number of claims in ``y``, their deductible, and 1 unless capped.
    counts: Array = field(default_factory=_ones)
    deductible: Array = field(default_factory=lambda: np.zeros((1, 1)))
    exact: Array = field(default_factory=_ones)
    #: For losses, whose variance depends on it otherwise than their mean does.
    exposure: Array = field(default_factory=_ones)
    #: For counts with extra zeros: the design (K, T, R) of their logit.
    side: Any = None

    def weigh(self, values: Array) -> Array:
        """``values`` times the weights."""
        return values if self.weight.size == 1 and self.weight == 1 else self.weight * values

    def total(self, values: Values) -> Array:
        """Each risk's weighted sum of ``values``."""
        return self.weigh(np.broadcast_to(values, self.y.shape)).sum(axis=0)

    def take(self, risks: Array) -> Rows:
        """Some of the risks, which may repeat."""
        arrays = (getattr(self, each.name) for each in fields(self))
        return Rows(
            *(e if e is None or e.size == 1 < self.y.size else e[..., risks] for e in arrays)
        )

    @cached_property
    def memo(self) -> dict[tuple[float, ...], Array]:
        """Where a kernel keeps what it has worked out of these rows, by its shapes."""
        return {}

    @cached_property
    def claims(self) -> Array:
        """Each risk's sum of ``y``."""
        return self.total(self.y)

    @cached_property
    def log_factorials(self) -> Array:
        """Each risk's sum of ``log y!``."""
        return self.total(special.gammaln(self.y + 1))


@dataclass
class Terms:
    """Each risk's log-likelihood, and its derivatives in the rows' predictors and the shapes.

    The Hessian in a risk's predictors is ``diag(dd_eta) + factors' factors``. The shape
    derivatives cover the first shapes and the kernel's ``trailing`` ones; finite differences supply
    the others.
    """

    value: Array  # (R,)
    d_eta: Array = field(default_factory=_ones)  # (T, R)
    dd_eta: Array = field(default_factory=_ones)  # (T, R)
    factors: Array | None = None  # (J, T, R)
    d_shape: Array = field(default_factory=lambda: np.zeros((0, 1)))  # (S, R)
    dd_shape: Array = field(default_factory=lambda: np.zeros((0, 0, 1)))  # (S, S, R)
    cross: Array = field(default_factory=lambda: np.zeros((0, 1, 1)))  # (S, T, R)


@dataclass(frozen=True)
class Mesh:
    """How to integrate over a risk's level."""

    #: The relative error is about ``exp(-depth)``.
    depth: float = 34.0
    #: A fixed number of adaptive Gauss-Hermite nodes, which overrides ``depth``.
    nodes: int | None = None
    #: The widest step on the log scale, and a divisor of the step, for sharper integrands.
    max_step: float = np.inf
    finer: float = 1.0
    #: Gauss-Hermite nodes for each outer grouping; by default, as many as it needs.
    outer: int | None = None


EXACT = Mesh()
