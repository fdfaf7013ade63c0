"""
Frank-Wolfe against sampling and mirror descent
===============================================

Two earlier methods prove the approximate Carathéodory theorem: Maurey's sampling, and mirror
descent on the dual problem. Here they run beside Frank-Wolfe on the plot of error against
cardinality, the number of atoms used, from Combettes and Pokutta (arXiv:1911.04415, section 8.1).
"""

# %%
# The instances
# -------------
# 501 random atoms in 500 dimensions. One target mixes all of them, and the other only 25.
import matplotlib.pyplot as plt
import numpy as np

from skcara import approximate

p, eps, n_steps = 3, 0.02, 2000
rng = np.random.default_rng(0)
V = rng.random((501, 500))


def random_weights(cardinality):
    weights = np.zeros(len(V))
    weights[rng.choice(len(V), cardinality, replace=False)] = rng.random(cardinality)
    return weights / weights.sum()


# %%
# The baselines
# -------------
# Both return a list of atoms, to be averaged. Maurey's method draws them from exact weights, so
# it needs the exact problem solved first, and here it is given those weights.
def maurey_sampling(exact_weights):
    return rng.choice(len(V), size=n_steps, p=exact_weights)


# %%
# Mirror descent seeks the ``u`` in the unit ℓq ball, with 1/p + 1/q = 1, that maximises
# ``min_v <u, v - target>``. The atom that attains the minimum gives a supergradient. The mirror
# map is half the squared ℓq norm, and the step is the constant one that suits ``n_steps``.
def mirror_descent(target):
    rate = 1 / (np.linalg.norm(V - target, p, axis=1).max() * np.sqrt((p - 1) * n_steps))
    u, total, chosen = np.zeros_like(target), np.zeros_like(target), []
    for _ in range(n_steps):
        chosen.append(np.argmin(V @ u))
        total += rate * (V[chosen[-1]] - target)
        norm = np.linalg.norm(total, p)
        u = min(norm, 1) * np.sign(total) * np.abs(total / norm) ** (p - 1)
    return np.array(chosen)


def running_average(chosen, target):
    """Return the cardinality and the error of the mean of each prefix of the chosen atoms."""
    is_new = np.zeros(len(chosen), dtype=bool)
    is_new[np.unique(chosen, return_index=True)[1]] = True
    means = np.cumsum(V[chosen], axis=0) / np.arange(1, len(chosen) + 1)[:, None]
    return np.cumsum(is_new), np.linalg.norm(means - target, p, axis=1)


# %%
# The comparison
# --------------
# Mirror descent picks the same atoms as Frank-Wolfe would if it gave them equal weights, with no
# line search. Neither wins everywhere. The fully corrective method, the default, reaches
# each accuracy with the fewest atoms.
fig, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
for ax, cardinality in zip(axes, [501, 25], strict=True):
    weights = random_weights(cardinality)
    target = weights @ V
    ax.plot(*running_average(maurey_sampling(weights), target), ":", label="Maurey sampling")
    ax.plot(*running_average(mirror_descent(target), target), "--", label="mirror descent")
    for solver, label in [("fw", "Frank-Wolfe"), ("fcfw", "fully corrective Frank-Wolfe")]:
        history = approximate(target, V, p=p, eps=eps, solver=solver, history=True).history[0]
        ax.plot(history["cardinality"], history["error"], label=label)
    ax.set(title=f"A target made of {cardinality} atoms", xlabel="atoms used", yscale="log")

axes[0].set(ylabel=f"ℓ{p} error", ylim=(eps, None))
axes[0].legend()
plt.show()
