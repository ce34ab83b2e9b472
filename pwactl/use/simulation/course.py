"""The course that a run's parameters and errors take, within the bounds that the plant states.

    x' = f(x, u + d, p),    u = k(x + n),

with the parameters p in their ranges, the input error d and the measurement error n. All three are
constant between the instants at which they are chosen anew.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.errors import InputError
from pwactl.plant.base import Plant, dynamics_of
from pwactl.plant.dynamics.protocol import box_corners
from pwactl.use.simulation.memory import Memory

if TYPE_CHECKING:
    from pwactl.geometry.cpa import CPAFunction
    from pwactl.use.simulation.laws import Law

CASES = ("nominal", "random", "worst")
# The worst case is chosen again once the state has moved this share of its distance from the set
# point. A choice at every step would chatter on a kink of V, in ever shorter steps.
_STALE_MOVE = 0.05
_LEAST_DISTANCE = 1e-3  # of the half-extent, so that a run that converges needs few choices


@dataclass(frozen=True)
class Noise:
    """Bounds on the errors of measured states (n,), and of sensors (p,). False if all are 0."""

    of_states: Floats
    of_sensors: Floats

    @classmethod
    def of(cls, plant: Plant, measures: bool) -> Noise:
        """Those of the plant's loop if it ``measures``, and otherwise 0."""
        of_sensors = np.empty(0) if plant.sensors is None else plant.sensors.errors
        return cls(plant.loop.measurement_error * measures, of_sensors * measures)

    def __bool__(self) -> bool:
        return bool(self.of_states.any() or self.of_sensors.any())


class Course:
    """The nominal course of ``count`` runs of ``plant``: nominal parameters, and no errors.

    Attributes:
        members: (count, q), each run's plant as in ``Dynamics.members``. None is the nominal one.
        measurement_error: (count, n).
        sensor_error: (count, p), of the readings, if the plant has p sensors.
        input_error: (count, m).
        has_errors: Whether those may be other than 0.
        disturbance: (count, n), what a load step adds to x'.
        memory: The states that the controller keeps, which these errors move too.
    """

    has_errors = False

    def __init__(self, plant: Plant, count: int) -> None:
        self.plant = plant
        self.members: Floats | None = None
        self.measurement_error = np.zeros((count, plant.n_states))
        self.sensor_error = np.zeros((count, len(plant.sensors or ())))
        self.input_error = np.zeros((count, plant.n_inputs))
        self.disturbance = np.zeros((count, plant.n_states))
        self.memory = Memory(plant, count)
        self._fixed: dict[int, Floats] = {}  # by their columns in a member

    def fix(self, name: str, values: Floats) -> None:
        """From now on, the parameter ``name``, which has a range, has these ``values`` (count,)."""
        if self.members is None:
            self.members = np.tile(_nominal_member(self.plant), (len(values), 1))
        column = list(self.plant.ranges).index(name)
        self.members[:, column] = self._fixed[column] = values

    def velocity(self, runs: Indices, states: Floats, inputs: Floats, modes: Indices) -> Floats:
        """x' of each of ``runs``, when the controller asks for ``inputs``."""
        return self._velocity(runs, states, inputs + self.input_error[runs], modes)

    def choose_measurement_error(self, runs: Indices, states: Floats, law: Law | None) -> None:
        """Choose n, now that ``states`` are to be measured. A controller with memory has no law."""

    def choose_plant(self, runs: Indices, states: Floats, law: Law) -> None:
        """Choose p and d, for the input that ``law`` gives."""

    def is_stale(self, runs: Indices, states: Floats) -> Mask:
        """Which of ``runs`` need new choices, though no sample is due."""
        return np.zeros(len(runs), bool)

    def _velocity(self, runs: Indices, states: Floats, received: Floats, modes: Indices) -> Floats:
        if self.members is None:
            return self.plant.velocity(states, received, modes)
        return dynamics_of(self.plant).velocity_of(self.members[runs], states, received, modes)


