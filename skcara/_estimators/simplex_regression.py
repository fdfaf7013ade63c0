"""Regression as a projection: the columns of X are the atoms, and y is the target."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skcara._engine import decompose, pose
from skcara._engine.diagnostics import check_response
from skcara._estimators.base import Estimator, check_features
from skcara._estimators.bounded_simplex import Regression
from skcara._runtime import require_memory
from skcara._typing import Floats, Matrix
from skcara._validation import NON_NEGATIVE, as_floats, documented, nonfinite
from skcara._validation.bounds import Bounds, check_bounds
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
        With ``"omit"``, `fit` leaves out each row in which `X`, or the output at hand, has a
        missing value. `predict` gives NaN only where a column that it uses has one.
    {ties}
    {n_jobs}
    {verbose}
    bounds : (lower, upper), default=None
        The least and the greatest value of the coefficients. Each is a number, one number for each
        column, or a dict by column label. None, or a column that the dict leaves out, means 0 for
        lower and 1 for upper. A Series must have the columns' labels, in their order. Bounds
        that rule out any coefficients cannot be combined with `max_atoms` or `refine`, nor with
        ``ties="nearest"`` unless `alpha` leaves no ties.
    alpha : float, default=0
        Adds ``alpha * sum(coef_ ** 2)`` to the weighted sum of squared errors, as in `Ridge`. That
        spreads the coefficients, and makes them unique. It needs p = 2.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_outputs, n_features)
        The convex weights of the columns.
    intercept_ : float or ndarray of shape (n_outputs,)
        0 unless `fit_intercept` is set.
    decomposition_ : Decomposition
        The fit with its error and proof. Its atoms are the columns of `X`, by name, and its
        targets the outputs; with `fit_intercept`, less their means. Its weights are `coef_`. Its
        ``error`` is the ℓp norm of the residuals or, with `alpha`, the square root of the whole
        objective: the squared errors plus the penalty. No coefficients within `bounds` bring that
        error below its ``lower_bound``.
    {features_seen}

    Notes
    -----
    `eps` is an accuracy in that same error. The radius behind ``relative=True`` and ``eps="auto"``
    is that of the columns of `X`, whatever `bounds` and `alpha` are.

    Examples
    --------
    >>> from skcara import SimplexRegression
    >>> X = [[0, 4, 9], [4, 0, 9], [8, 4, 0]]
    >>> SimplexRegression().fit(X, [1, 3, 7]).coef_.round(6)
    array([0.75, 0.25, 0.  ])
    >>> SimplexRegression(bounds=(0, 0.6)).fit(X, [1, 3, 7]).coef_.round(6)
    array([0.6, 0.4, 0. ])
    """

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
        bounds: Any = None,
        alpha: float = 0,
    ) -> None:
        self._keep(locals())

    @documented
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

        {returns_self}
        """
        return self._afresh(self._fit, X, y, sample_weight)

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
        nonfinite.check_finite(rows, "X", self.nan_policy, X)
        # A sparse product skips the columns with no weight, and so their missing values.
        blend = as_floats(sparse.csr_matrix(np.atleast_2d(self.coef_)) @ rows.T).T + self.intercept_
        return blend[:, 0] if np.ndim(self.coef_) == 1 else blend

    @documented
    def score(self, X: Matrix, y: Any, sample_weight: Any = None) -> float:
        """Return R², as the mean over the outputs.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The same columns as in `fit`.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The true values.
        {sample_weight}

        Returns
        -------
        float
            With ``nan_policy="omit"``, over the rows that have both a value and a prediction.
        """
        predicted = self.predict(X)
        values = check_values(y, X, self, self.nan_policy)
        weights = check_sample_weight(sample_weight, X)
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
        tags.target_tags.multi_output = True
        return tags

    def _fit(self, X: Matrix, y: Any, sample_weight: Any) -> None:
        options = self._check_parameters()
        rows, self._feature_labels = check_features(self, X, self.nan_policy, reset=True)
        nonfinite.check_finite(rows, "X", self.nan_policy, X)
        bounds = self._check_bounds(rows.shape[1], options)
        values = check_values(y, X, self, self.nan_policy)
        atoms, targets = rows.T.astype(np.float64), values.reshape(len(values), -1).T
        weights = None if sample_weight is None else check_sample_weight(sample_weight, X)
        if not nonfinite.is_finite(rows):
            atoms, weights = _without_incomplete(atoms, weights)
        if self.fit_intercept:
            atoms, atom_means, target_means = _centred(atoms, targets, weights)
            targets = targets - target_means[:, None]

        counted = ~np.isnan(targets) if weights is None else ~np.isnan(targets) & (weights > 0)
        if (empty := counted.sum(axis=1) == 0).any():
            outputs = nonfinite.located(empty, "output", None)
            raise ValueError(f"y has no value in any row that counts, for {outputs}.")

        problem = pose(targets, atoms, options, weights)
        radius = problem.hull.radius(options.p)
        if bounds is None and not self.alpha:
            eps = options.tolerance(self.eps, radius)
            (result,) = decompose(problem, options, [eps], check_inputs=False)
            distance = result.lower_bound
        else:
            atoms = atoms.tocsr() if sparse.issparse(atoms) else atoms
            weights = np.ones(len(values)) if weights is None else weights
            regression = Regression(atoms, targets, weights, bounds, self.alpha)
            # A ridge leaves no ties to settle.
            result = regression.solve(replace(options, ties="any"), self.eps, radius)
            # No other combination is nearer to y by more than the columns' diameter.
            distance = regression.errors(result.weights.toarray(), options.p) - 2 * radius
        check_response(problem, distance, options.p)
        names, coef = column_names(X), result.weights.toarray()
        self.decomposition_ = replace(result, atom_names=names, target_names=column_names(y))
        intercept = target_means - coef @ atom_means if self.fit_intercept else np.zeros(len(coef))
        alone = values.ndim == 1
        self.coef_ = coef[0] if alone else coef
        self.intercept_ = float(intercept[0]) if alone else intercept

    def _check_parameters(self) -> Options:
        check_options(self._arguments())
        options = Options.among(self._arguments())
        if self.fit_intercept and options.p != 2:
            raise ValueError(
                f"fit_intercept=True needs p=2, for which the best intercept follows from the "
                f"means; got p={options.p:g}."
            )
        NON_NEGATIVE.check("alpha", self.alpha)
        if self.alpha and options.p != 2:
            raise ValueError(
                f"alpha={self.alpha:g} is added to a sum of squared errors, so it needs p=2; got "
                f"p={options.p:g}. To spread the coefficients in another norm, use bounds."
            )
        return options

    def _check_bounds(self, n_columns: int, options: Options) -> Bounds | None:
        bounds = check_bounds(self.bounds, n_columns, self._feature_labels)
        is_used = options.max_atoms, options.refine, options.ties == "nearest" and not self.alpha
        if bounds is not None and any(is_used):
            option = next(compress(("max_atoms", "refine", "ties='nearest'"), is_used))
            raise ValueError(
                f"{option} cannot be combined with bounds, under which the solver adds whole "
                "blends and not single columns. Choose the columns without bounds first, and fit "
                "those with bounds. For unique coefficients, set alpha."
            )
        return bounds


def _without_incomplete(atoms: Matrix, weights: Floats | None) -> tuple[Matrix, Floats]:
    """Give no weight to a row of X that has a missing value, and replace each by 0."""
    weights = (nonfinite.count(atoms, np.isnan)[1] == 0) * (1.0 if weights is None else weights)
    if not weights.any():
        raise ValueError(
            "X has NaN in every row that counts, so nothing is left to fit. Drop the columns with "
            "the most missing values, or fill them in."
        )
    np.nan_to_num(atoms.data if sparse.issparse(atoms) else atoms, copy=False)
    return atoms, weights


def _centred(atoms: Matrix, targets: Floats, weights: Floats | None) -> tuple[Floats, ...]:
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
