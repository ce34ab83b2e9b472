"""When the state is sampled and when its input arrives, from a plant's loop or as given."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import finite_array, positive_number
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.proof.tracker import TrackerCertificate

_SAMPLES_IN_A_DELAY = 16  # to stand for a continuous delay. The mean age is then 3% short of it.
_SPEED_SAMPLES = 200  # states at which speeds are read. A time scale need not be precise.
_CROSSINGS = 10  # enough to meet each limit
_MOVES = 2  # times a tracker's slowest: enough to arrive, and to be seen to stay
_WATCHED_SAMPLES = np.array([50, 2000])  # The most take a few seconds to simulate.


@dataclass(frozen=True)
class Timing:
    """A sample every ``period``, whose input arrives after ``delay``.

    Until the first input arrives the plant gets its start input, unless the loop is already
    ``running``. Then the first input acts at once.
    """

    period: float
    delay: float
    running: bool = False

    @property
    def waits(self) -> bool:
        """Whether a run begins with the wait for its first input."""
        return self.delay > 0 and not self.running

    @property
    def age(self) -> float:
        """The greatest age of the sample behind an input."""
        return self.period + self.delay


def chosen_timing(
    plant: Plant, sample_time: float | None, delay: float | None, running: bool = False
) -> Timing | None:
    """The timing of ``plant``'s loop, but for what is given. None is continuous feedback."""
    period = plant.loop.sample_time
    if sample_time is not None:
        period = positive_number(sample_time, "sample_time")
        if not plant.n_inputs:
            raise InputError("sample_time: the plant has no input to hold")
    lag = plant.loop.delay if delay is None else _checked_delay(delay)
    if lag and not (period or plant.loop.delay):
        raise InputError("delay: needs sample_time. For a continuous delay, sample much faster")
    if not plant.n_inputs or not (period or lag):
        return None
    if not period:
        period = lag / _SAMPLES_IN_A_DELAY
        lag -= period
    return Timing(period, lag, running)


def crossing_time(plant: Plant) -> float:
    """The time in which the slowest state covers half of its range, at its greatest speed."""
    assert plant.inputs is not None
    states = np.random.default_rng(0).uniform(
        *plant.domain.bounds, (_SPEED_SAMPLES, plant.n_states)
    )
    states = np.vstack([plant.set_point, states[plant.domain.contains(states)]])
    with np.errstate(all="ignore"):
        velocities = plant.velocity(states[:, None], plant.inputs.vertices)
    rates = np.nanmax(np.abs(velocities), axis=(0, 1), initial=0) / (plant.extent / 2)
    return 1 / float(rates.min(where=rates > 0, initial=rates.max()) or 1)


def watching_time(certificate: Certificate, timing: Timing | None) -> float:
    """How long to watch a filter or a tracker after the last step of a schedule."""
    least, most = (0, np.inf) if timing is None else timing.period * _WATCHED_SAMPLES
    if isinstance(certificate, TrackerCertificate) and certificate.moves:
        return float(max(_MOVES * max(move.seconds for move in certificate.moves), least))
    return float(np.clip(_CROSSINGS * crossing_time(certificate.system), least, most))


def _checked_delay(delay: float) -> float:
    """``delay`` as one number from 0 up."""
    return positive_number(delay, "delay") if finite_array(delay, "delay").any() else 0.0
