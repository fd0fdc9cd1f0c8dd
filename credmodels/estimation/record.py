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
from credmodels.errors import BoundaryWarning, FitWarning, warn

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
    #: As columns, the directions in which classes without claims take the coefficients to infinity.
    unbounded: Array | None = None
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

    def announce(self) -> None:
        """Warn of whatever the user must know."""
        if not self.converged:
            warn(
                f"The fit stopped after {self.iterations} iterations without reaching a verified "
                "optimum. Raise maxiter, give start_params, or choose a simpler model.",
                ConvergenceWarning,
            )
        if self.boundary:
            warn(" ".join(self.boundary), BoundaryWarning)
        for caution in self.cautions.values():
            warn(caution, FitWarning)

    def state(self) -> State:
        """The saved form. It has the estimates, diagnostics and options under ``settings``."""
        state = dict(vars(self))
        settings = filled_fields(state.pop("estimates")) | filled_fields(state.pop("diagnostics"))
        settings["options"] = filled_fields(state.pop("options"))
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
        return cls(
            **arguments,
            estimates=from_fields(estimates_class, settings),
            diagnostics=from_fields(FitDiagnostics, settings),
            options=from_fields(FitOptions, settings.get("options", {})),
        )


#: The fields of `Fit` itself that the saved form has under ``settings``.
_IN_SETTINGS = ("loading", "unbounded")


def filled_fields(record: Any) -> State:
    """A dataclass's fields by name, without those that are None."""
    return {name: value for name, value in vars(record).items() if value is not None}


def from_fields(record_class: type[_Record], state: State) -> _Record:
    """A dataclass from those entries of a saved state that are its fields."""
    names = {declared.name for declared in fields(record_class)}  # type: ignore[arg-type]
    return record_class(**{name: value for name, value in state.items() if name in names})
