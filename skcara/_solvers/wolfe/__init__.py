"""Fully-corrective Frank-Wolfe for p = 2 on the Gram matrix: Wolfe's minimum-norm-point method.

The method is from Wolfe (1976), "Finding the nearest point in a polytope". Most steps cost nothing
that depends on the number of features. The Gram matrix squares the condition number, though, so
this method decides only what it can decide safely. It leaves any other target RUNNING with its best
weights, and the loop finishes that in feature space.

This file has the pass over a block's targets, and `minimum_norm` has the steps for one.
"""

import functools
import math
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numba
import numpy as np

from skcara._hulls import Dictionary, Hull
from skcara._hulls.scaling import scale_row
from skcara._numba import Atoms, compiled, seen_by, set_scaled, support_dots, total
from skcara._numba.simd import prefetch
from skcara._solvers.answers import EVENT_WIDTH, Answers, recall
from skcara._solvers.block import Block
from skcara._solvers.stopping import RUNNING, Goal, verdict
from skcara._solvers.wolfe import guesses, minimum_norm
from skcara._solvers.wolfe.gram_rows import OwnGram, affordable, apply_norm, padded
from skcara._solvers.wolfe.minimum_norm import Log, Target, Workspace, descend
from skcara._typing import Array, Floats, Ints

# The largest support, which bounds the time between two chances to interrupt.
_CAPACITY = 1024
# The method returns to Python, where Ctrl-C is heard, after about this many operations.
_WORK_PER_PAUSE = 2**28
# With this few atoms, or entries in all, a matrix product costs more memory traffic than it saves.
FEW_ATOMS, _FEW_ENTRIES = 16, 2**12
# Weights come from differences of products with the target, so they lose the digits of its length.
_LONGEST_TARGET_SQUARED = 1e12
# A target is fetched from memory this many turns before it is read.
_AHEAD = 3
# The steps that the log holds between two returns to Python.
_LOGGED_STEPS = 2**14

_FIRST_ROW, _ONE_GAIN = np.zeros(1, np.int64), np.ones(1)


class _Rows(NamedTuple):
    """A block's targets. What is off is empty, since None would compile all a second time."""

    chosen: Ints
    X: Floats
    gains: Floats  # One for all targets, or one for each.
    omit: bool
    products: Floats  # Or else each target's are computed as it is read.


class _Tables(NamedTuple):
    """What the method reads of a dictionary."""

    origin: Floats
    factors: Floats
    gram: Floats
    squared_norms: Floats  # One row for all targets, or one for each.
    maps: Floats  # From `guesses.tableaus`.


# Made once for each dictionary, since a call may be for one target.
_TABLES: WeakKeyDictionary[Dictionary, _Tables] = WeakKeyDictionary()
_ENTRY_POINT: list[Any] = []


@functools.lru_cache(maxsize=4)
def _spare(n_atoms: int, n_features: int) -> list[Workspace]:
    """Making room takes longer than one target does. A thread takes one out while it works."""
    return []


def capacity(hull: Hull) -> int:
    return min(hull.largest_face, _CAPACITY) + 1


def takes(block: Block) -> Array:
    """Return which targets the method takes, in a block where some have a norm of their own."""
    return affordable(block.dictionary, cast(Floats, block.per_target.feature_scale)) | block.plain


def solve(block: Block, goal: Goal, answers: Answers, events: list[Floats]) -> Answers:
    """Advance each running target as far as the Gram matrix safely allows."""
    dictionary, per_target, count = block.dictionary, block.per_target, block.n_targets
    chosen = _FIRST_ROW if count == 1 else np.arange(count, dtype=np.int64)
    atoms: Atoms = dictionary.atoms
    own, log, room = None, None, capacity(dictionary)
    if per_target.feature_scale is not None:
        if not len(chosen := chosen[takes(block)]):
            return answers
        if not cast(Array, block.plain)[chosen].all():
            atoms = per_target.view(dictionary.atoms)
            own = OwnGram.of(dictionary, per_target.feature_scale, room)
    tables = _TABLES.get(dictionary) or _tables(dictionary)
    if own is not None:
        norms = dictionary.squared_lengths(slice(None), per_target)
        tables = tables._replace(squared_norms=padded(norms))
    if per_target.mask is not None:
        tables = tables._replace(maps=tables.maps[:0])
    if block.options.history:
        log = Log(np.empty((_LOGGED_STEPS, EVENT_WIDTH)), np.zeros(1, np.int64))
    rows, spare = _rows(block, chosen), _spare(dictionary.n_atoms, dictionary.n_features)
    try:
        work = spare.pop()
    except IndexError:
        work = Workspace.empty(room, dictionary.n_atoms, dictionary.n_features)
    answers, done = answers.with_room(room), 0
    while done < len(chosen):
        block.check_cancelled()
        arguments = atoms, tables, rows, done, goal, answers, work, own, log
        is_simple = count == 1 and own is None and log is None and not dictionary.is_sparse
        done = _solve_one(arguments) if is_simple else _solve_rows(*arguments)
        if log is not None:
            events.append(log.events[: log.n_events[0]].copy())
            log.n_events[0] = 0
    spare.append(work)
    return answers


