"""Compare Tariff.price with pandas looking the same factors up, on a million Belgian rows.

    python benchmarks/tariff.py

The contestants take turns, so that a busy machine slows them all. Each time is the median of
several runs, in CPU seconds. Dask runs its tasks on one thread.
"""

import time
from collections.abc import Callable
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
from portfolios import real

import credmodels as cm

ROWS = 1_000_000
PARTITIONS = 10
RUNS = 9
FREQUENCY = """nclaims ~ coverage + fuel + shrink(postcode)
    + smooth(ageph) + smooth(bm) + smooth(power)"""


def belgian_tariff(book: pd.DataFrame) -> cm.Tariff:
    frequency = cm.Poisson.from_formula(FREQUENCY, book, exposure="expo").fit()
    claims = book[book.nclaims > 0]
    severity = cm.Gamma.from_formula("amount ~ coverage", claims, counts="nclaims").fit()
    return cm.Tariff.from_fits(frequency, severity)


def look_ups(tariff: cm.Tariff, book: pd.DataFrame) -> dict[str, pd.Series]:
    """By column, the relativity of each value. Even the bands then need only a ``map``."""
    multipliers = tariff.explain(book)
    return {name: multipliers[name].groupby(book[name]).first() for name in tariff.columns}


def price_by_map(rows: pd.DataFrame, base: float, tables: dict[str, pd.Series]) -> pd.Series:
    premium = pd.Series(base, rows.index, name="premium")
    for name, relativities in tables.items():
        premium *= rows[name].map(relativities)
    return premium


def cpu_seconds(job: Callable[[], pd.Series]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def main() -> None:
    book = real("belgian_motor")
    tariff = belgian_tariff(book)
    rows = book.sample(ROWS, replace=True, random_state=0, ignore_index=True)
    partitions = dd.from_pandas(rows, npartitions=PARTITIONS).persist(scheduler="sync")
    by_map = partial(price_by_map, base=tariff.base, tables=look_ups(tariff, book))
    meta = ("premium", float)
    contests = {
        "In memory": (partial(tariff.price, rows), partial(by_map, rows)),
        f"{PARTITIONS} Dask partitions": (
            lambda: tariff.price(partitions).compute(scheduler="sync"),
            lambda: partitions.map_partitions(by_map, meta=meta).compute(scheduler="sync"),
        ),
    }
    print(f"{'':20}{'Ours, s':>10}{'pandas, s':>12}{'Times ours':>12}")
    for name, jobs in contests.items():
        np.testing.assert_allclose(*(job() for job in jobs), rtol=1e-12)
        runs = [[cpu_seconds(job) for job in jobs] for _ in range(RUNS)]
        ours, theirs = np.median(runs, axis=0)
        print(f"{name:20}{ours:10.3f}{theirs:12.3f}{theirs / ours:12.2f}")


if __name__ == "__main__":
    main()
