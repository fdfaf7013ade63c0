"""The labels of rows and columns, and what they show about a mismatch."""

from collections.abc import Iterable
from typing import Any

from skcara._typing import Matrix


def feature_labels(matrix: Matrix) -> list[Any] | None:
    """Return the labels of a frame's columns, or of a series that stands for one row."""
    if is_frame(matrix):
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


def is_frame(matrix: Matrix) -> bool:
    return hasattr(matrix, "columns") and hasattr(matrix, "dtypes")
