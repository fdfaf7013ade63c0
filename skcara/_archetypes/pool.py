"""The rows that archetypes are combined from, and the projection of points on their hull.

Wide sparse rows take spectral projected gradient steps (Birgin, Martínez and Raydan, 2000) on a
working set. Their archetypes mix hundreds of rows, which an active-set method adds one at a time.
Very many dense rows are projected on exactly, but also on a working set.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from skcara._archetypes.rows import ScaledRows, at_unit_length, combined, spread, squared_lengths
from skcara._engine import Targets, solve
from skcara._hulls import Dictionary
from skcara._result import Decomposition
from skcara._typing import CSR, Array, Floats, Ints, Matrix
from skcara._validation import Options, as_floats

# A row that starts from its last weights takes a step or two, so only this many are worth a block.
_WARM_ROWS = 2048
# Up to this many features, sparse rows are projected exactly, as dense ones are.
_NARROW = 256
# A working set has the support, and at least this many of the rows with the least gradient.
_ENTERING = 32
# Dense rows use one if there are more than so many.
_MANY_ROWS = 2**15
# More steps than this gain less than a new iteration does, which also moves the points.
_GRADIENT_STEPS = 6
# Supports up to this mean size are finished exactly. They come from rows that are nearly dependent,
# on which gradient steps are slow.
_SMALL_SUPPORT = 12


def project(hull: Dictionary, targets: Targets, options: Options) -> Decomposition:
    return solve(hull, targets, options, [0.0], _WARM_ROWS)[0]


def is_wide_and_sparse(rows: Matrix) -> bool:
    return sparse.issparse(rows) and rows.shape[1] > _NARROW


class Pool:
    """Rows, of which only the `allowed` may be used. A `hull` has them as its scaled rows."""

    def __init__(self, rows: Matrix, allowed: Array, hull: Dictionary | None = None) -> None:
        self.rows, self.allowed, self._scaled_by = rows, allowed, hull
        self.lengths = np.ones(len(allowed))  # What each row has been divided by.

    def at_unit_length(self) -> "Pool":
        """Return the rows divided by their lengths. A row of zeros has no direction to offer."""
        pool = Pool(at_unit_length(self.rows), self.allowed & (self.squared_lengths > 0))
        pool.lengths = np.sqrt(self.squared_lengths.clip(1e-300))
        return pool

    @cached_property
    def squared_lengths(self) -> Floats:
        return squared_lengths(self.rows)

    @cached_property
    def _hull(self) -> Dictionary:
        return self._scaled_by or Dictionary(self.rows, allow_gram=False)

    def pick(self, chosen: Ints | list[int]) -> CSR:
        """Return the weights of archetypes that are these rows."""
        entries = (np.ones(len(chosen)), np.array(chosen, int), np.arange(len(chosen) + 1))
        return sparse.csr_matrix(entries, (len(chosen), len(self.allowed)))

    def nearest(self, points: Floats, start: CSR) -> CSR:
        """Return the weights of the points' projections, or on a working set of a step to them."""
        if is_wide_and_sparse(self.rows):
            start = self._step_towards(points, start)
            if start.nnz > _SMALL_SUPPORT * len(points):
                return start
        elif isinstance(self.rows, ScaledRows) or len(self.allowed) > _MANY_ROWS:
            working = np.union1d(self._working_sets(points, start)[0], start.indices)
            few = Pool(self.rows[working], self.allowed[working])
            return spread(few.projected(points, start[:, working]), working, len(self.allowed))
        return self.projected(points, start)

    def projected(self, points: Floats, start: CSR | None) -> CSR:
        if self._scaled_by:
            points = self._hull.scaling.origin + self._hull.scaling.unit * points
        allowed = None if self.allowed.all() else np.tile(self.allowed, (len(points), 1))
        return project(self._hull, Targets(points, start, allowed=allowed), Options()).weights

    def _working_sets(self, points: Floats, start: CSR) -> tuple[Ints, Floats]:
        """Return each point's support and its rows of least gradient, and the whole gradient."""
        gradient = (self.rows @ (as_floats(combined(start, self.rows)) - points).T).T
        priority = np.add(gradient, np.where(self.allowed, 0, np.inf), order="C")
        priority[start.nonzero()] = -np.inf
        size = min(np.diff(start.indptr).max() + _ENTERING, self.allowed.sum())
        return np.argpartition(priority, size - 1, axis=1)[:, :size], gradient

    def _step_towards(self, points: Floats, start: CSR) -> CSR:
        (working, gradient), weights = self._working_sets(points, start), start.toarray()
        (count, size), n_features, rows = working.shape, points.shape[1], self.rows
        # Each working set gets columns of its own, so that one product serves all archetypes.
        taken = rows[working.ravel()]
        shift = np.repeat(np.arange(count) * n_features, np.diff(taken.indptr[::size]))
        entries = (taken.data, taken.indices + shift, taken.indptr)
        blocks = sparse.csr_matrix(entries, (count * size, points.size))
        here, slopes = (np.take_along_axis(each, working, axis=1) for each in (weights, gradient))
        step = 1 / self.squared_lengths[working].max(axis=1, keepdims=True).clip(1e-100)
        np.put_along_axis(weights, working, _spectral_steps(blocks, here, slopes, step), axis=1)
        return sparse.csr_matrix(weights)


def _spectral_steps(blocks: CSR, weights: Floats, gradient: Floats, step: Floats) -> Floats:
    """Lower a quadratic with the Hessian `blocks @ blocks.T`, over a simplex for each row."""
    transposed = blocks.T
    for _ in range(_GRADIENT_STEPS):
        direction = _on_simplex(weights - step * gradient) - weights
        change = (blocks @ (transposed @ direction.ravel())).reshape(weights.shape)
        slope, curvature, length = (direction * [gradient, change, direction]).sum(2, keepdims=True)
        curvature = np.maximum(curvature, 1e-300)
        share = np.clip(-slope, 0, curvature) / curvature  # The exact line search.
        weights, gradient = weights + share * direction, gradient + share * change
        step = np.minimum(length / curvature, 1e6 * step)
    return weights / weights.sum(axis=1, keepdims=True)


def _on_simplex(points: Floats) -> Floats:
    """Project each row on the simplex, by sorting (Held, Wolfe and Crowder, 1974)."""
    sums = np.cumsum(np.sort(points, axis=1)[:, ::-1], axis=1)
    level = np.max((sums - 1) / np.arange(1, points.shape[1] + 1), axis=1, keepdims=True)
    return np.maximum(points - level, 0)
