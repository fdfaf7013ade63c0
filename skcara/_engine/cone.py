"""A free scale, x ≈ c · (w @ V), as a plain projection that every solver can do.

The multiples of the hull are a cone, which is also that of the atoms at unit length. If those keep
a distance d from the origin, no point of the cone within ‖x‖ of x needs a multiple above 2‖x‖ / d.
So x is shrunk by a little more than that and projected on the hull of the unit atoms and the
origin. Any answer as good as c = 0 then has weight on the origin, so that atom costs exactly one.
"""

import functools
import math
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._engine.assembly import Piece
from skcara._engine.plan import Plan
from skcara._engine.reading import Reading
from skcara._hulls import Dictionary
from skcara._hulls.radii import stretched_radii
from skcara._numba.jit import inline, kernel
from skcara._numba.vectors import dot, largest_magnitude, set_scaled
from skcara._objectives import norm
from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._sparsify.ties import move_to_nearest
from skcara._typing import Array, Floats
from skcara._validation.arrays import as_floats, check_finite
from skcara._validation.options import Options

# A target is shrunk to this share of the distance d.
_SHRUNK = 1 / 3
# Unit atoms whose hull comes nearer to the origin than this leave no digits for a target.
_LEAST_DEPTH = 1e-6


class Cone(NamedTuple):
    """The atoms at unit length and then the origin, and the `lengths` that the atoms had."""

    hull: Dictionary
    lengths: Floats


class Depth(NamedTuple):
    """For each target or for all: the `distance` d, and the `dual` vector that proves it."""

    distance: Floats
    dual: Floats


def solve_with_scale(
    reading: Reading, plan: Plan, cancelled: threading.Event | None
) -> Iterator[Piece]:
    """Yield a piece for each of the plan's tolerances."""
    dictionary, options = reading.hull.listed("fit_scale"), plan.options
    cone = dictionary.derive(("cone", options.p), lambda: _cone(dictionary, options.p))
    on_cone = reading._replace(hull=cone.hull)
    depth, lengths = _depth(on_cone, plan, cancelled), _target_lengths(reading, options)
    factors = lengths / (_SHRUNK * depth.distance)

    lifted = _with_origin(on_cone, allowed=True)
    lifted = lifted._replace(start=_lift_start(reading.start, cone, depth))
    plan_on_cone = Plan.of(cone.hull, _lift_options(options), plan.tolerances, plan.memory)
    block = lifted.open(plan_on_cone.options, cancelled, plan_on_cone.room)
    block.gains = 1 / np.where(lengths > 1e-300, factors, np.inf)
    block.anchored = True
    _set_leeway(block, reading, _SHRUNK * depth.distance, any(plan.tolerances))
    for answers in plan_on_cone.solve(block):
        answers, scale = answers.copy(), np.empty(len(factors))
        _remove_origin(answers, cone.lengths, scale)
        _name_an_atom(answers, on_cone, block.gains, options)
        if block.tied is not None:
            # The cone's ties chose the scale, by angle. At that scale, choose the nearest atoms.
            answers, _ = move_to_nearest(reading.open(options, cancelled), answers, block.tied)
        piece = Piece.of(block, answers, factors)
        piece.arrays["scale"] = factors * scale
        if options.certificate:
            _prove_for_any_scale(piece, reading.X, lengths, depth)
        for history in piece.history:
            history["cardinality"] = np.maximum(history["cardinality"] - 1, 1)
        yield piece


