"""The part of a claim that the conditions concern: the simplices that meet the region."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.dynamics.protocol import VelocitySets
from pwactl.proof.kernel.arithmetic import ROUNDING, Exact, batches, determinant, signs
from pwactl.proof.kernel.claim import Claim, Faults, Kind, Problem
from pwactl.proof.kernel.topology import (
    Faces,
    edges_to_lowest,
    labels_of,
    switching_faces,
    vertices_of,
)


def find_centre(set_point: Floats, x: Floats, v: Floats, simplices: Indices) -> int | None:
    """The vertex of some simplex that lies exactly at the set point, one with V = 0 if possible."""
    there = np.flatnonzero((x == set_point).all(axis=1))
    there = there[np.isin(there, simplices)]
    return int(there[np.abs(v[there]).argmin()]) if len(there) else None


def orientations(x: Floats, simplices: Indices) -> Floats:
    """The exact sign of each simplex's determinant. It is 0 for a flat one."""
    every = np.ones(len(simplices), bool)
    return signs(lambda number, rows: determinant(number.of(x[simplices[rows]])), every)


class Design:
    """The ``kept`` simplices of a ``claim`` about a ``problem``. ``centre`` is at the set point.

    Attributes:
        x, u, v, level, rate: The claim's.
        simplices: (C, n + 1), the kept ones, each with its vertices in ascending order.
        modes, orientation: (C,), the mode of each and the sign of its determinant.
        used: The vertices that they have.
        ends: (N, 2, m), the least and the greatest answer: a filter's interval, or u twice.
        band: The claim's, or None where the loop applies that answer at once.
        lag: (N, m), how far the controller's answer may be from u, if ``blur.py`` says that it may.
        has_feedback: Whether the input that is applied comes from the controller.
    """

    lag: Floats | None = None
    has_feedback = True

    def __init__(self, problem: Problem, claim: Claim, centre: int, kept: Indices) -> None:
        self.problem, self.claim, self.centre, self.kept = problem, claim, centre, kept
        self.x, self.u, self.v = claim.x, claim.u, claim.v
        self.level, self.rate = claim.level, claim.rate
        self.simplices, self.modes = np.sort(claim.simplices[kept], axis=1), claim.modes[kept]
        self.used = vertices_of(self.simplices)
        self.orientation = orientations(self.x, self.simplices)
        self.ends = np.stack([self.u, self.u], axis=1) if claim.interval is None else claim.interval
        is_ideal = (problem.age == 0 and not problem.noise.any()) or not self.u.size
        self.band = None if is_ideal else claim.band

    @cached_property
    def velocities(self) -> VelocitySets:
        """The plant's velocity sets at the corners of the kept simplices."""
        return self.velocities_on(self.simplices, self.modes)

    def velocities_on(self, simplices: Indices, modes: Indices) -> VelocitySets:
        """Those of these ``modes`` on these ``simplices``, for every input that is applied."""
        lower, upper = self.applied
        return self.problem.dynamics.over(self.x, lower, simplices, modes, upper)

    @property
    @np.errstate(over="ignore")
    def applied(self) -> tuple[Floats, Floats | None]:
        """(N, m) each: the least and the greatest input applied. If there is one, that and None."""
        lower, upper = self.ends[:, 0], self.ends[:, 1]
        if self.band is None:
            return lower, None if self.claim.interval is None else upper
        below, above = self.band[:, 0], self.band[:, 1]
        lower = np.where(below > 0, np.nextafter(lower - below, -np.inf), lower)  # rounded out
        upper = np.where(above > 0, np.nextafter(upper + above, np.inf), upper)
        return lower, upper

    @cached_property
    def in_fan(self) -> Mask:
        """(C,): the simplices that have the set point as a corner."""
        return np.any(self.simplices == self.centre, axis=1)

    @cached_property
    def rests_exactly(self) -> bool:
        """Whether each generator and each radius is exactly 0 at the set point."""
        velocities, (rows, corners) = self.velocities, np.nonzero(self.simplices == self.centre)
        if not velocities.bounded[rows].all():
            return False
        terms = (
            term(Exact, rows[some], corners[some, None])
            for some in batches(np.arange(len(rows)), velocities.count)
            for term in (velocities.generators, velocities.radius)
        )
        return not any(term is not None and term.integers.any() for term in terms)

    @cached_property
    def has_slope(self) -> Mask:
        """(C,): the simplices on which V has a gradient and the velocity has a bound."""
        return (self.orientation != 0) & self.velocities.bounded

    @cached_property
    def cells(self) -> Faces:
        """Those simplices, as faces of full dimension."""
        return Faces.whole(self.simplices, self.modes)[self.has_slope]

    @cached_property
    def switching_faces(self) -> list[Faces]:
        """The faces that simplices of several modes share."""
        return switching_faces(self.simplices, self.modes)

    @cached_property
    def loose_faces(self) -> list[Faces]:
        """Faces on which the host's own gradient must serve next door too. ``blur.py`` has some."""
        return []

    @cached_property
    def reach(self) -> Floats:
        """(2, n): how far the region reaches below and above the set point, along each axis."""
        return self.reach_along(np.eye(self.x.shape[1]))

    @np.errstate(all="ignore")
    def reach_along(self, normals: Floats) -> Floats:
        """(2, k): the same in ``a . x``, for each row a of ``normals``. It is rounded down."""
        (points, errors), found = self._samples, np.zeros((2, len(normals)))
        for some in batches(np.arange(len(normals)), len(points)):
            heights, doubt = normals[some] @ points.T, np.abs(normals[some]) @ errors.T
            found[:, some] = np.fmax.reduce([-heights - doubt, heights - doubt], axis=2, initial=0)
        return found

    @cached_property
    @np.errstate(all="ignore")
    def _samples(self) -> tuple[Floats, Floats]:
        """Points of the region, less the set point, and bounds on their rounding: two (k, n).

        They end the edges from each simplex's lowest corner, or are where those cross the level.
        """
        edges = edges_to_lowest(self.simplices, self.v)
        edges = np.where(self.v[edges[1]] <= self.level, edges[1], edges)
        low, high = edges[:, np.unique(labels_of(edges.T), return_index=True)[1]]
        inside = np.nan_to_num((self.level - self.v[low]) / (self.v[high] - self.v[low]))
        share, offsets = inside.clip(0, 1)[:, None], self.x - self.problem.set_point
        one, other = (1 - share) * offsets[low], share * offsets[high]
        return one + other, 8 * ROUNDING * (np.abs(one) + np.abs(other))

    def at_vertices(self, kind: Kind, vertices: Indices, details: Indices | None = None) -> Faults:
        """A fault at each of these vertices."""
        return Faults(kind, vertices[:, None], None, details)

    def at_simplices(self, kind: Kind, rows: Indices, details: Indices | None = None) -> Faults:
        """A fault at each kept simplex that ``rows`` picks."""
        return Faults(kind, self.simplices[rows], self.kept[rows], details)
