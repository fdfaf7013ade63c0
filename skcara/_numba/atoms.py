"""The few things that a solver does with atoms, however they are stored or weighted."""

from typing import NamedTuple

from skcara._numba.jit import dispatch, inline, inline_dispatch, routine
from skcara._numba.vectors import add_scaled, bisect, dot, fill, multiply, set_scaled, urange
from skcara._typing import Floats, Ints


class DenseAtoms(NamedTuple):
    rows: Floats


class SparseAtoms(NamedTuple):
    """Canonical CSR: sorted indices and no duplicates."""

    data: Floats
    indices: Ints
    indptr: Ints


StoredAtoms = DenseAtoms | SparseAtoms


class WeightedAtoms(NamedTuple):
    """Atoms whose features are multiplied by `feature_scale`: a target's own norm made plain.

    A compiled function gets a row of factors for each target, and takes one with `seen_by`.
    """

    stored: StoredAtoms
    feature_scale: Floats
    scratch: Floats  # One vector of features, for one thread.


Atoms = StoredAtoms | WeightedAtoms


@inline_dispatch
def seen_by(atoms: Atoms, row: int) -> None:
    """Return the atoms in the coordinates of the target in this row."""


@inline_dispatch
def atom_dot(atoms: Atoms, atom: int, vector: Floats) -> None:
    """Return ⟨atom, vector⟩."""


@inline_dispatch
def atom_entry(atoms: Atoms, atom: int, feature: int) -> None:
    """Return one feature of one atom."""


@inline_dispatch
def add_atom(atoms: Atoms, atom: int, factor: float, out: Floats) -> None:
    """Add a multiple of one atom to `out`."""


@dispatch
def support_dots(atoms: Atoms, support: Ints, size: int, vector: Floats, out: Floats) -> None:
    """Write ⟨atom, vector⟩ for the first `size` atoms of `support`."""


@dispatch
def add_combination(atoms: Atoms, support: Ints, size: int, weights: Floats, out: Floats) -> None:
    """Add the weighted sum of the first `size` atoms of `support` to `out`."""


@routine
def set_residual(
    atoms: Atoms, support: Ints, size: int, weights: Floats, target: Floats, out: Floats
) -> None:
    set_scaled(-1.0, target, out, len(out))
    add_combination(atoms, support, size, weights, out)


@seen_by.register(DenseAtoms)
@seen_by.register(SparseAtoms)
def _stored_view(atoms: StoredAtoms, row: int) -> StoredAtoms:
    return atoms


@atom_dot.register(DenseAtoms)
def _dense_dot(atoms: DenseAtoms, atom: int, vector: Floats) -> float:
    return dot(atoms.rows[atom], vector, len(vector))


@atom_entry.register(DenseAtoms)
def _dense_entry(atoms: DenseAtoms, atom: int, feature: int) -> float:
    return atoms.rows[atom, feature]


@add_atom.register(DenseAtoms)
def _dense_add(atoms: DenseAtoms, atom: int, factor: float, out: Floats) -> None:
    add_scaled(factor, atoms.rows[atom], out, len(out))


