"""The probability simplex."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skcara._typing import Floats
from skcara._validation.constraints import COUNT, EXPONENT
from skcara.domains._rows import DUST, check_point, check_rows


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

    def peel(self, point: Floats) -> Iterator[tuple[float, Floats]]:
        """Yield the positive entries of `point` with their unit vectors, heaviest first."""
        point = check_point(point, self.n_features).clip(0, 1)
        if (gaps := np.isnan(point)).any() and (rest := 1 - np.nansum(point)) > DUST:
            point[gaps.argmax()] = rest
        for feature in np.argsort(-point, kind="stable")[: np.count_nonzero(point > 0)]:
            yield point[feature], np.eye(1, self.n_features, feature)[0]
