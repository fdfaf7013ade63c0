"""A quadratic model of each target's error, over its pool of atoms. At p = 2 it is exact.

With a = atom − centre, M holds the products Σ metric · a · a', plus a `constant`. For weights that
sum to 1, wᵀMw is then the squared error plus the constant. A support's *value* is one over the
least wᵀMw on it. It is also the greatest 2 Σv − vᵀMv, and w is in proportion to that v.
That is a regression: an atom outside the support has a slope and a Schur complement, and adding
it raises the value by slope² / Schur complement.
"""

from typing import NamedTuple

import numpy as np

from skcara._numba import dot, fill, inline, routine, set_scaled, urange
from skcara._numba.atoms import DenseAtoms, SparseAtoms, StoredAtoms, add_combination, support_dots
from skcara._objectives import norm
from skcara._typing import Array, Floats, Ints

# A compiled search returns to Python, where Ctrl-C is heard, after about this many operations.
WORK_PER_PAUSE = 2**26
# The entries of M that are kept for a target, at most.
_CACHED_ENTRIES = 2**21
_TARGET, _FEATURE_SCALE, _METRIC, _SCRATCH = range(4)  # The rows of a model's `vectors`.


def record(**fields: type) -> Array:
    """Return named numbers that a compiled function can change: an array of one zeroed record."""
    return np.zeros(1, np.dtype(list(fields.items()), align=True))


def count_rows(mask: Array) -> Array:
    """Count the True entries of each row, several times faster than `np.count_nonzero` does."""
    return mask.view(np.uint8).sum(axis=1, dtype=np.int32)


class AnyAtoms(NamedTuple):
    """Atoms in either storage, with the other left empty, so that a search is compiled once."""

    dense: DenseAtoms
    sparse: SparseAtoms
    cost: int  # About the operations in a product with one atom.

    @classmethod
    def of(cls, atoms: StoredAtoms) -> "AnyAtoms":
        if isinstance(atoms, DenseAtoms):
            none = SparseAtoms(np.empty(0), np.empty(0, np.int32), np.empty(0, np.int64))
            return cls(atoms, none, atoms.rows.shape[1])
        cost = 4 + 4 * len(atoms.data) // len(atoms.indptr)
        return cls(DenseAtoms(np.empty((0, 0))), atoms, cost)


class Quadratics(NamedTuple):
    """A model for each target of a batch, in scaled units. A single row serves them all."""

    atoms: AnyAtoms
    pools: Array  # Which atoms each search may use.
    targets: Floats
    feature_scale: Floats  # The true error is the norm of feature_scale · residual.
    centres: Floats
    metrics: Floats
    # What is known already of the products in that metric. Each is empty otherwise.
    gram: Floats
    squared_norms: Floats
    products: Floats  # Of each centre with all atoms.


