"""The number of archetypes: the largest that another half of the rows reproduces.

Each candidate is fitted on both halves, both models code all rows, and their archetypes are matched
by the correlation of their weights. Weights compare in any units and under every option.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from skcara._archetypes.sample import distinct_rows
from skcara._runtime import progress_bar, run_tasks
from skcara._typing import Array, Floats, Matrix
from skcara._validation import warn

# The least agreement that counts. `benchmarks/selection.py` measures how often the choice is right.
REPRODUCED = 0.85
# The median of three splits is not swayed by one poor local minimum.
_N_SPLITS = 3
# A half of this many rows still has 20 of a type that makes up 1%.
_MOST_ROWS = 4096
_AUTO_MOST = 10

# Takes a number of archetypes, a seed, rows, and weights to fit with and to test with. Returns the
# convex weights of all rows, and the share of the variance explained in the test.
Refit = Callable[[int, int, Matrix, Floats, Floats], tuple[Floats, float]]


def choose(
    refit: Refit, given: Any, X: Matrix, weights: Floats, n_fixed: int, settings: Any
) -> tuple[int, dict[str, Array]]:
    """Return the choice and its table. `settings` are the generator, `n_jobs` and `verbose`."""
    rng, n_jobs, verbose = settings
    rows, weights = _distinct_rows(X, weights, rng)
    candidates = _candidates(given, len(weights), n_fixed)
    halves = (rng.permutation(len(weights)) % 2 == 0 for _ in range(_N_SPLITS))
    splits = [(is_first, rng.randint(2**31 - 1, size=2)) for is_first in halves]
    tasks = [(refit, k, rows, weights, n_fixed, split) for k in candidates for split in splits]
    found = []
    with (
        progress_bar(verbose, 2 * len(tasks), " fits") as advance,
        run_tasks(_compare_halves, tasks, len(tasks), n_jobs) as done,
    ):
        for result in done:
            found.append(result)
            advance(2)
    agreement, explained = np.median(np.reshape(found, (-1, _N_SPLITS, 2)), axis=1).T
    reproduced = candidates[agreement >= REPRODUCED]
    if not len(reproduced):
        warn(
            f"Another half of the rows reproduces none of n_archetypes={candidates.tolist()}: the "
            f"best agreement is {agreement.max():.2f}, and {REPRODUCED} is needed. The smallest "
            "was fitted, but its archetypes may be chance. See selection_, and try other "
            "candidates, more rows, or robust=True if there are outliers."
        )
    table = {"n_archetypes": candidates, "explained": explained, "agreement": agreement}
    return int(reproduced.max(initial=candidates[0])), table


def _distinct_rows(X: Matrix, weights: Floats, rng: np.random.RandomState) -> tuple[Matrix, Floats]:
    """Merge equal rows, which would agree with themselves across halves, and sample if many."""
    at, mass, *_ = distinct_rows(X, weights)
    mean = weights.sum() / len(at)
    if len(at) > _MOST_ROWS:  # Priority sampling (Duffield, Lund and Thorup, 2007).
        priorities = mass / (1 - rng.random_sample(len(at)))
        *kept, first_out = np.argsort(-priorities)[: _MOST_ROWS + 1]
        at, mass = at[kept], np.maximum(mass[kept], priorities[first_out])
    return X[at], mass / mass.mean() * mean


def _candidates(given: Any, n_rows: int, n_fixed: int) -> Array:
    most = n_fixed + n_rows // 2
    if isinstance(given, str):
        given = range(max(min(2, most), n_fixed), min(max(_AUTO_MOST, n_fixed + 2), most) + 1)
    if n_rows < 2 or max(given) > most:
        raise ValueError(
            f"To choose n_archetypes, each half of the rows must have a row for each archetype, "
            f"but X has n_samples={n_rows} distinct rows. Give an integer, or smaller candidates."
        )
    return np.unique(given)


def _compare_halves(
    refit: Refit, count: int, rows: Matrix, weights: Floats, n_fixed: int, split: Any, _: Any
) -> tuple[float, float]:
    """Return the least matched correlation, and the variance explained in the other half."""
    (is_first, seeds), mass = split, weights / weights.sum()
    one, other = weights * is_first, weights * ~is_first
    fits = refit(count, seeds[0], rows, one, other), refit(count, seeds[1], rows, other, one)
    explained = (fits[0][1] + fits[1][1]) / 2
    if count in (1, n_fixed):  # There is nothing to disagree on.
        return 1.0, explained
    centred = [np.sqrt(mass)[:, None] * (W - mass @ W)[:, n_fixed:] for W, _ in fits]
    first, second = (W / np.linalg.norm(W, axis=0).clip(1e-12) for W in centred)
    correlations = (first.T @ second).clip(-1, 1)
    return correlations[linear_sum_assignment(correlations, maximize=True)].min(), explained
