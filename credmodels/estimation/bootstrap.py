"""Refitting to portfolios of whole risks drawn with replacement."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Seed
from ..data.grouping import Grouping, nest
from ..data.portfolio import Portfolio
from ..distributions.shapes import HUGE
from ..errors import DataError, FitWarning, listing, warn


def bootstrap(
    results: Any, count: int, rng: np.random.Generator
) -> tuple[pd.Series, pd.Series, Array]:
    """The mean and standard deviation of the finite estimates, and all the estimates."""
    rows, names = results.model._portfolio, results.model.param_names
    estimates, reason = np.full((count, len(names)), np.nan), "The fit did not converge."
    for row in estimates:
        try:
            model = results.model._with_rows(_resample(rows, rng))
            model._check()
            refit = results._refit(model)
        except DataError as error:
            reason = str(error)
            continue
        if refit.converged:
            row[:] = refit.params
            # A stand-in for infinity is no estimate to average.
            endless = model._unbounded | (np.abs(row) >= HUGE / 10)
            row[endless] = np.copysign(np.inf, row[endless])
    report_failures(int(np.isnan(estimates[:, 0]).sum()), count, reason)
    if (infinite := np.isinf(estimates).sum(axis=0)).any():
        counts = (f"{name} in {n}" for name, n in zip(names, infinite, strict=True) if n)
        warn(
            f"Some estimates were infinite: {listing(counts)} of {count} replicates. The mean and "
            "std leave those out, so take an interval from the quantiles of the estimates.",
            FitWarning,
        )
    table = pd.DataFrame(np.where(np.isinf(estimates), np.nan, estimates), columns=names)
    return table.mean(), table.std(), estimates


def report_failures(failed: int, count: int, reason: str = "") -> None:
    """Warn of replicates that could not be fitted, and refuse a bootstrap of nothing else."""
    message = f"{failed} of {count} replicates could not be fitted"
    if failed == count:
        raise DataError(f"{message}. {reason}".strip())
    if failed:
        warn(f"{message} and are left out, which may bias the rest. {reason}".strip(), FitWarning)


def _resample(portfolio: Portfolio, rng: np.random.Generator) -> Portfolio:
    if not portfolio.groupings:
        weights = portfolio.get("freq_weights", 1)
        drawn = rng.multinomial(round(portfolio.nobs), weights / weights.sum())
        sample = portfolio.take(np.flatnonzero(drawn))
        sample.columns["freq_weights"] = drawn[drawn > 0].astype(float)
        return sample
    outer = portfolio.groupings[0]
    members = np.split(np.argsort(outer.codes, kind="stable"), np.cumsum(outer.sum(None))[:-1])
    chosen = [members[each] for each in rng.integers(len(members), size=len(members))]
    sample = portfolio.take(np.concatenate(chosen))
    codes = np.repeat(np.arange(len(chosen)), [len(each) for each in chosen])
    inner = [Grouping(each.codes, pd.RangeIndex(len(each.labels))) for each in sample.groupings[1:]]
    sample.groupings = nest([Grouping(codes, pd.RangeIndex(len(chosen))), *inner])
    return sample


def expand(rows: Portfolio) -> Portfolio:
    """One row for each unit of frequency weight."""
    weights = rows.get("freq_weights", 1)
    if (weights != np.rint(weights)).any():
        raise DataError("A bootstrap needs whole frequency weights.")
    rows = rows.take(np.repeat(np.arange(len(weights)), weights.astype(int)))
    rows.columns.pop("freq_weights", None)
    return rows


def bootstrap_pvalue(statistic: float, simulated: list[float]) -> float:
    """The share of simulated statistics that reach the actual one, which counts among them."""
    return float((1 + np.sum(np.array(simulated) >= statistic - 1e-9)) / (1 + len(simulated)))


def simulated_statistics(small: Any, large: Any, count: int, seed: Seed) -> list[float]:
    """The likelihood ratio on portfolios that are simulated from the smaller model."""
    samples = small._simulate(count, seed)
    rows = expand(large.model._portfolio)
    if not np.array_equal(small.model._portfolio.y, large.model._portfolio.y):
        raise DataError("A bootstrap needs both models to have their rows in the same order.")
    statistics = []
    for sample in samples:
        with suppress(DataError):
            models = (
                small.model._with_rows(sample),
                large.model._with_rows(replace(rows, y=sample.y)),
            )
            models[1]._check()
            statistics.append(2 * (large._refit(models[1]).llf - small._refit(models[0]).llf))
    return statistics
