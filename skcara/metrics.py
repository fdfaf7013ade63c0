"""Scorers for a search with no labels, and a rule to pick its winner.

An estimator's own `score` measures only the squared ℓ2 error, so the smallest `eps` and the most
atoms always win. These scorers count the atoms too, or measure entries that the estimator has not
seen. Each is called as ``scorer(estimator, X, sample_weight=None)`` and, as scikit-learn expects,
returns minus its cost, so that greater is better.

The estimator may be a pipeline, nested or not. Its last step that has a ``decompose`` method is
scored, on the targets as that step sees them: after the steps before it. Errors include its
`feature_weights` and fitted scale. They leave out missing values, and targets with no data.
"""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from skcara._engine import errors
from skcara._estimators.base import AtomModel
from skcara._estimators.sources import is_frozen
from skcara._estimators.transformer import mean_over_targets
from skcara._objectives import row_norms
from skcara._result import Decomposition, Status
from skcara._typing import Floats, Matrix
from skcara._validation import as_floats, check_finite, check_matrix, slices
from skcara._validation.constraints import EXPONENT, NON_NEGATIVE, Constraint, is_integer

__all__ = ["CardinalityScorer", "CostScorer", "ErrorScorer", "ImputationScorer", "SparsestWithin"]

_N_PARTS = Constraint(lambda n: is_integer(n) and n >= 2, "an integer of at least 2")
# Hiding entries makes dense copies of the rows. They hold about this many entries at a time.
_COPIED_ENTRIES = 2**21


class _Scorer:
    """Minus the weighted mean of a cost for each target. A subclass gives the costs."""

    _request: bool | str | None = True

    def __call__(self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the score of a fitted estimator on the targets `X`. `y` is ignored."""
        coder, X = _coder(estimator, X)
        return -mean_over_targets(self._costs(coder, X), sample_weight, X)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Any:
        """Say whether metadata routing passes weights to this scorer, as it does by default.

        Parameters
        ----------
        sample_weight : bool, str or None
            True passes them and False does not. A string passes the metadata of that name, and
            None makes passing them an error.

        Returns
        -------
        self
            The scorer.
        """
        object.__setattr__(self, "_request", sample_weight)  # The scorers are frozen dataclasses.
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Return the request for `sample_weight`.

        Returns
        -------
        MetadataRequest
            The request, for scikit-learn's metadata routing.
        """
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=self._request)
        return request

    def _accept_sample_weight(self) -> bool:
        """Without metadata routing, a search calls this on each scorer of a dict."""
        return True

    def _costs(self, coder: Any, X: Matrix) -> Floats:
        """Return the cost of each target, or NaN for one with no data."""
        raise NotImplementedError


@dataclass(frozen=True)
class CardinalityScorer(_Scorer):
    """Score an estimator by minus the mean number of atoms that it gives a target.

    Examples
    --------
    >>> from skcara import SparseProjector
    >>> from skcara.metrics import CardinalityScorer
    >>> projector = SparseProjector().fit([[0, 0], [2, 0], [0, 2]])
    >>> CardinalityScorer()(projector, [[0, 0], [1, 0]])
    -1.5
    """

    def _costs(self, coder: Any, X: Matrix) -> Floats:
        result = coder.decompose(X)
        return np.where(result.status == Status.NO_DATA, np.nan, result.cardinality)


@dataclass(frozen=True, kw_only=True)
class ErrorScorer(_Scorer):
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

    def _costs(self, coder: Any, X: Matrix) -> Floats:
        return _errors(coder, X, self.p)[0]


@dataclass(frozen=True)
class CostScorer(_Scorer):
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

    def _costs(self, coder: Any, X: Matrix) -> Floats:
        error, result = _errors(coder, X, self.p)
        return error + self.price * result.cardinality


