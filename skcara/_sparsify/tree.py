"""The tree of partial supports that the exact search walks.

A node is a partial support F, whose affine hull has the residual r. A support S ⊃ F with positive
weights and an error of at most E has weighted means of at most 0 for both

    A = ⟨u, atom − x⟩ − E, for any unit u, and B = ⟨r, atom − x⟩ − E².

So if A + λB ≥ 0 on F, then S has another atom where A + λB ≤ 0. Those atoms are the node's
children, and each is *closed*, that is excluded, for its later siblings.
With the dual for u they are few. The last atom of a support is not branched on: one pass prices
them all. ⟨u, atom − x⟩ is called an atom's *height*.

The last two atoms have a bound that needs no division. To reach E, they must raise the value of
`quadratic` by N = 1 / (E² + constant) − value. With slopes s and Schur complements C, they can do
so under positive weights only if C − ssᵀ / N is not copositive on them: an entry on its diagonal is
not positive, or the other entry plus their geometric mean is not. That sum is the pair's *slack*.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba.jit import inline, routine
from skcara._numba.simd import if_less, lane_minimum, load, zeros
from skcara._numba.vectors import add_scaled, set_scaled
from skcara._runtime.memory import require_memory
from skcara._solvers.cholesky import Face, extend_factor
from skcara._sparsify.quadratic import WORK_PER_PAUSE, Quadratic, locate, reads_gram, record
from skcara._sparsify.sweep import Tableau, padded_rows
from skcara._typing import Array, Floats, Ints

# The lanes of a pack. As many children are tested together, so that they share what they load.
_PACK = 4
_UNTESTED = (-math.inf,) * _PACK


class Tree(NamedTuple):
    """The path to the current node. Row t of each array belongs to the node with t atoms."""

    face: Face
    places: Ints
    cholesky_rows: Floats  # Row t of the Cholesky factor of the path, across the whole pool.
    slopes: Floats  # Minus infinity for an atom that is closed, or on the path.
    pivots: Floats
    values: Floats
    children: Ints
    n_children: Ints  # Negative until they are listed.
    heights: Floats  # ⟨u, atom − x⟩
    scratch: Floats  # Scratch space: three vectors over the pool.
    spare: Floats
    cursor: Array

    @classmethod
    def empty(cls, room: int, width: int) -> "Tree":
        require_memory(64 * room * width, "The search for refine='exact'", "Use refine=True.")
        places, n_children = np.empty((2, room), np.int64)
        levels = *padded_rows(3, room, width), np.empty(room), np.empty((room, width), np.int64)
        # `unverified_bound` is the least squared error that a support may have, unconfirmed.
        cursor = record(depth=np.int64, deadline=np.int64, unverified_bound=float, ridge=float)
        vectors = np.empty(width), padded_rows(3, width), np.empty(room)
        return cls._make([Face.empty(room), places, *levels, n_children, *vectors, cursor])


@inline
def reset_tree(tree: Tree, model: Quadratic, scores: Floats, ridge: float) -> None:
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
    set_scaled(1.0, turned, heights, header.width if surplus < 0 else 0)


@routine
def branch(tree: Tree, n: int, depth: int, left: int, squared: float, constant: float) -> None:
    """List the children of the node at this depth, which has room `left` for more atoms."""
    slopes, pivots, heights = tree.slopes[depth], tree.pivots[depth], tree.heights
    children, value, count = tree.children[depth], tree.values[depth], 0
    if left == 1:
        needed, best, greatest = 1 / (squared + constant) - value, 0, 0.0
        for j in range(n):
            count += _completes(slopes[j], pivots[j], needed)
        n, count = n if count else 0, 0
        for j in range(n):
            children[count] = j
            count += _completes(slopes[j], pivots[j], needed)
        for i in range(count):
            gain = slopes[children[i]] * slopes[children[i]] / pivots[children[i]]
            if gain > greatest:
                best, greatest = i, gain
        if count:  # The last is taken first, and mostly leaves nothing for the others.
            children[best], children[count - 1] = children[count - 1], children[best]
    else:
        share, tilt, level = _cut(tree, n, depth, squared, constant)
        for j in range(n):
            children[count] = j
            count += share * heights[j] - tilt * slopes[j] <= level
        if left == 2 and 2 * count > n:  # Taken from the last down, each then meets half the pool.
            count = 0
            for j in range(n):
                children[count] = j
                count += slopes[j] > -math.inf
    tree.n_children[depth] = count


@inline
def _completes(slope: float, pivot: float, needed: float) -> bool:
    return (slope > 0) & (slope * slope >= needed * pivot)


@inline
def _cut(
    tree: Tree, n: int, depth: int, squared: float, constant: float
) -> tuple[float, float, float]:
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
    last = best = tree.n_children[depth] - 1
    heaviest, greatest = 0.0, -math.inf
    for i in range(last + 1 if by_relaxation else 0):
        j = np.uint64(children[i])
        weight = relaxed.slopes[j] if relaxed.pivots[j] < 0 else 0.0
        gain = slopes[j] * abs(slopes[j]) / pivots[j]
        if weight > heaviest or (weight == heaviest and gain > greatest):
            best, heaviest, greatest = i, weight, gain
    place, children[best], tree.n_children[depth] = children[best], children[last], last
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
    row, place, inverse = (
        tree.cholesky_rows[depth],
        tree.places[depth],
        tree.face.factor[depth, depth],
    )
    for i in range(depth):
        add_scaled(-tree.cholesky_rows[i, place], tree.cholesky_rows[i], row, n)
    slopes, pivots, slope = tree.slopes[depth], tree.pivots[depth], slope * inverse
    new_slopes, new_pivots = tree.slopes[depth + 1], tree.pivots[depth + 1]
    for j in range(n):
        entry = row[j] = row[j] * inverse
        new_slopes[j], new_pivots[j] = slopes[j] - slope * entry, pivots[j] - entry * entry
    tree.cursor[0].depth, tree.n_children[depth + 1] = depth + 1, -1


@routine
def next_of_pair(tree: Tree, model: Quadratic, squared: float) -> int:
    """Close the children that cannot be in the pair. Return the next that can, or -1."""
    header, cursor = model.header[0], tree.cursor[0]
    n, depth = header.width, cursor.depth
    slopes, children, shifts = tree.slopes[depth], tree.children[depth], tree.scratch[0]
    suspect = _load_vectors(tree, model, squared)
    while suspect < 0 and tree.n_children[depth]:
        while n > _PACK and slopes[n - 1] == -math.inf:
            n -= 1
        last = tree.n_children[depth] - 1
        a, b = children[last], children[max(last - 1, 0)]
        four = a, b, children[max(last - 2, 0)], children[max(last - 3, 0)]
        if n < _PACK:
            slacks = _UNTESTED
        elif depth:
            slacks = _least_slacks(tree, model, n, four, depth)
        else:  # A copy of the loop for the root keeps all its numbers in registers.
            slacks = _least_slacks(tree, model, n, four, 0)
        header.spent += _PACK * (depth + 1) * n + 64
        for k in range(min(last + 1, _PACK)):
            i = four[k]
            if not reads_gram(model) and k and model.cached[i % len(model.cached)] != i:
                break  # Another of the four took its row of the cache. The first came last.
            tree.n_children[depth] -= 1
            if slopes[i] > -math.inf:
                if slacks[k] + shifts[i] <= cursor.ridge or header.spent >= WORK_PER_PAUSE:
                    return i
                slopes[i], shifts[i] = -math.inf, math.inf
    return suspect


@inline
def _load_vectors(tree: Tree, model: Quadratic, squared: float) -> int:
    """Write the shifts, s / √N and the diagonal's roots. Return an atom with no root, or -1."""
    header, depth = model.header[0], tree.cursor[0].depth
    slopes, pivots = tree.slopes[depth], tree.pivots[depth]
    shifts, pulls, roots = tree.scratch[0], tree.scratch[1], tree.scratch[2]
    scale = 1 / math.sqrt(max(1 / (squared + header.constant) - tree.values[depth], 1e-200))
    n, own, suspect = header.width, model.shift, -1
    for j in range(n):
        shifts[j] = own[j] + (0.0 if slopes[j] > -math.inf else math.inf)
    for j in range(n):
        pulls[j] = slopes[j] * scale if slopes[j] > -math.inf else 0.0
    for j in range(n):
        roots[j] = math.sqrt(pivots[j] - pulls[j] * pulls[j])
    for j in range(n):
        suspect = max(suspect, -1 if (roots[j] > 0) | (slopes[j] == -math.inf) else j)
    header.spent += 8 * n
    return suspect


