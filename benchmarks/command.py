"""Time whole commands, from a real portfolio's file to its premiums and its report.

    python benchmarks/command.py [JOB ...] [--runs N] [--source FOLDER ...] [--keep FOLDER]

Each run is a new process on one thread, and its time is the CPU's, imports included. The table
gives the least of the runs. ``--source`` names checkouts to compare, which then take turns.
``--keep`` saves the outputs, to compare those too. CREDMODELS_REFERENCE_DATA names the portfolios.
"""

import argparse
import os
import resource
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

FIVE_MODELS = (
    "--model Poisson --model PoissonGamma --model PoissonInverseGaussian "
    "--model PoissonLognormal --model NegativeBinomialLognormal"
)
FRENCH = (
    "{data}/french_motor_panel.csv.gz --formula 'NbClaim ~ Usage + VehType + VehPower' "
    "--groups IDpol --exposure Expo"
)
BELGIAN = (
    "{data}/belgian_motor.csv.gz --formula 'nclaims ~ coverage + fuel + ageph + bm + power + agec' "
    "--groups postcode --exposure expo"
)
FLEET_FORMULA = "claims ~ Area + VehiclAge + VehiclPower + PayFreq + ChannelDist + FleetSizeCateg"
FLEETS = (
    "{data}/french_fleet_policies.csv.gz --claims {data}/french_fleet_claims.csv.gz "
    "--on PolicyID --on LicNb --on BeginDate --amount ClaimCharge "
    f"--formula '{FLEET_FORMULA}' --severity 'amount ~ VehiclAge' "
    "--groups PolicyID --exposure Exposure --time Year"
)
#: The options of ``rate`` in each job.
COMMANDS = {
    "french": f"{FRENCH} {FIVE_MODELS}",
    "french_backtest": FRENCH,
    "belgian": f"{BELGIAN} {FIVE_MODELS}",
    "fleets": FLEETS,
}
#: The yardstick for the fleets: read the same files, and fit one Poisson GLM to their claims.
GLM_JOB = "fleets_glm"
GLM_SCRIPT = f"""
import sys
import pandas as pd
import statsmodels.api as sm

policies = pd.read_csv(sys.argv[1] + "/french_fleet_policies.csv.gz")
claims = pd.read_csv(sys.argv[1] + "/french_fleet_claims.csv.gz")
keys = ["PolicyID", "LicNb", "BeginDate"]
counts = claims[claims["ClaimCharge"] > 0].groupby(keys).size().rename("claims")
rows = policies.join(counts, on=keys).fillna({{"claims": 0}})
model = sm.GLM.from_formula(
    "{FLEET_FORMULA}", rows, family=sm.families.Poisson(), exposure=rows["Exposure"]
)
print(model.fit().summary())
"""
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def python_arguments(job: str, source: Path, data: Path) -> list[str]:
    """What to give Python, to run a job as the command that is installed from a source would."""
    if job == GLM_JOB:
        return ["-c", GLM_SCRIPT, str(data)]
    options = [word.format(data=data) for word in shlex.split(COMMANDS[job])]
    outputs = ["--out", f"{job}.csv", "--report", f"{job}.html"]
    has_launcher = (source / "_credmodels_command.py").exists()
    module = "_credmodels_command" if has_launcher else "credmodels.cli"
    return [
        "-c",
        f"from {module} import main; raise SystemExit(main())",
        "rate",
        *options,
        *outputs,
    ]


def cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def seconds(job: str, source: Path, data: Path, folder: Path) -> float:
    """Run a job once in a folder, which also gets what it prints."""
    command = [sys.executable, *python_arguments(job, source, data)]
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(source)}
    folder.mkdir(parents=True, exist_ok=True)
    start = cpu_of_children()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{job} failed: {done.stderr}")
    (folder / f"{job}.txt").write_text(done.stdout + done.stderr)
    return cpu_of_children() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=[*COMMANDS, GLM_JOB])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--source", type=Path, action="append")
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    if unknown := set(options.jobs) - {*COMMANDS, GLM_JOB}:
        parser.error(f"There is no job {min(unknown)}. Choose from {[*COMMANDS, GLM_JOB]}.")
    if "CREDMODELS_REFERENCE_DATA" not in os.environ:
        parser.error("Set CREDMODELS_REFERENCE_DATA to the folder of real portfolios.")
    data = Path(os.environ["CREDMODELS_REFERENCE_DATA"]).resolve()
    sources = [source.resolve() for source in options.source or [Path(__file__).parents[1]]]

    print("| Job | " + " | ".join(f"{source.name} (s)" for source in sources) + " |")
    print("| --- |" + " --: |" * len(sources))
    with tempfile.TemporaryDirectory() as scratch:
        outputs = options.keep or Path(scratch)
        for job in options.jobs:
            times: dict[Path, list[float]] = {source: [] for source in sources}
            for _ in range(options.runs):
                for source in sources:
                    times[source].append(seconds(job, source, data, outputs / source.name))
            cells = [f"{min(times[source]):.1f}" for source in sources]
            print(f"| {job} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
