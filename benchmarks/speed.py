"""Time credmodels beside the installed peers, on the same data and one thread.

    python benchmarks/speed.py [JOB ...]

Each contestant runs in a process of its own. Time is the median of at least three runs and five
seconds, or one run of over twenty; memory is the first run's peak above the input, and needs Linux.
"""

import ctypes
import json
import os
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import contestants
import portfolios
from contestants import Job

FRENCH = {"response": "NbClaim", "terms": ["Usage", "VehType", "VehPower"], "exposure": "Expo"}
BELGIAN = ["coverage", "fuel", "ageph", "bm", "power", "agec"]
POSTCODES = {"terms": BELGIAN, "groups": "postcode"}
JOBS = {
    "french": Job(
        "Poisson GLMM, French panel",
        portfolios.french,
        "PoissonLognormal",
        groups="IDpol",
        peers=["gpboost"],
        **FRENCH,
    ),
    "long": Job(
        "Poisson GLMM, claims_long",
        portfolios.claims_long,
        "PoissonLognormal",
        "numclaims",
        ["agecat", "valuecat"],
        "policyID",
        peers=["gpboost", "glmm"],
    ),
    "continuous": Job(
        "Poisson GLMM, French panel and a continuous covariate",
        portfolios.french_continuous,
        "PoissonLognormal",
        "NbClaim",
        [*FRENCH["terms"], "x"],
        "IDpol",
        "Expo",
        ["gpboost"],
    ),
    "nb-glmm": Job(
        "Negative binomial GLMM, French panel",
        portfolios.french,
        "NegativeBinomialLognormal",
        groups="IDpol",
        peers=["gpboost"],
        **FRENCH,
    ),
    "nb": Job(
        "Negative binomial regression, French panel",
        portfolios.french,
        "PoissonGamma",
        peers=["statsmodels", "glum"],
        **FRENCH,
    ),
    **{
        f"postcodes-{key}": Job(
            f"{name} GLMM, 583 Belgian postcodes",
            portfolios.belgian,
            model,
            "nclaims",
            exposure="expo",
            peers=["gpboost", "gpboost_tight"],
            **POSTCODES,
        )
        for key, name, model in [
            ("poisson", "Poisson", "PoissonLognormal"),
            ("nb", "Negative binomial", "NegativeBinomialLognormal"),
        ]
    },
    "postcodes-gamma": Job(
        "Gamma GLMM, the same postcodes' claims",
        portfolios.belgian_claims,
        "GLMMCredibility",
        "amount",
        peers=["gpboost", "gpboost_tight"],
        options={"family": "gamma"},
        **POSTCODES,
    ),
    "nested": Job(
        "Poisson GLMM, postcodes in districts",
        portfolios.belgian,
        "PoissonLognormal",
        "nclaims",
        exposure="expo",
        peers=["gpboost", "gpboost_tight", "glmmTMB"],
        outer="district",
        **POSTCODES,
    ),
    "crossed": Job(
        "Poisson GLMM, car models crossed with departments",
        partial(portfolios.real, "french_motor_2017"),
        "PoissonLognormal",
        "nclaims",
        ["coverage", "fuel", "drv_age", "bonus", "vh_din", "vh_age"],
        "model",
        peers=["gpboost", "gpboost_tight"],
        outer="department",
        crossed=True,
    ),
    "power": Job(
        "Cell and policy with heterogeneity, French panel",
        portfolios.french,
        "PoissonGamma",
        groups="IDpol",
        peers=["lightgbm"],
        outer="Usage:VehType:VehPower",
        options={"heterogeneity": "power"},
        **FRENCH,
    ),
    "tweedie": Job(
        "Tweedie GLMM, Wisconsin",
        partial(portfolios.real, "wisconsin_policies"),
        "GLMMCredibility",
        "y",
        portfolios.WISCONSIN,
        "PolicyNum",
        peers=["glmmTMB"],
        options={"family": "tweedie"},
    ),
    "multiplicative": Job(
        "Multiplicative credibility, postcodes in districts",
        portfolios.belgian,
        "MultiplicativeCredibility",
        "amount",
        exposure="expo",
        peers=["glm"],
        outer="district",
        **POSTCODES,
    ),
    "straub": Job(
        "Bühlmann-Straub with premiums, 500,000 risks x 10 years",
        portfolios.ratios,
        "BuhlmannStraub",
        "ratio",
        [],
        "risk",
        "weight",
        ["actuar", "credibility"],
    ),
    "straub-by-year": Job(
        "The same, with the rows in order of year",
        portfolios.ratios_by_year,
        "BuhlmannStraub",
        "ratio",
        [],
        "risk",
        "weight",
        ["actuar", "credibility"],
    ),
} | {
    f"{millions}m{'-continuous' * continuous}": Job(
        f"Poisson GLMM, {millions} million rows, 40 coefficients{', one continuous' * continuous}",
        partial(portfolios.simulated, millions * 10**6, continuous),
        "PoissonLognormal",
        "claims",
        [*"abcd", *"x" * continuous],
        "policy",
        "exposure",
    )
    for continuous in (False, True)
    for millions in (1, 10)
}
THREADS = ("OMP", "OPENBLAS", "MKL", "RAYON")


