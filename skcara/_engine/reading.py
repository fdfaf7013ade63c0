"""From the user's rows to a block: the one place that knows of gaps, weights and masks."""

import math
import threading
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._hulls import Hull
from skcara._hulls.scaling import stretch_of
from skcara._hulls.terms import PLAIN, Terms
from skcara._numba.jit import kernel
from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._typing import Array, Floats, Matrix
from skcara._validation.arrays import as_floats, check_finite
from skcara._validation.options import Options

# Up to this share of the atoms, pricing a target's own list beats a product with them all.
FEW_ALLOWED = 1 / 8
# Gaps that this many targets share are worth a copy of the atoms without them, if it is this small.
_SHARING_TARGETS, _COPIED_ENTRIES = 16, 2**22


class Targets(NamedTuple):
    """Targets, and what else has a row for each of them.

    `allowed` is a boolean array or canonical CSR. With `leave_one_out`, target i may not use atom
    `offset + i`.
    """

    X: Matrix
    start: sparse.csr_matrix | None = None
    feature_weights: Matrix = None
    allowed: Matrix = None
    leave_one_out: bool = False
    offset: int = 0

    def rows(self, rows: slice) -> "Targets":
        parts = (None if part is None else part[rows] for part in self[:4])
        return Targets._make([*parts, self.leave_one_out, self.offset + rows.start])


class Reading(NamedTuple):
    """The targets of one block, with NaN on their gaps.

    `stretch` multiplies each one's features, beyond what the hull's frame does. `listed` has the
    `only` atoms that each may use, or else those that it may not.
    """

    hull: Hull
    X: Floats
    start: sparse.csr_matrix | None = None
    stretch: Floats | None = None
    listed: sparse.csr_matrix | None = None
    only: bool = False

    def rows(self, rows: Array) -> "Reading":
        X, *rest = (None if part is None else part[rows] for part in self[1:5])
        return Reading._make([self.hull, as_floats(X), *rest, self.only])

    def open(self, options: Options, cancelled: threading.Event | None, room: int = 0) -> Block:
        """Return a block in which each target sees a hull of the same radius."""
        hull, n_targets = self.hull, len(self.X)
        proving = options.certificate or options.ties == "nearest" or bool(options.refine)
        answers = Answers.empty(n_targets, hull.n_features * proving, room)
        if self.start is not None:
            answers = answers.starting_from(self.start)
        terms, plain = PLAIN, None
        unit: Floats | float = hull.scaling.unit
        if self.listed is not None:
            ends = self.listed.indptr.astype(np.int64)
            spans = np.column_stack([ends[:-1], ends[1:]])
            listed = self.listed.indices.astype(np.int64)
            terms = Terms(terms.stretch, spans, listed, self.only, terms.scratch)
        if self.stretch is not None:
            plain = (self.stretch[:, hull.scaling.factors > 0] == 1).all(axis=1)
            shares = hull.radii(self.stretch, options.p) / (hull.radius(options.p) or 1.0)
            shares = np.where(plain, 1.0, np.where(shares > 0, shares, self.stretch.max(axis=1)))
            stretch, unit = self.stretch / shares[:, None], unit * shares
            terms = terms._replace(stretch=stretch, scratch=np.empty(hull.n_features))
            if not options.relative:
                answers.leeway[:, 0] = 1 / shares
        return Block(hull.for_block(), options, self.X, terms, plain, unit, answers, cancelled)


def admit(hull: Hull, X: Matrix, options: Options) -> Floats:
    """Return rows of targets as dense floats, with the hull's features."""
    if hull.folding:
        X = hull.folding.targets(X[:], options.p, gaps=options.nan_policy == "omit")
    return as_floats(X)


