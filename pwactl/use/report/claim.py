"""What a certificate claims, and what the verifier found, in plain words."""

from collections.abc import Mapping

import numpy as np

from pwactl.plant.base import Plant, dynamics_of
from pwactl.proof.base import Certificate
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.region import Region
from pwactl.proof.verdict import Verdict
from pwactl.use._rounding import safely
from pwactl.use.coverage import (
    arrival,
    assumptions,
    coverage,
    loop_terms,
    range_terms,
    start,
    stored_readings,
)
from pwactl.use.markup import Markup, table, tag

_CONDITIONS = (
    "V is zero at the set point, which has its own input, and positive elsewhere.",
    "No simplex is flat, none overlap, and the region stays off the mesh's boundary.",
    "Each simplex lies in the domain and in one mode, and each input is within its limits.",
    "V falls at the decay rate or faster on every simplex, outside any target set.",
    "V falls as fast along any motion that slides on a switching surface.",
)
_LOOP_CONDITIONS = (
    "An input that is held or delayed stays in a band about the controller. Conditions 4 and 5 "
    "hold for every input in that band.",
    "A measurement with an error stays on the mesh, and its input stays in that band.",
)
_START_CONDITION = (
    "While the first input is on its way, a run from the start region stays in the region and "
    "keeps the limits."
)
_SHARES = (0.5, 0.1, 0.01)
_ALLOWANCES = {
    "position": "A vertex may lie outside its mode or the domain by at most a millionth of the "
    "region's reach, and a thousandth of its simplex's width, along that side's normal.",
    "equilibrium": "A residual velocity at the set point may keep the state away from it, by at "
    "most a millionth of the region's reach.",
}


def percentage(certificate: Certificate) -> str:
    """The region's share, which reads 100% only if it is."""
    return _percentage(certificate.region)


def starts(certificate: Certificate) -> str:
    """Such as ``from 90% of the admissible states``, for those from which a run may start."""
    region = certificate.start_region or certificate.region
    text = f"from {_percentage(region)} of the admissible states"
    return text if certificate.start_region else f"{text}, if the first input acts at once"


def _percentage(region: Region) -> str:
    return f"{safely(float(f'{100 * region.share:.12g}'))}%"


def table_size(certificate: Certificate) -> tuple[str, str]:
    """A labelled line on the mesh."""
    mesh = certificate.mesh
    return "table", f"{len(mesh.simplices):,} simplices and {len(mesh.vertices):,} vertices"


def figures(certificate: ClosedLoopCertificate) -> list[tuple[str, str]]:
    """The numbers by which designs are compared."""
    system, rates = certificate.system, certificate.shells.rates
    per_time = f"per {system.time_unit or 'unit of time'}"
    rate = f"{safely(certificate.decay_rate)} {per_time}"
    if np.max(rates) > 1.05 * certificate.decay_rate:
        rate += " everywhere" if certificate.target is None else " outside the target set"
        rate += f", and up to {safely(np.max(rates))} in the fastest shell of V"
    rows = [
        ("region", f"{percentage(certificate)} of the domain"),
        *start(certificate),
        *coverage(system),
        ("decay rate", rate),
        *arrival(certificate),
        table_size(certificate),
    ]
    if system.n_inputs:
        rows.append(
            ("largest gain", f"{safely(certificate.max_gain, up=True)}, in the plant's own units")
        )
    return rows


def claim(certificate: ClosedLoopCertificate) -> list[Markup]:
    """The section on the claim and its assumptions."""
    system = certificate.system
    loop = "Under this controller, from" if system.n_inputs else "From"
    promises = [
        "the state stays in the region, and so within its limits;",
        *(["the input stays within its limits;"] if system.n_inputs else []),
        _convergence(certificate),
    ]
    remark = scope(system)
    if system.loop.has_wait:
        loop = "Under this controller, with no wait for its first input, from"
        remark += (
            "A run that waits for its first input must begin in the start region. It then keeps "
            "the limits too, and V may rise until that input arrives. "
        )
    return [
        tag("p", f"{loop} any state in the region, where V < {safely(certificate.region.level)}:"),
        tag("ul", *(tag("li", promise) for promise in promises)),
        tag("p", f"{remark}Nothing is claimed for a start outside the region."),
        table((), figures(certificate)),
        *_fall_of_v(certificate),
        *assumed(certificate),
    ]


