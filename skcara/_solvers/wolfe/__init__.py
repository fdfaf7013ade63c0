"""Fully-corrective Frank-Wolfe for p = 2 on the Gram matrix: Wolfe's minimum-norm-point method.

The method is from Wolfe (1976), "Finding the nearest point in a polytope". A step costs nothing
that depends on the number of features. The Gram matrix squares the condition number, though, so
this kernel decides only what it can decide safely. It leaves any other target RUNNING with its best
weights, and the loop finishes that in feature space.

This file has the pass over a block's targets, and `minimum_norm` has the steps for one.
"""

import math
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from skcara._hulls import Dictionary, Hull
from skcara._hulls.scaling import scale_row
from skcara._numba.atoms import Atoms, seen_by, support_dots
from skcara._numba.jit import compiled
from skcara._numba.simd import prefetch
from skcara._numba.vectors import set_scaled, total
from skcara._solvers.answers import EVENT_WIDTH, Answers, recall
from skcara._solvers.block import Block
from skcara._solvers.stopping import RUNNING, Goal, verdict
from skcara._solvers.wolfe.face_maps import NO_MAPS, face_maps, guess
from skcara._solvers.wolfe.minimum_norm import (
    Log,
    Target,
    Workspace,
    descend,
    start_at_nearest,
    step_limit,
)
from skcara._solvers.wolfe.pricing import OwnGram, affordable, apply_own_norm
from skcara._typing import Array, Floats, Ints

# The largest support, which bounds the time between two chances to interrupt.
_CAPACITY = 1024
# The kernel returns to Python, where Ctrl-C is heard, after about this many operations.
_WORK_PER_PAUSE = 2**28
# With this few atoms, a matrix product would cost more in memory traffic than it saves.
FEW_ATOMS = 16
# Weights come from differences of products with the target, so they lose the digits of its length.
_LONGEST_TARGET_SQUARED = 1e12
# A target is fetched from memory this many turns before it is solved.
_AHEAD = 3
# The steps that the log holds between two returns to Python.
_LOGGED_STEPS = 2**14

_NO_PRODUCTS, _NO_GAINS, _FIRST_ROW = np.empty((0, 0)), np.empty(0), np.zeros(1, np.int64)


class _Tables(NamedTuple):
    """What the kernel reads of a dictionary."""

    origin: Floats
    factors: Floats
    gram: Floats
    maps: Floats
    squared_norms: Floats  # One row for all targets, or one for each.
    everyone: Ints  # 0, 1, ..., n_atoms − 1


class _Prepared(NamedTuple):
    """Made once for each dictionary, since a call may be for one target."""

    tables: _Tables
    spare: list[Workspace]  # A thread takes one out while it works.


_PREPARED: WeakKeyDictionary[Dictionary, _Prepared] = WeakKeyDictionary()


def capacity(hull: Hull) -> int:
    return min(hull.largest_face, _CAPACITY) + 1


def takes(block: Block) -> Array:
    """Return which targets the kernel takes, in a block where some have a norm of their own."""
    return affordable(block.dictionary, cast(Floats, block.per_target.feature_scale)) | block.plain


def solve(block: Block, goal: Goal, answers: Answers, events: list[Floats]) -> Answers:
    """Advance each running target as far as the Gram matrix safely allows."""
    dictionary, per_target, count = block.dictionary, block.per_target, block.n_targets
    rows = _FIRST_ROW if count == 1 else np.arange(count, dtype=np.int64)
    atoms: Atoms = dictionary.atoms
    own, log = None, None
    if per_target.feature_scale is not None:
        if not len(rows := rows[takes(block)]):
            return answers
        if not cast(Array, block.plain)[rows].all():
            atoms = per_target.view(dictionary.atoms)
            own = OwnGram.of(dictionary, per_target.feature_scale, capacity(dictionary))
    tables, spare = _PREPARED.get(dictionary) or _prepare(dictionary)
    if own is not None:
        tables = tables._replace(squared_norms=dictionary.squared_lengths(slice(None), per_target))
    if per_target.mask is not None:
        tables = tables._replace(maps=NO_MAPS)
    if block.options.history:
        log = Log(np.empty((_LOGGED_STEPS, EVENT_WIDTH)), np.zeros(1, np.int64))
    at_once = per_target.mask is not None or (count > 1 and dictionary.n_atoms > FEW_ATOMS)
    products = block.products if at_once else _NO_PRODUCTS
    gains = _NO_GAINS if block.gains is None else block.gains
    targets = block.targets, gains, block.options.nan_policy == "omit", products
    try:
        work = spare.pop()
    except IndexError:
        work = Workspace.empty(capacity(dictionary), dictionary.n_atoms, dictionary.n_features)
    answers, done = answers.with_room(len(work.slots)), 0
    while done < len(rows):
        block.check_cancelled()
        done = _solve_rows(atoms, tables, *targets, goal, answers, work, own, log, rows, done)
        if log is not None:
            events.append(log.events[: log.n_events[0]].copy())
            log.n_events[0] = 0
    spare.append(work)
    return answers


