"""Each bound is the first iterate at which its theorem, as printed, proves the accuracy."""

from math import floor, inf, sqrt

import numpy as np
import pytest

from skcara import bounds


def assert_first_to_reach(cardinality, excess_after, goal):
    steps = cardinality - 1
    assert type(cardinality) is int
    assert excess_after(steps) <= goal < excess_after(steps - 1)


@pytest.mark.parametrize("p", [2, 3.5])
@pytest.mark.parametrize(("D", "eps"), [(1.7, 0.093), (310.0, 0.47)])
class TestSmoothRates:
    def test_general(self, p, D, eps):
        bound = bounds.general(D, p=p, eps=eps)
        assert_first_to_reach(bound, lambda t: 2 * (p - 1) * D**2 / (t + 2), eps**2 / 2)

    def test_nep(self, p, D, eps):
        bound = bounds.nep(D, 0.9, p=p, eps=eps)
        assert_first_to_reach(bound, lambda t: 2 * (p - 1) * (D**2 + 0.81) / (t + 2), eps**2 / 2)

    def test_interior(self, p, D, eps):
        L, r = p - 1, 0.3
        assert_first_to_reach(
            bounds.interior(D, margin=r, p=p, eps=eps),
            lambda t: L * D**2 / 2 * (1 - (r / D) ** 2 / L) ** (t - 1),
            eps**2 / 2,
        )

    def test_strongly_convex(self, p, D, eps):
        L, alpha = p - 1, 0.4
        assert_first_to_reach(
            bounds.strongly_convex(D, alpha=alpha, p=p, eps=eps),
            lambda t: max(9 / 2 * L * D**2, 144 * (L / alpha) ** 2) / (t + 2) ** 2,
            eps**2 / 2,
        )

    @pytest.mark.parametrize("q", [2, 3, 6])
    def test_uniformly_convex(self, p, D, eps, q):
        L, alpha, k = p - 1, 0.4, q / (q - 1)
        b1 = (2 - 2 ** (1 / k)) / (2 ** (1 / k) - 1)
        b2 = (q - 1) / q - (2 ** (1 / k) - 1) / q
        constant = max(
            L * D**2 / 2 * (1 + b1) ** k, 2 * (L / b2) ** k * (sqrt(2) / alpha) ** (2 / (q - 1))
        )
        bound = bounds.uniformly_convex(D, alpha=alpha, q=q, p=p, eps=eps)
        assert_first_to_reach(bound, lambda t: constant / (t + b1) ** k, eps**2 / 2)

    @pytest.mark.parametrize("c", [0.2, 100])
    def test_strongly_convex_projection(self, p, D, eps, c):
        L, alpha = p - 1, 0.4
        assert_first_to_reach(
            bounds.strongly_convex_projection(D, alpha=alpha, distance=c, p=p, eps=eps),
            lambda t: L * D**2 / 2 * (1 - min(1 / 2, alpha * c / (4 * L))) ** (t - 1),
            eps**2 / 2,
        )

    @pytest.mark.parametrize("q", [2.5, 6])
    def test_uniformly_convex_projection(self, p, D, eps, q):
        L, alpha, c, k = p - 1, 0.4, 0.7, q / (q - 2)
        b1 = (2 - 2 ** (1 / k)) / (2 ** (1 / k) - 1)
        b2 = (q - 2) / q - 2 / q * (2 ** (1 / k) - 1)
        constant = max(
            L * D**2 / 2 * (1 + b1) ** k, 4 * (L / b2) ** k * (4 / (alpha * c)) ** (2 / (q - 2))
        )
        bound = bounds.uniformly_convex_projection(D, alpha=alpha, q=q, distance=c, p=p, eps=eps)
        assert_first_to_reach(bound, lambda t: constant / (t + b1) ** k, eps**2 / 2)


@pytest.mark.parametrize(("p", "G"), [(1, 8), (1.5, 2), (inf, 1)])
def test_nonsmooth_rates(p, G):
    D, eps = 1.7, 0.093
    assert bounds.nonsmooth(D, p=p, eps=eps, n_features=64) == floor(4 * (G * D / eps) ** 2) + 1
    bound = bounds.hcgs(D, p=p, eps=eps, n_features=64)
    assert_first_to_reach(bound, lambda t: 4 * G * D / sqrt(t + 1), eps)


def test_no_bound_speaks_before_its_theorem_does():
    assert bounds.general(0, eps=1) == 2
    assert bounds.interior(1, margin=0.5, eps=10) == 2
    assert bounds.hcgs(1, p=inf, eps=100) == 3


def test_a_set_that_is_almost_strongly_convex_does_not_overflow():
    bound = bounds.uniformly_convex_projection(2, alpha=0.5, q=2.001, distance=1, eps=1e-3)
    assert bounds.strongly_convex_projection(2, alpha=0.5, distance=1, eps=1e-3) < bound < 10**5


def test_hadamard_bound_inverts_the_best_error_of_each_cardinality():
    for cardinality in range(1, 65):
        assert bounds.hadamard_lower(64, eps=sqrt(1 / cardinality - 1 / 64)) == cardinality


def test_narrow_numpy_scalars_do_not_overflow():
    assert bounds.general(np.int8(100), p=np.int8(2), eps=np.float16(0.25)) == 639_999


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.general(1, p=1.5, eps=1), "see bounds.nonsmooth"),
        (lambda: bounds.general(-1, eps=1), "diameter must be"),
        (lambda: bounds.general(1, eps=0), "eps must be"),
        (lambda: bounds.nep(1, np.nan, eps=1), "start_diameter must be"),
        (lambda: bounds.interior(1, margin=0.6, eps=1), "half the diameter"),
        (lambda: bounds.strongly_convex(1, alpha=0, eps=1), "alpha must be"),
        (lambda: bounds.uniformly_convex(1, alpha=1, q=1.5, eps=1), "q must be"),
        (lambda: bounds.strongly_convex_projection(1, alpha=1, distance=0, eps=1), "distance"),
        (lambda: bounds.uniformly_convex_projection(1, alpha=1, q=2, distance=1, eps=1), "above 2"),
        (lambda: bounds.nonsmooth(1, p=2, eps=1), "see bounds.general"),
        (lambda: bounds.hcgs(1, p=1, eps=1), "Pass n_features"),
        (lambda: bounds.hadamard_lower(12, eps=1), "power of 2"),
    ],
)
def test_broken_assumptions_are_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
