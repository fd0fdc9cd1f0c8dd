"""What a fit found."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from credmodels._types import Array
from credmodels.errors import BoundaryWarning, FitWarning, warn

FLAT = (
    "The likelihood is flat in some direction: other values of the parameters without standard "
    "errors fit these data equally well."
)


@dataclass(kw_only=True)
class Fit:
    """Estimates and their standing. These fields are saved under their own names."""

    params: Array
    #: Finite throughout: a parameter on the boundary is treated as known.
    covariance: Array
    #: The parameters that have no standard error.
    undefined: Array
    llf: float
    method: str
    converged: bool = True
    iterations: int = 0
    cov_type: str = "nonrobust"
    #: What each estimate on the boundary means.
    boundary: list[str] = field(default_factory=list)
    #: How many of ``params`` the user gave.
    given: int = 0
    #: The options to fit again with, and whatever else one kind of model needs.
    settings: dict[str, Any] = field(default_factory=dict)
    #: What the data say against the model, by the name of the check.
    cautions: dict[str, str] = field(default_factory=dict)

    @classmethod
    def at(cls, params: Array, settings: dict[str, Any]) -> Fit:
        """Parameters that were given, not estimated."""
        known = {"covariance": np.diag(0 * params), "undefined": np.ones(len(params), dtype=bool)}
        return cls(params=params, llf=np.nan, method="given", settings=settings, **known)  # type: ignore[arg-type]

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
