"""Search for slow corners: fit every family with every pair of options, beside its plain fit.

    python benchmarks/cliffs.py [--rows 200 20000] [--limit SECONDS] [FAMILY ...]

The plain fit has one grouping and a factor. The book has no extra zeros and no heterogeneity, as
an option that the data do not need is the hard case. Times are seconds on one thread, and a fit is
stopped at the limit. It needs a system with interval timers, which Windows lacks.
"""

import os

# BLAS reads these as NumPy is imported.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ[f"{library}_NUM_THREADS"] = "1"

import argparse  # noqa: E402
import inspect  # noqa: E402
import itertools  # noqa: E402
import signal  # noqa: E402
import time  # noqa: E402
import warnings  # noqa: E402
from collections.abc import Iterator  # noqa: E402
from typing import Any  # noqa: E402

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from calibration import markdown  # noqa: E402

import credmodels as cm  # noqa: E402

OPTIONS: dict[str, dict[str, Any]] = {
    "nested": {"groups": ["sector", "policy"]},
    "crossed": {"crossed": "make"},
    "power": {"heterogeneity": "power"},
    "by channel": {"heterogeneity": "~ channel"},
    "zeros": {"zero_inflation": "~ 1"},
    "deductible": {"deductible": "deductible"},
    "limit": {"limit": "limit"},
    "counted": {"freq_weights": "copies"},
    "covariate": {"terms": "x"},
    "shrunk": {"terms": "shrink(make) + smooth(x)"},
}


class TooSlow(BaseException):
    """A fit has reached the limit. No handler in the library may catch this."""


def book(n_rows: int) -> pd.DataFrame:
    """Four years of each policy, in sectors, with a crossed make."""
    rng = np.random.default_rng(0)
    n_policies = n_rows // 4
    n_sectors = max(round(n_policies**0.5), 2)
    policy = np.arange(n_policies).repeat(4)
    sector, make = policy % n_sectors, rng.integers(n_sectors, size=len(policy))
    rows = pd.DataFrame({"policy": policy, "sector": sector, "make": make})
    rows["area"] = rng.choice(["a", "b", "c"], n_policies)[policy]
    rows["channel"] = rng.choice(["agent", "web"], n_policies)[policy]
    rows["x"] = rng.normal(size=len(rows))
    rows["years"] = rng.uniform(0.5, 1, len(rows)).round(2)
    rows["copies"] = rng.choice([1, 1, 1, 2], len(rows))

    by_sector, by_make = rng.normal(0, 0.25, (2, n_sectors))
    mean = np.exp(0.3 * (rows.area == "b") + 0.2 * rows.x + by_sector[sector] + by_make[make])
    level = rng.gamma(4, 1 / 4, n_policies)[policy]
    rows["claims"] = rng.poisson(0.8 * mean * level * rows.years)
    rows["loss"] = rng.gamma(2 * rows.claims, 500)
    rows["amount"] = rng.gamma(2, 500 * mean / level)
    rows["deductible"] = np.where(rows.amount > 200, rng.choice([0, 200], len(rows)), 0)
    return rows.assign(limit=5000.0)


def families() -> dict[str, type]:
    """The count, severity and loss models, without their aliases."""
    classes = {getattr(cm, name) for name in cm.__all__}
    models = [each for each in classes if inspect.isclass(each) and hasattr(each, "from_formula")]
    mixed = [each for each in models if "groups" in _takes(each) and "missing" in _takes(each)]
    chosen = [each for each in mixed if {"deductible", "zero_inflation"} & _takes(each)]
    return {each.__name__: each for each in sorted([*chosen, cm.Tweedie], key=str)}


def _takes(model: Any) -> set[str]:
    return set(inspect.signature(model.from_formula).parameters)


def seconds(model: Any, rows: pd.DataFrame, names: tuple[str, ...], limit: float) -> float | None:
    """The time of one fit; None if the model refuses these options."""
    is_amount = "deductible" in _takes(model) and "exposure" not in _takes(model)
    response = "amount" if is_amount else "loss" if model is cm.Tweedie else "claims"
    arguments: dict[str, Any] = {"groups": "policy"} | ({} if is_amount else {"exposure": "years"})
    terms = ["area"]
    for name in names:
        more = dict(OPTIONS[name])
        terms += [more.pop("terms")] if "terms" in more else []
        arguments |= more
    start = time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        model.from_formula(f"{response} ~ {' + '.join(terms)}", rows, **arguments).fit()
    except (TypeError, cm.DataError):
        return None
    except TooSlow:
        pass
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return time.perf_counter() - start


def timings(names: list[str], n_rows: int, limit: float) -> Iterator[dict[str, Any]]:
    rows = book(n_rows)
    for name in names:
        model = families()[name]
        plain = np.median([seconds(model, rows, (), limit) for _ in range(3)])
        for pair in itertools.combinations(OPTIONS, 2):
            taken = None if pair == ("power", "by channel") else seconds(model, rows, pair, limit)
            if taken is not None:
                line = {"Fit": f"{name}: {', '.join(pair)}", "Plain": plain}
                yield line | {"Seconds": taken, "Times plain": taken / plain}


def stop(*_: object) -> None:
    raise TooSlow


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("families", nargs="*", default=list(families()))
    parser.add_argument("--rows", nargs="+", type=int, default=[200, 20_000])
    parser.add_argument("--limit", type=float, default=60.0)
    parser.add_argument("--show", type=int, default=15, help="how many of the slowest to list")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, stop)
    for size in options.rows:
        table = pd.DataFrame(timings(options.families, size, options.limit))
        ratios = table["Times plain"]
        print(
            f"\n{size:,} rows: {len(table)} fits in {table['Seconds'].sum():.0f} s. The median is "
            f"{ratios.median():.1f} times the plain fit, and {(ratios > 20).sum()} are over 20. "
            f"{(table['Seconds'] >= options.limit).sum()} were stopped at the limit.\n"
        )
        slowest = table.nlargest(options.show, "Times plain").set_index("Fit")
        print(markdown(slowest.round({"Plain": 3, "Seconds": 2, "Times plain": 0})), flush=True)
