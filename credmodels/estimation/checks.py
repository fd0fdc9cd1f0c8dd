"""Whether a fit's prices can be trusted."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._types import Array
from ..data.base_class import is_period, period_names
from ..data.columns import column, encode
from ..data.labels import natural_order, spell
from ..data.portfolio import Portfolio
from ..data.tasks import gather
from ..errors import DataError, UndefinedMomentError, listing
from .model import Model
from .record import Fit

#: A book may be this far out of balance, and one of its classes or periods twice as far.
TOLERANCE = 0.05
#: A class is off only by this many standard errors: by chance, once in 2,000 classes.
_SURE = 3.5
#: With fewer claims, a level's relativity has an error of about a half.
_THIN = 5
_BANDS = 8


class Check(NamedTuple):
    name: str
    value: float
    ok: bool
    advice: str


def _check(name: str, value: float, ok: Any, good: str, bad: str) -> Check:
    return Check(name, float(value), bool(ok), good if ok else bad)


class Checked(ABC):
    """The part of a fit's results that judges it."""

    model: Model
    _fit: Fit
    _map: Any

    @abstractmethod
    def _expected(self, portfolio: Portfolio, rule: str = "bayes") -> Array:
        """The expected response in these rows, given the fitted experience."""

    def _own_checks(self) -> Iterator[Check]:
        """Those of the family: of its dispersion and its distribution."""
        yield self._dispersion_check(1.0)

    def _dispersion_check(self, ratio: float) -> Check:
        caution, ratio = (
            self._fit.cautions.get("dispersion"),
            self._fit.settings.get("dispersion", ratio),
        )
        return _check(
            "dispersion",
            ratio,
            not caution,
            "No noise is taken for differences between risks.",
            caution or "",
        )

    def _finite_expected(self, rows: Portfolio) -> Array:
        """Where a claim's mean is infinite, that up to the largest in these rows."""
        if np.isfinite(found := self._expected(rows)).all() or not self.model._response.is_amount:
            return found
        limit = np.minimum(rows.get("limit", np.inf), (rows.y / rows.get("counts", 1)).max())
        return self._expected(replace(rows, columns=rows.columns | {"limit": limit}))

    def _collected(self) -> float:
        """What the premiums would have brought in on the fitted rows."""
        rows = self.model._portfolio
        return float(rows.weights @ self._finite_expected(rows))

    @property
    def _balance(self) -> float:
        """Premiums over losses. It is worked out when first asked for, and then saved."""
        if "balance" not in self._fit.settings and self.model._parts:
            parts = self._map(
                lambda fit, rows, _: rows.weights @ np.c_[fit._finite_expected(rows), _actual(rows)]
            )
            self._fit.settings["balance"] = float(np.divide(*np.sum(gather(parts[0]), axis=0)))
        if "balance" not in self._fit.settings and (rows := self.model._rows) is not None:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                self._fit.settings["balance"] = float(
                    self._collected() / (rows.weights @ _actual(rows))
                )
        return self._fit.settings.get("balance", np.nan)

    def _vital_checks(self) -> list[Check]:
        """Those that a model must pass to be chosen."""
        balance, rows = self._balance, self.model._rows
        size = (
            f"collect {balance:.0%} of the losses"
            if np.isfinite(balance)
            else "are infinite without a limit"
        )
        found = [
            _check(
                "convergence",
                self._fit.converged,
                self._fit.converged,
                "The fit reached a verified optimum.",
                "The fit did not converge. Raise maxiter, or choose a simpler model.",
            ),
            _check(
                "balance",
                balance,
                not abs(balance - 1) > TOLERANCE,
                "The premiums add up to about the losses.",
                f"On the fitted rows the premiums {size}. Choose another model, or rescale them.",
            ),
        ]
        if rows is not None and self.model._response.is_amount:
            with np.errstate(all="ignore"):
                count = np.isinf(self._expected(rows)).sum()
            bad = "The tail is so heavy that the mean claim is infinite. Price only up to a limit."
            found.append(
                _check("finite premiums", count, not count, "The mean claim is finite.", bad)
            )
        if rows is not None:
            count = (
                0
                if self.model._link.multiplies or self._fit.settings.get("signed")
                else (self._expected(rows) < 0).sum()
            )
            bad = f"{count:,} rows have a negative premium. Fit MultiplicativeCredibility."
            found.append(
                _check("negative premiums", count, not count, "No premium is negative.", bad)
            )
        return found

    def _period(self, time: str | None) -> str | None:
        frame, rows = self.model._fitted_frame(), self.model._portfolio
        if time is not None:
            return column(frame, time).name
        if (name := self.model._layout.roles.get("time")) in frame.columns:
            return str(name)
        risks = rows.risks.codes if rows.groupings else None
        return next((e for e in period_names(frame.columns) if is_period(frame[e], risks)), None)

    def _actual_expected(self, time: str | None = None) -> dict[str, pd.DataFrame]:
        """By each column that the formula reads, and by period."""
        rows, frame = self.model._portfolio, self.model._fitted_frame()
        names = [name for each in self.model._layout.coding.factors for name in each.columns]
        period = self._period(time)
        names = [e for e in dict.fromkeys([*names, period]) if e is not None and e in frame.columns]
        actual, expected = _actual(rows), self._finite_expected(rows)
        squares = rows.get("weights", 1) * (actual - expected) ** 2
        # A class without large losses looks steadier than it is: the pooled error is a floor.
        power = 1.0 if self.model._response.is_count else max(self.model._response.power, 1.5)
        with np.errstate(all="ignore"):
            usual = np.abs(expected / rows.volume) ** power * rows.volume
            usual *= (rows.weights @ squares) / (rows.weights @ usual)
        parts = rows.weights * np.array([rows.volume, actual, expected, squares, usual])
        found = {}
        for name in names:
            codes, labels = _bands(frame[name], banded=name != period)
            volume, got, due, variance, pooled = (
                np.bincount(codes, each, len(labels)) for each in parts
            )
            variance = np.maximum(variance, pooled)
            with np.errstate(all="ignore"):
                columns = {"exposure": volume, "actual": got, "expected": due, "ratio": got / due}
                found[name] = pd.DataFrame(
                    columns | {"se": np.sqrt(variance) / np.abs(due)}, labels
                )
        return found

    def _class_checks(self, time: str | None) -> Iterator[Check]:
        period = self._period(time)
        for name, table in self._actual_expected(time).items():
            miss = (table["ratio"] - 1).abs()
            off = (miss > 2 * TOLERANCE) & (miss > _SURE * table["se"])
            worst = table.iloc[np.argmax((miss / table["se"]).fillna(0) + 1e9 * off)]
            remedy = (
                f"latest({name}) or a trend" if name == period else "a spline or an interaction"
            )
            bad = (
                f"Where {name} is {worst.name}, the actual is {worst['ratio']:.0%} of the "
                f"expected. Try {remedy} in the formula."
            )
            yield _check(
                f"actual/expected by {name}",
                worst["ratio"],
                not off.any(),
                f"No part of {name} is clearly mispriced.",
                bad,
            )

    def _thin_levels(self) -> Check:
        rows, thin = self.model._portfolio, []
        claims = rows.y if self.model._response.is_count else rows.get("counts", 1) * (rows.y != 0)
        totals = rows.design.totals(rows.get("freq_weights", 1) * claims)
        for factor, codes in zip(rows.design.coding.factors, rows.design.values, strict=True):
            for level, count in zip(
                factor.levels or (),
                np.bincount(codes, totals) if factor.levels else (),
                strict=True,
            ):
                thin += [f"{factor.code} {spell(level)} ({count:g})"] * int(count < _THIN)
        bad = (
            f"These levels have fewer than {_THIN} claims: {listing(thin)}. Merge them, or pass "
            "their factor as groups= or crossed=."
        )
        return _check(
            "thin levels", len(thin), not thin, f"Every level has {_THIN} claims or more.", bad
        )

    def check(self, *, time: str | None = None) -> pd.DataFrame:
        """Whether the prices can be trusted, and what to do if not.

        Parameters
        ----------
        time : str, optional
            The column of periods. By default that of the fit, or one named like ``year``.

        Returns
        -------
        DataFrame
            By check: its ``value``, whether it is ``ok``, and its ``advice``. Without the fitted
            rows there are only ``convergence``, ``balance`` and ``dispersion``.
        """
        found = self._vital_checks()
        if self.model._rows is None:
            found.append(self._dispersion_check(np.nan))
        else:
            found += [*self._own_checks(), *self._class_checks(time), self._thin_levels()]
        found += [
            Check(name, np.nan, False, text)
            for name, text in self._fit.cautions.items()
            if name != "dispersion"
        ]
        return pd.DataFrame(found, columns=["check", *Check._fields[1:]]).set_index("check")


