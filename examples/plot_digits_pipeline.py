"""
Archetypes learned inside a pipeline
====================================

Each handwritten digit is coded as a convex combination of a few archetypes, and a classifier reads
the weights. One grid search tunes the norm, the accuracy and the number of archetypes. The
archetypes are learned anew from each fold's training rows, so nothing leaks.
"""

# %%
# The search
# ----------
# With ``relative=True``, ``eps`` is a fraction of the archetypes' radius, so that the same values
# suit every ``p``. To be quick, the search sees only 200 digits and two folds.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skcara import ArchetypalAnalysis, SparseProjector, plot

X, y = load_digits(return_X_y=True)

coder = SparseProjector(atoms=ArchetypalAnalysis(n_archetypes=32, random_state=0), relative=True)
pipe = Pipeline([("code", coder), ("classify", LogisticRegression(C=100, max_iter=1000))])
grid = {
    "code__p": [1, 2, 4, np.inf],
    "code__eps": [0.02, 0.2],
    "code__atoms__n_archetypes": [16, 32],
}
search = GridSearchCV(pipe, grid, cv=2, refit=False).fit(X[:200], y[:200])
print(search.best_params_)

image = plot.heatmap(search.cv_results_)
image.axes.set_title("Cross-validated accuracy of the classifier")

# %%
# The best pipeline
# -----------------
# It is trained on the first 1,000 digits, and tested on the others.
pipe.set_params(**search.best_params_).fit(X[:1000], y[:1000])
print(f"Accuracy on the test digits: {pipe.score(X[1000:], y[1000:]):.3f}")

# %%
# Its archetypes
# --------------
# Each is a convex combination of training digits, so it looks like one. They are sorted by the
# class that they most speak for.
archetypes = pipe["code"].atoms_
classes = pipe["classify"].coef_.argmax(axis=0)

n_rows = len(archetypes) // 8
fig, axes = plt.subplots(n_rows, 8, figsize=(8, 1.25 * n_rows + 0.3), layout="constrained")
fig.suptitle("The archetypes, and the class that each speaks for")
for ax, atom in zip(axes.flat, np.argsort(classes), strict=True):
    ax.imshow(archetypes[atom].reshape(8, 8), cmap="gray_r", vmin=0, vmax=16)
    ax.set(title=classes[atom], xticks=[], yticks=[])
plt.show()
