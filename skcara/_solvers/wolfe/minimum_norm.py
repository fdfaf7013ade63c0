"""Wolfe's minimum-norm-point method for one target, on rows of the Gram matrix.

An atom's score is its product with the residual. After each correction the atoms of the support
share one score, the `level`, and the lower bound is error − (level − least score) / error.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from skcara._hulls.pricing import is_nearer
from skcara._numba import inline, routine
from skcara._numba.atoms import Atoms, set_residual
from skcara._numba.simd import aligned_zeros
from skcara._numba.vectors import add_scaled, euclidean_norm, set_scaled, total, urange
from skcara._solvers.answers import Answers, keep, recall
from skcara._solvers.cholesky import NO_WEIGHT, ratio_test
from skcara._solvers.stopping import EXACT, MAX_ATOMS, MAX_STEPS, RUNNING, Goal, verdict
from skcara._solvers.wolfe import gram_rows, inverse_cholesky
from skcara._solvers.wolfe.gram_rows import LANES, NO_ATOM, OwnGram, Shortlist, combine, gather
from skcara._solvers.wolfe.guesses import MOST_SWEPT
from skcara._solvers.wolfe.inverse_cholesky import InverseFace
from skcara._typing import Floats, Ints

# The rounding of a sum of Gram entries.
_GRAM_NOISE = 4e-15
# Levels of trust in an error. The Gram matrix gives its square as a difference of larger terms.
# Under the first share of them, that is lost in rounding, and the error is _MEASURED in features.
# Above it, the error is _ROUGH but can steer the steps. Above the second it is _ACCURATE.
_MEASURED, _ROUGH, _ACCURATE = range(3)
_LEAST_ROUGH, _LEAST_ACCURATE = 1e-8, 1e-3
_Error = tuple[float, int]  # An error, and the trust in it.
# Weights whose sum is further from 1 than this are scaled, and measured again.
_SUM_NOISE = 5e-16
# A shortlist is made again once its best slope is this share of the one it was made with.
_STALE = 0.1
# With fewer atoms than this, pricing them all costs little more than pricing a shortlist.
LEAST_SHORTLISTED = 4 * LANES


class Target(NamedTuple):
    """One target, with its products with the atoms: −∞ for one that it may not use.

    The Gram row of the support's i-th atom is `gram[rows[i]]`.
    """

    row: int
    point: Floats
    residual: Floats  # Scratch.
    squared_length: float
    products: Floats
    gram: Floats
    rows: Ints
    magnitude: float  # Of the terms in an entry of its Gram matrix.
    n_unlike: int  # The features in which its norm differs from that of the shared Gram matrix.


class Workspace(NamedTuple):
    """Room for one target at a time. Nothing in it affects the next one's answer."""

    face: InverseFace
    shortlist: Shortlist
    slots: Ints  # A permutation: where each atom of the support has its rows in other tables.
    column: Floats
    scores: Floats  # Padded to a multiple of LANES with ones that never win.
    lanes: Floats
    residual: Floats
    point: Floats
    products: Floats
    everyone: Ints  # 0, 1, ..., n_atoms − 1
    pivots: Floats  # For `guesses.sweep`: padded rows, with a cache line more for the last entry.

    @classmethod
    def empty(cls, room: int, n_atoms: int, n_features: int) -> "Workspace":
        slots, everyone = np.arange(room, dtype=np.int64), np.arange(n_atoms, dtype=np.int64)
        lengths = n_atoms + -n_atoms % LANES, LANES, n_features, n_features, max(n_atoms, LANES)
        face = InverseFace.empty(room)
        vectors = map(aligned_zeros, (len(face.support), *lengths))
        pivots = aligned_zeros(4 * n_atoms * (n_atoms <= MOST_SWEPT), lengths[0] + 8)
        work = cls._make([face, Shortlist.empty(room), slots, *vectors, everyone, pivots])
        work.scores[n_atoms:], work.products[n_atoms:] = math.inf, -math.inf
        return work


class Log(NamedTuple):
    """The history so far."""

    events: Floats
    n_events: Ints


@inline
def step_limit(slots: Ints) -> int:
    """Return the steps after which a target is taken to be cycling on rounding errors."""
    return 50 + 10 * len(slots)


