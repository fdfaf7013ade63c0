"""The last two atoms of a support, for the exact search: a bound on pairs that needs no division.

With slopes s and Schur complements C, atoms gain N under positive weights only if C − ssᵀ / N is
not copositive on them. For two, either an entry on its diagonal is not positive, or the other entry
plus their geometric mean is not. That sum is the pair's *slack*.
"""

import math

from skcara._numba.jit import inline, routine
from skcara._numba.simd import if_less, lane_minimum, load, zeros
from skcara._sparsify.quadratic import WORK_PER_PAUSE, Quadratic, locate, reads_gram
from skcara._sparsify.tree import Tree

# The lanes of a pack. As many children are tested together, so that they share what they load.
_PACK = 4
_UNTESTED = (-math.inf,) * _PACK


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
    scale = 1 / math.sqrt(max(1 / (squared + header.lift) - tree.values[depth], 1e-200))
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

    That with a closed atom is infinite or NaN, which `if_less` passes over.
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
