"""The bounds against their theorems as printed, and against measured cardinalities."""

from math import ceil, floor, inf, log, sqrt

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import hadamard
from scipy.spatial.distance import pdist

from skcara import approximate, bounds, project
from skcara.domains import LpBall, Simplex

CLOSED_LOOP = {"solver": "fw", "step": "closed_loop", "history": True}

# The unit ℓq ball with q ≤ 2 has alpha = (q - 1) / 2 in ℓq, and an ℓq ball holds the ℓ2 ball that
# is n ** (1/q - 1/2) times smaller. This is for q = 1.5 and n = 20.
ALPHA = 0.25 / 20 ** (1 / 6)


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
        bound = bounds.nep(D, 0.9, eps=eps) if p == 2 else bounds.nep(D, p=p, eps=eps, reach=0.9)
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
        (lambda: bounds.nep(1, p=3, eps=1, reach=-1), "reach must be"),
        (lambda: bounds.sampling(1, p=1, eps=1), "see bounds.nonsmooth"),
        (lambda: bounds.sampling(1, p=inf, eps=1), "Pass n_features"),
        (lambda: bounds.sampling(9, p=1.0001, eps=1), "so near 1"),
        (lambda: bounds.hadamard_lower(12, eps=1), "power of 2"),
        (lambda: bounds.max_cardinality([[np.nan]], eps=1), "V contains NaN"),
        (lambda: bounds.max_cardinality([[1]], p=0.5, eps=1), "p must be"),
    ],
)
def test_broken_assumptions_are_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("atoms_as", [np.asarray, sparse.csr_array])
def test_max_cardinality_is_the_theorem_on_the_atoms_diameter(atoms_as):
    V = atoms_as(np.eye(200))
    assert bounds.max_cardinality(V, eps=0.3) == bounds.general(sqrt(2), eps=0.3) < 200
    assert bounds.max_cardinality(V, p=3, eps=0.3) == bounds.general(2 ** (1 / 3), p=3, eps=0.3)
    assert bounds.max_cardinality(V, p=inf, eps=0.3) == floor(log(400) / (2 * 0.3**2)) + 1
    assert bounds.max_cardinality(V, p=1.8, eps=0.3) == ceil((2 ** (1 / 1.8) / 0.3) ** 2.25)
    assert bounds.max_cardinality(V, p=1.0001, eps=0.3) == 200


def test_max_cardinality_of_many_binary_atoms_is_hoeffdings(rng):
    V = rng.integers(2, size=(3000, 2000), dtype=bool)
    assert bounds.max_cardinality(V, p=inf, eps=0.25) == 67


@pytest.mark.parametrize("p", [1.2, 1.5, 1.9, inf])
def test_the_mean_of_so_many_samples_is_within_eps(rng, p):
    V = rng.integers(2, size=(300, 100)) if p == inf else np.eye(300)
    diameter = pdist(V, "minkowski", p=p).max()
    eps = diameter * (0.2 if p == inf else 0.5)
    count = bounds.sampling(diameter, p=p, eps=eps, n_features=100)
    means = V[rng.integers(300, size=(20, count))].mean(axis=1)
    errors = np.linalg.norm(means - V.mean(axis=0), p, axis=1)
    assert eps / 3 < errors.min() <= eps


def test_max_cardinality_in_relative_terms_ignores_the_units():
    V = np.vstack([np.eye(100), -np.eye(100)]) * 1e-9
    assert bounds.max_cardinality(V, eps=0.7, relative=True) == bounds.general(2, eps=0.7) < 100


@pytest.mark.parametrize("eps", [0, 1e-300, 0.3])
def test_max_cardinality_never_exceeds_the_exact_bounds(eps):
    V = np.random.default_rng(0).normal(size=(30, 8))
    assert bounds.max_cardinality(V, eps=eps) == 9
    assert bounds.max_cardinality(V.T, eps=eps) == 8
    assert bounds.max_cardinality(np.ones((5, 3)), eps=eps, relative=True) == 1


def cardinality_to_reach(result, error):
    """The cardinality of the first iterate that is so accurate, whether proved yet or not."""
    history = result.history[0]
    return history["cardinality"][history["error"] <= error][0]


def on_the_sphere(ball):
    point = np.random.default_rng(0).normal(size=ball.n_features)
    return point / np.linalg.norm(point, ball.q)


