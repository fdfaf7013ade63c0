"""The doubly stochastic matrices."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from skcara._typing import Floats
from skcara._validation.constraints import COUNT, EXPONENT
from skcara.domains._lottery import peel_permutations
from skcara.domains._rows import check_point, check_rows, completed, unit_directions


@dataclass(frozen=True)
class BirkhoffPolytope:
    """The non-negative n × n matrices whose rows and columns sum to 1, as flattened rows.

    The vertices are the permutation matrices.

    Parameters
    ----------
    n : int
        The side of a matrix. It travels as ``matrix.ravel()``, with n² features.

    Examples
    --------
    >>> from skcara.domains import BirkhoffPolytope
    >>> BirkhoffPolytope(2).oracle([[4, 1, 2, 3]]).reshape(2, 2)
    array([[0., 1.],
           [1., 0.]])
    """

    n: int

    def __post_init__(self) -> None:
        COUNT.check("n", self.n)

    @property
    def n_features(self) -> int:
        """The number of entries in a matrix."""
        return int(self.n) ** 2

    def oracle(self, directions: Floats) -> Floats:
        """Return, for each direction, the permutation matrix of its cheapest assignment."""
        costs = unit_directions(directions, self.n_features).reshape(-1, self.n, self.n)
        vertices = np.zeros(costs.shape)
        for vertex, cost in zip(vertices, costs, strict=True):
            vertex[linear_sum_assignment(cost)] = 1
        return vertices.reshape(-1, self.n_features)

    def nearest_vertex(self, points: Floats) -> Floats:
        """Return the permutation matrix nearest to each row in ℓ2."""
        # The vertices have one ℓ2 norm, so the nearest is the best aligned.
        return self.oracle(-check_rows(points, "points", self.n_features))

    def diameter(self, p: float) -> float:
        """Return the diameter in the ℓp norm of the entries."""
        EXPONENT.check("p", p)
        return (2 * int(self.n)) ** (1 / float(p)) if self.n > 1 else 0.0

    def peel(self, point: Floats) -> Iterator[tuple[float, Floats]]:
        """Yield weights and permutation matrices that add up to `point`, and keep off its zeros."""
        point, n = check_point(point, self.n_features), int(self.n)
        if np.isnan(point).any():
            each, total = sparse.identity(n), np.ones((1, n))
            sums = sparse.vstack([sparse.kron(each, total), sparse.kron(total, each)])
            point = completed(point, sums, np.ones(2 * n))
        for weight, columns in peel_permutations(point.clip(0, 1).reshape(n, n)):
            yield weight, np.eye(n)[columns].ravel()
