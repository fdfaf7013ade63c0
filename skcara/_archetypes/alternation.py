"""Archetypal analysis by alternating projections (Cutler and Breiman, 1994).

Minimise Σ mass · ‖x − a Z‖² over each row's convex weights a and the archetypes Z = B X, whose
weights B are convex too. Fixed archetypes come first in Z, and have no row in B.

With a free scale, a is any non-negative vector, and B combines the rows at unit length. A wider
cone then always fits better, so it would follow the noise. The penalty γ² (Σ a − ‖x‖)² prevents
that, since it grows with the angles between a row's archetypes. It is one more feature: γ‖x‖ in a
row, and γ in an archetype. γ is set so that the penalty stays a small share of the loss.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skcara._archetypes.pool import Pool, is_wide_and_sparse, project
from skcara._archetypes.rows import at_unit_length, combined, products, squared_lengths
from skcara._archetypes.sample import Sample
from skcara._engine import Targets
from skcara._hulls import Dictionary
from skcara._typing import CSR, Array, Floats, Matrix
from skcara._validation import Options, as_floats

# A free scale needs archetypes whose hull keeps this far from the origin, at unit length.
_LEAST_COSINE = 1e-3
# The share of the loss that a free scale's penalty may take, and the largest γ, which is as good as
# a scale of ‖x‖.
_PENALTY_SHARE, _LARGEST_GAMMA = 0.15, 10.0
# Estimates within the loss follow the archetypes, and about settle in so many iterations, which
# are over-relaxed by this factor.
_CALIBRATION_STEPS, _CALIBRATION_STRIDE = 8, 1.5
# Up to so many archetypes, dense codes are multiplied faster. They are taken if they are small, or
# no larger than the data.
_FEW_ARCHETYPES = 32
# Eigenvalues of the archetypes' Gram matrix under this share of the largest are rounding.
_RANK_TOLERANCE = 1e-14
ALL_ROWS = slice(0, None)
Report = Callable[[str, float], None]  # Hears of the stage and the loss, after every step.


class Penalty(NamedTuple):
    gamma: float
    lengths: Floats  # Of the rows.


class Model(NamedTuple):
    weights: CSR  # B: each archetype that is not fixed, as a combination of rows.
    archetypes: Floats  # Z
    codes: CSR  # Each row as a convex combination of archetypes.
    amounts: CSR  # A: the codes, times any fitted scale.
    losses: Floats  # Of each row.
    loss: float
    penalty: Penalty | None = None
    huber: Any = None  # The state of a robust loss: see `repair.Huber`.


class Slopes(NamedTuple):
    """Derivatives of half the loss by each archetype, with M the diagonal of the rows' masses."""

    descent: Floats  # Minus the gradient: Aᵀ M (X − A Z).
    curvature: Floats  # The diagonal of Aᵀ M A.
    usage: Floats  # Its row sums, which bound the curvature when all archetypes move at once.
    overlap: Floats  # Aᵀ M A, over the rows whose entries all have weight 1.


