"""Balls of a norm, centred at the origin."""

from dataclasses import dataclass

import numpy as np

from skcara._typing import Floats
from skcara._validation.constraints import COUNT, EXPONENT, POSITIVE, Constraint, are_counts
from skcara.domains._base import check_rows, unit_directions, without_negative_zeros

_SHAPE = Constraint(lambda at: are_counts(at) and len(at) == 2, "a pair of integers of at least 1")


@dataclass(frozen=True)
class LpBall:
    """The vectors whose ℓq norm is at most `radius`.

    Parameters
    ----------
    n_features : int
        The length of a vector.
    q : float
        The ball's exponent, from 1 to ``np.inf``. It is independent of the `p` that measures
        the error.
    radius : float, default=1
        The largest norm.

    Examples
    --------
    >>> from skcara.domains import LpBall
    >>> LpBall(2, q=2, radius=10).oracle([[3, -4]])
    array([[-6.,  8.]])
    """

    n_features: int
    q: float
    radius: float = 1

    def __post_init__(self) -> None:
        COUNT.check("n_features", self.n_features)
        EXPONENT.check("q", self.q)
        POSITIVE.check("radius", self.radius)

    @property
    def _is_polytope(self) -> bool:
        return self.q in (1, np.inf)

    def oracle(self, directions: Floats) -> Floats:
        """Return, for each direction, the extreme point at which Hölder's inequality is tight."""
        directions = unit_directions(directions, self.n_features)
        sizes = float(self.radius) * _dual_sizes(np.abs(directions), float(self.q))
        return without_negative_zeros(np.where(directions > 0, -sizes, sizes))

    def nearest_vertex(self, points: Floats) -> Floats:
        """Return the extreme point nearest to each row in ℓ2, for q = 1, 2 or ∞."""
        if self.q not in (1, 2, np.inf):
            message = f"LpBall has nearest_vertex only for q = 1, 2 or np.inf; got q={self.q!r}."
            raise NotImplementedError(message)
        # All vertices have one ℓ2 norm, so the nearest has the greatest inner product.
        return self.oracle(-check_rows(points, "points", self.n_features))

    def diameter(self, p: float) -> float:
        """Return the ℓp diameter."""
        return _ball_diameter(self.n_features, self.q, self.radius, p)


@dataclass(frozen=True)
class NuclearBall:
    """The matrices whose singular values sum to at most `radius`, as flattened rows.

    The extreme points have rank one, so a combination of k of them has rank at most k.

    Parameters
    ----------
    shape : tuple of (int, int)
        The shape of a matrix. Pass one as ``matrix.ravel()``.
    radius : float, default=1
        The largest nuclear norm.

    Examples
    --------
    >>> from skcara.domains import NuclearBall
    >>> NuclearBall((2, 2)).oracle([[1, 0, 0, -3]]).reshape(2, 2)
    array([[0., 0.],
           [0., 1.]])
    """

    shape: tuple[int, int]
    radius: float = 1

    def __post_init__(self) -> None:
        _SHAPE.check("shape", self.shape)
        POSITIVE.check("radius", self.radius)
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))

    @property
    def n_features(self) -> int:
        """The number of entries in a matrix."""
        return self.shape[0] * self.shape[1]

    def oracle(self, directions: Floats) -> Floats:
        """Return, for each direction, its top singular pair times ``-radius``."""
        matrices = unit_directions(directions, self.n_features).reshape(-1, *self.shape)
        vertices = -float(self.radius) * _top_singular_pairs(matrices)
        return without_negative_zeros(vertices.reshape(-1, self.n_features))

    def nearest_vertex(self, points: Floats) -> Floats:
        """Return the extreme point nearest to each row in ℓ2."""
        # All vertices have one ℓ2 norm, so the nearest has the greatest inner product.
        return self.oracle(-check_rows(points, "points", self.n_features))

    def diameter(self, p: float) -> float:
        """Return the diameter in the ℓp norm of the entries."""
        # The ball lies in the ℓ2 ball, and holds that ball's farthest points in ℓp, which have one
        # entry or all entries equal.
        return _ball_diameter(self.n_features, 2, self.radius, p)


def _dual_sizes(sizes: Floats, q: float) -> Floats:
    """For each row, whose maximum is 1, return the unit ℓq vector of greatest inner product."""
    if q == 1:
        return (np.arange(sizes.shape[1]) == sizes.argmax(axis=1)[:, None]).astype(np.float64)
    if q == np.inf:
        return np.ones_like(sizes)
    powers = sizes ** (1 / (q - 1))
    return powers / (powers * sizes).sum(axis=1, keepdims=True) ** (1 / q)


def _top_singular_pairs(matrices: Floats) -> Floats:
    """Return the outer product of the top singular vectors of each non-zero matrix."""
    if matrices.shape[1] > matrices.shape[2]:
        return _top_singular_pairs(matrices.swapaxes(1, 2)).swapaxes(1, 2)
    # Squaring harms only the small singular values, and costs much less than a full SVD.
    left = np.linalg.eigh(matrices @ matrices.swapaxes(1, 2))[1][:, :, -1:]
    right = left.swapaxes(1, 2) @ matrices
    return left * (right / np.linalg.norm(right, axis=2, keepdims=True))


def _ball_diameter(n_features: int, q: float, radius: float, p: float) -> float:
    EXPONENT.check("p", p)
    return 2 * float(radius) * int(n_features) ** max(0, 1 / float(p) - 1 / float(q))
