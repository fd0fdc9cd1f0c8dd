"""The three numbers behind every linear credibility premium."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.errors import DataError, check_whole


@dataclass(frozen=True)
class Structure:
    """The structure parameters of Bühlmann's model, for one unit of weight.

    Parameters
    ----------
    mean : float
        The collective mean.
    epv : float
        The expected process variance: the variance within a risk.
    vhm : float
        The variance of the hypothetical means: the variance between risks.

    Examples
    --------
    >>> Structure(mean=0.1, epv=0.1, vhm=0.02).z(5)
    0.5
    """

    mean: float
    epv: float
    vhm: float

    def __post_init__(self) -> None:
        for name in ("mean", "epv", "vhm"):
            value = float(getattr(self, name))
            if not np.isfinite(value) or (value < 0 and name != "mean"):
                raise ValueError(f"{name} must be finite, and no variance negative; got {value}.")
            object.__setattr__(self, name, value)

    @classmethod
    def from_classes(cls, probabilities: Values, means: Values, variances: Values) -> "Structure":
        """The parameters of a portfolio with a few types of risk.

        Parameters
        ----------
        probabilities : array_like
            Each type's share of the risks.
        means, variances : array_like
            Its mean, and its variance for one unit of weight.

        Returns
        -------
        Structure

        Examples
        --------
        >>> Structure.from_classes([0.5, 0.5], means=[1, 3], variances=[1, 3]).k
        2.0
        """
        p, means, variances = (
            np.asarray(e, dtype=float) for e in (probabilities, means, variances)
        )
        if p.ndim != 1 or not p.shape == means.shape == variances.shape:
            raise ValueError("Give one probability, one mean and one variance for each type.")
        if not (p >= 0).all() or not abs(p.sum() - 1) < 1e-6 or (variances < 0).any():
            raise ValueError(
                "The probabilities must sum to one, and none may be negative, nor any variance."
            )
        p = p / p.sum()
        return cls(p @ means, p @ variances, p @ (means - p @ means) ** 2)

    @property
    def k(self) -> float:
        """Bühlmann's K, ``epv / vhm``: the weight that earns half credibility."""
        return self.epv / self.vhm if self.vhm else np.inf

    def z(self, weight: Values) -> Values:
        """The credibility factor, ``weight / (weight + k)``.

        Parameters
        ----------
        weight : array_like
            One risk's own volume of experience, such as its years.

        Returns
        -------
        float or array_like
        """
        weight = np.asarray(weight) if isinstance(weight, list | tuple | range) else weight
        if not np.all(np.isfinite(weight) & (weight >= 0)):
            raise DataError("weight must be finite and not negative.")
        return weight / (weight + self.k) if self.k else 1.0 * (weight > 0)

    def premium(self, weight: Values, observed: Values) -> Values:
        """The credibility premium, ``z·observed + (1 - z)·mean``.

        Parameters
        ----------
        weight : array_like
            The risk's volume of experience.
        observed : array_like
            Its mean per unit of weight.

        Returns
        -------
        float or array_like
        """
        observed = np.asarray(observed) if isinstance(observed, list | tuple) else observed
        z = self.z(weight)
        return z * observed + (1 - z) * self.mean

    def bonus_malus(self, years: int = 7, claims: int = 4, base: float = 100) -> pd.DataFrame:
        """For claim counts, the premium by years and claims, relative to a newcomer's.

        Parameters
        ----------
        years, claims : int
            The last row and the last column.
        base : float
            A newcomer's premium.

        Returns
        -------
        DataFrame
            NaN for claims in year 0.
        """
        if self.mean <= 0:
            raise DataError("A bonus-malus table needs a positive mean claim frequency.")
        table = claims_table(years, claims, lambda t, n: self.premium(t, n / np.maximum(t, 1)))
        return base * (table / self.mean)


# The layout of a bonus-malus table, and checks on the histories it prices.


def scalar_or_array(values: Array) -> Values:
    """A Python number for a zero-dimensional array."""
    return values.item() if values.ndim == 0 else values


def check_history(**given: Values) -> list[Array]:
    """Broadcast years, claims and totals together, and refuse impossible ones."""
    arrays = np.broadcast_arrays(*(np.asarray(each, dtype=float) for each in given.values()))
    for name, values in zip(given, arrays, strict=True):
        if not (np.isfinite(values) & (values >= 0)).all():
            raise DataError(f"{name} must be finite and not negative.")
        if name == "claims" and (values != np.rint(values)).any():
            raise DataError("claims must be a whole number.")
    return list(arrays)


def claims_table(years: int, claims: int, premium: Callable[[Array, Array], Array]) -> pd.DataFrame:
    """``premium(years, claims)`` for every possible history; NaN for claims in year 0."""
    t, n = np.indices((check_whole("years", years) + 1, check_whole("claims", claims) + 1))
    possible, values = (t > 0) | (n == 0), np.full(t.shape, np.nan)
    values[possible] = premium(t[possible], n[possible])
    index, columns = (
        pd.RangeIndex(years + 1, name="years"),
        pd.RangeIndex(claims + 1, name="claims"),
    )
    return pd.DataFrame(values, index=index, columns=columns)
