"""What every estimator does once it has atoms: code targets with them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skcara._engine.blocks import Targets
from skcara._engine.decompose import decompose
from skcara._engine.errors import errors
from skcara._hulls import Dictionary
from skcara._input.arrays import check_matrix
from skcara._input.constraints import FLAG
from skcara._input.docs import documented
from skcara._input.labels import check_same_atoms, check_same_features, feature_labels
from skcara._input.options import Options
from skcara._machine.memory import require_memory
from skcara._result import Decomposition
from skcara._typing import Floats, Matrix


class ConvexCoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A subclass says where its atoms are, and with which options and tolerance to use them."""

    sparse_output: bool
    _atoms_attribute: str

    def _options(self, **extra: bool) -> Options:
        raise NotImplementedError

    def _tolerance(self) -> float:
        raise NotImplementedError

    def transform(self, X: Matrix) -> Matrix:
        """Return the convex weights of each target.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_targets, n_features)
            The targets.

        Returns
        -------
        sparse matrix or ndarray of shape (n_targets, n_atoms)
            Non-negative rows that sum to 1, in float32 if `X` is and otherwise in float64.
        """
        return self._weights(Targets(self._check_targets(X)))

    def inverse_transform(self, W: Matrix) -> Matrix:
        """Return the points that weights stand for.

        Parameters
        ----------
        W : array-like or sparse matrix of shape (n_targets, n_atoms)
            The weights.

        Returns
        -------
        ndarray or sparse matrix of shape (n_targets, n_features)
            The weights times the atoms, which is sparse only if both are.
        """
        check_is_fitted(self)
        if hasattr(W, "columns"):
            names = self.get_feature_names_out()
            # The user may have renamed atoms that were only numbered.
            if hasattr(self, "_atom_labels") or set(names) == set(W.columns):
                check_same_atoms(W, "W", names)
        W = check_matrix(W, "W")
        if W.shape[1] != self._n_features_out:
            raise ValueError(
                f"W has {W.shape[1]} columns, but there are {self._n_features_out} atoms."
            )
        return W @ self._atoms

    @documented
    def decompose(
        self, X: Matrix, *, certificate: bool = False, history: bool = False
    ) -> Decomposition:
        """Return the weights of each target with their error, lower bound and status.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_targets, n_features)
            The targets.
        {certificate}
        {history}

        Returns
        -------
        Decomposition
            Its weights are always sparse and in float64.
        """
        targets = Targets(self._check_targets(X))
        return self._decompose(targets, certificate=certificate, history=history)

    def score(self, X: Matrix, y: Any = None) -> float:
        """Return minus the mean squared ℓ2 error, whatever `p` is, so that scores compare.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_targets, n_features)
            The targets.
        y : None
            Ignored.

        Returns
        -------
        float
            Minus the mean over the targets of the squared ℓ2 distance to their combinations.
        """
        X = self._check_targets(X)
        return -float(np.mean(errors(self._decompose(Targets(X)), X, 2.0) ** 2))

    def score_samples(self, X: Matrix) -> Floats:
        """Return minus the ℓp error of each target.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_targets, n_features)
            The targets.

        Returns
        -------
        ndarray of shape (n_targets,)
            Lower for targets that the atoms explain less well.
        """
        return -self.decompose(X).error

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, self._atoms_attribute)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_prepared"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.__sklearn_is_fitted__():
            self._set_atoms(self._atoms)

    @property
    def _atoms(self) -> Matrix:
        return getattr(self, self._atoms_attribute)

    @property
    def _n_features_out(self) -> int:
        return self._atoms.shape[0]

    @property
    def _dictionary(self) -> Dictionary:
        if self._prepared.source is self._atoms:
            return self._prepared
        return Dictionary(check_matrix(self._atoms, self._atoms_attribute))  # The user set them.

    @contextmanager
    def _afresh(self) -> Iterator[None]:
        """Fit with nothing left of an earlier fit, and leave nothing of this one if it fails."""
        self._forget()
        try:
            yield
        except BaseException:
            self._forget()
            raise

    def _forget(self) -> None:
        for name in list(vars(self)):
            if name.endswith("_") or name in ("_prepared", "_atom_labels", "_feature_labels"):
                delattr(self, name)

    def _set_atoms(self, atoms: Matrix) -> None:
        """Take over `atoms`. They become read-only, or the prepared copy could go stale."""
        self._prepared = Dictionary(atoms)
        (atoms.data if sparse.issparse(atoms) else atoms).flags.writeable = False
        setattr(self, self._atoms_attribute, atoms)

    def _check_rows(self, X: Matrix, *, reset: bool) -> Matrix:
        """Check the names and number of features. Targets are checked for NaN as they are read."""
        if type(X) is np.ndarray and not reset and not hasattr(self, "feature_names_in_"):
            rows = check_matrix(X, "X", finite=False)
            if rows.shape[1] == self.n_features_in_:  # A third of a small call is saved here.
                return rows
        if reset:  # scikit-learn keeps only labels that are strings, and not years, for example.
            self._feature_labels = feature_labels(X)
        if hasattr(X, "columns"):  # Wrong names say more than the NaN that reindexing leaves.
            validate_data(self, X, reset=reset, skip_check_array=True)
            check_same_features(feature_labels(X), getattr(self, "_feature_labels", None))
            return check_matrix(X, "X", finite=reset)
        rows = check_matrix(X, "X", finite=reset)
        return validate_data(self, rows, reset=reset, skip_check_array=True)

    def _check_targets(self, X: Matrix) -> Matrix:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._check_rows(X, reset=False)

    def _decompose(self, targets: Targets, **extra: bool) -> Decomposition:
        return decompose(self._dictionary, targets, self._options(**extra), [self._tolerance()])[0]

    def _weights(self, targets: Targets) -> Matrix:
        self._check_output(targets.X.shape[0])
        weights = self._decompose(targets, float32=targets.X.dtype.type is np.float32).weights
        return weights if self.sparse_output else weights.toarray()

    def _check_output(self, n_targets: int) -> None:
        """Refuse an output that cannot be given, before any work is done for it."""
        FLAG.check("sparse_output", self.sparse_output)
        configured = getattr(self, "_sklearn_output_config", {})
        container = configured.get("transform", get_config()["transform_output"])
        if self.sparse_output and container != "default":
            raise ValueError(
                f"{container.capitalize()} output does not support sparse data. Set "
                f"sparse_output=False on {type(self).__name__}, or call its "
                "set_output(transform='default')."
            )
        if not self.sparse_output:
            require_memory(
                8 * n_targets * self._n_features_out,
                f"Dense weights for {n_targets:,} targets and {self._n_features_out:,} atoms",
                "Set sparse_output=True.",
            )
