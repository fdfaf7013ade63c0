"""The ties stage: of all weights that give a point y, those with the least Σ w ‖atom − y‖₂².

That differs from Σ w ‖atom − x‖₂² by a constant. It is a linear program, whose dual is a sphere
with no atom inside. The sphere starts around y, touching the nearest atom. Its centre then moves
against the residual of the atoms that it touches, until it meets another, and those are corrected
as in any fully-corrective step. The residual falls at each step, so neither a degenerate point nor
atoms in a subspace need care. Once it is 0 the support is a Delaunay simplex (Rajan, 1994).
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._hulls import Dictionary, PerTarget
from skcara._numba import compiled
from skcara._numba.atoms import Atoms, atom_dot, seen_by, support_dots
from skcara._objectives import row_norms
from skcara._solvers import Answers, Block, in_use
from skcara._solvers.newton import Newton
from skcara._solvers.rule import Iterates
from skcara._solvers.stopping import EXACT, MAX_ATOMS
from skcara._sparsify.quadratic import count_rows
from skcara._typing import Array, Floats, Ints
from skcara._validation import as_floats, slices

# In scaled units, points this close are the same but for rounding. The walk aims at the first.
_ARRIVED, _SAME_POINT = 2e-15, 1e-13
# An atom that scores more than this many duality gaps above the least can carry only a negligible
# weight.
_DUALITY_GAPS = 1e4
# Atoms on one sphere, as on a grid, still tie. A norm that is this much longer in one fixed
# direction settles that by where they are, and not by their order.
_SKEW = 1e-7
# A later atom must be this much nearer the sphere's centre, so that rounding settles no exact tie.
_TIE = 4e-15
# Atoms are clearly independent if their differences have no squared singular value under this.
_INDEPENDENT = 1e-10
# With more atoms than this, that test would cost more than the walk that it may save.
_MOST_TESTED = 128
# The entries in the tables of one group of targets.
_TABLE_ENTRIES = 2**17
_FIRST_ROOM = 16


class _Sphere(NamedTuple):
    """For each target: the atoms that may enter, and how far each is outside the sphere."""

    atoms: Ints
    slack: Floats
    n_atoms: Ints
    rates: Floats  # Scratch.


def nearest_ties(block: Block, answers: Answers, may_grow: bool) -> tuple[Answers, Array]:
    """Return exact answers on the nearest atoms that give the same points, and which had a choice.

    Unless it `may_grow`, an answer that would get more atoms stays as it is.
    """
    dictionary, tied = block.dictionary, np.zeros(block.n_targets, bool)
    chosen = np.flatnonzero(answers.status < MAX_ATOMS)
    for part in slices(len(chosen), max(_TABLE_ENTRIES // dictionary.n_atoms, 8)):
        owners = chosen[part].astype(np.int64)
        faces = _optimal_faces(block, answers, owners)
        if (has_choice := _has_choice(block, answers, owners, faces)).any():
            answers = answers if tied.any() else answers.copy()
            answers = _walk(block, answers, owners[has_choice], faces[has_choice], may_grow)
            tied[owners[has_choice]] = True
    return answers, tied


def _optimal_faces(block: Block, answers: Answers, owners: Ints) -> Array:
    """Return which atoms may have weight in an exact answer: those that the dual scores lowest."""
    dictionary, duals = block.dictionary, answers.dual[owners]
    per_target = block.per_target.take(owners)
    if duals.any():
        scores = dictionary.products(per_target.apply(duals))
    else:
        scores = np.zeros((len(owners), dictionary.n_atoms))
    per_target.forbid(scores, math.inf)
    support, size = answers.support[owners], answers.size[owners]
    used = in_use(support, size)
    members = used.nonzero()[0], support[used]
    least = np.minimum.reduceat(scores[members], size.cumsum() - size)
    reach = EXACT + _DUALITY_GAPS * np.maximum(answers.error - answers.lower_bound, 0)[owners]
    faces = scores <= (least + reach)[:, None]
    faces[members] = True
    return faces


def _has_choice(block: Block, answers: Answers, owners: Ints, faces: Array) -> Array:
    """Return which faces may be affinely dependent. On the others, a point's weights are unique."""
    dictionary, feature_scale = block.dictionary, block.per_target.feature_scale
    counts = count_rows(faces)
    # A fully corrected support is independent. Another solver's need not be.
    has_choice = counts > (answers.size[owners] if block.options.solver == "fcfw" else 1)
    tested: dict[bytes, bool] = {}
    for at in np.flatnonzero(has_choice & (counts <= min(_MOST_TESTED, dictionary.largest_face))):
        atoms = np.flatnonzero(faces[at])
        if feature_scale is not None:
            scaled = dictionary.dense_rows(atoms) * feature_scale[owners[at]]
            has_choice[at] = _are_dependent(scaled)
            continue
        if (key := atoms.tobytes()) not in tested:
            tested[key] = _are_dependent(dictionary.dense_rows(atoms))
        has_choice[at] = tested[key]
    return has_choice


