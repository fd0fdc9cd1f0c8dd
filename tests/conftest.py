import functools
import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import credmodels as cm

# Parallel workers inherit this, and would otherwise each start a thread on every core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    max_examples=int(os.environ.get("CREDMODELS_EXAMPLES", 25)),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real():
    """A loader of the real portfolios."""
    folder = os.environ.get("CREDMODELS_REFERENCE_DATA")
    if not folder:
        pytest.skip("CREDMODELS_REFERENCE_DATA does not name the folder of real portfolios")
    return functools.cache(lambda name: pd.read_csv(next(Path(folder).glob(f"{name}.csv*"))))


@pytest.fixture
def panel():
    return cm.datasets.simulate_portfolio(300, 4, frequency=0.5, seed=3)


@pytest.fixture
def hachemeister():
    return cm.datasets.load_hachemeister().sort_values(["state", "period"], ignore_index=True)


@pytest.fixture
def read(tmp_path):
    """`read_table` of a file with this content."""

    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cm.read_table(path, **options)

    return read
