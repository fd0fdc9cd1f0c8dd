"""A small motor book, and the fits and tariffs that the tariff's tests share."""

import functools

import numpy as np
import pandas as pd

import credmodels as cm


def _book():
    rng, size = np.random.default_rng(8), 500
    policies = pd.DataFrame({"policy": [f"P{number:03d}" for number in range(size)]})
    policies["area"] = rng.choice(["city", "country", "town"], size, p=[0.2, 0.3, 0.5])
    policies["fuel"] = rng.choice(["diesel", "petrol"], size, p=[0.4, 0.6])
    policies["sporty"] = rng.random(size) < 0.3
    policies["zone"] = rng.integers(8, size=size)
    policies["age"] = rng.integers(18, 75, size)
    policies["power"] = rng.lognormal(4, 0.4, size)
    policies["level"] = rng.gamma(3, 1 / 3, size)
    rows = policies.merge(pd.DataFrame({"year": [1, 2, 3]}), how="cross")
    rows["years"] = rng.uniform(0.3, 1, len(rows)).round(2)
    by_zone = rng.normal(0, 0.4, (8, 2))[rows.zone, 1 * (rows.fuel == "diesel")]
    log_mean = by_zone + ((rows.age - 50) / 35) ** 2 + rows.power / 200 + rows.year / 10
    rows["claims"] = rng.poisson(0.3 * np.exp(log_mean) * rows.level * rows.years)
    size = np.exp(rng.normal(0, 0.3, 8)[rows.zone] - rows.age / 100 + (rows.area == "town") / 3)
    rows["amount"] = rng.gamma(2, 400 * size)
    return rows.drop(columns="level")


BOOK = _book()
CLAIMS = BOOK.query("claims > 0")


def frequency(terms, rows=BOOK, groups="policy"):
    formula = f"claims ~ {terms}"
    return cm.PoissonGamma.from_formula(formula, rows, groups=groups, exposure="years").fit()


def severity(terms, rows=CLAIMS):
    return cm.Gamma.from_formula(f"amount ~ {terms}", rows).fit()


@functools.cache
def tariff_of(of_counts, of_amounts):
    return cm.Tariff.from_fits(frequency(of_counts), severity(of_amounts))


#: Labels and names that a program might take for something other than text.
ODD_AREAS = {"city": "=1+1", "country": 'O\'Neil "*"; --', "town": "007"}
ODD_NAMES = {"area": "order", "fuel": 'the "fuel"'}


def with_odd_text(rows):
    odd = rows.assign(area=rows.area.map(ODD_AREAS), rate=1 + rows.zone / 10)
    return odd.replace({"fuel": {"diesel": "a:b", "petrol": "A:B_x0041_é"}}).rename(
        columns=ODD_NAMES
    )


@functools.cache
def awkward_tariff():
    """A tariff with every kind of table."""
    fuel = """Q('the "fuel"')"""
    formula = (
        f"claims ~ order * {fuel} + order:year + shrink(zone) + smooth(power) + I(age < 25)"
        f" + shrink(zone, {fuel}, bands(power, 2))"
    )
    options = {"groups": "policy", "exposure": "years", "manual": "rate"}
    counts = cm.PoissonGamma.from_formula(formula, with_odd_text(BOOK), **options).fit()
    amounts = severity("sporty + year + shrink(zone)", with_odd_text(CLAIMS))
    return cm.Tariff.from_fits(counts, amounts).with_loadings(20, 0.15, 0.05, minimum=400)
