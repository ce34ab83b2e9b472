"""What a simulation returns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, Mask, finite_array, frozen
from pwactl._atomic import PathLike
from pwactl._display import Displayable
from pwactl.errors import InputError
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use._tables import csv_text, data_frame, one_line, write_csv

if TYPE_CHECKING:
    from pwactl.plant.base import Plant
    from pwactl.plant.signals import Commands
    from pwactl.proof.base import Certificate
    from pwactl.use.simulation.filtering import Filtering
    from pwactl.use.simulation.response import StepResponse

Table = list[tuple[str, np.ndarray]]

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Displayable):
    """One simulated run, with a row for each of the integrator's own steps.

    Attributes:
        system: The plant that was simulated.
        certificate: The design's certificate, if it had one.
        times: From 0, ascending and uneven.
        states: The true state, without measurement noise.
        inputs: What the plant got, but for the loop's input error. While a run slides on a jump of
            the controller, it is the mean of the chattering input. Under sampling, it is the input
            held from that time on.
        modes: The mode. While a run slides, it is the mode that it came from.
        sliding: Whether the run slides along a switching surface of the plant.
        switch_times: When the mode changes, or sliding starts or ends.
        sample_time: None under continuous feedback.
        settling_time: From when the run stays within the settling tolerance, or in the target set
            if that takes its place. Infinite if it does not. Under a plant's commands, the
            tolerance is about the last one.
        effort: The integral of the squared distance from the set point's input, with each input
            in units of half its range.
        outcome: ``"settled"``, or ``"in_target"``; ``"at_rest"`` elsewhere, at
            ``rest_state``; ``"unsettled"``; ``"left_domain"``; ``"no_input"`` if the controller or
            the dynamics gave NaN; or ``"stalled"``. The last three end the run early.
        is_covered: Whether the certificate's claim holds for this run: it starts in the start
            region, or in the region if it does not wait for its first input, under the
            certificate's controller or behind its filter, and in its loop.
            For a tracker, that is its claim on the limits.
        commands: What the controller was asked for at each time, if anything. A tracker's are
            clipped to their ranges.
        filtering: What a safety filter did, if there was one.
        commanded: The states and outputs that were to follow ``commands``, if the plant states any.
        responses: How each of those answered the start, and each step of a command or a load.
        load_times: When a parameter or the disturbance stepped.
    """

    system: Plant
    certificate: Certificate | None
    times: Floats
    states: Floats
    inputs: Floats
    modes: Indices
    sliding: Mask
    switch_times: Floats
    sample_time: float | None
    settling_time: float
    effort: float
    outcome: str
    _velocities: Floats  # at the start and at the end of each step, (T - 1, 2, n)
    is_covered: bool = False
    commands: Floats | None = None
    filtering: Filtering | None = None
    commanded: Commands | None = None
    responses: tuple[StepResponse, ...] = ()
    load_times: tuple[float, ...] = ()
    _waits: bool = False  # for its first input

    @cached_property
    def errors(self) -> Floats | None:
        """Each ``commanded`` quantity less its command, at each time. None if there are none."""
        if self.commanded is None or self.commands is None:
            return None
        return frozen(self.commanded(self.states) - self.commands)

    @cached_property
    def lyapunov(self) -> Floats | None:
        """V at each time, NaN off the certificate's mesh. None without a certificate."""
        return frozen(self.certificate.lyapunov(self.states)) if self.certificate else None

    @cached_property
    def lyapunov_bound(self) -> Floats | None:
        """The bound on V at each time that the certificate proves from this start.

        It is for the certificate's own loop, and None if nothing is proven from there. A
        filter proves only that V stays below its level.
        """
        if not isinstance(certificate := self.certificate, ClosedLoopCertificate):
            return None
        region = certificate.start_region if self._waits else certificate.region
        if region is None or not region.contains(self.states[0]):
            return None
        # V may rise by the margin that the layers cost, which is the gap between the two levels.
        start = float(region.lyapunov(self.states[0])) + (certificate.level - region.level)
        wait = certificate.system.loop.delay * self._waits
        return frozen(certificate.shells.bound(start, np.maximum(self.times - wait, 0)))

    @cached_property
    def input_excess(self) -> float:
        """How far the input passed its limits, in units of half its range. 0 if it kept them."""
        states, inputs = self.states, self.inputs
        if self.sample_time:  # Each input is held until the next state.
            states, inputs = np.r_[states, states[1:]], np.r_[inputs, inputs[:-1]]
        excess = self.system.limits.input_excess(states, inputs)
        return float(excess.max(initial=0, where=excess > _ROUNDING))

    @property
    def keeps_limits(self) -> bool:
        """Whether the state stayed in the domain and the input within its limits."""
        return self.outcome != "left_domain" and not self.input_excess

    @property
    def rest_state(self) -> Floats | None:
        """Where the run came to rest without settling, if its outcome is ``"at_rest"``."""
        return self.states[-1] if self.outcome == "at_rest" else None

    def at(self, times: ArrayLike) -> Floats:
        """The state at each of ``times``, by cubic interpolation within the steps."""
        wanted = finite_array(times, "times")
        if ((wanted < 0) | (wanted > self.times[-1] * (1 + _ROUNDING))).any():
            raise InputError(f"times: the run lasts from 0 to {self.times[-1]:g}")
        return interpolate(self.times, self.states, self._velocities, wanted)

    def save(self, path: PathLike) -> None:
        """Write the time, states, inputs, V, any commands and a filter's work, as CSV."""
        write_csv(path, as_csv(self.columns()))

    def to_pandas(self) -> Any:
        """The columns of ``save`` and the mode, as a ``pandas.DataFrame``."""
        return data_frame([*self.columns(), ("mode", self.modes)])

    def columns(self) -> Table:
        """What ``save`` writes, as a heading and the values for each column."""
        system = self.system
        return [
            (f"t [{system.time_unit}]" if system.time_unit else "t", self.times),
            *zip(system.state_labels, self.states.T, strict=True),
            *zip(system.input_labels, self.inputs.T, strict=True),
            *([] if self.lyapunov is None else [("V", self.lyapunov)]),
            *self._command_columns(),
            *self._filter_columns(),
        ]

    def _command_columns(self) -> Table:
        """Each command, and its quantity if that is no state."""
        if self.commanded is None or self.commands is None:
            return []
        names, labels = self.commanded.names, signal_labels(self.system, self.commanded.names)
        outputs = zip(names, self.commanded(self.states).T, strict=True)
        return [
            *((name, values) for name, values in outputs if name not in self.system.state_names),
            *zip((f"commanded {label}" for label in labels), self.commands.T, strict=True),
        ]

    def _filter_columns(self) -> Table:
        """At each time, what the filter knew and was asked in its latest sample."""
        if (work := self.filtering) is None:
            return []
        latest = work.latest(self.times)
        groups = [("wanted", self.system.input_labels, work.wanted)]
        groups += [("correction of", self.system.input_labels, work.correction)]
        if self.system.loop.is_noisy:
            groups += [("estimated", self.system.state_labels, work.estimate)]
        return [
            (f"{word} {label}", column)
            for word, labels, values in groups
            for label, column in zip(labels, values[latest].T, strict=True)
        ]

    def __repr__(self) -> str:
        ending = self.outcome
        if self.outcome == "settled":
            ending = f"settled at t = {self.settling_time:.4g}"
        elif self.outcome == "in_target":
            ending = f"in the target set from t = {self.settling_time:.4g}"
        elif self.outcome == "at_rest":
            ending = f"came to rest at {named_state(self.system, self.states[-1])}"
        limits = ", input past its limits" if self.input_excess else ""
        limits += f", filtered {self.filtering.share:.0%} of the time" if self.filtering else ""
        return (
            f"<Trajectory: {len(self.times):,} points to t = {self.times[-1]:.4g}, "
            f"{ending}{limits}>"
        )


