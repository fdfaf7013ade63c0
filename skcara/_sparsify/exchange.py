"""A tabu search for supports of a given size with a high value."""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba.jit import inline, routine
from skcara._numba.vectors import fill, position
from skcara._sparsify.quadratic import WORK_PER_PAUSE, Model, Models, prepare, record, write_row
from skcara._sparsify.tableau import (
    LEAST_SCHUR,
    Tableau,
    add,
    best_entrant,
    clear,
    drop,
    loss_of,
    most_negative,
    value_of,
)
from skcara._typing import Array, Floats, Ints

# Values that differ by less than this share differ by rounding.
_SAME_VALUE = 1e-13
# An atom stays frozen for a number of moves that varies, up to about half of this.
_TENURE = 24


class Tabu(NamedTuple):
    """An atom that has changed sides is frozen for some moves, so the search cannot turn back."""

    clock: Array  # The next `move`, the last that set a `record`, and the atoms `waiting`.
    start: Ints  # The places of the atoms that wait to be swept in.
    thaws: Ints  # The move from which each place is free again.
    floors: Floats  # Infinite for a frozen place.

    @classmethod
    def empty(cls, room: int, width: int) -> "Tabu":
        clock = record(move=np.int64, record=np.int64, waiting=np.int64)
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


class Search(NamedTuple):
    """All the state of one target's search, so that it can pause after any move."""

    model: Model
    tableau: Tableau
    tabu: Tabu
    proposals: Proposals

    @classmethod
    def empty(cls, models: Models, room: int, n_proposals: int) -> "Search":
        model, room = Model.empty(models), room + 1
        width = len(model.shift)
        tableau, tabu = Tableau.empty(room, width), Tabu.empty(room, width)
        return cls(model, tableau, tabu, Proposals.empty(n_proposals, room))


@routine
def begin(search: Search, models: Models, at: int, start: Ints) -> None:
    """Turn to a target, whose search will first take in the atoms of `start`."""
    model, tableau, tabu, _ = search
    prepare(model, models, at)
    n, clock = model.facts[0].width, tabu.clock[0]
    clear(tableau, n, model.diagonal)
    for j in range(n):
        tabu.thaws[j] = 0
    for i in range(len(start)):
        tabu.start[i] = position(start[i], model.pool, n)
    clock.move, clock.waiting = 0, len(start)
    forget(search.proposals, tabu)


@inline
def forget(proposals: Proposals, tabu: Tabu) -> None:
    """Drop the proposals, for a search at another size."""
    fill(0.0, proposals.value, len(proposals.value))
    tabu.clock[0].record = tabu.clock[0].move


@routine
def explore(search: Search, goal: int, enough: float, patience: int) -> bool:
    """Look for supports of at most `goal` atoms. Return False if it is time for a pause.

    The search ends at a value of `enough`, or after `patience` moves without a record.
    """
    model, tableau, tabu, proposals = search
    facts, clock = model.facts[0], tabu.clock[0]
    n, least_pivot = facts.width, LEAST_SCHUR * facts.lift
    while facts.spent < WORK_PER_PAUSE:
        size, leaving, entering = tableau.size[0], -1, -1
        if clock.waiting:
            clock.waiting -= 1
            entering = tabu.start[clock.waiting]
        else:
            leaving = most_negative(tableau)
            if leaving < 0 and size > goal:
                leaving = _cheapest(tableau)
            if leaving < 0:
                if size and _propose(tableau, model.pool, proposals):
                    clock.record = clock.move
                if proposals.value[0] >= enough or clock.move - clock.record >= patience:
                    return True
                leaving, entering = _choose(tableau, tabu, n, goal, proposals.value[0], least_pivot)
                clock.move += 1
            _freeze(tableau, tabu, n, leaving, entering)
        if leaving >= 0:
            drop(tableau, n, leaving)
        if entering >= 0 and tableau.pivots[entering] > least_pivot:
            write_row(model, entering, tableau.table[tableau.size[0]])
            add(tableau, n, entering)
        facts.spent += 4 * (size + 2) * (n + 16)
    return False


@inline
def _cheapest(tableau: Tableau) -> int:
    cheapest, least = 0, math.inf
    for i in range(tableau.size[0]):
        if loss_of(tableau, i) < least:
            cheapest, least = i, loss_of(tableau, i)
    return cheapest


@inline
def _choose(
    tableau: Tableau, tabu: Tabu, n: int, goal: int, best: float, least_pivot: float
) -> tuple[int, int]:
    """Return an addition if there is room, or else the swap that gains most or loses least.

    A frozen atom may leave if that sets a record. With no swap on offer, some atom just leaves.
    """
    size, move, floors = tableau.size[0], tabu.clock[0].move, tabu.floors
    for j in range(n):
        floors[j] = least_pivot if tabu.thaws[j] <= move else math.inf
    leaving, entering, greatest = move % size if size else -1, -1, -math.inf
    for_record = best * (1 + _SAME_VALUE) - value_of(tableau)
    for i in range(-1 if size < goal else 0, size):
        place, gain = best_entrant(tableau, n, i, floors)
        if i < 0 <= place:
            return i, place
        if place >= 0:
            gain -= loss_of(tableau, i)
            if gain > greatest and (gain > for_record or tabu.thaws[tableau.places[i]] <= move):
                leaving, entering, greatest = i, place, gain
    return leaving, entering


@inline
def _freeze(tableau: Tableau, tabu: Tabu, n: int, leaving: int, entering: int) -> None:
    # Tenures vary, so that the search cannot fall into a cycle of fixed length.
    size, move = tableau.size[0], tabu.clock[0].move
    jitter = (move * 2654435761 >> 7) % 16
    if entering >= 0 and leaving >= 0:
        tabu.thaws[entering] = move + jitter * min(size, _TENURE) // 32
    if leaving >= 0:
        tabu.thaws[tableau.places[leaving]] = move + 1 + (4 + jitter) * min(n - size, _TENURE) // 32


@inline
def _propose(tableau: Tableau, pool: Ints, out: Proposals) -> bool:
    """Put a support that is new and good enough among the proposals. The first is the best.

    Return whether it set a record.
    """
    value, size, worst = value_of(tableau), tableau.size[0], 0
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
