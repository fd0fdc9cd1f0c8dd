"""The one way in to a fit for comparison, pricing, plots, the report and the command line.

`Results` declares what a family supplies, under private names so that none is released. A view
hands those on, and the upper layers never ask which class a fit is.
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, State
from credmodels.data.formula.design import Coding
from credmodels.data.portfolio import Portfolio
from credmodels.data.signature import exposures
from credmodels.errors import DataError
from credmodels.estimation.diagnostics import checks
from credmodels.estimation.diagnostics.actual_expected import period_column
from credmodels.estimation.model import Model
from credmodels.estimation.predicting import newcomers, reading
from credmodels.estimation.predicting.price import Price, price, quote
from credmodels.estimation.predicting.rows import PricingRows, Risks
from credmodels.estimation.predicting.tables import modification_table
from credmodels.estimation.pricer import Pricer
from credmodels.estimation.results import Results
from credmodels.estimation.saving import results_state


class PricerView:
    """What the upper layers know of a fit, or of a distribution with known parameters."""

    def __init__(self, pricer: Pricer) -> None:
        self.name, self.response, self.base = pricer._identity
        self.rating_classes = pricer._rating_classes


class View(PricerView):
    """What the upper layers know of a fit. Each member is described where it comes from."""

    def __init__(self, results: Any, name: object = "This") -> None:
        if not isinstance(results, Results):
            raise TypeError(f"{name} is not the result of a credmodels fit. Did you call .fit()?")
        super().__init__(results)
        self.results = results
        self.record = results._fit
        self.measure = results._measure
        self.varies = results._varies

        # The model and its data.
        model = results.model
        self.layout = model._layout
        self.link = model._link
        self.holds_rows = model._data.rows is not None
        self.holds_table = model._data.frame is not None
        self.fitted_frame = model._data.fitted_frame

        # Prices.
        self.expected = results._expected
        self.without_excess = results._without_excess
        self.premiums_of = results._premiums_of
        self.premiums_at = results._premiums_at
        self.average_class = results._average_class

        # Diagnostics.
        self.frequencies = results._frequencies
        self.cumulative = results._cumulative
        self.quantiles = results._quantiles
        self.vital_checks = partial(checks.vital_checks, results)
        self.actual_expected = partial(checks.actual_expected, results)
        self.period = partial(period_column, results)

    def state(self, rows: bool) -> State:
        """The fit as it is saved, with its rows or without."""
        return results_state(self.results, with_rows=rows)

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
        if self.holds_rows:
            return exposures(self.rows)
        signature = self.results.model._signature or {}
        if "exposures" not in signature:
            raise DataError("The model was saved without its levels' exposures. Fit it again.")
        return signature["exposures"]

    @property
    def coefficients(self) -> Array:
        return self.results._coefficients

    @property
    def spreads(self) -> dict[str, State]:
        return self.results.model._data.summary.spreads

    @property
    def price_formulas(self) -> dict[str, Coding]:
        return newcomers.price_formulas(self.results)

    @property
    def is_linear(self) -> bool:
        return newcomers.is_linear(self.results)

    def price(self, rows: PricingRows, rule: str = "bayes") -> Price:
        return price(self.results, rows, rule)

    def observed_rows(self, portfolio: Portfolio) -> PricingRows:
        return reading.observed_rows(self.results, portfolio)

    def fitted_rows_at(self, values: Mapping[str, Any]) -> PricingRows:
        return reading.fitted_rows_at(self.results, values)

    def newcomer_price(self, matrices: Mapping[str, Array], effects: Array, rule: str) -> Array:
        return newcomers.newcomer_price(self.results, matrices, effects, rule)

    @property
    def ratios_depend_on_level(self) -> bool:
        return newcomers.ratios_depend_on_level(self.results.model)

    def class_prices(self, frame: pd.DataFrame, keep: Collection[str], rule: str) -> Array:
        """A newcomer's price for one unit in each row, before any offset or manual rate.

        Each ``latest`` term is in its last period, unless it reads a column to ``keep``.
        """
        manual = 1.0 if "manual" in self.layout.roles else None
        known = {"exposure": 1.0, "offset": 0.0, "manual": manual}
        rows = reading.read_rows(self.results, frame, which="prior", **known)  # type: ignore[arg-type]
        return price(self.results, rows.at_latest(keep), rule).mean

    def link_prices(self, matrices: Mapping[str, Array], effects: Array) -> newcomers.LinkPrices:
        return newcomers.link_prices(self.results, matrices, effects)

    def modifications_at(
        self, level: str | int | None, values: dict[str, Any], rule: str
    ) -> pd.DataFrame:
        """The modifications, followed by the ``collective`` and the ``premium`` that they link."""
        depth = self.results._depth(level)
        premiums = self.premiums_at(values, rule) if values else self.premiums_of(depth, rule)
        table = modification_table(self.results, depth, premiums, 0.05)
        table[["collective", "premium"]] = premiums[["collective", "premium"]].to_numpy()
        table.attrs = premiums.attrs
        return table

    def latest_prices(self, frame: pd.DataFrame, which: str, rule: str, limit: Any) -> pd.Series:
        """``predict``, with each ``latest`` term in its last period."""
        rows = reading.read_rows(self.results, frame, which=which, limit=limit)
        return quote(self.results, rows.at_latest(), rule)

    @property
    def copies(self) -> Array:
        return self.results._copies


class ModelView:
    """A model that a backtest fits to parts of its table. A fit lends it its own options."""

    def __init__(self, given: Any, name: object = "This") -> None:
        model = given.model if isinstance(given, Results) else given
        if not isinstance(model, Model):
            raise TypeError(f"{name} is not a credmodels model. Make it with from_formula.")
        self._model = model
        self.layout = model._layout
        self.name = type(model).__name__
        self.link = model._link
        self.rows = model._portfolio
        self.fit = given._refit if isinstance(given, Results) else type(model)._usual_fit

    @property
    def ratios_depend_on_level(self) -> bool:
        return newcomers.ratios_depend_on_level(self._model)

    def remaker(self) -> tuple[pd.DataFrame, Callable[[pd.DataFrame], Model]]:
        """The table with every role as a column, and how to make the model of some of its rows.

        Those rows must be among the ones that the model has kept.
        """
        model, layout, rows = self._model, self.layout, self.rows
        formula = model.formula
        if model._arguments is None or model._data.frame is None or formula is None:
            raise DataError("This needs a model from from_formula that still holds its table.")
        frame = model._data.frame.copy(deep=False)

        def as_column(name: Any, values: Array, new_name: str) -> Any:
            """The name of a role's column, which is added if the role was given as an array."""
            if name is not None and name not in layout.presumed:
                return name
            column = np.full(len(frame), np.nan)
            column[slice(None) if rows.kept is None else rows.kept] = values
            frame[new_name] = column
            return new_name

        def as_numbers(depth: int) -> str:
            """The name of a new column that numbers the risks. Numbers match faster than text."""
            numbers = np.full(len(frame), -1)
            numbers[slice(None) if rows.kept is None else rows.kept] = rows.groupings[depth].codes
            frame[f" groups {depth}"] = numbers
            return f" groups {depth}"

        arguments = dict(model._arguments)
        for role, name in layout.roles.items():
            arguments[role] = as_column(name, rows.columns.get(role, rows.volume), f" {role}")
        if "weights" in layout.roles:
            arguments.pop("var_weights", None)
        if arguments.get("groups") is not None:
            arguments["groups"] = [as_numbers(depth) for depth in range(len(layout.groups))]
        scope: dict[str, Any] = {}
        for factor in (layout.response, *layout.factors):
            scope |= factor.namespace

        def make(part: pd.DataFrame) -> Model:
            return type(model).from_formula(formula, part, eval_env=scope, **arguments)

        return frame, make