class Trajectories(Displayable, Sequence[Trajectory]):
    """The runs from a batch of starts, in their order.

    Args:
        runs: Runs of one plant.
    """

    def __init__(self, runs: Iterable[Trajectory]) -> None:
        self._runs = tuple(runs)
        if not self._runs:
            raise InputError("runs: expected at least one")
        self.system, self.certificate = self._runs[0].system, self._runs[0].certificate

    def __len__(self) -> int:
        return len(self._runs)

    def __getitem__(self, index: Any) -> Any:
        return Trajectories(self._runs[index]) if isinstance(index, slice) else self._runs[index]

    @property
    def settling_times(self) -> Floats:
        """Each run's settling time, infinite where it did not settle."""
        return np.array([run.settling_time for run in self._runs])

    @property
    def efforts(self) -> Floats:
        """Each run's effort."""
        return np.array([run.effort for run in self._runs])

    @property
    def keeps_limits(self) -> Mask:
        """Whether each run kept the limits on the state and the input."""
        return np.array([run.keeps_limits for run in self._runs])

    def save(self, path: PathLike) -> None:
        """Write every run to ``path`` as CSV, with the run's number in a first column."""
        write_csv(path, as_csv(self.columns()))

    def to_pandas(self) -> Any:
        """The columns of ``save`` and the mode, as a ``pandas.DataFrame``."""
        modes = np.concatenate([run.modes for run in self._runs])
        return data_frame([*self.columns(), ("mode", modes)])

    def columns(self) -> Table:
        """What ``save`` writes, as a heading and the values for each column."""
        numbers = np.arange(len(self)).repeat([len(run.times) for run in self._runs])
        columns = zip(*(run.columns() for run in self._runs), strict=True)
        return [("run", numbers)] + [
            (parts[0][0], np.concatenate([values for _, values in parts])) for parts in columns
        ]

    def __repr__(self) -> str:
        resting = sum(run.outcome == "at_rest" for run in self._runs)
        elsewhere = f"{resting:,} came to rest elsewhere, " if resting else ""
        has_target = any(run.outcome == "in_target" for run in self._runs)
        arrived = "reached the target set" if has_target else "settled"
        return (
            f"<Trajectories: {len(self):,} runs, {np.isfinite(self.settling_times).sum():,} "
            f"{arrived}, {elsewhere}{self.keeps_limits.sum():,} kept the limits>"
        )


