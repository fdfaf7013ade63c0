"""Archetypes of rows with missing values or wild entries.

Both are entries of low weight, and rows are coded by iteratively reweighted least squares (Holland
and Welsch, 1977). Archetypes are combined from repaired rows, in which an entry of weight 0 is
replaced by its fit. The robust loss is Huber's (1964), capped at a cutoff beyond which an entry
is wild. Without the cap, a row that is wild enough gains more from an archetype than all others do.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skcara._archetypes.alternation import ALL_ROWS, Alternation, Model, Slopes, part
from skcara._archetypes.pool import Pool
from skcara._archetypes.sample import Sample
from skcara._archetypes.spread import NORMAL_QUARTILE, is_wild_row, quantiles, spreads, typical
from skcara._typing import CSR, Array, Floats, Matrix
from skcara._validation import as_floats

# Huber's threshold, and the cutoff at which the loss is capped, in deviations of the residuals.
_THRESHOLD, _CUTOFF = 3.0, 6.0
# Their least values, in deviations of the feature itself, since most residuals may be 0.
_LEAST_THRESHOLD, _LEAST_CUTOFF = 0.3, 3.0
# With a free scale, a feature's spread over its size is at least this share of the median one's.
_LEAST_SPREAD = 0.25
# In a wild row, which may have no other entry, a wild entry keeps this share of its Huber weight.
_WILD_WEIGHT = 1e-6
# Entries are clipped this many deviations away. They stay wild, and their squares stay finite.
_FARTHEST = 1e6
# Thresholds are estimated from at most so many rows, and medians and spreads from so many.
_QUANTILE_ROWS, _SPREAD_ROWS = 2048, 16384
# So many complete rows are worth a solve of their own, which needs no weights.
_MANY_COMPLETE = 512
# Rows with under this share of their entries missing are much like complete ones, once filled in.
_FEW_MISSING = 0.05
# With a free scale, rows are checked against at most this many patterns of missing values.
_MOST_PATTERNS = 256
# The ridge that holds a regression near the archetypes, as a share of each one's curvature.
_RIDGE = 0.05


class Huber(NamedTuple):
    """Each feature's threshold and cutoff, and the weights that they give to some residuals."""

    thresholds: Floats
    cutoffs: Floats
    entry_weights: Floats  # 0 for missing values, and 0 or almost 0 for wild entries.
    is_kept: Array  # The entries that are neither.
    is_wild: Array  # For each row.


