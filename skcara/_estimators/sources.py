"""Where atoms come from: the complete training rows, or an estimator that learns them."""

import os
import sys
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.validation import check_memory

from skcara._engine.diagnostics import are_directions, missed_a_scaler
from skcara._runtime.replay import record_warnings, replay_warnings
from skcara._typing import Ints, Matrix
from skcara._validation import nonfinite, warn
from skcara._validation.arrays import as_floats, shape_of
from skcara._validation.containers import in_memory, is_table, values_of
from skcara._validation.labels import feature_labels, is_tabular, row_names

_ATOM_ATTRIBUTES = ("archetypes_", "cluster_centers_", "components_")
# Models of rows as non-negative sums of components, in which a component's length is arbitrary.
# They are named, since importing sklearn.decomposition would slow every import of this package.
_FREE_SCALE = {"NMF", "MiniBatchNMF", "LatentDirichletAllocation"}


def is_estimator(atoms: Any) -> bool:
    return callable(getattr(atoms, "fit", None))  # A frame may have a column called fit.


def is_frozen(atoms: Any) -> bool:
    return isinstance(atoms, FrozenEstimator)


def atoms_of(estimator: Any) -> Matrix:
    for attribute in _ATOM_ATTRIBUTES:
        if hasattr(estimator, attribute):
            return getattr(estimator, attribute)
    raise ValueError(
        f"atoms={type(estimator).__name__}(...) gives no atoms: once fitted it has none of "
        f"{', '.join(_ATOM_ATTRIBUTES)}. Use an estimator such as ArchetypalAnalysis, KMeans "
        "or NMF, or pass an array."
    )


def complete_rows(rows: Matrix, X: Matrix, consequence: str, learner: Any = None) -> Ints | None:
    """Return the training rows that lack no feature which another has, or None if all do.

    An atom may lack only the features that all atoms lack. Other rows are set aside, so that data
    with missing values can be cross-validated. If they are half or more, the data are refused.
    """
    if nonfinite.is_finite(rows):
        return None
    dead, incomplete = nonfinite.dead_and_incomplete(rows)
    if not incomplete.any():
        return None
    place = nonfinite.where(incomplete, nonfinite.count(rows, np.isnan)[1] * ~dead, X)
    found = f"X has NaN in {place}, but atoms may lack only the features that all of them lack"
    remedy = "Fill the entries in, or drop those columns"
    if hasattr(learner, "nan_policy"):
        remedy = f"Set nan_policy='omit' on the {type(learner).__name__} too"
    if 2 * incomplete.sum() >= len(incomplete):
        raise ValueError(f"{found}, and too few rows are complete to {consequence}. {remedy}.")
    warn(f"{found}. So only the complete rows are used to {consequence}. {remedy}, to use all.")
    return np.flatnonzero(~incomplete)


def learn_atoms(
    learner: Any, rows: Matrix, X: Matrix, y: Any, params: dict[str, Any], memory: Any
) -> tuple[Any, Matrix]:
    """Return a fitted clone of the learner, and its atoms. `rows` is `X` as a checked matrix.

    A learner that cannot take NaN gets only the complete rows, without the columns that are NaN
    throughout. Its atoms are then NaN in those columns.
    """
    if is_frozen(learner):
        return learner.fit(X, y), atoms_of(learner)
    is_live, y, params = None, in_memory(y), {name: in_memory(at) for name, at in params.items()}
    # Other libraries would ignore a mask, and fail on sparse columns of different types.
    if np.ma.isMaskedArray(X) or (sparse.issparse(rows) and is_table(X) and len({*X.dtypes}) > 1):
        X = rows
    has_tags = hasattr(learner, "__sklearn_tags__")
    if not (nonfinite.is_finite(rows) or (has_tags and get_tags(learner).input_tags.allow_nan)):
        if (kept := complete_rows(rows, X, "learn the atoms", learner)) is not None:
            y = _select(y, kept, rows)
            params = {name: _select(value, kept, rows) for name, value in params.items()}
            rows, X = rows[kept], _select(X, kept, rows) if is_tabular(X) else rows[kept]
        if (dead := nonfinite.dead_and_incomplete(rows)[0]).any():
            is_live = ~dead
            X = rows = rows[:, np.flatnonzero(is_live)]
    if memory is None:
        fitted = clone(learner).fit(X, y, **params)
    else:
        fitted = _cached_fit(clone(learner), rows, X, y, params, memory)
    if is_live is None:
        return fitted, atoms_of(fitted)
    return fitted, nonfinite.with_dead_features(as_floats(atoms_of(fitted)), is_live)


