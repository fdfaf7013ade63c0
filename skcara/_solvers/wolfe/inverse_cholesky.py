"""A support and the inverse W of its Cholesky factor, so that W M Wᵀ = I.

M has the atoms' products, plus 1. A triangular solve is a chain in which each entry waits for the
last, and a product with W is not: for twenty atoms it takes a third of the time. It is less
accurate on nearly dependent atoms, which Wolfe's method leaves to the loop's own factor anyway.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba import inline, routine, urange
from skcara._numba.simd import aligned_zeros, lane_sum, load, splice, store, zeros
from skcara._typing import Floats, Ints

QUAD = 4
# The least squared distance of an atom from the span of the others that is clearly above rounding.
_LEAST_GRAM_PIVOT = 1e-12


class InverseFace(NamedTuple):
    """The first `size` entries are in use; `size` travels beside the tuple.

    Loops run over whole quads. So `ones` and `rhs` are 0 from `size` to the end of its quad, W is
    0 above its diagonal, and all else is finite.
    """

    support: Ints
    weights: Floats
    inverse: Floats
    ones: Floats  # W 1
    rhs: Floats  # W b, for the objective ½ sᵀMs − bᵀs.
    scratch: Floats

    @classmethod
    def empty(cls, room: int) -> "InverseFace":
        width = room + -room % QUAD + QUAD
        table = aligned_zeros(width + 4, width)
        return cls(np.zeros(width, np.int64), table[0], table[4:], *table[1:4])


@inline
def append_atom(face: InverseFace, size: int, gram_row: Floats, b: float, column: Floats) -> bool:
    """Factor in the atom at position `size`, unless it adds no direction. `column` is scratch."""
    along, row = face.scratch, face.inverse[size]
    for i in urange(0, size + 1):
        column[i] = gram_row[np.uint64(face.support[i])] + 1
    _multiply(face.inverse, size, column, along)
    squared_pivot = column[size] - _dot(along, along, size)
    if not squared_pivot >= _LEAST_GRAM_PIVOT:
        return False
    scale, last = 1 / math.sqrt(squared_pivot), size - size % QUAD
    ones, rhs = 1 - _dot(along, face.ones, size), b - _dot(along, face.rhs, size)
    _multiply_transposed(face.inverse, size, along, column)
    for start in range(0, last, QUAD):
        store(row, start, -scale * load(column, start, QUAD))
    _append(row, size, -scale * load(column, last, QUAD), scale)
    _append(face.ones, size, load(face.ones, last, QUAD), scale * ones)
    _append(face.rhs, size, load(face.rhs, last, QUAD), scale * rhs)
    return True


@inline
def remove_atom(face: InverseFace, size: int, at: int) -> None:
    """Remove the atom at position `at`. The others keep their order.

    Rotations gather its column of W into one carried row, which is then left out.
    """
    inverse, carried = face.inverse, face.scratch
    for start in range(0, size, QUAD):
        store(carried, start, _skipping(inverse[at], start, at))
    length, ones, rhs = inverse[at, at], face.ones[at], face.rhs[at]
    squared = length * length
    for i in range(at + 1, size):
        row, above = inverse[i], inverse[i - 1]
        squared += row[at] * row[at]
        scale = 1 / math.sqrt(squared)
        cos, sin, length = scale * length, scale * row[at], scale * squared
        for start in range(0, i, QUAD):
            entries, held = _skipping(row, start, at), load(carried, start, QUAD)
            store(above, start, cos * entries - sin * held)
            store(carried, start, sin * entries + cos * held)
        face.ones[i - 1], ones = cos * face.ones[i] - sin * ones, sin * face.ones[i] + cos * ones
        face.rhs[i - 1], rhs = cos * face.rhs[i] - sin * rhs, sin * face.rhs[i] + cos * rhs
        face.support[i - 1], face.weights[i - 1] = face.support[i], face.weights[i]
    face.ones[size - 1] = face.rhs[size - 1] = 0.0


@inline
def affine_minimizer(face: InverseFace, size: int, out: Floats) -> float:
    """Write the s that minimises ½ sᵀMs − bᵀs with Σs = 1. Return λ, with Ms = b + λ."""
    multiplier = (1 - _dot(face.ones, face.rhs, size)) / _dot(face.ones, face.ones, size)
    for start in range(0, size, QUAD):
        entries = load(face.rhs, start, QUAD) + multiplier * load(face.ones, start, QUAD)
        store(face.scratch, start, entries)
    _multiply_transposed(face.inverse, size, face.scratch, out)
    return multiplier


@inline
def _multiply(inverse: Floats, size: int, vector: Floats, out: Floats) -> None:
    for top in range(0, size, QUAD):
        a, b, c, d = inverse[top], inverse[top + 1], inverse[top + 2], inverse[top + 3]
        sum_a = sum_b = sum_c = sum_d = zeros(QUAD)
        for start in range(0, top + 1, QUAD):
            entries = load(vector, start, QUAD)
            sum_a += entries * load(a, start, QUAD)
            sum_b += entries * load(b, start, QUAD)
            sum_c += entries * load(c, start, QUAD)
            sum_d += entries * load(d, start, QUAD)
        first = splice(lane_sum(sum_a) + zeros(QUAD), lane_sum(sum_b) + zeros(QUAD), 1)
        last = splice(lane_sum(sum_c) + zeros(QUAD), lane_sum(sum_d) + zeros(QUAD), 3)
        store(out, top, splice(splice(first, last, 2), zeros(QUAD), size - top))


@routine
def _multiply_transposed(inverse: Floats, size: int, vector: Floats, out: Floats) -> None:
    for top in range(0, size, QUAD):
        a, b, c, d = inverse[top], inverse[top + 1], inverse[top + 2], inverse[top + 3]
        wa, wb, wc, wd = vector[top], vector[top + 1], vector[top + 2], vector[top + 3]
        store(out, top, zeros(QUAD))
        for start in range(0, top + 1, QUAD):
            first = wa * load(a, start, QUAD) + wb * load(b, start, QUAD)
            last = wc * load(c, start, QUAD) + wd * load(d, start, QUAD)
            store(out, start, load(out, start, QUAD) + (first + last))


@inline
def _dot(a: Floats, b: Floats, size: int) -> float:
    sums = zeros(QUAD)
    for start in range(0, size, QUAD):
        sums += load(a, start, QUAD) * load(b, start, QUAD)
    return lane_sum(sums)


@inline
def _append(vector: Floats, size: int, quad: Floats, entry: float) -> None:
    """Write the last quad: its own entries up to `size`, then this one, then zeros."""
    used, blank = size % QUAD, zeros(QUAD)
    store(vector, size - used, splice(splice(quad, entry + blank, used), blank, used + 1))


@inline
def _skipping(row: Floats, start: int, at: int) -> Floats:
    """Return a quad of the row as it is without its entry `at`."""
    return splice(load(row, start, QUAD), load(row, start + 1, QUAD), at - start)