@support_dots.register(DenseAtoms)
def _dense_dots(atoms: DenseAtoms, support: Ints, size: int, vector: Floats, out: Floats) -> None:
    # Four atoms share each load of the vector. A short last group repeats the last atom.
    rows, last = atoms.rows, size - 1
    for i in range(0, size, 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a, b, c, d = rows[support[i]], rows[support[j]], rows[support[k]], rows[support[m]]
        sum_a = sum_b = sum_c = sum_d = 0.0
        for feature in range(len(vector)):
            sum_a += a[feature] * vector[feature]
            sum_b += b[feature] * vector[feature]
            sum_c += c[feature] * vector[feature]
            sum_d += d[feature] * vector[feature]
        out[i], out[j], out[k], out[m] = sum_a, sum_b, sum_c, sum_d


@add_combination.register(DenseAtoms)
def _dense_sum(atoms: DenseAtoms, support: Ints, size: int, weights: Floats, out: Floats) -> None:
    # Four atoms share each store. A short last group repeats the last atom, with no weight.
    rows, last = atoms.rows, size - 1
    for i in range(0, size, 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a, b, c, d = rows[support[i]], rows[support[j]], rows[support[k]], rows[support[m]]
        wa, wb = weights[i], weights[j] * (j - i)
        wc, wd = weights[k] * (k - j), weights[m] * (m - k)
        for feature in range(len(out)):
            out[feature] += wa * a[feature] + wb * b[feature] + wc * c[feature] + wd * d[feature]


@atom_dot.register(SparseAtoms)
def _sparse_dot(atoms: SparseAtoms, atom: int, vector: Floats) -> float:
    result = 0.0
    for at in urange(atoms.indptr[atom], atoms.indptr[atom + 1]):
        result += atoms.data[at] * vector[atoms.indices[at]]
    return result


@atom_entry.register(SparseAtoms)
def _sparse_entry(atoms: SparseAtoms, atom: int, feature: int) -> float:
    stop = atoms.indptr[atom + 1]
    at = bisect(feature, atoms.indices, atoms.indptr[atom], stop)
    return atoms.data[at] if at < stop and atoms.indices[at] == feature else 0.0


@add_atom.register(SparseAtoms)
def _sparse_add(atoms: SparseAtoms, atom: int, factor: float, out: Floats) -> None:
    for at in urange(atoms.indptr[atom], atoms.indptr[atom + 1]):
        out[atoms.indices[at]] += factor * atoms.data[at]


@support_dots.register(SparseAtoms)
def _sparse_dots(atoms: SparseAtoms, support: Ints, size: int, vector: Floats, out: Floats) -> None:
    for i in range(size):
        out[i] = atom_dot(atoms, support[i], vector)


@add_combination.register(SparseAtoms)
def _sparse_sum(atoms: SparseAtoms, support: Ints, size: int, weights: Floats, out: Floats) -> None:
    for i in range(size):
        add_atom(atoms, support[i], weights[i], out)


@seen_by.register(WeightedAtoms)
def _own_view(atoms: WeightedAtoms, row: int) -> WeightedAtoms:
    return WeightedAtoms(atoms.stored, atoms.feature_scale[row], atoms.scratch)


@atom_dot.register(WeightedAtoms)
def _own_dot(atoms: WeightedAtoms, atom: int, vector: Floats) -> float:
    multiply(atoms.feature_scale, vector, atoms.scratch)
    return atom_dot(atoms.stored, atom, atoms.scratch)


@atom_entry.register(WeightedAtoms)
def _own_entry(atoms: WeightedAtoms, atom: int, feature: int) -> float:
    return atom_entry(atoms.stored, atom, feature) * atoms.feature_scale[feature]


@add_atom.register(WeightedAtoms)
def _own_add(atoms: WeightedAtoms, atom: int, factor: float, out: Floats) -> None:
    fill(0.0, atoms.scratch, len(out))
    add_atom(atoms.stored, atom, factor, atoms.scratch)
    _add_product(atoms.feature_scale, atoms.scratch, out)


@support_dots.register(WeightedAtoms)
def _own_dots(atoms: WeightedAtoms, support: Ints, size: int, vector: Floats, out: Floats) -> None:
    multiply(atoms.feature_scale, vector, atoms.scratch)
    support_dots(atoms.stored, support, size, atoms.scratch, out)


@add_combination.register(WeightedAtoms)
def _own_sum(atoms: WeightedAtoms, support: Ints, size: int, weights: Floats, out: Floats) -> None:
    fill(0.0, atoms.scratch, len(out))
    add_combination(atoms.stored, support, size, weights, atoms.scratch)
    _add_product(atoms.feature_scale, atoms.scratch, out)


@inline
def _add_product(a: Floats, b: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] += a[i] * b[i]
