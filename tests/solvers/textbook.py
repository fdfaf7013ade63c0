"""The algorithms of Combettes and Pokutta in plain NumPy, slow and easy to check by eye."""

import numpy as np
from scipy.optimize import brentq

from tests.judges import conjugate, lp


def onto_dual_ball(y, p):
    """Return the Euclidean projection of `y` onto the unit ℓq ball, where 1/p + 1/q = 1."""
    q, size = conjugate(p), np.abs(y)
    if lp(y, q) <= 1:
        return y
    if p == 1:
        return np.clip(y, -1, 1)
    if p == 2:
        return y / lp(y, 2)
    if p == np.inf:
        threshold = np.max((np.cumsum(np.sort(size)[::-1]) - 1) / np.arange(1, len(y) + 1))
        return np.sign(y) * np.maximum(size - threshold, 0)

    def stationary(multiplier):
        """Solve u + multiplier · u^(q − 1) = |y| for each entry, one binary digit at a time."""
        u = np.zeros(len(y))
        for digit in 0.5 ** np.arange(54):
            trial = u + digit
            u = np.where(trial + multiplier * trial ** (q - 1) <= size, trial, u)
        return u

    multiplier = brentq(lambda m: lp(stationary(m), q) - 1, 0, 2 * lp(y, p), xtol=1e-15)
    return np.sign(y) * stationary(multiplier)


class SquaredNorm:
    """½‖·‖p², which is (p − 1)-smooth in ℓp."""

    def __init__(self, p):
        self.p, self.smoothness, self.smooth_in = p, p - 1, p

    def gradient(self, r, t):
        return lp(r, self.p) ** (2 - self.p) * np.sign(r) * np.abs(r) ** (self.p - 1)


class Envelope:
    """The Moreau envelope of ‖·‖p, which is (1 / beta)-smooth in ℓ2."""

    def __init__(self, p, beta):
        self.p, self.beta, self.smoothness, self.smooth_in = p, beta, 1 / beta, 2

    def gradient(self, r, t):
        return onto_dual_ball(r / self.beta, self.p)


class FadingEnvelope:
    """The envelope with β_t = 2 (D₂ / G₂) / √(t + 2), which makes Algorithm 1 into Algorithm 4."""

    def __init__(self, p, D, G):
        self.p, self.D, self.G = p, D, G

    def gradient(self, r, t):
        beta = 2 * (self.D / self.G) / np.sqrt(t + 2)
        return onto_dual_ball(r / beta, self.p)


def step_size(step, f, t, r, direction, longest=1):
    def slope(gamma):
        return f.gradient(r + gamma * direction, t) @ direction

    if step == "open_loop":
        return 2 / (t + 2)
    if step == "closed_loop":
        return np.clip(-slope(0) / (f.smoothness * lp(direction, f.smooth_in) ** 2), 0, longest)
    return longest if slope(longest) <= 0 else brentq(slope, 0, longest, xtol=1e-15)


def frank_wolfe(x, V, f, step, nearest_extreme_point=False):
    """Yield the weights of Algorithm 1, or of Algorithm 3, from the first atom on."""
    vertices = np.eye(len(V))
    w, t = vertices[0], 0
    while True:
        yield w
        y = w @ V
        scores = V @ f.gradient(y - x, t)
        if nearest_extreme_point:
            scores += f.smoothness / 2 * (2 / (t + 2)) * lp(V - y, 2) ** 2
        v = scores.argmin()
        w, t = w + step_size(step, f, t, y - x, V[v] - y) * (vertices[v] - w), t + 1


def with_away_steps(x, V, f, pairwise):
    """Yield the weights of away-step or pairwise Frank-Wolfe, with closed-loop steps."""
    vertices = np.eye(len(V))
    w = vertices[0]
    while True:
        yield w
        r = w @ V - x
        scores = V @ f.gradient(r, None)
        best, worst = scores.argmin(), np.where(w > 0, scores, -np.inf).argmax()
        if pairwise:
            move, longest = vertices[best] - vertices[worst], w[worst]
        elif w @ scores - scores[best] >= scores[worst] - w @ scores:
            move, longest = vertices[best] - w, 1
        else:
            move, longest = w - vertices[worst], w[worst] / (1 - w[worst])
        w = w + step_size("closed_loop", f, None, r, move @ V, longest) * move
        w[w < 1e-15] = 0
