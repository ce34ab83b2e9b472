"""A tracker's three claims and its simulated responses, in the words that every output uses."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from pwactl.plant.base import Plant
from pwactl.proof.tracker import TrackerCertificate
from pwactl.use._rounding import safely
from pwactl.use._tables import one_line

_ON_BORDER = 1e-12  # of the extent. A point on a slanted side misses it by a few roundings.


def three_claims(certificate: TrackerCertificate) -> list[tuple[str, str]]:
    """Labelled lines on the commands, and then on limits, holding and arrival."""
    system = certificate.system
    region = "start region" if system.loop.has_wait else "region"
    limits = (
        f"proven: from the {region} they hold for every sequence of commands, parameters, delays "
        "and noise"
    )
    holding = (
        "proven: for each constant command and any constant parameters, "
        f"{accuracy_term(certificate)}. That is once a run from the {region} is within "
        f"{neighbourhood_term(certificate)} of rest, with the controller's memory and any delayed "
        "inputs near rest too"
    )
    return [
        ("commands", ", ".join(command_terms(system))),
        ("limits", limits),
        ("holding", holding),
        ("arrival", arrival_term(certificate)),
        *([("C", "is covered only in double")] if certificate.precision == "double" else []),
    ]


def start_from_zero(certificate: TrackerCertificate) -> list[tuple[str, str]]:
    """A labelled line, if the domain holds the usual state at power-up and ``reset`` refuses it."""
    domain, accepted = certificate.system.domain, certificate.filter.measured_start_region
    zero = np.zeros(certificate.system.n_states)
    if accepted is None or accepted.contains(zero) or not domain.contains(zero, _ON_BORDER):
        return []
    if domain.contains(zero, -_ON_BORDER):
        advice = "give it as must_contain (--must-contain), or widen the limits near it"
    else:
        advice = "widen the domain past 0 by a few percent, since no proof starts on a limit"
    text = f"a start with every state at 0 is not covered. If the plant starts there, {advice}"
    return [("power-up", text)]


def command_terms(system: Plant) -> list[str]:
    """The range of each command, such as ``angle from -60 to 60 rad``."""
    commands = system.commands
    return [
        one_line(f"{name} from {low:.6g} to {quantity(system, name, f'{high:.6g}')}")
        if low < high
        else one_line(f"{name} at {quantity(system, name, f'{high:.6g}')}")
        for name, low, high in zip(commands.names, commands.lower, commands.upper, strict=True)
    ]


def accuracy_term(certificate: TrackerCertificate) -> str:
    """Such as ``the error converges to within 0.02 V in voltage``."""
    system, holding = certificate.system, certificate.holding
    noisy, quiet = (
        _sizes(system, system.commands.names, (safely(bound, up=True) for bound in bounds))
        for bounds in (holding.accuracy, holding.without_noise)
    )
    errors = ["noise"] * bool(system.loop.is_noisy) + ["input error"] * bool(
        system.loop.input_error.any()
    )
    text = f"the error converges to within {noisy}"
    return f"{text} ({quiet} with no {' or '.join(errors)})" if errors else text


def neighbourhood_term(certificate: TrackerCertificate) -> str:
    """How far each state may be from rest, such as ``0.01 A in current and 0.002 V in voltage``."""
    system = certificate.system
    return _sizes(system, system.state_names, map(safely, certificate.holding.neighbourhood))


def cause_terms(certificate: TrackerCertificate) -> list[str]:
    """What limits the accuracy of each command."""
    names, holding = certificate.system.commands.names, certificate.holding
    return [one_line(f"{name}: {holding.limited_by(index)}") for index, name in enumerate(names)]


def arrival_term(certificate: TrackerCertificate) -> str:
    """What is known of runs from afar."""
    if not (moves := certificate.moves):
        return "not proven, and no move was simulated"
    system, times = certificate.system, [move.seconds for move in moves]
    slowest = moves[int(np.argmax(times))]
    return (
        f"simulated, not proven: {len(moves)} moves at the corners of the parameters took from "
        f"{min(times):.4g} to {duration(system, max(times))}. The slowest was from "
        f"{values_term(slowest.start)} to {values_term(slowest.end)}"
    )


def values_term(values: Sequence[float]) -> str:
    """One value for each command, such as ``5`` or ``(20, 22)``."""
    text = ", ".join(f"{value + 0.0:.6g}" for value in values)
    return text if len(values) == 1 else f"({text})"


def quantity(system: Plant, name: str, number: str) -> str:
    """A ``number`` with the unit of the state ``name``. An output has none."""
    unit = dict(zip(system.state_names, system.state_units, strict=True)).get(name, "")
    return one_line(f"{number} {unit}")


def duration(system: Plant, time: float) -> str:
    """Such as ``0.4 s``."""
    return one_line(f"{time:.4g} {system.time_unit or 'time units'}")


def _sizes(system: Plant, names: Iterable[str], numbers: Iterable[str]) -> str:
    each = zip(names, numbers, strict=True)
    return one_line(
        " and ".join(f"{quantity(system, name, size)} in {name}" for name, size in each)
    )
