"""Simulated runs from initial states near the region's boundary, against the limits."""

from functools import partial

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.values import shown
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.region import Region
from pwactl.use.coverage import ends_in_target
from pwactl.use.markup import Markup, picture, table, tag
from pwactl.use.report.story import CHART_SIZE, gallery
from pwactl.use.simulation import simulate
from pwactl.use.simulation.result import Trajectories, Trajectory

_REACH = 0.95
_TOLERANCE = 1e-4  # enough for a picture, and for a settling time to three digits


def initial_states(certificate: ClosedLoopCertificate) -> Floats:
    """Starts near the start region's boundary, each off the set point in one state, both ways."""
    system, region = certificate.system, _region_of_starts(certificate)
    rays = np.vstack([sign * row for row in np.diag(system.extent) for sign in (1, -1)])
    lengths = np.r_[0, np.geomspace(1e-9, 1e-2, 100, endpoint=False), np.geomspace(1e-2, 1, 300)]
    points = system.set_point + lengths[:, None, None] * rays
    inside = region.contains(points.reshape(-1, system.n_states))
    steps = np.cumprod(inside.reshape(len(lengths), -1), axis=0).sum(axis=0)
    return system.set_point + _REACH * lengths[steps - 1, None] * rays


def initial_state_runs(certificate: ClosedLoopCertificate) -> Trajectories:
    """The runs from those starts, in the plant's loop and in the worst case."""
    starts = initial_states(certificate)
    running = _region_of_starts(certificate) is certificate.region
    return simulate(certificate, starts, case="worst", running=running, tolerance=_TOLERANCE)


def _region_of_starts(certificate: ClosedLoopCertificate) -> Region:
    """The start region if it holds the set point. Or else the region, for a running loop."""
    region = certificate.start_region
    holds_set_point = region is not None and region.contains(certificate.system.set_point)
    return region if region and holds_set_point else certificate.region


def responses(certificate: ClosedLoopCertificate) -> list[Markup]:
    """The section of the page."""
    system = certificate.system
    runs = initial_state_runs(certificate)
    slowest = runs.settling_times.max()
    chart = partial(
        picture, runs, size=CHART_SIZE, end=1.3 * slowest if 0 < slowest < np.inf else None
    )
    charts = [("states", i, label) for i, label in enumerate(system.state_labels)]
    charts += [("inputs", i, label) for i, label in enumerate(system.input_labels)]
    images = [
        chart(kind, f"{label} against time, with its limits", component=index)
        for kind, index, label in charts
    ]
    images.append(chart("lyapunov", "V against time, with its bound"))
    text = (
        "These runs are simulated: they illustrate the proof and are no part of it. In each, "
        "one state starts displaced from the set point, nearly as far as the proof allows."
    )
    if not system.is_exact:
        text += " The loop is the stated one, and parameters and errors are chosen to raise V."
    time = "time to target"
    if not ends_in_target(certificate):
        time = "settling time"
        text += " A run has settled once every state stays within 1% of half its range."
    heads = ("run", "start", time, "state and input limits")
    return [
        tag("p", text),
        gallery(*images),
        table(heads, [(number, *_row(run)) for number, run in enumerate(runs, start=1)]),
    ]


def _row(run: Trajectory) -> tuple[str, str, str]:
    settling = f"{run.settling_time:.3g} {run.system.time_unit}"
    if run.settling_time == np.inf:
        settling = f"none: {run.outcome.replace('_', ' ')} at t = {run.times[-1]:.3g}"
    return shown(run.states[0], 4), settling, "kept" if run.keeps_limits else "BROKEN"
