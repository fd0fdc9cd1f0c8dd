"""From a user's table, a portfolio or a fit's own risks to the rows that `price` takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Column
from credmodels.data.formula.base_class import ALL_ZERO
from credmodels.data.formula.design import Design
from credmodels.data.grouping import locate, path_of
from credmodels.data.layout import Layout
from credmodels.data.origins import warn_of_stray_labels
from credmodels.data.portfolio import Portfolio
from credmodels.errors import (
    DataError,
    FitWarning,
    ReadWarning,
    UnmatchedWarning,
    check_choice,
    warn,
)
from credmodels.estimation.predicting.rows import NEW, PricingRows, RiskExperience, Risks

if TYPE_CHECKING:
    from credmodels.estimation.results import Results

#: The value of a role that leaves the price as it is.
_NEUTRAL = {"exposure": 1, "offset": 0}


def read_rows(
    fit: Results,
    exog: Any,
    *,
    which: str = "mean",
    groups: Column = None,
    history: Any = None,
    exposure: Column = None,
    offset: Column = None,
    manual: Column = None,
    time: Column = None,
    limit: Column = None,
    above: Column = None,
) -> PricingRows:
    """Read the arguments of ``predict``. Without ``exog``, the rows are the fitted ones.

    The exposure, offset, manual rate and time default to the columns that the fit used. The limit
    and the deductible (``above``) apply only if they are given.
    """
    if which in ("prob", "var"):
        raise ValueError(f"For which={which!r}, use get_distribution(row).pmf(k), or its var().")
    check_choice("which", which, ("mean", "prior", "linear"))
    layout = fit.model._layout
    if manual is not None and "manual" not in layout.roles:
        raise DataError(
            "The model was fitted without manual=, so its premiums are no multiple of one."
        )
    fitted = fit.model._portfolio if exog is None else None
    frame = fit.model._data.fitted_frame() if fitted else layout.frame(exog)
    design = fitted.design if fitted else layout.design(frame)

    def read(role: str, given: Column) -> Array:
        if given is None and fitted:
            return fitted.get(role, _NEUTRAL.get(role, np.nan))
        return layout.numbers(role, frame, given, _NEUTRAL.get(role))

    if exposure is None and fitted and "var_weights" in layout.roles:
        # The response was given as an average, and so its price is one too.
        exposure = 1.0
    volume = read("exposure", exposure)
    known = read("offset", offset)
    if "manual" in layout.roles:
        known = known + np.log(read("manual", manual))
    experience = _read_experience(fit, frame, fitted, groups, history, which)
    rows = PricingRows(
        index=frame.index,
        design=design,
        offset=known,
        volume=volume,
        experience=experience,
        limit=None if limit is None else read("limit", limit),
        deductible=None if above is None else read("above", above),
    )
    if fit._depends_on_time and experience.names_risks:
        rows = replace(rows, time=read("time", time))
    if which == "linear":
        return rows
    return replace(rows, sides=fitted.sides if fitted else _read_sides(layout, frame, experience))


def _read_sides(
    layout: Layout, frame: pd.DataFrame, experience: RiskExperience
) -> dict[str, Design]:
    """The designs of the further formulas, as far as the rows' prices need them."""
    names = list(layout.sides)
    innermost = len(layout.groups) - 1
    if "heterogeneity" in names and (experience.identities(innermost) != NEW).all():
        # A known risk has its variance already, so its row need not have those columns.
        names.remove("heterogeneity")
    return {name: layout.design(frame, name) for name in names}


def _read_experience(
    fit: Results,
    frame: pd.DataFrame,
    fitted: Portfolio | None,
    groups: Column,
    history: Any,
    which: str,
) -> RiskExperience:
    """Match each row to its risks, in the fitted experience or in the given ``history``."""
    layout = fit.model._layout
    path = None
    if groups is not None or (not fitted and (which == "mean" or history is not None)):
        path = layout.path(frame, groups)
    if history is not None and not layout.groups:
        raise DataError("history= needs a model fitted with groups=, to match rows to their risks.")
    if history is not None and path == []:
        raise DataError(f"history= needs the column {layout.groups[0]!r} in the rows to price too.")
    if which != "mean" or not layout.groups:
        return RiskExperience(len(frame))

    past = None if history is None else layout.read(history)
    risks = fit._risks if past is None else fit._summarise(past)
    if fitted and path is None and past is None:
        return RiskExperience.of_own_rows(risks, fitted)
    if fitted:
        fitted_path, crossed = _labels_of(fitted)
        path = fitted_path if path is None else path
    else:
        crossed = layout.across(frame)
    assert path is not None
    if groups is None and len(path) < len(layout.groups) and len(frame):
        known_labels = risks[len(path)][0].get_level_values(-1).unique()
        warn_of_stray_labels(frame, layout.groups[len(path)], known_labels, layout.columns)
    absent = [name for name, labels in zip(layout.crossed, crossed, strict=True) if labels is None]
    if absent and (path or len(absent) < len(crossed)):
        warn(
            f"The data has no column {absent[0]!r}, so no row gets that level's experience.",
            UnmatchedWarning,
        )
    return RiskExperience(len(frame), risks, _positions(risks, path, crossed), past)


def _labels_of(portfolio: Portfolio) -> tuple[list[pd.Series], list[pd.Series | None]]:
    """Each row's labels in the nested groupings, and in the crossed ones."""
    innermost = portfolio.risks
    path = path_of(innermost.labels[innermost.codes])
    return path, [pd.Series(grouping.labels[grouping.codes]) for grouping in portfolio.crossed]


