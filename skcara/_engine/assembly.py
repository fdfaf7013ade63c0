"""The answers of blocks, joined into a `Decomposition` as they arrive."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import get_config

from skcara._hulls import Dictionary, Hull, OracleHull
from skcara._input.options import Options
from skcara._result import Decomposition
from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._solvers.history import histories
from skcara._typing import Array


class Piece(NamedTuple):
    """One block's share, in the data's units. A domain's "indices" refer to `vertices`."""

    arrays: dict[str, Array]
    vertices: list[bytes]
    history: list[Array]

    @classmethod
    def of(cls, block: Block, answers: Answers) -> "Piece":
        unit, options = block.hull.frame.unit, block.options
        data, indices = answers.packed()
        vertices = []
        if isinstance(block.hull, OracleHull):
            used, indices = np.unique(indices, return_inverse=True)
            vertices = block.hull.vertices(used)
        arrays = {
            "data": data.astype(np.float32) if options.float32 else data,
            "indices": indices,
            "error": unit * answers.error,
            "lower_bound": unit * np.minimum(answers.lower_bound, answers.error),
            "cardinality": answers.size.copy(),
            "n_steps": answers.n_steps.copy(),
            "status": answers.status.copy(),
        }
        if options.certificate:
            arrays["dual"] = answers.dual.copy()
        history = histories(block.events, len(answers.size), unit) if options.history else []
        return cls(arrays, vertices, history)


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
        self.history += piece.history

    def finish(self) -> Decomposition:
        arrays = {name: column.finish() for name, column in self.columns.items()}
        data, indices, sizes = arrays.pop("data"), arrays.pop("indices"), arrays["cardinality"]
        if isinstance(self.hull, Dictionary):
            atoms = self.hull.source
        else:
            atoms = np.frombuffer(bytearray().join(self.vertices)).reshape(len(self.vertices), -1)
        indptr = np.zeros(len(sizes) + 1, np.int32 if len(indices) < 2**31 else np.int64)
        np.cumsum(sizes, out=indptr[1:])
        weights = _csr_type()((data, indices, indptr), (len(sizes), atoms.shape[0]))
        if self.vertices:
            weights.sort_indices()
        if self.options.float32:
            weights.eliminate_zeros()
        history = self.history if self.options.history else None
        return Decomposition(weights, atoms, history=history, **arrays)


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


def _csr_type() -> Any:
    """Return the CSR class that scikit-learn is configured to give."""
    wants_array = get_config().get("sparse_interface") == "sparray"
    return sparse.csr_array if wants_array else sparse.csr_matrix
