"""The estimator that learns its atoms."""

import math
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from skcara._archetypes.alternation import Alternation
from skcara._archetypes.sample import Sample
from skcara._archetypes.search import Descent, Limits, search
from skcara._archetypes.starts import STARTS
from skcara._estimators.transformer import ConvexCoder
from skcara._result import table_of
from skcara._runtime.blas import single_threaded_blas
from skcara._runtime.tasks import progress_bar
from skcara._typing import Array, Floats, Matrix
from skcara._validation.arrays import as_floats, check_matrix
from skcara._validation.constraints import COUNT, FLAG, NON_NEGATIVE, Constraint, is_integer, one_of
from skcara._validation.docs import documented
from skcara._validation.labels import row_names
from skcara._validation.measured import check_sample_weight
from skcara._validation.options import Options
from skcara._validation.warning import warn

# More fruitless moves than this find a better minimum in few fits, and slow them all.
_FRUITLESS_MOVES = 8
_WHOLE = Constraint(lambda n: is_integer(n) and n >= 0, "an integer of at least 0")


@documented
class ArchetypalAnalysis(ConvexCoder):
    """Find extreme combinations of the rows whose hull comes closest to all of them.

    This is the model of Cutler and Breiman (1994). Each archetype is a convex combination of
    training rows, each row is approximated by a convex combination of archetypes, and the sum of
    squared ℓ2 errors is brought to a local minimum. `transform` projects exactly.

    Parameters
    ----------
    n_archetypes : int, default=3
        The number of archetypes: at most the number of rows.
    init : {"furthest_sum", "aa++"}, default="furthest_sum"
        How the first archetypes are picked from the rows: as far apart as possible, or at random,
        favouring those far from the hull of the earlier picks. ``"aa++"`` varies more from start to
        start, so it gains more from `n_init`.
    n_init : int, default=1
        The number of starts. The one with the least loss is kept.
    max_no_improvement : int, default=8
        Once the loss has roughly settled, an archetype that does little is moved to rows that are
        served badly, and the move is kept if it leads lower. Stop trying after this many moves in
        a row that gain under 0.1%. With 0, a fit is about three times faster, and often worse.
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

    Attributes
    ----------
    archetypes_ : ndarray of shape (n_archetypes, n_features)
        The archetypes, read-only. The one that carries most of the rows' weight comes first.
    archetype_weights_ : sparse matrix of shape (n_archetypes, n_samples)
        The convex weights of the training rows behind each archetype. Of equal rows, the
        first stands for all.
    loss_ : float
        The sum over the training rows of the squared ℓ2 error, times `sample_weight`. In units so
        extreme that float64 cannot hold it, it is a ``np.longdouble``.
    loss_curve_ : ndarray
        The loss at the start and after each iteration that lowered it.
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
        n_archetypes: int = 3,
        *,
        init: str = "furthest_sum",
        n_init: int = 1,
        max_no_improvement: int = _FRUITLESS_MOVES,
        max_iter: int = 500,
        tol: float = 1e-4,
        sparse_output: bool = True,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool | int = False,
    ) -> None:
        self.n_archetypes = n_archetypes
        self.init = init
        self.n_init = n_init
        self.max_no_improvement = max_no_improvement
        self.max_iter = max_iter
        self.tol = tol
        self.sparse_output = sparse_output
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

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
            Minus the mean over the rows of the squared ℓ2 distance to the archetypes' hull.
            Like `loss_`, it is a ``np.longdouble`` if float64 cannot hold it.
        """
        errors = self.decompose(X).error
        unit = errors.max() or 1.0
        mean = np.average((errors / unit) ** 2, weights=_checked_weights(sample_weight, X))
        return -_in_units([mean], unit, 1.0).item()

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
        """
        errors = self.decompose(X).error
        sample = Sample.of(check_matrix(X, "X"), _checked_weights(sample_weight, X))
        loss = sample.mass @ (errors[sample.positions] / sample.hull.scaling.unit) ** 2
        return 1 - float(loss) / (sample.variance() or math.nan)

    def to_frame(self) -> Any:
        """Return the training rows that make each archetype, as a pandas table.

        Returns
        -------
        pandas.DataFrame
            The columns are ``archetype``, ``row`` (its name, or else its position) and ``weight``.
            Within an archetype the heaviest row comes first.
        """
        check_is_fitted(self)
        return table_of(self.archetype_weights_, archetype=None, row=self._row_names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what version 0.1.0 did not store."""
        absent: dict[str, Any] = {"_row_names": None} if "archetypes_" in state else {}
        super().__setstate__({"max_no_improvement": _FRUITLESS_MOVES, **absent, **state})

    def _fit(self, data: Matrix, sample_weight: Any) -> None:
        self._check_parameters()
        X = self._check_rows(data, reset=True)
        n_rows = X.shape[0]
        weights = _checked_weights(sample_weight, data)
        if self.n_archetypes > max(n_rows, weights.sum()):
            raise ValueError(
                f"n_archetypes={self.n_archetypes} is more than the number of rows, "
                f"n_samples={n_rows}. Ask for fewer archetypes."
            )
        rng = check_random_state(self.random_state)
        with single_threaded_blas:
            problem = Alternation(sample := Sample.of(X, weights), self.n_jobs)
            runs = (self._run(problem, rng) for _ in range(self.n_init))
            descent, converged = min(runs, key=lambda run: run[0].model.loss)
        if not converged:
            warn(
                f"The loss was still falling after max_iter={self.max_iter} iterations. "
                "Raise max_iter or tol.",
                ConvergenceWarning,
            )
        model = descent.model
        by_mass = np.argsort(-problem.forces(model).mass, kind="stable")
        # With too few distinct rows, archetypes repeat.
        B = sample.spread(model.weights[np.resize(by_mass, self.n_archetypes)], n_rows)
        used = np.unique(B.indices)
        self._set_atoms(B[:, used] @ as_floats(X[used]))
        self.archetype_weights_, self._row_names = B, row_names(data)
        self.loss_curve_ = _in_units(descent.curve, sample.hull.scaling.unit, weights.sum())
        self.loss_, self.n_iter_ = self.loss_curve_.item(-1), max(len(self.loss_curve_) - 1, 1)

    def _run(self, problem: Alternation, rng: np.random.RandomState) -> tuple[Descent, bool]:
        rows = STARTS[self.init](problem, min(self.n_archetypes, problem.hull.n_atoms), rng)
        limits = Limits(self.max_iter, self.tol, self.max_no_improvement)
        with progress_bar(self.verbose, 0, " iterations") as advance:  # Their total is unknown.
            return search(problem, problem.model(problem.on_rows(rows)), limits, rng, advance)

    def _check_parameters(self) -> None:
        for name in ("n_archetypes", "n_init", "max_iter"):
            COUNT.check(name, getattr(self, name))
        _WHOLE.check("max_no_improvement", self.max_no_improvement)
        one_of(*STARTS).check("init", self.init)
        NON_NEGATIVE.check("tol", self.tol)
        FLAG.check("sparse_output", self.sparse_output)
        self._options()

    def _options(self, **extra: Any) -> Options:
        return Options(n_jobs=self.n_jobs, verbose=self.verbose, **extra)

    def _tolerance(self) -> float:
        return 0.0


def _checked_weights(sample_weight: Any, X: Matrix) -> Floats:
    weights = check_sample_weight(1.0 if sample_weight is None else sample_weight, X)
    with np.errstate(over="ignore"):
        if np.isinf(weights.sum()):
            raise ValueError("The sum of sample_weight overflows. Divide it by its largest entry.")
    return weights


def _in_units(losses: list[float], unit: float, total_weight: float) -> Array:
    """Return mean losses in the frame as sums in the data's units, whose squares may be extreme."""
    with np.errstate(over="ignore", under="ignore"):
        wide = np.array(losses, np.longdouble) * total_weight * unit * unit
        narrow = wide.astype(np.float64)
    return narrow if np.allclose(wide, narrow, rtol=1e-15, atol=0) else wide
