"""Formula models for zero-inflated counts and mixtures, with fits that a few bad rows cannot ruin.

Start with ``import robustmix.formula.api as rmf``.
"""

from robustmix import datasets
from robustmix.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    FitWarning,
    MisfitWarning,
)
from robustmix.models.cross_validation import cross_validate
from robustmix.models.gee import ZeroInflatedGEE
from robustmix.models.glm import GLM
from robustmix.models.glmm import MixedZeroInflated
from robustmix.models.lmm_mixture import MixedLMMixture
from robustmix.models.mixture import Mixture
from robustmix.models.nonlinear import NonlinearRegression
from robustmix.models.robustify import robustify
from robustmix.models.selection import select_components
from robustmix.models.semiparametric import SemiparametricZeroInflated
from robustmix.models.sensitivity import compare_robust, tuning_path
from robustmix.models.spatial import SpatialZeroInflated
from robustmix.models.two_part import Hurdle, ZeroInflated
from robustmix.results.aic_table import compare
from robustmix.results.base import Results
from robustmix.results.bayes import BayesResults, SpatialResults
from robustmix.results.coefficient_plot import plot_coefficients
from robustmix.results.gee import GEEResults
from robustmix.results.lmm_mixture import MixedLMMixtureResults
from robustmix.results.marginal_means import MarginalMeans
from robustmix.results.mixed import MixedResults, MixedZeroInflatedResults
from robustmix.results.mixture import MixtureResults
from robustmix.results.pooling import PooledResults, pool
from robustmix.results.quasi import QuasiResults
from robustmix.results.regularized import RegularizedResults
from robustmix.results.robust_comparison import RobustComparison
from robustmix.results.robustified import RobustifiedResults
from robustmix.results.semiparametric import SemiparametricResults
from robustmix.results.tuning_path import TuningPath
from robustmix.saving import load

__version__ = "0.1.0"
__all__ = [
    "GLM",
    "BayesResults",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "FitWarning",
    "GEEResults",
    "Hurdle",
    "MarginalMeans",
    "MisfitWarning",
    "MixedLMMixture",
    "MixedLMMixtureResults",
    "MixedResults",
    "MixedZeroInflated",
    "MixedZeroInflatedResults",
    "Mixture",
    "MixtureResults",
    "NonlinearRegression",
    "PooledResults",
    "QuasiResults",
    "RegularizedResults",
    "Results",
    "RobustComparison",
    "RobustifiedResults",
    "SemiparametricResults",
    "SemiparametricZeroInflated",
    "SpatialResults",
    "SpatialZeroInflated",
    "TuningPath",
    "ZeroInflated",
    "ZeroInflatedGEE",
    "compare",
    "compare_robust",
    "cross_validate",
    "datasets",
    "load",
    "plot_coefficients",
    "pool",
    "robustify",
    "select_components",
    "tuning_path",
]
