"""After `precompile`, nothing that a user does has to wait for the compiler."""

import itertools
import warnings

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import skcara
from skcara import bounds, domains
from skcara._numba.cache import CACHES
from tests.runtime.test_processes import finish, start


def frozen(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def with_long_indices(array):
    matrix = sparse.csr_array(array)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def tour():
    """Use the library in other ways than `precompile` does, and on other types."""
    rng = np.random.default_rng(1)
    V, X = rng.integers(4, size=(30, 5)).astype(float), 4 * rng.random((20, 5))
    incomplete, mask = np.where(rng.random(X.shape) < 0.1, np.nan, X), rng.random((20, 30))
    containers = (
        frozen,
        np.float32,
        np.asfortranarray,
        pd.DataFrame,
        lambda rows: np.repeat(rows, 2, axis=1)[:, ::2],
        lambda rows: rows.astype(np.uint8),
        sparse.csc_array,
        with_long_indices,
        lambda rows: sparse.coo_matrix(rows, dtype=np.float32),
    )
    ways = [
        *({"solver": solver, "eps": 1} for solver in ("fw", "pfw", "nep", "hcgs")),
        {"eps": 0, "ties": "nearest", "certificate": True, "history": True},
        {"refine": True, "max_atoms": np.int32(2), "eps": np.float32(0.5)},
        {"refine": True, "feature_weights": rng.random(X.shape), "allowed": mask < 0.7},
        {"fit_scale": True, "feature_weights": np.arange(5), "allowed": mask < 0.1},
        {"init": 3, "max_steps": 2},
    ]
    for contain, p in itertools.product(containers, (1, 1.5, np.int64(2), np.inf)):
        targets, atoms = contain(X), contain(V)
        for options in ways:
            skcara.project(targets, atoms, p=p, **options)
        skcara.approximate(incomplete, atoms, p=p, nan_policy="omit", refine=True, fit_scale=True)
        skcara.sparsity_path(contain(X[:1]), atoms, p=p, eps=[1, 0.1])
        model = skcara.SparseConvexClassifier(p=p, n_neighbors=4, nan_policy="omit")
        model.fit(atoms, np.arange(30) % 3).predict(incomplete)
    for contain in containers:
        targets, atoms = contain(X), contain(V)
        skcara.project(targets, atoms, refine="exact")
        skcara.project(targets, contain(V[:2]))
        skcara.SparseProjector(leave_one_out=True).fit_transform(atoms)
        skcara.reduce_support(np.full(30, 1 / 30), atoms)
    skcara.ArchetypalAnalysis(3, random_state=0).fit(X).score(X)
    skcara.SimplexRegression(fit_intercept=True).fit(V, V @ X[0] / 9)
    bounds.max_cardinality(V, eps=1, p=3)
    for domain in (domains.BirkhoffPolytope(2), domains.LpBall(4, 3), domains.Simplex(4)):
        for p, solver in itertools.product((1, 2, 3), ("fcfw", "fw")):
            skcara.approximate(X[:2, :4] / 9, domain, p=p, solver=solver, eps=0.2)
    wide = sparse.random(25, 5000, density=0.002, format="csr", random_state=0)
    skcara.project(wide[:5], wide[5:], certificate=True)


def what_precompile_misses():
    def signatures():
        return {(name, each) for name, cache in CACHES.items() for each in cache.function.overloads}

    skcara.precompile()
    before = signatures()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tour()
    return [name for name in CACHES if not CACHES[name].function.overloads], signatures() - before


def test_every_function_is_compiled_for_all_the_types_that_reach_it():
    """In a new process, since here other tests have loaded compiled functions."""
    code = "from tests.runtime.test_precompile import *; print(what_precompile_misses())"
    assert finish(start(code)) == "([], set())\n"


def test_a_build_fails_if_the_chosen_folder_cannot_hold_the_cache(tmp_path, monkeypatch):
    skcara.project([1.0], [[0.0]])
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file" / "cache"))
    with pytest.raises(OSError, match=r"could not be saved in .*cache\. Set NUMBA_CACHE_DIR"):
        skcara.precompile()
