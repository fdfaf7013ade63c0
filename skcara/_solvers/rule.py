"""What the loop asks of an update rule, and the iterates that both work on."""

from typing import NamedTuple

import numpy as np

from skcara._numba import Atoms, inline
from skcara._solvers.answers import widened
from skcara._solvers.block import Block
from skcara._solvers.stopping import Goal
from skcara._typing import Floats, Ints

NO_ATOM = -1
# The room for a support grows through fixed sizes, so that a rule which stops when a support is
# full stops a target at the same steps whatever the other targets need.
_LEAST_ROOM = 34


class Iterates(NamedTuple):
    """The current point of each target in the loop, in scaled units.

    After an update, a rule leaves the weights' `error`, and their `residual` up to rounding.
    `dual` is the next direction for the oracle, with ‖dual‖_q ≤ 1. Weights in use may be zero.
    """

    owner: Ints  # The target's row in the block's answers.
    targets: Floats
    support: Ints
    weights: Floats
    size: Ints
    residual: Floats
    error: Floats
    dual: Floats
    idle: Ints  # Steps since the error or bound improved. A rule sets -1 for other progress.
    gap: Floats  # The best error less the best bound. A smoothing must stay under it.

    @classmethod
    def at(cls, owner: Ints, X: Floats, support: Ints, weights: Floats, size: Ints) -> "Iterates":
        """Return iterates at these weights, ready for a rule to start."""
        residual, error, dual = np.empty(X.shape), np.empty(len(X)), np.zeros(X.shape)
        idle, gap = np.zeros(len(X), np.int64), np.full(len(X), np.inf)
        return cls(owner, X, support, weights, size, residual, error, dual, idle, gap)

    @property
    def capacity(self) -> int:
        return self.support.shape[1]


class Rule:
    """How an iterate moves, given the oracle's atom. Its state has one row for each iterate."""

    # Whether each update is optimal on the support. The atom may then come from a shortlist, and
    # a run of steps without progress means that rounding prevents any more.
    corrective = True

    def __init__(self, block: Block, goal: Goal, iterates: Iterates, p: float) -> None:
        self.hull, self.options, self.goal, self.p = block.hull, block.options, goal, p
        self.per_target = block.per_target.take(iterates.owner)
        self.n_rows = len(iterates.owner)

    @property
    def atoms(self) -> Atoms:
        """The atoms for compiled functions. A domain has more after each call of its oracle."""
        return self.per_target.view(self.hull.atoms)

    def serves(self, goal: Goal) -> bool:
        """Whether the rule can carry on to another goal than the one that it was made for."""
        return True

    def make_room(self, capacity: int) -> None:
        """Get ready for supports of this many atoms."""

    def with_room(self, iterates: Iterates, capacity: int) -> Iterates:
        self.make_room(capacity)
        return widened(iterates, capacity, "support", "weights")

    def start(self, iterates: Iterates, n_steps: Ints) -> None:
        """Take over the weights that all iterates hold. `n_steps` is the count of each owner.

        That is an update with no new atom, in which a corrective rule corrects the weights.
        """
        rows = np.arange(self.n_rows, dtype=np.int64)
        self.update(iterates, rows, np.full_like(rows, NO_ATOM))

    def update(self, iterates: Iterates, rows: Ints, atoms: Ints) -> None:
        """Take one step on each of `rows`, with the atom that the oracle gave for it."""
        raise NotImplementedError


def room_for(size: int) -> int:
    """Return the least of the fixed sizes that holds one more atom than this."""
    room = _LEAST_ROOM
    while room <= size:
        room += room // 2
    return room


compiled_room_for = inline(room_for)
