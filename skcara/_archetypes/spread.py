"""How far each feature's real entries deviate, which sets how far a wild one must lie.

The upper quartile of the deviations resists wild entries. But where a feature is active in under a
quarter of the rows, it measures only noise. Wild entries come alone and real ones come together, as
in DetectDeviatingCells (Rousseeuw and Van den Bossche, 2018), so such a feature is known by the
features that are active with it.
"""

import numpy as np
from scipy import sparse
from scipy.special import pdtr
from scipy.stats import hypergeom
from sklearn.utils.extmath import randomized_svd

from skcara._archetypes.rows import batches
from skcara._typing import Array, Floats

# The upper quartile of |z| for a standard normal z. The median is 0 on too many real features.
NORMAL_QUARTILE = 1.15
# A row is wild, and no part of any archetype, if more than this share of its entries are.
_WILD_SHARE = 1 / 3
# So large a share of the rows may be a group, and not a mishap.
GROUP_SHARE = 1 / 20
# An entry is far beyond so many robust deviations.
_FAR = 3.0
# A row is very common if it has this share of the mass.
_COMMON_ROW = 0.03
# The chance that entries which are wild at random are taken for structure, or suspected of it.
_FALSE_ALARM, _SUSPECT = 1e-3, 0.2


def is_wild_row(is_wild: Array, is_measured: Array) -> Array:
    return is_wild.sum(axis=1) > _WILD_SHARE * is_measured.sum(axis=1)


def spreads(rows: Floats, sizes: Floats, mass: Floats, n_archetypes: int) -> Floats:
    """Return each feature's robust deviation, given the `sizes` of its entries' deviations."""
    spread, is_flat = typical(sizes, mass) / NORMAL_QUARTILE, quantiles(sizes, mass, 0.75) == 0
    # The evidence is a count of distinct rows. Only a very common row counts for its mass.
    copies = np.rint(mass / max(np.median(mass), 1 / (len(mass) + 1000))).astype(int)
    repeats = np.where((mass >= _COMMON_ROW) & (copies > 4), copies, 1)
    rows, sizes, mass = (np.repeat(each, repeats, axis=0) for each in (rows, sizes, mass / repeats))
    # Of two features that are active in about a quarter of the rows, both must show as far.
    lower = quantiles(sizes, mass, 2 / 3)
    is_far = sizes > _FAR * np.where(lower > 0, np.minimum(spread, 2 * lower), spread)
    is_measured = ~np.isnan(rows)
    # A minority may be far in many features, but seldom in most, or by the standard of wide ones.
    is_farther = is_far & (sizes > _FAR * np.quantile(spread, 0.75))
    is_far[is_wild_row(is_farther, is_measured) | is_wild_row(is_far, 2 * is_measured)] = False
    is_far &= ~_is_code(rows, is_far)
    is_real = _in_patterns(is_far, n_archetypes)
    for at in np.flatnonzero(is_flat & is_far.any(axis=0)):
        # An indicator is constant but for one repeated value, which outnumbers any far smaller.
        values, counts = np.unique(rows[is_far[:, at], at], return_counts=True)
        is_it, size = rows[:, at] == values[counts.argmax()], sizes[:, at]
        n_smaller = np.count_nonzero((size > 0) & (_FAR**3 * size < size[is_it].min()))
        is_real[:, at] |= is_it & (counts.max() > max(n_smaller, 1))
    # The median, or less where many far entries are wild, since some then pass for real by chance.
    share = 0.5 * is_real.sum(axis=0) / is_far.sum(axis=0).clip(1)
    return np.fmax(spread, quantiles(np.where(is_real, sizes, np.nan), mass, share.clip(0, 0.5)))


def quantiles(values: Floats, mass: Floats, share: float | Floats) -> Floats:
    """Return a weighted quantile of each column's entries that are not NaN, or else NaN."""
    order = np.argsort(values, axis=0)
    ranked = np.take_along_axis(values, order, axis=0)
    below = np.cumsum(mass[order] * ~np.isnan(ranked), axis=0)
    # The factor keeps rounding from deciding where the share falls exactly between two entries.
    at = np.argmax(below >= (1 - 1e-9) * share * below[-1], axis=0)
    return ranked[at, np.arange(values.shape[1])]


