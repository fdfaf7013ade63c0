"""The sweep operator (Goodnight, 1979), as in stepwise regression, on the support's rows of M.

Those rows price every addition, drop and swap exactly. With k atoms in the support and n in the
pool, each of those costs O(kn) and vectorises.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba import inline, routine
from skcara._numba.simd import aligned_zeros
from skcara._numba.vectors import add_scaled, bits, set_scaled
from skcara._runtime.memory import require_factors
from skcara._typing import Floats, Ints

# An atom whose Schur complement is under this share of the constant lies in the support's span.
LEAST_SCHUR = 1e-11
# A place is written over the last bits of its gain, so that one integer maximum finds the best.
_PLACE = np.uint64(2**24 - 1)


class Tableau(NamedTuple):
    """The support is the first `size[0]` of `places`, and row i of `table` belongs to the i-th.

    | for a place j | outside the support  | in it              |
    | `table[i, j]` | the share of i in j  | −M⁻¹ at (i, j)     |
    | `slopes[j]`   | its slope            | v                  |
    | `pivots[j]`   | its Schur complement | −M⁻¹ at (j, j)     |
    """

    table: Floats
    slopes: Floats
    pivots: Floats
    places: Ints
    size: Ints
    spare: Floats  # Scratch space, with an entry for each row.

    @classmethod
    def empty(cls, room: int, width: int) -> "Tableau":
        require_factors(1, math.isqrt(room * width))
        rows = padded_rows(room + 2, width)
        places, size = np.empty(room, np.int64), np.zeros(1, np.int64)
        return cls(rows[2:], rows[0], rows[1], places, size, np.empty(room))


def padded_rows(*shape: int) -> Floats:
    """Return rows of at least this width, each of an odd number of whole cache lines.

    Rows a power of two apart would share cache sets.
    """
    return aligned_zeros(*shape[:-1], (shape[-1] + 7) & ~7 | 8)


@inline
def clear(tableau: Tableau, n: int, diagonal: Floats) -> None:
    """Start from no atoms, for a matrix with this diagonal."""
    for j in range(n):
        tableau.slopes[j], tableau.pivots[j] = 1.0, diagonal[j]
    tableau.size[0] = 0


@inline
def value_of(tableau: Tableau) -> float:
    value = 0.0
    for i in range(tableau.size[0]):
        value += tableau.slopes[tableau.places[i]]
    return value


@inline
def loss_of(tableau: Tableau, i: int) -> float:
    """Return the value that would go with the support's i-th atom."""
    place = tableau.places[i]
    return tableau.slopes[place] ** 2 / -tableau.pivots[place]


@inline
def most_negative(tableau: Tableau) -> int:
    """Return the atom of the support with the least weight, or -1 if all are positive."""
    worst, least = -1, 0.0
    for i in range(tableau.size[0]):
        if tableau.slopes[tableau.places[i]] <= least:
            worst, least = i, tableau.slopes[tableau.places[i]]
    return worst if tableau.size[0] > 1 else -1


@routine
def add(tableau: Tableau, n: int, place: int) -> None:
    """Sweep an atom in. Its row of M must be in the first free row of the table."""
    table, places, size = tableau.table, tableau.places, tableau.size[0]
    row, factors = table[size], tableau.spare
    for i in range(size):
        factors[i] = -row[places[i]]
    for i in range(size):
        add_scaled(factors[i], table[i], row, n)
    for i in range(size):
        row[places[i]] = table[i, place]
    places[size], tableau.size[0] = place, size + 1
    _sweep(tableau, n, size, 1.0)


@routine
def drop(tableau: Tableau, n: int, i: int) -> None:
    """Sweep the support's i-th atom out. The last takes its position."""
    last = tableau.size[0] - 1
    _sweep(tableau, n, i, -1.0)
    if i < last:
        set_scaled(1.0, tableau.table[last], tableau.table[i], n)
    tableau.places[i], tableau.size[0] = tableau.places[last], last


@routine
def _sweep(tableau: Tableau, n: int, at: int, sign: float) -> None:
    table, slopes, pivots = tableau.table, tableau.slopes, tableau.pivots
    row, place = table[at], tableau.places[at]
    inverse = 1 / pivots[place]
    for i in range(tableau.size[0]):
        if i != at:
            factor = table[i, place] * inverse
            add_scaled(-factor, row, table[i], n)
            table[i, place] = sign * factor
    factor = slopes[place] * inverse
    for j in range(n):
        entry = row[j]
        slopes[j] -= factor * entry
        pivots[j] -= inverse * entry * entry
        row[j] = inverse * entry
    slopes[place], pivots[place], row[place] = sign * factor, -inverse, -inverse


@routine
def best_entrant(tableau: Tableau, n: int, leaving: int, floors: Floats) -> tuple[int, float]:
    """Return the atom that gains most, once the support's `leaving`-th has left, and the gain.

    `leaving` is -1 for none, and the atom is -1 if none gains. An atom may enter only if its
    Schur complement is above its floor.
    """
    slopes, pivots, shares = tableau.slopes, tableau.pivots, tableau.slopes
    ratio = spread = 0.0
    if leaving >= 0:
        place, shares = tableau.places[leaving], tableau.table[leaving]
        spread = -1 / pivots[place]
        ratio = slopes[place] * spread
    best = np.uint64(0)
    for j in range(n):
        slope = slopes[j] + ratio * shares[j]
        gain = slope * slope / (pivots[j] + spread * shares[j] * shares[j])
        key = (bits(gain) | _PLACE) ^ np.uint64(j)
        best = max(best, key if (slope > 0) & (pivots[j] > floors[j]) else np.uint64(0))
    if best == 0:
        return -1, -math.inf
    j = int(np.int64(~best & _PLACE))
    slope = slopes[j] + ratio * shares[j]
    return j, slope * slope / (pivots[j] + spread * shares[j] * shares[j])
