"""The probability simplex."""

from dataclasses import dataclass

import numpy as np

from skcara._input.constraints import COUNT, EXPONENT
from skcara._typing import Floats
from skcara.domains._rows import check_rows


@dataclass(frozen=True)
class Simplex:
    """The non-negative vectors that sum to 1. The vertices are the unit vectors.

    Parameters
    ----------
    n_features : int
        The length of a vector.

    Examples
    --------
    >>> from skcara.domains import Simplex
    >>> Simplex(3).oracle([[5, 2, 4]])
    array([[0., 1., 0.]])
    """

    n_features: int

    def __post_init__(self) -> None:
        COUNT.check("n_features", self.n_features)

    def oracle(self, directions: Floats) -> Floats:
        """Return, for each direction, the unit vector of its least entry."""
        directions = check_rows(directions, "directions", self.n_features)
        vertices = np.zeros(directions.shape)
        vertices[np.arange(len(directions)), directions.argmin(axis=1)] = 1
        return vertices

    def nearest_vertex(self, points: Floats) -> Floats:
        """Return the vertex nearest to each row in ℓ2."""
        return self.oracle(-check_rows(points, "points", self.n_features))

    def diameter(self, p: float) -> float:
        """Return the ℓp diameter."""
        EXPONENT.check("p", p)
        return 2 ** (1 / float(p)) if self.n_features > 1 else 0.0
