"""Fits to partitions are the fits in memory."""

import contextlib
import os
import subprocess
import sys
import threading
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import credmodels as cm
from credmodels.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::credmodels.FitWarning")


def portfolio():
    data = cm.datasets.simulate_portfolio(600, 4, frequency=0.8, seed=1)
    data["x"] = np.random.default_rng(0).normal(5, 2, len(data))
    # The young come last, so the first partitions lack them, and the years split every risk.
    return data.sort_values(["age", "year"], ignore_index=True).assign(
        policy=lambda d: "P" + d.policy.astype(str)
    )


def split(data, count=4):
    """With an empty partition, and an index that starts afresh in each."""
    edges = np.linspace(0, len(data), count + 1).astype(int)
    parts = [data[a:b].reset_index(drop=True) for a, b in zip(edges, edges[1:], strict=False)]
    return dd.from_delayed(
        [dask.delayed(each) for each in [parts[0], data[:0], *parts[1:]]], data[:0]
    )


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def both(model, formula, data, fit=None, **options):
    return [
        model.from_formula(formula, each, **options).fit(**fit or {})
        for each in (data, split(data))
    ]


def agree(whole, parts):
    assert parts.params.to_dict() == pytest.approx(whole.params.to_dict(), rel=1e-6, abs=1e-7)
    assert parts.bse.tolist() == pytest.approx(whole.bse.tolist(), rel=1e-4, nan_ok=True)
    assert (parts.llf, parts.nobs, parts.converged) == pytest.approx(
        (whole.llf, whole.nobs, True), abs=1e-4
    )


PANEL = {"groups": "policy", "exposure": "exposure"}


@pytest.mark.parametrize(
    ("model", "formula", "options", "fit"),
    [
        (cm.PoissonLognormal, "claims ~ age + area * standardize(x)", PANEL, {}),
        (
            cm.PoissonGamma,
            "claims ~ age + bs(x, df=4) + C(year)",
            PANEL | {"heterogeneity": "power"},
            {"cov_type": "cluster"},
        ),
        (
            cm.PoissonGamma,
            "claims ~ C(age, Treatment('young')) + center(x)",
            PANEL | {"heterogeneity": "~ area"},
            {},
        ),
        (
            cm.PoissonLindley,
            "claims ~ I(age == 'young') + latest(year)",
            {"exposure": "exposure"},
            {"cov_type": "HC0"},
        ),
        (cm.Poisson, "claims ~ age", {"exposure": "exposure", "zero_inflation": "~ x"}, {}),
        (cm.Poisson, "claims ~ 0 + (1 | policy)", {"manual": "x2"}, {}),
        (cm.GammaGamma, "amount ~ power", {"groups": "policy", "counts": "claims"}, {}),
        (cm.Lognormal, "amount ~ age", {"groups": "policy", "deductible": 0.01, "limit": 9000}, {}),
        (cm.BuhlmannStraub, "amount ~ 1", PANEL, {"collective": "exposure"}),
        (cm.BuhlmannStraub, "claims ~ 1", PANEL, {"within": "poisson"}),
        (cm.BuhlmannStraub, "claims ~ area + x", PANEL, {}),
        (cm.BuhlmannStraub, "claims ~ age", PANEL, {"method": "reml"}),
    ],
)
def test_partitions_agree_with_memory(model, formula, options, fit, tmp_path):
    data = portfolio().assign(x2=lambda d: d.x**2 / 30)
    data = data if "exposure" in options else data[data.claims > 0].reset_index(drop=True)
    whole, parts = both(model, formula, data, fit, **options)
    agree(whole, parts)
    table = parts.premiums()
    assert isinstance(table, dd.DataFrame)
    expected = whole.premiums()
    assert table.compute().loc[expected.index].to_numpy() == pytest.approx(
        expected.to_numpy(), rel=1e-5
    )
    prices = whole.predict(data).to_numpy()
    assert parts.predict().compute().to_numpy() == pytest.approx(prices, rel=1e-5)
    parts.save(tmp_path / "fit.json")
    loaded = cm.load(tmp_path / "fit.json")
    assert loaded.predict(data).to_numpy() == pytest.approx(prices, rel=1e-5)
    assert loaded.predict(split(data)).compute().to_numpy() == pytest.approx(prices, rel=1e-5)
    assert parts.check().value["balance"] == pytest.approx(whole.check().value["balance"])
    assert len(cm.compare({"whole": whole, "parts": loaded})) == 2 and "Balance" in str(
        parts.summary()
    )


