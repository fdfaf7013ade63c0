"""The box and the probability simplex, whose oracles only compare entries."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skcara._objectives import row_norms
from skcara._typing import Floats
from skcara._validation import COUNT, EXPONENT
from skcara.domains._base import ZERO_WEIGHT, check_point, check_rows, without_negative_zeros


class Box:
    """The vectors with ``lower <= x <= upper``. The vertices are the corners.

    Parameters
    ----------
    lower, upper : float or array-like of shape (n_features,)
        The finite ends of each feature's interval. One of the two may be a number, which then
        holds for every feature.

    Examples
    --------
    >>> from skcara.domains import Box
    >>> Box(0, [1, 2, 3]).oracle([[-1, 1, -1]])
    array([[1., 0., 3.]])
    """

    _is_polytope = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper = _check_ends(lower, upper)
        self.n_features = len(self.lower)

    def __repr__(self) -> str:
        return f"<Box in {self.n_features} features>"

    def oracle(self, directions: Floats) -> Floats:
        """Return, for each direction, the corner with the least inner product."""
        directions = check_rows(directions, "directions", self.n_features)
        return np.where(directions < 0, self.upper, self.lower)

    def nearest_vertex(self, points: Floats) -> Floats:
        """Return the corner nearest to each row."""
        points = check_rows(points, "points", self.n_features)
        return np.where(self.upper - points < points - self.lower, self.upper, self.lower)

    def diameter(self, p: float) -> float:
        """Return the ℓp diameter."""
        EXPONENT.check("p", p)
        return float(row_norms((self.upper - self.lower)[None], p)[0])

    def peel(self, point: Floats) -> Iterator[tuple[float, Floats]]:
        """Yield weights and corners that add up to `point`. Each takes half or more of the rest."""
        inside = np.fmin(np.fmax(check_point(point, self.n_features), self.lower), self.upper)
        sides = self.upper - self.lower
        # The weight that each feature has yet to put on its upper end, out of `mass`.
        share, mass = (inside - self.lower) / np.where(sides > 0, sides, 1), 1.0
        while mass > ZERO_WEIGHT:
            upper = share > mass / 2
            weight = min(np.where(upper, share, mass - share).min(), mass)
            yield weight, np.where(upper, self.upper, self.lower)
            share, mass = share - weight * upper, mass - weight


def _check_ends(lower: ArrayLike, upper: ArrayLike) -> tuple[Floats, Floats]:
    """Return float64 copies of the ends, as vectors of one length."""
    lower, upper = np.asarray(lower, dtype=np.float64), np.asarray(upper, dtype=np.float64)
    shapes = {lower.shape, upper.shape} - {()}
    if len(shapes) != 1 or max(lower.ndim, upper.ndim) != 1 or 0 in (lower.size, upper.size):
        raise ValueError(
            "lower and upper must be non-empty vectors of one length, or a number and a vector, "
            f"as in Box(0, np.ones(5)); got shapes {lower.shape} and {upper.shape}."
        )
    lower, upper = np.broadcast_arrays(lower, upper)
    if not np.isfinite([lower, upper]).all():
        raise ValueError("lower and upper must be finite, since a domain is bounded.")
    if (lower > upper).any():
        at = np.argmax(lower > upper)
        found = f"feature {at} has lower={lower[at]} above upper={upper[at]}"
        raise ValueError(f"The box is empty: {found}.")
    return without_negative_zeros(lower), without_negative_zeros(upper)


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
    _is_polytope = True

    def __post_init__(self) -> None:
        COUNT.check("n_features", self.n_features)

    def oracle(self, directions: Floats) -> Floats:
        """Return, for each direction, the unit vector of its least entry."""
        lowest = check_rows(directions, "directions", self.n_features).argmin(axis=1)
        return (np.arange(self.n_features) == lowest[:, None]).astype(np.float64)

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
        if (missing := np.isnan(point)).any() and (rest := 1 - np.nansum(point)) > ZERO_WEIGHT:
            point[missing.argmax()] = rest
        for feature in np.argsort(-point, kind="stable")[: np.count_nonzero(point > 0)]:
            yield point[feature], np.eye(1, self.n_features, feature)[0]
