"""How far to follow an edge: the ratio tests for the ℓ1 and ℓ∞ norms.

That for ℓ1 is the long-step test of Barrodale and Roberts (1973), which passes several kinks.
"""

import math

from skcara._numba import inline, urange
from skcara._typing import Floats, Ints

# Keeps a length of zero from losing its sign.
_TINY = 1e-300
# The basis's signs, the residual, and its change along the edge.
Edge = tuple[Floats, Floats, Floats]


@inline
def long_step(
    edge: Edge, slope: float, limit: float, least_rate: float, kinks: tuple[Floats, Ints]
) -> tuple[float, int]:
    """Minimise ‖residual + t change‖₁ over [0, limit], and flip the signs of the features passed.

    Return t and the feature that is zero there, or -1 at the limit. The slope rises at each kink,
    so this is a weighted median, found by repeated partition.
    """
    (signs, residual, change), (lengths, features) = edge, kinks
    for i in range(len(signs)):
        rate = -signs[i] * change[i]
        lengths[i] = max(signs[i] * residual[i], 0.0) / rate if rate > least_rate else math.inf
    count = 0
    for i in range(len(signs)):
        length = lengths[i]
        lengths[count], features[count] = length, i
        count += length < limit
    low, high, length, feature = 0, count, limit, -1
    while low < high:  # Kinks before `low` are passed, and those from `high` on are not.
        _swap(kinks, (low + high) // 2, high - 1)
        split, rise, pivot = low, 0.0, lengths[high - 1]
        for i in urange(low, high - 1):  # Without a branch, which could not be predicted.
            earlier = lengths[i] < pivot
            rise += 2 * abs(change[features[i]]) * earlier
            _swap(kinks, i, split)
            split += earlier
        _swap(kinks, split, high - 1)
        rise += 2 * abs(change[features[split]])
        if slope + rise < 0:
            low, slope = split + 1, slope + rise
        else:
            high, length, feature = split, lengths[split], features[split]
    for i in range(low):
        signs[features[i]] *= -1
    return length, feature


@inline
def _swap(kinks: tuple[Floats, Ints], a: int, b: int) -> None:
    lengths, features = kinks
    lengths[a], lengths[b] = lengths[b], lengths[a]
    features[a], features[b] = features[b], features[a]


@inline
def first_to_reach_height(
    edge: Edge, height: tuple[float, float], limit: float, least_rate: float, scratch: Floats
) -> tuple[float, int, float]:
    """Find where a free feature first meets ± the height, given as its value and rate.

    Return t, the feature and its sign; or `limit` and -1 if none does before it.
    """
    (signs, residual, change), (level, rate) = edge, height
    for i in range(len(signs)):
        up, down = change[i] - rate, -change[i] - rate
        above = max(level - residual[i], 0.0) / up if up > least_rate else math.inf
        below = max(level + residual[i], 0.0) / down if down > least_rate else math.inf
        reach = above if above <= below else -(below + _TINY)  # The sign names the side.
        scratch[i] = reach if signs[i] == 0 else math.inf
    feature = -1
    for i in range(len(signs)):
        if abs(scratch[i]) < limit:
            limit, feature = abs(scratch[i]), i
    return limit, feature, math.copysign(1.0, scratch[feature])
