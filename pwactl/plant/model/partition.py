"""Where each mode holds."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.errors import InputError
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.plant.model.tiling import TOLERANCE, Tiling
from pwactl.plant.sets import overstep, widths_of
from pwactl.plant.values import shown

if TYPE_CHECKING:
    from pwactl.geometry.triangulation import Triangulation


class Partition:
    """Convex ``regions`` that cover a ``domain`` and share only borders. Others are refused.

    Messages call the regions by their ``labels``.
    """

    def __init__(
        self, domain: Polytope | Polygon, regions: Sequence[Polytope], labels: Sequence[str]
    ) -> None:
        self.regions, self._domain, self._labels = tuple(regions), domain, labels
        self._extent = domain.bounds[1] - domain.bounds[0]
        if self.has_borders:
            self._require_tiling()

    @property
    def has_borders(self) -> bool:
        """Whether there is anything but one region that holds everywhere."""
        return len(self.regions) > 1 or len(self.regions[0].b) > 0

    @cached_property
    def tiling(self) -> Tiling:
        """The regions' corners within the domain, and the borders that they share."""
        return Tiling(self._domain, self.regions)

    @cached_property
    def surfaces(self) -> tuple[tuple[Floats, float], ...]:
        """The distinct borders that cut the domain, as ``normal . x = offset``."""
        return self.tiling.surfaces() if self.has_borders else ()

    def oversteps(self, points: Floats) -> Floats:
        """(regions, ...): how far ``points`` (..., n) are outside each, in the domain's extents."""
        columns = points.reshape(-1, points.shape[-1]).T
        found = np.full((len(self.regions), columns.shape[1]), -np.inf)
        with np.errstate(over="ignore"):
            for owners, normals, bounds, scales in self._nth_sides:
                found[owners] = np.maximum(found[owners], (normals @ columns - bounds) / scales)
        return found.reshape(len(self.regions), *points.shape[:-1])

    @cached_property
    def _nth_sides(self) -> list[tuple[Indices, Floats, Floats, Floats]]:
        """The first side of every region, then the second of each that has one, and so on.

        A plant can have hundreds of regions, but each has few sides. An entry holds the regions'
        numbers (k,), the sides' normals (k, n) and bounds (k, 1), and the domain's widths across.
        """
        counts, sides = np.array([len(one.b) for one in self.regions]), []
        for nth in range(counts.max()):
            owners = np.flatnonzero(counts > nth)
            normals = np.array([self.regions[owner].A[nth] for owner in owners])
            bounds = np.array([[self.regions[owner].b[nth]] for owner in owners])
            widths = (np.abs(normals) @ self._extent[:, None]).clip(1e-300)
            sides.append((owners, normals, bounds, widths))
        return sides

    def mode_at(self, points: Floats) -> Indices:
        """The mode at each of ``points`` (..., n), or the nearest one outside every region."""
        return self.oversteps(points).argmin(0)

    def modes_holding(self, state: Floats) -> Indices:
        """The modes that hold ``state`` but for rounding, or else the nearest."""
        blur = 2.0**-50 * np.abs(state)
        holds = [(one.A @ state - one.b <= np.abs(one.A) @ blur).all() for one in self.regions]
        return np.flatnonzero(holds) if any(holds) else self.mode_at(state[None])

    def modes_near(self, state: Floats) -> Indices:
        """The modes that hold ``state`` as far as a mesh of the domain can tell."""
        oversteps = self.oversteps(state)
        return np.flatnonzero(oversteps <= max(TOLERANCE, oversteps.min()))

    def modes_of(self, mesh: Triangulation) -> Indices:
        """For each simplex of ``mesh``, the mode whose region it oversteps least."""
        widths, corners = widths_of(mesh.vertices), mesh.simplices.T.copy()
        at_vertices = (overstep(region, mesh.vertices, widths) for region in self.regions)
        return np.array([one[corners].max(0) for one in at_vertices]).argmin(0)

    def require_thick(self, about: Floats | None = None) -> None:
        """Refuse a region too thin for the domain, and for any smaller box ``about`` a point."""
        if self.has_borders and (flat := self.tiling.flat(about)) is not None:
            raise InputError(
                f"{self._labels[flat]}: region: has no interior, or is thinner than "
                f"{4 * TOLERANCE:g} of the domain's extent. Motion along a border, such as "
                "sticking, follows from the modes on its two sides: leave this one out, or give a "
                "smaller domain"
            )

    def _require_tiling(self) -> None:
        if overlap := self.tiling.overlap():
            first, second, point = overlap
            raise InputError(
                f"the regions of {self._labels[first]} and {self._labels[second]} overlap: "
                f"both hold the point {shown(point, 12)}"
            )
        if (gap := self.tiling.gap()) is not None:
            raise InputError(
                f"the regions leave a gap in the domain: none holds the point {shown(gap, 12)}, "
                f"and the nearest is that of {self._labels[int(self.mode_at(gap))]}"
            )
