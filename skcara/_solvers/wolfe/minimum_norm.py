"""Wolfe's minimum-norm-point method for one target, on rows of the Gram matrix.

An atom's score is its product with the residual. After each correction the atoms of the support
share one score, the `level`, and the lower bound is error − (level − least score) / error.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._hulls.pricing import is_nearer
from skcara._numba.atoms import Atoms, set_residual
from skcara._numba.jit import inline, routine
from skcara._numba.simd import aligned_zeros
from skcara._numba.vectors import euclidean_norm, set_scaled, total, urange
from skcara._solvers.answers import Answers, keep, recall
from skcara._solvers.cholesky import NO_WEIGHT, ratio_test
from skcara._solvers.stopping import EXACT, MAX_ATOMS, MAX_STEPS, RUNNING, Goal, verdict
from skcara._solvers.wolfe.inverse_cholesky import (
    InverseFace,
    affine_minimizer,
    append_atom,
    remove_atom,
)
from skcara._solvers.wolfe.pricing import (
    LANES,
    OwnGram,
    Shortlist,
    combine,
    empty_scores,
    gather,
    lowest_score,
    set_own_row,
)
from skcara._typing import Floats, Ints

# The rounding of a sum of Gram entries.
_GRAM_NOISE = 4e-15
# A squared error under this share of the terms it came from has lost too many digits to be used.
_TRUSTED = 1e-8
# Above this share it has kept enough of them to be the one reported.
_REPORTED = 1e-3
# Weights whose sum is further from 1 than this are scaled, and measured again.
_SUM_NOISE = 5e-16
# A shortlist is made again once its best slope is this share of the one it was made with.
_STALE = 0.1
# With fewer atoms than this, pricing them all costs little more than pricing a shortlist.
LEAST_SHORTLISTED = 4 * LANES


class Target(NamedTuple):
    """One target, with its products with the atoms: −∞ for one that it may not use.

    The Gram row of the support's i-th atom is `gram[gram_rows[i]]`.
    """

    row: int
    squared_length: float
    magnitude: float  # Of the terms in an entry of its Gram matrix.
    n_unlike: int  # The features in which its norm differs from that of the shared Gram matrix.
    products: Floats
    gram: Floats
    gram_rows: Ints


class Workspace(NamedTuple):
    """Room for one target at a time. Nothing in it affects the next one's answer."""

    face: InverseFace
    shortlist: Shortlist
    slots: Ints  # A permutation: where each atom of the support has its rows in other tables.
    column: Floats
    scores: Floats
    lanes: Floats
    products: Floats
    point: Floats
    residual: Floats

    @classmethod
    def empty(cls, room: int, n_atoms: int, n_features: int) -> "Workspace":
        face, slots = InverseFace.empty(room), np.arange(room, dtype=np.int64)
        column, scores = aligned_zeros(len(face.support)), empty_scores(n_atoms)
        vectors = map(aligned_zeros, (LANES, n_atoms, n_features, n_features))
        return cls(face, Shortlist.empty(room), slots, column, scores, *vectors)


class Log(NamedTuple):
    """The history so far."""

    events: Floats
    n_events: Ints


@inline
def step_limit(slots: Ints) -> int:
    """Return the steps after which a target is taken to be cycling on rounding errors."""
    return 50 + 10 * len(slots)


@inline
def start_at_nearest(
    atoms: Atoms,
    squared_norms: Floats,
    products: Floats,
    point: Floats,
    support: Ints,
    weights: Floats,
    scores: Floats,
    lanes: Floats,
    residual: Floats,
) -> None:
    """Make the support the nearest atom, which the products give with no search in features."""
    for atom in range(len(products)):
        scores[atom] = squared_norms[atom] - 2 * products[atom]
    best, least = lowest_score(scores, math.inf, 0.0, lanes)
    ceiling, n_close = least + 1e-12 * (1 + abs(least)), 0
    for atom in range(len(products)):
        n_close += scores[atom] <= ceiling
    # Squared distances cannot tell nearly equal atoms apart, so those are measured.
    weights[0], least = 1.0, math.inf
    for atom in range(len(products) if n_close > 1 else 0):
        if scores[atom] <= ceiling:
            support[0] = atom
            distance = _measure(atoms, support, weights, 1, point, residual)
            if is_nearer(distance, least):
                best, least = atom, distance
    support[0] = best