@pytest.mark.parametrize("model", [cm.PoissonLognormal, cm.BuhlmannStraub])
def test_the_default_scheduler_of_threads_does_not_deadlock(model, tmp_path):
    def work():
        fit = model.from_formula(
            "amount ~ 1" if model is cm.BuhlmannStraub else "claims ~ x",
            split(portfolio()),
            **PANEL,
        ).fit()
        fit.summary(), fit.save(tmp_path / "fit.json"), fit.premiums().compute()

    with dask.config.set(scheduler="threads"):
        (thread := threading.Thread(target=work, daemon=True)).start()
        thread.join(120)
    assert not thread.is_alive() and len(cm.load(tmp_path / "fit.json").premiums()) == 600


def test_risks_that_are_whole_are_not_shuffled(monkeypatch):
    monkeypatch.setattr("credmodels.data.partitioned.partitions.shuffled", None)
    data = portfolio()
    for order in (data.policy, data.policy.str[1:].astype(int)):
        agree(*both(cm.PoissonGamma, "claims ~ age", data.loc[order.sort_values().index], **PANEL))


def test_a_gap_turns_one_partitions_ids_into_floats_and_splits_no_risk():
    data = portfolio().assign(policy=lambda d: d.policy.str[1:].astype(int))
    first = data[:1000].assign(policy=data.policy.mask(data.index == 3))
    parts = [first, data[1000:], data[:5].assign(exposure=0.0, claims=0, age="none")]
    fits = []
    for each in (
        pd.concat(parts),
        dd.from_delayed([dask.delayed(e) for e in parts], first[:0], verify_meta=False),
    ):
        with pytest.warns(
            cm.DroppedRowsWarning,
            match="Dropped 6 of 2405 rows: 1 with missing values in groups policy and 5",
        ):
            fits.append(cm.PoissonGamma.from_formula("claims ~ age", each, **PANEL).fit())
    agree(*fits)


def test_a_level_without_claims_and_a_collinear_one():
    data = portfolio().assign(
        claims=lambda d: d.claims * (d.age != "senior"), again=lambda d: 2 * d.x
    )
    with pytest.warns(cm.BoundaryWarning, match="level 'senior' of age") as said:
        whole, parts = both(cm.PoissonGamma, "claims ~ age + x", data, **PANEL)
    assert len(said) == 2 and parts.llf == pytest.approx(whole.llf, abs=1e-6)
    for model in (cm.PoissonGamma, cm.BuhlmannStraub):
        with pytest.raises(cm.DataError, match="again is a combination of x"):
            model.from_formula("claims ~ x + again", split(data), **PANEL)


@pytest.mark.parametrize(
    ("column", "formula"),
    [("claims", "claims ~ x"), ("exposure", "claims ~ x"), ("x", "claims ~ np.log(x + 9)")],
)
def test_bad_rows_are_named_as_in_memory(column, formula):
    data, said = portfolio(), []
    data.loc[[5, 700, 701, 1300, 1900, 2000, 2399], column] = -10
    for each in (data, split(data)):
        with pytest.raises(
            cm.DataError, match=r"in 7 rows \(5, 700, 701, 1300, 1900, ...\)"
        ) as error:
            cm.PoissonGamma.from_formula(formula, each, **PANEL)
        said.append(str(error.value))
    assert said[0] == said[1]


def test_what_partitions_cannot_do_is_refused():
    data = split(portfolio())
    for model, formula, options, words in [
        (cm.Hachemeister, "claims ~ year", PANEL, "takes no Dask table"),
        (cm.BuhlmannStraub, "claims ~ 1", PANEL | {"cap": 3}, "without cap or decay"),
        (cm.PoissonGamma, "claims ~ 1", {"groups": ["area", "policy"]}, "Several groupings"),
        (cm.PoissonGamma, "claims ~ 1", {"exposure": data.exposure}, "a column's name"),
        (cm.PoissonGamma, "claims ~ 1", {"exposure": "exposur"}, "Did you mean 'exposure'"),
        (cm.PoissonGamma, "claims ~ I(x - x.mean())", {}, "depends on all the rows"),
        (cm.PoissonGamma, "claims ~ center(bs(x, df=3))", {}, "cannot be learnt"),
        (cm.PoissonGamma, "claims ~ x", PANEL | {"heterogeneity": "~ year"}, "changes within"),
    ]:
        with pytest.raises(cm.DataError, match=words):
            model.from_formula(formula, data, **options)
    with pytest.raises(cm.DataError, match="all the rows in memory"):
        cm.Poisson.from_formula("claims ~ 1", data).fit().gof()


