"""The last test of a tracker: its moves, as it will run, with noise and the longest delay."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats
from pwactl.control.controller import Sample
from pwactl.control.tracker import Tracker
from pwactl.errors import Reason, SynthesisError
from pwactl.plant.values import shown
from pwactl.proof.tracker import TrackerCertificate
from pwactl.proof.tracking_claim import Move
from pwactl.proof.tracking_law import readings_of
from pwactl.search.tracker.model import Model
from pwactl.search.tracker.moves import runs_of, standard_moves
from pwactl.search.tracker.trial import Trial

_BAND = 0.02  # of a command's range
_MOST_SAMPLES = 300_000  # a few minutes' work
_LONGER_STAY = 5  # times the dwell of the shaping, so that a slow oscillation shows


def simulated_moves(certificate: TrackerCertificate, model: Model, dwell: float) -> list[Move]:
    """The standard moves, each at the worst corner of the parameters.

    ``dwell`` is the time in which the linear loop settles.

    Raises:
        SynthesisError: One of them does not arrive.
    """
    rests, tracker, readings = model.rests, Tracker(certificate), readings_of(model.plant)
    moves, corners, random = standard_moves(rests), len(rests.members), np.random.default_rng(0)
    runs = runs_of(rests, moves, corners)

    def step(memories: np.ndarray, states: Floats, commands: Floats) -> tuple[Floats, np.ndarray]:
        noise = readings.errors * random.uniform(-1, 1, (len(states), len(readings)))
        return tracker.step_batch(memories, Sample(readings(states) + noise, command=commands))

    band = np.maximum(_BAND * model.command_spans, certificate.holding.accuracy)
    trial = Trial(model, model.plant.loop.sample_time, band, _LONGER_STAY * dwell)
    memories = tracker.reset_batch(runs.states)
    memories["own_prediction"] = runs.settled(certificate.law.observer, readings)
    memories["applied"] = runs.inputs
    outcome = trial.follow(runs, step, memories, _MOST_SAMPLES)
    seconds = outcome.seconds.reshape(-1, corners).max(axis=1)
    if (fails := np.isinf(seconds)).any():
        start, end = moves[fails.argmax()]
        raise SynthesisError(
            f"commands: no tracker was found whose simulated move from {shown(start)} to "
            f"{shown(end)} arrives. Narrow the range, or allow more effort",
            Reason.STATE_OUT_OF_REACH,
        )
    lengths = np.abs(moves[:, 1] - moves[:, 0])
    beyond = outcome.overshoot.reshape(len(moves), corners, len(band)).max(axis=1)
    shares = np.divide(beyond, lengths, out=np.zeros(lengths.shape), where=lengths > 0).max(axis=1)
    rows = zip(moves.tolist(), seconds.tolist(), shares.tolist(), strict=True)
    return [Move(tuple(start), tuple(end), time, share) for (start, end), time, share in rows]
