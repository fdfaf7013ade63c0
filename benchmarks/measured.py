"""Missing values, feature weights, a free scale and ties, beside per-row solvers, on one thread.

`options` fails if an answer of ours is worse than the peer's. `shared` shows that NaN or weights
which all targets share cost almost nothing, since they are applied to the atoms once. `scenes`
gives the RMSE against the public scenes' reference abundances.
"""

from functools import partial

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

from benchmarks import peers, workloads
from benchmarks.measure import best_time, duration, errors, header, row, run_tables, timed, times
from skcara import SparseConvexClassifier, project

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
    return best_time(partial(project, X, V, eps=0, **options), seconds=1)


def compare(option, name, peer, each, peer_each, costs, peer_costs):
    """Print a row, unless our answer is worse than the peer's."""
    np.testing.assert_array_less(costs[:SAMPLE], peer_costs + 1e-9 * peer_costs.max())
    row(option, name, duration(each), peer, times(peer_each / each))


def options():
    header("option", "workload", "skcara, a target", "peer", "speed-up")
    missing_values()
    scale()
    ties()


def missing_values():
    for name, X, V in available(LIBRARIES):
        X = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
        seconds, result = ours(X, V, nan_policy="omit")
        peer_seconds, peer_errors = 0.0, []
        for x in X[:SAMPLE]:
            problem = x[None, ~np.isnan(x)], V[:, ~np.isnan(x)]
            elapsed, W = peers.nnls(*problem)
            peer_seconds += elapsed
            peer_errors.append(errors(W, *problem, 2)[0])
        each = seconds / len(X), peer_seconds / SAMPLE
        compare("10% missing", name, "NNLS", *each, result.error, np.array(peer_errors))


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
    problems = {"Samson": workloads.samson, "Jasper, 529 atoms": workloads.jasper_library}
    for name, X, V in available(problems):
        seconds, result = ours(X, V, fit_scale=True)
        A, sample = V.T.copy(), X[:SAMPLE].astype(float)
        peer_seconds, found = best_time(
            lambda A=A, sample=sample: [optimize.nnls(A, x)[1] for x in sample], seconds=0.5
        )
        each = seconds / len(X), peer_seconds / SAMPLE
        compare("`fit_scale`", name, "NNLS", *each, result.error, np.array(found))


def ties():
    """Targets inside the hull, for which a linear program finds the Delaunay simplex."""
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
    each = seconds / len(X), peer_seconds / SAMPLE
    compare("`ties`", "1,000 atoms, 6 features", "HiGHS", *each, spread, least)


def scenes():
    header("abundance RMSE", "skcara", "with `fit_scale`", "normalised NNLS")
    try:
        samson, jasper = workloads.load("samson"), workloads.load("jasper")
    except workloads.MissingData as reason:
        return row(f"skipped: {reason}")
    for name, scene, X, V, labels in (
        ("Samson", samson, samson["counts"] / samson["scale"], samson["atoms"], range(3)),
        ("Jasper Ridge", jasper, jasper["X"], jasper["endmembers"], range(4)),
        ("Jasper, 529 spectra", jasper, jasper["X"], jasper["library"], jasper["library_labels"]),
    ):
        models = (SparseConvexClassifier(fit_scale=free).fit(V, labels) for free in (False, True))
        found, A = [model.predict_proba(X) for model in models], V.T.copy()
        amounts = np.array([optimize.nnls(A, x)[0] for x in X]) @ np.eye(max(labels) + 1)[labels]
        found.append(amounts / amounts.sum(axis=1, keepdims=True))
        row(name, *(f"{np.sqrt(np.mean((W - scene['abundances']) ** 2)):.4f}" for W in found))


if __name__ == "__main__":
    with threadpool_limits(1):
        run_tables(__doc__, options, shared, scenes)
