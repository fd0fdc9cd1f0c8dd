"""What a fit and a distribution with known parameters both give to a bonus-malus system."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from credmodels._types import Array
from credmodels.data.response import Response


class RatingClass(NamedTuple):
    """Policyholders with one a-priori claim frequency."""

    share: float
    #: The expected claims in a year, which may be infinite.
    mean: float
    #: Their hidden levels and the shares of those, in steps of at most this on the log scale.
    levels: Callable[[float], tuple[Array, Array]]
    #: The log probability of a year's claims, given the hidden level.
    logpmf: Callable[[Array, Array], Array]


class Pricer(ABC):
    """Anything that has a ``premium`` for a risk's history."""

    @property
    @abstractmethod
    def _identity(self) -> tuple[str, Response, str]:
        """The model's name, what it prices, and the class of risks that it prices by default."""

    def _rating_classes(self) -> list[RatingClass]:
        """The classes of policyholders whose claims move them on a bonus-malus scale."""
        raise TypeError("frequency must be a number, a count distribution or a fitted count model.")
