"""The answers of blocks, joined into a `Decomposition` as they arrive."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import get_config

from skcara._hulls import Hull
from skcara._result import Decomposition, Status
from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._solvers.history import NO_STEPS, histories
from skcara._typing import Array, Floats, Matrix
from skcara._validation.options import Options

_WITHOUT_DATA = {"error": np.nan, "lower_bound": np.nan, "scale": np.nan, "status": Status.NO_DATA}


class Piece(NamedTuple):
    """One block's share, in the data's units. A domain's "indices" refer to `vertices`."""

    arrays: dict[str, Array]
    vertices: list[bytes]
    history: list[Array]

    @classmethod
    def of(cls, block: Block, answers: Answers, factors: Floats | float = 1.0) -> "Piece":
        """`factors` multiply the lengths, for targets that were shrunk."""
        unit, options = block.unit * factors, block.options
        data, indices = answers.packed()
        indices, vertices = block.hull.export(indices)
        arrays = {
            "data": data.astype(np.float32) if options.float32 else data,
            "indices": indices,
            "error": unit * answers.error,
            "lower_bound": unit * np.minimum(answers.lower_bound, answers.error),
            "cardinality": answers.size.copy(),
            "n_steps": answers.n_steps.copy(),
            "status": answers.status.copy(),
        }
        if options.refine:
            arrays["minimal"] = answers.minimal
        if options.certificate:
            arrays["dual"] = _in_data_units(answers.dual, block)
        history = histories(block.events, len(answers.size), unit) if options.history else []
        return cls(arrays, vertices, history)

    @classmethod
    def empty(cls, options: Options, n_features: int) -> "Piece":
        """Return the piece of no targets."""
        kinds: dict[str, Any] = {
            "data": np.float32 if options.float32 else float,
            "indices": np.int32,
        }
        kinds |= {"error": float, "lower_bound": float, "cardinality": np.int64}
        kinds |= {"n_steps": np.int64, "status": np.int8}
        kinds |= {"scale": float} if options.fit_scale else {}
        kinds |= {"minimal": bool} if options.refine else {}
        kinds |= {"dual": np.dtype((float, n_features))} if options.certificate else {}
        return cls({name: np.empty(0, kind) for name, kind in kinds.items()}, [], [])

    def among(self, has_data: Array) -> "Piece":
        """Return the piece of all targets, given that this one has those with data."""
        arrays = {name: self.arrays[name] for name in ("data", "indices")}
        for name in self.arrays.keys() - arrays.keys():
            part = self.arrays[name]
            shape = len(has_data), *part.shape[1:]
            arrays[name] = np.full(shape, _WITHOUT_DATA.get(name, 0), part.dtype)
            arrays[name][has_data] = part
        known = iter(self.history)
        history = [next(known, NO_STEPS) if present else NO_STEPS for present in has_data]
        return Piece(arrays, self.vertices, history)

    def as_result(self, hull: Hull, options: Options) -> Decomposition:
        """Return the decomposition of which this is the whole."""
        arrays, atoms = dict(self.arrays), hull.result_atoms(self.vertices)
        data, indices = arrays.pop("data"), arrays.pop("indices")
        weights = _csr(data, indices, arrays["cardinality"], atoms.shape[0])
        if self.vertices:
            weights.sort_indices()
        if options.float32:
            weights.eliminate_zeros()
        history = self.history if options.history else None
        return Decomposition(weights, atoms, history=history, **arrays)


def _in_data_units(dual: Floats, block: Block) -> Floats:
    """Return the vectors that give the same bounds with the user's own atoms and targets."""
    scaling = block.hull.scaling
    return (
        block.terms.apply(dual) * scaling.stretch * np.reshape(block.unit / scaling.unit, (-1, 1))
    )


class Assembly:
    """A decomposition in the making. No piece is kept, so the result is never held twice."""

    def __init__(self, hull: Hull, options: Options, n_blocks: int) -> None:
        self.hull, self.options, self.n_blocks = hull, options, n_blocks
        self.columns: dict[str, _Column] = {}
        self.vertices: dict[bytes, int] = {}
        self.history: list[Array] = []

    def add(self, piece: Piece) -> None:
        if piece.vertices:  # Number the vertices of all blocks together, each once.
            numbers = [self.vertices.setdefault(key, len(self.vertices)) for key in piece.vertices]
            piece.arrays["indices"] = np.array(numbers, np.int32)[piece.arrays["indices"]]
        for name, part in piece.arrays.items():
            if name in self.columns:
                self.columns[name].append(part)
            else:
                self.columns[name] = _Column(part, self.n_blocks)
        if self.options.history:
            self.history += piece.history

    def finish(self) -> Decomposition:
        arrays = {name: column.finish() for name, column in self.columns.items()}
        return Piece(arrays, list(self.vertices), self.history).as_result(self.hull, self.options)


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
            self._resize(self.count + self.count // 8)
        self.values[start : self.count] = part

    def finish(self) -> Array:
        if self.count < len(self.values):
            self._resize(self.count)
        return self.values

    def _resize(self, length: int) -> None:
        self.values.resize((length, *self.values.shape[1:]), refcheck=False)


def _csr(data: Array, indices: Array, sizes: Array, n_atoms: int) -> Matrix:
    """Return the kind of CSR matrix that scikit-learn is configured to give."""
    wants_array = get_config().get("sparse_interface") == "sparray"
    kind = sparse.csr_array if wants_array else sparse.csr_matrix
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
