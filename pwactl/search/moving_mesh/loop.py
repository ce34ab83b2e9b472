"""A sampled or noisy loop in the moving mesh: conditions 6 and 7 of docs/theory/loop-proof.md.

The table has 2 m more columns, the widths b and a of the band ``[u - b, u + a]``. An *edge* of the
band is ``E = -u + s b`` or ``E = u + s a``, and w is its width. With H the age, c the noise's share
of the band, f a velocity and n an error of measurement, the conditions at each corner are

    ageing:    -H grad(E) . f  -  (1 - c) w  <=  0       for s = c and 1,
    noise:        grad(E) . n  -        c w  <=  0       for s = 0 and c.

Both are the decrease condition, for another function than V. In the second, the corners of the box
of errors take the place of the velocities. With a delay, the first must also hold for the
velocities under the start input, since samples age while that acts (condition 8).

A safety filter's band lies round its interval, so each edge includes the leeway on its side.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.plant.base import Plant, dynamics_of
from pwactl.plant.dynamics import Doubles, Dynamics
from pwactl.plant.dynamics.affine import AffineDynamics
from pwactl.plant.dynamics.protocol import box_corners
from pwactl.proof.bounds.precision import FLOAT
from pwactl.proof.kernel.arithmetic import Exact
from pwactl.proof.propose.band import AT_REST
from pwactl.search.decrease import Decrease, Inequality
from pwactl.search.scaling import Scaling

FARTHEST = 1000  # The export refuses a float for a set point this many reaches from 0.

# Each condition gets rows for this many of a corner's generators: the worst and the best. The worst
# makes the condition exact. The best becomes the worst where the gradient changes sign.
GENERATORS = 2
_NOISE_CORNERS = 4  # Likewise of the box of measurement errors. Fewer stall Newton's method.
_NOISE_SHARE = 0.3  # c, if samples are both old and noisy. The age needs more, far out.
_MARGIN = 1.01  # on the loop's age and errors, which covers the rounding of exported code


def with_margin(system: Plant) -> Plant:
    """``system`` in a slightly worse loop, which leaves room for the rounding of exported code."""
    if (loop := system.loop).is_ideal:
        return system
    names = "sample_time", "delay", "measurement_error", "input_error"
    worse = {name: _MARGIN * getattr(loop, name) for name in names}
    if loop.age and loop.measurement_error.any():
        reach = np.abs(np.array(system.domain.bounds) - system.set_point).max(axis=0)
        worse["measurement_error"] += float_shift(system.n_states, reach, system.set_point)
    return system.with_loop(**worse, included_dead_time=0)


def float_shift(n: int, size: Floats, origin: Floats) -> Floats:
    """(n,): a bound on how far the C in ``float`` misreads a state within ``size`` of ``origin``.

    The distance of an origin beyond ``FARTHEST`` is left out, since no export in float would serve.
    """
    distance = np.where(np.abs(origin) < FARTHEST * size, np.abs(origin), 0)
    return FLOAT.roundoff * (16 * n * size + distance)


@dataclass(frozen=True, eq=False)
class BandedLoop:
    """A loop that needs a band, in scaled units.

    Attributes:
        m: The number of inputs.
        age: H.
        noise: (n,), the largest error in each measured state.
        noise_share: c.
        rest_width: The width that a certificate claims at a set point which nothing disturbs.
        start_input: (m,), what acts until the first input arrives. None with no delay.
        has_leeway: Whether the table ends with a filter's leeway.
    """

    m: int
    age: float
    noise: Floats
    noise_share: float
    rest_width: float
    start_input: Floats | None
    has_leeway: bool = False

    @classmethod
    def of(cls, system: Plant, scaling: Scaling, has_leeway: bool = False) -> BandedLoop | None:
        """The loop of ``system``, or None if the input is always the controller's own."""
        if not system.loop.needs_band:
            return None
        age, noise = system.loop.age * scaling.rate, system.loop.measurement_error / scaling.state
        share = 0.0 if not noise.any() else _NOISE_SHARE if age else 1.0
        start = scaling.scale_inputs(system.start_input) if system.loop.has_wait else None
        if has_leeway and 0 < share < 1:
            share = _filter_noise_share(system, scaling, age, noise)
        rest_width = _rest_width(system, scaling)
        return cls(system.n_inputs, age, noise, share, rest_width, start, has_leeway)

    @property
    def shares_band(self) -> bool:
        """Whether both the age and the noise need a part of the band."""
        return 0 < self.noise_share < 1

    def ageing(
        self, motion: Decrease, kept: int = GENERATORS, offsets: Floats | float = 0.0
    ) -> list[Inequality]:
        """The ageing condition, on the cells of ``motion`` and for ``kept`` of its generators."""
        share = self.noise_share
        return [
            Inequality(motion.of(-self.age * edge, kept), width, share - 1, offsets)
            for edge, width in (self._edges({share, 1.0}) if self.age else ())
        ]

    def measuring(self, table: Floats, cells: Indices) -> list[Inequality]:
        """The noise condition, on the ``cells`` (C, n + 1) of ``table``."""
        if not self.noise.any():
            return []
        errors = Decrease(self._errors, table, cells, np.zeros(len(cells), np.intp))
        return [
            Inequality(errors.of(edge, _NOISE_CORNERS), width, rates=-self.noise_share)
            for edge, width in self._edges({0.0, self.noise_share})
        ]

    def _edges(self, shares: set[float]) -> list[tuple[Floats, int]]:
        """E as a combination (d,) of the table's columns, and the column of w, for each edge."""
        first, edges = 1 + len(self.noise), []
        unit = np.eye(first + self._input_columns)
        for side, index, share in product((0, 1), range(self.m), sorted(shares)):
            width = first + (1 + side) * self.m + index
            edge = (2 * side - 1) * unit[first + index] + share * unit[width]
            edges.append((edge + unit[width + 2 * self.m] if self.has_leeway else edge, width))
        return edges

    @property
    def _input_columns(self) -> int:
        return (5 if self.has_leeway else 3) * self.m

    @cached_property
    def _errors(self) -> Dynamics:
        """A plant whose generators are the corners of the box of errors, whatever x, u and w."""
        corners = np.where(box_corners(self.noise > 0), self.noise, -self.noise)[None]
        a, b = (np.zeros((*corners.shape, size)) for size in (len(self.noise), self._input_columns))
        return AffineDynamics(a, b, corners)


def _filter_noise_share(system: Plant, scaling: Scaling, age: float, noise: Floats) -> float:
    """c for a filter: on a mean axis, the noise's part of how far noise and age move the state."""
    a, b = scaling.linearised(system)
    speeds = (np.abs(a).sum(axis=2) / 2 + np.abs(b).sum(axis=2)).max(axis=0)
    return float(np.clip(np.mean(noise / (noise + age * speeds)), 0.03, 0.9))


def _rest_width(system: Plant, scaling: Scaling) -> float:
    """The band's width at the set point. It is 0 if that is an exact equilibrium.

    Otherwise rounding has left a tiny velocity there. The width is then 100 times the distance
    that this covers in one age, which allows for any likely gain.
    """
    modes = np.asarray(system.home_modes)
    cells = np.zeros((len(modes), system.n_states + 1), np.intp)
    sets = dynamics_of(system).over(system.set_point[None], system.set_input[None], cells, modes)
    every = np.arange(len(modes))
    exact = [sets.generators(Exact, every), sets.radius(Exact, every)]
    if not any(part is not None and part.integers.any() for part in exact):
        return 0.0
    drift = np.abs(sets.generators(Doubles, every) / scaling.state).max() * system.loop.age
    return max(AT_REST, 100 * float(drift))
