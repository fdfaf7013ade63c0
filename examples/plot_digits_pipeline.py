"""
Classifying digits, with a search over p and eps
================================================

A new digit is written as a convex combination of training digits, and the weights are summed by
class. Labels then choose the norm and the accuracy. A pipeline that learns a few archetypes
follows: it buys a model that can be read, and not accuracy.
"""

# %%
# The search
# ----------
# With ``relative=True``, ``eps`` is a fraction of the atoms' radius, so that the same values suit
# every ``p``. To be quick, the search sees only 400 of the training digits.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from skcara import ArchetypalAnalysis, SparseConvexClassifier, plot

X, y = load_digits(return_X_y=True)
X_train, X_test, y_train, y_test = X[:1000] / 16, X[1000:] / 16, y[:1000], y[1000:]

grid = {"p": [1, 2, 4, np.inf], "eps": [0.02, 0.1, 0.5]}
search = GridSearchCV(SparseConvexClassifier(relative=True), grid, cv=3)
search.fit(X_train[:400], y_train[:400])
print(search.best_params_)

image = plot.heatmap(search.cv_results_)
image.axes.set_title("Cross-validated accuracy")

# %%
# Beside the baselines
# --------------------
# The last model codes each digit by 32 archetypes, and a logistic model reads the weights. It
# trails the same model on the pixels.
readable = make_pipeline(
    ArchetypalAnalysis(32, random_state=0), LogisticRegression(C=100, max_iter=1000)
)
models = {
    "weights summed by class": search.best_estimator_,
    "baseline: 5 nearest neighbours": KNeighborsClassifier(),
    "baseline: logistic, on the pixels": LogisticRegression(max_iter=1000),
    "logistic, on 32 archetypes": readable,
}
print("Accuracy on the test digits")
for name, model in models.items():
    print(f"  {name:35}{model.fit(X_train, y_train).score(X_test, y_test):.3f}")

# %%
# Why C=100
# ---------
# Weights sum to 1, so they are small numbers that need large coefficients. The default penalty,
# ``C=1``, holds those down, and leaves the probabilities far too timid.
W_train, W_test = readable[0].transform(X_train), readable[0].transform(X_test)
for C in (1, 100):
    shares = LogisticRegression(C=C, max_iter=1000).fit(W_train, y_train).predict_proba(W_test)
    print(f"Log loss with C={C}: {log_loss(y_test, shares):.2f}")

# %%
# What the archetypes buy
# -----------------------
# The whole model is these 32 pictures, in place of 1,000. Each is a convex combination of training
# digits, so it looks like one. They are sorted by the class that they most speak for.
archetypes, classes = readable[0].archetypes_, readable[1].coef_.argmax(axis=0)

fig, axes = plt.subplots(4, 8, figsize=(8, 5.3), layout="constrained")
fig.suptitle("The archetypes, and the class that each speaks for")
for ax, atom in zip(axes.flat, np.argsort(classes), strict=True):
    ax.imshow(archetypes[atom].reshape(8, 8), cmap="gray_r", vmin=0, vmax=1)
    ax.set(title=classes[atom], xticks=[], yticks=[])
plt.show()
