"""The weights, summed by class."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import ClassifierMixin
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from skcara._estimators.predictor import Predictor
from skcara._typing import Array, Matrix
from skcara._validation.docs import documented
from skcara._validation.measured import check_classes


@documented
class SparseConvexClassifier(ClassifierMixin, Predictor):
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

    def fit(self, X: Matrix, y: Any) -> "SparseConvexClassifier":
        """Keep the training rows as atoms. No target is solved for yet.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The training rows.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Their classes.

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._afresh():
            self._fit(X, y)
        return self

    def predict_proba(self, X: Matrix) -> Any:
        """Return the weights of each target, summed by class.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_targets, n_features)
            The targets.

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

    def predict(self, X: Matrix) -> Array:
        """Return the class with the most weight.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_targets, n_features)
            The targets.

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


def _classes_and_codes(labels: Array) -> tuple[Array, Array]:
    if labels.dtype == object and not any(isinstance(label, str) for label in labels):
        labels = np.array(labels.tolist())  # Numbers, from a table whose columns differ in type.
    check_classification_targets(labels)
    return np.unique(labels, return_inverse=True)
