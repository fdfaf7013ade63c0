"""Coreset beside Compress++, k-means and a random sample: python -m benchmarks.coreset

Each cell is the MMD times 1,000, in the Gaussian kernel at the median distance, with the CPU time.
Our time includes the exact `error_`, which no peer computes. Two peers are from `goodpoints`:
Compress++ with g = 4, and the weighted method `recomb_thin`, whose time includes JAX's compiling.
k-means weighs its centres, which are not rows, by their clusters' sizes. The random sample is the
mean of 20. `pm25` needs SKCARA_DATA.
"""

import os
import time
import tracemalloc
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from benchmarks.measure import duration, header, row, run_tables
from skcara import Coreset


def clustered(n_rows):
    """Return rows of 10 features from 8 Gaussian clusters of unequal size."""
    rng = np.random.default_rng(0)
    groups = rng.choice(8, n_rows, p=rng.dirichlet(np.full(8, 2)))
    return rng.normal(2 * rng.normal(size=(8, 10))[groups])


def tables():
    rng = np.random.default_rng(0)
    yield "digits", load_digits().data[:1024]
    yield "clustered", clustered(16_384)
    yield "skewed", scale(rng.lognormal(0, 0.8, (16_384, 8)))
    if (path := Path(os.environ.get("SKCARA_DATA", ""), "pm25.npz")).exists():
        yield "pm25", scale(rng.permutation(np.load(path)["X"])[:16_384].astype(float))


def cpu_timed(function):
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def methods(X, size, gamma):
    """Return functions that each give points and their weights."""
    from goodpoints.compress import compresspp_kt

    equal, parts = np.full(size, 1 / size), np.split(X, 64)

    def ours(**options):
        model = Coreset(size, random_state=0, **options).fit(X)
        return X[model.indices_], model.weights_

    def k_means():
        model = KMeans(size, random_state=0).fit(X)
        return model.cluster_centers_, np.bincount(model.labels_) / len(X)

    def compress():
        return X[compresspp_kt(X, b"gaussian", np.array([1 / gamma]), g=4, seed=0)], equal

    def recombine():
        import jax
        from goodpoints.jax.recomb_thin import recomb_thin
        from goodpoints.jax.sliceable_points import SliceablePoints

        jax.config.update("jax_enable_x64", True)
        points, uniform = SliceablePoints({"p": X}), np.full(len(X), 1 / len(X))
        means = np.concatenate([rbf_kernel(part, X, gamma=gamma).mean(axis=1) for part in parts])
        points.pytree["mean"], whole = means, means.mean()

        def centred(a, b):  # It minimises the norm of the summary's mean.
            kernel = jax.numpy.exp(-gamma * ((a.get("p") - b.get("p")) ** 2).sum(axis=-1))
            return kernel - a.get("mean") - b.get("mean") + whole

        rng = np.random.default_rng(0)
        weights, support = recomb_thin(centred, points, uniform, rng, out_size=size)
        return X[support], np.asarray(weights)[support]

    return ours, lambda: ours(equal_weights=True), compress, recombine, k_means


def compare(X):
    size = int(len(X) ** 0.5)
    gamma = Coreset(1, n_candidates=1).fit(X).gamma_
    whole = np.mean([rbf_kernel(part, X, gamma=gamma).mean() for part in np.split(X, 64)])

    def mmd(points, weights):
        own, cross = (rbf_kernel(points, other, gamma=gamma) for other in (points, X))
        return 1000 * np.sqrt(weights @ own @ weights - 2 * weights @ cross.mean(axis=1) + whole)

    found = [cpu_timed(method) for method in methods(X, size, gamma)]
    samples = (np.random.default_rng(seed).choice(X, size, replace=False) for seed in range(20))
    chance = np.mean([mmd(sample, np.full(size, 1 / size)) for sample in samples])
    cells = [f"{mmd(*summary):.3g} ({duration(seconds)})" for seconds, summary in found]
    return f"{size} of {len(X):,}", *cells, f"{chance:.3g}"


def peers():
    header(
        "data",
        "rows",
        "Coreset",
        "equal weights",
        "Compress++",
        "recombination",
        "k-means",
        "random",
    )
    for name, X in tables():
        row(name, *compare(X))


def large():
    header("rows", "summary", "CPU time", "peak memory beyond X")
    for n_rows, size in (100_000, 100), (1_000_000, 100), (100_000, 1000):
        X = clustered(n_rows)
        tracemalloc.start()
        seconds, _ = cpu_timed(lambda X=X, size=size: Coreset(size, random_state=0).fit(X))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(f"{n_rows:,}", f"{size:,}", duration(seconds), f"{peak / 1e6:.0f} MB")


if __name__ == "__main__":
    with threadpool_limits(1):
        Coreset(20).fit(clustered(3000))  # Load the compiled functions.
        run_tables(__doc__, peers, large)
