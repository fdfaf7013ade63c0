"""Kernel means of weighted rows, a tile of the kernel matrix at a time."""

from collections.abc import Callable
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import euclidean_distances, manhattan_distances

from skcara._archetypes.sample import distinct_rows
from skcara._runtime import progress_bar, run_tasks, single_threaded_blas
from skcara._typing import Floats, Ints, Matrix
from skcara._validation import as_floats, slices

# The side of a tile, which should fit the cache.
_TILE = 512
# The median distance is that between about so many rows.
_MEDIAN_ROWS = 1024
# Products lose digits of gamma ‖a − b‖² once gamma ‖a‖² is over this.
_MOST_EXPONENT = 1e3
# A Cholesky pivot under this share of the largest is rounding, and a misfit over the next is not.
_LEAST_PIVOT, _MOST_MISFIT = 1e-13, 1e-4


class Sample(NamedTuple):
    """The rows of `X` at some positions, with their weights."""

    X: Matrix
    at: Ints
    weights: Floats

    @classmethod
    def of_distinct(cls, X: Matrix, weights: Floats) -> "Sample":
        """Merge equal rows into the first, and drop those without weight."""
        at, mass, *_ = distinct_rows(X, weights / weights.max())
        return cls(X, at, mass / mass.sum())

    def rows(self, part: slice | Ints = slice(None)) -> Matrix:
        return self.X[self.at[part]].astype(np.float64, copy=False)

    def mean(self) -> Floats:
        parts = slices(len(self.at), _TILE)
        return np.asarray(sum(self.weights[part] @ self.rows(part) for part in parts))


class Kernel(NamedTuple):
    """The name "rbf" or "laplacian" with its gamma, or a function of two matrices."""

    kind: str | Callable[[Matrix, Matrix], Matrix]
    gamma: Any

    def __call__(self, A: Matrix, B: Matrix) -> Floats:
        if not callable(self.kind):
            exponents = self._distances(A, B)
            return np.exp(np.multiply(exponents, -self.gamma, out=exponents), out=exponents)
        values, shape = as_floats(self.kind(A, B)), (A.shape[0], B.shape[0])
        if values.shape != shape or not np.isfinite(values).all():
            raise ValueError(
                f"kernel(A, B) must return a finite number for each row of A and each row of B, in "
                f"the shape {shape}; got NaN, infinity or the shape {values.shape}."
            )
        return values

    def median_gamma(self, sample: Sample) -> float:
        """Return one over the median distance between rows that differ."""
        count = _MEDIAN_ROWS - _MEDIAN_ROWS % min(len(sample.at), _MEDIAN_ROWS)
        drawn = sample.weights.cumsum().searchsorted((np.arange(count) + 0.5) / count)
        if drawn[0] == drawn[-1]:  # One row has nearly all the weight.
            drawn = np.arange(min(len(sample.at), count))
        rows = sample.rows(drawn)
        distances = self._distances(rows, rows)[drawn[:, None] < drawn]
        median = float(np.median(distances)) if len(distances) else 1.0
        if not 1e-300 < median < np.inf:
            raise ValueError(f"The rows' median distance is {median:g}. Rescale X, or set gamma.")
        return 1 / median

    def means(self, first: Sample, second: Sample, n_jobs: int | None, verbose: int) -> Floats:
        """Return the mean kernel between each row of `first` and the rows of `second`."""
        tiles = [slices(len(each.at), _TILE) for each in (first, second)]
        is_symmetric, count = first is second, len(tiles[0]) * len(tiles[1])
        count = (count + len(tiles[0])) // 2 if is_symmetric else count
        pairs = combinations_with_replacement(tiles[0], 2) if is_symmetric else product(*tiles)
        a, b = first.weights, second.weights
        tasks = ((self, (i, j), first.rows(i), second.rows(j), a[i], b[j]) for i, j in pairs)
        means = np.zeros(len(first.at))
        with (
            single_threaded_blas,
            progress_bar(verbose, count, " tiles") as advance,
            run_tasks(_sum_tile, tasks, count, n_jobs) as done,
        ):
            for i, j, by_row, by_column in done:
                means[i] += by_row
                if is_symmetric and i != j:
                    means[j] += by_column
                advance(1)
        return means

    def factor(self, rows: Matrix) -> tuple[Floats, Ints]:
        """Return a Cholesky factor of the rows' kernel matrix, up to its rank, and the pivots."""
        gram = self(rows, rows)
        size = np.abs(gram).max()
        factor, order, rank, _ = lapack.dpstrf(gram, tol=_LEAST_PIVOT * size, lower=True)
        features, probe = np.tril(factor[:, :rank])[order.argsort()], np.sin(order)
        if not np.abs(gram @ probe - features @ (probe @ features)).max() < _MOST_MISFIT * size:
            raise ValueError(
                "kernel is zero, or is not symmetric and positive semi-definite on these rows, so "
                "it defines no distance. Use a similarity such as 'rbf', and not a distance."
            )
        return features, order[:rank] - 1

    def _distances(self, A: Matrix, B: Matrix) -> Floats:
        """Return ℓ1 distances for "laplacian", and squared ℓ2 distances for "rbf"."""
        if self.kind == "laplacian":
            return manhattan_distances(A, B)
        if sparse.issparse(A) or sparse.issparse(B):
            return euclidean_distances(A, B, squared=True)
        centre = np.median(B[:9], axis=0)
        left, right = A - centre, B - centre
        a, b = (np.einsum("ij,ij->i", rows, rows) for rows in (left, right))
        if self.gamma * min(a.max(), b.max()) > _MOST_EXPONENT:
            return cdist(A, B, "sqeuclidean")
        left = np.column_stack([left, a, np.ones(len(a))])  # So that one product makes the sum.
        return left @ np.column_stack([-2 * right, np.ones(len(b)), b]).T


def _sum_tile(kernel: Kernel, at: Any, A: Matrix, B: Matrix, a: Floats, b: Floats, _: Any) -> Any:
    tile = kernel(A, B)
    return *at, tile @ b, a @ tile
