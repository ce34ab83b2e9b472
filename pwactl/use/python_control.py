"""Plants and controllers as python-control's input/output systems."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Collection
from math import nan
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array, positive_number
from pwactl.control.choice import ControllerLike, require_sample_time
from pwactl.control.controller import Controller, Sample, checked_inputs
from pwactl.control.of_design import (
    controller_of,
    measured_names,
    plant_as_read,
    split_design,
    stated_commands,
)
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.plant.fixed_step import FixedStep
from pwactl.proof.base import Certificate
from pwactl.use.io_memory import flattened, restored

# What python-control reads in a signal's name: system.signal, -negated and a range[0:2].
_SYNTAX = re.compile(r"\.|^-|:(?=\d*\]$)")
_SUBSTEPS = 8  # in a sample, each of second order, and exact where the plant is as at its set point


def plant_io_system(
    design: Certificate | Plant, *, sample_time: float | None = None, name: str = "plant"
) -> Any:
    """The plant as a ``control.NonlinearIOSystem`` of its states, and outputs in its loop.

    It is the nominal plant, with no delay or errors. One that states any gets a warning.

    Args:
        design: A plant, or a certificate for its plant. The signals take the plant's names.
        sample_time: Makes it a discrete-time system, whose input is held in each sample. Only such
            a plant joins a controller with memory, as a tracker is.
        name: The system's name, which must differ from the others' in an interconnection. One
            that a signal has too gets an underscore at its end.
    """
    _, plant = split_design(design)
    if not plant.is_exact:
        warnings.warn(
            "design: python-control gets the nominal plant, without its ranges and its loop. "
            "simulate runs those. Pass plant.nominal() if the nominal plant is what you want",
            stacklevel=2,
        )
    signal = _signal_names(plant)
    period = 0 if sample_time is None else positive_number(sample_time, "sample_time")
    in_the_loop = *measured_names(plant), *plant.commands.names
    shown = [one for one in plant.outputs if one in in_the_loop]
    states, inputs = (
        [signal[one] for one in own] for own in (plant.state_names, plant.input_names)
    )
    outputs, name = states + [signal[one] for one in shown], _system_name(name, signal.values())
    following = _held(plant, period) if period else plant.velocity

    def update(time: float, state: Floats, control: Floats, parameters: Any) -> Floats:
        return following(state, control)

    def output(time: float, state: Floats, control: Floats, parameters: Any) -> Floats:
        return np.r_[state, [plant.outputs[one] @ state for one in shown]]

    return _control().nlsys(
        update, output, inputs=inputs, states=states, outputs=outputs, name=name, dt=period
    )


def _held(plant: Plant, period: float) -> Callable[[Floats, Floats], Floats]:
    """From a state and an input that is held for one ``period`` to the next state."""
    linear, _ = plant.jacobians(plant.set_point, plant.set_input)
    step = FixedStep(period / _SUBSTEPS, plant.n_states, np.where(np.isfinite(linear), linear, 0))

    def following(state: Floats, control: Floats) -> Floats:
        for _ in range(_SUBSTEPS):
            state = step(lambda x: plant.velocity(x, control), state)
        return state

    return following


def controller_io_system(
    design: Certificate | Plant,
    *,
    controller: ControllerLike | None = None,
    sample_time: float | None = None,
    start: ArrayLike | None = None,
    name: str = "controller",
) -> Any:
    """The controller as a ``control.NonlinearIOSystem``, from states or sensors to inputs.

    A static controller is the bare function of the state. One with memory is a discrete-time system
    whose state is that memory, which must be a number or an array. Its initial state is for the
    caller to give, from ``controller.reset``, and so is any delay. A tracker, or a filter with
    memory, resets itself from an initial state of zeros.

    Args:
        design: A certificate, or a plant with ``controller``. The signals take the plant's names,
            so ``control.interconnect`` joins them to those of ``plant_io_system``. A tracker also
            takes its commands, named as ``angle_command`` is for ``angle``, and a filter with no
            controller takes the wanted inputs likewise.
        controller: A ``Controller`` or a function of the state, in place of the certificate's, or
            behind its filter.
        sample_time: The system's ``dt``. By default a controller with memory has the loop's, and a
            static one has none, so that it joins a system of either kind.
        start: The plant's first state, with which it resets itself. By default it is the
            first one measured, or the set point if the loop has sensors.
        name: The system's name, as for ``plant_io_system``.
    """
    _, plant = split_design(design)
    if not plant.n_inputs:
        raise InputError("the plant has no input, so it has no controller")
    chosen = controller_of(design, controller)
    assert chosen is not None
    plant = plant_as_read(chosen, plant)
    period = None if sample_time is None else positive_number(sample_time, "sample_time")
    signal = _signal_names(plant)
    reads, inputs = (
        [signal[one] for one in names] for names in (measured_names(plant), plant.input_names)
    )
    reads += [
        _unlike(f"{signal[one]}_command", signal.values())
        for one in stated_commands(chosen, plant) or ()
    ]
    labels = {
        "inputs": reads,
        "outputs": inputs,
        "name": _system_name(name, [*signal.values(), *reads]),
    }
    if chosen.is_static:
        return _static_system(chosen, plant, period, labels)
    period = period or plant.loop.sample_time
    require_sample_time(chosen, period)
    return _discrete_system(chosen, plant, period, _checked_start(start, plant), labels)


def _checked_start(start: ArrayLike | None, plant: Plant) -> Floats | None:
    """None stands for the first measured state."""
    if start is None:
        return None if plant.sensors is None else plant.set_point
    if (state := finite_array(start, "start").ravel()).size != plant.n_states:
        raise InputError(f"start: expected {plant.n_states} number(s), got {state.size}")
    return state


def _static_system(
    controller: Controller, plant: Plant, period: float | None, labels: dict[str, Any]
) -> Any:
    memories = controller.reset_batch(plant.set_point[None])

    def output(time: float, _: Floats, signals: Floats, parameters: Any) -> Floats:
        inputs, memories[:] = controller.step_batch(memories, _sample(signals, plant))
        return _output(inputs, signals, plant)

    return _control().nlsys(None, output, dt=period, **labels)


def _discrete_system(
    controller: Controller,
    plant: Plant,
    period: float,
    start: Floats | None,
    labels: dict[str, Any],
) -> Any:
    """python-control asks for the output and for the next state apart, and more than once.

    Each time the step is taken from a copy of the memory, so the memory advances once in a sample.
    Nobody could write a record's first numbers by hand. So that has one more state, in front, which
    is 0 until its first step.
    """
    first = controller.reset_batch(plant.set_point[None])[0]
    flag = [1.0] if isinstance(first, np.void) else []

    def step(time: float, state: Floats, signals: Floats) -> tuple[Floats, np.ndarray]:
        sample = _sample(signals, plant, time, period)
        if flag and not state[0]:
            memories = controller.reset_batch(sample.measured if start is None else start[None])
        else:
            memories = np.array([restored(state[len(flag) :], first)])
        return controller.step_batch(memories, sample)

    def update(time: float, state: Floats, signals: Floats, parameters: Any) -> Floats:
        return np.r_[flag, flattened(step(time, state, signals)[1][0])]

    def output(time: float, state: Floats, signals: Floats, parameters: Any) -> Floats:
        return _output(step(time, state, signals)[0], signals, plant)

    size = len(flag) + len(flattened(first))
    return _control().nlsys(update, output, states=size, state_prefix="memory", dt=period, **labels)


def _sample(signals: Floats, plant: Plant, time: float = nan, period: float = nan) -> Sample:
    """A batch of one, from the system's inputs: what is measured, and then any commands."""
    measured, command = np.hsplit(np.array([signals], float), [len(measured_names(plant))])
    return Sample(measured, time, period, command if command.size else None)


