"""Bonus-malus on claim frequency and severity together."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.data.grouping import locate, path_of
from credmodels.data.values.columns import as_frame
from credmodels.errors import DataError, UndefinedMomentError, check_choice, listing
from credmodels.estimation.pricer import Pricer
from credmodels.estimation.results import Results
from credmodels.estimation.summary import Table, Tables, facts_table, number
from credmodels.estimation.view import PricerView, View
from credmodels.storage.document import write_json
from credmodels.structure import claims_table

_RULES = ("bayes", "buhlmann", "plugin")


def _count_rule(rule: str) -> str:
    """Return the rule for the frequency. The plug-in rule differs only in the severity."""
    check_choice("rule", rule, _RULES)
    return "bayes" if rule == "plugin" else rule


class BonusMalus:
    """The pure premium from a policy's years, number of claims and total amount.

    A risk's frequency and severity levels are taken to be independent, so the premium is the
    expected claims times the expected claim. Under ``rule="bayes"`` both are posterior means, and
    the system is financially balanced. ``rule="plugin"``, the formula of Ieosanurak, Khomkham and
    Moumeesri (2023), charges less than the expected cost.

    Parameters
    ----------
    frequency : CountResults or CountDistribution
        The claim count model.
    severity : SeverityResults or SeverityDistribution
        The claim amount model. With covariates, `premium` and `table` are for each fit's
        base class; pass ``results.get_distribution(exog)`` for another.
    """

    def __init__(self, frequency: Any, severity: Any) -> None:
        if not (isinstance(frequency, Pricer) and PricerView(frequency).response.is_count):
            raise TypeError("frequency must be a fitted claim count model, or its distribution.")
        if not (isinstance(severity, Pricer) and PricerView(severity).response.is_amount):
            raise TypeError("severity must be a fitted claim amount model, or its distribution.")
        self.frequency: Any = frequency
        self.severity: Any = severity

    @property
    def _is_fitted(self) -> bool:
        """Whether both parts are fitted models, and neither is a distribution."""
        return isinstance(self.frequency, Results) and isinstance(self.severity, Results)

    def premium(
        self,
        years: Values,
        claims: Values,
        total: Values,
        rule: str = "bayes",
        limit: float | None = None,
    ) -> Values:
        """The premium for the next year.

        Parameters
        ----------
        years, claims, total : array_like
            The exposure so far, the number of claims in it, and their total amount.
        rule : {"bayes", "buhlmann", "plugin"}
            The posterior mean, the product of the two linear premiums, or the paper's formula.
        limit : float, optional
            The most that one claim can cost.

        Returns
        -------
        float or ndarray

        Raises
        ------
        UndefinedMomentError
            If the expected claim is infinite. Pass ``limit``, or use ``rule="plugin"``.
        """
        expected_claims = self.frequency.premium(years, claims, _count_rule(rule))
        expected_size = self.severity.premium(claims, total, limit, rule)
        return expected_claims * expected_size

    def table(
        self,
        total: float,
        years: int = 7,
        claims: int = 4,
        rule: str = "bayes",
        limit: float | None = None,
    ) -> pd.DataFrame:
        """`premium` by years (rows) and claims (columns), for one total amount.

        The column without claims has a total of zero, and claims in year 0 are NaN.
        """

        def premium_after(years_so_far: Array, claims_so_far: Array) -> Values:
            total_so_far = np.where(claims_so_far > 0, total, 0)
            return self.premium(years_so_far, claims_so_far, total_so_far, rule, limit)

        return claims_table(years, claims, premium_after)

    def premiums(
        self, rule: str = "bayes", limit: float | None = None, *, data: Any = None
    ) -> pd.DataFrame:
        """The premium of every policy in the frequency fit, claim-free ones included.

        Parameters
        ----------
        rule, limit
            As in `premium`.
        data : DataFrame, optional
            The severity model's rating factors, with the frequency model's group column; a
            policy's last row counts. By default, the table of the frequency fit.

        Returns
        -------
        DataFrame
            One row a policy: its exposure (``weight``), ``claims`` and their ``total`` in the
            severity fit, then the expected ``frequency``, ``severity`` and ``premium`` for one
            unit of exposure.
        """
        if not self._is_fitted:
            raise TypeError("premiums() needs two fitted models. For distributions, use premium().")
        frequency_fit = View(self.frequency)
        severity_fit = View(self.severity)
        frequencies = self.frequency.premiums(_count_rule(rule))
        policies = frequencies.index
        claims = _risk_statistic(frequency_fit, "total")
        amounts = _risk_statistic(severity_fit, "total")

        positions = _match_policies(frequency_fit, severity_fit, policies, claims)
        has_amounts = positions >= 0
        severity = np.empty(len(policies))
        if has_amounts.any():
            by_risk = self.severity.premiums(rule, limit=limit)["premium"].to_numpy()
            severity[has_amounts] = by_risk[positions[has_amounts]]
        if not has_amounts.all():
            rows = _rating_factors(frequency_fit, severity_fit, policies, data)[~has_amounts]
            # A policy without claims still has its sector's experience.
            which = "mean" if _has_several_groupings(severity_fit) else "prior"
            severity[~has_amounts] = severity_fit.latest_prices(rows, which, rule, limit)

        frequency = frequencies["premium"].to_numpy()
        columns = {
            "weight": frequencies["weight"].to_numpy(),
            "claims": claims,
            "total": np.where(has_amounts, amounts[positions], 0.0),
            "frequency": frequency,
            "severity": severity,
            "premium": frequency * severity,
        }
        return pd.DataFrame(columns, index=policies)

    def predict(
        self, exog: Any, *, exposure: Any = None, rule: str = "bayes", limit: Any = None
    ) -> pd.DataFrame:
        """The pure premium of each row.

        Parameters
        ----------
        exog : DataFrame
            The rows to price, with both models' columns.
        exposure, limit : float, str or array_like, optional
            As in the frequency's and the severity's own ``predict``.
        rule : {"bayes", "buhlmann", "plugin"}
            As in `premium`.

        Returns
        -------
        DataFrame
            The expected claims (``frequency``), the expected claim (``severity``), and their
            product, the ``premium``.
        """
        if not self._is_fitted:
            raise TypeError("predict() needs two fitted models. For distributions, use premium().")
        frequency = self.frequency.predict(exog, exposure=exposure, rule=_count_rule(rule))
        severity = self.severity.predict(exog, rule=rule, limit=limit).to_numpy()
        premium = frequency.to_numpy() * severity
        return frequency.to_frame("frequency").assign(severity=severity, premium=premium)

    def save(self, fname: str | os.PathLike[str]) -> None:
        """Save both fitted models in one JSON file, for `credmodels.load`."""
        if not self._is_fitted:
            raise TypeError("save() needs two fitted models. Pickle distributions.")
        states = [View(part).state(rows=False) for part in (self.frequency, self.severity)]
        write_json(states, fname)

    def summary(self, limit: float | None = None) -> Tables:
        """Each rule's premium for a newcomer, and whether it pays for the expected claims.

        Parameters
        ----------
        limit : float, optional
            The most that one claim can cost.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        # The Bayes premium of a newcomer is the expected cost.
        cost = self._newcomer_premium("bayes", limit)
        rules = _RULES if limit is None else ("bayes", "plugin")
        rows = []
        for rule in rules:
            premium = self._newcomer_premium(rule, limit)
            if np.isfinite(premium):
                balanced = "yes" if np.isclose(premium, cost, rtol=1e-9, atol=0) else "no"
                rows.append([rule, number(premium), f"{premium / cost:.1%}", balanced])
            else:
                rows.append([rule, "undefined", "-", "-"])

        facts = {
            "Frequency": _name(self.frequency),
            "Severity": _name(self.severity),
            "Limit": "none" if limit is None else number(limit),
            "Expected cost": number(cost) if np.isfinite(cost) else "infinite",
        }
        if self._is_fitted:
            exposure = _portfolio_total(View(self.frequency), "weight")
            losses = _portfolio_total(View(self.severity), "total")
            if exposure and losses:
                facts["Observed cost"] = number(losses / exposure)

        notes = [
            "Costs are for one unit of exposure. The expected one is for "
            f"{_base_classes(self.frequency, self.severity)}; an observed one is over all classes. "
            "A financially balanced rule collects the expected cost on average in every year, as "
            "the maluses pay for the bonuses."
        ]
        if not np.isfinite(cost):
            notes.append("No rule is balanced, as the expected claim is infinite. Pass limit=.")
        header = ["Rule", "newcomer's premium", "share of cost", "financially balanced"]
        return Tables([facts_table(facts, "Bonus-Malus System"), Table(rows, header)], notes)

    def _newcomer_premium(self, rule: str, limit: float | None) -> float:
        """Price a policy without history. The premium is infinite if the expected claim is."""
        try:
            return self.premium(0, 0, 0, rule, limit)
        except UndefinedMomentError:
            return np.inf

    def __repr__(self) -> str:
        return f"<BonusMalus: {_name(self.frequency)} frequency, {_name(self.severity)} severity>"

    def __reduce__(self) -> tuple[type, tuple[Any, Any]]:
        return type(self), (self.frequency, self.severity)


