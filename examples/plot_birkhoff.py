"""
A doubly stochastic matrix as a few permutations
================================================

A doubly stochastic matrix is a lottery over permutations: a schedule for a network switch, say,
or a fair random assignment. At 100 × 100 an exact lottery can need 9,802 permutations, out of
100! that nobody could list. :class:`~skcara.domains.BirkhoffPolytope` finds each next one by
solving an assignment problem, and about fifty come within 5% of the matrix below.
"""

# %%
# The target
# ----------
# Each of 100 senders talks mostly to receivers near two places. Scaling the rows and the columns
# in turn makes them all sum to 1.
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment

from skcara import approximate
from skcara.domains import BirkhoffPolytope

n = 100
rng = np.random.default_rng(0)
sender, receiver = np.indices((n, n))
traffic = np.exp(-(((receiver - sender) / 4) ** 2)) + np.exp(-(((receiver + sender - n) / 3) ** 2))
traffic *= rng.uniform(0.3, 1, size=(n, n))
for _ in range(500):
    traffic /= traffic.sum(axis=0)
    traffic /= traffic.sum(axis=1, keepdims=True)

# %%
# The lottery
# -----------
# A matrix is passed as one flattened row. Ask for an error of 5% of its Frobenius norm.
norm = np.linalg.norm(traffic)
result = approximate(traffic.ravel(), BirkhoffPolytope(n), eps=0.05 * norm, history=True)
print(f"{result.cardinality[0]} permutations leave an error of {result.error[0] / norm:.1%}")

weights = result.weights.toarray()[0]
likeliest = result.atoms[weights.argmax()].reshape(n, n)
print(f"The likeliest has weight {weights.max():.3f} and starts {likeliest.argmax(axis=1)[:8]}")

# %%
# The baseline
# ------------
# Birkhoff's method finds the permutation whose remaining entries have the largest sum, and
# subtracts the least of them from each. Stopped early, its weights are scaled to sum to 1. Its
# error is larger at first, and about the same at this accuracy.
rest, greedy = traffic.copy(), []
for _ in range(result.cardinality[0]):
    entries = linear_sum_assignment(rest, maximize=True)
    rest[entries] -= rest[entries].min()
    taken = traffic - rest
    greedy.append(np.linalg.norm(taken / taken[0].sum() - traffic) / norm)
print(f"Baseline: as many by Birkhoff's method leave {greedy[-1]:.1%}")

# %%
# The picture
# -----------
fig, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for ax, matrix, title in [
    (left, traffic, "Target"),
    (middle, result.reconstruct().reshape(n, n), f"{result.cardinality[0]} permutations"),
]:
    image = ax.imshow(matrix, cmap="Greys", vmin=0, vmax=traffic.max())
    ax.set(title=title, xlabel="receiver", ylabel="sender")
fig.colorbar(image, ax=[left, middle], shrink=0.8, label="share of the traffic")

history = result.history[0]
right.semilogy(history["cardinality"], history["error"] / norm, label="skcara")
right.semilogy(1 + np.arange(len(greedy)), greedy, ":", color="0.4", label="Birkhoff's method")
right.legend()
right.set(title="Error against permutations", xlabel="permutations", ylabel="relative error")
plt.show()
