"""Fully-corrective Frank-Wolfe for p = 2 on the Gram matrix: Wolfe's minimum-norm-point method.

A step costs nothing that depends on the number of features. The Gram matrix squares the condition
number, though, so this kernel only decides what it can decide safely. It leaves any other target
RUNNING with its best weights, and the block loop finishes it in feature space.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._hulls import Dictionary
from skcara._hulls.frame import Frame, enter_row
from skcara._kernels.atoms import Atoms, DenseAtoms, set_residual, support_dots
from skcara._kernels.jit import inline, kernel, routine
from skcara._kernels.prefetch import prefetch
from skcara._kernels.vectors import add_scaled, dot, set_scaled
from skcara._solvers.answers import Answers, keep, recall
from skcara._solvers.block import Block
from skcara._solvers.euclidean.pricing import (
    LANES,
    MAX_ATOMS_PRICED,
    Shortlist,
    list_atom,
    nearest,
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
from skcara._solvers.history import EVENT_WIDTH
from skcara._solvers.stopping import MAX_ATOMS, MAX_STEPS, RUNNING, Goal, last_verdict, verdict
from skcara._typing import Floats, Ints

# The largest support held here. It bounds the time between two chances to interrupt.
_CAPACITY = 1024
# The kernel returns to Python, where Ctrl-C is heard, after about this many operations.
_WORK_PER_CALL = 2**28
# With this few atoms, a matrix product would cost more in memory traffic than it saves.
FEW_ATOMS = 16
# A target is fetched this many turns early. Waiting for it would take a fifth of a small solve.
_AHEAD = 3
# The rounding of a sum of Gram entries, and the least pivot that stands clear of it.
_NOISE = 4e-15
_LEAST_PIVOT = 1e-12
# A squared error under this share of the terms it came from has lost too many digits to be used.
_TRUSTED = 1e-8
# Weights come from differences of products with the target, so they lose the digits of its length.
_FARTHEST_SQUARED = 1e12
# A shortlist is stale once its best slope is this share of the one it was made with.
_STALE = 0.1


class Problem(NamedTuple):
    frame: Frame
    atoms: Atoms
    gram: Floats
    squared_norms: Floats
    everyone: Ints  # 0, 1, ..., n_atoms − 1
    targets: Floats
    products: Floats  # One row for each target; a single row of scratch if atoms are few.
    excluded: Ints
    room: int  # For the support and one more atom.
    patience: int  # The steps after which a target is taken to be cycling on rounding errors.


class Work(NamedTuple):
    face: Face
    shortlist: Shortlist
    column: Floats
    scores: Floats
    target: Floats
    residual: Floats
    events: Floats
    n_events: Ints


def suits(dictionary: Dictionary, budget: int) -> bool:
    """Whether the Gram matrix fits and is worth forming.

    The number of targets has no say, so that a target's weights do not depend on its company.
    """
    n_atoms = dictionary.n_atoms
    # With far more atoms than features, a float32 product prices them faster than Gram rows do.
    worthwhile = n_atoms <= max(2048, 16 * dictionary.n_features)
    fits = n_atoms <= MAX_ATOMS_PRICED and 8 * n_atoms**2 <= budget
    return dictionary.allow_gram and worthwhile and fits


def capacity(dictionary: Dictionary) -> int:
    return min(dictionary.largest_face, _CAPACITY) + 1


def pose(block: Block, dictionary: Dictionary) -> Problem:
    n_atoms, room = dictionary.n_atoms, capacity(dictionary)
    few = n_atoms <= FEW_ATOMS
    return Problem(
        dictionary.frame,
        dictionary.atoms,
        dictionary.gram(),
        dictionary.squared_norms,
        np.arange(n_atoms, dtype=np.int64),
        block.targets,
        np.empty((1, n_atoms))
        if few
        else dictionary.products(dictionary.frame.enter(block.targets)),
        block.excluded,
        room,
        patience=50 + 10 * room,
    )


def solve(block: Block, problem: Problem, goal: Goal) -> None:
    """Advance every target of the block as far as the Gram matrix safely allows."""
    n_atoms, n_features, room = len(problem.gram), block.hull.n_features, problem.room
    # The order in which atoms enter decides how sparse an early stop is, but not an exact answer.
    exact = goal.eps == 0 and goal.max_atoms >= room - 1 and block.options.max_steps is None
    lanes = LANES if exact and n_atoms >= 4 * LANES else 0
    work = Work(
        Face.empty(room),
        Shortlist.empty(room, lanes),
        column=np.empty(room),
        scores=np.empty(n_atoms),
        target=np.empty(n_features),
        residual=np.empty(n_features),
        events=np.empty((64 * problem.patience * block.options.history, EVENT_WIDTH)),
        n_events=np.zeros(1, np.int64),
    )
    block.answers = block.answers.with_room(room)
    row = 0
    while row < len(block.targets):
        block.check_cancelled()
        row = _solve_rows(problem, goal, block.answers, work, row)
        if block.options.history:
            block.events.append(work.events[: work.n_events[0]].copy())


@kernel
def _solve_rows(problem: Problem, goal: Goal, answers: Answers, work: Work, first: int) -> int:
    """Solve targets from `first` on until it is time for a pause. Return the next one.

    An atom's score is its product with the residual. After each correction the atoms of the
    support share one score, the `level`, and the lower bound is error − (level − least) / error.
    """
    atoms, gram, n_atoms, spent = problem.atoms, problem.gram, len(problem.gram), 0
    face, shortlist, column, scores, target, residual, events, n_events = work
    n_events[0] = 0
    for row in range(first, len(problem.targets)):
        if spent > _WORK_PER_CALL or 0 < len(events) <= n_events[0] + problem.patience:
            return row
        if answers.error[row] < math.inf:  # An earlier goal's answer may meet this one too.
            answers.status[row] = verdict(goal, answers.error[row], answers.lower_bound[row])
            if answers.status[row] != RUNNING:
                continue
        squared_length = enter_row(problem.frame, problem.targets[row], target)
        prefetch(problem.targets[min(row + _AHEAD, len(problem.targets) - 1)])
        if not squared_length < _FARTHEST_SQUARED or answers.size[row] >= len(column):
            continue
        products = problem.products[0 if n_atoms <= FEW_ATOMS else row]
        if n_atoms <= FEW_ATOMS:
            support_dots(atoms, problem.everyone, n_atoms, target, products)
        if problem.excluded[row] >= 0:
            products[problem.excluded[row]] = -math.inf
        size = recall(answers, row, face.support, face.weights)
        if size == 0:
            face.support[0] = nearest(atoms, problem.squared_norms, products, target, scores)
            face.weights[0], size = 1.0, 1

        noise = _NOISE * (1 + math.sqrt(squared_length))
        bound, status, enough = answers.lower_bound[row], RUNNING, math.inf
        factored = int(np.int64(0))  # A literal 0 would have `_factor_in` compiled twice.
        for step in range(problem.patience):
            if not _factor_in(gram, products, face, shortlist, factored, size, column):
                break
            size, level = _correct(face, size, shortlist.products, column)
            if size > goal.max_atoms:
                status = MAX_ATOMS
                break
            answers.n_steps[row] += step > 0
            squared_error = squared_length + level - _mean(products, face, size)
            trusted = squared_error > _TRUSTED * (1 + squared_length)
            error = math.sqrt(squared_error)
            if not trusted:
                error = _measure(atoms, face, size, target, residual)
            keep(answers, row, face.support, face.weights, size, error)

            atom, status = -1, verdict(goal, error, bound)
            if status == RUNNING and enough < math.inf:
                atom = price_shortlist(shortlist, face.weights, size, level - enough)
            if status == RUNNING and atom < 0:
                set_residual(DenseAtoms(gram), face.support, size, face.weights, products, scores)
                level, spent = _mean(scores, face, size), spent + size * n_atoms
                atom = steepest(scores, level - noise, shortlist.keys)
                gap = noise + (level - scores[atom] if atom >= 0 else 0.0)
                if len(shortlist.keys) and atom >= 0:
                    refill_shortlist(shortlist, gram, face.support, size, products)
                    enough = max(_STALE * gap, noise)
                if trusted and error - gap / error > bound:
                    bound = error - gap / error
                    status = verdict(goal, error, bound)
                    if answers.dual.shape[1]:
                        length = _measure(atoms, face, size, target, residual)
                        set_scaled(1 / length, residual, answers.dual[row], len(residual))
            _log(events, n_events, (row, answers.n_steps[row], size), error, bound)
            if status == RUNNING and answers.n_steps[row] >= goal.max_steps:
                status = MAX_STEPS
            if status != RUNNING or atom < 0 or size == len(column):
                break
            face.support[size], face.weights[size] = atom, 0.0
            factored, size, spent = size, size + 1, spent + size * size

        if answers.error[row] < math.inf:
            size = recall(answers, row, face.support, face.weights)
            error = _measure(atoms, face, size, target, residual)
            answers.error[row], answers.lower_bound[row] = error, bound
            answers.status[row] = _conclusion(goal, error, bound, status)
    return len(problem.targets)


@inline
def _factor_in(
    gram: Floats,
    products: Floats,
    face: Face,
    shortlist: Shortlist,
    first: int,
    size: int,
    column: Floats,
) -> bool:
    """Factor in the support from `first` on, unless an atom nearly lies in the span of the rest."""
    for at in range(first, size):
        atom = face.support[at]
        for i in range(at):
            column[i] = gram[atom, np.uint64(face.support[i])] + 1
        solve_lower(face.factor, at, column)
        squared_pivot = gram[atom, atom] + 1 - dot(column, column, at)
        if squared_pivot < _LEAST_PIVOT:
            return False
        extend_factor(face, at, column, squared_pivot, products[atom])
        list_atom(shortlist.keys, gram[atom], shortlist.products[at])
    return True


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


@inline
def _conclusion(goal: Goal, error: float, bound: float, status: int) -> int:
    """Return the status that the true error supports, where the Gram matrix suggested `status`."""
    if status >= MAX_ATOMS:
        return last_verdict(goal, error, bound, status)
    return verdict(goal, error, bound)


@inline
def _log(
    events: Floats, count: Ints, which: tuple[int, int, int], error: float, bound: float
) -> None:
    if len(events):
        event = events[count[0]]
        event[0], event[1], event[4] = which
        event[2], event[3] = error, bound
        count[0] += 1
