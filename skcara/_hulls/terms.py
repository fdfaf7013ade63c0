"""What belongs to each target: how it measures the features, and which atoms it may use.

A norm that weighs or skips features is the plain one on stretched coordinates. So a rule solves
every target alike, on the atoms as `seen_by` that target, and knows nothing of gaps or weights.
"""

from typing import NamedTuple

import numpy as np

from skcara._numba.atoms import StoredAtoms, StretchedAtoms
from skcara._numba.jit import inline
from skcara._typing import Array, Floats, Ints


class Terms(NamedTuple):
    """One row for each target. What no target needs takes no room and no time.

    A row of `stretch` multiplies the frame's coordinates. It is 0 on the target's gaps, and is
    scaled so that the hull keeps its radius. Without any, `stretch` has no columns.

    A row of `spans` is the start and stop of a sorted run of `listed`: the `only` atoms that the
    target may use, or else those that it may not. Without any, `spans` has no rows.
    """

    stretch: Floats
    spans: Ints
    listed: Ints
    only: bool
    scratch: Floats  # One vector of features, for one thread.

    @property
    def stretched(self) -> bool:
        return self.stretch.shape[1] > 0

    def take(self, rows: Array | slice) -> "Terms":
        """Return the terms of these rows, which may repeat."""
        terms = self._replace(stretch=self.stretch[rows]) if self.stretched else self
        return terms._replace(spans=self.spans[rows]) if len(self.spans) else terms

    def apply(self, vectors: Floats) -> Floats:
        """Stretch one vector for each target: a point of the scaling, or a direction to price."""
        return vectors * self.stretch if self.stretched else vectors


PLAIN = Terms(
    np.empty((1, 0)), np.empty((0, 2), np.int64), np.empty(0, np.int64), False, np.empty(0)
)


@inline
def seen_by(atoms: StoredAtoms, terms: Terms, row: int) -> StretchedAtoms:
    """Return the atoms in the coordinates of one target."""
    stretch = terms.stretch[row if terms.stretch.shape[1] else 0]
    return StretchedAtoms(atoms, stretch, terms.scratch)


@inline
def span_of(terms: Terms, row: int) -> tuple[int, int]:
    """Return where a target's run of `listed` starts and stops."""
    return (terms.spans[row, 0], terms.spans[row, 1]) if len(terms.spans) else (0, 0)


@inline
def forbid(terms: Terms, row: int, first: int, values: Array, mark: float) -> None:
    """Among the values of the atoms from `first` on, mark those that a target may not use."""
    begin, end = span_of(terms, row)
    listed = terms.listed[begin:end]
    low, high = 0, len(listed) if first else 0
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if listed[middle] < first else (low, middle)
    start = 0
    for i in range(low, len(listed)):
        at = listed[i] - first
        if at >= len(values):
            break
        if terms.only:
            _mark(values[start:at], mark)
            start = at + 1
        else:
            values[at] = mark
    if terms.only:
        _mark(values[start:], mark)


@inline
def _mark(values: Array, mark: float) -> None:
    for i in range(len(values)):
        values[i] = mark
