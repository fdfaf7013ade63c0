"""The coordinates in which the solvers work, so that no tolerance depends on the data's units."""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba.jit import inline, kernel
from skcara._typing import Floats, Matrix
from skcara._validation.arrays import as_floats, check_finite

# The squared length of a target in scaled units must leave room for sums and products of its kind.
_FARTHEST_SQUARED = 1e280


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
    def feature_scale(self) -> Floats:
        """What the norm multiplies each feature by."""
        return self.factors / self.scale

    def apply(self, rows: Matrix, name: str = "X", gaps: bool = False) -> Floats:
        """Return `rows` in scaled units, as a new array. With `gaps`, NaN goes to the origin."""
        rows = as_floats(rows)
        out = np.empty(rows.shape)
        if not scale_rows(self.origin, self.factors, rows, gaps, out, np.empty(len(rows))):
            check_finite(np.nan_to_num(rows) if gaps else rows, name)
            raise ValueError(
                f"{name} has a row more than 1e140 times farther from the atoms than they are from "
                "each other, which float64 cannot resolve. Check that both are in the same units."
            )
        return out


def feature_scale_of(feature_weights: Matrix, p: float) -> Floats:
    """Return the factors d with ‖d r‖p = (Σ feature_weights |r|^p)^(1/p)."""
    weights = as_floats(feature_weights)
    return np.where(weights > 0, weights ** (1 / p), 0.0)


def unit_near(length: float) -> float:
    """Return a power of two near `length`, whose reciprocal is finite too."""
    if not math.isfinite(length):
        raise ValueError("The atoms are too far apart for float64. Divide the data by a constant.")
    return math.ldexp(1.0, min(max(math.frexp(length)[1], -1000), 1000))


@inline
def scale_row(
    origin: Floats, factors: Floats, row: Floats, gain: float, gaps: bool, out: Floats
) -> float:
    """Write a multiple of one row in scaled units, and return its squared length there."""
    squared = 0.0
    for i in range(len(row)):
        entry = (gain * row[i] - origin[i]) * factors[i]
        entry = 0.0 if gaps & (entry != entry) else entry
        out[i] = entry
        squared += entry * entry
    return squared


@kernel
def scale_rows(
    origin: Floats, factors: Floats, rows: Floats, gaps: bool, out: Floats, squared_norms: Floats
) -> bool:
    """Write the rows in scaled units, and return whether float64 can hold all their squares."""
    representable = True
    for i in range(len(rows)):
        squared_norms[i] = scale_row(origin, factors, rows[i], 1.0, gaps, out[i])
        representable &= squared_norms[i] < _FARTHEST_SQUARED
    return representable
