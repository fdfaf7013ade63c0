"""A projection turned on its side: the columns of X are the atoms, and y is the target."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skcara._engine.problem import pose
from skcara._engine.run import decompose
from skcara._engine.units import check_response
from skcara._estimators.base import Estimator, check_features
from skcara._result import Status
from skcara._runtime.memory import require_memory
from skcara._typing import Floats, Matrix
from skcara._validation import gaps
from skcara._validation.docs import documented
from skcara._validation.labels import column_names
from skcara._validation.measured import check_sample_weight, check_values
from skcara._validation.options import Options, check_options


@documented
class SimplexRegression(RegressorMixin, Estimator):
    """Linear regression whose coefficients are non-negative, sum to 1, and are few.

    It fits `y` by a convex combination of the columns of `X`: the donors of a synthetic control,
    the members of an ensemble, the indices behind a fund. So here an atom is a column.

    Parameters
    ----------
    {p}
    {eps}
    {relative}
    {fit_intercept}
    {max_atoms}
    {max_steps}
    {refine}
    nan_policy : {"raise", "omit"}, default="raise"
        With ``"omit"``, `fit` leaves out each row in which `X` has a gap, and for each output the
        rows in which it has one. `predict` gives NaN only where a column that it uses has a gap.
    {options}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_outputs, n_features)
        The convex weights of the columns.
    intercept_ : float or ndarray of shape (n_outputs,)
        0 unless `fit_intercept` is set.
    decomposition_ : Decomposition
        The fit with its error and proof. Its atoms are the columns of `X`, by name, and its
        targets the outputs; with `fit_intercept`, less their means.
    {features_seen}

    Examples
    --------
    >>> from skcara import SimplexRegression
    >>> X = [[0, 4, 9], [4, 0, 9], [8, 4, 0]]
    >>> SimplexRegression().fit(X, [1, 3, 7]).coef_.round(6)
    array([0.75, 0.25, 0.  ])
    """

    eps: float | str
    fit_intercept: bool
    nan_policy: str

    def __init__(
        self,
        *,
        p: float = 2,
        eps: float | str = 0,
        relative: bool = False,
        fit_intercept: bool = False,
        max_atoms: int | None = None,
        max_steps: int | None = None,
        refine: bool | str = False,
        nan_policy: str = "raise",
        ties: str = "any",
        n_jobs: int | None = None,
        verbose: bool | int = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Matrix, y: Any, sample_weight: Any = None) -> "SimplexRegression":
        """Find the convex combination of columns that is closest to `y`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The candidates, one in each column.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            What to fit. Each output gets its own coefficients.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight s ≥ 0 for each row, which makes the error (Σ s · abs(r)^p)^(1/p).

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._afresh():
            self._fit(X, y, sample_weight)
        return self

    def predict(self, X: Matrix) -> Floats:
        """Return ``X @ coef_.T + intercept_``.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The same columns as in `fit`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outputs)
            The predictions.
        """
        check_is_fitted(self)
        rows, _ = check_features(self, X, self.nan_policy, reset=False)
        gaps.check_finite(rows, "X", self.nan_policy, X)
        # A sparse product never meets the gaps of a column that has no weight.
        blend = sparse.csr_matrix(np.atleast_2d(self.coef_)) @ rows.T
        blend = (blend.toarray() if sparse.issparse(blend) else blend).T + self.intercept_
        return blend[:, 0] if np.ndim(self.coef_) == 1 else blend

    def score(self, X: Matrix, y: Any, sample_weight: Any = None) -> float:
        """Return R², as the mean over the outputs.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The same columns as in `fit`.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The true values.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight for each row.

        Returns
        -------
        float
            With ``nan_policy="omit"``, over the rows that have both a value and a prediction.
        """
        predicted = self.predict(X)
        values = check_values(y, X, self, self.nan_policy)
        weights = check_sample_weight(1 if sample_weight is None else sample_weight, X)
        values, predicted = np.atleast_2d(values.T, predicted.T)
        if len(values) != len(predicted):
            raise ValueError(f"y has {len(values)} outputs, but {len(predicted)} were fitted.")
        known = ~np.isnan(values + predicted)
        scores = [
            r2_score(true[rows], found[rows], sample_weight=weights[rows]) if rows.any() else np.nan
            for true, found, rows in zip(values, predicted, known, strict=True)
        ]
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        return tags

    def _fit(self, X: Matrix, y: Any, sample_weight: Any) -> None:
        options = self._check_parameters()
        rows, self._feature_labels = check_features(self, X, self.nan_policy, reset=True)
        gaps.check_finite(rows, "X", self.nan_policy, X)
        values = check_values(y, X, self, self.nan_policy)
        atoms, targets = rows.T.astype(np.float64), values.reshape(len(values), -1).T
        weights = None if sample_weight is None else check_sample_weight(sample_weight, X)
        if not gaps.is_finite(rows):
            atoms, weights = _without_incomplete(atoms, weights)
        if self.fit_intercept:
            atoms, atom_means, target_means = _centred(atoms, targets, weights)
            targets = targets - target_means[:, None]

        problem = pose(targets, atoms, options, weights)
        eps = options.tolerance(self.eps, problem.hull.radius(options.p))
        (result,) = decompose(problem, options, [eps], check_inputs=False)
        if (empty := result.status == Status.NO_DATA).any():
            raise ValueError(
                f"y has no value in any row that counts, for {gaps.located(empty, 'output', None)}."
            )
        check_response(problem, result.lower_bound, options.p)
        self.decomposition_ = replace(
            result, atom_names=column_names(X), target_names=column_names(y)
        )
        coef = result.weights.toarray()
        intercept = target_means - coef @ atom_means if self.fit_intercept else np.zeros(len(coef))
        alone = values.ndim == 1
        self.coef_ = coef[0] if alone else coef
        self.intercept_ = float(intercept[0]) if alone else intercept

    def _check_parameters(self) -> Options:
        check_options(vars(self))
        options = Options.among(vars(self))
        if self.fit_intercept and options.p != 2:
            raise ValueError(
                f"fit_intercept=True needs p=2, for which the best intercept follows from the "
                f"means; got p={options.p:g}."
            )
        return options


def _without_incomplete(atoms: Matrix, weights: Floats | None) -> tuple[Matrix, Floats]:
    """Give no weight to a row of X that has a gap, and put zeros in the gaps."""
    weights = (gaps.count(atoms, np.isnan)[1] == 0) * (1.0 if weights is None else weights)
    if not weights.any():
        raise ValueError(
            "X has NaN in every row that counts, so nothing is left to fit. Drop the columns with "
            "the most gaps, or fill them in."
        )
    np.nan_to_num(atoms.data if sparse.issparse(atoms) else atoms, copy=False)
    return atoms, weights


def _centred(
    atoms: Matrix, targets: Floats, weights: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """Return the atoms less their means, those means, and the targets', over the rows in use."""
    used = ~np.isnan(targets) * (1.0 if weights is None else weights)
    if (used != used[0]).any() or not used.any():
        raise ValueError(
            "fit_intercept=True needs the outputs of y to have values, and in the same rows. "
            "Fit each output by itself."
        )
    if sparse.issparse(atoms):
        n_bytes = 16 * atoms.shape[0] * atoms.shape[1]
        require_memory(n_bytes, "Centring a sparse X", "Set fit_intercept=False.")
        atoms = atoms.toarray()
    shares = used[0] / used[0].sum()
    means = atoms @ shares
    return atoms - means[:, None], means, np.nan_to_num(targets) @ shares
