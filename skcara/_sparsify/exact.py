"""Branch and bound over supports, for p = 2: it finds a better one, or proves that there is none.

It walks the tree of partial supports, depth first. A node is done when its children are, or when
the hull of the atoms that are still open is too far from the target.

Rounding. The products are those of some matrix near M, and a Cholesky factor is exact for another.
A ridge keeps every such matrix definite, so dependent atoms need no care, and for convex weights
all of this moves the squared error by less than a margin, which E² is given on top. A support
within that margin that measurement does not confirm is a doubt, and a doubt withholds the proof.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba.jit import inline, kernel, routine
from skcara._numba.vectors import add_scaled, fill, position
from skcara._solvers.answers import Answers, keep
from skcara._solvers.face import affine_minimizer, solve_lower
from skcara._solvers.stopping import EXACT
from skcara._sparsify.batch import Batch
from skcara._sparsify.euclidean import LEAST_GAIN
from skcara._sparsify.pairs import next_of_pair
from skcara._sparsify.quadratic import (
    WORK_PER_PAUSE,
    Model,
    Models,
    measure,
    prepare,
    score_support,
    write_row,
)
from skcara._sparsify.relaxation import Relaxation, is_out_of_reach
from skcara._sparsify.tableau import clear
from skcara._sparsify.tree import Tree, branch, descend, extend, lean, next_child, plant
from skcara._typing import Array, Floats, Ints

# The rounding of an entry of M as a share of the lift, before that of a long sum of features.
_ENTRY_NOISE = 1e-15
# The margin, in ridges: one for the ridge, and the rest for the rounding that it outweighs.
_RIDGES = 4


class Quest(NamedTuple):
    """What to look for: supports of at most `size` atoms, for each of the answers' `rows`.

    With `fewest`, each find has an error of at most `limit` and fewer atoms than the last, and
    the proof covers errors up to `ceiling`. Otherwise each has a lower error, down to `limit`.
    """

    fewest: bool
    anchored: bool
    work: int  # The operations that each target may take.
    rows: Ints
    size: Ints
    limit: Floats
    ceiling: Floats


class Cuts(NamedTuple):
    """For each target x and its direction u: the heights of all atoms along u, ‖x‖, and a bound on
    the length of u − x / ‖x‖.
    """

    scores: Floats
    lengths: Floats
    spans: Floats


def settle(batch: Batch, quest: Quest) -> Array:
    """Improve the answers as far as the work allows, and return which are proved the best."""
    models, proved = batch.models(batch.scores < np.inf), np.zeros(len(batch.rows), bool)
    model, room = Model.empty(models), quest.size.max() + 1
    work = model, Tree.empty(room, len(model.shift)), Relaxation.empty(room, len(model.shift))
    batch.run(_settle_rows, *work, models, _cuts(batch), batch.answers, quest, proved)
    return proved


def _cuts(batch: Batch) -> Cuts:
    targets = batch.terms.apply(batch.targets)
    lengths = np.sqrt(np.einsum("ij,ij->i", targets, targets)) + 1e-150
    spans = np.linalg.norm(batch.directions - targets / lengths[:, None], axis=1)
    return Cuts(batch.scores, lengths, np.maximum(spans, 0.5))


@kernel
def _settle_rows(
    model: Model,
    tree: Tree,
    relaxation: Relaxation,
    models: Models,
    cuts: Cuts,
    answers: Answers,
    quest: Quest,
    proved: Array,
    first: int,
    paused: bool,
) -> int:
    facts, marks = model.facts[0], tree.marks[0]
    marks.deadline -= facts.spent
    facts.spent = 0
    for at in range(first, len(proved)):
        if at > first or not paused:
            prepare(model, models, at)
            noise = _ENTRY_NOISE * facts.lift * (1 + math.sqrt(models.targets.shape[1]) / 8)
            plant(tree, model, cuts.scores[at], (quest.size[at] + 2) * noise)
            if not quest.anchored:
                lean(tree, model, cuts.lengths[at], cuts.spans[at], _wanted(quest, at, answers)[1])
            clear(relaxation.tableau, facts.width, model.diagonal)
            marks.deadline = facts.spent + quest.work
        if not _search(model, tree, relaxation, answers, quest, at):
            return at
        goal, error = _wanted(quest, at, answers)
        floor = error if quest.fewest else error * (1 - EXACT)
        proved[at] = goal <= quest.anchored or (marks.depth < 0 and marks.doubt > floor * floor)
    return len(proved)


@inline
def _search(
    model: Model, tree: Tree, relaxation: Relaxation, answers: Answers, quest: Quest, at: int
) -> bool:
    """Walk the tree until it ends or the work runs out. Return False if it is time for a pause."""
    facts, marks = model.facts[0], tree.marks[0]
    n, margin = facts.width, _RIDGES * marks.ridge
    goal, error = _wanted(quest, at, answers)
    while marks.depth >= 0 and facts.spent < marks.deadline and goal > quest.anchored:
        depth, squared = marks.depth, error * error + margin
        if depth < goal and tree.n_children[depth] < 0:
            branch(tree, n, depth, goal - depth, squared, facts.lift)
            if depth == 0 and quest.anchored:
                tree.children[0, 0], tree.n_children[0] = n - 1, 1
        # Near the leaves, the children cost less than the chance to skip them.
        deep = goal - depth > 2 and tree.n_children[depth] > 0
        done = depth >= goal or tree.n_children[depth] == 0
        if done or (deep and is_out_of_reach(relaxation, model, tree, squared + margin)):
            marks.depth -= 1
            continue
        if facts.spent >= WORK_PER_PAUSE:
            return False
        facts.spent += 2 * (depth + 8) ** 2 + 4 * deep * tree.n_children[depth]
        if goal - depth == 2 and depth >= quest.anchored:
            place = next_of_pair(tree, model, squared)
        else:
            place = next_child(tree, relaxation.tableau, deep)
        if place < 0 or tree.slopes[depth, place] == -math.inf:
            continue
        slope = extend(tree, model.pool, place)
        found = 1 / tree.values[depth + 1] - facts.lift
        if found <= squared:
            _offer(model, tree, answers, quest, at, found - margin)
            if (goal, error) != _wanted(quest, at, answers):  # Fewer children will do.
                goal, error = _wanted(quest, at, answers)
                for level in range(depth + 1):
                    tree.n_children[level] = -1
        if depth + 1 < goal:
            write_row(model, place, tree.whitened[depth])
            descend(tree, n, slope)
            facts.spent += (depth + 5) * n
    return True


@inline
def _wanted(quest: Quest, at: int, answers: Answers) -> tuple[int, float]:
    """Return the most atoms and the greatest error of a support that would beat the answer."""
    if quest.fewest:
        return answers.size[quest.rows[at]] - 1, quest.ceiling[at]
    error = answers.error[quest.rows[at]]
    return quest.size[at] if error > quest.limit[at] else 0, error


@routine
def _offer(model: Model, tree: Tree, answers: Answers, quest: Quest, at: int, least: float) -> None:
    """Measure the path, if its weights are convex. Its squared error is at least `least`."""
    face, marks, row = tree.face, tree.marks[0], quest.rows[at]
    weights, move, size = face.weights, tree.spare, marks.depth + 1
    affine_minimizer(face, size, 1.0, weights)
    known = size == answers.size[row]
    for i in range(size):
        if not weights[i] > 0:
            return
        known &= position(face.support[i], answers.support[row], answers.size[row]) < size
    aim = quest.limit[at] if quest.fewest else answers.error[row] * (1 - LEAST_GAIN)
    for _ in range(3):
        error = measure(model, face.support, weights, size, 2.0)
        if error <= aim:
            keep(answers, row, face.support, weights, size, error)
            return
        score_support(model, face.support, size, face.pull)
        solve_lower(face.factor, size, face.pull)
        affine_minimizer(face, size, 0.0, move)
        add_scaled(-1.0, move, weights, size)
        fill(0.0, face.pull, size)
    if not known:
        marks.doubt = min(marks.doubt, least)
