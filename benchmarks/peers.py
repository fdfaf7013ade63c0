"""The solvers that people use today. Each returns (seconds, weights).

Converting the input to a peer's own layout, and building its model, is not counted against it.
"""

from functools import partial

import numpy as np
from scipy import optimize, sparse
from threadpoolctl import threadpool_limits

from benchmarks.measure import best_time, timed

# With more atoms than this, a peer is not asked to form their Gram matrix.
MAX_GRAM_ATOMS = 10_000


def spams(X, V, n_threads):
    """Run decompSimplex in the faster of its two modes."""
    import spams

    X, V = np.asfortranarray(X.T), np.asfortranarray(V.T)
    modes = (False, True) if V.shape[1] <= MAX_GRAM_ATOMS else (False,)
    seconds, W = min(
        (
            best_time(
                lambda mode=mode: spams.decompSimplex(X, V, computeXtX=mode, numThreads=n_threads),
                least=2,
            )
            for mode in modes
        ),
        key=lambda run: run[0],
    )
    return seconds, W.T.tocsr()


def nnls(X, V):
    """Run SciPy's NNLS on each target, with a heavy row that asks for a sum of 1."""
    centre = V.mean(axis=0)
    penalty = 1e3 * np.linalg.norm(V - centre, axis=1).max()
    A = np.vstack([(V - centre).T, np.full(len(V), penalty)])
    return timed(
        lambda: np.array(
            [optimize.nnls(A, np.append(x - centre, penalty), maxiter=30 * len(V))[0] for x in X]
        )
    )


def daqp(X, V):
    """Run DAQP on the dual, which has a variable for each feature and a constraint for each atom.

    It finds the shortest u with ⟨u, (v − x, radius)⟩ ≥ 1, whose multipliers give the weights.
    """
    import daqp

    (n_atoms, n_features), radius = V.shape, np.linalg.norm(V - V.mean(axis=0), axis=1).max()
    H, f = np.eye(n_features + 1), np.zeros(n_features + 1)
    upper, lower = np.full(n_atoms, 1e30), np.ones(n_atoms)
    seconds, W = 0.0, []
    for x in X:
        A = np.column_stack([(V - x) / radius, lower])
        elapsed, answer = timed(partial(daqp.solve, H, f, A, upper, lower, primal_tol=1e-10))
        seconds += elapsed
        W.append(answer[3]["lam"] / answer[3]["lam"].sum())
    return seconds, np.array(W)


def archetypes_package(X, V):
    """Run the `transform` of the archetypes package's AA, with V put in as its archetypes."""
    from archetypes import AA

    model = AA(n_archetypes=2, max_iter=1).fit(V[:4])
    model.set_params(n_archetypes=len(V), max_iter=AA(2).max_iter)
    model.archetypes_ = V
    return timed(lambda: model.transform(X))


def highs(X, V, p):
    """Solve a linear program for each target, for p = 1 or ∞."""
    (n_atoms, n_features), A = V.shape, sparse.csc_matrix(V.T)
    if p == 1:  # The residual is split into its positive and negative parts.
        slack = sparse.hstack([sparse.eye(n_features), -sparse.eye(n_features)])
        equal = sparse.bmat([[A, slack], [np.ones((1, n_atoms)), None]], format="csc")
        cost = np.r_[np.zeros(n_atoms), np.ones(2 * n_features)]
        programs = [{"A_eq": equal, "b_eq": np.append(x, 1)} for x in X]
    else:
        height = -np.ones((n_features, 1))
        cost = np.r_[np.zeros(n_atoms), 1]
        shared = {"A_ub": sparse.bmat([[A, height], [-A, height]]), "A_eq": [1 - cost], "b_eq": [1]}
        programs = [{**shared, "b_ub": np.r_[x, -x]} for x in X]
    with threadpool_limits(1):
        return timed(
            lambda: np.array([optimize.linprog(cost, **each).x[:n_atoms] for each in programs])
        )


def clarabel(X, V, p):
    """Solve a power-cone program for each target, counting only Clarabel's own solve time.

    It minimises t with Σ s = t and |residual_i| ≤ s_i^(1/p) t^(1 − 1/p).
    """
    import clarabel

    n_atoms, n_features = V.shape
    n = n_atoms + n_features + 1
    cones = np.zeros((n_features, 3, n))
    cones[:, 0, n_atoms:-1], cones[:, 1, -1], cones[:, 2, :n_atoms] = np.eye(n_features), 1, V.T
    sums = np.zeros((2, n))
    sums[0, :n_atoms], sums[1, n_atoms:-1], sums[1, -1] = 1, 1, -1
    A = sparse.vstack([sums, -sparse.eye(n_atoms, n), -cones.reshape(-1, n)], format="csc")
    kinds = [clarabel.ZeroConeT(2), clarabel.NonnegativeConeT(n_atoms)]
    kinds += [clarabel.PowerConeT(1 / p)] * n_features
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    seconds, W = 0.0, []
    for x in X:
        b = np.r_[1, np.zeros(1 + n_atoms), np.outer(-x, [0, 0, 1]).ravel()]
        cost = np.r_[np.zeros(n - 1), 1]
        solver = clarabel.DefaultSolver(sparse.csc_matrix((n, n)), cost, A, b, kinds, settings)
        solution = solver.solve()
        seconds += solution.solve_time
        W.append(solution.x[:n_atoms])
    return seconds, np.array(W)
