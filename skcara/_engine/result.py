"""A block's solution in the data's units, all blocks as one result, and its errors in any norm."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skcara._hulls import Hull, feature_scale_of
from skcara._numba import compiled, total
from skcara._objectives import row_norms
from skcara._result import Decomposition, Status
from skcara._runtime import block_budget, working_memory
from skcara._solvers import Block
from skcara._solvers.answers import HISTORY_ENTRY, Answers, histories
from skcara._solvers.stopping import MAX_ATOMS, OUTSIDE, Goal
from skcara._solvers.wolfe.minimum_norm import LEAST_SHORTLISTED
from skcara._typing import CSR, Array, Floats, Ints, Matrix
from skcara._validation import Options, as_floats
from skcara._validation.containers import csr_class, slices

# What a target with no data has in the fields that are not 0 for it.
_WITHOUT_DATA = {"error": np.nan, "lower_bound": np.nan, "scale": np.nan, "status": Status.NO_DATA}


@dataclass
class Solution:
    """The weights as CSR's `data` and `indices`. Every other array has a row for each target."""

    data: Floats
    indices: Array
    cardinality: Ints
    error: Floats
    lower_bound: Floats
    n_steps: Ints
    status: Array
    dual: Floats | None = None
    scale: Floats | None = None
    minimal: Array | None = None
    outside: Array | None = None  # Proved out of reach, whatever the status, if that is reported.
    tied: Array | None = None  # Whether the ties stage had a choice.
    history: list[Array] | None = None
    vertices: list[bytes] | None = None  # For a domain, what `indices` refer to.

    @classmethod
    def of(cls, block: Block, goal: Goal, answers: Answers, events: list[Floats]) -> "Solution":
        """Return a copy of the answers, in the units of the block's targets."""
        unit, options, size = block.unit, block.options, answers.size
        count = size.item() if len(size) == 1 else size.sum()
        data, indices = np.empty(count), np.empty(count, np.int32)
        _pack(answers.support, answers.weights, size, data, indices)
        error, bound = unit * answers.error, unit * np.minimum(answers.lower_bound, answers.error)
        steps, status = answers.n_steps.copy(), answers.status.copy()
        solution = cls(data, indices, size.copy(), error, bound, steps, status)
        solution.indices, solution.vertices = block.hull.export(indices)
        if options.certificate:
            # These give the same bounds with the block's own atoms and targets.
            dual = block.per_target.apply(answers.dual) * block.hull.scaling.factors
            solution.dual = dual * np.reshape(unit, (-1, 1))
        if options.must_reach and options.on_outside != "ignore":
            solution.outside = status == OUTSIDE
            if (stopped := status >= MAX_ATOMS).any():
                solution.outside |= stopped & goal.is_out_of_reach(answers.lower_bound)
        if options.history:
            solution.history = histories(events, len(size), unit)
        return solution

    @classmethod
    def without_data(cls, options: Options, n_targets: int, n_features: int) -> "Solution":
        """Return the solution of targets none of which has data."""
        floats, counts, flags = np.empty(0), np.empty(0, np.int64), np.empty(0, bool)
        indices, status = np.empty(0, np.int32), np.empty(0, np.int8)
        solution = cls(floats, indices, counts, floats, floats, counts, status)
        solution.dual = np.empty((0, n_features)) if options.certificate else None
        solution.scale = floats if options.fit_scale else None
        solution.minimal = flags if options.refine else None
        solution.outside = flags if options.must_reach and options.on_outside != "ignore" else None
        solution.history = [] if options.history else None
        solution.spread(np.zeros(n_targets, bool))
        return solution

    def arrays(self) -> dict[str, Array]:
        return {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}

    def weights(self, n_atoms: int) -> CSR:
        indptr = np.append(0, self.cardinality.cumsum())
        return sparse.csr_matrix((self.data, self.indices, indptr), (len(self.error), n_atoms))

    def spread(self, has_data: Array) -> None:
        """Put in a row for each target that had no data, and so was left out."""
        for name, part in self.arrays().items():
            if name not in ("data", "indices"):
                shape = len(has_data), *part.shape[1:]
                setattr(self, name, whole := np.full(shape, _WITHOUT_DATA.get(name, 0), part.dtype))
                whole[has_data] = part
        if self.history is not None:
            known, empty = iter(self.history), np.empty(0, HISTORY_ENTRY)
            self.history = [next(known) if each else empty for each in has_data]

    def put_weights(self, chosen: Array, weights: CSR) -> None:
        """Replace the weights of the chosen targets by the rows of a matrix."""
        weights.sum_duplicates()  # Which also sorts them.
        stays = np.repeat(~chosen, self.cardinality)
        self.cardinality[chosen] = np.diff(weights.indptr)
        is_new = np.repeat(chosen, self.cardinality)
        data, indices = np.empty(len(is_new)), np.empty(len(is_new), np.int32)
        data[is_new], data[~is_new] = weights.data, self.data[stays]
        indices[is_new], indices[~is_new] = weights.indices, self.indices[stays]
        self.data, self.indices = data, indices

    def set_errors(self, chosen: Array, errors: Floats) -> None:
        self.error[chosen] = errors
        np.minimum(self.lower_bound, self.error, out=self.lower_bound)

    def take_shorter(self, plain: "Solution") -> None:
        """Take each unrefined answer that has fewer atoms. Only a single atom is then `minimal`."""
        if not (shorter := plain.cardinality < self.cardinality).any():
            return
        self.put_weights(shorter, plain.weights(plain.indices.max() + 1)[shorter])
        for name, part in plain.arrays().items():
            if name not in ("data", "indices"):
                getattr(self, name)[shorter] = part[shorter]
        if self.minimal is not None:
            self.minimal[shorter] = self.cardinality[shorter] == 1

    def prefer_first_duplicates(self, block: Block) -> None:
        """Replace each atom by the first that equals it and is allowed.

        A full pricing takes the first of tied atoms. A shortlist or a refinement may take any.
        """
        hull = block.hull
        may_differ = hull.n_atoms >= LEAST_SHORTLISTED or block.options.refine
        if block.start is not None or not may_differ or not hull.duplicates:
            return
        first, following = hull.duplicates
        atoms, rows = first[self.indices], np.repeat(np.arange(len(self.error)), self.cardinality)
        moved = np.flatnonzero(atoms != self.indices)
        while block.listed is not None and len(moved):
            is_listed = np.ravel(block.listed[rows[moved], atoms[moved]])
            moved = moved[is_listed != block.listed_are_allowed]
            atoms[moved] = following[atoms[moved]]
        self.indices = atoms.astype(np.int32)
        self.put_weights(np.ones(len(self.error), bool), self.weights(hull.n_atoms))

    def decomposition(self, hull: Hull, options: Options) -> Decomposition:
        """Return this solution, of all the targets of a call, as a `Decomposition`."""
        atoms = hull.result_atoms(self.vertices or [])
        data = self.data.astype(np.float32, copy=False) if options.float32 else self.data
        weights = _csr(data, self.indices, self.cardinality, atoms.shape[0])
        if self.vertices:
            weights.sort_indices()
        if options.float32:
            weights.eliminate_zeros()
        proof = self.error, self.lower_bound, self.cardinality, self.n_steps, self.status, self.dual
        return Decomposition(weights, atoms, *proof, self.history, self.scale, self.minimal)


