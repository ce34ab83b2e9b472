"""Covectors for the faces between modes.

A covector that agrees with W along a face is the host's gradient after W is shifted at the host's
other corners. The slopes are linear in those shifts, and the factors are the *flows*: the rates
``grad(weight_i) . f`` at which a motion gains weight on each such corner i.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.proof.bounds.jumps import modes_agree
from pwactl.proof.bounds.rises import slope_bounds
from pwactl.proof.kernel.arithmetic import Exact, Numbers, batches, dot, frame
from pwactl.proof.kernel.decrease import Inequality, Places, excess, too_slow
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.quotients import padded, quotient_bounds
from pwactl.proof.kernel.topology import Faces
from pwactl.proof.propose.pivoting import maximise, whole_multiples
from pwactl.proof.propose.ratios import least_rates, per_unit

GRAZING = 1e-10  # The search in doubles leans on no crossing slower than this share of the speed.


def free_corners(design: Design, faces: Faces) -> Indices:
    """(F, n + 1 - c): the corners of each host that are off its face."""
    off = (design.simplices[faces.host, :, None] != faces.vertices[:, None]).all(axis=2)
    return np.nonzero(off)[1].reshape(len(faces), off.shape[1] - faces.vertices.shape[1])


def flows(design: Design, number: Any, faces: Faces, doubt: float = 0) -> tuple[list, Numbers]:
    """What a rise at each free corner adds to the slopes, then a fall, and the divisor.

    Each entry is (F, G, c). ``doubt`` raises them all by that share of the speed.
    """
    hosts, n = design.simplices[faces.host], design.x.shape[1]
    normals, size = frame(number.of(design.x[hosts]), design.orientation[faces.host])
    shape = len(faces), -1, faces.vertices.shape[1], n
    velocities = design.velocities.generators(number, faces.around, faces.corners).reshape(*shape)
    radius = design.velocities.radius(number, faces.around, faces.corners)
    scale = design.reach.sum(axis=0).clip(1e-290, 1e290)
    speed = dot(abs(velocities), number.of(doubt / scale))
    changes = []
    for corner in free_corners(design, faces).T:
        normal = normals[np.arange(len(faces)), corner][:, None, None]
        flow, margin = dot(normal, velocities), speed * dot(abs(normal), number.of(scale))
        if radius is not None:  # |p + s normal| is at most |p| + |s| |normal|
            each = np.ones((design.velocities.count, 1, 1))
            margin = margin + dot(abs(normal), (radius * number.of(each)).reshape(*shape))
        changes += [margin + flow, margin - flow]
    return changes, size


@dataclass(frozen=True)
class Covectors:
    """A covector on each face, as ``shifts`` (F, n + 1), and upper bounds on its ``slopes``."""

    shifts: Floats
    slopes: Floats

    def as_witness(self) -> Floats:
        """(F, n + 2): in the kernel's form."""
        return np.c_[np.ones(len(self.shifts)), np.nan_to_num(self.shifts)]


