"""The numbers that one lookup of the exported C reads.

They are in coordinates z: the state less the origin, scaled so that the mesh lies in [-1, 1].
``pwactl._footprint`` counts their bytes, so the two files change together.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pwactl._arrays import Indices
from pwactl._footprint import Footprint, index_type
from pwactl.errors import InputError
from pwactl.proof.bounds.precision import FLOAT, Precision
from pwactl.proof.bounds.table import MeshTable
from pwactl.proof.kernel.topology import region_vertices
from pwactl.use.c_export.source import Arrays
from pwactl.use.c_export.tree import SearchTree, build_tree

_ROOMY = 3  # With no budget, the tables may take this many times the least, for quicker calls.
_MOST_LEVELS = 16  # V is stored over the outer level, so its rounding grows by this much in float.


@dataclass(frozen=True)
class Tables:
    """The arrays of one lookup, and its tree."""

    arrays: Arrays
    tree: SearchTree
    origin_vertex: int
    region_simplices: int  # The first so many meet the region. The rest are in the collar.
    region_excess: float  # V over the outer level, less 1, on the region's border

    @property
    def n_states(self) -> int:
        return len(self.arrays["scale"])

    @property
    def n_columns(self) -> int:
        return self.arrays["vertices"].shape[1] - self.n_states - 1


def build_tables(table: MeshTable, precision: Precision, room: int | None = None) -> Tables:
    """The arrays for ``table``, with as good a search tree as fits.

    Args:
        room: The most bytes that the arrays may take, counted in ``float``. They take no more than
            is of use, and no less than the mesh needs.
    """
    mesh, values, level, outer = table.mesh, table.lyapunov, table.level, table.outer_level
    n, reach = mesh.dimension, table.reach
    scale = precision.rounded(1 / reach)
    vertices = (mesh.vertices - table.origin) * scale
    size = Footprint(n, table.columns.shape[1], len(vertices), len(mesh.simplices))
    most = min(_ROOMY * size.least_budget, np.inf if room is None else room)
    in_region = region_vertices(mesh.simplices, values, table.origin_vertex, level)
    meets_region = in_region[mesh.simplices].any(axis=1)
    order = np.argsort(~meets_region, kind="stable")
    simplices, excess = np.sort(mesh.simplices[order], axis=1), (values - outer) / outer
    on_border = np.asarray(((excess[simplices] > 0) | (mesh.neighbours[order] < 0)).any(axis=1))
    # The excess is lowered by all that rounding can add, so no point below 0 is turned away.
    excess -= precision.value_error(n) * np.abs(excess) + precision.tiny

    tree = build_tree(
        vertices[simplices], on_border, lambda *tree: size.lookup_bytes(*tree) <= most
    )
    reals = {
        "far_away": 2 * reach,
        "scale": scale,
        "vertices": np.column_stack([vertices, excess, table.columns]),
        "planes": tree.planes,
    }
    indices = {
        "faces": _faces(n),
        "simplices": simplices,
        "links": tree.links,
        "starts": tree.starts,
        "members": tree.members,
    }
    arrays = {name: precision.rounded(array) for name, array in reals.items()}
    arrays |= {name: array.astype(index_type(array.max())) for name, array in indices.items()}
    return Tables(
        arrays, tree, table.origin_vertex, int(meets_region.sum()), (level - outer) / outer
    )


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


def _faces(n: int) -> Indices:
    """The faces of a simplex as sets of corners in bits, from edges up. A 0 ends each size."""
    bits = [1 << corner for corner in range(n + 1)]
    sizes = ([*map(sum, combinations(bits, size)), 0] for size in range(2, n + 2))
    return np.concatenate(list(sizes))
