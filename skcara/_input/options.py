"""The user's choices, checked once at the door."""

import math
from dataclasses import dataclass

from skcara._input.constraints import (
    COUNT,
    EXPONENT,
    FLAG,
    NON_NEGATIVE,
    Constraint,
    is_integer,
    one_of,
    optional,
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

EPS = Constraint(
    lambda eps: eps == "auto" if isinstance(eps, str) else NON_NEGATIVE.holds(eps),
    f"'auto' or {NON_NEGATIVE.description}",
)
N_JOBS = optional(Constraint(lambda n: is_integer(n) and n != 0, "an integer other than 0"))
VERBOSE = Constraint(
    lambda level: FLAG.holds(level) or (is_integer(level) and level >= 0),
    "True, False or an integer of at least 0",
)
_CONSTRAINTS = {
    "p": EXPONENT,
    "solver": one_of(*_STEPS),
    "step": one_of("auto", *_STEPS["fw"]),
    "init": Constraint(
        lambda init: init == "nearest" if isinstance(init, str) else is_integer(init) and init >= 0,
        "'nearest' or the index of an atom (the functions also take a matrix of weights)",
    ),
    "max_atoms": optional(COUNT),
    "max_steps": optional(COUNT),
    "refine": Constraint(
        lambda refine: refine == "exact" if isinstance(refine, str) else FLAG.holds(refine),
        "True, False or 'exact'",
    ),
    "nan_policy": one_of("raise", "omit"),
    "fit_scale": FLAG,
    "ties": one_of("any", "nearest"),
    "relative": FLAG,
    "must_reach": FLAG,
    "on_outside": one_of("warn", "ignore", "raise"),
    "certificate": FLAG,
    "history": FLAG,
    "n_jobs": N_JOBS,
    "verbose": VERBOSE,
}


@dataclass(frozen=True)
class Options:
    """Everything about a solve but its arrays and its tolerance.

    `must_reach` selects the approximator's guarantee, error ≤ eps, over the projector's.
    `relative` says that the tolerances were given as shares of the radius.
    `float32` rounds the finished weights.
    """

    p: float = 2.0
    solver: str = "fcfw"
    step: str = "auto"
    init: str | int = "nearest"
    max_atoms: int | None = None
    max_steps: int | None = None
    refine: bool | str = False
    nan_policy: str = "raise"
    fit_scale: bool = False
    ties: str = "any"
    relative: bool = False
    must_reach: bool = False
    on_outside: str = "warn"
    certificate: bool = False
    history: bool = False
    float32: bool = False
    n_jobs: int | None = None
    verbose: bool | int = False

    def __post_init__(self) -> None:
        for name, constraint in _CONSTRAINTS.items():
            constraint.check(name, getattr(self, name))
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

    @property
    def smooth(self) -> bool:
        """Whether ½‖·‖p² is smooth, which also selects the projector's guarantee."""
        return 2 <= self.p < math.inf

    @property
    def fixed_smoothing(self) -> bool:
        """Whether the solver works on a Moreau envelope whose β is set by eps."""
        return not self.smooth and self.solver not in ("fcfw", "hcgs")

    def tolerance(self, eps: float | str, relative: bool, radius: float) -> float:
        """Return `eps` in the data's units."""
        EPS.check("eps", eps)
        FLAG.check("relative", relative)
        if isinstance(eps, str):
            return _AUTO_EPS * radius
        if eps == 0 and self.fixed_smoothing:
            raise ValueError(
                f"solver={self.solver!r} at p={self.p:g} smooths the norm by an amount in "
                "proportion to eps, so it needs eps > 0. Use solver='fcfw' for the exact answer."
            )
        return float(eps) * radius if relative else float(eps)
