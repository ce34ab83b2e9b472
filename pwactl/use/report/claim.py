"""What a certificate claims, and what the verifier found, in plain words."""

import numpy as np

from pwactl.plant.base import dynamics_of
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.verdict import Verdict
from pwactl.use._rounding import safely
from pwactl.use.markup import Markup, table, tag

_CONDITIONS = (
    "V is zero at the set point, which has its own input, and positive elsewhere.",
    "No simplex is flat, none overlap, and the region stays off the mesh's boundary.",
    "Each simplex lies in the domain and in one mode, and each input is within its limits.",
    "V falls at the decay rate or faster on every simplex.",
    "V falls as fast along any motion that slides on a switching surface.",
)
_ALLOWANCES = {
    "position": "A vertex may lie outside its mode or the domain by at most a millionth of the "
    "region's reach, and a thousandth of its simplex's width.",
    "equilibrium": "A residual velocity at the set point may keep the state away from it, by at "
    "most a millionth of the region's reach.",
}


def percentage(certificate: ClosedLoopCertificate) -> str:
    """The region's share, which reads 100% only if it is."""
    return f"{safely(float(f'{100 * certificate.region.share:.12g}'))}%"


def figures_table(certificate: ClosedLoopCertificate) -> Markup:
    """The numbers by which designs are compared."""
    system, mesh, rates = certificate.system, certificate.mesh, certificate.shells.rates
    per_time = f"per {system.time_unit or 'unit of time'}"
    rate = f"{safely(certificate.decay_rate)} {per_time}"
    if np.max(rates) > 1.05 * certificate.decay_rate:
        rate += f" everywhere, and up to {safely(np.max(rates))} in the fastest shell of V"
    settling = (
        f"{safely(certificate.settling_bound(), up=True)} {system.time_unit or 'units of time'}"
    )
    rows = [
        ("region", f"{percentage(certificate)} of the domain"),
        ("decay rate", rate),
        ("settling time", f"at most {settling}, to within 1% of half of each state's range"),
        ("table", f"{len(mesh.simplices):,} simplices and {len(mesh.vertices):,} vertices"),
    ]
    if system.n_inputs:
        rows.append(
            ("largest gain", f"{safely(certificate.max_gain, up=True)}, in the plant's own units")
        )
    return table((), rows)


def claim(certificate: ClosedLoopCertificate) -> list[Markup]:
    """The section on the claim and its assumptions."""
    system = certificate.system
    loop = "Under this controller, from" if system.n_inputs else "From"
    promises = [
        "the state stays in the region, and so within its limits;",
        *(["the input stays within its limits;"] if system.n_inputs else []),
        "the state converges to the set point, and the Lyapunov function V, which measures how "
        f"far it has to go, obeys V(t) ≤ V(0) exp(-{safely(certificate.decay_rate)} t).",
    ]
    remark = ""
    if len(system.regions) > 1:
        remark += "That is so also for motions that slide along a switching surface. "
    if not dynamics_of(system).is_affine:
        remark += "That is proven for the nonlinear equations, not for an approximation of them. "
    return [
        tag("p", f"{loop} any start in the region, where V < {safely(certificate.level)}:"),
        tag("ul", *(tag("li", promise) for promise in promises)),
        tag("p", f"{remark}Nothing is claimed for a start outside the region."),
        figures_table(certificate),
        tag("h3", "Assumptions"),
        tag("ul", *(tag("li", text) for text in _assumptions(bool(system.n_inputs)))),
    ]


def verdict_tables(verdict: Verdict) -> list[Markup]:
    """The section on the verifier's verdict."""
    failed = {violation.condition for violation in verdict.violations}
    conditions = [
        (number, text, "FAILS" if number in failed else "holds")
        for number, text in enumerate(_CONDITIONS, start=1)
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
        table(("condition", "meaning", "result"), conditions),
        table(("allowance", "meaning", "used"), used),
    ]


def _assumptions(has_input: bool) -> list[str]:
    model = [
        "The model below is exact. There is no disturbance and no drift in its parameters.",
        "Switching surfaces and the equilibrium are as stated, to within the verifier's two "
        "allowances for rounding.",
    ]
    feedback = [
        "The whole state is measured, without noise.",
        "Feedback is continuous and instant. Sampling, delay, rounding in the controller and any "
        "actuator dynamics that the model lacks are not covered.",
    ]
    return model + feedback if has_input else model
