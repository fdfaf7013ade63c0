"""
How many atoms an accuracy takes
================================

In general, accuracy ε takes of the order of 1/ε² atoms. On a ball it takes at most 1/ε, and for
a target in the interior only log(1/ε). Frank-Wolfe is not told which case it is in: the same
closed-loop steps run in all three panels, beside the bound from :mod:`skcara.bounds` for each.
"""

# %%
# Count the atoms
# ---------------
# One run holds the answer for every ε: the atoms of the first iterate with an error within ε.
import matplotlib.pyplot as plt
import numpy as np

from skcara import approximate, bounds
from skcara.domains import LpBall, Simplex


def measure(target, domain, accuracies):
    result = approximate(
        target, domain, eps=accuracies.min(), solver="fw", step="closed_loop", history=True
    )
    history = result.history[0]
    return [history["cardinality"][np.argmax(history["error"] <= eps)] for eps in accuracies]


def draw(ax, title, accuracies, measured, bound):
    ax.plot(1 / accuracies, [bound(eps) for eps in accuracies], "k--", label="upper bound")
    ax.plot(1 / accuracies, measured, "o-", markersize=4, label="Frank-Wolfe")
    ax.set(title=title, xlabel="1 / ε", ylabel="atoms used", xscale="log", yscale="log")
    ax.minorticks_off()


# %%
# Three regimes
# -------------
# The centre of a large simplex is the hard case: k vertices leave an error of about 1/√k, whatever
# the method. A target just under the surface of a ball needs fewer, because the surface is
# curved. For a target well inside, each step cuts the error by a constant factor.
rng = np.random.default_rng(0)
fig, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")

accuracies = np.geomspace(0.5, 0.04, 12)
simplex = Simplex(2000)
measured = measure(np.full(2000, 1 / 2000), simplex, accuracies)
draw(
    axes[0],
    "Any set: 1 / ε²\n(centre of a simplex)",
    accuracies,
    measured,
    lambda eps: bounds.general(simplex.diameter(2), eps=eps),
)

# This ball holds the ℓ2 ball of radius `inner`. Its strong convexity in ℓ2 is inner / 4.
ball, inner = LpBall(50, q=1.5), 50 ** (1 / 2 - 1 / 1.5)
surface = ball.oracle(rng.normal(size=(1, 50)))[0]
accuracies = np.geomspace(0.3, 1e-3, 12)
draw(
    axes[1],
    "Strongly convex set: at most 1 / ε\n(under the surface of a ball)",
    accuracies,
    measure(0.999 * surface, ball, accuracies),
    lambda eps: bounds.strongly_convex(2, alpha=inner / 4, eps=eps),
)

accuracies = np.geomspace(0.3, 1e-8, 12)
draw(
    axes[2],
    "Interior target: log(1 / ε)\n(half way to the surface of a ball)",
    accuracies,
    measure(0.5 * surface, ball, accuracies),
    lambda eps: bounds.interior(2, margin=inner / 2, eps=eps),
)

axes[0].set_xticks([2, 5, 10, 20], labels=["2", "5", "10", "20"])
axes[0].legend()
plt.show()
