"""Which library a container is from, and its values as a NumPy array.

A container is identified by its class alone. pandas and xarray expose labels as attributes, so
asking an instance would mistake a column named `iloc` or `_mask` for the real thing.
"""

import datetime
import functools
import re
import sys
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config

from skcara._typing import Array

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


@functools.lru_cache(maxsize=256)
def _identify(cls: type) -> tuple[str | None, bool]:
    """Return the class's library, and whether it is a table. No library is imported for this."""
    bases = {(base.__module__.partition(".")[0], base.__name__) for base in cls.__mro__}
    for name, tables, others in (
        ("polars", ["DataFrame", "LazyFrame"], ["Series"]),
        ("pyarrow", ["Table", "RecordBatch"], ["Array", "ChunkedArray"]),
        ("xarray", [], ["DataArray"]),
        ("dask", ["DataFrame"], ["Series"]),
        ("dask_expr", ["DataFrame"], ["Series"]),  # Dask's frames until 2025.
    ):
        if found := [kind for kind in tables + others if (name, kind) in bases]:
            return name.removesuffix("_expr"), found[0] in tables
    if hasattr(cls, "iloc"):  # This includes libraries with the interface of pandas, such as Modin.
        return "pandas", hasattr(cls, "columns")
    return None, False


def library(value: Any) -> str | None:
    """Return "pandas", "polars", "pyarrow", "xarray" or "dask" for their tables and vectors."""
    return _identify(type(value))[0]  # type: ignore[arg-type]


def is_table(value: Any) -> bool:
    """Whether this is a frame or an Arrow table: named columns, each of its own type."""
    return _identify(type(value))[1]  # type: ignore[arg-type]


def _is_a(value: Any, module: str, name: str) -> bool:
    """Do as `isinstance` does, without importing the module."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def in_memory(value: Any) -> Any:
    """Compute a lazy array or frame, and give a table exactly one column for each feature."""
    if (name := library(value)) == "dask" or _is_a(value, "dask.array", "Array"):
        return value.compute()
    if _is_a(value, "polars", "LazyFrame"):
        value = value.collect()
    elif _is_a(value, "polars", "Series") and value.dtype.is_nested():
        value = value.to_frame()
    elif _is_a(value, "pyarrow", "RecordBatch"):  # scikit-learn reads only a table's names.
        value = sys.modules["pyarrow"].Table.from_batches([value])
    if name == "pandas" or not is_table(value):
        return value
    # pandas saves its index as columns, which only their names or Arrow's metadata reveal.
    if name == "polars":
        index = list(filter(_INDEX.fullmatch, value.columns))
        return _unnested(value.drop(index) if index else value)
    saved = (value.schema.pandas_metadata or {}).get("index_columns", [])
    return value.drop_columns([c for c in value.schema.names if c in saved or _INDEX.fullmatch(c)])


def _unnested(frame: Any) -> Any:
    """Split each polars Array or Struct column into columns such as size_0 and size_1."""
    polars, columns = sys.modules["polars"], []
    if not any(kind in (polars.Array, polars.Struct) for kind in set(frame.dtypes)):
        return frame
    for column in frame:
        if column.dtype == polars.Array:
            parts = {at: column.arr.get(at) for at in range(column.dtype.size)}
        else:
            parts = column.struct.unnest().to_dict() if column.dtype == polars.Struct else {}
        columns += [part.alias(f"{column.name}_{at}") for at, part in parts.items()] or [column]
    return _unnested(polars.DataFrame(columns))


def csr_class() -> Any:
    """Return the kind of CSR matrix that scikit-learn is configured to give."""
    wants_array = get_config().get("sparse_interface") == "sparray"
    return sparse.csr_array if wants_array else sparse.csr_matrix


def shape_of(value: Any) -> tuple[int, ...]:
    """Return the shape of any array-like, even one that takes no part in NumPy's functions."""
    if library(value) == "dask":
        return (len(value), *value.shape[1:])
    shape: Any = getattr(in_memory(value) if library(value) else value, "shape", None)
    # A Dask array that came from a frame has NaN for its length.
    is_known = shape is not None and all(length == length for length in shape)
    return tuple(shape if is_known else np.asarray(value).shape)


def slices(count: int, size: int) -> list[slice]:
    """Cut so many rows into runs of this size, or of one row if the size is 0."""
    return [slice(start, start + (size or 1)) for start in range(0, count, size or 1)]


def take_rows(matrix: Any, rows: slice | Array) -> Any:
    """Return rows of a matrix or of a table in memory, by position."""
    if library(matrix) == "pyarrow" and not isinstance(rows, slice):
        return matrix.take(rows)
    return (matrix.iloc if library(matrix) == "pandas" else matrix)[rows]


def column_labels(table: Any) -> list[Any]:
    if library(table) in ("pandas", "dask"):
        return table.columns.tolist()
    table = in_memory(table.clear() if _is_a(table, "polars", "LazyFrame") else table)
    return table.columns if library(table) == "polars" else table.schema.names