def scope(system: Plant) -> str:
    """Sentences on sliding and on nonlinear equations, where the plant has them."""
    remark = ""
    if len(system.regions) > 1:
        remark += "That is so also for motions that slide along a switching surface. "
    if not dynamics_of(system).is_affine:
        remark += "That is proven for the nonlinear equations, not for an approximation of them. "
    return remark


def assumed(certificate: Certificate) -> list[Markup]:
    """The list of what the claim takes for granted."""
    texts = (*_assumptions(certificate.system), *stored_readings(certificate))
    return [tag("h3", "Assumptions"), tag("ul", *(tag("li", text) for text in texts))]


def conditions(certificate: ClosedLoopCertificate) -> dict[int, str]:
    """What the verifier checks of this controller, by number."""
    return dict(enumerate(_CONDITIONS, start=1)) | loop_conditions(certificate)


def loop_conditions(certificate: Certificate) -> dict[int, str]:
    """Those that a loop adds. Condition 8 is checked only if a start is claimed."""
    texts = dict(enumerate(_LOOP_CONDITIONS, start=6)) if certificate.system.loop.needs_band else {}
    return texts | ({} if certificate.candidate.start is None else {8: _START_CONDITION})


def verdict_tables(verdict: Verdict, checked: Mapping[int, str]) -> list[Markup]:
    """The section on the verifier's verdict, with each condition that was ``checked``."""
    failed = {violation.condition for violation in verdict.violations}
    results = [
        (number, text, "FAILS" if number in failed else "holds") for number, text in checked.items()
    ]
    used = [(name, _ALLOWANCES[name], f"{share:.2%}") for name, share in verdict.allowances.items()]
    return [
        tag(
            "p",
            "The verifier checked the stored numbers while this page was written. It uses exact "
            "arithmetic and no solver. To repeat the check, run ",
            tag("code", "pwactl verify"),
            " on the certificate's file.",
        ),
        table(("condition", "meaning", "result"), results),
        table(("allowance", "meaning", "used"), used),
    ]


def _convergence(certificate: ClosedLoopCertificate) -> str:
    lyapunov = "the Lyapunov function V, which measures how far it has to go,"
    bound = f"V(0) exp(-{safely(certificate.decay_rate)} t)"
    if certificate.target is None:
        return f"the state converges to the set point, and {lyapunov} obeys V(t) ≤ {bound}."
    level = safely(certificate.target_level, up=True)
    return (
        f"the state reaches the target set, where V ≤ {level}, and stays there, and {lyapunov} "
        f"obeys V(t) ≤ max({level}, {bound})."
    )


def _fall_of_v(certificate: ClosedLoopCertificate) -> list[Markup]:
    """The bound from the shells, as the times by which V is below some shares of the level."""
    level, unit = certificate.level, certificate.system.time_unit or "time units"
    times = {share: certificate.shells.time_between(level, share * level) for share in _SHARES}
    rows = [
        (f"{share:.0%} of its value on the boundary", f"{safely(time, up=True)} {unit}")
        for share, time in times.items()
        if time < np.inf  # which it is not in a target set
    ]
    text = (
        "The decay rate is that of the slowest shell of V. Each shell has its own proven rate, "
        "and together they give a closer bound, which the picture of V against time shows."
    )
    return [tag("p", text), *([table(("V is below", "after at most"), rows)] if rows else [])]


def _assumptions(system: Plant) -> list[str]:
    model = "The model below is exact. There is no disturbance and no drift in its parameters."
    if range_terms(system):
        model = (
            "The model below is exact but for the ranges above, within which it may vary in time "
            "in any way. There is no other disturbance."
        )
    rounding = (
        "Switching surfaces and the equilibrium are as stated, to within the verifier's two "
        "allowances for rounding."
    )
    if not system.n_inputs:
        return [model, rounding]
    feedback = [
        "The whole state is measured, without noise.",
        "Feedback is continuous and instant. Sampling, delay, rounding in the controller and any "
        "actuator dynamics that the model lacks are not covered.",
    ]
    known = "The whole state is measured."
    if system.sensors is not None:
        known = "Only the sensors are read, in evenly spaced samples. An observer gives the state."
    if loop_terms(system):
        feedback = [
            f"{known} The timing and the errors of the loop may vary in any way within the bounds "
            "above, and those that are not named there are zero.",
            "An input error is added after the limits. Actuator dynamics that the model lacks are "
            "not covered.",
            *assumptions(system),
        ]
    if system.kept_states and system.loop.sample_time:
        feedback.append(
            "The controller keeps states of its own, by the sums above. So its samples are evenly "
            "spaced, and only the delay may vary."
        )
    return [model, rounding, *feedback]
