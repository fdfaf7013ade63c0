"""Checks on the user's arrays and numbers, with errors that name the cause."""

from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skcara._typing import Matrix


class Constraint(NamedTuple):
    """What a parameter may be: a test, and the words that finish "must be ..."."""

    holds: Callable[[Any], bool]
    description: str

    def check(self, name: str, value: Any) -> None:
        if not self.holds(value):
            raise ValueError(f"{name} must be {self.description}; got {name}={value!r}.")


def is_real(value: Any) -> bool:
    return isinstance(value, (float, int, Real)) and not isinstance(value, bool)


def is_integer(value: Any) -> bool:
    return isinstance(value, (int, Integral)) and not isinstance(value, bool)


def one_of(*choices: str) -> Constraint:
    return Constraint(
        lambda value: isinstance(value, str) and value in choices,
        "one of " + ", ".join(map(repr, choices)),
    )


def optional(constraint: Constraint) -> Constraint:
    return Constraint(
        lambda value: value is None or constraint.holds(value), f"None or {constraint.description}"
    )


EXPONENT = Constraint(lambda p: is_real(p) and p >= 1, "a number from 1 to np.inf")
COUNT = Constraint(lambda n: is_integer(n) and n >= 1, "an integer of at least 1")
POSITIVE = Constraint(lambda x: is_real(x) and 0 < x < np.inf, "a finite number above 0")
NON_NEGATIVE = Constraint(lambda x: is_real(x) and 0 <= x < np.inf, "a finite number of at least 0")
FLAG = Constraint(lambda flag: isinstance(flag, (bool, np.bool_)), "True or False")

# Weights rounded to float32, or printed to a few places, should still count as convex.
_ROW_SUM_SLACK = 1e-3


def is_domain(value: Any) -> bool:
    return callable(getattr(value, "oracle", None))


def check_matrix(
    matrix: Matrix, name: str, *, finite: bool = True, single_row: bool = False
) -> Matrix:
    """Return a real, non-empty, 2-D array or CSR matrix. An array is not copied.

    With `finite=False` the caller looks for NaN itself, in a pass that it makes anyway.
    With `single_row`, a 1-D input is taken as one row.
    """
    if any(map(np.ma.is_masked, matrix if isinstance(matrix, (list, tuple)) else [matrix])):
        raise ValueError(
            f"{name} has masked entries. Drop their rows or columns, or fill them in "
            "with .filled(value)."
        )
    if is_domain(matrix):
        raise ValueError(
            f"{name} must be a matrix, not a domain such as {type(matrix).__name__}. Only the "
            "functions approximate, project and sparsity_path take a domain, as their V."
        )
    if np.ma.isMaskedArray(matrix):
        matrix = matrix.data
    if single_row and np.ndim(matrix) == 1:
        matrix = matrix.reshape(1, -1) if sparse.issparse(matrix) else np.asarray(matrix)[None]
    if not finite and _is_plain(matrix):
        return np.asarray(matrix)
    _refuse_other_columns(matrix, name)
    matrix = check_array(matrix, accept_sparse="csr", ensure_all_finite=False, input_name=name)
    if matrix.dtype.kind not in "biuf":
        if matrix.dtype.kind != "O":
            raise ValueError(f"{name} holds {matrix.dtype} values. Convert them to numbers.")
        matrix = matrix.astype(np.float64)
    if finite:
        check_finite(matrix, name)
    return matrix


def check_finite(matrix: Matrix, name: str) -> None:
    values = matrix.data if sparse.issparse(matrix) else matrix
    # The extremes show any NaN or infinity, and need no array of flags.
    if values.size and not np.isfinite([values.min(), values.max()]).all():
        found = "NaN" if np.isnan(values.min()) else "infinity"
        raise ValueError(
            f"Input {name} contains {found}. Drop those rows, or fill them in, for example "
            "with sklearn.impute.SimpleImputer."
        )


def feature_labels(matrix: Matrix) -> list[Any] | None:
    """Return the labels of a frame's columns, or of a series that stands for one row."""
    if _is_frame(matrix):
        return list(matrix.columns)
    return list(matrix.index) if hasattr(matrix, "iloc") else None


