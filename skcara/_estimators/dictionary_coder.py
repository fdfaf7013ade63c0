"""What the approximator and the projector share: where their atoms come from, and their options."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone

from skcara._engine.blocks import Targets
from skcara._engine.decompose import check_init
from skcara._estimators.base import ConvexCoder
from skcara._hulls.storage import require_room
from skcara._input.arrays import check_matrix
from skcara._input.constraints import FLAG
from skcara._input.labels import check_same_features, feature_labels, row_labels
from skcara._input.options import EPS, Options
from skcara._typing import Array, Matrix

_ATOM_ATTRIBUTES = ("archetypes_", "cluster_centers_", "components_")


class DictionaryCoder(ConvexCoder):
    _atoms_attribute = "atoms_"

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
        refine: bool = False,
        atoms: Any = None,
        leave_one_out: bool = False,
        sparse_output: bool = True,
        n_jobs: int | None = None,
        verbose: bool | int = False,
    ) -> None:
        self.p = p
        self.eps = eps
        self.relative = relative
        self.solver = solver
        self.step = step
        self.init = init
        self.max_atoms = max_atoms
        self.max_steps = max_steps
        self.refine = refine
        self.atoms = atoms
        self.leave_one_out = leave_one_out
        self.sparse_output = sparse_output
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Matrix, y: Any = None) -> Any:
        """Take or learn the atoms. No target is solved for yet.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The atoms themselves if `atoms` is None, and otherwise the training rows.
        y : array-like, default=None
            Passed on to an `atoms` estimator, and otherwise ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._afresh():
            self._fit(X, y)
        return self

    def fit_transform(self, X: Matrix, y: Any = None) -> Matrix:
        """Fit, and return the weights of the same rows.

        With ``atoms=None`` each row is an atom and codes itself, unless `leave_one_out` is set.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to fit on and to code.
        y : array-like, default=None
            Passed on to an `atoms` estimator, and otherwise ignored.

        Returns
        -------
        sparse matrix or ndarray of shape (n_samples, n_atoms)
            The weights, as from `transform`.
        """
        rows = self.fit(X, y)._check_targets(X)
        return self._weights(Targets(rows, leave_one_out=self.leave_one_out))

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
        return getattr(self, "_atom_labels", numbered).copy()

    def _options(self, **extra: Any) -> Options:
        return Options(
            p=self.p,
            solver=self.solver,
            step=self.step,
            init=self.init,
            max_atoms=self.max_atoms,
            max_steps=self.max_steps,
            refine=self.refine,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
            **extra,
        )

    def _tolerance(self) -> float:
        return self.eps_

    def _fit(self, X: Matrix, y: Any) -> None:
        options = self._check_parameters()
        rows = self._check_rows(X, reset=True)
        if self.leave_one_out and rows.shape[0] < 2:
            raise ValueError("leave_one_out=True needs at least 2 rows, but X has 1 sample.")
        if self.atoms is None:
            source, atoms = X, rows
        else:
            source = self._learn_atoms(X, y) if _is_estimator(self.atoms) else self.atoms
            atoms = self._check_atoms(source)
        self._set_atoms(_private_copy(atoms))
        check_init(self._dictionary, options)
        if (labels := _string_labels(row_labels(source))) is not None:
            self._atom_labels = labels
        self.n_atoms_ = atoms.shape[0]
        self.eps_ = options.tolerance(self.eps, self.relative, self._dictionary.radius(options.p))

    def _check_parameters(self) -> Options:
        EPS.check("eps", self.eps)
        for name in ("relative", "leave_one_out", "sparse_output"):
            FLAG.check(name, getattr(self, name))
        if isinstance(self.atoms, type):
            name = self.atoms.__name__
            raise ValueError(f"atoms is the class {name}. Pass an instance: {name}(...).")
        if self.leave_one_out and self.atoms is not None:
            raise ValueError(
                "leave_one_out=True codes each row by the other rows, so it needs atoms=None."
            )
        return self._options()

    def _learn_atoms(self, X: Matrix, y: Any) -> Matrix:
        self.atoms_estimator_ = clone(self.atoms).fit(X, y)
        for attribute in _ATOM_ATTRIBUTES:
            if hasattr(self.atoms_estimator_, attribute):
                return getattr(self.atoms_estimator_, attribute)
        raise ValueError(
            f"atoms={type(self.atoms).__name__}(...) gives no atoms: once fitted it has none of "
            f"{', '.join(_ATOM_ATTRIBUTES)}. Use an estimator such as ArchetypalAnalysis, KMeans "
            "or NMF, or pass an array."
        )

    def _check_atoms(self, source: Any) -> Matrix:
        """Check atoms that were given or learned against the features of the data."""
        if not sparse.issparse(source) and np.ndim(source) == 0:
            raise ValueError(
                f"atoms must be None, a matrix or an estimator; got atoms={source!r}. "
                "For a domain, use the functions approximate and project."
            )
        atoms = check_matrix(source, "atoms")
        if atoms.shape[1] != self.n_features_in_:
            raise ValueError(
                f"The atoms have {atoms.shape[1]} features, but X has {self.n_features_in_}. "
                "Atoms are rows, and must pass through the same preprocessing as X."
            )
        learned = getattr(getattr(self, "atoms_estimator_", None), "feature_names_in_", None)
        labels = feature_labels(source) or (None if learned is None else list(learned))
        check_same_features(self._feature_labels, labels)
        return atoms


def _is_estimator(atoms: Any) -> bool:
    return callable(getattr(atoms, "fit", None))  # A frame may have a column called fit.


def _private_copy(atoms: Matrix) -> Matrix:
    require_room(atoms)
    dtype = np.float32 if atoms.dtype.type is np.float32 else np.float64
    if not sparse.issparse(atoms):
        return np.array(atoms, dtype, order="C")
    copy = atoms.astype(dtype, copy=True)
    copy.sum_duplicates()
    return copy


def _string_labels(labels: Any) -> Array | None:
    """Return a frame's labels if they can name columns: all strings, and all different."""
    if labels is None:
        return None
    if all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels):
        return np.array(list(labels), dtype=object)
    return None
