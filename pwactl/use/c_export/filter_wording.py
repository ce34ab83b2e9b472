"""What the header of a safety filter says is proven, and under which assumptions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pwactl.plant.base import Plant
from pwactl.use._rounding import safely
from pwactl.use.c_export.filter import FilterSections
from pwactl.use.c_export.kept import sent_states
from pwactl.use.c_export.wording import comment_text, each_row, paragraph, range_rows, table
from pwactl.use.coverage import kept_terms, start_term, stored_readings

_NO_MARGIN = (
    "THIS CODE IS NOT PROVEN. The certificate assumes that the filter acts continuously, and has "
    "no margin for sampling, delay or rounding. To get one, state the loop and design again: "
    "pwactl synthesize --filter --sample-time T --delay T, or plant.with_loop(sample_time=T)."
)
_NO_DELAY = "No call is instant, and the loop states no delay. State one that covers this call."
_ALSO = (
    "It also assumes that u is applied whatever the status, in the order of the samples, and that "
    "the processor rounds to nearest, as IEEE 754 does by default."
)


def reading_labels(system: Plant) -> list[str]:
    """What each entry of y is."""
    if system.sensors is None:
        return np.compress(~system.kept.is_kept, system.state_labels).tolist()
    of_state = dict(zip(system.state_names, system.state_labels, strict=True))
    return [of_state.get(name, name) for name in system.sensors.names]


def input_labels(system: Plant) -> list[str]:
    """What each entry of u is. With a rate limit it is the actuator's command."""
    return [system.state_labels[state] for state in sent_states(system)] or [*system.input_labels]


def filter_lines(code: FilterSections) -> list[str]:
    """The claim on the limits. It holds whatever wants the inputs."""
    system = code.system
    if not code.covered.is_proven:
        return [
            *paragraph(_NO_MARGIN),
            "",
            "If it did act continuously, a motion from the region would keep the limits.",
            *table([*_errors(code), *range_rows(system), *_found(code)]),
        ]
    lines = [
        "The proof covers this code, with its rounding and that of its arguments. It assumes:",
        *table([*_timing(code), *_errors(code), *range_rows(system)]),
        *paragraph(_ALSO),
        *([] if system.loop.delay else paragraph(_NO_DELAY)),
    ]
    for sentence in stored_readings(code.certificate):
        lines += paragraph(comment_text(sentence))
    return [*lines, "", *paragraph(_claim(code)), *table([*_found(code)])]


def _timing(code: FilterSections) -> Iterator[tuple[str, str]]:
    system, loop = code.system, code.system.loop
    unit = comment_text(system.time_unit or "time units")
    has_memory = code.needs_exact_period or system.sensors is not None or system.kept
    yield "sample time", f"{'exactly' if has_memory else 'at most'} {loop.sample_time!r} {unit}"
    yield "delay", f"at most {loop.delay!r} {unit}, from the sample until u acts, step included"


def _errors(code: FilterSections) -> Iterator[tuple[str, str]]:
    system, observer, is_kept = code.system, code.certificate.observer, code.system.kept.is_kept
    if system.sensors is None or observer is None:
        at_reset = system.loop.measurement_error
        noise = at_reset[~is_kept]
    else:  # The observer starts from that state, and the filter judges the start by it.
        noise, at_reset = system.sensors.errors, np.minimum(observer.start_error, observer.error)
    told = [
        "is where this code starts its sum" if kept else f"at most {safely(error)}"
        for kept, error in zip(is_kept, at_reset, strict=True)
    ]
    yield from each_row("error at reset", "x", "{}", told)
    yield from each_row("measurement error", "y", "at most {!r}", noise.tolist())
    letter = "applied" if system.kept.commands else "u"
    yield from each_row("input error", letter, "at most {!r}", system.loop.input_error.tolist())


def _claim(code: FilterSections) -> str:
    system, certificate = code.system, code.certificate
    if certificate.measured_start_region is None:
        start = (
            "THE START IS NOT PROVEN, so reset never returns INSIDE. Let the state be in the "
            "region, and the first input act at once."
        )
    elif system.loop.has_wait:
        start = f"Let reset return INSIDE at the first sample, with {start_term(system)}."
    else:
        start = "Let reset return INSIDE at the first sample."
    is_exact = code.limits.are_kept_exactly(certificate.anchor.values, code.covered.rounding)
    nearly = "" if is_exact else ", those on several inputs together to within the rounding below"
    return (
        f"{comment_text(start)} Then for every sequence of commands the state stays in the region, "
        f"and all the limits on the states and the inputs hold for ever{nearly}."
    )


def _found(code: FilterSections) -> Iterator[tuple[str, str]]:
    certificate = code.certificate
    yield "region", f"{safely(certificate.region.share)} of the domain"
    if (start := certificate.measured_start_region) is not None:
        yield "reset accepts", f"about {start.share:.3g} of the domain"
    if certificate.observer is not None:
        errors = [safely(error, up=True) for error in certificate.observer.error]
        yield from each_row("estimate's error", "x", "at most {}", errors)
    for index, term in enumerate(kept_terms(code.system)):
        yield "" if index else "each step does", comment_text(term)
    letter = "applied" if code.system.kept.commands else "u"
    margins = [safely(2 * error, up=True) for error in code.covered.rounding]
    yield from each_row(
        "rounding", letter, "has each end of its interval drawn in by about {}", margins
    )
