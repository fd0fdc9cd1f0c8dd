"""Measure shrink() and smooth(): their predictions, their speed and their intervals.

    python benchmarks/terms.py [holdout] [panel] [history] [time] [coverage]

Prints Markdown tables. Times are CPU seconds on one thread. The peers are LightGBM and R's mgcv.
"""

import os

# BLAS reads these as NumPy is imported.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ[f"{library}_NUM_THREADS"] = "1"

import functools  # noqa: E402
import itertools  # noqa: E402
import subprocess  # noqa: E402
import sys  # noqa: E402
import tempfile  # noqa: E402
import time  # noqa: E402
from collections.abc import Callable  # noqa: E402
from pathlib import Path  # noqa: E402
from statistics import median  # noqa: E402
from typing import Any, NamedTuple  # noqa: E402

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import portfolios  # noqa: E402
from calibration import markdown  # noqa: E402
from scipy import special  # noqa: E402

import credmodels as cm  # noqa: E402

#: A factor with more levels is left out of the plain GLM, and LightGBM is tried without it.
MANY_LEVELS = 100


class Book(NamedTuple):
    """A portfolio of claim counts, and its rating variables."""

    read: Callable[[], pd.DataFrame]
    claims: str
    exposure: str | None
    factors: list[str]
    ordered: list[str]

    @property
    def formula(self) -> str:
        terms = [f"shrink({name})" for name in self.factors]
        terms += [f"smooth({name})" for name in self.ordered]
        return f"{self.claims} ~ {' + '.join(terms)}"

    def volume(self, rows: pd.DataFrame) -> pd.Series:
        return rows[self.exposure] if self.exposure else pd.Series(1.0, rows.index)

    def split(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The training rows, and every fifth row of the file as the holdout."""
        rows = self.read()
        rows = rows[self.volume(rows) > 0]
        is_held_out = rows.index % 5 == 4
        return rows[~is_held_out], rows[is_held_out]


def real(name: str) -> Callable[[], pd.DataFrame]:
    return functools.partial(portfolios.real, name)


def three_way(size: int = 100_000) -> pd.DataFrame:
    """A simulated book in which young drivers of powerful cars in towns claim far more often."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "area": rng.choice(list("ABCDEF"), size),
            "age": rng.integers(18, 80, size),
            "power": rng.integers(40, 160, size),
            "exposure": rng.uniform(0.2, 1, size),
        }
    )
    is_risky = rows["area"].isin(["A", "B"]) & (rows["age"] < 35) & (rows["power"] > 110)
    rate = 0.1 * np.exp(0.004 * (rows["power"] - 100)) * np.where(is_risky, 6, 1)
    return rows.assign(claims=rng.poisson(rows["exposure"] * rate))


BOOKS = {
    "Belgian motor": Book(
        real("belgian_motor"),
        "nclaims",
        "expo",
        ["coverage", "fuel", "district", "postcode"],
        ["ageph", "bm", "power", "agec"],
    ),
    "French motor, 2017": Book(
        real("french_motor_2017"),
        "nclaims",
        None,
        ["coverage", "fuel", "department", "make", "model"],
        ["bonus", "drv_age", "vh_age", "vh_din"],
    ),
    "Swedish motorcycles": Book(
        real("swedish_motorcycle"),
        "antskad",
        "duration",
        ["kon", "zon"],
        ["agarald", "fordald", "mcklass", "bonuskl"],
    ),
    "Australian motor": Book(
        real("australian_auto"),
        "numclaims",
        "exposure",
        ["veh_body", "gender", "area"],
        ["veh_value", "veh_age", "agecat"],
    ),
    "French fleets": Book(
        real("french_fleet_policies"),
        "ClaimNb",
        "Exposure",
        [
            *("PolicyAgeCateg", "CompanyCreation", "FleetMgt", "Area", "FleetSizeCateg"),
            *("PayFreq", "VehiclAge", "Deduc", "SumInsured", "PolicyCateg", "VehiclNb"),
            *("BusinessType", "ChannelDist", "VehiclPower"),
        ],
        ["Year"],
    ),
    "French motor panel": Book(
        real("french_motor_panel"), "NbClaim", "Expo", ["Usage", "VehType", "VehPower"], ["Year"]
    ),
    "Wisconsin property": Book(
        real("wisconsin_policies"),
        "Freq",
        None,
        ["Fire5", "NoClaimCredit", *portfolios.WISCONSIN[2:]],
        ["LnCoverage", "lnDeduct", "Year"],
    ),
    "Simulated, three-way": Book(three_way, "claims", "exposure", ["area"], ["age", "power"]),
}


# The contestants.


def shrunk(book: Book, training: pd.DataFrame, formula: str | None = None) -> Any:
    model = cm.Poisson.from_formula(formula or book.formula, training, exposure=book.exposure)
    return model.fit()