def _name(part: Pricer) -> str:
    return PricerView(part).name


def _base_classes(frequency: Pricer, severity: Pricer) -> str:
    """Describe in words the classes of risk that the two parts price by default."""
    frequency_class = PricerView(frequency).base
    severity_class = PricerView(severity).base
    if frequency_class == severity_class:
        return frequency_class
    return f"a frequency of {frequency_class}, and a severity of {severity_class}"


def _risk_statistic(fit: View, name: str) -> Array:
    """Return one statistic, such as the "weight" or the "total", of each innermost risk."""
    _, statistics = fit.own
    return statistics[name]


def _portfolio_total(fit: View, name: str) -> float | None:
    """Sum a statistic over the portfolio, or return None if the fit no longer holds its risks."""
    if not (fit.layout.groups or fit.holds_rows):
        return None
    return float((_risk_statistic(fit, name) * fit.copies).sum())


def _has_several_groupings(fit: View) -> bool:
    return len(fit.layout.groups + fit.layout.crossed) > 1


def _labels_by_grouping(fit: View) -> list[pd.Index]:
    return [labels for labels, _ in fit.risks]


def _match_policies(frequency: View, severity: View, policies: pd.Index, claims: Array) -> Array:
    """Find each policy's position among the severity model's risks, or -1 if it is not there.

    ``policies`` are the frequency model's risks, and ``claims`` are their numbers of claims.
    """
    severity_risks, _ = severity.own
    same_hierarchy = severity_risks.nlevels > 1 and severity_risks.names == policies.names
    if same_hierarchy:
        return locate(_labels_by_grouping(severity), path_of(policies))[-1]

    frequency_is_grouped = bool(frequency.layout.groups)
    severity_is_grouped = bool(severity.layout.groups)
    # A listing of single claims repeats the label of a row that has several.
    is_listing = not severity_risks.is_unique
    if (frequency_is_grouped or is_listing) and not severity_is_grouped and not severity.varies:
        # The severity has no level for each risk, so no policy's own amounts affect its price.
        return np.full(len(policies), -1)

    # Otherwise the innermost labels must match, which are the rows' labels without groups.
    severity_labels = severity_risks.get_level_values(-1)
    policy_labels = policies.get_level_values(-1)
    labels_are_unique = severity_labels.is_unique and policy_labels.is_unique
    if frequency_is_grouped == severity_is_grouped and labels_are_unique:
        (positions,) = locate([severity_labels], [policy_labels.to_series()])
        matched = positions >= 0
        # Rows' labels may agree by accident, so each amount must belong to a row with claims.
        all_amounts_have_claims = matched.sum() == len(severity_labels) and claims[matched].all()
        if matched.any() and (frequency_is_grouped or all_amounts_have_claims):
            return positions
    raise DataError(
        "The claim amounts cannot be matched to the policies. Fit both models with groups= on "
        "the same policy labels, or fit severity to the rows of the policy table that have "
        "claims, keeping its index."
    )


