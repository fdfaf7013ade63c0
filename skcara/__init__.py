"""Sparse convex combinations with proofs. For a table, see `ArchetypalAnalysis` and `describe`."""

from skcara import bounds, domains, metrics, plot
from skcara._describe import Description, describe
from skcara._estimators.archetypal_analysis import ArchetypalAnalysis
from skcara._estimators.coders import SparseConvexApproximator, SparseProjector
from skcara._estimators.coreset import Coreset
from skcara._estimators.predictors import SparseConvexClassifier, SparseConvexRegressor
from skcara._estimators.simplex_regression import SimplexRegression
from skcara._functions import approximate, project, sparsity_path
from skcara._precompile import precompile
from skcara._result import Decomposition, Status
from skcara._sparsify.caratheodory import reduce_support
from skcara._validation.public import publish as _publish
from skcara._validation.warning import InputWarning

__version__ = "0.4.0"

__all__ = [
    "ArchetypalAnalysis",
    "Coreset",
    "Decomposition",
    "Description",
    "InputWarning",
    "SimplexRegression",
    "SparseConvexApproximator",
    "SparseConvexClassifier",
    "SparseConvexRegressor",
    "SparseProjector",
    "Status",
    "approximate",
    "bounds",
    "describe",
    "domains",
    "metrics",
    "plot",
    "precompile",
    "project",
    "reduce_support",
    "sparsity_path",
]

_publish(globals())
