"""The Frank-Wolfe loop. The targets of a block advance in lockstep, and leave when finished."""

from typing import NamedTuple

import numpy as np

from skcara._hulls.terms import seen_by
from skcara._numba.atoms import StoredAtoms, atom_dot, support_dots
from skcara._numba.jit import inline, kernel
from skcara._numba.vectors import dot, set_scaled
from skcara._solvers.answers import Answers, goal_for, keep
from skcara._solvers.block import Block
from skcara._solvers.rule import Iterates, Rule
from skcara._solvers.stopping import (
    MAX_ATOMS,
    MAX_STEPS,
    ROUNDING,
    RUNNING,
    Goal,
    last_verdict,
    verdict,
)
from skcara._typing import Floats, Ints

# Steps without progress, beyond one for each atom in use, after which a target is stuck.
_PATIENCE = 10
_FIRST_CAPACITY = 34


class _Pace(NamedTuple):
    """For each iterate, a gap and the step by which it should have been halved."""

    gap: Floats
    deadline: Ints


class Loop:
    """One run of one rule on some of a block's targets."""

    def __init__(self, block: Block, owners: Ints, goal: Goal, rule: type[Rule]) -> None:
        self.block, self.goal = block, goal
        self.iterates = _first_iterates(block, owners, rule)
        self.rule = rule(block.hull, block.options, goal, self.iterates)
        self._make_room(max(_FIRST_CAPACITY, self.iterates.capacity + 1))

    def run(self) -> None:
        """Work until every target has a status."""
        if self._any_way():
            self.rule.hurry()
        self.rule.start(self.iterates, self.block.answers.n_steps[self.iterates.owner])
        self.resume(self.goal)

    def resume(self, goal: Goal) -> None:
        """Carry on from the iterates as they are, towards a goal that may be a stricter one."""
        self.goal, iterates = goal, self.iterates
        iterates.idle[:] = 0
        self.pace = _Pace(np.full(len(iterates.idle), np.inf), np.zeros_like(iterates.idle))
        rows = self._record(np.arange(len(iterates.owner), dtype=np.int64), n_steps=0)
        while len(rows):
            terms = iterates.terms.take(rows)
            atoms, shortlists = self.block.hull.lowest(iterates.dual[rows], terms)
            running = self._certify(rows, atoms)
            rows, shortlists = rows[running], shortlists[running]
            self._step(rows, atoms[running])
            if self.rule.corrective and shortlists.size:
                self._exhaust(rows, shortlists)
            rows = rows[self.block.answers.status[iterates.owner[rows]] == RUNNING]

    def _any_way(self) -> bool:
        """Whether only the exact answer will be seen, and none of the steps that lead to it."""
        options = self.block.options
        limited = options.max_atoms or options.max_steps or options.history
        return self.goal.eps == 0 and not limited

    def _certify(self, rows: Ints, atoms: Ints) -> np.ndarray:
        running = np.empty(len(rows), bool)
        state = self.iterates, self.block.answers, self.block.hull.atoms, self.goal
        _certify(*state, self.pace, rows, atoms, self.rule.corrective, running)
        self._log(rows)
        return running

    def _step(self, rows: Ints, atoms: Ints) -> None:
        self.block.check_cancelled()
        if len(rows):
            self.rule.update(self.iterates, rows, atoms)
            self._record(rows, n_steps=1)

    def _exhaust(self, rows: Ints, shortlists: Ints) -> None:
        """Take the steps that the shortlists can supply, before all atoms are priced again."""
        scores = np.empty(shortlists.shape[1])
        while len(rows):
            atoms = np.empty(len(rows), np.int64)
            state = self.iterates, self.block.answers, self.block.hull.atoms, self.goal
            _price_shortlists(*state, rows, shortlists, scores, atoms)
            promising = atoms >= 0
            rows, shortlists = rows[promising], shortlists[promising]
            self._step(rows, atoms[promising])

    def _record(self, rows: Ints, n_steps: int) -> Ints:
        """Update the answers from the iterates, and return the rows that are still running."""
        running = np.empty(len(rows), bool)
        largest = _record(self.iterates, self.block.answers, self.goal, rows, n_steps, running)
        self._log(rows)
        if largest >= self.iterates.capacity:
            self._make_room(largest + largest // 2)
        return rows[running]

    def _make_room(self, capacity: int) -> None:
        self.rule.make_room(capacity)
        self.block.answers = self.block.answers.with_room(capacity)
        self.iterates = self.iterates.with_room(capacity)

    def _log(self, rows: Ints) -> None:
        if not self.block.options.history:
            return
        iterates, answers = self.iterates, self.block.answers
        used = np.arange(iterates.capacity) < iterates.size[rows, None]
        cardinality = np.count_nonzero(np.where(used, iterates.weights[rows], 0.0), axis=1)
        owner = iterates.owner[rows]
        columns = owner, answers.n_steps[owner], iterates.error[rows], answers.lower_bound[owner]
        events = np.column_stack([*columns, cardinality])
        self.block.events.append(events[cardinality <= self.goal.max_atoms])


def _first_iterates(block: Block, owners: Ints, rule: type[Rule]) -> Iterates:
    """Start from the answers so far and, where there is none, from the nearest atom."""
    hull = block.hull
    answers = block.answers = block.answers.with_room(1)
    targets, terms = block.enter(owners)
    size = answers.size[owners]
    width = max(size.max(), 1)
    support, weights = answers.support[owners, :width], answers.weights[owners, :width]
    if (fresh := size == 0).any():
        support[fresh, 0] = rule.nearest(hull, targets[fresh], block.options.p, terms.take(fresh))
        weights[fresh, 0] = size[fresh] = 1
    iterates = Iterates.at(owners, targets, terms, support, weights, size)
    return iterates._replace(leeway=answers.leeway[owners])


@kernel
def _record(
    iterates: Iterates, answers: Answers, aim: Goal, rows: Ints, n_steps: int, running: np.ndarray
) -> int:
    """Keep each iterate that is the best so far, and judge it. Return the largest support."""
    largest = 0
    for at in range(len(rows)):
        row = rows[at]
        owner, size, error = iterates.owner[row], iterates.size[row], iterates.error[row]
        weights, bound = iterates.weights[row], answers.lower_bound[owner]
        goal = goal_for(aim, answers, owner)
        largest, cardinality = max(largest, size), 0
        for i in range(size):
            cardinality += weights[i] > 0
        if cardinality > goal.max_atoms:
            status = last_verdict(goal, answers.error[owner], bound, MAX_ATOMS)
        else:
            answers.n_steps[owner] += n_steps + iterates.more_steps[row]
            iterates.more_steps[row] = 0
            iterates.idle[row] = 0 if error < answers.error[owner] else iterates.idle[row] + 1
            if error <= answers.error[owner]:
                keep(answers, owner, iterates.support[row], weights, size, error)
            status = verdict(goal, answers.error[owner], bound)
        answers.status[owner], running[at] = status, status == RUNNING
    return largest


@kernel
def _certify(
    iterates: Iterates,
    answers: Answers,
    stored: StoredAtoms,
    aim: Goal,
    pace: _Pace,
    rows: Ints,
    lowest: Ints,
    corrective: bool,
    running: np.ndarray,
) -> None:
    """Turn the oracle's answers into lower bounds, and judge each target by its best."""
    for at in range(len(rows)):
        row = rows[at]
        owner, dual = iterates.owner[row], iterates.dual[row]
        atoms, goal = seen_by(stored, iterates.terms, row), goal_for(aim, answers, owner)
        error = answers.error[owner]
        noise = ROUNDING * (goal.radius + error)
        bound = atom_dot(atoms, lowest[at], dual) - dot(dual, iterates.targets[row], len(dual))
        if bound > max(answers.lower_bound[owner], noise):
            answers.lower_bound[owner], iterates.idle[row] = bound, 0
            set_scaled(1.0, dual, answers.dual[owner], answers.dual.shape[1])
        n_steps, patience = answers.n_steps[owner], _PATIENCE + iterates.size[row]
        stuck = iterates.idle[row] > patience
        if stuck and 0 < answers.lower_bound[owner] > error - noise:
            answers.lower_bound[owner] = error  # The two differ only by their own rounding.
        bound = answers.lower_bound[owner]
        gap = iterates.gap[row] = error - bound
        if gap < pace.gap[row] / 2:
            pace.gap[row], pace.deadline[row] = gap, n_steps + patience
        if (stuck and corrective) or n_steps >= goal.max_steps:
            status = last_verdict(goal, error, bound, MAX_STEPS)
        elif n_steps > pace.deadline[row]:  # Digits beyond the promise are not worth a crawl.
            status = last_verdict(goal, error, bound, RUNNING)
        else:
            status = verdict(goal, error, bound)
        answers.status[owner], running[at] = status, status == RUNNING


@kernel
def _price_shortlists(
    iterates: Iterates,
    answers: Answers,
    stored: StoredAtoms,
    aim: Goal,
    rows: Ints,
    shortlists: Ints,
    scores: Floats,
    chosen: Ints,
) -> None:
    """Choose each row's best listed atom, or -1 if only the full oracle can take it further."""
    for at in range(len(rows)):
        row = rows[at]
        owner, dual = iterates.owner[row], iterates.dual[row]
        atoms, goal = seen_by(stored, iterates.terms, row), goal_for(aim, answers, owner)
        chosen[at] = -1
        spent = iterates.idle[row] > 1 or answers.n_steps[owner] >= goal.max_steps
        if spent or answers.status[owner] != RUNNING:
            continue
        support_dots(atoms, shortlists[at], len(scores), dual, scores)
        best = _least(scores)
        bound_if_complete = scores[best] - dot(dual, iterates.targets[row], len(dual))
        if verdict(goal, iterates.error[row], max(bound_if_complete, 0.0)) == RUNNING:
            chosen[at] = shortlists[at, best]


@inline
def _least(scores: Floats) -> int:
    best = 0
    for i in range(len(scores)):
        if scores[i] < scores[best]:
            best = i
    return best
