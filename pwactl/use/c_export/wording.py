"""What the header says is proven, and under which assumptions."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator, Sequence

from pwactl._arrays import Floats
from pwactl.plant.base import Plant
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.covered import CoveredClaim
from pwactl.proof.region import shown_bounds
from pwactl.use._rounding import safely
from pwactl.use.coverage import assumptions, kept_terms, start_term, stored_readings

_WIDTH = 96
_NO_DELAY = (
    "No call is instant. Once the first input acts, the proof holds as long as the real sample "
    "time and delay sum to at most this sample time. To cover the wait for it too, state the delay."
)
# What could open or close a comment, form a trigraph, join two lines, or pass for an escape
_ACTIVE = re.compile(r"(?<=/)\*|\*(?=/)|\?(?=\?)|\\|<(?=U\+)")


def comment_text(text: str) -> str:
    """A user's text for a C comment. A character that could act there is written as <U+002A>.

    So is one that does not print, such as a line break or a change of the writing's direction.
    """
    active = {match.start() for match in _ACTIVE.finditer(text)}
    return "".join(
        letter if letter.isprintable() and place not in active else f"<U+{ord(letter):04X}>"
        for place, letter in enumerate(text)
    )


def unproven_lines(certificate: ClosedLoopCertificate, rounding: float) -> list[str]:
    """For a certificate of continuous feedback."""
    return [
        *paragraph(
            "THIS CODE IS NOT PROVEN. The certificate assumes continuous feedback, and has no "
            "margin for sampling, delay or rounding. To get one, state the loop and design "
            "again: pwactl synthesize --sample-time T --delay T, or plant.with_loop(sample_time=T)."
        ),
        "",
        "Under continuous feedback from inside the region,",
        _bound(certificate),
        *table([*_target(certificate), *range_rows(certificate.system)]),
        f"Where the gain is highest, rounding may move an input by about {rounding:.1e} of its "
        "range.",
    ]


def proven_lines(certificate: ClosedLoopCertificate, claim: CoveredClaim) -> list[str]:
    """For a certificate of a real loop, whose ``claim`` covers the C."""
    system, loop, proven = certificate.system, certificate.system.loop, claim.certificate
    unit = comment_text(system.time_unit or "time units")
    kept = [comment_text(term) for term in kept_terms(system)]
    until = "the command arrives" if system.kept.commands else "u acts"
    assumed = [
        ("sample time", f"{'exactly' if kept else 'at most'} {loop.sample_time!r} {unit}"),
        (
            "delay",
            f"at most {loop.delay!r} {unit}, from the sample until {until}, this call included",
        ),
        *(("" if index else "after each call", term) for index, term in enumerate(kept)),
        *_sum_errors(proven.system),
        *each_row("measurement error", "x", "at most {!r}", loop.measurement_error.tolist()),
        *each_row("input error", "u", "at most {!r}", loop.input_error.tolist()),
        *range_rows(system),
    ]
    found = [
        ("region", region_text(certificate, proven)),
        *_start(proven),
        *_target(proven),
        *each_row("rounding", "u", "within {} of the exact controller's", _bounds(claim.rounding)),
    ]
    further = [*assumptions(system), *stored_readings(certificate)]
    at_once = ", with no wait for its first input," * loop.has_wait
    return [
        "The proof covers this code, with its rounding and that of its argument. It assumes:",
        *table(assumed),
        *paragraph(
            "It also assumes that u is applied whatever the status, in the order of the samples, "
            "and that the processor rounds to nearest, as IEEE 754 does by default."
        ),
        *([] if loop.delay or kept else paragraph(_NO_DELAY)),
        *(line for sentence in further for line in paragraph(comment_text(sentence))),
        "",
        *paragraph(
            f"Then a motion that starts in the region{at_once} stays there and keeps the state "
            "limits. The input keeps a box of limits exactly, and any other to within its "
            "rounding. V obeys"
        ),
        _bound(proven),
        *table(found),
        *(["", *paragraph(_start_text(proven))] if loop.has_wait else []),
    ]


def _sum_errors(system: Plant) -> Iterator[tuple[str, str]]:
    for index, state in enumerate(system.kept_states if system.loop.sample_time else ()):
        bound = f"{comment_text(state.name)} at most {state.rounding!r} in a step"
        yield "" if index else "error of a sum", f"{bound}, as in this code's type"


def _start(proven: ClosedLoopCertificate) -> Iterator[tuple[str, str]]:
    if proven.system.loop.has_wait and (region := proven.start_region) is not None:
        share = safely(region.volume / proven.region.volume)
        yield "start region", f"{share} of the region's volume"


def _start_text(proven: ClosedLoopCertificate) -> str:
    if proven.start_region is None:
        return (
            "THE START IS NOT PROVEN. The state may leave the region before the first input "
            "arrives. Design again to get a start region."
        )
    return (
        "At the first call the state must be in the start region, with "
        f"{comment_text(start_term(proven.system))}. The motion then stays in the region too. "
        "V may rise for one delay, and falls as above from then on. The status does not tell "
        "whether x is in the start region: in Python, "
        "export_c(...).proven.start_region.contains(x) does."
    )


def region_text(certificate: ClosedLoopCertificate, proven: ClosedLoopCertificate) -> str:
    """How the region that is ``proven`` for the C differs from the certificate's."""
    if proven.level == certificate.level:
        return f"V < {proven.region.level!r}: all of the certificate's"
    lost = safely(1 - proven.level / certificate.level, up=True)
    return f"V < {proven.region.level!r}: the certificate's level less {lost} of it"


def _bound(certificate: ClosedLoopCertificate) -> str:
    falling = f"V(x(0)) exp(-{certificate.decay_rate!r} t)"
    target = certificate.target_level
    bound = f"max({target!r}, {falling})" if target else falling
    is_exact = not certificate.shells.floor and certificate.region.level == certificate.level
    return f"  V(x(t)) <= {bound}{'' if is_exact else ', to within a few millionths'}"


def _target(certificate: ClosedLoopCertificate) -> Iterator[tuple[str, str]]:
    if certificate.target is not None:
        ends = [f"from {low} to {high}" for low, high in shown_bounds(certificate.target)]
        yield from each_row("target set", "x", "{}", ends)


def range_rows(system: Plant) -> Iterator[tuple[str, str]]:
    """A row for each uncertain part of the model."""
    for name, values in system.ranges.items():
        yield "parameter", f"{comment_text(name)} from {values.lower!r} to {values.upper!r}"
    if system.model.has_models:
        yield "dynamics", "anywhere between the models of the problem file"


def _bounds(values: Floats) -> list[str]:
    return [safely(value, up=True) for value in values]


def each_row(label: str, letter: str, form: str, values: Sequence[object]) -> list[tuple[str, str]]:
    """A row for each state or input. Only the first has the label."""
    rows = (f"{letter}[{index}] {form.format(value)}" for index, value in enumerate(values))
    return [("" if index else label, row) for index, row in enumerate(rows)]


def table(rows: Sequence[tuple[str, str]]) -> list[str]:
    """Lines with each label in a column of its own."""
    return [f"  {label:<19}{text}" for label, text in rows]


def paragraph(text: str) -> list[str]:
    """Lines that fit a header's comment."""
    return textwrap.wrap(text, _WIDTH, break_on_hyphens=False)
