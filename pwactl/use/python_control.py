"""Plants and controllers as python-control's input/output systems."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection
from types import ModuleType
from typing import Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use.simulation.laws import Controller, as_law
from pwactl.use.simulation.run import choose_controller, split_design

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
    controller: Controller | None = None,
    name: str = "controller",
) -> Any:
    """The controller as a ``control.NonlinearIOSystem`` with no state, from states to inputs.

    It is the bare function of the state. Sampling and delay are for the caller to add.

    Args:
        design: A certificate, or a plant with ``controller``. The signals take the plant's names,
            so ``control.interconnect`` joins them to those of ``plant_io_system``.
        controller: A function from the state to the input, in place of the certificate's.
        name: The system's name, as for ``plant_io_system``.
    """
    certificate, plant = split_design(design)
    if not plant.n_inputs:
        raise InputError("the plant has no input, so it has no controller")
    law = as_law(choose_controller(controller, certificate, plant), plant, 1)
    states, inputs = _signal_names(plant)
    name = _system_name(name, states + inputs)

    def output(time: float, _: Floats, state: Floats, parameters: Any) -> Floats:
        # python-control starts each evaluation from zeros, and takes a NaN for an algebraic loop.
        control = law(np.array(state, float, ndmin=2), np.zeros(1, np.intp))[0]
        if not np.isnan(control).any():
            return control
        if np.any(state):
            raise InputError(f"controller: gave no number at the state {np.ravel(state).tolist()}")
        return plant.set_input

    return _control().nlsys(None, output, inputs=states, outputs=inputs, name=name)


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
