"""Refinement at p ≠ 2 by sequential quadratic models, each of which holds near one point.

The targets of a batch go through rounds in lockstep. In each, a search on the model proposes
supports, the fully-corrective rule measures the likeliest in the true norm, and the best of those
is where the next model is made. So a poor model can cost time, but never the guarantee.
"""

from typing import NamedTuple

import numpy as np

from skcara._hulls import Dictionary
from skcara._numba.jit import compiled
from skcara._numba.vectors import set_scaled
from skcara._objectives import row_norms
from skcara._solvers.answers import in_use
from skcara._solvers.rule import Iterates
from skcara._solvers.solver import corrective_rule
from skcara._solvers.stopping import ROUNDING, Goal
from skcara._sparsify.batch import Batch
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
# In a smooth norm, the n-th perturbation is tried only if the error misses its limit by at most
# this share of the slack, over n.
_NEAR_MISS = 0.5
# The most rounds that may miss the limit for one target. It bounds the time.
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


def bytes_for(size: int, n_features: int) -> int:
    """Return the memory that it takes to measure one target's proposals."""
    return 8 * _MOST_MEASURED * (10 * n_features + (size + size // 3 + 16) ** 2)


def shrink(batch: Batch, goal: Goal) -> Array:
    """Improve the answers: to fewer atoms within the limit or, beyond it, to a lower error.

    Return which are proved the best. Few are, as only single atoms are searched exhaustively.
    """
    settled = np.zeros(len(batch.rows), bool)
    least = batch.least
    if isinstance(batch.block.hull, Dictionary) and not batch.has_origin:
        nearest = _nearest(batch)
        _keep_better(batch, nearest, goal.max_atoms)
        if goal.max_atoms == 1:
            return ~settled
        settled, least = nearest.error > batch.ceiling, 2
    if (improvable := (batch.size > least) | (batch.error > batch.limit)).any():
        _run_rounds(batch.take(improvable), goal, least)
    shortest = (batch.size <= batch.least + settled) & (batch.error <= batch.limit)
    return shortest & (np.maximum(batch.size, batch.least) < goal.max_atoms)


def _nearest(batch: Batch) -> Trials:
    hull, p, ones = batch.block.dictionary, batch.block.options.p, np.ones((len(batch.rows), 1))
    atoms = hull.nearest(batch.per_target.apply(batch.targets), p, batch.per_target)
    residuals = batch.per_target.apply(hull.dense_rows(atoms) - batch.targets)
    return Trials(
        atoms[:, None], ones, ones[:, 0].astype(np.int64), residuals, row_norms(residuals, p)
    )


def _run_rounds(batch: Batch, goal: Goal, least: int) -> None:
    answers, count = batch.answers, len(batch.rows)
    used = batch.rows, slice(batch.size.max())
    start = answers.support[used], answers.weights[used], batch.size
    current = _correct(batch, goal, *start)
    _keep_better(batch, current, goal.max_atoms)
    mask, cut = batch.pools()
    stride, (step, misses) = np.ones(count, np.int64), np.zeros((2, count), np.int64)
    record = np.full(count, np.inf)
    while True:
        fewer = np.maximum(batch.size - stride, (batch.size + least - 1) // 2)
        size = np.where(batch.error <= batch.limit, fewer, goal.max_atoms)
        going = (size >= least) & (step < len(_EXTRAS)) & (misses < _MOST_MISSES)
        if _is_modelled_directly(batch.block.options.p):
            going &= _may_reach_limit(batch, record, step)
        if not going.any():
            return
        batch, current = batch.take(going), Trials._make(part[going] for part in current)
        mask, cut, size, stride, step, misses, record = (
            part[going] for part in (mask, cut, size, stride, step, misses, record)
        )
        metrics, slopes = _derivatives(current.residual, batch.block.options.p)
        if cut.any():
            loose = batch.take(cut)
            mask[cut] = loose.pools(loose.heights(slopes[cut]))[0]
            held = in_use(current.support, current.size)
            mask[np.nonzero(held)[0], current.support[held]] = True
        models = _local_models(batch, mask, metrics, current.residual - slopes / metrics)
        sizes = np.minimum(
            size + _EXTRAS[step] * np.maximum(size // _ATOMS_PER_EXTRA, 1), count_rows(mask)
        )
        judged = _EXTRAS[step] == 0
        enough = np.where(judged, batch.limit, np.inf)
        current = _correct(batch, goal, *_propose(batch, models, current, sizes, enough))
        hit = _keep_better(batch, current, goal.max_atoms) & (current.error <= batch.limit)
        improved = judged & (current.error < record * (1 - 1e-9))
        step = np.where(hit | improved | (stride > 1), 0, step + 1)
        record = np.where(hit | (stride > 1), np.inf, np.where(improved, current.error, record))
        # Until the first miss, each model is made to serve for twice as many drops.
        misses += judged & ~hit
        stride = np.where(misses == 0, 2 * stride, 1)


def _is_modelled_directly(p: float) -> bool:
    """Whether the model is made in the true norm, so that its errors are close to the true ones."""
    return _LEAST_P <= p <= _GREATEST_P


def _may_reach_limit(batch: Batch, record: Floats, step: Ints) -> Array:
    """Whether a perturbation may still bring the least error at this size within the limit."""
    slack, n_tried = batch.limit - batch.answers.lower_bound[batch.rows], (step + 1) // 2
    near = record - batch.limit <= _NEAR_MISS * slack / np.maximum(n_tried, 1)
    return near | (n_tried == 0) | (batch.error > batch.limit)


def _keep_better(batch: Batch, trials: Trials, max_atoms: int) -> Array:
    """Within the limit, fewer atoms come first. Otherwise the error must fall, beyond rounding."""
    new, old = (np.where(x.error <= batch.limit, x.size, np.inf) for x in (trials, batch))
    better = (trials.size <= max_atoms) & (
        (new < old) | ((new == old) & (trials.error < batch.error - ROUNDING * (1 + batch.error)))
    )
    answers, rows, width = batch.answers, batch.rows[better], trials.size[better].max(initial=0)
    answers.support[rows, :width] = trials.support[better, :width]
    answers.weights[rows, :width] = trials.weights[better, :width]
    answers.size[rows], answers.error[rows] = trials.size[better], trials.error[better]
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


def _local_models(batch: Batch, mask: Array, metrics: Floats, offsets: Floats) -> Quadratics:
    """Return the models that are least at these offsets from the targets, in their coordinates."""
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
    out = Proposals.empty(
        (_MEASURED if _is_modelled_directly(p) else _MOST_MEASURED) * len(sizes), sizes.max()
    )
    batch.run(_propose_rows, search, models, current, sizes, enough, p, out)
    return out.support, out.weights, out.size


@compiled
def _propose_rows(
    search: TabuSearch,
    models: Quadratics,
    current: Trials,
    sizes: Ints,
    enough: Floats,
    p: float,
    out: Proposals,
    first: int,
    paused: bool,
) -> int:
    """The true error at the model's weights ranks supports far better than its value does."""
    support, weights, size, value = search.proposals
    search.model.header[0].spent, share = 0, len(out.size) // len(sizes)
    for at in range(first, len(sizes)):
        if at > first or not paused:
            begin(search, models, at, current.support[at, : current.size[at]])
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
