"""Plants and controllers as python-control's input/output systems."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection
from types import ModuleType
from typing import Any

import numpy as np

from pwactl._arrays import Floats, positive_number
from pwactl.control.choice import ControllerLike, choose_controller, require_sample_time
from pwactl.control.controller import Controller, Sample, checked_inputs
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use.simulation.run import split_design

# What python-control reads in a signal's name: system.signal, -negated and a range[0:2].
_SYNTAX = re.compile(r"\.|^-|:(?=\d*\]$)")


def plant_io_system(design: ClosedLoopCertificate | Plant, *, name: str = "plant") -> Any:
    """The plant as a ``control.NonlinearIOSystem`` whose outputs are its states.

    It is the nominal plant, with no sampling, delay or errors. One that states any gets a warning.

    Args:
        design: A plant, or a certificate for its plant. The signals take the plant's names.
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
    states, inputs = _signal_names(plant)
    name = _system_name(name, states + inputs)

    def update(time: float, state: Floats, control: Floats, parameters: Any) -> Floats:
        return plant.velocity(state, control)

    return _control().nlsys(
        update, None, inputs=inputs, states=states, outputs=states, name=name, dt=0
    )


def controller_io_system(
    design: ClosedLoopCertificate | Plant,
    *,
    controller: ControllerLike | None = None,
    sample_time: float | None = None,
    name: str = "controller",
) -> Any:
    """The controller as a ``control.NonlinearIOSystem``, from states to inputs.

    A static controller is the bare function of the state. One with memory is a discrete-time system
    whose state is that memory, which must be a number or an array. Its initial state is for the
    caller to give, from ``controller.reset``, and so is any delay.

    Args:
        design: A certificate, or a plant with ``controller``. The signals take the plant's names,
            so ``control.interconnect`` joins them to those of ``plant_io_system``.
        controller: A ``Controller`` or a function of the state, in place of the certificate's.
        sample_time: The system's ``dt``. By default a controller with memory has the loop's, and a
            static one has none, so that it joins a system of either kind.
        name: The system's name, as for ``plant_io_system``.
    """
    certificate, plant = split_design(design)
    if not plant.n_inputs:
        raise InputError("the plant has no input, so it has no controller")
    chosen = choose_controller(controller, certificate, plant)
    assert chosen is not None
    period = None if sample_time is None else positive_number(sample_time, "sample_time")
    states, inputs = _signal_names(plant)
    labels = {"inputs": states, "outputs": inputs, "name": _system_name(name, states + inputs)}
    if chosen.is_static:
        return _static_system(chosen, plant, period, labels)
    period = period or plant.loop.sample_time
    require_sample_time(chosen, period)
    return _discrete_system(chosen, plant, period, labels)


def _static_system(
    controller: Controller, plant: Plant, period: float | None, labels: dict[str, Any]
) -> Any:
    memories = controller.reset_batch(plant.set_point[None])

    def output(time: float, _: Floats, state: Floats, parameters: Any) -> Floats:
        inputs, memories[:] = controller.step_batch(memories, Sample(np.array([state], float)))
        return _output(inputs, state, plant)

    return _control().nlsys(None, output, dt=period, **labels)


def _discrete_system(
    controller: Controller, plant: Plant, period: float, labels: dict[str, Any]
) -> Any:
    """python-control asks for the output and for the next state apart, and more than once.

    Each time the step is taken from a copy of the memory, so the memory advances once in a sample.
    """
    first = controller.reset_batch(plant.set_point[None])[0]
    if not isinstance(first, int | float | np.number | np.ndarray):
        raise InputError(
            "controller: python-control needs a memory that is one number or one NumPy array, "
            f"and reset gave a {type(first).__name__}"
        )

    def step(time: float, memory: Floats, state: Floats) -> tuple[Floats, np.ndarray]:
        memories = np.array(memory, float).reshape(1, *np.shape(first))
        return controller.step_batch(memories, Sample(np.array([state], float), time, period))

    def update(time: float, memory: Floats, state: Floats, parameters: Any) -> Floats:
        return np.ravel(step(time, memory, state)[1][0])

    def output(time: float, memory: Floats, state: Floats, parameters: Any) -> Floats:
        return _output(step(time, memory, state)[0], state, plant)

    size = np.size(first)
    return _control().nlsys(update, output, states=size, state_prefix="memory", dt=period, **labels)


def _output(answer: Floats, state: Floats, plant: Plant) -> Floats:
    """python-control starts each evaluation from zeros, and takes a NaN for an algebraic loop."""
    inputs = checked_inputs(answer, 1, plant.n_inputs)[0]
    if not np.isnan(inputs).any():
        return inputs
    if np.any(state):
        raise InputError(f"controller: gave no number at the state {np.ravel(state).tolist()}")
    return plant.set_input


def _signal_names(plant: Plant) -> tuple[list[str], list[str]]:
    """The names of the states and of the inputs, as python-control can take them.

    Each character that it would read as syntax becomes an underscore. A name that changes gets
    more underscores at its end until it differs from every other. So does ``x`` beside ``x[0]``,
    where it would stand for that whole vector.
    """
    names = [*plant.state_names, *plant.input_names]
    vectors = {_SYNTAX.sub("_", name).rpartition("[")[0] for name in names if name.endswith("]")}
    for index, name in enumerate(names):
        signal = _SYNTAX.sub("_", name)
        if signal != name or name in vectors:
            names[index] = _unlike(signal, {*names, *vectors})
    return names[: plant.n_states], names[plant.n_states :]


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
