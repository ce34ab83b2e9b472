"""The last test of a tracker: its runs as they will be, with noise and the longest delay.

A run *arrives* if its error settles within the proven accuracy. So a small oscillation that the
softeners keep up, or an offset that the filter forces, is a failure however quick the move was.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.control.controller import Sample
from pwactl.control.tracker import Tracker
from pwactl.errors import Reason, SynthesisError
from pwactl.plant.values import shown
from pwactl.proof.tracker import TrackerCertificate
from pwactl.proof.tracking_claim import Move
from pwactl.proof.tracking_law import readings_of
from pwactl.search.tracker.model import Model
from pwactl.search.tracker.moves import load_steps, runs_from, runs_of, standard_moves
from pwactl.search.tracker.trial import Outcome, Runs, Trial

_BAND = 0.02  # of a command's range: a move's time is that until it stays so near
_FINEST_GOAL = 1e-4  # of that range. A run is not followed further, however fine the accuracy.
_PAST_ACCURACY = 1.05  # The accuracy bounds the error only in the limit.
_MOST_SAMPLES = 300_000  # a few minutes' work
_LONGER_STAY = 3  # times the dwell of the shaping, so that a slow oscillation shows
_POWER_UPS = 32


class Arrivals(NamedTuple):
    """The ``moves`` of a tracker, and the states (k, n) from which it was ``stranded``."""

    moves: list[Move]
    stranded: Floats


def simulated_arrivals(certificate: TrackerCertificate, model: Model, dwell: float) -> Arrivals:
    """The standard moves and the steps of load, at each corner, and runs from the start region.

    Those last may be stranded, since a filter can hold a state that no input brings back. If the
    commands have no range to move in, they stand in for the moves. ``dwell`` is the time in which
    the linear loop settles.

    Raises:
        SynthesisError: A move does not arrive, or the loop does not recover from a step of load.
    """
    rests, corners = model.rests, len(model.rests.members)
    region = certificate.start_region or certificate.region
    ends = standard_moves(rests)
    moves, loads = runs_of(rests, ends, corners), load_steps(rests)
    power_ups = runs_from(rests, region.sample(_POWER_UPS, seed=1))  # The shaping saw seed 0.
    runs = Runs.joined(moves, loads, power_ups)
    is_move, is_load, is_power_up = np.eye(3, dtype=bool).repeat(
        [len(one.states) for one in (moves, loads, power_ups)], axis=1
    )
    outcome = _follow(certificate, model, dwell, runs, len(runs.states) - _POWER_UPS)
    fails, starts = np.isinf(outcome.seconds), model.plant.commands(runs.states)
    starts[is_move] = ends[:, 0].repeat(corners, axis=0)  # as they were asked for, with no rounding
    if not is_move.any():
        is_move, corners = is_power_up & (~fails | fails[is_power_up].all()), 1

    if (rejected := fails & (is_move | is_load)).any():
        k = rejected.argmax()
        end = shown(runs.commands[k])
        what = f"move from {shown(starts[k])} to" if is_move[k] else "step of the parameters at"
        raise SynthesisError(
            f"commands: no tracker was found whose simulated {what} {end} settles, within "
            f"{outcome.samples:,} samples. Narrow the range, or allow more effort",
            Reason.STATE_OUT_OF_REACH,
        )
    timed = np.flatnonzero(is_move).reshape(-1, corners)
    return Arrivals(
        [_worst_move(runs, starts, outcome, same) for same in timed],
        runs.states[fails & is_power_up],
    )


def _follow(
    certificate: TrackerCertificate, model: Model, dwell: float, runs: Runs, at_rest: int
) -> Outcome:
    """The first ``at_rest`` of the ``runs`` have long been so, and the others are just reset."""
    tracker, readings = Tracker(certificate), readings_of(model.plant)
    memories, random = tracker.reset_batch(runs.states), np.random.default_rng(0)
    memories["own_prediction"][:at_rest] = runs.settled(certificate.law.observer, readings)[
        :at_rest
    ]
    memories["applied"] = runs.inputs

    def step(memories: np.ndarray, states: Floats, commands: Floats) -> tuple[Floats, np.ndarray]:
        noise = readings.errors * random.uniform(-1, 1, (len(states), len(readings)))
        return tracker.step_batch(memories, Sample(readings(states) + noise, command=commands))

    spans, accuracy = model.command_spans, certificate.holding.accuracy
    goal = np.maximum(_FINEST_GOAL * spans, _PAST_ACCURACY * accuracy)
    band = np.maximum(_BAND * spans, goal)
    trial = Trial(model, model.plant.loop.sample_time, band, goal, _LONGER_STAY * dwell)
    return trial.follow(runs, step, memories, _MOST_SAMPLES)


def _worst_move(runs: Runs, starts: Floats, outcome: Outcome, same: Indices) -> Move:
    """The longest time and the largest overshoot of the runs that make the ``same`` move."""
    start, end = starts[same[0]], runs.commands[same[0]]
    length, beyond = np.abs(end - start), outcome.overshoot[same].max(axis=0)
    shares = np.divide(beyond, length, out=np.zeros(length.shape), where=length > 0)
    seconds = float(outcome.seconds[same].max())
    return Move(tuple(start.tolist()), tuple(end.tolist()), seconds, float(shares.max()))