class TestMeasuredCardinality:
    """Every set here has more vertices than its bound, so no bound holds by default."""

    @pytest.mark.parametrize("p", [2, 3])
    @pytest.mark.parametrize(
        ("solver", "step"),
        [("fw", "open_loop"), ("fw", "closed_loop"), ("fw", "line_search"), ("fcfw", "auto")],
    )
    def test_general(self, p, solver, step):
        simplex, eps = Simplex(1000), 0.15
        result = approximate(np.full(1000, 1e-3), simplex, p=p, eps=eps, solver=solver, step=step)
        assert result.error[0] <= eps
        assert result.cardinality[0] <= bounds.general(simplex.diameter(p), p=p, eps=eps) < 1000

    @pytest.mark.parametrize("p", [1.9, 2, 4, inf])
    def test_max_cardinality(self, p):
        V = np.eye(400)
        result = approximate(V.mean(axis=0), V, p=p, eps=0.25)
        assert result.error[0] <= 0.25
        assert result.cardinality[0] <= bounds.max_cardinality(V, p=p, eps=0.25) < 400

    def test_nep(self):
        rng = np.random.default_rng(0)
        V = rng.normal(size=(400, 200))
        V[:200] = V[0] + 0.05 * V[200:]
        target, eps = V[:200].mean(axis=0), 0.2
        result = approximate(target, V, eps=eps, solver="nep")
        # The start is the nearest atom, so no other is as near.
        bound = bounds.nep(pdist(V[:200]).max(), 0, eps=eps)
        assert result.error[0] <= eps
        assert result.cardinality[0] <= bound < 200 < bounds.general(pdist(V).max(), eps=eps)

    def test_nep_above_p_2_needs_the_reach_of_the_iterates(self):
        """An arc of atoms lies near the target in ℓ8 but far in ℓ2, and holds the oracle."""
        p, n, m, eps = 8, 1000, 600, 0.7
        flat, (axis, spike) = np.r_[0, 0, np.full(n, n ** (-1 / p))], np.eye(2, n + 2)
        kept = 1 - np.linspace(0.001, 0.4, m)[:, None]
        arc = kept * flat + (-1) ** np.arange(m)[:, None] * (1 - kept**p) ** (1 / p) * spike
        V = np.vstack([0.999 * flat, axis, -axis, arc])
        used = approximate(np.zeros(n + 2), V, p=p, eps=eps, solver="nep").cardinality[0]
        as_printed = bounds.general(2, p=p, eps=eps)
        reach = np.linalg.norm(V, axis=1).max()
        assert as_printed < used <= bounds.nep(2, p=p, eps=eps, reach=reach)
        with pytest.warns(UserWarning, match="Pass reach"):
            assert used <= bounds.nep(2, 0, p=p, eps=eps)

    def test_interior(self):
        ball, eps = LpBall(20, 3), 1e-6
        result = approximate(0.5 * on_the_sphere(ball), ball, p=3, eps=eps, **CLOSED_LOOP)
        assert cardinality_to_reach(result, eps) <= bounds.interior(2, margin=0.5, p=3, eps=eps)

    def test_strongly_convex(self):
        ball, eps = LpBall(20, 1.5), 0.005
        result = approximate(on_the_sphere(ball), ball, eps=eps, **CLOSED_LOOP)
        assert cardinality_to_reach(result, eps) <= bounds.strongly_convex(2, alpha=ALPHA, eps=eps)

    def test_uniformly_convex(self):
        ball, eps = LpBall(20, 3), 0.01
        result = approximate(0.99 * on_the_sphere(ball), ball, p=3, eps=eps, **CLOSED_LOOP)
        bound = bounds.uniformly_convex(2, alpha=1 / 12, q=3, p=3, eps=eps)
        assert cardinality_to_reach(result, eps) <= bound

    def test_strongly_convex_projection(self):
        ball, eps = LpBall(20, 1.5), 1e-4
        normal = on_the_sphere(LpBall(20, 2))
        target = ball.oracle([-normal])[0] + normal
        result = project(target, ball, eps=eps, **CLOSED_LOOP)
        bound = bounds.strongly_convex_projection(2, alpha=ALPHA, distance=1, eps=eps)
        assert cardinality_to_reach(result, sqrt(1 + eps**2)) <= bound

    def test_uniformly_convex_projection(self):
        ball, eps = LpBall(20, 3), 1e-3
        result = project(2 * on_the_sphere(ball), ball, p=3, eps=eps, **CLOSED_LOOP)
        bound = bounds.uniformly_convex_projection(2, alpha=1 / 12, q=3, distance=1, p=3, eps=eps)
        assert cardinality_to_reach(result, sqrt(1 + eps**2)) <= bound

    @pytest.mark.parametrize("p", [1, 1.5, inf])
    @pytest.mark.parametrize(("solver", "bound"), [("fw", bounds.nonsmooth), ("hcgs", bounds.hcgs)])
    def test_nonsmooth(self, p, solver, bound):
        ball, eps = LpBall(6, 2), 0.1
        target = 0.8 * on_the_sphere(ball)
        result = approximate(target, ball, p=p, eps=eps, solver=solver, step="open_loop")
        assert result.error[0] <= eps
        assert result.cardinality[0] <= bound(2, p=p, eps=eps, n_features=6)

    @pytest.mark.parametrize("p", [2, 4, 13])
    def test_no_iterate_beats_the_hadamard_bound(self, p):
        V = hadamard(64) / 64 ** (1 / p)
        history = approximate(V.mean(axis=0), V, p=p, eps=0.05, history=True).history[0]
        needed = [bounds.hadamard_lower(64, eps=error) for error in history["error"]]
        assert (history["cardinality"] >= needed).all()
        assert needed[-1] >= 56
