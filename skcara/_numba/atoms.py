"""The few things that a solver does with atoms, however they are stored or stretched."""

from typing import NamedTuple

from skcara._numba.jit import inline, seam
from skcara._numba.vectors import add_scaled, dot, fill, set_scaled, span
from skcara._typing import Floats, Ints


class DenseAtoms(NamedTuple):
    rows: Floats


class SparseAtoms(NamedTuple):
    """Canonical CSR: sorted indices and no duplicates."""

    data: Floats
    indices: Ints
    indptr: Ints


StoredAtoms = DenseAtoms | SparseAtoms


class StretchedAtoms(NamedTuple):
    """Atoms whose features are multiplied by `stretch`, or as they are stored if it is empty.

    That is tested at run time, which costs nothing to speak of and saves compiling each rule twice.
    """

    stored: StoredAtoms
    stretch: Floats
    scratch: Floats


Atoms = StoredAtoms | StretchedAtoms


@seam
def atom_dot(atoms: Atoms, atom: int, vector: Floats) -> None:
    """Return ⟨atom, vector⟩."""


@seam
def atom_entry(atoms: Atoms, atom: int, feature: int) -> None:
    """Return one feature of one atom."""


@seam
def add_atom(atoms: Atoms, atom: int, factor: float, out: Floats) -> None:
    """Add a multiple of one atom to `out`."""


@seam
def support_dots(atoms: Atoms, support: Ints, size: int, vector: Floats, out: Floats) -> None:
    """Write ⟨atom, vector⟩ for the first `size` atoms of `support`."""


@seam
def add_combination(atoms: Atoms, support: Ints, size: int, weights: Floats, out: Floats) -> None:
    """Add the weighted sum of the first `size` atoms of `support` to `out`."""


@inline
def set_residual(
    atoms: Atoms, support: Ints, size: int, weights: Floats, target: Floats, out: Floats
) -> None:
    set_scaled(-1.0, target, out, len(out))
    add_combination(atoms, support, size, weights, out)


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
def _dense_combination(
    atoms: DenseAtoms, support: Ints, size: int, weights: Floats, out: Floats
) -> None:
    # Four atoms share each store. A short last group repeats the last atom, with no weight.
    rows, last = atoms.rows, size - 1
    for i in range(0, size, 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a, b, c, d = rows[support[i]], rows[support[j]], rows[support[k]], rows[support[m]]
        wa, wb, wc, wd = (
            weights[i],
            weights[j] * (j - i),
            weights[k] * (k - j),
            weights[m] * (m - k),
        )
        for feature in range(len(out)):
            out[feature] += wa * a[feature] + wb * b[feature] + wc * c[feature] + wd * d[feature]


@atom_dot.register(SparseAtoms)
def _sparse_dot(atoms: SparseAtoms, atom: int, vector: Floats) -> float:
    result = 0.0
    for at in span(atoms.indptr[atom], atoms.indptr[atom + 1]):
        result += atoms.data[at] * vector[atoms.indices[at]]
    return result


@atom_entry.register(SparseAtoms)
def _sparse_entry(atoms: SparseAtoms, atom: int, feature: int) -> float:
    low, high = atoms.indptr[atom], atoms.indptr[atom + 1]
    while low < high:
        middle = (low + high) // 2
        if atoms.indices[middle] == feature:
            return atoms.data[middle]
        if atoms.indices[middle] < feature:
            low = middle + 1
        else:
            high = middle
    return 0.0


@add_atom.register(SparseAtoms)
def _sparse_add(atoms: SparseAtoms, atom: int, factor: float, out: Floats) -> None:
    for at in span(atoms.indptr[atom], atoms.indptr[atom + 1]):
        out[atoms.indices[at]] += factor * atoms.data[at]


@support_dots.register(SparseAtoms)
def _sparse_dots(atoms: SparseAtoms, support: Ints, size: int, vector: Floats, out: Floats) -> None:
    for i in range(size):
        out[i] = atom_dot(atoms, support[i], vector)


@add_combination.register(SparseAtoms)
def _sparse_combination(
    atoms: SparseAtoms, support: Ints, size: int, weights: Floats, out: Floats
) -> None:
    for i in range(size):
        add_atom(atoms, support[i], weights[i], out)


@atom_dot.register(StretchedAtoms)
def _stretched_dot(atoms: StretchedAtoms, atom: int, vector: Floats) -> float:
    return atom_dot(atoms.stored, atom, atoms.scratch if _pull(atoms, vector) else vector)


@atom_entry.register(StretchedAtoms)
def _stretched_entry(atoms: StretchedAtoms, atom: int, feature: int) -> float:
    entry = atom_entry(atoms.stored, atom, feature)
    return entry * atoms.stretch[feature] if len(atoms.stretch) else entry


@add_atom.register(StretchedAtoms)
def _stretched_add(atoms: StretchedAtoms, atom: int, factor: float, out: Floats) -> None:
    add_atom(atoms.stored, atom, factor, atoms.scratch if _begin_sum(atoms) else out)
    _end_sum(atoms, out)


@support_dots.register(StretchedAtoms)
def _stretched_dots(
    atoms: StretchedAtoms, support: Ints, size: int, vector: Floats, out: Floats
) -> None:
    pulled = atoms.scratch if _pull(atoms, vector) else vector
    support_dots(atoms.stored, support, size, pulled, out)


@add_combination.register(StretchedAtoms)
def _stretched_combination(
    atoms: StretchedAtoms, support: Ints, size: int, weights: Floats, out: Floats
) -> None:
    sums = atoms.scratch if _begin_sum(atoms) else out
    add_combination(atoms.stored, support, size, weights, sums)
    _end_sum(atoms, out)


@inline
def _pull(atoms: StretchedAtoms, vector: Floats) -> bool:
    """If there is a stretch, apply it to `vector` in the scratch space, and say so."""
    for i in range(len(atoms.stretch)):
        atoms.scratch[i] = atoms.stretch[i] * vector[i]
    return len(atoms.stretch) > 0


@inline
def _begin_sum(atoms: StretchedAtoms) -> bool:
    """If there is a stretch, clear the scratch space for a sum of stored atoms, and say so."""
    fill(0.0, atoms.scratch, len(atoms.stretch))
    return len(atoms.stretch) > 0


@inline
def _end_sum(atoms: StretchedAtoms, out: Floats) -> None:
    for i in range(len(atoms.stretch)):
        out[i] += atoms.stretch[i] * atoms.scratch[i]
