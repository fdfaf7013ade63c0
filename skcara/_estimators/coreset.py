"""A summary of many rows, as the projection of their mean in a kernel's feature space."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from skcara._engine import Targets, solve
from skcara._estimators.base import Estimator, check_features
from skcara._estimators.kernel_means import Kernel, Sample
from skcara._hulls import Dictionary
from skcara._objectives import row_norms
from skcara._result import import_pandas
from skcara._runtime import require_memory, single_threaded_blas, working_memory
from skcara._typing import Floats, Ints, Matrix
from skcara._validation import Options, check_finite, check_sample_weight, documented, row_names
from skcara._validation.constraints import COUNT, FLAG, NON_NEGATIVE, POSITIVE, one_of, word_or
from skcara._validation.scales import warn_if_unscaled
from skcara._validation.warning import warn

# The exact MMD takes quadratic time. With more distinct rows than this, it is found only for eps.
_MOST_EXACT = 2**15
# There are at least this many candidates for each row of the summary.
_CANDIDATES_PER_ATOM = 4
# Exchanging rows lowers the MMD by a third, but takes minutes for summaries far larger than this.
_MOST_REFINED = 300
# Swaps seldom help after this many passes over a summary with equal weights.
_SWAP_PASSES = 8


@documented
class Coreset(Estimator):
    """A few rows, with convex weights, that stand for all rows.

    Their mean in a kernel's feature space is near that of all rows. The distance between the two is
    the maximum mean discrepancy (MMD). It bounds the change in the mean of every function of unit
    norm in that space, such as a kernel density at any point.

    Parameters
    ----------
    max_atoms : int or None, default=100
        The most rows to keep. None, for no limit, needs ``eps > 0``. A summary of up to 300 rows is
        improved by exchanging rows, which would take too long for more.
    eps : float, default=0
        Stop at this MMD, with as few rows as can be found. If it is not met, a warning says which
        limit to raise.
    kernel : {"rbf", "laplacian", "linear"} or callable, default="rbf"
        As in scikit-learn, or a positive semi-definite function of two matrices of rows.
        ``"linear"`` matches the columns' means, with all rows as candidates.
    gamma : float or "median", default="median"
        The kernel is exp(−gamma · distance): the squared ℓ2 distance for ``"rbf"``, and the ℓ1
        distance for ``"laplacian"``. ``"median"`` is one over its median between rows that differ.
    p : float, default=2
        With ``kernel="linear"``, the norm in which the means are compared.
    equal_weights : bool, default=False
        Whether to keep exactly `max_atoms` rows, or all if there are fewer, at one weight. They are
        chosen in ℓ2, whatever `p` is.
    n_candidates : int, default=2048
        The rows are picked from a random sample of this many, or of 4 times `max_atoms` if that is
        more. The mean is always that of all rows.
    random_state : int or RandomState, default=None
        The seed of that sample.
    {n_jobs}
    {verbose}

    Attributes
    ----------
    indices_, weights_ : ndarray of shape (n_atoms,)
        The positions of the rows in `X`, heaviest first, and their weights.
    error_ : float or None
        The MMD to all rows. It takes quadratic time, so it is None for more than 32,768 distinct
        rows, unless ``eps > 0`` or the kernel is linear. Rounding hides an MMD under about 1e-7.
    gamma_ : float or None
        The value used. It is None for a linear or callable kernel.
    {features_seen}

    Examples
    --------
    >>> from skcara import Coreset
    >>> Coreset(2).fit([[0.0], [0.1], [0.2], [5.0]]).to_frame().round(2)
       row  weight
    0    1    0.75
    1    3    0.25
    """

    _fitted_in_private = (*Estimator._fitted_in_private, "_atoms", "_atom_names")

    def __init__(
        self,
        max_atoms: int | None = 100,
        *,
        eps: float = 0,
        kernel: Any = "rbf",
        gamma: float | str = "median",
        p: float = 2,
        equal_weights: bool = False,
        n_candidates: int = 2048,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool | int = False,
    ) -> None:
        self._keep(locals())

    @documented
    def fit(self, X: Matrix, y: Any = None, sample_weight: Any = None) -> "Coreset":
        """Pick the rows and their weights.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows, with their features on one scale.
        {ignored_y}
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts. A row of weight 0 is never picked.

        {returns_self}
        """
        with single_threaded_blas:
            return self._afresh(self._fit, X, sample_weight)

    @documented
    def score(self, X: Matrix, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the exact MMD between the summary and any rows, in quadratic time.

        {takes_rows}
        {ignored_y}
        {sample_weight}

        Returns
        -------
        float
            0 at best. Scores compare only under the same kernel and `gamma_`.
        """
        check_is_fitted(self)
        return -self._discrepancy(Sample.of_distinct(*self._read(X, sample_weight, reset=False)))

    def to_frame(self) -> Any:
        """Return the summary as a pandas table.

        Returns
        -------
        pandas.DataFrame
            The columns are ``row``, which is its label or else its position, and ``weight``.
        """
        check_is_fitted(self)
        pd = import_pandas("to_frame")
        return pd.DataFrame({"row": self._atom_names, "weight": self.weights_})

    def _fit(self, X: Matrix, sample_weight: Any) -> None:
        options = self._check_parameters()
        rows, weights = self._read(X, sample_weight, reset=True)
        everything = Sample.of_distinct(rows, weights)
        self.gamma_ = None
        if callable(self.kernel):  # Refuse a bad one before the long part.
            Kernel(self.kernel, None).factor(everything.rows(slice(256)))
        else:
            warn_if_unscaled(rows, self._feature_labels, weights)
        if self.kernel in ("rbf", "laplacian"):
            is_set = self.gamma != "median"
            self.gamma_ = self.gamma if is_set else Kernel(self.kernel, 0).median_gamma(everything)

        pool = everything
        if self.equal_weights:  # Only they have a use for a row's duplicates.
            pool = Sample(rows, np.flatnonzero(weights), weights[weights > 0])
        elif not self.eps and len(pool.at) <= self.max_atoms:
            self._take(pool, X)
            self.error_: float | None = 0.0
            return
        summary, squared_mean = self._select(pool, everything, options)
        self._take(summary, X)
        is_known = squared_mean is not None or self.kernel == "linear"
        self.error_ = self._discrepancy(everything, squared_mean) if is_known else None
        if self.eps and self.error_ and self.error_ > self.eps:
            remedy = "Raise eps: these options allow no less."
            if len(summary.at) == self.max_atoms < len(pool.at):
                remedy = "Raise max_atoms or eps."
            elif self.kernel != "linear" and self._n_candidates < len(pool.at):
                remedy = "Raise n_candidates or eps."
            found = f"The summary of {len(summary.at):,} rows has an error of {self.error_:.3g}"
            warn(f"{found}, which is over eps={self.eps:.3g}. {remedy}", ConvergenceWarning)

    def _select(self, pool: Sample, whole: Sample, options: Options) -> tuple[Sample, float | None]:
        """Return the summary, and the squared norm of the whole's mean if that is to be found."""
        eps, squared_mean = self.eps, None
        if self.kernel == "linear":
            at, features, target = pool.at, pool.rows(), whole.mean()
        else:
            kernel, drawn = Kernel(self.kernel, self.gamma_), self._draw(pool)
            means = kernel.means(drawn, whole, self.n_jobs, self.verbose)
            # The rows of a Cholesky factor are the candidates, in a basis of their span.
            at, (features, pivots) = drawn.at, kernel.factor(drawn.rows())
            target = solve_triangular(features[pivots], means[pivots], lower=True)
            if eps or len(whole.at) <= _MOST_EXACT:
                squared_mean = self._product(whole, whole, self.verbose)
                # The mean's part outside that span is an error that no weights can remove.
                eps = math.sqrt(max(eps**2 - max(squared_mean - target @ target, 0), 0))
        hull = Dictionary(features)
        if self.equal_weights:
            chosen = _herd(hull, target, min(self.max_atoms, len(at)))
            return Sample(pool.X, at[chosen], np.full(len(chosen), 1 / len(chosen))), squared_mean
        (result,) = solve(hull, Targets(target[None]), options, [eps])
        if result.weights.nnz <= _MOST_REFINED:
            (result,) = solve(hull, Targets(target[None]), replace(options, refine=True), [eps])
        return Sample(pool.X, at[result.weights.indices], result.weights.data), squared_mean

    def _take(self, summary: Sample, X: Matrix) -> None:
        order, names = np.lexsort((summary.at, -summary.weights)), row_names(X)
        self.indices_, self.weights_ = summary.at[order], summary.weights[order]
        self._atoms = summary.rows(order)
        self._atom_names = self.indices_ if names is None else names[self.indices_]

    def _check_parameters(self) -> Options:
        NON_NEGATIVE.check("eps", self.eps)
        word_or("median", POSITIVE).check("gamma", self.gamma)
        FLAG.check("equal_weights", self.equal_weights)
        COUNT.check("n_candidates", self.n_candidates)
        options = Options.among(self._arguments(), must_reach=True)
        if not callable(self.kernel):
            one_of("rbf", "laplacian", "linear").check("kernel", self.kernel)
        if self.p != 2 and self.kernel != "linear":
            raise ValueError(f"p={self.p:g} needs kernel='linear'. Other kernels have only p=2.")
        if self.max_atoms is None and (self.equal_weights or not self.eps):
            raise ValueError("max_atoms=None needs eps > 0 and equal_weights=False. Set max_atoms.")
        return options

    def _read(self, X: Matrix, sample_weight: Any, reset: bool) -> tuple[Matrix, Floats]:
        rows, labels = check_features(self, X, None, reset=reset)
        check_finite(rows, "X", None, X)
        if reset:
            self._feature_labels = labels
        return rows, check_sample_weight(sample_weight, X)

    @property
    def _n_candidates(self) -> int:
        return max(self.n_candidates, _CANDIDATES_PER_ATOM * (self.max_atoms or 0))

    def _draw(self, pool: Sample) -> Sample:
        """Draw the candidates by weight, without replacement."""
        keys = check_random_state(self.random_state).gumbel(np.log(pool.weights))
        drawn = np.sort(np.argsort(-keys)[: self._n_candidates])
        remedy = "Lower n_candidates or max_atoms."
        require_memory(48 * len(drawn) ** 2, f"The kernel of {len(drawn):,} candidates", remedy)
        return Sample(pool.X, pool.at[drawn], pool.weights[drawn])

    def _product(self, first: Sample, second: Sample, verbose: int = 0) -> float:
        """Return the product of two samples' means in the feature space."""
        means = Kernel(self.kernel, self.gamma_).means(first, second, self.n_jobs, verbose)
        return float(first.weights @ means)

    def _discrepancy(self, other: Sample, squared_mean: float | None = None) -> float:
        own = Sample(self._atoms, np.arange(len(self.weights_)), self.weights_)
        if self.kernel == "linear":
            return float(row_norms((own.mean() - other.mean())[None], self.p)[0])
        if squared_mean is None:
            squared_mean = self._product(other, other, self.verbose)
        squared = self._product(own, own) - 2 * self._product(own, other) + squared_mean
        return math.sqrt(max(squared, 0))


def _herd(hull: Dictionary, target: Floats, count: int) -> Ints:
    """Return so many atoms whose plain mean is near the target: by herding, and then by swaps."""
    has_gram, chosen = hull.offers_gram(working_memory()), np.zeros(count, np.int64)
    to_target = hull.products(hull.scaling.apply(target[None]))[0]

    def offsets(atom: int) -> Floats:
        products = hull.gram[atom] if has_gram else hull.products(hull.dense_rows(np.r_[atom]))[0]
        return products - to_target

    # Up to a constant, half the squared norm of Σ (chosen − target) once each atom is added.
    costs, is_taken = hull.squared_norms / 2 - to_target, np.zeros(hull.n_atoms, bool)
    for sweep in range(1 + _SWAP_PASSES):
        before = chosen.copy()
        for slot, atom in enumerate(before.tolist()):
            if sweep:
                costs, is_taken[atom] = costs - offsets(atom), False
            chosen[slot] = best = int(np.where(is_taken, np.inf, costs).argmin())
            costs, is_taken[best] = costs + offsets(best), True
        if (chosen == before).all():
            break
    return chosen
