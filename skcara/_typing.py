"""Names for the kinds of array that travel through the package, and typed lazy attributes."""

from collections.abc import Callable
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Array: TypeAlias = NDArray[Any]
CSR: TypeAlias = sparse.csr_matrix
# A dense array or a SciPy sparse matrix, or whatever a user passes for one.
Matrix: TypeAlias = Any
T = TypeVar("T")


class lazy(Generic[T]):
    """An attribute that is computed on first use, under its owner's `lock` if it has one.

    Before Python 3.12, `functools.cached_property` has one lock for all instances, so threads that
    work on different blocks would wait for each other. Since then it has none.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> T:
        if owner is None:
            return self  # type: ignore[return-value]
        values, name = vars(owner), self.compute.__name__
        if "lock" not in values:
            return values.setdefault(name, self.compute(owner))
        with values["lock"]:
            return values[name] if name in values else values.setdefault(name, self.compute(owner))
