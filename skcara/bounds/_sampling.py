"""What the mean of atoms drawn at random achieves, where that can beat Frank-Wolfe's order."""

import math

from skcara._validation.constraints import COUNT, Constraint, is_real
from skcara._validation.docs import documented
from skcara.bounds._terms import checked, in_units_of_eps

_SAMPLED = Constraint(
    lambda p: is_real(p) and (1 < p < 2 or p == math.inf),
    "in (1, 2) or np.inf (for other p, see bounds.nonsmooth and bounds.general)",
)


@documented
def sampling(diameter: float, *, p: float, eps: float, n_features: int | None = None) -> int:
    """Atoms that suffice for 1 < p < 2 or p = ∞, by drawing them at random (Table 1).

    Draw k atoms with the target's exact weights as their odds, and take their mean. For p = ∞, by
    Hoeffding's inequality in each feature, some draw is within `eps` once
    ``k > diameter² log(2 n_features) / (2 eps²)``. For 1 < p < 2 the p-th power of the error is at
    most ``diameter ** p * k ** (1 - p)`` on average, so ``(diameter / eps) ** (p / (p - 1))``
    atoms suffice in any dimension.

    So few atoms exist, but no solver is proved to find them.

    Parameters
    ----------
    {diameter}
    p : float
        The norm of the error, with 1 < p < 2 or p = ∞.
    {accuracy}
    n_features : int, default=None
        The dimension. It is needed only for p = ∞.

    Returns
    -------
    {upper_bound}

    Examples
    --------
    >>> import numpy as np
    >>> from skcara import bounds
    >>> bounds.sampling(1, p=np.inf, eps=0.25, n_features=2000)
    67
    """
    p, size = checked("p", p, _SAMPLED), in_units_of_eps(diameter, eps)
    if p == math.inf:
        if n_features is None:
            raise ValueError("The bound for p=inf depends on the dimension. Pass n_features.")
        return math.floor(size**2 * math.log(2 * checked("n_features", n_features, COUNT)) / 2) + 1
    try:
        return max(math.ceil(size ** (p / (p - 1))), 1)
    except OverflowError:
        raise ValueError(
            f"With p={p!r} so near 1 the bound is above 1e308. Use bounds.nonsmooth."
        ) from None
