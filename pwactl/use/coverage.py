"""What a certificate covers and where its runs end, in the words that every output uses."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.region import Region, shown_bounds
from pwactl.use._rounding import safely
from pwactl.use._tables import one_line

SETTLING_TOLERANCE = 0.01  # of the domain's half-extent, on every axis
FILTER_CLAIM = "keeps every limit for ever, whatever inputs are wanted"


def coverage(system: Plant) -> list[tuple[str, str]]:
    """Labelled lines on the loop and the ranges that a proof for ``system`` covers."""
    if system.is_exact:
        return [("margin", _no_margin(system))]
    ranges = ", ".join(range_terms(system)) or "none, so the model must be exact"
    loop = ", ".join(loop_terms(system)) or "ideal, with no margin for sampling, delay or errors"
    kept = [("controller", "; ".join(terms))] if (terms := kept_terms(system)) else []
    return [*([("loop", loop)] if system.n_inputs else []), *kept, ("ranges", ranges)]


def start(certificate: Certificate) -> list[tuple[str, str]]:
    """A labelled line on where a run may start, if it has to wait for its first input."""
    if not certificate.system.loop.has_wait:
        return []
    if (region := certificate.start_region) is None:
        text = "none is proven, so the claim holds only if the first input acts at once"
    else:
        text = f"share {safely(region.share)} of the domain, with {start_term(certificate.system)}"
    return [("start region", text)]


def start_term(system: Plant) -> str:
    """Such as ``force = 0 N until the first input arrives``."""
    if system.kept.commands:
        return "the start state's command held until the first new one arrives"
    each = zip(system.input_names, system.start_input, system.input_units, strict=True)
    values = _plain(f"{name} = {value:.15g} {unit}" for name, value, unit in each)
    return f"{', '.join(values)} until the first input arrives"


def assumptions(system: Plant) -> list[str]:
    """What a proof for ``system`` takes for granted about a real loop, beside its figures."""
    if not loop_terms(system):
        return []
    sentences = []
    if system.loop.has_wait:
        sentences.append("A run begins in the start region, or its first input acts at once.")
    if system.sensors is not None:
        sentences.append("The observer is told the first state, to within its start error.")
    if not system.kept_states:
        sentences.append(
            "Every state obeys its equation at all times. None is an integral or a command that "
            "the controller computes from its samples."
        )
    return sentences


def stored_readings(certificate: Certificate) -> list[str]:
    """How the release that made ``certificate`` read any text that has two readings."""
    noted = certificate.provenance.get("assumptions")
    return _plain(map(str, noted)) if isinstance(noted, list) else []


def loop_terms(system: Plant) -> list[str]:
    """Each part of the loop that is not ideal, such as ``sample time up to 0.01 s``."""
    if not system.n_inputs:
        return []
    loop = system.loop
    times = {"sample time": loop.sample_time, "delay": loop.delay}
    bound = {"sample time": "exactly" if needs_even_samples(system) else "up to", "delay": "up to"}
    terms = [f"{name} {bound[name]} {t:.6g} {system.time_unit}" for name, t in times.items() if t]
    if (sensors := system.sensors) is not None:
        unit_of = dict(zip(system.state_names, system.state_units, strict=True))
        read = [
            f"{name} to within {size:.6g} {unit_of.get(name, '')}" if size else f"{name} exactly"
            for name, size in zip(sensors.names, sensors.errors, strict=True)
        ]
        terms.append(f"sensors that read {' and '.join(read)}")
    for error, bounds, names, units in (
        ("measurement error", loop.measurement_error, system.state_names, system.state_units),
        ("input error", loop.input_error, system.input_names, system.input_units),
    ):
        each = zip(bounds, names, units, strict=True)
        if sizes := [f"{size:.6g} {unit} in {name}" for size, name, unit in each if size]:
            terms.append(f"{error} up to {' and '.join(sizes)}")
    return _plain(terms)


def needs_even_samples(system: Plant) -> bool:
    """Whether its controller has a sum or an observer, which needs the exact sample time."""
    return bool(system.kept_states or system.sensors or system.commands)


def kept_terms(system: Plant) -> list[str]:
    """How the controller must compute each state that it keeps, in the order of doing so."""
    names, h = system.state_names + system.input_names, system.loop.sample_time
    rest = dict(zip(names, np.r_[system.set_point, system.set_input], strict=True))
    terms = {}
    for name, kind, rate, _ in system.kept_states:
        text = _rate_text(rate, rest)
        step = f"{name} += {h:.15g} * {text}" if h else f"{name} is the integral of {text}"
        if kind == "integral":
            terms[name] = f"{step}, as measured" + " in each sample" * bool(h)
        elif any(name in other.rate and other.kind == kind for other in system.kept_states):
            terms[name] = step
        else:
            terms[name] = f"{step}, and is {'then ' * bool(h)}sent to the actuator"
    order = [*system.kept.integrals.tolist(), *system.kept.commands]
    return _plain(terms[names[state]] for state in order)


def range_terms(system: Plant) -> list[str]:
    """Each uncertain part of the model, such as ``mass from 0.8 to 1.2``."""
    terms = [
        f"{name} from {one.lower:.6g} to {one.upper:.6g}" for name, one in system.ranges.items()
    ]
    return _plain(terms + ["any mix of a mode's models"] * system.model.has_models)


def bound_terms(region: Region) -> Sequence[str]:
    """The ends of ``region`` in each state, such as ``voltage from 3.9 to 5.7 V``."""
    system = region.system
    each = zip(system.state_names, shown_bounds(region), system.state_units, strict=True)
    return _plain(f"{name} from {low} to {high} {unit}" for name, (low, high), unit in each)


def ends_in_target(certificate: ClosedLoopCertificate) -> bool:
    """Whether the target set passes the settling tolerance, and so takes its place."""
    target, tolerance = certificate.target, SETTLING_TOLERANCE * certificate.system.extent / 2
    return target is not None and bool((target.reach > tolerance).any())


def arrival(certificate: ClosedLoopCertificate) -> list[tuple[str, str]]:
    """Labelled lines on where every run ends, and by when."""
    unit = one_line(certificate.system.time_unit) or "time units"
    time = f"at most {safely(certificate.settling_bound(), up=True)} {unit}"
    lines = []
    if certificate.target is not None:
        lines.append(("target set", ", ".join(bound_terms(certificate.target))))
    if ends_in_target(certificate):
        return [*lines, ("time to target", time)]
    return [*lines, ("settling time", f"{time}, to within 1% of half of each state's range")]


def filtering(certificate: FilterCertificate) -> list[tuple[str, str]]:
    """Labelled lines on what a safety filter passes, and on the estimate that it acts on."""
    passes = f"about {certificate.passed:.0%} of the admissible inputs unchanged, in the region"
    return [("passes", passes), *estimation(certificate)]


def estimation(certificate: FilterCertificate) -> list[tuple[str, str]]:
    """A labelled line on the proven error of a filter's observer, if it has one."""
    if (observer := certificate.observer) is None:
        return []
    system = certificate.system

    def sizes(bounds: Floats, *, up: bool) -> str:
        each = zip(bounds, system.state_names, system.state_units, strict=True)
        terms = _plain(f"{safely(e, up=up)} {unit} in {name}" for e, name, unit in each if e)
        return " and ".join(terms) or "0"

    text = (
        f"its error is proven to stay within {sizes(observer.error, up=True)}, from a start error "
        f"of up to {sizes(observer.start_error, up=False)}"
    )
    return [("observer", text)]


