"""Finding NaN and infinity, and naming their rows and columns in an error."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from skcara._typing import Array, Floats, Ints, Matrix
from skcara._validation.containers import slices
from skcara._validation.labels import feature_labels, listed, row_names

# Entries are flagged this many at a time, so that a mapped file is never held whole.
_SCANNED_AT_ONCE = 2**20

OMIT = (
    " With nan_policy='omit', a target's missing values are left out, and so are the features that "
    "every atom lacks. A coder and its atoms estimator each need their own nan_policy."
)


def is_finite(matrix: Matrix) -> bool:
    if hasattr(type(matrix), "slabs"):
        return all(map(is_finite, matrix.slabs()))
    values = matrix.data if sparse.issparse(matrix) else matrix
    # The extremes show any NaN or infinity, and need no array of flags.
    return not values.size or bool(np.isfinite([values.min(), values.max()]).all())


def check_finite(matrix: Matrix, name: str, nan_policy: Any = None, labelled: Any = None) -> None:
    """Refuse infinity, and NaN unless it is to be omitted.

    `nan_policy` is None where the user has no such option. `labelled` is the matrix as it was
    given, with the labels by which to name its rows and columns.
    """
    if is_finite(matrix):
        return
    (in_rows, in_columns), what, option = count(matrix, np.isinf), "infinity", ""
    if not in_rows.any():
        if nan_policy == "omit":
            return
        (in_rows, in_columns), what, option = count(matrix, np.isnan), "NaN", OMIT
    # Dropping is offered only where it would leave something.
    spared = [word for word, hit in (("rows", in_rows), ("columns", in_columns)) if not hit.all()]
    drop = f"Drop the {' or '.join(spared)} that have it, or"
    raise ValueError(
        f"Input {name} contains {what}. {drop if spared else 'Dropping would leave nothing, so'} "
        "fill the entries in, for example with sklearn.impute.SimpleImputer. It is in "
        f"{where(in_rows, in_columns, labelled)}.{option if nan_policy else ''}"
    ) from None


def count(matrix: Matrix, test: Callable[[Array], Array]) -> tuple[Ints, Ints]:
    """Return how many entries pass `test`, in each row and in each column."""
    if hasattr(type(matrix), "slabs"):
        by_row, by_column = zip(*(count(slab, test) for slab in matrix.slabs()), strict=True)
        return np.concatenate(by_row), np.sum(by_column, axis=0)
    if sparse.issparse(matrix):
        entries = matrix.tocoo(copy=True)
        entries.sum_duplicates()
        found = test(entries.data)
        in_rows = np.bincount(entries.row[found], minlength=matrix.shape[0])
        return in_rows, np.bincount(entries.col[found], minlength=matrix.shape[1])
    matrix = np.atleast_2d(matrix)
    in_rows, in_columns = (np.zeros(length, np.int64) for length in matrix.shape)
    for rows in slices(len(in_rows), _SCANNED_AT_ONCE // len(in_columns)):
        in_rows[rows] = (found := test(matrix[rows])).sum(axis=1)
        in_columns += found.sum(axis=0)
    return in_rows, in_columns


def dead_and_incomplete(matrix: Matrix) -> tuple[Array, Array]:
    """Return which columns are NaN in every row, and which rows have any other NaN."""
    in_rows, in_columns = count(matrix, np.isnan)
    dead = in_columns == len(in_rows)
    return dead, in_rows > dead.sum()


def with_dead_features(rows: Floats, is_live: Array) -> Floats:
    """Return rows of the live features as rows of all, with NaN in the others."""
    out = np.full((len(rows), len(is_live)), np.nan)
    out[:, is_live] = rows
    return out


def where(in_rows: Array, in_columns: Array, labelled: Any) -> str:
    rows = located(in_rows, "row", row_names(labelled))
    return f"{rows} and {located(in_columns, 'column', feature_labels(labelled))}"


def located(counts: Array, word: str, labels: Any) -> str:
    """Return words such as "2 of 30 rows (4, 17)" for the non-zero counts."""
    found = np.flatnonzero(counts)
    if len(found) == len(counts) > 1:
        return f"every {word}"
    names = [at if labels is None else labels[at] for at in found[:100]]
    return f"{len(found):,} of {len(counts):,} {word}{'s' * (len(counts) > 1)} ({listed(names)})"
