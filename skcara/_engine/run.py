"""A whole call: cut the targets into blocks, run the pipeline on each, and report on the result.

Functions and estimators call `decompose`, which solves and warns. Inner loops call `solve`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from skcara._engine.diagnostics import check_blanks, check_units, report, report_unproved
from skcara._engine.pipeline import Call, solve_block
from skcara._engine.problem import Problem, Targets, check_init
from skcara._engine.result import Concatenation, Solution
from skcara._engine.span import basis_for
from skcara._hulls import Hull
from skcara._hulls.per_target import FEW_ALLOWED
from skcara._result import Decomposition
from skcara._runtime import block_budget, require_memory, single_threaded_blas, working_memory
from skcara._runtime.tasks import progress_bar, run_tasks
from skcara._solvers import wolfe
from skcara._solvers.solver import loop_rows, uses_gram
from skcara._validation import Options, check_finite, slices

# A short job is still cut into this many blocks, to give workers a share each. The number is
# fixed because the blocks, and so the rounding, must not depend on n_jobs.
_LEAST_BLOCKS = 8
# A Gram block's targets and products should still be in the cache when they are read.
_GRAM_BYTES = 2**21
# About the operations that it takes to outweigh the cost of setting up a block.
_BLOCK_WORK = 2**21
# What it takes to turn one entry of a mask into a list of atoms.
_MASK_BYTES = 32
# What a block's copies of one stored entry of a sparse target take.
_ENTRY_BYTES = 32


def decompose(
    problem: Problem, options: Options, tolerances: Sequence[float], check_inputs: bool = True
) -> list[Decomposition]:
    """Return a decomposition for each tolerance, and warn of what the user must know."""
    hull, targets = problem.hull, problem.targets
    if not isinstance(options.init, str):
        check_init(hull, options)
        count = targets.X.shape[0]
        entries = np.ones(count), np.full(count, options.init), np.arange(count + 1)
        targets = targets._replace(start=sparse.csr_matrix(entries, (count, hull.n_atoms)))
    descending = sorted(set(tolerances), reverse=True) if len(tolerances) > 1 else tolerances
    try:
        solutions = _solve_blocks(hull, targets, options, descending, 1)
    except ValueError:
        # The pipeline meets NaN a block at a time, so look again to say where it all is.
        check_finite(targets.X, "X", options.nan_policy, problem.given)
        raise
    results = [solution.decomposition(hull, options) for solution in solutions]
    # The smallest tolerance is the hardest to meet, so it has all that there is to report.
    if check_inputs and options.fit_scale:
        check_blanks(results[-1])
    elif check_inputs and hull.is_listed:  # A domain has no data whose units could differ.
        check_units(problem, results[-1].lower_bound, options)
    report(solutions[-1], options, descending[-1])
    if options.refine == "exact":
        report_unproved(results)
    return [results[descending.index(eps)] for eps in tolerances]


def solve(
    hull: Hull, targets: Targets, options: Options, tolerances: Sequence[float], least_rows: int = 1
) -> list[Decomposition]:
    """Do as `decompose` does, with no checks and no warnings, for tolerances that descend."""
    solutions = _solve_blocks(hull, targets, options, tolerances, least_rows)
    return [solution.decomposition(hull, options) for solution in solutions]


def _solve_blocks(
    hull: Hull, targets: Targets, options: Options, tolerances: Sequence[float], least_rows: int
) -> list[Solution]:
    (n_targets, n_features), memory = targets.X.shape, working_memory()
    is_small = n_targets == 1 and not (options.verbose or options.refine)
    if is_small and isinstance(targets.X, np.ndarray) and uses_gram(hull, options, memory):
        # One target on the Gram matrix needs no workers, nor a limit on the threads of BLAS.
        return solve_block(Call(hull, options, tolerances, memory, False), targets, None)
    remedy = ", or set certificate=False." if options.certificate else "."
    n_bytes = len(tolerances) * n_targets * (48 + 8 * n_features * options.certificate)
    what = f"The results for {n_targets:,} targets"
    require_memory(n_bytes, what, f"Pass the rows in batches{remedy}")
    with single_threaded_blas:
        basis = basis_for(hull, targets, options)
        call = Call(hull, options, tolerances, memory, basis is not None)
        # Duals have all features, and so may a slab of CSC. Those take blocks of the dense size.
        stays_sparse = sparse.issparse(targets.X) and not options.certificate
        solved_on = basis.hull if basis is not None and stays_sparse else hull
        blocks = slices(n_targets, _block_size(solved_on, targets, options, memory, least_rows))
        tasks = ((call, targets.rows(rows) if len(blocks) > 1 else targets) for rows in blocks)
        joined = [Concatenation(len(blocks), options.float32) for _ in tolerances]
        with (
            progress_bar(options.verbose, n_targets, " targets") as advance,
            run_tasks(_solve_on_one_thread, tasks, len(blocks), options.n_jobs) as done,
        ):
            for solutions in done:
                for whole, solution in zip(joined, solutions, strict=True):
                    whole.append(solution)
                advance(len(solutions[0].error))
    return [whole.finish() for whole in joined]


def _solve_on_one_thread(*task: Any) -> list[Solution]:
    with single_threaded_blas:  # A worker's setting may be its own.
        return solve_block(*task)


def _block_size(hull: Hull, targets: Targets, options: Options, memory: int, fewest: int) -> int:
    """Return the number of targets in each block. `hull` is the one that they are solved on."""
    n_targets, budget = targets.X.shape[0], block_budget(memory)
    if uses_gram(hull, options, memory):
        row_bytes = 8 * (hull.n_features + hull.n_atoms + 2 * wolfe.capacity(hull))
        # With few atoms each target is read once, so the cache sets no limit.
        ideal = 8 * _GRAM_BYTES if hull.n_atoms <= wolfe.FEW_ATOMS else _GRAM_BYTES
        most = min(max(ideal // row_bytes, 32), budget // (2 * row_bytes))
        # Long supports take cubic time, and a search for shorter ones outweighs the solve.
        steps = 16 * hull.largest_face**2 if options.refine else hull.largest_face**3 // 128 + 256
        least = _BLOCK_WORK // (steps + hull.n_features)
    else:
        most = loop_rows(hull, options, memory)
        least = most // 2
    if sparse.issparse(targets.X):
        most = min(most, budget * n_targets // (_ENTRY_BYTES * targets.X.nnz + 1))
    if (allowed := targets.allowed) is not None:
        n_atoms = allowed.shape[1]
        longest = int(np.diff(allowed.indptr).max()) if sparse.issparse(allowed) else n_atoms
        listed = longest + 1 if longest <= FEW_ALLOWED * n_atoms else n_atoms
        most = min(most, budget // (_MASK_BYTES * listed))
    size = max(1, min(most, max(-(-n_targets // _LEAST_BLOCKS), least, fewest)))
    n_blocks = -(-n_targets // size)
    if n_blocks > 1:
        n_blocks += n_blocks % 2  # So that neither of two workers is left waiting.
    return -(-n_targets // n_blocks)
