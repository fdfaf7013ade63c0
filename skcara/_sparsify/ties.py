"""Of all weights that give a point y, those with the least Σ w ‖atom − y‖₂².

That differs from Σ w ‖atom − x‖₂² by a constant. It is a linear program, whose dual is a sphere
with no atom inside. The sphere starts around y, touching the nearest atom. Its centre then moves
against the residual of the atoms that it touches, until it meets another, and those are corrected
as in any fully-corrective step. The residual falls at each step, so neither a degenerate point nor
atoms in a subspace need care. Once it is 0 the support is a Delaunay simplex.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcara._hulls import Dictionary
from skcara._hulls.terms import Terms, forbid, seen_by
from skcara._numba.atoms import StoredAtoms, add_combination, atom_dot, support_dots
from skcara._numba.jit import kernel
from skcara._numba.vectors import fill
from skcara._solvers.answers import Answers, keep
from skcara._solvers.block import Block
from skcara._solvers.rule import Iterates
from skcara._solvers.smooth.newton import Newton
from skcara._solvers.stopping import EXACT, MAX_ATOMS, SHARP, Goal
from skcara._typing import Array, Floats, Ints

# In scaled units, points this close are the same but for rounding. The walk aims at the first.
_ARRIVED, _SAME_POINT = 2e-15, 1e-13
# An atom that scores more than this many gaps above the least can carry only a trace of weight.
_GAPS = 1e4
# Atoms on one sphere, as on a grid, still tie. A norm that is this much longer in one fixed
# direction settles that by where they are, and not by their order.
_SKEW = 1e-7
# The entries in the tables of one group of targets.
_TABLE_ENTRIES = 2**17
_FIRST_ROOM = 16


class _Sphere(NamedTuple):
    """For each target: the atoms that may enter, and how far each is outside the sphere."""

    atoms: Ints
    slack: Floats
    n_atoms: Ints
    rates: Floats  # Scratch.


def move_to_nearest(
    block: Block, answers: Answers, rows: Ints | None = None, shorter: bool = False
) -> tuple[Answers, Ints]:
    """Return exact answers on the nearest atoms that give the same points, and the rows tried.

    Without `rows`, these are the targets whose duals leave more atoms than their supports.
    With `shorter`, an answer that would grow stays as it is.
    """
    dictionary, tried = block.hull.listed("ties='nearest'"), [np.empty(0, np.int64)]
    chosen = np.flatnonzero(answers.status < MAX_ATOMS) if rows is None else rows
    size = max(_TABLE_ENTRIES // dictionary.n_atoms, 8)
    for first in range(0, len(chosen), size):
        owners = chosen[first : first + size].astype(np.int64)
        costs = _on_the_face(block, answers, owners, prune=rows is None)
        # Other solvers than fcfw may leave a support on which the weights are not unique.
        least = answers.size[owners] if block.options.solver == "fcfw" else 1
        tied = np.count_nonzero(costs == 0, axis=1) > least
        if tied.any():
            answers = _walk(block, answers, owners[tied], costs[tied], shorter)
            tried.append(owners[tied])
    return answers, np.concatenate(tried)


def _on_the_face(block: Block, answers: Answers, owners: Ints, prune: bool) -> Floats:
    """Return 0 for each atom that may have weight in an exact answer, and ∞ for the others."""
    dictionary, terms = block.hull.listed("ties"), block.terms.take(owners)
    if prune and answers.dual[owners].any():
        scores = dictionary.products(terms.apply(answers.dual[owners]))
    else:
        scores = np.zeros((len(owners), dictionary.n_atoms))
    reach = EXACT + _GAPS * np.maximum(answers.error - answers.lower_bound, 0)[owners]
    _mark_face(terms, answers, owners, reach, scores)
    return scores


def _walk(block: Block, answers: Answers, owners: Ints, costs: Floats, shorter: bool) -> Answers:
    hull, terms, count = block.hull.listed("ties"), block.terms.take(owners), len(owners)
    support, size = np.zeros((count, 1), np.int64), np.ones(count, np.int64)
    points = np.empty((count, hull.n_features))
    iterates = Iterates.at(owners, points, terms, support, np.ones((count, 1)), size)
    _set_points(hull.atoms, answers, iterates)
    costs += _squared_distances(hull, terms, points)
    sphere = _Sphere(np.empty(costs.shape, np.int64), costs, size.copy(), np.empty(hull.n_atoms))
    _touch_nearest(sphere, support)

    goal = Goal(0.0, 1.0, False, True, SHARP, hull.largest_face, 0)
    rule = Newton(hull, replace(block.options, p=2.0), goal, iterates)
    iterates = _with_room(rule, iterates, _FIRST_ROOM)
    rule.start(iterates, iterates.idle)
    rows, entering = np.arange(count, dtype=np.int64), np.empty(count, np.int64)
    for _ in range(50 + 20 * hull.largest_face):
        block.check_cancelled()
        _grow(sphere, hull.atoms, iterates, rows, entering)
        rows = rows[entering[rows] >= 0]
        if len(rows) == 0:
            break
        if iterates.size.max() + 1 >= iterates.capacity:
            iterates = _with_room(rule, iterates, 2 * iterates.capacity)
        rule.update(iterates, rows, entering[rows])

    most = answers.size[owners] if shorter else iterates.capacity
    answers = answers.with_room(iterates.size.max())
    _adopt(answers, iterates, (iterates.error <= _SAME_POINT) & (iterates.size <= most))
    return answers


def _squared_distances(hull: Dictionary, terms: Terms, points: Floats) -> Floats:
    """Return the skewed ‖atom − point‖₂² for all atoms, less a constant for each point."""
    direction = np.sin(np.arange(1, hull.n_features + 1) ** 2) / math.sqrt(hull.n_features)
    along = hull.products(terms.apply(direction[None])) - (points @ direction)[:, None]
    plain = hull.squared_lengths(slice(None), terms) - 2 * hull.products(terms.apply(points))
    return plain + _SKEW * along**2


def _with_room(rule: Newton, iterates: Iterates, capacity: int) -> Iterates:
    rule.make_room(capacity)
    return iterates.with_room(capacity)


@kernel
def _mark_face(terms: Terms, answers: Answers, owners: Ints, reach: Floats, table: Floats) -> None:
    for at in range(len(owners)):
        scores, least, owner = table[at], math.inf, owners[at]
        forbid(terms, at, 0, scores, math.inf)
        for i in range(answers.size[owner]):
            least = min(least, scores[answers.support[owner, i]])
        for atom in range(len(scores)):
            scores[atom] = 0.0 if scores[atom] <= least + reach[at] else math.inf
        for i in range(answers.size[owner]):
            scores[answers.support[owner, i]] = 0.0


@kernel
def _set_points(stored: StoredAtoms, answers: Answers, iterates: Iterates) -> None:
    for row in range(len(iterates.owner)):
        owner, point = iterates.owner[row], iterates.targets[row]
        atoms, size = seen_by(stored, iterates.terms, row), answers.size[owner]
        fill(0.0, point, len(point))
        add_combination(atoms, answers.support[owner], size, answers.weights[owner], point)


@kernel
def _touch_nearest(sphere: _Sphere, support: Ints) -> None:
    """List the atoms whose cost is finite, and start each support at the cheapest."""
    for row in range(len(support)):
        slack, count, least = sphere.slack[row], 0, math.inf
        for atom in range(len(slack)):
            if slack[atom] < least:
                support[row, 0], least = atom, slack[atom]
            sphere.atoms[row, count], slack[count] = atom, slack[atom]
            count += slack[atom] < math.inf
        for i in range(count):
            slack[i] -= least
        sphere.n_atoms[row] = count


@kernel
def _grow(
    sphere: _Sphere, stored: StoredAtoms, iterates: Iterates, rows: Ints, entering: Ints
) -> None:
    """Move each centre until the sphere meets another atom, and name that atom or else -1."""
    for row in rows:
        atoms, dual, rates = seen_by(stored, iterates.terms, row), iterates.dual[row], sphere.rates
        slack, count, error = sphere.slack[row], sphere.n_atoms[row], iterates.error[row]
        entering[row] = -1
        if error <= _ARRIVED:
            continue
        level = atom_dot(atoms, iterates.support[row, 0], dual)
        support_dots(atoms, sphere.atoms[row], count, dual, rates)
        # The point is in the hull, so some atom has a rate of at least the error.
        length, least_rate = math.inf, min(_SAME_POINT, error / 2)
        for i in range(count):
            rate = level - rates[i]
            if (rate > least_rate) & (slack[i] < length * rate):
                entering[row], length = sphere.atoms[row, i], slack[i] / rate
        for i in range(count):
            slack[i] = max(slack[i] - length * (level - rates[i]), 0.0)


@kernel
def _adopt(answers: Answers, iterates: Iterates, found: Array) -> None:
    for row in range(len(found)):
        owner, size = iterates.owner[row], iterates.size[row]
        if found[row]:
            support, weights = iterates.support[row], iterates.weights[row]
            keep(answers, owner, support, weights, size, answers.error[owner])