def best_pairs(fit: Any) -> list[str]:
    """The best three pairs whose gain exceeds 3."""
    return fit.interactions().query("gain > 3")["term"].head(3).tolist()


def plain_glm(book: Book, training: pd.DataFrame, holdout: pd.DataFrame) -> pd.Series:
    """Straight lines, and dummies for each factor that has few levels and a claim in them all."""
    terms = list(book.ordered)
    for name in book.factors:
        claims_by_level = training.groupby(name)[book.claims].sum()
        if len(claims_by_level) <= MANY_LEVELS and claims_by_level.min() > 0:
            terms.append(f"C({name})")
    formula = f"{book.claims} ~ {' + '.join(terms)}"
    return cm.Poisson.from_formula(formula, training, exposure=book.exposure).fit().predict(holdout)


def tuned_lightgbm(book: Book, training: pd.DataFrame, holdout: pd.DataFrame) -> pd.Series:
    """A quarter of the training rows choose its trees, leaves and columns. Then it fits on all."""
    import lightgbm

    types = {name: pd.CategoricalDtype(np.unique(training[name])) for name in book.factors}
    mean_rate = training[book.claims].sum() / book.volume(training).sum()

    def features(rows: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
        seen = {name: rows[name].where(rows[name].isin(types[name].categories)) for name in types}
        return rows.assign(**seen).astype(types)[columns]

    def dataset(rows: pd.DataFrame, columns: list[str]) -> lightgbm.Dataset:
        offset = np.log(mean_rate * book.volume(rows))
        return lightgbm.Dataset(features(rows, columns), rows[book.claims], init_score=offset)

    small_factors = [name for name in types if len(types[name].categories) <= MANY_LEVELS]
    column_sets = [book.factors + book.ordered]
    if small_factors != book.factors:
        column_sets.append(small_factors + book.ordered)
    fixed = {"objective": "poisson", "learning_rate": 0.03, "min_data_in_leaf": 100}
    fixed |= {"feature_fraction": 0.8, "num_threads": 1, "verbose": -1}
    is_tuning = training.index % 5 == 3
    trials = []
    for columns, leaves in itertools.product(column_sets, (4, 15, 31)):
        settings = fixed | {"num_leaves": leaves}
        booster = lightgbm.train(
            settings | {"early_stopping_round": 50},
            dataset(training[~is_tuning], columns),
            5000,
            [dataset(training[is_tuning], columns)],
        )
        loss = booster.best_score["valid_0"]["poisson"]
        trials.append((loss, settings, columns, booster.best_iteration))
    _, settings, columns, trees = min(trials, key=lambda trial: trial[0])
    booster = lightgbm.train(settings, dataset(training, columns), trees)
    return booster.predict(features(holdout, columns)) * mean_rate * book.volume(holdout)


BAM = """
suppressMessages(library(mgcv))
rows <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
rows <- transform(rows, district = factor(district), postcode = factor(postcode))
training <- rows[rows$held_out == 0, ]
time <- system.time(fit <- bam(
  nclaims ~ coverage + fuel + s(ageph) + s(bm) + s(power) + s(agec) +
    s(district, bs = "re") + s(postcode, bs = "re") + offset(log(expo)),
  family = poisson, data = training, discrete = TRUE, nthreads = 1
))
prices <- predict(fit, rows[rows$held_out == 1, ], type = "response")
cat(time[["user.self"]] + time[["sys.self"]], prices, sep = "\\n")
"""


def belgian_bam(training: pd.DataFrame, holdout: pd.DataFrame) -> tuple[np.ndarray, float]:
    """mgcv's prices for the holdout, and the CPU seconds of its fit alone."""
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "bam.R")
        script.write_text(BAM)
        table = Path(folder, "rows.csv")
        pd.concat([training.assign(held_out=0), holdout.assign(held_out=1)]).to_csv(table)
        printed = subprocess.check_output(["Rscript", script, table], text=True)
    seconds, *prices = map(float, printed.split())
    return np.array(prices), seconds


# The measurements.


def timed(run: Callable, *arguments: Any) -> tuple[Any, float]:
    """What the call returns, and its CPU seconds."""
    start = time.process_time()
    result = run(*arguments)
    return result, time.process_time() - start


def deviances(claims: pd.Series, prices: Any) -> np.ndarray:
    return 2 * special.kl_div(claims.to_numpy(), np.asarray(prices))


def gap(rival: np.ndarray, ours: np.ndarray) -> tuple[int, int]:
    """By how much the rival's mean deviance exceeds ours, and the paired error, times 100,000."""
    differences = 1e5 * (rival - ours)
    return round(differences.mean()), round(differences.std(ddof=1) / np.sqrt(len(differences)))