def _positions(
    risks: Risks, path: list[pd.Series], crossed: list[pd.Series | None]
) -> dict[int, Array]:
    """By depth, where each row's label is among those of the known risks."""
    known = [labels for labels, _ in risks]
    first_crossed = len(risks) - len(crossed)
    positions = dict(enumerate(locate(known[:first_crossed], path)))
    for depth, labels in enumerate(crossed, first_crossed):
        if labels is not None:
            (positions[depth],) = locate([known[depth]], [labels])
    return positions


def observed_rows(fit: Results, portfolio: Portfolio) -> PricingRows:
    """The rows of the fitted portfolio or of a holdout, with the fitted experience."""
    size = len(portfolio.y)
    if not portfolio.groupings:
        experience = RiskExperience(size)
    elif portfolio is fit.model._data.rows:
        experience = RiskExperience.of_own_rows(fit._risks, portfolio)
    else:
        positions = _positions(fit._risks, *_labels_of(portfolio))
        experience = RiskExperience(size, fit._risks, positions)
    return PricingRows.of_portfolio(portfolio, experience)


def fitted_rows_at(fit: Results, values: Mapping[str, Any]) -> PricingRows:
    """One unit of each fitted row in the coming period, with some columns set to these values."""
    portfolio = fit.model._portfolio
    if values:
        frame = fit.model._data.fitted_frame().assign(**values)
        rows = read_rows(fit, frame, exposure=1.0).above(portfolio.columns.get("deductible"))
    else:
        rows = observed_rows(fit, portfolio).per_unit().up_to(None)
    if fit._depends_on_time and fit.model._layout.roles["time"] not in values:
        rows = replace(rows, time=np.full(len(rows), fit._coming_period))
    return rows.at_latest(keep=values)


def risk_rows(
    fit: Results, depth: int, design: Design | None = None, offset: Array | None = None
) -> PricingRows:
    """One row for each risk of a grouping, which stands for the average of the risk's own rows.

    A saved fit has no rows, so its family makes the ``design`` or the ``offset`` from the risks'
    statistics. Those include the levels of all groupings but the risk's own and its ancestors'.
    """
    risks = fit._risks
    labels = risks[depth][0]
    size = len(labels)
    positions = {depth: np.arange(size)}
    is_nested = depth < len(fit.model._layout.groups)
    if is_nested:
        ancestors = labels
        for outer in reversed(range(depth)):
            ancestors = ancestors.droplevel(-1)
            positions[outer] = risks[outer][0].get_indexer(ancestors)
    averaged = frozenset(range(len(risks))) - positions.keys()
    experience = RiskExperience(size, risks, positions, averaged=frozenset(averaged))
    offset = np.zeros(size) if offset is None else offset
    return PricingRows(labels, design, offset, np.ones(size), experience)


def base_class(fit: Results) -> tuple[float, str]:
    """The linear predictor of the class that summaries describe, and that class in words."""
    layout = fit.model._layout
    summary = fit.model._data.summary
    predictor = float(fit._coefficients @ fit.model._baseline)
    if summary.base is None and layout.groups and layout.coding.factors and not layout.has_offset:
        # The first format has no base class. The risks show whether the all-zero one is near them.
        lowest, median, highest = np.quantile(fit._risk_predictors(), [0, 0.5, 1])
        doubling = np.log(2) if fit.model._link.multiplies else abs(median)
        if abs(predictor - median) > max(3 * (highest - lowest), doubling):
            return float(median), "the median risk, as none has covariates near zero"
    words = summary.base or ALL_ZERO
    offset = layout.roles.get("offset")
    if isinstance(offset, float):
        predictor += offset
    if summary.manual:
        return predictor + np.log(summary.manual), f"{words}, at the average manual rate"
    return predictor, words


def class_row(fit: Results, exog: Any) -> PricingRows:
    """One unit of a newcomer in the class that ``exog`` describes, or else in the base class."""
    if (loading := fit._fit.excess_loading) != 1:
        warn(
            f"This describes capped claims, without the loading of {loading:.5f} for their "
            "excess. For prices, use predict or premiums.",
            FitWarning,
        )
    layout = fit.model._layout
    if exog is None:
        # The base class has every covariate of the heterogeneity formula at zero.
        sides = {}
        if coding := layout.sides.get("heterogeneity"):
            sides["heterogeneity"] = Design.from_matrix(np.zeros((1, len(coding.names))))
        return PricingRows.of_newcomers(None, np.array([fit._base[0]]), sides)

    frame = layout.frame(exog)
    if len(frame) != 1:
        raise DataError(f"exog must describe one class, but has {len(frame)} rows.")

    def lacks(role: str) -> bool:
        source = layout.roles.get(role, 0.0)
        return not isinstance(source, float) and source not in frame.columns

    manual = fit.model._data.summary.manual if lacks("manual") else None
    if lacks("offset"):
        source = layout.roles["offset"]
        remedy = f"Add {source!r} to exog." if source else "Fit with the offset as a column."
        warn(
            f"exog has no offset, so this class is priced at an offset of 0. {remedy}", ReadWarning
        )
    offset = 0.0 if lacks("offset") else None
    return read_rows(fit, frame, which="prior", exposure=1.0, offset=offset, manual=manual)
