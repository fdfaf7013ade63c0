"""Which supports are the best possible.

One that meets the guarantee must have the fewest atoms that can. One that does not, or that has
`max_atoms` atoms, must have the least error on that many.
"""

import numpy as np
from scipy import special

from skcara._solvers.stopping import EXACT, SHARP, Goal
from skcara._sparsify.batch import Batch
from skcara._sparsify.exact import Quest, settle
from skcara._sparsify.quadratic import AnyAtoms, count_rows
from skcara._typing import Array, Floats, Ints

# The operations that refine="exact" may spend on a question about one target.
WORK_LIMIT = 2**32
# Those that refine=True may spend, on a question about pairs or about this many supports at most.
_CHEAP_WORK, _FEW_SUPPORTS = 2**24, 2**14
# Pairs that take no more than this are tried at once, with no local search first.
FOREGONE_WORK = 2**21


def by_search(batch: Batch, goal: Goal) -> Array:
    """Settle what the work allows at p = 2, and return which supports are proved the best."""

    def capped() -> Array:
        return (batch.error > batch.limit) | (np.maximum(batch.size, batch.least) == goal.max_atoms)

    if not batch.block.hull.is_listed:
        return (batch.size == 1) & ~capped()
    answers, rows = batch.answers, batch.rows
    exact = answers.lower_bound[rows] + SHARP * goal.radius * answers.leeway[rows, 1]
    cap = np.full(len(rows), min(goal.max_atoms, batch.block.hull.largest_face), np.int64)
    closest = _ask(batch, capped(), False, cap, np.minimum(exact, batch.limit))
    if not batch.projected:
        _admit_projections(batch, goal)
    met = batch.error <= batch.limit
    fewest = _ask(batch, met, True, batch.size - 1, batch.limit)
    return (closest | ~capped()) & (fewest | ~met)


def _admit_projections(batch: Batch, goal: Goal) -> None:
    """Raise the limit of each answer whose own residual proves it exact, and keep that proof.

    The Gram matrix tells which may be: from the others, some atom lies steeply downhill.
    """
    answers, weights = batch.answers, batch.weights()
    gaps = EXACT * (goal.radius * answers.leeway[batch.rows, 1] + batch.error)
    slopes = weights @ batch.gram - batch.products
    drops = slopes[np.arange(len(gaps)), weights.indices[weights.indptr[:-1]]] - slopes.min(
        axis=1, initial=np.inf, where=batch.scores < np.inf
    )
    likely = (batch.error > batch.limit) & (drops <= 2 * gaps * (batch.error + gaps))
    if not likely.any():
        return
    part = batch.take(likely)
    duals = part.descent()
    bounds = np.minimum(part.heights(duals).min(axis=1), part.error)
    higher = bounds > answers.lower_bound[part.rows]
    answers.lower_bound[part.rows[higher]] = bounds[higher]
    answers.dual[part.rows[higher]] = duals[higher, : answers.dual.shape[1]]
    exact = batch.error - answers.lower_bound[batch.rows] <= gaps
    batch.limit[exact] = np.maximum(batch.limit, batch.error)[exact]
    batch.ceiling[exact] = np.minimum(batch.ceiling, batch.limit + gaps)[exact]


def _ask(batch: Batch, asked: Array, fewest: bool, size: Ints, limit: Floats) -> Array:
    """Put one question about supports of this size, for the targets where it is worth the work."""
    proved = size < batch.least if fewest else batch.error <= limit
    asked, work = asked & ~proved, WORK_LIMIT
    if batch.block.options.refine != "exact" and asked.any():
        asked, work = asked & _is_cheap(batch, size - batch.anchored, fewest), _CHEAP_WORK
    if asked.any():
        part = batch.take(asked)
        goals = size[asked], limit[asked], part.ceiling
        proved[asked] = settle(part, Quest(fewest, batch.anchored, work, part.rows, *goals))
    return proved


def _is_cheap(batch: Batch, size: Ints, fewest: bool) -> Array:
    """Whether the supports of this size are few, or are pairs that the cheap work should cover.

    The best triple is mostly met early, so it is worth asking for even if the proof will not end.
    """
    few = special.comb(batch.n_allowed, np.minimum(size, batch.n_allowed // 2)) <= _FEW_SUPPORTS
    return few | (size == 1) | ((size <= 3 - fewest) & (_pair_work(batch) <= _CHEAP_WORK))


def is_foregone(batch: Batch, goal: Goal) -> Array:
    """Whether trying all supports is quicker than a local search: they are pairs, and not many."""
    if goal.max_atoms - batch.anchored > 2 or not batch.block.hull.is_listed:
        return np.zeros(len(batch.rows), bool)
    return _pair_work(batch) <= FOREGONE_WORK


def _pair_work(batch: Batch) -> Floats:
    """Return the operations that it takes to sieve the pairs that the scores do not rule out."""
    n_first = count_rows(batch.scores <= np.maximum(batch.error, batch.limit)[:, None])
    cost = 2.0 if batch.gram is not None else AnyAtoms.of(batch.block.hull.atoms).cost + 2.0
    return cost * n_first * batch.n_allowed
