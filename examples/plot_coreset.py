"""
A hundred rows in place of eight thousand
=========================================

A density estimate and a partial dependence curve are both averages over the rows. ``Coreset`` picks
100 weighted rows whose averages are close to those of all rows. The baseline is a random sample of
the same size.
"""

# %%
# The summary
# -----------
# The rows come from four groups. Their features are on one scale, which a kernel needs.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_blobs
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import scale
from sklearn.tree import DecisionTreeRegressor

from skcara import Coreset

X = scale(make_blobs([4000, 2500, 1200, 300], n_features=3, cluster_std=2.5, random_state=3)[0])
coreset = Coreset(100, gamma=2, n_candidates=1000, random_state=0).fit(X)
rng = np.random.default_rng(0)
summaries = {
    "all rows": (X, np.full(len(X), 1 / len(X))),
    "coreset": (X[coreset.indices_], coreset.weights_),
    "random sample": (rng.choice(X, 100, replace=False), np.full(100, 0.01)),
}

# %%
# Two averages over the rows
# --------------------------
# ``error_`` bounds the change in the kernel density at every point. It proves nothing about a tree,
# so the partial dependence is only measured.
grid = np.linspace(-2, 2, 41)
line = np.outer(grid, X[np.abs(X[:, 0]).argmax()] / np.abs(X[:, 0]).max())
tree = DecisionTreeRegressor(max_depth=8, random_state=0).fit(X, np.sin(X[:, 0] + 2 * X[:, 1]))


def density(rows, weights):
    return rbf_kernel(line, rows, gamma=coreset.gamma_) @ weights


def dependence(rows, weights):
    curves = [tree.predict(np.column_stack([np.full(len(rows), x), rows[:, 1:]])) for x in grid]
    return np.array(curves) @ weights


fig, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained", num="coreset")
for ax, average in zip(axes, (density, dependence), strict=True):
    exact = average(*summaries["all rows"])
    for (name, summary), style in zip(summaries.items(), ("k", "C1--", "C0:"), strict=True):
        ax.plot(grid, curve := average(*summary), style, label=name)
        if name != "all rows":
            print(f"{average.__name__}, {name}: off by up to {np.abs(curve - exact).max():.4f}")
print(f"The bound for the coreset's density: {coreset.error_:.4f}")
axes[0].set(xlabel="position on a line through the rows", ylabel="kernel density, unnormalised")
axes[1].set(xlabel="feature 0", ylabel="partial dependence of a tree")
axes[0].legend()

# %%
# For SHAP
# --------
# Its explainers take a background of rows without weights, so ask for equal ones::
#
#     background = X[Coreset(100, equal_weights=True).fit(X).indices_]
#     explanation = shap.Explainer(tree.predict, background)(X[:10])
plt.show()
