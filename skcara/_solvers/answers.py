"""The best that is known for each target of a block, and the record of the steps to it."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skcara._numba import inline
from skcara._solvers.stopping import RUNNING
from skcara._typing import CSR, Array, Floats, Ints

# For history=True, an event is a row of: target, step, error, lower bound, cardinality.
EVENT_WIDTH = 5
HISTORY_ENTRY = np.dtype([("error", float), ("lower_bound", float), ("cardinality", np.int64)])


class Answers(NamedTuple):
    """One row for each target, in scaled units.

    The first `size` entries of `support` and `weights` are in use. Those weights are positive and
    sum to 1, and `error` is theirs. A row of size 0 has not started. `dual` proves `lower_bound`,
    and has no columns if no later stage needs it.
    """

    support: Ints
    weights: Floats
    size: Ints
    error: Floats
    lower_bound: Floats
    dual: Floats
    n_steps: Ints
    status: Array

    @classmethod
    def empty(cls, n_targets: int, dual_width: int, room: int = 1) -> "Answers":
        if n_targets == 1:
            return _blank(dual_width, room).copy()
        rest: Any = (part.repeat(n_targets, axis=0) for part in _blank(dual_width, room)[2:])
        return cls(np.empty((n_targets, room), np.int64), np.empty((n_targets, room)), *rest)

    def with_room(self, capacity: int) -> "Answers":
        """Return the same answers, with room for `capacity` atoms in each row."""
        if capacity <= self.support.shape[1]:
            return self
        return widened(self, capacity, "support", "weights")

    def starting_from(self, weights: CSR) -> "Answers":
        sizes = np.diff(weights.indptr)
        answers = self.with_room(sizes.max())
        used = in_use(answers.support, sizes)
        answers.support[used], answers.weights[used] = weights.indices, weights.data
        answers.size[:] = sizes
        return answers

    def copy(self) -> "Answers":
        return Answers._make(map(np.ndarray.copy, self))

    def matrix(self, rows: Array, n_atoms: int) -> CSR:
        """Return the weights of these rows."""
        support, size = self.support[rows], self.size[rows]
        used = in_use(support, size)
        entries = self.weights[rows][used], support[used], np.append(0, size.cumsum())
        return sparse.csr_matrix(entries, (len(size), n_atoms))

    def put(self, rows: Array, support: Ints, weights: Floats, size: Ints) -> None:
        """Make these the weights of some rows, less any zeros. There must be room for them."""
        used = in_use(support, size) & (weights > 0)
        at, _ = used.nonzero()
        places = rows[at], used.cumsum(axis=1)[used] - 1
        self.support[places], self.weights[places] = support[used], weights[used]
        self.size[rows] = used.sum(axis=1)

    def raise_bounds(self, rows: Array, bounds: Floats, duals: Floats) -> None:
        """Take each of these lower bounds that is higher, with its proof."""
        higher = bounds > self.lower_bound[rows]
        self.lower_bound[rows[higher]], self.dual[rows[higher]] = bounds[higher], duals[higher]


@functools.lru_cache(maxsize=8)
def _blank(dual_width: int, room: int) -> Answers:
    """Return the answers of one target that has not started. A copy is faster than a new one."""
    return Answers(
        support=np.zeros((1, room), np.int64),
        weights=np.zeros((1, room)),
        size=np.zeros(1, np.int64),
        error=np.full(1, np.inf),
        lower_bound=np.zeros(1),
        dual=np.zeros((1, dual_width)),
        n_steps=np.zeros(1, np.int64),
        status=np.full(1, RUNNING, np.int8),
    )


def in_use(support: Ints, size: Ints) -> Array:
    """Return which entries of padded rows are in use."""
    return np.arange(support.shape[1]) < size[:, None]


def widened(arrays: Any, width: int, *names: str) -> Any:
    """Return a named tuple whose arrays of these names have this width, after their first axis."""
    wider = {}
    for name in names:
        array = getattr(arrays, name)
        wider[name] = np.empty((len(array),) + (width,) * (array.ndim - 1), array.dtype)
        wider[name][tuple(map(slice, array.shape))] = array
    return arrays._replace(**wider)


def histories(events: list[Floats], n_targets: int, unit: Floats | float) -> list[Array]:
    """Sort events into one array for each target. Of those for one iterate, the last counts."""
    table = np.concatenate(events)
    table = table[np.lexsort((table[:, 1], table[:, 0]))]  # Stable, so the last stays last.
    is_last = np.append((table[1:, :2] != table[:-1, :2]).any(axis=1), True)
    target, _, error, bound, cardinality = table[is_last].T
    unit = np.broadcast_to(unit, n_targets)[target.astype(np.int64)]
    entries = np.empty(len(target), HISTORY_ENTRY)
    entries["error"], entries["cardinality"] = unit * error, cardinality
    entries["lower_bound"] = unit * np.minimum(bound, error)
    return np.split(entries, np.searchsorted(target, np.arange(1, n_targets)))


@inline
def keep(out: Answers, row: int, support: Ints, weights: Floats, size: int, error: float) -> None:
    """Make these weights the answer, less any zeros."""
    count = 0
    for i in range(size):
        if weights[i] > 0:
            out.support[row, count], out.weights[row, count] = support[i], weights[i]
            count += 1
    out.size[row], out.error[row] = count, error


@inline
def recall(answers: Answers, row: int, support: Ints, weights: Floats) -> int:
    """Copy an answer out, and return its size."""
    for i in range(answers.size[row]):
        support[i], weights[i] = answers.support[row, i], answers.weights[row, i]
    return answers.size[row]
