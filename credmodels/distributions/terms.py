"""The records that a kernel takes and returns.

A kernel takes the `Rows` of some risks, and a `Mesh` that says how accurately to integrate. It
returns `Terms`: each risk's log-likelihood and its derivatives. In the arrays' shapes, R counts the
risks, T the rows of each risk, and S the shape parameters.
"""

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
    #: For amounts: the number of claims in ``y``.
    counts: Array = field(default_factory=_ones)
    #: For amounts: the claims' deductible.
    deductible: Array = field(default_factory=lambda: np.zeros((1, 1)))
    #: For amounts: one, unless the amount was capped.
    exact: Array = field(default_factory=_ones)
    #: For losses: the exposure, which enters their variance differently from their mean.
    exposure: Array = field(default_factory=_ones)
    #: For counts with extra zeros: the design (K, T, R) of the zeros' logit. Otherwise None.
    side: Any = None

    def weigh(self, values: Array) -> Array:
        """Multiply ``values`` by the weights. Without weights, ``values`` itself is returned."""
        if self.weight.size == 1 and self.weight.item() == 1:
            return values
        return self.weight * values

    def total(self, values: Values) -> Array:
        """Return each risk's weighted sum of ``values``."""
        by_row = np.asarray(values)
        # In a small block, a needless broadcast would take longer than the sum.
        if by_row.shape != self.y.shape:
            by_row = np.broadcast_to(by_row, self.y.shape)
        return self.weigh(by_row).sum(axis=0)

    def take(self, risks: Array) -> Rows:
        """Return the rows of the risks at these positions, which may repeat."""
        selected: dict[str, Any] = {}
        for column in fields(self):
            values = getattr(self, column.name)
            shared_by_all = values is None or (values.size == 1 and self.y.size > 1)
            selected[column.name] = values if shared_by_all else values[..., risks]
        return Rows(**selected)

    @cached_property
    def memo(self) -> dict[tuple[float, ...], Array]:
        """A cache for what a kernel computes from these rows, keyed by its shape parameters."""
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
    """Each risk's log-likelihood, and its derivatives in the rows' predictors eta and the shapes.

    The Hessian in a risk's predictors is ``diag(dd_eta) + factors' factors``. The derivatives in
    the shapes cover the first shapes and the kernel's ``trailing`` ones. Finite differences supply
    the others.
    """

    value: Array  # (R,)
    d_eta: Array = field(default_factory=_ones)  # (T, R)
    dd_eta: Array = field(default_factory=_ones)  # (T, R)
    factors: Array | None = None  # (J, T, R)
    d_shape: Array = field(default_factory=lambda: np.zeros((0, 1)))  # (S, R)
    dd_shape: Array = field(default_factory=lambda: np.zeros((0, 0, 1)))  # (S, S, R)
    #: The mixed second derivatives in a shape and a predictor.
    cross: Array = field(default_factory=lambda: np.zeros((0, 1, 1)))  # (S, T, R)


@dataclass(frozen=True)
class Mesh:
    """The settings for integrating over a risk's level."""

    #: The relative error of the integral is about ``exp(-depth)``.
    depth: float = 34.0
    #: A fixed number of adaptive Gauss-Hermite nodes, which overrides ``depth``.
    nodes: int | None = None
    #: The widest step allowed on the log scale. Sharper integrands set it.
    max_step: float = np.inf
    #: The step is divided by this, also for sharper integrands.
    finer: float = 1.0
    #: The number of Gauss-Hermite nodes for each outer grouping; by default, as many as it needs.
    outer: int | None = None


#: The default mesh, whose error is near that of rounding.
EXACT = Mesh()
