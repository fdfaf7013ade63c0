"""The atoms nearest to each target in its own norm, as a mask of those that it may use."""

import numpy as np
from scipy import sparse

from skcara._engine.diagnostics import far_atoms
from skcara._engine.problem import Problem
from skcara._hulls import Dictionary, PerTarget
from skcara._hulls.pricing import distance
from skcara._numba import Atoms, add_scaled, compiled, seen_by, set_scaled
from skcara._objectives import norm, row_norms
from skcara._runtime import run_tasks, single_threaded_blas, working_memory
from skcara._typing import CSR, Array, Floats
from skcara._validation import Options, as_floats, check_finite, slices

# Distances are made for as many targets at a time as keeps the working arrays this small.
_RANKED_BYTES = 2**23
# Scores closer than this, as a share of the terms that they come from, are equal but for rounding.
_TIE = 1e-14
# If their rounding is over this share of the last neighbour's score, the atoms are measured again.
_RESOLVED = 1e-8
_Ranking = tuple[Floats, Floats]


def among_neighbors(problem: Problem, options: Options, count: int) -> Problem:
    """Keep each target to the `count` nearest of the atoms that it is allowed.

    With a free scale, targets and atoms are compared at unit length. Of equally near atoms, the
    first are taken.
    """
    dictionary, targets = problem.hull.as_dictionary(), problem.targets
    if count >= dictionary.n_atoms:
        return problem
    check_finite(targets.X, "X", options.nan_policy, problem.given)
    row_bytes = 32 * (dictionary.n_atoms + dictionary.n_features)
    parts = slices(targets.X.shape[0], min(_RANKED_BYTES, working_memory()) // row_bytes)
    tasks = ((Problem(dictionary, targets.rows(rows)), options, count) for rows in parts)
    with single_threaded_blas, run_tasks(_nearest, tasks, len(parts), options.n_jobs) as done:
        allowed = sparse.vstack(list(done), format="csr")
    far = far_atoms(dictionary)
    if far.any() and not (far[allowed.indices].any() or options.fit_scale or options.relative):
        # They would set the solver's tolerance, so another atom takes their unused places. They
        # stay under a free scale or a relative eps, which are defined by all atoms.
        atoms = dictionary.given[np.where(far, far.argmin(), np.arange(len(far)))]
        near = Dictionary(atoms, *dictionary._arguments[1:])
        near.given, problem = dictionary.given, problem._replace(hull=near)
    return problem._replace(targets=targets._replace(allowed=allowed))


def _nearest(problem: Problem, options: Options, count: int, _: object) -> CSR:
    dictionary = problem.hull.as_dictionary()
    X, measured = problem.dense_targets(slice(None), options)
    per_target = PerTarget(None if measured.all() else measured)
    rank = _by_direction if options.fit_scale else _by_distance
    scores, rounding = rank(dictionary, X, per_target, options.p)
    if problem.targets.allowed is not None:
        scores[as_floats(problem.targets.allowed) == 0] = np.inf
    last, noise = _smallest(scores, count), rounding.max(axis=1)
    for row in np.flatnonzero(noise > _RESOLVED * last):
        near = scores[row] - rounding[row] <= _smallest(scores[row] + rounding[row], count)
        factors = measured[row] * dictionary.scaling.feature_scale
        scores[row] = np.inf
        scores[row, near], size = _from_source(dictionary, near, X[row], factors, options)
        last[row] = _smallest(scores[row], count)
        noise[row] = _TIE * last[row] + 2 * np.finfo(float).eps * size
    rows, atoms = (scores <= (last + noise)[:, None]).nonzero()
    # The atoms that tie for the last places come after the others, in the order of their indices.
    order = np.lexsort((scores[rows, atoms] >= (last - noise)[rows], rows))
    kept = order[np.arange(len(rows)) - np.searchsorted(rows, rows) < count]
    return sparse.csr_matrix((np.ones(len(kept), bool), (rows[kept], atoms[kept])), scores.shape)


def _smallest(scores: Floats, count: int) -> Floats:
    """Return the score in place `count` of each row, or a huge one if too few are allowed."""
    return np.minimum(np.partition(scores, count - 1)[..., count - 1], 1e300)


def _from_source(
    dictionary: Dictionary, near: Array, x: Floats, factors: Floats, options: Options
) -> tuple[Floats, float]:
    """Return the distances of x to these atoms as given, with no centring, and the length of x."""
    points = np.nan_to_num(np.vstack([x, as_floats(dictionary.source[near])]) * factors)
    if options.fit_scale:
        points /= np.maximum(row_norms(points, options.p), np.finfo(float).tiny)[:, None]
    return row_norms(points[1:] - points[0], options.p), row_norms(points[:1], options.p)[0]


def _by_distance(dictionary: Dictionary, X: Floats, per_target: PerTarget, p: float) -> _Ranking:
    """Return the distances to the atoms, squared at p = 2, and a bound on their rounding."""
    points = per_target.apply(dictionary.scaling.apply(X, omit=True))
    lengths = row_norms(points, p)[:, None]
    sizes = lengths + dictionary.radius(p) * dictionary.scaling.scale
    if p != 2:
        return _measured(dictionary, points, np.empty((len(X), 0)), per_target, p), _TIE * sizes
    scores = dictionary.products(-2 * points)
    scores += dictionary.squared_lengths(slice(None), per_target)
    scores += lengths**2
    return scores, _TIE * (dictionary.longest + sizes) ** 2


def _by_direction(dictionary: Dictionary, X: Floats, per_target: PerTarget, p: float) -> _Ranking:
    """The same, for targets and atoms at unit length."""
    origin = dictionary.scaling.apply(np.zeros((1, X.shape[1])))
    origins, units = per_target.apply(origin), np.nan_to_num(X) * dictionary.scaling.feature_scale
    units /= np.maximum(row_norms(units, p), np.finfo(float).tiny)[:, None]
    squared = dictionary.squared_lengths(slice(None), per_target) - 2 * dictionary.products(origins)
    squared = np.maximum(squared + (origins**2).sum(axis=1, keepdims=True), 1e-200)
    # Short atoms lose digits to the centring.
    rounding = _TIE * (dictionary.longest + row_norms(origin, 2)) ** 2 / squared
    rounding = np.broadcast_to(rounding, (len(X), dictionary.n_atoms))
    if p != 2:
        return _measured(dictionary, origins, units, per_target, p), rounding
    return 1 - (dictionary.products(units) - units @ origin.T) / np.sqrt(squared), rounding


def _measured(hull: Dictionary, points: Floats, units: Floats, own: PerTarget, p: float) -> Floats:
    out, scratch = np.empty((len(units), hull.n_atoms)), np.empty(points.shape[1])
    _distances(own.view(hull.atoms), points, units, p, scratch, out)
    return out


@compiled
def _distances(
    all_atoms: Atoms, points: Floats, units: Floats, p: float, scratch: Floats, out: Floats
) -> None:
    """Write the length of atom − point or, if there are `units`, its direction's distance from one.

    `points` may have one row for all.
    """
    for row in range(len(out)):
        atoms, point = seen_by(all_atoms, row), points[row if len(points) > 1 else 0]
        for atom in range(out.shape[1]):
            out[row, atom] = length = distance(atoms, atom, point, p, scratch)
            if units.shape[1]:
                set_scaled(1 / length if length > 0 else 0.0, scratch, scratch, len(scratch))
                add_scaled(-1.0, units[row], scratch, len(scratch))
                out[row, atom] = norm(scratch, p)
