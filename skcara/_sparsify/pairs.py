"""The pair bound, which rules out most choices of a support's last two atoms with no division.

To reach an error E, the two must raise the value of `quadratic` by N = 1 / (E² + constant) − value.
With slopes s and Schur complements C, they can do so under positive weights only if D = C − ssᵀ / N
is not copositive on them: Dᵢᵢ ≤ 0 or Dⱼⱼ ≤ 0, or else Dᵢⱼ + √Dᵢᵢ √Dⱼⱼ ≤ 0.
"""

import math

from skcara._numba import inline, routine
from skcara._sparsify.quadratic import WORK_PER_PAUSE, Quadratic, locate, reads_gram
from skcara._sparsify.tree import Tree

# The rows of the tree's scratch space: the model's shifts, s / √N, √Dᵢᵢ, and one row of C.
_SHIFTS, _PULLS, _ROOTS, _ROW = range(4)


@routine
def next_of_pair(tree: Tree, model: Quadratic, squared: float) -> int:
    """Close the children that cannot be in the pair. Return the next that can, or -1."""
    header, depth = model.header[0], tree.cursor[0].depth
    n, slopes = header.width, tree.slopes[depth]
    enough_alone = _load_vectors(tree, model, squared)
    if enough_alone >= 0:
        return enough_alone
    while tree.n_children[depth]:
        tree.n_children[depth] -= 1
        child = tree.children[depth, tree.n_children[depth]]
        if slopes[child] == -math.inf:
            continue
        while slopes[n - 1] == -math.inf:  # Closed atoms at the end of the pool need no test.
            n -= 1
        header.spent += (depth + 1) * n + 16
        if _has_partner(tree, model, n, child) or header.spent >= WORK_PER_PAUSE:
            return child
        slopes[child], tree.scratch[_SHIFTS, child] = -math.inf, math.inf
    return -1


@inline
def _load_vectors(tree: Tree, model: Quadratic, squared: float) -> int:
    """Fill the scratch rows, with an infinite shift if closed. Return an i with Dᵢᵢ ≤ 0, or -1."""
    header, depth = model.header[0], tree.cursor[0].depth
    slopes, pivots = tree.slopes[depth], tree.pivots[depth]
    shifts, pulls, roots = tree.scratch[_SHIFTS], tree.scratch[_PULLS], tree.scratch[_ROOTS]
    scale = 1 / math.sqrt(max(1 / (squared + header.constant) - tree.values[depth], 1e-200))
    n, own, found = header.width, model.shift, -1
    for j in range(n):  # Each of these loops vectorises only on its own.
        shifts[j] = own[j] + (0.0 if slopes[j] > -math.inf else math.inf)
    for j in range(n):
        pulls[j] = slopes[j] * scale if slopes[j] > -math.inf else 0.0
    for j in range(n):
        roots[j] = math.sqrt(pivots[j] - pulls[j] * pulls[j])
    for j in range(n):
        found = max(found, -1 if (roots[j] > 0) | (slopes[j] == -math.inf) else j)
    header.spent += 8 * n
    return found


@inline
def _has_partner(tree: Tree, model: Quadratic, n: int, i: int) -> bool:
    """Whether Dᵢⱼ + √Dᵢᵢ √Dⱼⱼ ≤ 0, up to the ridge, for an open atom j among the first n."""
    shifts, pulls, roots = tree.scratch[_SHIFTS], tree.scratch[_PULLS], tree.scratch[_ROOTS]
    row = (model.gram if reads_gram(model) else model.cache)[locate(model, i)]
    pull, root, level, count = pulls[i], roots[i], tree.cursor[0].ridge - shifts[i], 0
    depth, known, rest = tree.cursor[0].depth, tree.cholesky_rows, tree.scratch[_ROW]
    if depth == 0:
        for j in range(n):
            count += row[j] + shifts[j] - pull * pulls[j] + root * roots[j] <= level
        return count > 0
    # C is M less one term for each atom of the path. The first is taken off in the test itself.
    for t in range(1, depth):
        factor = known[t, i]
        for j in range(n):
            rest[j] = row[j] - factor * known[t, j]
        row = rest
    first, factor = known[0], known[0, i]
    for j in range(n):
        count += row[j] + shifts[j] - factor * first[j] - pull * pulls[j] + root * roots[j] <= level
    return count > 0
