"""From checked rows to archetypes in the data's units: the best of several runs."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.utils import check_random_state

from skcara._archetypes import stages
from skcara._archetypes.alternation import Alternation
from skcara._archetypes.repair import Repairing
from skcara._archetypes.rows import at_unit_length, spread
from skcara._archetypes.sample import Sample
from skcara._archetypes.search import Descent, Limits
from skcara._runtime import progress_bar, single_threaded_blas
from skcara._typing import CSR, Floats, Matrix
from skcara._validation import Options, as_floats, is_finite


def learn(
    X: Matrix, weights: Floats, fixed: Floats, init: Floats | None, given: Any
) -> tuple[Floats, CSR, Descent, bool]:
    """Return the free archetypes, their weights on X, the best descent, and whether it settled.

    `given` is the estimator with the parameters, and `init` is its matrix if it has one.
    """
    count, rng = given.n_archetypes_, check_random_state(given.random_state)
    options = Options(n_jobs=given.n_jobs, fit_scale=given.fit_scale, skips_vanishing_atoms=True)
    limits = Limits(given.max_iter, given.tol, given.max_no_improvement)
    least: dict[str, float] = {}
    with single_threaded_blas, progress_bar(given.verbose, 0, " iterations") as advance:

        def report(stage: str, loss: float) -> None:
            """Show the stage's least loss, since most moves end higher."""
            least[stage] = loss = min(loss, least.get(stage, loss))
            advance(1, f"{stage}, loss {loss * total:.6g}")

        advance(0, "reading the rows")
        sample = Sample.of(X, weights)
        is_repaired = given.robust or not is_finite(sample.rows)
        kind: Any = partial(Repairing, given.robust, count) if is_repaired else Alternation
        problem = kind(sample, fixed, options, report)
        sample, start = problem.sample, given.init if init is None else problem.enter(init)
        total = np.longdouble(sample.unit) ** 2 * weights.sum() if given.verbose else 0
        runs = (stages.run(problem, start, count, limits, rng) for _ in range(given.n_init))
        descent, settled = min(runs, key=lambda run: run[0].model.loss)

    model, free = descent.model, slice(len(fixed), None)
    Z, B = model.archetypes[free], model.weights
    if given.fit_scale:  # The model's weights are on rows at unit length.
        Z, B = at_unit_length(Z), B @ sparse.diags(1 / problem.pool(model).lengths)
        B = sparse.diags(1 / np.ravel(B.sum(axis=1))) @ B
    if init is None:  # The heaviest comes first. With too few distinct rows, archetypes repeat.
        usage = (sample.mass @ model.codes)[free]
        order = np.resize(np.argsort(-usage, kind="stable"), count - len(fixed))
    else:
        order = linear_sum_assignment(cdist(start, Z, "sqeuclidean"))[1]
    Z, B = Z[order], spread(B[order], sample.positions, X.shape[0])
    if not (given.fit_scale or is_repaired):  # From the data themselves, so that zeros stay exact.
        used = np.unique(B.indices)
        Z = as_floats(B[:, used] @ X[used].astype(np.float64))
    elif not given.fit_scale:
        Z = sample.origin + sample.unit * Z
    return Z, B, descent, settled
