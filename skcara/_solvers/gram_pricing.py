"""The linear oracle on rows of the Gram matrix.

Only atoms that score under the current level matter. Among negative floats the lowest has the
greatest bit pattern, so with the atom's index written over the last bits, one vectorised integer
maximum finds the best atom.
"""

from typing import NamedTuple

import numpy as np

from skcara._kernels.atoms import DenseAtoms, set_residual
from skcara._kernels.jit import inline
from skcara._kernels.vectors import bits, set_scaled
from skcara._solvers.face import Face
from skcara._typing import Array, Floats

MAX_ATOMS_PRICED = 2**12
LANES = 32

_INDEX = np.uint64(MAX_ATOMS_PRICED - 1)
_NEGATIVE = np.uint64(2**63)


class Shortlist(NamedTuple):
    """The best atom of each residue class modulo LANES, as of the last full pricing.

    Steps among these few cost little, and reach the same exact answer.
    """

    keys: Array
    products: Floats  # Row i: the Gram entries of the support's atom i with the listed atoms.
    target_products: Floats
    scores: Floats


@inline
def _key(excess: float, index: int) -> np.uint64:
    """Order by how negative `excess` is, and then by how low `index` is."""
    return (bits(excess) | _INDEX) ^ np.uint64(index)


@inline
def _index(key: np.uint64) -> int:
    return np.int64(~key & _INDEX)


@inline
def price_all(gram: Floats, face: Face, size: int, products: Floats, scores: Floats) -> float:
    """Write each atom's product with the residual, and return the support's mean of them."""
    set_residual(DenseAtoms(gram), face.support, size, face.weights, products, scores)
    level = 0.0
    for i in range(size):
        level += face.weights[i] * scores[face.support[i]]
    return level


@inline
def _lowest(scores: Floats, level: float) -> int:
    best = np.uint64(0)
    for i in range(len(scores)):
        best = max(best, _key(scores[i] - level, i))
    return _index(best) if best >= _NEGATIVE else -1


@inline
def steepest(scores: Floats, level: float, keys: Array) -> int:
    """Return the atom that scores lowest, or -1 if none is under `level`. Fill `keys`, if any."""
    if len(keys) == 0:
        return _lowest(scores, level)
    for lane in range(len(keys)):
        keys[lane] = _key(scores[lane] - level, lane)
    for start in range(LANES, len(scores), LANES):
        run = scores[start : start + LANES]
        for lane in range(len(run)):
            keys[lane] = max(keys[lane], _key(run[lane] - level, start + lane))
    best = np.uint64(0)
    for lane in range(len(keys)):
        best = max(best, keys[lane])
    return _index(best) if best >= _NEGATIVE else -1


@inline
def list_atom(shortlist: Shortlist, gram: Floats, at: int, atom: int) -> None:
    """Gather the Gram entries of the atom at this position of the support."""
    for lane in range(len(shortlist.keys)):
        shortlist.products[at, lane] = gram[atom, _index(shortlist.keys[lane])]


@inline
def refill_shortlist(
    shortlist: Shortlist, gram: Floats, face: Face, size: int, products: Floats
) -> None:
    for lane in range(LANES):
        shortlist.target_products[lane] = products[_index(shortlist.keys[lane])]
    for i in range(size):
        list_atom(shortlist, gram, i, face.support[i])


@inline
def price_shortlist(shortlist: Shortlist, face: Face, size: int, level: float) -> int:
    """Return the listed atom that scores lowest, or -1 if none is under `level`."""
    scores = shortlist.scores
    set_scaled(-1.0, shortlist.target_products, scores, LANES)
    for i in range(size):
        for lane in range(len(scores)):
            scores[lane] += face.weights[i] * shortlist.products[i, lane]
    lane = _lowest(scores, level)
    return _index(shortlist.keys[lane]) if lane >= 0 else -1
