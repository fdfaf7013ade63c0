"""How a call is cut into blocks. Shapes, options and memory decide, and never `n_jobs`."""

import numpy as np
from scipy import sparse

from skcara._engine.problem import Targets
from skcara._hulls import Dictionary, Hull
from skcara._hulls.per_target import FEW_ALLOWED
from skcara._runtime.memory import block_budget
from skcara._solvers import wolfe
from skcara._solvers.solver import loop_rows, uses_gram
from skcara._validation.options import Options

# A short job is still cut into this many blocks, to give workers a share each. The number is
# fixed because the blocks, and so the rounding, must not depend on n_jobs.
_LEAST_BLOCKS = 8
# A Gram block's targets and products should still be in the cache when the kernel reads them.
_GRAM_BYTES = 2**21
# About the operations that it takes to outweigh the cost of setting up a block.
_BLOCK_WORK = 2**21
# What it takes to turn one entry of a mask into a list of atoms.
_MASK_BYTES = 32
# What a block's copies of one stored entry of a sparse target take.
_ENTRY_BYTES = 32


def block_size(hull: Hull, targets: Targets, options: Options, memory: int, least_rows: int) -> int:
    """Return the number of targets in each block. `hull` is the one that they are solved on."""
    n_targets, budget = targets.X.shape[0], block_budget(memory)
    if isinstance(hull, Dictionary) and uses_gram(hull, options, memory):
        row_bytes = 8 * (hull.n_features + hull.n_atoms + 2 * wolfe.capacity(hull))
        # With few atoms the kernel reads each target once, so the cache sets no limit.
        ideal = 8 * _GRAM_BYTES if hull.n_atoms <= wolfe.FEW_ATOMS else _GRAM_BYTES
        most = min(max(ideal // row_bytes, 32), budget // (2 * row_bytes))
        least = _BLOCK_WORK // (hull.largest_face**2 * 16 + hull.n_features)
    else:
        most = loop_rows(hull, options, memory)
        least = most // 2
    if sparse.issparse(targets.X):
        most = min(most, budget * n_targets // (_ENTRY_BYTES * targets.X.nnz + 1))
    if (allowed := targets.allowed) is not None:
        n_atoms = allowed.shape[1]
        longest = int(np.diff(allowed.indptr).max()) if sparse.issparse(allowed) else n_atoms
        listed = longest + 1 if longest <= FEW_ALLOWED * n_atoms else n_atoms
        most = min(most, budget // (_MASK_BYTES * listed))
    size = max(1, min(most, max(-(-n_targets // _LEAST_BLOCKS), least, least_rows)))
    n_blocks = -(-n_targets // size)
    if n_blocks > 1:
        n_blocks += n_blocks % 2  # So that neither of two workers is left waiting.
    return -(-n_targets // n_blocks)
