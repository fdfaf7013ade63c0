"""A polytope given by linear inequalities."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.optimize import OptimizeResult, linprog

from skcara._objectives import row_norms
from skcara._typing import Array, Floats, Ints, Matrix
from skcara._validation import EXPONENT
from skcara._validation.arrays import as_floats, check_finite, check_matrix
from skcara.domains._base import check_rows, unit_directions, without_negative_zeros

# The tightest tolerances that HiGHS accepts. They are absolute, so `_Frame` rescales the problem.
_TOLERANCE = 1e-10
_HIGHS_OPTIONS = {
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
    # Presolve cannot always tell an empty program from an unbounded one.
    "presolve": False,
}
_OPTIMAL, _INFEASIBLE, _UNBOUNDED = 0, 2, 3
# Near a projection the vertices of a face almost tie. Costs this large settle ties to 1e-13.
_COST_SIZE = 1e3
# In a frame, a slack or a pivot below this is rounding.
_ROUNDING = 1e-12
# A frame fits if the bounding box that is measured in it has this size, to within this factor.
_FIT, _MAX_FRAMES = 1e3, 6
# Alternate sweeps over rows and columns. The units need only be right to a few powers of ten.
_BALANCING_SWEEPS = 20


class Polytope:
    """The vectors with ``A_ub @ x <= b_ub`` and ``A_eq @ x == b_eq``.

    Unlike in `scipy.optimize.linprog`, ``x >= 0`` is not implied. A set that is empty or
    unbounded is refused.

    Parameters
    ----------
    A_ub : {array-like, sparse matrix} of shape (n_inequalities, n_features)
        The left sides of the inequalities. They are held as a dense array.
    b_ub : array-like of shape (n_inequalities,)
        The right sides of the inequalities.
    A_eq : {array-like, sparse matrix} of shape (n_equalities, n_features), default=None
        The left sides of the equalities.
    b_eq : array-like of shape (n_equalities,), default=None
        The right sides of the equalities.

    Notes
    -----
    HiGHS solves one linear program per direction, and about ``2 * n_features`` at construction
    to find the bounding box. Details finer than 1e-9 of that box are not resolved. There is no
    ``nearest_vertex``, since finding one is NP-hard.

    Examples
    --------
    >>> from skcara.domains import Polytope
    >>> triangle = Polytope([[-1, 0], [0, -1], [1, 2]], [0, 0, 4])
    >>> triangle.oracle([[-1, 0], [0, -1]])
    array([[4., 0.],
           [0., 2.]])
    """

    _is_polytope = True

    def __init__(
        self, A_ub: Matrix, b_ub: ArrayLike, A_eq: Matrix = None, b_eq: ArrayLike | None = None
    ) -> None:
        constraints = _check_constraints(A_ub, b_ub, A_eq, b_eq)
        self.n_features = constraints.A.shape[1]
        self._frame, self._sides = _fit_frame(constraints)

    def __repr__(self) -> str:
        return f"<Polytope of {len(self._frame.A)} constraints in {self.n_features} features>"

    def oracle(self, directions: Floats) -> Floats:
        """Return, for each direction, a vertex that solves its linear program."""
        frame = self._frame
        directions = check_rows(directions, "directions", self.n_features)
        # Constant features are ignored, since a large entry there would round the others away.
        costs = unit_directions(directions * (self._sides > 0), self.n_features) * frame.units
        costs = unit_directions(costs, self.n_features)
        return np.array([frame.vertex(cost) for cost in costs]).reshape(costs.shape)

    def diameter(self, p: float) -> float:
        """Return an upper bound on the ℓp diameter: that of the bounding box."""
        EXPONENT.check("p", p)
        return float(row_norms(self._sides[None], p)[0])


class _Constraints(NamedTuple):
    """``A @ x <= b``, with equality in the rows where `is_equality` is set."""

    A: Floats
    b: Floats
    is_equality: Array


class _Frame:
    """The constraints on y, where ``x = origin + units * y``, with rows of size about 1.

    All scaling is by powers of two, so it rounds nothing. A pickled `Polytope` names this class.
    """

    def __init__(self, constraints: _Constraints, origin: Floats, units: Floats) -> None:
        A, b, self.is_equality = constraints
        self.origin, self.units = origin, _power_of_two(units)
        row_sizes = _power_of_two(np.abs(A * self.units).max(axis=1))
        self.A = A * self.units / row_sizes[:, None]
        self.b = (b - A @ origin) / row_sizes
        self.unshifted_b = b / row_sizes
        # Far from the origin, the constraints themselves are known to fewer digits.
        self.rounding = _ROUNDING + 4 * np.spacing(np.abs(A) @ np.abs(origin)) / row_sizes

    def solve(self, cost: Floats) -> OptimizeResult:
        A, b, equal = self.A, self.b, self.is_equality
        program = _COST_SIZE * cost, A[~equal], b[~equal], A[equal], b[equal]
        return linprog(*program, bounds=(None, None), method="highs-ds", options=_HIGHS_OPTIONS)

    def vertex(self, cost: Floats) -> Floats:
        """Return the x at a vertex that minimises ``cost @ y``."""
        basis = self._basis(_solution(self.solve(cost)), cost)
        # Solved afresh from its constraints, a vertex has the same bytes whatever led to it.
        vertex = self.units * np.linalg.solve(self.A[basis], self.unshifted_b[basis])
        return without_negative_zeros(vertex)

    def _basis(self, y: Floats, cost: Floats) -> Ints:
        """Return independent constraints that meet in a vertex no worse than `y`.

        Where a whole face ties, HiGHS may stop inside it. Then y is moved to its boundary.
        """
        tight = self.is_equality.copy()
        while True:
            slack = self.b - self.A @ y
            tight |= slack <= self.rounding
            Q, R, order = linalg.qr(self.A[tight].T, pivoting=True)
            rank = np.count_nonzero(np.abs(R.diagonal()) > _ROUNDING)
            if rank == len(y):
                return np.flatnonzero(tight)[order[:rank]]
            along = Q[:, -1] if cost @ Q[:, -1] <= 0 else -Q[:, -1]
            rates = self.A @ along
            ahead = np.flatnonzero(~tight & (rates > _ROUNDING))
            blocking = ahead[np.argmin(slack[ahead] / rates[ahead])]
            y = y + slack[blocking] / rates[blocking] * along
            tight[blocking] = True


def _fit_frame(constraints: _Constraints) -> tuple[_Frame, Floats]:
    """Return a frame in which the polytope has size about 1, and the sides of its bounding box."""
    frame = _Frame(constraints, np.zeros(constraints.A.shape[1]), _balanced_units(constraints))
    for _ in range(_MAX_FRAMES):
        lower, upper = _bounding_box(frame)
        centre = frame.origin + frame.units * (lower + upper) / 2
        sides = frame.units * (upper - lower)
        sides[sides <= _ROUNDING * np.maximum(frame.units, np.abs(centre))] = 0
        units = np.where(sides > 0, sides, _largest_safe_units(constraints, centre, sides))
        units = np.where(units < np.inf, units, frame.units)
        misfit = np.abs([units / frame.units, frame.units / units, lower, upper]).max()
        frame = _Frame(constraints, centre, units)
        if misfit <= _FIT:
            return frame, sides
    raise ValueError(
        "The polytope is too badly scaled to optimise over. Shift and scale its features to a "
        "size of about 1, and round coefficients that stand for 0."
    )


def _largest_safe_units(constraints: _Constraints, centre: Floats, sides: Floats) -> Floats:
    """Return each feature's largest unit in which it outweighs no constraint's other terms.

    A feature may look constant only because its unit was too coarse. In this one it does not.
    """
    A, b, _ = constraints
    terms = np.abs(b - A @ centre) + np.abs(A) @ sides
    matters = (A != 0) & (terms > _ROUNDING * (np.abs(A) @ np.abs(centre)))[:, None]
    limits = np.divide(terms[:, None], np.abs(A), where=matters, out=np.full(A.shape, np.inf))
    return limits.min(axis=0)


def _bounding_box(frame: _Frame) -> tuple[Floats, Floats]:
    """Return the least and greatest value of each feature of y."""
    n_features = len(frame.units)
    # Older versions of HiGHS give up on a false constraint with no terms, such as 0 <= -1.
    false = ~frame.A.any(axis=1) & np.where(frame.is_equality, frame.b != 0, frame.b < 0)
    if false.any() or frame.solve(np.zeros(n_features)).status == _INFEASIBLE:
        raise ValueError("The polytope is empty: no point meets all of its constraints.")
    box = np.empty((2, n_features))
    for feature, axis in enumerate(np.eye(n_features)):
        for end, (sign, name) in enumerate([(1, "lower"), (-1, "upper")]):
            result = frame.solve(sign * axis)
            if result.status == _UNBOUNDED:
                raise ValueError(
                    f"The polytope is unbounded: feature {feature} has no {name} limit. Add "
                    "inequalities that give it one; x >= 0 is not implied."
                )
            box[end, feature] = _solution(result)[feature]
    return box[0], box[1]


def _solution(result: OptimizeResult) -> Floats:
    if result.status != _OPTIMAL:
        raise RuntimeError(f"HiGHS could not optimise over the polytope: {result.message}")
    return result.x


def _balanced_units(constraints: _Constraints) -> Floats:
    """Guess each feature's size, from the scaling that brings the entries of [A, b] nearest 1."""
    entries = np.abs(np.column_stack([constraints.A, constraints.b]))
    is_set = entries > 0
    logs = np.log2(entries, where=is_set, out=np.zeros(entries.shape))
    columns = np.zeros(entries.shape[1])
    for _ in range(_BALANCING_SWEEPS):
        rows = ((logs - columns) * is_set).sum(axis=1) / is_set.sum(axis=1).clip(1)
        columns = ((logs - rows[:, None]) * is_set).sum(axis=0) / is_set.sum(axis=0).clip(1)
    return np.exp2(columns[-1] - columns[:-1])