@inline
def descend(
    atoms: Atoms,
    target: Target,
    size: int,
    is_guess: bool,
    goal: Goal,
    answers: Answers,
    work: Workspace,
    own: OwnGram | None,
    log: Log | None,
) -> int:
    """Add atoms to the `size` in the face, and leave the best answer. Return the work done."""
    row, _, _, squared_length, products, gram, rows, magnitude, n_unlike = target
    face, shortlist, slots, column, scores, lanes, _, _, _, _, _ = work
    support, weights = face.support, face.weights
    noise = _GRAM_NOISE * (magnitude + math.sqrt(squared_length))
    status, error, trust, n_factored, spent = RUNNING, math.inf, _ROUGH, 0, 0
    least_slope = math.inf  # What an atom of the shortlist must gain. Infinite without a shortlist.
    for step in range(step_limit(slots)):
        # 1. Correct the weights: move to the best point of the support's hull.
        if is_guess & (step == 0):
            level = _mean(gram[rows[0]], support, weights, size) - products[support[0]]
        elif _factor(target, work, n_factored, size, least_slope < math.inf, own):
            size, level = _correct(face, slots, column, size)
            n_factored = size
        else:
            break
        if size > goal.max_atoms:  # Go back to the last answer that had few enough.
            size, error = recall(answers, row, support, weights), answers.error[row]
            status, trust = MAX_ATOMS, _ROUGH
            break
        answers.n_steps[row] += step > 0

        # 2. Measure the error, whose square is offset + level. It may be small enough already.
        offset = squared_length - _mean(products, support, weights, size)
        error, trust = _error(atoms, target, face, size, offset + level)
        status = verdict(goal, row, error, answers.lower_bound[row], goal.precision)
        if size == goal.max_atoms:
            keep(answers, row, support, weights, size, error)

        # 3. Call the oracle, unless the shortlist has an atom that is good enough.
        atom = NO_ATOM
        if (status == RUNNING) & (least_slope < math.inf):
            atom = _lowest_listed(work, size, level - least_slope, noise)
        if (status == RUNNING) & (atom == NO_ATOM):
            atom, level, gap = _oracle(target, face, size, noise, scores, lanes)
            spent += size * len(products)
            if goal.path_independent & (len(products) >= LEAST_SHORTLISTED) & (atom != NO_ATOM):
                _make_shortlist(shortlist, target, slots, size, lanes)
                least_slope = _STALE * gap if _STALE * gap > noise else noise

            # 4. Certify: the Frank-Wolfe gap bounds the distance, unless rounding hides that.
            if (trust == _ROUGH) & (offset + level > 0):
                error, trust = _certify(atoms, target, face, size, (offset + level, gap), answers)
                status = verdict(goal, row, error, answers.lower_bound[row], goal.precision)
        _log(log, row, answers.n_steps[row], error, answers.lower_bound[row], size)
        if (status == RUNNING) & (answers.n_steps[row] >= goal.max_steps):
            status = MAX_STEPS
        if (status != RUNNING) | (atom == NO_ATOM) | (size == len(slots)):
            break

        # 5. Add the atom. A guess that fails may only have lost digits, so correct it first.
        support[size], weights[size] = atom, 0.0
        size += (step > 0) | (not is_guess)
        spent += size * size + n_unlike * len(products)

    if error < math.inf:
        error = _final_error(atoms, target, face, size, error, trust)
        keep(answers, row, support, weights, size, error)
        precision = goal.precision if status < MAX_ATOMS else EXACT
        proved = verdict(goal, row, error, answers.lower_bound[row], precision)
        answers.status[row] = status if (status >= MAX_ATOMS) & (proved == RUNNING) else proved
    return spent


@inline
def _factor(
    target: Target, work: Workspace, first: int, size: int, has_shortlist: bool, own: OwnGram | None
) -> bool:
    """Factor in the atoms from the `first` on, unless one nearly lies in the span of the others."""
    for i in range(first, size):
        atom, slot, gram_row = work.face.support[i], work.slots[i], target.gram[target.rows[i]]
        if own is not None:
            gram_rows.set_own_row(own, target.n_unlike, target.magnitude, atom, slot)
        if has_shortlist:
            gather(work.shortlist.atoms, gram_row, work.shortlist.gram[slot])
        product = target.products[atom]
        if not inverse_cholesky.append_atom(work.face, i, gram_row, product, work.column):
            return False
    return True


@inline
def _correct(face: InverseFace, slots: Ints, optimum: Floats, size: int) -> tuple[int, float]:
    """Wolfe's minor cycle: move to the best point of the support's hull, dropping blocking atoms.

    Return the new size and the level.
    """
    weights = face.weights
    while True:
        level, n_positive = inverse_cholesky.affine_minimizer(face, size, optimum) - 1, np.uint64(0)
        while n_positive < size and optimum[n_positive] > NO_WEIGHT:
            n_positive += np.uint64(1)
        if (size == 1) | (n_positive == size):
            set_scaled(1.0, optimum, weights, size)
            return size, level
        for i in urange(0, size):
            optimum[i] = (optimum[i] if abs(optimum[i]) > NO_WEIGHT else 0.0) - weights[i]
        length, blocker = ratio_test(weights, optimum, size, 1.0)
        add_scaled(length, optimum, weights, size)
        if blocker < 0:
            return size, level
        inverse_cholesky.remove_atom(face, size, blocker)
        size, freed = size - 1, slots[blocker]
        for i in urange(blocker, size):
            slots[i] = slots[i + np.uint64(1)]
        slots[size] = freed


