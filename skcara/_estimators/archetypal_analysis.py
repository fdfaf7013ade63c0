"""The estimator that learns its atoms."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from skcara._archetypes.alternation import STARTS, Alternation, Model
from skcara._estimators.base import ConvexCoder
from skcara._input.constraints import COUNT, FLAG, NON_NEGATIVE, one_of
from skcara._input.docs import documented
from skcara._input.options import Options
from skcara._machine.blas import single_threaded_blas
from skcara._machine.progress import progress_bar
from skcara._typing import Matrix

# The loss falls unevenly, so `tol` is held against its mean fall over this many iterations.
_WINDOW = 3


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
    max_iter : int, default=500
        The most iterations from each start.
    tol : float, default=1e-4
        Stop once the loss falls by no more than this share of itself in an iteration, on average
        over the last three.
    {sparse_output}
    random_state : int, RandomState or None, default=None
        The source of the starts' randomness.
    {n_jobs}
    {verbose}

    Attributes
    ----------
    archetypes_ : ndarray of shape (n_archetypes, n_features)
        The archetypes, read-only.
    archetype_weights_ : sparse matrix of shape (n_archetypes, n_samples)
        The convex weights of the training rows behind each archetype.
    loss_ : float
        The sum over the training rows of the squared ℓ2 error.
    loss_curve_ : ndarray
        The loss at the start and after each iteration that lowered it.
    n_iter_ : int
        The number of iterations from the start that was kept.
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

    def __init__(
        self,
        n_archetypes: int = 3,
        *,
        init: str = "furthest_sum",
        n_init: int = 1,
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
        self.max_iter = max_iter
        self.tol = tol
        self.sparse_output = sparse_output
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Matrix, y: Any = None) -> "ArchetypalAnalysis":
        """Learn the archetypes.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The training rows.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._afresh():
            self._fit(X)
        return self

    def _fit(self, X: Matrix) -> None:
        self._check_parameters()
        X = self._check_rows(X, reset=True)
        if self.n_archetypes > X.shape[0]:
            raise ValueError(
                f"n_archetypes={self.n_archetypes} is more than the number of rows, "
                f"n_samples={X.shape[0]}. Ask for fewer archetypes."
            )
        problem, rng = Alternation(X, self.n_jobs), check_random_state(self.random_state)
        with single_threaded_blas:
            runs = (self._run(problem, rng) for _ in range(self.n_init))
            model, losses, converged = min(runs, key=lambda run: run[0].loss)
        if not converged:
            warnings.warn(
                f"The loss was still falling after max_iter={self.max_iter} iterations. "
                "Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=3,
            )
        self._set_atoms(model.archetypes)
        self.archetype_weights_ = model.weights
        self.loss_, self.loss_curve_ = model.loss, np.array(losses)
        self.n_iter_ = max(len(losses) - 1, 1)

    def _run(
        self, problem: Alternation, rng: np.random.RandomState
    ) -> tuple[Model, list[float], bool]:
        """Descend from one start. Return the last model, the losses, and whether they settled."""
        start = model = problem.of_rows(STARTS[self.init](problem, self.n_archetypes, rng))
        losses = [start.loss]
        with progress_bar(self.verbose, self.max_iter, " iterations") as advance:
            for model in problem.descend(start):
                losses.append(model.loss)
                advance(1)
                fall = losses[-1 - _WINDOW] - model.loss if len(losses) > _WINDOW else np.inf
                if fall <= _WINDOW * self.tol * model.loss:
                    break
                if len(losses) > self.max_iter:
                    return model, losses, False
        return model, losses, True

    def _check_parameters(self) -> None:
        for name in ("n_archetypes", "n_init", "max_iter"):
            COUNT.check(name, getattr(self, name))
        one_of(*STARTS).check("init", self.init)
        NON_NEGATIVE.check("tol", self.tol)
        FLAG.check("sparse_output", self.sparse_output)
        self._options()

    def _options(self, **extra: Any) -> Options:
        return Options(n_jobs=self.n_jobs, verbose=self.verbose, **extra)

    def _tolerance(self) -> float:
        return 0.0
