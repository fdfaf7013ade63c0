"""The estimator that learns its atoms."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from skcara._archetypes import slips
from skcara._archetypes.learning import learn
from skcara._archetypes.sample import Sample
from skcara._archetypes.seeding import STARTS
from skcara._archetypes.selection import choose
from skcara._archetypes.spread import is_wild_row
from skcara._engine import Problem, Targets, errors
from skcara._estimators.transformer import ConvexCoder
from skcara._objectives import row_norms
from skcara._result import Decomposition, table_of
from skcara._runtime import require_memory
from skcara._typing import Array, Floats, Matrix
from skcara._validation import Options, as_floats, check_matrix, documented, nonfinite, warn
from skcara._validation.constraints import COUNT, FLAG, NON_NEGATIVE, WHOLE, Constraint, are_counts
from skcara._validation.containers import csr_class
from skcara._validation.labels import check_labels, feature_labels, row_names
from skcara._validation.measured import check_sample_weight
from skcara._validation.scales import warn_if_unscaled

_NUMBER = Constraint(
    lambda n: n == "auto" if isinstance(n, str) else are_counts(n) or COUNT.holds(n),
    "an integer of at least 1, a sequence of such candidates, or 'auto'",
)
_START = Constraint(
    lambda init: init in STARTS if isinstance(init, str) else np.ndim(init) > 0,
    "one of 'aa++', 'furthest_sum', or a matrix with a row for each archetype that is not fixed",
)
# About how many dense arrays of the data's shape a fit holds, if it is robust or has NaN.
_REPAIR_COPIES = 14


@documented
class ArchetypalAnalysis(ConvexCoder):
    """Find extreme combinations of the rows whose hull comes closest to all of them.

    This is the model of Cutler and Breiman (1994). Each archetype is a convex combination of
    training rows, each row is approximated by a convex combination of archetypes, and the sum of
    squared ℓ2 errors is brought to a local minimum. `transform` projects exactly.

    With missing values or `robust`, an archetype is a convex combination of *repaired* rows, in
    which each missing or wild entry is replaced by the model's fit. The repaired rows are dense,
    also for sparse input.

    Many rows are learned in stages: the search runs on a sample, and the last iterations on all.

    Parameters
    ----------
    n_archetypes : int, sequence of int or "auto", default=3
        The number of archetypes: at most the number of rows. Of several candidates, the largest
        that another half of the rows reproduces is taken, or else the smallest, with a warning.
        That is the most that the data support, so read `selection_` too. ``"auto"`` is 2 to 10,
        as far as the rows and `fixed` allow. A candidate costs six fits, of up to 2,048 rows.
    init : {"furthest_sum", "aa++"} or array-like, default="furthest_sum"
        How the first archetypes are picked from the rows: as far apart as possible, or at random,
        favouring those far from the hull of the earlier picks. ``"aa++"`` varies more from start to
        start, so it gains more from `n_init`. Or a matrix to start from, with a row for each
        archetype that is not fixed. The result keeps their order, so that refits line up.
    n_init : int, default=1
        The number of starts. The one with the least loss is kept.
    max_no_improvement : int, default=8
        How long to look for a lower local minimum. An archetype that does little is moved to rows
        that fit badly, and the move is kept if it lowers the loss. The search stops after this
        many moves in a row that gain under 0.1%. More make a poor minimum less likely, and take
        longer. With 0 there is no search, and the loss can be several times as large.
    max_iter : int, default=500
        The most iterations that lower the loss: from each start or move, and in each stage.
    tol : float, default=1e-4
        The loss has settled once it falls by no more than this share of itself in an iteration, on
        average over the last three. On a small table, up to 12 more may follow.
    {sparse_output}
    random_state : int, RandomState or None, default=None
        The source of the starts' randomness.
    {n_jobs}
    {verbose}
    nan_policy : {"raise", "omit"}, default="raise"
        With ``"omit"``, any row may have missing values, and the loss and `transform` count only
        the measured entries. A row with none is skipped. So is such a feature, which is NaN in
        every archetype.
    robust : bool, default=False
        Whether to keep wild entries and rows from taking an archetype. The loss of a residual r is
        then Huber's: r² up to its feature's threshold t, and 2t|r| − t² beyond. It stops growing at
        a cutoff, beyond which the entry is wild. A row is wild, and no part of any archetype, if
        over a third of its entries are. Under a quarter of a feature's entries may be wild.
        Indicators, and features that are seldom active but active together, are not wild.
        `transform` codes at p = 1, and so should a coder that uses these archetypes.
    fit_scale : bool, default=False
        Whether each row is c ≥ 0 times a combination, with its own c, as under unknown brightness.
        The loss stays in the data's units, learned archetypes have unit length, and `transform`
        fits the scale too. While they move, a small penalty keeps them from spreading out after
        the noise. The last iteration drops it, so `loss_` has none. Do not centre the data: only
        rows on one side of the origin can be used.
    fixed : array-like of shape (n_fixed, n_features), default=None
        Known archetypes. They count towards `n_archetypes`, come first, stay exactly as given, and
        may lie outside the data. Give them the preprocessing that the rows have had, and with
        `fit_scale` a length of 1.

    Attributes
    ----------
    archetypes_ : ndarray of shape (n_archetypes, n_features)
        The archetypes, read-only. After any fixed ones they follow the order of a matrix `init`, or
        else the one that carries most of the rows' weight comes first.
    n_archetypes_ : int
        The number that was fitted.
    selection_ : dict of ndarray
        With candidates: ``n_archetypes``; the share of the variance ``explained`` in held-out rows;
        and ``agreement``, the least correlation between the weights of matched archetypes from two
        halves of the rows. Both are medians of three splits. From 0.85, a number is reproduced.
    archetype_weights_ : sparse matrix of shape (n_archetypes, n_samples)
        The convex weights of the training rows behind each archetype. Of equal rows, the
        first stands for all. A fixed archetype has none. With `fit_scale` they give its direction.
    thresholds_ : ndarray of shape (n_features,)
        With `robust`: 3 robust deviations of each feature's residuals, and at least 0.3 deviations
        of its values. A robust deviation is the upper quartile of the absolute sizes, over 1.15.
    cutoffs_ : ndarray of shape (n_features,)
        With `robust`: 6 deviations of the residuals, and at least 3 deviations of the values.
    wild_ : sparse boolean matrix of shape (n_samples, n_features)
        With `robust`: the training entries beyond the cutoffs. A row of weight 0 has none.
    loss_ : float
        The sum over the training rows of the squared ℓ2 error or the robust loss, times
        `sample_weight`. If float64 cannot hold it, it is a ``np.longdouble``.
    loss_curve_ : ndarray
        The loss at the start of the last stage, and after each iteration that lowered it. With
        missing values, `robust` or `fit_scale`, it starts where the repairs, thresholds and penalty
        were last estimated.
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

    _atoms_attribute = "archetypes_"
    _fitted_in_private = (*ConvexCoder._fitted_in_private, "_row_names")

    def __init__(
        self,
        n_archetypes: int | Sequence[int] | str = 3,
        *,
        init: Matrix = "furthest_sum",
        n_init: int = 1,
        max_no_improvement: int = 8,  # More find a better minimum in few fits, and slow them all.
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

    @documented
    def fit(self, X: Matrix, y: Any = None, sample_weight: Any = None) -> "ArchetypalAnalysis":
        """Learn the archetypes.

        {takes_training_rows}
        {ignored_y}
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts. A whole number is the same as repeating the row so often, and
            a row of weight 0 has no part in any archetype.

        {returns_self}
        """
        return self._afresh(self._fit, X, sample_weight, True)

    @documented
    def score(self, X: Matrix, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the mean squared ℓ2 error. It favours more archetypes, on new rows too.

        {takes_rows}
        {ignored_y}
        {sample_weight}

        Returns
        -------
        float
            Minus the mean over the rows of the squared ℓ2 distance to their combinations, with any
            fitted scale. Missing values and rows with no data are left out.
            Like `loss_`, it is a ``np.longdouble`` if float64 cannot hold it.
        """
        problem = self._pose(X)
        result = self._decompose(problem)
        lengths = errors(result, problem.targets.X, 2.0) if self.robust else result.error
        return -_in_units([1.0], _rms(lengths, _checked_weights(sample_weight, X))[0], 1.0).item()

    @documented
    def variance_explained(self, X: Matrix, sample_weight: Any = None) -> float:
        """Return the share of the variance of any rows that the archetypes explain.

        {takes_rows}
        {sample_weight}

        Returns
        -------
        float
            1 minus the rows' mean squared ℓ2 error over their mean squared distance from their own
            mean. It is negative if that mean serves better, and NaN if the rows are all equal.
            Both count only the measured entries, and with `robust` no wild entry or row.
        """
        return self._explained(self.decompose(X), X, sample_weight)

    def to_frame(self) -> Any:
        """Return the training rows that make each archetype, as a pandas table.

        Returns
        -------
        pandas.DataFrame
            The columns are ``archetype``, ``row`` and ``weight``, heaviest first. ``row`` is a
            label if this step got a frame. Behind a step that returns an array, it is a position.
        """
        check_is_fitted(self)
        return table_of(self.archetype_weights_, archetype=self._atom_names, row=self._row_names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "archetypes_" in state:  # Versions before 0.4.0 did not store the number.
            state = {"n_archetypes_": np.shape(state["archetypes_"])[0], **state}
        super().__setstate__(state)

    def _number(self, X: Matrix, weights: Floats, is_live: Array) -> int:
        """Return the number of archetypes. If it is chosen, keep the evidence as `selection_`."""
        if COUNT.holds(given := self.n_archetypes):
            return int(given)
        if not isinstance(self.init, str):
            raise ValueError(
                f"A matrix init sets the number of archetypes, so n_archetypes={given!r} has "
                "nothing to choose. Give an integer, or set init='furthest_sum'."
            )
        fixed = () if self.fixed is None else self._checked_archetypes(self.fixed, "fixed", is_live)
        X = _measured_part(X, np.ones_like(is_live), dense=False)
        refit = partial(_refit, clone(self).set_params(n_jobs=1, verbose=False))
        settings = check_random_state(self.random_state), self.n_jobs, self.verbose
        count, self.selection_ = choose(refit, given, X, weights, len(fixed), settings)
        return count

    def _explained(self, result: Decomposition, X: Matrix, sample_weight: Any) -> float:
        rows, lengths = check_matrix(X, "X", nan_policy=self.nan_policy), result.error
        if self.robust:
            residuals = (rows := as_floats(rows)) - result.reconstruct()
            is_wild = np.abs(residuals) >= self.cutoffs_
            is_wild[is_wild_row(is_wild, ~np.isnan(residuals))] = True
            rows, residuals = np.where(is_wild, np.nan, [rows, residuals])
            lengths = np.where(np.isnan(residuals).all(axis=1), np.nan, row_norms(residuals, 2))
        error, weights = _rms(lengths, _checked_weights(sample_weight, X))
        if not weights.any():
            return math.nan
        rows = _measured_part(rows, ~np.isnan(self.archetypes_[0]), dense=False)
        return 1 - (error / (Sample.of(rows, weights).deviation() or math.nan)) ** 2

    def _wild_entries(self, rows: Floats) -> Array:
        """Return which entries of dense, checked rows lie beyond the cutoffs of a robust model."""
        problem = Problem(self._dictionary, Targets(rows), rows, None)
        fits = self._decompose(problem, checks=False).reconstruct()
        return np.abs(rows - fits) >= getattr(self, "cutoffs_", np.inf)

    def _fit(self, data: Matrix, sample_weight: Any, warns: bool) -> None:
        self._check_parameters()
        X = self._check_rows(data, reset=True)
        weights, is_live = self._usable(X, _checked_weights(sample_weight, data))
        self.n_archetypes_ = self._number(X, weights, is_live)
        X, self._row_names = _measured_part(X, is_live, dense=self.robust), row_names(data)
        fixed, init = self._given_archetypes(is_live)
        if (n_free := self.n_archetypes_ - len(fixed)) > max(X.shape[0], weights.sum()):
            raise ValueError(
                f"n_archetypes={self.n_archetypes_} is more than the number of rows, "
                f"n_samples={X.shape[0]}. Ask for fewer archetypes."
            )
        if warns:
            slips.check_shape(X.shape, n_free)
            slips.check_fixed(fixed, X, weights, n_free, self.fit_scale)
        Z, B, descent, settled = learn(X, weights, fixed, init, self)
        sample, huber = descent.problem.sample, descent.model.huber
        self._set_atoms(nonfinite.with_dead_features(np.vstack([fixed, Z]), is_live))
        B = sparse.vstack([sparse.csr_matrix((len(fixed), X.shape[0])), B], format="csr")
        self.archetype_weights_ = csr_class()(B)
        self.loss_curve_ = _in_units(descent.curve, sample.unit, weights.sum())
        self.loss_, self.n_iter_ = self.loss_curve_.item(-1), max(len(self.loss_curve_) - 1, 1)
        if self.robust:
            limits = sample.unit * np.array(huber[:2])
            self.thresholds_, self.cutoffs_ = nonfinite.with_dead_features(limits, is_live)
            is_wild = ~(huber.is_kept | np.isnan(sample.rows))
            wild = np.zeros((len(X), len(is_live)), bool)
            wild[:, is_live] = is_wild[sample.equals] & (weights > 0)[:, None]
            self.wild_, X = csr_class()(wild), np.where(wild[:, is_live], np.nan, X)
        if not warns:
            return
        labels = list(compress(self._feature_labels or range(len(is_live)), is_live))
        if self.robust:
            slips.check_wild(is_wild, sample, self._row_names, labels)
        else:
            slips.check_mistyped(B, X, weights, self._row_names, labels)
        warn_if_unscaled(X, labels, weights)
        if not settled:
            found = f"The loss was still falling after max_iter={self.max_iter} iterations."
            warn(f"{found} Raise max_iter or tol.", ConvergenceWarning)

    def _usable(self, X: Matrix, weights: Floats) -> tuple[Floats, Array]:
        """Return the weights, with 0 for rows that say nothing, and which features have data."""
        is_live = np.ones(X.shape[1], bool)
        if not nonfinite.is_finite(X):
            weights = weights * (nonfinite.count(X, np.isnan)[0] < X.shape[1])
            if not weights.any():
                raise ValueError("X has no measured entry in any row of positive weight.")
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
        if (n_free := self.n_archetypes_ - len(fixed)) < 0:
            raise ValueError(
                f"fixed has {len(fixed)} rows, which is more than n_archetypes="
                f"{self.n_archetypes_}. Fixed archetypes count towards n_archetypes, so raise it."
            )
        if isinstance(self.init, str):
            return fixed, None
        init = self._checked_archetypes(self.init, "init", is_live)
        if len(init) != n_free:
            raise ValueError(
                f"init has {len(init)} rows, but needs {n_free}: one for each of "
                f"n_archetypes={self.n_archetypes_} that is not fixed."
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

    def _check_parameters(self) -> None:
        _NUMBER.check("n_archetypes", self.n_archetypes)
        COUNT.check("n_init", self.n_init)
        COUNT.check("max_iter", self.max_iter)
        WHOLE.check("max_no_improvement", self.max_no_improvement)
        _START.check("init", self.init)
        NON_NEGATIVE.check("tol", self.tol)
        FLAG.check("sparse_output", self.sparse_output)
        self._options()

    def _options(self, **extra: Any) -> Options:
        FLAG.check("robust", self.robust)
        fixed = {"p": 1 if self.robust else 2, "init": "nearest", "skips_vanishing_atoms": True}
        return Options.among(self._arguments(), **fixed | extra)


def _refit(
    model: ArchetypalAnalysis, count: int, seed: int, rows: Matrix, seen: Floats, unseen: Floats
) -> tuple[Floats, float]:
    """Do as `selection.Refit` says, on a clone, and without warnings about the input."""
    model = clone(model).set_params(n_archetypes=count, random_state=seed)
    model._fit(rows, seen, warns=False)
    result = model._decompose(model._pose(rows), checks=False)
    return result.weights.toarray(), model._explained(result, rows, unseen)


def _measured_part(X: Matrix, is_live: Array, dense: bool) -> Matrix:
    """Return the features that have data. Rows are dense if asked for, or if they have NaN."""
    X = X if is_live.all() else X[:, is_live]
    if not dense and nonfinite.is_finite(X):
        return X
    require_memory(
        8 * _REPAIR_COPIES * math.prod(X.shape),
        "The dense working copies that missing values or robust=True need",
        "Fit on a sample of the rows, or on fewer features.",
    )
    return as_floats(X)


def _rms(lengths: Floats, weights: Floats) -> tuple[float, Floats]:
    """Return the root mean square of the lengths, and the weights, which are 0 for NaN."""
    weights = weights * ~np.isnan(lengths)
    if not weights.any():
        return math.nan, weights
    lengths = np.where(weights > 0, lengths, 0.0)
    unit = lengths.max() or 1.0
    return float(unit * np.sqrt(np.average((lengths / unit) ** 2, weights=weights))), weights


def _checked_weights(sample_weight: Any, X: Matrix) -> Floats:
    weights = check_sample_weight(sample_weight, X)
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
