"""Names for the kinds of array that travel through the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Array: TypeAlias = NDArray[Any]

# A dense array or a SciPy sparse matrix, or whatever a user passes for one.
Matrix: TypeAlias = Any
