"""The mesh and the functions of a certificate file, on the simplices that meet its region."""

from fractions import Fraction
from itertools import combinations
from math import factorial

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree


class Fault(AssertionError):
    """What is wrong with a certificate."""


def require(holds, fault):
    if not np.all(holds):
        raise Fault(fault)


def fractions(numbers):
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(numbers, float))


def determinants(matrices):
    """Of a stack of matrices, by cofactors, which serves for fractions too."""
    if matrices.shape[-1] == 1:
        return matrices[:, 0, 0]
    return sum(
        (-1) ** j * matrices[:, 0, j] * determinants(np.delete(matrices[:, 1:], j, axis=2))
        for j in range(matrices.shape[-1])
    )


def corner_weights(values, low, high):
    """The corners of the part of each simplex with ``low <= V <= high``.

    Given V at the vertices, (S, c), returns each corner's simplex, (k,), and its weights, (k, c).
    """
    unit = np.eye(values.shape[1], dtype=int)
    rows, which = np.nonzero((low <= values) & (values <= high))
    found = [(rows, unit[which].astype(values.dtype))]
    for i, j in combinations(range(len(unit)), 2):
        for level in low, high:
            rows = np.flatnonzero((values[:, i] - level) * (values[:, j] - level) < 0)
            share = ((level - values[rows, i]) / (values[rows, j] - values[rows, i]))[:, None]
            found.append((rows, (1 - share) * unit[i] + share * unit[j]))
    return tuple(np.concatenate(part) for part in zip(*found, strict=True))


def mixed(weights, table):
    """(k, ...): the rows (k, c, ...) of a table at the vertices, under the weights (k, c)."""
    return (weights.reshape(*weights.shape, *[1] * (table.ndim - 2)) * table).sum(axis=1)


class Design:
    """The tables of a file, with one row for each vertex.

    Attributes:
        ends: (N, 2, m), the least and the greatest input: a filter's interval, or else u twice.
        centre: The vertex at the set point, or a filter's lowest.
        in_region: The vertices that edges below the level join to it.
        simplices: Those that have such a vertex. ``mesh`` has the collar and any leftovers too.
        reach: (n,), how far the region extends from the set point.
    """

    def __init__(self, data, set_point):
        self.x, self.v = np.array(data["vertices"], float), np.array(data["lyapunov"], float)
        self.u = np.array(data["control"], float).reshape(len(self.v), -1)
        self.is_filter = "lower" in data
        ends = [np.reshape(data.get(key, self.u), self.u.shape) for key in ("lower", "upper")]
        self.ends = np.stack(ends, axis=1)
        set_point = self.x[self.v.argmin()] if self.is_filter else set_point
        self.band = np.array(data.get("band", np.zeros((len(self.v), 2, self.u.shape[1]))))
        self.start = np.array(data["start"])[:, 1] if "start" in data else None
        self.level, self.rate = data["level"], data["decay_rate"]
        self.target = data.get("target_level", 0)
        self.mesh = np.sort(data["simplices"], axis=1)

        at_rest = np.flatnonzero((self.x == set_point).all(axis=1) & (self.v == 0))
        at_rest = np.intersect1d(at_rest, self.mesh)
        require(len(at_rest), "the set point is no vertex with V = 0")
        require(0 <= self.target < self.level, "the levels are out of order")
        self.centre = at_rest[0]
        self.in_region = self._joined_below(self.level)
        self.simplices = self.mesh[self.in_region[self.mesh].any(axis=1)]
        self.outer = self.mesh[
            self._joined_below(data.get("outer_level", self.level))[self.mesh].any(axis=1)
        ]
        self.reach = np.abs(self.corners()[1] - set_point).max(axis=0)

    def _joined_below(self, level):
        pairs = list(combinations(range(self.mesh.shape[1]), 2))
        edges = self.mesh[:, pairs].reshape(-1, 2)
        edges = edges[(self.v[edges] < level).all(axis=1)].astype(np.int32)
        graph = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(self.v),) * 2)
        labels = connected_components(graph, directed=False)[1]
        return labels == labels[self.centre]

    def corners(self):
        """Those of the region's part of each simplex: the simplex (k,), and the point (k, n)."""
        rows, weights = corner_weights(self.v[self.simplices], 0, self.level)
        return rows, mixed(weights, self.x[self.simplices[rows]])

    def volume(self):
        """That of the region."""
        corners = self.x[self.simplices]
        whole = np.abs(determinants(corners[:, 1:] - corners[:, :1])) / factorial(len(self.reach))
        return float(whole @ self._share_below(np.sort(self.v[self.simplices], axis=1)))

    def _share_below(self, values):
        """V at a random point has a B-spline as its density, so this is de Boor's recurrence."""
        least, most = values[:, 0], values[:, -1]
        if values.shape[1] == 1:
            return (least < self.level) * 1.0
        part = np.clip((self.level - least) / np.where(most > least, most - least, 1), 0, 1)
        lower, upper = self._share_below(values[:, :-1]), self._share_below(values[:, 1:])
        return part * lower + (1 - part) * upper


class Locator:
    """Finds points in these ``simplices`` of a design, none of which is flat."""

    def __init__(self, design, simplices):
        self.origin, self.scale = design.x[design.centre], design.reach
        corners = (design.x[simplices] - self.origin) / self.scale
        self.simplices, self.tree = simplices, KDTree(corners.mean(axis=1))
        self.bases = corners[:, 0]
        inverse = np.linalg.inv((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))
        self.slopes = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)

    def weights(self, x, rows):
        """(..., n + 1): those of the points ``x`` in the simplices ``rows``, broadcast together."""
        offsets = (x - self.origin) / self.scale - self.bases[rows]
        found = np.einsum("...jn,...n->...j", self.slopes[rows], offsets)
        found[..., 0] += 1
        return found

    def locate(self, x):
        """Each point's simplex, or the one that it misses least, and its weights there."""
        count = min(24, len(self.simplices))
        near = self.tree.query((x - self.origin) / self.scale, range(1, count + 1))[1]
        depths = self.weights(x[:, None], near).min(axis=2)
        rows = near[np.arange(len(x)), depths.argmax(axis=1)]
        for lost in np.flatnonzero(depths.max(axis=1) < 0):
            rows[lost] = self.weights(x[lost], slice(None)).min(axis=1).argmax()
        return rows, self.weights(x, rows)

    def values(self, table, x):
        """The function with this ``table`` at the vertices, at the points ``x``."""
        rows, weights = self.locate(x)
        return mixed(weights, table[self.simplices[rows]])

    def gradients(self, table, rows):
        """(k, n): that function's, on the simplices ``rows``."""
        return mixed(table[self.simplices[rows]], self.slopes[rows]) / self.scale
