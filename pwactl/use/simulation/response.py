"""How a commanded quantity answers a step of its command or of a load."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pwactl._arrays import Floats

_RISE = (0.1, 0.9)  # of a move, as is usual
SETTLED = 0.02  # of a move, likewise
RECOVERED = 0.1  # of a dip


class StepResponse(NamedTuple):
    """One commanded quantity, from one step of a schedule to the next. Times count from that step.

    It is a *move* if its own command stepped, and otherwise the quantity is to be *held*. A time is
    infinite if the next step, or the run's end, came first.

    Attributes:
        name: Of the state or the output.
        time: Of the step.
        start: Its value at that time.
        command: What it is to follow from then on.
        rise_time: From 10% of a move to 90%. None if it is held.
        overshoot: How far it went past the command, as a share of the move. None if it is held.
        dip: Its largest error while it is held, with its sign. None for a move.
        settling_time: From when its error stays within 2% of the move or 10% of the dip, or within
            a tracker's proven accuracy if that is wider.
        final_error: Its value at the end, less the command.
    """

    name: str
    time: float
    start: float
    command: float
    rise_time: float | None
    overshoot: float | None
    dip: float | None
    settling_time: float
    final_error: float


def step_response(
    name: str, times: Floats, values: Floats, command: float, accuracy: float, *, is_move: bool
) -> StepResponse:
    """The figures of ``values``, which are taken as linear between their ``times``."""
    errors = values - command
    rise_time = overshoot = dip = None
    if is_move and errors[0]:
        progress = 1 - errors / errors[0]  # from 0 at the start to 1 at the command
        early, late = (_first_reached(times, progress, share) for share in _RISE)
        rise_time = late - early if late < np.inf else np.inf
        overshoot, tolerance = max(float(progress.max()) - 1, 0.0), SETTLED * abs(errors[0])
    else:
        dip = float(errors[np.abs(errors).argmax()])
        tolerance = RECOVERED * abs(dip)
    # Backward from the end, the first time outside the tolerance is the last one.
    excess = np.abs(errors[::-1]) - max(tolerance, accuracy)
    if excess[0] > 0:
        settling_time = np.inf
    elif excess.max() <= 0:
        settling_time = 0.0
    else:
        settling_time = _first_reached(times[::-1], excess, 0) - float(times[0])
    where = name, float(times[0]), float(values[0]), command
    return StepResponse(*where, rise_time, overshoot, dip, settling_time, float(errors[-1]))


def _first_reached(times: Floats, values: Floats, level: float) -> float:
    """The time at which ``values`` first reach ``level``, or infinity."""
    if not len(reached := np.flatnonzero(values >= level)):
        return np.inf
    around = slice(max(reached[0] - 1, 0), reached[0] + 1)
    return float(np.interp(level, values[around], times[around]))
