"""
Quickstart: archetypes, and a search over p and eps
===================================================

In scikit-learn's digits, let 3% of the pixels be hot: they read 255, where ink is at most 16. Learn
16 archetypes from these images, write each image as a sparse convex combination of them, and
classify the weights. A search chooses the norm ``p`` and the accuracy ``eps``.
"""

# %%
# The search
# ----------
# ``robust=True`` keeps the hot pixels out of the archetypes. ``relative=True`` makes ``eps`` a
# share of their radius, so one grid suits every ``p``. With ``memory``, they are learned once for
# each fold. Weights are small numbers, so the classifier needs the weak penalty ``C=100``.
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

from skcara import ArchetypalAnalysis, SparseProjector, plot, sparsity_path

clean, y = load_digits(return_X_y=True)
X = np.where(np.random.default_rng(0).random(clean.shape) < 0.03, 255, clean)
train, test = slice(1000), slice(1000, None)
norms = [1, 1.5, 2, np.inf]

print("[1/3] Learning archetypes, and searching over p and eps", flush=True)
with TemporaryDirectory() as folder:
    learner = ArchetypalAnalysis(16, robust=True, random_state=0)
    coder = SparseProjector(atoms=learner, relative=True, memory=folder)
    pipe = Pipeline([("code", coder), ("classify", LogisticRegression(C=100, max_iter=1000))])
    grid = {"code__p": norms, "code__eps": [0.01, 0.3, 1]}
    search = GridSearchCV(pipe, grid, cv=3, verbose=2).fit(X[train], y[train])
best = search.best_estimator_["code"]
print(f"Chosen: p={best.p}, eps={best.eps}")

# %%
# Beside the baselines
# --------------------
# A random forest is more accurate, and so are models that are told which pixels are hot. Archetypes
# give a model that can be read: 16 images, and about three weights for each digit.
print("\n[2/3] Scoring on the 797 test digits, beside baselines\n", flush=True)
repaired = np.where(X > 16, np.median(X[train], axis=0), X)
baselines = {
    "raw pixels, logistic": (X, LogisticRegression(max_iter=3000)),
    "raw pixels, random forest": (X, RandomForestClassifier(random_state=1)),
    "hot pixels replaced by medians, logistic": (repaired, LogisticRegression(max_iter=3000)),
    "hot pixels replaced by medians, SVC": (repaired, SVC()),
}
print(f"{'model':42}accuracy")
print(f"{'weights on 16 archetypes, logistic':42}{search.score(X[test], y[test]):8.2f}")
for name, (rows, model) in baselines.items():
    with threadpool_limits(1):  # On a busy machine, threads slow these small fits many times.
        model.fit(rows[train], y[train])
    print(f"{name:42}{model.score(rows[test], y[test]):8.2f}", flush=True)

# %%
# The pictures
# ------------
# A smaller ``eps`` takes more atoms, and comes nearer to the clean digit. The larger ``p`` is, the
# more the hot pixels pull the combination away from it.
print("\n[3/3] Drawing", flush=True)
fig = plt.figure("quickstart", figsize=(10, 7), layout="constrained")
top, bottom = fig.subfigures(2, height_ratios=[4, 5])

top.suptitle("The 16 archetypes, learned from digits with hot pixels")
axes = top.subplots(2, 8)
for index, ax in enumerate(axes.flat):
    image = ax.imshow(best.atoms_[index].reshape(8, 8), cmap="gray_r", vmin=0, vmax=16)
    ax.set(xticks=[], yticks=[])
top.colorbar(image, ax=axes, label="pixel value", pad=0.02)

left, right = bottom.subplots(1, 2)
plot.heatmap(search.cv_results_, ax=left)
left.set_title("Cross-validated accuracy; best framed")

tolerances = [2, 1, 0.5, 0.3, 0.1, 0.01]
for p in norms:
    path = sparsity_path(
        X[test], best.atoms_, p=p, eps=tolerances, relative=True, guarantee="project"
    )
    atoms = [result.cardinality.mean() for result in path]
    errors = [np.linalg.norm(result.reconstruct() - clean[test], axis=1).mean() for result in path]
    right.plot(atoms, errors, "o-", markersize=4, label=f"p = {p}".replace("inf", "∞"))
baseline = np.linalg.norm(repaired[test] - clean[test], axis=1).mean()
right.axhline(baseline, color="0.4", linestyle=":", label="hot pixels\nreplaced\nby medians")
right.set(xlabel="atoms per test digit", ylabel="mean ℓ2 distance from the clean digit")
right.set(title="Atoms against error, for eps from 2 to 0.01", ylim=(0, None))
right.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

fig.savefig("quickstart.png")
print("Saved quickstart.png")
