"""Branch and bound over supports, for p = 2: it finds a better one, or proves that there is none.

It walks the tree of partial supports, depth first. A node is done when its children are, or when
the hull of the atoms that are still open is too far from the target. That bound is the convex
relaxation. One tableau follows it from node to node, so it takes only a few moves. The tableau may
drift, since its weights only suggest a certificate, which is then made from the rows of M.

Rounding. The products are those of some matrix near M, and a Cholesky factor is exact for another.
A ridge keeps every such matrix definite, so dependent atoms need no care, and for convex weights
all of this moves the squared error by less than a margin, which E² is given on top. A support
within that margin that measurement does not confirm leaves an `unverified_bound`, and no proof.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba import add_scaled, compiled, fill, inline, position, routine
from skcara._solvers import EXACT, Answers, keep
from skcara._solvers.cholesky import affine_minimizer, solve_lower
from skcara._sparsify import quadratic, sweep
from skcara._sparsify.batch import Batch, Resume
from skcara._sparsify.pairs import next_of_pair
from skcara._sparsify.quadratic import WORK_PER_PAUSE, Quadratic, Quadratics
from skcara._sparsify.sweep import LEAST_SCHUR, Tableau
from skcara._sparsify.tabu import LEAST_GAIN
from skcara._sparsify.tree import Tree, branch, enter_child, extend, next_child, reset, tilt_cut
from skcara._typing import Array, Floats, Ints

# The rounding of an entry of M as a share of the constant, before that of a long sum of features.
_ENTRY_NOISE = 1e-15
# The margin, in ridges: one for the ridge, and the rest for the rounding that it outweighs.
_RIDGES = 4
# The pair bound passes over all atoms, and may branch on any. It pays above this many children.
_FEW_CHILDREN = 64


class Relaxation(NamedTuple):
    tableau: Tableau
    floors: Floats  # Infinite for an atom that is closed.
    scores: Floats

    @classmethod
    def empty(cls, room: int, width: int) -> "Relaxation":
        """Make room for more atoms than the tree has. A bound that needs still more is given up."""
        return cls(Tableau.empty(2 * room + 16, width), np.empty(width), np.empty(width))


@routine
def _is_out_of_reach(relaxation: Relaxation, model: Quadratic, tree: Tree, squared: float) -> bool:
    """Whether all blends of the node's open atoms are proved to have a greater squared error."""
    tableau, floors, header = relaxation.tableau, relaxation.floors, model.header[0]
    n, depth, least_pivot = header.width, tree.cursor[0].depth, LEAST_SCHUR * header.constant
    slopes, enough = tree.slopes[depth], 1 / (squared + header.constant)
    for j in range(n):
        floors[j] = least_pivot if slopes[j] > -math.inf else math.inf
    for i in range(depth):
        floors[tree.places[i]] = least_pivot
    for _ in range(4 * len(tableau.places)):
        size, leaving = tableau.size[0], sweep.most_negative(tableau)
        header.spent += 2 * n
        for i in range(size):
            leaving = i if floors[tableau.places[i]] == math.inf else leaving
        if leaving >= 0:
            sweep.drop(tableau, n, leaving)
        elif sweep.value_of(tableau) >= enough or size + 1 == len(tableau.places):
            return False
        else:
            entering, gain = sweep.best_entrant(tableau, n, -1, floors)
            if entering < 0 or gain < LEAST_SCHUR * (enough - sweep.value_of(tableau)):
                if size and _least_squared_error(relaxation, model) > squared:
                    return True
                break
            quadratic.write_row(model, entering, tableau.table[size])
            sweep.add(tableau, n, entering)
        header.spent += 2 * (size + 2) * (n + 16)
        if header.spent >= WORK_PER_PAUSE:
            return False
    sweep.clear(tableau, n, model.diagonal)  # It has cycled, or drifted.
    return False


@inline
def _least_squared_error(relaxation: Relaxation, model: Quadratic) -> float:
    """Return the bound 2 min ⟨r, atom − x⟩ − ‖r‖² from the tableau's residual r."""
    tableau, floors, scores = relaxation
    header, size, value = model.header[0], tableau.size[0], sweep.value_of(tableau)
    fill(0.0, scores, header.width)
    for i in range(size):
        place, row = tableau.places[i], tableau.table[size]
        quadratic.write_row(model, place, row)
        add_scaled(tableau.slopes[place] / value, row, scores, header.width)
    level, lowest = 0.0, math.inf
    for i in range(size):
        level += tableau.slopes[tableau.places[i]] / value * scores[tableau.places[i]]
    for j in range(header.width):
        lowest = min(lowest, scores[j] if floors[j] < math.inf else math.inf)
    header.spent += (2 * size + 4) * header.width
    return 2 * lowest - level - header.constant


class Query(NamedTuple):
    """What to look for: supports of at most `size` atoms, for each of the answers' `rows`.

    With `fewest`, each find has an error of at most `enough` and fewer atoms than the last. The
    proof covers errors up to `failing_error`. Otherwise each has a lower error, down to `enough`.
    """

    fewest: bool
    has_origin: bool
    work: int  # The operations that each target may take.
    rows: Ints
    size: Ints
    enough: Floats
    failing_error: Floats


class Cuts(NamedTuple):
    """For each target x and its direction u: the heights of all atoms along u, ‖x‖, and a bound on
    the length of u − x / ‖x‖.
    """

    scores: Floats
    lengths: Floats
    norm_bounds: Floats


def search_exactly(batch: Batch, query: Query) -> Array:
    """Improve the answers as far as the work allows, and return which are proved the best."""
    models, proved = batch.quadratics(batch.scores < np.inf), np.zeros(len(batch.rows), bool)
    model, room = Quadratic.empty(models), query.size.max() + 1
    work = model, Tree.empty(room, len(model.shift)), Relaxation.empty(room, len(model.shift))
    batch.run(_search_rows, work, models, _cuts(batch), batch.answers, query, proved)
    return proved


