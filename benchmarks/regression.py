"""SimplexRegression with bounds and a ridge, beside Clarabel: python -m benchmarks.regression

Our time is that of the whole `fit`. Clarabel's is its own solve time at its default tolerances,
without the time to build its matrices, in the faster of two formulations at p = 2. The last column
is our objective over Clarabel's, less 1, so a negative number means that ours is the lower.
Clarabel's coefficients keep their bounds only to its tolerance, which can put it under the optimum.
"""

from itertools import product

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.measure import best_time, duration, header, norm_name, row, run_tables, times
from skcara import SimplexRegression

CASES = [(2, 0.1, 0), (2, 1, 10), (2, 0.1, 10), (1, 0.1, 0)]  # p, the cap and alpha.


def panel(n_rows, n_columns):
    """Return columns that share three factors, and a noisy blend of three of them."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 3)) @ rng.normal(size=(3, n_columns))
    X += rng.normal(size=X.shape)
    return X, X[:, :3] @ [0.6, 0.3, 0.1] + 0.3 * rng.normal(size=n_rows)


def survey(n_rows, n_columns):
    """Return respondents' incomes and yes-or-no answers, and means that are up to a tenth off."""
    rng = np.random.default_rng(0)
    X = np.vstack([rng.lognormal(10.5, 0.6, n_columns), rng.random((n_rows - 1, n_columns)) < 0.4])
    return X, X.mean(axis=1) * rng.uniform(0.9, 1.1, n_rows)


def programs(X, y, p, cap, alpha):
    """Yield Clarabel's P, q, A and b, and how many rows of A are equalities."""
    (n, m), eye = X.shape, sparse.eye
    extra = n if p == 2 else 2 * n  # The residuals or, at p = 1, their two signs.
    total, limits = np.r_[np.ones(m), np.zeros(extra)], eye(m, m + extra)
    limits, ends = [-limits, limits][: 1 + (cap < 1)], np.repeat([0, cap][: 1 + (cap < 1)], m)
    if p == 1:
        A = [total, sparse.hstack([X, -eye(n), eye(n)]), *limits, -eye(extra, m + extra, m)]
        b = np.r_[1, y, ends, np.zeros(extra)]
        yield sparse.csc_matrix((m + extra,) * 2), 1 - total, A, b, 1 + n
        return
    P, A = sparse.diags(np.where(total, alpha, 1.0)), [total, sparse.hstack([X, -eye(n)]), *limits]
    yield P, 0 * total, A, np.r_[1, y, ends], 1 + n
    if m > 20 * n:  # A dense matrix with a row for each column would be far slower.
        return
    A = [total[:m], *(each.tocsc()[:, :m] for each in limits)]
    yield sparse.triu(X.T @ X + alpha * np.eye(m)), -X.T @ y, A, np.r_[1, ends], 1


def by_clarabel(X, y, p, cap, alpha):
    """Return the least solve time of three runs of each formulation, and the coefficients."""
    import clarabel

    settings, solutions = clarabel.DefaultSettings(), []
    settings.verbose, settings.max_threads = False, 1
    for P, q, A, b, n_equal in programs(X, y, p, cap, alpha):
        cones = [clarabel.ZeroConeT(n_equal), clarabel.NonnegativeConeT(len(b) - n_equal)]
        data = P.tocsc(), q, sparse.vstack(A, format="csc"), b, cones, settings
        solutions += [clarabel.DefaultSolver(*data).solve() for _ in range(3)]
    best = min(solutions, key=lambda solution: solution.solve_time)
    return best.solve_time, np.array(best.x[: X.shape[1]])


def compare(X, y, p, cap, alpha):
    model = SimplexRegression(p=p, bounds=(0, cap), alpha=alpha)
    ours, _ = best_time(lambda: model.fit(X, y), seconds=0.3)
    theirs, coef = by_clarabel(X, y, p, cap, alpha)
    found, rival = ((abs(X @ w - y) ** p).sum() + alpha * w @ w for w in (model.coef_, coef))
    return duration(ours), duration(theirs), times(theirs / ours), f"{found / rival - 1:.0e}"


def limits():
    header("rows × columns", "norm", "cap", "alpha", "skcara", "Clarabel", "speed", "objective")
    for shape in (30, 100), (30, 500), (250, 100), (250, 500):
        for p, cap, alpha in CASES:
            cells = compare(*panel(*shape), p, cap, alpha)
            row(f"{shape[0]} × {shape[1]}", norm_name(p), cap if cap < 1 else "none", alpha, *cells)


def ridge():
    header("data", "rows × columns", "cap", "alpha", "skcara", "Clarabel", "speed", "objective")
    for make, shape in product((panel, survey), ((5, 1500), (20, 2000), (50, 5000))):
        for cap, alpha in (1, 1000), (1, 0.1), (5 / shape[1], 0.1), (1, 1e-8):
            cells = compare(*make(*shape), 2, cap, alpha)
            size = f"{shape[0]} × {shape[1]}"
            row(make.__name__, size, f"{cap:.2g}" if cap < 1 else "none", alpha, *cells)


if __name__ == "__main__":
    with threadpool_limits(1):
        run_tables(__doc__, limits, ridge)
