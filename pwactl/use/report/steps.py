"""A tracker's simulated answers to steps of its commands and of its loads."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.base import Plant
from pwactl.plant.family import equilibria
from pwactl.proof.tracker import TrackerCertificate
from pwactl.use.markup import Markup, picture, table, tag
from pwactl.use.report.story import CHART_SIZE, gallery
from pwactl.use.simulation import StepResponse, Trajectories, simulate
from pwactl.use.simulation.response import SETTLED
from pwactl.use.simulation.timing import chosen_timing, watching_time
from pwactl.use.tracking_terms import duration, quantity

_MOVES = np.array([[0, 1], [1, 0], [0.25, 0.75], [0.5, 0.55]])  # from and to, in each range
_LEAD = 0.25  # of the time after the step: the wait before it, in which the observer settles
_MOST_SAMPLES = 10_000  # after the step, so that a report takes a minute or two at most
_MOST_CORNERS = 16
_PUSH = 0.05  # of an input's range: the load for a plant that states none
_TOLERANCE = 1e-4  # enough for a picture, and for figures of three digits
_SIMULATED = "These runs are simulated: they illustrate the design and are no part of its proof."


def command_steps(certificate: TrackerCertificate) -> list[Markup]:
    """The section on long and short moves."""
    system = certificate.system
    commands = system.commands
    if (commands.lower == commands.upper).all():
        return [tag("p", "Each command has one value, so there is no move to make.")]
    before, after = commands.lower + _MOVES.T[..., None] * (commands.upper - commands.lower)
    time, until = _times(certificate)
    runs = _simulated(certificate, before, until, command={0: before, time: after})
    text = (
        f"{_SIMULATED} They have the nominal parameters, the stated sampling and delay, and no "
        "noise. The rise time is from 10% of a move to 90%. It has settled within 2% of its own "
        "length, or within the accuracy if that is wider."
    )
    rows = [
        (
            number,
            quantity(system, one.name, f"{one.name} from {start + 0:.6g} to {one.command:.6g}"),
            _time(system, one.rise_time),
            f"{one.overshoot:.1%}",
            _time(system, one.settling_time),
            "kept" if run.keeps_limits else "BROKEN",
        )
        for number, (run, first) in enumerate(zip(runs, before, strict=True), start=1)
        for one, start in zip(run.responses[-len(commands) :], first, strict=True)
        if one.time and one.rise_time is not None
    ]
    heads = ("run", "move", "rise time", "overshoot", "settled after", "limits")
    begin, end = _times_to_show(runs, time)
    chart = partial(picture, runs, size=CHART_SIZE, begin=begin, end=end)
    images = [
        chart("outputs", f"{name} and its command", component=name) for name in commands.names
    ]
    images += [
        chart("states", f"{name} against time, with its limits", component=name)
        for name in system.state_names
        if name not in commands.names
    ]
    images += [
        picture(
            runs[0],
            "inputs",
            f"{name} in run 1, with its limits",
            CHART_SIZE,
            component=name,
            begin=begin,
            end=end,
        )
        for name in system.input_names
    ]
    text += " The inputs are shown for the first run."
    return [tag("p", text), table(heads, rows), *_early_ends(runs), gallery(*images)]


def load_steps(certificate: TrackerCertificate) -> list[Markup]:
    """The section on the dip when the parameters jump, or when the input is pushed."""
    system = certificate.system
    commands, (time, until) = system.commands, _times(certificate)
    held = commands(system.set_point).clip(commands.lower, commands.upper)
    if system.ranges:
        words, values = _parameter_steps(system)
        loads = {"parameters": {time: dict(zip(system.ranges, values.T, strict=True))}}
        text = "One parameter jumps from its nominal value to an end of its range."
        text += " The last rows have the worst corner of all the ranges." * (len(system.ranges) > 1)
    else:
        words, values = _input_steps(system, held)
        loads = {"disturbance": {time: values}}  # type: ignore[dict-item]
        text = (
            f"The plant states no load. So {_PUSH:.0%} of an input's range is added to it, "
            "which the proof does not cover."
        )
    runs = _simulated(certificate, np.tile(held, (len(values), 1)), until, command=held, **loads)
    # The runs after the first two for each parameter are the corners.
    shown = list(range(2 * len(system.ranges) or len(runs)))
    dips = np.abs([[one.dip or 0 for one in run.responses[-len(commands) :]] for run in runs])
    if len(runs) > len(shown):
        shown += np.unique(len(shown) + dips[len(shown) :].argmax(axis=0)).tolist()
    rows = [
        (number, words[index], *_dip(system, one), "kept" if runs[index].keeps_limits else "BROKEN")
        for number, index in enumerate(shown, start=1)
        for one in runs[index].responses[-len(commands) :]
        if one.time
    ]
    runs = Trajectories(runs[index] for index in shown)
    begin, end = _times_to_show(runs, time)
    chart = partial(picture, runs, size=CHART_SIZE, begin=begin, end=end)
    images = [chart("error", f"The error in {name}", component=name) for name in commands.names]
    images += [
        chart("inputs", f"{name} against time", component=name) for name in system.input_names
    ]
    text = (
        f"{_SIMULATED} They hold the set point's command, with no noise. {text} The dip is the "
        "largest error after that. A run has recovered within 10% of its dip, or within the "
        "accuracy if that is wider."
    )
    heads = ("run", "step", "dip", "recovered after", "limits")
    return [tag("p", text), table(heads, rows), *_early_ends(runs), gallery(*images)]


def _times(certificate: TrackerCertificate) -> tuple[float, float]:
    """When the step comes, which is at a sample, and when the runs end."""
    period = certificate.system.loop.sample_time
    watched = watching_time(certificate, chosen_timing(certificate.system, None, None))
    samples = min(watched / period, _MOST_SAMPLES)
    return period * round(_LEAD * samples), period * round((1 + _LEAD) * samples)


def _times_to_show(runs: Trajectories, step: float) -> tuple[float, float]:
    """From just before the time of the ``step`` until a while after all errors are small again."""
    times = np.concatenate([run.times for run in runs])
    errors = np.abs([row for run in runs if run.errors is not None for row in run.errors])
    errors[times < step] = 0
    is_large = (errors > SETTLED * errors.max(axis=0)).any(axis=1)
    length = times[is_large].max() - step if is_large.any() else step
    return max(step - 0.1 * length, 0), min(step + 1.5 * length, times.max())


def _simulated(
    certificate: TrackerCertificate, first: Floats, until: float, **schedules: Any
) -> Trajectories:
    """Runs of the nominal plant, which is at rest under the ``first`` commands (k, c)."""
    starts = equilibria(certificate.system, first).x
    options = {"case": "nominal", "running": True, "tolerance": _TOLERANCE}
    return simulate(certificate, starts, until, **options | schedules)  # type: ignore[arg-type]


def _parameter_steps(system: Plant) -> tuple[list[str], Floats]:
    """The words and the values (k, p): each end of each range, and then the corners of several."""
    nominal, *ends = np.array(list(system.ranges.values())).T
    alone = np.eye(len(nominal), dtype=bool)
    values = [np.where(which, end, nominal) for which in alone for end in ends]
    if len(nominal) > 1:
        corners = np.array(list(product(*np.transpose(ends))))
        values += list(np.random.default_rng(0).permutation(corners)[:_MOST_CORNERS])
    words = [
        ", ".join(
            f"{name} to {value:.6g}"
            for name, value, old in zip(system.ranges, row, nominal, strict=True)
            if value != old
        )
        for row in values
    ]
    return [text or "none" for text in words], np.array(values)


def _input_steps(system: Plant, command: Floats) -> tuple[list[str], Floats]:
    """The words, and what is added to x' (k, n), for a push on each actuator each way.

    Under a rate limit, the actuator is a state that the controller keeps, and not its rate.
    """
    rest = equilibria(system, command)
    slopes = np.hstack(system.jacobians(rest.x, rest.u, rest.modes)) * ~system.kept.is_kept[:, None]
    is_sent = np.r_[system.kept.is_command, np.ones(system.n_inputs, bool)]
    labels, sizes = system.state_labels + system.input_labels, _PUSH * system.limits.spans
    actuators = np.flatnonzero(is_sent & slopes.any(axis=0))
    each = [(index, sign * sizes[index]) for index in actuators for sign in (-1, 1)]
    words = [f"{labels[index]} {push:+.4g}" for index, push in each]
    return words, np.array([push * slopes[:, index] for index, push in each])


def _dip(system: Plant, one: StepResponse) -> tuple[str, str]:
    span = np.abs(system.outputs.row(one.name)) @ system.extent
    dip = one.dip if one.dip and abs(one.dip) > 1e-9 * span else 0  # Less is rounding.
    return f"{quantity(system, one.name, f'{dip:.3g}')} in {one.name}", _time(
        system, one.settling_time
    )


def _time(system: Plant, time: float) -> str:
    if not time:
        return "at once"
    return duration(system, float(f"{time:.3g}")) if time < np.inf else "not within the run"


def _early_ends(runs: Trajectories) -> list[Markup]:
    """A note on each run that was stopped, whose row may be missing."""
    last = max(run.times[-1] for run in runs)
    return [
        tag("p", f"Run {number} ended at t = {run.times[-1]:.3g}: {run.outcome.replace('_', ' ')}.")
        for number, run in enumerate(runs, start=1)
        if run.times[-1] < last or run.outcome == "left_domain"
    ]
