"""One run from one start, by iterated local search: descend, relocate archetypes, descend again."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState
from scipy.spatial.distance import cdist

from skcara._archetypes.alternation import Alternation, Model
from skcara._archetypes.seeding import relocated, resampled
from skcara._typing import Floats

# The loss falls unevenly, so a tolerance is held against its mean fall over this many iterations.
_WINDOW = 3
# A move counts as a gain if it lowers the loss by this share.
_LEAST_GAIN = 1e-3
# A trial has returned once each archetype is within this share of its distance to the next one.
_SAME_MINIMUM = 0.25
# A near miss is another minimum whose loss is within this share of the best.
_NEAR_MISS = 0.08
# Relocation takes so many of the least useful archetypes in turn.
_LEAST_USEFUL = 8
# The best minimum gets up to so many more iterations, towards this share of the tolerance. They
# cost little beside the search, and starts that share a minimum then agree.
_POLISH_ITERATIONS, _POLISH_SHARE = 12, 0.01
# Estimates within the loss are renewed after a search. It is repeated, up to so many times in all,
# if the loss has fallen under this share.
_CALIBRATIONS, _OUTDATED = 3, 0.5
# In scaled units, where the data's radius is about 1, a loss under this is rounding.
_NO_LOSS = 1e-20


class Effort(NamedTuple):
    """How hard to look for a lower minimum."""

    momentum: float  # See `Alternation.descend`.
    over_relaxation: float
    rough_tol: float  # A descent that has settled this far shows how low its minimum is.
    catch_up: int  # A trial ends if so many more iterations at its pace would not reach the best.
    period: int  # One move in so many relocates one archetype, and the others move several.
    near_misses: int  # So many, for each of `max_no_improvement`, are not counted as failures.


_USUAL = Effort(0.7, 1.5, 1e-3, 4, 1, 0)
# A few archetypes that are at least as many as the features must choose among the data's corners.
# The minima then differ in several archetypes, and descents to them cross long plateaus. With more
# than about 12 archetypes, one bad choice matters little.
_THOROUGH, _FEW_ARCHETYPES = Effort(0.9, 2.0, 5e-4, 10, 3, 2), 12


class Limits(NamedTuple):
    max_iter: int
    tol: float
    max_no_improvement: int
    effort: Effort = _USUAL

    @property
    def rough_tol(self) -> float:
        return max(self.tol, self.effort.rough_tol)

    def suited_to(self, count: int, n_features: int) -> "Limits":
        return self._replace(effort=_THOROUGH if n_features <= count <= _FEW_ARCHETYPES else _USUAL)


class Descent:
    """Alternation from one model, which can be paused without losing its momentum."""

    def __init__(self, problem: Alternation, start: Model, effort: Effort) -> None:
        self.problem, self.model, self.losses = problem, start, [start.loss]
        self.history: list[float] = []  # The losses that were reached before this descent.
        self._steps = problem.descend(start, effort.momentum, effort.over_relaxation)

    @property
    def curve(self) -> list[float]:
        """The least loss so far, each time that it fell."""
        record = self.history[-1] if self.history else math.inf
        return self.history + [loss for loss in self.losses if loss < record]

    @property
    def n_iter(self) -> int:
        return max(len(self.curve), len(self.losses)) - 1

    def settle(self, tol: float, max_iter: int, is_hopeless: Callable = lambda: False) -> bool:
        """Iterate until the loss settles or is hopeless. Return False if iterations run out."""
        while not (self.has_settled(tol) or is_hopeless()):
            if self.n_iter >= max_iter:
                return False
            if (model := next(self._steps, None)) is None:
                break
            self.model = model
            self.losses.append(model.loss)
        return True

    def challenger(self, start: Model, limits: Limits, known: list[Floats]) -> "Descent":
        """Descend roughly from another start, for as long as that may end lower than this one.

        It cannot once it has reached one of the `known` minima, given by their archetypes.
        """
        trial = Descent(self.problem, start, limits.effort)
        trial.history, losses = self.curve, trial.losses

        def is_hopeless() -> bool:
            if len(losses) < 3 or losses[-1] < self.model.loss:
                return False
            reach = losses[-1] - limits.effort.catch_up * (losses[-3] - losses[-1]) / 2
            return reach > self.model.loss or any(_has_reached(trial.model, Z) for Z in known)

        trial.settle(limits.rough_tol, limits.max_iter, is_hopeless)
        return trial

    def has_settled(self, tol: float) -> bool:
        losses = self.losses
        fall = losses[-1 - _WINDOW] - losses[-1] if len(losses) > _WINDOW else math.inf
        return fall <= _WINDOW * tol * losses[-1]


def search(problem: Alternation, start: Model, limits: Limits, rng: RandomState) -> Descent:
    """Return the descent that came lowest, which has settled only roughly."""
    best = Descent(problem, problem.recalibrated(start), limits.effort)
    for _ in range(_CALIBRATIONS):
        first_loss = best.model.loss
        if len(start.archetypes) in (1, problem.n_fixed) or not limits.max_no_improvement:
            best.settle(limits.rough_tol, limits.max_iter)  # One archetype has one minimum.
        else:
            best = _explore(best, limits, rng)
        if (model := problem.recalibrated(best.model)) is best.model:
            break
        # A new descent, since its losses do not compare with the earlier ones.
        best = Descent(problem, model, limits.effort)
        if model.loss >= _OUTDATED * first_loss:
            break
    return best


def finish(best: Descent, limits: Limits, polish: bool) -> bool:
    """Descend to the tolerance, drop any penalty, and return whether the loss settled."""
    settled = best.settle(limits.tol, limits.max_iter)
    if settled and polish:
        last = min(best.n_iter + _POLISH_ITERATIONS, limits.max_iter)
        best.settle(_POLISH_SHARE * limits.tol, last)
    if (model := best.problem.without_penalty(best.model)).loss < best.model.loss:
        best.model = model
        best.losses.append(model.loss)
    return settled


def _explore(best: Descent, limits: Limits, rng: RandomState) -> Descent:
    """Relocate archetypes until too many moves in a row have failed."""
    problem, period = best.problem, limits.effort.period
    ranks = min(best.model.weights.shape[0], _LEAST_USEFUL)
    moves, failures, near_misses = 0, 0, limits.effort.near_misses * limits.max_no_improvement
    higher_minima: list[Floats] = []
    while failures < limits.max_no_improvement and _is_worth_leaving(best, limits):
        model, (turn, phase) = best.model, divmod(moves, period)
        known = [model.archetypes, *higher_minima]
        if phase:
            trial = best.challenger(resampled(problem, model, rng), limits, known)
        else:
            trial = best.challenger(relocated(problem, model, turn % ranks, rng), limits, known)
        moves, ratio = moves + 1, trial.model.loss / model.loss
        best = trial if trial.model.loss < model.loss else best
        if ratio < 1 - max(limits.tol, _LEAST_GAIN):
            moves = failures = 0
        elif near_misses and ratio < 1 + _NEAR_MISS and not _has_reached(trial.model, known[0]):
            near_misses -= 1
            if trial.has_settled(limits.rough_tol):
                higher_minima.append(trial.model.archetypes)
        else:
            failures += 1
    return best


def _is_worth_leaving(descent: Descent, limits: Limits) -> bool:
    """Settle roughly, and return whether there is a loss to lower and an iteration to do it in."""
    settled = descent.settle(limits.rough_tol, limits.max_iter)
    return settled and descent.model.loss >= _NO_LOSS and descent.n_iter < limits.max_iter


def _has_reached(model: Model, Z: Floats) -> bool:
    """Whether the model has an archetype near each of these."""
    spacing = np.partition(cdist(Z, Z), 1, axis=1)[:, 1]
    return bool((cdist(Z, model.archetypes).min(axis=1) < _SAME_MINIMUM * spacing).all())
