"""Every option, declared once with its default, its check and its description.

The functions and estimators repeat only names and defaults, in their signatures. Their checks,
their docstrings and the `Options` that they hand to the engine all follow from this file.
"""

import functools
import math
import operator
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

from skcara._validation import constraints
from skcara._validation.constraints import COUNT, FLAG, WHOLE, Constraint, one_of, optional

# The step sizes that have a meaning for each solver. The first is its default.
_STEPS = {
    "fcfw": ("line_search",),
    "fw": ("line_search", "closed_loop", "open_loop"),
    "afw": ("line_search", "closed_loop"),
    "pfw": ("line_search", "closed_loop"),
    "nep": ("open_loop", "line_search", "closed_loop"),
    "hcgs": ("open_loop", "line_search", "closed_loop"),
}
# eps="auto", as a fraction of the radius.
_AUTO_EPS = 0.01

_ATOM_INDEX = Constraint(
    WHOLE.holds, "the index of an atom (the functions also take a matrix of weights)"
)
_N_JOBS = Constraint(lambda n: constraints.is_integer(n) and n != 0, "an integer other than 0")
_VERBOSE = Constraint(
    lambda level: FLAG.holds(level) or WHOLE.holds(level), f"True, False or {WHOLE.description}"
)
_MEMORY = Constraint(
    lambda memory: isinstance(memory, (str, os.PathLike)) or hasattr(memory, "cache"),
    "None, the path of a folder, or a joblib.Memory",
)


class Option(NamedTuple):
    """A declaration. An array has no constraint here, since it is checked against the data."""

    default: Any
    constraint: Constraint | None = None

    def check(self, name: str, value: Any) -> None:
        if self.constraint and value is not self.default:
            self.constraint.check(name, value)


def _option(default: Any, constraint: Constraint) -> Any:
    return field(default=default, metadata={"option": Option(default, constraint)})


@dataclass(frozen=True)
class Options:
    """Everything about a solve but its arrays and its tolerance."""

    p: float = _option(2, constraints.EXPONENT)
    relative: bool = _option(False, FLAG)
    solver: str = _option("fcfw", one_of(*_STEPS))
    step: str = _option("auto", one_of("auto", *_STEPS["fw"]))
    init: str | int = _option("nearest", constraints.word_or("nearest", _ATOM_INDEX))
    max_atoms: int | None = _option(None, optional(COUNT))
    max_steps: int | None = _option(None, optional(COUNT))
    refine: bool | str = _option(False, constraints.word_or("exact", FLAG))
    nan_policy: str = _option("raise", one_of("raise", "omit"))
    fit_scale: bool = _option(False, FLAG)
    ties: str = _option("any", one_of("any", "nearest"))
    on_outside: str = _option("warn", one_of("warn", "ignore", "raise"))
    certificate: bool = _option(False, FLAG)
    history: bool = _option(False, FLAG)
    n_jobs: int | None = _option(None, optional(_N_JOBS))
    verbose: bool | int = _option(False, _VERBOSE)

    must_reach: bool = False  # The approximator's guarantee, error ≤ eps, not the projector's.
    float32: bool = False  # Round the finished weights.
    # Under fit_scale, leave out an atom that is 0 on all of a target's features, and do not refuse
    # it. This is for atoms that are being learned, which the user cannot drop.
    skips_vanishing_atoms: bool = False

    def __post_init__(self) -> None:
        check_options(vars(self))
        steps = _STEPS[self.solver]
        if self.step == "auto":
            object.__setattr__(self, "step", steps[0])
        elif self.step not in steps:
            found = f"step={self.step!r} has no meaning for solver={self.solver!r}"
            raise ValueError(f"{found}, which takes {one_of('auto', *steps).description}.")
        if self.refine == "exact" and self.p != 2:
            raise ValueError(f"refine='exact' needs p=2; got p={self.p:g}. Use refine=True.")
        object.__setattr__(self, "p", float(self.p))

    @staticmethod
    def among(arguments: Mapping[str, Any], **fixed: Any) -> "Options":
        """Return the options among a function's arguments, or an estimator's attributes."""
        values = _in_order(merged := {**_DEFAULTS, **arguments, **fixed})
        try:
            return _cached_options(isinstance(merged.get("eps"), str), *values)
        except TypeError:  # A list or an array, which the checks will name.
            return _cached_options.__wrapped__(False, *values)

    @property
    def smooth(self) -> bool:
        """Whether ½‖·‖p² is smooth, which also selects the projector's guarantee."""
        return 2 <= self.p < math.inf

    @property
    def fixed_smoothing(self) -> bool:
        """Whether the solver works on a Moreau envelope whose β is set by eps."""
        return not self.smooth and self.solver not in ("fcfw", "hcgs")

    def tolerance(self, eps: float | str, radius: float) -> float:
        """Return `eps` in the data's units."""
        if isinstance(eps, str):
            return _AUTO_EPS * radius
        self.check_eps(eps)
        return float(eps) * radius if self.relative else float(eps)

    def check_eps(self, eps: float | str) -> None:
        if eps == 0 and self.fixed_smoothing:
            raise ValueError(
                f"solver={self.solver!r} at p={self.p:g} smooths the norm by an amount in "
                "proportion to eps, so it needs eps > 0. Use solver='fcfw' for the exact answer."
            )


_FIELDS = {each.name: each.metadata["option"] for each in fields(Options) if each.metadata}
_DEFAULTS = {each.name: each.default for each in fields(Options)}
_in_order = operator.itemgetter(*_DEFAULTS)


# Checking takes as long as solving for one target, and most calls repeat their options.
@functools.lru_cache(typed=True)
def _cached_options(auto_eps: bool, *values: Any) -> Options:
    options = Options(*values)
    return replace(options, relative=True) if auto_eps else options


