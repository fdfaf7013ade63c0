"""What a target may have of its own: a norm, and a mask of atoms.

A norm that weighs or skips features is the plain one after each feature is multiplied by a factor.
So a solver treats every target alike, on the atoms as `seen_by` that target, and knows nothing of
missing values or weights. What no target has is None, and is not compiled.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._numba import compiled
from skcara._numba.atoms import Atoms, StoredAtoms, WeightedAtoms
from skcara._numba.vectors import bisect, urange
from skcara._typing import CSR, Array, Floats, Ints

# Up to this share of the atoms, pricing a target's own list is faster than a product with them all.
FEW_ALLOWED = 1 / 8


class Mask(NamedTuple):
    """A row of `extents` is the start and stop of one target's sorted run of `atoms`.

    If the mask `allows`, these are the only atoms that the target may use. Otherwise they are the
    ones that it may not.
    """

    extents: Ints
    atoms: Ints
    allows: bool

    @classmethod
    def of(cls, listed: CSR, allows: bool) -> "Mask":
        ends = listed.indptr.astype(np.int64)
        return cls(np.column_stack([ends[:-1], ends[1:]]), listed.indices.astype(np.int64), allows)


class PerTarget(NamedTuple):
    """A row of `feature_scale` multiplies a target's scaled coordinates, a missing one by 0."""

    feature_scale: Floats | None = None
    mask: Mask | None = None

    def take(self, rows: Array | slice) -> "PerTarget":
        """Return the norms and masks of these rows, which may repeat."""
        feature_scale, mask = self
        mask = None if mask is None else mask._replace(extents=mask.extents[rows])
        return PerTarget(None if feature_scale is None else feature_scale[rows], mask)

    def apply(self, vectors: Floats) -> Floats:
        """Multiply one vector for each target, a point or a direction, by that target's factors."""
        return vectors if self.feature_scale is None else vectors * self.feature_scale

    def view(self, atoms: StoredAtoms) -> Atoms:
        """Return atoms of which a compiled function takes one target's view, with `seen_by`."""
        if self.feature_scale is None:
            return atoms
        return WeightedAtoms(atoms, self.feature_scale, np.empty(self.feature_scale.shape[1]))

    def forbid(self, table: Array, value: float, first: int = 0) -> None:
        """In a table of targets by the atoms from `first` on, set the forbidden ones to `value`."""
        if self.mask is not None:
            _forbid(*self.mask, first, table, value)


def allowed_part(start: CSR, listed: CSR, are_allowed: bool) -> CSR:
    """Keep a start's allowed atoms. A target that is left with none will find its nearest."""
    on_list = start.multiply(listed)
    start = sparse.csr_matrix(on_list if are_allowed else start - on_list)
    start.eliminate_zeros()
    start.data /= np.repeat(np.ravel(start.sum(axis=1)), np.diff(start.indptr))
    return start


@compiled
def _forbid(runs: Ints, atoms: Ints, allows: bool, first: int, table: Array, value: float) -> None:
    for row in range(len(table)):
        listed, values = atoms[runs[row, 0] : runs[row, 1]], table[row]
        start = 0
        for i in range(bisect(first, listed, 0, len(listed)) if first else 0, len(listed)):
            at = listed[i] - first
            if at >= len(values):
                break
            if allows:
                for forbidden in urange(start, at):
                    values[forbidden] = value
            else:
                values[at] = value
            start = at + 1
        if allows:
            for forbidden in urange(start, len(values)):
                values[forbidden] = value
