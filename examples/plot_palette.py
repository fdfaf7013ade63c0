"""
A photo split into palette layers
=================================

The archetypes of a photo's pixels are its purest colours. Each pixel is close to a convex
combination of them, so each column of the weights is a layer, and changing one colour of the
palette repaints the photo.

The `photo <https://www.flickr.com/photos/vultilion/6056698931/>`_ comes with scikit-learn, under
CC BY 2.0. ``sklearn.datasets.load_sample_images().DESCR`` has its attribution.
"""

# %%
# The palette
# -----------
# A sample of the pixels is enough to learn it. Then every pixel is coded.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

from skcara import ArchetypalAnalysis, plot

photo = load_sample_image("flower.jpg")[::2, ::2] / 255
pixels = photo.reshape(-1, 3)
sample = np.random.default_rng(0).choice(pixels, 3000, replace=False)

model = ArchetypalAnalysis(n_archetypes=5, random_state=0).fit(sample)
palette, W = model.archetypes_.clip(0, 1), model.transform(pixels)
print(f"{len(pixels):,} pixels, with {W.nnz / len(pixels):.1f} colours each on average")

# %%
# The layers
# ----------
# Each shows one colour on a grey background, with its weight as opacity.
fig, axes = plt.subplots(2, 3, figsize=(9, 4.6), layout="constrained")
axes[0, 0].imshow(photo)
axes[0, 0].set(title="photo", xticks=[], yticks=[])
for number, ax in enumerate(axes.flat[1:]):
    opacity = W[:, [number]].toarray().reshape(*photo.shape[:2], 1)
    ax.imshow(opacity * palette[number] + (1 - opacity) * 0.6)
    ax.set(title=f"layer of colour {number}", xticks=[], yticks=[])

# %%
# A new palette
# -------------
# Swap red and blue in the warm colours, and mix the layers again with the same weights.
is_warm = palette[:, [0]] > palette[:, [2]] + 0.1
repainted = W @ np.where(is_warm, palette[:, ::-1], palette)

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
names = [f"colour {number}" for number in range(len(palette))]
plot.simplex(model.transform(sample), names=names, c=sample, ax=left)
left.set_title("pixels, in their own colours, placed by their weights")
right.imshow(repainted.clip(0, 1).reshape(photo.shape))
right.set(title="repainted", xticks=[], yticks=[])
plt.show()