def holdout_table() -> pd.DataFrame:
    lines = {}
    for title, book in BOOKS.items():
        training, holdout = book.split()
        claims = holdout[book.claims]
        fit = shrunk(book, training)
        without_pairs = deviances(claims, fit.predict(holdout))
        pairs = best_pairs(fit)
        if pairs:
            fit = shrunk(book, training, " + ".join([book.formula, *pairs]))
        ours = deviances(claims, fit.predict(holdout))
        line = {"Without pairs": round(without_pairs.mean(), 5), "Pairs": len(pairs)}
        line |= {"Deviance": round(ours.mean(), 5), "edf": round(fit.k_params, 1)}
        for name, rival in {"Plain GLM": plain_glm, "LightGBM": tuned_lightgbm}.items():
            theirs = deviances(claims, rival(book, training, holdout))
            line[name], line[f"{name}, se"] = gap(theirs, ours)
        lines[title] = line
    return pd.DataFrame(lines).T.rename_axis("Book")


def panel_table() -> pd.DataFrame:
    """The French panel's last year, priced from the years before it and each policy's history."""
    rows = portfolios.french().query("Expo > 0")
    is_last = rows["Year"] == rows["Year"].max()
    past, now = rows[~is_last], rows[is_last]

    def fit(terms: list[str], groups: Any = "IDpol", **options: Any) -> Any:
        formula = f"NbClaim ~ {' + '.join(terms)}"
        options |= {"groups": groups, "exposure": "Expo"}
        return cm.PoissonGamma.from_formula(formula, past, **options).fit()

    fits = {}
    fits["Plain factors, cell, latest, power"] = by_hand = fit(
        ["Usage", "VehType", "VehPower", "latest(Year)"],
        ["Usage:VehType:VehPower", "IDpol"],
        heterogeneity="power",
    )
    terms = ["shrink(Usage)", "shrink(VehType)", "shrink(VehPower)", "latest(Year)"]
    fits["Shrunk"] = fit(terms)
    fits["Shrunk, power"] = without_pairs = fit(terms, heterogeneity="power")
    terms += best_pairs(without_pairs)
    fits["Shrunk, power, pairs"] = fit(terms, heterogeneity="power")
    terms += ["shrink(Usage, VehType, VehPower)"]
    fits["Shrunk, power, pairs, triple"] = fit(terms, heterogeneity="power")

    reference = deviances(now["NbClaim"], by_hand.predict(now))
    lines = {}
    for title, result in fits.items():
        scores = deviances(now["NbClaim"], result.predict(now))
        lines[title] = [round(scores.mean(), 5), *gap(scores, reference)]
    return pd.DataFrame(lines, ["Deviance", "Gap", "se"]).T.rename_axis("Model")


def history_table() -> pd.DataFrame:
    """Wisconsin's holdout, whose policyholders also have training rows, priced with those rows."""
    book = BOOKS["Wisconsin property"]
    training, holdout = book.split()
    claims = holdout[book.claims]
    fit = cm.PoissonGamma.from_formula(book.formula, training, groups="PolicyNum").fit()
    ours = deviances(claims, fit.predict(holdout))
    theirs = deviances(claims, tuned_lightgbm(book, training, holdout))
    line = [round(ours.mean(), 5), round(theirs.mean(), 5), *gap(theirs, ours)]
    columns = ["Deviance", "LightGBM", "Gap", "se"]
    return pd.DataFrame([line], ["With groups"], columns).rename_axis("Model")


def time_table() -> pd.DataFrame:
    """The Belgian training rows. The contestants take turns, and each has its median of three."""
    book = BOOKS["Belgian motor"]
    training, holdout = book.split()
    prices = {}
    times: dict[str, list[float]] = {"credmodels": [], "LightGBM": [], "mgcv": []}
    for _ in range(3):
        fit, seconds = timed(shrunk, book, training)
        runs = {
            "credmodels": (fit.predict(holdout), seconds),
            "LightGBM": timed(tuned_lightgbm, book, training, holdout),
            "mgcv": belgian_bam(training, holdout),
        }
        for name, (prices[name], seconds) in runs.items():
            times[name].append(seconds)
    lines = {}
    for name, seconds_by_run in times.items():
        lines[name] = {
            "CPU seconds": round(median(seconds_by_run), 2),
            "Times ours": round(median(seconds_by_run) / median(times["credmodels"]), 1),
            "Holdout deviance": round(deviances(holdout[book.claims], prices[name]).mean(), 5),
        }
    return pd.DataFrame(lines).T.rename_axis("Library")


class Shape(NamedTuple):
    """A kind of simulated book, with one factor and one ordered variable of 20 values."""

    rows: int
    levels: int
    #: The standard deviation of the levels' true log relativities.
    spread: float = 0.3
    #: The largest level's share of the rows, over the smallest one's.
    imbalance: float = 30
    has_heavy_tails: bool = False
    has_jump: bool = False
    has_policies: bool = False
    is_severity: bool = False


