"""Published tables. Each carries its citation in ``attrs["source"]``."""

from importlib import resources

import pandas as pd


def _frequency_table(policies: list[int], source: str) -> pd.Series:
    table = pd.Series(policies, index=pd.RangeIndex(len(policies), name="claims"), name="policies")
    table.attrs["source"] = source
    return table


def load_singapore() -> pd.Series:
    """Singapore motor policies, 1993 to 2001, by number of claims.

    Returns
    -------
    Series
        For ``Model.from_table``. As printed in Maulidi et al. (2023), "Bühlmann's credibility
        model with claims of negative binomial and 2-Poisson distribution".
    """
    return _frequency_table([178080, 19224, 1859, 177, 11, 1], "Maulidi et al. (2023)")


def load_australia() -> pd.Series:
    """Australian one-year motor policies by number of claims.

    Returns
    -------
    Series
        For ``Model.from_table``. The data of de Jong and Heller (2008), as tabulated by
        Ieosanurak, Khomkham and Moumeesri (2023).
    """
    return _frequency_table([63232, 4333, 271, 18, 2], "de Jong and Heller (2008)")


def load_hachemeister() -> pd.DataFrame:
    """Average bodily injury claims in five US states over twelve quarters.

    Returns
    -------
    DataFrame
        ``state``, ``period``, the average claim ``ratio`` and the number of claims ``weight``.
        From Hachemeister (1975), as distributed with R's actuar.
    """
    with resources.files(__package__).joinpath("hachemeister.csv").open() as file:
        data = pd.read_csv(file)
    data.attrs["source"] = "Hachemeister (1975)"
    return data
