"""Condition 3: where simplices and inputs lie, against the half-spaces of the problem."""

from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.kernel.allowances import region_slack, rounding, simplex_slack
from pwactl.proof.kernel.arithmetic import Ball, Exact, Numbers, batches, dot, signs
from pwactl.proof.kernel.claim import HalfSpaces
from pwactl.proof.kernel.decrease import Places
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.polygon import leaving_polygon
from pwactl.proof.kernel.topology import vertices_of


@np.errstate(all="ignore")
def heights(sides: HalfSpaces, points: Floats) -> Floats:
    """(k, sides): upper bounds on ``a . x - b`` at ``points`` (k, n), above 0 only outside.

    Each is good to six digits, however nearly its terms cancel.
    """
    (normals, offsets), found = sides, np.zeros((len(points), len(sides[1])))
    for rows in batches(np.arange(len(points) if len(offsets) else 0), len(offsets)):
        ball = dot(Ball.of(points[rows, None]), Ball.of(normals)) - Ball.of(offsets)
        found[rows] = ball.upper
        row, side = np.nonzero(~(ball.radius < 1e-6 * np.abs(ball.middle)))
        if len(row):
            exact = dot(Exact.of(points[rows[row]]), Exact.of(normals[side]))
            found[rows[row], side] = (exact - Exact.of(offsets[side])).upper
    return found


def inadmissible(design: Design) -> Indices:
    """The vertices whose input breaks a limit. There is no allowance."""
    return design.used[np.any(heights(design.problem.inputs, design.u[design.used]) > 0, axis=1)]


def outside_interval(design: Design) -> Indices:
    """The vertices whose u is not in a filter's interval. So where it is, some input passes."""
    (lower, upper), u = design.ends[design.used].swapaxes(0, 1), design.u[design.used]
    return design.used[np.any((u < lower) | (u > upper), axis=1)]


def past_joint_limits(design: Design) -> Mask:
    """(C, n + 1): the corners that break a joint limit of their simplex's mode. No allowance.

    Such a limit is on the true state and the input that is held, so it must hold all over the band:

        G x + min(H, 0) (lower - below) + max(H, 0) (upper + above) <= h.

    For a controller, ``lower`` and ``upper`` are both u.
    """
    (normals, offsets), used = design.problem.joint_limits, design.used
    if not len(offsets):
        return np.zeros(design.simplices.shape, bool)
    g, h = np.hsplit(normals, [design.x.shape[1]])
    normals = np.c_[g, np.minimum(h, 0), np.maximum(h, 0)]
    points = np.c_[design.x[used], design.ends[used].reshape(len(used), -1)]
    if design.band is not None:
        normals = np.c_[normals, np.maximum(-h, 0), np.maximum(h, 0)]
        points = np.c_[points, design.band[used].reshape(len(used), -1)]
    broken = np.zeros((len(design.x), len(offsets)), bool)
    broken[used] = ~(heights((normals, offsets), points) <= 0)
    return np.any(broken[design.simplices] & design.problem.in_force[design.modes, None], axis=2)


def applied_past_joint_limits(design: Design, state_error: Floats, wanted: Mask) -> Mask:
    """(C,): the simplices on which, below the level, an input that is applied breaks a joint limit.

    ``wanted`` (limits,) says which to test. The state may be off by ``state_error`` (N, n):

        G x + |G| error + min(H, 0) lower + max(H, 0) upper <= h.
    """
    (normals, offsets), (lower, upper) = design.problem.joint_limits, design.applied
    if not wanted.any():
        return np.zeros(len(design.simplices), bool)
    g, h = np.hsplit(normals, [design.x.shape[1]])
    normals = np.c_[g, np.abs(g), np.minimum(h, 0), np.maximum(h, 0)]
    points = np.c_[design.x, state_error, lower, lower if upper is None else upper]
    values = design.v[design.simplices]

    def formula(number: Any, rows: Indices) -> Numbers:
        corners = number.of(points[design.simplices[rows]][:, None])  # (k, 1, n + 1, 2n + 2m)
        excess = dot(corners, number.of(normals[:, None])) - number.of(offsets[:, None])
        return Places(values[rows], -1.0, design.level).at(excess, number.of)

    in_force = design.problem.in_force[design.modes] & wanted
    is_corner = Places(values, -1.0, design.level).is_corner
    return np.any(signs(formula, in_force[:, :, None] & is_corner[:, None]) > 0, axis=(1, 2))


def off_domain(design: Design, rim_level: float) -> Mask:
    """(C,): the simplices that leave the domain. ``leaving_polygon`` explains ``rim_level``."""
    if design.problem.rings:
        return leaving_polygon(design, rim_level)
    return allowance_taken(design, design.problem.walls, design.simplices) > 1


def off_mode(design: Design) -> Mask:
    """(C,): the simplices that leave their mode's region."""
    marks = np.zeros(len(design.simplices), bool)
    for mode in np.unique(design.modes):
        own = design.modes == mode
        marks[own] = (
            allowance_taken(design, design.problem.regions[mode], design.simplices[own]) > 1
        )
    return marks


@np.errstate(all="ignore")
def allowance_taken(design: Design, sides: HalfSpaces, simplices: Indices) -> Floats:
    """(k,): how far each of these ``simplices`` passes the ``sides``, as a share of what it may."""
    used, found = vertices_of(simplices), np.zeros(len(simplices))
    height = np.zeros((len(design.x), len(sides[1])))
    height[used] = heights(sides, design.x[used])
    passed = np.any(height > 0, axis=0)
    normals, height = sides[0][passed], height[:, passed]
    beyond = np.flatnonzero(np.any(np.any(height > 0, axis=1)[simplices], axis=1))
    for rows in batches(beyond, len(normals)):
        corners = height[simplices[rows]]  # (k, n + 1, sides)
        most = corners.max(axis=1)
        shares = np.nan_to_num(most / simplex_slack(design, normals, corners), nan=np.inf)
        found[rows] = shares.max(axis=1, where=most > 0, initial=0)
    return found


def missed_modes(design: Design) -> Indices:
    """The modes that hold the set point, to within rounding, and have no simplex there."""
    point, regions = design.problem.set_point, design.problem.regions

    def holds(sides: HalfSpaces) -> bool:
        height = heights(sides, point[None])
        is_close = np.all(height <= np.abs(sides[0]) @ rounding(point))
        return bool(is_close and np.all(height <= region_slack(design, sides[0])))

    absent = np.setdiff1d(np.arange(len(regions)), design.modes[design.in_fan])
    return absent[[holds(regions[mode]) for mode in absent]]
