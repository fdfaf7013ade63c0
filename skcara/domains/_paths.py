"""Unit flows in a directed acyclic graph."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from graphlib import CycleError, TopologicalSorter
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from skcara._typing import CSR, Floats, Ints
from skcara._validation import EXPONENT
from skcara.domains._base import ZERO_WEIGHT, check_point, check_rows, completed, unit_directions

_Edge: TypeAlias = tuple[Hashable, Hashable]


class PathPolytope:
    """The flows of one unit from `source` to `sink` in a directed acyclic graph.

    There is one feature per edge. The vertices are the paths, with 1 on their edges and 0
    elsewhere, so a sparse combination splits a flow into few paths.

    Parameters
    ----------
    edges : iterable of (tail, head)
        The edges, in the order of the features. Nodes are any hashable labels, and parallel
        edges are allowed.
    source, sink : hashable
        The nodes at which every path starts and ends.

    Examples
    --------
    >>> from skcara.domains import PathPolytope
    >>> roads = PathPolytope([("a", "b"), ("b", "c"), ("a", "c")], source="a", sink="c")
    >>> roads.oracle([[1, 1, 5], [3, 3, 5]])
    array([[1., 1., 0.],
           [0., 0., 1.]])
    """

    _is_polytope = True

    def __init__(self, edges: Iterable[_Edge], source: Hashable, sink: Hashable) -> None:
        self.edges, self.source, self.sink = _check_edges(edges), source, sink
        self.n_features = len(self.edges)
        # Nodes are numbered in topological order, from the source at 0 to the sink at the end.
        self._tails, self._incoming = _number_nodes(self.edges, source, sink)

    def __repr__(self) -> str:
        return f"<PathPolytope from {self.source!r} to {self.sink!r} on {self.n_features} edges>"

    def oracle(self, directions: Floats) -> Floats:
        """Return, for each row of edge lengths of either sign, the shortest path."""
        return self._shortest(unit_directions(directions, self.n_features), np.add)

    def nearest_vertex(self, points: Floats) -> Floats:
        """Return the path nearest to each row in ℓ2."""
        # With entries of 0 or 1, ‖v‖² is the sum of v, so the squared distance is linear in v.
        return self.oracle(0.5 - check_rows(points, "points", self.n_features))

    def diameter(self, p: float) -> float:
        """Return an upper bound on the ℓp diameter: that of two disjoint longest paths."""
        EXPONENT.check("p", p)
        longest = int(self.oracle(-np.ones((1, self.n_features))).sum())
        return min(2 * longest, self.n_features) ** (1 / float(p))

    def peel(self, point: Floats) -> Iterator[tuple[float, Floats]]:
        """Yield weights and paths that add up to the flow `point`, the widest path first."""
        flow = check_point(point, self.n_features).clip(0, 1)
        if np.isnan(flow).any():
            flow = completed(flow, *self._conservation())
        while True:
            path = self._shortest(1 - flow[None], np.maximum)[0]
            if (width := flow[path > 0].min()) <= ZERO_WEIGHT:
                return
            yield width, path
            flow = flow - width * path

    def _conservation(self) -> tuple[CSR, Floats]:
        """Return the matrix that gives each node's net outflow, and what that must be."""
        numbers = {self.source: 0, self.sink: 1}
        nodes = [numbers.setdefault(node, len(numbers)) for edge in self.edges for node in edge]
        signs, edges = np.tile([1.0, -1.0], self.n_features), np.arange(len(nodes)) // 2
        return sparse.csr_matrix((signs, (nodes, edges))), np.r_[1, -1, np.zeros(len(numbers) - 2)]

    def _shortest(self, lengths: Floats, join: np.ufunc) -> Floats:
        """Return each row's shortest path, where `join` makes a path's length of its edges'."""
        last_edges = self._last_edges(lengths, join)
        n_nodes, n_paths = last_edges.shape
        vertices = np.zeros((n_paths, self.n_features))
        paths, nodes = np.arange(n_paths), np.full(n_paths, n_nodes - 1)
        while len(paths):
            edges = last_edges[nodes, paths]
            vertices[paths, edges] = 1
            nodes = self._tails[edges]
            paths, nodes = paths[nodes > 0], nodes[nodes > 0]
        return vertices

    def _last_edges(self, lengths: Floats, join: np.ufunc) -> Ints:
        """Return, by node and row of `lengths`, the edge that ends the shortest path there."""
        distances = np.zeros((len(self._incoming), len(lengths)))
        last_edges = np.zeros(distances.shape, dtype=np.int64)
        for node, edges in enumerate(self._incoming[1:], start=1):
            candidates = join(distances[self._tails[edges]], lengths.T[edges])
            distances[node] = candidates.min(axis=0)
            last_edges[node] = edges[candidates.argmin(axis=0)]
        return last_edges


def _check_edges(edges: Iterable[_Edge]) -> tuple[_Edge, ...]:
    try:
        return tuple((tail, head) for tail, head in edges)
    except (TypeError, ValueError) as error:
        raise ValueError("edges must hold (tail, head) pairs, as in [(0, 1), (1, 2)].") from error


def _number_nodes(edges: tuple[_Edge, ...], source: Any, sink: Any) -> tuple[Ints, list[Ints]]:
    """Number the nodes that the source reaches, in topological order and as far as the sink.

    Return the number of each edge's tail (-1 if it has none), and each numbered node's edges
    from numbered nodes.
    """
    order = _topological_order(edges)
    for name, node in (("source", source), ("sink", sink)):
        if node not in order:
            raise ValueError(f"{name}={node!r} is not an end of any edge.")
    if source == sink:
        raise ValueError(f"source and sink must differ; both are {source!r}.")
    into = defaultdict(list)
    for edge, (_, head) in enumerate(edges):
        into[head].append(edge)
    numbers, incoming = {source: 0}, [np.empty(0, dtype=np.int64)]
    for node in order[order.index(source) + 1 : order.index(sink) + 1]:
        if reached := [edge for edge in into[node] if edges[edge][0] in numbers]:
            numbers[node] = len(numbers)
            incoming.append(np.array(reached))
    if sink not in numbers:
        raise ValueError(f"No path leads from source={source!r} to sink={sink!r}.")
    return np.array([numbers.get(tail, -1) for tail, _ in edges]), incoming


def _topological_order(edges: tuple[_Edge, ...]) -> list[Hashable]:
    sorter: TopologicalSorter[Hashable] = TopologicalSorter()
    for tail, head in edges:
        sorter.add(head, tail)
    try:
        return list(sorter.static_order())
    except CycleError as error:
        cycle = " -> ".join(map(str, error.args[1]))
        raise ValueError(f"edges must form an acyclic graph, but hold the cycle {cycle}.") from None