@inline
def descend(
    atoms: Atoms,
    target: Target,
    size: int,
    is_corrected: bool,
    goal: Goal,
    answers: Answers,
    work: Workspace,
    own: OwnGram | None,
    log: Log | None,
) -> int:
    """Add atoms to the `size` in the face, and leave the best answer. Return the work done.

    Each step corrects the weights, finds the error, and prices the atoms for the next to enter.
    """
    row, squared_length, magnitude, n_unlike, products, gram, gram_rows = target
    face, shortlist, slots, column, scores, lanes, _, point, residual = work
    support, weights = face.support, face.weights
    noise, terms = _GRAM_NOISE * (magnitude + math.sqrt(squared_length)), magnitude + squared_length
    bound, error, is_reported = answers.lower_bound[row], math.inf, False
    status, n_factored, spent = RUNNING, 0, 0
    least_slope = math.inf  # What an atom of the shortlist must gain. Infinite without a shortlist.
    for step in range(step_limit(slots)):
        if is_corrected & (step == 0):
            level = _mean(gram[gram_rows[0]], support, weights, size) - products[support[0]]
        else:
            while n_factored < size:
                atom, slot = support[n_factored], slots[n_factored]
                if own is not None:
                    set_own_row(own, n_unlike, magnitude, atom, slot)
                entries = gram[gram_rows[n_factored]]
                if least_slope < math.inf:
                    gather(shortlist.atoms, entries, shortlist.gram[slot])
                if not append_atom(face, n_factored, entries, products[atom], column):
                    break
                n_factored += 1
            if n_factored < size:  # An atom nearly lies in the span of the others.
                break
            size, level = _correct(face, slots, column, size)
            n_factored = size
        if size > goal.max_atoms:
            status = MAX_ATOMS
            break
        answers.n_steps[row] += step > 0

        offset = squared_length - _mean(products, support, weights, size)
        is_trusted = offset + level > _TRUSTED * terms
        if is_trusted:
            error = math.sqrt(offset + level)
        else:
            error = _measure(atoms, support, weights, size, point, residual)
        if size == goal.max_atoms:
            keep(answers, row, support, weights, size, error)
        status, is_reported = verdict(goal, row, error, bound, goal.precision), not is_trusted

        atom = -1
        if (status == RUNNING) & (least_slope < math.inf):
            listed = shortlist.scores
            combine(shortlist.gram, slots, weights, size, -1.0, shortlist.products, listed)
            lane = lowest_score(listed, level - least_slope, noise, lanes)[0]
            atom = shortlist.atoms[lane] if lane >= 0 else -1
        if (status == RUNNING) & (atom < 0):
            combine(gram, gram_rows, weights, size, -1.0, products, scores)
            level = _mean(scores, support, weights, size)  # Which no factor has rounded.
            atom, least = lowest_score(scores, level - noise, noise, lanes)
            gap = noise + (level - least if atom >= 0 else 0.0)
            spent += size * len(products)
            if is_trusted & (offset + level > 0):
                error, is_reported = math.sqrt(offset + level), offset + level > _REPORTED * terms
            if is_trusted & (error - gap / error > bound):
                bound = answers.lower_bound[row] = error - gap / error
                if answers.dual.shape[1]:  # The direction of the residual proves the bound.
                    length = _measure(atoms, support, weights, size, point, residual)
                    set_scaled(1 / length, residual, answers.dual[row], len(residual))
                status = verdict(goal, row, error, bound, goal.precision)
            if goal.path_independent & (len(products) >= LEAST_SHORTLISTED) & (atom >= 0):
                _make_shortlist(shortlist, lanes, products, gram, gram_rows, slots, size)
                least_slope = _STALE * gap if _STALE * gap > noise else noise
        if log is not None:
            _log(log, row, answers.n_steps[row], error, bound, size)
        if (status == RUNNING) & (answers.n_steps[row] >= goal.max_steps):
            status = MAX_STEPS
        if (status != RUNNING) | (atom < 0) | (size == len(slots)):
            break
        support[size], weights[size] = atom, 0.0
        size += 1
        spent += size * size + n_unlike * len(products)

    if status == MAX_ATOMS:
        size = recall(answers, row, support, weights)
        error, is_reported = answers.error[row], False
    if error < math.inf:
        mass = total(weights, size)  # On nearly dependent atoms the inverse factor misses 1.
        if not is_reported or abs(mass - 1) > _SUM_NOISE:
            set_scaled(1 / mass, weights, weights, size)
            error = _measure(atoms, support, weights, size, point, residual)
        keep(answers, row, support, weights, size, error)
        is_stopped = status >= MAX_ATOMS
        proved = verdict(goal, row, error, bound, EXACT if is_stopped else goal.precision)
        answers.status[row] = status if is_stopped & (proved == RUNNING) else proved
    return spent


