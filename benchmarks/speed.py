"""skcara beside its peers: `fit` plus `transform` at eps=0, warm, at the same thread count.

A table fails if our error on any target exceeds the peer's by 1e-9 radii. The manual shows the
first six tables. The others are:

rows    solvers that take one target at a time, as our speed-up over them. SciPy's NNLS gets a
        penalty row for the sum, and DAQP solves the dual. The `archetypes` package stops after
        300 projected-gradient steps, up to 0.02 radii short of the least error.
hashed  what the empty columns of `HashingVectorizer` cost, at the default eps.
steps   the time for one step of each solver, at an eps of 5% of the radius.
"""

import argparse
from contextlib import suppress
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import peers, workloads
from benchmarks.measure import (
    best_time,
    describe_machine,
    duration,
    errors,
    header,
    norm_name,
    row,
    silenced,
    times,
)
from skcara import SparseProjector, project

EUCLIDEAN = {
    "Jasper, 4 atoms": workloads.jasper_endmembers,
    "Jasper × 20, 4 atoms": partial(workloads.jasper_endmembers, copies=20),
    "Jasper, 529 atoms": workloads.jasper_library,
    "USGS, 498 atoms": workloads.usgs_mixtures,
    "digits, 1,000 atoms": workloads.digits,
    "clusters, 50,000 atoms": workloads.clustered,
    "dense, 501 atoms": partial(workloads.paper_instance, n_targets=8),
}

ARCHETYPAL = {
    "digits": workloads.digits_on_archetypes,
    "Jasper": workloads.jasper_on_archetypes,
    "blends": workloads.blends,
}

# A peer that solves one target at a time is timed on this many, and compared per target.
SAMPLE = 40
NORMS = (1, 1.5, 2, 3, np.inf)


def ours(X, V, **parameters):
    SparseProjector(**parameters).fit(V).transform(X[:1])
    return best_time(lambda: SparseProjector(**parameters).fit(V).transform(X), seconds=1)


def check_errors(W, peer_W, X, V, p):
    """Raise if our error on a target exceeds the peer's."""
    count = peer_W.shape[0]
    radius = np.linalg.norm(V - V.mean(axis=0), p, axis=1).max()
    worst = (errors(W[:count], X[:count], V, p) - errors(peer_W, X[:count], V, p)).max() / radius
    if worst > 1e-9:
        raise AssertionError(f"Our error exceeds the peer's by {worst:.1e} radii.")


def euclidean_workloads():
    for name, make in EUCLIDEAN.items():
        try:
            yield name, *make()
        except workloads.MissingData as reason:
            row(name, f"skipped: {reason}")


def against_spams(speedups):
    header("p = 2, 2 threads", "skcara", "SPAMS", "speed-up", "default eps", "X @ Vᵀ")
    for name, X, V in euclidean_workloads():
        seconds, W = ours(X, V, eps=0, n_jobs=2)
        default, _ = ours(X, V, n_jobs=2)
        peer_seconds, peer_W = peers.spams(X, V, n_threads=2)
        with threadpool_limits(2):
            product, _ = best_time(lambda X=X, V=V: X @ V.T, seconds=0.3)
        speedups[f"{name} (SPAMS)"] = ratio = peer_seconds / seconds
        cells = duration(seconds), duration(peer_seconds), times(ratio)
        check_errors(W, peer_W, X, V, 2)
        row(name, *cells, duration(default), duration(product))


def against_general_solvers(speedups):
    header("digits, 1 thread", "skcara, a target", "peer", "peer, a target", "speed-up")
    X, V = workloads.digits()
    for p in (1, np.inf, 1.5, 3):
        name, peer = ("HiGHS", peers.highs) if p in (1, np.inf) else ("Clarabel", peers.clarabel)
        seconds, W = ours(X, V, p=p, eps=0)
        peer_seconds, peer_W = peer(X[:SAMPLE], V, p)
        each, peer_each = seconds / len(X), peer_seconds / SAMPLE
        speedups[f"digits, {norm_name(p)} ({name})"] = ratio = peer_each / each
        check_errors(W, peer_W, X, V, p)
        row(norm_name(p), duration(each), name, duration(peer_each), times(ratio))


def norms_on_archetypes(_):
    header("digits, a target", *map(norm_name, NORMS))
    for count in (8, 24, 64):
        X, V = workloads.digits_on_archetypes(count)
        with threadpool_limits(1):
            seconds = [ours(X, V, p=p, eps=0)[0] for p in NORMS]
        row(f"{count} archetypes", *(duration(each / len(X)) for each in seconds))


def few_atoms(_):
    header("`transform`, 1 thread", "skcara, a target", "SPAMS", "NNLS", "speed-up over SPAMS")
    for name, make in ARCHETYPAL.items():
        for count in (8, 24, 64):
            try:
                X, V = make(count)
            except workloads.MissingData as reason:
                row(name, f"skipped: {reason}")
                break
            fitted = SparseProjector(eps=0).fit(V)
            with threadpool_limits(1):
                seconds, W = best_time(partial(fitted.transform, X), seconds=0.5)
                spams, peer_W = peers.spams(X, V, n_threads=1)
                nnls = min(peers.nnls(X[:SAMPLE], V)[0] for _ in range(5)) / SAMPLE
            check_errors(W, peer_W, X, V, 2)
            each = map(duration, (seconds / len(X), spams / len(X), nnls))
            row(f"{name}, {count} atoms", *each, times(spams / seconds))


