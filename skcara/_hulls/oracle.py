"""The hull of a domain, which is known only through its oracle."""

import contextlib
import copy
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from skcara._hulls.dictionary import Dictionary
from skcara._hulls.folding import Folding
from skcara._hulls.per_target import PerTarget
from skcara._hulls.pricing import Pricing
from skcara._hulls.scaling import feature_scale_of
from skcara._numba.atoms import DenseAtoms
from skcara._objectives import row_norms
from skcara._runtime import require_memory
from skcara._typing import Array, Floats, Ints, Matrix
from skcara._validation import NON_NEGATIVE, Options

# The vertices in this many fixed directions, and their opposites, set the origin and the unit.
_N_PROBES = 8


@functools.lru_cache(maxsize=1)  # Seeding the generator costs as much as several small steps.
def _fixed_directions(n_features: int) -> Floats:
    return np.random.RandomState(0).standard_normal((_N_PROBES, n_features))


class OracleHull:
    """A domain and the vertices that it has returned so far, numbered as they first appeared."""

    is_listed, n_atoms = False, 2**62
    oracle_rows, oracle_bytes = 32, 0  # A block keeps every vertex that it meets, so it is small.
    folding: Folding | None = None
    columns32 = duplicates = None

    def __init__(self, domain: Any, n_features: int, feature_weights: Matrix, p: float) -> None:
        expected = getattr(domain, "n_features", n_features)
        self.domain, self.n_features, self._name = domain, n_features, type(domain).__name__
        if expected != n_features:
            raise ValueError(
                f"X has {n_features} features, but this {self._name} has {expected}. "
                "Matrices travel as flattened rows."
            )
        self.largest_face = n_features + 1
        # On a curved domain, a fully-corrective solver need not end on the optimum itself.
        self.is_polytope = getattr(domain, "_is_polytope", False)
        self.peels = getattr(domain, "peel", None) is not None
        directions = _fixed_directions(n_features)
        both_ways = self._probe_directions = np.vstack([directions, -directions])
        vertices = self._probed = self._ask("oracle", both_ways)
        spans = vertices[:_N_PROBES] / 2 - vertices[_N_PROBES:] / 2
        if (np.einsum("ij,ij->i", directions / n_features, spans) > 0).all():
            raise ValueError(
                f"{self._name}.oracle must minimise the product with each direction, but it "
                "maximises it. Negate the directions in it."
            )
        self._has_nearest = self._offers("nearest_vertex", vertices[:1].copy())
        self._feature_scale = None
        if feature_weights is not None:
            self._feature_scale = feature_scale_of(feature_weights, p)
            vertices = self._ask("oracle", both_ways * self._feature_scale)
        self._probes = Dictionary(vertices, feature_weights=feature_weights, p=p)
        self.scaling = self._probes.scaling
        self._forget_vertices()

    @property
    def atoms(self) -> DenseAtoms:
        return DenseAtoms(self._rows)

    def offers_gram(self, memory: int) -> bool:
        return False

    def as_dictionary(self) -> Dictionary:
        raise TypeError(f"A {self._name} has no list of atoms.")

    def dense_rows(self, atoms: Ints) -> Floats:
        return self._rows[atoms]

    def for_block(self) -> "OracleHull":
        """Return the same domain with its own list of vertices, for one thread."""
        hull = copy.copy(self)
        hull._forget_vertices()
        return hull

    def export(self, indices: Array) -> tuple[Array, list[bytes]]:
        """Renumber the atoms that a block used from 0, and return those vertices as bytes."""
        used, indices = np.unique(indices, return_inverse=True)
        known = list(self._numbers)
        return indices, [known[atom] for atom in used]

    def result_atoms(self, vertices: list[bytes]) -> Floats:
        return np.frombuffer(bytearray().join(vertices)).reshape(len(vertices), self.n_features)

    def known_atoms(self) -> tuple[Floats, Floats]:
        rows = self._rows[: len(self._numbers)]
        return rows, np.einsum("ij,ij->i", rows, rows)

    def radius(self, p: float) -> float:
        """Return half the diameter or, where there is none, the radius of the probed vertices."""
        return self.diameter(p) / 2 if self._offers("diameter", p) else self._probes.radius(p)

    def radii(self, feature_scale: Floats, p: float) -> Floats:
        """Return the radius times what each row of factors does to that of probed vertices."""
        radii = self._probes.radii(feature_scale, p)
        for row in np.flatnonzero(radii == 0):  # The probes may have missed a few features.
            factors = feature_scale[row] * self.scaling.feature_scale
            vertices = self._ask("oracle", self._probe_directions * factors)
            radii[row] = row_norms(vertices - vertices[0], p, factors).max() / 2
        return self.radius(p) * radii / (self._probes.radius(p) or 1.0)

    def diameter(self, p: float) -> float:
        """Return the domain's, times what feature weights do to the probed vertices' radius."""
        diameter = self.domain.diameter(p)
        NON_NEGATIVE.check(f"{self._name}.diameter({p:g})", diameter)
        if self._feature_scale is None:
            return float(diameter)
        plain_radius = Dictionary(self._probed).radius(p) or 1.0
        return float(diameter) * self._probes.radius(p) / plain_radius

    def check_supports(self, options: Options, has_mask: bool, has_start: bool) -> None:
        """Refuse an option that needs a dictionary, or an operation which the domain lacks."""
        for option, is_used in (
            ("allowed", has_mask),
            ("init", has_start or not isinstance(options.init, str)),
            ("fit_scale=True", options.fit_scale),
            ("ties='nearest'", options.ties == "nearest"),
            ("refine='exact'", options.refine == "exact"),
        ):
            if is_used:
                raise ValueError(
                    f"{option} needs a list of atoms, which a domain such as {self._name} does not "
                    "have. Leave it at its default, or pass the vertices as a matrix."
                )
        solver = options.solver
        lacks_diameter = solver == "hcgs" and not self._offers("diameter", 2.0)
        if lacks_diameter or (solver == "nep" and not self._has_nearest):
            missing = "diameter(p)" if lacks_diameter else "nearest_vertex(points)"
            raise ValueError(
                f"solver={solver!r} needs the domain's {missing}, which this {self._name} does "
                "not offer. The solvers 'fcfw', 'fw', 'afw' and 'pfw' need only its oracle."
            )

    def lowest(self, directions: Floats, per_target: PerTarget) -> Pricing:
        shared = 1.0 if self._feature_scale is None else self._feature_scale
        best = self._number(self._ask("oracle", per_target.apply(directions) * shared))
        return Pricing(best, np.empty((len(best), 0), np.int64))

    def nearest(self, points: Floats, p: float, per_target: PerTarget) -> Ints:
        # A domain knows its nearest vertex only in the plain norm. Otherwise use the oracle.
        is_plain = per_target.feature_scale is None and self._feature_scale is None
        if not (self._has_nearest and is_plain):
            return self.lowest(-points, per_target).best
        points = self.scaling.origin + self.scaling.unit * points
        return self._number(self._ask("nearest_vertex", points))

    def peel(self, point: Floats) -> Iterator[tuple[float, int]]:
        """Yield the weights and atoms into which the domain splits a point, in data units."""
        with contextlib.suppress(NotImplementedError):
            for weight, vertex in self.domain.peel(point.copy()):
                NON_NEGATIVE.check(f"A weight from {self._name}.peel", weight)
                vertex = self._checked("peel", vertex, point.shape)
                if weight > 0:
                    yield float(weight), self._number(vertex[None])[0]

    def _forget_vertices(self) -> None:
        self._numbers: dict[bytes, int] = {}
        self._rows = np.empty((0, self.n_features))

    def _offers(self, method: str, argument: Any) -> bool:
        with contextlib.suppress(NotImplementedError):
            if (function := getattr(self.domain, method, None)) is not None:
                function(argument)
                return True
        return False

    def _ask(self, method: str, rows: Floats) -> Floats:
        """Call one of the domain's methods, and check that it returned a vertex for each row."""
        return self._checked(method, getattr(self.domain, method)(rows), rows.shape)

    def _checked(self, method: str, answer: Any, shape: tuple[int, ...]) -> Floats:
        if np.shape(answer) != shape:
            raise ValueError(
                f"{self._name}.{method} must return one vertex for each row, an array of shape "
                f"{shape}, but returned shape {np.shape(answer)}."
            )
        vertices = np.asarray(answer)
        if vertices.dtype.kind not in "biuf" or not np.isfinite(vertices).all():
            raise ValueError(
                f"{self._name}.{method} returned a vertex that is not finite and real. A domain "
                "must be bounded, and must answer every row, a row of zeros included."
            )
        return np.add(vertices, 0.0, dtype=np.float64)  # -0.0 and 0.0 should have the same bytes.

    def _number(self, vertices: Floats) -> Ints:
        """Return the index of each vertex, storing those that are new."""
        numbers = self._numbers
        atoms = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in vertices])
        if len(numbers) > len(self._rows):
            what = f"The {len(numbers):,} vertices found so far"
            remedy = "Raise eps, or set max_atoms or max_steps."
            require_memory(32 * len(numbers) * self.n_features, what, remedy)
            grown = np.empty((2 * len(numbers), self.n_features))
            grown[: len(self._rows)] = self._rows
            self._rows = grown
        self._rows[atoms] = self.scaling.apply(vertices, f"The output of {self._name}")
        return atoms.astype(np.int64)
