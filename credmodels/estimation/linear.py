"""The linear predictor, as statsmodels' ``which="linear"`` gives it."""

from __future__ import annotations

import functools
import inspect
from typing import Any, cast

import numpy as np
import pandas as pd

from .._types import Array, Method
from .cases import read_cases
from .inference import critical_value
from .prediction import Prediction


def or_linear(method: Method) -> Method:
    """Have ``predict`` or ``get_prediction`` take ``which="linear"`` and statsmodels' flags."""

    @functools.wraps(method)
    def wrapped(
        self: Any, exog: Any = None, *, transform: bool = True, linear: bool = False, **options: Any
    ) -> Any:
        exog = exog if transform or exog is None else np.asarray(exog)
        if not linear and options.get("which") != "linear":
            return method(self, exog, **options)
        inspect.signature(method).bind(self, exog, **options)
        found = _linear(self, exog, options)
        return found.predicted_mean if method.__name__ == "predict" else found

    return cast(Method, wrapped)


def _linear(results: Any, exog: Any, options: dict[str, Any]) -> Prediction:
    """``x'β``, with the offset and the log of any exposure if the terms multiply."""
    model, width = results.model, len(results.model.exog_names)
    names = ["offset", "manual"] + ["exposure"] * (not model._response.is_amount)
    roles = {name: options.get(name) for name in names} if model._link.multiplies else {}
    cases = read_cases(results, exog, roles, None, None, "linear")
    with np.errstate(divide="ignore"):
        known = cases.columns.get("offset", 0.0) + np.log(cases.columns.get("exposure", 1.0))
    eta = cases.design.dot(results._coefficients) + known
    se = np.sqrt(cases.design.quadratic(results._fit.covariance[:width, :width]).clip(0))

    def limits(alpha: float, obs: bool) -> Array:
        half = se * (np.nan if obs else critical_value(alpha))
        return eta[:, None] + half[:, None] * [-1, 1]

    return Prediction(pd.Series(eta, cases.index), se, limits)
