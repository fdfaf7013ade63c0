"""The factor of a face in a diagonal metric: of the products Σ metric a b + mean(metric)."""

from typing import NamedTuple

from skcara._kernels.atoms import Atoms, add_atom, add_combination, support_dots
from skcara._kernels.jit import inline, routine
from skcara._kernels.vectors import add_scaled, dot, fill, set_scaled, total
from skcara._solvers.face import Face, extend_factor, solve_lower, solve_upper
from skcara._typing import Floats

# Squared pivots, as shares of the diagonal. Under the first, subtraction leaves too few digits for
# a factor that must last. Under the second, too few even for one that is soon made again.
LASTING_PIVOT, PASSING_PIVOT = 1e-8, 1e-12
# The least that a measurement in feature space can vouch for.
_LEAST_PIVOT = 1e-26


class Scratch(NamedTuple):
    """One vector of atoms and two of features."""

    column: Floats
    weighted: Floats
    rest: Floats


@routine
def factor_in(
    atoms: Atoms, face: Face, metric: Floats, size: int, small: float, scratch: Scratch
) -> None:
    """Extend the factor by the atom at position `size`. A pivot under `small` is measured."""
    column, weighted, rest = scratch
    lift = total(metric, len(metric)) / len(metric)
    fill(0.0, rest, len(rest))
    add_atom(atoms, face.support[size], 1.0, rest)
    _weigh(metric, rest, weighted)
    support_dots(atoms, face.support, size + 1, weighted, column)
    for i in range(size + 1):
        column[i] += lift
    diagonal = column[size]
    solve_lower(face.factor, size, column)
    squared_pivot = diagonal - dot(column, column, size)
    if squared_pivot < small * diagonal:
        squared_pivot = _measure_pivot(atoms, face, metric, size, lift, scratch)
    extend_factor(face, size, column, max(squared_pivot, _LEAST_PIVOT * diagonal), 0.0)


@inline
def _measure_pivot(
    atoms: Atoms, face: Face, metric: Floats, size: int, lift: float, scratch: Scratch
) -> float:
    """Return the squared distance from an atom, given in `rest`, to the span of the others.

    This is Gram-Schmidt done twice, which keeps the digits that squaring the atoms would lose.
    It also corrects `column`.
    """
    column, weighted, rest = scratch
    shares, lifted = face.pull, 1.0
    set_scaled(-1.0, column, shares, size)
    for again in (True, False):
        solve_upper(face.factor, size, shares)
        add_combination(atoms, face.support, size, shares, rest)
        lifted += total(shares, size)
        _weigh(metric, rest, weighted)
        if again:
            support_dots(atoms, face.support, size, weighted, shares)
            for i in range(size):
                shares[i] = -(shares[i] + lift * lifted)
            solve_lower(face.factor, size, shares)
            add_scaled(-1.0, shares, column, size)
    return dot(rest, weighted, len(rest)) + lift * lifted * lifted


@inline
def _weigh(metric: Floats, vector: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = metric[i] * vector[i]
