"""Test runs for C with a memory: a reset and a few steps, and the range of each step's inputs.

Python does each run many times, with its numbers moved by more than the C's rounding moves them.
The spread of its answers gives the range. A run is left out if that may change a status.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.control.controller import Controller, Sample
from pwactl.control.safety_filter import SafetyFilter
from pwactl.control.tracker import Tracker
from pwactl.errors import InputError
from pwactl.proof.tracker import TrackerCertificate
from pwactl.use.c_export.kept import sent_states
from pwactl.use.c_export.source import Arrays

if TYPE_CHECKING:
    from pwactl.use.c_export.filter import FilterSections

_TRIED, _MOST_RUNS, _STEPS = 96, 32, 3
_COPIES = 16  # of each run
_NUDGE = 64  # roundings, which is more than a lookup shifts its argument by
_CLEAR = 1e-3  # of a level: nearer to it than this, rounding may change the status
_INSIDE, _OUTSIDE, _UNSURE = 0, 1, -1


class Reference:
    """What the C does in a batch of runs from ``starts``, by a ``controller`` in Python.

    Args:
        code: The filter's C.
        controller: Its ``SafetyFilter``, or a controller that ends in one.
        filter_memory: From the controller's memories to the filter's.
    """

    def __init__(
        self,
        code: FilterSections,
        starts: Floats,
        controller: Controller | None = None,
        filter_memory: Callable[[Any], Any] = lambda memories: memories,
    ) -> None:
        self._code, self._controller = code, controller or SafetyFilter(code.certificate)
        self._memories, self._filter_memory = self._controller.reset_batch(starts), filter_memory
        self._kept_values = starts.copy()

    @property
    def states(self) -> Floats:
        """(k, n): as the last step measured or estimated them."""
        return self._filter_memory(self._memories)["state"]

    def step(self, readings: Floats, commands: Floats) -> Floats:
        """u, (k, m), for finite arguments."""
        system, sums = self._code.system, self._kept_values
        n, kept, period = system.n_states, system.kept, system.loop.sample_time
        if system.sensors is None:
            measured = sums.copy()
            measured[:, ~kept.is_kept] = readings
        else:
            measured = np.c_[readings, sums[:, kept.is_kept]]
        if self._code.aims_commands:
            commands = self._rates_for(commands)
        sample = Sample(measured, period=period, command=commands)
        inputs, self._memories = self._controller.step_batch(self._memories, sample)

        point = np.c_[sums, inputs]
        errors = (self.states - system.set_point) @ kept.rates[kept.integrals, :n].T
        point[:, kept.integrals] += period * errors
        for state, source in kept.commands.items():
            point[:, state] += period * point[:, source]
        self._kept_values = point[:, :n].clip(*system.domain.bounds)
        return self._kept_values[:, sent_states(system)] if kept.commands else inputs

    def _rates_for(self, commands: Floats) -> Floats:
        """The inputs that would take the actuator's commands to these in one sample."""
        system = self._code.system
        aim, sent = np.c_[self._kept_values, commands], sent_states(system)
        aim[:, sent] = commands.clip(*system.limits.box[:, sent])
        for state, source in sorted(system.kept.commands.items()):
            aim[:, source] = (aim[:, state] - self._kept_values[:, state]) / system.loop.sample_time
        return aim[:, system.n_states :]


def filter_runs(code: FilterSections) -> Arrays:
    """The arrays of a filter's test file."""
    return check_runs(code, _input_ends(code), lambda starts: Reference(code, starts))


def tracker_runs(code: FilterSections, certificate: TrackerCertificate) -> Arrays:
    """The arrays of the test file of a tracker, in front of that ``code``."""
    commands, tracker = certificate.system.commands, Tracker(certificate)
    ends = np.array([commands.lower, commands.upper])
    return check_runs(code, ends, lambda starts: Reference(code, starts, tracker))


