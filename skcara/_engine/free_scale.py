"""A free scale, x ≈ c · (w @ V), reduced to a plain projection that every solver can do.

The multiples of the hull are a cone, which is also that of the atoms at unit length. If those keep
a distance d from the origin, no point of the cone within ‖x‖ of x needs a multiple above 2‖x‖ / d.
So x is shrunk by a little more than that and projected on the hull of the unit atoms and the
origin. Any answer as good as c = 0 then has weight on the origin, so that atom costs exactly one.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from skcara._engine.reductions import Reduction
from skcara._engine.result import Solution
from skcara._hulls import Dictionary
from skcara._hulls.per_target import allowed_part
from skcara._hulls.radii import weighted_radii
from skcara._numba import compiled
from skcara._objectives import norm, row_norms
from skcara._solvers import ROUNDING, Answers, Solver
from skcara._solvers.block import Block, Tolerance
from skcara._sparsify.delaunay import nearest_ties
from skcara._typing import CSR, Array, Floats, Ints
from skcara._validation import Options, as_floats, check_finite

# A target is shrunk to this share of the distance d.
_SHRUNK = 1 / 3
# Unit atoms whose hull comes nearer to the origin than this leave no digits for a target.
_LEAST_DISTANCE = 1e-6
# Rounding on the cone grows as 1 / d. Under this d, errors are measured again on the atoms, and
# lower bounds on the dual vector.
_SAFE_DISTANCE = 0.05
# Settling ties may change an error by this share of its target's length, and no more.
_TIE_DRIFT = 1e-9


class _Separation(NamedTuple):
    """For each target or for all: the `distance` d, and the `dual` vector that proves it."""

    distance: Floats
    dual: Floats
    relative: Floats  # d over the length that unit atoms have in the target's own norm.


@dataclass
class _Cone:
    """The atoms at unit ℓp length and then the origin, and the `lengths` that the atoms had."""

    hull: Dictionary
    lengths: Floats
    separation: _Separation | None = None  # For targets with no norm or mask of their own.


_CONES: WeakKeyDictionary[Dictionary, _Cone] = WeakKeyDictionary()


class FreeScale(Reduction):
    @staticmethod
    def applies(block: Block) -> bool:
        return bool(block.options.fit_scale)

    def forward(self) -> Block:
        block, options = self.block, self.block.options
        cone = _CONES.get(block.dictionary)
        if cone is None or cone.hull.p != options.p:
            cone = _CONES[block.dictionary] = _cone(block.dictionary, options.p)
        if block.feature_scale is not None and options.skips_vanishing_atoms:
            block = self.block = _without_vanishing_atoms(cone, block)
        self.cone, self.separation = cone, _separation(cone, block)
        self.lengths, shrunk = _target_lengths(block), _SHRUNK * self.separation.distance
        self.factors = self.lengths / shrunk
        # eps is multiplied by ‖x‖ over the longest atom, and ‖x‖ takes the place of the radius.
        eps_scale = block.own_tolerance().eps_scale * shrunk / _longest_atom(cone, block)
        self.unsafe = self.separation.relative < _SAFE_DISTANCE
        max_atoms = options.max_atoms and options.max_atoms + 1
        certificate = options.certificate or bool(self.unsafe.any())
        self.reduced = replace(
            _on_cone(cone, block, with_origin=True),
            options=replace(options, max_atoms=max_atoms, certificate=certificate),
            start=None if block.start is None else self._start(block.start),
            tolerance=Tolerance(eps_scale, shrunk),
            gains=1 / np.where(self.lengths > 1e-300, self.factors, np.inf),
            has_origin=True,
        )
        return self.reduced

    def backward(self, solution: Solution) -> None:
        sizes, mass = solution.cardinality, np.empty(len(self.factors))
        count = _remove_origin(solution.data, solution.indices, sizes, self.cone.lengths, mass)
        solution.data, solution.indices = solution.data[:count], solution.indices[:count]
        solution.scale = self.factors * mass
        solution.error *= self.factors
        solution.lower_bound *= self.factors
        if not sizes.all():
            self._name_an_atom(solution, sizes == 0)
        if self.unsafe.any():
            unsafe = np.broadcast_to(self.unsafe, len(sizes))
            weights = solution.weights(len(self.cone.lengths))[unsafe]
            solution.set_errors(unsafe, self._errors(solution, unsafe, weights))
        if solution.tied is not None and solution.tied.any():
            self._settle_ties(solution, solution.tied)
        if solution.dual is not None:
            dual = self._dual_for_any_scale(solution.dual, solution.lower_bound)
            proved = ROUNDING * self.lengths - np.nansum(dual * self.block.targets, axis=1)
            solution.lower_bound = np.minimum(solution.lower_bound, np.maximum(proved, 0))
            solution.dual = dual if self.block.options.certificate else None
        for row, history in enumerate(solution.history or ()):
            history["error"] *= self.factors[row]
            bounds = history["lower_bound"] * self.factors[row]
            history["lower_bound"] = np.minimum(bounds, solution.lower_bound[row])
            history["cardinality"] = np.maximum(history["cardinality"] - 1, 1)

    def _start(self, start: CSR) -> CSR:
        """Return the same blends of atoms, scaled down until they are shorter than the targets."""
        amounts = start @ sparse.diags(self.cone.lengths)
        sums = np.ravel(amounts.sum(axis=1))
        share = np.where(sums > 0, _SHRUNK * np.minimum(self.separation.distance, 1) / 2, 0.0)
        amounts = sparse.diags(share / np.where(sums > 0, sums, 1.0)) @ amounts
        return sparse.hstack([amounts, sparse.csr_matrix(1 - share[:, None])], format="csr")

    def _name_an_atom(self, solution: Solution, blank: Array) -> None:
        """Where the scale is 0 any weights will do. Put them on the atom that is best aligned."""
        block = _on_cone(self.cone, self.block.take(blank), with_origin=False)
        shrunk = np.nan_to_num(block.targets) * cast(Floats, self.reduced.gains)[blank, None]
        directions = block.per_target.apply(-shrunk * block.hull.scaling.factors)
        atoms = block.hull.lowest(directions, block.per_target).best
        solution.put_weights(blank, sparse.identity(len(self.cone.lengths), format="csr")[atoms])

    def _settle_ties(self, solution: Solution, tied: Array) -> None:
        """Ties on the cone chose the scale, by angle. At that scale, choose the nearest atoms."""
        block, n_atoms = self.block.take(tied), len(self.cone.lengths)
        # Only the blends matter here, and the targets may be in any units.
        block = replace(block, targets=as_floats(np.zeros(block.targets.shape)))
        answers = Answers.empty(block.n_targets, 0).starting_from(solution.weights(n_atoms)[tied])
        answers.error[:] = 0
        answers, _ = nearest_ties(block, answers, may_grow=solution.minimal is None)
        weights = answers.matrix(np.arange(block.n_targets), n_atoms)
        errors, rows = self._errors(solution, tied, weights), tied.copy()
        # Beside a very long atom, the rounding of the search can be large for a short target.
        rows[tied] = kept = abs(errors - solution.error[tied]) <= _TIE_DRIFT * self.lengths[tied]
        solution.put_weights(rows, weights[kept])
        solution.set_errors(rows, errors[kept])

    def _errors(self, solution: Solution, rows: Array, weights: CSR) -> Floats:
        """Return the errors of these weights for some targets, at the solution's scale."""
        block = self.block.take(rows)
        scale = cast(Floats, solution.scale)[rows, None]
        blends = as_floats(weights @ block.dictionary.source) * scale
        return row_norms(blends - block.targets, block.options.p, _factors(block))

    def _dual_for_any_scale(self, dual: Floats, bound: Floats) -> Floats:
        """Tilt each dual until no atom scores under 0. Then −⟨dual, x⟩ is a bound, and no worse."""
        shortfall = np.maximum(-bound - np.nansum(dual * self.block.targets, axis=1), 0)
        tilt = (shortfall * _SHRUNK / np.where(self.lengths > 0, self.lengths, 1.0))[:, None]
        return np.where(bound[:, None] > 0, (dual + tilt * self.separation.dual) / (1 + tilt), 0.0)


