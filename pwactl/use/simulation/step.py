"""One implicit step, for a batch of runs that each have their own length of step.

The velocity is split into the plant's linear part, which is integrated exactly, and a remainder:
the input's push, the disturbance, any nonlinearity and any change of mode. The remainder is taken
as linear in time, through its unknown value at the step's end and its mean over the last step.
That is BDF2, of second order and L-stable, and it is exact while the remainder is constant.

With the Jacobian J, the velocity v, the remainder's slope s and the length h, the move is

    h phi1(h J) v + h^2 phi2(h J) s  +  response e,

where e is the deviation of the remainder at the step's end from its extrapolation. The last term
corrects the prediction, and its size is the estimate of the error.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from math import factorial

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.use.simulation.closed_loop import ClosedLoop
from pwactl.use.simulation.inclusion import Inclusion, apply, largest

_TERMS = 10  # of a Taylor series, which is exact to rounding for a norm of 1/4
_MOST_GROWTH = 1e6  # of an unstable mode in one step, past which the step is rejected


@dataclass
class Points:
    """One row for each of k runs: where it is, and what the multistep formula needs of its past."""

    run: Indices
    time: Floats
    position: Floats
    velocity: Floats
    input: Floats
    measurement_error: Floats
    mode: Indices
    mixed: Mask  # the velocity mixes those of several modes
    slope: Floats  # of the remainder, in time
    last_step: Floats  # 0 makes the next step trapezoidal, and infinity makes it backward Euler

    @classmethod
    def starting(cls, loop: ClosedLoop, runs: Indices, times: Floats, positions: Floats) -> Points:
        """Points from which the formula starts afresh."""
        signals = loop.enter(runs, times)
        velocity, inputs, modes = loop.field(runs, positions, signals)
        error = loop.measurement_error(runs, signals)
        mixed, slope = np.zeros(len(runs), bool), np.zeros_like(positions)
        return cls(runs, times, positions, velocity, inputs, error, modes, mixed, slope, 0 * times)

    @classmethod
    def joined(cls, parts: list[Points]) -> Points:
        """All the rows of ``parts``."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __getitem__(self, rows: Indices | Mask) -> Points:
        return Points(*(column[rows] for column in vars(self).values()))

    def __setitem__(self, rows: Indices, points: Points) -> None:
        for column in fields(self):
            getattr(self, column.name)[rows] = getattr(points, column.name)


def step(loop: ClosedLoop, old: Points, length: Floats, allowed: Floats) -> tuple[Points, Floats]:
    """The points ``length`` later, and their errors over ``allowed``: NaN where a law gave none."""
    n, h = old.position.shape[1], length[:, None]
    jacobian = loop.jacobian(old.position, old.input, old.mode)
    first, second = _phi(h[..., None] * jacobian)
    overflow = ~(largest(largest(first)) < _MOST_GROWTH)
    first[overflow] = second[overflow] = np.eye(n)

    weight = h / (h + old.last_step[:, None] / 2)
    predicted = h * (apply(first, old.velocity) + h * apply(second, old.slope))
    response = h[..., None] * (first + weight[..., None] * (second - first))
    expected, signals = old.velocity + h * old.slope, loop.enter(old.run, old.time + length)

    def evaluate(rows: Indices, deviation: Floats) -> Floats:
        move = predicted[rows] + apply(response[rows], _or_zero(deviation))
        velocity, inputs, modes = loop.field(
            old.run[rows], old.position[rows] + move, signals[rows]
        )
        found = velocity - expected[rows] - apply(jacobian[rows], move)
        return np.column_stack([deviation, found, inputs, modes == old.mode[rows]])

    samples = Inclusion(evaluate, response / allowed[:, None, None]).solve()
    deviation, inputs, same_mode = samples[:, n : 2 * n], samples[:, 2 * n : -1], samples[:, -1]
    correction = apply(response, deviation)
    move = predicted + _or_zero(correction)
    modes, switched = old.mode.copy(), same_mode == 0
    if switched.any():
        seen = predicted + apply(response, _or_zero(samples[:, :n]))
        modes[switched] = loop.system.mode_at(loop.states(old.position + seen)[switched])
    new = Points(
        run=old.run,
        time=old.time + length,
        position=old.position + move,
        velocity=expected + apply(jacobian, move) + deviation,
        input=inputs,
        measurement_error=loop.measurement_error(old.run, signals),
        mode=modes,
        mixed=(same_mode > 0) & (same_mode < 1),
        slope=old.slope + weight * deviation / h,
        last_step=length.copy(),
    )
    return new, np.where(overflow, np.inf, largest(correction) / allowed)


def _or_zero(values: Floats) -> Floats:
    return np.where(np.isnan(values), 0, values)


def _phi(matrices: Floats) -> tuple[Floats, Floats]:
    """``(exp(X) - I) / X`` and ``(exp(X) - I - X) / X**2``, by scaling and squaring."""
    identity = np.eye(matrices.shape[1])
    norm = np.abs(matrices).sum(axis=2).max()
    halvings = int(np.ceil(np.log2(max(4 * norm, 1))))
    small = matrices / 2.0**halvings
    second = identity / factorial(_TERMS)
    for order in range(_TERMS - 1, 1, -1):
        second = small @ second + identity / factorial(order)
    first = small @ second + identity
    exponential = small @ first + identity
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(halvings):
            second = (second @ (exponential + identity) + first) / 4
            first = first @ (exponential + identity) / 2
            exponential = exponential @ exponential
    return first, second