def _output(answer: Floats, state: Floats, plant: Plant) -> Floats:
    """python-control starts each evaluation from zeros, and takes a NaN for an algebraic loop."""
    inputs = checked_inputs(answer, 1, plant.n_inputs)[0]
    if not np.isnan(inputs).any():
        return inputs
    if np.any(state):
        raise InputError(f"controller: gave no number at the state {np.ravel(state).tolist()}")
    return plant.set_input


def _signal_names(plant: Plant) -> dict[str, str]:
    """The name of each state, input and output, as python-control can take it.

    Each character that it would read as syntax becomes an underscore. A name that changes gets
    more underscores at its end until it differs from every other. So does ``x`` beside ``x[0]``,
    where it would stand for that whole vector.
    """
    own = [*plant.state_names, *plant.input_names, *plant.outputs]
    names = own.copy()
    vectors = {_SYNTAX.sub("_", name).rpartition("[")[0] for name in names if name.endswith("]")}
    for index, name in enumerate(names):
        signal = _SYNTAX.sub("_", name)
        if signal != name or name in vectors:
            names[index] = _unlike(signal, {*names, *vectors})
    return dict(zip(own, names, strict=True))


def _system_name(name: str, signals: Collection[str]) -> str:
    """``name``, made to differ from the ``signals``, since python-control takes it for either."""
    if not isinstance(name, str) or not name or "." in name or name.startswith("-"):
        raise InputError(f"name: expected text with no '.' and no leading '-', got {name!r:.60}")
    return _unlike(name, signals)


def _unlike(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _control() -> ModuleType:
    try:
        import control
    except ImportError as error:
        raise InputError(
            f"python-control cannot be imported ({error}). Try pip install 'pwactl[control]'"
        ) from error
    return control
