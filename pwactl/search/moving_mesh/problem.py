"""The task as the moving mesh sees it: the scaled plant, and what the user asks of the region."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.plant.base import dynamics_of
from pwactl.search.moving_mesh.given_law import Law, noise_share, short_of_joint_limits
from pwactl.search.moving_mesh.loop import BandedLoop, with_margin
from pwactl.search.moving_mesh.rates import Rates
from pwactl.search.parts.quadratic_cost import weights_in
from pwactl.search.problem import ScaledDynamics, ScaledProblem
from pwactl.search.regulator import FASTEST_SAMPLED
from pwactl.search.required_states import required_states
from pwactl.search.task import Task

DIFFERENCE = 1e-6  # the step of finite differences, in scaled units


class GrowthProblem(ScaledProblem):
    """A ``task`` in scaled units. A *plane* is a row (normal, offset), for ``normal . x = offset``.

    Attributes:
        law: The controller that the user gave to be certified, or None. With a band it is
            ``short_of_joint_limits``.
        designs_input: Whether u is an unknown: the plant has an input, and no law is given.
        mesh_is_fixed: Whether vertices stay put, because the user gave a mesh or a law on one.
        required_states: (k, n), those that the region must contain.
        accuracy_rows: (r, n), such that the accuracy asked for is ``|row . x| <= 1`` in the target.
        walls: (W, n + 1), the planes that bound the domain, or its box if it is a polygon.
        surfaces: (P, n + 1), the planes where the closed loop has a kink or a jump: first the
            plant's switching surfaces, and then the ``surfaces`` of the law.
        weights: The Q and R to design for, or None to design for speed. R is raised until
            ``age * |K B|`` is at most (1 - c) / 4, the most for which x' = u has a band.
        rates: The decay rates to demand, and the regulator to start from.
        chooses_rate: Whether a little of the region may go for a higher rate than ``rates.decay``.
        chooses_noise_share: Whether each design has its own c (``noise_share.py``).
        loop: The sampling and the noise, if they call for a band.
        has_target: Whether something moves the set point, so that only a target set is reached.
            A safety filter's free input does.
        meshes_target: Whether the target set is bounded by faces of the mesh, whose vertices move.
        has_collar: Whether simplices are added round the region. A fixed mesh is its own collar.
        may_wind: Whether the region need not be star-shaped. A filter's leads nowhere, and gains
            little by winding. A given law's collar must follow that law along rays.
        is_filter: Whether the design is a safety filter (``leeway.py``).
        x, u, w, leeway: The table's columns for the state, the input, the band's widths and a
            filter's leeway. It has d in all, and each of the last two is 0 or 1 of its ``pairs``.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task.system)
        self.task, self.law, domain = task, task.controller, task.system.model.smooth_domain
        worse = with_margin(task.system)
        self.dynamics = ScaledDynamics(dynamics_of(worse), self.scaling)
        self.is_filter = task.filter is not None
        self.loop = BandedLoop.of(worse, self.scaling, self.is_filter)
        self.has_target = self.is_filter or worse.is_disturbed
        self.pairs = (self.loop is not None) + self.is_filter
        self.d = 1 + self.n + (1 + 2 * self.pairs) * self.m
        self.x, self.u = slice(1, 1 + self.n), slice(1 + self.n, 1 + self.n + self.m)
        self.w = slice(self.u.stop, self.u.stop + 2 * self.m * (self.loop is not None))
        self.leeway = slice(self.w.stop, self.d)
        self.designs_input = self.m > 0 and self.law is None
        self.mesh_is_fixed = task.mesh is not None or isinstance(self.law, CPAFunction)
        if self.loop and not self.mesh_is_fixed:
            self.law = short_of_joint_limits(self.law)
        self.has_collar = bool(self.loop and self.loop.noise.any() and not self.mesh_is_fixed)
        is_tied = self.is_filter or (self.has_collar and self.law is not None)
        self.may_wind = self.n == 2 and not is_tied
        self.meshes_target = self.has_target and not (self.mesh_is_fixed or self.is_filter)
        has_demands = task.decay_rate or task.must_contain is not None or task.constraints
        is_free = self.designs_input and not (has_demands or self.mesh_is_fixed)
        self.chooses_rate = is_free and not self.is_filter
        self.chooses_noise_share = bool(self.loop and self.loop.shares_band and self.designs_input)
        asked = task.system.accuracy
        self.accuracy_rows = asked.matrix * self.scaling.state / asked.bounds[:, None]
        self.required_states = self.scaling.scale_states(required_states(task))
        box = Polytope.box(*domain.bounds) if isinstance(domain, Polygon) else domain
        self.walls = self._planes(box.A, box.b)
        self.surfaces = np.vstack([self.surfaces_of(task.system), self.surfaces_of(self.law)])
        gain = None if self.law is None else self.law_slopes(np.zeros((1, self.n)))[0]
        rate, age = (task.decay_rate or 0) / self.scaling.rate, self.loop.age if self.loop else 0
        self.weights = weights_in(task.cost, self) if self.designs_input else None
        if self.weights and self.loop and age:
            fastest = (1 - self.loop.noise_share) * FASTEST_SAMPLED / age
            self.weights = self.weights.slowed(self, fastest)
        self.rates = Rates.of(self, rate, gain, age, self.weights)
        if self.loop and self.law is not None:
            share = noise_share(self, self.loop, self.rates.regulator)
            self.loop = replace(self.loop, noise_share=share)

    @cached_property
    def mode_sides(self) -> Floats:
        """(modes, P): 1 if a surface bounds a mode from below, -1 if from above, and else 0."""
        sides = []
        for region in self.system.regions:
            planes = self._planes(region.A, region.b)[:, None]  # each has the mode below it
            below, above = (
                (np.abs(planes - sign * self.surfaces).sum(axis=2) < 1e-8).any(axis=0)
                for sign in (1, -1)
            )
            sides.append(above - below.astype(float))
        return np.array(sides)

    @cached_property
    def outline(self) -> tuple[Floats, Indices]:
        """The corners (k, 2) and edges (E, 2) of a polygon domain, with its inside on their right.

        Both are empty for any other domain.
        """
        if not isinstance(domain := self.system.domain, Polygon):
            return np.zeros((0, self.n)), np.zeros((0, 2), np.intp)
        shape = shapely.orient_polygons(domain.to_shapely(), exterior_cw=True)
        points, ring = shapely.get_coordinates(shapely.get_rings(shape), return_index=True)
        starts = np.flatnonzero(ring[1:] == ring[:-1])
        return self.scaling.scale_states(points), np.column_stack([starts, starts + 1])

    @cached_property
    def law_saturates(self) -> bool:
        """Whether the user's law keeps the plain input limits by itself, at a sample of states."""
        if self.law is None:
            return False
        lower, upper = self.scaling.scale_states(np.array(self.system.domain.bounds))
        inputs = self.law_at(np.random.default_rng(0).uniform(lower, upper, (1000, self.n)))
        plain = self.input_limits[~self.input_limits.is_joint]
        return not (inputs @ plain.by_input.T > plain.bounds + 1e-9).any()

    def surfaces_of(self, owner: object) -> Floats:
        """(P, n + 1): the ``surfaces`` of a plant or a law, if it has any."""
        surfaces = getattr(owner, "surfaces", ())
        return self._planes([a for a, _ in surfaces], [b for _, b in surfaces])

    def law_at(self, x: Floats, law: Law | None = None) -> Floats:
        """(k, m): ``self.law``, or another ``law``, at the points ``x`` (k, n)."""
        law = self.law if law is None else law
        assert law is not None
        inputs = np.asarray(law(self.scaling.unscale_states(x)), float)
        return self.scaling.scale_inputs(inputs.reshape(len(x), self.m))

    def law_slopes(self, x: Floats) -> Floats:
        """(k, m, n): its derivatives there, by central differences."""
        steps = DIFFERENCE * np.concatenate([np.eye(self.n), -np.eye(self.n)])
        inputs = self.law_at((x[:, None] + steps).reshape(-1, self.n))
        ahead, behind = inputs.reshape(len(x), 2, self.n, self.m).swapaxes(0, 1)
        return np.nan_to_num(ahead - behind).mT / (2 * DIFFERENCE)

    def _planes(self, normals: ArrayLike, offsets: ArrayLike) -> Floats:
        return np.column_stack(self.half_spaces(normals, np.asarray(offsets, float)))
