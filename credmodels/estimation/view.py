"""The one way in to a fit for comparison, pricing, plots, the report and the command line.

`Results` declares what a family supplies, under private names so that none is released. A view
hands those on, and the upper layers never ask which class a fit is.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..data.portfolio import Portfolio
from ..data.signature import exposures
from ..errors import DataError
from .model import Model
from .pricer import Pricer
from .results import Results
from .saving import Risks


class PricerView:
    """Of a fit, or of a distribution with known parameters."""

    def __init__(self, pricer: Pricer) -> None:
        self.name, self.response, self.base = pricer._identity
        self.rating_classes = pricer._rating_classes


class View(PricerView):
    """Of a fit. Each attribute is described where `Results` or `Model` declares it."""

    def __init__(self, results: Any, name: object = "This") -> None:
        if not isinstance(results, Results):
            raise TypeError(f"{name} is not the result of a credmodels fit. Did you call .fit()?")
        super().__init__(results)
        self.results, model = results, results.model
        self.record, self.layout, self.link = results._fit, model._layout, model._link
        self.measure, self.varies = results._measure, results._varies
        self.expected, self.average_class = results._expected, results._average_class
        self.frequencies, self.cumulative = results._frequencies, results._cumulative
        self.quantiles, self.fitted_frame = results._quantiles, model._fitted_frame
        self.state, self.premiums_at = results._state, results._premiums_at
        self.premiums_of, self.vital_checks = results._premiums_of, results._vital_checks
        self.actual_expected, self.period = results._actual_expected, results._period
        self.holds_rows, self.holds_table = model._rows is not None, model._frame is not None

    @property
    def rows(self) -> Portfolio:
        return self.results.model._portfolio

    @property
    def risks(self) -> Risks:
        return self.results._risks

    @property
    def own(self) -> tuple[pd.Index, dict[str, Array]]:
        """The innermost risks' labels and statistics."""
        return self.risks[self.results._depth(None)]

    @property
    def exposures(self) -> list[Array | None]:
        """For each categorical factor, the volume at each of its levels."""
        model = self.results.model
        found = (
            exposures(self.rows) if self.holds_rows else (model._signature or {}).get("exposures")
        )
        if found is None:
            raise DataError("The model was saved without its levels' exposures. Fit it again.")
        return found

    def capped(self, rows: Portfolio, limit: float) -> Array:
        """The expected size of one claim like those of some rows, up to a limit."""
        columns = {role: each for role, each in rows.columns.items() if role != "counts"}
        columns["limit"] = np.maximum(limit, rows.get("deductible", 0) * (1 + 1e-9))
        return self.expected(replace(rows, columns=columns))

    @property
    def copies(self) -> Array:
        return self.results._copies


class ModelView:
    """Of a model that is to be fitted to parts of its table; with its options, if it is a fit."""

    def __init__(self, given: Any, name: object = "This") -> None:
        model = given.model if isinstance(given, Results) else given
        if not isinstance(model, Model):
            raise TypeError(f"{name} is not a credmodels model. Make it with from_formula.")
        self.layout, self.rows, self.remaker = model._layout, model._portfolio, model._remaker
        self.fit = given._refit if isinstance(given, Results) else type(model)._usual_fit
