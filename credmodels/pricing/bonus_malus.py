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
    def _fits(self) -> list[View]:
        """Both parts, if both are fitted."""
        parts = self.frequency, self.severity
        return list(map(View, parts)) if all(isinstance(each, Results) for each in parts) else []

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
        expected = self.frequency.premium(years, claims, _count_rule(rule))
        return expected * self.severity.premium(claims, total, limit, rule)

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
        return claims_table(
            years, claims, lambda t, n: self.premium(t, n, total * (n > 0), rule, limit)
        )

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
        if not self._fits:
            raise TypeError("premiums() needs two fitted models. For distributions, use premium().")
        counts = self.frequency.premiums(_count_rule(rule))
        claims, totals = (each.own[1]["total"] for each in self._fits)
        where = self._match(counts.index, claims)
        severity = np.empty(len(counts))
        seen = where >= 0
        if seen.any():
            severity[seen] = self.severity.premiums(rule, limit=limit)["premium"].to_numpy()[
                where[seen]
            ]
        if not seen.all():
            rows = self._rating_factors(counts.index, data)[~seen]
            # A policy without claims still has its sector's experience.
            layout = self._fits[1].layout
            which = "mean" if len(layout.groups + layout.crossed) > 1 else "prior"
            severity[~seen] = self._fits[1].latest_prices(rows, which, rule, limit)
        columns = {
            "weight": counts["weight"],
            "claims": claims,
            "total": np.where(seen, totals[where], 0.0),
            "frequency": counts["premium"],
            "severity": severity,
            "premium": counts["premium"] * severity,
        }
        return pd.DataFrame({k: np.asarray(v) for k, v in columns.items()}, index=counts.index)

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
        if not self._fits:
            raise TypeError("predict() needs two fitted models. For distributions, use premium().")
        claims = self.frequency.predict(exog, exposure=exposure, rule=_count_rule(rule))
        size = self.severity.predict(exog, rule=rule, limit=limit).to_numpy()
        return claims.to_frame("frequency").assign(severity=size, premium=claims.to_numpy() * size)

    def save(self, fname: str | os.PathLike[str]) -> None:
        """Save both fitted models in one JSON file, for `credmodels.load`."""
        if not self._fits:
            raise TypeError("save() needs two fitted models. Pickle distributions.")
        write_json([each.state(rows=False) for each in self._fits], fname)

    def _match(self, policies: pd.Index, claims: Array) -> Array:
        """Each policy's place among the severity model's risks, or -1."""
        frequency, severity = self._fits
        labels = severity.own[0]
        if labels.nlevels > 1 and labels.names == policies.names:
            return locate([each for each, _ in severity.risks], path_of(policies))[-1]
        labels, policies = labels.get_level_values(-1), policies.get_level_values(-1)
        grouped = [bool(each.layout.groups) for each in (frequency, severity)]
        if grouped[0] and not grouped[1] and not severity.varies:
            return np.full(len(policies), -1)
        if grouped[0] == grouped[1] and labels.is_unique and policies.is_unique:
            (where,) = locate([labels], [policies.to_series()])
            matched = where >= 0
            if matched.any() and (
                grouped[0] or (matched.sum() == len(labels) and claims[matched].all())
            ):
                return where
        raise DataError(
            "The claim amounts cannot be matched to the policies. Fit both models with groups= on "
            "the same policy labels, or fit severity to the rows of the policy table that have "
            "claims, keeping its index."
        )

    def _rating_factors(self, policies: pd.Index, data: Any) -> pd.DataFrame:
        """One row for each policy, for the severity model to price."""
        frequency, severity = self._fits
        layout = severity.layout
        if not (layout.factors or layout.has_offset or len(layout.groups + layout.crossed) > 1):
            return pd.DataFrame(index=policies)
        if data is None and not frequency.holds_table:
            raise DataError("Pass data=, the table with each policy's rating factors for severity.")
        frame = frequency.fitted_frame() if data is None else as_frame(data)
        if data is None:
            codes = frequency.rows.risks.codes
        else:
            path = frequency.layout.path(frame, frequency.layout.groups or None)
            known = [each for each, _ in frequency.risks]
            codes = locate(known, path or [frame.index.to_series()])[-1]
        last = np.full(len(policies) + 1, -1)
        last[codes] = np.arange(len(frame))
        if (last[:-1] < 0).any():
            raise DataError(f"data has no row for the policies {listing(policies[last[:-1] < 0])}.")
        return frame.iloc[last[:-1]]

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

        def newcomer(rule: str) -> float:
            try:
                return self.premium(0, 0, 0, rule, limit)
            except UndefinedMomentError:
                return np.inf

        cost, rows = newcomer("bayes"), []
        for rule in _RULES if limit is None else ("bayes", "plugin"):
            premium = newcomer(rule)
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
        if fits := self._fits:
            exposure, losses = _total(fits[0], "weight"), _total(fits[1], "total")
            if exposure and losses:
                facts["Observed cost"] = number(losses / exposure)
        notes = [
            "Costs are for one unit of exposure. The expected one is for "
            f"{_classes(self.frequency, self.severity)}; an observed one is over all classes. A "
            "financially balanced rule collects the expected cost on average in every year, as the "
            "maluses pay for the bonuses."
        ]
        if not np.isfinite(cost):
            notes.append("No rule is balanced, as the expected claim is infinite. Pass limit=.")
        header = ["Rule", "newcomer's premium", "share of cost", "financially balanced"]
        return Tables([facts_table(facts, "Bonus-Malus System"), Table(rows, header)], notes)

    def __repr__(self) -> str:
        return f"<BonusMalus: {_name(self.frequency)} frequency, {_name(self.severity)} severity>"

    def __reduce__(self) -> tuple[type, tuple[Any, Any]]:
        return type(self), (self.frequency, self.severity)


def _name(part: Pricer) -> str:
    return PricerView(part).name


def _classes(*parts: Pricer) -> str:
    """The base classes of the frequency and of the severity, in words."""
    first, second = (PricerView(each).base for each in parts)
    return first if first == second else f"a frequency of {first}, and a severity of {second}"


def _total(fit: View, name: str) -> float | None:
    """The portfolio's sum of one of its risks' statistics, if the fit still holds them."""
    held = fit.layout.groups or fit.holds_rows
    return float((fit.own[1][name] * fit.copies).sum()) if held else None
