"""Reductions: each turns a block into a plainer one, and that one's solution into the block's own.

Three small ones are here. `AtomSpan` and `FreeScale` have files of their own.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from skcara._engine.result import Solution
from skcara._hulls.folding import Folding
from skcara._numba import compiled
from skcara._solvers import Block
from skcara._solvers.solver import without_features
from skcara._typing import Array, Floats
from skcara._validation import as_floats, check_finite

# Features that this many targets lack are worth a copy of the atoms without them, if this small.
_SHARING_TARGETS, _COPIED_ENTRIES = 16, 2**22


class Reduction:
    """One reduction of one block. It keeps whatever `backward` needs of `forward`."""

    def __init__(self, block: Block) -> None:
        self.block = block

    @staticmethod
    def applies(block: Block) -> bool:
        raise NotImplementedError

    def forward(self) -> Block:
        """Return the plainer block. Its atoms keep their numbers.

        If the hull's size changes, set `tolerance`. If it gains atoms, extend `listed` and `start`.
        """
        raise NotImplementedError

    def backward(self, solution: Solution) -> None:
        """Change a solution of the plainer block into one of `block`."""


class FoldedFeatures(Reduction):
    """The features that no sparse atom uses become one. The dictionary is folded already."""

    @staticmethod
    def applies(block: Block) -> bool:
        return block.hull.folding is not None

    def forward(self) -> Block:
        block, self.folding = self.block, cast(Folding, self.block.hull.folding)
        omit = block.options.nan_policy == "omit"
        folded = self.folding.targets(block.targets, block.options.p, omit)
        return replace(block, targets=as_floats(folded))

    def backward(self, solution: Solution) -> None:
        if solution.dual is not None:
            block = self.block
            solution.dual = self.folding.duals(solution.dual, block.targets, block.options.p)


class MissingData(Reduction):
    """A missing value becomes a factor of 0 in its target's norm. A target with no data leaves."""

    @staticmethod
    def applies(block: Block) -> bool:
        has_own = block.feature_scale is not None or block.listed is not None
        return has_own or block.options.nan_policy == "omit"

    def forward(self) -> Block:
        block, counted = self.block, self.block.hull.scaling.factors > 0
        omits = block.options.nan_policy == "omit"
        if omits and (missing := _missing(block.targets) & counted).any():
            factors = 1.0 * counted if block.feature_scale is None else block.feature_scale
            block = replace(block, feature_scale=factors * ~missing)
        self.has_data = np.ones(block.n_targets, bool)
        if block.feature_scale is not None:
            self.has_data &= block.feature_scale.any(axis=1)
        if block.listed is not None:
            none = 0 if block.listed_are_allowed else block.listed.shape[1]
            self.has_data &= np.diff(block.listed.indptr) != none
        if self.has_data.all():
            return block
        if not omits:
            check_finite(block.targets[~self.has_data], "X")
        return block.take(self.has_data)

    def backward(self, solution: Solution) -> None:
        if not self.has_data.all():
            solution.spread(self.has_data)


class SharedMissing(Reduction):
    """Features that all targets lack leave the dictionary, so that the targets' norms are plain.

    This only saves time. It must not change an answer, which would then depend on the other rows.
    Refinement searches more atoms in a plain norm, so it is not used there.
    """

    @staticmethod
    def applies(block: Block) -> bool:
        hull, factors = block.hull, block.feature_scale
        if factors is None or block.n_targets < _SHARING_TARGETS or block.options.refine:
            return False
        if not hull.is_listed or block.dictionary.source.size > _COPIED_ENTRIES:
            return False
        return bool(np.isin(factors[0], (0, 1)).all() and (factors == factors[0]).all())

    def forward(self) -> Block:
        return without_features(self.block, cast(Floats, self.block.feature_scale)[0] == 0)


def _missing(X: Floats) -> Array:
    """Return where X is NaN, as a single row if all rows are alike."""
    if _are_missing_alike(X):
        return np.isnan(X[:1])
    if np.isinf(X).any():
        raise ValueError(
            "Input X contains infinity, which nan_policy='omit' does not skip. Set it to NaN if "
            "it marks a missing value."
        )
    return np.isnan(X)


@compiled
def _are_missing_alike(X: Floats) -> bool:
    """Whether each row is NaN where the first is, and finite elsewhere."""
    first = X[0]
    for row in range(len(X)):
        entries, n_unlike = X[row], 0
        for i in range(len(first)):
            is_missing = first[i] != first[i]
            n_unlike += (is_missing != (entries[i] != entries[i])) | (abs(entries[i]) == math.inf)
        if n_unlike:
            return False
    return True
