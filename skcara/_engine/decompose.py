"""The one door to the solvers, for functions and estimators alike: starts in, warnings out."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from skcara._engine.blocks import Targets, solve
from skcara._hulls import Hull
from skcara._input.options import Options
from skcara._input.warning import warn
from skcara._result import Decomposition, Status


def decompose(
    hull: Hull, targets: Targets, options: Options, tolerances: Sequence[float]
) -> list[Decomposition]:
    """Return a decomposition for each tolerance, in data units, and report what went amiss."""
    check_init(hull, options)
    if not isinstance(options.init, str):
        targets = targets._replace(start=_start_at(options.init, hull, targets))
    descending = sorted(set(tolerances), reverse=True)
    results = dict(zip(descending, solve(hull, targets, options, descending), strict=True))
    # The smallest tolerance is the hardest to meet, so it has all that there is to report.
    _report(results[descending[-1]], options, descending[-1])
    return [results[eps] for eps in tolerances]


def check_init(hull: Hull, options: Options) -> None:
    if isinstance(options.init, str):
        return
    if options.init >= (n_atoms := hull.listed("init").n_atoms):
        raise ValueError(f"init={options.init} is out of range for {n_atoms} atoms.")


def _start_at(atom: int, hull: Hull, targets: Targets) -> sparse.csr_matrix:
    count = targets.X.shape[0]
    entries = np.ones(count), np.full(count, atom), np.arange(count + 1)
    return sparse.csr_matrix(entries, (count, hull.listed("init").n_atoms))


def _report(result: Decomposition, options: Options, eps: float) -> None:
    n_targets = len(result.status)
    counts = np.bincount(result.status, minlength=len(Status))
    if counts[Status.OUTSIDE] and options.on_outside != "ignore":
        message = (
            f"{counts[Status.OUTSIDE]} of {n_targets} targets lie outside the convex hull by more "
            f"than eps={eps:.3g} (by up to {result.lower_bound.max():.3g}), so they can only be "
            "projected. If that is expected, use SparseProjector or project, or set "
            "on_outside='ignore'."
        )
        if options.on_outside == "raise":
            raise ValueError(message)
        warn(message, UserWarning)
    if counts[Status.MAX_STEPS]:
        unfinished = result.status == Status.MAX_STEPS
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
            f"{counts[Status.MAX_STEPS]} of {n_targets} targets stopped before the guarantee for "
            f"eps={eps:.3g} was proved. Their weights are the best found, with errors at most "
            f"{gap:.3g} above the least possible. {remedy}",
            ConvergenceWarning,
        )