def _rating_factors(frequency: View, severity: View, policies: pd.Index, data: Any) -> pd.DataFrame:
    """Return each policy's last row in ``data``, for the severity model to price.

    Without ``data``, the rows are those to which the frequency was fitted.
    """
    layout = severity.layout
    needs_columns = layout.factors or layout.has_offset or _has_several_groupings(severity)
    if not needs_columns:
        return pd.DataFrame(index=policies)

    if data is None:
        if not frequency.holds_table:
            raise DataError("Pass data=, the table with each policy's rating factors for severity.")
        frame = frequency.fitted_frame()
        policy_of_row = frequency.rows.risks.codes
    else:
        frame = as_frame(data)
        group_columns = frequency.layout.path(frame, frequency.layout.groups or None)
        if not group_columns:
            group_columns = [frame.index.to_series()]
        policy_of_row = locate(_labels_by_grouping(frequency), group_columns)[-1]

    # A later row overwrites an earlier one. Rows of unknown policies, -1, go to a spare last entry.
    last_row = np.full(len(policies) + 1, -1)
    last_row[policy_of_row] = np.arange(len(frame))
    last_row = last_row[:-1]
    has_no_row = last_row < 0
    if has_no_row.any():
        raise DataError(f"data has no row for the policies {listing(policies[has_no_row])}.")
    return frame.iloc[last_row]