def _cone(dictionary: Dictionary, p: float) -> _Cone:
    V = dictionary.source
    lengths = row_norms(V, p, dictionary.scaling.feature_scale)
    divisors = np.where(lengths > 0, lengths, 1.0)
    if dictionary.is_sparse:
        V = sparse.csr_matrix(V, dtype=np.float64, copy=True)
        V.data /= np.repeat(divisors, np.diff(V.indptr))
        atoms = sparse.vstack([V, sparse.csr_matrix((1, V.shape[1]))], format="csr")
    else:
        atoms = np.vstack([V / divisors[:, None], np.zeros(V.shape[1])])
    return _Cone(Dictionary(atoms, dictionary.allow_gram, dictionary.feature_weights, p), lengths)


def _without_vanishing_atoms(cone: _Cone, block: Block) -> Block:
    """Forbid each target the atoms that are all but 0 on its features, unless that leaves none.

    They would put the origin in the hull of its unit atoms.
    """
    parts = (abs(np.nan_to_num(as_floats(cone.hull.source[:-1]))) @ (_factors(block) > 0).T).T
    if (is_lost := ~parts.any(axis=1, keepdims=True)).any():
        # The best scale is then 0. It stays so, at the same error, with zeros for missing values.
        is_filled = is_lost & (_factors(block) == 0) & (block.hull.scaling.factors > 0)
        targets, factors = np.where(is_filled, 0.0, block.targets), block.feature_scale + is_filled
        block = replace(block, targets=as_floats(targets), feature_scale=factors)
    if not (vanishes := parts < 10 * _LEAST_DISTANCE * parts.max(axis=1, keepdims=True)).any():
        return block
    forbidden = np.zeros((block.n_targets, len(cone.lengths)), bool)
    if block.listed is not None:
        forbidden = block.listed.toarray() != block.listed_are_allowed
    forbidden |= vanishes & ~(forbidden | vanishes).all(axis=1, keepdims=True)
    listed = sparse.csr_matrix(forbidden)
    start = None if block.start is None else allowed_part(block.start, listed, False)
    return replace(block, start=start, listed=listed, listed_are_allowed=False)