class Alternation:
    """The two halves of an iteration, each a projection that starts from the last one."""

    is_nearly_plain = True  # Whether the squared loss on the first pool's rows can stand in.
    _least_gamma = 0.0
    _axis: Floats | None = None
    stage = "all rows"

    def __init__(self, sample: Sample, fixed: Floats, options: Options, report: Report) -> None:
        self.options, self.n_fixed, self.report = options, len(fixed), report
        self.sample = self._scaled(sample)
        self.fixed = self.enter(fixed)
        self._prepare()

    def enter(self, archetypes: Floats) -> Floats:
        """Return archetypes of the user's in the sample's coordinates."""
        if self.options.fit_scale:
            return at_unit_length(archetypes / np.abs(archetypes).max(axis=1, keepdims=True))
        return (archetypes - self.sample.origin) / self.sample.unit

    def on(self, sample: Sample, stage: str) -> "Alternation":
        """Return the same problem on other rows, which are scaled already."""
        problem = copy.copy(self)
        problem.sample, problem.stage = sample, stage
        problem._prepare()
        return problem

    def projected(self, basis: Floats) -> "Alternation":
        """Return the plain problem on the first pool's rows, in the span of orthonormal rows."""
        rows = self._pool.rows @ basis.T * self._pool.lengths[:, None]
        plain = object.__new__(Alternation)  # Its constructor would scale the rows again.
        plain.options, plain.n_fixed, plain.report = self.options, self.n_fixed, self.report
        plain.fixed = self.fixed @ basis.T
        return plain.on(Sample(rows, *self.sample[1:4]), "principal components")

    def pool(self, model: Model | None = None, exploring: bool = False) -> Pool:
        """Return the rows that the next archetypes are combined from. Here they never change."""
        return self._pool

    def continued(self, last: Model, weights: CSR, free: Floats) -> Model:
        """Code the rows by archetypes that come from the `last` model, which had other rows."""
        penalty = last.penalty and last.penalty._replace(lengths=self._pool.lengths)
        return self.model(weights, free, last._replace(codes=None, penalty=penalty, huber=None))

    def recalibrated(self, model: Model, n_steps: int = _CALIBRATION_STEPS) -> Model:
        """Estimate anew what the loss depends on, while iterating. Return `model` if nothing does.

        Every step is taken, since the losses before and after an estimate do not compare.
        """
        for _ in range(n_steps):
            if (estimated := self._estimated(model)) is None:
                break
            pool = self.pool(estimated)
            if model.penalty:
                estimated = estimated._replace(penalty=self._penalty(model, pool))
            move = _CALIBRATION_STRIDE * self.steps(estimated, pool)[0]
            model = self.moved(estimated, move, pool)
        return model

    def model(self, weights: CSR, free: Matrix, last: Model | None = None) -> Model:
        """Code the rows by the fixed and the `free` archetypes, starting from the `last` model."""
        Z, rows = np.vstack([self.fixed, as_floats(free)]), self.sample.rows
        if not (is_wide_and_sparse(rows) or self.sample.is_large):
            return self._coded(weights, rows, Z, last)
        # Only a row's part in the archetypes' span affects its code, so no row is copied.
        values, vectors = np.linalg.eigh(Z @ Z.T)
        kept = values >= _RANK_TOLERANCE * values[-1]
        roots, vectors = np.sqrt(values[kept].clip(1e-300)), vectors[:, kept]
        inside = products(rows, Z.T) @ (vectors / roots)
        model = self._coded(weights, inside, vectors * roots, last)._replace(archetypes=Z)
        outside = np.maximum(self._squared_lengths - squared_lengths(inside), 0)
        return self._with_losses(model, model.losses + outside)

    def without_penalty(self, model: Model) -> Model:
        """Return the model with each row at its best scale."""
        if not model.penalty:
            return model
        last = model._replace(penalty=model.penalty._replace(gamma=self._least_gamma))
        return self.model(model.weights, model.archetypes[self.n_fixed :], last)

    def moved(self, model: Model, move: Floats | float, pool: Pool) -> Model:
        """Move the free archetypes, project them on the pool's hull, and code the rows again."""
        points, weights = model.archetypes[self.n_fixed :] + move, model.weights
        weights = pool.nearest(points, weights) if len(points) else weights
        model = self.model(weights, combined(weights, pool.rows), model)
        self.report(self.stage, model.loss)
        return model

    def descend(self, model: Model, momentum: float, over_relaxation: float) -> Iterator[Model]:
        """Yield models whose loss falls, until no step lowers it.

        An archetype repeats the share `momentum` of its last move, since plain alternation is slow
        along valleys. The step that is best for constant codes is too short, since they follow it.
        """
        repeat = np.zeros(model.archetypes[self.n_fixed :].shape)
        while len(repeat):
            pool = self.pool(model)
            long, safe = self.steps(model, pool)
            for move in (over_relaxation * long + repeat, safe):
                if (trial := self.moved(model, move, pool)).loss < model.loss:
                    break
            else:
                return
            repeat = momentum * (trial.archetypes - model.archetypes)[self.n_fixed :]
            yield (model := trial)

    def steps(self, model: Model, pool: Pool) -> tuple[Floats, Floats]:
        """Return each free archetype's best step if the others stay, and a safe one if all move."""
        descent, curvature, usage = (part[self.n_fixed :] for part in self.slopes(model)[:3])
        if (unused := curvature == 0).any():  # It can move at no cost: to a row that fits badly.
            worst = np.resize(np.argsort(-model.losses * pool.allowed), unused.sum())
            descent[unused] = as_floats(pool.rows[worst]) - model.archetypes[self.n_fixed :][unused]
            curvature[unused] = usage[unused] = 1.0
        return descent / curvature[:, None], descent / usage[:, None]

    def slopes(self, model: Model, at: slice = ALL_ROWS) -> Slopes:
        A, rows, mass = part(model.amounts, at), part(self.sample.rows, at), self.sample.mass[at]
        is_small = A.shape[0] * A.shape[1] <= max(rows.size, 2**20)
        if (A.shape[1] <= _FEW_ARCHETYPES and is_small) or self.sample.is_large:
            A = A.toarray()
            At_M = A.T * mass
        else:
            At_M = (sparse.diags(mass) @ A).T
        overlap = as_floats(At_M @ A)
        descent = as_floats(At_M @ rows) - overlap @ model.archetypes
        return Slopes(descent, overlap.diagonal().copy(), overlap.sum(axis=1), overlap)

    def _scaled(self, sample: Sample) -> Sample:
        if not self.options.fit_scale:
            return sample.centred()
        rows = sample.rows.astype(np.float64)
        unit = float(abs(rows).max())
        return sample._replace(rows=rows / unit, unit=unit)

    def _prepare(self) -> None:
        rows = self.sample.rows
        self._pool = self._pool_of(rows, np.ones(rows.shape[0], bool))
        self._squared_lengths = squared_lengths(rows)

    def _pool_of(self, rows: Matrix, allowed: Array) -> Pool:
        """With a free scale, allow only rows on one side of the origin, as `transform` requires."""
        if not self.options.fit_scale:
            return Pool(rows, allowed, self.sample.hull)
        pool = Pool(rows, allowed).at_unit_length()
        if self._axis is None:
            self._axis = _axis(pool, self.sample)
        cosines = pool.rows @ self._axis
        pool.allowed &= cosines >= min(_LEAST_COSINE, cosines[pool.allowed].max(initial=-np.inf))
        return pool

    def _estimated(self, model: Model) -> Model | None:
        """Return the model with new estimates, or None if the loss has none."""
        return model if model.penalty else None

    def _noise(self, model: Model) -> float:
        return model.loss

    def _penalty(self, model: Model, pool: Pool) -> Penalty:
        """Set γ, given that the penalty comes to about γ² / (1 + γ²) of its limit at γ = ∞."""
        codes, Z = model.codes, model.archetypes
        norms = np.sqrt(np.ravel(codes.multiply(codes @ (Z @ Z.T)).sum(axis=1)).clip(0))
        limit = (self.sample.mass * pool.allowed) @ (pool.lengths * (1 - norms)) ** 2
        ratio = _PENALTY_SHARE * self._noise(model) / max(limit, 1e-100)
        gamma = np.sqrt(ratio / max(1 - ratio, 1e-100))
        return Penalty(float(np.clip(gamma, _LEAST_COSINE, _LARGEST_GAMMA)), pool.lengths)

    def _coded(
        self, B: CSR, rows: Matrix, Z: Floats, last: Any, at: slice = ALL_ROWS, by_entry: Any = None
    ) -> Model:
        """Return the model of these rows, which stand `at` there, with any weights `by_entry`."""
        atoms, penalty = Z, None
        if self.options.fit_scale:
            penalty = (last and last.penalty) or Penalty(1.0, self._pool.lengths)
            rows = np.column_stack([as_floats(rows), penalty.gamma * penalty.lengths[at]])
            atoms = np.column_stack([Z, np.full(len(Z), penalty.gamma)])
            if by_entry is not None:
                by_entry = np.column_stack([by_entry, by_entry.mean(axis=1)])
                rows[by_entry == 0] = 0  # Or a wild entry of a tiny row could overflow.
        start = None if last is None or last.codes is None else part(last.codes, at)
        found = project(Dictionary(atoms), Targets(rows, start, by_entry), self.options)
        amounts, losses = found.weights, found.error**2
        if found.scale is not None:
            amounts = amounts.copy()
            amounts.data *= np.repeat(found.scale, np.diff(amounts.indptr))
        loss = float(self.sample.mass[at] @ losses)
        return Model(B, Z, found.weights, amounts, losses, loss, penalty)

    def _with_losses(self, model: Model, losses: Floats) -> Model:
        return model._replace(losses=losses, loss=float(self.sample.mass @ losses))


def part(rows: Matrix, at: slice) -> Matrix:
    """Return `rows[at]`, without copying a sparse matrix to take all of it."""
    return rows if at == ALL_ROWS else rows[at]


def _axis(pool: Pool, sample: Sample) -> Floats:
    """Return a direction that makes an acute angle with all rows if there is one, or with many."""
    rows = pool.rows
    if rows.min() >= 0:
        return np.ones(rows.shape[1])
    nearest = as_floats(pool.projected(np.zeros((1, rows.shape[1])), None) @ rows)[0]
    heaviest = as_floats(rows[[np.argmax(sample.mass * pool.allowed)]])[0]
    for axis in nearest, (sample.mass * pool.allowed) @ rows:
        if (length := np.linalg.norm(axis)) > _LEAST_COSINE:
            return axis / length
    return heaviest
