"""Refinement at p ≠ 2 by sequential quadratic models, each of which holds near one point.

The targets of a batch go through rounds in lockstep. In each, a search on the model proposes
supports, the fully-corrective rule measures the likeliest in the true norm, and the best of those
is where the next model is made. So a poor model can cost time, but never the guarantee.
"""

from typing import Any, NamedTuple

import numpy as np

from skcara._numba import compiled, set_scaled
from skcara._objectives import row_norms
from skcara._solvers import ROUNDING, Goal, in_use
from skcara._solvers.rule import Iterates
from skcara._solvers.solver import corrective_rule
from skcara._sparsify.batch import Batch, Pools, Resume
from skcara._sparsify.quadratic import Quadratics, count_rows, measure
from skcara._sparsify.tabu import Proposals, TabuSearch, begin, search_size
from skcara._typing import Array, Floats, Ints

# The norms 1 and ∞ have no curvature to model, so the nearest p in this range stands in.
_LEAST_P, _GREATEST_P = 1.2, 12.0
# For p > 2 a small entry has no curvature yet, but an exchange may make it large. So each feature
# gets this share of the mean on top. For p < 2, entries count as at least this share of the mean.
_CAUTION, _LEAST_ENTRY = 0.03, 0.1
# A search that has stopped improving is perturbed: it takes more atoms for a round, and then drops
# as many. These are the extra atoms in each round since the last improvement, for every so many
# atoms of the support.
_EXTRAS, _ATOMS_PER_EXTRA = np.array([0, 6, 0, 2, 0, 4, 0, 12, 0]), 40
# In a smooth norm, the n-th perturbation is tried only if the error is above the passing error
# by at most this share of the slack, over n.
_NEAR_MISS = 0.5
# The most rounds in which one target may find no answer that passes. It bounds the time.
_MOST_MISSES = 32
# The supports that a search proposes, and those that are measured in a smooth norm and in others.
_PROPOSED, _MEASURED, _MOST_MEASURED = 12, 2, 6
# A search ends after this many moves without a record.
_MOVES_AN_ATOM, _MOST_MOVES = 5, 40


class Trials(NamedTuple):
    """A measured support for each target."""

    support: Ints
    weights: Floats
    size: Ints
    residual: Floats
    error: Floats


class _Schedule(NamedTuple):
    """The size that each target tries next, and when it gives up. A hit is a new passing answer."""

    stride: Ints  # The atoms to drop at once. It doubles with each hit until the first miss.
    best_error: Floats  # The least that was measured at the current size.
    n_idle: Ints  # The rounds since that error fell. It indexes _EXTRAS.
    n_misses: Ints  # The rounds with no hit, perturbations apart.

    @classmethod
    def start(cls, count: int) -> "_Schedule":
        none = np.zeros(count, np.int64)
        return cls(none + 1, np.full(count, np.inf), none, none)

    def next_size(self, batch: Batch, min_size: int, max_atoms: int) -> Ints:
        halfway = (batch.size + min_size - 1) // 2
        return np.where(batch.passes, np.maximum(batch.size - self.stride, halfway), max_atoms)

    def goes_on(self, batch: Batch) -> Array:
        going = (self.n_idle < len(_EXTRAS)) & (self.n_misses < _MOST_MISSES)
        if not _is_modelled_directly(batch.block.options.p):
            return going
        passing, n_perturbed = batch.passing_error, (self.n_idle + 1) // 2
        slack = passing - batch.answers.lower_bound[batch.rows]
        is_near = self.best_error - passing <= _NEAR_MISS * slack / np.maximum(n_perturbed, 1)
        return going & (is_near | (n_perturbed == 0) | ~batch.passes)

    def after(self, is_hit: Array, error: Floats) -> "_Schedule":
        counts, changes_size = _EXTRAS[self.n_idle] == 0, is_hit | (self.stride > 1)
        improved = counts & (error < self.best_error * (1 - 1e-9))
        best_error = np.where(changes_size, np.inf, np.where(improved, error, self.best_error))
        n_idle = np.where(changes_size | improved, 0, self.n_idle + 1)
        n_misses = self.n_misses + (counts & ~is_hit)
        return _Schedule(np.where(n_misses == 0, 2 * self.stride, 1), best_error, n_idle, n_misses)


