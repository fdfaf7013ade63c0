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
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skcara._engine import decompose, pose
from skcara._engine.diagnostics import report
from skcara._engine.result import Solution
from skcara._estimators.ridge import solve_ridge
from skcara._hulls import Dictionary, feature_scale_of
from skcara._numba import compiled
from skcara._objectives import row_norms
from skcara._result import Decomposition
from skcara._runtime import can_spare, progress_bar, run_tasks, single_threaded_blas
from skcara._solvers.stopping import CONVERGED, EXACT, MAX_STEPS
from skcara._typing import Floats, Ints, Matrix
from skcara._validation import Options, as_floats
from skcara._validation.bounds import Bounds

# A coefficient this near to a bound is on it but for the solver's rounding.
_ON_BOUND = 1e-13
# Frank-Wolfe is the faster on so few columns; with bounds, only for more than so many outputs.
_FEW_COLUMNS, _FEW_OUTPUTS = 200, 10
# But its tolerance hides the penalty unless √alpha is at least this share of the radius.
_RESOLVED_PENALTY = 2e-3
# With more columns than this, a ridge's identity matrix takes longer than the domain's solve.
_MOST_DENSE = 500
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


class Regression(NamedTuple):
    """Outputs to fit. `atoms` is Xᵀ, and `weights` are those of the rows of X."""

    atoms: Matrix
    targets: Floats
    weights: Floats
    bounds: Bounds | None
    alpha: float

    def solve(self, options: Options, eps: float | str, radius: float) -> Decomposition:
        """Return the decomposition on `atoms` whose error is the root of the objective."""
        is_exact = not (eps or options.max_atoms or options.refine)
        by_dual, parts = is_exact and self._suits_dual(radius), []
        # Outputs with the same missing values have the same radius.
        groups: dict[bytes, list[int]] = {}
        for output, missing in enumerate(np.isnan(self.targets)):
            groups.setdefault(missing.tobytes(), []).append(output)
        for outputs in groups.values():
            counted = self.weights * ~np.isnan(self.targets[outputs[0]])
            group = self._replace(targets=np.nan_to_num(self.targets[outputs]), weights=counted)
            parts.append(group._by_dual(options) if by_dual else group._project(options, eps))
        if len(parts) == 1:
            return replace(parts[0], atoms=self.atoms)
        order = np.argsort(np.concatenate(list(groups.values())))
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])[order]
            for name in ("error", "lower_bound", "cardinality", "n_steps", "status", "minimal")
            if getattr(parts[0], name) is not None
        }
        coef = sparse.vstack([part.weights for part in parts], format="csr")[order]
        return replace(parts[0], weights=coef, atoms=self.atoms, **joined)

    def errors(self, coef: Floats, p: float) -> Floats:
        """Return the weighted ℓp norm of each output's residuals. NaN counts as 0."""
        return row_norms(coef @ self.atoms - self.targets, p, feature_scale_of(self.weights, p))

    def _suits_dual(self, radius: float) -> bool:
        is_small = self.atoms.shape[0] <= _FEW_COLUMNS
        is_small &= self.bounds is None or len(self.targets) > _FEW_OUTPUTS
        if not self.alpha or (is_small and math.sqrt(self.alpha) >= _RESOLVED_PENALTY * radius):
            return False
        return can_spare(24 * math.prod(self.atoms.shape))  # It makes three dense copies of X.

    def _project(self, options: Options, eps: float | str) -> Decomposition:
        atoms, targets, weights, bounds, alpha = self
        n_atoms, n_features = atoms.shape
        radius = pose(targets, atoms, options, weights).hull.radius(options.p) if eps else 0.0
        tolerance = options.tolerance(eps, radius)
        options = replace(options, relative=False, nan_policy="raise")
        if bounds is None and n_atoms > _MOST_DENSE and not (options.max_atoms or options.refine):
            bounds = Bounds(np.zeros(n_atoms), np.ones(n_atoms))
        if bounds is not None:
            hull: Any = BoundedSimplex(atoms, bounds)
        elif sparse.issparse(atoms) or n_atoms > _MOST_DENSE:
            hull = sparse.hstack([sparse.csr_matrix(atoms), sparse.identity(n_atoms)], format="csr")
        else:
            hull = np.hstack([atoms, np.eye(n_atoms)])
        targets = np.hstack([targets, np.zeros((len(targets), n_atoms))])
        problem = pose(targets, hull, options, np.append(weights, np.full(n_atoms, alpha)))
        (result,) = decompose(problem, options, [tolerance], check_inputs=False)
        if bounds is None:
            return result
        coef = _onto_bounds(result.weights @ result.atoms[:, n_features:], bounds)
        error = np.hypot(self.errors(coef, options.p), math.sqrt(alpha) * row_norms(coef, 2))
        bound, sizes = np.minimum(result.lower_bound, error), np.count_nonzero(coef, axis=1)
        stored = type(result.weights)(coef)
        return replace(result, weights=stored, error=error, lower_bound=bound, cardinality=sizes)

    def _by_dual(self, options: Options) -> Decomposition:
        hull = Dictionary(as_floats(self.atoms), feature_weights=self.weights)
        bounds = self.bounds or Bounds(np.zeros(hull.n_atoms), np.ones(hull.n_atoms))
        # A larger penalty would change no coefficient, and could overflow.
        root = min(math.sqrt(self.alpha) * hull.scaling.scale, 1e150)
        points, limit = hull.scaling.apply(self.targets, "y"), options.max_steps or _MOST_STEPS
        tasks, found = ((hull.rows, point, root**2, bounds, limit) for point in points), []
        with (
            single_threaded_blas,
            progress_bar(options.verbose, len(points), " targets") as advance,
            run_tasks(solve_ridge, tasks, len(points), options.n_jobs) as done,
        ):
            for each in done:
                found.append(each)
                advance(1)
        coef, residuals, n_steps = map(np.array, zip(*found, strict=True))
        coef = _onto_bounds(coef, bounds)
        error = row_norms(np.hstack([coef @ hull.rows - points, root * coef]), 2)
        # The proof: the least product of this unit vector with any point [X w − y, √alpha w].
        length = np.maximum(row_norms(np.hstack([residuals, root * coef]), 2), 1e-300)
        directions = np.hstack([-residuals, root**2 * coef]) / length[:, None]
        vertices = BoundedSimplex(hull.rows, bounds).oracle(directions)
        vertices[:, : hull.n_features] -= points
        bound = (directions * vertices).sum(axis=1).clip(0, error)
        proved = (error - bound <= EXACT * (hull.longest + error)) & (n_steps < limit)
        status = np.where(proved, CONVERGED, MAX_STEPS).astype(np.int8)
        stored = coef[coef > 0], coef.nonzero()[1].astype(np.int32), np.count_nonzero(coef, axis=1)
        unit = hull.scaling.unit
        solution = Solution(*stored, unit * error, unit * bound, n_steps, status)
        report(solution, options, 0.0)
        return solution.decomposition(hull, options)


def _onto_bounds(coef: Floats, bounds: Bounds) -> Floats:
    """Undo rounding: put coefficients exactly on their bounds, and restore the sum of 1."""
    lower, upper = bounds
    coef = np.where(upper - coef <= _ON_BOUND, upper, coef)
    coef = np.where(coef - lower <= _ON_BOUND, lower, coef)
    for row in coef:
        margin = np.minimum(row - lower, upper - row)
        freest = margin.argmax()
        row[freest] += np.clip(1 - row.sum(), -margin[freest] / 2, margin[freest] / 2)
    return coef
