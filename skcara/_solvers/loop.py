"""The Frank-Wolfe loop. The targets of a block advance in lockstep, and leave when finished.

Each step calls the linear oracle for all targets at once, and certifies its atoms as lower bounds.
For the targets that are still running, the rule adds the atom and corrects the weights, and the
loop records the new error (Combettes and Pokutta, Algorithms 1 and 2).
"""

from typing import Any, NamedTuple

import numpy as np

from skcara._numba import compiled, dot, inline, set_scaled
from skcara._numba.atoms import Atoms, atom_dot, seen_by, support_dots
from skcara._solvers import stopping
from skcara._solvers.answers import Answers, in_use, keep
from skcara._solvers.block import Block
from skcara._solvers.rule import NO_ATOM, Iterates, Rule, room_for
from skcara._solvers.stopping import EXACT, MAX_ATOMS, MAX_STEPS, ROUNDING, RUNNING, Goal
from skcara._typing import Array, Floats, Ints

# Steps without progress, beyond one for each atom in use, after which a target is stuck.
_PATIENCE = 10
_State = tuple[Iterates, Answers, Goal]


class _Progress(NamedTuple):
    """For each iterate, a gap and the step by which it should have been halved."""

    gap: Floats
    deadline: Ints
    is_corrective: bool  # Whether steps without progress mean that rounding prevents any more.


class Loop:
    """One run of one rule on the targets in some `rows` of a block.

    It improves `answers` in place, but replaces them by wider ones when a support needs more room.
    """

    def __init__(
        self, block: Block, answers: Answers, rows: Ints, goal: Goal, rule: type[Rule], events: Any
    ) -> None:
        self.block, self.answers, self.goal, self.events = block, answers, goal, events
        self.iterates = _first_iterates(block, answers, rows)
        self.rule = rule(block, goal, self.iterates, block.options.p)
        self._make_room(self.iterates.capacity)

    def run(self) -> Answers:
        """Work until every target has a status."""
        self.rule.start(self.iterates, self.answers.n_steps)
        return self.resume(self.goal, self.answers)

    def resume(self, goal: Goal, answers: Answers) -> Answers:
        """Carry on from the iterates as they are, towards a goal that may be a stricter one."""
        self.goal, self.answers, iterates = goal, answers, self.iterates
        iterates.idle[:] = 0
        gaps = np.full(len(iterates.idle), np.inf)
        self.progress = _Progress(gaps, np.zeros_like(iterates.idle), self.rule.corrective)
        rows = self._record(np.arange(len(iterates.owner), dtype=np.int64), n_steps=0)
        while len(rows):
            per_target = self.rule.per_target.take(rows)
            atoms, shortlists = self.block.hull.lowest(iterates.dual[rows], per_target)
            running = self._certify(rows, atoms)
            rows, shortlists = rows[running], shortlists[running]
            self._step(rows, atoms[running])
            if self.rule.corrective and shortlists.size:
                self._step_from_shortlists(rows, shortlists)
            rows = rows[self._stays(rows)]
        return self.answers

    def _stays(self, rows: Ints) -> Array:
        return self.answers.status[self.iterates.owner[rows]] == RUNNING

    def _certify(self, rows: Ints, atoms: Ints) -> Array:
        running = np.empty(len(rows), bool)
        state = self.iterates, self.answers, self.goal
        _certify(state, self.rule.atoms, self.progress, rows, atoms, running)
        self._log(rows)
        return running

    def _step(self, rows: Ints, atoms: Ints) -> None:
        self.block.check_cancelled()
        if len(rows):
            self.rule.update(self.iterates, rows, atoms)
            self._record(rows, n_steps=1)

    def _step_from_shortlists(self, rows: Ints, shortlists: Ints) -> None:
        """Take the steps that the shortlists can supply, before all atoms are priced again."""
        scores = np.empty(shortlists.shape[1])
        while len(rows):
            atoms = np.empty(len(rows), np.int64)
            state = self.iterates, self.answers, self.goal
            _price_shortlists(state, self.rule.atoms, rows, shortlists, scores, atoms)
            promising = (atoms != NO_ATOM) & self._stays(rows)
            rows, shortlists = rows[promising], shortlists[promising]
            self._step(rows, atoms[promising])

    def _record(self, rows: Ints, n_steps: int) -> Ints:
        """Update the answers from the iterates, and return the rows that are still running."""
        running = np.empty(len(rows), bool)
        largest = _record(self.iterates, self.answers, self.goal, rows, n_steps, running)
        self._log(rows)
        if largest >= self.iterates.capacity:
            self._make_room(largest)
        return rows[running]

    def _make_room(self, size: int) -> None:
        """Make room for a support of this size to grow."""
        capacity = min(room_for(size), max(self.block.hull.n_atoms, size) + 1)
        self.iterates = self.rule.with_room(self.iterates, capacity)
        self.answers = self.answers.with_room(capacity)

    def _log(self, rows: Ints) -> None:
        if not self.block.options.history:
            return
        iterates, answers = self.iterates, self.answers
        used = in_use(iterates.support, iterates.size[rows])
        cardinality = np.count_nonzero(np.where(used, iterates.weights[rows], 0.0), axis=1)
        owner = iterates.owner[rows]
        columns = owner, answers.n_steps[owner], iterates.error[rows], answers.lower_bound[owner]
        events = np.column_stack([*columns, cardinality])
        self.events.append(events[cardinality <= self.goal.max_atoms])


