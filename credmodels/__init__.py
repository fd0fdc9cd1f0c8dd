"""Insurance credibility and experience rating, in the style of statsmodels.

The public API is the names in ``__all__``, and the attributes of their objects that have no
leading underscore. The subpackages' paths are private.
"""

from credmodels import _compatibility, conjugate, datasets, limited_fluctuation, plots
from credmodels._version import __version__
from credmodels.comparison.backtest import backtest
from credmodels.comparison.likelihood_ratio import lr_test
from credmodels.comparison.ranking import compare
from credmodels.credibility.buhlmann import Buhlmann, BuhlmannStraub, HierarchicalCredibility
from credmodels.credibility.hachemeister import Hachemeister
from credmodels.credibility.multiplicative import MultiplicativeCredibility
from credmodels.credibility.recursive import RecursiveCredibility
from credmodels.errors import (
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
from credmodels.files.claims import attach_claims
from credmodels.files.reader import read_table
from credmodels.files.writer import write_table
from credmodels.models.annual.loss import annual_loss
from credmodels.models.counts import (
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
from credmodels.models.glmm import GLMMCredibility
from credmodels.models.mixtures import NegativeBinomialMixture, PoissonMixture, TwoPoisson
from credmodels.models.severity import (
    Exponential,
    ExponentialGamma,
    ExponentialGammaLindley,
    ExponentialInverseGaussian,
    ExponentialLindley,
    ExponentialLindley2,
    ExponentialLognormal,
)
from credmodels.models.shaped_severity import Gamma, GammaGamma, Lognormal, Weibull, WeibullGamma
from credmodels.models.spliced.model import Spliced
from credmodels.models.spliced.tail import tail_table
from credmodels.models.tweedie import Tweedie
from credmodels.pricing.bonus_malus import BonusMalus
from credmodels.pricing.loading import load
from credmodels.pricing.relativities import relativities
from credmodels.pricing.restating import restate
from credmodels.pricing.scale import BonusMalusScale
from credmodels.reporting.report import write_report
from credmodels.structure import Structure
from credmodels.tariff.renewal import Renewal, renew
from credmodels.tariff.tariff import Tariff

_compatibility.keep_old_paths()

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
    "Renewal",
    "Spliced",
    "Structure",
    "Tariff",
    "Tweedie",
    "TwoPoisson",
    "UndefinedMomentError",
    "UnmatchedWarning",
    "__version__",
    "annual_loss",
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
    "renew",
    "restate",
    "tail_table",
    "write_report",
    "write_table",
]
