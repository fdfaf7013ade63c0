"""Bounds and a ridge on convex coefficients w, posed as one more projection.

    minimise ‖X w − y‖² + alpha ‖w‖²  over  lower ≤ w ≤ upper, Σ w = 1

is the projection of [y, 0] onto the points [X w, w], with the feature weight `alpha` on the second
part. Without bounds their vertices are the columns, and can be listed. With bounds they form a
domain, whose linear oracle is the greedy solution of a continuous knapsack problem.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skcara._engine.problem import pose
from skcara._engine.run import decompose
from skcara._hulls.scaling import feature_scale_of
from skcara._numba.jit import compiled
from skcara._objectives import row_norms
from skcara._result import Decomposition
from skcara._typing import Floats, Ints, Matrix
from skcara._validation import nonfinite
from skcara._validation.arrays import as_floats, check_matrix
from skcara._validation.containers import shape_of
from skcara._validation.labels import check_labels, feature_labels
from skcara._validation.options import Options

# Ten bounds of 0.1 sum to 1 only to rounding, which stays under this.
_SUM_SLACK = 1e-14
# A coefficient this near to a bound is on it but for the solver's rounding.
_ON_BOUND = 1e-13
# With more columns than this, a ridge's identity matrix takes longer than the domain's solve.
_MOST_DENSE = 500


class Bounds(NamedTuple):
    """The least and the greatest value of each coefficient. They admit a sum of 1."""

    lower: Floats
    upper: Floats


class BoundedSimplex:
    """The domain of the points [w @ atoms, w], for the convex weights w within the bounds."""

    _is_polytope = True  # So eps=0 is solved as precisely as on listed atoms.

    def __init__(self, atoms: Matrix, bounds: Bounds) -> None:
        self.atoms, self.lower, self.room = atoms, bounds.lower, bounds.upper - bounds.lower
        self.spare = max(1 - math.fsum(bounds.lower), 0.0)

    def oracle(self, directions: Floats) -> Floats:
        """Give the spare weight to the atoms with the least scores, each up to its bound."""
        n_features = self.atoms.shape[1]
        scores = directions[:, :n_features] @ self.atoms.T + directions[:, n_features:]
        vertices = np.empty(directions.shape)
        weights = vertices[:, n_features:]
        _fill_in_order(scores.argsort(axis=1), self.lower, self.room, self.spare, vertices)
        vertices[:, :n_features] = weights @ self.atoms
        return vertices


@compiled
def _fill_in_order(order: Ints, lower: Floats, room: Floats, spare: float, out: Floats) -> None:
    """Write each row's weights into the last columns of `out`."""
    first = out.shape[1] - len(lower)
    for row in range(len(order)):
        left = spare
        for atom in order[row]:
            share = room[atom] if room[atom] < left else left
            out[row, first + atom] = lower[atom] + share
            left -= share


def check_bounds(given: Any, n_columns: int, labels: list[Any] | None) -> Bounds | None:
    """Return the bounds for each column, or None if they rule out no convex coefficients."""
    if given is None:
        return None
    is_pair = isinstance(given, (tuple, list)) or (type(given) is np.ndarray and given.ndim > 0)
    if not is_pair or len(given) != 2:
        raise ValueError(
            "bounds must be None or a pair (lower, upper), each a number or one for each column, "
            f"as in bounds=(0, 0.4); got bounds={given!r:.60}."
        )
    lower = _check_side(0 if given[0] is None else given[0], "lower", n_columns, labels)
    upper = _check_side(1 if given[1] is None else given[1], "upper", n_columns, labels)
    if (crossed := lower > upper).any():
        columns = nonfinite.located(crossed, "column", labels)
        raise ValueError(f"The bounds cross: lower is above upper for {columns}.")
    upper = np.minimum(upper, 1)
    least, most = math.fsum(lower), math.fsum(upper)
    if least > 1 + _SUM_SLACK or most < 1 - _SUM_SLACK:
        side, total, verb = ("lower", least, "Lower") if least > 1 else ("upper", most, "Raise")
        raise ValueError(
            f"The coefficients cannot sum to 1, since the {side} bounds of the {n_columns} columns "
            f"sum to {total:.15g}. {verb} them."
        )
    if least == 0 and most == n_columns:
        return None
    if least >= 1 - _SUM_SLACK:
        return Bounds(lower, lower)
    return Bounds(upper if most <= 1 + _SUM_SLACK else lower, upper)


