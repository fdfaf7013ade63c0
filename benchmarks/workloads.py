"""The problems that the benchmarks solve. Each gives (targets, atoms).

docs/performance.md says where the public data come from, and what their files hold.
"""

import os
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.feature_extraction.text import TfidfTransformer

from skcara import ArchetypalAnalysis


class MissingData(Exception):
    """A workload needs a file from the folder that SKCARA_DATA names."""


def load(name):
    path = Path(os.environ.get("SKCARA_DATA", "."), f"{name}.npz")
    if not path.exists():
        raise MissingData(f"set SKCARA_DATA to a folder with {path.name}")
    return np.load(path)


def jasper_endmembers(copies=1):
    """10,000 pixels of 198 bands, repeated `copies` times, and the four endmembers."""
    scene = load("jasper")
    return np.tile(scene["X"], (copies, 1)), scene["endmembers"]


def jasper_library():
    scene = load("jasper")
    return scene["X"], scene["library"]


def usgs_mixtures(n_targets=4000):
    """Mixtures of 5 spectra with uniform weights, under white noise at 30 dB."""
    rng, V = np.random.default_rng(0), load("usgs")["library"].astype(float)
    chosen = rng.random((n_targets, len(V))).argsort(axis=1)[:, :5]
    X = np.einsum("ik,ikj->ij", rng.dirichlet(np.ones(5), n_targets), V[chosen])
    return X + np.sqrt(np.mean(X**2) / 1000) * rng.standard_normal(X.shape), V


def samson():
    """Raw counts, and the three endmembers."""
    scene = load("samson")
    return scene["counts"], scene["atoms"]


def prop99():
    """California and 38 other states, in the 19 years before 1989."""
    panel = load("prop99")
    before = slice(int(panel["n_pre"]))
    return panel["target"][:, before].copy(), panel["donors"][:, before].copy()


def digits():
    images = load_digits().data
    return images[1000:].copy(), images[:1000].copy()


def digits_on_archetypes(n_archetypes):
    """The 797 digits, and archetypes learned from the 1,000 others."""
    X, V = digits()
    model = ArchetypalAnalysis(n_archetypes, max_no_improvement=0, random_state=0)
    return X, model.fit(V).archetypes_


def jasper_on_archetypes(n_archetypes):
    """A third of the pixels, and archetypes learned from a tenth, which are nearly dependent."""
    X = jasper_endmembers()[0].astype(float)
    model = ArchetypalAnalysis(n_archetypes, max_no_improvement=0, random_state=0)
    return X[::3].copy(), model.fit(X[::10]).archetypes_


def blends(n_atoms, n_features=100, n_targets=3000):
    """Noisy blends of Gaussian atoms, whose projections use most of the atoms."""
    rng = np.random.default_rng(0)
    V = rng.standard_normal((n_atoms, n_features))
    X = rng.dirichlet(np.full(n_atoms, 0.3), n_targets) @ V
    return X + 0.1 * rng.standard_normal(X.shape), V


def clustered(n_atoms=50_000, n_features=96, n_targets=256):
    """Atoms and targets from one mixture of 100 Gaussian clusters."""
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((100, n_features))
    rows = centres[rng.integers(100, size=n_atoms + n_targets)]
    rows += 0.5 * rng.standard_normal(rows.shape)
    return rows[n_atoms:], rows[:n_atoms]


def documents(n_atoms=20_000, n_features=50_000, n_targets=256, length=100):
    """Sparse tf-idf rows, each of `length` words from one of 50 topics with Zipf's frequencies."""
    rng, count = np.random.default_rng(0), n_atoms + n_targets
    odds = 1 / np.arange(1, n_features + 1)
    ranks = rng.choice(n_features, (count, length), p=odds / odds.sum())
    words = (ranks + rng.integers(50, size=(count, 1)) * (n_features // 50)) % n_features
    entries = np.ones(words.size), (np.repeat(np.arange(count), length), words.ravel())
    rows = TfidfTransformer().fit_transform(sparse.csr_matrix(entries, (count, n_features)))
    return rows[n_atoms:], rows[:n_atoms]


def documents_on_centres(n_atoms=10):
    """4,000 sparse documents of 20,000 features, and dense k-means centres of 4,000 others."""
    X, others = documents(4000, 20_000, 4000)
    return X, KMeans(n_atoms, n_init=1, random_state=0).fit(others).cluster_centers_


def hashed_documents(n_atoms=5000, n_targets=64):
    """Such documents as `HashingVectorizer` gives them: in 2²⁰ columns, most of them empty."""
    X, V = documents(n_atoms, n_targets=n_targets)
    hashes = np.random.default_rng(0).integers(2**20, size=V.shape[1])
    hashing = sparse.csr_matrix(
        (np.ones(len(hashes)), (np.arange(len(hashes)), hashes)), (len(hashes), 2**20)
    )
    return (X @ hashing).sorted_indices(), (V @ hashing).sorted_indices()


def paper_instance(seed=0, cardinality=501, n_targets=1):
    """Section 8.1 of Combettes and Pokutta: 501 atoms uniform in the unit cube of dimension 500."""
    rng = np.random.default_rng(seed)
    V, W = rng.random((501, 500)), np.zeros((n_targets, 501))
    for weights in W:
        weights[rng.choice(501, cardinality, replace=False)] = rng.random(cardinality)
    return W / W.sum(axis=1, keepdims=True) @ V, V
