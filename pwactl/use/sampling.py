"""How slowly a controller may be sampled, found by simulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.cpa import CPAFunction
from pwactl.plant.base import Plant
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use.simulation.closed_loop import ClosedLoop
from pwactl.use.simulation.course import Course, as_course, extreme_members
from pwactl.use.simulation.goal import Goal, as_goal
from pwactl.use.simulation.hold import Hold
from pwactl.use.simulation.integrator import Integrator
from pwactl.use.simulation.laws import Controller, as_law
from pwactl.use.simulation.result import input_excess
from pwactl.use.simulation.run import (
    checked_starts,
    choose_controller,
    simulate,
    split_design,
)
from pwactl.use.simulation.stopping import UntilSettled
from pwactl.use.simulation.timing import checked_delay, chosen_timing

_STARTS = 100
_MOST_SAMPLES = 20_000  # up to the deadline, which bounds the cost of one trial
_PRECISION = 1.1  # the ratio of a sample time that fails to one that passes
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class SampleTimeEstimate:
    """The outcome of ``longest_sample_time``. It is simulated, and not proven.

    Attributes:
        sample_time: The longest that was tried at which every run passed, or 0 if none did.
            ``float(estimate)`` gives it too.
        fails_at: The shortest that was tried at which a run failed, or infinity.
        runs: How many starts were judged: those that pass under continuous feedback.
        starts: How many starts there were.
    """

    sample_time: float
    fails_at: float
    runs: int
    starts: int

    def __float__(self) -> float:
        return self.sample_time

    def __repr__(self) -> str:
        return (
            f"<longest sample time {self.sample_time:.3g}, failing at {self.fails_at:.3g}: "
            f"simulated from {self.runs} of {self.starts} starts, not proven>"
        )


def longest_sample_time(
    design: ClosedLoopCertificate | Plant,
    *,
    controller: Controller | None = None,
    starts: ArrayLike | None = None,
    delay: float | None = None,
    band: float | None = None,
) -> SampleTimeEstimate:
    """The longest sample time, to within 10%, at which simulated runs keep the limits and settle.

    The runs have the plant's delay, its ranges' corners, and its worst errors. This is no proof:
    it says nothing of other starts. A certificate covers only the sample time of its own plant.

    Args:
        design: A certificate, or a plant with ``controller`` and ``starts``.
        controller: A function from the state to the input, in place of the certificate's.
        starts: Rows of states. By default, 100 that are spread evenly over the start region.
        delay: The time from a sample to its input's arrival, in place of the loop's.
        band: As for ``simulate``.
    """
    certificate, plant = split_design(design)
    if not plant.n_inputs:
        raise InputError("the plant has no input, so nothing is sampled")
    if starts is None:
        if certificate is None:
            raise InputError("starts: are needed, since there is no certificate with a region")
        starts = (certificate.start_region or certificate.region).sample(_STARTS)
    points, _ = checked_starts(starts, plant, "starts")
    law, goal = choose_controller(controller, certificate, plant), as_goal(band, plant, certificate)
    delay = None if delay is None else checked_delay(delay)
    unsampled = plant.with_loop(sample_time=0, delay=0) if plant.loop.age else plant
    runs = simulate(
        design,
        points,
        controller=law,
        system=unsampled,
        case="worst",
        band=band,
        tolerance=10 * _TOLERANCE,
    )
    good = [run for run in runs if run.outcome == goal.outcome and run.keeps_limits]
    if not good:
        raise InputError(
            "starts: no run from them keeps the limits and settles, even if never sampled"
        )
    deadline = 2 * max(run.times[-1] for run in good)
    judged, lyapunov = (
        np.array([run.states[0] for run in good]),
        certificate.lyapunov if certificate else None,
    )
    trial = _Trial(plant, law, lyapunov, judged, delay, goal, deadline)
    guess = float(np.median([run.times[-1] for run in good])) / 16
    passes, fails = _bracket(trial.passes, guess, deadline / _MOST_SAMPLES, deadline)
    return SampleTimeEstimate(passes, fails, len(good), len(points))


@dataclass(frozen=True)
class _Trial:
    plant: Plant
    controller: Controller | None
    lyapunov: CPAFunction | None
    starts: Floats
    delay: float | None
    goal: Goal
    deadline: float

    def passes(self, period: float) -> bool:
        """Whether the runs pass in the worst case, and with parameters held at their corners.

        The worst case weakens the input for as long as that raises V, so it can miss the overshoot
        of a plant whose gain stays high.
        """
        if (corners := extreme_members(self.plant)) is not None:
            runs = np.arange(max(len(corners), len(self.starts)))
            fixed = Course(self.plant, len(runs))
            fixed.members = corners[runs % len(corners)]
            if not self._runs_pass(period, self.starts[runs % len(self.starts)], fixed):
                return False
        worst = as_course("worst", self.plant, len(self.starts), 0, self.lyapunov)
        return self._runs_pass(period, self.starts, worst)

    def _runs_pass(self, period: float, starts: Floats, course: Course) -> bool:
        """Whether every run keeps the limits, and is in the goal from the deadline on."""
        law = as_law(self.controller, self.plant, len(starts))
        timing = chosen_timing(self.plant, period, self.delay)
        assert timing is not None
        hold = Hold(law, starts, self.plant.start_input, timing, course)
        loop = ClosedLoop(course, self.plant, hold, is_sampled=True)
        positions = loop.positions(starts)
        stopping = UntilSettled(loop, positions, self.goal, timing.age)
        integrator = Integrator(loop, positions, stopping, _TOLERANCE)
        last_outside = np.zeros(len(positions))
        horizon = 1.5 * self.deadline + 20 * period
        while True:
            hold.advance(integrator)
            points = integrator.take_record()
            outside = self.goal.excess(loop.states(points.position)) > 0
            np.maximum.at(last_outside, points.run[outside], points.time[outside])
            over = np.flatnonzero(integrator.outcomes != "")
            if (
                input_excess(self.plant, loop.states(points.position), points.input)
                or last_outside.max() > self.deadline
                or (integrator.outcomes[over] != "finished").any()
                or not stopping.confirms_settling(over, last_outside[over]).all()
                or (last_outside[over] == integrator.now.time[over]).any()
            ):
                return False
            if len(over) == len(positions) or points.time.max() > horizon:
                return True


def _bracket(
    passes: Callable[[float], bool], guess: float, least: float, most: float
) -> tuple[float, float]:
    """A value that passes, or 0, and one a little larger that fails, or infinity."""
    good, bad, trial = 0.0, np.inf, max(guess, least)
    while least <= trial <= most and bad > _PRECISION * good:
        good, bad = (trial, bad) if passes(trial) else (good, trial)
        trial = 2 * good if bad == np.inf else (good * bad) ** 0.5 or bad / 2
    return float(good), float(bad)