# The other options never reach the engine.
DECLARED: dict[str, Option] = _FIELDS | {
    "eps": Option("auto", constraints.word_or("auto", constraints.NON_NEGATIVE)),
    "feature_weights": Option(None),
    "allowed": Option(None),
    "atoms": Option(None),
    "memory": Option(None, _MEMORY),
    "leave_one_out": Option(False, FLAG),
    "n_neighbors": Option(None, optional(COUNT)),
    "fit_intercept": Option(False, FLAG),
    "sparse_output": Option(True, FLAG),
}


def check_options(arguments: Mapping[str, Any]) -> None:
    """Check each argument that is a declared option."""
    for name, value in arguments.items():
        if name in DECLARED:
            DECLARED[name].check(name, value)


# `documented` adds each default, from the signature.
DESCRIPTIONS = """
p : float
    The error's ℓp norm, from 1 to ``np.inf``.
relative : bool
    Whether `eps` is a fraction of the radius, so one grid suits every `p`.
solver : {"fcfw", "fw", "afw", "pfw", "nep", "hcgs"}
    The Frank-Wolfe variant: fully corrective, plain, away-step, pairwise, nearest extreme point, or
    hybrid smoothing. Each works with every `p`.
step : {"auto", "line_search", "closed_loop", "open_loop"}
    The step size rule. ``"auto"`` is ``"open_loop"`` for ``"nep"`` and ``"hcgs"``, and
    ``"line_search"`` for the others. ``"fcfw"`` accepts only ``"line_search"``, and ``"afw"`` and
    ``"pfw"`` do not accept ``"open_loop"``.
init : "nearest" or int
    Where each target starts: at its nearest atom in ℓp, or at the atom with this index. The
    functions also take convex weights to start from, as a matrix of shape (n_targets, n_atoms). A
    domain accepts only ``"nearest"``.
max_atoms : int
    The most atoms that a target may use.
max_steps : int
    The most steps for a target; each adds an atom and updates the weights. The default is 100,000,
    or for ``"fcfw"`` 1,000 + 100 min(n_atoms, n_features + 1).
refine : bool or "exact"
    Whether to spend more time exchanging atoms, to meet the same guarantee with fewer atoms. If
    `max_atoms` prevents the guarantee, this lowers the error instead. ``"exact"`` searches until
    the support is proved optimal or a work limit is reached. It needs p = 2 and a matrix of atoms.
nan_policy : {"raise", "omit"}
    What to do with missing values (NaN, masked entries or nulls). ``"omit"`` fits each target on
    the features that it has. An atom may have a missing value only in a feature that is missing in
    every atom, and that feature is ignored. Infinity is always an error.
fit_scale : bool
    Whether to fit each target x by a convex combination times a factor c ≥ 0, which absorbs
    differences in brightness or units. `eps` is then multiplied by ‖x‖ divided by the norm of the
    longest atom, so scaling x does not change its weights. The hull must not contain the origin.
ties : {"any", "nearest"}
    Which weights to return if several give the same point. ``"nearest"`` minimises the weighted sum
    of squared ℓ2 distances from the target to its atoms, which inside the hull gives the Delaunay
    simplex. It applies only at ``eps=0`` without `max_atoms`.
on_outside : {"warn", "ignore", "raise"}
    What to do, once per call, if some targets are farther than `eps` from the hull.
certificate : bool
    Whether to keep the dual vectors that prove the lower bounds.
history : bool
    Whether to keep the error, lower bound and cardinality at every step.
n_jobs : int
    The number of threads, or of workers of the active joblib backend. None means 1 outside a
    ``joblib.parallel_config`` context, and -1 means all. Results do not depend on it.
verbose : bool or int
    Whether to show a progress bar.
eps : float or "auto"
    The accuracy, in the data's units. ``"auto"`` is 1% of the radius, which is the greatest ℓp
    distance from the atoms' mean to an atom. 0 asks for the exact answer:
    ``error - lower_bound <= 1e-6 * (radius + error)``.
feature_weights : array-like of shape (n_features,)
    A weight s ≥ 0 for each feature. The error of a residual r is then (Σ s · abs(r)^p)^(1/p), and
    the radius is measured in the same norm. At p = ∞ it matters only whether s is 0. The functions
    also take a row of weights for each target.
allowed : boolean array or sparse matrix of shape (n_targets, n_atoms)
    The atoms that each target may use. Its distance and lower bound then refer to the hull of those
    atoms.
atoms : array-like, DataFrame or estimator
    The atoms. None takes the rows given to `fit`. An estimator is cloned and fitted on those rows,
    and its ``archetypes_``, ``cluster_centers_`` or ``components_`` are used. One inside
    ``FrozenEstimator`` is not fitted again.
memory : str, path or joblib.Memory
    A folder in which to cache the fit of an `atoms` estimator, so that a search over the coder's
    own parameters learns the atoms once for each fold. The key is the estimator's class name and
    parameters, and all arguments of its `fit`. So ``random_state=None`` reuses the first result, as
    does a class whose code has changed. The folder must be writable, and the estimator must pickle.
    The folder can grow without limit. An upgrade may clear it.
leave_one_out : bool
    With ``atoms=None``, whether `fit_transform` codes each row by the other rows.
n_neighbors : int
    If set, a target may use only this many of its nearest atoms, in the estimator's norm. With
    `fit_scale`, targets and atoms are scaled to unit length to find them.
fit_intercept : bool
    Whether to fit an intercept. It needs p = 2.
sparse_output : bool
    Whether `transform` returns CSR or a dense array.
"""