def describe_mismatch(atoms: Matrix, learner: Any, rows: Matrix, fit_scale: bool) -> str | None:
    """Return a warning if the atoms do not seem to be points in the training rows' units."""
    model = learner.estimator if is_frozen(learner) else learner
    name, has_components = type(model).__name__, hasattr(model, "components_")
    is_centred = has_components and hasattr(model, "mean_")
    is_free = any(kind.__name__ in _FREE_SCALE for kind in type(model).__mro__)
    is_free = is_free or (getattr(model, "fit_scale", False) and are_directions(atoms, rows))
    if is_free and not fit_scale:
        return (
            f"The atoms that {name} learns have an arbitrary length, so their hull does not follow "
            "the data and the weights say little. Set fit_scale=True on the coder, which fits "
            "each target by a multiple of a convex combination."
        )
    if is_centred or (has_components and not fit_scale and are_directions(atoms, rows)):
        return (
            f"The components of {name} are directions, not points in the units of X, so their hull "
            "does not follow the data. Use atoms=ArchetypalAnalysis(...) or atoms=KMeans(...), and "
            "put a change of basis such as PCA before this step."
        ) + ("" if is_centred else " If rows are non-negative sums of them, set fit_scale=True.")
    if (learner is None or is_frozen(learner)) and missed_a_scaler(atoms, rows, fit_scale):
        return (
            "X seems to have been through a scaler, and the atoms to be in other units. A pipeline "
            "does not transform atoms that are given as an array or frozen. Scale them as X is "
            "scaled, or learn them with atoms=ArchetypalAnalysis(...)."
        )
    return None


def _cached_fit(learner: Any, rows: Matrix, X: Matrix, y: Any, params: Any, memory: Any) -> Any:
    """Fit the learner or load that fit, and give its warnings in either case."""

    # For a function that it has met before, joblib leaves a new folder without the record of its
    # code, and the next process then misses the cache. So this is a new function each time.
    def fit(learner: Any, key: Any) -> tuple[Any, Any]:
        return record_warnings(lambda: learner.fit(X, y, **params))

    data = type(X).__name__, _contents(rows), feature_labels(X), row_names(X)
    versions = [sys.modules[name].__version__ for name in ("skcara", "sklearn")]
    key = versions, data, _contents(y), {name: _contents(value) for name, value in params.items()}
    memory = check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)
    fitted, caught = memory.cache(fit)(learner, key)
    replay_warnings(caught)
    return fitted


def _contents(value: Any) -> Any:
    """Return what to hash. joblib would skip a mask, and include a sparse matrix's cached flags."""
    if sparse.issparse(value):
        value = value.tocsr()
        return value.shape, value.data, value.indices, value.indptr
    if np.ma.isMaskedArray(value):
        return value.data, np.ma.getmaskarray(value)
    if hasattr(type(value), "__array__"):  # It may only refer to a file, as xarray's and h5py's do.
        return np.asarray(values_of(value)), feature_labels(value), row_names(value)
    return value


def _select(value: Any, kept: Ints, rows: Matrix) -> Any:
    """Return the kept entries of whatever has one for each row."""
    return _safe_indexing(value, kept) if shape_of(value)[:1] == rows.shape[:1] else value