def _are_dependent(atoms: Floats) -> bool:
    differences = atoms[1:] - atoms[0]
    return bool(np.linalg.eigvalsh(differences @ differences.T)[0] < _INDEPENDENT)


def _walk(block: Block, answers: Answers, owners: Ints, faces: Array, may_grow: bool) -> Answers:
    """Grow each target's sphere until the hull of the atoms that it touches holds the point."""
    hull, per_target, count = block.dictionary, block.per_target.take(owners), len(owners)
    points = per_target.apply(_blends(hull, answers, owners))
    support, size = np.zeros((count, 1), np.int64), np.ones(count, np.int64)
    iterates = Iterates.at(owners, points, support, np.ones((count, 1)), size)
    costs = np.where(faces, _squared_distances(hull, per_target, points), np.inf)
    sphere = _Sphere(np.empty(costs.shape, np.int64), costs, size.copy(), np.empty(hull.n_atoms))
    _touch_nearest(sphere, support)

    rule = Newton(block, block.goal(0.0), iterates, 2.0)
    iterates = rule.with_room(iterates, _FIRST_ROOM)
    rule.start(iterates, iterates.idle)
    rows, entering = np.arange(count, dtype=np.int64), np.empty(count, np.int64)
    for _ in range(50 + 20 * hull.largest_face):
        block.check_cancelled()
        _grow(sphere, rule.atoms, iterates, rows, entering)
        if not len(rows := rows[entering[rows] >= 0]):
            break
        if iterates.size.max() + 1 >= iterates.capacity:
            iterates = rule.with_room(iterates, 2 * iterates.capacity)
        rule.update(iterates, rows, entering[rows])

    found = iterates.error <= _SAME_POINT
    if not may_grow:
        used = in_use(iterates.support, iterates.size) & (iterates.weights > 0)
        found &= used.sum(axis=1) <= answers.size[owners]
    answers, rows = answers.with_room(iterates.size.max()), owners[found]
    answers.put(rows, iterates.support[found], iterates.weights[found], iterates.size[found])
    # The point has moved by rounding, which the error must follow.
    residuals = per_target.take(found).apply(_blends(hull, answers, rows) - block.scaled(rows))
    answers.error[rows] = row_norms(residuals, block.options.p)
    return answers


def _blends(hull: Dictionary, answers: Answers, rows: Ints) -> Floats:
    return as_floats(answers.matrix(rows, hull.n_atoms) @ hull.rows).copy()


def _squared_distances(hull: Dictionary, per_target: PerTarget, points: Floats) -> Floats:
    """Return the skewed ‖atom − point‖₂² for all atoms, less a constant for each point."""
    direction = np.sin(np.arange(1, hull.n_features + 1) ** 2) / math.sqrt(hull.n_features)
    along = hull.products(per_target.apply(direction[None])) - (points @ direction)[:, None]
    products = hull.products(per_target.apply(points))
    return hull.squared_lengths(slice(None), per_target) - 2 * products + _SKEW * along**2


@compiled
def _touch_nearest(sphere: _Sphere, support: Ints) -> None:
    """List the atoms whose cost is finite, and start each support at the cheapest."""
    for row in range(len(support)):
        slack, count, least = sphere.slack[row], 0, math.inf
        for atom in range(len(slack)):
            if slack[atom] + _TIE < least:
                support[row, 0], least = atom, slack[atom]
            sphere.atoms[row, count], slack[count] = atom, slack[atom]
            count += slack[atom] < math.inf
        for i in range(count):
            slack[i] = max(slack[i] - least, 0.0)
        sphere.n_atoms[row] = count


@compiled
def _grow(sphere: _Sphere, views: Atoms, iterates: Iterates, rows: Ints, entering: Ints) -> None:
    """Move each centre until the sphere meets another atom, and name that atom or else -1."""
    for row in rows:
        atoms, dual, rates = seen_by(views, row), iterates.dual[row], sphere.rates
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
            if (rate > least_rate) & (slack[i] + _TIE < length * rate):
                entering[row], length = sphere.atoms[row, i], slack[i] / rate
        for i in range(count):
            slack[i] = max(slack[i] - length * (level - rates[i]), 0.0)
