"""A guess at the exact answer on a few independent atoms, by principal pivoting.

On a face, an atom's value is its weight, or else how far its score is from the level. A pivot puts
an atom with a wrong value on the face or takes it off. That is several times as fast as a step of
Wolfe's method, but it can cycle or lose digits, so the result is only a guess until it is priced.
"""

import numpy as np
from scipy.linalg import lapack

from skcara._numba import add_scaled, compiled, inline, set_scaled, urange
from skcara._numba.simd import aligned_zeros, if_less, lane_numbers, load, store
from skcara._solvers.cholesky import NO_WEIGHT
from skcara._solvers.wolfe.gram_rows import LANES, NO_ATOM, lowest_score
from skcara._typing import Floats, Ints

_MOST_MAPPED, MOST_SWEPT = 8, 128
# Atoms that are nearer to dependence than this would leave too few digits to be worth trying.
_LEAST_PIVOT = 1e-8
# Flipping all wrong atoms at once mostly ends within this many rounds, but it can cycle. After
# them, only the first wrong atom is flipped, which cannot.
_BLOCK_PIVOTS = 4
# In `sweep`, a value times its atom's sign is negative if it is wrong. Wrong weights go first.
_ON, _OFF = 1e3, -1.0


def tableaus(gram: Floats, largest_face: int) -> Floats:
    """Return each face's tableau for `look_up`, or else the padded `gram` alone for `sweep`.

    A face is a bit pattern, and its tableau maps a target's products, and then 1, to the values.
    Dependent atoms get none: their weights are not unique, so the order of entry must stay.
    """
    n_atoms, most = len(gram), min(largest_face, MOST_SWEPT)
    factor, is_unfit = lapack.dpotrf(gram[:, :n_atoms] + 1) if n_atoms <= most else (gram, True)
    if is_unfit or not factor.diagonal().min() ** 2 >= _LEAST_PIVOT:
        return np.empty((0, 0, 0))
    if n_atoms > _MOST_MAPPED:
        return gram[None]
    maps = aligned_zeros(2**n_atoms, n_atoms + 1, _MOST_MAPPED)
    _fill_maps(gram, maps, np.empty(_MOST_MAPPED))
    return maps


@compiled
def _fill_maps(gram: Floats, maps: Floats, rates: Floats) -> None:
    """Make each face from the one without its last atom."""
    n_atoms = len(gram)
    for atom in range(n_atoms):
        vertex = maps[1 << atom]
        for i in range(n_atoms):
            vertex[i, i] -= 1
            vertex[atom, i] += 1
            vertex[n_atoms, i] = gram[atom, i] - gram[atom, atom] + (i == atom)
        for rest in range(1, 1 << atom):
            old, new = maps[rest], maps[rest | 1 << atom]
            # How the image changes with a weight on the new atom, taken from the others.
            set_scaled(-1.0, old[n_atoms], rates, n_atoms)
            for j in range(n_atoms):
                add_scaled(-gram[atom, j], old[j], rates, n_atoms)
            for j in range(n_atoms + 1):
                weight = -old[j, atom] / rates[atom]
                for i in range(n_atoms):
                    new[j, i] = old[j, i] + weight * rates[i]
                new[j, atom] = weight


@inline
def look_up(maps: Floats, products: Floats, image: Floats, support: Ints, weights: Floats) -> int:
    """Write the face that block pivots (Júdice and Pires, 1994) end on. Return its size, or 0."""
    n_atoms, face = maps.shape[1] - 1, len(maps) - 1
    for attempt in range(_BLOCK_PIVOTS + 4 * n_atoms):
        entries = load(maps[face, n_atoms], 0, _MOST_MAPPED)
        for i in range(n_atoms):
            entries += products[i] * load(maps[face, i], 0, _MOST_MAPPED)
        store(image, 0, entries)
        wrong = size = 0
        for i in range(n_atoms):
            inside = face >> i & 1
            wrong |= (image[i] < (2 * inside - 1) * NO_WEIGHT) << i
            support[size], weights[size] = i, image[i]
            size += inside
        if wrong == 0:
            return size
        face ^= wrong if attempt < _BLOCK_PIVOTS else wrong & -wrong
    return 0


@inline
def sweep(gram: Floats, products: Floats, room: Floats, support: Ints, weights: Floats) -> int:
    """Pivot from the one atom of the support. Return the face's size, which stays 1 on failure.

    A pivot is Goodnight's (1979) sweep, kept in product form: as a row, whose outer product times
    its last entry is taken off the Gram matrix. The first two rows put the origin at that atom.
    """
    (n_atoms, width), first, rows = gram.shape, support[0], room[4:]
    values, signs, signed, lanes = room[0], room[1], room[2][:width], room[3]
    half, rows[0, width], rows[1, width] = gram[first, first] / 2, 0.5, -0.5
    for i in urange(0, n_atoms):
        offset = gram[first, i] - (i == first) - half
        rows[0, i], rows[1, i], signs[i] = offset + 1, offset - 1, _ON if i == first else _OFF
        values[i] = products[i] - offset + (half - products[first])
        signed[i] = signs[i] * values[i]
    for count in range(2, len(rows)):
        atom, _ = lowest_score(signed, -NO_WEIGHT, 0.0, lanes)
        if atom == NO_ATOM:
            size = 0
            for i in range(n_atoms):
                support[size], weights[size] = i, values[i]
                size += (signs[i] > 0) & (values[i] > NO_WEIGHT)
            return size
        pivot, signs[atom] = gram[atom, atom] - 2 * (signs[atom] > 0), _ON + _OFF - signs[atom]
        for i in range(count):
            pivot -= rows[i, atom] * rows[i, width] * rows[i, atom]
        if not pivot * signs[atom] > _LEAST_PIVOT:  # Rounding has taken over.
            break
        rows[count, width], length = 1 / pivot, values[atom] / pivot
        for start in range(0, width, LANES):
            away = lane_numbers(LANES) + np.float64(start - atom)
            row = load(gram[atom], start, LANES) - if_less(away * away, 0.5, 1.0, 0.0)
            for i in range(count):
                row = row - rows[i, atom] * rows[i, width] * load(rows[i], start, LANES)
            store(rows[count], start, row)
            store(values, start, load(values, start, LANES) - length * row)
            store(signed, start, load(values, start, LANES) * load(signs, start, LANES))
    return 1