def memory(name: str) -> float:
    status = Path("/proc/self/status")
    found = status.exists() and re.search(rf"{name}:\s*(\d+)", status.read_text())
    return int(found[1]) / 1024 if found else float("nan")


def measure(job: Job, name: str) -> dict:
    """Run one contestant in this process."""
    warnings.simplefilter("ignore")
    run = getattr(contestants, name)(job, job.data())
    if isinstance(run, tuple):
        return {"seconds": run[0], "mb": float("nan"), "llf": run[1]}
    return dict(zip(("seconds", "mb", "llf"), timed(run), strict=True))


def timed(run: Callable) -> tuple:
    """The median time, the first run's peak memory, and what the last run returned."""
    if sys.platform == "linux":
        # Give back what making the data freed, and reset the peak.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    before, times, peak = memory("VmRSS"), [], None
    while sum(times) < contestants.SECONDS or (len(times) < 3 and times[0] < contestants.LONG):
        start = time.perf_counter()
        llf = run()
        times.append(time.perf_counter() - start)
        peak = peak or memory("VmHWM")
    # The best run would favour a quick job, which has more runs to choose from.
    return median(times), peak - before, llf


def spawn(*arguments: str) -> subprocess.CompletedProcess:
    threads = {f"{each}_NUM_THREADS": "1" for each in THREADS} | {"POLARS_MAX_THREADS": "1"}
    # Installed peers have their bytecode, so a checkout must be allowed to cache its own.
    environment = os.environ | threads | {"PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


def _import_times() -> tuple[float, float]:
    """statsmodels' base module, and then what credmodels adds in the same process."""
    code = (
        "from time import perf_counter as now; start = now(); import statsmodels.base.model; "
        "base = now(); import credmodels; print(base - start, now() - base)"
    )
    runs = [map(float, spawn("-c", code).stdout.split()) for _ in range(10)]
    base, ours = map(median, zip(*runs, strict=True))
    return base, ours


def main(keys: list[str]) -> None:
    for key in keys or [*JOBS, "import"]:
        if key == "import":
            base, added = _import_times()
            print(f"\nimport statsmodels.base.model {base:.2f} s; credmodels adds {added:.2f} s")
            continue
        print(f"\n{JOBS[key].title}\n{'':14}{'seconds':>9}{'peak MB':>9}{'ratio':>8}{'llf':>17}")
        ours = float("nan")
        for name in ["credmodels", *JOBS[key].peers]:
            done = spawn(__file__, "--one", key, name)
            if done.returncode:
                print(f"{name:14}skipped: {done.stderr.strip().splitlines()[-1]}")
                continue
            seconds, mb, llf = json.loads(done.stdout.splitlines()[-1]).values()
            ours = seconds if name == "credmodels" else ours
            reached = "" if llf is None or llf != llf else f"{llf:.3f}"
            print(f"{name:14}{seconds:9.3f}{mb:9.0f}{seconds / ours:8.1f}{reached:>17}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(JOBS[sys.argv[2]], sys.argv[3])))
    elif set(sys.argv[1:]) <= {*JOBS, "import"}:
        main(sys.argv[1:])
    else:
        sys.exit(f"{__doc__}\nThe jobs are {', '.join(JOBS)} and import.")
