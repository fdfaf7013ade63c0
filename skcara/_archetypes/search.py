"""One run from one start: descend, relocate archetypes while that pays, and settle."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skcara._archetypes.alternation import Alternation, Model
from skcara._archetypes.seeding import relocated

# The loss falls unevenly, so a tolerance is held against its mean fall over this many iterations.
_WINDOW = 3
# A descent that has settled this far shows how deep its valley is.
_ROUGH = 1e-3
# A trial is given up when this many more iterations at its present pace would not catch up.
_CATCH_UP = 4
# Relocation takes so many of the least useful archetypes in turn.
_LEAST_USEFUL = 8
# A coreset has so many rows for each archetype, and for no fewer archetypes than this.
_CORESET_ROWS, _LEAST_CORESET = 512, 16
# The valley that a search has chosen gets up to so many more iterations, towards this share of the
# tolerance. They cost little beside the search, and starts that share a valley then agree.
_POLISH_ITERATIONS, _POLISH_SHARE = 12, 0.01
# Repairs and thresholds are estimated again after a search, and it is repeated, up to so many times
# in all, if the loss has fallen under this share.
_CALIBRATIONS, _OUTDATED = 3, 0.5
# In scaled units, where the data's radius is about 1, a loss under this is rounding.
_NO_LOSS = 1e-20


class Limits(NamedTuple):
    max_iter: int
    tol: float
    max_no_improvement: int

    @property
    def rough(self) -> float:
        return max(self.tol, _ROUGH)


class Descent:
    """Alternation from one model, which can be paused without losing its momentum."""

    def __init__(self, problem: Alternation, start: Model, advance: Callable[[int], Any]) -> None:
        self.model, self.losses = start, [start.loss]
        self.history: list[float] = []  # The losses that were reached before this descent.
        self.problem, self.advance, self._steps = problem, advance, problem.descend(start)

    @property
    def curve(self) -> list[float]:
        """The least loss so far, each time that it fell."""
        record = self.history[-1] if self.history else math.inf
        return self.history + [loss for loss in self.losses if loss < record]

    @property
    def n_iter(self) -> int:
        return max(len(self.curve), len(self.losses)) - 1

    def settle(self, tol: float, max_iter: int) -> bool:
        """Iterate until the loss settles or cannot catch up. Return False if iterations run out."""
        while not (self._has_settled(tol) or self._is_beaten()):
            if self.n_iter >= max_iter:
                return False
            if (model := next(self._steps, None)) is None:
                break
            self.model = model
            self.losses.append(model.loss)
            self.advance(1)
        return True

    def or_from(self, start: Model, limits: Limits) -> "Descent":
        """Descend roughly from another start, and return whichever of the two is then lower."""
        trial = Descent(self.problem, start, self.advance)
        trial.history = self.curve
        trial.settle(limits.rough, limits.max_iter)
        return trial if trial.model.loss < self.model.loss else self

    def _has_settled(self, tol: float) -> bool:
        losses = self.losses
        if len(losses) <= _WINDOW:
            return False
        return losses[-1 - _WINDOW] - losses[-1] <= _WINDOW * tol * losses[-1]

    def _is_beaten(self) -> bool:
        if not self.history or len(self.losses) < 3:
            return False
        pace = (self.losses[-3] - self.losses[-1]) / 2
        return self.losses[-1] - _CATCH_UP * pace > self.history[-1]


def search(
    problem: Alternation,
    start: Model,
    limits: Limits,
    rng: np.random.RandomState,
    advance: Callable[[int], Any],
) -> tuple[Descent, bool]:
    """Return the descent that came lowest, and whether it settled."""
    best, count = Descent(problem, problem.recalibrated(start), advance), len(start.archetypes)
    size = _CORESET_ROWS * max(count, _LEAST_CORESET)
    for _ in range(_CALIBRATIONS):
        first = best.model.loss
        if count == 1 or count == problem.n_fixed or not limits.max_no_improvement:
            best.settle(limits.rough, limits.max_iter)
        elif len(start.losses) > 2 * size:
            best = _explore_on_coreset(best, size, limits, rng)
        else:
            best = _explore(best, limits, rng)
        if (model := problem.recalibrated(best.model)) is best.model:
            break
        best = Descent(problem, model, advance)  # Its losses do not compare with the earlier ones.
        if model.loss >= _OUTDATED * first:
            break
    settled = best.settle(limits.tol, limits.max_iter)
    if settled and limits.max_no_improvement:
        last = min(best.n_iter + _POLISH_ITERATIONS, limits.max_iter)
        best.settle(_POLISH_SHARE * limits.tol, last)
    if (last_model := problem.without_penalty(best.model)).loss < best.model.loss:
        best.model = last_model
        best.losses.append(last_model.loss)
    return best, settled


def _explore(best: Descent, limits: Limits, rng: np.random.RandomState) -> Descent:
    """Relocate archetypes until too many moves in a row have been fruitless."""
    turns, failures = min(best.model.weights.shape[0], _LEAST_USEFUL), 0
    while failures < limits.max_no_improvement and _is_worth_leaving(best, limits):
        loss = best.model.loss
        best = best.or_from(relocated(best.problem, best.model, failures % turns, rng), limits)
        failures = 0 if best.model.loss < (1 - limits.rough) * loss else failures + 1
    return best


def _explore_on_coreset(
    best: Descent, size: int, limits: Limits, rng: np.random.RandomState
) -> Descent:
    """Most moves are fruitless, so try them on a few rows, and only their outcome on all."""
    if not _is_worth_leaving(best, limits):
        return best
    problem, model = best.problem, best.model
    odds = model.loss + model.losses  # Half of the draws go by the loss.
    coreset = problem.sample.coreset(rng, size, odds, model.weights.indices)
    few, free = problem.on(coreset), slice(problem.n_fixed, None)
    start = few.model(model.weights[:, coreset.positions], model.archetypes[free])
    first = Descent(few, few.recalibrated(start), best.advance)
    found = _explore(first, limits, rng).model
    if found.loss >= (1 - limits.rough) * first.model.loss:
        return best
    weights, last = coreset.spread(found.weights, len(odds)), model._replace(codes=None)
    return best.or_from(problem.model(weights, found.archetypes[free], last), limits)


def _is_worth_leaving(descent: Descent, limits: Limits) -> bool:
    """Settle roughly, and return whether there is a loss to lower and an iteration to do it in."""
    settled = descent.settle(limits.rough, limits.max_iter)
    return settled and descent.model.loss >= _NO_LOSS and descent.n_iter < limits.max_iter
