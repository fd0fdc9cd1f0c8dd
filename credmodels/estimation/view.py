"""The one way in to a fit for comparison, pricing, plots, the report and the command line.

`Results` declares what a family supplies, under private names so that none is released. A view
hands those on, and the upper layers never ask which class a fit is.
"""

from typing import Any

import pandas as pd

from .._types import Array
from ..data.portfolio import Portfolio
from .pricer import Pricer
from .results import Results, Risks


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
    def copies(self) -> Array:
        return self.results._copies
