"""The rows that the archetypes start from."""

import numpy as np

from skcara._archetypes.alternation import Alternation
from skcara._typing import Floats


def furthest_sum(problem: Alternation, count: int, rng: np.random.RandomState) -> list[int]:
    """Pick rows whose distances to those already picked have the greatest sum.

    After Mørup and Hansen (2012). The random first row only gives a direction, and is given up.
    """
    hull = problem.hull

    def distances(row: int) -> Floats:
        products = hull.products(hull.dense_rows(np.array([row])))[0]
        return np.sqrt(np.maximum(hull.squared_norms + hull.squared_norms[row] - 2 * products, 0))

    chosen = [int(distances(problem.sample.draw(rng, 1)[0]).argmax())]
    sums = np.zeros(hull.n_atoms)
    while len(chosen) < count:
        sums += distances(chosen[-1])
        sums[chosen[-1]] = -np.inf
        chosen.append(int(sums.argmax()))
    return chosen


def aa_plus_plus(problem: Alternation, count: int, rng: np.random.RandomState) -> list[int]:
    """Draw rows in proportion to their squared distance from the hull of those already drawn.

    After Mair and Sjölund (2024).
    """
    chosen = [int(problem.sample.draw(rng, 1)[0])]
    while len(chosen) < count:
        # The hull may hold every row already, and then any new one will do.
        odds = problem.model(problem.on_rows(chosen)).codes.error ** 2 + 1e-100
        odds[chosen] = 0.0
        chosen.append(int(problem.sample.draw(rng, 1, odds)[0]))
    return chosen


STARTS = {"aa++": aa_plus_plus, "furthest_sum": furthest_sum}
