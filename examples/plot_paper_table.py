"""
Four solvers on dense and sparse targets
========================================

How many atoms does each solver need to come within 0.02 of a target in the hull of 501 random
points in 500 dimensions? This repeats Table 3 and Figure 1 of Combettes and Pokutta
(arXiv:1911.04415). Their draw is not ours, so medians over five seeded targets stand beside the
published figures.
"""

# %%
# The problem
# -----------
# The atoms are uniform in the unit cube. A dense target blends all of them, and a sparse one 25.
import matplotlib.pyplot as plt
import numpy as np

from skcara import approximate

EPS, NORMS, SIZES, SEEDS = 0.02, (2, 3, 7), (501, 25), range(1, 6)
SOLVERS = ("fw", "nep", "afw", "fcfw")
PUBLISHED = {
    (501, 2): (470, 496, 453, 368),
    (25, 2): (43, 25, 26, 25),
    (501, 3): (417, 413, 388, 275),
    (25, 3): (42, 29, 25, 22),
    (501, 7): (349, 325, 294, 175),
    (25, 7): (49, 40, 28, 22),
}

atoms = np.random.default_rng(0).random((501, 500))


def blend(size, seed):
    rng = np.random.default_rng(seed)
    weights = rng.random(size)
    return weights / weights.sum() @ atoms[rng.choice(len(atoms), size, replace=False)]


targets = np.array([blend(size, seed) for size in SIZES for seed in SEEDS])
rows = {size: slice(i * len(SEEDS), (i + 1) * len(SEEDS)) for i, size in enumerate(SIZES)}

# %%
# The table
# ---------
# Every run starts at the first atom. A solver stops at its first iterate within ``eps``, so the
# cardinality of its answer is the one to report.
results = {
    (solver, p): approximate(targets, atoms, p=p, eps=EPS, solver=solver, init=0, history=True)
    for solver in SOLVERS
    for p in NORMS
}

print(f"Atoms for an error of {EPS}: median (published)")
print("target   p" + "".join(f"{solver:>12}" for solver in SOLVERS))
for (size, p), published in PUBLISHED.items():
    medians = [np.median(results[solver, p].cardinality[rows[size]]) for solver in SOLVERS]
    cells = [f"{ours:.0f} ({theirs})" for ours, theirs in zip(medians, published, strict=True)]
    print(f"{size:6} {p:3}" + "".join(f"{cell:>12}" for cell in cells))

# %%
# The way there
# -------------
# Each curve follows the iterates for the first seed. It runs straight down where a solver only
# reweights the atoms that it has, and turns left where it drops one.
fig, axes = plt.subplots(3, 2, figsize=(9, 8.5), layout="constrained")
for ax, (size, p) in zip(axes.flat, PUBLISHED, strict=True):
    for solver in SOLVERS:
        history = results[solver, p].history[rows[size].start]
        ax.semilogy(history["cardinality"], history["error"], label=solver)
    ax.axhline(EPS, color="0.5", linestyle=":", label=f"ε = {EPS}")
    ax.set(title=f"Target of {size} atoms, p = {p}", xlabel="cardinality", ylabel=f"ℓ{p} error")
    ax.set_ylim(bottom=EPS / 2)
axes[0, 0].legend()
plt.show()
