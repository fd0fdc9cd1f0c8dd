"""Each group's premium relative to what it would pay without its own experience."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from .._types import Values
from ..errors import DataError, UndefinedMomentError, listing, suggestion
from .inference import critical_value
from .model import Model


class Modified(ABC):
    """The part of a fit's results that needs only its premiums at each level."""

    model: Model

    @abstractmethod
    def _premiums_of(self, depth: int) -> pd.DataFrame:
        """The premiums of one grouping, by its place among the nested and then the crossed."""

    def _depth(self, level: str | int | None) -> int:
        """The place of a grouping that is named or, among the nested ones, numbered."""
        layout = self.model._layout
        names, count = layout.groups + layout.crossed, max(len(layout.groups), 1)
        if isinstance(level, str):
            if level not in names:
                raise ValueError(f"There is no level {level!r}. {suggestion(level, names)}")
            return names.index(level)
        if level is not None and not -count <= level < count:
            raise ValueError(f"level must be from 0 to {count - 1}; got {level}.")
        return (-1 if level is None else level) % count

    def _modifications(self, depth: int, alpha: float) -> pd.DataFrame:
        table = self._premiums_of(depth)
        weight, observed, collective, z, premium, se = table.to_numpy().T
        if (collective <= 0).any():
            raise DataError(
                f"The a-priori premium of {listing(table.index[collective <= 0])} is not positive, "
                "so there is nothing to modify. Fit a model whose terms multiply."
            )
        lower, upper = self.model._link.interval(premium, se, critical_value(alpha)) / collective
        columns = {"weight": weight, "actual": weight * observed, "expected": weight * collective}
        columns |= {"z": z, "modification": premium / collective}
        columns |= {"lower": np.maximum(lower, np.minimum(premium, 0)), "upper": upper}
        return pd.DataFrame(columns, index=table.index)

    def modifications(
        self, level: str | int | None = None, balance: bool = False, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each group's experience modification, with its interval.

        Parameters
        ----------
        level : str or int, optional
            A column of ``groups`` or ``crossed``; by default the innermost of the groups.
        balance : bool
            Rescale the modifications, so that the modified expected total is the actual one.
        alpha : float
            One less the coverage.

        Returns
        -------
        DataFrame
            By label: the ``weight``; the ``actual`` total; that ``expected`` from the rating
            factors and all the outer and crossed levels; ``z``; the ``modification``, which
            multiplies the expected; and its ``lower`` and ``upper`` limits.
        """
        table = self._modifications(self._depth(level), alpha)
        if balance:
            modified = table["expected"] * table["modification"] * self._copies
            table[["modification", "lower", "upper"]] *= (
                table["actual"] * self._copies
            ).sum() / modified.sum()
        return table

    def _random_effects(self) -> pd.DataFrame:
        table = self._premiums_of(self._depth(None))
        own, prior = table["premium"], table["collective"]
        if np.isinf(prior).any():
            raise UndefinedMomentError(
                "The a-priori mean is infinite, so no effect is relative to it. Use premiums()."
            )
        effect = np.log(own / prior) if self.model._link.multiplies else own - prior
        return effect.to_frame(self.model._layout.groups[-1] or "Group")

    @property
    def random_effects(self) -> dict[Any, pd.Series]:
        """By label, what each innermost risk's experience adds to its linear predictor.

        Where the terms multiply, that is the log of its `modifications`, and so of a posterior
        mean. For many risks, or for another level, use that table.
        """
        if not self.model._layout.groups:
            raise NotImplementedError("A model without groups= has no random effects.")
        return dict(self._random_effects().iterrows())

    @property
    def _copies(self) -> Values:
        """How many times each risk occurs."""
        return 1.0 if self.model._layout.groups else self.model._portfolio.get("freq_weights", 1)
