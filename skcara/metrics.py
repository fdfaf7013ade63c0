"""Scorers for a search with no labels, and a rule to pick its winner.

An estimator's own `score` measures only the error, so the smallest `eps` always wins. These
scorers also count the atoms. Each is called as ``scorer(estimator, X)`` and, as scikit-learn
expects, returns minus its cost, so that greater is better.

The estimator may be a pipeline, nested or not. Its last step that has a ``decompose`` method is
scored, on the targets as that step sees them: after the steps before it. Errors include its
`feature_weights` and fitted scale. They leave out gaps, and means leave out targets with no data.
"""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from skcara._engine.errors import errors, mean_with_data
from skcara._result import Decomposition
from skcara._search import mean_scores
from skcara._typing import Floats, Matrix
from skcara._validation.arrays import check_matrix
from skcara._validation.constraints import EXPONENT, NON_NEGATIVE

__all__ = ["CardinalityScorer", "CostScorer", "ErrorScorer", "SparsestWithin"]


@dataclass(frozen=True)
class CardinalityScorer:
    """Score an estimator by minus the mean number of atoms that it gives a target.

    Examples
    --------
    >>> from skcara import SparseProjector
    >>> from skcara.metrics import CardinalityScorer
    >>> projector = SparseProjector().fit([[0, 0], [2, 0], [0, 2]])
    >>> CardinalityScorer()(projector, [[0, 0], [1, 0]])
    -1.5
    """

    def __call__(self, estimator: Any, X: Matrix, y: Any = None) -> float:
        """Return the score of a fitted estimator on the targets `X`. `y` is ignored."""
        coder, X = _coder(estimator, X)
        result = coder.decompose(X)
        return -mean_with_data(result.cardinality, result)


@dataclass(frozen=True, kw_only=True)
class ErrorScorer:
    """Score an estimator by minus its mean error, in a norm that stays fixed across a grid.

    Errors in each candidate's own norm would not compare: the largest `p` would always look best.

    Parameters
    ----------
    p : float, default=2
        The norm of the error, from 1 to ``np.inf``, whatever the estimator's own `p` is.

    Examples
    --------
    >>> from skcara import SparseProjector
    >>> from skcara.metrics import ErrorScorer
    >>> projector = SparseProjector().fit([[0, 0], [2, 0], [0, 2]])
    >>> ErrorScorer()(projector, [[-3, -4]]), ErrorScorer(p=1)(projector, [[-3, -4]])
    (-5.0, -7.0)
    """

    p: float = 2

    def __post_init__(self) -> None:
        # A search would turn an error at scoring time into NaN, long after the mistake.
        EXPONENT.check("p", self.p)

    def __call__(self, estimator: Any, X: Matrix, y: Any = None) -> float:
        """Return the score of a fitted estimator on the targets `X`. `y` is ignored."""
        return -mean_with_data(*_errors(estimator, X, self.p))


@dataclass(frozen=True)
class CostScorer:
    """Score an estimator by minus the mean of ``error + price * cardinality``.

    Parameters
    ----------
    price : float
        By how much one more atom must lower the error to be worth having, in the data's units.
    p : float, default=2
        The norm of the error, from 1 to ``np.inf``, whatever the estimator's own `p` is.

    Examples
    --------
    >>> from skcara import SparseProjector
    >>> from skcara.metrics import CostScorer
    >>> projector = SparseProjector().fit([[0, 0], [2, 0], [0, 2]])
    >>> CostScorer(price=0.25)(projector, [[1, -3]])  # Two atoms, and an error of 3.
    -3.5
    """

    price: float
    _: KW_ONLY
    p: float = 2

    def __post_init__(self) -> None:
        NON_NEGATIVE.check("price", self.price)
        EXPONENT.check("p", self.p)

    def __call__(self, estimator: Any, X: Matrix, y: Any = None) -> float:
        """Return the score of a fitted estimator on the targets `X`. `y` is ignored."""
        error, result = _errors(estimator, X, self.p)
        return -mean_with_data(error + self.price * result.cardinality, result)


@dataclass(frozen=True)
class SparsestWithin:
    """A search's `refit`: pick the candidate with the fewest atoms among those accurate enough.

    A tie goes to the lower error. If no candidate is within the budget, it warns and picks the
    most accurate, so that the search's results are not lost.

    Parameters
    ----------
    budget : float
        The greatest mean held-out error to accept, in the norm of the search's `ErrorScorer`.
    error : str, default="error"
        The key of the `ErrorScorer` in the search's `scoring`.
    cardinality : str, default="cardinality"
        The key of the `CardinalityScorer`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skcara import SparseProjector
    >>> from skcara.metrics import CardinalityScorer, ErrorScorer, SparsestWithin
    >>> search = GridSearchCV(
    ...     SparseProjector(atoms=np.eye(20)),
    ...     {"eps": [0.1, 0.2, 0.4]},
    ...     scoring={"error": ErrorScorer(), "cardinality": CardinalityScorer()},
    ...     refit=SparsestWithin(0.25),
    ... )
    >>> search.fit(np.random.default_rng(0).dirichlet(np.ones(20), 50)).best_params_
    {'eps': 0.2}
    """

    budget: float
    _: KW_ONLY
    error: str = "error"
    cardinality: str = "cardinality"

    def __post_init__(self) -> None:
        NON_NEGATIVE.check("budget", self.budget)

    def __call__(self, cv_results: Mapping[str, Any]) -> int:
        """Return the index of the chosen candidate in a search's ``cv_results_``."""
        error = -mean_scores(cv_results, self.error)
        cardinality = -mean_scores(cv_results, self.cardinality)
        scored = np.flatnonzero(np.isfinite(error + cardinality))
        if len(scored) == 0:
            raise ValueError(
                "No candidate has both an error and a cardinality. Give the search "
                "error_score='raise' to see why."
            )
        within = scored[error[scored] <= self.budget]
        if len(within) > 0:
            return int(min(within, key=lambda i: (cardinality[i], error[i])))
        warnings.warn(
            f"No candidate is within budget={self.budget:g}, so the most accurate was picked, with "
            f"a mean error of {error[scored].min():.3g}. Raise the budget, or search smaller eps "
            "or more atoms.",
            stacklevel=2,
        )
        return int(min(scored, key=lambda i: (error[i], cardinality[i])))


def _errors(estimator: Any, X: Matrix, p: float) -> tuple[Floats, Decomposition]:
    coder, X = _coder(estimator, X)
    result = coder.decompose(X)
    rows = check_matrix(X, "X", finite=False, nan_policy="omit")
    return errors(result, rows, p, getattr(coder, "_feature_weights", None)), result


def _coder(estimator: Any, X: Matrix) -> tuple[Any, Matrix]:
    """Return the last step that codes, and the targets that it would be given."""
    steps = list(_steps(estimator))
    while steps and not hasattr(steps[-1], "decompose"):
        steps.pop()
    if not steps:
        raise TypeError(
            "This scorer needs an estimator with a decompose method, such as SparseProjector, or "
            f"a pipeline with one as a step; got {estimator!r}."
        )
    *preprocessing, coder = steps
    for step in preprocessing:
        X = step.transform(X)
    return coder, X


def _steps(estimator: Any) -> Iterator[Any]:
    """Yield the estimators that the data pass through, in order."""
    if hasattr(estimator, "steps"):
        for _, step in estimator.steps:
            yield from _steps(step)
    elif estimator is not None and estimator != "passthrough":
        yield estimator
