"""One run, in stages: search on a sample, descend on all rows, and end on the problem as given.

Most iterations go into moves that fail, and a sample shows that as well as all rows do. Large rows
take the first two stages on their principal components. A small table has only the last stage.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import RandomState
from sklearn.utils.extmath import randomized_svd

from skcara._archetypes.alternation import Alternation, Model
from skcara._archetypes.rows import batches
from skcara._archetypes.sample import Sample
from skcara._archetypes.search import Descent, Limits, finish, search
from skcara._archetypes.seeding import STARTS, from_points
from skcara._typing import Floats, Ints
from skcara._validation.arrays import as_floats

# A sample has so many rows for each archetype, and for no fewer archetypes than this.
_SAMPLE_ROWS, _LEAST_SAMPLE = 256, 16
# It also has the rows that are extreme in this many directions. Archetypes must lie in its hull.
_DIRECTIONS = 128
# There are so many principal components for each archetype, and no fewer than this. They are
# found from so many rows.
_COMPONENTS, _LEAST_COMPONENTS, _COMPONENT_ROWS = 3, 48, 2048
# A later stage starts near its minimum, so its thresholds and penalty need only so many steps.
_LATER_CALIBRATION = 2


def run(
    problem: Alternation,
    init: str | Floats,
    count: int,
    limits: Limits,
    rng: RandomState,
    report: Callable[[str, float], None],
) -> tuple[Descent, bool]:
    """Return the last descent of `count` archetypes, and whether it settled.

    `init` names a start, or has its points. `report` hears of the stage and its least loss.
    """
    limits, free = limits.suited_to(count, problem.fixed.shape[1]), slice(problem.n_fixed, None)
    basis = _components(problem, count, rng)
    reduced = problem if basis is None else problem.projected(basis)
    _announce(reduced, "all rows" if basis is None else "principal components", report)
    if isinstance(init, str):
        n_free = min(count - problem.n_fixed, int(reduced.pool().allowed.sum()))
        start = STARTS[init](reduced, n_free, rng)
    else:
        start = from_points(reduced, init if basis is None else init @ basis.T)

    size = _SAMPLE_ROWS * max(count, _LEAST_SAMPLE)
    if is_sampled := len(start.losses) > 4 * size and count > problem.n_fixed:
        sample = _sample(reduced, start, size, rng)
        few = reduced.on(sample)
        _announce(few, f"a sample of {len(sample.mass):,} rows", report)
        model = few.continued(start, start.weights[:, sample.positions], start.archetypes[free])
        model = search(few, model, limits, rng).model
        weights = sample.spread(model.weights, len(start.losses))
        model = reduced.continued(model, weights, model.archetypes[free])
        best = Descent(reduced, reduced.recalibrated(model, _LATER_CALIBRATION), limits.effort)
    else:
        best = search(reduced, start, limits, rng)

    if basis is not None:
        best.settle(limits.tol, limits.max_iter)
        _announce(problem, "all rows and features", report)
        model = problem.continued(
            best.model, best.model.weights, best.model.archetypes[free] @ basis
        )
        model = problem.moved(model, 0.0, problem.pool(model))
        best = Descent(problem, problem.recalibrated(model, _LATER_CALIBRATION), limits.effort)
    is_small = basis is None and not is_sampled
    return best, finish(best, limits, polish=is_small and limits.max_no_improvement > 0)


def _announce(problem: Alternation, stage: str, report: Callable[[str, float], None]) -> None:
    least = math.inf

    def report_least(loss: float) -> None:
        nonlocal least
        report(stage, least := min(least, loss))

    problem.report = report_least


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


def _sample(problem: Alternation, start: Model, size: int, rng: RandomState) -> Sample:
    """Draw rows evenly, by their squared distance from the mean and by their loss, in thirds."""
    sample, pool = problem.sample, problem.pool()
    mass = sample.mass * pool.allowed
    mean = mass @ pool.rows / mass.sum()
    distances = (pool.squared_lengths - 2 * (pool.rows @ mean) + mean @ mean).clip(0)
    distances, losses = (each / (mass @ each or 1.0) for each in (distances, start.losses))
    odds = 1 + pool.allowed * (distances + losses)
    directions = as_floats(pool.rows[sample.draw(rng, _DIRECTIONS, odds)]) - mean
    kept = np.r_[start.weights.indices, _extremes(problem, directions)]
    return sample.coreset(rng, size, odds, kept)


def _extremes(problem: Alternation, directions: Floats) -> Ints:
    """Return the allowed row that lies farthest along each direction."""
    pool, found, heights = problem.pool(), [], []
    for at in batches(len(pool.allowed), len(directions)):
        scores = (pool.rows[at] @ directions.T).T
        scores[:, ~pool.allowed[at]] = -np.inf
        found.append(at.start + scores.argmax(axis=1))
        heights.append(scores[np.arange(len(scores)), found[-1] - at.start])
    return np.array(found)[np.argmax(heights, axis=0), np.arange(len(directions))]
