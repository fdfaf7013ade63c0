"""Rows into blocks, and blocks onto workers."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from skcara._engine.assembly import Assembly, Piece
from skcara._engine.cone import solve_with_scale
from skcara._engine.diagnostics import report, report_unproved
from skcara._engine.plan import Plan
from skcara._engine.problem import Problem
from skcara._engine.reading import FEW_ALLOWED, Targets, read
from skcara._engine.units import check_blanks, check_units
from skcara._hulls import Hull
from skcara._result import Decomposition
from skcara._runtime.blas import single_threaded_blas
from skcara._runtime.memory import require_memory, working_memory
from skcara._runtime.tasks import progress_bar, run_tasks
from skcara._validation.gaps import check_finite
from skcara._validation.options import Options

# A short job is still cut into this many blocks, to give workers a share each. The number is
# fixed because the blocks, and so the rounding, must not depend on n_jobs.
_LEAST_BLOCKS = 8
# What it takes to turn one entry of a mask into a list of atoms.
_MASK_BYTES = 32


def decompose(
    problem: Problem, options: Options, tolerances: Sequence[float], check_inputs: bool = True
) -> list[Decomposition]:
    """Return a decomposition for each tolerance, in data units, and report what went amiss."""
    hull, targets = problem.hull, problem.targets
    if not isinstance(options.init, str):
        check_init(hull, options)
        targets = targets._replace(start=_start_at(options.init, hull, targets))
    descending = sorted(set(tolerances), reverse=True) if len(tolerances) > 1 else tolerances
    try:
        results = solve(hull, targets, options, descending)
    except ValueError:
        # The engine meets NaN a block at a time, so look again to say where it all is.
        check_finite(
            targets.X, "X", options.nan_policy if problem.can_omit else None, problem.given
        )
        raise
    # The smallest tolerance is the hardest to meet, so it has all that there is to report.
    if check_inputs and options.fit_scale:
        check_blanks(results[-1])
    elif check_inputs and hull.is_listed:
        check_units(problem, results[-1].lower_bound, options)
    report(problem, results[-1], options, descending[-1])
    if options.refine == "exact":
        report_unproved(results)
    return [results[descending.index(eps)] for eps in tolerances]


def check_init(hull: Hull, options: Options) -> None:
    if isinstance(options.init, str):
        return
    if options.init >= (n_atoms := hull.listed("init").n_atoms):
        raise ValueError(f"init={options.init} is out of range for {n_atoms} atoms.")


def _start_at(atom: int, hull: Hull, targets: Targets) -> sparse.csr_matrix:
    count = targets.X.shape[0]
    entries = np.ones(count), np.full(count, atom), np.arange(count + 1)
    return sparse.csr_matrix(entries, (count, hull.listed("init").n_atoms))


def solve(
    hull: Hull, targets: Targets, options: Options, tolerances: Sequence[float], least_rows: int = 1
) -> list[Decomposition]:
    """Return a decomposition for each tolerance, largest first, from one run."""
    n_targets, n_features = targets.X.shape
    plan = Plan.of(hull, options, tolerances, working_memory())
    if n_targets == 1 and plan.on_gram and not (options.verbose or options.refine):
        # One target on the Gram matrix needs no workers, and no product that BLAS would share out.
        pieces = _solve_block(hull, plan, targets, None)
        return [piece.as_result(hull, options) for piece in pieces]
    for option, used in (
        ("allowed", targets.allowed is not None),
        ("fit_scale=True", options.fit_scale),
        ("ties='nearest'", options.ties == "nearest"),
        ("refine='exact'", options.refine == "exact"),
    ):
        if used:
            hull.listed(option)
    require_memory(
        len(tolerances) * n_targets * (48 + 8 * n_features * options.certificate),
        f"The results for {n_targets:,} targets",
        "Pass the rows in batches"
        + (", or set certificate=False." if options.certificate else "."),
    )
    size = _block_size(targets, plan, max(least_rows, plan.least_rows))
    starts = range(0, n_targets, size)
    tasks = (
        (hull, plan, targets if size >= n_targets else targets.rows(slice(start, start + size)))
        for start in starts
    )
    assemblies = [Assembly(hull, options, len(starts)) for _ in tolerances]
    with (
        single_threaded_blas,
        progress_bar(options.verbose, n_targets, " targets") as advance,
        run_tasks(_solve_on_one_thread, tasks, len(starts), options.n_jobs) as done,
    ):
        for start, pieces in zip(starts, done, strict=True):
            for assembly, piece in zip(assemblies, pieces, strict=True):
                assembly.add(piece)
            advance(min(size, n_targets - start))
    return [assembly.finish() for assembly in assemblies]


def _block_size(targets: Targets, plan: Plan, least_rows: int) -> int:
    n_targets = targets.X.shape[0]
    size = min(plan.block_rows, max(-(-n_targets // _LEAST_BLOCKS), least_rows))
    if (allowed := targets.allowed) is not None:
        entries = allowed.shape[1]
        most = int(np.diff(allowed.indptr).max()) if sparse.issparse(allowed) else entries
        entries = most + 1 if most <= FEW_ALLOWED * entries else entries
        size = max(1, min(size, plan.budget // (_MASK_BYTES * entries)))
    n_blocks = -(-n_targets // size)
    if n_blocks > 1:
        n_blocks += n_blocks % 2  # So that neither of two workers is left waiting.
    return -(-n_targets // n_blocks)


def _solve_on_one_thread(*task: Any) -> list[Piece]:
    with single_threaded_blas:  # A worker's setting may be its own.
        return _solve_block(*task)


def _solve_block(
    hull: Hull, plan: Plan, targets: Targets, cancelled: threading.Event | None
) -> list[Piece]:
    reading, has_data = read(hull, targets, plan.options)
    if reading.hull is not hull:
        plan = plan.moved_to(reading.hull)
    if len(reading.X) == 0:
        pieces = [Piece.empty(plan.options, hull.n_features)] * len(plan.goals)
    elif plan.options.fit_scale:
        pieces = list(solve_with_scale(reading, plan, cancelled))
    else:
        block = reading.open(plan.options, cancelled, plan.room)
        pieces = [Piece.of(block, answers) for answers in plan.solve(block)]
    if has_data is not None:
        pieces = [piece.among(has_data) for piece in pieces]
    if hull.folding and plan.options.certificate:
        for arrays in (piece.arrays for piece in pieces):
            arrays["dual"] = hull.folding.duals(arrays["dual"], targets.X[:], plan.options.p)
    return pieces
