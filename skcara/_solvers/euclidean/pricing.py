"""The linear oracle on rows of the Gram matrix.

Only atoms that score under the current level matter. Among negative floats the lowest has the
greatest bit pattern, so with the atom's index written over the last bits, one vectorised integer
maximum finds the best atom.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._kernels.atoms import Atoms, DenseAtoms, atom_entry, set_residual
from skcara._kernels.jit import inline
from skcara._kernels.vectors import bits
from skcara._typing import Array, Floats, Ints

MAX_ATOMS_PRICED = 2**12
LANES = 32

_INDEX = np.uint64(MAX_ATOMS_PRICED - 1)
_NEGATIVE = np.uint64(2**63)
# What is left of a score's relative precision once the index is written over it.
_KEY_PRECISION = 2.0**-39


class Shortlist(NamedTuple):
    """The best atom of each residue class modulo LANES, as of the last full pricing.

    Steps among these few cost little, and reach the same exact answer.
    """

    keys: Array
    products: Floats  # Row i: the Gram entries of the support's atom i with the listed atoms.
    positions: Ints  # 0, 1, 2, ...
    target_products: Floats
    scores: Floats

    @classmethod
    def empty(cls, room: int, lanes: int) -> "Shortlist":
        keys = np.full(lanes, _INDEX)  # These name atom 0.
        positions = np.arange(room, dtype=np.int64)
        return cls(keys, np.empty((room, lanes)), positions, np.empty(lanes), np.empty(lanes))


@inline
def _key(excess: float, index: int) -> np.uint64:
    """Order by how negative `excess` is, and then by how low `index` is."""
    return (bits(excess) | _INDEX) ^ np.uint64(index)


@inline
def _index(key: np.uint64) -> np.uint64:
    return ~key & _INDEX


@inline
def _lowest(scores: Floats, level: float) -> int:
    best = np.uint64(0)
    for i in range(len(scores)):
        best = max(best, _key(scores[i] - level, i))
    return int(np.int64(_index(best))) if best >= _NEGATIVE else -1


@inline
def nearest(
    atoms: Atoms, squared_norms: Floats, products: Floats, target: Floats, scores: Floats
) -> int:
    """Return the atom that is nearest to the target."""
    for atom in range(len(scores)):
        scores[atom] = squared_norms[atom] - 2 * products[atom]
    first = 0
    while scores[first] == math.inf and first < len(scores) - 1:  # It is not allowed.
        first += 1
    above = 1 + abs(scores[first])
    best = _lowest(scores, 2 * above)
    ceiling, n_close = scores[best] + _KEY_PRECISION * (2 * above - scores[best]), 0
    for atom in range(len(scores)):
        n_close += scores[atom] <= ceiling
    # Rounding may hide which of some nearly equal atoms is the target itself.
    least = math.inf
    for atom in range(len(scores) if n_close > 1 else 0):
        if scores[atom] <= ceiling:
            squared = 0.0
            for feature in range(len(target)):
                squared += (atom_entry(atoms, atom, feature) - target[feature]) ** 2
            if squared < least:
                best, least = atom, squared
    return best


@inline
def steepest(scores: Floats, level: float, keys: Array) -> int:
    """Return the atom that scores lowest, or -1 if none is under `level`. Fill `keys`, if any."""
    for start in range(0, len(scores) if len(keys) else 0, LANES):
        run = scores[start : start + LANES]
        for lane in range(len(run)):
            key = _key(run[lane] - level, start + lane)
            keys[lane] = max(keys[lane], key) if start else key
    return _lowest(scores, level)


@inline
def list_atom(keys: Array, values: Floats, out: Floats) -> None:
    """Gather the values of the listed atoms."""
    for lane in range(len(keys)):
        out[lane] = values[_index(keys[lane])]


@inline
def refill_shortlist(
    shortlist: Shortlist, gram: Floats, support: Ints, size: int, products: Floats
) -> None:
    list_atom(shortlist.keys, products, shortlist.target_products)
    for i in range(size):
        list_atom(shortlist.keys, gram[support[i]], shortlist.products[i])


@inline
def price_shortlist(shortlist: Shortlist, weights: Floats, size: int, level: float) -> int:
    """Return the listed atom that scores lowest, or -1 if none is under `level`."""
    scores = shortlist.scores
    rows = DenseAtoms(shortlist.products)
    set_residual(rows, shortlist.positions, size, weights, shortlist.target_products, scores)
    lane = _lowest(scores, level)
    return int(np.int64(_index(shortlist.keys[lane]))) if lane >= 0 else -1
