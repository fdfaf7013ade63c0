"""The tree of partial supports that the exact search walks.

A node is a partial support F, whose affine hull has the residual r. A support S ⊃ F with positive
weights and an error of at most E has weighted means of at most 0 for both

    A = ⟨u, atom − x⟩ − E, for any unit u, and B = ⟨r, atom − x⟩ − E².

So if A + λB ≥ 0 on F, then S has another atom where A + λB ≤ 0. Those atoms are the node's
children, and each is *closed*, that is excluded, for its later siblings.
With the dual for u they are few. The last atom of a support is not branched on: one pass prices
them all. ⟨u, atom − x⟩ is called an atom's *height*.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba import add_scaled, inline, routine, set_scaled
from skcara._runtime import require_memory
from skcara._solvers.cholesky import Face, extend_factor
from skcara._sparsify.quadratic import Quadratic, record
from skcara._sparsify.sweep import Tableau, padded_rows
from skcara._typing import Array, Floats, Ints


class Tree(NamedTuple):
    """The path to the current node. Row t of each array belongs to the node with t atoms."""

    face: Face  # The path's atoms, and their Cholesky factor.
    places: Ints  # Where those atoms are in the pool.
    cholesky_rows: Floats  # Row t of that factor, extended across the whole pool.
    slopes: Floats  # Minus infinity for an atom that is closed, or on the path.
    pivots: Floats  # Each atom's Schur complement.
    values: Floats  # The node's value, as `quadratic` defines it.
    children: Ints  # Those that are yet to be visited. The last is taken first.
    n_children: Ints  # Negative until they are listed.
    heights: Floats  # One row for all nodes.
    scratch: Floats  # Four vectors over the pool.
    spare: Floats  # Scratch space over the path.
    cursor: Array  # One record, with the current depth.

    @classmethod
    def empty(cls, room: int, width: int) -> "Tree":
        require_memory(64 * room * width, "The search for refine='exact'", "Use refine=True.")
        places, n_children = np.empty((2, room), np.int64)
        levels = *padded_rows(3, room, width), np.empty(room), np.empty((room, width), np.int64)
        # `unverified_bound` is the least squared error that a support may have, unconfirmed.
        cursor = record(depth=np.int64, deadline=np.int64, unverified_bound=float, ridge=float)
        vectors = np.empty(width), padded_rows(4, width), np.empty(room)
        return cls._make([Face.empty(room), places, *levels, n_children, *vectors, cursor])


@inline
def reset(tree: Tree, model: Quadratic, scores: Floats, ridge: float) -> None:
    """Go to the root, for the model's M plus a ridge. `scores` are the heights of all atoms."""
    cursor = tree.cursor[0]
    cursor.depth, cursor.unverified_bound, cursor.ridge = 0, math.inf, ridge
    tree.values[0], tree.n_children[0] = 0.0, -1
    for j in range(model.header[0].width):
        tree.slopes[0, j], tree.pivots[0, j] = 1.0, model.diagonal[j] + ridge
        tree.heights[j] = scores[np.uint64(model.pool[j])]


@inline
def tilt_cut(tree: Tree, model: Quadratic, length: float, norm_bound: float, error: float) -> None:
    """Turn u half way to the atoms' mean, if that leaves the root fewer children.

    The dual serves an error near the distance. Well above it, most atoms are low along the dual,
    but few lie beyond the target as seen from the centre. The ridge covers the shifts' rounding.
    """
    header, heights, turned, shift = model.header[0], tree.heights, tree.scratch[0], model.shift
    offset, surplus = (length * length - header.constant) / 2 - tree.cursor[0].ridge, 0
    by_length, by_bound = 1 / length, 1 / norm_bound
    for j in range(header.width):
        turned[j] = (heights[j] + (shift[j] + offset) * by_length) * by_bound
        surplus += np.int64(turned[j] <= error) - (heights[j] <= error)
    if surplus < 0:
        set_scaled(1.0, turned, heights, header.width)


@routine
def branch(tree: Tree, n: int, depth: int, left: int, squared: float, constant: float) -> None:
    """List the children of the node at this depth, which has room `left` for more atoms."""
    slopes, pivots, heights = tree.slopes[depth], tree.pivots[depth], tree.heights
    children, value, count = tree.children[depth], tree.values[depth], 0
    if left == 1:
        count = _list_last_atoms(slopes, pivots, n, 1 / (squared + constant) - value, children)
    else:
        share, tilt, level = _cut(tree, n, depth, squared, constant)
        for j in range(n):
            children[count] = j
            count += share * heights[j] - tilt * slopes[j] <= level
        # If most atoms pass, list all that are open. They are then closed from the end of the
        # pool, so on average the pair bound reads only half of it.
        if left == 2 and 2 * count > n:
            count = 0
            for j in range(n):
                children[count] = j
                count += slopes[j] > -math.inf
    tree.n_children[depth] = count