def _power_of_two(sizes: Floats) -> Floats:
    """Return the least power of two above each size, and 1 for a size of 0."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


def _check_constraints(A_ub: Matrix, b_ub: ArrayLike, A_eq: Matrix, b_eq: Any) -> _Constraints:
    A, b = _check_sides(A_ub, b_ub, "ub")
    n_inequalities = len(A)
    if (A_eq is None) != (b_eq is None):
        raise ValueError("A_eq and b_eq must be given together.")
    if b_eq is not None:
        A_eq, b_eq = _check_sides(A_eq, b_eq, "eq")
        if A_eq.shape[1] != A.shape[1]:
            raise ValueError(f"A_eq has {A_eq.shape[1]} columns, but A_ub has {A.shape[1]}.")
        A, b = np.vstack([A, A_eq]), np.concatenate([b, b_eq])
    return _Constraints(A, b, np.arange(len(A)) >= n_inequalities)


def _check_sides(A: Matrix, b: ArrayLike, kind: str) -> tuple[Floats, Floats]:
    A = as_floats(check_matrix(A, f"A_{kind}", single_row=True))
    b = np.array(b, dtype=np.float64, ndmin=1)
    if b.shape != (len(A),):
        wanted = f"one entry for each of the {len(A)} rows of A_{kind}"
        raise ValueError(f"b_{kind} must have {wanted}; got shape {b.shape}.")
    check_finite(b, f"b_{kind}")
    return A, b