def _prepare(dictionary: Dictionary) -> _Prepared:
    origin, factors, _ = dictionary.scaling
    gram, everyone = dictionary.gram, np.arange(dictionary.n_atoms, dtype=np.int64)
    norms = dictionary.squared_norms[None]
    tables = _Tables(origin, factors, gram, face_maps(gram), norms, everyone)
    return _PREPARED.setdefault(dictionary, _Prepared(tables, []))


@compiled
def _solve_rows(
    all_atoms: Atoms,
    tables: _Tables,
    X: Floats,
    gains: Floats,
    omit: bool,
    all_products: Floats,
    goal: Goal,
    answers: Answers,
    work: Workspace,
    own: OwnGram | None,
    log: Log | None,
    rows: Ints,
    first: int,
) -> int:
    """Solve the `rows` from the `first` on, until it is time for a pause. Return how many are done.

    `gains` is empty if all are 1, and `all_products` if the kernel is to make them.
    """
    origin, factors, gram, maps, all_norms, everyone = tables
    point, support, weights, spent = work.point, work.face.support, work.face.weights, 0
    for at in range(first, len(rows)):
        if spent > _WORK_PER_PAUSE:
            return at
        if log is not None and log.n_events[0] + step_limit(work.slots) >= len(log.events):
            return at
        row = rows[at]
        if answers.error[row] < math.inf:  # The answer to an earlier goal may meet this one too.
            error, bound = answers.error[row], answers.lower_bound[row]
            answers.status[row] = verdict(goal, row, error, bound, goal.precision)
        if answers.status[row] != RUNNING or answers.size[row] >= len(work.slots):
            continue

        atoms, gain = seen_by(all_atoms, row), gains[row] if len(gains) else 1.0
        squared_length = scale_row(origin, factors, X[row], gain, omit, point)
        prefetch(X[row + _AHEAD if row + _AHEAD < len(X) else row])
        table, table_rows, magnitude, n_unlike = gram, support, 1.0, 0
        if own is not None:
            squared_length, magnitude, n_unlike = apply_own_norm(own, row, factors, point)
            if n_unlike:
                table, table_rows = own.table, work.slots
        if not squared_length < _LONGEST_TARGET_SQUARED:
            continue
        products = all_products[row] if len(all_products) else work.products
        if not len(all_products):
            support_dots(atoms, everyone, len(products), point, products)

        # Start from the answer so far, or else from a guess at the exact one, or the nearest atom.
        size, is_corrected = recall(answers, row, support, weights), False
        if (size == 0) & (len(maps) > 0) & (n_unlike == 0) & goal.path_independent:
            size = guess(maps, products, work.column, support, weights)
            is_corrected = size > 0
            set_scaled(1 / total(weights, size), weights, weights, size)
            answers.n_steps[row] += size - is_corrected
        if size == 0:
            norms, size = all_norms[row if len(all_norms) > 1 else 0], 1
            start_at_nearest(
                atoms,
                norms,
                products,
                point,
                support,
                weights,
                work.scores,
                work.lanes,
                work.residual,
            )
        target = Target(row, squared_length, magnitude, n_unlike, products, table, table_rows)
        spent += descend(atoms, target, size, is_corrected, goal, answers, work, own, log)
    return len(rows)