class CovectorSearch:
    """Finds, in floating point, covectors that give an inequality its best rate on these faces.

    It leaves the host's gradient where that has the rate ``enough``, or where the other modes do as
    well as the host's own.
    """

    def __init__(self, inequality: Inequality, faces: Faces, enough: float = np.inf) -> None:
        self.inequality, self.faces, design = inequality, faces, inequality.design
        self.scale, self.plain = inequality.scale[faces.vertices], slope_bounds(inequality, faces)
        own = self.plain[:, : design.velocities.count].max(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            fine = np.fmax(own + 1e-9 * np.abs(own), -enough * self.scale[:, None])
        self.hard = np.flatnonzero((self.plain > fine).any(axis=(1, 2)))
        hard = faces[self.hard]
        self.free = free_corners(design, hard)

        def stacked(number: Any, rows: Indices) -> tuple[Numbers, Numbers]:
            changes, size = flows(design, number, hard[rows], GRAZING)
            return number.stack(changes), size

        shape = (len(hard), *self.plain.shape[1:], 2 * self.free.shape[1])
        moves = inequality.counts_rise(hard)[..., None]
        bounds = padded(quotient_bounds(stacked, shape, rough=True))
        self.flows = np.moveaxis(np.where(moves, bounds, 0), 3, 0)

    @np.errstate(all="ignore")
    def best(self, level: float) -> Covectors:
        """The best covectors for the part of each face below ``level``."""
        plain, scale = self.plain[self.hard], self.scale[self.hard]
        places = self.inequality.places(self.faces[self.hard], level)
        steps = _steepest(plain, self.flows, scale, places)
        slopes = plain + np.einsum("fi,iftc->ftc", steps, self.flows)
        better = least_rates(slopes, scale, places) > least_rates(plain, scale, places)
        rows, steps = self.hard[better], steps[better]
        shifts = np.zeros((len(self.faces), scale.shape[1] + self.free.shape[1]))
        shifts[rows[:, None], self.free[better]] = steps[:, ::2] - steps[:, 1::2]
        bounds = self.plain.copy()
        bounds[rows] = slopes[better]
        return Covectors(shifts, bounds)

    def rates(self, level: float) -> Floats:
        """A lower bound on each face's best rate below ``level``."""
        places = self.inequality.places(self.faces, level)
        return least_rates(self.best(level).slopes, self.scale, places)


def _steepest(slopes: Floats, changes: Floats, scale: Floats, places: Places) -> Floats:
    """Steps >= 0 along ``changes`` that make the greatest slope / scale least: an LP's duals."""
    count, real = len(slopes), places.is_corner[:, None] & (places.at(scale[:, None]) > 0)
    if not count:
        return np.zeros((0, len(changes)))
    gain = per_unit(slopes, scale, places)
    gain = gain + np.abs(gain).max(axis=(1, 2), where=real, initial=0, keepdims=True)
    parts = [gain, *(-per_unit(change, scale, places) for change in changes)]
    table = np.stack([np.where(real, part, 0).reshape(count, -1) for part in parts], axis=1)
    table = np.nan_to_num(table[:, :, table.any(axis=(0, 1))])
    sizes = np.abs(table).max(axis=2, keepdims=True, initial=1e-300)
    table = np.concatenate([table / sizes, np.ones_like(table[:, :1])], axis=1)
    limits = np.r_[np.full(len(changes), 1e-13), 1]  # a small price on steps breaks ties
    duals = maximise(table[:, 0], table[:, 1:], limits)[1][:, :-1]
    return np.nan_to_num(duals * sizes[:, 0] / sizes[:, 1:, 0], posinf=0)


def exact_covectors(inequality: Inequality, faces: Faces) -> np.ndarray:
    """(F, n + 2), in integers: for affine modes, a covector that serves wherever there is one.

    With a the excess at each corner and M the flows, the steps s >= 0 that make the greatest entry
    of ``a + M s`` least are the duals of: the most ``a . mu`` with ``M' mu >= 0, sum(mu) <= 1``.
    """
    design = inequality.design
    found = np.zeros((len(faces), design.simplices.shape[1] + 1), object)
    found[:, 0] = 1
    # With no jump, no shift can mend what fails in the host itself, and integers are slow.
    in_host = Faces(faces.vertices, faces.modes[:, :1], faces.around[:, :1], faces.corners[:, :1])
    hopeless = modes_agree(design, faces) & np.any(too_slow(inequality, in_host), axis=1)
    for rows in batches(np.flatnonzero(~hopeless), 2**10):
        part = faces[rows]
        places, moves = inequality.places(part), Exact.of(inequality.counts_rise(part))
        linear = [
            excess(inequality, Exact, part),
            *(-one * moves for one in flows(design, Exact, part)[0]),
        ]
        table = Exact.stack([places.at(one, Exact.of) for one in linear]).integers
        table = np.concatenate([table, np.ones_like(table[..., :1])], axis=3)
        corners = places.is_corner
        table = np.where(corners[:, None, :, None], table, 0)[:, :, corners.any(axis=0)]
        table = table.reshape(len(rows), -1, len(linear) + 1).mT
        limits = np.array([0] * (len(linear) - 1) + [1], object)
        steps = maximise(table[:, 0], table[:, 1:], limits)[1][:, :-1]
        whole = whole_multiples(np.c_[found[rows, 0], steps[:, ::2] - steps[:, 1::2]])
        found[rows, 0] = whole[:, 0]
        found[rows[:, None], 1 + free_corners(design, part)] = whole[:, 1:]
    return found
