"""How many atoms each solver needs, and how many `refine` saves. One thread."""

from collections import defaultdict
from functools import partial
from itertools import combinations, product

import numpy as np

from benchmarks import workloads
from benchmarks.measure import best_time, duration, header, row, run_tables, timed
from skcara import approximate, project, sparsity_path

SEEDS = range(5)
# Table 3 of Combettes and Pokutta: the atoms that their FCFW needs, by p, for the dense target.
PUBLISHED = {2: 368, 3: 275, 7: 175}


def small_problem(seed):
    """Return a target in the hull of 12 to 16 atoms, the atoms, and an eps that needs several."""
    rng = np.random.default_rng(seed)
    V = rng.standard_normal((rng.integers(12, 17), rng.integers(6, 15)))
    radius = np.linalg.norm(V - V.mean(axis=0), axis=1).max()
    return rng.dirichlet(np.ones(len(V))) @ V, V, rng.uniform(0.03, 0.15) * radius


def fewest_atoms(x, V, eps):
    """Try every support. The smallest within eps in ℓ2 has its best point inside its own face."""
    gram = (V - x) @ (V - x).T + 1
    for size in range(1, len(V) + 1):
        supports = np.array(list(combinations(range(len(V)), size)))
        matrices = gram[supports[:, :, None], supports[:, None, :]]
        W = np.linalg.solve(matrices, np.ones((len(supports), size, 1)))[..., 0]
        W /= W.sum(axis=1, keepdims=True)
        errors = np.linalg.norm(np.einsum("sk,skf->sf", W, V[supports]) - x, axis=1)
        if ((errors <= eps) & (W >= 0).all(axis=1)).any():
            return size
    raise ValueError("The target is farther than eps from the hull.")


def paper():
    header("target", "p", "paper", "`fcfw`", "refined", "fewest to most", "median time", "longest")
    for name, cardinality in (("dense", 501), ("25-sparse", 25)):
        for p, published in PUBLISHED.items():
            instances = [workloads.paper_instance(seed, cardinality) for seed in SEEDS]
            solve = partial(approximate, p=p, eps=0.02, init=0)
            solve(*workloads.paper_instance(0, 5), refine=True)
            plain = [solve(X, V).cardinality[0] for X, V in instances]
            runs = [timed(partial(solve, X, V, refine=True)) for X, V in instances]
            refined, times = [result.cardinality[0] for _, result in runs], [t for t, _ in runs]
            medians = (f"{np.median(counts):g}" for counts in (plain, refined))
            spread = f"{min(refined)} to {max(refined)}"
            timings = duration(np.median(times)), duration(max(times))
            row(name, p, published if name == "dense" else "", *medians, spread, *timings)


def real_data():
    header("200 targets, p = 2", "eps", "atoms", "a target", "atoms, refined", "a target")
    for name, make in (("digits", workloads.digits), ("USGS", workloads.usgs_mixtures)):
        try:
            X, V = make()
        except workloads.MissingData as reason:
            row(name, f"skipped: {reason}")
            continue
        for eps in (0.1, 0.03, 0.01):
            cells = []
            for refine in (False, True):
                run = partial(project, X[:200], V, eps=eps, relative=True, refine=refine)
                seconds, result = best_time(run, seconds=0.3, least=2)
                cells += [f"{result.cardinality.mean():.1f}", duration(seconds / 200)]
            row(name, f"{eps:.0%}", *cells)


def brute_force(count=500):
    header(f"{count} small problems", "share at the true minimum")
    problems = [small_problem(seed) for seed in range(count)]
    least = np.array([fewest_atoms(*problem) for problem in problems])
    for refine in (False, True):
        found = [approximate(x, V, eps=eps, refine=refine).cardinality[0] for x, V, eps in problems]
        row(f"`refine={refine}`", f"{np.mean(found == least):.1%}")


def path():
    header("digits", "path of 8 tolerances", "the smallest alone", "8 separate calls")
    (X, V), tolerances = workloads.digits(), np.geomspace(0.3, 0.003, 8)
    for p in (1, 2, 3):
        options = {"p": p, "relative": True}
        whole = partial(sparsity_path, X, V, eps=tolerances, guarantee="project", **options)
        runs = [whole, *(partial(project, X, V, eps=eps, **options) for eps in tolerances)]
        times = [best_time(run, seconds=0.3)[0] for run in runs]
        row(f"p = {p}", *map(duration, (times[0], times[-1], sum(times[1:]))))


def solvers():
    norms, (X, V) = (1, 1.5, 2, 3, np.inf), workloads.digits()
    atoms, times = defaultdict(list), defaultdict(list)
    for solver, p in product(("fcfw", "afw", "pfw", "fw", "nep", "hcgs"), norms):
        run = partial(project, X[:128], V, p=p, solver=solver, eps=0.05, relative=True)
        seconds, result = best_time(run, seconds=0.3, least=2)
        atoms[solver].append(f"{result.cardinality.mean():.1f}")
        times[solver].append(duration(seconds / 128))
    for title, table in (("mean atoms", atoms), ("time a target", times)):
        header(title, *(f"p = {p:g}" for p in norms))
        for solver, cells in table.items():
            row(f"`{solver}`", *cells)


if __name__ == "__main__":
    run_tables(__doc__, paper, real_data, brute_force, path, solvers)
