"""Fit every suitable model on the earlier years of two real panels, and score the last.

    python benchmarks/backtest.py

Prints Markdown tables.
"""

import warnings

import pandas as pd
import portfolios
from calibration import markdown

import credmodels as cm

WISCONSIN = "LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
PANELS = {
    "french_motor_panel": (
        "NbClaim",
        "Usage + VehType + VehPower",
        {"groups": "IDpol", "exposure": "Expo"},
    ),
    "wisconsin_policies": ("Freq", WISCONSIN, {"groups": "PolicyNum"}),
}
COUNTS = [
    *(
        cm.Poisson,
        cm.PoissonGamma,
        cm.PoissonExponential,
        cm.PoissonLindley,
        cm.PoissonGammaLindley,
    ),
    *(cm.PoissonInverseGaussian, cm.PoissonLognormal, cm.TwoPoisson, cm.NegativeBinomialLindley),
    *(cm.NegativeBinomialLognormal, cm.NegativeBinomialMixture),
]


def backtest(name: str) -> pd.DataFrame:
    data, (response, terms, roles) = portfolios.real(name), PANELS[name]
    past, last = data[data.Year < data.Year.max()], data[data.Year == data.Year.max()]

    def fit(model, terms=terms, **options):
        return model.from_formula(f"{response} ~ {terms}", past, **roles, **options).fit()

    fits = {model.__name__: fit(model) for model in COUNTS}
    fits["PoissonMixture, 4 classes"] = fit(cm.PoissonMixture, n_components=4)
    fits["BuhlmannStraub, no factors"] = fit(cm.BuhlmannStraub, "1")
    fits["RecursiveCredibility, no factors"] = fit(cm.RecursiveCredibility, "1", time="Year")
    fits["BuhlmannStraub"] = fit(cm.BuhlmannStraub)
    fits["Hachemeister, trend"] = fit(cm.Hachemeister, "center(Year)")
    table = cm.compare(fits, last)
    table["delta_aic"] = table["delta_aic"].where(table["likelihood"] == "probability mass").round()
    for each in ("PoissonLognormal", "NegativeBinomialLognormal"):
        table.loc[f"{each}, linear rule"] = (
            cm.compare([fits[each]], last, rule="buhlmann").iloc[0].drop("delta_aic")
        )
    table = table[["delta_aic", "deviance", "mse", "balance"]].astype(float).sort_values("deviance")
    return table.round({"deviance": 4, "mse": 4, "balance": 3}).rename_axis("Model")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for panel in PANELS:
        print(f"\n### {panel}\n\n{markdown(backtest(panel))}", flush=True)
