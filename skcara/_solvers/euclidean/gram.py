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
from skcara._hulls.terms import Terms, forbid
from skcara._kernels.atoms import StoredAtoms, support_dots
from skcara._kernels.jit import inline, kernel
from skcara._kernels.prefetch import prefetch
from skcara._solvers.answers import Answers, goal_for, recall
from skcara._solvers.block import Block
from skcara._solvers.euclidean.pricing import LANES, MAX_ATOMS_PRICED, Shortlist, nearest
from skcara._solvers.euclidean.wolfe import Target, Work, conclude, descend
from skcara._solvers.face import Face
from skcara._solvers.history import EVENT_WIDTH
from skcara._solvers.stopping import RUNNING, Goal, verdict
from skcara._typing import Array, Floats, Ints

# The largest support held here. It bounds the time between two chances to interrupt.
_CAPACITY = 1024
# The kernel returns to Python, where Ctrl-C is heard, after about this many operations.
_WORK_PER_CALL = 2**28
# With this few atoms, a matrix product would cost more in memory traffic than it saves.
FEW_ATOMS = 16
# A target is fetched this many turns early. Waiting for it would take a fifth of a small solve.
_AHEAD = 3
# Weights come from differences of products with the target, so they lose the digits of its length.
_LONGEST_TARGET_SQUARED = 1e12


class Problem(NamedTuple):
    frame: Frame
    atoms: StoredAtoms
    gram: Floats
    squared_norms: Floats
    everyone: Ints  # 0, 1, ..., n_atoms − 1
    targets: Floats
    gaps: bool  # Whether targets may be NaN where the frame skips a feature.
    plain: Array  # The targets that share the Gram matrix's norm.
    products: Floats  # One row for each target; a single row of scratch if atoms are few.
    terms: Terms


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


def pose(block: Block) -> Problem | None:
    """Return the block in the kernel's terms, or None if every target has a norm of its own."""
    dictionary, gaps = block.hull.listed("The Gram matrix"), block.options.nan_policy == "omit"
    if block.plain is not None and not block.plain.any():
        return None
    n_atoms = dictionary.n_atoms
    return Problem(
        dictionary.frame,
        dictionary.atoms,
        dictionary.gram(),
        dictionary.squared_norms,
        np.arange(n_atoms, dtype=np.int64),
        block.targets,
        gaps,
        np.ones(len(block.targets), bool) if block.plain is None else block.plain,
        np.empty((1, n_atoms))
        if n_atoms <= FEW_ATOMS
        else dictionary.products(dictionary.frame.enter(block.targets, gaps=gaps)),
        block.terms,
    )


def solve(block: Block, problem: Problem, goal: Goal) -> None:
    """Advance every target of the block as far as the Gram matrix safely allows."""
    n_atoms, n_features = len(problem.gram), block.hull.n_features
    room = capacity(block.hull.listed("The Gram matrix"))
    # The order in which atoms enter decides how sparse an early stop is, but not an exact answer.
    exact = goal.eps == 0 and goal.max_atoms >= room - 1 and block.options.max_steps is None
    lanes, patience = LANES if exact and n_atoms >= 4 * LANES else 0, 50 + 10 * room
    work = Work(
        Face.empty(room),
        Shortlist.empty(room, lanes),
        column=np.empty(room),
        scores=np.empty(n_atoms),
        point=np.empty(n_features),
        residual=np.empty(n_features),
        events=np.empty((64 * patience * block.options.history, EVENT_WIDTH)),
        n_events=np.zeros(1, np.int64),
        patience=patience,
    )
    block.answers = block.answers.with_room(room)
    row = 0
    while row < len(block.targets):
        block.check_cancelled()
        row = _solve_rows(problem, goal, block.answers, work, row)
        if block.options.history:
            block.events.append(work.events[: work.n_events[0]].copy())


@kernel
def _solve_rows(problem: Problem, aim: Goal, answers: Answers, work: Work, first: int) -> int:
    """Solve targets from `first` on until it is time for a pause. Return the next one."""
    work.n_events[0], spent = 0, 0
    for row in range(first, len(problem.targets)):
        if spent > _WORK_PER_CALL or 0 < len(work.events) <= work.n_events[0] + work.patience:
            return row
        goal = goal_for(aim, answers, row)
        if _is_settled(goal, answers, row) or not problem.plain[row]:
            continue
        this = _load(problem, row, work.point)
        too_far = not this.squared_length < _LONGEST_TARGET_SQUARED
        if too_far or answers.size[row] >= len(work.column):
            continue
        size = _start(problem, this, answers, work)
        status, cost = descend(problem.atoms, problem.gram, this, size, goal, answers, work)
        spent += cost
        if answers.error[row] < math.inf:
            conclude(problem.atoms, this, status, goal, answers, work)
    return len(problem.targets)


@inline
def _is_settled(goal: Goal, answers: Answers, row: int) -> bool:
    """Whether the answer to an earlier goal meets this one too."""
    if answers.error[row] < math.inf:
        answers.status[row] = verdict(goal, answers.error[row], answers.lower_bound[row])
    return answers.status[row] != RUNNING


@inline
def _load(problem: Problem, row: int, point: Floats) -> Target:
    squared_length = enter_row(problem.frame, problem.targets[row], problem.gaps, point)
    prefetch(problem.targets[min(row + _AHEAD, len(problem.targets) - 1)])
    n_atoms = len(problem.gram)
    products = problem.products[0 if n_atoms <= FEW_ATOMS else row]
    if n_atoms <= FEW_ATOMS:
        support_dots(problem.atoms, problem.everyone, n_atoms, point, products)
    if len(problem.terms.spans):
        forbid(problem.terms, row, 0, products, -math.inf)
    return Target(row, point, squared_length, products)


@inline
def _start(problem: Problem, this: Target, answers: Answers, work: Work) -> int:
    """Put the answer so far in the face, or else the nearest atom. Return the size."""
    face = work.face
    size = recall(answers, this.row, face.support, face.weights)
    if size == 0:
        norms, scores = problem.squared_norms, work.scores
        face.support[0] = nearest(problem.atoms, norms, this.products, this.point, scores)
        face.weights[0] = 1.0
    return max(size, 1)
