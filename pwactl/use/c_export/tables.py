"""The numbers that the exported C holds.

They are in coordinates z: the state less the set point, scaled so that the mesh lies in [-1, 1].
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.errors import InputError
from pwactl.geometry._faces import facet_corners, row_keys
from pwactl.use.c_export.tree import SearchTree, build_tree

if TYPE_CHECKING:
    from pwactl.proof.certificate import ClosedLoopCertificate


@dataclass(frozen=True)
class Precision:
    """A floating-point type of C, and the tolerances that suit it."""

    name: str
    dtype: type[np.floating]
    accuracy: float  # promised for u, as a part of its range
    overshoot: float  # how far past a simplex its law may serve, as a part of its height
    room: float  # the narrowest cell of the tree
    bisections: int

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.dtype).eps)


PRECISIONS = {
    "double": Precision("double", np.float64, 1e-9, 1e-5, 1e-8, 48),
    "float": Precision("float", np.float32, 1e-3, 2e-2, 1e-5, 20),
}


@dataclass(frozen=True)
class Tables:
    """The arrays of the C file by their names there, each in its own type, and the tree."""

    arrays: dict[str, np.ndarray]
    tree: SearchTree
    rounding: float  # about the most that rounding moves an input, as a part of its range
    miss_cost: float  # the most that V / level can pass a simplex's law by, per height outside it

    @property
    def bytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())


def build_tables(certificate: ClosedLoopCertificate, precision: Precision) -> Tables:
    """Tabulate a certificate's controller, its V and a search tree."""
    system, mesh = certificate.system, certificate.mesh
    assert system.inputs is not None
    reach = np.abs(mesh.vertices - system.set_point).max(axis=0)
    _require_resolution(system.set_point, reach, precision)
    vertices = (mesh.vertices - system.set_point) / reach
    planes, facets, heights = _facet_planes(vertices, mesh.simplices)
    corners, thickness = vertices[mesh.simplices], np.abs(heights).min(axis=1)
    # A simplex thinner than rounding cannot be told from its neighbours, whose laws serve it.
    kept = thickness > precision.epsilon * np.abs(corners).max(axis=(1, 2))
    control = certificate.controller.values
    values = np.column_stack([certificate.lyapunov.values / certificate.level, control])
    tree = build_tree(corners[kept], planes, facets[kept], precision.room)
    laws = _affine_laws(corners[kept], values[mesh.simplices[kept]])
    swing = np.einsum("smn,sn->sm", np.abs(laws[:, 1:, :-1]), np.abs(corners[kept]).max(axis=1))
    span = system.inputs.bounds[1] - system.inputs.bounds[0]
    reals = {
        "set_point": system.set_point,
        "set_point_rest": system.set_point - _as_reals(system.set_point, precision),
        "reach": reach,
        "scale": 1 / reach,
        "set_input": system.set_input,
        "least_input": control.min(axis=0),
        "greatest_input": control.max(axis=0),
        "planes": planes,
        "steepness": 1 / thickness[kept],
        "laws": laws,
    }
    indices = {
        "facets": (2 * facets + (heights < 0))[kept],
        "nodes": tree.nodes,
        "starts": tree.starts,
        "members": tree.members,
    }
    arrays = {name: _as_reals(table, precision) for name, table in reals.items()}
    arrays |= {
        name: table.astype(np.min_scalar_type(table.max())) for name, table in indices.items()
    }
    rounding = 4 * precision.epsilon * float((1 + swing / span).max())
    slopes = certificate.lyapunov.gradients * reach / certificate.level
    return Tables(arrays, tree, rounding, _miss_cost(corners, slopes))


def _miss_cost(corners: Floats, slopes: Floats) -> float:
    """A bound on ``(V(z) - law(z)) / miss``, where no weight of z in a simplex is below ``-miss``.

    Such a z is within ``n miss width`` of the simplex on every axis. Over that distance V rises,
    and the simplex's law falls, at most at the steepest of V's ``slopes``, which are (S, n).
    """
    n, width = corners.shape[2], np.ptp(corners, axis=1).max()
    steepest = np.nanmax(np.abs(slopes).sum(axis=1))
    return min(float(2 * steepest * n * width), 1e30)  # a float holds it, and it refuses any miss


def _facet_planes(vertices: Floats, simplices: Indices) -> tuple[Floats, Indices, Floats]:
    """Each facet's plane once, the planes of each simplex, and its corners' heights over them."""
    n = vertices.shape[1]
    faces = np.sort(simplices[:, facet_corners(n + 1)], axis=2).reshape(-1, n)
    _, first, facets = np.unique(row_keys(faces), return_index=True, return_inverse=True)
    points = vertices[faces[first]]
    spans = (points[:, 1:] - points[:, :1]).transpose(0, 2, 1)
    normals = np.linalg.qr(spans, mode="complete")[0][:, :, -1]
    anchors = points[np.arange(len(points)), _innermost(points)]
    planes = np.column_stack([normals, -(normals * anchors).sum(axis=1)])
    facets = facets.reshape(simplices.shape)
    heights = (normals[facets] * vertices[simplices]).sum(axis=2) + planes[facets, n]
    return planes, facets, heights


def _affine_laws(corners: Floats, values: Floats) -> Floats:
    """For each simplex and each column of ``values``, the gradient and then the constant."""
    spans, rises = corners[:, 1:] - corners[:, :1], values[:, 1:] - values[:, :1]
    slopes = np.linalg.solve(spans, rises).astype(float)
    anchor = np.arange(len(corners)), _innermost(corners)
    constants = values[anchor] - np.einsum("sn,snm->sm", corners[anchor], slopes)
    return np.concatenate([slopes, constants[:, None]], axis=1).transpose(0, 2, 1)


def _innermost(corners: Floats) -> Indices:
    """The corner nearest the set point. Constants taken there are exact in the fan."""
    return np.abs(corners).sum(axis=2).argmin(axis=1)


def _require_resolution(set_point: Floats, reach: Floats, precision: Precision) -> None:
    coarse = np.abs(set_point) * precision.epsilon > 0.1 * reach * PRECISIONS["float"].accuracy
    if coarse.any():
        axis = int(coarse.argmax())
        remedy = "Use double, or measure" if precision.name == "float" else "Measure"
        raise InputError(
            f"precision: a {precision.name} cannot resolve state {axis + 1}, which stays within "
            f"{reach[axis]:g} of {set_point[axis]:g}. {remedy} it from the set point"
        )


def _as_reals(table: Floats, precision: Precision) -> np.ndarray:
    limits = np.finfo(precision.dtype)
    if np.abs(table).max() > float(limits.max) / 16:
        raise InputError(
            f"precision: the controller's numbers are too large for a {precision.name}"
        )
    return np.where(np.abs(table) < limits.tiny, 0, table).astype(precision.dtype)