def _cuts(batch: Batch) -> Cuts:
    targets = batch.per_target.apply(batch.targets)
    lengths = np.sqrt(np.einsum("ij,ij->i", targets, targets)) + 1e-150
    norm_bounds = np.linalg.norm(batch.directions - targets / lengths[:, None], axis=1)
    return Cuts(batch.scores, lengths, np.maximum(norm_bounds, 0.5))


@compiled
def _search_rows(
    work: tuple[Quadratic, Tree, Relaxation],
    models: Quadratics,
    cuts: Cuts,
    answers: Answers,
    query: Query,
    proved: Array,
    resume: Resume,
) -> int:
    (model, tree, relaxation), (first, paused) = work, resume
    header, cursor = model.header[0], tree.cursor[0]
    cursor.deadline -= header.spent
    header.spent = 0
    for at in range(first, len(proved)):
        if at > first or not paused:
            quadratic.prepare(model, models, at)
            noise = _ENTRY_NOISE * header.constant * (1 + math.sqrt(models.targets.shape[1]) / 8)
            reset(tree, model, cuts.scores[at], (query.size[at] + 2) * noise)
            if not query.has_origin:
                _, error = _wanted(query, at, answers)
                tilt_cut(tree, model, cuts.lengths[at], cuts.norm_bounds[at], error)
            sweep.clear(relaxation.tableau, header.width, model.diagonal)
            cursor.deadline = header.spent + query.work
        if not _search(model, tree, relaxation, answers, query, at):
            return at
        max_size, error = _wanted(query, at, answers)
        floor = error if query.fewest else error * (1 - EXACT)
        is_exhausted = cursor.depth < 0 and cursor.unverified_bound > floor * floor
        proved[at] = is_exhausted or max_size <= query.has_origin
    return len(proved)


@inline
def _search(
    model: Quadratic, tree: Tree, relaxation: Relaxation, answers: Answers, query: Query, at: int
) -> bool:
    """Walk the tree until it ends or the work runs out. Return False if it is time for a pause."""
    header, cursor = model.header[0], tree.cursor[0]
    n, margin = header.width, _RIDGES * cursor.ridge
    max_size, error = _wanted(query, at, answers)
    while cursor.depth >= 0 and header.spent < cursor.deadline and max_size > query.has_origin:
        depth, squared = cursor.depth, error * error + margin
        if depth < max_size and tree.n_children[depth] < 0:
            branch(tree, n, depth, max_size - depth, squared, header.constant)
            if depth == 0 and query.has_origin:
                tree.children[0, 0], tree.n_children[0] = n - 1, 1
        # Near the leaves, trying the children costs less than bounding them.
        deep = max_size - depth > 2 and tree.n_children[depth] > 0
        done = depth >= max_size or tree.n_children[depth] == 0
        if done or (deep and _is_out_of_reach(relaxation, model, tree, squared + margin)):
            cursor.depth -= 1
            continue
        if header.spent >= WORK_PER_PAUSE:
            return False
        header.spent += 2 * (depth + 8) ** 2 + 4 * deep * tree.n_children[depth]
        needs_pair = max_size - depth == 2 and depth >= query.has_origin
        if needs_pair and tree.n_children[depth] > _FEW_CHILDREN:
            place = next_of_pair(tree, model, squared)
        else:
            place = next_child(tree, relaxation.tableau, deep)
        if place < 0 or tree.slopes[depth, place] == -math.inf:
            continue
        slope = extend(tree, model.pool, place)
        found = 1 / tree.values[depth + 1] - header.constant
        if found <= squared:
            _offer(model, tree, answers, query, at, found - margin)
            if (max_size, error) != _wanted(query, at, answers):  # Fewer children will do.
                max_size, error = _wanted(query, at, answers)
                for level in range(depth + 1):
                    tree.n_children[level] = -1
        if depth + 1 < max_size:
            quadratic.write_row(model, place, tree.cholesky_rows[depth])
            enter_child(tree, n, slope)
            header.spent += (depth + 5) * n
    return True


@inline
def _wanted(query: Query, at: int, answers: Answers) -> tuple[int, float]:
    """Return the most atoms and the greatest error of a support that would beat the answer."""
    if query.fewest:
        return answers.size[query.rows[at]] - 1, query.failing_error[at]
    error = answers.error[query.rows[at]]
    return query.size[at] if error > query.enough[at] else 0, error


@routine
def _offer(
    model: Quadratic, tree: Tree, answers: Answers, query: Query, at: int, least: float
) -> None:
    """Measure the path, if its weights are convex. Its squared error is at least `least`."""
    face, cursor, row = tree.face, tree.cursor[0], query.rows[at]
    weights, move, size = face.weights, tree.spare, cursor.depth + 1
    affine_minimizer(face, size, 1.0, weights)
    known = size == answers.size[row]
    for i in range(size):
        if not weights[i] > 0:
            return
        known &= position(face.support[i], answers.support[row], answers.size[row]) < size
    aim = query.enough[at] if query.fewest else answers.error[row] * (1 - LEAST_GAIN)
    for _ in range(3):
        error = quadratic.measure(model, face.support, weights, size, 2.0)
        if error <= aim:
            keep(answers, row, face.support, weights, size, error)
            return
        quadratic.score_support(model, face.support, size, face.rhs)
        solve_lower(face.factor, size, face.rhs)
        affine_minimizer(face, size, 0.0, move)
        add_scaled(-1.0, move, weights, size)
        fill(0.0, face.rhs, size)
    if not known:
        cursor.unverified_bound = min(cursor.unverified_bound, least)
