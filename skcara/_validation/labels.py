"""The labels of rows and columns, and what they show about a mismatch."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from skcara._typing import Array, Matrix
from skcara._validation.containers import column_labels, is_table, library, shape_of
from skcara._validation.warning import warn

# A message lists no more labels than this.
_MOST_LISTED = 5
Labels = list[Any] | None


def is_tabular(matrix: Matrix) -> bool:
    """Whether this is a frame or a series with an index. Their names in text must match exactly."""
    name = library(matrix)
    return name in ("pandas", "dask") or (name == "polars" and is_table(matrix))


def feature_labels(matrix: Matrix) -> list[Any] | None:
    """Return the labels of the columns, or of a series that stands for one row."""
    if type(matrix) is np.ndarray:
        return None
    if is_table(matrix):
        return column_labels(matrix)
    labels = _index(matrix, -1)
    return None if labels is None else list(labels)


def row_labels(matrix: Matrix) -> Any:
    """Return the labels along the first axis, as a pandas index, or None."""
    return _index(matrix, 0)


def row_names(matrix: Matrix) -> Array | None:
    """Return the labels of the rows as a plain array. A series is one row, under its name."""
    if type(matrix) is np.ndarray or library(matrix) in (None, "pyarrow"):
        return None
    if _is_vector(matrix):  # A series of polars that was given no name has the name "".
        is_named = matrix.name is not None and str(matrix.name) != ""
        return np.fromiter([matrix.name], object) if is_named else None
    labels = row_labels(matrix)
    return None if labels is None else _as_array(labels)


def column_names(matrix: Matrix) -> Array | None:
    """Return the labels of the columns as a plain array. A series is one column, under its name."""
    if library(matrix) is None or _is_vector(matrix):
        return row_names(matrix)
    if library(matrix) in ("pandas", "dask"):
        return _as_array(matrix.columns)
    labels = feature_labels(matrix)
    return None if labels is None else np.fromiter(labels, object)


def are_positions(labels: Sequence[Any]) -> bool:
    """Whether the labels are 0, 1, 2 and so on, which is what unlabelled data get."""
    return all(_canonical(label) == str(position) for position, label in enumerate(labels))


def telling(first: list[Any] | None, second: list[Any] | None) -> list[Any] | None:
    """Return the first labels or, if they are absent or only positions, any second ones."""
    return (second or first) if first is None or are_positions(first) else first


def listed(labels: Sequence[Any]) -> str:
    """Return the first few labels, for a message."""
    return ", ".join(map(_shown, labels[:_MOST_LISTED])) + ", ..." * (len(labels) > _MOST_LISTED)


def check_same_columns(X: Matrix, V: Matrix) -> None:
    if (of_targets := feature_labels(X)) is not None:
        check_same_features(of_targets, feature_labels(V), frames=is_tabular(X) and is_tabular(V))


def check_same_features(of_targets: Labels, of_atoms: Labels, *, frames: bool = False) -> None:
    """Raise or warn if the labels show that the columns of targets and atoms do not correspond.

    `frames` says that both are frames. Their names in text must then be equal, as in scikit-learn.
    """
    if of_targets is None or of_atoms is None:
        return
    if len(of_targets) != len(of_atoms):
        _name_unshared_columns(of_targets, of_atoms)
    elif found := _mismatch(of_targets, of_atoms):
        found.report(
            f"The atoms' features differ from X's: column {found.at} is {found.expected} in the "
            f"atoms and {found.given} in X. Give both the same columns in the same order.",
            strict=frames and found.all_text,
        )


def check_same_atoms(weights: Matrix, name: str, atom_labels: Iterable[Any] | None) -> None:
    """Raise or warn if the labels show that the columns of weights are not these atoms.

    Columns 0, 1, 2 and so on are positions, even where the atoms are a shuffled frame's rows.
    If the atoms' labels repeat, the user may have renamed the columns, so that only warns.
    """
    labels = feature_labels(weights)
    if labels is None or atom_labels is None or are_positions(labels):
        return
    expected = list(atom_labels)
    if found := _mismatch(labels, expected):
        strict = is_tabular(weights) and found.all_text and len(set(expected)) == len(expected)
        found.report(found.message(name, "column", "atom"), strict=strict)


def check_same_rows(given: Matrix, X: Matrix, name: str) -> None:
    """Raise or warn if an index differs from that of X. One that was reset is not compared."""
    labels, expected = row_labels(given), row_labels(X)
    if labels is None or expected is None or labels.equals(expected):
        return
    if are_positions(labels) or are_positions(expected):
        return
    could_be_reset = _may_be_a_fold(labels) or _may_be_a_fold(expected)
    if could_be_reset and set(labels) != set(expected):
        return
    if found := _mismatch(labels, expected):
        found.report(found.message(name, "entry", "row"), strict=False)


def check_labels(labels: Labels | Array, expected: Labels | Array, words: tuple[str, ...]) -> None:
    """Refuse other labels than those expected. `words` are such as ("allowed", "row", "target")."""
    if found := _mismatch(labels, expected):
        raise ValueError(found.message(*words))


class _Mismatch(NamedTuple):
    """The first position at which two lists of labels disagree, and both labels there."""

    at: int
    given: str
    expected: str
    reordered: bool
    all_text: bool

    def message(self, name: str, part: str, owner: str) -> str:
        return (
            f"{part.capitalize()} {self.at} of {name} is {self.given}, but {owner} {self.at} is "
            f"{self.expected}. Give {name} the {owner}s' labels, in their order."
        )

    def report(self, message: str, *, strict: bool) -> None:
        """Raise for the same labels in another order. Others may be synonyms, so they warn."""
        if strict or self.reordered:
            raise ValueError(message)
        warn(f"{message} They were matched by position.")


def _mismatch(given: Iterable[Any] | None, expected: Iterable[Any] | None) -> _Mismatch | None:
    if given is None or expected is None:
        return None
    given, expected = list(given), list(expected)
    if len(given) != len(expected) or _identical(given, expected):
        return None
    all_text = all(isinstance(label, str) for label in given + expected)
    a, b = (each if all_text else list(map(_canonical, each)) for each in (given, expected))
    reordered = set(a) == set(b)
    if a == b or (not (reordered or all_text) and (are_positions(a) or are_positions(b))):
        return None
    at = next(at for at in range(len(a)) if a[at] != b[at])
    return _Mismatch(at, _shown(given[at]), _shown(expected[at]), reordered, all_text)


def _may_be_a_fold(index: Any) -> bool:
    """Whether these may be the training rows that cross-validation took from 0, 1, 2 and so on."""
    return index.dtype.kind in "iu" and 0 <= index.min() <= len(index)


def _identical(a: list[Any], b: list[Any]) -> bool:
    with suppress(TypeError, ValueError):  # Such as pandas.NA, which is neither equal nor unequal.
        return a == b
    return False


def _name_unshared_columns(of_targets: list[Any], of_atoms: list[Any]) -> None:
    if are_positions(of_targets) or are_positions(of_atoms):
        return
    parts, both = [], (of_targets, of_atoms)
    for who, own, other in ("X has", *both), ("the atoms have", *both[::-1]):
        shared = set(map(_canonical, other))
        if extra := [label for label in own if _canonical(label) not in shared]:
            parts.append(f"only {who} {listed(extra)}")
    if parts:
        raise ValueError(
            f"X has {len(of_targets)} features, but the atoms have {len(of_atoms)}: "
            f"{'; '.join(parts)}. Give both the same columns in the same order."
        )


def _canonical(label: Any) -> str:
    """Return text that is the same for a label however it is stored: 1970, 1970.0 or "1970"."""
    if isinstance(label, tuple):
        return str(tuple(map(_canonical, label)))
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    if isinstance(label, str):
        try:
            label = int(label) if label.isdecimal() else float(label)
        except ValueError:
            label = label.replace("T", " ") if label[:4].isdecimal() else label  # An ISO time.
    if isinstance(label, Integral) or not isinstance(label, Real):
        return str(label).removesuffix(" 00:00:00")
    number = float(label)
    if number.is_integer():
        return str(int(number))
    if abs(number) < 2**24 and float(np.float32(number)) == number:
        number = float(str(np.float32(number)))  # A wavelength of 0.4 that has been a float32.
    return f"{number:.13g}"


def _shown(label: Any) -> str:
    if isinstance(label, str):
        return repr(str(label))
    is_time = isinstance(label, np.datetime64) or hasattr(label, "year")
    return _canonical(label) if is_time else str(label)


def _is_vector(value: Any) -> bool:
    return not is_table(value) and (library(value) == "dask" or len(shape_of(value)) == 1)


def _as_array(index: Any) -> Array:
    """Return a copy of a pandas index. Nullable integers would otherwise be rounded to floats."""
    nullable = index.dtype.kind in "iu" and not isinstance(index.dtype, np.dtype) and index.hasnans
    return np.array(index.astype(object) if nullable else index)


def _index(value: Any, axis: int) -> Any:
    """Return the index of a frame or a series, or an xarray's labels along `axis`, or None."""
    name = library(value)
    if name == "xarray":
        return value.indexes.get(value.dims[axis]) if value.dims else None
    if name == "dask":
        return value.index.compute()
    return value.index if name == "pandas" else None
