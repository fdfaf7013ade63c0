"""Fully-corrective Frank-Wolfe for p = 2 on the Gram matrix: Wolfe's minimum-norm-point method.

A step costs nothing that depends on the number of features. The Gram matrix squares the condition
number, though, so this kernel only decides what it can decide safely. It leaves any other target
RUNNING with its best weights, and the block loop finishes it in feature space.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._hulls import Dictionary
from skcara._hulls.scaling import Scaling, enter_row
from skcara._hulls.terms import Terms, forbid, seen_by
from skcara._numba.atoms import StoredAtoms, StretchedAtoms, support_dots
from skcara._numba.jit import inline, kernel
from skcara._numba.prefetch import prefetch
from skcara._numba.vectors import dot
from skcara._solvers.answers import Answers, goal_for, recall
from skcara._solvers.block import Block
from skcara._solvers.euclidean.maps import NO_MAPS, face_maps, guess
from skcara._solvers.euclidean.pricing import MAX_ATOMS_PRICED, nearest
from skcara._solvers.euclidean.rows import OwnGram, affordable, stretched_by
from skcara._solvers.euclidean.wolfe import (
    Log,
    Start,
    Target,
    Work,
    any_order_will_do,
    descend,
    patience,
)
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
# The steps that the log holds between two returns to Python, beyond those of one target.
_LOGGED_STEPS = 2**14

_NO_LOG = Log(np.empty((0, EVENT_WIDTH)), np.zeros(1, np.int64))
_NO_PRODUCTS, _NO_GAINS, _ALL = np.empty((0, 0)), np.empty(0), np.empty(0, bool)


class Problem(NamedTuple):
    scaling: Scaling
    atoms: StoredAtoms
    gram: OwnGram
    maps: Floats
    squared_norms: Floats  # One row for all targets, or one for each.
    everyone: Ints  # 0, 1, ..., n_atoms − 1
    targets: Floats
    gains: Floats  # Empty if all are 1.
    gaps: bool  # Whether targets may be NaN where the frame skips a feature.
    admitted: Array  # Empty if all targets are.
    products: Floats  # One row for each target, or none if the kernel is to make them.
    terms: Terms


def suits(dictionary: Dictionary, budget: int) -> bool:
    """Whether the Gram matrix fits and is worth forming.

    The number of targets has no say, so that a target's weights do not depend on its company.
    """
    n_atoms = dictionary.n_atoms
    # With far more atoms than features, a float32 product prices them faster than Gram rows do.
    worthwhile = n_atoms <= max(2048, 16 * dictionary.n_features)
    fits = n_atoms <= MAX_ATOMS_PRICED and 8 * n_atoms**2 <= budget
    return dictionary.allow_gram and worthwhile and fits and dictionary.has_room_for_gram()


def capacity(dictionary: Dictionary) -> int:
    return min(dictionary.largest_face, _CAPACITY) + 1


class _Prepared:
    """What the kernel needs of a dictionary, made once, since a call may be for one target."""

    def __init__(self, dictionary: Dictionary) -> None:
        self.gram, self.maps = OwnGram.of(dictionary, 0), face_maps(dictionary.gram())
        self.squared_norms = dictionary.squared_norms[None]
        self.everyone = np.arange(dictionary.n_atoms, dtype=np.int64)
        self.sizes = capacity(dictionary), dictionary.n_atoms, dictionary.n_features
        self.spare: list[Work] = []  # A thread takes one out while it works.


class Wolfe:
    """The kernel on one block. If it has no target for the kernel, `problem` is None."""

    def __init__(self, block: Block) -> None:
        dictionary, terms = block.hull.listed("The Gram matrix"), block.terms
        self.block, self.problem = block, None
        admitted, own = block.plain, False
        if admitted is not None:
            cheap = affordable(dictionary, terms.stretch)
            admitted, own = admitted | cheap, bool(cheap.any())
            if not admitted.any():
                return
        prepared = self.prepared = dictionary.derive("wolfe", lambda: _Prepared(dictionary))
        if block.products is None and dictionary.n_atoms > FEW_ATOMS and len(block.targets) > 1:
            block.products = dictionary.products(terms.apply(block.enter(slice(None))[0]))
        self.problem = Problem(
            dictionary.scaling,
            dictionary.atoms,
            OwnGram.of(dictionary, capacity(dictionary)) if own else prepared.gram,
            NO_MAPS if len(terms.spans) or block.options.history else prepared.maps,
            dictionary.squared_lengths(slice(None), terms) if own else prepared.squared_norms,
            prepared.everyone,
            block.targets,
            _NO_GAINS if block.gains is None else block.gains,
            block.options.nan_policy == "omit",
            _ALL if admitted is None else admitted,
            _NO_PRODUCTS if block.products is None else block.products,
            terms,
        )

    def solve(self, goal: Goal) -> None:
        """Advance every target as far as the Gram matrix safely allows."""
        if self.problem is None:
            return
        block, spare, log, row = self.block, self.prepared.spare, _NO_LOG, 0
        try:
            work = spare.pop()
        except IndexError:
            work = Work.empty(*self.prepared.sizes)
        if block.options.history:
            log = Log(np.empty((_LOGGED_STEPS, EVENT_WIDTH)), np.zeros(1, np.int64))
        block.answers = block.answers.with_room(len(work.slots))
        while row < len(block.targets):
            block.check_cancelled()
            row = _solve_rows(self.problem, goal, block.answers, work, log, row)
            if block.options.history:
                block.events.append(log.events[: log.n_events[0]].copy())
        spare.append(work)


@kernel
def _solve_rows(
    problem: Problem, aim: Goal, answers: Answers, work: Work, log: Log, first: int
) -> int:
    """Solve targets from `first` on until it is time for a pause. Return the next one."""
    log.n_events[0], spent = 0, 0
    for row in range(first, len(problem.targets)):
        if spent > _WORK_PER_CALL or 0 < len(log.events) <= log.n_events[0] + patience(work):
            return row
        goal = goal_for(aim, answers, row)
        if _is_settled(goal, answers, row) or (len(problem.admitted) and not problem.admitted[row]):
            continue
        atoms = seen_by(problem.atoms, problem.terms, row)
        this = _load(problem, atoms, row, work)
        if this.squared_length < _LONGEST_TARGET_SQUARED and answers.size[row] < len(work.slots):
            start = _start(problem, atoms, this, goal, answers, work)
            spent += descend(atoms, this, start, goal, answers, work, log)
    return len(problem.targets)


@inline
def _is_settled(goal: Goal, answers: Answers, row: int) -> bool:
    """Whether the answer to an earlier goal meets this one too."""
    if answers.error[row] < math.inf:
        answers.status[row] = verdict(goal, answers.error[row], answers.lower_bound[row])
    return answers.status[row] != RUNNING


@inline
def _load(problem: Problem, atoms: StretchedAtoms, row: int, work: Work) -> Target:
    point, own, stretch = work.point, problem.gram, atoms.stretch
    gain = problem.gains[row] if len(problem.gains) else 1.0
    squared_length = enter_row(problem.scaling, problem.targets[row], gain, problem.gaps, point)
    prefetch(problem.targets[min(row + _AHEAD, len(problem.targets) - 1)])
    if len(own.table):
        own = stretched_by(own, stretch, problem.scaling.factors)
        for i in range(len(point)):
            point[i] *= stretch[i]
        squared_length = dot(point, point, len(point))
    products = problem.products[row] if len(problem.products) else work.products
    if len(problem.products) == 0:
        support_dots(atoms, problem.everyone, len(products), point, products)
    if len(problem.terms.spans):
        forbid(problem.terms, row, 0, products, -math.inf)
    gram, rows = (own.table, work.slots) if own.n_unlike else (own.shared, work.face.support)
    return Target(row, point, squared_length, products, gram, rows, own)


@inline
def _start(
    problem: Problem, atoms: StretchedAtoms, this: Target, goal: Goal, answers: Answers, work: Work
) -> Start:
    """Put the answer so far in the face, or else a guess at the exact one, or the nearest atom."""
    face = work.face
    size, guessed = recall(answers, this.row, face.support, face.weights), False
    if size == 0 and len(problem.maps) and this.own.n_unlike == 0 and any_order_will_do(goal, work):
        size = guess(problem.maps, this.products, work.column, face.support, face.weights)
        guessed = size > 0
        answers.n_steps[this.row] += size - guessed
    if size == 0:
        norms = problem.squared_norms[min(this.row, len(problem.squared_norms) - 1)]
        scores, keys = work.scores, work.shortlist.keys
        face.support[0] = nearest(atoms, norms, this.products, this.point, scores, keys)
        face.weights[0] = 1.0
    return Start(max(size, 1), guessed)