@dataclass(frozen=True)
class ImputationScorer(_Scorer):
    """Score an estimator by minus its mean error on entries that were hidden from it.

    The measured entries of each target are split at random into parts. One part at a time is
    hidden, the target is coded from the rest with the estimator's own settings, and the combination
    predicts the hidden entries. A target's error is the norm of all these prediction errors.

    Fitting the noise does not lower this error. So a search can choose `p`, the number of
    archetypes and `eps` by it, with no labels.

    Parameters
    ----------
    p : float, default=2
        The norm of the error, from 1 to ``np.inf``, whatever the estimator's own `p` is.
    n_parts : int, default=5
        The number of parts, at least 2. Each target is coded once for each.
    random_state : int, RandomState or None, default=0
        The source of the split. It is drawn from once, when the scorer is made, so the same entries
        are hidden from every candidate.

    Notes
    -----
    The estimator's own `nan_policy` does not matter, and missing values are not scored. A
    target is left out if one part holds all of its entries that count. The zeros of sparse targets
    are entries like any other.

    In a pipeline, entries are hidden after the earlier steps. A step that mixes features, such as
    PCA, therefore decides what an entry is.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skcara import SparseProjector
    >>> from skcara.metrics import ImputationScorer
    >>> rng = np.random.default_rng(0)
    >>> atoms = rng.random((5, 30))
    >>> X = rng.dirichlet(np.ones(5), 60) @ atoms + (rng.random((60, 30)) < 0.1)  # With spikes.
    >>> coder = SparseProjector(atoms=atoms, eps=0)
    >>> GridSearchCV(coder, {"p": [1, 2]}, scoring=ImputationScorer(p=1)).fit(X).best_params_
    {'p': 1}
    """

    p: float = 2
    n_parts: int = 5
    random_state: Any = 0

    def __post_init__(self) -> None:
        EXPONENT.check("p", self.p)
        _N_PARTS.check("n_parts", self.n_parts)
        object.__setattr__(self, "_seed", check_random_state(self.random_state).randint(2**31 - 1))

    def _costs(self, coder: Any, X: Matrix) -> Floats:
        if not isinstance(coder, AtomModel):
            raise TypeError(f"ImputationScorer needs an estimator of skcara; got {coder!r}.")
        check_is_fitted(coder)
        twin: Any = object.__new__(type(coder))  # copy.copy would prepare the atoms again.
        vars(twin).update(vars(coder), nan_policy="omit")
        rows = twin._check_rows(X, reset=False)
        check_finite(rows, "X", "omit", X)
        vars(twin).pop("feature_names_in_", None)  # They are checked, and the blocks have none.
        rng = np.random.default_rng(vars(self)["_seed"])
        blocks = slices(rows.shape[0], _COPIED_ENTRIES // (self.n_parts * rows.shape[1]))
        return np.hstack([self._block_errors(twin, as_floats(rows[at]), rng) for at in blocks])

    def _block_errors(self, coder: AtomModel, X: Floats, rng: np.random.Generator) -> Floats:
        # Ranking the missing values last splits the measured entries evenly.
        ranks = np.argsort(np.argsort(rng.random(X.shape) + np.isnan(X), axis=1), axis=1)
        is_hidden = ranks % self.n_parts == np.arange(self.n_parts)[:, None, None]
        shown, hidden = (np.concatenate(np.where(m, np.nan, X)) for m in (is_hidden, ~is_hidden))
        # Warnings about units or targets outside the hull would describe the copies, not X.
        lenient = {"nan_policy": "omit", "on_outside": "ignore", "skips_vanishing_atoms": True}
        result = coder._decompose(coder._pose(shown), False, **lenient)
        by_part = errors(result, hidden, self.p, coder._feature_weights).reshape(self.n_parts, -1).T
        return np.where(np.isnan(by_part).any(axis=1), np.nan, row_norms(by_part, self.p))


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
        error = -_mean_scores(cv_results, self.error)
        cardinality = -_mean_scores(cv_results, self.cardinality)
        scored = np.flatnonzero(np.isfinite(error + cardinality))
        if len(scored) == 0:
            raise ValueError(
                "No candidate has both an error and a cardinality. Give the search "
                "error_score='raise' to see why."
            )
        if len(within := scored[error[scored] <= self.budget]):
            return int(min(within, key=lambda i: (cardinality[i], error[i])))
        warnings.warn(
            f"No candidate is within budget={self.budget:g}, so the most accurate was picked, with "
            f"a mean error of {error[scored].min():.3g}. Raise the budget, or search smaller eps "
            "or more atoms.",
            stacklevel=2,
        )
        return int(min(scored, key=lambda i: (error[i], cardinality[i])))


def _mean_scores(cv_results: Mapping[str, Any], name: str) -> Floats:
    """Return each candidate's mean held-out score under the scorer of this name."""
    prefix = "mean_test_"
    if not hasattr(cv_results, "keys"):
        given = type(cv_results).__name__
        raise TypeError(f"Pass the cv_results_ of a fitted search; got {given}.")
    if prefix + name not in cv_results:
        known = [key.removeprefix(prefix) for key in cv_results if key.startswith(prefix)]
        raise ValueError(
            f"The search has no score named {name!r}, only {known}. The names are the keys of "
            "its scoring dict."
        )
    return np.asarray(cv_results[prefix + name], np.float64)


def _errors(coder: Any, X: Matrix, p: float) -> tuple[Floats, Decomposition]:
    result = coder.decompose(X)
    rows = check_matrix(X, "X", finite=False, nan_policy="omit")
    return errors(result, rows, p, getattr(coder, "_feature_weights", None)), result


def _coder(estimator: Any, X: Matrix) -> tuple[Any, Matrix]:
    """Return the last step that codes, and the targets that it would be given."""
    if (coder := _last_coder(estimator)) is None:
        raise TypeError(
            "This scorer needs an estimator with a decompose method, such as SparseProjector, or "
            f"a pipeline with one as a step; got {estimator!r}."
        )
    for step in (steps := list(_steps(estimator)))[: -1 - steps[::-1].index(coder)]:
        X = step.transform(X)
    return coder, X


def _last_coder(estimator: Any) -> Any:
    return [None, *(step for step in _steps(estimator) if hasattr(step, "decompose"))][-1]


def _steps(estimator: Any) -> Iterator[Any]:
    """Yield the estimators that the data pass through, in order."""
    if is_frozen(estimator):
        yield from _steps(estimator.estimator)
    elif hasattr(estimator, "steps"):
        for _, step in estimator.steps:
            yield from _steps(step)
    elif estimator is not None and not isinstance(estimator, str):  # Such as "passthrough".
        yield estimator
