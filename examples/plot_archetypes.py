"""
Choosing archetypes, and reading them
=====================================

Each of these generated households spends like a blend of four kinds. Two halves of the survey
agree on that number, and the households nearest to each archetype say what the kinds are.
"""

# %%
# The survey
# ----------
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcara import ArchetypalAnalysis, describe, plot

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
# The share of the variance explained only grows. So each candidate is fitted on both halves of the
# rows, and the largest number on which they agree is kept.
model = make_pipeline(StandardScaler(), ArchetypalAnalysis(range(2, 7), random_state=0)).fit(X)
archetypes = model[-1]
print(f"The halves agree on {archetypes.n_archetypes_} archetypes")
plot.selection(model)

# %%
# The baselines have as many points: k-means centres, which cannot be blended, and those that span a
# principal subspace, which no model of so many points can beat.
scaled, count = model[0].transform(X), archetypes.n_archetypes_
explained = {
    "archetypes": archetypes.variance_explained(scaled),
    "k-means": 1 - KMeans(count, random_state=0).fit(scaled).inertia_ / np.sum(scaled**2),
    "PCA": PCA(count - 1).fit(scaled).explained_variance_ratio_.sum(),
}
print(", ".join(f"{name} {share:.1%}" for name, share in explained.items()))

# %%
# What is each like?
# ------------------
# The profiles are in the survey's own units. Here each archetype is named for the good on which it
# spends most, relative to all households.
profiles = describe(model, X).profiles
overall = profiles.pop("all")
archetypes.rename(profiles.div(overall, axis=0).idxmax())
description = describe(model, X)
print(description.examples.round(2).to_string(index=False))
plot.description(description)

# %%
# Everyone as a blend
# -------------------
plot.simplex(archetypes.decompose(scaled), c=X["childcare"])
plt.show()
