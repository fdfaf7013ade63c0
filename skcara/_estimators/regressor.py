"""The weights, applied to the training rows' values."""

from typing import Any

from sklearn.base import RegressorMixin

from skcara._estimators.predictor import Predictor
from skcara._typing import Floats, Matrix
from skcara._validation.docs import documented
from skcara._validation.measured import check_values


@documented
class SparseConvexRegressor(RegressorMixin, Predictor):
    """Write each target as a convex combination of training rows, and blend their `y` alike.

    Inside the rows' hull, the defaults give linear interpolation on the Delaunay triangulation,
    which is never built. Outside, they give the value at the nearest point of the hull. So a
    prediction stays within the range of `y`. `decompose` gives the training rows behind it.

    Parameters
    ----------
    {options}

    Attributes
    ----------
    {fitted}
    {features_seen}

    Examples
    --------
    >>> from skcara import SparseConvexRegressor
    >>> model = SparseConvexRegressor().fit([[0], [1], [2], [3]], [0, 1, 4, 9])
    >>> model.predict([[1.5], [5]]).round(6)
    array([2.5, 9. ])
    """

    def fit(self, X: Matrix, y: Any) -> "SparseConvexRegressor":
        """Keep the training rows as atoms. No target is solved for yet.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The training rows.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Their values.

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._afresh():
            self._fit(X, y)
        return self

    def predict(self, X: Matrix) -> Floats:
        """Return the weights of each target times `y`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_targets, n_features)
            The targets.

        Returns
        -------
        ndarray of shape (n_targets,) or (n_targets, n_outputs)
            The predictions. A target with no data, or a fitted scale of 0, gets the mean of `y`.
        """
        blend = self._blend(X, "mean of y")
        return blend.clip(self._values.min(axis=0), self._values.max(axis=0))  # Of rounding.

    def _encode(self, y: Any, X: Matrix) -> Matrix:
        return check_values(y, X, self)
