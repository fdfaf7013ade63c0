"""The one door to the solvers, for functions and estimators alike: starts in, warnings out."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from skcara._engine.blocks import solve
from skcara._engine.problem import Problem
from skcara._engine.reading import Targets
from skcara._engine.report import report, report_unproved
from skcara._engine.units import check_blanks, check_units
from skcara._hulls import Hull
from skcara._input.gaps import check_finite
from skcara._input.options import Options
from skcara._result import Decomposition


def decompose(
    problem: Problem, options: Options, tolerances: Sequence[float], doubt_units: bool = True
) -> list[Decomposition]:
    """Return a decomposition for each tolerance, in data units, and report what went amiss."""
    hull, targets = problem.hull, problem.targets
    if not isinstance(options.init, str):
        check_init(hull, options)
        targets = targets._replace(start=_start_at(options.init, hull, targets))
    descending = sorted(set(tolerances), reverse=True) if len(tolerances) > 1 else tolerances
    try:
        results = solve(hull, targets, options, descending)
    except ValueError:
        # The engine meets NaN a block at a time, so look again to say where it all is.
        check_finite(
            targets.X, "X", options.nan_policy if problem.can_omit else None, problem.given
        )
        raise
    # The smallest tolerance is the hardest to meet, so it has all that there is to report.
    if doubt_units and options.fit_scale:
        check_blanks(results[-1])
    elif doubt_units and hull.is_listed:
        check_units(problem, results[-1].lower_bound, options)
    report(problem, results[-1], options, descending[-1])
    if options.refine == "exact":
        report_unproved(results)
    return [results[descending.index(eps)] for eps in tolerances]


def check_init(hull: Hull, options: Options) -> None:
    if isinstance(options.init, str):
        return
    if options.init >= (n_atoms := hull.listed("init").n_atoms):
        raise ValueError(f"init={options.init} is out of range for {n_atoms} atoms.")


def _start_at(atom: int, hull: Hull, targets: Targets) -> sparse.csr_matrix:
    count = targets.X.shape[0]
    entries = np.ones(count), np.full(count, atom), np.arange(count + 1)
    return sparse.csr_matrix(entries, (count, hull.listed("init").n_atoms))
