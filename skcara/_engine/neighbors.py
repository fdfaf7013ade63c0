"""The atoms nearest to each target in its own norm, as a mask of those that it may use."""

import threading

import numpy as np
from scipy import sparse

from skcara._engine.problem import Problem
from skcara._engine.reading import Targets, admit
from skcara._hulls import Dictionary
from skcara._hulls.terms import PLAIN, Terms
from skcara._numba.atoms import StoredAtoms, add_atom
from skcara._numba.jit import kernel
from skcara._numba.vectors import add_scaled, set_scaled
from skcara._objectives import row_norms
from skcara._objectives.norms import norm, normalise
from skcara._runtime.blas import single_threaded_blas
from skcara._runtime.memory import working_memory
from skcara._runtime.tasks import run_tasks
from skcara._typing import Floats, Ints
from skcara._validation.arrays import as_floats
from skcara._validation.gaps import check_finite
from skcara._validation.options import Options

# Distances are made for as many targets at a time as keeps the working arrays this small.
_RANKED_BYTES = 2**23


def among_neighbors(problem: Problem, options: Options, count: int) -> Problem:
    """Keep each target to the `count` nearest of the atoms that it is allowed.

    With a free scale, targets and atoms are compared at unit length.
    """
    dictionary, targets = problem.hull.listed("n_neighbors"), problem.targets
    if count >= dictionary.n_atoms:
        return problem
    check_finite(targets.X, "X", options.nan_policy, problem.given)
    row_bytes = 32 * (dictionary.n_atoms + dictionary.n_features)
    size = max(1, min(_RANKED_BYTES, working_memory()) // row_bytes)
    starts = range(0, targets.X.shape[0], size)
    tasks = ((dictionary, targets.rows(slice(at, at + size)), options, count) for at in starts)
    with single_threaded_blas, run_tasks(_nearest, tasks, len(starts), options.n_jobs) as done:
        atoms = np.vstack(list(done))
    found = atoms >= 0
    entries = found[found], atoms[found], np.append(0, np.cumsum(found.sum(axis=1)))
    allowed = sparse.csr_matrix(entries, (len(atoms), dictionary.n_atoms))
    return problem._replace(targets=targets._replace(allowed=allowed))


def _nearest(
    dictionary: Dictionary,
    targets: Targets,
    options: Options,
    count: int,
    cancelled: threading.Event | None,
) -> Ints:
    """Return each target's atoms in order of index, with -1 for any that it is short of."""
    X = admit(dictionary, targets.X, options)
    gaps = np.isnan(X)
    terms = PLAIN._replace(stretch=1.0 - gaps) if gaps.any() else PLAIN
    rank = _by_direction if options.fit_scale else _by_distance
    scores = rank(dictionary, X, terms, options.p)
    if targets.allowed is not None:
        scores[as_floats(targets.allowed) == 0] = np.inf
    atoms = np.argpartition(scores, count - 1, axis=1)[:, :count]
    return np.sort(np.where(np.take_along_axis(scores, atoms, 1) < np.inf, atoms, -1), axis=1)


def _by_distance(dictionary: Dictionary, X: Floats, terms: Terms, p: float) -> Floats:
    points = dictionary.scaling.enter(X, gaps=True)
    if p != 2:
        return _compiled(dictionary, points, np.empty((len(X), 0)), terms, p)
    scores = dictionary.products(-2 * points)
    scores += dictionary.squared_lengths(slice(None), terms)
    return scores


def _by_direction(dictionary: Dictionary, X: Floats, terms: Terms, p: float) -> Floats:
    origin = dictionary.scaling.enter(np.zeros((1, X.shape[1])))
    units = np.nan_to_num(X) * dictionary.scaling.stretch
    units /= np.maximum(row_norms(units, p), np.finfo(float).tiny)[:, None]
    if p != 2:
        return _compiled(dictionary, origin, units, terms, p)
    origins = terms.apply(origin)
    squared = dictionary.squared_lengths(slice(None), terms) - 2 * dictionary.products(origins)
    squared += (origins**2).sum(axis=1, keepdims=True)
    return (units @ origin.T - dictionary.products(units)) / np.sqrt(np.maximum(squared, 1e-300))


def _compiled(
    dictionary: Dictionary, points: Floats, units: Floats, terms: Terms, p: float
) -> Floats:
    out, scratch = np.empty((len(units), dictionary.n_atoms)), np.empty(points.shape[1])
    _distances(dictionary.atoms, points, units, terms.stretch, p, scratch, out)
    return out


@kernel
def _distances(
    atoms: StoredAtoms,
    points: Floats,
    units: Floats,
    stretch: Floats,
    p: float,
    scratch: Floats,
    out: Floats,
) -> None:
    """Write the length of atom − point or, if there are `units`, its direction's distance from one.

    `points` and `stretch` may have one row for all.
    """
    for row in range(len(out)):
        point, factors = points[min(row, len(points) - 1)], stretch[min(row, len(stretch) - 1)]
        for atom in range(out.shape[1]):
            set_scaled(-1.0, point, scratch, len(scratch))
            add_atom(atoms, atom, 1.0, scratch)
            for i in range(len(factors)):
                scratch[i] *= factors[i]
            if units.shape[1]:
                normalise(scratch, p)
                add_scaled(-1.0, units[row], scratch, len(scratch))
            out[row, atom] = norm(scratch, p)
