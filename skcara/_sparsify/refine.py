"""The refine stage: fewer atoms for the same guarantee, or a lower error for the same atoms.

A local search comes first: `tabu` at p = 2, and `sequential` for other p. At p = 2, `minimality`
then asks the exact search whatever the work allows.
"""

from collections.abc import Iterator

import numpy as np

from skcara._hulls import Dictionary
from skcara._runtime.memory import block_budget
from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._solvers.solver import uses_gram
from skcara._solvers.stopping import CONVERGED, MAX_ATOMS, MAX_STEPS, OUTSIDE, ROUNDING, Goal
from skcara._sparsify import minimality, sequential, tabu
from skcara._sparsify.batch import Batch
from skcara._typing import Array, Ints

# A batch's products with all atoms should still be in the cache when the kernels read them.
_BATCH_BYTES, _LEAST_BATCH = 2**22, 32


def needs_exact_projection(block: Block, goal: Goal, answers: Answers) -> bool:
    """Whether `refine` wants the true distances, the bounds that leave it the most room."""
    if not isinstance(block.hull, Dictionary) or _only_pairs_matter(block, goal):
        return False
    return not _reached(goal, answers).all()


def refine(
    block: Block, goal: Goal, answers: Answers, exact: Answers | None
) -> tuple[Answers, Array]:
    """Return better answers, and which are proved minimal. One out of steps is left as it is."""
    answers, reached = answers.copy(), _reached(goal, answers)
    if (answers.status == MAX_ATOMS).any():
        answers = answers.with_room(goal.max_atoms)
    dual, farthest = np.zeros(block.targets.shape), answers.error
    if exact is not None:
        rows = np.flatnonzero(~reached)
        answers.raise_bounds(rows, exact.lower_bound[rows], exact.dual[rows])
        dual[rows] = exact.dual[rows]
        farthest = np.where(reached, answers.error, np.minimum(exact.error, answers.error))
    outside = goal.is_out_of_reach(answers.lower_bound) & ~reached
    limit = goal.allowed_errors(answers.lower_bound, outside) * (1 - ROUNDING)
    limit = np.where(answers.status == MAX_ATOMS, limit, np.maximum(limit, answers.error))
    # A proof must cover whatever the true distance would allow, and that is at most `farthest`.
    ceiling = np.maximum(limit, goal.allowed_errors(farthest, farthest > goal.eps))

    least = 1 + block.has_origin
    minimal = (answers.size <= least) & (answers.status < MAX_ATOMS) & (least < goal.max_atoms)
    has_gram = uses_gram(block.hull, block.options, block.memory)
    has_duals = not _only_pairs_matter(block, goal)
    for rows in _batches(block, answers, ~minimal & (answers.status != MAX_STEPS)):
        per_target, gram = block.per_target.take(rows), None
        if block.plain is None or block.plain[rows[0]]:
            per_target = per_target._replace(feature_scale=None)
            gram = block.dictionary.gram if has_gram else None
        known = limit[rows], ceiling[rows], dual[rows], gram, has_duals
        batch = Batch(block, answers, rows, per_target, *known)
        if block.options.p == 2:
            if not (cheap := minimality.pairs_are_cheap(batch, goal)).all():
                tabu.shrink(batch.take(~cheap), goal.max_atoms)
            minimal[rows] = minimality.prove(batch, goal)
            limit[rows] = batch.limit
        else:
            minimal[rows] = sequential.shrink(batch, goal)

    freed = (answers.error <= limit) & (answers.status == MAX_ATOMS)
    outside = goal.is_out_of_reach(answers.lower_bound)
    answers.status[freed] = np.where(outside[freed], OUTSIDE, CONVERGED)
    return answers, minimal


def _reached(goal: Goal, answers: Answers) -> Array:
    return (answers.status == CONVERGED) & goal.must_reach


def _only_pairs_matter(block: Block, goal: Goal) -> bool:
    """Whether the distance would give no slack, and trying all pairs costs less than finding it."""
    if goal.eps.any() or goal.max_atoms > 2 or block.has_origin or block.plain is not None:
        return False
    has_gram = uses_gram(block.hull, block.options, block.memory)
    return has_gram and 2 * block.dictionary.n_atoms**2 <= minimality.CHEAP_PAIR_WORK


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
