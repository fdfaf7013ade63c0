"""What the user must be told about a finished decomposition, once a call."""

from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcara._engine.result import Solution
from skcara._result import Decomposition
from skcara._solvers.stopping import MAX_STEPS
from skcara._typing import Array
from skcara._validation.options import Options
from skcara._validation.warning import warn


def report(solution: Solution, options: Options, eps: float) -> None:
    if not np.count_nonzero(solution.status):
        return
    if solution.outside is not None:
        _report_outside(solution, solution.outside, options, eps)
    if (unfinished := solution.status == MAX_STEPS).any():
        _report_unfinished(solution, unfinished, options, eps)


def report_unproved(results: Sequence[Decomposition]) -> None:
    """Count the targets that refine="exact" left without a proof, at any tolerance."""
    left = np.any([~np.asarray(r.minimal) & (r.status < MAX_STEPS) for r in results], axis=0)
    if left.any():
        warn(
            f"{left.sum()} of {len(left)} targets reached the work limit of refine='exact', or "
            "have a rival support that only rounding sets apart. They keep the best weights found, "
            "and minimal is False for them. A larger eps, a lower max_atoms or fewer atoms to "
            "choose from make the search shorter.",
            ConvergenceWarning,
        )


def _report_outside(result: Solution, outside: Array, options: Options, eps: float) -> None:
    if not outside.any():
        return
    message = (
        f"{outside.sum()} of {len(outside)} targets lie outside the convex hull by more than "
        f"eps={eps:.3g} (by up to {result.lower_bound[outside].max():.3g}), so they can only be "
        "projected. If that is expected, use SparseProjector or project, or set "
        "on_outside='ignore'."
    )
    if options.on_outside == "raise":
        raise ValueError(message)
    warn(message, UserWarning)


def _report_unfinished(result: Solution, unfinished: Array, options: Options, eps: float) -> None:
    gap = (result.error - result.lower_bound)[unfinished].max()
    if options.solver != "fcfw":
        remedy = "Raise max_steps or eps, or use solver='fcfw'."
    elif result.n_steps[unfinished].max() == options.max_steps:
        remedy = "Raise max_steps or eps."
    else:
        remedy = (
            "Either max_steps ran out, or float64 cannot resolve this eps on these data. "
            "Raise eps, or bring the features to similar scales."
        )
    warn(
        f"{unfinished.sum()} of {len(unfinished)} targets stopped before the guarantee for "
        f"eps={eps:.3g} was proved. Their weights are the best found, with errors at most "
        f"{gap:.3g} above the least possible. {remedy}",
        ConvergenceWarning,
    )
