"""ArchetypalAnalysis beside its peers on one thread, and rules for the number of archetypes."""

import time
from functools import partial
from importlib.util import find_spec
from itertools import product

import numpy as np
from sklearn.datasets import load_digits
from threadpoolctl import threadpool_limits

from benchmarks import workloads
from benchmarks.measure import duration, header, row, run_tables, silenced
from skcara import ArchetypalAnalysis, project


def ours(X, count, seed, **options):
    return ArchetypalAnalysis(count, random_state=seed, **options).fit(X).archetypes_


def spams(X, count, _):
    import spams

    return spams.archetypalAnalysis(np.asfortranarray(X.T), p=count, numThreads=1).T


def package(X, count, seed):
    from archetypes import AA

    return AA(count, method="pgd", init="furthest_sum", random_state=seed).fit(X).archetypes_


def partipy(X, count, seed):
    from partipy import AA

    return AA(count, seed=seed).fit(X.astype(np.float32)).Z.astype(np.float64)


def cpu_timed(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def compare(name, X, count, n_seeds):
    """Judge every library's archetypes alike: by the exact projection of the rows onto them."""
    header(name, "seeds", "median CPU time", "least loss", "median loss", "worst loss")
    libraries = {
        "skcara": ("skcara", ours, 4 * n_seeds),
        "`max_no_improvement=0`": ("skcara", partial(ours, max_no_improvement=0), 4 * n_seeds),
        "SPAMS": ("spams", spams, 1),
        "archetypes": ("archetypes", package, n_seeds),
        "ParTIpy": ("partipy", partipy, n_seeds),
    }
    for library, (module, fit, seeds) in libraries.items():
        if find_spec(module) is None:
            row(library, 0, "not installed", "", "", "")
            continue
        with threadpool_limits(1), silenced():
            fit(X[:100], 2, 0)  # Import and compile.
            runs = [cpu_timed(fit, X, count, seed) for seed in range(seeds)]
        losses = [np.sum(project(X, archetypes, eps=0).error ** 2) for _, archetypes in runs]
        seconds = duration(np.median([seconds for seconds, _ in runs]))
        row(library, seeds, seconds, *(f"{loss:,.1f}" for loss in np.quantile(losses, [0, 0.5, 1])))


def digits():
    compare("digits, 16 archetypes", load_digits().data, 16, 5)


def jasper():
    compare("Jasper, 8 archetypes", workloads.load("jasper")["X"], 8, 1)


def mixtures(count, concentration, seed, noise, smallest=1):
    """Return 400 mixtures of random atoms, whose sizes fall from 1 to `smallest`.

    `noise` is its spread over that of the mixtures.
    """
    rng = np.random.default_rng([count, seed])
    X = rng.dirichlet(np.full(count, concentration), 400) * np.geomspace(1, smallest, count)
    X = X @ rng.normal(size=(count, 20))
    return X + noise * np.sqrt(X.var(axis=0).mean()) * rng.normal(size=X.shape)


def choices(training, held_out):
    """Return the number of archetypes, from 1 to 11, that each rule picks."""
    models = [ArchetypalAnalysis(count, random_state=0).fit(training) for count in range(1, 12)]
    shares = np.array([model.variance_explained(training) for model in models])
    gains = np.maximum(np.diff(shares), 1e-3)
    falls = np.maximum(-np.diff(np.log(1 - shares)), 0.01)
    above_chord = shares - np.linspace(0, shares[-1], 11)
    return {
        "the rule above": 2 + np.argmax(falls[:-1] / falls[1:]),
        "the same, without the logarithm": 2 + np.argmax(gains[:-1] / gains[1:]),
        "the farthest above the curve's chord": 1 + np.argmax(above_chord),
        "the first to explain 90%": 1 + np.argmax(shares >= 0.9),
        "the best `score` on held-out rows": 1 + np.argmax([m.score(held_out) for m in models]),
    }


def number():
    kinds = {"noise 10%": [0.1], "noise 50%": [0.5], "noise 100%": [1], "uneven": [0.1, 0.1]}
    cases, right = list(product((3, 5, 8), (0.3, 1), range(2))), {}
    for kind, case in product(kinds, cases):
        for rule, choice in choices(*np.split(mixtures(*case, *kinds[kind]), [300])).items():
            right.setdefault(rule, dict.fromkeys(kinds, 0))[kind] += choice == case[0]
    header(f"right, of {len(cases)}", *kinds)
    for rule, counts in right.items():
        row(rule, *counts.values())


def scenes():
    rng = np.random.default_rng(0)
    samples = {
        "Samson, 3 materials": workloads.load("samson")["counts"],
        "Jasper, 4 materials": workloads.load("jasper")["X"],
    }
    picks = [choices(*np.split(rng.choice(X, 1000, replace=False), 2)) for X in samples.values()]
    header("picks, from 500 pixels", *samples)
    for rule in picks[0]:
        row(rule, *(pick[rule] for pick in picks))


if __name__ == "__main__":
    run_tables(__doc__, digits, jasper, number, scenes)
