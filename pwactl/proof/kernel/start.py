"""Condition 8: the start of a loop with a delay.

Until the first computed input arrives, at most one delay T after the first sample, the plant
receives the start input. The claim has two more functions for that wait, V <= Z <= S, both linear
on each simplex. With D = S - Z, and for the velocities under the start input,

    T dZ/dt <= D    and    T dS/dt <= D.

So the blend Z + (1 - t / T) D never rises: a motion that starts where S < level has
V <= Z <= S(x(0)) throughout the wait. Only the part where Z <= level needs checking.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.kernel.arithmetic import Numbers
from pwactl.proof.kernel.containment import applied_past_joint_limits, heights
from pwactl.proof.kernel.decrease import Inequality
from pwactl.proof.kernel.design import Design


class Wait(Design):
    """The design before its first input arrives, on the simplices with a vertex where Z < level.

    Its ``v`` is Z, and its velocities are those under the start input. Its ``u`` and ``band`` are
    still the controller's, since the samples that are taken meanwhile age too.
    """

    has_feedback = False

    def __init__(self, design: Design, z: Floats) -> None:
        kept = design.kept[np.any(z[design.simplices] < design.level, axis=1)]
        super().__init__(design.problem, replace(design.claim, v=z), design.centre, kept)

    @property
    def applied(self) -> tuple[Floats, Floats | None]:
        return np.broadcast_to(self.problem.start_input, self.u.shape), None


def drifting(wait: Design, s: Floats) -> Iterator[Inequality]:
    """``T dW/dt - D <= 0``, for W = Z and W = S."""

    def times_delay(values: Floats, number: Any, at: Indices) -> Numbers:
        return number.of(values[at]) * number.of(wait.problem.delay)

    gap = np.nextafter(s - wait.v, 0)  # D, rounded down
    for values in wait.v, s:
        yield Inequality(wait, partial(times_delay, values), gap, rate=-1.0, low=-1.0)


def breaks_a_limit(wait: Wait) -> Mask:
    """(C,): the simplices on which, somewhere with Z <= level, the start input breaks a limit."""
    problem = wait.problem
    every = np.ones(problem.in_force.shape[1], bool)
    breaks_a_plain_one = np.any(heights(problem.inputs, problem.start_input[None]) > 0)
    return applied_past_joint_limits(wait, np.zeros(wait.x.shape), every) | breaks_a_plain_one
