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
SECONDS = 5
#: A run that takes so long is not repeated.
LONG = 20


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
    #: A second grouping, which holds the first unless it is ``crossed``.
    outer: str | None = None
    crossed: bool = False
    options: dict = field(default_factory=dict)

    @property
    def family(self) -> str:
        """The rows' distribution, as GPBoost names it."""
        named = "negative_binomial" if self.model.startswith("Negative") else "poisson"
        return self.options.get("family", named)

    @property
    def formula(self) -> str:
        return f"{self.response} ~ {' + '.join(self.terms) or 1}"


def credmodels(job: Job, data: pd.DataFrame) -> Timed:
    import credmodels as cm

    def run() -> float:
        roles = {"weights" if job.model == "BuhlmannStraub" else "exposure": job.exposure}
        roles["groups"] = [job.outer, job.groups] if job.outer and not job.crossed else job.groups
        roles |= {"crossed": job.outer} if job.crossed else {}
        fit = getattr(cm, job.model).from_formula(job.formula, data, **roles, **job.options).fit()
        assert fit.converged and fit.bse.iloc[: fit.df_model].notna().all()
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


def gpboost(job: Job, data: pd.DataFrame, **settings: float) -> Timed:
    from gpboost import GPModel

    def run() -> float:
        groups = np.transpose([pd.factorize(data[e])[0] for e in (job.outer, job.groups) if e])
        # With two groupings its default is an iterative solver, which is approximate.
        solver = "cholesky" if job.outer else "default"
        model = GPModel(
            group_data=groups,
            likelihood=job.family,
            matrix_inversion_method=solver,
            num_parallel_threads=1,
        )
        model.fit(
            data[job.response].to_numpy(float),
            _dummies(job, data),
            offset=_offset(job, data),
            params=settings or None,
        )
        model.get_coef(std_err=True)
        return -model.get_current_neg_log_likelihood()

    return run


def gpboost_tight(job: Job, data: pd.DataFrame) -> Timed:
    """With the tolerance at which it agrees with glmmTMB. By default it can stop short."""
    return gpboost(job, data, delta_rel_conv=1e-10)


def lightgbm(job: Job, data: pd.DataFrame) -> Timed:
    """The training alone, on features that are ready."""
    from rivals import Panel, boosted, features

    panel = Panel(job.response, job.terms, job.groups, "Year", job.exposure)
    table = features(panel, data)
    return lambda: boosted(panel, table, data) and None


def glm(job: Job, data: pd.DataFrame) -> Timed:
    """statsmodels' plain GLM, without the groups, which is less work than ours."""
    import statsmodels.api as sm

    def run() -> None:
        family, weight = sm.families.Tweedie(var_power=1.5), data[job.exposure]
        ratio = data[job.response] / weight
        sm.GLM(ratio, _dummies(job, data), family, var_weights=weight).fit().bse  # noqa: B018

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


_REPEAT = f"""
times <- c()
while (sum(times) < {SECONDS} || (length(times) < 3 && times[1] < {LONG}))
  times <- c(times, system.time(llf <- run())[[3]])
cat(median(times), format(llf, nsmall = 3))
"""
_ACTUAR = """
wide <- as.data.frame(matrix(readBin(commandArgs(TRUE)[1], "double", 1e8), ncol = 20))
wide$risk <- seq_len(nrow(wide))
run <- function() { predict(cm(~risk, wide, ratios = 1:10, weights = 11:20)); NaN }
"""
_GLMMTMB = """
rows <- read.csv(commandArgs(TRUE)[1])
run <- function() as.numeric(logLik(glmmTMB({formula}, rows, family = {family})))
"""


def _in_r(library: str, code: str, write: Callable[[Path], None]) -> tuple[float, float]:
    """The seconds, timed inside R, and the log-likelihood."""
    if not shutil.which("Rscript"):
        raise ImportError("R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "data"))
        command = ["Rscript", "-e", f"library({library}){code}{_REPEAT}", str(path)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise ImportError(f"{library} is not installed, or failed")
    seconds, llf = map(float, done.stdout.split()[-2:])
    return seconds, llf


def actuar(job: Job, data: pd.DataFrame) -> tuple[float, float]:
    """On a table that is already in actuar's wide form."""
    data = data.sort_values([job.groups, "year"])
    wide = [data[name].to_numpy().reshape(-1, 10).T for name in (job.response, job.exposure)]
    return _in_r("actuar", _ACTUAR, np.vstack(wide).tofile)


def glmmTMB(job: Job, data: pd.DataFrame) -> tuple[float, float]:
    terms = [job.formula, *(f"(1 | {each})" for each in (job.outer, job.groups) if each)]
    terms += [f"offset(log({job.exposure}))"] if job.exposure else []
    code = _GLMMTMB.format(formula=" + ".join(terms), family=job.family)
    return _in_r("glmmTMB", code, data.to_csv)
