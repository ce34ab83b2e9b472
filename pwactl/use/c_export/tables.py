"""The numbers that one lookup of the exported C reads.

They are in coordinates z: the state less the set point, scaled so that the mesh lies in [-1, 1].
``pwactl._footprint`` counts their bytes, so the two files change together.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl._footprint import index_type
from pwactl.errors import InputError
from pwactl.proof.bounds.precision import FLOAT, Precision
from pwactl.proof.covered import mesh_reach, outer_level
from pwactl.proof.kernel.topology import region_vertices
from pwactl.use.c_export.source import Arrays
from pwactl.use.c_export.tree import SearchTree, build_tree

if TYPE_CHECKING:
    from pwactl.proof.certificate import ClosedLoopCertificate

_MOST_LEVELS = 16  # V is stored over the outer level, so its rounding grows by this much in float.


@dataclass(frozen=True)
class Tables:
    """The arrays of one lookup, and its tree."""

    arrays: Arrays
    tree: SearchTree
    region_simplices: int  # The first so many meet the region. The rest are in the collar.
    region_excess: float  # V over the outer level, less 1, on the region's border

    @property
    def n_states(self) -> int:
        return len(self.arrays["scale"])

    @property
    def n_inputs(self) -> int:
        return len(self.arrays["set_input"])


def build_tables(
    certificate: ClosedLoopCertificate,
    inputs: Floats,
    ranges: Arrays,
    level: float,
    precision: Precision,
    fits: Callable[[int, int], bool],
) -> Tables:
    """Tabulate V, some inputs and a search tree.

    Args:
        certificate: For its mesh, its set point, V and the outer level.
        inputs: A row for each vertex, with any number of columns.
        ranges: For those columns, what ``input_tables`` gives.
        level: The value of V below which a lookup says that it is in the region.
        precision: The type of the reals.
        fits: Whether there is room for a tree of so many planes and so many members.
    """
    system, mesh = certificate.system, certificate.mesh
    n, reach, outer = system.n_states, mesh_reach(certificate), outer_level(certificate)
    scale = precision.rounded(1 / reach)
    vertices = (mesh.vertices - system.set_point) * scale
    values = certificate.lyapunov.values
    in_region = region_vertices(mesh.simplices, values, int(values.argmin()), level)
    meets_region = in_region[mesh.simplices].any(axis=1)
    order = np.argsort(~meets_region, kind="stable")
    simplices, excess = np.sort(mesh.simplices[order], axis=1), (values - outer) / outer
    on_border = np.asarray(((excess[simplices] > 0) | (mesh.neighbours[order] < 0)).any(axis=1))
    # The excess is lowered by all that rounding can add, so no point below 0 is turned away.
    excess -= precision.value_error(n) * np.abs(excess) + precision.tiny

    tree = build_tree(vertices[simplices], on_border, fits)
    reals = {
        "far_away": 2 * reach,
        "scale": scale,
        "vertices": np.column_stack([vertices, excess, inputs]),
        "planes": tree.planes,
    }
    indices = {
        "faces": _faces(n),
        "simplices": simplices,
        "links": tree.links,
        "starts": tree.starts,
        "members": tree.members,
    }
    arrays = {name: precision.rounded(table) for name, table in reals.items()} | ranges
    arrays |= {name: table.astype(index_type(table.max())) for name, table in indices.items()}
    return Tables(arrays, tree, int(meets_region.sum()), (level - outer) / outer)


def require_resolution(certificate: ClosedLoopCertificate, precision: Precision) -> None:
    """Refuse a type that can hardly tell the mesh's states apart, or the region from the collar."""
    ratio = outer_level(certificate) / certificate.level
    if ratio * precision.epsilon > _MOST_LEVELS * FLOAT.epsilon:
        raise InputError(
            f"precision: a {precision.name} cannot resolve the region's border, since the outer "
            f"level is {ratio:.3g} times the level. Certify with a lower outer_level"
        )
    set_point, reach = certificate.system.set_point, mesh_reach(certificate)
    coarse = np.abs(set_point) * precision.epsilon > 0.1 * reach * FLOAT.accuracy
    coarse |= (reach < precision.tiny) | (reach > 1 / precision.tiny)
    if coarse.any():
        axis = int(coarse.argmax())
        remedy = "Use double, or measure" if precision is FLOAT else "Measure"
        raise InputError(
            f"precision: a {precision.name} cannot resolve state {axis + 1}, which stays within "
            f"{reach[axis]:g} of {set_point[axis]:g}. {remedy} it from the set point, in a unit "
            "of about that size"
        )


def _faces(n: int) -> Indices:
    """The faces of a simplex as sets of corners in bits, from edges up. A 0 ends each size."""
    bits = [1 << corner for corner in range(n + 1)]
    sizes = ([*map(sum, combinations(bits, size)), 0] for size in range(2, n + 2))
    return np.concatenate(list(sizes))
