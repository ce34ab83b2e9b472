"""The numbers that the exported C holds.

They are in coordinates z: the state less the set point, scaled so that the mesh lies in [-1, 1].
``pwactl._footprint`` counts their bytes, so the two files change together.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl._footprint import PADDING, Footprint, index_type
from pwactl.errors import InputError
from pwactl.proof.kernel.topology import region_vertices
from pwactl.use.c_export.limits import input_tables, limit_table
from pwactl.use.c_export.precision import FLOAT, Precision
from pwactl.use.c_export.tree import SearchTree, build_tree

if TYPE_CHECKING:
    from pwactl.proof.certificate import ClosedLoopCertificate

_MOST_LEVELS = 16  # V is stored over the outer level, so its rounding grows by this much in float.
_ROOMY = 3  # With no budget, the tables may take this many times the least, for quicker calls.


@dataclass(frozen=True)
class Tables:
    """The arrays of the C file by their names there, each in its own type, and the tree."""

    arrays: dict[str, np.ndarray]
    tree: SearchTree
    region_simplices: int  # The first so many meet the region. The rest are in the collar.
    region_excess: float  # V over the outer level, less 1, on the region's border

    @property
    def bytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())


def outer_level(certificate: ClosedLoopCertificate) -> float:
    """The value of V up to which the C gives the controller's own input."""
    return certificate.candidate.outer_level or certificate.level


def mesh_reach(certificate: ClosedLoopCertificate) -> Floats:
    """(n,): how far the mesh extends from the set point."""
    return np.abs(certificate.mesh.vertices - certificate.system.set_point).max(axis=0)


def build_tables(certificate: ClosedLoopCertificate, level: float, precision: Precision) -> Tables:
    """Tabulate the controller, V and a search tree. The status is ``INSIDE`` below ``level``."""
    system, mesh, control = certificate.system, certificate.mesh, certificate.controller.values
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

    footprint = Footprint(
        n, system.n_inputs, len(vertices), len(mesh.simplices), system.limits.half_space_count
    )
    room = _budget(certificate, footprint) - PADDING
    tree = build_tree(
        vertices[simplices], on_border, lambda *size: footprint.table_bytes(*size) <= room
    )
    reals = {
        "set_point": system.set_point,
        "set_point_rest": system.set_point - precision.rounded(system.set_point),
        "far_away": 2 * reach,
        "scale": scale,
        "vertices": np.column_stack([vertices, excess, control]),
        "planes": tree.planes,
    }
    indices = {
        "faces": _faces(n),
        "simplices": simplices,
        "links": tree.links,
        "starts": tree.starts,
        "members": tree.members,
    }
    arrays = {name: precision.rounded(table) for name, table in reals.items()}
    arrays |= input_tables(system, control, precision)
    if system.limits.are_joint:
        rows, indices["limit_kinds"], inward = limit_table(system)
        arrays["limits"] = precision.rounded_towards(rows, inward)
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


def _budget(certificate: ClosedLoopCertificate, footprint: Footprint) -> int:
    """The ``max_bytes`` that the certificate was designed for, if that is less than it can use."""
    settings, roomy = certificate.provenance.get("settings"), _ROOMY * footprint.least_budget
    stated = settings.get("max_bytes") if isinstance(settings, dict) else None
    return min(int(stated), roomy) if isinstance(stated, int | float) else roomy


def _faces(n: int) -> Indices:
    """The faces of a simplex as sets of corners in bits, from edges up. A 0 ends each size."""
    bits = [1 << corner for corner in range(n + 1)]
    sizes = ([*map(sum, combinations(bits, size)), 0] for size in range(2, n + 2))
    return np.concatenate(list(sizes))
