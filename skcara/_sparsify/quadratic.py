"""A quadratic model of one target's error, over a pool of promising atoms. At p = 2 it is exact."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._hulls import Hull
from skcara._hulls.terms import Terms
from skcara._machine.memory import require_factors
from skcara._sparsify.exchange import Tableau
from skcara._typing import Array, Floats, Ints

# A move costs the square of the pool's size.
_LEAST_POOL, _MOST_OUTSIDERS = 96, 512
# The norms 1 and ∞ have no curvature to model, so the nearest p in this range stands in.
_LEAST_P, _GREATEST_P = 1.2, 12.0
# For p > 2 a small entry has no curvature yet, but an exchange may make it large. So each feature
# gets this share of the mean on top. For p < 2, entries count as at least this share of the mean.
_CAUTION, _LEAST_ENTRY = 0.03, 0.1


class Quadratic(NamedTuple):
    """The tableau of 1 + error² / `scale`. It is `complete` if no atom was left out."""

    tableau: Tableau
    scale: float
    complete: bool

    def value(self, error: float) -> float:
        """Return the tableau's value at a support with this error, for p = 2."""
        return 1 / (1 + error**2 / self.scale)


def fit_quadratic(
    hull: Hull, p: float, target: Floats, residual: Floats, support: Ints, terms: Terms
) -> Quadratic:
    """Model the error near the point of this support whose residual is given."""
    rows, squared_norms = hull.known_atoms()
    if terms.stretched:
        rows = rows @ sparse.diags(terms.stretch[0])
        squared_norms = np.ravel((rows.power(2) if sparse.issparse(rows) else rows**2).sum(axis=1))
    allowed = np.full(rows.shape[0], not terms.only)
    allowed[terms.listed[slice(*terms.spans.ravel()) if len(terms.spans) else slice(0)]] = (
        terms.only
    )
    metric, slope = _derivatives(residual, p)
    rankings = rows @ slope, squared_norms - 2 * (rows @ target)
    pool = _pool(support, tuple(np.where(allowed, each, np.inf) for each in rankings), allowed)
    complete = len(pool) >= allowed.sum()
    require_factors(2, len(pool))
    rows, centre = rows[pool], target + residual - slope / metric
    if sparse.issparse(rows):
        along = rows @ (metric * centre)
        matrix = (rows.multiply(metric) @ rows.T).toarray() - along - along[:, None]
        matrix += metric @ centre**2
    else:
        rows = (rows - centre) * np.sqrt(metric)
        matrix = rows @ rows.T
    scale = max(matrix.diagonal().mean(), 1e-300)
    # The constant makes the matrix definite on affinely independent atoms.
    return Quadratic(Tableau.of(matrix / scale + 1, pool, len(support)), scale, complete)


def _derivatives(residual: Floats, p: float) -> tuple[Floats, Floats]:
    """Return the curvature of each feature, with a mean of 1, and the gradient on that scale."""
    largest = np.abs(residual).max()
    if p == 2 or largest == 0:
        return np.ones(len(residual)), residual
    p = min(max(p, _LEAST_P), _GREATEST_P)
    entries = np.abs(residual) / largest
    secant = np.maximum(entries, _LEAST_ENTRY * entries.mean()) ** (p - 2)
    metric = (p - 1) * (secant + _CAUTION * secant.mean()) if p > 2 else secant
    return metric / metric.mean(), secant * residual / metric.mean()


def _pool(support: Ints, rankings: tuple[Floats, ...], allowed: Array) -> Ints:
    """Return the support, and then by turns the lowest atoms of each ranking."""
    count = max(_LEAST_POOL, len(support) + min(4 * len(support), _MOST_OUTSIDERS))
    ranked = np.column_stack([_lowest(ranking, count) for ranking in rankings]).ravel()
    atoms = np.concatenate([support, ranked[allowed[ranked]]])
    return atoms[np.sort(np.unique(atoms, return_index=True)[1])[:count]].astype(np.int64)


def _lowest(values: Floats, count: int) -> Ints:
    """Return the positions of the `count` lowest values, lowest first."""
    chosen = np.argpartition(values, min(count, len(values)) - 1)[:count]
    return chosen[np.argsort(values[chosen], kind="stable")]
