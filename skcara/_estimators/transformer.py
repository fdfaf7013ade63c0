"""The base of the transformers, whose output is the weights."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from sklearn import get_config
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skcara._engine import Problem, errors
from skcara._estimators.base import AtomModel
from skcara._runtime import require_memory
from skcara._typing import Array, Floats, Matrix
from skcara._validation import FLAG, check_matrix, check_sample_weight, documented
from skcara._validation.labels import check_same_atoms, feature_labels


class ConvexCoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, AtomModel):
    """The methods that the two coders and `ArchetypalAnalysis` share once they have atoms."""

    __metadata_request__score: ClassVar = {"sample_weight": True}

    @documented
    def transform(self, X: Matrix) -> Matrix:
        """Return the convex weights of each target.

        {takes_targets}

        Returns
        -------
        sparse matrix or ndarray of shape (n_targets, n_atoms)
            Non-negative rows that sum to 1, in float32 if `X` is and otherwise in float64.
            The row of a target with no data is empty.
        """
        return self._weights(self._pose(X))

    def inverse_transform(self, W: Matrix) -> Matrix:
        """Return the points that weights stand for.

        Parameters
        ----------
        W : array-like or sparse matrix of shape (n_targets, n_atoms)
            The weights.

        Returns
        -------
        ndarray or sparse matrix of shape (n_targets, n_features)
            The weights times the atoms, which is sparse only if both are. It fills in the
            targets' missing values, and leaves out any fitted scale.
        """
        check_is_fitted(self)
        if (labels := feature_labels(W)) is not None:
            names = self.get_feature_names_out()
            # The user may have renamed atoms that were only numbered.
            check_same_atoms(W, "W", names if set(names) == set(labels) else self._atom_names)
        W, count = check_matrix(W, "W"), self._n_features_out
        if W.shape[1] != count:
            raise ValueError(f"W has {W.shape[1]} columns, but there are {count} atoms.")
        return W @ self._atoms

    @documented
    def score(self, X: Matrix, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the mean squared ℓ2 error, whatever `p` is, so that scores compare.

        {takes_targets}
        {ignored_y}
        sample_weight : array-like of shape (n_targets,), default=None
            How much each target counts. Metadata routing passes it by default.

        Returns
        -------
        float
            Minus the mean over the targets of the squared ℓ2 distance to their combinations,
            with any feature weights and scale. Missing values and targets with no data are
            left out.
        """
        problem = self._pose(X)
        result = self._decompose(problem)
        squared = errors(result, problem.targets.X, 2.0, self._feature_weights) ** 2
        return -mean_over_targets(squared, sample_weight, X)

    @documented
    def score_samples(self, X: Matrix) -> Floats:
        """Return minus the ℓp error of each target.

        {takes_targets}

        Returns
        -------
        ndarray of shape (n_targets,)
            Lower for targets that the atoms explain less well, and NaN for one with no data.
        """
        return -self.decompose(X).error

    def rename(self, names: Any) -> Any:
        """Name the archetypes or atoms, in every output, table and plot, until the next `fit`.

        Later steps of a pipeline that were fitted on named columns must then be fitted again.

        Parameters
        ----------
        names : sequence of str, or dict
            A different name for each, in order. A dict maps present names or positions to new ones.

        Returns
        -------
        self
            The estimator.
        """
        check_is_fitted(self)
        count, given = self._n_features_out, names
        if isinstance(names, Mapping):
            present = list(range(count) if self._atom_names is None else self._atom_names)
            if unknown := [key for key in names if key not in [*present, *range(count)]]:
                raise ValueError(f"names has the key {unknown[0]!r}, which is none of {present}.")
            placed = {} if all(key in present for key in names) else names
            names = [names.get(old, placed.get(at, str(old))) for at, old in enumerate(present)]
        names = [] if isinstance(names, (str, set)) or not np.iterable(names) else list(names)
        are_text = all(isinstance(name, str) and name != "all" for name in names)
        if not (are_text and len(names) == len(set(names)) == count):
            raise ValueError(
                f"names must be a list of {count} different strings, and not 'all', which describe "
                f"uses for all rows; got names={given!r}."
            )
        self._atom_names = np.array([*map(str, names)], object)
        self._atom_names.flags.writeable = False  # Every result shares them.
        return self

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the name of each column of the weights.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Only checked against the names seen in `fit`.

        Returns
        -------
        ndarray of str
            The names from `rename`, or from the atoms' index if it holds distinct strings, and
            otherwise the lower-case class name followed by 0, 1, and so on.
        """
        numbered = super().get_feature_names_out(input_features)
        names = self._atom_names
        if names is None or not all(isinstance(name, str) for name in names):
            return numbered
        return names.astype(object) if len(set(names)) == len(numbered) else numbered

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self._atoms.shape[0]

    def _weights(self, problem: Problem, checks: bool = True) -> Matrix:
        X = problem.targets.X
        self._check_output(X.shape[0])
        weights = self._decompose(problem, checks, float32=X.dtype.type is np.float32).weights
        return weights if self.sparse_output else weights.toarray()

    def _check_output(self, n_targets: int) -> None:
        """Refuse an output that cannot be given, before any work is done for it."""
        FLAG.check("sparse_output", self.sparse_output)
        configured = getattr(self, "_sklearn_output_config", {})
        container = configured.get("transform", get_config()["transform_output"])
        if self.sparse_output and container != "default":
            raise ValueError(
                f"{container.capitalize()} output does not support sparse data. Set "
                f"sparse_output=False on {type(self).__name__}, or call its "
                "set_output(transform='default')."
            )
        if not self.sparse_output:
            what = f"Dense weights for {n_targets:,} targets and {self._n_features_out:,} atoms"
            require_memory(8 * n_targets * self._n_features_out, what, "Set sparse_output=True.")


def mean_over_targets(values: Floats, sample_weight: Any, X: Matrix) -> float:
    """Return the weighted mean of a value for each row of `X`. NaN marks a row with no data."""
    weights = check_sample_weight(sample_weight, X)
    if not (counted := ~np.isnan(values) & (weights > 0)).any():
        return np.nan
    return float(np.average(values[counted], weights=weights[counted] / weights.max()))
