"""The two coders, whose atoms are the training rows, a matrix, or learned by an estimator."""

from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from skcara._engine.problem import Problem
from skcara._engine.reading import Targets
from skcara._engine.units import are_directions, missed_a_scaler
from skcara._estimators.base import complete_rows
from skcara._estimators.transformer import ConvexCoder
from skcara._typing import Array, Ints, Matrix
from skcara._validation import gaps
from skcara._validation.arrays import as_floats, check_matrix, shape_of
from skcara._validation.constraints import FLAG
from skcara._validation.docs import documented
from skcara._validation.labels import (
    check_same_features,
    feature_labels,
    is_tabular,
    row_names,
    telling,
)
from skcara._validation.options import Options
from skcara._validation.warning import warn

_ATOM_ATTRIBUTES = ("archetypes_", "cluster_centers_", "components_")


@documented
class SparseProjector(ConvexCoder):
    """Code each target by a sparse convex combination of atoms that is nearly the closest to it.

    With `dist` the ℓp distance from a target to the atoms' hull, the guarantee is
    ``error**2 - dist**2 <= eps**2`` for 2 ≤ p < ∞, and ``error - dist <= eps`` for other p.

    Parameters
    ----------
    {options}

    Attributes
    ----------
    {fitted}
    {learner}
    {features_seen}

    Examples
    --------
    >>> from skcara import SparseProjector
    >>> projector = SparseProjector(eps=0).fit([[0, 0], [1, 0], [0, 1]])
    >>> projector.transform([[1.0, 0.5]]).toarray().round(6)
    array([[0.  , 0.75, 0.25]])
    """

    atoms: Any
    leave_one_out: bool
    fit_scale: bool

    # False, so that weights which are routed to a later step pass by without an error.
    __metadata_request__fit: ClassVar = {"sample_weight": False}

    def __init__(
        self,
        *,
        p: float = 2,
        eps: float | str = "auto",
        relative: bool = False,
        solver: str = "fcfw",
        step: str = "auto",
        init: str | int = "nearest",
        max_atoms: int | None = None,
        max_steps: int | None = None,
        refine: bool | str = False,
        nan_policy: str = "raise",
        feature_weights: Any = None,
        fit_scale: bool = False,
        ties: str = "any",
        atoms: Any = None,
        leave_one_out: bool = False,
        sparse_output: bool = True,
        n_jobs: int | None = None,
        verbose: bool | int = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Matrix, y: Any = None, **params: Any) -> Any:
        """Take or learn the atoms. No target is solved for yet.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The atoms themselves if `atoms` is None, and otherwise the training rows.
        y : array-like, default=None
            Passed on to an `atoms` estimator, and otherwise ignored.
        **params : dict
            Passed on to the `fit` of an `atoms` estimator: ``sample_weight``, for example.

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._afresh():
            self._fit(X, y, params)
        return self

    def fit_transform(self, X: Matrix, y: Any = None, **params: Any) -> Matrix:
        """Fit, and return the weights of the same rows.

        With ``atoms=None`` each row is an atom and codes itself, with a warning, unless
        `leave_one_out` is set.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to fit on and to code.
        y : array-like, default=None
            Passed on to an `atoms` estimator, and otherwise ignored.
        **params : dict
            Passed on to the `fit` of an `atoms` estimator: ``sample_weight``, for example.

        Returns
        -------
        sparse matrix or ndarray of shape (n_samples, n_atoms)
            The weights, as from `transform`.
        """
        self.fit(X, y, **params)
        problem = self._pose(X)
        if self.leave_one_out:
            return self._weights_by_the_others(problem)
        # If `fit` has doubted the units, once is enough.
        weights = self._weights(problem, check_inputs=not self._doubt_atoms(problem.targets.X))
        if self.atoms is None:
            warn(
                "With atoms=None each row is an atom and codes itself, so fit_transform gives an "
                "identity matrix, from which a later step can learn nothing. To predict, use "
                "SparseConvexClassifier or SparseConvexRegressor. For features, set "
                "atoms=ArchetypalAnalysis(...), atoms=KMeans(...) or atoms= an array. To code each "
                "row by the others, set leave_one_out=True."
            )
        return weights

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the name of each column of the weights.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Only checked against the names seen in `fit`.

        Returns
        -------
        ndarray of str
            The atoms' labels if they came from a DataFrame whose index holds distinct strings, and
            otherwise the lower-case class name followed by 0, 1, and so on.
        """
        numbered = super().get_feature_names_out(input_features)
        names = self._atom_names
        if names is None or not all(isinstance(name, str) for name in names):
            return numbered
        return names.astype(object) if len(set(names)) == len(numbered) else numbered

    def get_metadata_routing(self) -> MetadataRequest:
        """Return what this estimator requests for itself, and what its `atoms` estimator does.

        Returns
        -------
        MetadataRequest
            The requests, for scikit-learn's metadata routing.
        """
        own = super().get_metadata_routing()
        theirs = get_routing_for_object(self.atoms if _is_estimator(self.atoms) else None)
        if isinstance(theirs, MetadataRequest):
            for name, alias in theirs.fit.requests.items():
                if alias and not own.fit.requests.get(name):
                    own.fit.add_request(param=name, alias=alias)
        return own

    def _fit(self, X: Matrix, y: Any, params: dict[str, Any]) -> None:
        params = {name: value for name, value in params.items() if value is not None}
        self._check_source(params)
        rows = self._check_training_rows(X)
        if self.atoms is None:
            self._take_rows(rows, X, complete_rows(rows, X, "serve as atoms"))
            if self.leave_one_out and self.n_atoms_ < 2:
                raise ValueError("leave_one_out=True needs at least 2 rows, but X has 1 sample.")
            return
        source = self._learn_atoms(rows, X, y, params) if _is_estimator(self.atoms) else self.atoms
        self._take_atoms(self._check_atoms(source, X), row_names(source), source)
        if doubt := self._doubt_atoms(rows):
            warn(doubt)

    def _check_source(self, params: dict[str, Any]) -> None:
        if isinstance(self.atoms, type):
            name = self.atoms.__name__
            raise ValueError(f"atoms is the class {name}. Pass an instance: {name}(...).")
        FLAG.check("leave_one_out", self.leave_one_out)
        if self.leave_one_out and self.atoms is not None:
            raise ValueError(
                "leave_one_out=True codes each row by the other rows, so it needs atoms=None."
            )
        if params and not _is_estimator(self.atoms):
            raise ValueError(
                f"{next(iter(params))} is only passed on to an estimator that learns the atoms, "
                "such as atoms=ArchetypalAnalysis(...). Atoms that are given have no use for it."
            )

    def _learn_atoms(self, rows: Matrix, X: Matrix, y: Any, params: dict[str, Any]) -> Matrix:
        """Under ``nan_policy="omit"`` the learner is shown only complete rows and live features."""
        live = None
        if not (gaps.is_finite(rows) or _takes_gaps(self.atoms)):
            if (kept := complete_rows(rows, X, "learn the atoms")) is not None:
                y = _among(y, kept, rows)
                params = {name: _among(value, kept, rows) for name, value in params.items()}
                rows, X = rows[kept], _among(X, kept, rows) if is_tabular(X) else rows[kept]
            dead = gaps.dead_and_incomplete(rows)[0]
            live = np.flatnonzero(~dead) if dead.any() else None
            X = X if live is None else rows[:, live]
        self.atoms_estimator_ = clone(self.atoms).fit(X, y, **params)
        atoms = _atoms_of(self.atoms_estimator_)
        if live is None:
            return atoms
        padded = np.full((atoms.shape[0], rows.shape[1]), np.nan)
        padded[:, live] = as_floats(atoms)
        return padded

    def _check_atoms(self, source: Any, X: Matrix) -> Matrix:
        """Return atoms that were given or learned, once they are seen to match X."""
        if not sparse.issparse(source) and np.ndim(source) == 0:
            raise ValueError(
                f"atoms must be None, a matrix or an estimator; got atoms={source!r}. "
                "For a domain, use the functions approximate and project."
            )
        atoms = check_matrix(source, "atoms", finite=False, nan_policy=self._nan_policy)
        learner = getattr(self, "atoms_estimator_", None)
        learned = getattr(learner, "feature_names_in_", None)
        seen = getattr(learner, "_feature_labels", None) if learned is None else list(learned)
        labels = feature_labels(source) or seen
        frames = is_tabular(X) and (is_tabular(source) or learned is not None)
        check_same_features(self._feature_labels, labels, frames=frames)
        if atoms.shape[1] != self.n_features_in_:
            raise ValueError(
                f"The atoms have {atoms.shape[1]} features, but X has {self.n_features_in_}. "
                "Atoms are rows, and must pass through the same preprocessing as X."
            )
        self._feature_labels = telling(self._feature_labels, labels)  # For later targets to match.
        return atoms

    def _doubt_atoms(self, rows: Matrix) -> str | None:
        """Say so if the training rows show that the atoms are no points in their units."""
        if self.atoms is None:
            return None
        learner = getattr(self, "atoms_estimator_", None)
        # An estimator that keeps the mean has taken its components from it.
        if hasattr(learner, "components_") and (
            hasattr(learner, "mean_") or (not self.fit_scale and are_directions(self._atoms, rows))
        ):
            name = type(getattr(learner, "estimator", learner)).__name__  # It may be frozen.
            return (
                f"The components of {name} are directions, not points in the "
                "units of X, so their hull does not follow the data. Use "
                "atoms=ArchetypalAnalysis(...) or atoms=KMeans(...), and put a change of basis "
                "such as PCA before this step."
            )
        if learner is None and missed_a_scaler(self._atoms, rows, self.fit_scale):
            return (
                "X seems to have been through a scaler, and the atoms to be in other units. A "
                "pipeline does not transform atoms that are given as an array. Scale them as X is "
                "scaled, or learn them with atoms=ArchetypalAnalysis(...)."
            )
        return None

    def _weights_by_the_others(self, problem: Problem) -> Matrix:
        rows = problem.targets.X
        if rows.shape[0] == self.n_atoms_:
            return self._weights(problem._replace(targets=Targets(rows, leave_one_out=True)))
        # The rows with gaps are no atoms. Behind the others, they have none to leave out.
        order = np.argsort(gaps.dead_and_incomplete(rows)[1], kind="stable")
        targets = Targets(rows[order], leave_one_out=True)
        return self._weights(Problem(problem.hull, targets))[np.argsort(order)]


