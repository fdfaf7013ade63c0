"""
Quickstart: archetypes, and a search over p and eps
===================================================

These generated spectra mix five sources, and 5% of their entries have spikes. The job is to predict
the share of one source, which was measured for only 40 spectra. Another 300 have no label.
"""

# %%
# The data and the pipeline
# -------------------------
# ``robust=True`` learns the sources from the unlabelled spectra, without their spikes. The coder
# writes each spectrum as weights on them, and a ridge maps the weights to the share. A search
# chooses the coder's norm ``p`` and its accuracy ``eps``, as a share of the archetypes' radius.
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import median_filter
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import Ridge
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skcara import ArchetypalAnalysis, SparseProjector, plot

unlabelled, labelled, test = slice(300), slice(300, 340), slice(340, None)


def spectra(seed):
    rng = np.random.default_rng(seed)
    sources = np.exp(-((np.arange(100) - rng.uniform(0, 100, (5, 6, 1))) ** 2) / 8).sum(axis=1)
    shares = rng.dirichlet([0.5] * 5, 840)
    X = rng.normal(shares @ sources, 0.03)
    return X + (rng.random(X.shape) < 0.05) * rng.uniform(2, 10, X.shape), shares[:, 0]


def searched_pipeline(X, y):
    learner = ArchetypalAnalysis(5, robust=True, random_state=0).fit(X[unlabelled])
    coder = SparseProjector(atoms=learner.archetypes_, relative=True)
    pipe = Pipeline([("code", coder), ("regress", Ridge(1e-3))])
    grid = {"code__p": [1, 1.5, 2, np.inf], "code__eps": [0.001, 0.1, 1]}
    search = GridSearchCV(pipe, grid, scoring="neg_root_mean_squared_error")
    return search.fit(X[labelled], y[labelled])


print("The job: predict one source's share in spectra with spikes, from 40 labelled spectra")
print("[1/3] Learning archetypes and searching over p and eps, on five data sets", flush=True)
sets = [spectra(seed) for seed in range(5)]
searches = [searched_pipeline(X, y) for X, y in sets]
print("Chosen p:", *(search.best_params_["code__p"] for search in searches))


# %%
# Beside the baselines
# --------------------
# Partial least squares (PLS) is the usual model for spectra. A filter before it replaces each spike
# by the median of its neighbours. Hampel's filter finds spikes by the local spread. The other is
# told that real peaks rise by under 1.
def despiked(X, limit=None):
    median = median_filter(X, (1, 7), mode="mirror")
    if limit is None:
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(X, [(0, 0), (3, 3)], "reflect"), 7, 1
        )
        limit = 3 * 1.4826 * np.median(np.abs(windows - median[..., None]), axis=2)
    return np.where(np.abs(X - median) > limit, median, X)


def baseline(X, y, prepare):
    pls = GridSearchCV(PLSRegression(scale=False), {"n_components": [3, 4, 5, 7]})
    return make_pipeline(FunctionTransformer(prepare), pls).fit(X[labelled], y[labelled])


print(
    "[2/3] Scoring on 500 new spectra from each set, beside partial least squares (PLS)", flush=True
)
models = {
    "archetypes and ridge": searches,
    "fixed threshold and PLS": [baseline(*each, lambda X: despiked(X, 1)) for each in sets],
    "Hampel filter and PLS": [baseline(*each, despiked) for each in sets],
    "PLS": [baseline(*each, None) for each in sets],
}
print(f"\n{'RMSE':26}mean   in each set")
for name, fitted in models.items():
    errors = [
        root_mean_squared_error(y[test], model.predict(X[test]))
        for model, (X, y) in zip(fitted, sets, strict=True)
    ]
    print(f"{name:26}{np.mean(errors):.3f} ", *(f"{error:.3f}" for error in errors))

# %%
# The pictures
# ------------
# At p = 1 the combination follows the spectrum and ignores its spikes. At p = 2 they pull it away.
print("\n[3/3] Drawing the first set", flush=True)
X, atoms = sets[0][0], searches[0].best_estimator_["code"].atoms_
fig = plt.figure("quickstart", figsize=(10, 6.4), layout="constrained")
axes = fig.subplot_mosaic([["spectrum", "spectrum"], ["archetypes", "search"]])

axes["spectrum"].plot(X[-1], color="0.65", label="measured")
for p in 1, 2:
    fit = SparseProjector(p=p, eps=0).fit(atoms).decompose(X[-1:]).reconstruct()[0]
    axes["spectrum"].plot(fit, label=f"combination at p = {p}")
axes["spectrum"].set(title="A new spectrum; its spikes run off the top", xlabel="band")
axes["spectrum"].set(ylabel="intensity", ylim=(-0.15, 2))
axes["spectrum"].legend(loc="upper right", framealpha=1)

axes["archetypes"].plot(atoms.T + 2.5 * np.arange(5), color="0.2", linewidth=1)
axes["archetypes"].set(title="The five archetypes", xlabel="band", ylabel="archetype")
axes["archetypes"].set_yticks(2.5 * np.arange(5), range(5))

plot.heatmap(searches[0].cv_results_, ax=axes["search"])
axes["search"].set_title("The score is minus the RMSE; the best is framed")

fig.savefig("quickstart.png")
print("Saved quickstart.png")
