"""From what a user gives as ``controller=`` to the ``Controller`` that runs."""

from __future__ import annotations

from pwactl.control.controller import Controller
from pwactl.control.function import FunctionController, StateFunction
from pwactl.control.static_law import StaticLaw
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.certificate import ClosedLoopCertificate

ControllerLike = Controller | StateFunction


def choose_controller(
    given: ControllerLike | None, certificate: ClosedLoopCertificate | None, plant: Plant
) -> Controller | None:
    """The ``given`` controller, or else the certificate's. None for a plant without input."""
    if not plant.n_inputs:
        if given is not None:
            raise InputError("controller: the plant has no input")
        return None
    if certificate and (given is None or given is certificate.controller):
        return StaticLaw(certificate)
    if given is None:
        raise InputError("controller: is needed, since the plant has an input and no certificate")
    if isinstance(given, StaticLaw):
        require_same_sizes(given.certificate.system, plant, "controller")
    if isinstance(given, Controller):
        return given
    if not callable(given) or isinstance(given, type):
        raise InputError(
            f"controller: expected a function of the state or a Controller, got {given!r:.60}. "
            "Examples are certificate.controller, MinNormController(certificate) and "
            "SaturatedGain(plant, K)"
        )
    return FunctionController(given, plant.n_inputs)


def require_sample_time(controller: Controller | None, sample_time: float | None) -> None:
    """Refuse continuous feedback by a controller with memory."""
    if controller is not None and not controller.is_static and not sample_time:
        raise InputError(
            f"sample_time: is needed, since {type(controller).__name__} has memory and takes one "
            "step in each sample. Give it here, or state it with plant.with_loop(sample_time=...)"
        )


def require_same_sizes(given: Plant, wanted: Plant, field: str) -> None:
    """Refuse a plant with other numbers of states or inputs."""
    if (given.n_states, given.n_inputs) != (wanted.n_states, wanted.n_inputs):
        raise InputError(
            f"{field}: has {given.n_states} state(s) and {given.n_inputs} input(s), where the "
            f"design has {wanted.n_states} and {wanted.n_inputs}"
        )
