"""The refine stage: fewer atoms for the same guarantee, or a lower error for the same atoms.

A local search comes first: `tabu` at p = 2, and `sequential` for other p. At p = 2, `branch_bound`
then tries to prove the support *minimal*. That holds if no smaller one meets the guarantee. If the
support misses the guarantee or has `max_atoms` atoms, it must have the least error for that size.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from skcara._runtime import block_budget
from skcara._solvers import Answers, Block, stopping
from skcara._solvers.solver import uses_gram
from skcara._solvers.stopping import EXACT, ROUNDING, SHARP, Goal
from skcara._sparsify import sequential, tabu
from skcara._sparsify.batch import Batch
from skcara._sparsify.branch_bound import Query, search_exactly
from skcara._sparsify.quadratic import AnyAtoms, count_rows
from skcara._typing import Array, Floats, Ints

# A batch's products with all atoms should still be in the cache when the searches read them.
_BATCH_BYTES, _LEAST_BATCH = 2**22, 32
# The operations that refine="exact" may spend on one search for one target.
WORK_LIMIT = 2**32
# Those that refine=True may spend, on a search of pairs or of this many supports at most.
_CHEAP_WORK, _FEW_SUPPORTS = 2**24, 2**14
# Pairs that take no more than this are tried at once, with no local search first.
_CHEAP_PAIR_WORK = 2**21


def needs_exact_projection(block: Block, goal: Goal, answers: Answers) -> bool:
    """Whether `refine` wants higher lower bounds, each of which lets the error rise further."""
    if not block.hull.is_listed or _only_pairs_matter(block, goal):
        return False
    return not _reached(goal, answers).all()


def refine(
    block: Block, goal: Goal, answers: Answers, exact: Answers | None
) -> tuple[Answers, Array]:
    """Return better answers, and which are proved minimal. One that ran out of steps stays.

    `exact` has the projections, if needed. They may be unfinished, as only their bounds are used.
    """
    answers, reached = answers.copy(), _reached(goal, answers)
    if (answers.status == stopping.MAX_ATOMS).any():
        answers = answers.with_room(goal.max_atoms)
    dual, upper_bound = np.zeros(block.targets.shape), answers.error.copy()
    if exact is not None:
        rows = np.flatnonzero(~reached)
        answers.raise_bounds(rows, exact.lower_bound[rows], exact.dual[rows])
        dual[rows], upper_bound[rows] = exact.dual[rows], np.minimum(exact.error, upper_bound)[rows]
    is_outside = goal.is_out_of_reach(answers.lower_bound) & ~reached
    passing, failing = _thresholds(goal, answers, upper_bound, is_outside)

    min_size = 1 + block.has_origin
    minimal = (answers.size <= min_size) & (answers.status < stopping.MAX_ATOMS)
    minimal &= min_size < goal.max_atoms
    has_gram = uses_gram(block.hull, block.options, block.memory)
    has_duals = not _only_pairs_matter(block, goal)
    search = _shrink_in_l2 if block.options.p == 2 else sequential.shrink
    for rows in _batches(block, answers, ~minimal & (answers.status != stopping.MAX_STEPS)):
        per_target, gram = block.per_target.take(rows), None
        if block.plain is None or block.plain[rows[0]]:
            per_target = per_target._replace(feature_scale=None)
            gram = block.dictionary.gram if has_gram else None
        known = passing[rows], failing[rows], dual[rows], gram, has_duals
        batch = Batch(block, answers, rows, per_target, *known)
        minimal[rows] = search(batch, goal)
        passing[rows] = batch.passing_error  # `_admit_projections` may have raised it.

    freed = (answers.error <= passing) & (answers.status == stopping.MAX_ATOMS)
    is_outside = goal.is_out_of_reach(answers.lower_bound)
    answers.status[freed] = np.where(is_outside[freed], stopping.OUTSIDE, stopping.CONVERGED)
    return answers, minimal


def _thresholds(goal: Goal, answers: Answers, upper: Floats, is_outside: Array) -> list[Floats]:
    """Return the errors that the guarantee allows at the least and greatest possible distance."""
    passing = goal.allowed_errors(answers.lower_bound, is_outside) * (1 - ROUNDING)
    is_stopped = answers.status == stopping.MAX_ATOMS  # Any other answer passes as it is.
    passing = np.where(is_stopped, passing, np.maximum(passing, answers.error))
    return [passing, np.maximum(passing, goal.allowed_errors(upper, upper > goal.eps))]


def _reached(goal: Goal, answers: Answers) -> Array:
    return (answers.status == stopping.CONVERGED) & goal.must_reach


def _only_pairs_matter(block: Block, goal: Goal) -> bool:
    """Whether the distance would give no slack, and trying all pairs costs less than finding it."""
    if goal.eps.any() or goal.max_atoms > 2 or block.has_origin or block.plain is not None:
        return False
    has_gram = uses_gram(block.hull, block.options, block.memory)
    return has_gram and 2 * block.hull.n_atoms**2 <= _CHEAP_PAIR_WORK


def _batches(block: Block, answers: Answers, chosen: Array) -> Iterator[Ints]:
    """Yield the chosen rows in batches. Targets with a norm of their own go apart."""
    n_atoms, n_features = block.hull.known_atoms()[0].shape
    row_bytes = 8 * (4 * n_atoms + 8 * n_features)
    size = max(_BATCH_BYTES // row_bytes, _LEAST_BATCH)
    if block.options.p != 2:
        row_bytes += sequential.bytes_for(int(answers.size.max()), n_features)
        size = len(chosen)
    size = max(min(size, block_budget(block.memory) // row_bytes), 1)
    for group in [chosen] if block.plain is None else [chosen & block.plain, chosen & ~block.plain]:
        if len(rows := np.flatnonzero(group).astype(np.int64)):
            yield from np.array_split(rows, -(-len(rows) // size))


def _shrink_in_l2(batch: Batch, goal: Goal) -> Array:
    """Search locally, then exactly as far as the work allows. Return which are proved the best."""
    if not batch.block.hull.is_listed:
        tabu.shrink(batch, goal.max_atoms)
        return (batch.size == 1) & ~_is_capped(batch, goal)
    if not (cheap := _pairs_are_cheap(batch, goal)).all():
        tabu.shrink(batch.take(~cheap), goal.max_atoms)

    # First the least error on `max_atoms` atoms, and then the fewest atoms that pass.
    exact = batch.answers.lower_bound[batch.rows] + SHARP * goal.radius[batch.rows]
    cap = np.full(len(batch.rows), min(goal.max_atoms, batch.block.hull.largest_face), np.int64)
    enough = np.minimum(exact, batch.passing_error)
    is_closest = _search(batch, _is_capped(batch, goal), False, cap, enough)
    if not batch.has_duals:
        _admit_projections(batch, goal)
    passes = batch.passes
    is_fewest = _search(batch, passes, True, batch.size - 1, batch.passing_error)
    return (is_closest | ~_is_capped(batch, goal)) & (is_fewest | ~passes)


def _is_capped(batch: Batch, goal: Goal) -> Array:
    """Which answers fail or have `max_atoms` atoms, and so are minimal only at the least error."""
    return ~batch.passes | (np.maximum(batch.size, batch.min_size) == goal.max_atoms)


def _admit_projections(batch: Batch, goal: Goal) -> None:
    """Let each answer pass whose own residual proves it exact, and keep that proof.

    The Gram matrix tells which may be: for the others, some atom has a steep negative slope.
    """
    answers, weights = batch.answers, batch.weights()
    slack = EXACT * (goal.radius[batch.rows] + batch.error)
    slopes = weights @ batch.gram - batch.products
    levels = slopes[np.arange(len(slack)), weights.indices[weights.indptr[:-1]]]
    drops = levels - slopes.min(axis=1, initial=np.inf, where=batch.scores < np.inf)
    if not (likely := ~batch.passes & (drops <= 2 * slack * (batch.error + slack))).any():
        return
    part = batch.take(likely)
    duals = part.unit_residuals()
    answers.raise_bounds(part.rows, np.minimum(part.heights(duals).min(axis=1), part.error), duals)
    exact = batch.error - answers.lower_bound[batch.rows] <= slack
    batch.passing_error[exact] = np.maximum(batch.passing_error, batch.error)[exact]
    batch.failing_error[exact] = np.minimum(batch.failing_error, batch.passing_error + slack)[exact]


def _search(batch: Batch, asked: Array, fewest: bool, size: Ints, enough: Floats) -> Array:
    """Search the supports of this size, for the targets where that is worth the work."""
    proved = size < batch.min_size if fewest else batch.error <= enough
    asked, work = asked & ~proved, WORK_LIMIT
    if batch.block.options.refine != "exact" and asked.any():
        asked, work = asked & _is_cheap(batch, size - batch.has_origin, fewest), _CHEAP_WORK
    if asked.any():
        part = batch.take(asked)
        goals = part.rows, size[asked], enough[asked], part.failing_error
        proved[asked] = search_exactly(part, Query(fewest, batch.has_origin, work, *goals))
    return proved


def _is_cheap(batch: Batch, size: Ints, fewest: bool) -> Array:
    """Whether the supports of this size are few, or are pairs that the cheap work should cover.

    The best triple is mostly met early, so it is worth asking for even if the proof will not end.
    """
    few = special.comb(batch.n_allowed, np.minimum(size, batch.n_allowed // 2)) <= _FEW_SUPPORTS
    return few | (size == 1) | ((size <= 3 - fewest) & (_pair_work(batch) <= _CHEAP_WORK))


def _pairs_are_cheap(batch: Batch, goal: Goal) -> Array:
    """Whether trying all supports is quicker than a local search: they are pairs, and not many."""
    if goal.max_atoms - batch.has_origin > 2:
        return np.zeros(len(batch.rows), bool)
    return _pair_work(batch) <= _CHEAP_PAIR_WORK


def _pair_work(batch: Batch) -> Floats:
    """Return the operations that it takes to test the pairs that the scores do not rule out."""
    n_first = count_rows(batch.scores <= np.maximum(batch.error, batch.passing_error)[:, None])
    cost = 2.0 if batch.gram is not None else AnyAtoms.of(batch.block.hull.atoms).cost + 2.0
    return cost * n_first * batch.n_allowed
