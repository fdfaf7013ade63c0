"""ArchetypalAnalysis beside SPAMS and the archetypes package, all on 2 threads."""

from functools import partial

import numpy as np
from sklearn.datasets import load_digits
from threadpoolctl import threadpool_limits

from benchmarks import workloads
from benchmarks.measure import duration, header, row, run_tables, silenced, timed
from skcara import ArchetypalAnalysis, project


def ours(X, count, seed):
    return ArchetypalAnalysis(count, random_state=seed, n_jobs=2).fit(X).archetypes_


def spams(X, count, _):
    import spams

    return spams.archetypalAnalysis(np.asfortranarray(X.T), p=count, numThreads=2).T


def package(X, count, seed):
    from archetypes import AA

    return AA(count, method="pgd", init="furthest_sum", random_state=seed).fit(X).archetypes_


def compare(name, X, count):
    """Judge every library's archetypes alike: by the exact projection of the rows onto them."""
    header(name, "starts", "median time", "median loss", "worst loss")
    ours(X[:100], 2, 0)
    libraries = {"skcara": (ours, 20), "SPAMS": (spams, 1), "archetypes": (package, 1)}
    for library, (fit, n_starts) in libraries.items():
        with threadpool_limits(2), silenced():
            runs = [timed(partial(fit, X, count, seed)) for seed in range(n_starts)]
        losses = [np.sum(project(X, archetypes, eps=0).error ** 2) for _, archetypes in runs]
        seconds = duration(np.median([seconds for seconds, _ in runs]))
        row(library, n_starts, seconds, f"{np.median(losses):,.1f}", f"{max(losses):,.1f}")


def digits():
    compare("digits, 16 archetypes", load_digits().data, 16)


def jasper():
    compare("Jasper, 8 archetypes", workloads.load("jasper")["X"], 8)


if __name__ == "__main__":
    run_tables(__doc__, digits, jasper)
