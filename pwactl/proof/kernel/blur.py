"""What the layers do to the conditions: they blur the state, the input and the velocity.

A true state x stands for a point y of the mesh: the one with the same weights in the moved mesh.
If y is still in a layer, it stands in turn for its *foot* on the near face. The conditions are
checked again for y and for the foot, with the velocities that the true plant has at x. So nothing
is gained in a layer, however often a motion crosses it. docs/theory/layers.md has the proofs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.dynamics.protocol import Arithmetic, Numbers, VelocitySets
from pwactl.proof.kernel.allowances import OF_PIECE, OF_RATE
from pwactl.proof.kernel.arithmetic import Ball, Exact, batches, frame
from pwactl.proof.kernel.containment import applied_past_joint_limits
from pwactl.proof.kernel.decrease import Inequality, gradient
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.layers import Layers, loose_faces
from pwactl.proof.kernel.quotients import padded, quotient_bounds
from pwactl.proof.kernel.topology import Faces

SPARE = 1.01  # It covers 1 / (1 - (n + 1) OF_PIECE), and all the rounding of these small bounds.


@dataclass(frozen=True)
class Margin:
    """A function's values at x, at y and at the foot differ by at most ``share * value + offset``.

    A claim passes from one of these points to another at most three times.
    """

    share: float = 0.0
    offset: float = 0.0

    def raised(self, values: Any) -> Any:
        """An upper bound for the true state, from one that is proven on the mesh."""
        return values + self._gap(values)

    def lowered(self, values: Any) -> Any:
        """The level below which a true state is surely below ``values`` on the mesh."""
        return values - self._gap(values)

    def _gap(self, values: Any) -> Any:
        rounding = np.finfo(float).eps if self.share else 0.0
        return 3 * ((self.share + rounding) * values + self.offset)


class Blur:
    """Bounds on how far functions on the mesh differ between x, y and the foot.

    Each bound is linear on a simplex, and is given by its values at the N vertices.

    Attributes:
        is_blurred: (N,), the vertices that were moved, or are loose.
    """

    def __init__(self, layers: Layers) -> None:
        self.layers, self._design = layers, layers.design
        self._has_moved = np.asarray(layers.moves.any(axis=1))
        self.is_blurred = layers.is_loose | self._has_moved

    def across(self, values: Floats) -> Floats:
        """(N, k): from y to its foot, for ``values`` (N, k). It is t times the simplex's spread."""
        rows, found = self.layers.thickness.any(axis=1), np.zeros(values.shape)
        simplices = self._design.simplices[rows]
        spreads = np.ptp(values[simplices], axis=1, keepdims=True)
        np.maximum.at(found, simplices, self.layers.thickness[rows, :, None] * spreads)
        return SPARE * found

    def along_moves(self, values: Floats) -> Floats:
        """(N, k): from x to y. It is the move times the steepest slope nearby."""
        rows, found = self._near_moves, np.zeros(values.shape)

        def slope(column: Floats, number: Any, some: Indices) -> tuple[Numbers, Numbers]:
            heights = number.of(column[self._design.simplices[rows[some]]])
            top, size = gradient(self._design, number, rows[some], heights - heights[:, :1])
            return abs(top), size

        for index, column in enumerate(values.T if len(rows) else ()):
            shape = len(rows), self._design.x.shape[1]
            slopes = quotient_bounds(lambda *at, c=column: slope(c, *at), shape, rough=True)
            found[:, index] = self._times_moves(slopes)
        return found

    def margin(self, *functions: Floats) -> Margin:
        """One for these ``functions`` (N,), which are positive but at the set point."""
        changes, shares = self._changes(np.column_stack(functions))
        share = padded(shares.max(initial=self.layers.at_rim))
        return Margin(float(share), float(changes[self._design.centre].max()))

    def widest(self, *functions: Floats) -> Indices:
        """The vertices that are most to blame for such a margin, or have moved too far."""
        shares = self._changes(np.column_stack(functions))[1]
        return np.union1d(np.flatnonzero(self.too_far), shares.argmax())

    @np.errstate(all="ignore")
    def _changes(self, values: Floats) -> tuple[Floats, Floats]:
        """(N, k): from x to the foot, and (N,): the greatest share of ``values`` that this is."""
        by_moves = self.along_moves(values)
        changes = by_moves + self.across(values) + self.across(by_moves)
        counts = self.is_blurred & (np.arange(len(values)) != self._design.centre)
        return changes, np.where(counts, np.max(changes / values, axis=1), 0)

    @cached_property
    def of_state(self) -> Floats:
        """(N, n): from x to y and on to the foot, for the state itself."""
        moves = self.layers.moves
        return moves + self.across(self._design.x) + self.across(moves)

    @cached_property
    def too_far(self) -> Mask:
        """(N,): the vertices whose move may change a weight nearby by more than ``OF_PIECE``."""
        return ~(self._times_moves(self._weight_slopes) <= OF_PIECE)

    @cached_property
    def strain(self) -> Floats:
        """(N, n, n): P, such that y's velocity differs from the true one, f, by at most ``P |f|``.

        On a simplex, x - y has the Jacobian: the sum over its corners of ``move * grad weight``.
        """
        design, rows = self._design, self._near_moves
        moves = self.layers.moves[design.simplices[rows]].sum(axis=1)
        found = np.zeros((*design.x.shape, design.x.shape[1]))
        products = moves[:, None, :, None] * self._weight_slopes[:, None, None]
        np.maximum.at(found, design.simplices[rows], products)
        return SPARE * found

    @cached_property
    def _near_moves(self) -> Indices:
        """The simplices that touch one with a vertex that has moved."""
        simplices = self._design.simplices
        touched = simplices[np.any(self._has_moved[simplices], axis=1)]
        return np.flatnonzero(np.any(np.isin(simplices, touched), axis=1))

    @cached_property
    def _weight_slopes(self) -> Floats:
        """(k, n): on those simplices, the greatest slope of a corner's weight along each axis."""
        design, rows = self._design, self._near_moves

        def slopes(number: Any, some: Indices) -> tuple[Numbers, Numbers]:
            corners = number.of(design.x[design.simplices[rows[some]]])
            normals, size = frame(corners, design.orientation[rows[some]])
            return abs(normals), size

        shape = (*design.simplices[rows].shape, design.x.shape[1])
        return quotient_bounds(slopes, shape, rough=True).max(axis=1)

    def _times_moves(self, slopes: Floats) -> Floats:
        """(N,): each move times the greatest of ``slopes`` (k, n) within two simplices of it."""
        simplices = self._design.simplices[self._near_moves]
        for _ in range(2):
            steepest = np.zeros(self._design.x.shape)
            np.maximum.at(steepest, simplices, slopes[:, None])
            slopes = steepest[simplices].max(axis=1)
        moves = self.layers.moves
        return SPARE * np.sum(np.where(moves > 0, steepest * moves, 0), axis=1)


