"""The pipeline that every block of targets goes through."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._engine.free_scale import FreeScale
from skcara._engine.problem import Targets
from skcara._engine.reductions import FoldedFeatures, MissingData, Reduction, SharedMissing
from skcara._engine.result import Solution
from skcara._engine.span import AtomSpan
from skcara._hulls import Hull, feature_scale_of
from skcara._hulls.per_target import FEW_ALLOWED, allowed_part
from skcara._solvers import Answers, Block, Goal, Solver
from skcara._sparsify.delaunay import nearest_ties
from skcara._sparsify.peel import Peeler
from skcara._sparsify.refine import needs_exact_projection, refine
from skcara._typing import CSR, Array
from skcara._validation import Options, as_floats

# Applied in this order, each to the block that the one before made, and undone in reverse.
REDUCTIONS = [AtomSpan, FoldedFeatures, MissingData, FreeScale, SharedMissing]


class Call(NamedTuple):
    """What all blocks of one call share."""

    hull: Hull
    options: Options
    tolerances: Sequence[float]  # In the data's units, largest first.
    memory: int
    on_span: bool  # Whether sparse targets go through `AtomSpan`, and are not made dense.


def solve_block(call: Call, targets: Targets, cancelled: threading.Event | None) -> list[Solution]:
    """Return the solution of some targets for each of the call's tolerances."""
    # 1. Read the targets. `pose` has validated the call, but for NaN, which the scaling refuses.
    given = block = _read(call, targets, cancelled)

    # 2. Reduce the problem to a plain projection.
    options, reductions = call.options, []
    for kind in REDUCTIONS:
        if kind.applies(block):
            reductions.append(kind(block))
            block = reductions[-1].forward()
            if block.n_targets == 0:
                return [Solution.without_data(options, *targets.X.shape) for _ in call.tolerances]

    stages, solutions = _Stages(block, reductions), []
    for eps in call.tolerances:
        has_ties = options.ties == "nearest" and eps == 0 and options.max_atoms is None
        # 3. Solve, from the answers for the last tolerance.
        answers = stages.solve(goal := block.goal(eps))
        # 4. Refine. 5. Settle ties, and lift the answers to the problem that was given.
        refined, minimal = stages.refine(goal, answers) if options.refine else (answers, None)
        solution = stages.lift(goal, refined, minimal, has_ties)
        if options.refine and has_ties:  # Ties can shorten the plain answer more.
            solution.take_shorter(stages.lift(goal, answers, None, has_ties))
        solution.prefer_first_duplicates(given)
        solutions.append(solution)
    return solutions


class _Stages:
    """The stages after the reductions, with what they keep from one tolerance to the next."""

    def __init__(self, block: Block, reductions: list[Reduction]) -> None:
        self.block, self.reductions = block, reductions
        self.solver = Solver(block)
        self.peeler = Peeler(block) if block.options.refine and block.hull.peels else None
        self.exact: Answers | None = None

    def solve(self, goal: Goal) -> Answers:
        """A domain may first finish some targets by peeling."""
        return self.solver.solve(goal, self.peeler.peel(goal, self.solver) if self.peeler else None)

    def refine(self, goal: Goal, answers: Answers) -> tuple[Answers, Array]:
        """Return answers on fewer atoms, and which are proved minimal."""
        if self.exact is None and needs_exact_projection(self.block, goal, answers):
            self.exact = self.solver.exact_projection()
        refined = refine(self.block, goal, answers, self.exact)
        return self.peeler.keep_shorter(*refined) if self.peeler else refined

    def lift(self, goal: Goal, answers: Answers, minimal: Array | None, has_ties: bool) -> Solution:
        tied = None
        if has_ties:  # A refined support may not grow.
            answers, tied = nearest_ties(self.block, answers, may_grow=minimal is None)
        solution = Solution.of(self.block, goal, answers, self.solver.events)
        solution.minimal, solution.tied = minimal, tied
        for reduction in reversed(self.reductions):
            reduction.backward(solution)
        return solution


def _read(call: Call, targets: Targets, cancelled: threading.Event | None) -> Block:
    hull, options, X = call.hull.for_block(), call.options, targets.X
    if not (call.on_span or hull.folding):  # Or else a reduction reads the rows as they are.
        X = as_floats(X)
    elif not sparse.issparse(X):
        X = X[:]  # Slabs are converted.
    feature_scale, listed, are_allowed, start = None, None, False, targets.start
    if targets.feature_weights is not None:
        feature_scale = feature_scale_of(targets.feature_weights, options.p)
        feature_scale *= hull.scaling.factors > 0
    if targets.allowed is not None or targets.leave_one_out:
        listed, are_allowed = _list_atoms(targets, hull.n_atoms)
        start = None if start is None else allowed_part(start, listed, are_allowed)
    shared = hull, options, X, call.memory, cancelled, hull.radius(options.p)
    return Block(*shared, start, feature_scale, listed, are_allowed)


def _list_atoms(targets: Targets, n_atoms: int) -> tuple[CSR, bool]:
    """Return the atoms that each target may use and True, if they are few. Else return the rest."""
    allowed = targets.allowed
    if targets.leave_one_out:
        own = sparse.eye(targets.X.shape[0], n_atoms, k=targets.offset, dtype=bool, format="csr")
        if allowed is None:
            return own, False
        allowed = sparse.csr_matrix(allowed) > own
    is_sparse = sparse.issparse(allowed)
    counts = np.diff(allowed.indptr) if is_sparse else np.count_nonzero(allowed, axis=1)
    if counts.max() <= FEW_ALLOWED * n_atoms:
        return sparse.csr_matrix(allowed).sorted_indices(), True
    return sparse.csr_matrix(~(allowed.toarray() if is_sparse else allowed)), False