@inline
def _list_last_atoms(slopes: Floats, pivots: Floats, n: int, needed: float, out: Ints) -> int:
    """List the atoms that raise the value by `needed`, the best one last. Return their number."""
    count, best, greatest = 0, 0, 0.0
    for j in range(n):  # Mostly there are none, and this loop vectorises.
        count += _completes(slopes[j], pivots[j], needed)
    if count == 0:
        return 0
    count = 0
    for j in range(n):
        if _completes(slopes[j], pivots[j], needed):
            if slopes[j] * slopes[j] / pivots[j] > greatest:
                best, greatest = count, slopes[j] * slopes[j] / pivots[j]
            out[count], count = j, count + 1
    out[best], out[count - 1] = out[count - 1], out[best]
    return count


@inline
def _completes(slope: float, pivot: float, needed: float) -> bool:
    return (slope > 0) & (slope * slope >= needed * pivot)


@inline
def _cut(tree: Tree, n: int, depth: int, squared: float, constant: float) -> tuple[float, ...]:
    """Return A + λB ≤ 0 as share · height − tilt · slope ≤ level, for the λ that passes fewest.

    B is `excess` on the node's atoms, and `excess` − slope / value on the others. The least λ and
    an infinite one are tried. If `excess` is not positive, some atom must still lower the error.
    """
    error, slopes, heights = math.sqrt(squared), tree.slopes[depth], tree.heights
    if depth == 0:
        return 1.0, 1e-300, error  # A tilt of 0 would let closed atoms make NaN.
    value, shortfall = tree.values[depth], 0.0
    excess = 1 / value - constant - squared
    if excess <= 0:
        return 0.0, 1.0, 0.0
    for i in range(depth):
        shortfall = max(shortfall, error - heights[tree.places[i]])
    tilt, level, surplus = max(shortfall / excess / value, 1e-300), error - shortfall, 0
    for j in range(n):
        surplus += np.int64(heights[j] - tilt * slopes[j] <= level) - (slopes[j] >= excess * value)
    return (1.0, tilt, level) if surplus < 0 else (0.0, 1.0, -excess * value)


@inline
def next_child(tree: Tree, relaxed: Tableau, by_relaxation: bool) -> int:
    """Take a child off the list: if `by_relaxation`, the one most likely to be needed.

    That is the heaviest in the relaxed answer or, if none is in it, the one that gains most.
    """
    depth = tree.cursor[0].depth
    children, slopes, pivots = tree.children[depth], tree.slopes[depth], tree.pivots[depth]
    last = best = tree.n_children[depth] = tree.n_children[depth] - 1
    if not by_relaxation:
        return children[last]
    heaviest, greatest = 0.0, -math.inf
    for i in range(last + 1):
        j = np.uint64(children[i])
        weight = relaxed.slopes[j] if relaxed.pivots[j] < 0 else 0.0
        gain = slopes[j] * abs(slopes[j]) / pivots[j]
        if weight > heaviest or (weight == heaviest and gain > greatest):
            best, heaviest, greatest = i, weight, gain
    place, children[best] = children[best], children[last]
    return place


@inline
def extend(tree: Tree, pool: Ints, place: int) -> float:
    """Put a child at the end of the path, and close it. Return its slope."""
    cursor, column = tree.cursor[0], tree.spare
    depth = cursor.depth
    slope, pivot = tree.slopes[depth, place], tree.pivots[depth, place]
    if not pivot > cursor.ridge / 4:  # Rounding is worse than the ridge allows for.
        pivot, cursor.unverified_bound = cursor.ridge, -math.inf
    for i in range(depth):
        column[i] = tree.cholesky_rows[i, place]
    extend_factor(tree.face, depth, column, pivot, 0.0)
    tree.places[depth], tree.face.support[depth] = place, pool[place]
    tree.values[depth + 1] = tree.values[depth] + slope * slope / pivot
    tree.slopes[depth, place] = -math.inf
    return slope


@inline
def enter_child(tree: Tree, n: int, slope: float) -> None:
    """Move to the child at the end of the path, given its row of M in `cholesky_rows`."""
    depth = tree.cursor[0].depth
    row, place = tree.cholesky_rows[depth], tree.places[depth]
    inverse = tree.face.factor[depth, depth]
    for i in range(depth):
        add_scaled(-tree.cholesky_rows[i, place], tree.cholesky_rows[i], row, n)
    slopes, pivots, slope = tree.slopes[depth], tree.pivots[depth], slope * inverse
    new_slopes, new_pivots = tree.slopes[depth + 1], tree.pivots[depth + 1]
    for j in range(n):
        entry = row[j] = row[j] * inverse
        new_slopes[j], new_pivots[j] = slopes[j] - slope * entry, pivots[j] - entry * entry
    tree.cursor[0].depth, tree.n_children[depth + 1] = depth + 1, -1