@documented
class SparseConvexApproximator(SparseProjector):
    """Code each target by a sparse convex combination of atoms, with an error of at most `eps`.

    A target that proves to be farther than `eps` from the atoms' hull is projected instead, as by
    `SparseProjector`, and `on_outside` says how to report that.

    Parameters
    ----------
    {options}

    Attributes
    ----------
    {fitted}
    {learner}
    {features_seen}

    Examples
    --------
    >>> from skcara import SparseConvexApproximator
    >>> coder = SparseConvexApproximator(eps=0.1).fit([[0, 0], [1, 0], [0, 1], [1, 1]])
    >>> coder.transform([[0.7, 0.35]]).toarray().round(6)
    array([[0.   , 0.675, 0.325, 0.   ]])
    """

    def __init__(
        self,
        *,
        p: float = 2,
        eps: float | str = "auto",
        relative: bool = False,
        solver: str = "fcfw",
        step: str = "auto",
        init: str | int = "nearest",
        max_atoms: int | None = None,
        max_steps: int | None = None,
        refine: bool | str = False,
        nan_policy: str = "raise",
        feature_weights: Any = None,
        fit_scale: bool = False,
        ties: str = "any",
        on_outside: str = "warn",
        atoms: Any = None,
        leave_one_out: bool = False,
        sparse_output: bool = True,
        n_jobs: int | None = None,
        verbose: bool | int = False,
    ) -> None:
        self._keep(locals())

    def _options(self, **extra: Any) -> Options:
        return super()._options(must_reach=True, **extra)


def _is_estimator(atoms: Any) -> bool:
    return callable(getattr(atoms, "fit", None))  # A frame may have a column called fit.


def _takes_gaps(estimator: Any) -> bool:
    return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.allow_nan


def _among(value: Any, kept: Ints, rows: Matrix) -> Any:
    """Return the kept entries of whatever has one for each row."""
    return _safe_indexing(value, kept) if shape_of(value)[:1] == rows.shape[:1] else value


def _atoms_of(estimator: Any) -> Matrix:
    for attribute in _ATOM_ATTRIBUTES:
        if hasattr(estimator, attribute):
            return getattr(estimator, attribute)
    raise ValueError(
        f"atoms={type(estimator).__name__}(...) gives no atoms: once fitted it has none of "
        f"{', '.join(_ATOM_ATTRIBUTES)}. Use an estimator such as ArchetypalAnalysis, KMeans "
        "or NMF, or pass an array."
    )