def _cone(dictionary: Dictionary, p: float) -> Cone:
    V, stretch = dictionary.source, dictionary.scaling.stretch
    lengths = np.empty(dictionary.n_atoms)
    if dictionary.is_sparse:
        V = sparse.csr_matrix(V, dtype=np.float64, copy=True)
        V.sum_duplicates()
        _lengths(np.nan_to_num(V.data) * stretch[V.indices], V.indptr.astype(np.int64), p, lengths)
    else:
        V, ends = as_floats(V), np.arange(len(V) + 1, dtype=np.int64) * V.shape[1]
        _lengths((np.nan_to_num(V) * stretch).ravel(), ends, p, lengths)
    divisors = np.where(lengths > 0, lengths, 1.0)
    if dictionary.is_sparse:
        V.data /= np.repeat(divisors, np.diff(V.indptr))
        atoms = sparse.vstack([V, sparse.csr_matrix((1, V.shape[1]))], format="csr")
    else:
        atoms = np.vstack([V / divisors[:, None], np.zeros(V.shape[1])])
    return Cone(Dictionary(atoms, dictionary.allow_gram, dictionary.feature_weights, p), lengths)


def _with_origin(reading: Reading, allowed: bool) -> Reading:
    """Extend the lists of a reading on the cone by its last atom."""
    n_targets, n_atoms = len(reading.X), reading.hull.listed("fit_scale").n_atoms
    if reading.listed is None and allowed:
        return reading
    listed = reading.listed
    if listed is None:
        listed = sparse.csr_matrix((n_targets, n_atoms - 1), dtype=bool)
    origin = sparse.csr_matrix(np.full((n_targets, 1), allowed == reading.only))
    return reading._replace(listed=sparse.hstack([listed, origin], format="csr", dtype=bool))


def _depth(reading: Reading, plan: Plan, cancelled: threading.Event | None) -> Depth:
    """Project the origin on the unit atoms: once, unless targets have terms of their own."""
    hull, p = reading.hull.listed("fit_scale"), plan.options.p

    def project(n_targets: int) -> Depth:
        origins = reading._replace(X=as_floats(np.zeros((n_targets, hull.n_features))), start=None)
        block = _with_origin(origins, allowed=False).open(Options(p, certificate=True), cancelled)
        answers = next(Plan(hull, block.options, [0.0], plan.memory).solve(block))
        if (answers.lower_bound < _LEAST_DEPTH).any():
            whose = "The atoms' hull" if shared else "On a target's features and atoms, the hull"
            raise ValueError(
                f"{whose} holds the origin or all but touches it, so fit_scale=True has no best "
                "scale to find. Drop any atom that is zero, and do not centre the data."
            )
        arrays = Piece.of(block, answers).arrays
        return Depth(arrays["lower_bound"], arrays["dual"])

    shared = reading.stretch is None and reading.listed is None
    return hull.derive("depth", lambda: project(1)) if shared else project(len(reading.X))


def _target_lengths(reading: Reading, options: Options) -> Floats:
    X, stretch = reading.X, reading.hull.scaling.stretch[None]
    if reading.stretch is not None:
        stretch = stretch * reading.stretch
    lengths, omit = np.empty(len(X)), options.nan_policy == "omit"
    _stretched_lengths(X, stretch, omit, options.p, np.empty(X.shape[1]), lengths)
    if not np.isfinite(lengths).all():
        check_finite(np.nan_to_num(X) if omit else X, "X")
        raise ValueError("X has a row whose length overflows. Divide the data by a constant.")
    return lengths


@functools.lru_cache(maxsize=8)
def _lift_options(options: Options) -> Options:
    """Allow for the origin as one more atom."""
    most = options.max_atoms and options.max_atoms + 1
    return replace(options, fit_scale=False, max_atoms=most)


def _lift_start(
    start: sparse.csr_matrix | None, cone: Cone, depth: Depth
) -> sparse.csr_matrix | None:
    """Return the same blends of atoms, dimmed until they are shorter than the targets."""
    if start is None:
        return None
    amounts = start @ sparse.diags(cone.lengths)
    sums = np.ravel(amounts.sum(axis=1))
    share = np.where(sums > 0, _SHRUNK * np.minimum(depth.distance, 1) / 2, 0.0)
    amounts = sparse.diags(share / np.where(sums > 0, sums, 1.0)) @ amounts
    return sparse.hstack([amounts, sparse.csr_matrix(1 - share[:, None])], format="csr")


