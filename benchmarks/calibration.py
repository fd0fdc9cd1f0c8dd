"""Do the fits converge, and do intervals and tests hold their levels?

    python benchmarks/calibration.py [--portfolios 500] [--only NAME ...] [--jobs 2]

Prints Markdown tables. Every portfolio has its own seed, so the result does not depend on --jobs.
"""

import argparse
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from truths import TRUTHS, YEARS, Truth

import credmodels as cm

SIZES = {"small": 60, "large": 2400}
BY_NAME = {truth.name: truth for truth in TRUTHS}
#: The true model, and a larger one with its formula's terms.
NESTED = {
    "A coefficient, PoissonGamma": ("PoissonGamma", "PoissonGamma", "x + year"),
    "Poisson in PoissonGamma": ("Poisson", "PoissonGamma", "x"),
    "Poisson in PoissonLognormal": ("Poisson", "PoissonLognormal", "x"),
    "PoissonLognormal in NegativeBinomialLognormal": (
        "PoissonLognormal",
        "NegativeBinomialLognormal",
        "x",
    ),
    "PoissonExponential in PoissonGamma": ("PoissonExponential", "PoissonGamma", "x"),
    "Exponential in ExponentialGamma": ("Exponential", "ExponentialGamma", "x"),
    "Exponential in Gamma": ("Exponential", "Gamma", "x"),
    "BuhlmannStraub in HierarchicalCredibility": (
        "BuhlmannStraub (ml)",
        "HierarchicalCredibility (ml)",
        "x",
    ),
    "BuhlmannStraub in RecursiveCredibility": (
        "BuhlmannStraub (ml)",
        "RecursiveCredibility (ml)",
        "x",
    ),
}
#: The true model, fitted without groups to one year, and the options of gof.
GOODNESS = {
    "Pearson, PoissonGamma": ("PoissonGamma", {}),
    "Pearson, PoissonLognormal": ("PoissonLognormal", {}),
    "Kolmogorov-Smirnov, Gamma": ("Gamma", {}),
    "Kolmogorov-Smirnov with bootstrap=19, Gamma": ("Gamma", {"bootstrap": 19}),
}


def _generator(*key) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


def _fit(truth: Truth, data: pd.DataFrame, terms: str = "x", **options):
    options = {"groups": "risk"} | truth.options | options
    model = getattr(cm, truth.model).from_formula(f"y ~ {terms}", data, **options)
    return model.fit(method=truth.method) if truth.method else model.fit()


def _quiet() -> None:
    """Our own warnings are expected outcomes. Any other is a fault."""
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", UserWarning)


def _summary_limits(fit) -> np.ndarray:
    """The intervals that the summary shows: Wald's, or the profile's where those would mislead."""
    rows = [row for table in fit.summary().tables[1:] for row in table.data]
    ends = [row[-2:] for row in rows if row[0] in fit.params.index]
    return np.array([[np.nan if x == "-" else float(x) for x in row] for row in ends])


def trial(name: str, size: str, near: bool, number: int) -> dict:
    truth = BY_NAME[name]
    data, params = truth.portfolio(_generator(name, size, near, number), SIZES[size], near)
    try:
        fit = _fit(truth, data)
        latest = data[YEARS - 1 : 60 * YEARS : YEARS]
        premiums = fit.get_prediction(latest).conf_int()
        limits = _summary_limits(fit)
        test = fit.gof().pvalue if truth.model.startswith(("Poisson", "Two", "Neg")) else np.nan
    except Exception as error:
        print(f"{name}, {size}, {near=}, portfolio {number}: {error!r}", flush=True)
        return {"failed": True}
    covered = (limits[:, 0] <= params) & (params <= limits[:, 1])
    below = truth.method in (None, "ml") and fit.llf < fit.model.loglike(params) - 1e-6
    sound = np.isfinite([fit.llf, *fit.params, *premiums.to_numpy().ravel()]).all()
    if below or not sound or not fit.converged:
        print(
            f"{name}, {size}, {near=}, portfolio {number}: {below=} {sound=} {fit.converged=}",
            flush=True,
        )
    return {
        "failed": below or not sound or not fit.converged,
        "boundary": fit.on_boundary,
        "warned": "too much credibility" in (fit.summary().extra_txt or ""),
        "coefficients": covered[:2].mean(),
        "shapes": covered[2:].mean() if len(covered) > 2 else np.nan,
        "premiums": latest["mean"].between(premiums["lower"], premiums["upper"]).mean(),
        "gof": np.nan if np.isnan(test) else test < 0.05,
        "errors": fit.params.to_numpy() - params,
    }


def scenario(key: tuple[str, str, bool], portfolios: int) -> dict:
    table = pd.DataFrame([trial(*key, number) for number in range(portfolios)])
    errors = np.vstack(table.pop("errors").dropna())
    # Quantiles, because a shape on its boundary may be infinite.
    low, middle, high = np.quantile(errors, [0.16, 0.5, 0.84], axis=0)
    bias = np.max(np.abs(middle) / np.maximum((high - low) / 2, np.abs(middle) / 9.99 + 1e-12))
    shares = table.astype(float).mean() * 100
    return {
        "failed": int(table["failed"].sum()),
        "bias": round(bias, 2),
        **shares.drop("failed").round(1),
    }


def rejections(label: str, portfolios: int) -> list[float]:
    """The percentage of true hypotheses rejected at 5%, in small and in large portfolios."""

    def pvalue(size: str, number: int) -> float:
        truth = BY_NAME[(NESTED | GOODNESS)[label][0]]
        data = truth.portfolio(_generator(label, size, number), SIZES[size], False)[0]
        if label in GOODNESS:
            return _fit(truth, data[::YEARS], groups=None).gof(**GOODNESS[label][1]).pvalue
        return cm.lr_test(
            _fit(truth, data), _fit(BY_NAME[NESTED[label][1]], data, NESTED[label][2])
        ).pvalue

    return [
        round(100 * np.mean([pvalue(size, n) <= 0.05 for n in range(2 * portfolios)]), 1)
        for size in SIZES
    ]


def markdown(table: pd.DataFrame) -> str:
    rows = [[table.index.name, *table.columns], ["---", *["--:"] * table.shape[1]]]
    rows += [
        [name, *("" if pd.isna(x) else f"{x:g}" for x in row)] for name, row in table.iterrows()
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--portfolios", type=int, default=500)
    parser.add_argument("--only", nargs="+", default=[*BY_NAME, "tests"])
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    names = pd.Index([name for name in BY_NAME if name in options.only], name="Model")
    with ProcessPoolExecutor(options.jobs, initializer=_quiet) as pool:
        for size, near in (("large", False), ("large", True), ("small", False), ("small", True)):
            keys = [(name, size, near) for name in names]
            rows = list(pool.map(partial(scenario, portfolios=options.portfolios), keys))
            print(f"\n### {size.capitalize()}, {'near' if near else 'away from'} a boundary\n")
            print(markdown(pd.DataFrame(rows, index=names)), flush=True)
        if "tests" in options.only:
            labels = pd.Index([*NESTED, *GOODNESS], name="Test")
            rows = list(pool.map(partial(rejections, portfolios=options.portfolios), labels))
            print(f"\n### Size of the tests\n\n{markdown(pd.DataFrame(rows, labels, list(SIZES)))}")


if __name__ == "__main__":
    main()
