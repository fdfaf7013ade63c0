"""Archetypes of rows with gaps or wild entries.

Both are entries of low weight, and rows are coded by iteratively reweighted least squares (Holland
and Welsch, 1977). Archetypes are combined from repaired rows, in which an entry of weight 0 is
replaced by its fit. The robust loss is Huber's (1964), capped at a cutoff beyond which an entry
is wild. Without the cap, a row that is wild enough gains more from an archetype than all others do.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._archetypes.alternation import Alternation, Model, Slopes
from skcara._archetypes.pool import Pool
from skcara._archetypes.sample import Sample
from skcara._typing import Array, Floats, Matrix
from skcara._validation.arrays import as_floats
from skcara._validation.options import Options

# The upper quartile of |z| for a standard normal z. The median is 0 on too many real features.
_NORMAL_QUARTILE = 1.15
# Huber's threshold, and the cutoff at which the loss is capped, in deviations of the residuals.
_THRESHOLD, _CUTOFF = 3.0, 6.0
# Their least values, in deviations of the feature itself, since most residuals may be 0.
_LEAST_THRESHOLD, _LEAST_CUTOFF = 0.3, 3.0
# A row is wild, and no part of any archetype, if more than this share of its entries are.
_WILD_SHARE = 1 / 3
# In a wild row, which may have no other entry, a wild entry keeps this share of its Huber weight.
_WILD_WEIGHT = 1e-6
# Entries are clipped this many deviations away. They stay wild, and their squares stay finite.
_FARTHEST = 1e6
# Thresholds are estimated from about this many rows.
_QUANTILE_ROWS = 2048
# With a free scale, rows are checked against at most this many patterns of gaps.
_MOST_PATTERNS = 256
# The ridge that holds a regression near the archetypes, as a share of each one's curvature.
_RIDGE = 0.05


class Huber(NamedTuple):
    """Each feature's threshold and cutoff, and the weights that they give to some residuals."""

    thresholds: Floats
    cutoffs: Floats
    entry_weights: Floats  # 0 for gaps, and 0 or almost 0 for wild entries.
    is_kept: Array  # The entries that are neither.
    is_wild: Array  # For each row.


