"""The controller that a design of any kind runs as, and the signals that it takes."""

from __future__ import annotations

from pwactl.control.choice import ControllerLike, choose_controller, require_same_sizes
from pwactl.control.controller import Controller
from pwactl.control.function import FunctionController
from pwactl.control.safety_filter import SafetyFilter
from pwactl.control.static_law import StaticLaw
from pwactl.control.tracker import Tracker
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.proof.certificate import ClosedLoopCertificate, require_certificate
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.tracker import TrackerCertificate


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


def filter_of(holder: object) -> FilterCertificate | None:
    """The safety filter that keeps the limits in a certificate or in a controller, if any."""
    if isinstance(holder, SafetyFilter | Tracker):
        holder = holder.certificate
    if isinstance(holder, TrackerCertificate):
        return holder.filter
    return holder if isinstance(holder, FilterCertificate) else None


def controller_of(design: Certificate | Plant, given: ControllerLike | None) -> Controller | None:
    """What drives the plant. A ``given`` one replaces a design's own, behind any filter of that."""
    certificate, plant = split_design(design)
    guard = filter_of(certificate)
    if isinstance(given, SafetyFilter | Tracker):
        require_same_sizes(given.certificate.system, plant, "controller")
        if guard is None or filter_of(given) is guard:
            return given
        if isinstance(given, Tracker):
            raise InputError(
                "controller: a Tracker has a filter of its own. Give its own certificate as the "
                "design, or a plant"
            )
    if given is None and isinstance(certificate, TrackerCertificate):
        return Tracker(certificate)
    if guard is not None:
        return SafetyFilter(guard, given)
    own = certificate if isinstance(certificate, ClosedLoopCertificate) else None
    return choose_controller(given, own, plant)


def plant_as_read(controller: Controller | None, plant: Plant) -> Plant:
    """The plant whose sensors ``controller`` expects: the one it was designed for, or ``plant``."""
    if not isinstance(controller, StaticLaw | SafetyFilter | Tracker):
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


def is_bare_filter(controller: Controller | None) -> bool:
    """Whether it is a safety filter with no controller, whose command is the wanted input."""
    return isinstance(controller, SafetyFilter) and controller.controller is None


def stated_commands(controller: Controller | None, plant: Plant) -> dict[str, float] | None:
    """Each entry of ``Sample.command`` by name, with its value until another is given.

    A user's own ``Controller`` takes the commands of ``plant``. If that states none, it may take
    any, and this is None.
    """
    if is_bare_filter(controller):
        return dict(zip(plant.input_names, plant.set_input.tolist(), strict=True))
    if isinstance(controller, SafetyFilter):
        return stated_commands(controller.controller, plant)
    if isinstance(controller, StaticLaw | FunctionController | None):
        return {}
    if not (commands := plant.commands):
        return None
    first = commands(plant.set_point).clip(commands.lower, commands.upper)
    return dict(zip(commands.names, first.tolist(), strict=True))
