"""
Choosing archetypes, and reading them
=====================================

Each of these generated households spends like a blend of four kinds. The curve of the variance
explained finds that number, and the profiles and the households behind each archetype say what the
kinds are.
"""

# %%
# The survey
# ----------
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA

from skcara import ArchetypalAnalysis, plot

rng = np.random.default_rng(0)
goods = ["rent", "groceries", "childcare", "transport", "health", "travel", "dining", "books"]
kinds = [
    [8, 3, 0, 1, 1, 1, 3, 6],
    [5, 9, 8, 4, 2, 1, 1, 2],
    [1, 4, 0, 1, 8, 5, 2, 3],
    [9, 2, 0, 7, 1, 8, 8, 1],
]
spending = rng.dirichlet(np.full(4, 0.4), 300) @ kinds + rng.normal(2, 0.4, (300, 8))
X = pd.DataFrame(spending, [f"household {number}" for number in range(300)], goods)

# %%
# How many?
# ---------
# The share of the variance explained only grows. So see how far each archetype lowers the logarithm
# of the rest, and take the one whose fall is the largest multiple of the next. The baselines have
# as many points: k-means centres, which cannot be blended, and those that span a principal
# subspace, which no model of so many points can beat.
counts = np.arange(1, 9)
models = [ArchetypalAnalysis(count, random_state=0).fit(X) for count in counts]
unexplained = [1 - model.variance_explained(X) for model in models]
falls = np.maximum(-np.diff(np.log(unexplained)), 0.01)
model = models[1 + np.argmax(falls[:-1] / falls[1:])]
print(f"The curve points to {model.n_archetypes} archetypes")

inertia = np.array([KMeans(count, random_state=0).fit(X).inertia_ for count in counts])
principal = np.cumsum([0, *PCA(7).fit(X).explained_variance_ratio_])

fig, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
left.plot(counts, principal, "--", color="0.4", label="PCA, one component fewer")
left.plot(counts, 1 - inertia / inertia[0], ":", color="0.4", label="k-means")
plot.explained_variance(models, X, label="archetypes", ax=left)
plot.profiles(model, X, ax=right)

# %%
# Who makes each?
# ---------------
print(model.to_frame().round(2).to_string(index=False))

# %%
# Everyone as a blend
# -------------------
plot.simplex(model.transform(X), names=[f"archetype {at}" for at in range(4)], c=X["childcare"])
plt.show()
