"""
Outliers by leave-one-out distance
==================================

A typical row is close to some convex combination of the other rows, and an outlier is not. The
distance to the hull of the others needs no bandwidth and no number of neighbours. On this easy
case the baseline, the distance to the nearest other row, does as well.
"""

# %%
# The idea, in the plane
# ----------------------
# A target in the hull is matched exactly. One outside it is left with a residual.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors

from skcara import SparseProjector, plot, project

others = np.random.default_rng(0).normal(size=(40, 2))
targets = [[0.2, -0.6], [3.2, 2.2], [-2.6, 2.4], [0.8, -2.8]]
plot.hull(targets, project(targets, others, eps=0))

# %%
# Other digits among the sixes
# ----------------------------
# One each of five other digits is hidden among all the sixes. With ``leave_one_out=True``,
# ``fit_transform`` codes each row by the others, where it would otherwise code itself.
X, y = load_digits(return_X_y=True)
rows = np.append(np.flatnonzero(y == 6), [0, 2, 3, 5, 8])
X, is_outlier = X[rows], y[rows] != 6

coder = SparseProjector(leave_one_out=True)
approximations = coder.inverse_transform(coder.fit_transform(X))
distance = np.linalg.norm(X - approximations, axis=1)

nearest = NearestNeighbors(n_neighbors=1).fit(X).kneighbors()[0][:, 0]
print(f"AUC of the distance to the hull:          {roc_auc_score(is_outlier, distance):.3f}")
print(f"Baseline, distance to the nearest row:    {roc_auc_score(is_outlier, nearest):.3f}")

fig, ax = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
ax.hist(
    [distance[~is_outlier], distance[is_outlier]],
    bins=40,
    stacked=True,
    color=["0.6", "C3"],
    label=["sixes", "other digits"],
)
ax.set(xlabel="ℓ2 distance to the hull of the other rows", ylabel="rows")
ax.legend()

# %%
# The farthest rows
# -----------------
# The five other digits come first, and then the most unusual sixes.
farthest = np.argsort(-distance)[:8]
fig, axes = plt.subplots(2, 8, figsize=(8, 2.9), layout="constrained")
for column, row in zip(axes.T, farthest, strict=True):
    column[0].set_title(f"{distance[row]:.1f}", color="C3" if is_outlier[row] else "black")
    for ax, images in zip(column, (X, approximations), strict=True):
        ax.imshow(images[row].reshape(8, 8), cmap="gray_r", vmin=0, vmax=16)
        ax.set(xticks=[], yticks=[])
axes[0, 0].set_ylabel("row")
axes[1, 0].set_ylabel("nearest in hull")
fig.suptitle("Distance to the hull of the other rows (red: not a six)")
plt.show()
