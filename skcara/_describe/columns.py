"""A column's median or shares among each archetype's members, and among all rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skcara._result import import_pandas
from skcara._typing import Floats, Ints, Matrix
from skcara._validation import feature_labels
from skcara._validation.containers import is_table, library, numbers_of, values_of

# What `pandas.api.types.infer_dtype` calls numbers, and dates or durations.
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_TIMES = ("datetime64", "datetime", "date", "timedelta64", "timedelta")
# A level is common if it repeats, and has this share of all rows or of an archetype's members.
_OF_ALL, _OF_MEMBERS = 0.01, 0.25
# A category shows no more levels than this, or than there are archetypes.
_MOST_LEVELS = 12
# A median or a share of fewer rows than this is mostly chance: it is marked, and fades.
LEAST_MEMBERS = 10


class Profile(NamedTuple):
    """A value for each archetype and for all rows, and its contrast with the last, from −1 to 1."""

    label: Any
    values: Any
    contrasts: Floats
    is_share: bool
    marks: Any  # What is printed after each value: a share in brackets, or a star.


def profiles_of(X: Matrix, labels: Any, extra: Any, members: Ints) -> list[list[Any]]:
    """Return the fields of all profiles. `members` has a row of positions for each archetype."""
    found = list(_of_table(X, labels, members))
    if extra is not None:
        labels = feature_labels(extra) if is_table(extra) else None
        if not is_table(extra) and np.ndim(extra) == 1:
            labels = [getattr(extra, "name", None) or "extra"]
            extra = extra.to_frame() if library(extra) == "pandas" else values_of(extra)[:, None]
        taken = {each.label for each in found}
        for each in _of_table(extra, labels, members):
            found += [each._replace(label=f"{each.label} (extra)") if each.label in taken else each]
    return [[each[at] for each in found] for at in range(len(Profile._fields))]


def _of_table(X: Matrix, labels: Any, members: Ints) -> Iterator[Profile]:
    pd = import_pandas("describe")
    if library(X) == "pandas" and all(getattr(t, "fill_value", 1) in {0} for t in X.dtypes):
        X = numbers_of(X, "X")
    if not (is_table(X) or sparse.issparse(X)):
        X = pd.DataFrame(X if isinstance(X, list) or np.ma.isMaskedArray(X) else values_of(X))
    labels = range(X.shape[1]) if labels is None else labels
    if sparse.issparse(X):
        yield from _of_sparse(sparse.csc_matrix(X, dtype=np.float64, copy=True), labels, members)
        return
    for at, label in enumerate(labels):
        column = X.iloc[:, at] if library(X) == "pandas" else values_of(X[label])
        column = pd.Series(column if column.ndim == 1 else list(column))  # A struct has a width.
        if (kind := pd.api.types.infer_dtype(column)) in _NUMBERS:
            found = [_of_numbers(label, column.to_numpy(np.float64, na_value=np.nan), members)]
        elif kind in _TIMES:
            if column.dtype == object and "delta" in kind:
                column = pd.to_timedelta(column)
            elif column.dtype == object:  # Python's own dates, whose time zones may differ.
                is_zoned = any(getattr(time, "tzinfo", None) for time in column)
                column = pd.to_datetime(column, errors="coerce", utc=is_zoned)
            medians = [column.iloc[rows].median() for rows in (*members, slice(None))]
            ranks = _of_numbers(label, column.rank().to_numpy(np.float64), members)
            found = [ranks._replace(values=medians, is_share=False)]
        else:
            found = list(_of_levels(label, column, members))
        fading = np.r_[column.notna().to_numpy()[members].sum(axis=1) / LEAST_MEMBERS, 1].clip(0, 1)
        star = np.where((fading > 0) & (fading < min(1, members.shape[1] / LEAST_MEMBERS)), "*", "")
        for row in found:
            yield row._replace(contrasts=fading * row.contrasts, marks=np.char.add(row.marks, star))


def _of_numbers(label: Any, values: Floats, members: Ints) -> Profile:
    groups = [np.sort(each[~np.isnan(each)]) for each in (*values[members], values)]
    medians = np.array([np.median(each) if len(each) else np.nan for each in groups])
    if (is_flag := ((groups[-1] == 0) | (groups[-1] == 1)).all()) or not (abs(medians) > 0).any():
        shares = [np.count_nonzero(each) / (len(each) or np.nan) for each in groups]
        return _of_shares(label, np.array(shares), is_flag)
    ranks = groups[-1].searchsorted(medians) + groups[-1].searchsorted(medians, "right")
    contrasts = np.where(np.isnan(medians), 0, (ranks - ranks[-1]) / len(groups[-1]))
    return Profile(label, medians, contrasts.clip(-1, 1), False, [""] * len(groups))


def _of_shares(label: Any, shares: Floats, is_flag: bool = True) -> Profile:
    """The contrast is Cohen's h, by which 0% against 10% tells more than 50% against 60%."""
    angles = np.arcsin(np.sqrt(shares)) * 4 / np.pi
    contrasts = np.nan_to_num(angles - angles[-1]).clip(-1, 1)
    marks = [f" ({each:.0%})" * bool(each > 0.005 and not is_flag) for each in shares]
    return Profile(label, shares * is_flag, contrasts, is_flag, marks)  # Else the medians are 0.


def _of_levels(label: Any, column: Any, members: Ints) -> Iterator[Profile]:
    try:
        codes, levels = column.factorize()
    except (TypeError, NotImplementedError):  # Lists, and other values that cannot be hashed.
        codes, levels = column.map(str, na_action="ignore").factorize()
    groups = (*codes[members], codes)
    counts = np.array([np.bincount(each[each >= 0], minlength=len(levels)) for each in groups])
    shares = np.array([each / (each.sum() or np.nan) for each in counts])
    largest = np.fmax.reduce(shares)
    is_text = np.sort(shares[-1])[-_MOST_LEVELS:].sum() < 0.5  # Names repeat, but none is common.
    is_common = (shares[-1] >= _OF_ALL) & ~is_text | (largest >= _OF_MEMBERS)
    common = np.flatnonzero(is_common & (counts[-1] > 1))
    for at in sorted(common, key=lambda at: -largest[at])[: max(_MOST_LEVELS, len(members))]:
        yield _of_shares(f"{label}={levels[at]}", shares[:, at])


def _of_sparse(X: sparse.csc_matrix, labels: Any, members: Ints) -> Iterator[Profile]:
    """A column's medians are 0 unless half of some group has an entry. Only then is it dense."""
    X.sum_duplicates()
    sizes = np.array([*map(len, members), X.shape[0]])[:, None]

    def count(is_counted: Any) -> Any:
        marks = sparse.csc_matrix((is_counted * 1.0, X.indices, X.indptr), X.shape).tocsr()
        return np.vstack([np.ravel(marks[rows].sum(axis=0)) for rows in (*members, slice(None))])

    stored, ones, missing = count(X.data != 0), count(X.data == 1), count(np.isnan(X.data))
    shares = (stored - missing) / np.where(sizes > missing, sizes - missing, np.nan)
    is_flag, is_full = stored[-1] == ones[-1] + missing[-1], (2 * stored >= sizes).any(axis=0)
    for at, label in enumerate(labels):
        if is_full[at] and not is_flag[at]:
            yield _of_numbers(label, X[:, [at]].toarray().ravel(), members)
        else:
            yield _of_shares(label, shares[:, at], is_flag[at])
