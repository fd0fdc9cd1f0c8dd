"""Refitting to portfolios of whole risks, and crossed levels, drawn with replacement."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Seed
from credmodels.data.grouping import Grouping, nest
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.shapes import HUGE
from credmodels.errors import DataError, FitWarning, listing, warn


def bootstrap(
    results: Any, count: int, rng: np.random.Generator
) -> tuple[pd.Series, pd.Series, Array]:
    """The mean and standard deviation of the finite estimates, and all the estimates."""
    rows = results.model._portfolio
    names = results.model.param_names
    estimates, reason = _replicates(results, [*rows.groupings[:1], *rows.crossed], count, rng)
    report_failures(int(np.isnan(estimates[:, 0]).sum()), count, reason)
    if rows.crossed and count > 1:
        estimates = _count_noise_once(results, estimates, rng)
    if (infinite := np.isinf(estimates).sum(axis=0)).any():
        counts = (f"{name} in {n}" for name, n in zip(names, infinite, strict=True) if n)
        warn(
            f"Some estimates were infinite: {listing(counts)} of {count} replicates. The mean and "
            "std leave those out, so take an interval from the quantiles of the estimates.",
            FitWarning,
        )
    table = _finite(estimates).set_axis(names, axis=1)
    return table.mean(), table.std(), estimates


def _finite(estimates: Array) -> pd.DataFrame:
    """A table whose statistics pass over the estimates that failed or are infinite."""
    return pd.DataFrame(np.where(np.isinf(estimates), np.nan, estimates))


def _replicates(
    results: Any, clusterings: list[Grouping], count: int, rng: np.random.Generator
) -> tuple[Array, str]:
    """The estimates from each resampled portfolio, and why the last failure failed."""
    rows = results.model._portfolio
    estimates = np.full((count, len(results.model.param_names)), np.nan)
    reason = "The fit did not converge."
    for replicate in estimates:
        try:
            model = results.model._with_rows(_resample(rows, clusterings, rng))
            model._check()
            refit = results._refit(model)
        except DataError as error:
            reason = str(error)
            continue
        if refit.converged:
            replicate[:] = refit.params
            # A stand-in for infinity is no estimate to average.
            endless = model._unbounded | (np.abs(replicate) >= HUGE / 10)
            replicate[endless] = np.copysign(np.inf, replicate[endless])
    return estimates, reason


def _count_noise_once(results: Any, estimates: Array, rng: np.random.Generator) -> Array:
    """Draw the estimates of a pigeonhole bootstrap towards their mean, to their right spread.

    Resampling the risks and the crossed levels at once (Owen 2007) counts the rows' own noise
    three times, so a slope's error would be √3 too large. Following Cameron, Gelbach and Miller
    (2011), the right variance is that from resampling the risks alone plus, for each crossed
    grouping, that from resampling its levels less that from resampling pairs of risk and level.
    """
    rows = results.model._portfolio
    risks = rows.groupings[0]

    def variance(clusters: Grouping) -> Array:
        alone = _replicates(results, [clusters], len(estimates), rng)[0]
        return _finite(alone).var().to_numpy()

    right = variance(risks)
    for levels in rows.crossed:
        cells = _split(risks, [levels.codes])
        right = right + np.maximum(variance(levels) - variance(cells), 0)
    table = _finite(estimates)
    centre = table.mean().to_numpy()
    with np.errstate(all="ignore"):
        # Never widening keeps each estimate in its range. So does a variance that is unknown.
        factor = np.fmin(np.sqrt(right / table.var().to_numpy()), 1)
        return np.where(np.isfinite(estimates), centre + factor * (estimates - centre), estimates)


def report_failures(failed: int, count: int, reason: str = "") -> None:
    """Warn of replicates that could not be fitted, and refuse a bootstrap of nothing else."""
    message = f"{failed} of {count} replicates could not be fitted"
    if failed == count:
        raise DataError(f"{message}. {reason}".strip())
    if failed:
        warn(f"{message} and are left out, which may bias the rest. {reason}".strip(), FitWarning)


def _resample(rows: Portfolio, clusterings: list[Grouping], rng: np.random.Generator) -> Portfolio:
    if not rows.groupings:
        return _resample_rows(rows, rng)
    if not rows.crossed:
        return _resample_risks(rows, rng)
    return _resample_crossed(rows, clusterings, rng)


def _resample_rows(rows: Portfolio, rng: np.random.Generator) -> Portfolio:
    """Without groups, each copy of a counted row is drawn by itself."""
    weights = rows.get("freq_weights", 1)
    drawn = rng.multinomial(round(rows.nobs), weights / weights.sum())
    sample = rows.take(np.flatnonzero(drawn))
    sample.columns["freq_weights"] = drawn[drawn > 0].astype(float)
    return sample


def _resample_risks(rows: Portfolio, rng: np.random.Generator) -> Portfolio:
    """Draw the outermost groups, each with all that it holds."""
    outer = rows.groupings[0]
    members = np.split(np.argsort(outer.codes, kind="stable"), np.cumsum(outer.sum(None))[:-1])
    chosen = [members[group] for group in rng.integers(len(members), size=len(members))]
    sample = rows.take(np.concatenate(chosen))
    codes = np.repeat(np.arange(len(chosen)), [len(group) for group in chosen])
    inner = [_split(grouping, []) for grouping in sample.groupings[1:]]
    sample.groupings = nest([Grouping(codes, pd.RangeIndex(len(chosen))), *inner])
    return sample


def _resample_crossed(
    rows: Portfolio, clusterings: list[Grouping], rng: np.random.Generator
) -> Portfolio:
    """Draw the clusters of each clustering. A row occurs once for each combination of its draws.

    Each repeat of a row goes to new groups in every grouping. A group that held one row twice would
    show that row's noise as a difference between groups.
    """
    positions = np.arange(len(rows.y))
    repeats: list[Array] = []
    for clusters in clusterings:
        size = len(clusters.labels)
        draws = np.bincount(rng.integers(size, size=size), minlength=size)
        times = draws[clusters.codes[positions]]
        positions = positions.repeat(times)
        # Which draw of its cluster each row belongs to: 0, 1, and so on.
        repeat = np.arange(len(positions)) - (np.cumsum(times) - times).repeat(times)
        repeats = [*(earlier.repeat(times) for earlier in repeats), repeat]
    if not len(positions):
        raise DataError("No row was drawn.")
    sample = rows.take(positions)
    sample.groupings = nest([_split(grouping, repeats) for grouping in sample.groupings])
    sample.crossed = [_split(grouping, repeats) for grouping in sample.crossed]
    return sample


def _split(grouping: Grouping, codes: list[Array]) -> Grouping:
    """The groups, divided by these further codes of their rows, and numbered in order."""
    numbers = grouping.codes.astype(np.int64)
    for further in codes:
        numbers = np.unique(numbers * (int(further.max()) + 1) + further, return_inverse=True)[1]
    return Grouping(numbers, pd.RangeIndex(numbers.max() + 1))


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
