"""Which rows become archetypes: at the start, and in a move out of a local minimum."""

import numpy as np
from numpy.random import RandomState
from scipy import sparse

from skcara._archetypes.alternation import Alternation, Model
from skcara._archetypes.pool import Pool, project
from skcara._engine import Targets
from skcara._hulls import Dictionary
from skcara._typing import Floats, Ints
from skcara._validation import Options, as_floats

# So many rows with large errors are tried as an archetype's new place, each on so many others.
_CANDIDATES, _TEST_ROWS = 32, 512
# The odds of a row without loss. The hull may hold every row, and then any of them will do.
_LEAST_ODDS = 1e-100


def furthest_sum(problem: Alternation, count: int, rng: RandomState) -> Model:
    """Pick rows whose distances to the archetypes so far have the greatest sum.

    After Mørup and Hansen (2012). The random first row only gives a direction, and is not kept.
    """
    pool = problem.pool()

    def distances(point: Floats) -> Floats:
        squares = pool.squared_lengths + point @ point - 2 * (pool.rows @ point)
        return np.where(pool.allowed, np.sqrt(np.maximum(squares, 0)), -np.inf)

    first = as_floats(pool.rows[problem.sample.draw(rng, 1, pool.allowed)])[0]
    sums = sum(map(distances, problem.fixed), np.zeros(len(pool.allowed)))
    chosen: list[int] = []
    while len(chosen) < count:
        chosen.append(int(np.argmax(sums if chosen else sums + distances(first))))
        sums += distances(as_floats(pool.rows[chosen[-1:]])[0])
        sums[chosen[-1]] = -np.inf
    return _on_rows(problem, pool, chosen)


def aa_plus_plus(problem: Alternation, count: int, rng: RandomState) -> Model:
    """Draw rows in proportion to their loss under the archetypes so far.

    After Mair and Sjölund (2024).
    """
    pool = problem.pool()
    chosen: list[int] = []
    while len(chosen) < count:
        losses = _on_rows(problem, pool, chosen).losses if chosen or problem.n_fixed else 1.0
        odds = (losses + _LEAST_ODDS) * pool.allowed
        odds[chosen] = 0.0
        chosen.append(int(problem.sample.draw(rng, 1, odds)[0]))
    return _on_rows(problem, pool, chosen)


STARTS = {"aa++": aa_plus_plus, "furthest_sum": furthest_sum}


def from_points(problem: Alternation, points: Floats) -> Model:
    """Start from the projections of points on the rows' hull.

    Repairs that follow the points suit a refit. But they would keep points that lie outside the
    data where they are, so the first repairs are tried too.
    """
    first = problem.pool()
    if not len(points):
        return _on_rows(problem, first, [])
    distances = first.squared_lengths[:, None] - 2 * (first.rows @ points.T)
    distances[~first.allowed] = np.inf
    given = problem.model(first.pick(distances.argmin(axis=0)), points)
    pools = dict.fromkeys([problem.pool(given, exploring=True), first])
    starts = (problem.moved(given._replace(codes=None, huber=None), 0.0, pool) for pool in pools)
    return min(starts, key=lambda start: start.loss)


def relocated(problem: Alternation, model: Model, rank: int, rng: RandomState) -> Model:
    """Move the archetype of this rank, from the least useful up, to the row that promises most."""
    leaving = np.argsort(_removal_costs(problem, model)[problem.n_fixed :], kind="stable")[rank]
    pool = problem.pool(model, exploring=True)
    row = _most_promising_row(problem, pool, model, rng)
    return _replaced(problem, model, np.array([leaving]), pool, np.array([row]))


def resampled(problem: Alternation, model: Model, rng: RandomState) -> Model:
    """Move about half of the archetypes, picked at random, to rows drawn by their loss."""
    count, pool = model.weights.shape[0], problem.pool(model, exploring=True)
    leaving = rng.permutation(count)[: (count + rng.randint(2)) // 2 or 1]
    rows = problem.sample.draw(rng, len(leaving), (model.losses + _LEAST_ODDS) * pool.allowed)
    return _replaced(problem, model, leaving, pool, rows)


def _replaced(problem: Alternation, model: Model, leaving: Ints, pool: Pool, rows: Ints) -> Model:
    staying = np.delete(np.arange(model.weights.shape[0]), leaving)
    weights = sparse.vstack([model.weights[staying], pool.pick(rows)], format="csr")
    free = np.vstack([model.archetypes[problem.n_fixed + staying], as_floats(pool.rows[rows])])
    return problem.model(weights, free, model._replace(codes=None))


def _on_rows(problem: Alternation, pool: Pool, chosen: list[int]) -> Model:
    return problem.model(pool.pick(chosen), pool.rows[chosen])


def _removal_costs(problem: Alternation, model: Model) -> Floats:
    """Return the rise in the loss if each archetype were replaced by its projection on the rest."""
    Z, slopes = model.archetypes, problem.slopes(model)
    lost = Z - project(Dictionary(Z), Targets(Z, leave_one_out=True), Options()).weights @ Z
    return np.sum(lost * (slopes.curvature[:, None] * lost + 2 * slopes.descent), axis=1)


def _most_promising_row(problem: Alternation, pool: Pool, model: Model, rng: RandomState) -> int:
    """Return the row that removes most loss, if each approximation moves straight towards it.

    Rows are drawn by their share of the loss, so each counts by the share of its own that goes.
    For a row x, its approximation y and a candidate c, only products are formed: x may be sparse.
    """
    drawn = problem.sample.draw(rng, _TEST_ROWS, (model.losses + _LEAST_ODDS) * pool.allowed)
    X, Z, A = pool.rows[drawn], model.archetypes, model.codes[drawn].toarray()
    xz, xx = X @ Z.T, pool.squared_lengths[drawn, None]
    xy, yy = (np.sum(A * products, axis=1, keepdims=True) for products in (xz, A @ (Z @ Z.T)))
    errors = np.maximum(xx - 2 * xy + yy, _LEAST_ODDS)
    xc, yc = as_floats(X @ X[:_CANDIDATES].T), A @ xz[:_CANDIDATES].T
    slope = xc - yc - xy + yy  # ⟨x − y, c − y⟩
    # ‖c − y‖² is at least the candidate's own error, since y is in the hull.
    length = np.maximum(xx[:_CANDIDATES].T - 2 * yc + yy, errors[:_CANDIDATES].T)
    step = np.clip(slope / length, 0, 1)
    return int(drawn[np.sum(step * (2 * slope - step * length) / errors, axis=0).argmax()])