class RandomCourse(Course):
    """Each run draws its parameters once, and its errors at each sample, all uniformly.

    Under continuous feedback errors are drawn once.
    """

    def __init__(self, plant: Plant, count: int, noise: Noise, seed: int) -> None:
        super().__init__(plant, count)
        self.has_errors = bool(noise or plant.loop.input_error.any())
        self._noise, self._random = noise, np.random.default_rng(seed)
        if (extremes := _extreme_members(plant)) is not None:
            ends = np.reshape([(one.lower, one.upper) for one in plant.ranges.values()], (-1, 2))
            values = self._random.uniform(ends[:, 0], ends[:, 1], (count, len(ends)))
            values = np.pad(values, [(0, 0), (0, len(plant.sums.errors))])
            models = extremes.shape[1] - values.shape[1]
            self.members = np.hstack([values, self._random.dirichlet(np.ones(models), count)])

    def choose_measurement_error(self, runs: Indices, states: Floats, law: Law | None) -> None:
        self.measurement_error[runs] = self._within(self._noise.of_states, len(runs))
        self.sensor_error[runs] = self._within(self._noise.of_sensors, len(runs))

    def choose_plant(self, runs: Indices, states: Floats, law: Law) -> None:
        self.input_error[runs] = self._within(self.plant.loop.input_error, len(runs))

    def _within(self, bounds: Floats, count: int) -> Floats:
        return self._random.uniform(-bounds, bounds, (count, len(bounds)))


class WorstCourse(Course):
    """Chooses n, then p, then d, each at the corner of its bounds that raises V fastest.

    That looks only at the present, so a course that plans ahead may do more harm. Where there is
    no ``lyapunov``, it raises the distance from the set point, in units of the domain's extent.

    A controller with memory cannot be asked what it would do under each n. It gets the n that
    makes V look least, so that it answers too little. So does any that reads sensors.
    """

    def __init__(
        self, plant: Plant, count: int, noise: Noise, lyapunov: CPAFunction | None
    ) -> None:
        super().__init__(plant, count)
        self._lyapunov, self._cells = lyapunov, np.full(count, -1)
        self._chosen_at = np.full((count, plant.n_states), np.inf)
        self._noises, self._sensor_bounds = _corners(noise.of_states), noise.of_sensors
        self._input_errors = _corners(plant.loop.input_error)
        self.has_errors = bool(noise or plant.loop.input_error.any())
        self._extremes = _extreme_members(plant)
        if self._extremes is not None:
            self.members = np.tile(self._extremes.mean(axis=0), (count, 1))

    def choose_measurement_error(self, runs: Indices, states: Floats, law: Law | None) -> None:
        if self.plant.sensors is not None:
            rising = self.plant.sensors(self._uphill(runs, states) * self.plant.extent**2)
            self.sensor_error[runs] = np.where(rising > 0, -1, 1) * self._sensor_bounds
        if (corners := len(self._noises)) == 1:
            return
        uphill = self._uphill(runs, states)
        if law is None:
            self.measurement_error[runs] = self._noises[(uphill @ self._noises.T).argmin(axis=1)]
            return
        measured = (states[:, None] + self._noises).reshape(-1, states.shape[1])
        inputs = law(measured, runs.repeat(corners)).reshape(len(runs), corners, -1)
        velocities = self._for_each_input(runs, states, inputs + self.input_error[runs, None])
        velocities = velocities + self.memory.drift(self._noises)
        self.measurement_error[runs] = self._noises[_steepest(uphill, velocities)]

    def choose_plant(self, runs: Indices, states: Floats, law: Law) -> None:
        self._chosen_at[runs] = states
        inputs = law(states + self.measurement_error[runs], runs)[:, None]  # (k, 1, m)
        uphill = self._uphill(runs, states)
        if self._extremes is not None and self.members is not None:
            received, modes = inputs + self.input_error[runs, None], self.plant.mode_at(states)
            choices = np.tile(self._extremes, (len(runs), 1, 1))
            for column, values in self._fixed.items():
                choices[..., column] = values[runs, None]
            velocities = dynamics_of(self.plant).velocity_of(
                choices, states[:, None], received, modes[:, None]
            )
            self.members[runs] = choices[np.arange(len(runs)), _steepest(uphill, velocities)]
        if len(self._input_errors) > 1:
            velocities = self._for_each_input(runs, states, inputs + self._input_errors)
            self.input_error[runs] = self._input_errors[_steepest(uphill, velocities)]

    def is_stale(self, runs: Indices, states: Floats) -> Mask:
        half = self.plant.extent / 2
        move = np.abs((states - self._chosen_at[runs]) / half).max(axis=1)
        distance = np.abs((states - self.plant.set_point) / half).max(axis=1)
        return move > _STALE_MOVE * np.maximum(distance, _LEAST_DISTANCE)

    def _for_each_input(self, runs: Indices, states: Floats, received: Floats) -> Floats:
        """The velocities, (k, c, n), under c choices of the input, (k, c, m)."""
        count, choices, m = received.shape
        rows, modes = np.arange(count).repeat(choices), self.plant.mode_at(states)
        flat = self._velocity(runs[rows], states[rows], received.reshape(-1, m), modes[rows])
        return flat.reshape(count, choices, -1)

    def _uphill(self, runs: Indices, states: Floats) -> Floats:
        """The gradient, (k, n), of what is to be raised."""
        outward = (states - self.plant.set_point) / self.plant.extent**2
        if self._lyapunov is None:
            return outward
        cells = self._cells[runs] = self._lyapunov.mesh.locate(states, hint=self._cells[runs])[0]
        return np.where(cells[:, None] >= 0, self._lyapunov.gradients[cells], outward)


