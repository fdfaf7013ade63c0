"""A new user's first job, in new processes: the first answers, and a search over p and eps.

Cold runs start from an empty compile cache, and each takes as long as the compiler does. BLAS has
one thread in each process, so that `n_jobs` alone sets the number of cores.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import describe_machine, duration, header, row

IMPORTS = """
import sys, tempfile, time
import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from skcara import ArchetypalAnalysis, SparseConvexClassifier, SparseProjector

digits, labels = load_digits(return_X_y=True)
V, X, y = digits[:1000], digits[1000:], labels[:1000]
"""

FIRST_ANSWERS = """
start = time.process_time()
SparseProjector().fit(V).transform(X)
print(time.process_time() - start)
SparseConvexClassifier().fit(V, y).predict(X)
print(time.process_time() - start)
archetypes = ArchetypalAnalysis(24, random_state=0).fit(V).archetypes_
for p in (1, 3, np.inf):
    SparseProjector(p=p).fit(archetypes).transform(X)
print(time.process_time() - start)
"""

SEARCH = """
n_jobs, memory = {n_jobs}, {memory}
coder = SparseProjector(atoms=ArchetypalAnalysis(24, random_state=0), relative=True)
if memory and "memory" not in coder.get_params():
    sys.exit()
grid = dict(sparseprojector__p=[1, 2, 3, np.inf], sparseprojector__eps=[0.01, 0.1, 0.3])
with tempfile.TemporaryDirectory() as folder:
    if memory:
        coder.set_params(memory=folder)
    model = make_pipeline(coder, LogisticRegression(C=100, max_iter=500))
    start = time.perf_counter()
    GridSearchCV(model, grid, cv=3, n_jobs=n_jobs, error_score="raise").fit(V, y)
    print(time.perf_counter() - start)
"""


def cold_and_warm(code, checkout):
    """Return the numbers that `code` prints from an empty cache, and then from the filled one."""
    with tempfile.TemporaryDirectory() as cache:
        variables = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(checkout)}
        variables.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
        command, runs = [sys.executable, "-c", IMPORTS + code], []
        for _ in range(2):
            done = subprocess.run(command, cwd=checkout, env=variables, capture_output=True)
            if done.returncode:
                sys.exit(done.stderr.decode())
            runs.append([float(word) for word in done.stdout.split()])
    return runs


def report(names, code, checkouts):
    """Print a row for each number that `code` prints, with its ratio to the other checkout's."""
    ours, *others = (cold_and_warm(code, checkout) for checkout in checkouts)
    for at, name in enumerate(names):
        cells = [duration(run[at]) for run in ours]
        for theirs in others:
            for own, run in zip(ours, theirs, strict=True):
                cells.append(f"{duration(run[at])}, {own[at] / run[at]:.2f}" if run else "")
        row(name, *cells)
    return ours


def columns(checkouts):
    other = ["cold", "warm"] * (len(checkouts) - 1)
    return "cold", "warm", *(f"the other checkout {state}, and ratio" for state in other)


def first_answers(checkouts):
    header("CPU time on the digits, in all", *columns(checkouts))
    names = "`SparseProjector`", "then `SparseConvexClassifier`", "then archetypes and p = 1, 3, ∞"
    report(names, FIRST_ANSWERS, checkouts)


def search(checkouts, memory=False):
    header(f"wall time of 37 fits{', with `memory`' * memory}", *columns(checkouts))
    one, two = (
        report([f"`n_jobs={n_jobs}`"], SEARCH.format(n_jobs=n_jobs, memory=memory), checkouts)
        for n_jobs in (1, 2)
    )
    ratios = (f"{many[0] / single[0]:.2f}" for single, many in zip(one, two, strict=True))
    row("2 ÷ 1", *ratios, *[""] * 2 * (len(checkouts) - 1))


def search_with_memory(checkouts):
    search(checkouts, memory=True)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (first_answers, search, search_with_memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--against", type=Path, help="another checkout of skcara, for ratios")
    options = parser.parse_args()
    describe_machine()
    for name in options.only:
        tables[name](
            [each.resolve() for each in (Path(__file__).parents[1], options.against) if each]
        )
