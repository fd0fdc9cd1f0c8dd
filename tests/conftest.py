import functools
import gc
import os
from pathlib import Path

# BLAS reads these as NumPy is imported. Each parallel worker would else use every core.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

import matplotlib  # noqa: E402
import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

import credmodels as cm  # noqa: E402
from credmodels.estimation.inference import intervals  # noqa: E402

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


def pytest_collection_modifyitems(items):
    """Put the tests that share the fits of `cases` first.

    Each parallel worker starts on a run of neighbouring tests, so then only one makes those fits.
    """
    items.sort(key=lambda item: "case" not in item.fixturenames)


def pytest_collection_finish():
    """Spare the garbage collector from searching the imported modules again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def real():
    """A loader of the real portfolios."""
    folder = os.environ.get("CREDMODELS_REFERENCE_DATA")
    if not folder:
        pytest.skip("CREDMODELS_REFERENCE_DATA does not name the folder of real portfolios")
    return functools.cache(lambda name: pd.read_csv(next(Path(folder).glob(f"{name}.csv*"))))


@pytest.fixture
def panel():
    """Four years of 300 policies, with a column for each option. None of those is all ones."""
    rows = cm.datasets.simulate_portfolio(300, 4, frequency=0.5, seed=3)
    rng = np.random.default_rng(4)
    return rows.assign(
        log_factor=rng.uniform(0.1, 0.7, len(rows)).round(2),
        manual_rate=rng.choice([0.7, 1.2, 1.5], len(rows)),
        repeats=rng.integers(1, 5, len(rows)),
        claim_deductible=rng.choice([40.0, 100.0], len(rows)),
        claim_limit=rng.choice([3000.0, 6000.0], len(rows)),
    )


@pytest.fixture
def hachemeister():
    return cm.datasets.load_hachemeister().sort_values(["state", "period"], ignore_index=True)


@pytest.fixture
def blank_charts(monkeypatch):
    """A report's charts are drawn but not turned into pixels, which takes most of its time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture
def no_profiles(monkeypatch):
    """Saving a fit does not profile its shapes, which takes many refits and changes no price."""
    monkeypatch.setattr(intervals, "_profiles_in_place_of_wald", lambda fit, alpha: {})
    monkeypatch.setattr(intervals, "fits_at_upper_variance", lambda fit: [])


@pytest.fixture
def read(tmp_path):
    """`read_table` of a file with this content."""

    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cm.read_table(path, **options)

    return read