class Concatenation:
    """The solutions of a call's blocks, joined as they arrive, so that none is held twice."""

    def __init__(self, n_blocks: int, float32: bool) -> None:
        self.n_blocks, self.float32 = n_blocks, float32
        self.columns: dict[str, _Column] = {}  # By the name of the field.
        self.vertices: dict[bytes, int] = {}
        self.history: list[Array] = []

    def append(self, solution: Solution) -> None:
        if solution.vertices:  # Number the vertices of all blocks together, each once.
            known = self.vertices
            numbers = [known.setdefault(key, len(known)) for key in solution.vertices]
            solution.indices = np.array(numbers, np.int32)[solution.indices]
        if self.float32:
            solution.data = solution.data.astype(np.float32)
        solution.tied = None
        for name, part in solution.arrays().items():
            if name in self.columns:
                self.columns[name].append(part)
            else:
                self.columns[name] = _Column(part, self.n_blocks)
        self.history += solution.history or []

    def finish(self) -> Solution:
        arrays: dict[str, Any] = {name: column.finish() for name, column in self.columns.items()}
        return Solution(**arrays, history=self.history or None, vertices=list(self.vertices))


class _Column:
    """An array that is filled in parts, and grows and shrinks in place."""

    def __init__(self, first: Array, n_parts: int) -> None:
        self.values, self.count = first, len(first)
        if n_parts > 1:
            self.values = np.empty((n_parts * len(first), *first.shape[1:]), first.dtype)
            self.values[: self.count] = first

    def append(self, part: Array) -> None:
        start, self.count = self.count, self.count + len(part)
        if self.count > len(self.values):
            self.values.resize((self.count + self.count // 8, *part.shape[1:]), refcheck=False)
        self.values[start : self.count] = part

    def finish(self) -> Array:
        if self.count < len(self.values):
            self.values.resize((self.count, *self.values.shape[1:]), refcheck=False)
        return self.values


def _csr(data: Array, indices: Array, sizes: Array, n_atoms: int) -> Matrix:
    """Return the kind of CSR matrix that scikit-learn is configured to give."""
    kind = csr_class()
    if len(sizes) == 1:  # SciPy's checks would outlast the solve, so an empty row is filled in.
        row, indptr = object.__new__(kind), np.array((0, len(data)), np.int32)
        row.__dict__ = vars(_empty_row(kind, n_atoms)).copy()
        row.data, row.indices, row.indptr = data, indices, indptr
        return row
    indptr = np.zeros(len(sizes) + 1, np.int32 if len(indices) < 2**31 else np.int64)
    np.cumsum(sizes, out=indptr[1:])
    return kind((data, indices, indptr), (len(sizes), n_atoms))


@functools.lru_cache(maxsize=16)
def _empty_row(kind: Any, n_atoms: int) -> Matrix:
    return kind((1, n_atoms))


@compiled
def _pack(support: Ints, weights: Floats, sizes: Ints, data: Floats, indices: Array) -> None:
    """Lay the rows end to end, each sorted by insertion and scaled to sum to 1."""
    start = 0
    for row in range(len(sizes)):
        mass = total(weights[row], sizes[row])
        for i in range(sizes[row]):
            atom, at = support[row, i], start + i
            while at > start and indices[at - 1] > atom:
                indices[at], data[at] = indices[at - 1], data[at - 1]
                at -= 1
            indices[at], data[at] = atom, weights[row, i] / mass
        start += sizes[row]


def errors(result: Decomposition, X: Matrix, p: float, feature_weights: Matrix = None) -> Floats:
    """Return the ℓp errors of a decomposition of X, for any p, a block of rows at a time.

    Missing values are left out, and a target with no data has NaN.
    """
    out = np.empty(X.shape[0])
    feature_scale = None if feature_weights is None else feature_scale_of(feature_weights, p)
    all_sparse = sparse.issparse(X) and sparse.issparse(result.atoms)
    for rows in slices(len(out), block_budget(working_memory()) // (32 * X.shape[1])):
        weights = result.weights[rows]
        if result.scale is not None:
            weights = sparse.diags(result.scale[rows]) @ weights
        points, targets = weights @ result.atoms, X[rows]
        if not all_sparse:
            points, targets = as_floats(points), as_floats(targets)
        out[rows] = row_norms(points - targets, p, feature_scale)
    out[result.status == Status.NO_DATA] = np.nan
    return out