def values_of(value: Any) -> Any:
    """Return a container's values, of any type, with NaN or None for missing values.

    A sparse or masked array, or an object that is no known container, is returned as it is.
    """
    is_dask, value = _is_a(value, "dask.array", "Array"), in_memory(value)
    if is_dask and np.ma.is_masked(value):  # The caller could not see this mask.
        return np.where(value.mask, np.nan, value.data)
    if is_table(value):
        columns = _columns(value)
        alike = len({column.dtype.kind in "biuf" for column in columns}) == 1
        return np.array(columns, None if alike else object).T
    if library(value) in ("pandas", "polars", "pyarrow"):
        return _vector(value)
    if library(value) == "xarray":
        value = value.to_numpy()
    elif isinstance(value, (list, tuple)):
        value = np.asarray(value)
    if pandas := sys.modules.get("pandas"):
        if isinstance(value, (pandas.Index, pandas.api.extensions.ExtensionArray)):
            return _vector(pandas.Series(value))
        if type(value) is np.ndarray and value.dtype == object:
            return np.where(pandas.isna(value), np.nan, value)
    return value


def numbers_of(value: Any, name: str) -> Any:
    """Return `values_of`, but refuse by name a table's columns that are not numbers."""
    if _is_a(value, "dask.array", "Array") or not is_table(value := in_memory(value)):
        return values_of(value)
    if (whole := _converted_whole(value)) is not None:
        return whole
    columns = _columns(value)
    _refuse_other_columns(columns, column_labels(value), name)
    alike = all(column.dtype == columns[0].dtype != object for column in columns)
    return np.vstack(columns, dtype=None if alike else np.float64, casting="unsafe").T


def _converted_whole(table: Any) -> Any:
    """Return the table's values if its library can convert all columns at once, and else None."""
    if not table.shape[1]:
        return np.empty(table.shape)
    if library(table) == "pandas":
        dtypes = set(table.dtypes.to_numpy())
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
            return table.to_numpy(np.result_type(*dtypes))
        # A sparse column that is filled with anything but 0 has no form as a sparse matrix.
        if all(getattr(dtype, "fill_value", None) in {0} for dtype in dtypes):
            table = table.set_axis(range(table.shape[1]), axis=1)
            if len(kinds := {dtype.subtype for dtype in dtypes}) > 1:  # Booleans beside numbers.
                table = table.astype(sys.modules["pandas"].SparseDtype(np.result_type(*kinds), 0))
            return table.sparse.to_coo()
    elif library(table) == "polars" and len(dtypes := set(table.dtypes)) == 1:
        dtype = dtypes.pop()
        if dtype.is_float() or (dtype.is_integer() and not any(table.null_count().row(0))):
            return table.to_numpy()
    return None


def _columns(table: Any) -> list[Array]:
    if library(table) == "pandas":
        return [_vector(column) for _, column in table.items()]
    return list(map(_vector, table.get_columns() if library(table) == "polars" else table.columns))


def _vector(column: Any) -> Array:
    """Return one column's values. Integers become float64 only if some are missing."""
    if library(column) == "polars":
        widened = column.dtype.is_integer() and column.null_count()  # Or small ones turn float32.
        return (column.cast(float) if widened else column).to_numpy()
    if library(column) == "pyarrow":
        if sys.modules["pyarrow"].types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)  # Or its nulls may be lost.
        return column.to_numpy(zero_copy_only=False)
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return column.to_numpy()
    if dtype.kind == "f" or (dtype.kind in "biu" and column.hasnans):
        return column.to_numpy(np.float64, na_value=np.nan)
    if not column.hasnans:
        return np.asarray(column)
    # By way of objects, since pandas would cast missing values to a categorical's own type.
    return column.astype(object).to_numpy(object, na_value=np.nan)


def _refuse_other_columns(columns: list[Array], labels: list[Any], name: str) -> None:
    """NumPy would turn dates, and text such as "8", into numbers without an error."""
    found = defaultdict(list)
    for label, column in zip(labels, columns, strict=True):
        types = set(map(type, column)) if column.dtype == object else {column.dtype.type}
        for what in set(map(_fault, types)) - {""}:
            found[what].append(label)
    if found:
        faults = " and ".join(f"{what} in the columns {found[what]}" for what in sorted(found))
        raise ValueError(
            f"{name} has {faults}. Drop them, move them to the index, or encode them as numbers."
        )


@functools.lru_cache(maxsize=256)
def _fault(cls: type) -> str:
    """Return what a message calls values of this type, or "" for real numbers and None."""
    if issubclass(cls, (str, bytes)):
        return "text"
    if issubclass(cls, _TIMES) or cls.__name__ == "Period":
        return "dates or times"
    is_real = hasattr(cls, "__float__") and not issubclass(cls, (np.complexfloating, np.ndarray))
    return "" if is_real or cls is type(None) else f"{cls.__name__} values"
