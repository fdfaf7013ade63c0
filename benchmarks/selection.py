"""How often each rule finds the number of archetypes."""

import warnings
from functools import partial
from itertools import product

import numpy as np
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale

from benchmarks import workloads
from benchmarks.measure import header, row, run_tables
from skcara import ArchetypalAnalysis, InputWarning
from skcara._archetypes.selection import REPRODUCED
from skcara.metrics import ImputationScorer

# Each data set takes 65 fits, so their search for a lower minimum is shorter than by default.
analysis = partial(ArchetypalAnalysis, max_no_improvement=2, random_state=0)


def mixtures(count, concentration, noise, smallest=1):
    """Return 400 mixtures of random atoms, whose sizes fall from 1 to `smallest`.

    `noise` is its spread over that of the mixtures.
    """
    rng = np.random.default_rng([count, 0])
    X = rng.dirichlet(np.full(count, concentration), 400) * np.geomspace(1, smallest, count)
    X = X @ rng.normal(size=(count, 20))
    return X + noise * np.sqrt(X.var(axis=0).mean()) * rng.normal(size=X.shape)


def choices(training, held_out):
    """Return the number that each rule picks. "auto" picks 0 if it reproduces none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        auto = analysis("auto").fit(training)
        models = [analysis(count).fit(training) for count in range(1, 12)]
    shares = np.array([model.variance_explained(training) for model in models])
    falls = np.maximum(-np.diff(np.log(1 - shares)), 0.01)
    hidden = np.array([ImputationScorer()(model, held_out) for model in models])
    return {
        '`"auto"`': auto.n_archetypes_ * (auto.selection_["agreement"].max() >= REPRODUCED),
        "the elbow rule": 2 + np.argmax(falls[:-1] / falls[1:]),
        "the best `ImputationScorer`": 1 + np.argmax(hidden),
        "the best `score`": 1 + np.argmax([model.score(held_out) for model in models]),
    }


def planted():
    kinds = {"noise 10%": [0.1], "noise 50%": [0.5], "noise 100%": [1], "uneven": [0.1, 0.1]}
    cases, excess = list(product((3, 5, 8), (0.3, 1))), {}
    for kind, case in product(kinds, cases):
        for rule, choice in choices(*np.split(mixtures(*case, *kinds[kind]), [300])).items():
            excess.setdefault(rule, {}).setdefault(kind, []).append(choice - case[0])
    header(f"Data sets, of {len(cases)}, with the right number (with too many)", *kinds)
    for rule, by_kind in excess.items():
        signs = np.sign(list(by_kind.values()))
        row(rule, *(f"{sum(each == 0)} ({sum(each > 0)})" for each in signs))


def others():
    rng = np.random.default_rng(0)
    samples = {
        "Samson, 3 materials": rng.choice(workloads.load("samson")["counts"], 1000, replace=False),
        "Jasper, 4 materials": rng.choice(workloads.load("jasper")["X"], 1000, replace=False),
        "pure noise": rng.normal(size=(600, 20)),
    }
    halves = {name: np.split(X, 2) for name, X in samples.items()}
    halves["wine, 3 cultivars"] = np.split(rng.permutation(scale(load_wine().data)), [140])
    picks = [choices(*each) for each in halves.values()]
    header("The number picked", *halves)
    for rule in picks[0]:
        row(rule, *(pick[rule] or "none" for pick in picks))


if __name__ == "__main__":
    run_tables(__doc__, planted, others)
