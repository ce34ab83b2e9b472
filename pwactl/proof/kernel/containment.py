"""Condition 3, exactly: points in polytopes, triangles in a polygon, and the choice of modes."""

from typing import Any

import numpy as np
import shapely

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.plant.sets import overstep
from pwactl.proof.kernel.arithmetic import Numbers, dot, signs
from pwactl.proof.kernel.boxes import BoxTree
from pwactl.proof.kernel.design import Design

ALLOWANCE = 1e-9


def outside(polytope: Polytope, points: Floats, extent: Floats | None = None) -> Mask:
    """The points outside a polytope: at all, or by more than the allowance of ``extent``."""

    def excess(number: Any, rows: Indices) -> Numbers:
        normals, bounds = number.of(polytope.A), number.of(polytope.b)
        if extent is not None:
            bounds = bounds + dot(abs(normals), number.of(extent)) * number.of(ALLOWANCE)
        return dot(number.of(points[rows, None]), normals) - bounds

    every = np.broadcast_to(True, (len(points), len(polytope.b)))
    return np.any(signs(excess, every) > 0, axis=1)


def inadmissible(design: Design) -> Mask:
    """The vertices whose input breaks a limit."""
    marks = np.zeros(len(design.x), bool)
    if design.system.inputs is not None:
        marks[design.used] = outside(design.system.inputs, design.u[design.used])
    return marks


def off_mode(design: Design) -> Mask:
    """The simplices that leave their mode's region."""
    marks = np.zeros(len(design.simplices), bool)
    for mode in np.unique(design.modes):
        own = design.modes == mode
        marks[own] = _leaving(design, design.system.regions[mode], design.simplices[own])
    return marks


@np.errstate(all="ignore")
def closest_modes(system: Plant, mesh: Triangulation, stated: Indices) -> Indices:
    """The ``stated`` modes, but where one leans on the allowance and another fits better.

    Else a sliver could lie wholly in one mode's region and be judged under its neighbour's.
    """
    modes, rounding = stated.copy(), _rounding(system)
    for mode in np.unique(stated):
        rows = np.flatnonzero(stated == mode)
        corners = mesh.vertices[mesh.simplices[rows]]
        own = overstep(system.regions[mode], corners, system.extent).max(axis=1)
        leans = (own > rounding) & (own <= 2 * ALLOWANCE + rounding)
        if leans.any():
            misfits = system._misfits(corners[leans]).max(axis=2)
            better = misfits.min(axis=0) < own[leans] - rounding
            modes[rows[leans][better]] = misfits.argmin(axis=0)[better]
    return modes


def missed_modes(design: Design) -> Indices:
    """The modes that hold the set point and have no simplex there, which the allowance can hide."""
    system = design.system
    holding = np.flatnonzero(system._misfits(system.set_point) <= _rounding(system))
    return np.setdiff1d(holding, design.home_modes)


def _rounding(system: Plant) -> float:
    """The share of the extent that rounding can add to an overstep."""
    return float(2e-15 * (np.abs(system.domain.bounds) / system.extent).max())


def off_domain(design: Design) -> Mask:
    """The simplices that leave the domain."""
    domain = design.system.domain
    if isinstance(domain, Polygon):
        return _leaving_polygon(domain, design.x[design.simplices], design.system.extent)
    return _leaving(design, domain, design.simplices)


@np.errstate(all="ignore")
def allowance_used(design: Design) -> float:
    """About the largest share of the allowance by which a vertex oversteps."""
    system, points = design.system, design.x[design.used]
    if isinstance(system.domain, Polygon):
        lower = system.domain.bounds[0]
        shape = shapely.transform(system.domain.to_shapely(), lambda x: (x - lower) / system.extent)
        worst = shapely.distance(shape, shapely.points((points - lower) / system.extent)).max()
    else:
        worst = overstep(system.domain, points, system.extent).max()
    for mode in np.unique(design.modes):
        own = design.x[np.unique(design.simplices[design.modes == mode])]
        worst = max(worst, overstep(system.regions[mode], own, system.extent).max())
    return float(np.nan_to_num(worst).clip(0, 1e290)) / ALLOWANCE


