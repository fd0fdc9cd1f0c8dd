"""Opening a saved model, or a saved pair of them."""

import os
from typing import Any

from credmodels.data.formula.expressions import caller_namespace
from credmodels.estimation.saving import read_fits
from credmodels.pricing.bonus_malus import BonusMalus


def load(path: str | os.PathLike[str], *, trust: bool = False) -> Any:
    """Open a model saved as JSON by ``results.save`` or ``BonusMalus.save``.

    Parameters
    ----------
    path : str or path
        The file.
    trust : bool
        By default a stored formula may use only column names, literals, operators and a listed
        set of transforms, so loading runs no code from the file. With ``trust=True`` it may be
        any expression, and finds your own functions in the calling scope.

    Returns
    -------
    Results or BonusMalus

    Raises
    ------
    FormatError
        If the file is damaged, from a newer release, or needs ``trust=True``.
    """
    fits = read_fits(path, caller_namespace(1) if trust else None)
    return BonusMalus(*fits) if len(fits) == 2 else fits[0]
