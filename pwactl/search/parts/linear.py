"""The unknowns that costs and constraints speak of, and linear functions of them."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Indices, finite_array
from pwactl.errors import InputError
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.scaling import Scaling


def distances(system: Plant, points: Floats) -> Floats:
    """How far each point is from the set point, in half-extents of the domain."""
    return np.linalg.norm((points - system.set_point) / (system.extent / 2), axis=-1)


def centre_of(system: Plant, points: Floats) -> int:
    """The index of the point nearest to the set point."""
    return int(distances(system, points).argmin())


def normalised(candidate: Candidate) -> Candidate:
    """``candidate`` with V scaled so that its level, or else its least border value, is 1."""
    values = candidate.lyapunov
    level = candidate.level or values[candidate.mesh.boundary_vertices].min()
    return candidate.replace(lyapunov=values / level, level=candidate.level and 1.0)


def unknowns(system: Plant, candidate: Candidate) -> Floats:
    """V, then U vertex by vertex, then the largest bound b with ``b * distance <= V``."""
    lengths = distances(system, candidate.mesh.vertices)
    away = np.arange(len(lengths)) != lengths.argmin()
    bound = (candidate.lyapunov[away] / lengths[away]).min()
    return np.concatenate([candidate.lyapunov, candidate.control.ravel(), [bound]])


def units(system: Plant, candidate: Candidate) -> Floats:
    """The size of a large change in each of the ``unknowns``."""
    inputs = np.tile(Scaling.of(system).input, len(candidate.lyapunov))
    return np.concatenate([candidate.lyapunov, inputs, unknowns(system, candidate)[-1:]])


def vertex_rows(weights: Floats, vertices: Indices, count: int) -> sparse.csr_array:
    """The matrix whose row r is ``weights[r] @ values[vertices[r]]``, for ``count`` values."""
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    return sparse.csr_array((weights.flatten(), vertices.flatten(), starts), (len(weights), count))


def blockwise(blocks: Floats) -> sparse.csr_array:
    """The block-diagonal matrix of ``blocks``, (R, k, l)."""
    count, height, width = blocks.shape
    columns = np.repeat(np.arange(count * width).reshape(count, width), height, axis=0)
    return vertex_rows(blocks.reshape(count * height, width), columns, count * width)


def gradient_rows(mesh: Triangulation) -> sparse.csr_array:
    """The matrix from values at the vertices to their gradients, n rows for each simplex."""
    n = mesh.dimension
    weights = mesh.barycentric_gradients.transpose(0, 2, 1).reshape(-1, n + 1)
    return vertex_rows(weights, np.repeat(mesh.simplices, n, axis=0), len(mesh.vertices))


def _matrix(value: Any, field: str) -> sparse.csr_array:
    if sparse.issparse(value):
        matrix = sparse.csr_array(value.reshape(1, -1) if value.ndim == 1 else value)
        finite_array(matrix.data, field)
        return matrix.astype(float)
    array = np.atleast_2d(finite_array(value, field))
    return sparse.csr_array(array.reshape(len(array), int(np.prod(array.shape[1:]))))


class LinearMap:
    """The rows ``lyapunov @ V + control @ U.ravel() + bound * b``, from a user's arrays."""

    def __init__(self, lyapunov: Any, control: Any, bound: Any) -> None:
        column = None if bound is None else finite_array(bound, "bound").reshape(-1, 1)
        given = {"lyapunov": lyapunov, "control": control, "bound": column}
        self.blocks = {name: _matrix(one, name) for name, one in given.items() if one is not None}
        counts = {name: block.shape[0] for name, block in self.blocks.items()}
        if len(set(counts.values())) > 1:
            raise InputError(f"lyapunov, control, bound: their numbers of rows differ: {counts}")
        self.count = max(counts.values(), default=0)

    def matrix(self, candidate: Candidate) -> sparse.csr_array:
        """The rows as one matrix on the ``unknowns`` of ``candidate``."""
        widths = {
            "lyapunov": candidate.lyapunov.size,
            "control": candidate.control.size,
            "bound": 1,
        }
        blocks = []
        for name, width in widths.items():
            blocks.append(self.blocks.get(name, sparse.csr_array((self.count, width))))
            if blocks[-1].shape[1] != width:
                raise InputError(
                    f"{name}: expected {width} coefficients a row, one for each entry of the "
                    f"candidate's {name}, got {blocks[-1].shape[1]}"
                )
        return sparse.hstack(blocks, format="csr")

    def per_row(self, value: Any, field: str) -> Floats:
        """``value``, one number or one for each row, as the latter."""
        numbers = finite_array(value, field).ravel()
        if numbers.size not in (1, self.count):
            raise InputError(f"{field}: expected one number or {self.count}, got {numbers.size}")
        return np.broadcast_to(numbers, self.count)

    @property
    def moves_lyapunov(self) -> bool:
        """Whether the rows depend on V or on its bound."""
        return bool(self.blocks.keys() - {"control"})
