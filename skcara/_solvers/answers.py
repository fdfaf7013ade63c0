"""The best that is known for each target of a block. Every stage reads it and improves it."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._numba.jit import inline, kernel
from skcara._numba.vectors import total
from skcara._solvers.stopping import RUNNING, Goal
from skcara._typing import Array, Floats, Ints


class Answers(NamedTuple):
    """One row for each target, in the frame's units.

    The first `size` entries of `support` and `weights` are in use, and those weights are positive.
    A row of size 0 has not started. `dual` has no columns unless a certificate was asked for.
    `leeway` has the multiples of a goal's eps and radius that hold for each target.
    Only a refinement proves a support `minimal`.
    """

    support: Ints
    weights: Floats
    size: Ints
    error: Floats
    lower_bound: Floats
    dual: Floats
    n_steps: Ints
    status: Array
    leeway: Floats
    minimal: Array

    @classmethod
    def empty(cls, n_targets: int, dual_width: int, room: int = 0) -> "Answers":
        if n_targets == 1:
            return _blank(dual_width, room).copy()
        rest = (part.repeat(n_targets, axis=0) for part in _blank(dual_width, room)[2:])
        return cls._make(
            [np.empty((n_targets, room), np.int64), np.empty((n_targets, room)), *rest]
        )

    def with_room(self, capacity: int) -> "Answers":
        """Return the same answers, with room for `capacity` atoms in each row."""
        if capacity <= self.support.shape[1]:
            return self
        return self._replace(
            support=widened(self.support, capacity), weights=widened(self.weights, capacity)
        )

    def starting_from(self, weights: sparse.csr_matrix) -> "Answers":
        sizes = np.diff(weights.indptr)
        answers = self.with_room(sizes.max())
        used = np.arange(answers.support.shape[1]) < sizes[:, None]
        answers.support[used], answers.weights[used] = weights.indices, weights.data
        answers.size[:] = sizes
        return answers

    def copy(self) -> "Answers":
        return Answers._make(map(np.ndarray.copy, self))

    def adopt_bounds(self, other: "Answers") -> None:
        """Take each lower bound of `other` that is higher, with its proof."""
        higher = other.lower_bound > self.lower_bound
        self.lower_bound[higher], self.dual[higher] = other.lower_bound[higher], other.dual[higher]

    def packed(self) -> tuple[Floats, Array]:
        """Return CSR's `data` and `indices`."""
        count = self.size.item() if len(self.size) == 1 else self.size.sum()
        data, indices = np.empty(count), np.empty(count, np.int32)
        _pack(self.support, self.weights, self.size, data, indices)
        return data, indices


@functools.lru_cache(maxsize=8)
def _blank(dual_width: int, room: int) -> Answers:
    """Return the answers of one target that has not started. Copying them beats making them."""
    return Answers(
        support=np.zeros((1, room), np.int64),
        weights=np.zeros((1, room)),
        size=np.zeros(1, np.int64),
        error=np.full(1, np.inf),
        lower_bound=np.zeros(1),
        dual=np.zeros((1, dual_width)),
        n_steps=np.zeros(1, np.int64),
        status=np.full(1, RUNNING, np.int8),
        leeway=np.ones((1, 2)),
        minimal=np.zeros(1, bool),
    )


def widened(array: Array, width: int) -> Array:
    """Return `array` in the corner of one whose axes after the first have this width."""
    wider = np.empty((len(array),) + (width,) * (array.ndim - 1), array.dtype)
    wider[tuple(map(slice, array.shape))] = array
    return wider


@inline
def goal_for(goal: Goal, answers: Answers, row: int) -> Goal:
    """Return the goal with one target's own eps and radius."""
    eps, radius = goal.eps * answers.leeway[row, 0], goal.radius * answers.leeway[row, 1]
    limits = goal.max_atoms, goal.max_steps
    return Goal(eps, radius, goal.must_reach, goal.squared, goal.precision, *limits)


@inline
def keep(
    answers: Answers, row: int, support: Ints, weights: Floats, size: int, error: float
) -> None:
    """Make these weights the answer, less any zeros."""
    count = 0
    for i in range(size):
        if weights[i] > 0:
            answers.support[row, count] = support[i]
            answers.weights[row, count] = weights[i]
            count += 1
    answers.size[row] = count
    answers.error[row] = error


@inline
def recall(answers: Answers, row: int, support: Ints, weights: Floats) -> int:
    """Copy an answer out, and return its size."""
    for i in range(answers.size[row]):
        support[i], weights[i] = answers.support[row, i], answers.weights[row, i]
    return answers.size[row]


@kernel
def _pack(support: Ints, weights: Floats, sizes: Ints, data: Floats, indices: Array) -> None:
    """Lay the rows end to end, each sorted by insertion and scaled to sum to 1."""
    start = 0
    for row in range(len(sizes)):
        mass = total(weights[row], sizes[row])
        for i in range(sizes[row]):
            atom, at = support[row, i], start + i
            while at > start and indices[at - 1] > atom:
                indices[at], data[at] = indices[at - 1], data[at - 1]
                at -= 1
            indices[at], data[at] = atom, weights[row, i] / mass
        start += sizes[row]