def fit_within(
    bounds: Bounds | None,
    alpha: float,
    atoms: Matrix,
    targets: Floats,
    weights: Floats | None,
    options: Options,
    eps: float | str,
) -> Decomposition:
    """Return the decomposition on `atoms` whose error is the root of the objective."""
    weights = np.ones(atoms.shape[1]) if weights is None else weights
    groups: dict[bytes, list[int]] = {}  # Outputs with the same gaps have the same radius.
    for output, missing in enumerate(np.isnan(targets)):
        groups.setdefault(missing.tobytes(), []).append(output)
    parts, absolute = [], replace(options, relative=False, nan_policy="raise")
    atoms = atoms.tocsr() if sparse.issparse(atoms) else atoms
    for outputs in groups.values():
        counted = weights * ~np.isnan(targets[outputs[0]])
        filled = np.nan_to_num(targets[outputs])
        radius = pose(filled, atoms, options, counted).hull.radius(options.p) if eps else 0.0
        tolerance = options.tolerance(eps, radius)
        parts.append(_project(bounds, alpha, atoms, filled, counted, absolute, tolerance))
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(list(groups.values())))
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])[order]
        for name in ("error", "lower_bound", "cardinality", "n_steps", "status", "minimal")
        if getattr(parts[0], name) is not None
    }
    coef = sparse.vstack([part.weights for part in parts], format="csr")[order]
    return replace(parts[0], weights=coef, **joined)


def _project(
    bounds: Bounds | None,
    alpha: float,
    atoms: Matrix,
    targets: Floats,
    weights: Floats,
    options: Options,
    eps: float,
) -> Decomposition:
    """Return what `fit_within` does, for targets without gaps and an absolute `eps`."""
    n_atoms, n_features = atoms.shape
    if bounds is None and n_atoms > _MOST_DENSE and not (options.max_atoms or options.refine):
        bounds = Bounds(np.zeros(n_atoms), np.ones(n_atoms))
    if bounds is not None:
        hull: Any = BoundedSimplex(atoms, bounds)
    elif sparse.issparse(atoms) or n_atoms > _MOST_DENSE:
        hull = sparse.hstack([sparse.csr_matrix(atoms), sparse.identity(n_atoms)], format="csr")
    else:
        hull = np.hstack([atoms, np.eye(n_atoms)])
    targets = np.hstack([targets, np.zeros((len(targets), n_atoms))])
    weights = np.concatenate([weights, np.full(n_atoms, alpha)])
    (result,) = decompose(pose(targets, hull, options, weights), options, [eps], check_inputs=False)
    if bounds is None:
        return replace(result, atoms=atoms)
    coef = _onto_bounds(result.weights @ result.atoms[:, n_features:], bounds)
    error = weighted_norms(np.hstack([coef @ atoms, coef]) - targets, weights, options.p)
    return replace(
        result,
        weights=type(result.weights)(coef),
        atoms=atoms,
        error=error,
        lower_bound=np.minimum(result.lower_bound, error),
        cardinality=np.count_nonzero(coef, axis=1),
    )


def weighted_norms(rows: Floats, weights: Floats | None, p: float) -> Floats:
    """Return (Σ weights · |row|^p)^(1/p) for each row. NaN counts as 0."""
    return row_norms(rows, p, None if weights is None else feature_scale_of(weights, p))


def _onto_bounds(coef: Floats, bounds: Bounds) -> Floats:
    """Undo rounding: put coefficients exactly on their bounds, and restore the sum of 1."""
    lower, upper = bounds
    coef = np.where(
        coef - lower <= _ON_BOUND, lower, np.where(upper - coef <= _ON_BOUND, upper, coef)
    )
    for row in coef:
        margin = np.minimum(row - lower, upper - row)
        freest = margin.argmax()
        row[freest] += np.clip(1 - row.sum(), -margin[freest] / 2, margin[freest] / 2)
    return coef


def _check_side(given: Any, side: str, n_columns: int, labels: list[Any] | None) -> Floats:
    name, shape = f"the {side} bounds", shape_of(given)
    if shape not in ((), (n_columns,)):
        raise ValueError(
            f"In bounds, {side} must be a number or one for each of the {n_columns} columns of X; "
            f"got the shape {shape}."
        )
    check_labels(feature_labels(given), labels, (name, "entry", "column"))
    given = given if shape else np.full(n_columns, given)
    values = as_floats(check_matrix(given, name, finite=False, single_row=True))[0]
    for fault, found in (("NaN", np.isnan(values)), ("negative", values < 0)):
        if found.any():
            raise ValueError(
                f"The {side} bounds must be at least 0, but are {fault} for "
                f"{nonfinite.located(found, 'column', labels)}."
            )
    return values + 0.0  # A copy, and -0.0 becomes 0.0.
