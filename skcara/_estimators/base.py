"""The bases of the estimators: parameters, pickling, atoms, and checks of the rows."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import metadata_routing
from sklearn.utils.metadata_routing import WARN
from sklearn.utils.validation import check_is_fitted, validate_data

from skcara._engine import decompose
from skcara._engine.neighbors import among_neighbors
from skcara._engine.problem import Problem, Targets, check_init
from skcara._estimators.changes import Snapshot, are_identical, describe_changes, summarize
from skcara._hulls import Dictionary
from skcara._hulls.scaling import require_room
from skcara._result import Decomposition
from skcara._typing import Array, Floats, Ints, Matrix
from skcara._validation import check_finite, documented, warn
from skcara._validation.arrays import check_matrix, check_targets
from skcara._validation.containers import in_memory, is_table
from skcara._validation.labels import check_same_features, feature_labels, row_names
from skcara._validation.measured import check_allowed, check_feature_weights, skipping_dead_features
from skcara._validation.options import DECLARED, Options, check_options

_PICKLED = ("_atom_names", "_feature_labels", "_feature_weights", "_fitted_with")
# These are rebuilt on the first call after unpickling.
_NOT_PICKLED = ("_prepared", "_locked", "_last_check")
# From scikit-learn 1.10, metadata routing passes `sample_weight` to each method that takes it.
_AutoRequest: Any = getattr(metadata_routing, "AutoRequestMixin", object)


class Estimator(BaseEstimator, _AutoRequest):
    """The base of every estimator: it stores parameters, and undoes a fit that fails."""

    _fitted_in_private: tuple[str, ...] = ("_feature_labels",)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("skcara."):
            cls._parameters = frozenset(inspect.signature(cls.__init__).parameters)

    def _arguments(self) -> dict[str, Any]:
        """Return our parameters. One that a user's subclass adds may have the name of an option."""
        return {name: value for name, value in vars(self).items() if name in self._parameters}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give each parameter that an older pickle lacks its default."""
        parameters = inspect.signature(type(self)).parameters
        defaults = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
        super().__setstate__(defaults | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._arguments().get("nan_policy") == "omit"
        return tags

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store the arguments of `__init__`."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def _afresh(self, fit: Callable[..., None], *arguments: Any) -> Any:
        """Remove the results of an earlier fit, and those of this one if it fails. Return self."""
        self._forget()
        try:
            fit(*arguments)
        except BaseException:
            self._forget()
            raise
        return self

    def _forget(self) -> None:
        for name in list(vars(self)):
            if name.endswith("_") or name in self._fitted_in_private:
                delattr(self, name)


class AtomModel(Estimator):
    """An estimator that holds atoms, and decomposes targets on them.

    `ArchetypalAnalysis` learns its atoms, has its own `_options`, and codes at eps=0. The others
    take theirs through `_take_atoms`, and have the options that `DECLARED` lists.
    """

    _fitted_in_private: tuple[str, ...] = (*_NOT_PICKLED, *_PICKLED)
    _atoms_attribute = "atoms_"
    _atom_names: Array | None = None
    _feature_labels: list[Any] | None = None
    _feature_weights: Floats | None = None
    _fitted_with: dict[str, Any] | None = None  # See `summarize`.
    _last_check: tuple[Snapshot, str | None] | None  # The parameters, and the warning they get.
    _prepared: Dictionary | None
    _locked: list[Any]  # The `_parts` of the atoms when they were made read-only.

    def _options(self, **extra: Any) -> Options:
        if (fitted := self._fitted_with) is None:
            return Options.among(self._arguments(), **extra)
        # The engine rescales a relative eps for missing values, so it needs the fitted flag.
        relative = fitted["relative"] or fitted["eps"] == "auto"
        options = Options.among(self._arguments(), eps=None, relative=relative, **extra)
        options.check_eps(fitted["eps"])
        return options

    @documented
    def decompose(
        self, X: Matrix, *, allowed: Matrix = None, certificate: bool = False, history: bool = False
    ) -> Decomposition:
        """Return the weights of each target with their error, lower bound and status.

        {takes_targets}
        {options}

        Returns
        -------
        Decomposition
            Its weights are always sparse and in float64.
        """
        problem = self._pose(X, allowed)
        return problem.named(self._decompose(problem, certificate=certificate, history=history))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, self._atoms_attribute)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: v for name, v in super().__getstate__().items() if name not in _NOT_PICKLED}
        return state | ({"_format": 4} if "_metadata_request" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_atom_labels" in state:  # Their name in version 0.1.0.
            state = {"_atom_names": state.pop("_atom_labels"), **state}
        if state.pop("_format", 3) < 4 and {"atoms", "_metadata_request"} <= state.keys():
            fit = state["_metadata_request"].fit  # Until 0.4.0, a coder's False meant "not set".
            fit.add_request(param="sample_weight", alias=fit.requests.get("sample_weight") or WARN)
        super().__setstate__(state)
        if self.__sklearn_is_fitted__():
            for name in self._fitted_in_private:  # Older versions stored fewer of them.
                setattr(self, name, state.get(name))
            if self._fitted_with is None and "eps_" in state:
                self._fitted_with = summarize(self)
            self._lock_atoms()

    @property
    def _atoms(self) -> Matrix:
        return getattr(self, self._atoms_attribute)

    @property
    def _dictionary(self) -> Dictionary:
        prepared, atoms = self._prepared, self._atoms
        if not are_identical(_parts(atoms), self._locked):
            # The user replaced or edited them and may do so again, so nothing is kept.
            return self._prepare(check_matrix(atoms, self._atoms_attribute, finite=False))
        # How feature weights scale the atoms depends on p.
        is_weighted = prepared is not None and prepared.feature_weights is not None
        if prepared is None or (is_weighted and prepared.p != self._options().p):
            self._prepared = prepared = self._prepare(atoms, accepted=True)
        return prepared

    def _prepare(self, atoms: Matrix, labelled: Any = None, accepted: bool = False) -> Dictionary:
        """Atoms that `fit` has `accepted` keep their NaN columns, whatever `nan_policy` is now."""
        policy = "omit" if accepted else self.nan_policy
        weights = skipping_dead_features(self._feature_weights, atoms, "atoms", policy, labelled)
        p = 2.0 if weights is None else self._options().p
        return Dictionary(atoms, feature_weights=weights, p=p, folds=True)

    def _set_atoms(self, atoms: Matrix, labelled: Any = None) -> None:
        """Take `atoms` without a copy. `labelled` names their rows and columns in an error."""
        self._prepared = self._prepare(atoms, labelled)
        setattr(self, self._atoms_attribute, atoms)
        self._lock_atoms()

    def _lock_atoms(self) -> None:
        """Make the atoms read-only, since an edit would not reach the prepared copy."""
        is_csr = sparse.issparse(atoms := self._atoms) and atoms.format == "csr"
        if not (type(atoms) is np.ndarray or (is_csr and atoms.has_canonical_format)):
            self._locked = []  # The user set these, so each call checks and prepares them.
            return
        self._locked = _parts(atoms)
        for part in *self._locked, self._atom_names:  # Every result shares the names.
            if isinstance(part, np.ndarray):
                part.flags.writeable = False

    def _warn_of_changes(self) -> None:
        if self._fitted_with is None:
            return
        now, last = Snapshot.of(self), self._last_check
        if last is None or not now.matches(last[0]):
            self._last_check = last = now, describe_changes(self, self._fitted_with)
        if last[1]:
            warn(last[1])

    def _check_rows(self, X: Matrix, *, reset: bool) -> Matrix:
        """Check the names and number of features. Targets are checked for NaN as they are read."""
        if type(X) is np.ndarray and not reset and not hasattr(self, "feature_names_in_"):
            rows = check_matrix(X, "X", finite=False)
            if rows.shape[1] == self.n_features_in_:  # This skips a third of a small call's time.
                return rows
        rows, labels = check_features(self, X, self.nan_policy, reset=reset, targets=not reset)
        if reset:
            self._feature_labels = labels
            check_finite(rows, "X", self.nan_policy, X)
        return rows

    def _check_training_rows(self, X: Matrix) -> Matrix:
        """Check the parameters, and then the rows given to `fit`."""
        check_options(self._arguments())
        self._options()
        return self._check_rows(X, reset=True)

    def _take_rows(self, rows: Matrix, X: Matrix, kept: Ints | None) -> None:
        """Make atoms of the training rows, or of those `kept`, whose positions then name them."""
        names = row_names(X)
        if kept is not None:
            rows, names = rows[kept], kept if names is None else names[kept]
        self._take_atoms(rows, names, X)

    def _take_atoms(self, atoms: Matrix, names: Array | None, given: Matrix) -> None:
        self._atom_names, self._feature_weights = names, None
        if self.feature_weights is not None:
            n_features, labels = atoms.shape[1], self._feature_labels
            self._feature_weights = check_feature_weights(self.feature_weights, n_features, labels)
        self._set_atoms(_private_copy(atoms), given)
        options = self._options()
        check_init(self._dictionary, options)
        self.n_atoms_ = atoms.shape[0]
        self.eps_ = options.tolerance(self.eps, self._dictionary.radius(options.p))
        self._fitted_with, self._last_check = summarize(self), (Snapshot.of(self), None)

    def _pose(self, X: Matrix, allowed: Matrix = None) -> Problem:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        self._warn_of_changes()
        rows, dictionary = self._check_rows(X, reset=False), self._dictionary
        names = self._atom_names
        if names is not None and len(names) != dictionary.n_atoms:  # The user set the atoms.
            names = None
        if allowed is not None:
            allowed = check_allowed(allowed, X, dictionary.n_atoms, names)
        problem = Problem(dictionary, Targets(rows, None, None, allowed), X, names)
        if "n_neighbors" not in self._parameters or self.n_neighbors is None:
            return problem
        DECLARED["n_neighbors"].check("n_neighbors", self.n_neighbors)
        return among_neighbors(problem, self._options(), self.n_neighbors)

    def _decompose(self, problem: Problem, checks: bool = True, **extra: Any) -> Decomposition:
        eps = self.eps_ if "eps" in self._parameters else 0.0
        return decompose(problem, self._options(**extra), [eps], checks)[0]


def check_features(
    estimator: Estimator, X: Matrix, nan_policy: str | None, *, reset: bool, targets: bool = False
) -> tuple[Matrix, list[Any] | None]:
    """Return the rows and the labels of their columns, which must be those seen in `fit`.

    scikit-learn keeps only distinct strings: not years, for example, nor labels that repeat.
    """
    X = in_memory(X)
    labels = feature_labels(X)
    check = check_targets if targets else partial(check_matrix, name="X", finite=False)
    if labels is None:
        rows = check(X, nan_policy=nan_policy)
        return validate_data(estimator, rows, reset=reset, skip_check_array=True), None
    # Names are checked first: reindexing by wrong names leaves NaN, a less telling error.
    seen = None if reset else getattr(estimator, "_feature_labels", None)
    in_text = hasattr(estimator, "feature_names_in_") and is_table(X)
    are_names = all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels)
    if not (in_text and are_names):
        check_same_features(labels, seen, frames=in_text)
    rows = check(X, nan_policy=nan_policy)
    validate_data(estimator, X if are_names else rows, reset=reset, skip_check_array=True)
    return rows, labels


def _parts(atoms: Matrix) -> list[Any]:
    """Return the objects of which one is replaced by any edit that read-only arrays allow."""
    if type(atoms) is not np.ndarray and sparse.issparse(atoms) and atoms.format == "csr":
        return [atoms, atoms.data, atoms.indices, atoms.indptr, atoms.shape]
    return [atoms]


def _private_copy(atoms: Matrix) -> Matrix:
    require_room(atoms)
    dtype = np.float32 if atoms.dtype.type is np.float32 else np.float64
    if not sparse.issparse(atoms):
        return np.array(atoms, dtype, order="C")
    copy = atoms.astype(dtype, copy=True)
    copy.sum_duplicates()
    return copy