class Repairing(Alternation):
    """Alternation on dense rows with missing values, or under the robust loss, or both.

    The first rows are `complete`, and are treated as `Alternation` treats them. `values`,
    `is_measured` and each `Huber` describe only the others, the `weighted` rows.
    """

    # On the entries that a row keeps, the archetypes' hull may hold the origin. With any penalty
    # it cannot, and this one changes the loss by under 1e-12 of a row's squared length.
    _least_gamma = 5e-4
    _last_slopes: tuple[Model, Slopes] | None

    def __init__(self, robust: bool, count: int, sample: Sample, *others: Any) -> None:
        self.robust, self.count = robust, count
        super().__init__(sample, *others)
        share_missing = (~self.is_measured).sum() / sample.rows.size
        self.is_nearly_plain = not robust and share_missing < _FEW_MISSING

    def pool(self, model: Model | None = None, exploring: bool = False) -> Pool:
        """Return the repaired rows. When `exploring`, keep what is wild only under this model."""
        if model is None:
            return self._pool
        fit, huber = part(model.amounts, self.weighted) @ self._regressed(model), self._first
        if self.robust and not exploring:
            huber = self._judge(self.values - fit, model.huber[:2])[1]
        return self._repaired(fit, huber)

    def model(self, weights: CSR, free: Matrix, last: Model | None = None) -> Model:
        Z, huber = np.vstack([self.fixed, free]), (last and last.huber) or self._first
        entry_weights = huber.entry_weights
        if last is None or last.codes is None:
            entry_weights = self._doubting(huber).entry_weights
        model = self._coded(weights, self.values, Z, last, self.weighted, entry_weights)
        if self.complete.stop:
            rows = self.sample.rows[self.complete]
            model = _joined(self._coded(weights, rows, Z, last, self.complete), model)
        losses, penalties = model.losses, np.zeros(len(model.losses))
        if model.penalty:
            excess = np.ravel(model.amounts.sum(axis=1)) - model.penalty.lengths
            penalties = (model.penalty.gamma * excess) ** 2
            penalties[self.weighted] *= entry_weights.mean(axis=1)
            losses = np.maximum(losses - penalties, 0)
        if self.robust:
            losses, huber = self._judge(self.values - model.amounts @ Z, huber[:2])
        if model.penalty and model.penalty.gamma > self._least_gamma:
            losses = losses + penalties
        return self._with_losses(model, losses)._replace(huber=huber)

    def slopes(self, model: Model, at: slice = ALL_ROWS) -> Slopes:
        if self._last_slopes and self._last_slopes[0] is model:  # The pool and the step both ask.
            return self._last_slopes[1]
        A, weights = part(model.amounts, self.weighted), self._weighted(model)
        descent = A.T @ (weights * (self.values - A @ model.archetypes))
        usage = A.T @ (weights.max(axis=1) * np.ravel(A.sum(axis=1)))
        slopes = Slopes(descent, A.power(2).T @ weights.mean(axis=1), usage, np.diag(0 * usage))
        if self.complete.stop:
            slopes = Slopes(*map(np.add, slopes, super().slopes(model, self.complete)))
        self._last_slopes = model, slopes
        return slopes

    def _estimated(self, model: Model) -> Model:
        """The repairs are always estimates, and the loss hardly sees those of a small feature."""
        if not self.robust:
            return model
        residuals = self.values - model.amounts @ model.archetypes
        huber = self._judge(residuals, self._limits(self._deviations(residuals)))[1]
        return model._replace(huber=self._doubting(huber))

    def _noise(self, model: Model) -> float:
        """Return the squared loss without the wild entries."""
        residuals = self.values - part(model.amounts, self.weighted) @ model.archetypes
        of_complete = self.sample.mass[self.complete] @ model.losses[self.complete]
        return float(np.sum(self._weighted(model) * residuals**2) + of_complete)

    def _doubting(self, huber: Huber) -> Huber:
        """Code the wild rows by all their entries once, since their codes may be what is wrong."""
        if not huber.is_wild.any():
            return huber
        factors = np.where(huber.is_wild[:, None] & ~huber.is_kept, 1 / _WILD_WEIGHT, 1.0)
        return huber._replace(entry_weights=np.minimum(factors * huber.entry_weights, 1))

    def _scaled(self, sample: Sample) -> Sample:
        """Scale by quantiles, which wild entries do not move, and measure the features."""
        rows, (some, mass) = as_floats(sample.rows), sample.thinned(_SPREAD_ROWS)
        given, origin = rows[some], np.zeros(rows.shape[1])
        if not self.options.fit_scale:
            origin = quantiles(given, mass, 0.5)
            unseen = np.isnan(origin)
            origin[unseen] = np.nanmedian(rows[:, unseen], axis=0)
        unit = float(typical(np.abs(given - origin), mass).max()) or 1.0
        rows = rows - origin
        np.clip(rows, -1e100 * unit, 1e100 * unit, out=rows)
        rows /= unit
        if self.options.fit_scale:
            self._typical = typical(np.abs(rows[some]), mass).clip(1e-100)
            self._shape = quantiles(rows[some] / self._brightness(rows[some]), mass, 0.5)
        if self.robust:
            spread = spreads(given, np.abs(rows[some] - self._guess(rows[some])), mass, self.count)
            if self.options.fit_scale:  # A feature that sets the brightness would have no spread.
                usual = np.median(spread / self._typical) * self._typical
                spread = np.maximum(spread, _LEAST_SPREAD * usual)
            self._spread = np.where(spread > 1e-90, spread, 1.0)
        return sample._replace(rows=rows, origin=origin, unit=unit)

    def _brightness(self, rows: Floats) -> Floats:
        """Return the median of each row's entries, each relative to its feature, as a column."""
        ratios = np.where(rows != 0, np.abs(rows) / self._typical, np.nan)
        return quantiles(ratios.T, np.ones(rows.shape[1]), 0.5)[:, None]

    def _guess(self, rows: Floats) -> Floats:
        """Fit the rows by the median, which is the origin, or by their multiples of one shape."""
        if self.options.fit_scale:
            return self._brightness(rows) * np.nan_to_num(self._shape)
        return np.zeros(rows.shape)

    def _prepare(self) -> None:
        """Repair the rows by the median, since a wild row that is an archetype has no residual."""
        rows = self.sample.rows
        # At least one row is weighted, so that no case of its own is needed for none.
        count = 0 if self.robust else min((~np.isnan(rows.sum(axis=1))).sum(), len(rows) - 1)
        count *= count >= _MANY_COMPLETE
        self.complete, self.weighted, rows = slice(0, count), slice(count, None), rows[count:]
        self._range = [ends.reduce(self.sample.rows) for ends in (np.fmin, np.fmax)]
        self._last_slopes = None
        self.is_measured, fit = ~np.isnan(rows), self._guess(rows)
        self.values = np.where(self.is_measured, rows, fit)
        no_limit, is_wild = np.full(rows.shape[1], np.inf), np.zeros(len(rows), bool)
        self._first = Huber(no_limit, no_limit, 1.0 * self.is_measured, self.is_measured, is_wild)
        if self.robust:
            reach = _FARTHEST * (self._spread + np.abs(fit).min(axis=0))
            self.values = self.values.clip(-reach, reach)
            self._first = self._judge(self.values - fit, self._limits(self._spread))[1]
        self._pool = self._repaired(fit, self._first)

    def _repaired(self, fit: Floats, huber: Huber) -> Pool:
        rows = np.where(huber.is_kept & ~huber.is_wild[:, None], self.values, fit)
        allowed = np.r_[np.ones(self.complete.stop, bool), ~huber.is_wild | huber.is_wild.all()]
        pool = self._pool_of(np.vstack([self.sample.rows[self.complete], rows]), allowed)
        if self._axis is not None and pool.rows.min() < 0:
            # On fewer features than there are archetypes, their hull could hold the origin again.
            few = np.unique(self.is_measured[self.is_measured.sum(axis=1) < self.count], axis=0)
            is_acute = (pool.rows @ (few[:_MOST_PATTERNS] * self._axis).T > 0).all(axis=1)
            pool.allowed &= is_acute | ~(is_acute & pool.allowed).any()
        return pool

    def _regressed(self, model: Model) -> Floats:
        """Return the archetypes that fit each feature best for these codes, within its range.

        The archetypes themselves would not do: one that is a single row keeps that row's missing
        values at their first estimates.
        """
        A, weights = part(model.amounts, self.weighted), self._weighted(model)
        slopes, free, columns = self.slopes(model), range(self.n_fixed, A.shape[1]), A.tocsc()
        normal = np.empty((weights.shape[1], len(free), len(free)))
        for at, archetype in enumerate(free):
            entries = slice(*columns.indptr[archetype : archetype + 2])
            users = columns.indices[entries]
            products = A[users].toarray()[:, self.n_fixed :] * columns.data[entries, None]
            normal[:, at] = weights[users].T @ products
        normal += np.diag(_RIDGE * slopes.curvature[self.n_fixed :] + 1e-100)
        normal += slopes.overlap[self.n_fixed :, self.n_fixed :]
        Z = model.archetypes.copy()
        steps = np.linalg.solve(normal, slopes.descent[self.n_fixed :].T[:, :, None])[:, :, 0]
        low, high = self._range
        if self.robust:
            is_kept = model.huber.is_kept | self._first.is_kept & ~model.huber.is_kept.any(axis=0)
            low = self.values.min(axis=0, where=is_kept, initial=np.inf)
            high = self.values.max(axis=0, where=is_kept, initial=-np.inf)
        if self.options.fit_scale:  # Only the sign is known.
            low, high = np.where(low < 0, -np.inf, 0.0), np.where(high > 0, np.inf, 0.0)
        moved = np.clip(Z[self.n_fixed :] + steps.T, low, high)
        Z[self.n_fixed :] = np.where(low <= high, moved, Z[self.n_fixed :])
        return Z

    def _weighted(self, model: Model) -> Floats:
        """Return each entry's weight in the archetypes' least-squares problem."""
        huber, mass = model.huber, self.sample.mass[self.weighted]
        return huber.entry_weights * huber.is_kept * (mass * ~huber.is_wild)[:, None]

    def _deviations(self, residuals: Floats) -> Floats:
        some, mass = self.sample.thinned(_QUANTILE_ROWS)
        sizes = np.where(self.is_measured[some], np.abs(residuals[some]), np.nan)
        return np.fmin(quantiles(sizes, mass, 0.75) / NORMAL_QUARTILE, self._spread)

    def _limits(self, deviations: Floats) -> tuple[Floats, Floats]:
        thresholds = np.maximum(_THRESHOLD * deviations, _LEAST_THRESHOLD * self._spread)
        return thresholds, np.maximum(_CUTOFF * deviations, _LEAST_CUTOFF * self._spread)

    def _judge(self, residuals: Floats, limits: tuple[Floats, Floats]) -> tuple[Floats, Huber]:
        """Return each row's robust loss, and the weights of the squared loss that majorises it."""
        sizes, (thresholds, cutoffs) = np.abs(residuals) * self.is_measured, limits
        capped = np.minimum(sizes, cutoffs)
        clipped = np.minimum(capped, thresholds)
        losses = np.einsum("ij,ij->i", clipped, 2 * capped - clipped)
        is_beyond = sizes >= cutoffs
        is_wild = is_wild_row(is_beyond, self.is_measured)
        weights = self.is_measured * thresholds / np.maximum(sizes, thresholds)
        weights *= np.where(is_beyond, _WILD_WEIGHT * is_wild[:, None], 1.0)
        return losses, Huber(thresholds, cutoffs, weights, self.is_measured & ~is_beyond, is_wild)


def _joined(first: Model, second: Model) -> Model:
    """Return the codes and losses of two sets of rows as those of one."""
    codes = amounts = sparse.vstack([first.codes, second.codes], format="csr")
    if first.penalty:
        amounts = sparse.vstack([first.amounts, second.amounts], format="csr")
    return first._replace(codes=codes, amounts=amounts, losses=np.r_[first.losses, second.losses])
