"""Condition 3: where simplices and inputs lie, against the half-spaces of the problem."""

from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.kernel.allowances import OF_PIECE, region_slack, rounding, simplex_slack
from pwactl.proof.kernel.arithmetic import Ball, Exact, Numbers, batches, dot, signs
from pwactl.proof.kernel.claim import HalfSpaces
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.polygon import leaving_polygon
from pwactl.proof.kernel.witnesses import Witnesses, ask, has_exact_mix, has_negative_mix


def heights(number: Any, sides: HalfSpaces, points: Floats) -> Numbers:
    """(..., sides): ``normal . x - offset`` at ``points`` (..., n). It is positive outside."""
    return dot(number.of(points[..., None, :]), number.of(sides[0])) - number.of(sides[1])


def outside(sides: HalfSpaces, points: Floats, slack: Floats | float = 0.0) -> Mask:
    """(k,): the points that pass some side by more than a move of ``slack`` along each axis."""
    moves = np.broadcast_to(slack, points.shape)

    def overstep(number: Any, rows: Indices) -> Numbers:
        allowed = dot(number.of(moves[rows, None]), number.of(np.abs(sides[0])))
        return heights(number, sides, points[rows]) - allowed

    if not len(sides[1]):
        return np.zeros(len(points), bool)
    every = np.broadcast_to(True, (len(points), len(sides[1])))
    return np.any(signs(overstep, every) > 0, axis=1)


def inadmissible(design: Design) -> Indices:
    """The vertices whose input breaks a limit. There is no allowance."""
    return design.used[outside(design.problem.inputs, design.u[design.used])]


def off_domain(design: Design, witnesses: Witnesses) -> Mask:
    """(C,): the simplices that leave the domain."""
    problem = design.problem
    if not problem.rings:
        return _leaving(design, problem.walls, np.arange(len(design.simplices)))
    slack = region_slack(design)
    moves = [move.clip(-slack, slack) for move in ask(witnesses.outward, problem.rings, slack)]
    return leaving_polygon(problem.rings, moves, design.x[design.simplices])


def off_mode(design: Design) -> Mask:
    """(C,): the simplices that leave their mode's region."""
    marks = np.zeros(len(design.simplices), bool)
    for mode in np.unique(design.modes):
        own = np.flatnonzero(design.modes == mode)
        marks[own] = _leaving(design, design.problem.regions[mode], own)
    return marks


def _leaving(design: Design, sides: HalfSpaces, rows: Indices) -> Mask:
    """Which of these simplices have a corner that passes a side by more than their allowance."""
    simplices, is_near = design.simplices[rows], np.zeros(len(design.x), bool)
    is_near[simplices] = True
    # A vertex that is well inside serves for all its simplices at once.
    is_near[is_near.copy()] = outside(sides, design.x[is_near], -region_slack(design))
    row, corner = np.nonzero(is_near[simplices])
    beyond = outside(sides, design.x[simplices[row, corner]], simplex_slack(design, rows[row]))
    return np.isin(np.arange(len(rows)), row[beyond])


def missed_modes(design: Design) -> Indices:
    """The modes that hold the set point, to within rounding, and have no simplex there."""
    point, regions = design.problem.set_point[None], design.problem.regions
    slack = np.minimum(rounding(point), region_slack(design))
    absent = np.setdiff1d(np.arange(len(regions)), design.modes[design.in_fan])
    return absent[[not outside(regions[mode], point, slack)[0] for mode in absent]]


@np.errstate(all="ignore")
def reaching_into(design: Design, rows: Indices, mode: int, witnesses: Witnesses) -> Mask:
    """Which of these simplices may meet the core of another ``mode``'s region.

    So no simplex passes over a thin mode, or lies where two regions overlap. A simplex is clear of
    the core if some mix of the core's sides has all its corners strictly outside.
    """
    sides = design.problem.regions[mode]
    if not len(rows) or not len(sides[1]):
        return np.ones(len(rows), bool)
    margins = _core_margins(design, sides, witnesses)

    def depths(number: Any, vertices: Indices) -> Numbers:
        """(..., sides): how far within each side of the core these vertices are."""
        return -heights(number, sides, design.x[vertices]) - number.of(margins)

    # One side nearly always serves. Then try a mix in doubles, and last a mix in integers.
    simplices, upper = design.simplices[rows], np.zeros((len(design.x), len(margins)))
    upper[design.used] = depths(Ball, design.used).upper
    meets = ~np.any(np.all((upper < 0)[simplices], axis=1), axis=1)
    for some in batches(np.flatnonzero(meets), 2**6 * len(margins)):
        meets[some] = ~has_negative_mix(upper[simplices[some]].mT, witnesses)
    for some in batches(np.flatnonzero(meets), 2**8 * len(margins)):
        tables = depths(Exact, simplices[some]).integers.mT
        meets[some] = ~has_exact_mix(tables, witnesses, strict=True)
    return meets


def _core_margins(design: Design, sides: HalfSpaces, witnesses: Witnesses) -> Floats:
    """How far each side of a region moves in to leave its core, in units of that side's height.

    It is twice the allowance, since two regions may each be off by one. But it is at most a small
    share of the way to a point that is inside and near the mesh, so that a thin region has a core.
    """
    vertices = design.x[design.used]
    lower, upper = vertices.min(axis=0), vertices.max(axis=0)
    lower, upper = lower - design.reach[0], upper + design.reach[1]
    inner = ask(witnesses.inner_point, sides, lower, upper).clip(lower, upper)
    room = -heights(Ball, sides, inner).upper
    if not (room > 0).all():
        return np.zeros(len(room))
    return np.nan_to_num(np.minimum(np.abs(sides[0]) @ (2 * region_slack(design)), OF_PIECE * room))
