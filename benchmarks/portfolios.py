"""The data of the benchmarks. The real portfolios are found through CREDMODELS_REFERENCE_DATA."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

WISCONSIN = ["LnCoverage", "lnDeduct"]
WISCONSIN += [f"Type{each}" for each in ("City", "County", "Misc", "School", "Town")]


def real(name: str) -> pd.DataFrame:
    folder = os.environ.get("CREDMODELS_REFERENCE_DATA")
    if not folder:
        raise FileNotFoundError("Set CREDMODELS_REFERENCE_DATA to the folder of real portfolios.")
    return pd.read_csv(next(Path(folder).glob(f"{name}.csv*")))


def french() -> pd.DataFrame:
    return real("french_motor_panel")


def french_continuous() -> pd.DataFrame:
    """With a random covariate in every row, so that no two rows or risks are equal."""
    data = french()
    return data.assign(x=np.random.default_rng(0).normal(size=len(data)))


def belgian() -> pd.DataFrame:
    return real("belgian_motor").astype(dict.fromkeys(["district", "postcode"], str))


def belgian_claims() -> pd.DataFrame:
    return belgian().query("nclaims == 1")


def claims_long() -> pd.DataFrame:
    return real("claims_long").astype(dict.fromkeys(["agecat", "valuecat"], str))


def _labels(stem: str, codes: np.ndarray) -> pd.Series:
    names = pd.Series([f"{stem}{code:07d}" for code in range(codes.max() + 1)])
    return names.take(codes).reset_index(drop=True)


def ratios(risks: int = 500_000, years: int = 10) -> pd.DataFrame:
    rng, risk = np.random.default_rng(0), np.arange(risks).repeat(years)
    weight = rng.uniform(1, 20, len(risk))
    ratio = rng.normal(100, 10, risks)[risk] + rng.normal(0, 50, len(risk)) / np.sqrt(weight)
    year = np.tile(np.arange(years), risks)
    return pd.DataFrame(
        {"risk": _labels("P", risk), "year": year, "ratio": ratio, "weight": weight}
    )


def ratios_by_year() -> pd.DataFrame:
    """The same rows with one year after another, so that a risk's rows lie apart."""
    return ratios().sort_values("year", kind="stable", ignore_index=True)


def simulated(rows: int, continuous: bool, part: int | None = None) -> pd.DataFrame:
    """Five years a policy and 40 coefficients, with an exposure that never repeats."""
    rng, policy = np.random.default_rng(part or 0), np.arange(rows // 5).repeat(5)
    stem = "P" if part is None else f"P{part:03d}"
    data, eta = {"policy": _labels(stem, policy)}, rng.normal(-2.3, 0.8, rows // 5)[policy]
    for name, levels in zip("abcd", (16, 12, 10, 5 - continuous), strict=True):
        codes = rng.integers(levels, size=rows // 5)[policy]
        data[name], eta = _labels(name, codes), eta + np.linspace(-0.3, 0.3, levels)[codes]
    if continuous:
        data["x"] = rng.normal(size=rows)
        eta += 0.2 * data["x"]
    data["exposure"] = rng.uniform(0.2, 1, rows)
    return pd.DataFrame(data | {"claims": rng.poisson(data["exposure"] * np.exp(eta))})