class Repairing(Alternation):
    """Alternation on dense rows with gaps, or under the robust loss, or both."""

    def __init__(
        self, sample: Sample, fixed: Floats, options: Options, robust: bool, count: int
    ) -> None:
        self.robust, self.count = robust, count
        super().__init__(sample, fixed, options)

    def pool(self, model: Model | None = None, exploring: bool = False) -> Pool:
        """Return the repaired rows. When `exploring`, keep what is wild only under this model."""
        if model is None:
            return self._pool
        fit, huber = model.amounts @ self._regressed(model), self._first
        if self.robust and not exploring:
            huber = self._judge(self.values - fit, *model.huber[:2])[1]
        return self._repaired(fit, huber)

    def model(self, weights: sparse.csr_matrix, free: Matrix, last: Model | None = None) -> Model:
        Z, huber = np.vstack([self.fixed, free]), (last and last.huber) or self._first
        entry_weights = huber.entry_weights
        if last is None or last.codes is None:
            entry_weights = self._doubting(huber).entry_weights
        model = self._coded(weights, self.values, Z, last, entry_weights)
        if self.robust:
            residuals = self.values - model.amounts @ Z
            losses, huber = self._judge(residuals, *huber[:2])
            if model.penalty:
                excess = np.ravel(model.amounts.sum(axis=1)) - model.penalty.lengths
                losses += entry_weights.mean(axis=1) * (model.penalty.gamma * excess) ** 2
            model = self._with_losses(model, losses)
        return model._replace(huber=huber)

    def slopes(self, model: Model) -> Slopes:
        A, weights = model.amounts, self._weighted(model)
        descent = A.T @ (weights * (self.values - A @ model.archetypes))
        usage = A.T @ (weights.max(axis=1) * np.ravel(A.sum(axis=1)))
        return Slopes(descent, A.power(2).T @ weights.mean(axis=1), usage)

    def _estimated(self, model: Model) -> Model:
        """The repairs are always estimates, and the loss hardly sees those of a small feature."""
        if not self.robust:
            return model
        residuals = self.values - model.amounts @ model.archetypes
        huber = self._judge(residuals, *self._limits(self._deviations(residuals)))[1]
        return model._replace(huber=self._doubting(huber))

    def _noise(self, model: Model) -> float:
        """Return the squared loss without the wild entries."""
        residuals = self.values - model.amounts @ model.archetypes
        return float(np.sum(self._weighted(model) * residuals**2))

    def _doubting(self, huber: Huber) -> Huber:
        """Code the wild rows by all their entries once, since their codes may be what is wrong."""
        if not huber.is_wild.any():
            return huber
        factors = np.where(huber.is_wild[:, None] & ~huber.is_kept, 1 / _WILD_WEIGHT, 1.0)
        return huber._replace(entry_weights=np.minimum(factors * huber.entry_weights, 1))

    def _scaled(self, sample: Sample) -> Sample:
        """Scale by quantiles, which wild entries do not move."""
        rows = as_floats(sample.rows)
        origin = 0.0 if self.options.fit_scale else _quantiles(rows, sample.mass, 0.5)
        rows = rows - origin
        unit = float(_typical(np.abs(rows), sample.mass).max()) or 1.0
        rows = rows.clip(-1e100 * unit, 1e100 * unit) / unit
        return sample._replace(rows=rows, origin=origin, unit=unit)

    def _prepare(self) -> None:
        """Repair the rows by the median, since a wild row that is an archetype has no residual."""
        rows, mass = self.sample.rows, self.sample.mass
        self.is_measured, fit = ~np.isnan(rows), np.zeros(rows.shape)
        if self.options.fit_scale:
            # A row's brightness is the median of its entries, each relative to its feature.
            ratios = np.abs(rows) / _typical(np.abs(rows), mass).clip(1e-100)
            sizes = _quantiles(np.where(ratios > 0, ratios, np.nan).T, np.ones(rows.shape[1]), 0.5)
            fit = sizes[:, None] * np.nan_to_num(_quantiles(rows / sizes[:, None], mass, 0.5))
        self.values = np.where(self.is_measured, rows, fit)
        weights, infinite = self.is_measured * 1.0, np.full(rows.shape[1], np.inf)
        self._first = Huber(
            infinite, infinite, weights, self.is_measured, np.zeros(len(rows), bool)
        )
        if self.robust:
            spread = _typical(np.abs(rows - fit), mass) / _NORMAL_QUARTILE
            self._spread = np.where(spread > 0, spread, 1.0)
            reach = _FARTHEST * (self._spread + np.abs(fit).min(axis=0))
            self.values = self.values.clip(-reach, reach)
            self._first = self._judge(self.values - fit, *self._limits(self._spread))[1]
        self._pool = self._repaired(fit, self._first)

    def _repaired(self, fit: Floats, huber: Huber) -> Pool:
        is_kept = huber.is_kept & ~huber.is_wild[:, None]
        allowed = ~huber.is_wild | huber.is_wild.all()
        pool = self._pool_of(np.where(is_kept, self.values, fit), allowed)
        if self._axis is not None and pool.rows.min() < 0:
            # On fewer features than there are archetypes, their hull could hold the origin again.
            few = np.unique(self.is_measured[self.is_measured.sum(axis=1) < self.count], axis=0)
            is_acute = (pool.rows @ (few[:_MOST_PATTERNS] * self._axis).T > 0).all(axis=1)
            pool.allowed &= is_acute | ~(is_acute & pool.allowed).any()
        return pool

    def _regressed(self, model: Model) -> Floats:
        """Return the archetypes that fit each feature best for these codes, within its range.

        The archetypes themselves would not do: one that is a single row keeps that row's gaps at
        their first values.
        """
        A, weights, slopes = model.amounts, self._weighted(model), self.slopes(model)
        free, columns = range(self.n_fixed, A.shape[1]), A.tocsc()
        normal = np.empty((weights.shape[1], len(free), len(free)))
        for at, archetype in enumerate(free):
            entries = slice(*columns.indptr[archetype : archetype + 2])
            users = columns.indices[entries]
            products = A[users].toarray()[:, self.n_fixed :] * columns.data[entries, None]
            normal[:, at] = weights[users].T @ products
        normal += np.diag(_RIDGE * slopes.curvature[self.n_fixed :] + 1e-100)
        Z = model.archetypes.copy()
        steps = np.linalg.solve(normal, slopes.descent[self.n_fixed :].T[:, :, None])[:, :, 0]
        low = self.values.min(axis=0, where=model.huber.is_kept, initial=np.inf)
        high = self.values.max(axis=0, where=model.huber.is_kept, initial=-np.inf)
        if self.options.fit_scale:  # Only the sign is known.
            low, high = np.where(low < 0, -np.inf, 0.0), np.where(high > 0, np.inf, 0.0)
        moved = np.clip(Z[self.n_fixed :] + steps.T, low, high)
        Z[self.n_fixed :] = np.where(low <= high, moved, Z[self.n_fixed :])
        return Z

    def _weighted(self, model: Model) -> Floats:
        """Return each entry's weight in the archetypes' least-squares problem."""
        huber = model.huber
        return huber.entry_weights * huber.is_kept * (self.sample.mass * ~huber.is_wild)[:, None]

    def _deviations(self, residuals: Floats) -> Floats:
        some = self.sample.order[:: -(-len(residuals) // _QUANTILE_ROWS)]
        sizes = np.where(self.is_measured[some], np.abs(residuals[some]), np.nan)
        deviations = _quantiles(sizes, self.sample.mass[some], 0.75) / _NORMAL_QUARTILE
        return np.fmin(deviations, self._spread)

    def _limits(self, deviations: Floats) -> tuple[Floats, Floats]:
        thresholds = np.maximum(_THRESHOLD * deviations, _LEAST_THRESHOLD * self._spread)
        return thresholds, np.maximum(_CUTOFF * deviations, _LEAST_CUTOFF * self._spread)

    def _judge(
        self, residuals: Floats, thresholds: Floats, cutoffs: Floats
    ) -> tuple[Floats, Huber]:
        """Return each row's robust loss, and the weights of the squared loss that majorises it."""
        sizes = np.abs(residuals) * self.is_measured
        capped = np.minimum(sizes, cutoffs)
        clipped = np.minimum(capped, thresholds)
        losses = np.einsum("ij,ij->i", clipped, 2 * capped - clipped)
        is_beyond = sizes >= cutoffs
        is_wild = is_beyond.sum(axis=1) > _WILD_SHARE * self.is_measured.sum(axis=1)
        weights = self.is_measured * thresholds / np.maximum(sizes, thresholds)
        weights *= np.where(is_beyond, _WILD_WEIGHT * is_wild[:, None], 1.0)
        return losses, Huber(thresholds, cutoffs, weights, self.is_measured & ~is_beyond, is_wild)


def _quantiles(values: Floats, mass: Floats, share: float) -> Floats:
    """Return a weighted quantile of each column's entries that are not NaN, or else NaN."""
    order = np.argsort(values, axis=0)
    ranked = np.take_along_axis(values, order, axis=0)
    below = np.cumsum(mass[order] * ~np.isnan(ranked), axis=0)
    # The factor keeps rounding from deciding where the share falls exactly between two entries.
    at = np.argmax(below >= (1 - 1e-9) * share * below[-1], axis=0)
    return ranked[at, np.arange(values.shape[1])]


def _typical(sizes: Floats, mass: Floats) -> Floats:
    """Return each column's upper quartile, or where that is 0 the median of its other entries.

    Those entries may all be wild, so their median is held to that of all columns.
    """
    typical = np.nan_to_num(_quantiles(sizes, mass, 0.75))
    if (flat := typical == 0).any() and (is_positive := sizes > 0).any():
        medians = _quantiles(np.where(is_positive, sizes, np.nan)[:, flat], mass, 0.5)
        masses = np.broadcast_to(mass[:, None], sizes.shape)[is_positive]
        of_all = _quantiles(sizes[is_positive][:, None], masses, 0.5)
        typical[flat] = np.fmin(medians, of_all)
    return typical