@inline
def _correct(face: InverseFace, slots: Ints, optimum: Floats, size: int) -> tuple[int, float]:
    """Wolfe's minor cycle: move to the best point of the support's hull, dropping blocking atoms.

    Return the new size and the level.
    """
    weights = face.weights
    while True:
        level, n_positive = affine_minimizer(face, size, optimum) - 1, np.uint64(0)
        while n_positive < size and optimum[n_positive] > NO_WEIGHT:
            n_positive += np.uint64(1)
        if (size == 1) | (n_positive == size):
            for i in urange(0, size):
                weights[i] = optimum[i]
            return size, level
        for i in urange(0, size):
            optimum[i] = (optimum[i] if abs(optimum[i]) > NO_WEIGHT else 0.0) - weights[i]
        length, blocker = ratio_test(weights, optimum, size, 1.0)
        for i in urange(0, size):
            weights[i] += length * optimum[i]
        if blocker < 0:
            return size, level
        remove_atom(face, size, blocker)
        size, freed = size - 1, slots[blocker]
        for i in urange(blocker, size):
            slots[i] = slots[i + np.uint64(1)]
        slots[size] = freed


@inline
def _make_shortlist(
    shortlist: Shortlist,
    lanes: Floats,
    products: Floats,
    gram: Floats,
    gram_rows: Ints,
    slots: Ints,
    size: int,
) -> None:
    """List the atoms that the last full pricing left in `lanes`."""
    for lane in range(LANES):
        shortlist.atoms[lane] = lanes[lane]
    gather(shortlist.atoms, products, shortlist.products)
    for i in range(size):
        gather(shortlist.atoms, gram[gram_rows[i]], shortlist.gram[slots[i]])


@inline
def _log(log: Log, row: int, step: int, error: float, bound: float, size: int) -> None:
    event = log.events[log.n_events[0]]
    event[0], event[1], event[2], event[3], event[4] = row, step, error, bound, size
    log.n_events[0] += 1


@inline
def _mean(values: Floats, support: Ints, weights: Floats, size: int) -> float:
    """Return the weighted mean over the support of a value that each atom has."""
    mean = 0.0
    for i in range(size):
        mean += weights[i] * values[np.uint64(support[i])]
    return mean


@routine
def _measure(
    atoms: Atoms, support: Ints, weights: Floats, size: int, point: Floats, residual: Floats
) -> float:
    """Compute the residual in feature space, and return its length."""
    set_residual(atoms, support, size, weights, point, residual)
    return euclidean_norm(residual)