def signal_labels(system: Plant, names: Iterable[str]) -> list[str]:
    """The ``names`` of states and outputs, with the unit of each that has one."""
    of_states = dict(zip(system.state_names, system.state_labels, strict=True))
    return [of_states.get(name, name) for name in names]


def named_state(system: Plant, state: Floats) -> str:
    """A state as ``x1 = 0.5, x2 = 0``. Less than 1e-6 of the domain's extent shows as 0."""
    values = np.where(np.abs(state) < 1e-6 * system.extent, 0, state)
    pairs = zip(system.state_names, values, strict=True)
    return one_line(", ".join(f"{name} = {value:.6g}" for name, value in pairs))


def as_csv(table: Table) -> str:
    """The text of a CSV file."""
    names, columns = zip(*table, strict=True)
    return csv_text(names, zip(*(column.tolist() for column in columns), strict=True))


def interpolate(times: Floats, states: Floats, velocities: Floats, wanted: Floats) -> Floats:
    """The cubic with the given states and ``velocities`` at the two ends of each step."""
    if len(times) == 1:
        return np.tile(states[0], (*wanted.shape, 1))
    step = (np.searchsorted(times, wanted, "right") - 1).clip(0, len(times) - 2)
    length = (times[step + 1] - times[step])[..., None]
    part, move = (wanted - times[step])[..., None] / length, states[step + 1] - states[step]
    leaving, arriving = (length * velocities[step, end] - move for end in (0, 1))
    return states[step] + part * (move + (1 - part) * ((1 - part) * leaving - part * arriving))
