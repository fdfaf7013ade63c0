"""A support and the Cholesky factor that minimises a quadratic over its affine hull.

For the matrix M of the atoms' products, plus a constant that makes it definite on affinely
independent atoms, RᵀR = M. The factor grows by a column and shrinks by Givens rotations.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba.jit import inline, routine
from skcara._numba.vectors import dot, span
from skcara._typing import Floats, Ints

# A weight this small is what rounding leaves of a zero.
NO_WEIGHT = 1e-14


class Face(NamedTuple):
    """The first `size` entries are in use; `size` travels beside the tuple."""

    support: Ints
    weights: Floats
    factor: Floats  # R above the diagonal, and the reciprocals of its diagonal on it.
    ones: Floats  # R⁻ᵀ 1
    pull: Floats  # R⁻ᵀ b, for the objective ½ sᵀMs − bᵀs.

    @classmethod
    def empty(cls, room: int) -> "Face":
        support, factor = np.empty(room, np.int64), np.empty((room, room))
        return cls(support, np.empty(room), factor, np.zeros(room), np.zeros(room))


@routine
def solve_lower(factor: Floats, size: int, vector: Floats) -> None:
    """Overwrite `vector` with R⁻ᵀ vector."""
    for i in range(0, size - 1, 2):  # Two rows share each pass over the vector.
        first = vector[i] * factor[i, i]
        second = (vector[i + 1] - first * factor[i, i + 1]) * factor[i + 1, i + 1]
        vector[i], vector[i + 1] = first, second
        for j in span(i + 2, size):
            vector[j] -= first * factor[i, j] + second * factor[i + 1, j]
    if size % 2:
        vector[size - 1] *= factor[size - 1, size - 1]


@routine
def solve_upper(factor: Floats, size: int, vector: Floats) -> None:
    """Overwrite `vector` with R⁻¹ vector."""
    if size % 2:
        vector[size - 1] *= factor[size - 1, size - 1]
    for i in range(size - size % 2 - 2, -1, -2):
        first = second = 0.0
        for j in span(i + 2, size):
            first += factor[i, j] * vector[j]
            second += factor[i + 1, j] * vector[j]
        vector[i + 1] = (vector[i + 1] - second) * factor[i + 1, i + 1]
        vector[i] = (vector[i] - first - factor[i, i + 1] * vector[i + 1]) * factor[i, i]


@inline
def extend_factor(face: Face, size: int, column: Floats, squared_pivot: float, b: float) -> None:
    """Factor in the atom at position `size`, given R⁻ᵀ of its products with the others."""
    inverse = 1 / math.sqrt(squared_pivot)
    ones, pull = 1.0, b
    for i in range(size):
        face.factor[i, size] = column[i]
        ones -= column[i] * face.ones[i]
        pull -= column[i] * face.pull[i]
    face.factor[size, size] = inverse
    face.ones[size], face.pull[size] = ones * inverse, pull * inverse


@routine
def drop_atom(face: Face, size: int, at: int) -> None:
    """Remove the atom at position `at`. The others keep their order."""
    factor, last = face.factor, size - 1
    for i in range(at + 1):
        row, later = factor[i, at:], factor[i, at + 1 :]
        for j in range(last - at):
            row[j] = later[j]
    for i in range(at, last):
        face.support[i], face.weights[i] = face.support[i + 1], face.weights[i + 1]
        # Row i has moved left and row i + 1 is about to. Rotate away what would stick out.
        above, below = factor[i, i], 1 / factor[i + 1, i + 1]
        inverse = 1 / math.sqrt(above * above + below * below)
        cos, sin = above * inverse, below * inverse
        factor[i, i] = inverse
        upper, lower = factor[i, i + 1 :], factor[i + 1, i + 1 :]
        for j in range(last - i - 1):
            upper[j], lower[j] = _rotate(cos, sin, upper[j], lower[j + 1])
        face.ones[i], face.ones[i + 1] = _rotate(cos, sin, face.ones[i], face.ones[i + 1])
        face.pull[i], face.pull[i + 1] = _rotate(cos, sin, face.pull[i], face.pull[i + 1])


@inline
def _rotate(cos: float, sin: float, a: float, b: float) -> tuple[float, float]:
    return cos * a + sin * b, cos * b - sin * a


@inline
def affine_minimizer(face: Face, size: int, mass: float, out: Floats) -> float:
    """Write the s that minimises ½ sᵀMs − bᵀs with Σs = mass. Return λ, with Ms = b + λ."""
    multiplier = (mass - dot(face.ones, face.pull, size)) / dot(face.ones, face.ones, size)
    for i in range(size):
        out[i] = face.pull[i] + multiplier * face.ones[i]
    solve_upper(face.factor, size, out)
    return multiplier


@inline
def ratio_test(weights: Floats, move: Floats, size: int, limit: float) -> tuple[float, int]:
    """Return how far, up to `limit`, the weights can move, and which reaches zero (or -1)."""
    blocker = -1
    for i in range(size):
        if move[i] < 0 and weights[i] + limit * move[i] <= 0:
            limit, blocker = max(weights[i], 0.0) / -move[i], i
    return limit, blocker
