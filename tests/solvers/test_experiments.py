"""The experiments of Combettes and Pokutta: their Table 3, and the Hadamard lower bound."""

import numpy as np
import pytest
from scipy.linalg import hadamard

from skcara import approximate
from tests.judges import SOLVERS, lp


def test_the_medians_of_the_example_are_near_the_published_ones(run_example):
    example = run_example("plot_paper_table.py")
    for (size, p), published in example["PUBLISHED"].items():
        medians = [example["medians"][size, p, solver][-1] for solver in example["SOLVERS"]]
        ratios = np.divide(medians, published)
        assert (ratios <= (1.1 if size == 501 else 1.3)).all(), (size, p)
        assert (ratios >= 0.7).all(), (size, p)


def hadamard_problem(n, p):
    V = hadamard(n) / n ** (1 / p)
    return V.mean(axis=0), V


@pytest.mark.parametrize("p", [2, 4, 13])
@pytest.mark.parametrize("solver", SOLVERS)
def test_no_iterate_goes_under_the_hadamard_bound(solver, p):
    x, V = hadamard_problem(64, p)
    result = approximate(x, V, p=p, eps=0.1, solver=solver, history=True)
    history = result.history[0]
    assert (history["cardinality"] >= 1 / (history["error"] ** 2 + 1 / 64) - 1e-9).all()
    assert lp(result.weights @ V - x, p) <= 0.1
    assert result.weights.nnz >= 1 / (0.1**2 + 1 / 64)


def test_fully_corrective_iterates_sit_on_the_bound_in_l2():
    """The atoms are orthonormal, so equal weights on any s of them leave an error² of 1/s − 1/n."""
    history = approximate(*hadamard_problem(64, 2), eps=0, history=True).history[0]
    s = np.arange(1, 65)
    assert list(history["cardinality"]) == list(s)
    assert history["error"] ** 2 == pytest.approx(1 / s - 1 / 64, abs=1e-12)
