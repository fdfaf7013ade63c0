"""Fewer atoms for the same guarantee, or a lower error for the same atoms.

A search on a quadratic model proposes supports, and the fully-corrective rule measures each in the
true norm. Only a measured support is ever kept, so the model can cost time but never the guarantee.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcara._hulls.terms import Terms
from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._solvers.rule import Iterates, Rule
from skcara._solvers.stopping import CONVERGED, MAX_ATOMS, MAX_STEPS, OUTSIDE, Goal, allowed_error
from skcara._sparsify.exchange import Proposals, search
from skcara._sparsify.quadratic import Quadratic, fit_quadratic
from skcara._typing import Floats, Ints

# For p ≠ 2 the model holds only nearby. So a search that has stopped improving is shaken: it takes
# on this many more atoms, is measured and modelled afresh, and then drops as many.
_SHAKES = (12, 2, 5, 8, 1, 4)
# The most searches that may miss the limit for one target. It bounds the time.
_MAX_MISSES = 32
# Operations in a run of moves that find nothing, and between two chances to hear Ctrl-C.
_FRUITLESS_WORK, _WORK_PER_CALL = 2**30, 2**28


class Trial(NamedTuple):
    support: Ints
    weights: Floats
    residual: Floats
    error: float


def refine(block: Block, answers: Answers, aim: Goal, rule: type[Rule]) -> None:
    """Improve `answers` in place. A target that ran out of steps has no guarantee to keep."""
    targets, terms = block.enter(np.arange(len(block.targets)))
    for row in np.flatnonzero(answers.status != MAX_STEPS):
        size, error, bound = answers.size[row], answers.error[row], answers.lower_bound[row]
        eps, radius = answers.leeway[row] * (aim.eps, aim.radius)
        goal = aim._replace(eps=eps, radius=radius)
        outside = goal.must_reach and answers.status[row] != CONVERGED and bound > goal.eps
        limit = allowed_error(goal, bound, outside)
        if answers.status[row] != MAX_ATOMS:
            limit = max(limit, error)
        refinement = _Refinement(
            block, goal, rule, targets[row], terms.take(np.array([row])), limit
        )
        best = refinement.run(answers.support[row, :size], answers.weights[row, :size], error)
        size = answers.size[row] = len(best.support)
        answers.support[row, :size], answers.weights[row, :size] = best.support, best.weights
        answers.error[row] = best.error
        if answers.status[row] == MAX_ATOMS and best.error <= limit:
            answers.status[row] = OUTSIDE if outside else CONVERGED


@dataclass
class _Refinement:
    """The search for one target, whose error may be at most `limit`."""

    block: Block
    goal: Goal
    rule: type[Rule]
    target: Floats
    terms: Terms
    limit: float
    model: Quadratic | None = None

    def run(self, support: Ints, weights: Floats, error: float) -> Trial:
        current = self._measure(Proposals.of(support, weights))
        best = min(Trial(support, weights, current.residual, error), current, key=self._rank)
        shakes = (0,) if self.block.options.p == 2 else (0, *_SHAKES)
        stride, misses, stalls, record = 1, 0, 0, math.inf
        while stalls < len(shakes) and misses < _MAX_MISSES:
            size = self.goal.max_atoms
            if best.error <= self.limit:
                size = max(len(best.support) - stride, len(best.support) // 2)
            if size == 0:
                break
            if shakes[stalls]:
                current = self._explore(current, size + shakes[stalls])
            trial = self._explore(current, size)
            best = min(best, trial, key=self._rank)
            if trial.error <= self.limit:
                # Until the first miss, each model is made to serve for twice as many drops.
                stride = 2 * stride if misses == 0 and not self._exact else 1
                current, stalls, record = trial, 0, math.inf
            elif stride > 1:
                stride, misses = 1, misses + 1
            else:
                improved = trial.error < record * (1 - 1e-9) and not self._exact
                stalls = 0 if improved else stalls + 1
                current, misses, record = trial, misses + 1, min(record, trial.error)
        return best

    @property
    def _exact(self) -> bool:
        """Whether the model is the true error over all atoms, so that another would be the same."""
        return self.model is not None and self.model.complete and self.block.options.p == 2

    def _rank(self, trial: Trial) -> tuple[float, float]:
        """Within the limit, fewer atoms come first. Beyond it, only the error counts."""
        return len(trial.support) if trial.error <= self.limit else math.inf, trial.error

    def _explore(self, current: Trial, size: int) -> Trial:
        """Return the best support of at most `size` atoms that a search from `current` finds."""
        hull, p = self.block.hull, self.block.options.p
        if self.model is None or not self._exact:
            point = self.target, current.residual, current.support
            self.model = fit_quadratic(hull, p, *point, self.terms)
        tableau, n_atoms = self.model.tableau, len(self.model.tableau.atoms)
        size = min(size, n_atoms)
        if p == 2:  # The model's word is good, so the search goes deep and proposes its best.
            count, enough = 1, self.model.value(self.limit)
            patience = min(40 + size, _FRUITLESS_WORK // n_atoms**2)
            moves = 20 * patience
        else:  # Small supports are cheap to measure, and their model is the least reliable.
            count, enough = min(max(256 // size, 1), 16), math.inf
            patience = 2 * count
            moves = 16 + patience
        proposals = Proposals.empty(count, size)
        moves += abs(len(current.support) - size)
        run = max(_WORK_PER_CALL // n_atoms**2, 2 * patience, 1)
        for done in range(0, moves, run):
            self.block.check_cancelled()
            if search(tableau, size, enough, min(run, moves - done), patience, proposals):
                break
        if not proposals.size.any():
            return current._replace(error=math.inf)
        return self._measure(Proposals._make(part[proposals.size > 0] for part in proposals))

    def _measure(self, proposals: Proposals) -> Trial:
        """Correct the weights of each proposal in the true norm, and return the best."""
        count = len(proposals.size)
        iterates = Iterates.at(
            np.arange(count, dtype=np.int64),
            np.tile(self.target, (count, 1)),
            self.terms.take(np.zeros(count, np.int64)),
            proposals.support,
            proposals.weights,
            proposals.size,
        )
        rule = self.rule(self.block.hull, self.block.options, self.goal, iterates)
        rule.make_room(iterates.capacity + 1)
        rule.start(iterates, iterates.idle)
        trials = []
        for row, size in enumerate(iterates.size):
            used = np.flatnonzero(iterates.weights[row, :size])
            support, weights = iterates.support[row, used], iterates.weights[row, used]
            trials.append(Trial(support, weights, iterates.residual[row], iterates.error[row]))
        return min(trials, key=self._rank)
