"""One run from one start: descend, relocate archetypes while that pays, and settle."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skcara._archetypes.alternation import Alternation, Model
from skcara._archetypes.relocation import relocated

# The loss falls unevenly, so a tolerance is held against its mean fall over this many iterations.
_WINDOW = 3
# A descent that has settled this far shows how deep its valley is.
_ROUGH = 1e-3
# A trial is given up when this many more iterations at its present pace would not catch up.
_CATCH_UP = 4
# Relocation takes so many of the least useful archetypes in turn.
_LEAST_USEFUL = 8
# The valley that a search has chosen gets up to so many more iterations, towards this share of the
# tolerance. They cost little beside the search, and starts that share a valley then agree.
_POLISH_ITERATIONS, _POLISH_SHARE = 12, 0.01
# In the frame, where the data's radius is about 1, a loss under this is rounding.
_NO_LOSS = 1e-20


class Limits(NamedTuple):
    max_iter: int
    tol: float
    max_no_improvement: int


class Descent:
    """Alternation from one model, which can be paused without losing its momentum."""

    def __init__(self, problem: Alternation, start: Model, advance: Callable[[int], Any]) -> None:
        self.model, self.losses = start, [start.loss]
        self.history: list[float] = []  # The losses that were reached before this descent.
        self._steps, self._advance = problem.descend(start), advance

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
            self._advance(1)
        return True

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
    best, rough = Descent(problem, start, advance), max(limits.tol, _ROUGH)
    count, failures = len(start.archetypes), 0
    # One archetype has one minimum.
    while count > 1 and failures < limits.max_no_improvement:
        if not best.settle(rough, limits.max_iter) or best.model.loss < _NO_LOSS:
            break
        if best.n_iter >= limits.max_iter:
            break
        moved = relocated(problem, best.model, failures % min(count, _LEAST_USEFUL), rng)
        trial = Descent(problem, moved, advance)
        trial.history = best.curve
        trial.settle(rough, limits.max_iter)
        gain = best.model.loss - trial.model.loss
        failures = 0 if gain > rough * best.model.loss else failures + 1
        best = trial if gain > 0 else best
    settled = best.settle(limits.tol, limits.max_iter)
    if settled and limits.max_no_improvement:
        last = min(best.n_iter + _POLISH_ITERATIONS, limits.max_iter)
        best.settle(_POLISH_SHARE * limits.tol, last)
    return best, settled
