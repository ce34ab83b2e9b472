"""The contractive sets that become levels of V: a small, fast one inside larger and slower ones.

A set that contracts slowly comes near the limit of what can be recovered, but runs from it would
settle slowly. So the outermost set decides the region, and the inner ones the speed. If a rate is
demanded, the outermost is replaced by *shells*, each of which contracts toward the one inside.
A curved plant has *layers* instead, each of which reaches only a step beyond the one inside.

All is in scaled units. This file decides each set's rate and fineness, and when its growth ends.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.proof.candidate import Candidate
from pwactl.search.hulls.contraction import Pieces
from pwactl.search.hulls.convex import Hull, pruned, support
from pwactl.search.hulls.envelope import ContractiveSet, envelope_mesh, with_best_inputs
from pwactl.search.hulls.growth import Growth, Specification
from pwactl.search.hulls.modes import Modes
from pwactl.search.hulls.pace import Pace
from pwactl.search.hulls.settings import HullSettings
from pwactl.search.inputs import admissible
from pwactl.search.problem import HalfSpaces, ScaledProblem
from pwactl.search.regulator import lqr
from pwactl.search.task import Task


class LevelSets:
    """Builds the sets for a ``task``, from the inside out."""

    def __init__(self, problem: ScaledProblem, task: Task, settings: HullSettings) -> None:
        self._problem, self._task, self._settings = problem, task, settings
        self._modes, self._regulator = Modes(problem), lqr(problem)
        self._pole = self._regulator.slowest
        self._frequency = np.linalg.eigvals(self._modes.a[0]).imag.max()  # of the open loop
        self._demand = settings.demand_margin * (task.decay_rate or 0) / problem.scaling.rate
        # x = w @ this has x' P x = |w|^2, for the LQR's P.
        self._to_ellipsoid = np.linalg.inv(np.linalg.cholesky(self._regulator.cost))
        self._sets: list[ContractiveSet] = []
        # Bisection sets the size of a curved plant's mesh, so a trial would foretell nothing.
        finish = partial(with_best_inputs, task) if problem.dynamics.is_affine else None
        self._pace = Pace(task, settings.seconds_per_facet, finish)

    def build(self) -> list[ContractiveSet]:
        """The sets, innermost first. There may be none. Ctrl-C gives those that there are."""
        if self._pole and self._modes.state_limits[1].min() > 0:
            with self._task.stopping_on_interrupt():
                outer_rate = self._settings.outer_rate * (self._problem.n + 1) * self._pole
                if self._frequency > self._settings.least_damping * self._pole:
                    self._add(self._polygon(max(outer_rate, self._demand), rival=None))
                    if self._sets:
                        return self._sets
                self._add_inner_sets()
                if not self._problem.dynamics.is_affine:
                    self._add_layers()
                elif outer_rate > self._demand:
                    self._add_outer_set(outer_rate)
                elif self._sets:
                    self._add_shells()
        return self._sets

    def _add_inner_sets(self) -> None:
        settings = self._settings
        in_poles = settings.inner_rates[min(self._problem.n, len(settings.inner_rates)) - 1]
        rates = {max(self._pole * one, self._demand) for one in in_poles}
        core_rate = max(self._pole * settings.core_rate, self._demand)
        for rate in sorted({*rates, core_rate}, reverse=True):
            if rate in rates or not self._sets:
                self._add(self._grown(self._specification(rate, settings.inner_effort)))

    def _add_outer_set(self, rate: float) -> None:
        wanted, settings = self._specification(rate, 1, self._required_states()), self._settings
        is_lightly_damped = self._frequency > settings.light_damping * self._pole
        found = None
        if is_lightly_damped and self._problem.n < 4:  # More states cannot afford a round seed.
            found = self._grown(wanted, self._seed(settings.large_seed, random_points=100))
        found = found or self._grown(wanted)
        if is_lightly_damped:
            found = self._polygon(rate, found) or found
        self._add(found)

    def _polygon(self, rate: float, rival: ContractiveSet | None) -> ContractiveSet | None:
        """The largest valid polygon in a planar LQR's ellipse, if it is larger than its ``rival``.

        With very little damping no trajectory can afford steps that are short enough. A polygon
        with N corners loses the rate ``frequency * pi / N``, and needs no trajectories.
        """
        modes, settings = self._modes, self._settings
        count = int(settings.polygon_corners * self._frequency / self._pole)
        if self._problem.n != 2 or count > settings.most_corners * self._task.effort:
            return None
        angles, ring = np.linspace(0, 2 * np.pi, count, endpoint=False), np.arange(count)
        corners = np.c_[np.cos(angles), np.sin(angles)] @ self._to_ellipsoid
        corners /= (support(corners, modes.state_limits[0]) / modes.state_limits[1]).max()
        sides = np.c_[ring, np.roll(ring, 1)]
        area = np.abs(np.linalg.det(corners[sides])).sum()
        normals = np.linalg.solve(corners[sides], np.ones((count, 2, 1)))[..., 0]
        inner = support(normals, self._sets[-1].vertices).max() if self._sets else 0
        least = max(inner, np.sqrt(Hull(rival.vertices).size / area) if rival else settings.seed)
        size, every = 1.0, np.ones(count, bool)
        while size > least:
            pieces = Pieces(size * corners, sides, normals / size)
            if not len(pieces.slow_faces(modes, np.zeros((1, 2)), rate, (1,), every)):
                return ContractiveSet(pieces.points, rate)
            size *= settings.shrink
        return None

    def _add_layers(self) -> None:
        """A curved plant's outer sets: at each rate in turn, for as long as they grow well."""
        settings, required = self._settings, self._required_states()
        rates = {max(one * self._pole, self._demand) for one in settings.layer_rates}
        for rate in sorted(rates, reverse=True):
            gain = np.inf
            while 0 < len(self._sets) < settings.most_layers and gain > settings.layer_gain:
                found = self._grown(self._specification(rate, settings.inner_effort, required))
                if (gain := self._gain(found)) > settings.least_layer_gain:
                    self._add(found)

    def _add_shells(self) -> None:
        """Sets that each contract toward the last, so that V falls at the demanded rate.

        Across a shell V falls from v to ``v / ratio`` or less. So if the shell contracts at the
        rate r, V falls at ``r (1 - 1 / ratio) v`` or faster.
        """
        settings = self._settings
        rate = self._demand / (1 - 1 / settings.level_ratio)
        wanted = self._specification(rate, settings.shell_effort, self._required_states())
        wanted = replace(wanted, spare_rate=settings.spare_shell_rate * rate)
        for _ in range(settings.most_shells):
            found = self._grown(replace(wanted, centres=settings.shrink * self._sets[-1].vertices))
            if self._gain(found) < settings.shell_gain:
                return
            self._add(found)

    def _gain(self, outer: ContractiveSet | None) -> float:
        """The part by which its volume exceeds that of the last set."""
        return Hull(outer.vertices).size / Hull(self._sets[-1].vertices).size - 1 if outer else 0

    def _add(self, outer: ContractiveSet | None) -> None:
        if outer is not None:
            self._sets = self._inside(outer)

    def _inside(self, outer: ContractiveSet) -> list[ContractiveSet]:
        """The sets so far, shrunk to leave a gap, and then ``outer``."""
        shrink = self._settings.shrink
        return [*(replace(one, vertices=shrink * one.vertices) for one in self._sets), outer]

    def _grown(self, wanted: Specification, seed: Floats | None = None) -> ContractiveSet | None:
        """A set around the last one and a ``seed``. None if there is no time, or none that fast.

        The points of a seed are not valid, so the set counts only once they lie inside it.
        """
        settings = self._settings
        if seed is None:
            seed = np.zeros((0, self._problem.n)) if self._sets else self._seed(settings.seed)
        start = np.concatenate([*(one.vertices for one in self._sets[-1:]), seed])
        growth = Growth(self._modes, replace(wanted, seed=seed), start, settings)
        hull, idle = growth.hull, 0
        self._pace.begin_set()
        if not self._pace.affords(self._work(hull)):
            return None
        with self._task.stopping_on_interrupt():  # The hull is valid after every round.
            for count, grown in enumerate(islice(growth, settings.most_rounds), start=1):
                if not self._has_time_for(grown, wanted):
                    if count == 1:
                        return None
                    break
                gain, hull = grown.size / hull.size - 1, grown
                misses_a_state = bool((hull.gauge(wanted.required) > 1).any())
                least = settings.least_progress / 10 if misses_a_state else wanted.tolerance / 2
                idle = 0 if gain > least else idle + 1
                facets = wanted.facets * (1 + settings.facets_for_gain * gain + misses_a_state)
                is_full = len(hull.facets) > facets and count >= settings.least_rounds
                is_full |= self._work(hull) > wanted.work
                if idle == settings.idle_rounds or is_full:
                    break
        if hull.gauge(seed).max(initial=0) > 1 - 1e-6:
            return None
        return _set_of(hull, wanted)

    def _work(self, hull: Hull) -> float:
        """What the hull will cost as a mesh, in uncut facets of a plant with one input."""
        states = self._problem.scaling.unscale_states(hull.points)
        count = float(len(hull.facets))
        for normal, offset in self._problem.system.surfaces:
            beyond = (states @ normal > offset)[hull.facets]
            crossed = np.count_nonzero(beyond.any(axis=1) & ~beyond.all(axis=1))
            count += (self._problem.n + 1) * crossed  # about the pieces that a cut adds
        return count * max(self._problem.m, 1) ** 2  # as the search for the best inputs

    def _has_time_for(self, hull: Hull, wanted: Specification) -> bool:
        """Whether a design with this outer set can be made and proven within the time limit."""

        def meshed() -> Candidate:
            sets = self._inside(_set_of(hull, wanted))
            return envelope_mesh(self._problem, sets, self._settings)

        return self._pace.affords(self._work(hull), meshed)

    def _required_states(self) -> Floats | None:
        if (states := self._task.must_contain) is None:
            return None
        return (1 + self._settings.state_margin) * self._problem.scaling.scale_states(states)

    def _specification(
        self, rate: float, part_of_effort: float, required: Floats | None = None
    ) -> Specification:
        """A set that contracts toward the set point at ``rate``."""
        settings, n, effort = self._settings, self._problem.n, part_of_effort * self._task.effort
        usual_steps = int(np.clip(settings.steps / (n + 1) * effort**0.5, 4, settings.steps))
        horizons, steps = self._horizons(rate, effort, usual_steps)
        inputs = self._modes.input_limits
        trajectories = settings.trajectories * n**2 * effort**0.3
        is_linear = self._problem.dynamics.is_affine and len(self._modes.numbers) == 1
        most_facets = settings.most_linear_facets if is_linear else settings.most_facets
        facets = min(settings.plane_facets * settings.facet_growth ** (n - 2), most_facets)
        return Specification(
            rate,
            centres=np.zeros((1, n)),
            spare_rate=settings.spare_rate * rate,
            horizons=horizons,
            steps=steps,
            stretch=settings.stretch,
            # The first hull has 2 n vertices, and a round should try at least that many facets.
            trajectories=int(max(trajectories, 2 * n + 4)),
            tolerance=min(settings.tolerance * n**2 / effort, settings.coarsest),
            facets=max(facets * effort, settings.facets_per_step * (steps[-1] - usual_steps)),
            work=settings.most_work * effort,
            required=np.zeros((0, n)) if required is None else required,
            state_limits=self._state_limits(),
            input_limits=replace(inputs, bounds=settings.input_use * inputs.bounds),
            inner=settings.shrink * self._sets[-1].vertices if self._sets else np.zeros((0, n)),
            seed=np.zeros((0, n)),
        )

    def _state_limits(self) -> HalfSpaces:
        """The plant's, and for each curved state a step beyond the last set."""
        normals, room = self._modes.state_limits
        if not self._modes.curved.any():
            return normals, room
        axes = np.eye(self._problem.n)[self._modes.curved]
        axes = np.r_[axes, -axes]
        last = self._sets[-1].vertices if self._sets else self._seed(1e-3, random_points=20)
        return np.r_[normals, axes], np.r_[room, self._step(last) * support(last, axes)]

    def _step(self, points: Floats) -> float:
        """The factor s up to which f is nearly straight from most of ``points`` x to s x.

        The inputs at the ends are the LQR's. The error at the middle is measured as a rate.
        """
        modes, settings, hull = self._modes, self._settings, Hull(points)
        home, step = np.full((3, len(points)), modes.numbers[0]), settings.least_step
        for trial in np.geomspace(step, 1e4, 100):
            x = np.array([points, trial * points])
            u = np.array(
                [admissible(end @ self._regulator.gain.T, modes.input_limits.at(end)) for end in x]
            )
            x, u = (np.r_[ends, [ends.mean(axis=0)]] for ends in (x, u))
            near, far, middle = modes.dynamics.velocity(x, u, home)
            errors = hull.gauge(middle - (near + far) / 2) / ((1 + trial) / 2)
            if not np.quantile(errors, 0.9) < settings.chord_error * self._pole:
                break
            step = trial
        return step

    def _horizons(self, rate: float, effort: float, usual_steps: int) -> tuple[Floats, Indices]:
        """Durations about a factor e apart, across the plant's time scales, and the steps of each.

        An Euler step of length t adds ``frequency^2 t / 2`` to the growth rate of an oscillation.
        For that to be a quarter of the pole, a unit of time needs ``2 frequency^2 / pole`` steps.
        """
        modes, settings = self._modes, self._settings
        poles = np.linalg.eigvals([self._regulator.loop, *modes.a])
        shortest = settings.shortest_horizon / max(np.abs(poles).max(), rate)
        longest = settings.longest_horizon / max(self._pole, self._demand)
        steps_per_time = 2 * self._frequency**2 / self._pole
        most_steps = settings.most_steps / max(self._problem.n - 1, 1) ** 3 * min(effort, 1)
        if most_steps > usual_steps and steps_per_time * longest > most_steps:
            longest = max(most_steps / steps_per_time, 4 * shortest)
        horizons = np.geomspace(shortest, longest, 2 + int(np.log(longest / shortest)))
        steps = np.clip(horizons * steps_per_time, usual_steps, max(most_steps, usual_steps))
        return horizons, steps.astype(np.intp)

    def _seed(self, size: float, random_points: int = 0) -> Floats:
        """Points on the LQR's ellipsoid: the ends of n axes, and ``random_points`` for each state.

        At ``size`` 1 the ellipsoid touches a limit or a border of the set point's mode.
        """
        modes, n, gain = self._modes, self._problem.n, self._regulator.gain
        borders, gaps = modes.regions[0]
        rows = np.r_[modes.state_limits[0], borders, modes.input_limits.under(gain)]
        room = np.r_[modes.state_limits[1], gaps, modes.input_limits.bounds]
        clear = room > 1e-9  # No ellipsoid keeps a limit that the set point is on.
        load = (np.linalg.norm(rows[clear] @ self._to_ellipsoid.T, axis=1) / room[clear]).max()
        others = np.random.default_rng(0).normal(size=(random_points * n, n))
        sphere = np.r_[np.eye(n), -np.eye(n), others / np.linalg.norm(others, axis=1)[:, None]]
        return size / load * sphere @ self._to_ellipsoid


def _set_of(hull: Hull, wanted: Specification) -> ContractiveSet:
    tolerance = wanted.overshoot(horizon=0).min()  # that of the shortest step of all
    return ContractiveSet(pruned(hull.points[hull.corners], tolerance), wanted.rate)