def typical(sizes: Floats, mass: Floats) -> Floats:
    """Return each column's upper quartile, or where that is 0 the median of its other entries.

    Those entries may all be wild, so their median is held to that of all columns.
    """
    quartiles = np.nan_to_num(quantiles(sizes, mass, 0.75))
    if (flat := quartiles == 0).any() and (is_positive := sizes > 0).any():
        medians = quantiles(np.where(is_positive, sizes, np.nan)[:, flat], mass, 0.5)
        masses = np.broadcast_to(mass[:, None], sizes.shape)[is_positive]
        quartiles[flat] = np.fmin(medians, quantiles(sizes[is_positive][:, None], masses, 0.5))
    return quartiles


def _is_code(rows: Floats, is_far: Array) -> Array:
    """Find values such as 255 or -999: the far end of several columns, not all of two values."""
    ends = np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)])
    is_far_end = np.array([(is_far & (rows == end)).any(axis=0) for end in ends])
    has_more = ((rows > ends[0]) & (rows < ends[1])).any(axis=0)
    values, counts = np.unique(ends[is_far_end], return_counts=True)
    return np.isin(rows, np.intersect1d(values[counts > 1], ends[is_far_end & has_more]))


def _in_patterns(is_far: Array, n_archetypes: int) -> Array:
    """Return the far entries that depend on others in their row more than chance allows."""
    (n_rows, n_features), far = is_far.shape, is_far.astype(np.float32)
    counts, level = is_far.sum(axis=0), _FALSE_ALARM / n_features**2
    together, (first, second) = _pairs_beyond_chance(far, counts, level)

    def accompanied(linked: Array) -> Array:  # By over a quarter of its partners: one may be wild.
        entries = 1 / np.bincount(second[linked])[second[linked]], (first[linked], second[linked])
        return is_far & (far @ sparse.csr_matrix(entries, (n_features, n_features)) > 0.25)

    dependent = accompanied(together > 0)
    # Two features are linked if they are far together in half of the rows in which either is,
    # less the wild entries that a typical feature has.
    n_wild = np.median(counts - dependent.sum(axis=0))
    in_either = counts[first] + counts[second] - together - 2 * n_wild
    linked = accompanied(2 * together >= in_either)
    # A group's only marker is active in place of other groups' markers. One gives weak evidence, so
    # suspects are tested together, against 0.8 of chance, since picking them lowers their count.
    markers = is_far & (pdtr(*_beside(far)) < _SUSPECT)
    markers &= pdtr(*np.sum(_beside(1.0 * markers), axis=1) * [1, 0.8] / 2) < _FALSE_ALARM
    is_real = accompanied(together >= GROUP_SHARE * n_rows)
    # Spikes that are a few features wide are dependent too, but they fall in too many places.
    if _has_few_patterns(dependent | markers, n_archetypes):
        is_real |= linked | markers
    return is_real


def _pairs_beyond_chance(far: Array, counts: Array, level: float) -> tuple[Array, Array]:
    """Return how often the features of each such pair are far together, and the pairs."""
    found = []
    for batch in batches(len(counts), len(counts)):
        together = far[:, batch].T @ far
        first, second = np.nonzero(together > 2 * np.outer(counts[batch], counts / len(far)) + 2)
        seen, first = together[first, second].astype(int), first + batch.start
        # Fisher's exact test. So far out, its tail is under twice its first term.
        chance = 2 * np.exp(hypergeom.logpmf(seen, len(far), counts[first], counts[second]))
        found.append(np.array([seen, first, second], int)[:, (chance < level) & (first != second)])
    pairs = np.hstack(found)
    return pairs[0], pairs[1:]


def _beside(far: Array) -> tuple[Floats, Floats]:
    """Count the far entries in the same rows as each feature's: those seen, and those by chance."""
    counts = far.sum(axis=0)
    return (far.sum(axis=1) - 1) @ far, counts * (counts.sum() - counts) / len(far)


def _has_few_patterns(flags: Array, count: int) -> bool:
    """Whether a matrix of rank `count` holds half of the flags' sum of squares."""
    flags = flags[flags.any(axis=1)][:, flags.any(axis=0)] * 1.0
    if min(flags.shape) <= count:
        return True
    return 2 * np.sum(randomized_svd(flags, count, random_state=0)[1] ** 2) >= flags.sum()