class Quadratic(NamedTuple):
    """One target's M. Its entry for the *places* i and j of the pool is the product of those two
    atoms, plus shift[i] + shift[j].
    """

    atoms: AnyAtoms
    gram: Floats
    pool: Ints  # In ascending order.
    vectors: Floats  # Of features: the target, feature_scale and metric, and scratch space.
    shift: Floats
    diagonal: Floats
    cache: Floats  # Rows of products.
    cached: Ints  # The place whose products are in each row, or -1.
    header: Array  # One record: the pool's `width`, the `constant`, and the operations `spent`.

    @classmethod
    def empty(cls, models: Quadratics) -> "Quadratic":
        width = int(count_rows(models.pools).max())
        height = max(min(width, _CACHED_ENTRIES // width), 1)
        pool, vectors = np.empty(width + 1, np.int64), np.empty((4, models.targets.shape[1]))
        rows = np.empty(width), np.empty(width), np.empty((height, width))
        cached = np.empty(height, np.int64)
        header = record(width=np.int64, constant=float, spent=np.int64)
        return cls(models.atoms, models.gram, pool, vectors, *rows, cached, header)


@routine
def prepare(model: Quadratic, models: Quadratics, at: int) -> None:
    """Make `model` that of one target. The constant is of the size of the terms that M sums."""
    members, width, header = models.pools[at], np.uint64(0), model.header[0]
    for atom in range(len(members)):
        model.pool[width] = atom
        width += np.uint64(members[atom])
    n = header.width = int(np.int64(width))

    centre, vectors = models.centres[at], model.vectors
    shift, diagonal = model.shift, model.diagonal
    feature_scale = models.feature_scale[min(at, len(models.feature_scale) - 1)]
    metric = models.metrics[min(at, len(models.metrics) - 1)]
    for i in range(len(centre)):
        vectors[_TARGET, i], vectors[_FEATURE_SCALE, i] = models.targets[at, i], feature_scale[i]
        vectors[_METRIC, i], vectors[_SCRATCH, i] = metric[i], metric[i] * centre[i]
    if len(models.products):
        for j in range(n):
            member = np.uint64(model.pool[j])
            shift[j], diagonal[j] = models.products[at, member], models.squared_norms[member]
    else:
        _dots(model.atoms, model.pool, n, vectors[_SCRATCH], shift)
        for j in range(n):
            diagonal[j] = _squared_norm(model.atoms, model.pool[j], metric)
        header.spent += 2 * n * model.atoms.cost

    length, longest = dot(vectors[_SCRATCH], centre, len(centre)), 1e-100
    for j in range(n):
        longest = max(longest, diagonal[j])
    constant = header.constant = length + longest
    for j in range(n):
        shift[j] = (length + constant) / 2 - shift[j]
        diagonal[j] += 2 * shift[j]
    for slot in range(min(n, len(model.cached))):
        model.cached[slot] = -1
    header.spent += len(members) + 4 * len(centre)


@routine
def write_row(model: Quadratic, place: int, out: Floats) -> None:
    """Write one row of M."""
    n, shift, own = model.header[0].width, model.shift, model.shift[place]
    products = (model.gram if reads_gram(model) else model.cache)[locate(model, place)]
    for j in range(n):
        out[j] = products[j] + (shift[j] + own)


@inline
def reads_gram(model: Quadratic) -> bool:
    """Whether the pool is all atoms, so that the Gram matrix serves in place of the cache."""
    return model.header[0].width == len(model.gram)


@inline
def locate(model: Quadratic, place: int) -> int:
    """Return the row that has an atom's products with the pool."""
    return place if reads_gram(model) else _fetch(model, place)


@routine
def _fetch(model: Quadratic, place: int) -> int:
    pool, n, slot = model.pool, model.header[0].width, place % len(model.cached)
    if model.cached[slot] == place:
        return slot
    model.cached[slot], products = place, model.cache[slot]
    if len(model.gram):
        source = model.gram[pool[place]]
        for j in range(n):
            products[j] = source[np.uint64(pool[j])]
        return slot
    weighted, metric = model.vectors[_SCRATCH], model.vectors[_METRIC]
    fill(0.0, weighted, len(weighted))
    products[0] = 1.0
    _add(model.atoms, pool[place:], 1, products, weighted)
    for i in range(len(weighted)):
        weighted[i] *= metric[i]
    _dots(model.atoms, pool, n, weighted, products)
    model.header[0].spent += n * model.atoms.cost + 2 * len(weighted)
    return slot


@routine
def measure(model: Quadratic, support: Ints, weights: Floats, size: int, p: float) -> float:
    """Make the weights convex, and return their true error."""
    mass, feature_scale, residual = 0.0, model.vectors[_FEATURE_SCALE], model.vectors[_SCRATCH]
    for i in range(size):
        weights[i] = max(weights[i], 0.0)
        mass += weights[i]
    for i in range(size):
        weights[i] /= mass
    set_scaled(-1.0, model.vectors[_TARGET], residual, len(residual))
    _add(model.atoms, support, size, weights, residual)
    for i in range(len(residual)):
        residual[i] *= feature_scale[i]
    model.header[0].spent += 2 * size * model.atoms.cost + 8 * len(residual)
    return norm(residual, p)


@inline
def score_support(model: Quadratic, support: Ints, size: int, out: Floats) -> None:
    """Write the products of these atoms with the residual that was measured last.

    M squares the condition number, so weights that come from it are corrected against these.
    """
    feature_scale, residual = model.vectors[_FEATURE_SCALE], model.vectors[_SCRATCH]
    for i in range(len(residual)):
        residual[i] *= feature_scale[i]
    _dots(model.atoms, support, size, residual, out)


@routine
def _dots(atoms: AnyAtoms, support: Ints, size: int, vector: Floats, out: Floats) -> None:
    if len(atoms.dense.rows):
        support_dots(atoms.dense, support, size, vector, out)
    else:
        support_dots(atoms.sparse, support, size, vector, out)


@routine
def _add(atoms: AnyAtoms, support: Ints, size: int, weights: Floats, out: Floats) -> None:
    if len(atoms.dense.rows):
        add_combination(atoms.dense, support, size, weights, out)
    else:
        add_combination(atoms.sparse, support, size, weights, out)


@inline
def _squared_norm(atoms: AnyAtoms, atom: int, metric: Floats) -> float:
    (rows,), (data, indices, indptr), result = atoms.dense, atoms.sparse, 0.0
    if len(rows):
        row = rows[atom]
        for i in range(len(row)):
            result += metric[i] * row[i] * row[i]
    else:
        for i in urange(indptr[atom], indptr[atom + 1]):
            result += metric[indices[i]] * data[i] * data[i]
    return result
