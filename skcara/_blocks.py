"""Rows into blocks, blocks onto workers, and their answers into a `Decomposition`."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import get_config

from skcara._hulls import Dictionary, Hull, OracleHull
from skcara._hulls.frame import as_floats
from skcara._memory import require_memory, working_memory
from skcara._options import Options
from skcara._result import Decomposition
from skcara._solvers import Answers, Block, Plan, histories
from skcara._typing import Array, Floats, Ints, Matrix
from skcara._workers import progress_bar, run_tasks, single_threaded_blas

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


class _Piece(NamedTuple):
    """One block's share of a `Decomposition`. A domain's `indices` refer to `vertices`."""

    data: Floats
    indices: Array
    vertices: list[bytes]
    cardinality: Ints
    error: Floats
    lower_bound: Floats
    n_steps: Ints
    status: Array
    dual: Floats
    history: list[Array]


def solve(
    hull: Hull, targets: Targets, options: Options, tolerances: Sequence[float]
) -> list[Decomposition]:
    """Return a decomposition for each tolerance, largest first, from one run."""
    n_targets = targets.X.shape[0]
    require_memory(
        2 * len(tolerances) * n_targets * (48 + 8 * hull.n_features * options.certificate),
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
    blocks = []
    with (
        single_threaded_blas,
        progress_bar(options.verbose, n_targets, " targets") as advance,
        run_tasks(_solve_block, tasks, len(starts), options.n_jobs) as done,
    ):
        for pieces in done:
            blocks.append(pieces)
            advance(len(pieces[0].error))
    return [_assemble(hull, options, pieces) for pieces in zip(*blocks, strict=True)]


def _block_size(n_targets: int, plan: Plan) -> int:
    size = min(plan.block_rows, max(-(-n_targets // _LEAST_BLOCKS), plan.least_rows))
    n_blocks = -(-n_targets // size)
    return -(-n_targets // n_blocks)


def _solve_block(
    hull: Hull, plan: Plan, targets: Targets, cancelled: threading.Event | None
) -> list[_Piece]:
    X, options = as_floats(targets.X), plan.options
    answers = Answers.empty(len(X), X.shape[1] * options.certificate)
    if targets.start is not None:
        answers = answers.starting_from(targets.start)
    excluded = (
        np.full(len(X), -1, np.int64) if targets.excluded is None else targets.excluded.copy()
    )
    block = Block(hull.for_block(), options, X, excluded, answers, cancelled)
    with single_threaded_blas:
        return [_piece(block, answers) for answers in plan.solve(block)]


def _piece(block: Block, answers: Answers) -> _Piece:
    unit = block.hull.frame.unit
    data, indices = answers.packed()
    vertices = []
    if isinstance(block.hull, OracleHull):
        used, indices = np.unique(indices, return_inverse=True)
        vertices = block.hull.vertices(used)
    return _Piece(
        data,
        indices,
        vertices,
        answers.size.copy(),
        unit * answers.error,
        unit * np.minimum(answers.lower_bound, answers.error),
        answers.n_steps.copy(),
        answers.status.copy(),
        answers.dual.copy(),
        histories(block.events, len(answers.size), unit) if block.options.history else [],
    )


def _assemble(hull: Hull, options: Options, pieces: Sequence[_Piece]) -> Decomposition:
    def joined(field: str) -> Array:
        parts = [getattr(piece, field) for piece in pieces]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    if isinstance(hull, Dictionary):
        atoms, indices = hull.source, joined("indices")
    else:
        atoms, indices = _merge_vertices(pieces, hull.n_features)
    cardinality = joined("cardinality")
    indptr = np.zeros(len(cardinality) + 1, np.int32 if len(indices) < 2**31 else np.int64)
    np.cumsum(cardinality, out=indptr[1:])
    weights = csr_type()((joined("data"), indices, indptr), (len(cardinality), atoms.shape[0]))
    if not isinstance(hull, Dictionary):
        weights.sort_indices()
    return Decomposition(
        weights,
        atoms,
        joined("error"),
        joined("lower_bound"),
        cardinality,
        joined("n_steps"),
        joined("status"),
        joined("dual") if options.certificate else None,
        [entry for piece in pieces for entry in piece.history] if options.history else None,
    )


def _merge_vertices(pieces: Sequence[_Piece], n_features: int) -> tuple[Floats, Array]:
    """Number the vertices of all blocks together, each once."""
    numbers: dict[bytes, int] = {}
    indices = []
    for piece in pieces:
        renumbered = [numbers.setdefault(vertex, len(numbers)) for vertex in piece.vertices]
        indices.append(np.array(renumbered, np.int32)[piece.indices])
    atoms = np.frombuffer(bytearray().join(numbers)).reshape(-1, n_features)
    return atoms, np.concatenate(indices)


def csr_type() -> Any:
    """Return the CSR class that scikit-learn is configured to give."""
    wants_array = get_config().get("sparse_interface") == "sparray"
    return sparse.csr_array if wants_array else sparse.csr_matrix