def _first_iterates(block: Block, answers: Answers, owners: Ints) -> Iterates:
    """Start from the answers so far and, where there is none, from the nearest atom."""
    targets, size = block.points(owners), answers.size[owners]
    width = max(size.max(), 1)
    support, weights = answers.support[owners, :width], answers.weights[owners, :width]
    if (fresh := size == 0).any():
        per_target = block.per_target.take(owners[fresh])
        support[fresh, 0] = block.hull.nearest(targets[fresh], block.options.p, per_target)
        weights[fresh, 0] = size[fresh] = 1
    return Iterates.at(owners, targets, support, weights, size)


@compiled
def _record(
    iterates: Iterates, answers: Answers, goal: Goal, rows: Ints, n_steps: int, running: Array
) -> int:
    """Keep each iterate that is the best so far, and judge it. Return the largest support."""
    largest = 0
    for at in range(len(rows)):
        row = rows[at]
        owner, size, error = iterates.owner[row], iterates.size[row], iterates.error[row]
        weights, bound = iterates.weights[row], answers.lower_bound[owner]
        largest, cardinality = max(largest, size), 0
        for i in range(size):
            cardinality += weights[i] > 0
        if cardinality > goal.max_atoms:
            status = stopping.last_verdict(goal, owner, answers.error[owner], bound, MAX_ATOMS)
        else:
            answers.n_steps[owner] += n_steps
            iterates.idle[row] = 0 if error < answers.error[owner] else iterates.idle[row] + 1
            if error <= answers.error[owner]:
                keep(answers, owner, iterates.support[row], weights, size, error)
            status = stopping.verdict(goal, owner, answers.error[owner], bound, goal.precision)
        answers.status[owner], running[at] = status, status == RUNNING
    return largest


@compiled
def _certify(
    state: _State, all_atoms: Atoms, progress: _Progress, rows: Ints, lowest: Ints, running: Array
) -> None:
    """Turn the oracle's answers into lower bounds, and judge each target by its best."""
    iterates, answers, goal = state
    for at in range(len(rows)):
        row = rows[at]
        owner, dual, atoms = iterates.owner[row], iterates.dual[row], seen_by(all_atoms, row)
        error = answers.error[owner]
        noise = ROUNDING * (goal.radius[owner] + error)
        bound = atom_dot(atoms, lowest[at], dual) - dot(dual, iterates.targets[row], len(dual))
        if bound > max(answers.lower_bound[owner], noise):
            answers.lower_bound[owner], iterates.idle[row] = bound, 0
            set_scaled(1.0, dual, answers.dual[owner], answers.dual.shape[1])

        n_steps, patience = answers.n_steps[owner], _PATIENCE + iterates.size[row]
        is_stuck = iterates.idle[row] > patience
        if is_stuck and answers.lower_bound[owner] > max(error - noise, 0.0):
            answers.lower_bound[owner] = error  # The two differ only by their own rounding.
        bound = answers.lower_bound[owner]
        iterates.gap[row] = error - bound
        is_slow = _misses_deadline(progress, row, error - bound, n_steps, patience)
        if (is_stuck and progress.is_corrective) or n_steps >= goal.max_steps:
            status = stopping.last_verdict(goal, owner, error, bound, MAX_STEPS)
        else:
            precision = EXACT if is_slow else goal.precision
            status = stopping.verdict(goal, owner, error, bound, precision)
        answers.status[owner], running[at] = status, status == RUNNING


@inline
def _misses_deadline(progress: _Progress, row: int, gap: float, step: int, patience: int) -> bool:
    """Whether the duality gap has stopped halving. Each halving moves the deadline on."""
    if gap < progress.gap[row] / 2:
        progress.gap[row], progress.deadline[row] = gap, step + patience
    return step > progress.deadline[row]


@compiled
def _price_shortlists(
    state: _State, all_atoms: Atoms, rows: Ints, shortlists: Ints, scores: Floats, chosen: Ints
) -> None:
    """Choose each row's best shortlisted atom, or NO_ATOM if only the full oracle can help.

    A shortlist is padded with NO_ATOM, a harmless index: if that wins, the oracle is asked.
    """
    iterates, answers, goal = state
    for at in range(len(rows)):
        row, chosen[at] = rows[at], NO_ATOM
        owner, dual = iterates.owner[row], iterates.dual[row]
        is_spent = iterates.idle[row] > 1 or answers.n_steps[owner] >= goal.max_steps
        if is_spent or answers.status[owner] != RUNNING:
            continue
        support_dots(seen_by(all_atoms, row), shortlists[at], len(scores), dual, scores)
        best = 0
        for i in range(len(scores)):
            best = i if scores[i] < scores[best] else best
        # The bound, were the shortlist all atoms. If that would finish the target, ask the oracle.
        bound = max(scores[best] - dot(dual, iterates.targets[row], len(dual)), 0.0)
        if stopping.verdict(goal, owner, iterates.error[row], bound, goal.precision) == RUNNING:
            chosen[at] = shortlists[at, best]
