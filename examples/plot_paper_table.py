"""
Four solvers on dense and sparse targets
========================================

How many atoms does each solver need to come within 0.02 of a target in the hull of 501 random
points in 500 dimensions? This repeats Table 3 and Figure 1 of Combettes and Pokutta
(arXiv:1911.04415). Their random data are not ours, so the table shows medians over four seeded
targets beside the published figures.
"""

# %%
# The problem
# -----------
# The atoms are uniform in the unit cube. A dense target blends all of them, and a sparse one 25.
import matplotlib.pyplot as plt
import numpy as np

from skcara import sparsity_path

EPS, NORMS, SIZES, SEEDS = 0.02, (2, 3, 7), (501, 25), range(1, 5)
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

# %%
# The table
# ---------
# Every run starts at the first atom, and :func:`~skcara.sparsity_path` keeps the first iterate that
# is within each of a range of accuracies. The table is for the last of them.
accuracies = np.geomspace(5, EPS, 20)
medians = {}
for solver in SOLVERS:
    for p in NORMS:
        path = sparsity_path(targets, atoms, eps=accuracies, p=p, solver=solver, init=0)
        by_size = np.split(np.array([result.cardinality for result in path]), len(SIZES), axis=1)
        for size, cardinality in zip(SIZES, by_size, strict=True):
            medians[size, p, solver] = np.median(cardinality, axis=1)

print(f"Atoms for an error of {EPS}: median (published)")
print("target   p" + "".join(f"{solver:>13}" for solver in SOLVERS))
for (size, p), published in PUBLISHED.items():
    cells = [
        f"{medians[size, p, solver][-1]:g} ({figure})"
        for solver, figure in zip(SOLVERS, published, strict=True)
    ]
    print(f"{size:6} {p:3}" + "".join(f"{cell:>13}" for cell in cells))

# %%
# Error against atoms
# -------------------
# A curve runs straight down where a solver has the atoms that it needs and only reweights them.
fig, axes = plt.subplots(3, 2, figsize=(9, 8.5), layout="constrained")
for ax, (size, p) in zip(axes.flat, PUBLISHED, strict=True):
    for solver, published in zip(SOLVERS, PUBLISHED[size, p], strict=True):
        (line,) = ax.semilogy(medians[size, p, solver], accuracies, label=solver)
        ax.plot(published, EPS, "o", color=line.get_color(), fillstyle="none")
    ax.set(title=f"Target of {size} atoms, p = {p}", xlabel="median atoms", ylabel="error ε")
axes[0, 0].plot([], [], "ko", fillstyle="none", label="published")
axes[0, 0].legend()
plt.show()
