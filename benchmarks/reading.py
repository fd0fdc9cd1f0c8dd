"""Time read_table beside pandas and calamine, on the same files.

    python benchmarks/reading.py [FILE ...]

Time and memory are measured as in speed.py: on one core, and then on all, which pandas can use.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import python_calamine
from speed import spawn, timed

import credmodels as cm


def policies(rows: int) -> pd.DataFrame:
    data = cm.datasets.simulate_portfolio(rows // 5, 5).drop(columns="level")
    return data.round({"exposure": 4, "power": 2, "amount": 2})


def worded(rows: int) -> pd.DataFrame:
    data = policies(rows)
    days = pd.to_timedelta(365 * data.year + data.policy % 365, "D") + pd.Timestamp("2015-01-01")
    return data.assign(policy=data.policy.map("P{:08d}".format), start=days.astype(str))


def floats(rows: int) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(0).lognormal(size=(rows, 6)), columns=list("abcdef"))


#: Each file's table, and the options that pandas needs to write and to read it.
FILES = {
    "policies.csv": (policies, {}),
    "text-ids.csv": (worded, {}),
    "european.csv": (policies, {"sep": ";", "decimal": ","}),
    "floats.csv": (floats, {}),
    "policies.xlsx": (policies, {}),
}


def calamine(path: Path) -> None:
    python_calamine.load_workbook(path).get_sheet_by_index(0).to_python()


def readers(path: Path) -> dict:
    if path.suffix == ".csv":
        peers = {"pandas": lambda: pd.read_csv(path, **FILES[path.name][1])}
    else:
        peers = {"pandas, calamine": lambda: pd.read_excel(path, engine="calamine")}
        peers["calamine alone"] = lambda: calamine(path)
    return {"credmodels": lambda: cm.read_table(path), **peers}


def main(names: list[str]) -> None:
    for name in names or FILES:
        with tempfile.TemporaryDirectory() as folder:
            path, (table, options) = Path(folder, name), FILES[name]
            if path.suffix == ".csv":
                table(3_000_000).to_csv(path, index=False, **options)
            else:
                table(200_000).to_excel(path, index=False)
            print(f"\n{name}, {path.stat().st_size / 2**20:.0f} MB")
            for cores in ("one", "all")[: 1 + (path.suffix == ".csv")]:
                ours = None
                for reader in readers(path):
                    done = spawn(__file__, f"--{cores}", str(path), reader)
                    found = np.array(json.loads(done.stdout))
                    ours = found if ours is None else ours
                    line = "{:4}{:18}{:7.2f} s{:6.0f} MB   ours over theirs: {:.2f} and {:.2f}"
                    print(line.format(cores, reader, *found, *ours / found), flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"] and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    if sys.argv[1:2] in (["--one"], ["--all"]):
        run = readers(Path(sys.argv[2]))[sys.argv[3]]
        print(json.dumps(timed(lambda: run() is None)[:2]))
    else:
        main(sys.argv[1:])
