"""Fully-corrective Frank-Wolfe for p = 2 on the Gram matrix: Wolfe's minimum-norm-point method.

A step costs nothing that depends on the number of features. The Gram matrix squares the condition
number, though, so this kernel only decides what it can decide safely. It leaves any other target
RUNNING with its best weights, and the block loop finishes it in feature space.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._hulls import Dictionary
from skcara._hulls.frame import FARTHEST_SQUARED, Frame, enter_row
from skcara._kernels.atoms import Atoms, set_residual, support_dots
from skcara._kernels.jit import inline, kernel, routine
from skcara._kernels.vectors import dot, set_scaled
from skcara._solvers.answers import Answers, keep, recall
from skcara._solvers.block import Block
from skcara._solvers.face import (
    NO_WEIGHT,
    Face,
    affine_minimizer,
    drop_atom,
    extend_factor,
    ratio_test,
    solve_lower,
)
from skcara._solvers.gram_pricing import (
    LANES,
    MAX_ATOMS_PRICED,
    Shortlist,
    list_atom,
    price_all,
    price_shortlist,
    refill_shortlist,
    steepest,
)
from skcara._solvers.history import EVENT_WIDTH
from skcara._solvers.stopping import (
    MAX_ATOMS,
    MAX_STEPS,
    RUNNING,
    Goal,
    last_verdict,
    verdict,
)
from skcara._typing import Floats, Ints

# The largest support held here. It bounds the time between two chances to interrupt.
_CAPACITY = 1024
# The kernel returns to Python, where Ctrl-C is heard, after about this many operations.
_WORK_PER_CALL = 2**28
# With this few atoms, a matrix product would cost more in memory traffic than it saves.
FEW_ATOMS = 16
# The rounding of a sum of Gram entries, and the least pivot that stands clear of it.
_NOISE = 4e-15
_LEAST_PIVOT = 1e-12
# A squared error under this share of the terms it came from has lost too many digits to be used.
_TRUSTED = 1e-8


class Problem(NamedTuple):
    frame: Frame
    atoms: Atoms
    gram: Floats
    squared_norms: Floats
    everyone: Ints  # 0, 1, ..., n_atoms − 1
    targets: Floats
    products: Floats  # One row for each target; a single row of scratch if atoms are few.
    excluded: Ints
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
    return worthwhile and n_atoms <= MAX_ATOMS_PRICED and 8 * n_atoms**2 <= budget


def capacity(dictionary: Dictionary) -> int:
    return min(dictionary.largest_face, _CAPACITY) + 1


def solve_on_gram(block: Block, dictionary: Dictionary, goal: Goal) -> None:
    """Advance every running target of the block as far as the Gram matrix safely allows."""
    n_atoms, room = dictionary.n_atoms, capacity(dictionary)
    few = n_atoms <= FEW_ATOMS
    problem = Problem(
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
        patience=50 + 10 * room,
    )
    # The order in which atoms enter decides how sparse an early stop is, but not an exact answer.
    exact = goal.eps == 0 and goal.max_atoms >= room - 1 and block.options.max_steps is None
    lanes = LANES if exact and n_atoms >= 4 * LANES else 0
    work = Work(
        Face(
            np.empty(room, np.int64), np.empty(room), np.empty((room, room)), *np.zeros((2, room))
        ),
        Shortlist(
            np.full(lanes, MAX_ATOMS_PRICED - 1, np.uint64),
            np.empty((room, lanes)),
            *np.empty((2, lanes)),
        ),
        np.empty(room),
        np.empty(n_atoms),
        *np.empty((2, dictionary.n_features)),
        np.empty((64 * problem.patience * block.options.history, EVENT_WIDTH)),
        np.zeros(1, np.int64),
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
    """Solve targets from `first` on until it is time for a pause. Return the next one."""
    n_atoms, spent = len(problem.gram), 0
    work.n_events[0] = 0
    for row in range(first, len(problem.targets)):
        log_is_full = 0 < len(work.events) <= work.n_events[0] + problem.patience
        if spent > _WORK_PER_CALL or log_is_full:
            return row
        squared_length = enter_row(problem.frame, problem.targets[row], work.target)
        if not squared_length < FARTHEST_SQUARED or answers.size[row] >= len(work.column):
            continue
        products = problem.products[0 if n_atoms <= FEW_ATOMS else row]
        if n_atoms <= FEW_ATOMS:
            support_dots(problem.atoms, problem.everyone, n_atoms, work.target, products)
        if problem.excluded[row] >= 0:
            products[problem.excluded[row]] = -math.inf
        _solve_target(problem, goal, answers, work, row, products, squared_length)
        spent += (1 + answers.n_steps[row]) * answers.size[row] * n_atoms
    return len(problem.targets)


@inline
def _solve_target(
    problem: Problem,
    goal: Goal,
    answers: Answers,
    work: Work,
    row: int,
    products: Floats,
    squared_length: float,
) -> None:
    """Take steps. At the top of each, the weights are optimal on the support.

    An atom's score is its product with the residual, and `level` is the score that all atoms of
    the support then share. The lower bound is error − (level − least score) / error.
    """
    face, gram, shortlist = work.face, problem.gram, work.shortlist
    noise = _NOISE * (1 + math.sqrt(squared_length))
    size = _start(problem, answers, work, row, products)
    listed, status, gap, n_steps = False, RUNNING, math.inf, answers.n_steps[row]
    bound = answers.lower_bound[row]
    for step in range(problem.patience if size else 0):
        size, level = _correct(work, size)
        if size > goal.max_atoms:
            status = MAX_ATOMS
            break
        n_steps += step > 0
        squared_error = squared_length + level
        for i in range(size):
            squared_error -= face.weights[i] * products[face.support[i]]
        trusted = squared_error > _TRUSTED * (1 + squared_length)
        error = math.sqrt(squared_error) if trusted else _measure(problem, work, size)
        keep(answers, row, face.support, face.weights, size, error)

        atom, gap = -1, math.inf
        status = verdict(goal, error, bound)
        if status == RUNNING and listed:
            atom = price_shortlist(shortlist, face, size, level - noise)
        if status == RUNNING and atom < 0:
            level = price_all(gram, face, size, products, work.scores)
            atom = steepest(work.scores, level - noise, shortlist.keys)
            if len(shortlist.keys) and atom >= 0:
                refill_shortlist(shortlist, gram, face, size, products)
                listed = True
            gap = (level - work.scores[atom]) / error if atom >= 0 else 0.0
            if trusted and error - gap > bound:
                bound = error - gap
                if answers.dual.shape[1]:
                    scale = 1 / _measure(problem, work, size)
                    set_scaled(scale, work.residual, answers.dual[row], len(work.residual))
                status = verdict(goal, error, bound)
        _log(work, row, n_steps, error, bound, size)
        if status == RUNNING and n_steps >= goal.max_steps:
            status = MAX_STEPS
        if status != RUNNING or atom < 0 or not _append(gram, work, size, atom, products[atom]):
            break
        face.weights[size] = 0.0
        size += 1
    answers.n_steps[row] = n_steps
    _conclude(problem, goal, answers, work, row, bound, status)


@inline
def _start(problem: Problem, answers: Answers, work: Work, row: int, products: Floats) -> int:
    """Factor the weights given, or else the nearest atom. Return 0 if they are dependent."""
    face = work.face
    size = recall(answers, row, face.support, face.weights)
    if size == 0:
        nearest = math.inf
        for atom in range(len(products)):
            work.scores[atom] = problem.squared_norms[atom] - 2 * products[atom]
            nearest = min(nearest, work.scores[atom])
        # Rounding may hide which of some nearly equal atoms is the target itself.
        ceiling, least, chosen = nearest + _NOISE * (1 + abs(nearest)), math.inf, 0
        face.weights[0], size = 1.0, 1
        for atom in range(len(products)):
            if work.scores[atom] <= ceiling:
                face.support[0] = atom
                error = _measure(problem, work, 1) if least < math.inf or nearest < 0 else 0.0
                if error < least:
                    least, chosen = error, atom
        face.support[0] = chosen
    for i in range(size):
        if not _append(problem.gram, work, i, face.support[i], products[face.support[i]]):
            return 0
    return size


@routine
def _append(gram: Floats, work: Work, size: int, atom: int, product: float) -> bool:
    """Factor in one more atom, unless there is no room or it nearly lies in the others' span."""
    face, column = work.face, work.column
    if size == len(column):
        return False
    for i in range(size):
        column[i] = gram[atom, face.support[i]] + 1
    solve_lower(face.factor, size, column)
    squared_pivot = gram[atom, atom] + 1 - dot(column, column, size)
    if squared_pivot < _LEAST_PIVOT:
        return False
    face.support[size] = atom
    extend_factor(face, size, column, squared_pivot, product)
    list_atom(work.shortlist, gram, size, atom)
    return True


