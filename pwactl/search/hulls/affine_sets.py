"""The outer sets of a piecewise affine plant.

With no demanded rate there is one, which barely contracts. With a demanded rate, *shells* take its
place, each of which contracts toward the one inside.

A *lightly damped* plant oscillates far faster than it can be made to decay, so its trajectories
need very short Euler steps and gain little. In the plane, a polygon in an ellipse of the LQR may
then be larger than their hull.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl.search.hulls.contraction import Pieces
from pwactl.search.hulls.convex import Hull, support
from pwactl.search.hulls.envelope import LEVEL_RATIO, ContractiveSet
from pwactl.search.hulls.level_sets import SMALL_SEED, LevelSets

_LIGHTLY_DAMPED = 8.0  # the frequency, in poles, from which the polygon can be the larger set
_BARELY_DAMPED = 600.0  # likewise, from which even the shortest trajectory needs too many steps
_MOST_CORNERS = 50_000  # of a polygon, times the effort. Each is a simplex.
_MOST_SHELLS = 6  # Each multiplies the range of V by LEVEL_RATIO.


class AffineSets(LevelSets):
    """The sets of a plant whose modes are all affine."""

    shrink = 0.96
    spare_share = 0.3
    demand_margin = 1.15
    seconds_per_facet = 1.5e-4

    def _add_sets(self) -> None:
        # By default so slow that the set is within about 1% of the largest invariant one.
        outer_rate = (self._outer_rate or 0.001 * (self._problem.n + 1)) * self._pole
        if self._modes.frequency > _BARELY_DAMPED * self._pole:
            self._add(self._polygon(max(outer_rate, self._demand), rival=None))
            if self._sets:
                return
        self._add_inner_sets(share_of_effort=0.15)  # They do not decide the region.
        if outer_rate > self._demand:
            self._add(self._outer_set(outer_rate))
        elif self._sets:
            self._add_shells()

    def _outer_set(self, rate: float) -> ContractiveSet | None:
        wanted = self._outer_specification(rate, share_of_effort=1)
        found = self._grown(wanted)
        if self._modes.frequency > _LIGHTLY_DAMPED * self._pole:
            return self._polygon(rate, rival=found) or found
        return found

    def _polygon(self, rate: float, rival: ContractiveSet | None) -> ContractiveSet | None:
        """The largest valid polygon in a planar LQR's ellipse, if it is larger than its ``rival``.

        It needs no trajectories. Its N corners cost the rate ``frequency * pi / N``, which is about
        a quarter of the pole for ``N = 12 frequency / pole``.
        """
        modes = self._modes
        count = int(12 * modes.frequency / self._pole)
        if self._problem.n != 2 or count > _MOST_CORNERS * self._task.effort:
            return None
        angles, ring = np.linspace(0, 2 * np.pi, count, endpoint=False), np.arange(count)
        corners = np.c_[np.cos(angles), np.sin(angles)] @ self._to_ellipsoid
        walls, distances = modes.state_limits
        corners /= (support(corners, walls) / distances).max()  # At the size 1 it touches a wall.
        sides = np.c_[ring, np.roll(ring, 1)]
        normals = np.linalg.solve(corners[sides], np.ones((count, 2, 1)))[..., 0]  # g . x = 1

        # It is of use only if it holds the last set, and has more area than the rival.
        holds_last = support(normals, self._sets[-1].vertices).max() if self._sets else 0
        area = np.abs(np.linalg.det(corners[sides])).sum()
        beats_rival = np.sqrt(Hull(rival.vertices).size / area) if rival else SMALL_SEED
        size, origin, every = 1.0, np.zeros((1, 2)), np.ones(count, bool)
        while size > max(holds_last, beats_rival):
            pieces = Pieces(size * corners, sides, normals / size)
            if not len(pieces.slow_faces(modes, origin, rate, (1,), every)):
                return ContractiveSet(pieces.points, rate)
            size *= self.shrink
        return None

    def _add_shells(self) -> None:
        """Sets that each contract toward the last, for as long as each adds 1% of volume.

        Across a shell V falls from v to ``v / LEVEL_RATIO`` or less. So if the shell contracts at
        the rate r, V falls at ``r (1 - 1 / LEVEL_RATIO) v`` or faster, which must be the demand.
        """
        rate = self._demand / (1 - 1 / LEVEL_RATIO)
        wanted = self._outer_specification(rate, share_of_effort=0.25)  # They share the effort.
        # A shell's rate counts only across its thickness, so it has next to none to spare.
        wanted = replace(wanted, spare_rate=0.002 * rate)
        for _ in range(_MOST_SHELLS):
            found = self._grown(replace(wanted, centres=self.shrink * self._sets[-1].vertices))
            if self._volume_gain(found) < 0.01:
                return
            self._add(found)