def correction_terms(system: Plant, sizes: Floats) -> list[str]:
    """The change to each input that has one, such as ``1.5 N in force``."""
    each = zip(sizes, system.input_names, system.input_units, strict=True)
    return _plain(f"{size:.4g} {unit} in {name}" for size, name, unit in each if size)


def _no_margin(system: Plant) -> str:
    ranges = "give the plant's parameters ranges, such as '2 +- 10%'"
    if not system.n_inputs:
        return f"none: the proof is for this exact model. For a margin, {ranges}"
    return (
        "none: the proof is for this exact model under continuous feedback. For a margin, "
        f"{ranges}, and state its loop, as with --sample-time and --delay"
    )


def _rate_text(rate: Mapping[str, float], rest: Mapping[str, float]) -> str:
    """Such as ``(voltage - 5)``, with every digit, since it will be copied into firmware."""
    terms = []
    for name, factor in rate.items():
        sign = "-" if rest[name] > 0 else "+"
        offset = f"({name} {sign} {abs(rest[name]):.15g})" if rest[name] else name
        size = "" if abs(factor) == 1 else f"{abs(factor):.15g} * "
        terms.append(f"{'-' if factor < 0 else '+'} {size}{offset}")
    text = " ".join(terms).removeprefix("+ ")
    return text if list(rate.values()) == [1] else f"({text})"


def _plain(terms: Iterable[str]) -> list[str]:
    return [one_line(term) for term in terms]