def _leaving(design: Design, polytope: Polytope, simplices: Indices) -> Mask:
    marks = np.zeros(len(design.x), bool)
    marks[simplices] = True
    marks[marks.copy()] = outside(polytope, design.x[marks], design.system.extent)
    return np.any(marks[simplices], axis=1)


def _leaving_polygon(polygon: Polygon, triangles: Floats, extent: Floats) -> Mask:
    """The triangles that touch a side of the widened polygon, or lie outside it.

    Each corner is moved by less than the allowance. Whichever way it moves, only points within the
    allowance of the outline change sides.
    """
    rings = [polygon.shell, *polygon.holes]
    moves = [_outward(ring, extent) * (-1 if k else 1) for k, ring in enumerate(rings)]
    sides, shifts = (
        np.concatenate([np.stack([ring, np.roll(ring, -1, axis=0)], axis=1) for ring in part])
        for part in (rings, moves)
    )

    def turns(base: Numbers, tip: Numbers, points: Numbers) -> Numbers:
        along, across = tip - base, points - base
        return along[..., 0] * across[..., 1] - along[..., 1] * across[..., 0]

    def place(cell: Indices, side: Indices) -> tuple[Floats, Floats, Floats]:
        """Signs: of corners against a side, of its ends against edges, of its ends' heights."""

        def formula(number: Any, rows: Indices) -> Numbers:
            ends = number.of(sides[side[rows]]) + number.of(shifts[side[rows]])
            corners = number.of(triangles[cell[rows]])
            first = [turns(ends[:, 0], ends[:, 1], corners[:, j]) for j in range(3)]
            second = [
                turns(corners[:, j - 1], corners[:, j], point)
                for j in range(3)
                for point in (corners[:, j - 2], ends[:, 0], ends[:, 1])
            ]
            return number.stack(
                [*first, *second, *(ends[:, k, 1] - corners[:, 0, 1] for k in (0, 1))]
            )

        found = signs(formula, np.ones((len(cell), 14), bool))
        return found[:, :3], found[:, 3:12].reshape(-1, 3, 3), found[:, 12:]

    reach = 2 * ALLOWANCE * extent + 4 * np.spacing(np.abs(sides).max(axis=(0, 1)))
    tree = BoxTree(sides.min(axis=1) - reach, sides.max(axis=1) + reach)
    touches, crossings = np.zeros(len(triangles), bool), np.zeros(len(triangles), np.intp)
    to_the_right = np.maximum(triangles.max(axis=1), [np.inf, -np.inf])
    for cell, side in tree.meeting(triangles.min(axis=1), to_the_right):
        corners, edges, heights = place(cell, side)
        beyond_edge = np.all(edges[:, :, 1:] * edges[:, :, :1] < 0, axis=2).any(axis=1)
        flat = edges[:, 0, 0] == 0  # condition 2 reports these
        touches[cell[~(beyond_edge | flat | (np.abs(corners.sum(axis=1)) == 3))]] = True
        rises = (heights[:, 1] > 0).astype(int) - (heights[:, 0] > 0)
        np.add.at(crossings, cell, rises * corners[:, 0] > 0)  # of a ray from the first corner
    return touches | (crossings % 2 == 0)


def _outward(ring: Floats, extent: Floats) -> Floats:
    """A move of each corner, less than the allowance on each axis, that widens the ring."""
    unit = (ring - ring[0]) / extent
    sides = np.roll(unit, -1, axis=0) - unit
    normals = sides[:, ::-1] * [1, -1] / np.hypot(*sides.T)[:, None]
    moves = (normals + np.roll(normals, 1, axis=0)) * np.sign(
        (unit * sides[:, ::-1] * [1, -1]).sum()
    )
    moves /= np.abs(moves).max(axis=1, keepdims=True, initial=1e-300)
    return moves * extent * (0.999999 * ALLOWANCE)
