"""The controller that a design of any kind runs as, and the signals that it takes."""

from __future__ import annotations

from pwactl.control.choice import ControllerLike, choose_controller, require_same_sizes
from pwactl.control.controller import Controller
from pwactl.control.function import FunctionController
from pwactl.control.safety_filter import SafetyFilter
from pwactl.control.static_law import StaticLaw
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.proof.certificate import ClosedLoopCertificate, require_certificate
from pwactl.proof.filter import FilterCertificate


def split_design(design: Certificate | Plant) -> tuple[Certificate | None, Plant]:
    """The certificate, if ``design`` is one, and the plant."""
    if isinstance(design, Certificate):
        return design, design.system
    if not isinstance(design, Plant):
        raise InputError(
            f"design: expected a certificate or a plant, got {design!r:.60}. "
            "load_certificate and load_problem read them from files"
        )
    return None, design


def require_design(given: object) -> None:
    """Refuse what is no certificate of any kind."""
    if not isinstance(given, Certificate):
        require_certificate(given)


def controller_of(design: Certificate | Plant, given: ControllerLike | None) -> Controller | None:
    """What drives the plant. A ``given`` one replaces a design's own, or runs behind its filter."""
    certificate, plant = split_design(design)
    if isinstance(given, SafetyFilter):
        require_same_sizes(given.certificate.system, plant, "controller")
        if given.certificate is certificate:
            return given
    if isinstance(certificate, FilterCertificate):
        return SafetyFilter(certificate, given)
    own = certificate if isinstance(certificate, ClosedLoopCertificate) else None
    return choose_controller(given, own, plant)


def plant_as_read(controller: Controller | None, plant: Plant) -> Plant:
    """The plant whose sensors ``controller`` expects: the one it was designed for, or ``plant``."""
    if not isinstance(controller, StaticLaw | SafetyFilter):
        return plant
    designed = controller.certificate.system
    if plant.sensors is not None and measured_names(plant) != measured_names(designed):
        raise InputError(
            f"controller: it reads {list(measured_names(designed))}, but the plant's sensors give "
            f"{list(measured_names(plant))}. Design it for these sensors"
        )
    return designed


def measured_names(plant: Plant) -> tuple[str, ...]:
    """The name of each entry of ``Sample.measured``."""
    if plant.sensors is None:
        return plant.state_names
    kept = zip(plant.state_names, plant.kept.is_kept, strict=True)
    return (*plant.sensors.names, *(name for name, is_kept in kept if is_kept))


def stated_commands(controller: Controller | None) -> dict[str, float] | None:
    """Each entry of ``Sample.command`` by name, with its value until another is given.

    It is None for a user's own ``Controller``, which may take any.
    """
    if isinstance(controller, SafetyFilter):
        if controller.controller is not None:
            return stated_commands(controller.controller)
        plant = controller.certificate.system
        return dict(zip(plant.input_names, plant.set_input.tolist(), strict=True))
    return {} if isinstance(controller, StaticLaw | FunctionController | None) else None
