"""From the user's matrices to a checked problem: a hull, its targets, and the names of both."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skcara._hulls import Dictionary, Hull, OracleHull, feature_scale_of
from skcara._result import Decomposition
from skcara._sparsify.caratheodory import reduce_row
from skcara._typing import CSR, Array, Floats, Ints, Matrix
from skcara._validation import arrays, as_floats, check_finite, check_matrix, in_memory, labels
from skcara._validation.labels import feature_labels, row_names
from skcara._validation.measured import check_allowed, check_feature_weights, skipping_dead_features
from skcara._validation.options import Options


class Targets(NamedTuple):
    """Targets, and what else has a row for each of them.

    `allowed` is a boolean array or canonical CSR. With `leave_one_out`, target i may not use atom
    `offset + i`.
    """

    X: Matrix
    start: CSR | None = None
    feature_weights: Matrix = None
    allowed: Matrix = None
    leave_one_out: bool = False
    offset: int = 0

    def rows(self, rows: slice) -> "Targets":
        parts = (None if part is None else part[rows] for part in self[:4])
        return Targets._make([*parts, self.leave_one_out, self.offset + rows.start])


class Problem(NamedTuple):
    """`given` is the targets as the user passed them, with any labels that they have."""

    hull: Hull
    targets: Targets
    given: Matrix = None
    atom_names: Array | None = None

    def named(self, result: Decomposition) -> Decomposition:
        target_names = row_names(self.given)
        if self.atom_names is None and target_names is None:
            return result
        return replace(result, atom_names=self.atom_names, target_names=target_names)

    def dense_targets(self, rows: Ints | slice, options: Options) -> tuple[Floats, Floats]:
        """Return these targets in the hull's features, and the factors of their own norms."""
        X, weights = self.targets.X[rows], self.targets.feature_weights
        if self.hull.folding:
            X = self.hull.folding.targets(X, options.p, omit=options.nan_policy == "omit")
        X = as_floats(X)
        factors = 1.0 if weights is None else feature_scale_of(weights[rows], options.p)
        return X, ~np.isnan(X) * factors


def pose(
    X: Any, V: Any, options: Options, feature_weights: Any, allowed: Any = None, start: Any = None
) -> Problem:
    """Check the arguments of a function against each other. An estimator has its own `_pose`."""
    labels.check_same_columns(X, V)
    rows = arrays.check_targets(X, options.nan_policy, single_row=True)
    n_targets, n_features = rows.shape
    shared = own = None
    if feature_weights is not None:
        columns = labels.telling(feature_labels(X), feature_labels(V))
        weights = check_feature_weights(feature_weights, n_features, columns, X)
        shared, own = (weights, None) if weights.ndim == 1 else (None, weights)
    if isinstance(V, type):
        raise ValueError(f"V is the class {V.__name__}. Pass an instance: {V.__name__}(...).")
    if arrays.is_domain(V):
        domain = OracleHull(V, n_features, shared, options.p)
        domain.check_supports(options, has_mask=allowed is not None, has_start=start is not None)
        return Problem(domain, Targets(rows, None, own), X)
    hull = _dictionary(V, n_features, shared, options, folds=own is None and sparse.issparse(rows))
    names = row_names(V)
    if allowed is not None:
        allowed = check_allowed(allowed, X, hull.n_atoms, names)
    if start is not None:
        labels.check_same_atoms(start, "init", names)
        start = _warm_start(start, hull, n_targets, options)
    return Problem(hull, Targets(rows, start, own, allowed), X, names)


def _dictionary(V: Any, n_features: int, weights: Any, options: Options, folds: bool) -> Dictionary:
    if np.ndim(V := in_memory(V)) == 0:
        wanted = "a matrix of atoms, or a domain with a method oracle(directions)"
        raise ValueError(f"V must be {wanted}; got {type(V).__name__}.")
    atoms = check_matrix(V, "V", finite=False, nan_policy=options.nan_policy)
    if atoms.shape[1] != n_features:
        raise ValueError(
            f"X has {n_features} features, but the atoms in V have {atoms.shape[1]}. "
            "Targets and atoms are both rows."
        )
    if weights is not None or options.nan_policy == "omit":
        weights = skipping_dead_features(weights, atoms, "V", options.nan_policy, V)
    try:
        return Dictionary(atoms, feature_weights=weights, p=options.p, folds=folds)
    except ValueError:
        check_finite(atoms, "V", options.nan_policy, V)  # To name the entries by their labels.
        raise


def check_init(hull: Hull, options: Options) -> None:
    if not isinstance(options.init, str) and options.init >= hull.n_atoms:
        raise ValueError(f"init={options.init} is out of range for {hull.n_atoms} atoms.")


def _warm_start(init: Matrix, dictionary: Dictionary, n_targets: int, options: Options) -> CSR:
    """Return `init` with few enough atoms in each row for the solver to start from."""
    start = arrays.check_weights(init, "init", dictionary.n_atoms)
    if start.shape[0] != n_targets:
        raise ValueError(f"init has {start.shape[0]} rows, but X has {n_targets}.")
    # A feature that the norm skips may be NaN in the source.
    atoms = dictionary.source if dictionary.feature_weights is None else dictionary.rows
    most = min(dictionary.largest_face, options.max_atoms or dictionary.largest_face)
    for row in np.flatnonzero(np.diff(start.indptr) > most):
        entries = slice(start.indptr[row], start.indptr[row + 1])
        support, weights = start.indices[entries], start.data[entries]
        if len(support) > dictionary.largest_face:
            support, weights = reduce_row(support, weights, atoms)
        heaviest = np.argsort(-weights, kind="stable")[:most]
        kept = np.searchsorted(start.indices[entries], support[heaviest])
        weights = weights[heaviest] / weights[heaviest].sum()
        start.data[entries] = 0.0
        start.data[entries][kept] = weights
    start.eliminate_zeros()
    return start
