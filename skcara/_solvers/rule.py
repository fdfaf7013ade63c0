"""What the block loop asks of an update rule, and the iterates that both work on."""

from typing import NamedTuple

import numpy as np

from skcara._hulls import Hull
from skcara._hulls.terms import Terms
from skcara._solvers.answers import widened
from skcara._solvers.stopping import Goal
from skcara._typing import Floats, Ints
from skcara._validation.options import Options


class Iterates(NamedTuple):
    """The current point of each target in the loop, in the scaling.

    After an update, a rule leaves `error` true to the weights, and `residual` so but for rounding.
    `dual` is the next direction for the oracle, with ‖dual‖_q ≤ 1. Weights in use may be zero.
    """

    owner: Ints  # The target's row in the block's answers.
    targets: Floats
    terms: Terms
    support: Ints
    weights: Floats
    size: Ints
    residual: Floats
    error: Floats
    dual: Floats
    idle: Ints  # Steps since anything improved. A rule that knows better may reset it.
    more_steps: Ints  # Those that a hurried rule took of its own accord, until they are counted.
    gap: Floats  # The best error less the best bound, which no smoothing may hide.
    leeway: Floats  # The multiples of a goal's eps and radius that hold for each target.

    @classmethod
    def at(
        cls,
        owner: Ints,
        targets: Floats,
        terms: Terms,
        support: Ints,
        weights: Floats,
        size: Ints,
    ) -> "Iterates":
        """Return iterates at these weights, ready for a rule to start."""
        count = len(size)
        return cls(
            *(owner, targets, terms, support, weights, size),
            residual=np.empty(targets.shape),
            error=np.empty(count),
            dual=np.zeros(targets.shape),
            idle=np.zeros(count, np.int64),
            more_steps=np.zeros(count, np.int64),
            gap=np.full(count, np.inf),
            leeway=np.ones((count, 2)),
        )

    @property
    def capacity(self) -> int:
        return self.support.shape[1]

    def with_room(self, capacity: int) -> "Iterates":
        return self._replace(
            support=widened(self.support, capacity), weights=widened(self.weights, capacity)
        )


class Rule:
    """How an iterate moves once the oracle has spoken. Its state has one row for each iterate."""

    # Whether each update is optimal on the support. The atom may then come from a shortlist, and
    # a run of steps without progress means that rounding has had the last word.
    corrective = False

    def __init__(self, hull: Hull, options: Options, goal: Goal, iterates: Iterates) -> None:
        self.hull, self.options, self.goal = hull, options, goal
        self.n_rows = len(iterates.owner)

    @staticmethod
    def nearest(hull: Hull, targets: Floats, p: float, terms: Terms) -> Ints:
        """Return the atom that each target starts from."""
        return hull.nearest(targets, p, terms)

    def serves(self, goal: Goal) -> bool:
        """Whether the rule can carry on to another goal than the one that it was made for."""
        return True

    def hurry(self) -> None:
        """From now on only the exact answer counts, so an update may add any atoms it likes."""

    def make_room(self, capacity: int) -> None:
        """Get ready for supports of this many atoms."""

    def start(self, iterates: Iterates, n_steps: Ints) -> None:
        """Take over the weights that all iterates hold, after `n_steps` steps by other means."""
        raise NotImplementedError

    def update(self, iterates: Iterates, rows: Ints, atoms: Ints) -> None:
        """Take one step on each of `rows`, with the atom that the oracle gave for it."""
        raise NotImplementedError


class CorrectiveRule(Rule):
    """A rule that starts by correcting the weights given, as a step with no new atom."""

    corrective = True

    def start(self, iterates: Iterates, n_steps: Ints) -> None:
        self.update(iterates, np.arange(self.n_rows, dtype=np.int64), np.full(self.n_rows, NO_ATOM))


NO_ATOM = np.int64(-1)
