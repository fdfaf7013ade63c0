"""Exact decompositions inside polytopes. The first table needs birkhoff.npz in SKCARA_DATA."""

import os
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np

from benchmarks.measure import duration, header, row, run_tables, timed
from skcara import approximate
from skcara.domains import BirkhoffPolytope, Box, PathPolytope


def summary(X, domain, refine, **options):
    """Return the mean atoms and time for a target, and how many targets use one of their zeros."""
    solve = partial(approximate, V=domain, eps=1e-9, refine=refine, **options)
    solve(X[0], max_atoms=2)
    seconds, result = timed(partial(solve, X))
    assert np.linalg.norm(result.reconstruct() - X, axis=1).max() <= 1e-9
    strays = ((result.weights @ result.atoms > 0) & (X == 0)).any(axis=1).sum()
    return f"{result.cardinality.mean():.1f}", duration(seconds / len(X)), f"{strays} of {len(X)}"


def birkhoff():
    if "SKCARA_DATA" not in os.environ:
        return print("\nSKCARA_DATA is not set, so the public matrices are skipped.")
    columns = "time", "use a zero"
    header("matrices", "permutations, `refine=True`", *columns, "without `refine`", *columns)
    matrices = np.load(Path(os.environ["SKCARA_DATA"], "birkhoff.npz"))
    for name in ("dense_10", "dense_16", "sparse_12", "sparse_16"):
        X, domain = matrices[name] / 100_000, BirkhoffPolytope(int(name[-2:]))
        row(f"`{name}`", *summary(X, domain, True), *summary(X, domain, False))


def large():
    header("target, `refine=True`", "atoms", "time")
    rng = np.random.default_rng(0)

    def mix(domain, count):
        vertices = domain.oracle(rng.normal(size=(count, domain.n_features)))
        return rng.dirichlet(np.ones(count), 1) @ vertices, domain

    roads = PathPolytope([(a, b) for a, b in combinations(range(100), 2) if b - a <= 5], 0, 99)
    for name, target in (
        ("a mix of 10 permutations, 100 × 100", mix(BirkhoffPolytope(100), 10)),
        ("a mix of 1,000 permutations, 30 × 30", mix(BirkhoffPolytope(30), 1000)),
        (f"a mix of 20 paths, {roads.n_features} edges", mix(roads, 20)),
        ("a point in a box of 1,000 features", (rng.random((1, 1000)), Box(0, np.ones(1000)))),
    ):
        row(name, *summary(*target, True)[:2])


if __name__ == "__main__":
    run_tables(__doc__, birkhoff, large)
