"""One target that needs hundreds of atoms, at p = 1 and ∞ beside p = 2. One thread.

A cell is at the default eps unless its column says otherwise. The n × n targets are on
`BirkhoffPolytope(n)`, and rounding one to 3 decimals leaves it just outside.
"""

import argparse
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import workloads
from benchmarks.measure import describe_machine, duration, header, row, timed
from skcara import Status, project
from skcara.domains import BirkhoffPolytope, Box

SETTINGS = {
    "p = 1": (1, "auto"),
    "p = ∞": (np.inf, "auto"),
    "p = 1, `eps=0`": (1, 0),
    "p = ∞, `eps=0`": (np.inf, 0),
    "p = 2, `eps=0`": (2, 0),
}


def doubly_stochastic(rng, n):
    matrix = rng.random((n, n))
    for _ in range(200):
        matrix = (matrix / matrix.sum(axis=0)).T
    return matrix.ravel()


def problems(sizes):
    rng, box = np.random.default_rng(0), Box(0, np.ones(1000))
    yield "box of 1,000, inside", rng.random(1000), box
    yield "box of 1,000, outside", rng.normal(0.5, 0.5, 1000), box
    yield "30 × 30, inside", doubly_stochastic(rng, 30), BirkhoffPolytope(30)
    yield "30 × 30, outside", rng.random(900) / 10, BirkhoffPolytope(30)
    for n in sizes:
        yield f"{n} × {n}, to 3 decimals", doubly_stochastic(rng, n).round(3), BirkhoffPolytope(n)
    yield "501 dense atoms, inside", *workloads.paper_instance()


def cell(x, V, p, eps):
    seconds, result = timed(partial(project, x, V, p=p, eps=eps))
    if result.status[0] != Status.CONVERGED:
        raise AssertionError(f"Not proved: {result}")
    return f"{duration(seconds)} ({result.cardinality[0]:,})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slow", action="store_true", help="add 50 × 50, which takes minutes")
    sizes = (30, 50) if parser.parse_args().slow else (30,)
    describe_machine()
    with threadpool_limits(1):
        for _, x, V in problems(sizes):  # Compile, or load from the cache.
            for p in (1, 2):
                project(x, V, p=p)
        header("time (atoms)", *SETTINGS)
        for name, x, V in problems(sizes):
            row(name, *(cell(x, V, *setting) for setting in SETTINGS.values()))