def check_runs(
    code: FilterSections, command_ends: Floats, reference: Callable[[Floats], Reference]
) -> Arrays:
    """The arrays of a test file, for commands between ``command_ends`` (2, c) and a little beyond.

    ``reference`` starts a batch of runs in Python.
    """
    system, precision, random = code.system, code.precision, np.random.default_rng(0)
    starts = _starts(code, random).astype(precision.dtype)
    sensors = np.eye(system.n_states)[~system.kept.is_kept]
    sensors = sensors if system.sensors is None else system.sensors.matrix
    readings = (starts @ sensors.T).astype(precision.dtype)[:, None].repeat(_STEPS, axis=1)
    shares = random.uniform(-0.2, 1.2, (_TRIED, _STEPS, command_ends.shape[1]))
    commands = (command_ends[0] + shares * np.ptp(command_ends, axis=0)).astype(precision.dtype)

    def nudged(values: np.ndarray, sizes: Floats) -> Floats:
        copies = np.tile(values, (_COPIES, 1))
        return copies + _NUDGE * precision.roundoff * sizes * random.choice([-1, 1], copies.shape)

    sizes = system.limits.reach[: system.n_states] + system.extent
    runs = reference(first := nudged(starts, sizes))
    statuses, inputs = [_start_statuses(code, first)], []
    for step in range(_STEPS):
        y = nudged(readings[:, step], np.abs(sensors) @ sizes)
        inputs.append(runs.step(y, nudged(commands[:, step], np.abs(command_ends).max(axis=0))))
        statuses.append(_step_statuses(code, runs.states))
    status = np.stack(statuses, axis=1).reshape(_COPIES, _TRIED, -1)
    u = np.stack(inputs, axis=1).reshape(_COPIES, _TRIED, _STEPS, -1)

    is_sure = np.all((status == status[0]) & (status != _UNSURE), axis=(0, 2))
    if not len(kept := np.flatnonzero(is_sure)[:_MOST_RUNS]):
        raise InputError(f"precision: in a {precision.name}, rounding decides every test run")
    spread = np.ptp(u, axis=0) + _NUDGE * precision.epsilon * np.abs(_input_ends(code)).max(axis=0)
    return {
        "test_starts": starts[kept],
        "test_readings": readings[kept],
        "test_commands": commands[kept],
        "test_statuses": status[0, kept].astype(np.uint8),
        "test_least": precision.rounded((u.min(axis=0) - spread)[kept]),
        "test_greatest": precision.rounded((u.max(axis=0) + spread)[kept]),
    }


def _input_ends(code: FilterSections) -> Floats:
    """(2, m): the least and the greatest u."""
    limits, sent = code.system.limits, sent_states(code.system)
    return limits.box[:, sent] if sent else limits.input_bounds


def _starts(code: FilterSections, random: np.random.Generator) -> Floats:
    """States in random simplices. Most of those lie near the border, where the filter acts."""
    mesh = code.certificate.mesh
    weights = random.dirichlet(np.ones(mesh.dimension + 1), _TRIED)
    states = np.einsum("kj,kjn->kn", weights, mesh.vertices[random.choice(mesh.simplices, _TRIED)])
    states[::4] = code.certificate.region.sample(len(states[::4]))
    return states


def _start_statuses(code: FilterSections, states: Floats) -> Indices:
    region = code.certificate.measured_start_region
    if region is None:
        return np.full(len(states), _OUTSIDE)
    is_near = np.abs(region.lyapunov(states) / region.level - 1) < _CLEAR
    return np.where(is_near, _UNSURE, np.where(region.contains(states), _INSIDE, _OUTSIDE))


def _step_statuses(code: FilterSections, states: Floats) -> Indices:
    """Beyond the collar nothing is proven, so no answer is tested there."""
    table = code.covered.table
    values = code.certificate.lyapunov(states)
    is_inside = values < (1 - _CLEAR) * table.level
    in_collar = ((1 + _CLEAR) * table.level < values) & (values < (1 - _CLEAR) * table.outer_level)
    return np.where(is_inside, _INSIDE, np.where(in_collar, _OUTSIDE, _UNSURE))
