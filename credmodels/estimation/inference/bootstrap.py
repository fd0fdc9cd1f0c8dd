"""Bootstraps: refit a model to portfolios that are resampled or simulated.

`bootstrap` draws whole risks, and the levels of any crossed grouping, with replacement.
`simulated_statistics` draws new responses from a fitted model, for a likelihood-ratio test.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from credmodels._types import Array, Seed
from credmodels.data.grouping import Grouping, nest
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.shapes import HUGE
from credmodels.errors import DataError, FitWarning, listing, warn

if TYPE_CHECKING:
    from credmodels.estimation.results import Results


def bootstrap(
    results: Results, count: int, rng: np.random.Generator
) -> tuple[pd.Series, pd.Series, Array]:
    """Refit to ``count`` resampled portfolios.

    Return the mean and the standard deviation of the finite estimates, and all the estimates. Those
    have the shape (count, parameters), with a row of NaN for each fit that failed.
    """
    rows = results.model._portfolio
    names = results.model.param_names
    # Inner groups are not drawn by themselves, but come with their outermost group.
    clusterings = rows.groupings[:1] + rows.crossed
    estimates, last_failure = _replicates(results, clusterings, count, rng)

    n_failed = int(np.isnan(estimates[:, 0]).sum())
    report_failures(n_failed, count, last_failure)
    if rows.crossed and count > 1:
        estimates = _count_noise_once(results, estimates, rng)
    _report_infinite(estimates, names)

    table = _finite(estimates).set_axis(names, axis=1)
    return table.mean(), table.std(), estimates


def report_failures(failed: int, count: int, reason: str = "") -> None:
    """Warn if some replicates could not be fitted, and raise a `DataError` if none could."""
    message = f"{failed} of {count} replicates could not be fitted"
    if failed == count:
        raise DataError(f"{message}. {reason}".strip())
    if failed:
        warn(f"{message} and are left out, which may bias the rest. {reason}".strip(), FitWarning)


def _report_infinite(estimates: Array, names: list[str]) -> None:
    """Warn if any parameter was infinite in some of the replicates."""
    times_infinite = np.isinf(estimates).sum(axis=0)
    if not times_infinite.any():
        return
    counts = (
        f"{name} in {times}" for name, times in zip(names, times_infinite, strict=True) if times
    )
    warn(
        f"Some estimates were infinite: {listing(counts)} of {len(estimates)} replicates. The mean "
        "and std leave those out, so take an interval from the quantiles of the estimates.",
        FitWarning,
    )


def _finite(estimates: Array) -> pd.DataFrame:
    """Return a table whose statistics skip the estimates that failed or are infinite."""
    return pd.DataFrame(np.where(np.isinf(estimates), np.nan, estimates))


def _replicates(
    results: Results, clusterings: list[Grouping], count: int, rng: np.random.Generator
) -> tuple[Array, str]:
    """Return the estimates from each resampled portfolio, and a reason for any that failed.

    The reason is the message of the last error or, if there was none, a lack of convergence.
    """
    rows = results.model._portfolio
    estimates = np.full((count, len(results.model.param_names)), np.nan)
    reason = "The fit did not converge."
    for replicate in range(count):
        try:
            model = results.model._with_rows(_resample(rows, clusterings, rng))
            model._check()
            refit = results._refit(model)
        except DataError as error:
            reason = str(error)
            continue
        if refit.converged:
            params = refit.params.to_numpy()
            # A large number that stands for infinity must not enter an average.
            is_infinite = model._unbounded | (np.abs(params) >= HUGE / 10)
            estimates[replicate] = np.where(is_infinite, np.copysign(np.inf, params), params)
    return estimates, reason


def _count_noise_once(results: Results, estimates: Array, rng: np.random.Generator) -> Array:
    """Shrink the estimates of a pigeonhole bootstrap towards their mean, to their right variance.

    Resampling the risks and the crossed levels at once (Owen 2007) counts the rows' own noise
    three times, so a slope's error would be √3 too large. Following Cameron, Gelbach and Miller
    (2011), the right variance is

        V(risks) + Σ max(V(levels) - V(cells), 0).

    V is the variance from resampling those clusters alone. The sum runs over the crossed groupings,
    and a cell holds the rows that share both their risk and their level.
    """
    rows = results.model._portfolio
    risks = rows.groupings[0]

    def variance_from(clusters: Grouping) -> Array:
        replicates, _ = _replicates(results, [clusters], len(estimates), rng)
        return _finite(replicates).var().to_numpy()

    right_variance = variance_from(risks)
    for levels in rows.crossed:
        cells = _subdivide(risks, [levels.codes])
        excess = variance_from(levels) - variance_from(cells)
        right_variance = right_variance + np.maximum(excess, 0)

    table = _finite(estimates)
    centre = table.mean().to_numpy()
    with np.errstate(all="ignore"):
        ratio_of_deviations = np.sqrt(right_variance / table.var().to_numpy())
        # The estimates are never spread further, so each stays in its range. Where a variance is
        # unknown (NaN), `fmin` leaves them as they are.
        shrinkage = np.fmin(ratio_of_deviations, 1)
        shrunk = centre + shrinkage * (estimates - centre)
    return np.where(np.isfinite(estimates), shrunk, estimates)


def _resample(rows: Portfolio, clusterings: list[Grouping], rng: np.random.Generator) -> Portfolio:
    """Draw one portfolio. Only a portfolio with crossed groupings needs ``clusterings``."""
    if not rows.groupings:
        return _resample_rows(rows, rng)
    if not rows.crossed:
        return _resample_risks(rows, rng)
    return _resample_crossed(rows, clusterings, rng)


def _resample_rows(rows: Portfolio, rng: np.random.Generator) -> Portfolio:
    """Draw rows that have no groups. Each copy of a row with a frequency weight is drawn alone."""
    freq_weights = rows.get("freq_weights", 1)
    times_drawn = rng.multinomial(round(rows.nobs), freq_weights / freq_weights.sum())
    drawn = np.flatnonzero(times_drawn)
    sample = rows.take(drawn)
    sample.columns["freq_weights"] = times_drawn[drawn].astype(float)
    return sample


def _resample_risks(rows: Portfolio, rng: np.random.Generator) -> Portfolio:
    """Draw the outermost groups, each with all its rows. A group drawn twice becomes two groups."""
    outermost = rows.groupings[0]
    rows_in_order = np.argsort(outermost.codes, kind="stable")
    group_ends = np.cumsum(outermost.sum(None))
    rows_by_group = np.split(rows_in_order, group_ends[:-1])

    n_groups = len(rows_by_group)
    drawn = [rows_by_group[group] for group in rng.integers(n_groups, size=n_groups)]
    sample = rows.take(np.concatenate(drawn))

    draw_of_row = np.repeat(np.arange(n_groups), [len(positions) for positions in drawn])
    draws = Grouping(draw_of_row, pd.RangeIndex(n_groups))
    # The inner groups lose their labels, and `nest` keeps those of different draws apart.
    inner = [_subdivide(grouping, []) for grouping in sample.groupings[1:]]
    sample.groupings = nest([draws, *inner])
    return sample


def _resample_crossed(
    rows: Portfolio, clusterings: list[Grouping], rng: np.random.Generator
) -> Portfolio:
    """Draw the clusters of each clustering. A row occurs once for each combination of its draws.

    Each repeat of a row goes to new groups in every grouping. A group that held one row twice would
    show that row's noise as a difference between groups.
    """
    positions = np.arange(len(rows.y))
    # For each clustering so far, which draw of its cluster each row belongs to: 0, 1, and so on.
    draw_numbers: list[Array] = []
    for clusters in clusterings:
        n_clusters = len(clusters.labels)
        drawn = rng.integers(n_clusters, size=n_clusters)
        times_drawn = np.bincount(drawn, minlength=n_clusters)
        repeats = times_drawn[clusters.codes[positions]]
        positions = positions.repeat(repeats)

        draw_numbers = [numbers.repeat(repeats) for numbers in draw_numbers]
        first_repeat = np.cumsum(repeats) - repeats
        draw_numbers.append(np.arange(len(positions)) - first_repeat.repeat(repeats))
    if len(positions) == 0:
        raise DataError("No row was drawn.")

    sample = rows.take(positions)
    sample.groupings = nest([_subdivide(grouping, draw_numbers) for grouping in sample.groupings])
    sample.crossed = [_subdivide(grouping, draw_numbers) for grouping in sample.crossed]
    return sample


def _subdivide(grouping: Grouping, further_codes: list[Array]) -> Grouping:
    """Divide the groups by further codes of their rows, and number the new groups from 0."""
    group_of_row = grouping.codes.astype(np.int64)
    for codes in further_codes:
        n_codes = int(codes.max()) + 1
        pair_of_row = group_of_row * n_codes + codes
        _, group_of_row = np.unique(pair_of_row, return_inverse=True)
    return Grouping(group_of_row, pd.RangeIndex(group_of_row.max() + 1))


def expand(rows: Portfolio) -> Portfolio:
    """Write out each row as many times as its frequency weight says."""
    freq_weights = rows.get("freq_weights", 1)
    if (freq_weights != np.rint(freq_weights)).any():
        raise DataError("A bootstrap needs whole frequency weights.")
    positions = np.repeat(np.arange(len(freq_weights)), freq_weights.astype(int))
    expanded = rows.take(positions)
    expanded.columns.pop("freq_weights", None)
    return expanded


def bootstrap_pvalue(statistic: float, simulated: list[float]) -> float:
    """Return the share of the statistics that reach the actual one, which counts as one of them."""
    # A statistic that falls short by rounding alone is a tie, and so reaches it.
    n_reaching = np.sum(np.array(simulated) >= statistic - 1e-9)
    return float((1 + n_reaching) / (1 + len(simulated)))


def simulated_statistics(small: Results, large: Results, count: int, seed: Seed) -> list[float]:
    """Compute the likelihood-ratio statistic on portfolios simulated from the smaller model.

    A portfolio that cannot be fitted is left out, so there may be fewer than ``count`` statistics.
    """
    samples = small._simulate(count, seed)
    large_rows = expand(large.model._portfolio)
    if not np.array_equal(small.model._portfolio.y, large.model._portfolio.y):
        raise DataError("A bootstrap needs both models to have their rows in the same order.")

    statistics = []
    for sample in samples:
        with suppress(DataError):
            small_model = small.model._with_rows(sample)
            large_model = large.model._with_rows(replace(large_rows, y=sample.y))
            large_model._check()
            large_llf = large._refit(large_model).llf
            small_llf = small._refit(small_model).llf
            statistics.append(2 * (large_llf - small_llf))
    return statistics
