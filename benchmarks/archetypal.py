"""ArchetypalAnalysis beside SPAMS and the archetypes package, all on 2 threads."""

import numpy as np
from sklearn.datasets import load_digits
from threadpoolctl import threadpool_limits

from benchmarks import workloads
from benchmarks.measure import describe_machine, duration, header, row, timed
from skcara import ArchetypalAnalysis, project

SEEDS = range(5)


def loss(X, archetypes):
    """Judge every library's archetypes alike: by the exact projection of the rows onto them."""
    return np.sum(project(X, archetypes, eps=0).error ** 2)


def ours(X, count, seed):
    return ArchetypalAnalysis(count, random_state=seed, n_jobs=2).fit(X).archetypes_


def spams(X, count, _):
    import spams

    return spams.archetypalAnalysis(np.asfortranarray(X.T), p=count, numThreads=2).T


def package(X, count, seed):
    from archetypes import AA

    return AA(count, method="pgd", init="furthest_sum", random_state=seed).fit(X).archetypes_


def compare(name, X, count):
    ours(X[:100], 2, 0)
    for library, fit, seeds in (
        ("skcara", ours, SEEDS),
        ("SPAMS", spams, [0]),
        ("archetypes", package, [0]),
    ):
        with threadpool_limits(2):
            runs = [timed(lambda seed=seed, fit=fit: fit(X, count, seed)) for seed in seeds]
        losses = [loss(X, archetypes) for _, archetypes in runs]
        median = np.median([seconds for seconds, _ in runs])
        row(name, library, duration(median), f"{np.median(losses):,.1f}", f"{max(losses):,.1f}")


if __name__ == "__main__":
    describe_machine()
    header("data", "library", "time", "median loss", "worst loss")
    compare("digits, 16 archetypes", load_digits().data, 16)
    compare("Jasper, 8 archetypes", workloads.load("jasper")["X"], 8)