@inline
def _least_slacks(
    tree: Tree, model: Quadratic, n: int, four: tuple[int, ...], depth: int
) -> tuple[float, ...]:
    """Return each child's least slack with the first n atoms, before its own shift is added.

    The slack with a closed atom is infinite or NaN, which `if_less` passes over.
    """
    a, b, c, d = four
    table = model.gram if reads_gram(model) else model.cache
    row_d, row_c = table[locate(model, d)], table[locate(model, c)]
    row_b, row_a = table[locate(model, b)], table[locate(model, a)]
    shifts, pulls, roots = tree.scratch[0], tree.scratch[1], tree.scratch[2]
    least_a = least_b = least_c = least_d = zeros(_PACK) + math.inf
    for start in range(0, n, _PACK):
        j = min(start, n - _PACK)
        shift, pull, root = load(shifts, j, _PACK), load(pulls, j, _PACK), load(roots, j, _PACK)
        with_a = load(row_a, j, _PACK) + (shift - pulls[a] * pull + roots[a] * root)
        with_b = load(row_b, j, _PACK) + (shift - pulls[b] * pull + roots[b] * root)
        with_c = load(row_c, j, _PACK) + (shift - pulls[c] * pull + roots[c] * root)
        with_d = load(row_d, j, _PACK) + (shift - pulls[d] * pull + roots[d] * root)
        for t in range(depth):
            known = tree.cholesky_rows[t]
            pack = load(known, j, _PACK)
            with_a, with_b = with_a - known[a] * pack, with_b - known[b] * pack
            with_c, with_d = with_c - known[c] * pack, with_d - known[d] * pack
        least_a, least_b = (
            if_less(with_a, least_a, with_a, least_a),
            if_less(with_b, least_b, with_b, least_b),
        )
        least_c, least_d = (
            if_less(with_c, least_c, with_c, least_c),
            if_less(with_d, least_d, with_d, least_d),
        )
    return (
        lane_minimum(least_a),
        lane_minimum(least_b),
        lane_minimum(least_c),
        lane_minimum(least_d),
    )
