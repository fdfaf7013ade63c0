"""
A target that no method can make sparse
=======================================

The atoms are the n rows of a Hadamard matrix, scaled to unit ℓp norm, and the target is their mean.
For p ≥ 2, any s of them leave an error of at least √(1/s − 1/n), so accuracy ε takes 1/(ε² + 1/n)
atoms whatever the method. The fully-corrective solver, ``fcfw``, stays close to that limit. ``fw``
is plain Frank-Wolfe, and ``afw`` adds away steps. This repeats Figure 2 of Combettes and Pokutta
(arXiv:1911.04415).
"""

# %%
# The runs
# --------
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import hadamard

from skcara import approximate, bounds

n, norms, solvers = 64, (4, 13), ("fw", "afw", "fcfw")

histories = {}
for p in norms:
    atoms = hadamard(n) / n ** (1 / p)
    for solver in solvers:
        result = approximate(atoms.mean(axis=0), atoms, p=p, eps=0.02, solver=solver, history=True)
        histories[p, solver] = result.history[0]

# %%
# Atoms against the bound
# -----------------------
print(" p   eps" + "".join(f"{name:>7}" for name in (*solvers, "bound")))
for p in norms:
    for eps in (0.3, 0.2, 0.1):
        runs = [histories[p, solver] for solver in solvers]
        counts = [run["cardinality"][np.argmax(run["error"] <= eps)] for run in runs]
        counts.append(bounds.hadamard_lower(n, eps=eps))
        print(f"{p:2} {eps:5}" + "".join(f"{count:7}" for count in counts))

# %%
# The picture
# -----------
# No iterate of any method can enter the grey region.
s = np.arange(1, n + 1)
least_error = np.sqrt(1 / s - 1 / n)

fig, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for ax, p in zip(axes, norms, strict=True):
    for solver, style in zip(solvers, ("-", "--", "-"), strict=True):
        history = histories[p, solver]
        ax.plot(history["cardinality"], history["error"], style, label=solver)
    ax.plot(s, least_error, "k:", label="lower bound")
    ax.fill_between(s, least_error, color="0.9", label="impossible")
    ax.set(title=f"n = {n}, p = {p}", xlabel="atoms used", ylim=(0, 1))
axes[0].set_ylabel("ℓp error")
axes[0].legend()
plt.show()
