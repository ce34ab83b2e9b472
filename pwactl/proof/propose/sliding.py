"""Covectors for condition 5.

A covector that agrees with V along a face is the host's gradient after V is shifted at the host's
other corners. The slopes are linear in those shifts, and the factors are the *flows*.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.proof.kernel.arithmetic import Numbers, dot, quotient_bounds
from pwactl.proof.kernel.corners import is_corner, least_rates, per_unit_of_v
from pwactl.proof.kernel.design import Design, padded
from pwactl.proof.kernel.topology import Faces
from pwactl.proof.propose.pivoting import maximise

GRAZING = 1e-10  # the search does not lean on a crossing slower than this share of the speed


def free_corners(design: Design, faces: Faces) -> Indices:
    """(F, n + 1 - c): the corners of each host that are off its face."""
    off = (design.simplices[faces.host, :, None] != faces.vertices[:, None]).all(axis=2)
    return np.nonzero(off)[1].reshape(len(faces), off.shape[1] - faces.vertices.shape[1])


def flows(design: Design, number: Any, faces: Faces, doubt: float = 0) -> tuple[list, Numbers]:
    """What a rise at each free corner adds to the slopes, then a fall, and the divisor.

    Each entry is (F, T, c). ``doubt`` raises them all by that share of the speed.
    """
    normals, size = design.frame(number, faces.host)
    velocities, extent = design.velocities(number, faces), design.system.extent
    speed = dot(abs(velocities), number.of(doubt / extent))
    changes = []
    for corner in free_corners(design, faces).T:
        normal = normals[np.arange(len(faces)), corner][:, None, None]
        flow, margin = dot(normal, velocities), speed * dot(abs(normal), number.of(extent))
        changes += [margin + flow, margin - flow]
    return changes, size


@dataclass(frozen=True)
class Covectors:
    """A covector on each face, as ``shifts`` (F, n + 1), and upper bounds on its ``slopes``."""

    shifts: Floats
    slopes: Floats


class CovectorSearch:
    """Finds, in floating point, covectors under which V falls fastest on these faces.

    It leaves the host's gradient where that decays at the rate ``enough``, or where the other modes
    do as well as the host's own.
    """

    def __init__(self, design: Design, faces: Faces, enough: float = np.inf) -> None:
        self.faces, self.values = faces, design.v[faces.vertices]
        self.plain = design.slope_bounds(faces)
        own = self.plain[:, :1]
        with np.errstate(all="ignore"):
            fine = np.maximum(own + 1e-9 * np.abs(own), -enough * self.values[:, None])
        self.hard = np.flatnonzero((self.plain > fine).any(axis=(1, 2)))
        hard = faces[self.hard]
        self.free = free_corners(design, hard)

        def stacked(number: Any, rows: Indices) -> tuple[Numbers, Numbers]:
            changes, size = flows(design, number, hard[rows], GRAZING)
            return number.stack(changes), size

        shape = (len(hard), *self.plain.shape[1:], 2 * self.free.shape[1])
        moves = (hard.vertices != design.centre)[:, None, :, None]
        bounds = padded(quotient_bounds(stacked, shape, rough=True))
        self.flows = np.moveaxis(np.where(moves, bounds, 0), 3, 0)

    @np.errstate(all="ignore")
    def best(self, level: float) -> Covectors:
        """The best covectors for the part of each face below ``level``."""
        plain, values = self.plain[self.hard], self.values[self.hard]
        steps = _steepest(plain, self.flows, values, level)
        slopes = plain + np.einsum("fi,iftc->ftc", steps, self.flows)
        better = least_rates(slopes, values, level) > least_rates(plain, values, level)
        rows, steps = self.hard[better], steps[better]
        shifts = np.zeros((len(self.faces), values.shape[1] + self.free.shape[1]))
        shifts[rows[:, None], self.free[better]] = steps[:, ::2] - steps[:, 1::2]
        bounds = self.plain.copy()
        bounds[rows] = slopes[better]
        return Covectors(shifts, bounds)

    def rates(self, level: float) -> Floats:
        """A lower bound on each face's best rate below ``level``."""
        return least_rates(self.best(level).slopes, self.values, level)


def _steepest(slopes: Floats, changes: Floats, values: Floats, level: float) -> Floats:
    """Steps >= 0 along ``changes`` that make the greatest slope / V least: an LP's duals."""
    count, real = len(slopes), is_corner(values, level)[:, None]
    if not count:
        return np.zeros((0, len(changes)))
    gain = per_unit_of_v(slopes, values, level)
    gain = gain + np.abs(gain).max(axis=(1, 2), where=real, initial=0, keepdims=True)
    parts = [gain, *(-per_unit_of_v(change, values, level) for change in changes)]
    table = np.stack([np.where(real, part, 0).reshape(count, -1) for part in parts], axis=1)
    table = np.nan_to_num(table[:, :, table.any(axis=(0, 1))])
    scale = np.abs(table).max(axis=2, keepdims=True, initial=1e-300)
    table = np.concatenate([table / scale, np.ones_like(table[:, :1])], axis=1)
    limits = np.r_[np.full(len(changes), 1e-13), 1]  # a small price on steps breaks ties
    duals = maximise(table[:, 0], table[:, 1:], limits)[1][:, :-1]
    return np.nan_to_num(duals * scale[:, 0] / scale[:, 1:, 0], posinf=0)