SHAPES = {
    "200 thin levels": Shape(20_000, 200),
    "6 large and unequal levels": Shape(20_000, 6, imbalance=300),
    "A small book": Shape(2_000, 20),
    "A weak factor": Shape(10_000, 40, spread=0.1),
    "Heavy-tailed effects, and a jump": Shape(10_000, 40, has_heavy_tails=True, has_jump=True),
    "`PoissonGamma`, four years a policy": Shape(10_000, 40, has_policies=True),
    "`Gamma` claim amounts": Shape(2_000, 40, is_severity=True),
}


def simulated_fit(shape: Shape, rng: np.random.Generator) -> tuple[Any, dict[str, np.ndarray]]:
    """The fit to a new book of this shape, and each term's true log relativities."""
    if shape.has_heavy_tails:
        zone_effects = shape.spread * rng.standard_t(3, shape.levels) / np.sqrt(3)
    else:
        zone_effects = rng.normal(0, shape.spread, shape.levels)
    ages = np.arange(20)
    age_effects = 0.6 * (ages < 5) if shape.has_jump else 0.8 * np.exp(-ages / 5) + 0.01 * ages

    years = 4 if shape.has_policies else 1
    policies = shape.rows // years
    shares = rng.permutation(np.geomspace(1, shape.imbalance, shape.levels))
    zone = rng.choice(shape.levels, policies, p=shares / shares.sum())
    zone[: shape.levels] = np.arange(shape.levels)  # Every level has a line in the table.
    age = rng.binomial(19, rng.beta(2, 2, policies))
    age[-20:] = ages
    rows = pd.DataFrame({"policy": np.arange(policies), "zone": zone, "age": age})
    rows["relativity"] = np.exp(zone_effects[zone] + age_effects[age])
    if shape.has_policies:
        rows["relativity"] *= rng.gamma(1.5, 1 / 1.5, policies)
    rows = pd.concat([rows] * years, ignore_index=True)

    formula = "y ~ shrink(zone) + smooth(age)"
    if shape.is_severity:
        rows["y"] = rng.gamma(0.8, 1000 * rows["relativity"] / 0.8)
        model = cm.Gamma.from_formula(formula, rows)
    else:
        rows["exposure"] = rng.uniform(0.2, 1, len(rows))
        rows["y"] = rng.poisson(0.15 * rows["exposure"] * rows["relativity"])
        if shape.has_policies:
            model = cm.PoissonGamma.from_formula(
                formula, rows, groups="policy", exposure="exposure"
            )
        else:
            model = cm.Poisson.from_formula(formula, rows, exposure="exposure")
    return model.fit(), {"shrink(zone)": zone_effects, "smooth(age)": age_effects}


def share_covered(table: pd.DataFrame, effects: np.ndarray, term: str, base: str) -> float:
    """The share of one term's intervals that hold the truth. A base level's is not counted."""
    is_counted = np.ones(len(effects), dtype=bool)
    if base == "largest":
        # Two levels may have the same exposure, and then the base is the one whose relativity is 1.
        position = table["exposure"].where(table["relativity"] == 1).argmax()
        base_effect = effects[position]
        is_counted[position] = False
    elif term.startswith("smooth"):
        base_effect = effects.mean()
    else:
        base_effect = 0.0  # This is the mean of the law from which the effects were drawn.
    truth = np.exp(effects - base_effect)
    is_covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return is_covered[is_counted].mean()


def coverage_table(books: int = 200) -> pd.DataFrame:
    lines = {}
    for seed, (title, shape) in enumerate(SHAPES.items()):
        rng = np.random.default_rng(seed)
        records = []
        for _ in range(books):
            fit, truths = simulated_fit(shape, rng)
            record = {"Zero variance": (fit.terms()["variance"] == 0).any()}
            for base in ("reference", "largest"):
                table = cm.relativities(fit, alpha=0.1, base=base)
                for term, effects in truths.items():
                    record[f"{term}, {base}"] = share_covered(table.loc[term], effects, term, base)
            records.append(record)
        shares = 100 * pd.DataFrame(records, dtype=float)
        lines[title] = shares.mean()
        lines[title]["Largest se"] = shares.drop(columns="Zero variance").sem().max()
    table = pd.DataFrame(lines).T
    table.loc["Mean"] = table.mean()
    return table.round(1).rename_axis("Book")


TABLES: dict[str, Callable[[], pd.DataFrame]] = {
    "holdout": holdout_table,
    "panel": panel_table,
    "history": history_table,
    "time": time_table,
    "coverage": coverage_table,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(TABLES):
        sys.exit(__doc__)
    for key in sys.argv[1:] or TABLES:
        print(f"\n### {key}\n\n{markdown(TABLES[key]())}", flush=True)