def _set_leeway(block: Block, reading: Reading, length: Floats, has_eps: bool) -> None:
    """Scale eps by ‖x‖ / max ‖V‖ for targets of this length, which also stands for the radius."""
    cone, hull, p = block.hull, reading.hull.listed("fit_scale"), block.options.p
    leeway, shares = block.answers.leeway, block.unit / cone.scaling.unit
    leeway[:, 1] = length / (shares * cone.radius(p))
    if not has_eps:
        return
    stretch = np.ones((1, hull.n_features)) if reading.stretch is None else reading.stretch
    origin = hull.scaling.enter(np.zeros((1, hull.n_features)))[0]
    longest = hull.scaling.unit * stretched_radii(hull.rows, origin, stretch, p)
    leeway[:, 0] = length / (shares * longest)
    if block.options.relative and reading.stretch is not None and hull.radius(p) > 0:
        radii = hull.radii(stretch, p)
        leeway[:, 0] *= np.where(radii > 0, radii / hull.radius(p), 1.0)


def _name_an_atom(answers: Answers, reading: Reading, gains: Floats, options: Options) -> None:
    """Where the scale is 0 any weights will do. Put them on the atom that is best aligned."""
    if len(rows := np.flatnonzero(answers.size == 0)):
        block = _with_origin(reading.rows(rows), allowed=False).open(options, None)
        shrunk = np.nan_to_num(block.targets) * gains[rows, None]
        directions = block.terms.apply(-shrunk * block.hull.scaling.factors)
        answers.support[rows, 0] = block.hull.lowest(directions, block.terms).best
        answers.weights[rows, 0] = answers.size[rows] = 1


def _prove_for_any_scale(piece: Piece, X: Floats, lengths: Floats, depth: Depth) -> None:
    """Tilt each dual until no atom scores under 0. Then −⟨dual, x⟩ is a bound, and no worse."""
    dual, bound = piece.arrays["dual"], piece.arrays["lower_bound"]
    shortfall = np.maximum(-bound - np.nansum(dual * X, axis=1), 0)
    tilt = (shortfall * _SHRUNK / np.where(lengths > 0, lengths, 1.0))[:, None]
    dual[:] = np.where(bound[:, None] > 0, (dual + tilt * depth.dual) / (1 + tilt), 0.0)


@inline
def _length(vector: Floats, p: float) -> float:
    """Return the ℓp norm of a vector of any size, which may be overwritten."""
    squared = dot(vector, vector, len(vector))
    if (p == 2) & (squared > 1e-200) & (squared < 1e200):
        return math.sqrt(squared)
    largest = largest_magnitude(vector)
    if not largest > 1e-300:
        return largest
    set_scaled(1 / largest, vector, vector, len(vector))
    return largest * norm(vector, p)


@kernel
def _lengths(entries: Floats, ends: Array, p: float, out: Floats) -> None:
    for row in range(len(out)):
        out[row] = _length(entries[ends[row] : ends[row + 1]], p)


@kernel
def _stretched_lengths(
    X: Floats, stretch: Floats, omit: bool, p: float, scratch: Floats, out: Floats
) -> None:
    """`stretch` may have one row for all."""
    for row in range(len(X)):
        target, factors = X[row], stretch[min(row, len(stretch) - 1)]
        for i in range(len(scratch)):
            scratch[i] = 0.0 if omit & (target[i] != target[i]) else target[i] * factors[i]
        out[row] = _length(scratch, p)


@kernel
def _remove_origin(answers: Answers, lengths: Floats, scale: Floats) -> None:
    """Turn weights on the cone into convex weights on the atoms, and the multiple of them."""
    for row in range(len(scale)):
        support, weights, size, mass = answers.support[row], answers.weights[row], 0, 0.0
        for i in range(answers.size[row]):
            if support[i] < len(lengths) and lengths[support[i]] > 0:
                support[size], weights[size] = support[i], weights[i] / lengths[support[i]]
                size, mass = size + 1, mass + weights[size]
        set_scaled(1 / mass, weights, weights, size)
        answers.size[row], scale[row] = size, mass
