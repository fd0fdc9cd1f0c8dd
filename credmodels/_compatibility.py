"""Module paths that old pickles name, although the code has moved.

A pickle finds a function or a class by importing its module. Python looks in ``sys.modules``
first, so entering today's module there under its old name is enough.

These names are in pickles too, and must stay where they are:

- ``estimation.model.unpickle_model`` and ``estimation.results.unpickle_results``;
- ``tariff.tariff.unpickle_tariff``;
- ``structure.Structure`` and ``credibility.recursive.RecursiveStructure``;
- ``pricing.bonus_malus.BonusMalus`` and ``pricing.scale.BonusMalusScale``;
- ``comparison.likelihood_ratio.LikelihoodRatioTest``, and the public model classes.
"""

import importlib
import sys

#: By old path, today's. The comments say what a pickle looks for there.
_MOVED = {
    # latest
    "credmodels.data.expressions": "credmodels.data.formula.expressions",
    # unpickle_distribution
    "credmodels.models.distribution": "credmodels.models.mixed.frozen.base",
    # GoodnessOfFit
    "credmodels.models.mixed.goodness": "credmodels.models.mixed.results.goodness",
}


def keep_old_paths() -> None:
    """Make each old path importable."""
    for old, new in _MOVED.items():
        sys.modules[old] = importlib.import_module(new)
