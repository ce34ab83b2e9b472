"""A tracker's report: its three claims, its answers to steps, and its filter."""

from pwactl.proof.tracker import HOLDING_CONDITION, TrackerCertificate
from pwactl.use._rounding import safely
from pwactl.use.coverage import coverage, estimation, start
from pwactl.use.markup import Markup, table, tag
from pwactl.use.report import of_filter
from pwactl.use.report.claim import assumed, percentage, scope, starts, table_size
from pwactl.use.report.steps import command_steps, load_steps
from pwactl.use.report.story import Story, figures, story
from pwactl.use.tracking_terms import (
    accuracy_term,
    cause_terms,
    command_terms,
    duration,
    neighbourhood_term,
    three_claims,
    values_term,
)

_HOLDING = (
    "For each constant command and parameters the sampled loop has a rest point. Near it the loop "
    "is stable, the filter changes nothing, and the error settles to within the accuracy."
)
_MOST_MOVES = 32  # rows. A design has at most 16, and a file could list any number.


@story.register
def _story(certificate: TrackerCertificate) -> Story:
    text = (
        "Each input that the tracker wants goes through a safety filter, which is what keeps the "
        "limits. It acts where less than the whole range of an input passes."
    )
    return Story(
        f"keep the limits under any commands {starts(certificate)}, and to hold each command to a "
        "stated accuracy once it is near",
        [
            *_limits(certificate),
            *_holding(certificate),
            *_arrival(certificate),
            *assumed(certificate),
        ],
        of_filter.conditions(certificate.filter) | {HOLDING_CONDITION: _HOLDING},
        {
            "Steps of the command": command_steps(certificate),
            "Steps of the load": load_steps(certificate),
            "The region, and where the filter acts": [
                tag("p", text),
                *of_filter.pictures(certificate.filter),
            ],
        },
        caveat="That it gets near from afar is only simulated.",
    )


@figures.register
def _figures(certificate: TrackerCertificate) -> list[tuple[str, str]]:
    return [
        ("region", f"{percentage(certificate)} of the domain"),
        *start(certificate),
        *three_claims(certificate),
        *coverage(certificate.system),
        table_size(certificate),
    ]


def _limits(certificate: TrackerCertificate) -> list[Markup]:
    system = certificate.system
    region = "start region" if system.loop.has_wait else "region"
    text = (
        f"From any state in the {region}, the state and the input stay within their limits. That "
        "holds for every sequence of commands, and of parameters, delays and noise within the "
        f"bounds below. {scope(system)}Nothing is claimed for a start outside the {region}."
    )
    rows = [
        ("commands", ", ".join(command_terms(system))),
        ("region", f"{percentage(certificate)} of the domain"),
        *start(certificate),
        *estimation(certificate.filter),
        *coverage(system),
        table_size(certificate),
    ]
    return [tag("h3", "1. Limits: proven"), tag("p", text), table((), rows)]


def _holding(certificate: TrackerCertificate) -> list[Markup]:
    holding = certificate.holding
    region = "start region" if certificate.system.loop.has_wait else "region"
    precisions = "double only" if certificate.precision == "double" else "float or double"
    text = (
        "For each constant command in its range, and any constant parameters in theirs, the loop "
        f"has a rest point. If a run from the {region} is ever as near to it as the table says, "
        f"{accuracy_term(certificate)}. That covers any delays and noise within their bounds, and "
        f"the rounding of the exported C in {precisions}. It is also enough to be that near to any "
        "motion that the noise can cause from rest, which matters where the noise is the wider."
    )
    rows = [
        ("the states", f"within {neighbourhood_term(certificate)}"),
        ("the tracker's observer", f"within {', '.join(map(safely, holding.memory))}"),
        ("inputs on their way", f"within {', '.join(map(safely, holding.past_inputs))}"),
    ]
    return [
        tag("h3", "2. Holding: proven"),
        tag("p", text),
        table(("neighbourhood", "distance from rest"), rows),
        tag(
            "p", f"The main parts of that bound are, for {'; for '.join(cause_terms(certificate))}."
        ),
    ]


def _arrival(certificate: TrackerCertificate) -> list[Markup]:
    heading = tag("h3", "3. Arrival: simulated, not proven")
    text = "It is not proven that a run from afar reaches that neighbourhood."
    if not certificate.moves:
        return [heading, tag("p", f"{text} The certificate records no simulated move.")]
    text += (
        " When the tracker was designed, these moves were simulated with noise and the longest "
        "delay, at the corners of the parameters. Each row has the worst corner. A move has "
        "arrived once it stays within 2% of the command's range, or within the accuracy if that is "
        "wider. The verifier does not check these figures."
    )
    rows = [
        (
            f"{values_term(move.start)} to {values_term(move.end)}",
            duration(certificate.system, move.seconds),
            f"{move.overshoot:.1%}",
        )
        for move in certificate.moves[:_MOST_MOVES]
    ]
    return [heading, tag("p", text), table(("move", "arrived after", "overshoot"), rows)]
