"""Fewer atoms for the same guarantee, or a lower error for the same atoms.

A search on a quadratic model proposes supports, and the fully-corrective rule measures each in the
true norm. Only a measured support is ever kept, so the model can cost time but never the guarantee.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._memory import require_factors
from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._solvers.exchange import Proposals, Tableau, search
from skcara._solvers.rule import Iterates, Rule
from skcara._solvers.stopping import CONVERGED, MAX_ATOMS, MAX_STEPS, OUTSIDE, Goal, allowed_error
from skcara._typing import Floats, Ints

_LEAST_POOL, _MOST_OUTSIDERS = 96, 512
# Operations between two returns to Python, where Ctrl-C is heard.
_WORK_PER_CALL = 2**28
_PATIENCE_WORK = 10**9
_CAUTION, _MOVES, _SETBACKS, _ROUNDS = 0.1, 32, 4, 40


class Trial(NamedTuple):
    support: Ints
    weights: Floats
    residual: Floats
    error: float


def refine(block: Block, answers: Answers, goal: Goal, rule: type[Rule]) -> None:
    """Improve `answers` in place. A target that ran out of steps has no guarantee to keep."""
    targets = block.hull.frame.enter(block.targets)
    for row in np.flatnonzero(answers.status != MAX_STEPS):
        size, error, bound = answers.size[row], answers.error[row], answers.lower_bound[row]
        outside = goal.must_reach and answers.status[row] != CONVERGED and bound > goal.eps
        limit = allowed_error(goal, bound, outside)
        if answers.status[row] != MAX_ATOMS:
            limit = max(limit, error)
        first = Trial(answers.support[row, :size], answers.weights[row, :size], targets[row], error)
        best = _Refinement(block, goal, rule, targets[row], block.excluded[row], limit).run(first)
        size = answers.size[row] = len(best.support)
        answers.support[row, :size], answers.weights[row, :size] = best.support, best.weights
        answers.error[row] = best.error
        if answers.status[row] == MAX_ATOMS and best.error <= limit:
            answers.status[row] = OUTSIDE if outside else CONVERGED


class _Refinement:
    """The search for one target, whose error may be at most `limit`."""

    def __init__(
        self,
        block: Block,
        goal: Goal,
        rule: type[Rule],
        target: Floats,
        excluded: int,
        limit: float,
    ) -> None:
        self.block, self.goal, self.rule, self.p = block, goal, rule, block.options.p
        self.target, self.excluded, self.limit = target, excluded, limit
        self.rows, self.squared_norms = block.hull.known_atoms()
        self.tableau: Tableau | None = None
        self.lift, self.move = 0.0, 0

    def run(self, best: Trial) -> Trial:
        sizes = np.array([len(best.support)], np.int64)
        current = self._measure(
            Proposals(best.support[None], best.weights[None], sizes, np.ones(1))
        )
        best = min(best, current, key=self._rank)
        stride, setbacks, rounds = 1, 0, 0
        while setbacks < (1 if self.p == 2 else _SETBACKS) and rounds < _ROUNDS:
            size = len(best.support)
            goal = (
                size - min(stride, size // 2 or 1)
                if best.error <= self.limit
                else self.goal.max_atoms
            )
            if goal == 0:
                break
            trial = self._explore(current, goal, setbacks)
            if trial.error <= self.limit:
                best = current = trial
                stride, setbacks = (2 * stride if self.p != 2 and rounds == 0 else 1), 0
                continue
            rounds += 1
            if stride > 1:
                stride = 1
            elif len(current.support) > goal or trial.error < current.error * (1 - 1e-9):
                best, current = min(best, trial, key=self._rank), trial
                setbacks = int(self.p == 2 and self._sees_all(current))
            else:
                setbacks += 1
        return best

    def _rank(self, trial: Trial) -> tuple[float, float]:
        """Within the limit, fewer atoms come first. Beyond it, only the error counts."""
        return len(trial.support) if trial.error <= self.limit else math.inf, trial.error

    def _sees_all(self, trial: Trial) -> bool:
        return self.tableau is not None and len(self.tableau.atoms) >= self.rows.shape[0] - (
            self.excluded >= 0
        )

    def _explore(self, current: Trial, goal: int, setbacks: int) -> Trial:
        """Return the best support of at most `goal` atoms that a search from `current` finds."""
        exact = self.p == 2
        if self.tableau is None or not (exact and self._sees_all(current)):
            self.tableau, self.move = self._model(current, setbacks), 0
        n = len(self.tableau.atoms)
        goal = min(goal, n)
        count = 1 if exact else min(max(256 // goal, 1), 16)
        proposals = Proposals.empty(count, goal)
        enough = 1 / (self.limit**2 + self.lift) if exact else math.inf
        patience = min(40 + goal, _PATIENCE_WORK // n**2) if exact else 2 * count
        drops = max(len(current.support) - goal, 0)
        last = (
            self.move + drops + (20 * patience if exact else max(_MOVES >> setbacks, 1) + 2 * count)
        )
        while self.move < last:
            self.block.check_cancelled()
            pause = min(last, self.move + max(_WORK_PER_CALL // n**2, 2 * patience))
            self.move = search(self.tableau, goal, enough, self.move, pause, patience, proposals)
            if self.move < pause:
                break
        if not proposals.size.any():
            return current._replace(error=math.inf)
        return self._measure(Proposals._make(part[proposals.size > 0] for part in proposals))

    def _model(self, current: Trial, setbacks: int) -> Tableau:
        """Fit a quadratic to the error near `current`, over a pool of promising atoms."""
        metric, slope = _local_metric(current.residual, self.p, _CAUTION * 2**setbacks)
        centre = self.target + current.residual - slope / metric
        pool = self._pool(current, slope)
        require_factors(2, len(pool))
        rows = self.rows[pool]
        if sparse.issparse(rows):
            along = rows @ (metric * centre)
            matrix = (rows.multiply(metric) @ rows.T).toarray() - along - along[:, None]
            matrix += metric @ centre**2
        else:
            rows = (rows - centre) * np.sqrt(metric)
            matrix = rows @ rows.T
        self.lift = matrix.diagonal().mean() + 1e-300
        return Tableau.of(matrix + self.lift, pool, len(current.support))

    def _pool(self, current: Trial, slope: Floats) -> Ints:
        """Return the support, and then in turn the atoms that score lowest and lie nearest."""
        size = len(current.support)
        count = max(_LEAST_POOL, size + min(4 * size, _MOST_OUTSIDERS))
        keys = self.rows @ slope, self.squared_norms - 2 * (self.rows @ self.target)
        ranked = np.column_stack([_lowest(key, count) for key in keys]).ravel()
        atoms = np.concatenate([current.support, ranked[ranked != self.excluded]])
        return atoms[np.sort(np.unique(atoms, return_index=True)[1])[:count]].astype(np.int64)

    def _measure(self, proposals: Proposals) -> Trial:
        """Correct the weights of each proposal in the true norm, and return the best."""
        count = len(proposals.size)
        iterates = Iterates.at(
            np.arange(count, dtype=np.int64),
            np.tile(self.target, (count, 1)),
            np.full(count, self.excluded),
            proposals.support.copy(),
            proposals.weights.copy(),
            proposals.size.copy(),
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


def _local_metric(residual: Floats, p: float, caution: float) -> tuple[Floats, Floats]:
    """Return the curvature of each feature, with a mean of 1, and the gradient on that scale."""
    largest = np.abs(residual).max()
    if p == 2 or largest == 0:
        return np.ones(len(residual)), residual
    p = min(max(p, 1.2), 12.0)
    size = np.abs(residual) / largest
    reweighting = np.maximum(size, 0.1 * size.mean()) ** (p - 2)
    metric = max(p - 1, 1) * reweighting
    metric = metric + caution * metric.mean() * (p > 2)
    return metric / metric.mean(), reweighting * residual / metric.mean()


def _lowest(values: Floats, count: int) -> Ints:
    """Return the positions of the `count` lowest values, lowest first."""
    chosen = np.argpartition(values, min(count, len(values)) - 1)[:count]
    return chosen[np.argsort(values[chosen], kind="stable")]
