"""Which supports are the best possible.

One that meets the guarantee must have the fewest atoms that can. One that does not, or that has
`max_atoms` atoms, must have the least error on that many.
"""

import numpy as np
from scipy import special

from skcara._hulls import Dictionary
from skcara._solvers.stopping import EXACT, SHARP, Goal
from skcara._sparsify.batch import Batch
from skcara._sparsify.branch_bound import Query, search_exactly
from skcara._sparsify.quadratic import AnyAtoms, count_rows
from skcara._typing import Array, Floats, Ints

# The operations that refine="exact" may spend on one search for one target.
WORK_LIMIT = 2**32
# Those that refine=True may spend, on a search of pairs or of this many supports at most.
_CHEAP_WORK, _FEW_SUPPORTS = 2**24, 2**14
# Pairs that take no more than this are tried at once, with no local search first.
CHEAP_PAIR_WORK = 2**21


def prove(batch: Batch, goal: Goal) -> Array:
    """Search as far as the work allows at p = 2, and return which supports are proved the best."""

    def capped() -> Array:
        return (batch.error > batch.limit) | (np.maximum(batch.size, batch.least) == goal.max_atoms)

    if not isinstance(batch.block.hull, Dictionary):
        return (batch.size == 1) & ~capped()
    answers, rows = batch.answers, batch.rows
    exact = answers.lower_bound[rows] + SHARP * goal.radius[rows]
    cap = np.full(len(rows), min(goal.max_atoms, batch.block.hull.largest_face), np.int64)
    closest = _search(batch, capped(), False, cap, np.minimum(exact, batch.limit))
    if not batch.has_duals:
        _admit_projections(batch, goal)
    met = batch.error <= batch.limit
    fewest = _search(batch, met, True, batch.size - 1, batch.limit)
    return (closest | ~capped()) & (fewest | ~met)


def _admit_projections(batch: Batch, goal: Goal) -> None:
    """Raise the limit of each answer whose own residual proves it exact, and keep that proof.

    The Gram matrix tells which may be: for the others, some atom has a steep negative slope.
    """
    answers, weights = batch.answers, batch.weights()
    gaps = EXACT * (goal.radius[batch.rows] + batch.error)
    slopes = weights @ batch.gram - batch.products
    drops = slopes[np.arange(len(gaps)), weights.indices[weights.indptr[:-1]]] - slopes.min(
        axis=1, initial=np.inf, where=batch.scores < np.inf
    )
    likely = (batch.error > batch.limit) & (drops <= 2 * gaps * (batch.error + gaps))
    if not likely.any():
        return
    part = batch.take(likely)
    duals = part.unit_residuals()
    bounds = np.minimum(part.heights(duals).min(axis=1), part.error)
    answers.raise_bounds(part.rows, bounds, duals)
    exact = batch.error - answers.lower_bound[batch.rows] <= gaps
    batch.limit[exact] = np.maximum(batch.limit, batch.error)[exact]
    batch.ceiling[exact] = np.minimum(batch.ceiling, batch.limit + gaps)[exact]


def _search(batch: Batch, asked: Array, fewest: bool, size: Ints, limit: Floats) -> Array:
    """Search the supports of this size, for the targets where that is worth the work."""
    proved = size < batch.least if fewest else batch.error <= limit
    asked, work = asked & ~proved, WORK_LIMIT
    if batch.block.options.refine != "exact" and asked.any():
        asked, work = asked & _is_cheap(batch, size - batch.has_origin, fewest), _CHEAP_WORK
    if asked.any():
        part = batch.take(asked)
        goals = size[asked], limit[asked], part.ceiling
        proved[asked] = search_exactly(
            part, Query(fewest, batch.has_origin, work, part.rows, *goals)
        )
    return proved


def _is_cheap(batch: Batch, size: Ints, fewest: bool) -> Array:
    """Whether the supports of this size are few, or are pairs that the cheap work should cover.

    The best triple is mostly met early, so it is worth asking for even if the proof will not end.
    """
    few = special.comb(batch.n_allowed, np.minimum(size, batch.n_allowed // 2)) <= _FEW_SUPPORTS
    return few | (size == 1) | ((size <= 3 - fewest) & (_pair_work(batch) <= _CHEAP_WORK))


def pairs_are_cheap(batch: Batch, goal: Goal) -> Array:
    """Whether trying all supports is quicker than a local search: they are pairs, and not many."""
    if goal.max_atoms - batch.has_origin > 2 or not isinstance(batch.block.hull, Dictionary):
        return np.zeros(len(batch.rows), bool)
    return _pair_work(batch) <= CHEAP_PAIR_WORK


def _pair_work(batch: Batch) -> Floats:
    """Return the operations that it takes to test the pairs that the scores do not rule out."""
    n_first = count_rows(batch.scores <= np.maximum(batch.error, batch.limit)[:, None])
    cost = 2.0 if batch.gram is not None else AnyAtoms.of(batch.block.hull.atoms).cost + 2.0
    return cost * n_first * batch.n_allowed
