"""Gaps, feature weights, a free scale and ties, beside what people run per row. On one thread."""

from functools import partial

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

from benchmarks import peers, workloads
from benchmarks.measure import best_time, duration, errors, header, row, run_tables, timed, times
from skcara import project

# A peer is timed on this many targets, and compared per target.
SAMPLE = 100
LIBRARIES = {"digits": workloads.digits, "Jasper, 529 atoms": workloads.jasper_library}


def available(problems):
    for name, make in problems.items():
        try:
            X, V = make()
        except workloads.MissingData as reason:
            row(name, f"skipped: {reason}")
        else:  # Shuffled, since the first pixels of a scene are no fair sample of it.
            yield name, np.random.default_rng(0).permutation(X), V


def ours(X, V, **options):
    project(X[:2], V, eps=0, **options)
    return best_time(partial(project, X, V, eps=0, **options))


def compare(name, each, peer_each, costs, peer_costs):
    """Print a row, unless our answer is worse than the peer's."""
    np.testing.assert_array_less(costs[:SAMPLE], peer_costs + 1e-9 * peer_costs.max())
    row(name, duration(each), duration(peer_each), times(peer_each / each))


def gaps():
    header("10% of entries missing", "skcara, a target", "NNLS", "speed-up")
    for name, X, V in available(LIBRARIES):
        X = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
        seconds, result = ours(X, V, nan_policy="omit")
        peer_seconds, peer_errors = 0.0, []
        for x in X[:SAMPLE]:
            problem = x[None, ~np.isnan(x)], V[:, ~np.isnan(x)]
            elapsed, W = peers.nnls(*problem)
            peer_seconds += elapsed
            peer_errors.append(errors(W, *problem, 2)[0])
        compare(name, seconds / len(X), peer_seconds / SAMPLE, result.error, np.array(peer_errors))


def shared():
    header("time ÷ that on clean data", "the same dead bands", "one weight vector")
    for name, X, V in available(LIBRARIES):
        rng = np.random.default_rng(0)
        holed, weights = (
            X + np.where(rng.random(X.shape[1]) < 0.1, np.nan, 0),
            rng.uniform(0.5, 2, X.shape[1]),
        )
        clean = ours(X, V)[0]
        seconds = ours(holed, V, nan_policy="omit")[0], ours(X, V, feature_weights=weights)[0]
        row(name, *(f"{each / clean:.2f}" for each in seconds))


def scale():
    header("`fit_scale=True`", "skcara, a target", "NNLS", "speed-up")
    scenes = {
        "Samson, raw counts": workloads.samson,
        "Jasper, 4 atoms": workloads.jasper_endmembers,
    }
    for name, X, V in available(scenes | {"Jasper, 529 atoms": workloads.jasper_library}):
        seconds, result = ours(X, V, fit_scale=True)
        A, sample = V.T.copy(), X[:SAMPLE].astype(float)
        peer_seconds, found = best_time(
            lambda A=A, sample=sample: [optimize.nnls(A, x)[1] for x in sample], seconds=0.5
        )
        compare(name, seconds / len(X), peer_seconds / SAMPLE, result.error, np.array(found))


def ties():
    header('`ties="nearest"`, inside the hull', "skcara, a target", "HiGHS", "speed-up")
    rng = np.random.default_rng(0)
    V = rng.standard_normal((1000, 6))
    X = rng.dirichlet(np.full(len(V), 0.005), 2000) @ V
    seconds, result = ours(X, V, ties="nearest")
    A, costs = np.vstack([V.T, np.ones(len(V))]), ((X[:SAMPLE, None] - V) ** 2).sum(axis=2)
    programs = zip(costs, np.column_stack([X, np.ones(len(X))]), strict=False)
    peer_seconds, least = timed(
        lambda: np.array([optimize.linprog(c, A_eq=A, b_eq=b).fun for c, b in programs])
    )
    spread = (result.weights[:SAMPLE].toarray() * costs).sum(axis=1)
    compare("1,000 atoms in 6 dimensions", seconds / len(X), peer_seconds / SAMPLE, spread, least)


if __name__ == "__main__":
    with threadpool_limits(1):
        run_tables(__doc__, gaps, shared, scale, ties)