class Blurred(Design):
    """The simplices of ``stage`` that have a blurred vertex, with the velocities of y and its foot.

    ``stage`` is the design that has the layers, or its wait for the first input.
    """

    def __init__(self, stage: Design, blur: Blur) -> None:
        kept = stage.kept[np.any(blur.is_blurred[stage.simplices], axis=1)]
        super().__init__(stage.problem, stage.claim, stage.centre, kept)
        self.blur, self._applied, self.has_feedback = blur, stage.applied, stage.has_feedback
        # The controller is asked at x, and the band's edges are followed at y.
        parts = [self.u] if self.claim.interval is None else [*self.ends.swapaxes(0, 1)]
        parts += [] if self.band is None else [*self.band.swapaxes(0, 1)]
        self.lag: Floats = padded(np.sum([blur.along_moves(part) for part in parts], axis=0))

    @cached_property
    def applied(self) -> tuple[Floats, Floats | None]:
        lower, upper = self._applied
        upper = lower if upper is None else upper
        if not (self.u.size and self.has_feedback):
            return self._applied
        return -self._beyond(-lower), self._beyond(upper)

    def _beyond(self, end: Floats) -> Floats:
        """An upper ``end`` of the input, raised by the lag and by its change toward a foot."""
        more = padded(self.lag + self.blur.across(end) + self.blur.across(self.lag))
        return np.where(more > 0, np.nextafter(end + more, np.inf), end)

    @cached_property
    def velocities(self) -> VelocitySets:
        return _BlurredSets(self.velocities_on(self.simplices, self.modes), self)

    @property
    def falls(self) -> Inequality:
        """The decrease of V, less the share of its rate that layers may cost."""
        return replace(Inequality.of_lyapunov(self), rate=self.rate * (1 - OF_RATE))

    def at_the_foot(self, inequality: Inequality) -> Inequality:
        """``inequality``, with the least scale that any point within the blur has.

        Only a scale that is the room to a limit (rate < 0) is lowered. Where it is V, the margin
        allows for its change.
        """
        change = self.blur.across(inequality.scale[:, None])[:, 0] * (inequality.rate < 0)
        lowered = np.nextafter(inequality.scale - change, -np.inf)
        return replace(inequality, scale=np.where(change > 0, lowered, inequality.scale))

    @property
    def past_joint_limits(self) -> Mask:
        """(C,): the simplices near which the true state and input may break a joint limit.

        Under ideal feedback, condition 3 has settled those that hold in every mode.
        """
        is_settled = self.problem.in_force.all(axis=0) & (self.band is None and self.has_feedback)
        return applied_past_joint_limits(self, self.blur.of_state, np.asarray(~is_settled))

    @cached_property
    def loose_faces(self) -> list[Faces]:
        return loose_faces(self, self.blur.layers.is_loose)


class _BlurredSets(VelocitySets):
    """The plant's ``sets``, with the further radius ``|df/dx| blur + P |f|``."""

    @np.errstate(all="ignore")
    def __init__(self, sets: VelocitySets, design: Blurred) -> None:
        super().__init__(sets.x, sets.u, sets.cells, sets.modes, sets.upper)
        self._sets, blurs = sets, design.blur.of_state[sets.cells]
        own = sets.radius(Ball, slice(None))
        more = blurs @ sets.steepness(blurs.max(axis=1)).mT  # (C, n + 1, n)
        self._radius = (0 if own is None else own.middle[:, 0]) + SPARE * more
        if design.blur.layers.moves.any():
            speeds = self._speeds(design.in_fan) + self._radius
            self._radius += (design.blur.strain[sets.cells] @ speeds[..., None])[..., 0]
        self._radius *= 1 + 2.0**-50  # rounded up

    def _speeds(self, in_fan: Mask) -> Floats:
        """(C, n + 1, n): bounds on the generators' sizes. At a set point at rest they are 0."""
        found = np.empty((*self.cells.shape, self.x.shape[1]))
        for number, wanted in (Ball, ~in_fan), (Exact, in_fan):
            for rows in batches(np.flatnonzero(wanted), self.count):
                found[rows] = abs(self.generators(number, rows)).upper.max(axis=1)
        return found

    @property
    def count(self) -> int:
        return self._sets.count

    @cached_property
    def bounded(self) -> Mask:
        return np.all(np.isfinite(self._radius), axis=(1, 2))

    def generators(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        return self._sets.generators(number, rows, corners)

    def radius(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        return self._at_corners(number, self._radius, rows, corners)

    def jacobians(self) -> tuple[Floats, Floats]:
        return self._sets.jacobians()
