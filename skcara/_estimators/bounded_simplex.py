"""Bounds and a ridge on convex coefficients w, posed as one more projection.

    minimise ‖X w − y‖² + alpha ‖w‖²  over  lower ≤ w ≤ upper, Σ w = 1

is the projection of [y, 0] onto the points [X w, w], with the feature weight `alpha` on the second
part. Without bounds their vertices are the columns, and can be listed. With bounds they form a
domain, whose linear oracle is the greedy solution of a continuous knapsack problem.

Frank-Wolfe solves that if the answer should be sparse, or the columns are few. Any other ridge goes
to `solve_ridge`, and one call of the same oracle proves its lower bound.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from skcara._engine.diagnostics import report
from skcara._engine.problem import pose
from skcara._engine.result import Solution
from skcara._engine.run import decompose
from skcara._estimators.ridge import solve_ridge
from skcara._hulls import Dictionary
from skcara._hulls.scaling import feature_scale_of
from skcara._numba.jit import compiled
from skcara._objectives import row_norms
from skcara._result import Decomposition
from skcara._runtime.blas import single_threaded_blas
from skcara._runtime.memory import can_spare
from skcara._runtime.tasks import progress_bar, run_tasks
from skcara._solvers.stopping import CONVERGED, EXACT, MAX_STEPS
from skcara._typing import Floats, Ints, Matrix
from skcara._validation.arrays import as_floats
from skcara._validation.bounds import Bounds
from skcara._validation.options import Options

# A coefficient this near to a bound is on it but for the solver's rounding.
_ON_BOUND = 1e-13
# Frank-Wolfe is the faster on so few columns; with bounds, only for more than so many outputs.
_FEW_COLUMNS, _FEW_OUTPUTS = 200, 10
# But its tolerance hides the penalty unless √alpha is at least this share of the radius.
_RESOLVED_PENALTY = 2e-3
# The default limit on the steps of `solve_ridge`, which seldom takes 50.
_MOST_STEPS = 1000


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


def fit_within(
    bounds: Bounds | None,
    alpha: float,
    atoms: Matrix,
    targets: Floats,
    weights: Floats | None,
    options: Options,
    eps: float | str,
    radius: float,
) -> Decomposition:
    """Return the decomposition on `atoms` whose error is the root of the objective."""
    is_small = atoms.shape[0] <= _FEW_COLUMNS and (bounds is None or len(targets) > _FEW_OUTPUTS)
    suits_dual = alpha and not (is_small and math.sqrt(alpha) >= _RESOLVED_PENALTY * radius)
    # The dual method gives no sparse answers, and makes three dense copies of X.
    by_dual = suits_dual and not (eps or options.max_atoms or options.refine)
    by_dual = by_dual and can_spare(24 * math.prod(atoms.shape))
    weights = np.ones(atoms.shape[1]) if weights is None else weights
    groups: dict[
        bytes, list[int]
    ] = {}  # Outputs with the same missing values have the same radius.
    for output, missing in enumerate(np.isnan(targets)):
        groups.setdefault(missing.tobytes(), []).append(output)
    parts, absolute = [], replace(options, relative=False, nan_policy="raise")
    atoms = atoms.tocsr() if sparse.issparse(atoms) else atoms
    for outputs in groups.values():
        counted = weights * ~np.isnan(targets[outputs[0]])
        filled = np.nan_to_num(targets[outputs])
        radius = pose(filled, atoms, options, counted).hull.radius(options.p) if eps else 0.0
        task = bounds, alpha, atoms, filled, counted, absolute
        parts.append(
            _by_dual(*task) if by_dual else _project(*task, options.tolerance(eps, radius))
        )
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
    """Return what `fit_within` does, for targets without missing values and an absolute `eps`."""
    n_atoms, n_features = atoms.shape
    if bounds is not None:
        hull: Any = BoundedSimplex(atoms, bounds)
    elif sparse.issparse(atoms) or n_atoms > _FEW_COLUMNS:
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


def _by_dual(
    bounds: Bounds | None,
    alpha: float,
    atoms: Matrix,
    targets: Floats,
    weights: Floats,
    options: Options,
) -> Decomposition:
    """Return what `_project` does at eps=0, for alpha > 0."""
    bounds = bounds or Bounds(np.zeros(atoms.shape[0]), np.ones(atoms.shape[0]))
    hull = Dictionary(as_floats(atoms), feature_weights=weights)
    scaling, rows = hull.scaling, hull.rows
    # A larger penalty would change no coefficient, and could overflow.
    penalty = min(math.sqrt(alpha) * scaling.scale, 1e150) ** 2
    points, limit = scaling.apply(targets, "y"), options.max_steps or _MOST_STEPS
    tasks, found = ((rows, point, penalty, *bounds, limit) for point in points), []
    with (
        single_threaded_blas,
        progress_bar(options.verbose, len(points), " targets") as advance,
        run_tasks(solve_ridge, tasks, len(points), options.n_jobs) as done,
    ):
        for each in done:
            found.append(each)
            advance(1)
    coef, residuals, n_steps = map(np.array, zip(*found, strict=True))
    coef, root = _onto_bounds(coef, bounds), math.sqrt(penalty)
    error = row_norms(np.hstack([coef @ rows - points, root * coef]), 2)
    # The proof: no point [X w − y, √alpha w] has a product with this unit vector under the bound.
    length = np.maximum(row_norms(np.hstack([residuals, root * coef]), 2), np.finfo(float).tiny)
    directions = np.hstack([-residuals, penalty * coef]) / length[:, None]
    vertices = BoundedSimplex(rows, bounds).oracle(directions)
    vertices[:, : points.shape[1]] -= points
    bound = (directions * vertices).sum(axis=1).clip(0, error)
    proved = (error - bound <= EXACT * (hull.longest + error)) & (n_steps < limit)
    status = np.where(proved, CONVERGED, MAX_STEPS).astype(np.int8)
    error, bound = scaling.unit * error, scaling.unit * bound
    entries, sizes = coef.nonzero(), np.count_nonzero(coef, axis=1)
    solution = Solution(
        coef[entries], entries[1].astype(np.int32), sizes, error, bound, n_steps, status
    )
    report(solution, options, 0.0)
    return replace(solution.decomposition(hull, options), atoms=atoms)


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