def _on_cone(cone: _Cone, block: Block, with_origin: bool) -> Block:
    """Return the block on the cone's atoms, with its masks extended by the origin."""
    listed = block.listed
    if listed is None and not with_origin:
        listed = sparse.csr_matrix((block.n_targets, len(cone.lengths)), dtype=bool)
    if listed is not None:
        origin = np.full((block.n_targets, 1), with_origin == block.listed_are_allowed)
        listed = sparse.hstack([listed, sparse.csr_matrix(origin)], format="csr", dtype=bool)
    return replace(block, hull=cone.hull, listed=listed, start=None)


def _separation(cone: _Cone, block: Block) -> _Separation:
    """Project the origin on the unit atoms: once, unless the targets' norms or masks differ."""
    is_plain = block.feature_scale is None and block.listed is None
    if is_plain and cone.separation is not None:
        return cone.separation
    are_alike = block.listed is None and len(_factors(block)) == 1
    origins = as_floats(np.zeros((1 if are_alike else block.n_targets, cone.hull.n_features)))
    block = replace(block, options=Options(cone.hull.p, certificate=True), targets=origins)
    block = _on_cone(cone, block, with_origin=False)
    solution = Solution.of(block, goal := block.goal(0.0), Solver(block).solve(goal), [])
    relative = solution.lower_bound * np.maximum(cone.hull.scaling.unit / block.unit, 1)
    if (relative < _LEAST_DISTANCE).any():
        whose = "The atoms' hull" if is_plain else "On a target's features and atoms, the hull"
        raise ValueError(
            f"{whose} holds the origin or all but touches it, so fit_scale=True has no best "
            "scale to find. Drop any atom that is zero, and do not centre the data."
        )
    separation = _Separation(solution.lower_bound, cast(Floats, solution.dual), relative)
    cone.separation = separation if is_plain else cone.separation
    return separation


def _longest_atom(cone: _Cone, block: Block) -> Floats | float:
    """Return the length of the longest atom, in each target's own norm."""
    if block.feature_scale is None:
        return cone.lengths.max()
    hull, p = block.dictionary, cone.hull.p
    origin = hull.scaling.apply(np.zeros((1, hull.n_features)))[0]
    return hull.scaling.unit * weighted_radii(hull.rows, origin, block.feature_scale, p)


def _factors(block: Block) -> Floats:
    """Return what the norm multiplies each feature by: one row, or one for each target."""
    factors = block.hull.scaling.feature_scale[None]
    return factors if block.feature_scale is None else factors * block.feature_scale


def _target_lengths(block: Block) -> Floats:
    X, factors = block.targets, _factors(block)
    lengths, omit = np.empty(len(X)), block.options.nan_policy == "omit"
    _weighted_lengths(X, factors, omit, block.options.p, np.empty(X.shape[1]), lengths)
    if not np.isfinite(lengths).all():
        check_finite(np.nan_to_num(X) if omit else X, "X")
        raise ValueError("X has a row whose length overflows. Divide the data by a constant.")
    return lengths


@compiled
def _weighted_lengths(
    X: Floats, feature_scale: Floats, omit: bool, p: float, scratch: Floats, out: Floats
) -> None:
    """Do as `row_norms` does, in one pass. `feature_scale` may have one row for all."""
    for row in range(len(X)):
        target, factors = X[row], feature_scale[row if len(feature_scale) > 1 else 0]
        for i in range(len(scratch)):
            scratch[i] = 0.0 if omit & (target[i] != target[i]) else target[i] * factors[i]
        out[row] = norm(scratch, p)


@compiled
def _remove_origin(data: Floats, indices: Array, sizes: Ints, lengths: Floats, mass: Floats) -> int:
    """Turn weights on the cone into convex weights on the atoms, and the `mass` that they had.

    Return how many entries are left. A row that had only the origin is left with none.
    """
    read, count = 0, 0
    for row in range(len(sizes)):
        first, total = count, 0.0
        for at in range(read, read + sizes[row]):
            atom = indices[at]
            if atom < len(lengths) and lengths[atom] > 0:
                indices[count], data[count] = atom, data[at] / lengths[atom]
                total += data[count]
                count += 1
        for at in range(first, count):
            data[at] /= total
        read, sizes[row], mass[row] = read + sizes[row], count - first, total
    return count
