"""Tabu search (Glover, 1989) for supports of a given size with a high value.

At p = 2 the quadratic is the true error, so `shrink` is the whole local search.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from skcara._numba import compiled, dot, fill, inline, position, routine
from skcara._solvers import Answers, keep
from skcara._sparsify import quadratic, sweep
from skcara._sparsify.batch import Batch, Resume
from skcara._sparsify.quadratic import WORK_PER_PAUSE, Quadratic, Quadratics
from skcara._sparsify.sweep import LEAST_SCHUR, Tableau
from skcara._typing import Array, Floats, Ints

# Values that differ by less than this share differ by rounding.
_SAME_VALUE = 1e-13
# An atom stays tabu for a number of moves that varies, up to about half of this.
_TENURE = 24
# The share of the constant by which a tableau may overstate a squared error.
_TABLEAU_DRIFT = 1e-13
# An error that falls by less than this share has fallen by rounding.
LEAST_GAIN = 1e-12
# The most pools that one target is given, if none can hold all its useful atoms.
_MOST_POOLS = 4


class TabuList(NamedTuple):
    """An atom that has entered or left is tabu for some moves, so the search cannot turn back."""

    clock: Array  # The next `move`, the last that set a `record`, and the atoms `waiting`.
    start: Ints  # The places of the atoms that wait to be swept in.
    expiries: Ints  # The move from which each place is free again.
    floors: Floats  # Infinite for a place that is tabu.

    @classmethod
    def empty(cls, room: int, width: int) -> "TabuList":
        clock = quadratic.record(move=np.int64, record=np.int64, waiting=np.int64)
        return cls(clock, np.empty(room, np.int64), np.empty(width, np.int64), np.empty(width))


class Proposals(NamedTuple):
    """The best supports that a search has visited. A row is in use if its value is not 0."""

    support: Ints
    weights: Floats
    size: Ints
    value: Floats

    @classmethod
    def empty(cls, count: int, room: int) -> "Proposals":
        support, weights = np.zeros((count, room), np.int64), np.zeros((count, room))
        return cls(support, weights, np.zeros(count, np.int64), np.zeros(count))


class TabuSearch(NamedTuple):
    """All the state of one target's search, so that it can pause after any move."""

    model: Quadratic
    tableau: Tableau
    tabu: TabuList
    proposals: Proposals

    @classmethod
    def empty(cls, models: Quadratics, room: int, n_proposals: int) -> "TabuSearch":
        model, room = Quadratic.empty(models), room + 1
        width = len(model.shift)
        tableau, tabu = Tableau.empty(room, width), TabuList.empty(room, width)
        return cls(model, tableau, tabu, Proposals.empty(n_proposals, room))


def shrink(batch: Batch, max_atoms: int) -> None:
    """Give each answer that passes fewer atoms, and each other answer a lower error."""
    heights = None
    for _ in range(_MOST_POOLS):
        (pools, cut), size, error = batch.pools(heights), batch.size, batch.error
        models = batch.quadratics(pools)
        search = TabuSearch.empty(models, np.where(batch.passes, size, max_atoms).max(), 1)
        wanted = batch.passing_error, batch.min_size, max_atoms
        batch.run(_shrink_rows, search, models, batch.answers, batch.rows, wanted)
        again = cut & ((batch.size < size) | (batch.error < error) | (heights is None))
        if not again.any():
            return
        batch = batch.take(again)
        heights = batch.heights(batch.residuals())


@compiled
def _shrink_rows(
    search: TabuSearch, models: Quadratics, answers: Answers, rows: Ints, aims: Any, resume: Resume
) -> int:
    (passing_errors, min_size, max_atoms), (first, paused) = aims, resume
    header, proposals = search.model.header[0], search.proposals
    header.spent = 0
    for at in range(first, len(rows)):
        row, passing = rows[at], passing_errors[at]
        if at > first or not paused:
            begin(search, models, at, answers.support[row, : answers.size[row]])
        enough = 1 / (header.constant * (1 + _TABLEAU_DRIFT) + passing * passing)
        while answers.size[row] > min_size or answers.error[row] > passing:
            passes = answers.error[row] <= passing
            max_size = answers.size[row] - 1 if passes else max_atoms
            patience = _patience(max_size - min_size + 1, passes)
            if not search_size(search, max_size, enough, patience):
                return at
            promising = proposals.value[0] >= enough
            if proposals.value[0] == 0 or (passes and not promising):
                break
            error = _true_error(search, passing if promising else np.inf)
            if error <= max(passing, 0.0 if passes else answers.error[row] * (1 - LEAST_GAIN)):
                support, weights = proposals.support[0], proposals.weights[0]
                keep(answers, row, support, weights, proposals.size[0], error)
            if error > passing:
                break
            clear_proposals(proposals, search.tabu)
    return len(rows)


@inline
def _patience(size: int, passes: bool) -> int:
    """Return the moves without a record that end a search for a support of this size.

    One move finds the best single atom. For a large support, `size` moves cost about as much as
    the solve did. An answer that fails has only one size to search, and every record counts.
    """
    return min(6 * size - 4, 40 + size) * (1 if passes else 2)


@inline
def _true_error(search: TabuSearch, aim: float) -> float:
    """Measure the proposal. If it misses `aim`, correct its weights: the tableau must be on it."""
    model, tableau, _, proposals = search
    support, weights, size = proposals.support[0], proposals.weights[0], proposals.size[0]
    scores, corrections = tableau.spare, 0
    while True:
        error = quadratic.measure(model, support, weights, size, 2.0)
        if error <= aim or corrections == 2:
            return error
        quadratic.score_support(model, support, size, scores)
        level = proposals.value[0] * dot(weights, scores, size)
        for i in range(size):
            weights[i] += level * weights[i]
            for j in range(size):
                weights[i] += tableau.table[i, tableau.places[j]] * scores[j]
        corrections += 1


