"""The solve stage: which method runs on a block, and in which order.

At p = 2, Wolfe's method goes first if there is a Gram matrix. The Frank-Wolfe loop then takes every
target that is still running, with the rule that `solver` and `p` name.
"""

import copy
from dataclasses import replace

import numpy as np

from skcara._hulls import Hull
from skcara._runtime import block_budget
from skcara._solvers import frank_wolfe, wolfe
from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._solvers.loop import Loop
from skcara._solvers.newton import Newton
from skcara._solvers.rule import Rule
from skcara._solvers.simplex import SimplexMethod
from skcara._solvers.simplex.loop import SimplexLoop
from skcara._solvers.stopping import CONVERGED, ROUNDING, RUNNING, Goal
from skcara._typing import Array, Floats, Ints
from skcara._validation import Options, slices

_FIRST_ORDER: dict[str, type[Rule]] = {
    "fw": frank_wolfe.FrankWolfe,
    "afw": frank_wolfe.AwayStep,
    "pfw": frank_wolfe.Pairwise,
    "nep": frank_wolfe.NearestExtremePoint,
    "hcgs": frank_wolfe.HybridSmoothing,
}

# Within this of 1 or, for 1/p, of 0, an ℓp norm is the polyhedral one but for rounding.
_POLYHEDRAL = 1e-15
# `refine` needs the distance only for slack, and any bound on it is safe. Most projections end well
# within this many steps, but one that needs thousands of atoms would take nearly all of the time.
_REFINE_STEPS = 500


class Solver:
    """Brings a block's `answers` to one goal after another, each time from where they are."""

    def __init__(self, block: Block, answers: Answers | None = None) -> None:
        self.block, options = block, block.options
        self.on_gram = uses_gram(block.hull, options, block.memory)
        if answers is None:
            needs_dual = options.certificate or options.ties == "nearest" or bool(options.refine)
            room = wolfe.capacity(block.hull) if self.on_gram else 1
            answers = Answers.empty(block.n_targets, block.hull.n_features * needs_dual, room)
            answers = answers if block.start is None else answers.starting_from(block.start)
        self.answers = answers
        self.events: list[Floats] = []
        self._loops: list[Loop] = []

    def solve(self, goal: Goal, finished: Ints | None = None) -> Answers:
        """Give every target a status, but for those that are `finished` already."""
        status = self.answers.status
        if finished is None:
            status.fill(RUNNING)
        else:
            status[~np.isin(np.arange(len(status)), finished)] = RUNNING
        if self.on_gram:
            self.answers = wolfe.solve(self.block, goal, self.answers, self.events)
        elif self._starts_from_l2(goal):
            self._start_from_l2(goal)
        for loop in self._loops:
            if loop.rule.serves(goal):
                self.answers = loop.resume(goal, self.answers)
        if len(running := (status == RUNNING).nonzero()[0]):
            self._run_loops(running.astype(np.int64, copy=False), goal, finished is None)
        return self.answers

    def exact_projection(self) -> Answers:
        """Carry a copy of the answers on towards eps = 0. Only refine="exact" must get there."""
        block = copy.copy(self.block)  # Unlike `replace`, this keeps the lazy attributes.
        unlimited = replace(block.options, max_atoms=None, max_steps=None, history=False)
        block.options = replace(unlimited, solver="fcfw", step="auto")
        answers = self.answers.copy()
        answers.n_steps[:] = 0
        goal = block.goal(0.0)
        if block.options.refine != "exact":  # In the goal, since an option would slow the solve.
            goal = goal._replace(max_steps=_REFINE_STEPS)
        return Solver(block, answers).solve(goal)

    def _run_loops(self, running: Ints, goal: Goal, resumable: bool) -> None:
        block, self._loops = self.block, []
        # A hull that is one point has no size to smooth by, and every solver gives the same answer.
        is_point = np.broadcast_to(np.equal(block.radii, 0), block.n_targets)[running]
        if block.options.fixed_smoothing:  # Nor can an eps that is lost in rounding set one.
            is_point |= (goal.eps <= ROUNDING * goal.radius)[running]
        size = loop_rows(block.hull, block.options, block.memory)
        rules = rule_for(block.options), corrective_rule(block.options.p)
        for rows, rule in zip((running[~is_point], running[is_point]), rules, strict=True):
            kind = SimplexLoop if rule is SimplexMethod else Loop
            for part in slices(len(rows), size):
                loop = kind(block, self.answers, rows[part], goal, rule, self.events)
                self.answers = loop.run()
                if resumable and not self.on_gram:  # A Gram block's loops would not fit in memory.
                    self._loops.append(loop)

    def _starts_from_l2(self, goal: Goal) -> bool:
        block = self.block
        is_newton = rule_for(block.options) is Newton and block.options.p != 2
        is_free = goal.path_independent and not self._loops
        return is_newton and is_free and block.hull.offers_gram(block.memory)

    def _start_from_l2(self, goal: Goal) -> None:
        """Start Newton's method from the ℓ2 projection, which mostly has the right support."""
        answers = self.answers.with_room(wolfe.capacity(self.block.hull))
        answers.status[answers.size > 0] = CONVERGED  # A given start stands.
        self.answers = wolfe.solve(self.block, goal._replace(must_reach=False), answers, [])
        answers.error[:], answers.status[:] = np.inf, RUNNING  # These were about ℓ2.
        answers.lower_bound[:] = answers.dual[:] = 0


def corrective_rule(p: float) -> type[Rule]:
    return SimplexMethod if min(p - 1, 1 / p) < _POLYHEDRAL else Newton


def rule_for(options: Options) -> type[Rule]:
    return _FIRST_ORDER.get(options.solver) or corrective_rule(options.p)


def uses_gram(hull: Hull, options: Options, memory: int) -> bool:
    """Whether Wolfe's method goes first."""
    return options.p == 2 and options.solver == "fcfw" and hull.offers_gram(memory)


def without_features(block: Block, missing: Array) -> Block:
    """Return the block on atoms without the features that all its targets lack.

    Where weights are not unique they depend on the order in which atoms enter, so that must stay.
    If Wolfe's method would leave these targets to the loop, it must take atoms in the loop's order.
    """
    dictionary, first = block.dictionary, block.take(np.zeros(1, np.int64))
    in_order = rule_for(block.options) is Newton and not wolfe.takes(first)[0]
    if in_order and dictionary.is_large and dictionary.offers_gram(block.memory):
        return block  # The loop would use shortlists, which Wolfe's method cannot imitate.
    return replace(block, hull=dictionary.without(missing), feature_scale=None, in_order=in_order)


def loop_rows(hull: Hull, options: Options, memory: int) -> int:
    """Return how many targets one loop can hold, should each need the largest support."""
    largest = min(hull.largest_face, options.max_atoms or hull.largest_face) + 1
    row_bytes = 8 * (10 * hull.n_features + rule_for(options).corrective * int(largest) ** 2)
    return max(1, min(hull.oracle_rows, block_budget(memory) // (row_bytes + hull.oracle_bytes)))
