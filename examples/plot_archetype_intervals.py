"""
An interval for each archetype
==============================

Refit on bootstrap samples of the rows, each time starting from the fitted archetypes. A matrix
`init` keeps their order, so the refits line up, and their percentiles give each value an interval.

Such warm refits understate instability, since they stay near the local minimum that they start in.
In a trial with ten unstable fits they showed five to be so, where refits from cold showed nine. So
first check from cold that the archetypes are stable, and only then read the intervals.
"""

# %%
# The fit
# -------
import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone

from skcara import ArchetypalAnalysis, plot

rng = np.random.default_rng(0)
goods = ["rent", "groceries", "childcare", "health", "travel"]
kinds = np.array([[8, 3, 0, 1, 6], [5, 9, 8, 2, 1], [1, 4, 0, 8, 5]])
X = rng.normal(rng.dirichlet([0.4, 0.4, 0.4], 150) @ kinds, 0.5)

# %%
# Given as a candidate, the number is also fitted from cold on halves of the rows. The fit warns if
# their archetypes do not agree.
model = ArchetypalAnalysis([3], random_state=0).fit(X)
print(f"Halves of the rows agree by {model.selection_['agreement'][0]:.2f}, and 0.85 is needed")

# %%
# The refits
# ----------
# A bootstrap sample is a count for each row. With no moves out of the local minimum, each refit is
# quick, and the intervals show the sampling of the rows alone.
refit = clone(model).set_params(n_archetypes=3, init=model.archetypes_, max_no_improvement=0)
counts = rng.multinomial(len(X), np.full(len(X), 1 / len(X)), 50)
refits = [refit.fit(X, sample_weight=each).archetypes_ for each in counts]
low, high = np.percentile(refits, [5, 95], axis=0)

# %%
# The intervals
# -------------
# Archetypes stay in the hull of the rows, and noise widens that hull. The intervals show neither
# bias, so they may miss the true values more often than one time in ten.
fig, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for line, *band in zip(plot.profiles(model, feature_names=goods, ax=ax), low, high, strict=True):
    ax.fill_between(line.get_xdata(), *band, color=line.get_color(), alpha=0.25, linewidth=0)
ax.set(ylabel="spending", title="Archetypes, with bands that hold 90% of 50 bootstrap refits")
plt.show()
