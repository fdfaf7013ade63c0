"""The two predictors: training rows are the atoms, and the weights blend their `y`."""

from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from skcara._engine.diagnostics import far_atoms
from skcara._estimators.base import AtomModel
from skcara._estimators.sources import complete_rows
from skcara._result import Status
from skcara._typing import Array, Floats, Matrix
from skcara._validation import documented, row_names, warn
from skcara._validation.measured import check_classes, check_values
from skcara._validation.nonfinite import located

P = TypeVar("P", bound="_Predictor")


class _Predictor(AtomModel):
    """The options and the methods that both predictors share. Each has its own `_encode`."""

    _fitted_in_private = (*AtomModel._fitted_in_private, "_values", "_prior")

    def __init__(
        self,
        *,
        n_neighbors: int | None = None,
        p: float = 2,
        eps: float | str = 0,
        relative: bool = False,
        max_atoms: int | None = None,
        max_steps: int | None = None,
        refine: bool | str = False,
        nan_policy: str = "raise",
        feature_weights: Any = None,
        fit_scale: bool = False,
        ties: str = "nearest",
        n_jobs: int | None = None,
        verbose: bool | int = False,
    ) -> None:
        self._keep(locals())

    @documented
    def fit(self: P, X: Matrix, y: Any) -> P:
        """Keep the training rows as atoms. No target is solved for yet.

        {takes_training_rows}
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Their classes or, for the regressor, their values.

        {returns_self}
        """
        return self._afresh(self._fit, X, y)

    def _fit(self, X: Matrix, y: Any) -> None:
        rows, values = self._check_training_rows(X), self._encode(y, X)
        self._take_rows(rows, X, kept := complete_rows(rows, X, "serve as atoms"))
        self._values = values if kept is None else values[kept]
        self._prior = np.asarray(values.mean(axis=0)).reshape(values.shape[1:])
        if not self.fit_scale and (far := far_atoms(self._dictionary)).any():
            warn(
                "X is thousands of times farther from its median than is typical in "
                f"{located(far, 'row', self._atom_names)}. The solver's tolerance grows with the "
                "farthest row, so all predictions may lose accuracy. Correct or drop such rows, or "
                "compress the long tail, for example with a logarithm."
            )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _blend(self, X: Matrix, prior: str) -> Floats:
        """Return the weights times the values. `prior` names what a target with no data gets."""
        # Targets that are all zero under a free scale are covered by the warning below.
        result = self._decompose(self._pose(X), checks=not self.fit_scale)
        blend = result.weights @ self._values
        blend = blend.toarray() if sparse.issparse(blend) else blend
        empty, nothing = result.status == Status.NO_DATA, "no data"
        if result.scale is not None and (result.scale == 0).any():  # Any weights would do there.
            empty, nothing = empty | (result.scale == 0), "no data, or a fitted scale of 0,"
        if empty.any():
            blend[empty] = self._prior
            warn(
                f"X has {nothing} in {located(empty, 'row', row_names(X))}, so the "
                f"prediction there is the {prior}. Drop those rows if that is no use."
            )
        return blend


@documented
class SparseConvexClassifier(ClassifierMixin, _Predictor):
    """Write each target as a convex combination of training rows, and sum the weights by class.

    The sums are the classes' shares of the target: abundances, where the rows are a library of
    spectra. `decompose` gives the few training rows behind each answer.

    Parameters
    ----------
    {options}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,), or a list of them for several outputs
        The labels, sorted.
    {fitted}
    {features_seen}

    Examples
    --------
    >>> from skcara import SparseConvexClassifier
    >>> model = SparseConvexClassifier().fit([[0, 0], [4, 0], [0, 4]], ["soil", "tree", "tree"])
    >>> model.predict_proba([[2, 1]]).round(6)
    array([[0.25, 0.75]])
    >>> model.predict([[2, 1]]).tolist()
    ['tree']
    """

    @documented
    def predict_proba(self, X: Matrix) -> Any:
        """Return the weights of each target, summed by class.

        {takes_targets}

        Returns
        -------
        ndarray of shape (n_targets, n_classes), or a list of them for several outputs
            Rows that sum to 1, in the order of `classes_`. They are shares, and are not calibrated
            as probabilities. A target with no data, or a fitted scale of 0, gets the classes'
            shares of the training rows.
        """
        blend = self._blend(X, "classes' share of the training rows")
        several = isinstance(self.classes_, list)
        ends = np.cumsum([len(each) for each in self.classes_[:-1]] if several else [], dtype=int)
        # Rounding could otherwise leave a share above 1, which some metrics refuse.
        shares = [part / part.sum(axis=1, keepdims=True) for part in np.split(blend, ends, axis=1)]
        return shares if several else shares[0]

    @documented
    def predict(self, X: Matrix) -> Array:
        """Return the class with the most weight.

        {takes_targets}

        Returns
        -------
        ndarray of shape (n_targets,) or (n_targets, n_outputs)
            The labels.
        """
        shares = self.predict_proba(X)
        if not isinstance(shares, list):
            return self.classes_[shares.argmax(axis=1)]
        outputs = zip(self.classes_, shares, strict=True)
        return np.column_stack([classes[part.argmax(axis=1)] for classes, part in outputs])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _encode(self, y: Any, X: Matrix) -> Matrix:
        """Return a column of 0 and 1 for each class of each output."""
        y = check_classes(y, X, self)
        if y.shape[1:] == (1,):
            y = column_or_1d(y, warn=True)
        outputs = [_classes_and_codes(column) for column in y.reshape(len(y), -1).T]
        self.classes_: Any = outputs[0][0] if y.ndim == 1 else [each[0] for each in outputs]
        members = [sparse.identity(len(classes), format="csr")[codes] for classes, codes in outputs]
        return sparse.hstack(members, format="csr")


@documented
class SparseConvexRegressor(RegressorMixin, _Predictor):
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

    @documented
    def predict(self, X: Matrix) -> Floats:
        """Return the weights of each target times `y`.

        {takes_targets}

        Returns
        -------
        ndarray of shape (n_targets,) or (n_targets, n_outputs)
            The predictions. A target with no data, or a fitted scale of 0, gets the mean of `y`.
        """
        blend = self._blend(X, "mean of y")
        return blend.clip(self._values.min(axis=0), self._values.max(axis=0))  # Undo rounding.

    def _encode(self, y: Any, X: Matrix) -> Matrix:
        return check_values(y, X, self)


def _classes_and_codes(labels: Array) -> tuple[Array, Array]:
    if labels.dtype == object and not any(isinstance(label, str) for label in labels):
        labels = np.array(labels.tolist())  # Numbers, from a table whose columns differ in type.
    check_classification_targets(labels)
    return np.unique(labels, return_inverse=True)
