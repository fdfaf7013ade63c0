"""What the classifier and the regressor share: training rows as atoms, and values to blend."""

from typing import Any

import numpy as np
from scipy import sparse

from skcara._engine.neighbors import among_neighbors
from skcara._engine.problem import Problem
from skcara._engine.run import decompose
from skcara._estimators.dictionary_model import DictionaryModel, complete_rows
from skcara._result import Status
from skcara._typing import Floats, Matrix
from skcara._validation.gaps import located
from skcara._validation.labels import row_names
from skcara._validation.options import DECLARED
from skcara._validation.warning import warn


class Predictor(DictionaryModel):
    """A subclass turns `y` into a row of values for each training row."""

    n_neighbors: int | None
    _fitted_in_private = (*DictionaryModel._fitted_in_private, "_values", "_prior")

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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _encode(self, y: Any, X: Matrix) -> Matrix:
        raise NotImplementedError

    def _fit(self, X: Matrix, y: Any) -> None:
        rows = self._check_training_rows(X)
        values = self._encode(y, X)
        kept = complete_rows(rows, X, "serve as atoms")
        self._take_rows(rows, X, kept)
        self._values = values if kept is None else values[kept]
        self._prior = np.asarray(values.mean(axis=0)).reshape(values.shape[1:])

    def _pose(self, X: Matrix, allowed: Matrix = None) -> Problem:
        problem = super()._pose(X, allowed)
        if self.n_neighbors is None:
            return problem
        DECLARED["n_neighbors"].check("n_neighbors", self.n_neighbors)
        return among_neighbors(problem, self._options(), self.n_neighbors)

    def _blend(self, X: Matrix, prior: str) -> Floats:
        """Return the weights times the values. `prior` names what a target with no data gets."""
        problem, options = self._pose(X), self._options()
        # Blank targets under a free scale get the one warning below.
        (result,) = decompose(problem, options, [self.eps_], check_inputs=not options.fit_scale)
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
