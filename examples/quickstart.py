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
from sklearn.metrics import pairwise_distances_argmin_min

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
nearest = pairwise_distances_argmin_min(targets, atoms)[1]
print(f"\nBaseline: the nearest atom alone leaves a worst error of {nearest.max():.3f}")

# %%
# The picture
# -----------
# On the left is a sketch of the idea in a plane. On the right, each row is a digit and its blend.
N_SHOWN, TARGET, ATOM, WEIGHT = 3, "#c0392b", "#1f5fa8", "#d97706"
CENTRED = {"ha": "center", "va": "center"}
fig, (plane, ax) = plt.subplots(
    1, 2, num="quickstart", figsize=(10, 3.9), width_ratios=[2, 3], layout="constrained"
)

angles = np.radians([25, 95, 150, 215, 270, 330])
rim = np.column_stack([np.cos(angles), np.sin(angles)])
blended = np.array([[-0.5, 0.3], [0.25, 0.55], [0.15, -0.55]])
points = np.vstack([rim, blended, [[-0.35, -0.62], [0.72, 0.1], [0.6, -0.4], [-0.62, -0.2]]])
shares = np.array([0.5, 0.3, 0.2])
point = shares @ blended
plane.fill(*rim.T, color="0.95")
plane.scatter(*points.T, s=45, color=ATOM, alpha=0.35, linewidth=0)
for atom, weight in zip(blended, shares, strict=True):
    plane.plot(*np.transpose([point, atom]), color=WEIGHT, linewidth=12 * weight)
    plane.scatter(*atom, s=150, color=ATOM, zorder=3)
    beyond = atom + 0.24 * (atom - point) / np.linalg.norm(atom - point)
    plane.text(*beyond, f"{weight:.0%}", color=WEIGHT, size=13, weight="bold", **CENTRED)
plane.scatter(*point, s=260, marker="X", color=TARGET, edgecolor="white", zorder=3)
plane.text(point[0] + 0.14, point[1] - 0.1, "target", color=TARGET, size=14, weight="bold")
plane.text(-0.52, -0.42, "atoms", color=ATOM, size=14, weight="bold", **CENTRED)
plane.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal")

result = SparseProjector(eps=0, max_atoms=N_SHOWN).fit(atoms).decompose(targets)


def example_of(label):
    """Return the best blended digit with this label, of those whose percentages read well."""
    percent = np.round(100 * result.weights.toarray())
    reads_well = ((percent > 15).sum(axis=1) == N_SHOWN) & (percent.sum(axis=1) == 100)
    candidates = np.flatnonzero((target_labels == label) & reads_well)
    return candidates[result.error[candidates].argmin()]


def draw(pixels, x, y, cmap):
    """Draw a digit in the unit square whose top left corner is (x, y)."""
    ax.imshow(pixels.reshape(8, 8), cmap=cmap, vmin=0, vmax=1, extent=(x, x + 1, y + 1, y))
    ax.add_patch(plt.Rectangle((x, y), 1, 1, fill=False, edgecolor="0.8", linewidth=0.8))


lefts = 2.2 * np.arange(1, N_SHOWN + 1)
for row, target in enumerate(map(example_of, (0, 3, 6))):
    top, weights = 1.3 * row, result.weights[[target]]
    draw(targets[target], 0, top, "Reds")
    for place, (left, i) in enumerate(zip(lefts, np.argsort(-weights.data), strict=True)):
        ax.text(left - 0.95, top + 0.5, "+" if place else "≈", size=16, color="0.35", **CENTRED)
        share = f"{weights.data[i]:.0%}"
        ax.text(left - 0.4, top + 0.5, share, color=WEIGHT, size=13, weight="bold", **CENTRED)
        draw(atoms[weights.indices[i]], left, top, "Blues")

headings = [(0.5, "target", TARGET), (1.72, "weight", WEIGHT), (2.8, "atom", ATOM)]
for x, heading, color in headings:
    ax.text(x, -0.3, heading, color=color, size=13, weight="bold", **CENTRED)
caption = f"Each new digit is a blend of {N_SHOWN} of the {len(atoms):,} known ones."
ax.text(3.8, top + 1.4, caption, size=11, color="0.3", **CENTRED)
ax.set(xlim=(-0.15, lefts[-1] + 1.15), ylim=(top + 1.6, -0.6))
ax.set_axis_off()
plane.set_axis_off()
fig.savefig("quickstart.png")
print("\nSaved quickstart.png")
