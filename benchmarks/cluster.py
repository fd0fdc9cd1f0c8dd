"""Time a Poisson GLMM of 40 coefficients on Dask, from Parquet files to standard errors.

    python benchmarks/cluster.py [MILLIONS ...]

Ten million rows are fitted in memory; ten and forty million by one worker and by two; and each
further size, by default 100 million, by two.
A worker has one thread and 4 GB. The files take about 2 GB of temporary space.
"""

import importlib
import itertools
import os
import sys
import tempfile
import time
from pathlib import Path

os.environ |= {f"{each}_NUM_THREADS": "1" for each in ("OMP", "OPENBLAS", "MKL")}

import dask.dataframe as dd  # noqa: E402
import pandas as pd  # noqa: E402
import portfolios  # noqa: E402
import pyarrow  # noqa: E402
from distributed import Client, LocalCluster  # noqa: E402
from speed import memory  # noqa: E402

import credmodels as cm  # noqa: E402


def fit(data) -> float:
    roles = {"groups": "policy", "exposure": "exposure"}
    found = cm.PoissonLognormal.from_formula("claims ~ a + b + c + d", data, **roles).fit()
    assert found.converged and found.bse.notna().all()
    return found.llf


def prepare() -> None:
    """The imports are not timed, as they are not in memory."""
    for name in ("credmodels", "dask.dataframe", "pyarrow.dataset", "pyarrow.parquet"):
        importlib.import_module(name)

    pyarrow.set_cpu_count(1)


def run(files: list[Path], workers: int) -> tuple[float, float, float]:
    """The seconds, the log-likelihood, and the highest peak of a process's memory in MB."""
    if not workers:
        start = time.perf_counter()
        llf = fit(pd.read_parquet(files, use_threads=False))
        return time.perf_counter() - start, llf, memory("VmHWM")
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=workers, memory_limit="4GB", **local) as cluster,
        Client(cluster) as client,
    ):
        client.run(prepare)
        start = time.perf_counter()
        llf = fit(dd.read_parquet(files))
        return time.perf_counter() - start, llf, max(client.run(memory, "VmHWM").values())


def main(sizes: list[int]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{part:04d}.parquet") for part in range(max([40, *sizes]))]
        for part, path in enumerate(files):
            portfolios.simulated(10**6, False, part).to_parquet(path)
        print(f"{'millions':>9}{'workers':>9}{'seconds':>9}{'peak MB':>9}{'llf':>17}")
        for size, workers in [
            (10, 0),
            *itertools.product((10, 40), (1, 2)),
            *((e, 2) for e in sizes),
        ]:
            seconds, llf, peak = run(files[:size], workers)
            print(f"{size:9}{workers:9}{seconds:9.1f}{peak:9.0f}{llf:17.3f}", flush=True)


if __name__ == "__main__":
    main([int(each) for each in sys.argv[1:]] or [100])
