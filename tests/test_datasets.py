"""The bundled tables and the simulator."""

import numpy as np
from numpy.testing import assert_allclose

import credmodels as cm


def test_published_tables():
    tables = (
        cm.datasets.load_singapore(),
        cm.datasets.load_australia(),
        cm.datasets.load_hachemeister(),
    )
    assert (tables[0].sum(), tables[1].sum(), tables[2].shape) == (199352, 67856, (60, 4))
    assert all(table.attrs["source"] for table in tables)


def test_the_simulator_is_seeded_and_has_the_stated_parameters():
    data = cm.datasets.simulate_portfolio(20_000)
    assert data.equals(cm.datasets.simulate_portfolio(20_000))
    assert not data.claims.equals(cm.datasets.simulate_portfolio(20_000, seed=1).claims)
    fit = cm.PoissonGamma.from_formula(
        "claims ~ area + age + power", data, groups="policy", exposure="exposure"
    ).fit()
    assert (
        np.abs(fit.params - [*np.log([0.2, 0.7, 0.85, 0.9, 1.6]), 0.2, 1 / 0.6]) < 3.5 * fit.bse
    ).all()
    claims = cm.datasets.simulate_claims(data)
    fit = cm.Pareto.from_formula("amount ~ power", claims, groups="policy").fit()
    assert (np.abs(fit.params - [np.log(1500), 0.1, 4]) < 3.5 * fit.bse).all()
    assert_allclose(claims.groupby(["policy", "year"]).amount.sum(), data.amount[data.claims > 0])