@pytest.mark.filterwarnings("ignore::credmodels.NegativePremiumWarning")
@pytest.mark.parametrize("model", [cm.PoissonGamma, cm.BuhlmannStraub])
def test_very_many_risks_are_joined_and_saved_apart(model, monkeypatch, tmp_path):
    monkeypatch.setattr("credmodels.estimation.predicting.partitioned.MANY", 100)
    data = portfolio().assign(policy=lambda d: d.policy.str[1:].str.zfill(4))
    whole, parts = both(model, "claims ~ age", data, **PANEL)
    new = data[::3].assign(policy=lambda d: d.policy.astype(int) + 50 * (d.year > 2))
    prices = parts.predict(split(new, 7)).compute()
    assert prices.tolist() == pytest.approx(whole.predict(new).tolist(), rel=1e-6)
    assert "_risks" not in vars(parts)
    parts.save(tmp_path / "fit.json")
    assert (tmp_path / "fit.json").stat().st_size < 5000
    assert cm.load(tmp_path / "fit.json").predict(new).tolist() == pytest.approx(prices.tolist())
    both(model, "claims ~ 1", data, **PANEL)[1].save(tmp_path / "other.json")
    os.replace(tmp_path / "other.risks.parquet", tmp_path / "fit.risks.parquet")
    for name, words in (("fit", "another fit"), ("other", "must lie beside it")):
        with pytest.raises(cm.FormatError, match=words):
            cm.load(tmp_path / f"{name}.json")


@contextlib.contextmanager
def workers(count):
    """A cluster on loopback. No nanny restarts a worker, as closing can hang while one does."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=0, **local) as cluster, Client(cluster) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host=127.0.0.1", "--nthreads=1", "--no-nanny", "--no-dashboard"]
        started = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(count)]
        try:
            client.wait_for_workers(count, timeout=120)
            yield client
        finally:
            for each in started:
                each.kill()
                each.wait()


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_on_a_cluster_a_dead_worker_costs_only_time(tmp_path, capsys):
    data, folder = portfolio(), tmp_path / "rows"
    split(data).to_parquet(folder, write_index=False)
    whole = cm.PoissonLognormal.from_formula("claims ~ age + x", data, **PANEL).fit()
    with workers(2) as client:
        # The fixture restores this.
        dask.config.set(scheduler=client)
        model, steps = (
            cm.PoissonLognormal.from_formula("claims ~ age + x", dd.read_parquet(folder), **PANEL),
            [],
        )

        def kill(params):
            steps.append(params)
            if len(steps) == 2:
                busy = max(client.has_what().items(), key=lambda each: len(each[1]))[0]
                os.kill(client.run(os.getpid, workers=[busy])[busy], 9)

        parts = model.fit(callback=kill)
        agree(whole, parts)
        parts.premiums().to_parquet(tmp_path / "premiums")
        with pytest.warns(cm.UnmatchedWarning, match="resembles") as said:
            parts.predict(split(data[:9].assign(policy="p1"))).compute()
            # A worker's warning travels apart from its result.
            for _ in range(300):
                time.sleep(0.1 * (not any(each.category is cm.UnmatchedWarning for each in said)))
        assert len(steps) > 2 and len(pd.read_parquet(tmp_path / "premiums")) == 600
        command = ["rate", str(folder), "--formula", "claims ~ age", "--groups", "policy"]
        command += ["--scheduler", client.scheduler.address]
        assert main([*command, "--model", "Poisson", "--save", str(tmp_path / "fit.json")]) == 0
        assert cm.load(tmp_path / "fit.json").nobs == len(data)
        assert main([*command, "--model", "Hachemeister"]) == 1
        assert "takes no Dask table" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_rate_takes_a_folder_and_workers(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    split(data := portfolio()).to_parquet("rows", write_index=False)
    command = [
        "rate",
        "rows",
        "--formula",
        "claims ~ age",
        "--groups",
        "policy",
        "--exposure",
        "exposure",
    ]
    assert main([*command, "--workers", "1", "--out", "premiums", "--save", "fit.json"]) == 0
    shown, fit = capsys.readouterr(), cm.load("fit.json")
    chosen = type(fit.model)
    assert f"Chose {chosen.__name__}" in shown.out and "PoissonLognormal: step 2" in shown.err
    expected = chosen.from_formula("claims ~ age", data, **PANEL).fit().premiums().premium
    assert pd.read_parquet("premiums").premium[expected.index].tolist() == pytest.approx(
        expected.tolist()
    )
    assert fit.premiums().premium.tolist() == pytest.approx(expected.tolist())
    for more, words in [
        (["--out", "premiums"], "already exists"),
        (["--out", "rows/more"], "inside the input"),
        (["--report", "a.html"], "--report needs all the rows"),
    ]:
        assert main([*command, "--workers", "1", *more]) == 1
        assert words in capsys.readouterr().err
