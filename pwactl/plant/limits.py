"""All that a plant may not pass: the limits on its states, and those on its inputs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwactl._arrays import Floats, Indices, frozen
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.plant.input_limits import InputLimits, projected
from pwactl.plant.model.partition import Partition
from pwactl.plant.model.tiling import TOLERANCE
from pwactl.plant.sets import overstep


def box_of(domain: Polytope | Polygon, inputs: Polytope | None) -> Floats:
    """(2, n + m): the least and the greatest value of each state, and then of each input."""
    return np.hstack([domain.bounds, np.zeros((2, 0)) if inputs is None else inputs.bounds])


@dataclass(frozen=True, eq=False, repr=False)
class Limits:
    """The limits of a plant with n states and m inputs, as ``Plant.limits`` gives them.

    A limit on the inputs is *joint* if it names a state or holds only in some modes. The others
    are *plain*.

    Attributes:
        domain: The admissible states.
        inputs: The plain limits, or None if there is no input.
        rows: All the limits on the inputs, as ``by_state @ x + by_input @ u <= bounds``. Their
            ``in_force`` says which hold in each mode.
    """

    domain: Polytope | Polygon
    inputs: Polytope | None
    rows: InputLimits
    _partition: Partition

    @cached_property
    def box(self) -> Floats:
        """(2, n + m): the least and the greatest value of each state, and then of each input."""
        return frozen(box_of(self.domain, self.inputs))

    @property
    def input_bounds(self) -> Floats:
        """(2, m): the inputs' part of ``box``."""
        return self.box[:, self.domain.dimension :]

    @cached_property
    def spans(self) -> Floats:
        """(n + m,): the widths of ``box``."""
        return frozen(self.box[1] - self.box[0])

    @cached_property
    def reach(self) -> Floats:
        """(n + m,): the largest magnitudes in ``box``."""
        return frozen(np.abs(self.box).max(axis=0))

    @property
    def joint(self) -> InputLimits:
        """The joint ones of ``rows``."""
        return self.rows[self.rows.is_joint]

    @property
    def are_joint(self) -> bool:
        """Whether the admissible inputs depend on the state or on the mode."""
        return bool(self.rows.is_joint.any())

    @property
    def are_a_box(self) -> bool:
        """Whether each plain limit is on one input alone, so that clipping keeps them all."""
        return self.inputs is None or bool(np.all(np.count_nonzero(self.inputs.A, axis=1) <= 1))

    @property
    def half_space_count(self) -> int:
        """The size of a table of ``rows``, with the region of each that is a mode's own.

        It is 0 if none is joint, as clipping then needs no table.
        """
        if not self.are_joint:
            return 0
        is_own = self.rows.in_force & ~self.rows.in_force.all(axis=0)  # (modes, rows)
        sides = np.array([len(region.b) for region in self._partition.regions])
        return len(self.rows.bounds) + int((sides @ is_own).sum())

    def admit_state(self, state: Floats) -> bool:
        """Whether ``state`` (n,) is in the domain, but for rounding."""
        extent = self.spans[: self.domain.dimension]
        return any(overstep(piece, state, extent) <= TOLERANCE for piece in self.domain.pieces)

    def input_room(self, x: Floats, modes: Indices | None = None) -> tuple[Floats, Floats]:
        """H and the room of ``H u <= room`` at ``x`` (k, n), under ``modes`` or their own."""
        if self.rows.in_force.all():
            return self.rows.at(x)
        modes = self._partition.mode_at(x) if modes is None else modes
        return self.rows.at(x, self.rows.in_force[modes])

    def input_excess(self, x: Floats, u: Floats, modes: Indices | None = None) -> Floats:
        """(k,): how far each of ``u`` (k, m) is past the limits at ``x``, in half-ranges."""
        normals, room = self.input_room(x, modes)
        sizes = (np.abs(normals) @ self._half_ranges).clip(1e-300)
        return ((u @ normals.T - room) / sizes).max(axis=1, initial=-np.inf)

    def within_joint(self, x: Floats, u: Floats) -> Floats:
        """``u`` (k, m), which keeps the plain limits, moved within all those at ``x`` (k, n)."""
        if not self.are_joint:
            return u
        (normals, room), half = self.input_room(x), self._half_ranges
        lengths = np.linalg.norm(normals * half, axis=1).clip(1e-300)
        return half * projected(u / half, normals * half / lengths[:, None], room / lengths)

    @property
    def _half_ranges(self) -> Floats:
        return self.spans[self.domain.dimension :] / 2
