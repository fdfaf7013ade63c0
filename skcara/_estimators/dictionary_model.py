"""What the coders and the predictors share: atoms that are given, and the declared options."""

from typing import Any

import numpy as np
from scipy import sparse

from skcara._engine.run import check_init
from skcara._estimators.model import AtomModel
from skcara._hulls.storage import require_room
from skcara._typing import Array, Ints, Matrix
from skcara._validation import gaps
from skcara._validation.labels import row_names
from skcara._validation.measured import check_feature_weights
from skcara._validation.options import DECLARED, Options, check_options
from skcara._validation.warning import warn


class DictionaryModel(AtomModel):
    eps: float | str
    feature_weights: Any

    _atoms_attribute = "atoms_"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what version 0.1.0 did not store."""
        names = [name for name in self._get_param_names() if name in DECLARED]
        state = {name: DECLARED[name].default for name in names} | state
        if "atoms_" in state:
            labels = state.pop("_atom_labels", None)
            state = {"_atom_names": labels, "_feature_weights": None} | state
        super().__setstate__(state)

    def _options(self, **extra: Any) -> Options:
        return Options.among(vars(self), **extra)

    def _tolerance(self) -> float:
        return self.eps_

    def _check_training_rows(self, X: Matrix) -> Matrix:
        """Check the parameters, and then the rows given to `fit`."""
        check_options(vars(self))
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


def complete_rows(rows: Matrix, X: Matrix, consequence: str) -> Ints | None:
    """Return the training rows that lack no feature which another has, or None if all do.

    An atom can have no gap of its own. A few such rows are set aside, so that data with gaps can
    be cross-validated. Without most of the rows, it would be another model.
    """
    if gaps.is_finite(rows):
        return None
    dead, incomplete = gaps.dead_and_incomplete(rows)
    if not incomplete.any():
        return None
    found = (
        f"X has NaN in {gaps.where(incomplete, gaps.count(rows, np.isnan)[1] * ~dead, X)}, but "
        "atoms may lack only the features that all of them lack"
    )
    remedy = "Fill the entries in, or drop those columns"
    if 2 * incomplete.sum() >= len(incomplete):
        raise ValueError(f"{found}, and too few rows are complete to {consequence}. {remedy}.")
    warn(f"{found}. So only the complete rows are used to {consequence}. {remedy}, to use all.")
    return np.flatnonzero(~incomplete)


def _private_copy(atoms: Matrix) -> Matrix:
    require_room(atoms)
    dtype = np.float32 if atoms.dtype.type is np.float32 else np.float64
    if not sparse.issparse(atoms):
        return np.array(atoms, dtype, order="C")
    copy = atoms.astype(dtype, copy=True)
    copy.sum_duplicates()
    return copy
