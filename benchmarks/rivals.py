"""LightGBM and GPBoost as a pricing team would first try them on a panel."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Panel(NamedTuple):
    response: str
    terms: list[str]
    groups: str
    time: str
    exposure: str | None = None
    #: Whether the response is a total loss, and not a count.
    losses: bool = False

    def volume(self, data: pd.DataFrame) -> pd.Series:
        return data[self.exposure] if self.exposure else pd.Series(1.0, data.index)


def features(panel: Panel, data: pd.DataFrame) -> pd.DataFrame:
    """The rating factors, the period, and each row's earlier experience."""
    data = data.sort_values(panel.time, kind="stable")
    y, volume, risk = data[panel.response], panel.volume(data), data[panel.groups]
    table = data[[*panel.terms, panel.time]].copy()
    for name in table.select_dtypes(exclude="number"):
        table[name] = table[name].astype("category")
    table["total"], table["volume"] = (e.groupby(risk).cumsum() - e for e in (y, volume))
    table["rate"] = table["total"] / table["volume"].where(table["volume"] > 0)
    for lag in (1, 2):
        table[f"lag{lag}"] = (y / volume if panel.losses else y).groupby(risk).shift(lag)
    return table


def boosted(panel: Panel, table: pd.DataFrame, past: pd.DataFrame):
    """LightGBM, stopped early on every tenth row."""
    import lightgbm

    def rows(part: pd.DataFrame) -> lightgbm.Dataset:
        volume = panel.volume(part)
        return lightgbm.Dataset(
            table.loc[part.index], part[panel.response] / volume, weight=volume / mean
        )

    mean, held = panel.volume(past).mean(), np.arange(len(past)) % 10 == 9
    settings = {"objective": "poisson", "num_leaves": 15, "learning_rate": 0.05, "verbose": -1}
    # A leaf of 100 rows would leave a small panel with hardly any.
    settings |= {"min_data_in_leaf": 100 if len(past) > 20_000 else 20, "num_threads": 1}
    settings |= {"lambda_l2": 5 * (not panel.losses), "early_stopping_round": 50}
    return lightgbm.train(settings, rows(past[~held]), 5000, [rows(past[held])])


def lightgbm(panel: Panel, past: pd.DataFrame, now: pd.DataFrame) -> np.ndarray:
    table = features(panel, pd.concat([past, now]))
    return boosted(panel, table, past).predict(table.loc[now.index]) * panel.volume(now)


def gpboost(panel: Panel, past: pd.DataFrame, now: pd.DataFrame) -> np.ndarray:
    """Its GLMM by Laplace's method: Poisson for counts, and Gaussian for loss ratios."""
    from gpboost import GPModel

    both, size = pd.concat([past, now]), len(past)
    x = np.ones((len(both), 1))
    if panel.terms:
        x = np.column_stack([x, pd.get_dummies(both[panel.terms], drop_first=True, dtype=float)])
    groups, y = pd.factorize(both[panel.groups])[0], past[panel.response].to_numpy(float)
    volume, options = panel.volume(both).to_numpy(), {"num_parallel_threads": 1}
    new = {"group_data_pred": groups[size:], "X_pred": x[size:], "predict_response": True}
    if panel.losses:
        weights = volume[:size] / volume[:size].mean()
        model = GPModel(group_data=groups[:size], weights=weights, **options)
        model.fit(y / volume[:size], x[:size])
        return model.predict(**new)["mu"] * volume[size:]
    model = GPModel(group_data=groups[:size], likelihood="poisson", **options)
    model.fit(y, x[:size], offset=np.log(volume[:size]))
    return model.predict(**new, offset_pred=np.log(volume[size:]))["mu"]
