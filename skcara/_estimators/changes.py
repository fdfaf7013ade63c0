"""Notice parameters that were changed after `fit`, and that take effect only at the next one.

`fit` keeps a summary of them in plain values, which is pickled with the model. Making a summary
reads whole arrays, so a call first takes a `Snapshot`, and compares summaries only if that changed.
"""

import operator
import zlib
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skcara._estimators.sources import atoms_of, is_estimator, is_frozen
from skcara._validation import FLAG, as_floats, check_matrix, is_real

# Every call compares this many entries of an array of atoms, or one row, to see an edit in place.
_WATCHED_ENTRIES = 2**10
# A checksum converts this many entries at a time, so that it needs no copy of a whole matrix.
_CHECKSUM_ENTRIES = 2**16


class Snapshot(NamedTuple):
    """The objects that a model's parameters refer to, and the leading bytes of its arrays."""

    objects: list[Any]
    contents: list[bytes]

    @staticmethod
    def of(model: Any) -> "Snapshot":
        objects, contents = [model.eps, model.relative, model.p], []
        for value in model.feature_weights, model.atoms if "atoms" in model._parameters else None:
            objects.append(value)
            if value is None:
                continue
            if isinstance(value, np.ndarray):
                if value.ndim == 2 and value.size > _WATCHED_ENTRIES:
                    value = value[: 1 + _WATCHED_ENTRIES // value.shape[1]]
                contents.append(value.tobytes())
            elif isinstance(value, list):
                objects += value
            elif hasattr(type(value), "get_params"):
                objects += vars(value).values()
        return Snapshot(objects, contents)

    def matches(self, other: "Snapshot") -> bool:
        return self.contents == other.contents and are_identical(self.objects, other.objects)


def are_identical(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


def summarize(model: Any) -> dict[str, Any]:
    """Return the parameters that `fit` consumes, with a checksum in place of each array."""
    names = "eps", "relative", "p", "feature_weights", "atoms"
    values = {name: model._arguments().get(name) for name in names}
    if is_frozen(atoms := values["atoms"]):
        with suppress(ValueError):  # It has no atoms, which the next fit will report.
            values["atoms"] = atoms_of(atoms)
    elif is_estimator(atoms) and hasattr(type(atoms), "get_params"):
        own = atoms.get_params()
        values |= {f"atoms__{at}": own[at] for at in own if not at.endswith(("n_jobs", "verbose"))}
    return {name: _summary(value) for name, value in values.items()}


def describe_changes(model: Any, fitted: dict[str, Any]) -> str | None:
    """Return a warning about the parameters that differ from the summary that `fit` made."""
    now = summarize(model)
    # A learner from another version of its library may have other parameters.
    changed = [name for name in fitted if name in now and now[name] != fitted[name]]
    found = []
    if waiting := ", ".join(name for name in changed if name != "p"):
        found.append(f"{waiting} changed after fit, but this call still uses what fit was given.")
    if "p" in changed and (fitted["eps"] == "auto" or fitted["relative"]) and model.eps_ > 0:
        found.append(
            f"p changed after fit. This call uses the new p, but eps_={model.eps_:.3g} is still a "
            f"share of the atoms' radius at p={fitted['p']:g}."
        )
    return " ".join([*found, "Call fit again to apply the change."]) if found else None


def _summary(value: Any) -> Any:
    """Return a plain value that is equal for equal parameters, on any machine."""
    if value is None or isinstance(value, str):
        return value
    if FLAG.holds(value):
        return bool(value)
    if is_real(value):
        return float(value) if value == value else "nan"
    if not is_estimator(value):
        with suppress(TypeError, ValueError):
            matrix = check_matrix(value, "value", finite=False, single_row=True, nan_policy="omit")
            return _checksum(matrix)
    return getattr(value, "__name__", type(value).__name__)


def _checksum(matrix: Any) -> tuple[int, ...]:
    checksum, arrays = 0, [matrix]
    if sparse.issparse(matrix):
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        arrays = [matrix.data, matrix.indices, matrix.indptr]
    for array in arrays:
        step = 1 + _CHECKSUM_ENTRIES * len(array) // (array.size or 1)
        for start in range(0, len(array), step):
            checksum = zlib.crc32(as_floats(array[start : start + step]).data, checksum)
    return *matrix.shape, checksum
