"""One run, in stages: search on a sample, descend on all rows, and end on the problem as given.

Most iterations go into moves that fail, and a sample shows that as well as all rows do. Large rows
take the first two stages on their principal components. A small table has only the last stage.
"""

from typing import Any

import numpy as np
from numpy.random import RandomState
from sklearn.utils.extmath import randomized_svd

from skcara._archetypes.alternation import Alternation, Model
from skcara._archetypes.rows import batches, combined, spread
from skcara._archetypes.search import Descent, Limits, finish, search
from skcara._archetypes.seeding import STARTS, from_points
from skcara._typing import CSR, Floats, Ints
from skcara._validation import as_floats

# A sample has so many rows for each archetype, and for no fewer archetypes than this.
_SAMPLE_ROWS, _LEAST_SAMPLE = 256, 16
# Each sample is so many times as large as the last, while it is this many times smaller than all.
_GROWTH, _LEAST_SAVING = 8, 4
# Archetypes lie in its hull, so a sample also has the rows that are extreme in so many directions.
_DIRECTIONS = 128
# There are so many principal components for each archetype, and no fewer than this. They are
# found from so many rows.
_COMPONENTS, _LEAST_COMPONENTS, _COMPONENT_ROWS = 3, 48, 2048
# A later stage starts near its minimum, so its thresholds and penalty need only so many steps.
_LATER_CALIBRATION = 2


def run(
    problem: Alternation, init: str | Floats, count: int, limits: Limits, rng: RandomState
) -> tuple[Descent, bool]:
    """Return the last descent, and whether it settled. `init` names a start, or has its points."""
    limits, free = limits.suited_to(count, problem.fixed.shape[1]), slice(problem.n_fixed, None)
    basis = _components(problem, count, rng)
    reduced = problem if basis is None else problem.projected(basis)
    if isinstance(init, str):
        n_free = min(count - problem.n_fixed, int(reduced.pool().allowed.sum()))
        start = STARTS[init](reduced, n_free, rng)
    else:
        start = from_points(reduced, init if basis is None else init @ basis.T)

    size = _SAMPLE_ROWS * max(count, _LEAST_SAMPLE)
    if is_sampled := len(start.losses) > _LEAST_SAVING * size and count > problem.n_fixed:
        model = _on_samples(reduced, start, size, limits, rng)
        best = _descent(reduced, model, model.weights, model.archetypes[free], limits)
    else:
        best = search(reduced, start, limits, rng)

    if basis is not None:
        best.settle(limits.rough_tol, limits.max_iter)
        pool, points = problem.pool(), best.model.archetypes[free] @ basis
        weights = pool.nearest(points, best.model.weights)
        best = _descent(problem, best.model, weights, combined(weights, pool.rows), limits)
    is_small = basis is None and not is_sampled
    return best, finish(best, limits, polish=is_small and limits.max_no_improvement > 0)


def _on_samples(problem: Alternation, start: Model, size: int, limits: Limits, rng: Any) -> Model:
    """Search on a sample, and descend on larger ones. The result's weights are on all rows."""
    odds, n_rows, model = _odds(problem, start), len(start.losses), start
    extremes = _extremes(problem, problem.sample.draw(rng, _DIRECTIONS, odds))
    while _LEAST_SAVING * size < n_rows:
        sample = problem.sample.coreset(rng, size, odds, np.r_[model.weights.indices, extremes])
        few = problem.on(sample, f"a sample of {len(sample.mass):,} rows")
        given = model.weights[:, sample.positions], model.archetypes[problem.n_fixed :]
        if model is start:
            best = search(few, few.continued(model, *given), limits, rng)
        else:
            (best := _descent(few, model, *given, limits)).settle(limits.tol, limits.max_iter)
        model = best.model._replace(weights=spread(best.model.weights, sample.positions, n_rows))
        size *= _GROWTH
    return model


def _descent(problem: Alternation, last: Model, B: CSR, free: Floats, limits: Limits) -> Descent:
    start = problem.recalibrated(problem.continued(last, B, free), _LATER_CALIBRATION)
    return Descent(problem, start, limits.effort)


def _components(problem: Alternation, count: int, rng: RandomState) -> Floats | None:
    """Return orthonormal rows that span the fixed archetypes and the main principal components."""
    sample, pool = problem.sample, problem.pool()
    size = max(_COMPONENTS * count, _LEAST_COMPONENTS)
    if not (sample.is_large and problem.is_nearly_plain) or 2 * size > min(pool.rows.shape):
        return None
    odds = pool.squared_lengths + sample.mass @ pool.squared_lengths
    drawn = sample.draw(rng, _COMPONENT_ROWS, odds)
    rows = pool.rows[drawn] * (pool.lengths[drawn] / np.sqrt(odds[drawn]))[:, None]
    components = randomized_svd(rows, size, n_iter=2, random_state=rng)[2]
    return np.linalg.qr(np.vstack([problem.fixed, components]).T)[0].T


def _odds(problem: Alternation, start: Model) -> Floats:
    """Draw rows evenly, by their squared distance from the mean and by their loss, in thirds."""
    pool, mass = problem.pool(), problem.sample.mass * problem.pool().allowed
    mean = mass @ pool.rows / mass.sum()
    distances = (pool.squared_lengths - 2 * (pool.rows @ mean) + mean @ mean).clip(0)
    distances, losses = (each / (mass @ each or 1.0) for each in (distances, start.losses))
    return 1 + pool.allowed * (distances + losses)


def _extremes(problem: Alternation, drawn: Ints) -> Ints:
    """Return the allowed rows that lie farthest in the directions of these from their mean."""
    pool, found, heights = problem.pool(), [], []
    directions = as_floats(pool.rows[drawn])
    directions = directions - directions.mean(axis=0)
    for at in batches(len(pool.allowed), len(directions)):
        scores = directions @ pool.rows[at].T
        scores[:, ~pool.allowed[at]] = -np.inf
        found.append(at.start + scores.argmax(axis=1))
        heights.append(scores[np.arange(len(scores)), found[-1] - at.start])
    return np.array(found)[np.argmax(heights, axis=0), np.arange(len(directions))]
