"""Each library's best ordinary call, from a DataFrame to estimates with standard errors.

A contestant takes a job and its data, does its imports and any untimed preparation, and returns
the function to time. That returns the log-likelihood, or None.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

Timed = Callable[[], float | None]
#: For how long each contestant repeats its job, at least.
SECONDS = 10


@dataclass
class Job:
    title: str
    data: Callable[[], pd.DataFrame]
    model: str
    response: str
    terms: list[str]
    groups: str | None = None
    exposure: str | None = None
    peers: list[str] = field(default_factory=list)

    @property
    def formula(self) -> str:
        return f"{self.response} ~ {' + '.join(self.terms) or 1}"


def credmodels(job: Job, data: pd.DataFrame) -> Timed:
    import credmodels as cm

    def run() -> float:
        volume = {"weights" if job.model == "BuhlmannStraub" else "exposure": job.exposure}
        fit = (
            getattr(cm, job.model)
            .from_formula(job.formula, data, groups=job.groups, **volume)
            .fit()
        )
        assert fit.converged and fit.bse.notna().all()
        if job.model == "BuhlmannStraub":
            fit.premiums()
        return fit.llf

    return run


def _offset(job: Job, data: pd.DataFrame) -> np.ndarray | None:
    return np.log(data[job.exposure].to_numpy()) if job.exposure else None


def _dummies(job: Job, data: pd.DataFrame) -> np.ndarray:
    """Much faster than patsy."""
    columns = pd.get_dummies(data[job.terms], drop_first=True, dtype=float)
    return np.column_stack([np.ones(len(data)), columns])


def gpboost(job: Job, data: pd.DataFrame) -> Timed:
    from gpboost import GPModel

    def run() -> float:
        likelihood = "poisson" if job.model == "PoissonLognormal" else "negative_binomial"
        groups = pd.factorize(data[job.groups])[0]
        model = GPModel(group_data=groups, likelihood=likelihood, num_parallel_threads=1)
        model.fit(
            data[job.response].to_numpy(float), _dummies(job, data), offset=_offset(job, data)
        )
        model.get_coef(std_err=True)
        return -model.get_current_neg_log_likelihood()

    return run


def glmm(job: Job, data: pd.DataFrame) -> Timed:
    from glmm import fit

    formula = f"{job.formula} + (1 | {job.groups})"
    return lambda: fit(data, formula, "poisson", offset=_offset(job, data), nagq=25).loglik


def statsmodels(job: Job, data: pd.DataFrame) -> Timed:
    from statsmodels.discrete.discrete_model import NegativeBinomial

    def run() -> float:
        frame = data.astype(dict.fromkeys(job.terms, "category"))
        fit = NegativeBinomial.from_formula(job.formula, frame, offset=_offset(job, data)).fit(
            disp=0
        )
        fit.bse  # noqa: B018
        return fit.llf

    return run


def glum(job: Job, data: pd.DataFrame) -> Timed:
    """A plain Poisson GLM, which is less work than ours."""
    from glum import GeneralizedLinearRegressor

    def run() -> None:
        frame, y = data[job.terms].astype("category"), data[job.response].to_numpy(float)
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True)
        model.fit(frame, y, offset=_offset(job, data))
        model.std_errors(frame, y, offset=_offset(job, data), robust=False, dispersion=1)

    return run


def credibility(job: Job, data: pd.DataFrame) -> Timed:
    from credibility import BuhlmannStraub

    def run() -> None:
        BuhlmannStraub().fit(data, job.groups, "year", job.response, job.exposure).premiums_  # noqa: B018

    return run


_ACTUAR = f"""
suppressMessages(library(actuar))
wide <- as.data.frame(matrix(readBin(commandArgs(TRUE)[1], "double", 1e8), ncol = 20))
wide$risk <- seq_len(nrow(wide))
times <- c()
while (sum(times) < {SECONDS})
  times <- c(times, system.time(predict(cm(~risk, wide, ratios = 1:10, weights = 11:20)))[[3]])
cat(median(times))
"""


def actuar(job: Job, data: pd.DataFrame) -> float:
    """Seconds, timed inside R, on a table that is already in actuar's wide form."""
    if not shutil.which("Rscript"):
        raise ImportError("R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        data = data.sort_values([job.groups, "year"])
        wide = [data[name].to_numpy().reshape(-1, 10).T for name in (job.response, job.exposure)]
        np.vstack(wide).tofile(Path(folder, "wide"))
        command = ["Rscript", "-e", _ACTUAR, str(Path(folder, "wide"))]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise ImportError("actuar is not installed")
    return float(done.stdout)