@inline
def _error(atoms: Atoms, target: Target, face: InverseFace, size: int, squared: float) -> _Error:
    """Return the error and the trust in it, given what the factor makes of its square."""
    if squared > _LEAST_ROUGH * (target.magnitude + target.squared_length):
        return math.sqrt(squared), _ROUGH
    error = _measure(atoms, face.support, face.weights, size, target.point, target.residual)
    return error, _MEASURED


@inline
def _oracle(
    target: Target, face: InverseFace, size: int, noise: float, scores: Floats, lanes: Floats
) -> tuple[int, float, float]:
    """Return the best atom if it clearly beats the support, the level and the Frank-Wolfe gap."""
    combine(target.gram, target.rows, face.weights, size, -1.0, target.products, scores)
    level = _mean(scores, face.support, face.weights, size)  # Which no factor has rounded.
    atom, least = gram_rows.lowest_score(scores, level - noise, noise, lanes)
    return atom, level, noise + (0.0 if atom == NO_ATOM else level - least)


@inline
def _lowest_listed(work: Workspace, size: int, level: float, noise: float) -> int:
    """Return the shortlist's atom with the least score, or NO_ATOM if none is under `level`."""
    atoms, gram, products, scores = work.shortlist
    combine(gram, work.slots, work.face.weights, size, -1.0, products, scores)
    lane, _ = gram_rows.lowest_score(scores, level, noise, work.lanes)
    return NO_ATOM if lane == NO_ATOM else atoms[lane]


@inline
def _make_shortlist(out: Shortlist, target: Target, slots: Ints, size: int, lanes: Floats) -> None:
    """List the atoms that the oracle left in `lanes`."""
    for lane in range(LANES):
        out.atoms[lane] = lanes[lane]
    gather(out.atoms, target.products, out.products)
    for i in range(size):
        gather(out.atoms, target.gram[target.rows[i]], out.gram[slots[i]])


@inline
def _certify(
    atoms: Atoms, target: Target, face: InverseFace, size: int, found: Any, answers: Answers
) -> _Error:
    """Keep the lower bound if it is the highest so far, given the squared error and the gap."""
    squared, gap = found
    error, row, residual = math.sqrt(squared), target.row, target.residual
    if error - gap / error > answers.lower_bound[row]:
        answers.lower_bound[row] = error - gap / error
        if answers.dual.shape[1]:  # The direction of the residual proves the bound.
            length = _measure(atoms, face.support, face.weights, size, target.point, residual)
            set_scaled(1 / length, residual, answers.dual[row], len(residual))
    is_accurate = squared > _LEAST_ACCURATE * (target.magnitude + target.squared_length)
    return error, _ACCURATE if is_accurate else _ROUGH


@inline
def _final_error(
    atoms: Atoms, target: Target, face: InverseFace, size: int, error: float, trust: int
) -> float:
    """Return an error with all its digits, of weights that sum to 1."""
    mass = total(face.weights, size)  # On nearly dependent atoms the inverse factor misses 1.
    if (trust != _ROUGH) & (abs(mass - 1) <= _SUM_NOISE):
        return error
    set_scaled(1 / mass, face.weights, face.weights, size)
    return _measure(atoms, face.support, face.weights, size, target.point, target.residual)


@inline
def start_at_nearest(atoms: Atoms, target: Target, squared_norms: Floats, work: Workspace) -> None:
    """Make the support the nearest atom, which the products give with no search in features."""
    support, weights, scores, lanes = work.face.support, work.face.weights, work.scores, work.lanes
    support[0], weights[0] = target.row if len(squared_norms) > 1 else 0, 1.0
    combine(squared_norms, support, weights, 1, -2.0, target.products, scores)  # ‖v‖² − 2⟨v, x⟩
    best, least = gram_rows.lowest_score(scores, math.inf, 0.0, lanes)
    ceiling, n_close, least = least + 1e-12 * (1 + abs(least)), 0, math.inf
    for atom in range(len(scores)):
        n_close += scores[atom] <= ceiling
    if n_close > 1:  # Squared distances cannot tell nearly equal atoms apart, so measure those.
        for atom in range(len(scores)):
            if scores[atom] <= ceiling:
                support[0] = atom
                distance = _measure(atoms, support, weights, 1, target.point, target.residual)
                if is_nearer(distance, least):
                    best, least = atom, distance
    support[0] = best


@inline
def _log(log: Log | None, row: int, step: int, error: float, bound: float, size: int) -> None:
    if log is not None:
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
