"""
Unmixing: a cube in, maps out
=============================

Each pixel of a hyperspectral image is a blend of a few materials. With their spectra as atoms, a
pixel's weights are its abundances. This scene is generated, so its true abundances are known, and
it has the faults of a real one: raw counts, shade, no-data pixels, dead bands, and materials whose
spectra vary. With ``SKCARA_DATA`` set, Samson and Jasper Ridge follow.
"""

# %%
# The scene
# ---------
# The library holds six spectra of each material, and every pixel mixes one of each.
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.optimize import nnls
from scipy.special import expit, softmax

from skcara import SparseConvexClassifier, project

rng = np.random.default_rng(0)
height, width, microns = 48, 64, np.linspace(0.4, 2.4, 80)
materials = ["grass", "sand", "soil"]
fields = 40 * gaussian_filter(rng.normal(size=(height, width, 4)), (5, 5, 0))
truth, light = softmax(fields[..., :3], axis=2), 0.4 + 0.6 * expit(fields[..., 3:])


def bump(centre, spread):
    return np.exp(-(((microns - centre) / spread) ** 2))


grass = 0.05 + 0.06 * bump(0.55, 0.05) + 0.5 * expit((microns - 0.72) / 0.02) * bump(0.9, 1)
sand = 0.2 + 0.35 * expit((microns - 0.6) / 0.15) - 0.15 * bump(2.2, 0.1)
soil = 0.08 + 0.3 * bump(1.8, 0.8)
tints = 1 + 0.1 * rng.normal(size=(3, 6, 3)) @ [bump(centre, 0.4) for centre in (0.7, 1.4, 2.1)]
variants = np.array([grass, sand, soil])[:, None] * tints
library = pd.DataFrame(variants.reshape(18, -1), index=np.repeat(materials, 6))

drawn = variants[np.arange(3), rng.integers(6, size=truth.shape)]
reflectance = light * np.einsum("hwm,hwmb->hwb", truth, drawn)
cube = np.round(10_000 * reflectance + rng.normal(0, 10, reflectance.shape)).astype(np.uint16)

FILL = 65535
cube[:10, :10] = FILL  # A corner that the sensor did not see.
cube[:, 40, :30] = FILL  # A detector that fails in one column.
dead = (abs(microns - 1.4) < 0.06) | (abs(microns - 1.9) < 0.08)  # Water vapour leaves noise.
cube[..., dead] = rng.integers(10_000, size=(height, width, dead.sum()))

# %%
# Pixels as rows, and missing values as NaN
# -----------------------------------------
X = cube.reshape(-1, cube.shape[-1]).astype(np.float32)
X[X == FILL] = np.nan
X[:, dead] = np.nan
has_data = ~np.isnan(X).all(axis=1)

# %%
# One spectrum for each material
# ------------------------------
# The weights are the result, so ``eps=0``. ``fit_scale=True`` gives each pixel its own brightness,
# which absorbs both the shade and the sensor's units.
spectra = library.groupby(level=0).mean()
result = project(X, spectra, eps=0, nan_policy="omit", fit_scale=True)
by_spectrum = np.where(has_data[:, None], result.weights.toarray(), np.nan)

# %%
# A library with several spectra for each
# ---------------------------------------
# The classifier sums the weights by material.
model = SparseConvexClassifier(nan_policy="omit", fit_scale=True).fit(library, library.index)
by_library = np.full_like(by_spectrum, np.nan)
by_library[has_data] = model.predict_proba(X[has_data])


# %%
# How good are they?
# ------------------
# The baseline is non-negative least squares (NNLS), divided by its sum. It solves the same problem
# as ``fit_scale=True``, one pixel at a time.
def normalised_nnls(pixels, atoms):
    amounts = np.array([nnls(atoms.T[~np.isnan(x)], x[~np.isnan(x)])[0] for x in pixels])
    return amounts / amounts.sum(axis=1, keepdims=True)


def compare(reference, estimates):
    print("Abundance RMSE")
    for name, shares in estimates.items():
        print(f"  {name:34}{np.sqrt(np.mean((shares - reference) ** 2)):.4f}")


unscaled = project(X[has_data] / 10_000, spectra, eps=0, nan_policy="omit")
compare(
    truth.reshape(-1, 3)[has_data],
    {
        "baseline: normalised NNLS": normalised_nnls(X[has_data], spectra.to_numpy()),
        "reflectance, without fit_scale": unscaled.weights.toarray(),
        "counts, with fit_scale": by_spectrum[has_data],
        "the library, with fit_scale": by_library[has_data],
    },
)


# %%
# The maps
# --------
# The failed column cannot be seen, since its other bands are enough.
def draw(axes, maps, titles):
    for ax, layer, title in zip(axes, np.moveaxis(maps, 2, 0), titles, strict=True):
        image = ax.imshow(layer, vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
    return image


brightness = np.where(has_data, result.scale / 10_000, np.nan)
found = np.column_stack([by_library, brightness]).reshape(height, width, 4)
titles = [*model.classes_, "brightness"]
fig, axes = plt.subplots(2, 4, num="unmixing", figsize=(9.5, 3.7), layout="constrained")
draw(axes[0], np.dstack([truth, light]), [f"{title}, true" for title in titles])
image = draw(axes[1], found, [f"{title}, found" for title in titles])
fig.colorbar(image, ax=axes, label="abundance or brightness\n(white: no data)")

# %%
# Samson, from raw counts
# -----------------------
# Both public scenes list their pixels column by column. Their references are estimates too. The
# :doc:`page on unmixing </unmixing>` says where they come from.
folder = os.environ.get("SKCARA_DATA")
if folder and (path := Path(folder, "samson.npz")).exists():
    scene = np.load(path)
    samson = project(scene["counts"], scene["atoms"], eps=0, fit_scale=True).weights.toarray()
    plain = project(scene["counts"] / scene["scale"], scene["atoms"], eps=0).weights.toarray()
    compare(
        scene["abundances"],
        {
            "baseline: normalised NNLS": normalised_nnls(scene["counts"], scene["atoms"]),
            "reflectance, without fit_scale": plain,
            "counts, with fit_scale": samson,
        },
    )
    fig, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
    maps = samson.reshape(95, 95, 3, order="F")
    fig.colorbar(
        draw(axes, maps, ["soil", "tree", "water"]), ax=axes, shrink=0.8, label="abundance"
    )

# %%
# Jasper Ridge, with a library
# ----------------------------
# Here the baseline, which gives each pixel its own brightness, is nearest to the reference.
if folder and (path := Path(folder, "jasper.npz")).exists():
    scene = np.load(path)
    model = SparseConvexClassifier().fit(scene["library"], scene["library_labels"])
    jasper = model.predict_proba(scene["X"])
    plain = project(scene["X"], scene["endmembers"], eps=0).weights.toarray()
    compare(
        scene["abundances"],
        {
            "baseline: normalised NNLS": normalised_nnls(scene["X"], scene["endmembers"]),
            "one spectrum for each material": plain,
            "the library": jasper,
        },
    )
    fig, axes = plt.subplots(1, 4, figsize=(10, 2.6), layout="constrained")
    maps = jasper.reshape(*scene["image_shape"], 4, order="F")
    fig.colorbar(draw(axes, maps, scene["names"]), ax=axes, shrink=0.8, label="abundance")
plt.show()
