"""The compiled powers, norms and gradients, against NumPy and their own definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcara._numba.jit import compiled
from skcara._numba.vectors import power
from skcara._objectives import Envelope, SquaredNorm, gradient, lipschitz_constant, norm
from skcara._objectives.norms import curvature
from tests.judges import conjugate, lp
from tests.solvers.textbook import onto_dual_ball

NORMS = [1, 1.01, 1.3, 1.5, 2, 3, 50, 1000, np.inf]
each_norm = pytest.mark.parametrize("p", NORMS)


# Routines can be called only by compiled code. These wrappers share the package's options, and its
# cache, which is dropped when any routine changes.
@compiled
def _powers(bases, exponent, out):
    for i in range(len(bases)):
        out[i] = power(bases[i], exponent)


@compiled
def _norm(vector, p):
    return norm(vector, p)


@compiled
def _gradient(objective, residual, dual):
    return gradient(objective, residual, dual)


@compiled
def _curvature(objective, direction):
    return curvature(objective, direction)


def powers(bases, exponent):
    out = np.empty(len(bases))
    _powers(np.array(bases, float), float(exponent), out)
    return out


def gradient_of(objective, residual):
    direction = np.empty(len(residual))
    return _gradient(objective, residual, direction) * direction


@pytest.fixture
def residuals(rng):
    """Entries that are ordinary, far apart in size, tied, and mostly zero."""
    return [
        rng.normal(size=23),
        rng.normal(size=23) * np.geomspace(1, 1e-12, 23),
        rng.choice([-1.0, 1.0], size=23),
        np.r_[0.0, -1.0, 0.5, np.zeros(20)],
    ]


class TestPower:
    @pytest.mark.parametrize("exponent", [-0.99, -0.5, 0, 1e-3, 0.3, 1, 2.5, 49, 999])
    def test_agrees_with_numpy_to_a_few_roundings_of_the_logarithm(self, rng, exponent):
        widest = 390 / max(abs(exponent), 1)
        bases = 2 ** np.r_[rng.uniform(-widest, widest, 2000), rng.uniform(-0.3, 0.3, 2000)]
        expected = bases**exponent
        roundings = abs(powers(bases, exponent) / expected - 1) / np.finfo(float).eps
        assert (roundings <= 4 * (1 + abs(np.log2(expected)))).all()

    def test_is_exact_on_powers_of_two(self):
        assert_array_equal(powers([0.25, 1, 4, 2**40], 1.5), [0.125, 1, 8, 2**60])

    def test_saturates_where_numpy_would_overflow_or_underflow(self):
        assert_array_equal(powers([0, 1e-3, 1e3], 1000), [2.0**-400, 2.0**-400, 2.0**400])


@each_norm
@pytest.mark.parametrize("size", [1e-100, 1, 1e100])
def test_norm_agrees_with_numpy_at_any_size(residuals, p, size):
    for r in residuals:
        assert _norm(size * r, float(p)) == pytest.approx(size * lp(r, p), rel=1e-13, abs=0)


@each_norm
def test_lipschitz_constant_is_attained_by_a_flat_vector_or_a_spike(p):
    flat, spike = np.full(23, 23**-0.5), np.eye(23)[0]
    assert lipschitz_constant(p, 23) == pytest.approx(max(lp(flat, p), lp(spike, p)))


@pytest.mark.parametrize("p", NORMS[1:-1])
class TestSquaredNorm:
    def test_gradient_agrees_with_finite_differences(self, rng, p):
        r, h = rng.normal(size=23), 1e-6 * np.eye(23)
        slopes = (lp(r + h, p) ** 2 - lp(r - h, p) ** 2) / 4e-6
        assert_allclose(gradient_of(SquaredNorm(float(p), 0.0), r), slopes, rtol=0, atol=1e-7)

    @pytest.mark.parametrize("size", [1e-100, 1, 1e100])
    def test_gradient_makes_holders_inequality_tight(self, residuals, p, size):
        for r in residuals:
            g = gradient_of(SquaredNorm(float(p), 0.0), size * r) / size
            assert lp(g, conjugate(p)) == pytest.approx(lp(r, p), rel=1e-12)
            assert g @ r == pytest.approx(lp(r, p) ** 2, rel=1e-12)

    def test_gradient_vanishes_at_zero(self, p):
        assert_array_equal(gradient_of(SquaredNorm(float(p), 0.0), np.zeros(5)), 0)


@each_norm
class TestEnvelope:
    @pytest.mark.parametrize("beta", [1e-4, 0.3, 100.0])
    def test_gradient_is_the_projection_onto_the_dual_ball(self, residuals, p, beta):
        for r in residuals:
            found = gradient_of(Envelope(float(p), beta, False), r)
            assert_allclose(found, onto_dual_ball(r / beta, p), rtol=0, atol=1e-9)

    @pytest.mark.parametrize("beta", [1e-12, 1e-6, 0.01, 0.3, 1.0, 3.0])
    def test_prox_closes_the_duality_gap(self, residuals, p, beta):
        """y = r − βu is the prox of β‖·‖p if and only if ‖u‖_q ≤ 1 and ⟨u, y⟩ = ‖y‖p."""
        for r in residuals:
            u = gradient_of(Envelope(float(p), beta, False), r)
            prox = r - beta * u
            assert lp(u, conjugate(p)) <= 1 + 1e-12
            assert u @ prox == pytest.approx(lp(prox, p), rel=0, abs=1e-9)

    def test_gradient_vanishes_at_zero(self, p):
        assert_array_equal(gradient_of(Envelope(float(p), 0.1, False), np.zeros(5)), 0)


@pytest.mark.parametrize("p", [2.0, 3.0, 8.0])
def test_the_curvature_of_the_squared_norm_is_attained_across_a_flat_vector(p):
    flat, across, step = np.ones(2), np.array([1.0, -1.0]), 1e-4
    second = (lp(flat + step * across, p) ** 2 - lp(flat, p) ** 2) / step**2
    assert_allclose(_curvature(SquaredNorm(p, 0.0), across), second, rtol=1e-5)
