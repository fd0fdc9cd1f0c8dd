"""The record of a fit: its estimates, the options that it was made with, and its diagnostics.

Saving follows from these declarations. `Fit.state` writes every field under its own name, so a new
field is saved at once. It needs a default, which is its value in the files of earlier releases.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any, Generic, TypeVar

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from credmodels._types import Array, State
from credmodels.data.formula.design import Design, level_dummies
from credmodels.errors import BoundaryWarning, FitWarning, warn
from credmodels.estimation.shrinkage import Shrinkage

FLAT = (
    "The likelihood is flat in some direction: other values of the parameters without standard "
    "errors fit these data equally well."
)

#: The dataclass in which a family keeps what its prices need besides the parameters.
Estimates = TypeVar("Estimates")
_Record = TypeVar("_Record")


@dataclass(frozen=True)
class NoEstimates:
    """The estimates of a family whose prices need only its parameters."""


@dataclass(frozen=True)
class FitOptions:
    """The arguments of ``fit`` that a refit must repeat. None stands for the default."""

    n_quad: int | None = None
    collective: str | float | None = None
    within: str | None = None
    between: str | None = None
    k: float | None = None
    balance: bool | None = None
    center: bool | None = None


@dataclass
class FitDiagnostics:
    """What is computed from the rows after the fit, and kept so that it outlasts them.

    A field is None until it is first needed.
    """

    #: The premiums of the fitted rows, over their losses.
    balance: float | None = None
    #: The other fields of `Soundness`, by name.
    soundness: dict[str, float] | None = None
    #: The scatter within risks, as a multiple of what the model assumes.
    dispersion: float | None = None
    #: By name, the 95% profile limits of the shapes whose Wald limits would mislead.
    profiles: dict[str, list[float]] | None = None
    #: The fits at the upper limit of each uncertain variance, which widen premiums' intervals.
    wider: list[State] | None = None


@dataclass(kw_only=True)
class Fit(Generic[Estimates]):
    """What a fit found."""

    params: Array
    #: It is finite throughout: a parameter on the boundary is treated as known.
    covariance: Array
    #: Which parameters have no standard error.
    undefined: Array
    llf: float
    method: str
    estimates: Estimates
    converged: bool = True
    iterations: int = 0
    cov_type: str = "nonrobust"
    #: What each estimate on the boundary means, in words.
    boundary: list[str] = field(default_factory=list)
    #: How many of ``params`` the user gave.
    given: int = 0
    #: What the data say against the model, by the name of the check.
    cautions: dict[str, str] = field(default_factory=dict)
    #: What multiplies every price, to spread the excess over a cap.
    loading: float = 1.0
    #: What multiplies every price too, if the claims were capped before the model saw them. The
    #: fitted rows lack that excess, so whatever is compared with them leaves this out.
    excess_loading: float = 1.0
    #: As columns, the directions in which classes without claims take the coefficients to infinity.
    unbounded: Array | None = None
    #: The estimates of the formula's shrunk terms, if it has any.
    shrinkage: Shrinkage | None = None
    options: FitOptions = FitOptions()
    diagnostics: FitDiagnostics = field(default_factory=FitDiagnostics)

    @classmethod
    def at(cls, params: Array, estimates: Estimates) -> Fit[Estimates]:
        """The record of parameters that were given, and not estimated."""
        size = len(params)
        return cls(
            params=params,
            covariance=np.zeros((size, size)),
            undefined=np.ones(size, dtype=bool),
            llf=np.nan,
            method="given",
            estimates=estimates,
        )

    def predictor(self, design: Design) -> Array:
        """Each row's ``x'β``, with the effects of its levels in the shrunk terms."""
        predictor = design.dot(self.params[: design.width])
        if self.shrinkage is None:
            return predictor
        return predictor + design.sum_effects(self.shrinkage.effects)

    def variance_of(self, in_params: Array, in_effects: Any) -> Array:
        """The variance of some sums, given their weights on the parameters and on the effects."""
        if self.shrinkage is None:
            return np.einsum("ij,ij->i", in_params @ self.covariance, in_params).clip(0)
        return self.shrinkage.variance_of(in_params, in_effects)

    def predictor_variance(self, design: Design) -> Array:
        """The variance of `predictor`. An unseen level adds its term's whole variance."""
        width = design.width
        if self.shrinkage is None:
            return np.maximum(design.quadratic(self.covariance[:width, :width]), 0)
        n_effects = len(self.shrinkage.effects)
        by_cell = np.empty(design.n_cells)
        for cells, matrix in design.chunks():
            positions = design.effect_positions(cells)
            in_params = np.pad(matrix, [(0, 0), (0, len(self.params) - width)])
            by_cell[cells] = self.variance_of(in_params, level_dummies(positions, n_effects))
            if positions.size:
                by_cell[cells] += (positions == n_effects) @ self.shrinkage.plausible_variances
        return by_cell[design.cell]

    def predictor_covariance(self, design: Design, places: slice) -> Array:
        """The covariance (rows, places) of `predictor` with some of the parameters."""
        covariance = design.dot(self.covariance[: design.width, places])
        if self.shrinkage is None:
            return covariance
        return covariance + design.sum_effects(self.shrinkage.covariance_with_params[:, places])

    def announce(self) -> None:
        """Warn of whatever the user must know."""
        if not self.converged:
            out_of_iterations = (
                f"The fit stopped after {self.iterations} iterations without reaching a verified "
                "optimum. Raise maxiter, give start_params, or choose a simpler model."
            )
            warn(self.cautions.get("convergence", out_of_iterations), ConvergenceWarning)
        if self.boundary:
            warn(" ".join(self.boundary), BoundaryWarning)
        for name, caution in self.cautions.items():
            if name != "convergence":
                warn(caution, FitWarning)

    def state(self) -> State:
        """The saved form. It has the estimates, diagnostics and options under ``settings``."""
        state = dict(vars(self))
        settings = filled_fields(state.pop("estimates")) | filled_fields(state.pop("diagnostics"))
        settings["options"] = filled_fields(state.pop("options"))
        if shrinkage := state.pop("shrinkage"):
            settings["shrinkage"] = shrinkage.state()
        for name in _IN_SETTINGS:
            if (value := state.pop(name)) is not None:
                settings[name] = value
        return state | {"settings": settings}

    @classmethod
    def from_state(cls, state: State, estimates_class: type[Estimates]) -> Fit[Estimates]:
        """The inverse of `state`."""
        arguments = dict(state)
        settings = arguments.pop("settings")
        arguments |= {name: settings[name] for name in _IN_SETTINGS if name in settings}
        if "shrinkage" in settings:
            arguments["shrinkage"] = Shrinkage.from_state(settings["shrinkage"])
        return cls(
            **arguments,
            estimates=from_fields(estimates_class, settings),
            diagnostics=from_fields(FitDiagnostics, settings),
            options=from_fields(FitOptions, settings.get("options", {})),
        )


#: The fields of `Fit` itself that the saved form has under ``settings``.
_IN_SETTINGS = ("loading", "excess_loading", "unbounded")


def filled_fields(record: Any) -> State:
    """A dataclass's fields by name, without those that are None."""
    return {name: value for name, value in vars(record).items() if value is not None}


def from_fields(record_class: type[_Record], state: State) -> _Record:
    """A dataclass from those entries of a saved state that are its fields."""
    names = {declared.name for declared in fields(record_class)}  # type: ignore[arg-type]
    return record_class(**{name: value for name, value in state.items() if name in names})