def sparse_targets(_):
    header("p = 2, 1 thread", "`transform`", "X @ Vᵀ", "ratio")
    X, V = workloads.documents_on_centres()
    fitted, columns = SparseProjector(eps=0).fit(V), V.T.copy()
    with threadpool_limits(1):
        seconds, _ = best_time(partial(fitted.transform, X), seconds=1)
        product, _ = best_time(lambda: X @ columns, seconds=1)
    row("tf-idf, 10 atoms", duration(seconds), duration(product), times(seconds / product))


def against_row_solvers(_):
    solvers = {"NNLS": peers.nnls, "DAQP": peers.daqp, "archetypes": peers.archetypes_package}
    header("p = 2, 1 thread", "skcara, a target", *solvers)
    for name, X, V in euclidean_workloads():
        seconds, W = ours(X, V, eps=0)
        cells, sample = [duration(seconds / len(X))], X[: min(400, max(4, 20_000 // len(V)))]
        for peer in solvers.values():
            if peer is peers.archetypes_package and len(V) > peers.MAX_GRAM_ATOMS:
                cells.append(f"needs {8 * len(V) ** 2 / 1e9:.0f} GB")
                continue
            with threadpool_limits(1), silenced():
                peer_seconds, peer_W = peer(sample, V)
            ratio = peer_seconds / len(sample) / (seconds / len(X))
            check_errors(W, peer_W, X, V, 2)
            cells.append(times(ratio))
        row(name, *cells)


def single_calls(_):
    header("one target, 1 thread", "`project`", "`transform`", "SPAMS", "NNLS", "DAQP")
    X, V = workloads.digits()
    problems = {f"digits, {count:,} atoms": (X[:1], V[:count]) for count in (4, 64, 1000)}
    with suppress(workloads.MissingData):
        problems["Proposition 99, 38 atoms"] = workloads.prop99()
    for name, (x, atoms) in problems.items():
        fitted = SparseProjector(eps=0).fit(atoms)
        with threadpool_limits(1):
            seconds = [
                best_time(partial(project, x, atoms, eps=0), seconds=0.5)[0],
                best_time(partial(fitted.transform, x), seconds=0.5)[0],
                peers.spams(x, atoms, n_threads=1)[0],
                *(min(peer(x, atoms)[0] for _ in range(500)) for peer in (peers.nnls, peers.daqp)),
            ]
        row(name, *map(duration, seconds))


def hashed_text(_):
    header("5,000 hashed documents", "2²⁰ columns", "without the empty ones", "ratio")
    X, V = workloads.hashed_documents()
    used = np.union1d(X.indices, V.indices)
    for count in (1, X.shape[0]):
        wide, narrow = (
            best_time(partial(project, X[:count, columns], V[:, columns]))[0]
            for columns in (slice(None), used)
        )
        name = f"{count} target{'s' * (count > 1)}"
        row(name, duration(wide), duration(narrow), f"{wide / narrow:.2f}")


def time_per_step(_):
    header("digits, 1 thread, a step", *map(norm_name, NORMS))
    X, V = workloads.digits()
    for solver in ("fcfw", "fw", "afw", "pfw", "nep", "hcgs"):
        cells = []
        for p in NORMS:
            run = partial(project, X[:128], V, p=p, solver=solver, eps=0.05, relative=True)
            seconds, result = best_time(run, seconds=0.3, least=2)
            cells.append(duration(seconds / result.n_steps.sum()))
        row(f"`{solver}`", *cells)


def draw(speedups, path):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7.5, 0.32 * len(speedups) + 1), layout="constrained")
    bars = ax.barh(list(speedups), np.array(list(speedups.values())) - 1, left=1, color="#2a7ab0")
    ax.bar_label(bars, [f"about {times(ratio, 1)}" for ratio in speedups.values()], padding=3)
    ax.set(xscale="log", xlabel="times as fast as the peer, at no larger error")
    ax.set_ylabel("workload (peer)")
    ax.set_xlim(1, 3 * max(speedups.values()))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


TABLES = {
    "spams": against_spams,
    "general": against_general_solvers,
    "norms": norms_on_archetypes,
    "sparse": sparse_targets,
    "single": single_calls,
    "few": few_atoms,
    "rows": against_row_solvers,
    "hashed": hashed_text,
    "steps": time_per_step,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--chart", help="save a chart of the speed-ups to this file")
    arguments = parser.parse_args()
    describe_machine()
    speedups = {}
    for table in arguments.only:
        TABLES[table](speedups)
    if arguments.chart and speedups:
        draw(speedups, arguments.chart)
