"""Price each of the last three years of three real panels from the years before it.

    python benchmarks/backtest.py [PANEL ...]

Prints Markdown tables.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import portfolios
import rivals
from calibration import markdown
from rivals import Panel
from scipy import special

import credmodels as cm

PANELS = {
    "french_motor_panel": Panel(
        "NbClaim", ["Usage", "VehType", "VehPower"], "IDpol", "Year", "Expo"
    ),
    "wisconsin_policies": Panel("Freq", portfolios.WISCONSIN, "PolicyNum", "Year"),
    "workers_comp": Panel("LOSS", [], "CL", "YR", "PR", losses=True),
}


def ours(model, panel: Panel, past, now, *, more="", rule=None, **options):
    formula = f"{panel.response} ~ {' + '.join(panel.terms) or 1}{more}"
    options = {"groups": panel.groups, "exposure": panel.exposure} | options
    fit = model.from_formula(formula, past, **options).fit()
    return fit.predict(now, **({"rule": rule} if rule else {}))


def contestants(panel: Panel) -> dict[str, Callable]:
    time, multiplicative = panel.time, partial(ours, cm.MultiplicativeCredibility)
    recursive = partial(ours, cm.RecursiveCredibility, time=time)
    found = {
        "**LightGBM**": rivals.lightgbm,
        "**GPBoost**": rivals.gpboost,
        "BuhlmannStraub": partial(ours, cm.BuhlmannStraub),
        "MultiplicativeCredibility": partial(multiplicative, power=1.5 if panel.losses else 1),
    }
    if panel.losses:
        return found | {
            "Tweedie, no credibility": partial(ours, cm.Tweedie, groups=None),
            "Tweedie GLMM": partial(ours, cm.GLMMCredibility, family="tweedie"),
            "MultiplicativeCredibility, decay 0.8": partial(multiplicative, decay=0.8, time=time),
            "RecursiveCredibility": recursive,
            "RecursiveCredibility, permanent": partial(recursive, permanent=True),
        }
    for model in (
        cm.PoissonGamma,
        cm.PoissonLognormal,
        cm.NegativeBinomialLognormal,
        cm.TwoPoisson,
    ):
        found[model.__name__] = partial(ours, model)
    found["Poisson, no credibility"] = partial(ours, cm.Poisson)
    found["PoissonLognormal, linear rule"] = partial(ours, cm.PoissonLognormal, rule="buhlmann")
    found["PoissonGamma, power"] = power = partial(ours, cm.PoissonGamma, heterogeneity="power")
    if len(panel.terms) <= 3:
        cell = partial(power, groups=[":".join(panel.terms), panel.groups])
        found["PoissonGamma, power, cell"] = cell
        found["PoissonGamma, power, cell, latest"] = partial(cell, more=f" + latest({time})")
    return found


def backtest(name: str) -> pd.DataFrame:
    data, panel = portfolios.real(name), PANELS[name]
    data = data[panel.volume(data) > 0]
    time, years = data[panel.time], np.unique(data[panel.time])[-3:]
    rows = pd.concat([data[time == year] for year in years])
    prices = {}
    for label, price in contestants(panel).items():
        parts = [price(panel, data[time < year], data[time == year]) for year in years]
        prices[label] = np.concatenate(parts)
    prices, y = pd.DataFrame(prices, rows.index), rows[[panel.response]].to_numpy()
    deviance = 2 * special.kl_div(y, prices) / (1000 if panel.losses else 1)
    # The error of each gap to the best, with a risk's years as one observation.
    gaps = deviance.sub(deviance[deviance.mean().idxmin()], axis=0)
    se = np.sqrt(((gaps - gaps.mean()).groupby(rows[panel.groups]).sum() ** 2).sum()) / len(rows)
    table = deviance.groupby(rows[panel.time]).mean().T.rename(columns=str)
    table = table.assign(all=deviance.mean(), se=se.where(se > 0))
    table = table.round(1 if panel.losses else 4).assign(balance=(prices.sum() / y.sum()).round(3))
    return table.sort_values("all").rename_axis("Model")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for panel in sys.argv[1:] or PANELS:
        print(f"\n### {panel}\n\n{markdown(backtest(panel))}", flush=True)
