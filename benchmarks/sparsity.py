"""How many atoms each solver needs, how many `refine` saves, and at what cost. One thread.

Each time is that of a whole call, set-up included, and a percentage for `eps` is a share of the
radius. The dictionaries are 1,000 digits, the 498 spectra of the USGS library and the 529 of Jasper
Ridge's. `paper` gives medians over five seeds. In `best_few`, "best" is the share of targets that
get the least error possible, as refine="exact" proves it. The peer in `enumeration` tries every
pair or triple in closed form, and `pyrecombine` solves the same problem as `reduce_support`.
"""

import warnings
from functools import partial
from itertools import product

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from benchmarks import workloads
from benchmarks.measure import best_time, duration, header, norm_name, row, run_tables, timed
from skcara import approximate, project, reduce_support, sparsity_path

SEEDS = range(5)
# Table 3 of Combettes and Pokutta: the atoms that their FCFW needs, by p, for the dense target.
PUBLISHED = {2: 368, 3: 275, 7: 175}
# The mean atoms of refine=True in version 0.1.0, for the rows of two tables below.
RELEASED = {
    "euclidean": [3.532, 6.48, 8.59, 1.402, 2.832, 5.106, 1.414, 2.084, 3.508],
    "other_norms": [1.985, 5.945, 3.56],
}


