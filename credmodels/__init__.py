"""Insurance credibility and experience rating, in the style of statsmodels.

The public API is the names in ``__all__``, and the attributes of their objects that have no
leading underscore. The subpackages' paths are private.
"""

from . import conjugate, datasets, limited_fluctuation, plots
from ._version import __version__
from .comparison.backtest import backtest
from .comparison.likelihood_ratio import lr_test
from .comparison.ranking import compare
from .credibility.buhlmann import Buhlmann, BuhlmannStraub, HierarchicalCredibility
from .credibility.hachemeister import Hachemeister
from .credibility.multiplicative import MultiplicativeCredibility
from .credibility.recursive import RecursiveCredibility
from .errors import (
    BoundaryWarning,
    ComparisonWarning,
    DataError,
    DroppedRowsWarning,
    ExtrapolationWarning,
    FitWarning,
    FormatError,
    NegativePremiumWarning,
    ReadWarning,
    UndefinedMomentError,
    UnmatchedWarning,
)
from .files.claims import attach_claims
from .files.reader import read_table
from .files.writer import write_table
from .models.counts import (
    NegativeBinomialLindley,
    NegativeBinomialLognormal,
    Poisson,
    PoissonExponential,
    PoissonGamma,
    PoissonGammaLindley,
    PoissonInverseGaussian,
    PoissonLindley,
    PoissonLindley2,
    PoissonLognormal,
)
from .models.glmm import GLMMCredibility
from .models.mixtures import NegativeBinomialMixture, PoissonMixture, TwoPoisson
from .models.severity import (
    Exponential,
    ExponentialGamma,
    ExponentialGammaLindley,
    ExponentialInverseGaussian,
    ExponentialLindley,
    ExponentialLindley2,
    ExponentialLognormal,
)
from .models.shaped_severity import Gamma, GammaGamma, Lognormal, Weibull, WeibullGamma
from .models.tweedie import Tweedie
from .pricing.bonus_malus import BonusMalus
from .pricing.loading import load
from .pricing.relativities import relativities
from .pricing.scale import BonusMalusScale
from .reporting.report import write_report
from .structure import Structure

NegativeBinomial = PoissonGamma
Pareto = ExponentialGamma
Burr = WeibullGamma

__all__ = [
    "BonusMalus",
    "BonusMalusScale",
    "BoundaryWarning",
    "Buhlmann",
    "BuhlmannStraub",
    "ComparisonWarning",
    "DataError",
    "DroppedRowsWarning",
    "Exponential",
    "ExponentialGamma",
    "ExponentialGammaLindley",
    "ExponentialInverseGaussian",
    "ExponentialLindley",
    "ExponentialLindley2",
    "ExponentialLognormal",
    "ExtrapolationWarning",
    "FitWarning",
    "FormatError",
    "GLMMCredibility",
    "Gamma",
    "GammaGamma",
    "Hachemeister",
    "HierarchicalCredibility",
    "Lognormal",
    "MultiplicativeCredibility",
    "NegativeBinomial",
    "NegativeBinomialLindley",
    "NegativeBinomialLognormal",
    "NegativeBinomialMixture",
    "NegativePremiumWarning",
    "Pareto",
    "Burr",
    "Weibull",
    "WeibullGamma",
    "Poisson",
    "PoissonExponential",
    "PoissonGamma",
    "PoissonGammaLindley",
    "PoissonInverseGaussian",
    "PoissonLindley",
    "PoissonLindley2",
    "PoissonLognormal",
    "PoissonMixture",
    "ReadWarning",
    "RecursiveCredibility",
    "Structure",
    "Tweedie",
    "TwoPoisson",
    "UndefinedMomentError",
    "UnmatchedWarning",
    "__version__",
    "attach_claims",
    "backtest",
    "compare",
    "conjugate",
    "datasets",
    "limited_fluctuation",
    "load",
    "lr_test",
    "plots",
    "read_table",
    "relativities",
    "write_report",
    "write_table",
]
