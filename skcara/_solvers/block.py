"""A block of targets: the one record of a problem, from reading it to solving it."""

import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from skcara._hulls import Dictionary, Hull
from skcara._hulls.per_target import Mask, PerTarget
from skcara._solvers.stopping import EXACT, SHARP, Goal
from skcara._typing import CSR, Array, Floats, Matrix, lazy
from skcara._validation import Options, as_floats

# First-order rules need about (diameter / eps)² steps, which this mostly covers at the default eps.
_FIRST_ORDER_STEPS = 100_000
# Larger than any count, and still an int64.
_NO_LIMIT = 2**62


class Tolerance(NamedTuple):
    """What multiplies the call's eps, and the radius in the data's units: for all, or for each."""

    eps_scale: Floats | float
    radius: Floats | float


@dataclass
class Block:
    """Some targets and their hull. A reduction makes a new block, and leaves this one as it is.

    The fields are in the data's units. The lazy attributes turn them into what solvers work on.
    """

    hull: Hull
    options: Options
    targets: Matrix  # Dense floats once they reach a solver. NaN where a feature does not count.
    memory: int  # The bytes that working arrays may take.
    cancelled: threading.Event | None
    full_radius: float  # The radius over all features, of which a relative eps is a share.
    start: CSR | None = None
    feature_scale: Floats | None = None  # For missing values and weights: one row, or one each.
    listed: CSR | None = None  # Each target's forbidden atoms, or its allowed.
    listed_are_allowed: bool = False
    # The rest are set only by reductions.
    tolerance: Tolerance | None = None  # In place of the one that follows from the hull.
    gains: Floats | None = None  # What each target is multiplied by.
    has_origin: bool = False  # Whether the last atom is in every answer, and does not count.
    in_order: bool = False  # Whether atoms must enter in Frank-Wolfe's order even at eps = 0.

    @property
    def n_targets(self) -> int:
        return self.targets.shape[0]

    @property
    def dictionary(self) -> Dictionary:
        return self.hull.as_dictionary()

    @property
    def radii(self) -> Floats | float:
        """The hull's radius in each target's own norm."""
        return self.hull.radius(self.options.p) if self.feature_scale is None else self._own_radii

    @lazy
    def plain(self) -> Array | None:
        """Which targets have the hull's own norm, or None if all do."""
        if self.feature_scale is None:
            return None
        return np.broadcast_to(self._has_plain_norm, self.n_targets)

    @lazy
    def per_target(self) -> PerTarget:
        """Each target's norm and mask. The norms are scaled to give the hull one radius in all."""
        mask = None if self.listed is None else Mask.of(self.listed, self.listed_are_allowed)
        if self.feature_scale is None:
            return PerTarget(None, mask)
        factors = np.empty(self.targets.shape)
        return PerTarget(np.divide(self.feature_scale, self._shares[:, None], out=factors), mask)

    @property
    def unit(self) -> Floats | float:
        """The length in the data's units of a length of 1 to the solvers: for all, or for each."""
        unit = self.hull.scaling.unit
        return unit if self.feature_scale is None else unit * self._shares

    @lazy
    def products(self) -> Floats:
        """Each target's products with all atoms, in its own norm, and −∞ for a forbidden atom."""
        per_target = self.per_target
        products = self.dictionary.products(per_target.apply(self.points(slice(None))))
        per_target.forbid(products, -np.inf)
        return products

    def goal(self, eps: float) -> Goal:
        """Return what a call's `eps` asks of each target, in scaled units."""
        options, hull, unit = self.options, self.hull, self.unit
        eps_scale, radius = self.tolerance or self.own_tolerance()
        own_eps, own_radius = np.empty(count := len(self.targets)), np.empty(count)
        own_eps[...], own_radius[...] = eps * eps_scale / unit, radius / unit
        corrective = options.solver == "fcfw"
        # An atom seldom enters a fully corrected support more than a few times.
        steps = 1000 + 100 * hull.largest_face if corrective else _FIRST_ORDER_STEPS
        max_atoms = int(min(options.max_atoms, _NO_LIMIT)) if options.max_atoms else _NO_LIMIT
        max_steps = int(min(options.max_steps, _NO_LIMIT)) if options.max_steps else steps
        limited = max_atoms < hull.largest_face or max_steps < steps
        precision = SHARP if corrective and hull.is_polytope else EXACT
        guarantee = own_eps, own_radius, bool(options.must_reach), options.smooth, precision
        path_independent = eps == 0 and not (limited or options.history or self.in_order)
        return Goal(*guarantee, max_atoms, max_steps, path_independent)

    def own_tolerance(self) -> Tolerance:
        """A relative eps is a share of the radius over the features that count for a target."""
        radii, is_relative = self.radii, self.options.relative and self.full_radius > 0
        return Tolerance(radii / self.full_radius if is_relative else 1.0, radii)

    def scaled(self, rows: Array | slice) -> Floats:
        """Return these targets in the hull's scaled units."""
        X = self.targets[rows]
        X = X if self.gains is None else X * self.gains[rows, None]
        return self.hull.scaling.apply(X, omit=self.options.nan_policy == "omit")

    def points(self, rows: Array | slice) -> Floats:
        """Return these targets in scaled units, times the factors of their own norms."""
        return self.per_target.take(rows).apply(self.scaled(rows))

    def take(self, rows: Array) -> "Block":
        """Return the block of some targets. `tolerance` is not sliced."""
        scale = self.feature_scale
        return replace(
            self,
            targets=as_floats(self.targets[rows]),
            start=None if self.start is None else self.start[rows],
            feature_scale=scale if scale is None or len(scale) == 1 else scale[rows],
            listed=None if self.listed is None else self.listed[rows],
            gains=None if self.gains is None else self.gains[rows],
        )

    def check_cancelled(self) -> None:
        """Stop this thread if another has failed or the user has interrupted."""
        if self.cancelled is not None and self.cancelled.is_set():
            raise CancelledError

    @lazy
    def _has_plain_norm(self) -> Array:
        return np.all((self.feature_scale == 1) | (self.hull.scaling.factors == 0), axis=1)

    @lazy
    def _own_radii(self) -> Floats:
        own = self.hull.radii(cast(Floats, self.feature_scale), self.options.p)
        return np.where(self._has_plain_norm, self.hull.radius(self.options.p), own)

    @lazy
    def _shares(self) -> Floats:
        """Each target's radius over the hull's. If that is 0, its largest factor sets its unit."""
        shares = np.divide(self.radii, self.hull.radius(self.options.p) or 1.0)
        return np.where(shares > 0, shares, cast(Floats, self.feature_scale).max(axis=1))