def read(hull: Hull, targets: Targets, options: Options) -> tuple[Reading, Array | None]:
    """Return the targets that have a feature and an atom to go by, and which they are, if not all.

    The reading's hull is another one if it has taken over the gaps that all targets share.
    """
    X = admit(hull, targets.X, options)
    listed, only = _lists(targets, hull)
    gaps = _gaps(X) if options.nan_policy == "omit" else None
    stretch = None
    if targets.feature_weights is not None:
        stretch = stretch_of(targets.feature_weights, options.p)
    if gaps is None and stretch is None and listed is None:
        return Reading(hull, X, targets.start), None

    counted, has_data = hull.scaling.factors > 0, np.ones(len(X), bool)
    if gaps is not None:
        has_data &= (~gaps & counted).any(axis=1)
        hull, gaps = _hand_over_shared(hull, gaps & counted, has_data)
    if gaps is not None:
        stretch = np.where(gaps, 0.0, np.ones((len(X), 1)) if stretch is None else stretch)
    if stretch is not None:
        stretch = stretch * (hull.scaling.factors > 0)
        has_data &= stretch.any(axis=1)
    if listed is not None:
        has_data &= np.diff(listed.indptr) != (0 if only else listed.shape[1])
    reading = Reading(hull, X, _allowed_part(targets.start, listed, only), stretch, listed, only)
    if has_data.all():
        return reading, None
    if options.nan_policy != "omit":
        check_finite(X[~has_data], "X")
    return reading.rows(has_data), has_data


def _gaps(X: Floats) -> Array | None:
    """Return where X is NaN, as a single row if all rows are alike, or None if it is nowhere."""
    if _gaps_are_alike(X):
        gaps = np.isnan(X[:1])
        return gaps if gaps.any() else None
    if np.isinf(X).any():
        raise ValueError(
            "Input X contains infinity, which nan_policy='omit' does not skip. Set it to NaN if "
            "it marks a gap."
        )
    return np.isnan(X)


@kernel
def _gaps_are_alike(X: Floats) -> bool:
    """Whether each row is NaN where the first is, and finite elsewhere."""
    first = X[0]
    for row in range(len(X)):
        entries, n_unlike = X[row], 0
        for i in range(len(first)):
            is_gap = first[i] != first[i]
            n_unlike += (is_gap != (entries[i] != entries[i])) | (abs(entries[i]) == math.inf)
        if n_unlike:
            return False
    return True


def _hand_over_shared(hull: Hull, gaps: Array, has_data: Array) -> tuple[Hull, Array | None]:
    """Return a hull that skips the gaps of all targets, where that pays, and the gaps left."""
    among = gaps if len(gaps) == 1 else gaps[has_data]
    shared = np.asarray(among.all(axis=0))
    if hull.is_listed and shared.any() and has_data.sum() >= _SHARING_TARGETS:
        dictionary = hull.listed("nan_policy")
        if dictionary.source.size <= _COPIED_ENTRIES:
            hull, gaps, among = dictionary.without(shared), gaps & ~shared, among & ~shared
    return hull, gaps if among.any() else None


def _lists(targets: Targets, hull: Hull) -> tuple[sparse.csr_matrix | None, bool]:
    """Return the atoms that each target may use if they are few, and otherwise the rest."""
    allowed = targets.allowed
    if targets.leave_one_out:
        shape = targets.X.shape[0], hull.listed("leave_one_out").n_atoms
        own = sparse.eye(*shape, k=targets.offset, dtype=bool, format="csr")
        if allowed is None:
            return own, False
        allowed = sparse.csr_matrix(allowed) > own
    if allowed is None:
        return None, False
    count = allowed.nnz if sparse.issparse(allowed) else np.count_nonzero(allowed)
    if count <= FEW_ALLOWED * math.prod(allowed.shape):
        return sparse.csr_matrix(allowed).sorted_indices(), True
    return sparse.csr_matrix(~(allowed.toarray() if sparse.issparse(allowed) else allowed)), False


def _allowed_part(
    start: sparse.csr_matrix | None, listed: sparse.csr_matrix | None, only: bool
) -> sparse.csr_matrix | None:
    """Keep a start's allowed atoms. A target that is left with none will find its nearest."""
    if start is None or listed is None:
        return start
    on_list = start.multiply(listed)
    start = sparse.csr_matrix(on_list if only else start - on_list)
    start.eliminate_zeros()
    start.data /= np.repeat(np.ravel(start.sum(axis=1)), np.diff(start.indptr))
    return start
