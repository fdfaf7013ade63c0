"""Which solver runs, on how many targets at a time. Shapes, options and memory decide."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from skcara._hulls import Dictionary, Hull
from skcara._hulls.dictionary import TILE
from skcara._runtime.memory import block_budget
from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._solvers.euclidean import gram
from skcara._solvers.first_order import rules as first_order
from skcara._solvers.loop import Loop
from skcara._solvers.polyhedral.simplex import POLYHEDRAL, Simplex
from skcara._solvers.polyhedral.splitting import Relay
from skcara._solvers.rule import Rule
from skcara._solvers.smooth.newton import Newton
from skcara._solvers.stopping import EXACT, RUNNING, SHARP, Goal
from skcara._sparsify.peel import Peeler
from skcara._sparsify.refine import Means, refine
from skcara._sparsify.ties import move_to_nearest
from skcara._validation.options import Options

_FIRST_ORDER: dict[str, type[Rule]] = {
    "fw": first_order.FrankWolfe,
    "afw": first_order.AwayStep,
    "pfw": first_order.Pairwise,
    "nep": first_order.NearestExtremePoint,
    "hcgs": first_order.HybridSmoothing,
}

# First-order rules need about (diameter / eps)² steps, which this mostly covers at the default eps.
_FIRST_ORDER_STEPS = 100_000
# Larger than any count, and still an int64.
_NO_LIMIT = 2**62

# Enough rows for a matrix product to run at full speed and for Python's share to vanish.
_LOOP_ROWS = 256
# The vertices of a domain pile up for as long as its block lasts.
_DOMAIN_ROWS = 32
# A Gram block's targets and products should still be in the cache when the kernel reads them.
_GRAM_BYTES = 2**21
# About the operations that it takes to outweigh the cost of setting up a block.
_BLOCK_WORK = 2**21


class Plan:
    """How to meet each of `tolerances`, in the data's units and largest first, within `memory`."""

    def __init__(
        self, hull: Hull, options: Options, tolerances: Sequence[float], memory: int
    ) -> None:
        self.options, self.memory, self.budget = options, memory, block_budget(memory)
        self.tolerances = tolerances
        radius = self.radius = hull.radius(options.p)
        self.rule = _choose_rule(options, radius)
        dictionary = hull.listed("A plan") if hull.is_listed else None
        self.goals = [self._goal(hull, eps, radius) for eps in tolerances]
        self.block_rows = self.loop_rows = self._loop_rows(hull, dictionary)
        self.on_gram, self.room = False, 0
        if self.rule is Newton and options.p == 2 and dictionary and gram.suits(dictionary, memory):
            self.on_gram, self.block_rows = True, self._gram_rows(dictionary)
            self.room = gram.capacity(dictionary)
        self.least_rows = self._least_rows(hull)

    @staticmethod
    def of(hull: Hull, options: Options, tolerances: Sequence[float], memory: int) -> "Plan":
        """Return the plan, which is a dictionary's last one if nothing has changed."""
        if not hull.is_listed:
            return Plan(hull, options, tolerances, memory)
        key = options, list(tolerances), memory
        return hull.listed("A plan").recall("plan", key, lambda: Plan(hull, *key))

    def moved_to(self, hull: Hull) -> "Plan":
        """Return the plan for the same atoms in another norm, in which the radius differs."""
        radius = hull.radius(self.options.p)
        share = radius / self.radius if self.options.relative and radius * self.radius else 1.0
        return Plan.of(hull, self.options, [share * eps for eps in self.tolerances], self.memory)

    def solve(self, block: Block) -> Iterator[Answers]:
        """Yield the answers for each goal. Each stage carries on from the one before."""
        means, corrective = None, _corrective_rule(self.options.p)
        if self.options.refine:
            held = block.hull.listed("refine").gram if self.on_gram else None
            project = functools.cache(lambda: self._exact(block))
            means = Means(corrective, project, held, self.budget)
        peeler = Peeler.of(block, self.rule, corrective)
        for goal in self._advance(block, peeler):
            answers = refine(block, goal, means) if means else block.answers
            answers = peeler.keep_shorter(answers) if peeler else answers
            yield self._settle_ties(block, answers, goal)

    def _settle_ties(self, block: Block, answers: Answers, goal: Goal) -> Answers:
        """Only an exact answer has a point to keep. Among refined ones, sparsity comes first."""
        options = self.options
        if options.ties == "nearest" and goal.eps == 0 and options.max_atoms is None:
            answers, tied = move_to_nearest(block, answers, shorter=bool(options.refine))
            block.tied = tied if len(tied) else None
        return answers

    def _advance(self, block: Block, peeler: Peeler | None) -> Iterator[Goal]:
        """Bring the block's answers to each goal in turn, and yield the goal."""
        wolfe, loop = gram.Wolfe(block) if self.on_gram else None, None
        kind = Relay if self.rule is Simplex else Loop
        for goal in self.goals:
            block.answers.status.fill(RUNNING)
            if wolfe is not None:
                wolfe.solve(goal)
            elif peeler is not None:
                peeler.solve(goal)
            elif loop is not None and loop.rule.serves(goal):
                loop.resume(goal)  # One loop holds the whole block.
            running = (block.answers.status == RUNNING).nonzero()[0].astype(np.int64, copy=False)
            for start in range(0, len(running), self.loop_rows):
                loop = kind(block, running[start : start + self.loop_rows], goal, self.rule)
                loop.run()
            yield goal

    def _exact(self, block: Block) -> Answers:
        """Carry a copy of the block on to the exact projection."""
        options = replace(self.options, solver="fcfw", step="auto", max_atoms=None, max_steps=None)
        options = replace(options, history=False, refine=False, ties="any")
        answers = block.answers.copy()
        answers.n_steps[:] = 0
        plan = Plan(block.hull, options, [0.0], self.memory)
        return next(plan.solve(replace(block, options=options, answers=answers)))

    def _goal(self, hull: Hull, eps: float, radius: float) -> Goal:
        options, corrective = self.options, self.rule.corrective
        # An atom seldom enters a fully corrected support more than a few times.
        default_steps = 1000 + 100 * hull.largest_face if corrective else _FIRST_ORDER_STEPS
        return Goal(
            eps=eps / hull.scaling.unit,
            radius=radius / hull.scaling.unit,
            must_reach=bool(options.must_reach),
            squared=options.smooth,
            precision=SHARP if corrective and hull.is_listed else EXACT,
            max_atoms=int(min(options.max_atoms or _NO_LIMIT, _NO_LIMIT)),
            max_steps=int(min(options.max_steps or default_steps, _NO_LIMIT)),
        )

    def _loop_rows(self, hull: Hull, dictionary: Dictionary | None) -> int:
        """Return how many targets fit the budget, should each need the largest support."""
        largest = min(hull.largest_face, self.goals[0].max_atoms) + 1
        row_bytes = 8 * (10 * hull.n_features + self.rule.corrective * largest**2)
        most = _DOMAIN_ROWS
        if dictionary is not None:
            n_atoms = dictionary.n_atoms
            most = _LOOP_ROWS if n_atoms * hull.n_features > 2**12 else 4 * _LOOP_ROWS
            row_bytes += 8 * (n_atoms if dictionary.is_sparse else min(n_atoms, TILE))
        return max(1, min(most, self.budget // row_bytes))

    def _gram_rows(self, dictionary: Dictionary) -> int:
        room = gram.capacity(dictionary)
        row_bytes = 8 * (dictionary.n_features + dictionary.n_atoms + 2 * room)
        # With few atoms the kernel reads each target once, so the cache sets no limit.
        ideal = 8 * _GRAM_BYTES if dictionary.n_atoms <= gram.FEW_ATOMS else _GRAM_BYTES
        return max(1, min(max(ideal // row_bytes, 32), self.budget // (2 * row_bytes)))

    def _least_rows(self, hull: Hull) -> int:
        """Return the fewest targets that are worth a block of their own."""
        if self.on_gram:  # The kernel takes one target at a time, whatever the block.
            return max(1, _BLOCK_WORK // (hull.largest_face**2 * 16 + hull.n_features))
        return max(1, self.loop_rows // 2)


def _choose_rule(options: Options, radius: float) -> type[Rule]:
    # A hull that is one point has no size to smooth by, and every solver gives the same answer.
    if options.solver != "fcfw" and radius > 0:
        return _FIRST_ORDER[options.solver]
    return _corrective_rule(options.p)


def _corrective_rule(p: float) -> type[Rule]:
    return Simplex if min(p - 1, 1 / p) < POLYHEDRAL else Newton
