"""Loops over vectors, written so that they compile to vector instructions."""

import math

import numpy as np

from skcara._numba.jit import inline, routine
from skcara._typing import Array, Floats


@inline
def span(start: int, stop: int) -> range:
    """Count with unsigned integers: a test for negative indices would stop vectorisation."""
    return range(np.uint64(start), np.uint64(stop))


@inline
def bits(value: float) -> np.uint64:
    """Read a float as an integer. Floats of one sign keep the order of their magnitudes."""
    return np.float64(value).view(np.uint64)


@inline
def dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@inline
def total(a: Floats, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += a[i]
    return result


@inline
def add_scaled(factor: float, a: Floats, out: Floats, count: int) -> None:
    for i in range(count):
        out[i] += factor * a[i]


@inline
def set_scaled(factor: float, a: Floats, out: Floats, count: int) -> None:
    for i in range(count):
        out[i] = factor * a[i]


@inline
def multiply(a: Floats, b: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = a[i] * b[i]


@inline
def fill(value: float, out: Floats, count: int) -> None:
    for i in range(count):
        out[i] = value


@routine
def largest_magnitude(a: Floats) -> float:
    # A maximum of integers vectorises, where one of floats that may be NaN does not.
    largest = np.uint64(0)
    for i in range(len(a)):
        largest = max(largest, bits(abs(a[i])))
    return np.uint64(largest).view(np.float64)


@routine
def euclidean_norm(a: Floats) -> float:
    """Return ‖a‖₂. If the squares would overflow or underflow, they are taken of ratios."""
    squared = dot(a, a, len(a))
    if 1e-200 < squared < 1e200:
        return math.sqrt(squared)
    largest, squared = largest_magnitude(a), 0.0
    if not 0 < largest < math.inf:
        return largest
    for i in range(len(a)):
        ratio = a[i] / largest
        squared += ratio * ratio
    return largest * math.sqrt(squared)


@inline
def position(value: int, values: Array, count: int) -> int:
    """Return where `value` is among the first `count` values, or `count` if it is absent."""
    for i in range(count):
        if values[i] == value:
            return i
    return count
