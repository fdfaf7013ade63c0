"""Refinement at p = 2, where the model is the true error and one compiled call serves a batch."""

import numpy as np

from skcara._numba.jit import inline, kernel
from skcara._numba.vectors import dot
from skcara._solvers.answers import Answers, keep
from skcara._sparsify.batch import Batch
from skcara._sparsify.exchange import Search, begin, explore, forget
from skcara._sparsify.quadratic import Models, measure, score_support
from skcara._typing import Floats, Ints

# The share of the lift by which a tableau may overstate a squared error.
_DRIFT = 1e-13
# An error that falls by less than this share has fallen by rounding.
LEAST_GAIN = 1e-12
# The most pools that one target is given, if none can hold all its useful atoms.
_MOST_POOLS = 4


def shrink(batch: Batch, max_atoms: int) -> None:
    """Improve the answers: to fewer atoms within the limit or, beyond it, to a lower error."""
    heights = None
    for _ in range(_MOST_POOLS):
        (pools, cut), size, error = batch.pools(heights), batch.size, batch.error
        models = batch.models(pools)
        search = Search.empty(models, np.where(error <= batch.limit, size, max_atoms).max(), 1)
        state = search, models, batch.answers, batch.rows, batch.limit, batch.least, max_atoms
        batch.run(_shrink_rows, *state)
        again = cut & ((batch.size < size) | (batch.error < error) | (heights is None))
        if not again.any():
            return
        batch = batch.take(again)
        heights = batch.heights(batch.residuals())


@kernel
def _shrink_rows(
    search: Search,
    models: Models,
    answers: Answers,
    rows: Ints,
    limits: Floats,
    least: int,
    max_atoms: int,
    first: int,
    paused: bool,
) -> int:
    facts, proposals = search.model.facts[0], search.proposals
    facts.spent = 0
    for at in range(first, len(rows)):
        row, limit = rows[at], limits[at]
        if at > first or not paused:
            begin(search, models, at, answers.support[row, : answers.size[row]])
        enough = 1 / (facts.lift * (1 + _DRIFT) + limit * limit)
        while answers.size[row] > least or answers.error[row] > limit:
            met = answers.error[row] <= limit
            goal = answers.size[row] - 1 if met else max_atoms
            if not explore(search, goal, enough, _patience(goal - least + 1, met)):
                return at
            promising = proposals.value[0] >= enough
            if proposals.value[0] == 0 or (met and not promising):
                break
            error = _true_error(search, limit if promising else np.inf)
            if error <= max(limit, 0.0 if met else answers.error[row] * (1 - LEAST_GAIN)):
                support, weights = proposals.support[0], proposals.weights[0]
                keep(answers, row, support, weights, proposals.size[0], error)
            if error > limit:
                break
            forget(proposals, search.tabu)
    return len(rows)


@inline
def _patience(size: int, met: bool) -> int:
    """Return the moves without a record that end a search for a support of this size.

    One move finds the best single atom. For a large support, `size` moves cost about as much as
    the solve did. Beyond the limit there is only one size to search, and every record counts.
    """
    return min(6 * size - 4, 40 + size) * (1 if met else 2)


@inline
def _true_error(search: Search, aim: float) -> float:
    """Measure the proposal. If it misses `aim`, correct its weights: the tableau must be on it."""
    model, tableau, _, proposals = search
    support, weights, size = proposals.support[0], proposals.weights[0], proposals.size[0]
    scores, corrections = tableau.spare, 0
    while True:
        error = measure(model, support, weights, size, 2.0)
        if error <= aim or corrections == 2:
            return error
        score_support(model, support, size, scores)
        level = proposals.value[0] * dot(weights, scores, size)
        for i in range(size):
            weights[i] += level * weights[i]
            for j in range(size):
                weights[i] += tableau.table[i, tableau.places[j]] * scores[j]
        corrections += 1
