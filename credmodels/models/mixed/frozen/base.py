"""Distributions with known parameters, which need no data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Seed, State, Values
from credmodels.data.formula.base_class import ALL_ZERO
from credmodels.data.response import LOSS, Response
from credmodels.distributions.kernels.base import Kernel
from credmodels.estimation.model_state import saved_class
from credmodels.estimation.pricer import Pricer
from credmodels.storage.document import unwrap, wrap
from credmodels.structure import Structure, scalar_or_array


class Distribution(Pricer):
    """A mixed distribution, from ``Model.from_params`` or ``results.get_distribution``."""

    _response: Response

    def __init__(self, state: State, kernel: Kernel, params: dict[str, float]) -> None:
        """``state`` is what a pickle holds: the model's ``recipe``, a ``scale`` and ``values``."""
        self._state, self._kernel, self._params = state, kernel, params
        self._scale, self._shape = state["scale"], kernel.internal(state["values"])

    @property
    def params(self) -> pd.Series:
        """The parameters in the literature's terms, as ``from_params`` takes them."""
        return pd.Series(self._params, dtype=float)

    @property
    def _identity(self) -> tuple[str, Response, str]:
        return self._state["recipe"]["class"], self._response, ALL_ZERO

    def mean(self) -> float:
        """The mean, which may be infinite."""
        return self._scale * self._kernel.prior(self._shape)[0]

    def var(self) -> float:
        """The variance, which may be infinite."""
        if not np.isfinite(self._kernel.prior(self._shape)[1]):
            return np.inf
        structure = self.structure()
        return structure.epv + structure.vhm

    def std(self) -> float:
        """The standard deviation, which may be infinite."""
        return float(np.sqrt(self.var()))

    def structure(self) -> Structure:
        """Bühlmann's parameters, for one unit of exposure or one claim.

        Raises
        ------
        UndefinedMomentError
            If the mean or the variance between risks is infinite.
        """
        return self._kernel.structure(self._scale, self._shape)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Values:
        """Draw values, each from a risk of its own.

        Parameters
        ----------
        size : int or tuple, optional
            The shape of the result; by default one number.
        random_state : int or Generator, optional
            The source of randomness; by default NumPy's global one, as in SciPy.
        """
        legacy = isinstance(random_state, np.random.RandomState)
        rng: Any = random_state if legacy else np.random.default_rng(random_state)
        rng = np.random if random_state is None else rng
        shape = () if size is None else size
        return scalar_or_array(self._draw(int(np.prod(shape)), rng).reshape(shape))

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        level = self._kernel.draw_levels(size, self._shape, rng)
        return self._kernel.draw(np.array(self._scale), level, 1.0, self._shape, rng)

    def _log_density(self, x: Array, inside: Array) -> Values:
        out = np.where(np.isnan(x), np.nan, -np.inf)
        out[inside] = self._kernel.marginal(x[inside], np.log(self._scale), self._shape)
        return scalar_or_array(out)

    def __reduce__(self) -> tuple[Callable[[State], Distribution], tuple[State]]:
        return unpickle_distribution, (wrap(self._state),)

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value:.7g}" for name, value in self.params.items())
        return f"<{self._identity[0]} distribution: {params}>"


class LossDistribution(Distribution):
    """The total loss in one unit of exposure."""

    _response = LOSS

    def logpdf(self, x: Values) -> Values:
        """The log density at ``x``; at zero, the log probability of no loss."""
        x = np.asarray(x, dtype=float)
        return self._log_density(x, np.isfinite(x) & (x >= 0))

    def pdf(self, x: Values) -> Values:
        """The density at ``x``; at zero, the probability of no loss."""
        return np.exp(self.logpdf(x))


def with_ends(q: Array, inside: Array, lowest: float) -> Values:
    """Quantiles, with those of 0 and 1, and NaN for what is no probability."""
    choices = [(q > 0) & (q < 1), q == 0, q == 1]
    return scalar_or_array(np.select(choices, [inside, lowest, np.inf], np.nan))


# Opening a pickled distribution.


def unpickle_distribution(document: State) -> Any:
    """Pickles name this function, so it must not move."""
    state = unwrap(document)
    recipe = state["recipe"]
    return saved_class(recipe["class"])._distribution(
        state["scale"],
        *state["values"],
        grouped=recipe["grouped"],
        above=state.get("above"),
        zeros=state.get("zeros"),
        outer=state.get("outer"),
        **recipe["options"],
    )