def row_labels(matrix: Matrix) -> Iterable[Any] | None:
    """Return the index of a pandas frame."""
    return matrix.index if hasattr(matrix, "iloc") else None


def check_same_features(of_targets: list[Any] | None, of_atoms: list[Any] | None) -> None:
    """Refuse labels which show that the columns of targets and atoms do not correspond."""
    if mismatch := _first_mismatch(of_targets, of_atoms):
        at, in_targets, in_atoms = mismatch
        raise ValueError(
            f"The atoms' features differ from X's: column {at} is {in_atoms!r} in the atoms "
            f"and {in_targets!r} in X. Give both the same columns in the same order."
        )


def check_same_atoms(weights: Matrix, name: str, atom_labels: Iterable[Any] | None) -> None:
    """Refuse labels which show that the columns of weights are not these atoms, in this order."""
    labels = feature_labels(weights)
    if labels is None or atom_labels is None:
        return
    if mismatch := _first_mismatch(labels, list(atom_labels)):
        at, column, atom = mismatch
        raise ValueError(
            f"Column {at} of {name} is {column!r}, but atom {at} is {atom!r}. Give {name} the "
            "atoms' labels, in their order."
        )


def _first_mismatch(a: list[Any] | None, b: list[Any] | None) -> tuple[int, Any, Any] | None:
    """Return the first position at which two lists of labels disagree, and both labels there.

    Labels that are not all strings may be mere positions, so only a new order counts against them.
    """
    if a is None or b is None or len(a) != len(b) or a == b:
        return None
    if not all(isinstance(label, str) for label in a + b) and set(a) != set(b):
        return None
    return next((at, *pair) for at, pair in enumerate(zip(a, b, strict=True)) if pair[0] != pair[1])


def check_weights(weights: Matrix, name: str, n_atoms: int) -> sparse.csr_matrix:
    """Return a canonical float64 CSR copy of convex weights, with rows that sum to 1."""
    weights = check_matrix(weights, name, single_row=True)
    if weights.shape[1] != n_atoms:
        raise ValueError(f"{name} has {weights.shape[1]} columns, but there are {n_atoms} atoms.")
    if not sparse.issparse(weights):
        weights = np.asarray(weights, dtype=np.float64)
    weights = sparse.csr_matrix(weights, dtype=np.float64, copy=True)
    weights.sum_duplicates()
    weights.eliminate_zeros()
    if (weights.data < 0).any():
        raise ValueError(f"{name} has negative entries, so it does not hold convex weights.")
    sums = np.asarray(weights.sum(axis=1)).ravel()
    worst = np.abs(sums - 1).argmax()
    if abs(sums[worst] - 1) > _ROW_SUM_SLACK:
        raise ValueError(
            f"Each row of {name} must sum to 1, but row {worst} sums to {sums[worst]:.6g}. "
            "Divide each row by its sum."
        )
    weights.data /= np.repeat(sums, np.diff(weights.indptr))
    return weights


def _is_frame(matrix: Matrix) -> bool:
    return hasattr(matrix, "columns") and hasattr(matrix, "dtypes")


def _is_plain(matrix: Matrix) -> bool:
    return (
        type(matrix) in (np.ndarray, np.memmap)
        and matrix.ndim == 2
        and matrix.size > 0
        and matrix.dtype.kind in "biuf"
    )


def _refuse_other_columns(frame: Matrix, name: str) -> None:
    """Name a frame's columns of text, and of dates, which polars would turn into numbers."""
    if not _is_frame(frame):
        return
    text, times = [], []
    for position, (label, dtype) in enumerate(zip(frame.columns, frame.dtypes, strict=True)):
        kind = str(dtype).lower()
        if kind.startswith(("date", "time", "duration", "period")):
            times.append(label)
        elif kind.startswith(("object", "str", "categor", "enum")):
            values = frame.iloc[:, position] if hasattr(frame, "iloc") else frame[label]
            if any(isinstance(value, str) for value in values):
                text.append(label)
    for what, labels, verb in (
        ("text", text, "encode them as"),
        ("dates or times", times, "convert them to"),
    ):
        if labels:
            raise ValueError(
                f"{name} has {what} in the columns {labels}. Drop them, move them to the index, "
                f"or {verb} numbers."
            )