def fit_check(results: Any) -> Iterator[Check]:
    """The check of a distribution's ``gof``, unless it has too few cells or too many."""
    try:
        pvalue = results.gof().pvalue
    except (DataError, UndefinedMomentError):
        return
    bad = (
        f"The data do not follow this distribution (p = {pvalue:.1g}). Its means may still be "
        "sound, but distrust its intervals, tails and tables, and judge its prices by a backtest."
    )
    yield _check(
        "fit", pvalue, not pvalue < 1e-3, "The data do not contradict this distribution.", bad
    )


def _actual(rows: Portfolio) -> Array:
    return np.minimum(rows.y, rows.get("limit", np.inf))


def _bands(values: pd.Series, banded: bool) -> tuple[Array, list[str]]:
    """Each row's level or, for a number with many values, its band."""
    codes, labels = encode(values, keep_order=True)
    if banded and labels.dtype.kind in "iuf" and len(labels) > 2 * _BANDS:
        starts = np.unique(np.quantile(codes, np.arange(_BANDS) / _BANDS, method="lower").clip(0))
        ends = zip(labels[starts], labels[np.r_[starts[1:], len(labels)] - 1], strict=True)
        names = [f"{a:.5g}" + f" to {b:.5g}" * (a != b) for a, b in ends]
        return np.searchsorted(starts, codes.clip(0), "right") - 1, names
    order = natural_order(labels.tolist())
    return np.argsort(order)[codes], [
        f"{e:.6g}" if isinstance(e, float) else spell(e) for e in labels[order]
    ]
