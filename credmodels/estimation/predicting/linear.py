"""The linear predictor, as statsmodels' ``which="linear"`` gives it."""

from __future__ import annotations

import functools
import inspect
from typing import Any, cast

import numpy as np
import pandas as pd

from credmodels._types import Array, Method
from credmodels.estimation.inference.prediction import Prediction
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.predicting.reading import read_rows


def or_linear(method: Method) -> Method:
    """Have ``predict`` or ``get_prediction`` take ``which="linear"`` and statsmodels' flags."""

    @functools.wraps(method)
    def wrapped(
        self: Any, exog: Any = None, *, transform: bool = True, linear: bool = False, **options: Any
    ) -> Any:
        if exog is not None and not transform:
            exog = np.asarray(exog)
        if not linear and options.get("which") != "linear":
            return method(self, exog, **options)
        # This refuses a keyword that the method does not take.
        inspect.signature(method).bind(self, exog, **options)
        prediction = _linear_predictor(self, exog, options)
        return prediction.predicted_mean if method.__name__ == "predict" else prediction

    return cast(Method, wrapped)


def _linear_predictor(fit: Any, exog: Any, options: dict[str, Any]) -> Prediction:
    """``x'β``, with the offset and the log of any exposure if the terms multiply."""
    roles = {role: options.get(role) for role in ("exposure", "offset", "manual")}
    if not fit.model._link.multiplies:
        roles["exposure"] = 1.0
    rows = read_rows(fit, exog, which="linear", **roles)
    with np.errstate(divide="ignore"):
        predictor = rows.predictor(fit._fit) + np.log(rows.volume)
    se = np.sqrt(fit._predictor_variance(rows))

    def limits(alpha: float, obs: bool) -> Array:
        half_width = se * (np.nan if obs else critical_value(alpha))
        return predictor[:, None] + half_width[:, None] * [-1, 1]

    return Prediction(pd.Series(predictor, rows.index), se, limits)