@routine
def begin(search: TabuSearch, models: Quadratics, at: int, start: Ints) -> None:
    """Turn to a target, whose search will first take in the atoms of `start`."""
    model, tableau, tabu, _ = search
    quadratic.prepare(model, models, at)
    n, clock = model.header[0].width, tabu.clock[0]
    sweep.clear(tableau, n, model.diagonal)
    for j in range(n):
        tabu.expiries[j] = 0
    for i in range(len(start)):
        tabu.start[i] = position(start[i], model.pool, n)
    clock.move, clock.waiting = 0, len(start)
    clear_proposals(search.proposals, tabu)


@inline
def clear_proposals(proposals: Proposals, tabu: TabuList) -> None:
    """Drop the proposals, for a search at another size."""
    fill(0.0, proposals.value, len(proposals.value))
    tabu.clock[0].record = tabu.clock[0].move


@routine
def search_size(search: TabuSearch, max_size: int, enough: float, patience: int) -> bool:
    """Look for supports of at most `max_size` atoms. Return False if it is time for a pause.

    The search ends at a value of `enough`, or after `patience` moves without a record.
    """
    model, tableau, tabu, proposals = search
    header, clock = model.header[0], tabu.clock[0]
    n, least_pivot = header.width, LEAST_SCHUR * header.constant
    while header.spent < WORK_PER_PAUSE:
        size, leaving, entering = tableau.size[0], -1, -1
        if clock.waiting:
            clock.waiting -= 1
            entering = tabu.start[clock.waiting]
        else:
            leaving = sweep.most_negative(tableau)
            if leaving < 0 and size > max_size:
                leaving = _cheapest(tableau)
            if leaving < 0:
                if size and _propose(tableau, model.pool, proposals):
                    clock.record = clock.move
                if proposals.value[0] >= enough or clock.move - clock.record >= patience:
                    return True
                best = proposals.value[0]
                leaving, entering = _choose(tableau, tabu, n, max_size, best, least_pivot)
                clock.move += 1
            _make_tabu(tableau, tabu, n, leaving, entering)
        if leaving >= 0:
            sweep.drop(tableau, n, leaving)
        if entering >= 0 and tableau.pivots[entering] > least_pivot:
            quadratic.write_row(model, entering, tableau.table[tableau.size[0]])
            sweep.add(tableau, n, entering)
        header.spent += 4 * (size + 2) * (n + 16)
    return False


@inline
def _cheapest(tableau: Tableau) -> int:
    cheapest, least = 0, math.inf
    for i in range(tableau.size[0]):
        if sweep.loss_of(tableau, i) < least:
            cheapest, least = i, sweep.loss_of(tableau, i)
    return cheapest


@inline
def _choose(
    tableau: Tableau, tabu: TabuList, n: int, max_size: int, best: float, least_pivot: float
) -> tuple[int, int]:
    """Return an addition if there is room, or else the swap that gains most or loses least.

    A tabu atom may leave if that sets a record. With no swap possible, some atom just leaves.
    """
    size, move, floors = tableau.size[0], tabu.clock[0].move, tabu.floors
    for j in range(n):
        floors[j] = least_pivot if tabu.expiries[j] <= move else math.inf
    leaving, entering, greatest = move % size if size else -1, -1, -math.inf
    for_record = best * (1 + _SAME_VALUE) - sweep.value_of(tableau)
    if size < max_size:
        place, gain = sweep.best_entrant(tableau, n, -1, floors)
        if place >= 0:
            return -1, place
    for i in range(size):
        place, gain = sweep.best_entrant(tableau, n, i, floors)
        if place >= 0:
            gain -= sweep.loss_of(tableau, i)
            if gain > greatest and (gain > for_record or tabu.expiries[tableau.places[i]] <= move):
                leaving, entering, greatest = i, place, gain
    return leaving, entering


@inline
def _make_tabu(tableau: Tableau, tabu: TabuList, n: int, leaving: int, entering: int) -> None:
    # Tenures vary, so that the search cannot fall into a cycle of fixed length.
    size, move = tableau.size[0], tabu.clock[0].move
    jitter = (move * 2654435761 >> 7) % 16
    if entering >= 0 and leaving >= 0:
        tabu.expiries[entering] = move + jitter * min(size, _TENURE) // 32
    if leaving >= 0:
        tenure = 1 + (4 + jitter) * min(n - size, _TENURE) // 32
        tabu.expiries[tableau.places[leaving]] = move + tenure


@inline
def _propose(tableau: Tableau, pool: Ints, out: Proposals) -> bool:
    """Put a support that is new and good enough among the proposals. The first is the best.

    Return whether it set a record.
    """
    value, size, worst = sweep.value_of(tableau), tableau.size[0], 0
    for row in range(len(out.value)):
        if abs(out.value[row] - value) <= _SAME_VALUE * value:
            return False
        worst = row if out.value[row] <= out.value[worst] else worst
    if not value > out.value[worst]:
        return False
    is_best = value > out.value[0]
    if is_best:
        for i in range(out.size[0]):
            out.support[worst, i], out.weights[worst, i] = out.support[0, i], out.weights[0, i]
        out.value[worst], out.size[worst], worst = out.value[0], out.size[0], 0
    out.value[worst], out.size[worst] = value, size
    for i in range(size):
        out.support[worst, i] = pool[tableau.places[i]]
        out.weights[worst, i] = tableau.slopes[tableau.places[i]] / value
    return is_best
