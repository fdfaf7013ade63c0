"""Exact searches over a dictionary, from float32 scores: the linear oracle and the nearest atom.

Rounded scores only rule atoms out, with a margin for their rounding. Any atom that they cannot
rule out is measured again in float64, so the answer is as good as a float64 search's.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from skcara._hulls.per_target import Mask
from skcara._numba import compiled, fill, inline, set_scaled, urange
from skcara._numba.atoms import Atoms, StoredAtoms, add_atom, atom_dot, seen_by, support_dots
from skcara._objectives import norm
from skcara._typing import Array, Floats, Ints

# A shortlist holds the best atom of each residue class modulo this number. That is nearly as good
# as the best atoms overall, and takes one vectorised pass instead of a heap.
SHORTLIST = 64
# A later atom must win by this much, in scaled units. Otherwise rounding would settle exact ties,
# as integer data have, and the choice would depend on the data's units.
TIE_MARGIN = 1e-14
# The first of a run of atoms, their float32 scores for each target, and a bound on the rounding.
Tile = tuple[int, Array, Any]


class Pricing(NamedTuple):
    """The linear oracle's answer for each direction.

    `best` is the atom with the least score ⟨direction, atom⟩. A large dictionary also gives a
    `shortlist` of atoms with low scores, padded with -1. Other hulls give it no columns.
    """

    best: Ints
    shortlist: Ints


class Leaders(NamedTuple):
    """For each target, the best atom so far and its exact value."""

    atom: Ints
    value: Floats

    @classmethod
    def none(cls, count: int) -> "Leaders":
        return cls(np.zeros(count, np.int64), np.full(count, np.inf))


@inline
def count_under(ceiling: np.float32, scores: Array, start: int, stop: int) -> np.int32:
    count = np.int32(0)
    for i in urange(start, stop):
        count = np.int32(count + np.int32(scores[i] <= ceiling))
    return count


@compiled
def offer_scores(
    atoms: StoredAtoms, asked: tuple[Floats, ...], rough: Tile, leaders: Leaders, lists: Any
) -> None:
    """Let the atoms from `first` on compete for the least product with each direction.

    `tile` has their products with the directions over `lengths`, right to within `margin`, and NaN
    for a forbidden atom. A later atom must win by more than `ties`.
    """
    (directions, lengths, ties), (first, tile, margin) = asked, rough
    shortlists, shortlist_scores = lists
    for row in range(len(tile)):
        scores, least, length = tile[row], leaders.value[row], lengths[row]
        ceiling = np.float32(least / length + margin)
        shortlist, held = shortlists[row], shortlist_scores[row]
        for start in range(0, len(scores), SHORTLIST):
            stop = min(start + SHORTLIST, len(scores))
            lanes = scores[start:stop]
            if len(shortlist):  # Only a large dictionary keeps one.
                for lane in range(len(lanes)):
                    score, holder, record = lanes[lane], shortlist[lane], held[lane]
                    shortlist[lane] = np.int32(first + start + lane) if score < record else holder
                    held[lane] = score if score < record else record
            if count_under(ceiling, scores, start, stop) == 0:
                continue
            for i in range(start, stop):
                if scores[i] <= ceiling:
                    exact = atom_dot(atoms, first + i, directions[row])
                    if exact < least - ties[row]:
                        leaders.atom[row], least = first + i, exact
                        ceiling = np.float32(least / length + margin)
        leaders.value[row] = least


@compiled
def lowest_listed(
    atoms: StoredAtoms, directions: Floats, ties: Floats, mask: Mask, scores: Floats, best: Ints
) -> None:
    """Find the least product among the few atoms that each target may use, with no tiles."""
    for row in range(len(best)):
        listed, least = mask.atoms[mask.extents[row, 0] : mask.extents[row, 1]], math.inf
        support_dots(atoms, listed, len(listed), directions[row], scores)
        for i in range(len(listed)):
            if scores[i] < least - ties[row]:
                best[row], least = listed[i], scores[i]


@compiled
def offer_distances(
    atoms: Atoms, points: Floats, p: float, rough: Tile, leaders: Leaders, scratch: Floats
) -> None:
    """Let the atoms from `first` on compete for the least ℓp distance to each point.

    An atom at the distance d has an entry in `tile` of at most a d² + b d + c, for the row
    (a, b, c) of `bounds`. A forbidden atom has NaN.
    """
    first, tile, bounds = rough
    for row in range(len(tile)):
        scores, least, seen = tile[row], leaders.value[row], seen_by(atoms, row)
        a, b, c = bounds[row, 0], bounds[row, 1], bounds[row, 2]
        ceiling = np.float32((a * least + b) * least + c if least < math.inf else math.inf)
        for start in range(0, len(scores), SHORTLIST):
            stop = min(start + SHORTLIST, len(scores))
            if count_under(ceiling, scores, start, stop) == 0:
                continue
            for i in range(start, stop):
                if scores[i] <= ceiling:
                    exact = distance(seen, first + i, points[row], p, scratch)
                    if is_nearer(exact, least):
                        leaders.atom[row], least = first + i, exact
                        ceiling = np.float32((a * least + b) * least + c)
        leaders.value[row] = least


@compiled
def rough_distances(columns: Array, points: Floats, is_l1: bool, out: Array) -> None:
    """Write the ℓ1 or ℓ∞ distances to all atoms in float32, from a row for each feature."""
    last = points.shape[1] - 1
    for row in range(len(points)):
        distances = out[row]
        fill(0.0, distances, len(distances))
        for i in range(0, last + 1, 2):  # Two columns share each store.
            j = min(i + 1, last)
            a, b, counted = columns[i], columns[j], np.float32(j - i)
            x, y = np.float32(points[row, i]), np.float32(points[row, j])
            if is_l1:
                for atom in range(len(distances)):
                    distances[atom] += abs(a[atom] - x) + counted * abs(b[atom] - y)
            else:
                for atom in range(len(distances)):
                    distances[atom] = max(distances[atom], abs(a[atom] - x), abs(b[atom] - y))


@inline
def is_nearer(distance: float, least: float) -> bool:
    """Whether a later atom is nearer than an earlier one, by more than rounding."""
    return distance + TIE_MARGIN * (distance + 0.1) < least or distance == 0 < least


@inline
def distance(atoms: Atoms, atom: int, point: Floats, p: float, scratch: Floats) -> float:
    set_scaled(-1.0, point, scratch, len(point))
    add_atom(atoms, atom, 1.0, scratch)
    return norm(scratch, p)


@compiled
def farthest(atoms: StoredAtoms, count: int, point: Floats, p: float, scratch: Floats) -> float:
    """Return the greatest ℓp distance from `point` to the first `count` atoms."""
    greatest = 0.0
    for atom in range(count):
        greatest = max(greatest, distance(atoms, atom, point, p, scratch))
    return greatest