def bytes_for(size: int, n_features: int) -> int:
    """Return the memory that it takes to measure one target's proposals."""
    return 8 * _MOST_MEASURED * (10 * n_features + (size + size // 3 + 16) ** 2)


def shrink(batch: Batch, goal: Goal) -> Array:
    """Give each answer that passes fewer atoms, and each other answer a lower error.

    Return which are proved the best. Few are, as only single atoms are searched exhaustively.
    """
    needs_two, min_size = np.zeros(len(batch.rows), bool), batch.min_size
    if batch.block.hull.is_listed and not batch.has_origin:
        nearest = _nearest(batch)
        _keep_better(batch, nearest, goal.max_atoms)
        if goal.max_atoms == 1:
            return np.ones(len(batch.rows), bool)
        needs_two, min_size = nearest.error > batch.failing_error, 2
    if (improvable := (batch.size > min_size) | ~batch.passes).any():
        _run_rounds(batch.take(improvable), goal, min_size)
    shortest = (batch.size <= batch.min_size + needs_two) & batch.passes
    return shortest & (np.maximum(batch.size, batch.min_size) < goal.max_atoms)


def _nearest(batch: Batch) -> Trials:
    hull, p, size = batch.block.hull, batch.block.options.p, np.ones(len(batch.rows), np.int64)
    atoms = hull.nearest(batch.per_target.apply(batch.targets), p, batch.per_target)
    residuals = batch.per_target.apply(hull.dense_rows(atoms) - batch.targets)
    return Trials(atoms[:, None], np.ones((len(size), 1)), size, residuals, row_norms(residuals, p))


def _run_rounds(batch: Batch, goal: Goal, min_size: int) -> None:
    """Model, propose, measure and keep the better support, until every target has given up."""
    answers, used = batch.answers, (batch.rows, slice(batch.size.max()))
    current = _correct(batch, goal, answers.support[used], answers.weights[used], batch.size)
    _keep_better(batch, current, goal.max_atoms)
    pools, schedule = batch.pools(), _Schedule.start(len(batch.rows))
    while True:
        size = schedule.next_size(batch, min_size, goal.max_atoms)
        if not (going := (size >= min_size) & schedule.goes_on(batch)).any():
            return
        batch, size = batch.take(going), size[going]
        current, pools, schedule = (_take(each, going) for each in (current, pools, schedule))

        models = _local_models(batch, pools, current)
        extras = _EXTRAS[schedule.n_idle] * np.maximum(size // _ATOMS_PER_EXTRA, 1)
        size = np.minimum(size + extras, count_rows(pools.mask))
        enough = np.where(extras == 0, batch.passing_error, np.inf)
        current = _correct(batch, goal, *_propose(batch, models, current, size, enough))
        is_hit = _keep_better(batch, current, goal.max_atoms)
        schedule = schedule.after(is_hit & (current.error <= batch.passing_error), current.error)


def _take(arrays: Any, rows: Array) -> Any:
    """Return these rows of each array in a named tuple."""
    return arrays._make(array[rows] for array in arrays)


def _is_modelled_directly(p: float) -> bool:
    """Whether the model is made in the true norm, so that its errors are close to the true ones."""
    return _LEAST_P <= p <= _GREATEST_P


def _keep_better(batch: Batch, trials: Trials, max_atoms: int) -> Array:
    """Of answers that pass, the shorter wins. Otherwise the error must fall, beyond rounding."""
    new, old = (np.where(x.error <= batch.passing_error, x.size, np.inf) for x in (trials, batch))
    is_lower = trials.error < batch.error - ROUNDING * (1 + batch.error)
    better = (trials.size <= max_atoms) & ((new < old) | ((new == old) & is_lower))
    rows = batch.rows[better]
    batch.answers.put(rows, trials.support[better], trials.weights[better], trials.size[better])
    batch.answers.error[rows] = trials.error[better]
    return better


def _derivatives(residuals: Floats, p: float) -> tuple[Floats, Floats]:
    """Return the curvature of each feature, with a mean of 1, and the gradient on that scale."""
    p, entries = min(max(p, _LEAST_P), _GREATEST_P), np.abs(residuals) + 1e-150
    entries /= entries.max(axis=1, keepdims=True)
    secants = np.maximum(entries, _LEAST_ENTRY * entries.mean(axis=1, keepdims=True)) ** (p - 2)
    metrics = secants
    if p > 2:
        metrics = (p - 1) * (secants + _CAUTION * secants.mean(axis=1, keepdims=True))
    scale = metrics.mean(axis=1, keepdims=True)
    return metrics / scale, secants * residuals / scale


def _local_models(batch: Batch, pools: Pools, current: Trials) -> Quadratics:
    """Return the models at the current residuals. A pool that was cut is chosen again for them."""
    metrics, slopes = _derivatives(current.residual, batch.block.options.p)
    mask, is_cut = pools
    if is_cut.any():
        part = batch.take(is_cut)
        mask[is_cut] = part.pools(part.heights(slopes[is_cut])).mask
        held = in_use(current.support, current.size)
        mask[np.nonzero(held)[0], current.support[held]] = True
    offsets = current.residual - slopes / metrics  # From each target to its model's minimum.
    feature_scale = batch.feature_scale
    centres = batch.targets + offsets / np.where(feature_scale > 1e-100, feature_scale, 1.0)
    return batch.quadratics(mask)._replace(centres=centres, metrics=metrics * feature_scale**2)


def _propose(
    batch: Batch, models: Quadratics, current: Trials, sizes: Ints, enough: Floats
) -> tuple[Array, ...]:
    """Return the likeliest supports of these sizes, in as many rows for each target.

    One whose error is `enough` at the model's weights is the only one. The other rows stay empty.
    """
    p = batch.block.options.p
    search = TabuSearch.empty(models, max(sizes.max(), current.size.max()), _PROPOSED)
    n_measured = _MEASURED if _is_modelled_directly(p) else _MOST_MEASURED
    out = Proposals.empty(n_measured * len(sizes), sizes.max())
    batch.run(_propose_rows, search, models, current, (sizes, enough, p), out)
    return out.support, out.weights, out.size


@compiled
def _propose_rows(
    search: TabuSearch, models: Quadratics, now: Trials, aims: Any, out: Proposals, resume: Resume
) -> int:
    """Search each model, and rank its proposals by their true errors, which beat its values."""
    (sizes, enough, p), (first, paused) = aims, resume
    support, weights, size, value = search.proposals
    search.model.header[0].spent, share = 0, len(out.size) // len(sizes)
    for at in range(first, len(sizes)):
        if at > first or not paused:
            begin(search, models, at, now.support[at, : now.size[at]])
        if not search_size(search, sizes[at], np.inf, min(_MOVES_AN_ATOM * sizes[at], _MOST_MOVES)):
            return at
        for i in range(len(value)):
            if value[i] > 0:
                value[i] = 1 / measure(search.model, support[i], weights[i], size[i], p)
        for row in range(share * at, share * (at + 1)):
            best = 0
            for i in range(len(value)):
                best = i if value[i] > value[best] else best
            if value[best] == 0:
                break
            out.size[row] = size[best]
            set_scaled(1.0, weights[best], out.weights[row], size[best])
            for i in range(size[best]):
                out.support[row, i] = support[best, i]
            if 1 / value[best] <= enough[at]:
                break
            value[best] = 0.0
    return len(sizes)


def _correct(batch: Batch, goal: Goal, support: Ints, weights: Floats, size: Ints) -> Trials:
    """Correct the weights of each support in the true norm, and return each target's best."""
    block, share = batch.block, len(size) // len(batch.rows)
    filled = np.flatnonzero(size)
    owner, width = filled // share, support.shape[1]
    targets = batch.per_target.apply(batch.targets)[owner]
    start = support[filled], weights[filled], size[filled]
    iterates = Iterates.at(batch.rows[owner], targets, *start)
    p, one_correction = block.options.p, goal._replace(path_independent=False)
    corrector = corrective_rule(p)(block, one_correction, iterates, p)
    corrector.make_room(width + 1)
    corrector.start(iterates, iterates.idle)
    best = np.lexsort((iterates.error, owner))[np.searchsorted(owner, np.arange(len(batch.rows)))]
    used = (np.arange(width) < iterates.size[best, None]) & (iterates.weights[best] > 0)
    order = best[:, None], np.argsort(~used, axis=1, kind="stable")
    found = iterates.support[order], iterates.weights[order], used.sum(axis=1, dtype=np.int64)
    return Trials(*found, iterates.residual[best], iterates.error[best])
