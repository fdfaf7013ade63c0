"""The atoms nearest to each target in its own norm, as a mask of those that it may use."""

import threading
from typing import cast

import numpy as np
from scipy import sparse

from skcara._engine.problem import Problem
from skcara._hulls import Dictionary
from skcara._hulls.per_target import PerTarget
from skcara._hulls.pricing import distance
from skcara._numba.atoms import Atoms, seen_by
from skcara._numba.jit import compiled
from skcara._numba.vectors import add_scaled, set_scaled
from skcara._objectives import row_norms
from skcara._objectives.norms import norm
from skcara._runtime.blas import single_threaded_blas
from skcara._runtime.memory import working_memory
from skcara._runtime.tasks import run_tasks
from skcara._typing import Floats
from skcara._validation.arrays import as_floats
from skcara._validation.nonfinite import check_finite
from skcara._validation.options import Options

# Distances are made for as many targets at a time as keeps the working arrays this small.
_RANKED_BYTES = 2**23
# Scores closer than this, as a share of the terms that they come from, are equal but for rounding.
_TIE = 1e-14


def among_neighbors(problem: Problem, options: Options, count: int) -> Problem:
    """Keep each target to the `count` nearest of the atoms that it is allowed.

    With a free scale, targets and atoms are compared at unit length. Of equally near atoms, the
    first are taken.
    """
    dictionary, targets = cast(Dictionary, problem.hull), problem.targets
    if count >= dictionary.n_atoms:
        return problem
    check_finite(targets.X, "X", options.nan_policy, problem.given)
    row_bytes = 32 * (dictionary.n_atoms + dictionary.n_features)
    size = max(1, min(_RANKED_BYTES, working_memory()) // row_bytes)
    starts = range(0, targets.X.shape[0], size)
    tasks = (
        (Problem(dictionary, targets.rows(slice(at, at + size))), options, count) for at in starts
    )
    with single_threaded_blas, run_tasks(_nearest, tasks, len(starts), options.n_jobs) as done:
        allowed = sparse.vstack(list(done), format="csr")
    return problem._replace(targets=targets._replace(allowed=allowed))


def _nearest(
    problem: Problem, options: Options, count: int, cancelled: threading.Event | None
) -> sparse.csr_matrix:
    X, measured = problem.dense_targets(slice(None), options)
    per_target = PerTarget(None if measured.all() else measured)
    rank = _by_direction if options.fit_scale else _by_distance
    scores, noise = rank(cast(Dictionary, problem.hull), X, per_target, options.p)
    if problem.targets.allowed is not None:
        scores[as_floats(problem.targets.allowed) == 0] = np.inf
    last = np.minimum(np.partition(scores, count - 1, axis=1)[:, count - 1], 1e300)
    rows, atoms = (scores <= (last + noise)[:, None]).nonzero()
    # The atoms that tie for the last places come after the others, in the order of their indices.
    order = np.lexsort((scores[rows, atoms] >= (last - noise)[rows], rows))
    kept = order[np.arange(len(rows)) - np.searchsorted(rows, rows) < count]
    return sparse.csr_matrix((np.ones(len(kept), bool), (rows[kept], atoms[kept])), scores.shape)


def _by_distance(
    dictionary: Dictionary, X: Floats, per_target: PerTarget, p: float
) -> tuple[Floats, Floats]:
    """Return scores that rank the atoms, and each target's rounding of them."""
    points = per_target.apply(dictionary.scaling.apply(X, omit=True))
    sizes = row_norms(points, p) + dictionary.radius(p) * dictionary.scaling.scale
    if p != 2:
        return _measured(dictionary, points, np.empty((len(X), 0)), per_target, p), _TIE * sizes
    scores = dictionary.products(-2 * points)
    scores += dictionary.squared_lengths(slice(None), per_target)
    return scores, _TIE * dictionary.longest * (dictionary.longest + sizes)


def _by_direction(
    dictionary: Dictionary, X: Floats, per_target: PerTarget, p: float
) -> tuple[Floats, Floats]:
    """The same, for targets and atoms at unit length."""
    origin = dictionary.scaling.apply(np.zeros((1, X.shape[1])))
    origins, units = per_target.apply(origin), np.nan_to_num(X) * dictionary.scaling.feature_scale
    units /= np.maximum(row_norms(units, p), np.finfo(float).tiny)[:, None]
    noise = np.full(len(X), 100 * _TIE)  # Short atoms lose digits to the centring.
    if p != 2:
        return _measured(dictionary, origins, units, per_target, p), noise
    squared = dictionary.squared_lengths(slice(None), per_target) - 2 * dictionary.products(origins)
    squared += (origins**2).sum(axis=1, keepdims=True)
    cosines = (dictionary.products(units) - units @ origin.T) / np.sqrt(np.maximum(squared, 1e-300))
    return -cosines, noise


def _measured(
    dictionary: Dictionary, points: Floats, units: Floats, per_target: PerTarget, p: float
) -> Floats:
    out, scratch = np.empty((len(units), dictionary.n_atoms)), np.empty(points.shape[1])
    _distances(per_target.view(dictionary.atoms), points, units, p, scratch, out)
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
