"""A safety filter's report: what it promises, what it passes, and how it acts."""

from functools import partial

import numpy as np

from pwactl.plant.values import shown
from pwactl.proof.filter import FilterCertificate
from pwactl.use.coverage import correction_terms, coverage, filtering, start
from pwactl.use.markup import Markup, picture, table, tag
from pwactl.use.report.claim import assumed, loop_conditions, percentage, scope, starts, table_size
from pwactl.use.report.story import CHART_SIZE, Story, gallery, state_pictures
from pwactl.use.simulation import Trajectory, simulate

_CONDITIONS = {
    1: "V is zero at the region's centre, and positive elsewhere.",
    2: "No simplex is flat, none overlap, and the region stays off the mesh's boundary.",
    3: "Each simplex lies in the domain and in one mode, and its interval holds an input that "
    "keeps the limits.",
    4: "V falls along the region's boundary, for every input that the filter passes.",
    5: "It does so too along any motion that slides on a switching surface.",
}
_FIRST_STATE = "A first state that the C accepts, with its error, is in the start region."
_OBSERVER = "The observer's error stays within its bound, at every sample."
_PICTURES = {
    "interval": "The share of the range of {} that passes",
    "lower": "The least {} that passes",
    "upper": "The greatest {} that passes",
}
_RUNS = 6
_TOLERANCE = 1e-4  # enough for a picture


def story(certificate: FilterCertificate) -> Story:
    """All that a report says of a filter alone."""
    text = (
        "The filter acts where less than the whole range of an input passes. There it gives the "
        "nearest input between the least and the greatest that do."
    )
    if certificate.system.limits.are_joint:
        text += " It also keeps the input's limits that depend on the state, which narrow them."
    return Story(
        f"keep the limits for ever, whatever inputs are wanted, {starts(certificate)}",
        claim(certificate),
        conditions(certificate),
        {
            "The region, and where the filter acts": [tag("p", text), *pictures(certificate)],
            "Runs against the limits": _runs(certificate),
        },
    )


def figures(certificate: FilterCertificate) -> list[tuple[str, str]]:
    """The numbers by which filters are compared."""
    return [
        ("region", f"{percentage(certificate)} of the domain"),
        *start(certificate),
        *filtering(certificate),
        *coverage(certificate.system),
        table_size(certificate),
    ]


def conditions(certificate: FilterCertificate) -> dict[int, str]:
    """What the verifier checks of this filter, by number."""
    texts = _CONDITIONS | loop_conditions(certificate)
    texts |= {} if certificate.candidate.start_margin is None else {9: _FIRST_STATE}
    return texts | ({} if certificate.observer is None else {10: _OBSERVER})


def pictures(certificate: FilterCertificate) -> list[Markup]:
    """The region, and each input's interval over it."""
    on_a_line = certificate.system.n_states == 1  # One picture then shows both ends.
    kinds = {"interval": "The values of {} that pass"} if on_a_line else _PICTURES
    return state_pictures(certificate, kinds, flow=False)


def claim(certificate: FilterCertificate) -> list[Markup]:
    """The section on the claim and its assumptions."""
    system = certificate.system
    region = "start region" if system.loop.has_wait else "region"
    promises = (
        "the state stays in the region, and so within its limits;",
        "the input stays within its limits.",
    )
    return [
        tag("p", f"Behind this filter, for any wanted inputs, from any state in the {region}:"),
        tag("ul", *(tag("li", promise) for promise in promises)),
        tag(
            "p",
            f"{scope(system)}Nothing is claimed for a start outside the {region}. Nor is it "
            "claimed that a run settles: that is up to the controller behind the filter.",
        ),
        table((), figures(certificate)),
        *assumed(certificate),
    ]


def _runs(certificate: FilterCertificate) -> list[Markup]:
    system, region = certificate.system, certificate.start_region or certificate.region
    running = certificate.start_region is None
    starts = region.sample(_RUNS)
    runs = simulate(certificate, starts, case="worst", running=running, tolerance=_TOLERANCE)
    chart = partial(picture, runs[0], size=CHART_SIZE)
    images = [
        chart("states", f"{name} against time, with its limits", component=name)
        for name in system.state_names
    ]
    for name in system.input_names:
        images.append(chart("inputs", f"The wanted and the applied {name}", component=name))
        images.append(chart("correction", f"The change to {name}", component=name))
    if certificate.observer is not None:
        images.append(chart("estimate", "The estimate's error, with its bound"))
    if system.n_states > 1:
        images.append(picture(runs, "phase", "The paths of all the runs", (5.4, 5.6), label="runs"))
    text = (
        "These runs are simulated: they illustrate the proof and are no part of it. Each starts at "
        "random, and asks for random inputs, most of them at a limit. The charts show the first."
    )
    if not system.is_exact:
        text += " The loop is the stated one, and parameters and errors are chosen to raise V."
    heads = ("run", "start", "the filter acted", "by at most", "state and input limits")
    rows = [(number, *_row(run)) for number, run in enumerate(runs, start=1)]
    return [tag("p", text), gallery(*images), table(heads, rows)]


def _row(run: Trajectory) -> tuple[str, ...]:
    assert run.filtering is not None
    most = np.abs(run.filtering.correction).max(axis=0)
    return (
        shown(run.states[0], 4),
        f"{run.filtering.share:.0%} of the time",
        " and ".join(correction_terms(run.system, most)) or "0",
        "kept" if run.keeps_limits else "BROKEN",
    )
