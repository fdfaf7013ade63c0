"""
Quickstart: handwritten digits as blends of a few others
========================================================

Take 1,000 of scikit-learn's digits as atoms, and write each of the other 797 as a convex
combination of a few of them. ``eps`` trades atoms for accuracy, and each answer comes with a proof
of how near it is to the best that all 1,000 atoms could do.
"""

# %%
# Accuracy against atoms
# ----------------------
# A new digit lies outside the hull of the others, so it is projected. No blend has an error under
# ``lower_bound``, which makes ``error - lower_bound`` a certified gap.
import time

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

from skcara import SparseProjector

digits = load_digits()
atoms, targets = np.split(digits.data / 16, [1000])
target_labels = digits.target[1000:]

print("The first call compiles the solver, once. That is left out of the times.", flush=True)
SparseProjector(eps=0).fit(atoms).transform(np.vstack([targets, atoms[:2].mean(axis=0)]))

print(f"\n{len(targets)} digits as blends of {len(atoms)} others\n")
print(" eps   mean atoms   worst error   certified gap      time")
for eps in (1.5, 1, 0.5, 0.25, 0):
    start = time.perf_counter()
    result = SparseProjector(eps=eps).fit(atoms).decompose(targets)
    milliseconds = 1000 * (time.perf_counter() - start)
    gap = (result.error - result.lower_bound).max()
    print(
        f"{eps:4.2f} {result.cardinality.mean():12.1f} {result.error.max():13.3f} "
        f"{gap:15.2g} {milliseconds:6.0f} ms"
    )

# %%
# The picture
# -----------
# Each row shows a digit, its blend, and every atom in that blend with its weight.
N_SHOWN = 5
result = SparseProjector(eps=0.5).fit(atoms).decompose(targets)
blends = result.reconstruct()


def example_of(label):
    """Return the best blended digit with this label, of those whose atoms fill a row."""
    candidates = np.flatnonzero((target_labels == label) & (result.cardinality == N_SHOWN))
    return candidates[result.error[candidates].argmin()]


def draw(ax, pixels, x, y, cmap):
    """Draw a digit in the unit square whose top left corner is (x, y)."""
    ax.imshow(pixels.reshape(8, 8), cmap=cmap, vmin=0, vmax=1, extent=(x, x + 1, y + 1, y))
    ax.add_patch(plt.Rectangle((x, y), 1, 1, fill=False, edgecolor="0.8", linewidth=0.8))


fig, ax = plt.subplots(figsize=(9, 5.7), dpi=100, layout="constrained")
centred = {"ha": "center", "va": "center"}
lefts = 3.3 + 1.4 * np.arange(N_SHOWN)
for row, target in enumerate(map(example_of, (2, 3, 5, 6))):
    top, weights = 1.5 * row, result.weights[[target]]
    draw(ax, targets[target], 0, top, "Greys")
    ax.text(1.3, top + 0.5, "≈", size=20, color="0.35", **centred)
    draw(ax, blends[target], 1.6, top, "Greys")
    for place, (left, i) in enumerate(zip(lefts, np.argsort(-weights.data), strict=True)):
        sign, offset = ("+", 0.2) if place else ("=", 0.35)
        ax.text(left - offset, top + 0.5, sign, size=16 if place else 20, color="0.35", **centred)
        draw(ax, atoms[weights.indices[i]], left, top, "Blues")
        weight = weights.data[i]
        ax.barh(top + 1.05, [1, weight], height=0.06, left=left, color=["0.92", "tab:orange"])
        ax.text(left + 0.5, top + 1.22, f"{weight:.0%}", size=11, **centred)

ax.text(0.5, -0.25, "New digit", size=13, **centred)
ax.text(2.1, -0.25, "Its blend", size=13, **centred)
heading = f"{N_SHOWN} of the {len(atoms):,} atoms, each with its weight"
ax.text(lefts.mean() + 0.5, -0.25, heading, size=13, **centred)
ax.set(xlim=(-0.15, lefts[-1] + 1.15), ylim=(top + 1.4, -0.5))
ax.set_axis_off()
fig.savefig("quickstart.png")
print("\nSaved quickstart.png")
