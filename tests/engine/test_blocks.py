"""How a call is cut into blocks, and what is kept between calls, never shows in an answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context

from skcara import SparseProjector, project
from skcara._engine import run

RNG = np.random.default_rng(0)
V, X = RNG.random((40, 12)), RNG.random((30, 12))


def test_a_fitted_model_follows_the_dead_bands_and_the_options_of_each_call():
    coder = SparseProjector(eps=0, nan_policy="omit").fit(V)
    for dead, most in [(0, None), (5, None), (5, 2), (0, 3)]:
        live = np.arange(12) != dead
        found = coder.set_params(max_atoms=most).decompose(np.where(live, X, np.nan))
        assert_allclose(found.error, project(X[:, live], V[:, live], eps=0, max_atoms=most).error)


@pytest.mark.parametrize("options", [{}, {"fit_scale": True}, {"max_atoms": 2}, {"eps": 0.2}])
def test_one_target_gets_the_answer_that_it_gets_among_many(options):
    coder = SparseProjector(**{"eps": 0} | options).fit(V)
    together, alone = coder.transform(X), [coder.transform(x[None]) for x in X]
    for row in alone:
        row.check_format(full_check=True)
    assert_array_equal(sparse.vstack(alone).indices, together.indices)
    assert_allclose(sparse.vstack(alone).data, together.data, atol=1e-12)


def test_a_sparse_mask_is_read_within_the_memory_budget(monkeypatch):
    heights, solve_block = [], run.solve_block

    def counting(call, targets, cancelled):
        heights.append(targets.X.shape[0])
        return solve_block(call, targets, cancelled)

    monkeypatch.setattr(run, "solve_block", counting)
    atoms, allowed = RNG.random((3000, 2)), sparse.csr_matrix(RNG.random((200, 3000)) < 0.5)
    with config_context(working_memory=1):
        project(RNG.random((200, 2)), atoms, allowed=allowed)
    assert sum(heights) == 200
    assert 32 * 3000 * max(heights) <= 2**20
