"""For a few atoms, the optimum of every face as a stored linear map of a target's products.

Entry i of the image is the weight of an atom on the face, and otherwise how far its score is above
the level. A face is the answer if no entry is negative. That is only a guess until it is priced.
The search for that face is block principal pivoting (Júdice and Pires, 1994).
"""

import numpy as np

from skcara._numba import compiled, inline
from skcara._numba.simd import aligned_zeros, load, store
from skcara._solvers.cholesky import NO_WEIGHT
from skcara._typing import Floats, Ints

_MOST_MAPPED = 8
# Atoms that are nearer to dependence than this would leave a map too few digits to be worth trying.
_LEAST_MAP_PIVOT = 1e-6
# Flipping all wrong atoms at once mostly ends within this many rounds, but it can cycle. After
# them, only the first wrong atom is flipped, which cannot.
_BLOCK_PIVOTS = 4


def face_maps(gram: Floats) -> Floats | None:
    """Return, for each face as a bit pattern, a row for each product and then the constant."""
    if len(gram) > _MOST_MAPPED:
        return None
    maps = aligned_zeros(2 ** len(gram), len(gram) + 1, _MOST_MAPPED)
    return maps if _fill_maps(gram, maps, np.empty(_MOST_MAPPED)) else None


@compiled
def _fill_maps(gram: Floats, maps: Floats, rates: Floats) -> bool:
    """Make each face from the one without its last atom. Return whether all are independent."""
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
            for i in range(n_atoms):
                rates[i] = -old[n_atoms, i]
                for j in range(n_atoms):
                    rates[i] -= old[j, i] * gram[atom, j]
            if not rates[atom] >= _LEAST_MAP_PIVOT:
                return False
            for j in range(n_atoms + 1):
                weight = -old[j, atom] / rates[atom]
                for i in range(n_atoms):
                    new[j, i] = old[j, i] + weight * rates[i]
                new[j, atom] = weight
    return True


@inline
def guess(maps: Floats, products: Floats, image: Floats, support: Ints, weights: Floats) -> int:
    """Write the face that seems to be the answer, and return its size, or 0 if none was found."""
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
