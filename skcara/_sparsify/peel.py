"""Short answers inside a domain that can split its own points into vertices.

To peel a point is to subtract one weighted vertex after another, as in Birkhoff's algorithm. The
domain only proposes: each answer is measured here, in the target's own norm. Frank-Wolfe then runs
too, for as long as it might end on fewer atoms.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from skcara._objectives import row_norms
from skcara._solvers import Answers, Block
from skcara._solvers.loop import Loop
from skcara._solvers.solver import Solver, corrective_rule, rule_for
from skcara._solvers.stopping import CONVERGED, MAX_STEPS, OUTSIDE, ROUNDING, Goal
from skcara._typing import Array, Floats, Ints

# Most targets that lie outside are proved to within this many steps, and are not peeled.
_SCREENING_STEPS = 8
# Solving for the weights of k atoms of d features costs about k² d. Peeled weights are corrected
# within this much, and Frank-Wolfe gets as much before its rate of progress is judged.
_AFFORDABLE = 2**23


class _Mix(NamedTuple):
    """Convex weights, heaviest first, and their error."""

    support: Ints
    weights: Floats
    error: float

    def heaviest(self, size: int) -> "_Mix":
        return _Mix(self.support[:size], self.weights[:size] / self.weights[:size].sum(), math.inf)


class _Peel:
    """What the domain has split off one point so far, and how far that is from the target."""

    def __init__(self, block: Block, row: int, point: Floats) -> None:
        self.block, self.hull = block, block.hull
        rows = np.array([row])
        (self.target,), self.per_target = block.points(rows), block.per_target.take(rows)
        # Carathéodory's theorem says that no more are needed.
        self.pending = islice(self.hull.peel(point), self.hull.largest_face)
        self.weights: dict[int, float] = {}
        self.excess, self.mass, self.error = np.zeros(len(point)), 0.0, math.inf

    def draw(self, limit: float, max_atoms: int) -> _Mix:
        """Take vertices until, with weights scaled to sum to 1, the error is within `limit`."""
        while self.error > limit and len(self.weights) < max_atoms:
            self.block.check_cancelled()
            weight, atom = next(self.pending, (0.0, -1))
            if atom < 0:
                break
            self.weights[atom] = self.weights.get(atom, 0.0) + weight
            vertex = self.per_target.apply(self.hull.dense_rows(np.array([atom])))[0]
            self.excess += weight * (vertex - self.target)
            self.mass += weight
            self.error = row_norms(self.excess[None], self.block.options.p)[0] / self.mass
        weights = np.array(list(self.weights.values())) / (self.mass or 1.0)
        return _mix(np.array(list(self.weights), np.int64), weights, self.error)


class Peeler:
    """The peeled answers of one block, for one goal after another."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.largest = math.isqrt(_AFFORDABLE // block.hull.n_features) + 1
        self.peels: dict[int, list[_Peel]] = {}
        self.mixes: dict[int, _Mix] = {}
        self.limit = np.zeros(len(block.targets))

    def peel(self, goal: Goal, solver: Solver) -> Ints:
        """Return the targets whose peeled answers meet the goal. Their solves are finished here."""
        self.limit = np.where(goal.eps > 0, goal.eps, goal.precision * goal.radius) * (1 - ROUNDING)
        everyone = np.arange(len(self.limit), dtype=np.int64)
        screened = self._correct({}, everyone, goal._replace(max_steps=_SCREENING_STEPS))
        self.mixes = dict(self._draw(everyone[screened.lower_bound <= self.limit], goal.max_atoms))
        self._trim(goal)
        met = [row for row, mix in self.mixes.items() if mix.error <= self.limit[row]]
        if len(rows := np.array(met, np.int64)):
            self._solve_while_shorter(solver, rows, goal)
        return rows

    def keep_shorter(self, answers: Answers, minimal: Array) -> tuple[Answers, Array]:
        """Return each target's better answer. A tie goes to the peeled one, with exact zeros."""
        answers = answers.copy()
        for row, mix in self.mixes.items():
            met = answers.status[row] in (CONVERGED, OUTSIDE)
            size = answers.size[row] if met else math.inf
            if mix.error <= self.limit[row] and len(mix.support) <= size:
                answers = _with_mix(answers, row, mix)
                answers.status[row] = CONVERGED
                minimal[row] = len(mix.support) == 1 and self.block.options.max_atoms != 1
            elif not met and mix.error <= answers.error[row] * (1 + ROUNDING):
                answers = _with_mix(answers, row, mix)
        return answers, minimal

    def _draw(self, rows: Ints, max_atoms: int) -> Iterator[tuple[int, _Mix]]:
        for row in map(int, rows):
            if row not in self.peels:
                self.peels[row] = [_Peel(self.block, row, point) for point in self._points(row)]
            mixes = []
            for peel in self.peels[row]:
                mixes.append(peel.draw(self.limit[row], max_atoms))
                if peel.error <= self.limit[row]:
                    break
            if (best := min(mixes, key=lambda mix: mix.error)).error < math.inf:
                yield row, best

    def _points(self, row: int) -> list[Floats]:
        """Return the target and, in case that is outside, itself with weightless features free."""
        target, feature_scale = self.block.targets[row], self.block.hull.scaling.factors[None]
        counted = self.block.per_target.take(np.array([row])).apply(feature_scale)[0] > 0
        if (counted | np.isnan(target)).all():
            return [target]
        return [target, np.where(counted, target, np.nan)]

    def _trim(self, goal: Goal) -> None:
        """Correct the weights, and keep as few of the heaviest atoms as then meet the limit.

        Each target bisects between a size that is too few and one that will do. It first tries
        without one atom, since that mostly fails if the answer is exact.
        """
        small = {row: mix for row, mix in self.mixes.items() if len(mix.support) <= self.largest}
        sizes = {row: len(m.support) - (m.error <= self.limit[row]) for row, m in small.items()}
        too_few = dict.fromkeys(sizes, 0)
        while sizes := {row: size for row, size in sizes.items() if size > too_few[row]}:
            starts = {row: self.mixes[row].heaviest(size) for row, size in sizes.items()}
            answers = self._correct(starts, np.array(list(sizes)), goal._replace(max_steps=0))
            for row, size in sizes.items():
                used = row, slice(answers.size[row])
                mix = _mix(answers.support[used], answers.weights[used], answers.error[row])
                if mix.error <= max(self.limit[row], self.mixes[row].error):
                    self.mixes[row] = mix
                if not mix.error <= self.limit[row]:
                    too_few[row] = size
                sizes[row] = (too_few[row] + len(self.mixes[row].support)) // 2

    def _correct(self, starts: dict[int, _Mix], rows: Ints, goal: Goal) -> Answers:
        """Run the corrective rule from these starts, apart from the solver's own answers."""
        answers = Answers.empty(len(self.limit), 0)
        for row, start in starts.items():
            answers = _with_mix(answers, row, start)
        rule = corrective_rule(self.block.options.p)
        return Loop(self.block, answers, rows, goal, rule, []).run()

    def _solve_while_shorter(self, solver: Solver, rows: Ints, goal: Goal) -> None:
        """Let Frank-Wolfe run in ever longer rounds, while any target may beat its peel."""
        answers, to_beat = solver.answers, np.array([len(self.mixes[row].support) for row in rows])
        most, steps = goal.max_steps, int(answers.n_steps[rows].max()) + self.largest // 2
        rule, first = rule_for(self.block.options), goal._replace(max_steps=min(steps, most))
        loop = Loop(self.block, answers, rows, first, rule, solver.events)
        answers = loop.run()
        may_win = answers.status[rows] == MAX_STEPS
        while may_win.any() and steps < most:
            steps, size, error = 2 * steps + 1, answers.size[rows], answers.error[rows]
            answers = loop.resume(goal._replace(max_steps=min(steps, most)), answers)
            new_size, new_error = answers.size[rows], answers.error[rows]
            with np.errstate(all="ignore"):  # The rounds still needed, at the rate of this one.
                rounds = np.log(new_error / self.limit[rows]) / np.log(error / new_error)
                needed = new_size + rounds * (new_size - size) / 2  # It may speed up.
            may_win = (answers.status[rows] == MAX_STEPS) & (needed < to_beat)
        solver.answers = answers


def _mix(support: Ints, weights: Floats, error: float) -> _Mix:
    order = np.argsort(-weights, kind="stable")
    return _Mix(support[order], weights[order], error)


def _with_mix(answers: Answers, row: int, mix: _Mix) -> Answers:
    size = answers.size[row] = len(mix.support)
    answers = answers.with_room(size)
    answers.support[row, :size], answers.weights[row, :size], answers.error[row] = mix
    return answers
