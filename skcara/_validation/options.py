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

from skcara._validation.constraints import (
    COUNT,
    EXPONENT,
    FLAG,
    NON_NEGATIVE,
    Constraint,
    is_integer,
    one_of,
    optional,
    word_or,
)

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
    lambda index: is_integer(index) and index >= 0,
    "the index of an atom (the functions also take a matrix of weights)",
)
_N_JOBS = optional(Constraint(lambda n: is_integer(n) and n != 0, "an integer other than 0"))
_VERBOSE = Constraint(
    lambda level: FLAG.holds(level) or (is_integer(level) and level >= 0),
    "True, False or an integer of at least 0",
)
_MEMORY = Constraint(
    lambda memory: isinstance(memory, (str, os.PathLike)) or hasattr(memory, "cache"),
    "None, the path of a folder, or a joblib.Memory",
)


class Option(NamedTuple):
    """A declaration. An array has no constraint here, since it is checked against the data."""

    default: Any
    constraint: Constraint | None
    kind: str
    description: str

    def check(self, name: str, value: Any) -> None:
        if self.constraint and value is not self.default:
            self.constraint.check(name, value)


def _option(default: Any, constraint: Constraint, kind: str, description: str) -> Any:
    return field(
        default=default, metadata={"option": Option(default, constraint, kind, description)}
    )


