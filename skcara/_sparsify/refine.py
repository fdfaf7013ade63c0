"""Fewer atoms for the same guarantee, or a lower error for the same atoms."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from skcara._hulls.terms import PLAIN
from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._solvers.rule import Rule
from skcara._solvers.stopping import CONVERGED, EXACT, MAX_ATOMS, MAX_STEPS, OUTSIDE, ROUNDING, Goal
from skcara._sparsify import euclidean, proofs, rounds
from skcara._sparsify.batch import Batch
from skcara._typing import Array, Floats, Ints

# A batch's products with all atoms should still be in the cache when the kernels read them.
_BATCH_BYTES, _LEAST_BATCH = 2**22, 32


class Means(NamedTuple):
    """What the plan lends to a refinement."""

    rule: type[Rule]  # The fully-corrective one.
    project: Callable[[], Answers]  # The block's exact projections, with their duals.
    gram: Callable[[], Floats] | None
    budget: int


def refine(block: Block, goal: Goal, means: Means) -> Answers:
    """Return better answers than the block's. A target that ran out of steps is left as it is."""
    answers, hull = block.answers.copy(), block.hull
    if (answers.status == MAX_ATOMS).any():
        answers = answers.with_room(goal.max_atoms)
    # The true distance is the bound that leaves a projection the most room.
    reached = (answers.status == CONVERGED) & goal.must_reach
    dual, farthest = np.zeros(block.targets.shape), answers.error
    projected = not _only_pairs_matter(block, goal, means)
    if projected and hull.is_listed and not reached.all():
        exact = means.project()
        answers.adopt_bounds(exact._replace(lower_bound=exact.lower_bound * ~reached))
        dual = exact.dual * ~reached[:, None]
        farthest = np.where(reached, answers.error, np.minimum(exact.error, answers.error))
    eps = goal.eps * answers.leeway[:, 0]
    outside = _is_outside(goal, answers) & ~reached
    limit = _allowed_errors(goal, answers, answers.lower_bound, outside) * (1 - ROUNDING)
    limit = np.where(answers.status == MAX_ATOMS, limit, np.maximum(limit, answers.error))
    # A proof must cover whatever the true distance would allow, and that is at most `farthest`.
    ceiling = np.maximum(limit, _allowed_errors(goal, answers, farthest, farthest > eps))

    least = 1 + block.anchored
    answers.minimal[:] = (answers.size <= least) & (answers.status < MAX_ATOMS)
    answers.minimal[:] &= least < goal.max_atoms
    for rows in _batches(block, ~answers.minimal & (answers.status != MAX_STEPS), means.budget):
        stretched = block.plain is not None and not block.plain[rows[0]]
        terms = block.terms if stretched else block.terms._replace(stretch=PLAIN.stretch)
        gram = None if stretched or means.gram is None else means.gram()
        known = limit[rows], ceiling[rows], dual[rows], gram, projected
        batch = Batch(block, answers, rows, terms.take(rows), *known)
        if block.options.p == 2:
            if not (foregone := proofs.is_foregone(batch, goal)).all():
                euclidean.shrink(batch.take(~foregone), goal.max_atoms)
            answers.minimal[rows] = proofs.by_search(batch, goal)
            limit[rows] = batch.limit
        else:
            answers.minimal[rows] = rounds.shrink(batch, goal, means.rule)

    freed = (answers.error <= limit) & (answers.status == MAX_ATOMS)
    answers.status[freed] = np.where(_is_outside(goal, answers)[freed], OUTSIDE, CONVERGED)
    return answers


def _only_pairs_matter(block: Block, goal: Goal, means: Means) -> bool:
    """Whether the distance would give no slack, and trying all pairs costs less than finding it."""
    if goal.eps > 0 or goal.max_atoms > 2 or block.anchored or block.plain is not None:
        return False
    return means.gram is not None and 2 * len(means.gram()) ** 2 <= proofs.FOREGONE_WORK


def _is_outside(goal: Goal, answers: Answers) -> Array:
    """Whether the bound proves that a target cannot be reached. Rounding alone never does."""
    eps, radius = goal.eps * answers.leeway[:, 0], goal.radius * answers.leeway[:, 1]
    return goal.must_reach & (answers.lower_bound > (eps if goal.eps else EXACT * radius))


def _allowed_errors(goal: Goal, answers: Answers, distance: Floats, outside: Array) -> Floats:
    """Return the greatest errors that meet the guarantee, for targets at these distances."""
    eps, radius = goal.eps * answers.leeway[:, 0], goal.radius * answers.leeway[:, 1]
    if goal.eps == 0:
        return distance + goal.precision * radius
    projected = np.hypot(distance, eps) if goal.squared else distance + eps
    return np.where(outside, projected, eps) if goal.must_reach else projected


def _batches(block: Block, chosen: Array, budget: int) -> Iterator[Ints]:
    """Yield the chosen rows in batches. Targets with a norm of their own go apart."""
    n_atoms, n_features = block.hull.known_atoms()[0].shape
    row_bytes = 8 * (4 * n_atoms + 8 * n_features)
    size = max(_BATCH_BYTES // row_bytes, _LEAST_BATCH)
    if block.options.p != 2:
        row_bytes += rounds.bytes_for(int(block.answers.size.max()), n_features)
        size = len(chosen)
    size = max(min(size, budget // row_bytes), 1)
    for group in [chosen] if block.plain is None else [chosen & block.plain, chosen & ~block.plain]:
        if len(rows := np.flatnonzero(group).astype(np.int64)):
            yield from np.array_split(rows, -(-len(rows) // size))
