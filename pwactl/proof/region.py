"""The set of states that a certificate brings home."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Mask, frozen
from pwactl._display import Displayable
from pwactl.errors import InputError
from pwactl.geometry.cached import Cached
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.proof.kernel.topology import facets_of


class Region(Cached, Displayable):
    """The states with ``V < level`` in a certificate's region: all of it, or its target set.

    Args:
        system: The plant.
        lyapunov: V, on the simplices that meet the region and no others.
        level: The value of V on the region's boundary.
    """

    system: Plant
    lyapunov: CPAFunction
    level: float

    def __init__(self, system: Plant, lyapunov: CPAFunction, level: float) -> None:
        self._store(system=system, lyapunov=lyapunov, level=level)

    def contains(self, points: ArrayLike) -> Mask:
        """Whether each of ``points`` is inside."""
        # On the mesh's border V can round to just below the level, but V - level cannot.
        simplex, weights = self.lyapunov.mesh.locate(points)
        values = self.lyapunov.values[self.lyapunov.mesh.simplices[simplex]]
        below = np.einsum("...j,...j->...", weights, values) < self.level
        return below & (np.einsum("...j,...j->...", weights.clip(0), values - self.level) < 0)

    @cached_property
    def volume(self) -> float:
        """Its volume, in the plant's units."""
        return self.lyapunov.sublevel_volume(self.level)

    @property
    def share(self) -> float:
        """Its volume over the domain's."""
        return self.volume / self.system.domain.volume

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each state in it, rounded outward."""
        lower, upper = self.system.set_point + self._ends
        return frozen(np.nextafter(lower, -np.inf)), frozen(np.nextafter(upper, np.inf))

    @cached_property
    def reach(self) -> Floats:
        """(n,): how far it extends from the set point along each axis, on its farther side."""
        return frozen(np.abs(self._ends).max(axis=0))

    def reach_of(self, outputs: Floats) -> Floats:
        """(k,): how far each of ``outputs @ x`` (k, n) gets from its value at the set point."""
        rounding = 1e-12 * np.abs(outputs) @ self.reach
        return np.abs(self._corners @ outputs.T).max(axis=0) + rounding

    @cached_property
    def _ends(self) -> Floats:
        """(2, n): its lower and upper ends, measured from the set point and rounded outward."""
        return np.array([self._corners.min(axis=0), self._corners.max(axis=0)]) * (1 + 1e-12)

    @property
    def _corners(self) -> Floats:
        """(k, n): points whose convex hull is its own, measured from the set point."""
        mesh, values = self.lyapunov.mesh, self.lyapunov.values
        offsets, ends = mesh.vertices - self.system.set_point, mesh.edges
        low, high = np.take_along_axis(ends, values[ends].argsort(axis=1), axis=1).T
        low, high = low[values[low] <= self.level], high[values[low] <= self.level]
        # Its corners are where these edges reach the level, or end below it.
        rise, room = values[high] - values[low], self.level - values[low]
        shares = np.divide(room, rise, out=np.ones(len(rise)), where=rise > room)[:, None]
        return np.vstack([offsets[low], offsets[low] + shares * (offsets[high] - offsets[low])])

    @cached_property
    def boundary(self) -> Floats:
        """The corners, (F, n, n), of the facets that bound it."""
        mesh = self._mesh
        return frozen(mesh.vertices[facets_of(mesh.simplices)[mesh.neighbours < 0]])

    @cached_property
    def polygon(self) -> shapely.Polygon:
        """The region of a plant with two states, as a shapely polygon."""
        if self.system.n_states != 2:
            raise InputError(f"polygon: needs 2 states, and the plant has {self.system.n_states}")
        return shapely.build_area(shapely.node(shapely.multilinestrings(self.boundary)))

    def sample(self, count: int, seed: int = 0) -> Floats:
        """``count`` points drawn uniformly from it. The same ``seed`` gives the same points."""
        for name, value in ("count", count), ("seed", seed):
            if not isinstance(value, int | np.integer) or value < 0:
                raise InputError(f"{name}: expected a whole number from 0, got {value!r}")
        mesh, random = self._mesh, np.random.default_rng(seed)
        cells = random.choice(mesh.simplices, count, p=mesh.volumes / mesh.volumes.sum())
        weights = random.dirichlet(np.ones(mesh.dimension + 1), count)
        return np.einsum("kj,kjn->kn", weights, mesh.vertices[cells])

    @cached_property
    def _mesh(self) -> Triangulation:
        return self.lyapunov.sublevel_set(self.level)

    def __repr__(self) -> str:
        return f"<Region: V < {self.level:.6g}, {self.share:.2%} of the domain, {box_text(self)}>"


def shown_bounds(region: Region) -> list[tuple[str, str]]:
    """Each state's lower and upper end as text, rounded outward to four digits of their gap."""
    shown = []
    for lower, upper in zip(*region.bounds, strict=True):
        last_digit = Decimal(1).scaleb(Decimal(upper - lower).adjusted() - 3)
        low = Decimal(lower).quantize(last_digit, ROUND_FLOOR)
        high = Decimal(upper).quantize(last_digit, ROUND_CEILING)
        shown.append((_shortest(low), _shortest(high)))
    return shown


def box_text(region: Region) -> str:
    """The corners of the box round ``region``, such as ``from [-1, 3.9] to [2, 5.7]``."""
    lower, upper = zip(*shown_bounds(region), strict=True)
    return f"from [{', '.join(lower)}] to [{', '.join(upper)}]"


def _shortest(number: Decimal) -> str:
    return repr(float(number) + 0.0).removesuffix(".0")