def as_course(
    case: str,
    plant: Plant,
    count: int,
    seed: int,
    lyapunov: CPAFunction | None,
    *,
    measures: bool = True,
) -> Course:
    """The course that ``case`` names. Unless it ``measures``, it has no measurement error."""
    if not isinstance(case, str) or case not in CASES:
        raise InputError(f"case: expected 'nominal', 'random' or 'worst', got {case!r:.60}")
    noise = Noise.of(plant, measures and plant.n_inputs > 0)
    has_errors = noise or plant.loop.input_error.any()
    if case == "nominal" or (not has_errors and _extreme_members(plant) is None):
        return Course(plant, count)
    if case == "random":
        return RandomCourse(plant, count, noise, seed)
    return WorstCourse(plant, count, noise, lyapunov)


def _extreme_members(plant: Plant) -> Floats | None:
    """The corners of the plant's ranges and models, (M, q), or None if it has one model."""
    if not plant.uncertainties:
        return None
    try:
        members = dynamics_of(plant).members
    except InputError:
        raise InputError(
            f"case: the parameters cannot be varied in the Python methods of {type(plant).__name__}"
            ". Give case='nominal'"
        ) from None
    # A run computes the controller's sums, so the errors that stand for them in the proof are 0.
    of_sums = members[:, len(plant.ranges) :][:, : len(plant.sums.errors)]
    members = members[(of_sums == of_sums[0]).all(axis=1)]
    members[:, len(plant.ranges) :][:, : of_sums.shape[1]] = 0
    return members


def _nominal_member(plant: Plant) -> Floats:
    """(q,): the nominal parameters, and the mean of any models."""
    extremes = _extreme_members(plant)
    assert extremes is not None
    member = extremes.mean(axis=0)
    member[: len(plant.ranges)] = [one.nominal for one in plant.ranges.values()]
    return member


def _corners(bounds: Floats) -> Floats:
    """The distinct corners of the box from ``-bounds`` to ``bounds``, as rows."""
    return np.where(box_corners(bounds > 0), bounds, -bounds)


def _steepest(gradients: Floats, velocities: Floats) -> Indices:
    """For each gradient, (k, n), which of its ``velocities``, (k, c, n), climbs fastest."""
    return np.einsum("kn,kcn->kc", gradients, velocities).argmax(axis=1)
