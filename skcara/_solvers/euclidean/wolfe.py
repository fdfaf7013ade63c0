"""Wolfe's minimum-norm-point method for one target, on rows of the Gram matrix.

An atom's score is its product with the residual. After each correction the atoms of the support
share one score, the `level`, and the lower bound is error − (level − least score) / error.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba.atoms import Atoms, set_residual
from skcara._numba.jit import inline, routine
from skcara._numba.simd import aligned_zeros
from skcara._numba.vectors import dot, set_scaled, span
from skcara._solvers.answers import Answers, keep, recall
from skcara._solvers.euclidean.inverse import InverseFace, affine_optimum, append_atom, remove_atom
from skcara._solvers.euclidean.pricing import (
    LANES,
    Shortlist,
    combine,
    empty_scores,
    gather,
    price_shortlist,
    refill_shortlist,
    steepest,
)
from skcara._solvers.euclidean.rows import OwnGram, set_own_row
from skcara._solvers.face import NO_WEIGHT, ratio_test
from skcara._solvers.stopping import MAX_ATOMS, MAX_STEPS, RUNNING, Goal, last_verdict, verdict
from skcara._typing import Floats, Ints

# The rounding of a sum of Gram entries.
_GRAM_NOISE = 4e-15
# A squared error under this share of the terms it came from has lost too many digits to be used.
_TRUSTED = 1e-8
# Above this share it has kept enough of them to be the one reported.
_REPORTED = 1e-3
# A shortlist is stale once its best slope is this share of the one it was made with.
_STALE = 0.1


class Target(NamedTuple):
    """One target in scaled units, with its products with the atoms: −∞ for one it may not use.

    The rows of the Gram matrix that its support needs are those of `gram` that `rows` names.
    """

    row: int
    point: Floats
    squared_length: float
    products: Floats
    gram: Floats
    rows: Ints
    own: OwnGram


class Start(NamedTuple):
    """How many atoms the face holds, and whether their weights are the best on them."""

    size: int
    corrected: bool


class Work(NamedTuple):
    """Room for one target at a time. Nothing in it has a say in the next one's answer."""

    face: InverseFace
    shortlist: Shortlist
    slots: Ints  # A permutation: where each atom of the support has its rows in other tables.
    column: Floats
    scores: Floats
    products: Floats
    point: Floats
    residual: Floats

    @classmethod
    def empty(cls, room: int, n_atoms: int, n_features: int) -> "Work":
        face, slots = InverseFace.empty(room), np.arange(room, dtype=np.int64)
        column, scores = aligned_zeros(len(face.support)), empty_scores(n_atoms)
        vectors = map(aligned_zeros, (n_atoms, n_features, n_features))
        return cls(face, Shortlist.empty(room), slots, column, scores, *vectors)


class Log(NamedTuple):
    """The history so far. Without one, `events` has no rows."""

    events: Floats
    n_events: Ints


@inline
def patience(work: Work) -> int:
    """Return the steps after which a target is taken to be cycling on rounding errors."""
    return 50 + 10 * len(work.slots)


@inline
def descend(
    atoms: Atoms, this: Target, start: Start, goal: Goal, answers: Answers, work: Work, log: Log
) -> int:
    """Add atoms to those in the face, and leave the best answer. Return the work done."""
    face, row, size, status, spent = work.face, this.row, start.size, RUNNING, 0
    bound, enough, error = answers.lower_bound[row], math.inf, math.inf
    factored, measured = int(np.int64(0)), False  # A literal 0 would compile `_factor_in` twice.
    shortlisting = any_order_will_do(goal, work) and len(this.products) >= 4 * LANES
    for step in range(patience(work)):
        if step == 0 and start.corrected:
            level = _level(this, face, size)
        elif _factor_in(this, work, factored, size, enough < math.inf):
            size, level = _correct(work, size)
            factored = size
        else:
            break
        if size > goal.max_atoms:
            status = MAX_ATOMS
            break
        answers.n_steps[row] += step > 0
        error, trusted = _error(atoms, this, work, size, level)
        if size == goal.max_atoms:
            keep(answers, row, face.support, face.weights, size, error)

        atom, status, measured = -1, verdict(goal, error, bound), not trusted
        if status == RUNNING and enough < math.inf:
            atom = price_shortlist(work.shortlist, work.slots, face.weights, size, level - enough)
        if status == RUNNING and atom < 0:
            atom, gap, level = _price_all(this, work, size)
            spent += size * len(this.products)
            if trusted:
                error, measured = _error_by_scores(this, face, size, level, error)
            if trusted and error - gap / error > bound:
                bound = _certify(atoms, this, work, size, error - gap / error, answers)
                status = verdict(goal, error, bound)
            if status == RUNNING and atom >= 0 and shortlisting:
                enough = _new_shortlist(this, work, size, gap)
        _log(log, (row, answers.n_steps[row], size), error, bound)
        if status == RUNNING and answers.n_steps[row] >= goal.max_steps:
            status = MAX_STEPS
        if status != RUNNING or atom < 0 or size == len(work.slots):
            break
        face.support[size], face.weights[size] = atom, 0.0
        size += 1
        spent += size * size + this.own.n_unlike * len(this.products)
    if status == MAX_ATOMS:
        size, measured = recall(answers, row, face.support, face.weights), False
    if error < math.inf or (status == MAX_ATOMS and answers.error[row] < math.inf):
        error = error if measured else _measure(atoms, face, size, this.point, work.residual)
        keep(answers, row, face.support, face.weights, size, error)
        answers.status[row] = _status(goal, error, bound, status)
    return spent


@inline
def _status(goal: Goal, error: float, bound: float, suggested: int) -> int:
    """Return the status that the true error supports."""
    if suggested >= MAX_ATOMS:
        return last_verdict(goal, error, bound, suggested)
    return verdict(goal, error, bound)


