"""What the user must be told about a finished decomposition, once a call."""

from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcara._engine.problem import Problem
from skcara._hulls.radii import stretched_radii
from skcara._objectives import row_norms
from skcara._result import Decomposition
from skcara._runtime.memory import block_budget, working_memory
from skcara._solvers.stopping import EXACT, MAX_ATOMS, MAX_STEPS, OUTSIDE
from skcara._typing import Array, Floats, Ints
from skcara._validation.options import Options
from skcara._validation.warning import warn


def report(problem: Problem, result: Decomposition, options: Options, eps: float) -> None:
    if not np.count_nonzero(result.status):
        return
    if options.must_reach and options.on_outside != "ignore":
        _report_outside(result, _proved_outside(problem, result, options, eps), options, eps)
    if (unfinished := result.status == MAX_STEPS).any():
        _report_unfinished(result, unfinished, options, eps)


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


def _report_outside(result: Decomposition, outside: Array, options: Options, eps: float) -> None:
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


def _report_unfinished(
    result: Decomposition, unfinished: Array, options: Options, eps: float
) -> None:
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


def _proved_outside(problem: Problem, result: Decomposition, options: Options, eps: float) -> Array:
    """A target that met a limit before its projection was proved may still be proved outside."""
    outside = result.status == OUTSIDE
    stopped = np.flatnonzero((result.status == MAX_ATOMS) | (result.status == MAX_STEPS))
    size = max(1, block_budget(working_memory()) // (40 * problem.hull.n_features))
    for start in range(0, len(stopped), size):
        rows = stopped[start : start + size]
        own_eps, radius = _own_eps_and_radius(problem, rows, options, eps)
        limit = own_eps if eps else EXACT * (radius + result.error[rows])
        outside[rows] = result.lower_bound[rows] > limit
    return outside


def _own_eps_and_radius(
    problem: Problem, rows: Ints, options: Options, eps: float
) -> tuple[Floats | float, Floats | float]:
    """Return what gaps, weights and a free scale make of eps and the radius for these targets."""
    hull, p = problem.hull, options.p
    radius = hull.radius(p)
    own_norms = options.nan_policy == "omit" or problem.targets.feature_weights is not None
    if not (own_norms or options.fit_scale):
        return eps, radius
    X, stretch = problem.look_at(rows, options)
    radii = hull.radii(stretch, p)
    own_eps = eps * radii / radius if options.relative and radius else eps
    if not options.fit_scale:
        return own_eps, radii
    scaling, atoms = hull.scaling, hull.listed("fit_scale").rows
    length = row_norms(X * stretch * scaling.stretch, p)
    origin = scaling.enter(np.zeros((1, hull.n_features)))[0]
    longest = scaling.unit * stretched_radii(atoms, origin, stretch, p)
    return own_eps * length / longest, length