def real_workloads(count, endmembers=False):
    """Yield the name, `count` targets and the atoms of each data set that is at hand."""
    known = [
        ("digits", workloads.digits, 1),
        ("USGS", workloads.usgs_mixtures, 1),
        ("Jasper", workloads.jasper_library, 10_000 // count),
    ]
    if endmembers:
        known.append(("Jasper, 4 endmembers", workloads.jasper_endmembers, 10_000 // count))
    for name, make, stride in known:
        try:
            X, V = make()
        except workloads.MissingData as reason:
            row(name, f"skipped: {reason}")
        else:
            yield name, X[::stride][:count].copy(), V


def side_by_side(*functions, rounds=5):
    """Run the functions in turns. Return the best time and the result of each."""
    runs = [[timed(function) for function in functions] for _ in range(rounds)]
    return [min(column, key=lambda run: run[0]) for column in zip(*runs, strict=True)]


def compare_with_release(table, means):
    if len(means) == len(RELEASED[table]):
        print("\nRefined atoms ÷ those of 0.1.0:", np.divide(means, RELEASED[table]).round(3))


def euclidean():
    means = []
    columns = "atoms", "refined", "proved minimal", "time ÷ `eps=0`"
    header("500 targets, p = 2", "eps", *columns)
    for (name, X, V), eps in product(real_workloads(500), (0.1, 0.03, 0.01)):
        solve = partial(project, X, V, relative=True)
        (exact, _), (seconds, refined) = side_by_side(
            partial(solve, eps=0), partial(solve, eps=eps, refine=True)
        )
        counts = (f"{each.cardinality.mean():.2f}" for each in (solve(eps=eps), refined))
        row(name, f"{eps:.0%}", *counts, f"{refined.minimal.mean():.0%}", f"{seconds / exact:.1f}")
        means.append(refined.cardinality.mean())
    compare_with_release("euclidean", means)


def other_norms():
    header("200 digits, eps 5%", "atoms", "refined", "a target", "÷ unrefined")
    (X, V), means = workloads.digits(), []
    for p in (1, 3, np.inf):
        solve = partial(project, X[:200], V, p=p, eps=0.05, relative=True)
        (base, plain), (seconds, refined) = side_by_side(solve, partial(solve, refine=True))
        counts = (f"{each.cardinality.mean():.2f}" for each in (plain, refined))
        times = duration(seconds / 200), f"{seconds / base:.1f}"
        row(norm_name(p), *counts, *times)
        means.append(refined.cardinality.mean())
    compare_with_release("other_norms", means)


def paper():
    header("target", "p", "paper", "`fcfw`", "refined", "fewest to most", "median time")
    for name, cardinality in (("dense", 501), ("25-sparse", 25)):
        for p, published in PUBLISHED.items():
            instances = [workloads.paper_instance(seed, cardinality) for seed in SEEDS]
            solve = partial(approximate, p=p, eps=0.02, init=0)
            solve(*workloads.paper_instance(0, 5), refine=True)
            plain = [solve(X, V).cardinality[0] for X, V in instances]
            runs = [timed(partial(solve, X, V, refine=True)) for X, V in instances]
            refined, times = [result.cardinality[0] for _, result in runs], [t for t, _ in runs]
            medians = (f"{np.median(counts):g}" for counts in (plain, refined))
            cells = *medians, f"{min(refined)} to {max(refined)}", duration(np.median(times))
            row(name, p, published if name == "dense" else "", *cells)


def best_few():
    columns = "best, unrefined", "worst error ÷ best", "best, `refine=True`", "a target"
    header("200 targets, `eps=0`", "`max_atoms`", *columns, '`"exact"`, a target')
    for (name, X, V), size in product(real_workloads(200, endmembers=True), (2, 3)):
        solve = partial(project, X, V, eps=0, max_atoms=size)
        plain, (seconds, refined) = solve(), best_time(partial(solve, refine=True), seconds=0.3)
        longer, best = timed(partial(solve, refine="exact"))
        assert best.minimal.all()
        least = best.error * (1 + 1e-9) + 1e-9
        hits = [f"{np.mean(each.error <= least):.1%}" for each in (plain, refined)]
        times = duration(seconds / len(X)), duration(longer / len(X))
        row(name, size, hits[0], f"{(plain.error / least).max():.1f}", hits[1], *times)


def kernel_factor(rng, size):
    """Return the mean of clustered points in an RBF kernel's feature space, and `size` of them."""
    points = rng.normal(size=(4 * size, 10)) + rng.normal(0, 3, (8, 10)).repeat(size // 2, axis=0)
    squared = cdist(points[::4], points, "sqeuclidean")
    kernel = np.exp(-squared / np.median(squared))
    factor = linalg.cholesky(kernel[:, ::4] + 1e-10 * np.eye(size), lower=True)
    return linalg.solve_triangular(factor, kernel.mean(axis=1), lower=True), factor


def few_of_many():
    columns = "`refine=True`", "÷ the exact projection", "error ÷ unrefined"
    header("2,048 atoms and features, `eps=0`", "`max_atoms`", *columns)
    V = (rng := np.random.default_rng(0)).normal(size=(2048, 2048))
    project(V[:300, :50].mean(axis=0), V[:300, :50], eps=0, max_atoms=4, refine=True)  # Compile.
    project(V[0, :5], V[1:9, :5], eps=0, p=3)
    for name, problem, sizes in (
        ("the mean of Gaussian atoms", (V.mean(axis=0), V), [16]),
        ("a kernel mean", kernel_factor(rng, 2048), [32, 128]),
    ):
        solve = partial(project, *problem, eps=0)
        exact, _ = timed(solve)
        for size in sizes:
            seconds, refined = best_time(partial(solve, max_atoms=size, refine=True), seconds=0.3)
            gain = refined.error[0] / solve(max_atoms=size).error[0]
            row(name, size, duration(seconds), f"{seconds / exact:.2f}", f"{gain:.2f}")


def enumerate_supports(X, V, size):
    """Return each target's least error on two or three atoms, from all of them in closed form."""
    centre = V.mean(axis=0)
    X, V = X - centre, V - centre
    gram, (j, k) = V @ V.T, np.triu_indices(len(V), 1)
    lengths, cross = gram.diagonal(), gram[j, k]
    edges, offsets = lengths[j] + lengths[k] - 2 * cross, lengths[j] - cross
    errors = []
    for x, products in zip(X, X @ V.T, strict=True):
        squares = lengths - 2 * products + x @ x
        slopes = offsets + products[k] - products[j]
        steps = np.clip(slopes / edges, 0, 1)
        least = (squares[j] - steps * (2 * slopes - steps * edges)).min()
        for i in range(len(V) - 2 if size == 3 else 0):  # Triangles with their first corner at i.
            later = slice(i + 1, None)
            A = gram[later, later] - gram[i, later] - gram[i, later, None] + lengths[i]
            a, b = A.diagonal(), products[later] - products[i] - gram[i, later] + lengths[i]
            with np.errstate(all="ignore"):
                weights = (b[:, None] * a - A * b) / (a[:, None] * a - A * A)
                gains = weights * b[:, None]
                inside = (weights > 0) & (weights.T > 0) & (weights + weights.T < 1)
                least = min(least, squares[i] - (gains + gains.T).max(initial=0, where=inside))
        errors.append(np.sqrt(least))
    return np.array(errors)


def enumeration():
    header("USGS, 498 atoms", "targets", "NumPy, a target", '`"exact"`, a target', "faster by")
    try:
        X, V = workloads.usgs_mixtures()
    except workloads.MissingData as reason:
        return row(f"skipped: {reason}")
    for name, size, count in (("pairs", 2, 1000), ("triples", 3, 8)):
        (slow, errors), (fast, result) = side_by_side(
            partial(enumerate_supports, X[:count], V, size),
            partial(project, X[:count], V, eps=0, max_atoms=size, refine="exact"),
            rounds=5 if size == 2 else 2,
        )
        assert result.minimal.all()
        assert np.allclose(result.error, errors, rtol=1e-7)
        row(name, count, duration(slow / count), duration(fast / count), f"{slow / fast:.0f}")


def fewest():
    header("20 targets, p = 2", "eps", "`refine=True`", '`"exact"`', "proved minimal", "a target")
    for (name, X, V), eps in product(real_workloads(20), (0.1, 0.01)):
        solve = partial(project, X, V, eps=eps, relative=True)
        refined = solve(refine=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds, best = timed(partial(solve, refine="exact"))
        counts = (f"{each.cardinality.mean():.2f}" for each in (refined, best))
        row(name, f"{eps:.0%}", *counts, f"{best.minimal.mean():.0%}", duration(seconds / len(X)))


def reduction():
    header("1,000,000 × 20", "time", "atoms left", "relative change of the point")
    V = np.random.default_rng(0).random((1_000_000, 20))
    W, point = np.full(len(V), 1 / len(V)), V.astype(np.longdouble).mean(axis=0)

    def recombined():
        kept, weights = recombine(V)
        return np.bincount(kept.astype(np.int64), weights / weights.sum(), len(V))

    runs = {"`reduce_support`": partial(reduce_support, W, V)}
    try:
        from pyrecombine import recombine
    except ImportError:
        row("pyrecombine", "skipped: not installed")
    else:
        runs["pyrecombine"] = recombined
    with threadpool_limits(1):
        results = side_by_side(*runs.values())
    for name, (seconds, reduced) in zip(runs, results, strict=True):
        change = np.linalg.norm(reduced @ V - point) / np.linalg.norm(point)
        row(name, duration(seconds), np.count_nonzero(reduced), f"{change:.0e}")


def path():
    header("digits", "path of 8 tolerances", "the smallest alone", "8 separate calls")
    (X, V), tolerances = workloads.digits(), np.geomspace(0.3, 0.003, 8)
    for p in (1, 2, 3):
        options = {"p": p, "relative": True}
        whole = partial(sparsity_path, X, V, eps=tolerances, guarantee="project", **options)
        runs = [whole, *(partial(project, X, V, eps=eps, **options) for eps in tolerances)]
        times = [best_time(run, seconds=0.3)[0] for run in runs]
        row(norm_name(p), *map(duration, (times[0], times[-1], sum(times[1:]))))


def solvers():
    norms, (X, V) = (1, 1.5, 2, 3, np.inf), workloads.digits()
    header("time a target (atoms)", *map(norm_name, norms))
    for solver in ("fcfw", "afw", "pfw", "fw", "nep", "hcgs"):
        cells = []
        for p in norms:
            run = partial(project, X[:128], V, p=p, solver=solver, eps=0.05, relative=True)
            seconds, result = best_time(run, seconds=0.3, least=2)
            cells.append(f"{duration(seconds / 128)} ({result.cardinality.mean():.1f})")
        row(f"`{solver}`", *cells)


if __name__ == "__main__":
    refined = euclidean, other_norms, paper, best_few, few_of_many, enumeration, fewest
    run_tables(__doc__, path, *refined, reduction, solvers)