@inline
def _factor_in(this: Target, work: Work, first: int, size: int, listing: bool) -> bool:
    """Factor in the support from `first` on, unless an atom nearly lies in the span of the rest."""
    face, column = work.face, work.column
    for at in range(first, size):
        atom = face.support[at]
        if this.own.n_unlike:
            set_own_row(this.own, atom, work.slots[at])
        entries = this.gram[np.uint64(this.rows[at])]
        if listing:
            gather(work.shortlist, entries, work.shortlist.products[work.slots[at]])
        for i in span(0, at + 1):
            column[i] = entries[np.uint64(face.support[i])] + 1
        if not append_atom(face, at, column, this.products[atom]):
            return False
    return True


@inline
def _correct(work: Work, size: int) -> tuple[int, float]:
    """Move to the best point of the support's hull, dropping the atoms that block the way.

    Return the new size and the level.
    """
    weights, optimum, slots = work.face.weights, work.column, work.slots
    while True:
        level = affine_optimum(work.face, size, optimum) - 1
        if size == 1 or _all_have_weight(optimum, size):
            for i in span(0, size):
                weights[i] = optimum[i]
            return size, level
        for i in span(0, size):
            optimum[i] = (optimum[i] if abs(optimum[i]) > NO_WEIGHT else 0.0) - weights[i]
        length, blocker = ratio_test(weights, optimum, size, 1.0)
        for i in span(0, size):
            weights[i] += length * optimum[i]
        if blocker < 0:
            return size, level
        remove_atom(work.face, size, blocker)
        size, freed = size - 1, slots[blocker]
        for i in span(blocker, size):
            slots[i] = slots[i + np.uint64(1)]
        slots[size] = freed


@inline
def _all_have_weight(weights: Floats, size: int) -> bool:
    for i in span(0, size):  # noqa: SIM110
        if not weights[i] > NO_WEIGHT:
            return False
    return True


@inline
def _level(this: Target, face: InverseFace, size: int) -> float:
    """Return the score of the support's first atom."""
    entries = this.gram[np.uint64(this.rows[0])]
    return _mean(entries, face, size) - this.products[np.uint64(face.support[0])]


@inline
def _error(atoms: Atoms, this: Target, work: Work, size: int, level: float) -> tuple[float, bool]:
    """Return the error, and whether the Gram matrix had the digits to give it."""
    squared_error = this.squared_length + level - _mean(this.products, work.face, size)
    if squared_error > _TRUSTED * (this.own.factor + this.squared_length):
        return math.sqrt(squared_error), True
    return _measure(atoms, work.face, size, this.point, work.residual), False


@inline
def _error_by_scores(
    this: Target, face: InverseFace, size: int, level: float, otherwise: float
) -> tuple[float, bool]:
    """Return the error at a level that no factor has rounded, and whether it can be reported."""
    squared_error = this.squared_length + level - _mean(this.products, face, size)
    reported = squared_error > _REPORTED * (this.own.factor + this.squared_length)
    return math.sqrt(squared_error) if squared_error > 0 else otherwise, reported


@inline
def _price_all(this: Target, work: Work, size: int) -> tuple[int, float, float]:
    """Return the steepest atom or -1, its slope, and the level."""
    face, scores, noise = work.face, work.scores, _noise(this)
    combine(this.gram, this.rows, face.weights, size, -1.0, this.products, scores)
    level = _mean(scores, face, size)
    atom = steepest(scores, level - noise, work.shortlist.keys)
    return atom, noise + (level - scores[atom] if atom >= 0 else 0.0), level


@inline
def _noise(this: Target) -> float:
    return _GRAM_NOISE * (this.own.factor + math.sqrt(this.squared_length))


@inline
def any_order_will_do(goal: Goal, work: Work) -> bool:
    """The order in which atoms enter decides how sparse an early stop is, but no exact answer."""
    limited = goal.max_atoms < len(work.slots) - 1 or goal.max_steps < patience(work)
    return goal.eps == 0 and not limited


@inline
def _new_shortlist(this: Target, work: Work, size: int, gap: float) -> float:
    """List the atoms that the full pricing chose, and return the slope that they must give."""
    refill_shortlist(work.shortlist, this.products)
    for i in range(size):
        entries = this.gram[np.uint64(this.rows[i])]
        gather(work.shortlist, entries, work.shortlist.products[np.uint64(work.slots[i])])
    return max(_STALE * gap, _noise(this))


@inline
def _certify(
    atoms: Atoms, this: Target, work: Work, size: int, bound: float, answers: Answers
) -> float:
    """Keep a better bound and, if it is wanted, the direction of the residual, which proves it."""
    answers.lower_bound[this.row] = bound
    if answers.dual.shape[1]:
        length = _measure(atoms, work.face, size, this.point, work.residual)
        set_scaled(1 / length, work.residual, answers.dual[this.row], len(work.residual))
    return bound


@inline
def _log(log: Log, which: tuple[int, int, int], error: float, bound: float) -> None:
    if len(log.events):
        event = log.events[log.n_events[0]]
        event[0], event[1], event[4] = which
        event[2], event[3] = error, bound
        log.n_events[0] += 1


@inline
def _mean(values: Floats, face: InverseFace, size: int) -> float:
    """Return the weighted mean over the support of a value that each atom has."""
    mean = 0.0
    for i in range(size):
        mean += face.weights[i] * values[np.uint64(face.support[i])]
    return mean


@routine
def _measure(atoms: Atoms, face: InverseFace, size: int, target: Floats, residual: Floats) -> float:
    """Compute the residual in feature space, and return its length."""
    set_residual(atoms, face.support, size, face.weights, target, residual)
    return math.sqrt(dot(residual, residual, len(residual)))