@inline
def _correct(work: Work, size: int) -> tuple[int, float]:
    """Move to the best point of the support's hull, dropping the atoms that block the way.

    Return the new size and the level.
    """
    face, optimum = work.face, work.column
    while True:
        level = affine_minimizer(face, size, 1.0, optimum) - 1
        blocked = 0
        for i in range(size):
            blocked += optimum[i] <= NO_WEIGHT
        if blocked == 0 or size == 1:
            set_scaled(1.0, optimum, face.weights, size)
            return size, level
        for i in range(size):
            optimum[i] = (optimum[i] if abs(optimum[i]) > NO_WEIGHT else 0.0) - face.weights[i]
        length, blocker = ratio_test(face.weights, optimum, size, 1.0)
        for i in range(size):
            face.weights[i] += length * optimum[i]
        blocker = blocker if blocker >= 0 else size - 1  # The new atom, with nothing to offer.
        drop_atom(face, size, blocker)
        size -= 1
        listing = work.shortlist.products
        for i in range(blocker, size):
            set_scaled(1.0, listing[i + 1], listing[i], listing.shape[1])


@inline
def _measure(problem: Problem, work: Work, size: int) -> float:
    """Compute the residual in feature space, and return its length."""
    face = work.face
    set_residual(problem.atoms, face.support, size, face.weights, work.target, work.residual)
    return math.sqrt(dot(work.residual, work.residual, len(work.residual)))


@inline
def _conclude(
    problem: Problem, goal: Goal, answers: Answers, work: Work, row: int, bound: float, status: int
) -> None:
    """Measure the answer in feature space, and give it the status that this error supports."""
    if answers.error[row] == math.inf:
        return
    error = _measure(problem, work, recall(answers, row, work.face.support, work.face.weights))
    if bound == answers.error[row] or bound > error:  # No gap was left, whatever the last digits.
        bound = error
    answers.error[row], answers.lower_bound[row] = error, bound
    if status >= MAX_ATOMS:
        answers.status[row] = last_verdict(goal, error, bound, status)
    else:
        answers.status[row] = verdict(goal, error, bound)


@inline
def _log(work: Work, row: int, step: int, error: float, bound: float, size: int) -> None:
    if len(work.events):
        event = work.events[work.n_events[0]]
        event[0], event[1], event[2], event[3], event[4] = row, step, error, bound, size
        work.n_events[0] += 1