@dataclass(frozen=True)
class Options:
    """Everything about a solve but its arrays and its tolerance."""

    p: float = _option(
        2,
        EXPONENT,
        "float",
        "The norm in which the error is measured: any number from 1 to ``np.inf``.",
    )
    relative: bool = _option(
        False,
        FLAG,
        "bool",
        "Whether a numeric `eps` is a fraction of the radius, so that one grid suits every `p`.",
    )
    solver: str = _option(
        "fcfw",
        one_of(*_STEPS),
        '{"fcfw", "fw", "afw", "pfw", "nep", "hcgs"}',
        """The Frank-Wolfe variant: fully corrective, plain, away-step, pairwise, nearest extreme
        point, or hybrid smoothing. Each takes every `p`.""",
    )
    step: str = _option(
        "auto",
        one_of("auto", *_STEPS["fw"]),
        '{"auto", "line_search", "closed_loop", "open_loop"}',
        """The step size. ``"auto"`` is the open loop for ``"nep"`` and ``"hcgs"``, and line search
        for the others. ``"fcfw"`` takes only line search, and ``"afw"`` and ``"pfw"`` take no
        open loop.""",
    )
    init: str | int = _option(
        "nearest",
        word_or("nearest", _ATOM_INDEX),
        '"nearest" or int',
        """Where each target starts: at its nearest atom in ℓp, or at the atom with this index. The
        functions also take convex weights to start from, as a matrix of shape (n_targets,
        n_atoms). A domain takes only ``"nearest"``.""",
    )
    max_atoms: int | None = _option(
        None, optional(COUNT), "int", "The most atoms that a target may use."
    )
    max_steps: int | None = _option(
        None,
        optional(COUNT),
        "int",
        """The most steps for a target; each adds an atom and updates the weights. The default is
        100,000, or for ``"fcfw"`` 1,000 + 100 min(n_atoms, n_features + 1).""",
    )
    refine: bool | str = _option(
        False,
        word_or("exact", FLAG),
        'bool or "exact"',
        """Whether to spend more time exchanging atoms, to meet the same guarantee with fewer or,
        where `max_atoms` is in the way, to lower the error. ``"exact"``, for p = 2 and listed
        atoms, searches on until the support is proved the best, up to a limit on the work.""",
    )
    nan_policy: str = _option(
        "raise",
        one_of("raise", "omit"),
        '{"raise", "omit"}',
        """With ``"omit"``, a NaN, masked entry or null in a target is a feature that it lacks, and
        a feature that is NaN in every atom is skipped for all. An atom can have no other gap.
        Infinity is always refused.""",
    )
    fit_scale: bool = _option(
        False,
        FLAG,
        "bool",
        """Whether to fit each target x by c ≥ 0 times a combination, for brightness, shade or other
        units. `eps` is then multiplied by ‖x‖ over the length of the longest atom, so the weights
        do not depend on the size of x. The hull must not hold the origin.""",
    )
    ties: str = _option(
        "any",
        one_of("any", "nearest"),
        '{"any", "nearest"}',
        """Which weights to give where several make the same point. ``"nearest"`` takes those with
        the least weighted sum of squared ℓ2 distances from the target to its atoms: inside the
        hull, the Delaunay simplex. It acts only at ``eps=0`` without `max_atoms`.""",
    )
    on_outside: str = _option(
        "warn",
        one_of("warn", "ignore", "raise"),
        '{"warn", "ignore", "raise"}',
        "What to do, once a call, if targets prove to be farther than `eps` from the hull.",
    )
    certificate: bool = _option(
        False, FLAG, "bool", "Whether to keep the dual vectors that prove the lower bounds."
    )
    history: bool = _option(
        False, FLAG, "bool", "Whether to keep the error, lower bound and cardinality at every step."
    )
    n_jobs: int | None = _option(
        None,
        _N_JOBS,
        "int",
        """The number of threads, or of workers of the active joblib backend. None means 1 outside
        a ``joblib.parallel_config`` context, and -1 means all. Results do not depend on it.""",
    )
    verbose: bool | int = _option(False, _VERBOSE, "bool or int", "Whether to show a progress bar.")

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
            raise ValueError(
                f"step={self.step!r} has no meaning for solver={self.solver!r}, which takes "
                f"{one_of('auto', *steps).description}."
            )
        if self.refine == "exact" and self.p != 2:
            raise ValueError(f"refine='exact' needs p=2; got p={self.p:g}. Use refine=True.")
        object.__setattr__(self, "p", float(self.p))

    @staticmethod
    def among(arguments: Mapping[str, Any], **fixed: Any) -> "Options":
        """Return the options among a function's arguments, or an estimator's attributes."""
        merged = {**_DEFAULTS, **arguments, **fixed}
        values = _in_order(merged)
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
    "eps": Option(
        "auto",
        word_or("auto", NON_NEGATIVE),
        'float or "auto"',
        """The accuracy, in the data's units. ``"auto"`` is 1% of the radius, which is the
        greatest ℓp distance from the atoms' mean to an atom. 0 asks for the exact answer:
        ``error - lower_bound <= 1e-6 * (radius + error)``.""",
    ),
    "feature_weights": Option(
        None,
        None,
        "array-like of shape (n_features,)",
        """A weight s ≥ 0 for each feature, which makes the error (Σ s · abs(r)^p)^(1/p). At p = ∞
        only s > 0 counts. The radius is in the same norm. The functions also take a row of weights
        for each target.""",
    ),
    "allowed": Option(
        None,
        None,
        "boolean array or sparse matrix of shape (n_targets, n_atoms)",
        """The atoms that each target may use. Its distance to the hull, and the proof, are over
        those atoms alone.""",
    ),
    "atoms": Option(
        None,
        None,
        "array-like, DataFrame or estimator",
        """The dictionary. None takes the rows given to `fit`. An estimator is cloned and fitted on
        those rows, and its ``archetypes_``, ``cluster_centers_`` or ``components_`` are used. One
        inside ``FrozenEstimator`` is not fitted again.""",
    ),
    "memory": Option(
        None,
        _MEMORY,
        "str, path or joblib.Memory",
        """A folder in which to cache the fit of an `atoms` estimator, so that a search over the
        coder's own parameters learns the atoms once for each fold. The key is the estimator's class
        and parameters, and all arguments of its `fit`. With ``random_state=None`` the first random
        result is reused. Nothing is ever deleted from the folder.""",
    ),
    "leave_one_out": Option(
        False,
        FLAG,
        "bool",
        "With ``atoms=None``, whether `fit_transform` codes each row by the other rows.",
    ),
    "n_neighbors": Option(
        None,
        optional(COUNT),
        "int",
        """If set, a target may use only its nearest so many atoms, in the estimator's own norm.
        With `fit_scale` they are compared at unit length.""",
    ),
    "fit_intercept": Option(False, FLAG, "bool", "Whether to fit a constant too. It needs p = 2."),
    "sparse_output": Option(
        True, FLAG, "bool", "Whether `transform` returns CSR or a dense array."
    ),
}


def check_options(arguments: Mapping[str, Any]) -> None:
    """Check each argument that is a declared option."""
    for name, value in arguments.items():
        if name in DECLARED:
            DECLARED[name].check(name, value)
