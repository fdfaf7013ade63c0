"""The coordinates in which the solvers work, so that no tolerance depends on the data's units."""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba.atoms import Atoms, add_atom
from skcara._numba.jit import inline, kernel
from skcara._numba.vectors import set_scaled
from skcara._objectives import norm
from skcara._typing import Floats, Matrix
from skcara._validation.arrays import as_floats, check_finite

# The squared length of a target in the frame must leave room for sums and products of its kind.
FARTHEST_SQUARED = 1e280


class Scaling(NamedTuple):
    """Coordinates (x − origin) · factors, in which the norm is the plain ℓp norm times `scale`.

    `scale` is a power of two, so scaling is exact. It is every factor, unless features are weighed.
    """

    origin: Floats
    factors: Floats
    scale: float

    @property
    def unit(self) -> float:
        """The length in the data's units of a length of 1 in the scaling."""
        return 1 / self.scale

    @property
    def stretch(self) -> Floats:
        """What the norm multiplies each feature by."""
        return self.factors / self.scale

    def enter(self, rows: Matrix, name: str = "X", gaps: bool = False) -> Floats:
        """Return `rows` in this scaling, as a new array. With `gaps`, NaN goes to the origin."""
        rows = as_floats(rows)
        out = np.empty(rows.shape)
        if not _enter_rows(self, rows, gaps, out):
            refuse(np.nan_to_num(rows) if gaps else rows, name)
        return out


def stretch_of(feature_weights: Matrix, p: float) -> Floats:
    """Return the factors d with ‖d r‖p = (Σ feature_weights |r|^p)^(1/p)."""
    weights = as_floats(feature_weights)
    return np.where(weights > 0, weights ** (1 / p), 0.0)


def refuse(rows: Floats, name: str) -> None:
    """Say why `rows` have no place in the scaling."""
    check_finite(rows, name)
    raise ValueError(
        f"{name} has a row more than 1e140 times farther from the atoms than they are from each "
        "other, which float64 cannot resolve. Check that both are in the same units."
    )


def unit_near(length: float) -> float:
    """Return a power of two near `length`, whose reciprocal is finite too."""
    if not math.isfinite(length):
        raise ValueError("The atoms are too far apart for float64. Divide the data by a constant.")
    return math.ldexp(1.0, min(max(math.frexp(length)[1], -1000), 1000))


@inline
def enter_row(scaling: Scaling, row: Floats, gain: float, gaps: bool, out: Floats) -> float:
    """Write a multiple of one row in scaled units, and return its squared length there."""
    origin, factors, squared = scaling.origin, scaling.factors, 0.0
    for i in range(len(row)):
        entry = (gain * row[i] - origin[i]) * factors[i]
        entry = 0.0 if gaps & (entry != entry) else entry
        out[i] = entry
        squared += entry * entry
    return squared


@kernel
def _enter_rows(scaling: Scaling, rows: Floats, gaps: bool, out: Floats) -> bool:
    representable = True
    for i in range(len(rows)):
        representable &= enter_row(scaling, rows[i], 1.0, gaps, out[i]) < FARTHEST_SQUARED
    return representable


@inline
def distance(atoms: Atoms, atom: int, point: Floats, p: float, scratch: Floats) -> float:
    set_scaled(-1.0, point, scratch, len(point))
    add_atom(atoms, atom, 1.0, scratch)
    return norm(scratch, p)


@kernel
def farthest(atoms: Atoms, count: int, point: Floats, p: float, scratch: Floats) -> float:
    """Return the greatest ℓp distance from `point` to the first `count` atoms."""
    greatest = 0.0
    for atom in range(count):
        greatest = max(greatest, distance(atoms, atom, point, p, scratch))
    return greatest
