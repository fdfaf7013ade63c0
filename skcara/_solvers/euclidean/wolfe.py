"""Wolfe's minimum-norm-point method for one target, on rows of the Gram matrix.

An atom's score is its product with the residual. After each correction the atoms of the support
share one score, the `level`, and the lower bound is error − (level − least score) / error.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._kernels.atoms import Atoms, DenseAtoms, set_residual
from skcara._kernels.jit import inline, routine
from skcara._kernels.vectors import add_scaled, dot, set_scaled
from skcara._solvers.answers import Answers, keep, recall
from skcara._solvers.euclidean.pricing import (
    Shortlist,
    list_atom,
    price_shortlist,
    refill_shortlist,
    steepest,
)
from skcara._solvers.face import (
    NO_WEIGHT,
    Face,
    affine_minimizer,
    drop_atom,
    extend_factor,
    ratio_test,
    solve_lower,
)
from skcara._solvers.stopping import MAX_ATOMS, MAX_STEPS, RUNNING, Goal, last_verdict, verdict
from skcara._typing import Floats, Ints

# The rounding of a sum of Gram entries, and the least pivot that stands clear of it.
_GRAM_NOISE = 4e-15
_LEAST_GRAM_PIVOT = 1e-12
# A squared error under this share of the terms it came from has lost too many digits to be used.
_TRUSTED = 1e-8
# A shortlist is stale once its best slope is this share of the one it was made with.
_STALE = 0.1


class Target(NamedTuple):
    """One target in the frame, with its products with the atoms: −∞ for one it may not use."""

    row: int
    point: Floats
    squared_length: float
    products: Floats


class Work(NamedTuple):
    face: Face
    shortlist: Shortlist
    column: Floats
    scores: Floats
    point: Floats
    residual: Floats
    events: Floats
    n_events: Ints
    patience: int  # The steps after which a target is taken to be cycling on rounding errors.


@inline
def descend(
    atoms: Atoms, gram: Floats, this: Target, size: int, goal: Goal, answers: Answers, work: Work
) -> tuple[int, int]:
    """Add atoms to the `size` in the face. Return the status suggested, and the work done."""
    face, row, status, spent = work.face, this.row, RUNNING, 0
    bound, enough = answers.lower_bound[row], math.inf
    factored = int(np.int64(0))  # A literal 0 would have `_factor_in` compiled twice.
    for step in range(work.patience):
        if not _factor_in(gram, this.products, work, factored, size):
            break
        size, level = _correct(face, size, work.shortlist.products, work.column)
        if size > goal.max_atoms:
            status = MAX_ATOMS
            break
        answers.n_steps[row] += step > 0
        error, trusted = _error(atoms, this, work, size, level)
        keep(answers, row, face.support, face.weights, size, error)

        atom, status = -1, verdict(goal, error, bound)
        if status == RUNNING and enough < math.inf:
            atom = price_shortlist(work.shortlist, face.weights, size, level - enough)
        if status == RUNNING and atom < 0:
            atom, gap, enough = _price_all(gram, this, work, size)
            spent += size * len(gram)
            if trusted and error - gap / error > bound:
                bound = _certify(atoms, this, work, size, error - gap / error, answers)
                status = verdict(goal, error, bound)
        _log(work, (row, answers.n_steps[row], size), error, bound)
        if status == RUNNING and answers.n_steps[row] >= goal.max_steps:
            status = MAX_STEPS
        if status != RUNNING or atom < 0 or size == len(work.column):
            break
        face.support[size], face.weights[size] = atom, 0.0
        factored, size, spent = size, size + 1, spent + size * size
    return status, spent


@inline
def conclude(
    atoms: Atoms, this: Target, status: int, goal: Goal, answers: Answers, work: Work
) -> None:
    """Measure the answer in feature space, and give it the status that its true error supports."""
    row, bound = this.row, answers.lower_bound[this.row]
    size = recall(answers, row, work.face.support, work.face.weights)
    error = answers.error[row] = _measure(atoms, work.face, size, this.point, work.residual)
    if status >= MAX_ATOMS:
        answers.status[row] = last_verdict(goal, error, bound, status)
    else:
        answers.status[row] = verdict(goal, error, bound)


@inline
def _factor_in(gram: Floats, products: Floats, work: Work, first: int, size: int) -> bool:
    """Factor in the support from `first` on, unless an atom nearly lies in the span of the rest."""
    face, column = work.face, work.column
    for at in range(first, size):
        atom = face.support[at]
        for i in range(at):
            column[i] = gram[atom, np.uint64(face.support[i])] + 1
        solve_lower(face.factor, at, column)
        squared_pivot = gram[atom, atom] + 1 - dot(column, column, at)
        if squared_pivot < _LEAST_GRAM_PIVOT:
            return False
        extend_factor(face, at, column, squared_pivot, products[atom])
        list_atom(work.shortlist.keys, gram[atom], work.shortlist.products[at])
    return True


@inline
def _error(atoms: Atoms, this: Target, work: Work, size: int, level: float) -> tuple[float, bool]:
    """Return the error, and whether the Gram matrix had the digits to give it."""
    squared_error = this.squared_length + level - _mean(this.products, work.face, size)
    if squared_error > _TRUSTED * (1 + this.squared_length):
        return math.sqrt(squared_error), True
    return _measure(atoms, work.face, size, this.point, work.residual), False


@inline
def _price_all(gram: Floats, this: Target, work: Work, size: int) -> tuple[int, float, float]:
    """Return the steepest atom or -1, its slope, and the slope that the new shortlist must give."""
    face, scores, shortlist = work.face, work.scores, work.shortlist
    noise = _GRAM_NOISE * (1 + math.sqrt(this.squared_length))
    set_residual(DenseAtoms(gram), face.support, size, face.weights, this.products, scores)
    level = _mean(scores, face, size)
    atom = steepest(scores, level - noise, shortlist.keys)
    gap = noise + (level - scores[atom] if atom >= 0 else 0.0)
    if len(shortlist.keys) == 0 or atom < 0:
        return atom, gap, math.inf
    refill_shortlist(shortlist, gram, face.support, size, this.products)
    return atom, gap, max(_STALE * gap, noise)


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
def _log(work: Work, which: tuple[int, int, int], error: float, bound: float) -> None:
    if len(work.events):
        event = work.events[work.n_events[0]]
        event[0], event[1], event[4] = which
        event[2], event[3] = error, bound
        work.n_events[0] += 1


@inline
def _correct(face: Face, size: int, listed: Floats, optimum: Floats) -> tuple[int, float]:
    """Move to the best point of the support's hull, dropping the atoms that block the way.

    Return the new size and the level. `listed` has a row for each atom, which is dropped with it.
    """
    while True:
        level = affine_minimizer(face, size, 1.0, optimum) - 1
        for i in range(size):
            optimum[i] = (optimum[i] if abs(optimum[i]) > NO_WEIGHT else 0.0) - face.weights[i]
        length, blocker = ratio_test(face.weights, optimum, size, 1.0)
        add_scaled(length, optimum, face.weights, size)
        if blocker < 0 or size == 1:
            return size, level
        drop_atom(face, size, blocker)
        size -= 1
        for i in range(blocker, size):
            set_scaled(1.0, listed[i + 1], listed[i], listed.shape[1])


@inline
def _mean(values: Floats, face: Face, size: int) -> float:
    """Return the weighted mean over the support of a value that each atom has."""
    mean = 0.0
    for i in range(size):
        mean += face.weights[i] * values[np.uint64(face.support[i])]
    return mean


@routine
def _measure(atoms: Atoms, face: Face, size: int, target: Floats, residual: Floats) -> float:
    """Compute the residual in feature space, and return its length."""
    set_residual(atoms, face.support, size, face.weights, target, residual)
    return math.sqrt(dot(residual, residual, len(residual)))
