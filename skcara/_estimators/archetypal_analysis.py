"""The estimator that learns its atoms."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from skcara._archetypes.alternation import Alternation, Model
from skcara._archetypes.pool import at_unit_length
from skcara._archetypes.repair import Repairing
from skcara._archetypes.sample import Sample
from skcara._archetypes.search import Descent, Limits, search
from skcara._archetypes.seeding import STARTS, from_matrix
from skcara._engine.result import errors
from skcara._estimators.transformer import ConvexCoder
from skcara._result import table_of
from skcara._runtime.blas import single_threaded_blas
from skcara._runtime.memory import require_memory
from skcara._runtime.tasks import progress_bar
from skcara._typing import Array, Floats, Matrix
from skcara._validation import nonfinite
from skcara._validation.arrays import as_floats, check_matrix
from skcara._validation.constraints import COUNT, FLAG, NON_NEGATIVE, Constraint, is_integer
from skcara._validation.docs import documented
from skcara._validation.labels import check_labels, feature_labels, row_names
from skcara._validation.measured import check_sample_weight
from skcara._validation.options import Options
from skcara._validation.warning import warn

# More fruitless moves than this find a better minimum in few fits, and slow them all.
_FRUITLESS_MOVES = 8
_WHOLE = Constraint(lambda n: is_integer(n) and n >= 0, "an integer of at least 0")
_START = Constraint(
    lambda init: (
        init in STARTS
        if isinstance(init, str)
        else hasattr(init, "shape") or isinstance(init, (list, tuple))
    ),
    "one of 'aa++', 'furthest_sum', or a matrix with a row for each archetype that is not fixed",
)
# A table looks transposed if it has so many times more columns than rows, and the rows are few:
# at most so many for each archetype, a limit that is kept within this range.
_WIDE, _ROWS_PER_ARCHETYPE, _FEW_ROWS = 20, 4, (10, 30)
# About how many dense arrays of the data's shape a fit with gaps or a robust one holds at a time.
_REPAIR_COPIES = 14


@documented
class ArchetypalAnalysis(ConvexCoder):
    """Find extreme combinations of the rows whose hull comes closest to all of them.

    This is the model of Cutler and Breiman (1994). Each archetype is a convex combination of
    training rows, each row is approximated by a convex combination of archetypes, and the sum of
    squared ℓ2 errors is brought to a local minimum. `transform` projects exactly.

    With gaps or `robust`, an archetype is a convex combination of *repaired* rows, in which each
    gap and wild entry is replaced by the model's fit. The repaired rows are dense, also for sparse
    input.

    Parameters
    ----------
    n_archetypes : int, default=3
        The number of archetypes: at most the number of rows.
    init : {"furthest_sum", "aa++"} or array-like, default="furthest_sum"
        How the first archetypes are picked from the rows: as far apart as possible, or at random,
        favouring those far from the hull of the earlier picks. ``"aa++"`` varies more from start to
        start, so it gains more from `n_init`. Or a matrix to start from, with a row for each
        archetype that is not fixed. The result keeps their order, so that refits line up.
    n_init : int, default=1
        The number of starts. The one with the least loss is kept.
    max_no_improvement : int, default=8
        Once the loss has roughly settled, an archetype that does little is moved to rows that are
        served badly, and the move is kept if it leads lower. Stop trying after this many moves in
        a row that gain under 0.1%. With 0, a fit is about three times faster, and often worse. With
        n_features ≤ n_archetypes ≤ 12, where minima are many, moves also take several archetypes,
        and up to twice this many near misses are not counted.
    max_iter : int, default=500
        The most iterations that lower the loss, from each start, and the most after each move.
    tol : float, default=1e-4
        The loss has settled once it falls by no more than this share of itself in an iteration, on
        average over the last three. Unless `max_no_improvement` is 0, up to 12 more follow.
    {sparse_output}
    random_state : int, RandomState or None, default=None
        The source of the starts' randomness.
    {n_jobs}
    {verbose}
    nan_policy : {"raise", "omit"}, default="raise"
        With ``"omit"``, any row may have gaps, and the loss and `transform` count only the measured
        entries. A row with none is skipped. So is such a feature, which is NaN in every archetype.
    robust : bool, default=False
        Whether to keep wild entries and rows from taking an archetype. The loss of a residual r is
        then Huber's: r² up to its feature's threshold t, and 2t|r| − t² beyond. It stops growing at
        a cutoff, beyond which the entry is wild. A row is wild, and no part of any archetype, if
        over a third of its entries are. Under a quarter of a feature's entries may be wild.
        `transform` codes at p = 1.
    fit_scale : bool, default=False
        Whether each row is c ≥ 0 times a combination, with its own c, as under unknown brightness.
        The loss stays in the data's units, learned archetypes have unit length, and `transform`
        fits the scale too. While they move, a small penalty keeps them from spreading out after
        the noise. The last iteration drops it, so `loss_` has none. Do not centre the data: only
        rows on one side of the origin can be used.
    fixed : array-like of shape (n_fixed, n_features), default=None
        Known archetypes. They count towards `n_archetypes`, come first, stay exactly as given, and
        may lie outside the data.

    Attributes
    ----------
    archetypes_ : ndarray of shape (n_archetypes, n_features)
        The archetypes, read-only. After any fixed ones they follow the order of a matrix `init`, or
        else the one that carries most of the rows' weight comes first.
    archetype_weights_ : sparse matrix of shape (n_archetypes, n_samples)
        The convex weights of the training rows behind each archetype. Of equal rows, the
        first stands for all. A fixed archetype has none. With `fit_scale` they give its direction.
    thresholds_ : ndarray of shape (n_features,)
        With `robust`: 3 robust deviations of each feature's residuals, and at least 0.3 deviations
        of its values. A robust deviation is the upper quartile of the absolute sizes, over 1.15.
    cutoffs_ : ndarray of shape (n_features,)
        With `robust`: 6 deviations of the residuals, and at least 3 deviations of the values.
    loss_ : float
        The sum over the training rows of the squared ℓ2 error or the robust loss, times
        `sample_weight`. If float64 cannot hold it, it is a ``np.longdouble``.
    loss_curve_ : ndarray
        The loss at the start and after each iteration that lowered it. With gaps, `robust` or
        `fit_scale`, it starts where the repairs, thresholds and penalty were last estimated.
    n_iter_ : int
        The number of those iterations, from the start that was kept.
    {features_seen}

    Examples
    --------
    >>> from skcara import ArchetypalAnalysis
    >>> X = [[0, 0], [4, 0], [0, 4], [1, 1], [2, 1], [1, 2]]
    >>> model = ArchetypalAnalysis(n_archetypes=3, random_state=0).fit(X)
    >>> sorted(model.archetypes_.round(3).tolist())
    [[0.0, 0.0], [0.0, 4.0], [4.0, 0.0]]
    """

    n_archetypes: int
    init: Matrix
    n_init: int
    max_no_improvement: int
    max_iter: int
    tol: float
    random_state: Any
    n_jobs: int | None
    verbose: bool | int
    nan_policy: str
    robust: bool
    fit_scale: bool
    fixed: Matrix

    _atoms_attribute = "archetypes_"
    _fitted_in_private = (*ConvexCoder._fitted_in_private, "_row_names")

    def __init__(
        self,
        n_archetypes: int = 3,
        *,
        init: Matrix = "furthest_sum",
        n_init: int = 1,
        max_no_improvement: int = _FRUITLESS_MOVES,
        max_iter: int = 500,
        tol: float = 1e-4,
        sparse_output: bool = True,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        nan_policy: str = "raise",
        robust: bool = False,
        fit_scale: bool = False,
        fixed: Matrix = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Matrix, y: Any = None, sample_weight: Any = None) -> "ArchetypalAnalysis":
        """Learn the archetypes.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The training rows.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts. A whole number is the same as repeating the row so often, and
            a row of weight 0 has no part in any archetype.

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._afresh():
            self._fit(X, sample_weight)
        return self

    def score(self, X: Matrix, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the mean squared ℓ2 error. It favours more archetypes, on new rows too.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts.

        Returns
        -------
        float
            Minus the mean over the rows of the squared ℓ2 distance to their combinations, with any
            fitted scale. Gaps and rows with no data are left out.
            Like `loss_`, it is a ``np.longdouble`` if float64 cannot hold it.
        """
        return -_in_units([1.0], self._rms_error(X, sample_weight)[0], 1.0).item()

    def variance_explained(self, X: Matrix, sample_weight: Any = None) -> float:
        """Return the share of the variance of any rows that the archetypes explain.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The training rows, or some that were held out.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts.

        Returns
        -------
        float
            1 minus the rows' mean squared ℓ2 error over their mean squared distance from their own
            mean. It is negative if that mean serves better, and NaN if the rows are all equal.
            Both count only the measured entries, and the error is that of `score`.
        """
        error, weights = self._rms_error(X, sample_weight)
        if not weights.any():
            return math.nan
        rows = check_matrix(X, "X", nan_policy=self.nan_policy)
        rows = _measured_part(rows, ~np.isnan(self.archetypes_[0]), dense=False)
        return 1 - (error / (Sample.of(rows, weights).deviation() or math.nan)) ** 2

    def to_frame(self) -> Any:
        """Return the training rows that make each archetype, as a pandas table.

        Returns
        -------
        pandas.DataFrame
            The columns are ``archetype``, ``row`` (its name, or else its position) and ``weight``.
            Within an archetype the heaviest row comes first.
        """
        check_is_fitted(self)
        return table_of(self.archetype_weights_, archetype=self._atom_names, row=self._row_names)

    def _rms_error(self, X: Matrix, sample_weight: Any) -> tuple[float, Floats]:
        """Return the root mean squared ℓ2 error, and the weights, which are 0 without data."""
        problem = self._pose(X)
        result = self._decompose(problem)
        lengths = errors(result, problem.targets.X, 2.0) if self.robust else result.error
        weights = _checked_weights(sample_weight, X) * ~np.isnan(lengths)
        if not weights.any():
            return math.nan, weights
        lengths = np.where(weights > 0, lengths, 0.0)
        unit = lengths.max() or 1.0
        return float(unit * np.sqrt(np.average((lengths / unit) ** 2, weights=weights))), weights

    def _fit(self, data: Matrix, sample_weight: Any) -> None:
        self._check_parameters()
        X = self._check_rows(data, reset=True)
        weights, is_live = self._usable(X, _checked_weights(sample_weight, data))
        fixed, init = self._given_archetypes(is_live)
        self._check_shape(X.shape, weights.sum(), self.n_archetypes - len(fixed))
        X = _measured_part(X, is_live, dense=self.robust)
        sample, rng = Sample.of(X, weights), check_random_state(self.random_state)
        options = Options(n_jobs=self.n_jobs, fit_scale=self.fit_scale, skips_vanishing_atoms=True)
        with single_threaded_blas:
            if self.robust or not nonfinite.is_finite(sample.rows):
                problem: Alternation = Repairing(
                    sample, fixed, options, self.robust, self.n_archetypes
                )
            else:
                problem = Alternation(sample, fixed, options)
            runs = (self._run(problem, init, rng) for _ in range(self.n_init))
            descent, converged = min(runs, key=lambda run: run[0].model.loss)
        if not converged:
            warn(
                f"The loss was still falling after max_iter={self.max_iter} iterations. "
                "Raise max_iter or tol.",
                ConvergenceWarning,
            )
        learned, B = self._learned(problem, descent.model, init, X)
        self._set_atoms(nonfinite.with_dead_features(np.vstack([fixed, learned]), is_live))
        none = sparse.csr_matrix((len(fixed), X.shape[0]))
        self.archetype_weights_ = sparse.vstack([none, B], format="csr")
        self._row_names, unit = row_names(data), problem.sample.unit
        if self.robust:
            limits = unit * np.array(descent.model.huber[:2])
            self.thresholds_, self.cutoffs_ = nonfinite.with_dead_features(limits, is_live)
        self.loss_curve_ = _in_units(descent.curve, unit, weights.sum())
        self.loss_, self.n_iter_ = self.loss_curve_.item(-1), max(len(self.loss_curve_) - 1, 1)

    def _run(
        self, problem: Alternation, init: Floats | None, rng: np.random.RandomState
    ) -> tuple[Descent, bool]:
        if init is None:
            count = min(self.n_archetypes - problem.n_fixed, int(problem.pool().allowed.sum()))
            start = STARTS[self.init](problem, count, rng)
        else:
            start = from_matrix(problem, init)
        limits = Limits(self.max_iter, self.tol, self.max_no_improvement)
        with progress_bar(self.verbose, 0, " iterations") as advance:  # Their total is unknown.
            return search(problem, start, limits, rng, advance)

    def _learned(
        self, problem: Alternation, model: Model, init: Floats | None, X: Matrix
    ) -> tuple[Floats, sparse.csr_matrix]:
        """Return the learned archetypes in the data's units, and their weights on the rows."""
        sample, Z = problem.sample, model.archetypes[problem.n_fixed :]
        B, usage = model.weights, (sample.mass @ model.codes)[problem.n_fixed :]
        if self.fit_scale:  # The model's weights are on rows at unit length.
            Z = at_unit_length(Z)
            B = B @ sparse.diags(1 / problem.pool(model).lengths)
            B = sparse.diags(1 / np.ravel(B.sum(axis=1))) @ B
        if init is None:  # With too few distinct rows, archetypes repeat.
            order = np.resize(
                np.argsort(-usage, kind="stable"), self.n_archetypes - problem.n_fixed
            )
        else:
            order = linear_sum_assignment(cdist(problem.enter(init), Z, "sqeuclidean"))[1]
        Z, B = Z[order], sample.spread(B[order], X.shape[0])
        if self.fit_scale:
            return Z, B
        if isinstance(problem, Repairing):
            return sample.origin + sample.unit * Z, B
        used = np.unique(B.indices)  # From the data themselves, so that their zeros stay exact.
        return as_floats(B[:, used] @ X[used].astype(np.float64)), B

    def _usable(self, X: Matrix, weights: Floats) -> tuple[Floats, Array]:
        """Return the weights, with 0 for rows that say nothing, and which features have data."""
        is_live = np.ones(X.shape[1], bool)
        if not nonfinite.is_finite(X):
            weights = weights * (nonfinite.count(X, np.isnan)[0] < X.shape[1])
            if not weights.any():
                raise ValueError(
                    "X has no measured entry in any row of positive weight, so there is nothing "
                    "to learn from."
                )
            is_live = nonfinite.count(X[weights > 0], np.isnan)[1] < np.count_nonzero(weights)
        if self.fit_scale:  # A row of zeros has no direction, and no loss.
            weights = weights * (nonfinite.count(X, lambda values: np.abs(values * 1.0) > 0)[0] > 0)
            if not weights.any():
                raise ValueError("Every row of X is zero, so fit_scale=True finds no direction.")
        return weights, is_live

    def _given_archetypes(self, is_live: Array) -> tuple[Floats, Floats | None]:
        """Return `fixed`, which may have no rows, and `init` if it is a matrix."""
        fixed = np.empty((0, is_live.sum()))
        if self.fixed is not None:
            fixed = self._checked_archetypes(self.fixed, "fixed", is_live)
        if (n_free := self.n_archetypes - len(fixed)) < 0:
            raise ValueError(
                f"fixed has {len(fixed)} rows, which is more than n_archetypes={self.n_archetypes}."
                " Fixed archetypes count towards n_archetypes, so raise it."
            )
        if isinstance(self.init, str):
            return fixed, None
        init = self._checked_archetypes(self.init, "init", is_live)
        if len(init) != n_free:
            raise ValueError(
                f"init has {len(init)} rows, but needs {n_free}: one for each of "
                f"n_archetypes={self.n_archetypes} that is not fixed."
            )
        return fixed, init

    def _checked_archetypes(self, given: Matrix, name: str, is_live: Array) -> Floats:
        if np.isscalar(given):
            raise ValueError(f"{name} must be a matrix of archetypes; got {name}={given!r}.")
        rows = as_floats(check_matrix(given, name, finite=False, single_row=True))
        if rows.shape[1] != len(is_live):
            raise ValueError(
                f"{name} has {rows.shape[1]} features, but X has {len(is_live)}. "
                "Give each archetype a row, with the columns of X."
            )
        check_labels(feature_labels(given), self._feature_labels, (name, "column", "feature"))
        nonfinite.check_finite(np.where(is_live, rows, 0.0), name, labelled=given)
        if self.fit_scale and not rows[:, is_live].any(axis=1).all():
            raise ValueError(f"{name} has a row of zeros, which fit_scale=True cannot scale.")
        return rows[:, is_live]

    def _check_shape(self, shape: tuple[int, int], total_weight: float, n_free: int) -> None:
        n_rows, n_features = shape
        if n_free > max(n_rows, total_weight):
            raise ValueError(
                f"n_archetypes={self.n_archetypes} is more than the number of rows, "
                f"n_samples={n_rows}. Ask for fewer archetypes."
            )
        is_short = n_rows <= np.clip(_ROWS_PER_ARCHETYPE * n_free, *_FEW_ROWS)
        if n_free and is_short and n_features >= _WIDE * n_rows:
            warn(
                f"X has only {n_rows} rows for {self.n_archetypes} archetypes, and {n_features:,} "
                "columns, so it may be transposed. Samples must be rows: if they are the columns, "
                "pass X.T."
            )

    def _check_parameters(self) -> None:
        for name in ("n_archetypes", "n_init", "max_iter"):
            COUNT.check(name, getattr(self, name))
        _WHOLE.check("max_no_improvement", self.max_no_improvement)
        _START.check("init", self.init)
        NON_NEGATIVE.check("tol", self.tol)
        FLAG.check("sparse_output", self.sparse_output)
        self._options()

    def _options(self, **extra: Any) -> Options:
        FLAG.check("robust", self.robust)
        fixed = {"p": 1 if self.robust else 2, "init": "nearest", "skips_vanishing_atoms": True}
        return Options.among(vars(self), **fixed, **extra)

    def _tolerance(self) -> float:
        return 0.0


def _measured_part(X: Matrix, is_live: Array, dense: bool) -> Matrix:
    """Return the features that have data. Rows are dense if asked for, or if they have gaps."""
    X = X if is_live.all() else X[:, is_live]
    if not dense and nonfinite.is_finite(X):
        return X
    require_memory(
        8 * _REPAIR_COPIES * math.prod(X.shape),
        "The dense working copies that gaps or robust=True need",
        "Fit on a sample of the rows, or on fewer features.",
    )
    return as_floats(X)


def _checked_weights(sample_weight: Any, X: Matrix) -> Floats:
    weights = check_sample_weight(1.0 if sample_weight is None else sample_weight, X)
    with np.errstate(over="ignore"):
        if np.isinf(weights.sum()):
            raise ValueError("The sum of sample_weight overflows. Divide it by its largest entry.")
    return weights


def _in_units(losses: list[float], unit: float, total_weight: float) -> Array:
    """Return mean scaled losses as sums in the data's units, whose squares may be extreme."""
    with np.errstate(over="ignore", under="ignore"):
        wide = np.array(losses, np.longdouble) * total_weight * unit * unit
        narrow = wide.astype(np.float64)
    return narrow if np.allclose(wide, narrow, rtol=1e-15, atol=0) else wide
