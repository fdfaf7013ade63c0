"""Rows into blocks, and blocks onto workers."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._engine.assembly import Assembly, Piece
from skcara._engine.plan import Plan
from skcara._hulls import Hull
from skcara._input.arrays import as_floats
from skcara._input.options import Options
from skcara._machine.blas import single_threaded_blas
from skcara._machine.memory import require_memory, working_memory
from skcara._machine.progress import progress_bar
from skcara._machine.tasks import run_tasks
from skcara._result import Decomposition
from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._typing import Ints, Matrix

# A short job is still cut into this many blocks, to give workers a share each. The number is
# fixed because the blocks, and so the rounding, must not depend on n_jobs.
_LEAST_BLOCKS = 8


class Targets(NamedTuple):
    """Targets, with the weights to start each from and the atom that each may not use, if any."""

    X: Matrix
    start: sparse.csr_matrix | None = None
    excluded: Ints | None = None

    def rows(self, rows: slice) -> "Targets":
        return Targets(*(None if part is None else part[rows] for part in self))


def solve(
    hull: Hull, targets: Targets, options: Options, tolerances: Sequence[float]
) -> list[Decomposition]:
    """Return a decomposition for each tolerance, largest first, from one run."""
    n_targets = targets.X.shape[0]
    require_memory(
        len(tolerances) * n_targets * (48 + 8 * hull.n_features * options.certificate),
        f"The results for {n_targets:,} targets",
        "Pass the rows in batches"
        + (", or set certificate=False." if options.certificate else "."),
    )
    plan = Plan(hull, options, tolerances, working_memory())
    size = _block_size(n_targets, plan)
    starts = range(0, n_targets, size)
    tasks = (
        (hull, plan, targets if size >= n_targets else targets.rows(slice(start, start + size)))
        for start in starts
    )
    assemblies = [Assembly(hull, options, len(starts)) for _ in tolerances]
    with (
        single_threaded_blas,
        progress_bar(options.verbose, n_targets, " targets") as advance,
        run_tasks(_solve_block, tasks, len(starts), options.n_jobs) as done,
    ):
        for start, pieces in zip(starts, done, strict=True):
            for assembly, piece in zip(assemblies, pieces, strict=True):
                assembly.add(piece)
            advance(min(size, n_targets - start))
    return [assembly.finish() for assembly in assemblies]


def _block_size(n_targets: int, plan: Plan) -> int:
    size = min(plan.block_rows, max(-(-n_targets // _LEAST_BLOCKS), plan.least_rows))
    n_blocks = -(-n_targets // size)
    if n_blocks > 1:
        n_blocks += n_blocks % 2  # So that neither of two workers is left waiting.
    return -(-n_targets // n_blocks)


def _solve_block(
    hull: Hull, plan: Plan, targets: Targets, cancelled: threading.Event | None
) -> list[Piece]:
    X, options = as_floats(targets.X), plan.options
    answers = Answers.empty(len(X), X.shape[1] * options.certificate)
    if targets.start is not None:
        answers = answers.starting_from(targets.start)
    excluded = (
        np.full(len(X), -1, np.int64) if targets.excluded is None else targets.excluded.copy()
    )
    block = Block(hull.for_block(), options, X, excluded, answers, cancelled)
    with single_threaded_blas:
        return [Piece.of(block, answers) for answers in plan.solve(block)]