def _tables(dictionary: Dictionary) -> _Tables:
    origin, factors, _ = dictionary.scaling
    gram = padded(dictionary.gram, most=guesses.MOST_SWEPT)
    maps = guesses.tableaus(gram, dictionary.largest_face)
    norms = padded(dictionary.squared_norms[None])
    return _TABLES.setdefault(dictionary, _Tables(origin, factors, gram, norms, maps))


def _rows(block: Block, chosen: Ints) -> _Rows:
    hull, omit = block.hull, block.options.nan_policy == "omit"
    is_few = hull.n_atoms <= FEW_ATOMS or hull.n_atoms * hull.n_features <= _FEW_ENTRIES
    at_once = block.listed is not None or not (is_few or block.n_targets == 1)
    products = padded(block.products, -math.inf) if at_once else np.empty((0, 0))
    gains = _ONE_GAIN if block.gains is None else block.gains
    return _Rows(chosen, block.targets, gains, omit, products)


def _solve_one(arguments: tuple[Any, ...]) -> int:
    """Call `_solve_rows` for one target on dense atoms, whose types are always the same.

    Numba would work those out at each call, which takes several times as long as the solve.
    """
    if not _ENTRY_POINT:
        _ENTRY_POINT.append(cast(Any, _solve_rows).compile(tuple(map(numba.typeof, arguments))))
    return _ENTRY_POINT[0](*arguments)


@compiled
def _solve_rows(
    all_atoms: Atoms,
    tables: _Tables,
    rows: _Rows,
    first: int,
    goal: Goal,
    answers: Answers,
    work: Workspace,
    own: OwnGram | None,
    log: Log | None,
) -> int:
    """Solve the rows from the `first` on, until it is time to pause. Return how many are done."""
    origin, factors, shared_gram, norms, maps = tables
    chosen, X, gains, omit, all_products = rows
    point, residual, spent = work.point, work.residual, 0
    support, weights = work.face.support, work.face.weights
    most_steps = minimum_norm.step_limit(work.slots)
    for at in range(first, len(chosen)):
        if spent > _WORK_PER_PAUSE:
            return at
        if log is not None and log.n_events[0] + most_steps >= len(log.events):
            return at
        row = chosen[at]
        if answers.error[row] < math.inf:  # The answer to an earlier goal may meet this one too.
            error, bound = answers.error[row], answers.lower_bound[row]
            answers.status[row] = verdict(goal, row, error, bound, goal.precision)
        if answers.status[row] != RUNNING or answers.size[row] >= len(work.slots):
            continue

        # Read the target: in scaled units and its own norm, with its products with the atoms.
        atoms, gain = seen_by(all_atoms, row), gains[row if len(gains) > 1 else 0]
        squared = scale_row(origin, factors, X[row], gain, omit, point)
        prefetch(X[row + _AHEAD if row + _AHEAD < len(X) else row])
        gram, at_rows, magnitude, n_unlike = shared_gram, support, 1.0, 0
        if own is not None:
            squared, magnitude, n_unlike = apply_norm(own, row, factors, point)
            if n_unlike:
                gram, at_rows = own.table, work.slots
        if not squared < _LONGEST_TARGET_SQUARED:
            continue
        products = all_products[row] if len(all_products) else work.products
        if not len(all_products):
            support_dots(atoms, work.everyone, len(work.everyone), point, products)
        target = Target(row, point, residual, squared, products, gram, at_rows, magnitude, n_unlike)

        # Start from the answer so far, or else from a guess at the exact one, or the nearest atom.
        size = recall(answers, row, support, weights)
        is_guess = (size == 0) & (len(maps) > 0) & (n_unlike == 0) & goal.path_independent
        if is_guess & (len(maps) > 1):
            size = guesses.look_up(maps, products, work.column, support, weights)
        if size == 0:
            minimum_norm.start_at_nearest(atoms, target, norms, work)
            size = 1
        if is_guess & (len(maps) == 1):
            size = guesses.sweep(maps[0], products, work.pivots, support, weights)
        if is_guess:
            set_scaled(1 / total(weights, size), weights, weights, size)
            answers.n_steps[row] += size - 1
        spent += descend(atoms, target, size, is_guess, goal, answers, work, own, log)
    return len(chosen)
