"""Compiling every solver ahead of time, by solving a small problem of every kind."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numba
import numpy as np
from scipy import sparse
from sklearn import config_context

from skcara._estimators.predictors import SparseConvexRegressor
from skcara._estimators.simplex_regression import SimplexRegression
from skcara._functions import project
from skcara._hulls import Dictionary, PerTarget
from skcara._numba.atoms import Atoms, StoredAtoms
from skcara._runtime import progress_bar
from skcara._solvers.wolfe.gram_rows import OwnGram
from skcara.domains import Box


def precompile(*, verbose: bool = False) -> None:
    """Compile every solver into the cache on disk, so that no later process waits for one.

    Call it while building an image. It takes a few minutes, or seconds if the cache is full.

    Parameters
    ----------
    verbose : bool, default=False
        Whether to show a progress bar.

    Raises
    ------
    OSError
        If a function could not be saved, or not in ``NUMBA_CACHE_DIR`` where that is set.
    """
    from skcara._numba.cache import CACHES, require_saved  # A solve can do without this import.

    variants = (partial(_for_all_atoms, each.function) for each in CACHES.values())
    steps: list[Callable[[], Any]] = [*_small_problems(), *variants]
    with (
        warnings.catch_warnings(),
        config_context(working_memory=64),  # With too little, Wolfe's method would not run.
        progress_bar(verbose, len(steps), " steps") as advance,
    ):
        warnings.simplefilter("ignore")
        for step in steps:
            step()
            if step in (steps[0], steps[-1]):  # A bad folder shows early, and a full disk late.
                require_saved()
            advance(1)


def _small_problems() -> Iterator[Callable[[], Any]]:
    """Functions are compiled for types, so sizes matter only where they choose the method."""
    rng = np.random.default_rng(0)
    V, many, wide = rng.random((40, 6)), rng.random((2**14, 32)), rng.normal(size=300)
    X = np.vstack([V[:4] + 0.5, V.reshape(4, 10, 6).mean(axis=1)])
    incomplete = np.where(np.eye(len(X), 6, k=-1), np.nan, X)
    for atoms, targets in itertools.product((V, sparse.csr_matrix(V)), (X, incomplete)):
        for p in (2, 1, 3):
            solve = partial(project, targets, atoms, p=p, nan_policy="omit")
            yield partial(solve, eps=0, ties="nearest")
            yield partial(solve, eps=0.1, refine="exact" if p == 2 else True, history=True)
            yield partial(solve, eps=0.1, solver="afw")
    yield lambda: SparseConvexRegressor(p=3, n_neighbors=3).fit(V, V[:, 0]).predict(X)
    yield partial(SimplexRegression(bounds=(0, 0.5)).fit, V, V[:, 0])
    yield partial(SimplexRegression(bounds=(0, 0.5), alpha=1).fit, V, V[:, 0])
    yield partial(project, X, V, fit_scale=True)
    yield partial(project, X, V, p=3, allowed=np.eye(len(X), len(V), dtype=bool))
    yield partial(project, X, V[:3], eps=0)
    yield partial(project, sparse.eye(3, 32, format="csr"), many[:2] - 0.5)
    yield partial(project, many[:2] + 0.1, many)
    yield partial(project, wide, Box(-np.ones(len(wide)), np.ones(len(wide))), p=1, eps=0)


def _for_all_atoms(function: Any) -> None:
    """Compile a function for the kinds of atoms that only a long job would bring to it."""
    eye, own = np.eye(2), PerTarget(np.eye(2))
    stored = [Dictionary(atoms).atoms for atoms in (eye, sparse.csr_matrix(eye))]
    kinds: dict[Any, list[Any]] = {StoredAtoms: stored, Atoms: [*stored, *map(own.view, stored)]}
    hints = list(function.py_func.__annotations__.values())
    if OwnGram | None in hints:  # Wolfe's method has fewer variants, and has met them all.
        return
    for signature in list(function.overloads):
        choices = (
            map(numba.typeof, kinds[hint]) if hint in kinds else [kind]
            for hint, kind in zip(hints, signature, strict=False)
        )
        for variant in itertools.product(*choices):
            function.compile(variant)
