"""
A price on atoms, or a budget on the error
==========================================

Judged by its error alone, the smallest ``eps`` always wins. Put a price on each atom, or a budget
on the error, and the search has something to find.
"""

# %%
# What accuracy costs
# -------------------
# 300 digits are the atoms, and 200 others the targets.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import pairwise_distances_argmin_min
from sklearn.model_selection import GridSearchCV

from skcara import SparseProjector, plot, sparsity_path
from skcara.metrics import CardinalityScorer, CostScorer, ErrorScorer, SparsestWithin

X = load_digits().data[:500]
tolerances = [0.02, 0.05, 0.1, 0.2, 0.4, 0.8]

path = sparsity_path(X[300:], X[:300], eps=tolerances, relative=True, guarantee="project")
curve, _ = plot.tradeoff(path, p=2, label="digits")
curve.axes.set_title("Atoms for each accuracy")

# %%
# A price on each atom
# --------------------
# Every candidate's error is measured in ℓ2, whatever its own ``p``, so that the scores compare.
# An atom is worth having here if it lowers that error by 0.5.
search = GridSearchCV(
    SparseProjector(relative=True),
    {"p": [1, 1.5, 2, 4, np.inf], "eps": tolerances},
    scoring={
        "cost": CostScorer(price=0.5),
        "error": ErrorScorer(),
        "cardinality": CardinalityScorer(),
    },
    cv=[(np.arange(300), np.arange(300, 500))],
    refit="cost",
).fit(X)
print("The lowest cost:", search.best_params_)

image = plot.heatmap(search.cv_results_, score="cost")
image.axes.set_title("Minus (error + 0.5 × atoms) is greatest inside the grid")

# %%
# A budget on the error
# ---------------------
# ``SparsestWithin`` picks the candidate with the fewest atoms among those that are accurate enough.
# Give it to the search as ``refit``, or call it on results that are already there.
budget = 17
results = search.cv_results_
chosen = SparsestWithin(budget)(results)
print(f"The sparsest with an error within {budget}:", results["params"][chosen])

atoms, error = -results["mean_test_cardinality"], -results["mean_test_error"]
fig, ax = plt.subplots(layout="constrained")
for p in search.param_grid["p"]:
    same_p = results["param_p"] == p
    ax.plot(atoms[same_p], error[same_p], "o-", markersize=4, label=f"p = {p}".replace("inf", "∞"))
nearest = pairwise_distances_argmin_min(X[300:], X[:300])[1].mean()
ax.axhline(nearest, color="0.4", linestyle=":", label="baseline:\nthe nearest atom")
ax.axhline(budget, color="0.4", linestyle="--", label="budget")
ax.plot(atoms[chosen], error[chosen], "ko", markersize=13, fillstyle="none", label="chosen")
ax.set(xlabel="atoms per target", ylabel="ℓ2 error", title="The sparsest within the budget")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.show()
