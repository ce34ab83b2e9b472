"""The numbers that one lookup of the exported C reads.

They are in coordinates z: the state less the origin, scaled so that the mesh lies in [-1, 1].
``pwactl._footprint`` counts their bytes, so the two files change together.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pwactl._arrays import Indices, Mask
from pwactl._footprint import Footprint, index_type
from pwactl.errors import InputError
from pwactl.proof.bounds.precision import FLOAT, Precision
from pwactl.proof.bounds.table import MeshTable
from pwactl.proof.kernel.arithmetic import Exact
from pwactl.proof.kernel.topology import region_vertices
from pwactl.use.c_export.edges import NOWHERE, EdgeLists, build_edge_lists
from pwactl.use.c_export.retreat import Retreats, plan_retreats
from pwactl.use.c_export.source import Arrays
from pwactl.use.c_export.tree import SearchTree, build_tree

_ROOMY = 3  # With no budget, the tables may take this many times the least, for quicker calls.
_MOST_LEVELS = 16  # V is stored over the outer level, so its rounding grows by this much in float.


class EdgeSearch(NamedTuple):
    """The search in the plane."""

    lists: EdgeLists
    retreats: Retreats


@dataclass(frozen=True)
class Tables:
    """The arrays of one lookup, and how it searches them."""

    arrays: Arrays
    search: EdgeSearch | SearchTree
    origin_vertex: int
    region_simplices: int  # In a tree's table the first so many meet the region.
    region_excess: float  # V over the outer level, less 1, on the region's border

    @property
    def n_states(self) -> int:
        return len(self.arrays["scale"])

    @property
    def passes_level(self) -> bool:
        """Whether V is above the outer level at some vertex."""
        return bool((self.arrays["vertices"][:, self.n_states] > 0).any())

    @property
    def n_columns(self) -> int:
        return self.arrays["vertices"].shape[1] - self.n_states - 1


def build_tables(table: MeshTable, precision: Precision, room: int | None = None) -> Tables:
    """The arrays for ``table``, with as quick a search as fits.

    Args:
        room: The most bytes that the arrays may take, counted in ``float``. They take no more than
            is of use, and no less than the mesh needs.
    """
    mesh, values, outer = table.mesh, table.lyapunov, table.outer_level
    n, origin_vertex = mesh.dimension, table.origin_vertex
    size = Footprint(n, table.columns.shape[1], len(mesh.vertices), len(mesh.simplices))
    most = min(_ROOMY * size.least_budget, np.inf if room is None else room)
    in_region = region_vertices(mesh.simplices, values, origin_vertex, table.level)
    meets_region = np.asarray(in_region[mesh.simplices].any(axis=1))

    scale, excess = precision.rounded(1 / table.reach), (values - outer) / outer
    # The excess is lowered by all that rounding can add, so no point below 0 is turned away.
    excess -= precision.value_error(n) * np.abs(excess) + precision.tiny
    z = (mesh.vertices - table.origin) * scale
    reals = {
        "far_away": 2 * table.reach,
        "scale": scale,
        "vertices": np.column_stack([z, excess, table.columns]),
    }
    search: EdgeSearch | SearchTree
    if n == 2:
        exact = (Exact.of(mesh.vertices) - Exact.of(table.origin)) * Exact.of(scale)
        points = [(x, y) for x, y in exact.integers]
        lists = build_edge_lists(
            points, mesh.simplices, lambda *counts: size.bytes_with_lists(*counts) <= most
        )
        search = EdgeSearch(lists, plan_retreats(lists, z, excess, mesh.simplices))
        reals["vertices"], origin_vertex = reals["vertices"][lists.order], len(z) - 1
        indices = _list_indices(search, meets_region)
    else:
        order = np.argsort(~meets_region, kind="stable")
        simplices = np.sort(mesh.simplices[order], axis=1)
        on_border = np.asarray(
            ((values > outer)[simplices] | (mesh.neighbours[order] < 0)).any(axis=1)
        )
        search = build_tree(
            z[simplices], on_border, lambda *counts: size.bytes_with_tree(*counts) <= most
        )
        reals["planes"], indices = search.planes, _tree_indices(search, simplices)
    arrays = {name: precision.rounded(array) for name, array in reals.items()}
    arrays |= {name: array.astype(index_type(array.max())) for name, array in indices.items()}
    region_excess = (table.level - outer) / outer
    return Tables(arrays, search, origin_vertex, int(meets_region.sum()), region_excess)


def require_resolution(table: MeshTable, precision: Precision) -> None:
    """Refuse a type that can hardly tell the mesh's states apart, or the region from the collar."""
    ratio = table.outer_level / table.level
    if ratio * precision.epsilon > _MOST_LEVELS * FLOAT.epsilon:
        raise InputError(
            f"precision: a {precision.name} cannot resolve the region's border, since the outer "
            f"level is {ratio:.3g} times the level. Certify with a lower outer_level"
        )
    origin, reach = table.origin, table.reach
    coarse = np.abs(origin) * precision.epsilon > 0.1 * reach * FLOAT.accuracy
    coarse |= (reach < precision.tiny) | (reach > 1 / precision.tiny)
    if coarse.any():
        axis = int(coarse.argmax())
        remedy = "Use double, or measure" if precision is FLOAT else "Measure"
        raise InputError(
            f"precision: a {precision.name} cannot resolve state {axis + 1}, which stays within "
            f"{reach[axis]:g} of {origin[axis]:g}. {remedy} it from the set point, in a unit "
            "of about that size"
        )
    distances = np.sort(np.abs((table.mesh.vertices - origin) / reach).max(axis=1))
    if distances[1] < precision.tiny:
        raise InputError(
            f"precision: a {precision.name} cannot tell the set point from the next vertex, which "
            f"is {distances[1]:.3g} of the mesh's reach away"
        )


def _list_indices(search: EdgeSearch, meets_region: Mask) -> dict[str, Indices]:
    """The tables of ``edges.c.in``."""
    lists, retreats = search
    in_mesh = lists.before != NOWHERE
    bits = [in_mesh, in_mesh & meets_region[lists.before], retreats.within, retreats.reentries]
    return {
        "first_vertices": lists.first_vertices,
        "first_lists": lists.first_lists,
        "starts": lists.starts,
        "edges": lists.edges,
        "marks": np.array([1, 2, 4, 8]) @ np.array(bits),
    }


def _tree_indices(tree: SearchTree, simplices: Indices) -> dict[str, Indices]:
    """Those of ``tree.c.in``."""
    return {
        "faces": _faces(simplices.shape[1] - 1),
        "simplices": simplices,
        "links": tree.links,
        "starts": tree.starts,
        "members": tree.members,
    }


def _faces(n: int) -> Indices:
    """The faces of a simplex as sets of corners in bits, from edges up. A 0 ends each size."""
    bits = [1 << corner for corner in range(n + 1)]
    sizes = ([*map(sum, combinations(bits, size)), 0] for size in range(2, n + 2))
    return np.concatenate(list(sizes))
