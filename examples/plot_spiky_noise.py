"""
ℓ1 against ℓ2 under spiky noise
===============================

When a few features are badly wrong, the ℓ2 projection bends towards them, because it squares their
errors. The ℓ1 projection lets them go, and fits the rest.
"""

# %%
# Spiky digits
# ------------
# The atoms are clean digits. In each target, some pixels read three times the brightest ink.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

from skcara import SparseProjector, plot

X, y = load_digits(return_X_y=True)
V, clean = X[:500], X[500:600]
coders = {f"ℓ{p}": SparseProjector(p=p).fit(V) for p in (2, 1)}
draws = np.random.default_rng(0).random(clean.shape)


def with_spikes(share):
    return np.where(draws < share, 48, clean)


def restored(coder, targets):
    return coder.inverse_transform(coder.transform(targets))


spiky = with_spikes(0.15)
rows = {"clean": clean, "spiky": spiky}
rows |= {norm: restored(coder, spiky) for norm, coder in coders.items()}

fig, axes = plt.subplots(4, 8, figsize=(8, 4.2), layout="constrained")
for row, (name, images) in zip(axes, rows.items(), strict=True):
    row[0].set_ylabel(name)
    for ax, image in zip(row, images, strict=False):
        ax.imshow(image.reshape(8, 8), cmap="gray_r", vmin=0, vmax=16)
        ax.set(xticks=[], yticks=[])

# %%
# How far from the clean digit?
# -----------------------------
# The distance is measured in ℓ2, which favours the ℓ2 coder while there are no spikes.
shares = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.3])
fig, ax = plt.subplots(layout="constrained")
for norm, coder in coders.items():
    residuals = [restored(coder, with_spikes(share)) - clean for share in shares]
    ax.plot(100 * shares, np.linalg.norm(residuals, axis=2).mean(axis=1), "o-", label=norm)
untouched = [np.linalg.norm(with_spikes(share) - clean, axis=1).mean() for share in shares]
ax.plot(100 * shares, untouched, ":", color="0.4", label="baseline: not coded")
ax.set(xlabel="pixels with a spike (%)", ylabel="mean ℓ2 distance from the clean digit")
ax.set_ylim(0, 80)
ax.legend()

# %%
# The atoms behind one target
# ---------------------------
# In the fourth column above, the spikes lead the ℓ2 coder to other digits.
names = [f"digit {label}, row {row}" for row, label in enumerate(y[:500])]
fig, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained", sharex=True)
for ax, (norm, coder) in zip(axes, coders.items(), strict=True):
    plot.weights(coder.transform(spiky[[3]]), names=names, max_bars=8, ax=ax)
    ax.set_title(f"a spiky {y[503]}, coded in {norm}")
plt.show()
