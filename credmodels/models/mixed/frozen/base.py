"""The base class of the distributions with known parameters, and that of a total loss.

A distribution is a kernel, which holds a family's formulas, at one ``scale`` and one set of shape
parameters. A value is drawn in two steps: first a risk's hidden level, and then the value given it.
"""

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
        self._state = state
        self._kernel = kernel
        self._params = params
        self._scale = state["scale"]
        #: The shape parameters, on the kernel's internal scale.
        self._shape = kernel.internal(state["values"])

    @property
    def params(self) -> pd.Series:
        """The parameters in the literature's terms, as ``from_params`` takes them."""
        return pd.Series(self._params, dtype=float)

    @property
    def _model_name(self) -> str:
        return self._state["recipe"]["class"]

    @property
    def _identity(self) -> tuple[str, Response, str]:
        """The model's name, the kind of its response, and the description of its base class."""
        return self._model_name, self._response, ALL_ZERO

    def mean(self) -> float:
        """The mean, which may be infinite."""
        mean_level, _ = self._kernel.prior(self._shape)
        return self._scale * mean_level

    def var(self) -> float:
        """The variance, which may be infinite."""
        _, level_variance = self._kernel.prior(self._shape)
        if not np.isfinite(level_variance):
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
        rng = _random_source(random_state)
        shape = () if size is None else size
        draws = self._draw(int(np.prod(shape)), rng)
        return scalar_or_array(draws.reshape(shape))

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draw ``size`` levels, and then one value at each level."""
        level = self._kernel.draw_levels(size, self._shape, rng)
        return self._kernel.draw(np.array(self._scale), level, 1.0, self._shape, rng)

    def _log_density(self, x: Array, in_support: Array) -> Values:
        """Return the log density or probability: -inf outside the support, and NaN at NaN."""
        log_density = np.where(np.isnan(x), np.nan, -np.inf)
        log_scale = np.log(self._scale)
        log_density[in_support] = self._kernel.marginal(x[in_support], log_scale, self._shape)
        return scalar_or_array(log_density)

    def __reduce__(self) -> tuple[Callable[[State], Distribution], tuple[State]]:
        return unpickle_distribution, (wrap(self._state),)

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value:.7g}" for name, value in self.params.items())
        return f"<{self._model_name} distribution: {params}>"


class LossDistribution(Distribution):
    """The total loss in one unit of exposure."""

    _response = LOSS

    def logpdf(self, x: Values) -> Values:
        """The log density at ``x``; at zero, the log probability of no loss."""
        x = np.asarray(x, dtype=float)
        in_support = np.isfinite(x) & (x >= 0)
        return self._log_density(x, in_support)

    def pdf(self, x: Values) -> Values:
        """The density at ``x``; at zero, the probability of no loss."""
        return np.exp(self.logpdf(x))


def complete_quantiles(q: Array, quantiles: Array, lowest: float) -> Values:
    """Complete ``quantiles`` that hold only for ``0 < q < 1``.

    The quantile is ``lowest`` at 0, infinite at 1, and NaN where ``q`` is not a probability.
    """
    conditions = [(q > 0) & (q < 1), q == 0, q == 1]
    choices: list[Values] = [quantiles, lowest, np.inf]
    return scalar_or_array(np.select(conditions, choices, default=np.nan))


def _random_source(random_state: Any) -> Any:
    """Return what to draw from: a Generator, a legacy RandomState or NumPy's global functions."""
    if random_state is None:
        return np.random
    if isinstance(random_state, np.random.RandomState):
        return random_state
    return np.random.default_rng(random_state)


def unpickle_distribution(document: State) -> Any:
    """Rebuild a distribution from its state. Pickles name this function, so it must not move."""
    state = unwrap(document)
    recipe = state["recipe"]
    model_class = saved_class(recipe["class"])
    return model_class._distribution(
        state["scale"],
        *state["values"],
        grouped=recipe["grouped"],
        above=state.get("above"),
        zeros=state.get("zeros"),
        outer=state.get("outer"),
        **recipe["options"],
    )
