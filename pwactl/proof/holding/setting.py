"""A plant, its loop and a law, checked against each other and in the terms of the holding proof."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError, VerificationError
from pwactl.plant.base import Plant
from pwactl.proof.holding.law import LinearLaw
from pwactl.proof.holding.linearisation import UncertainDynamics
from pwactl.proof.tracking_law import readings_of

MAX_DELAY = 64  # samples. Each adds the inputs to the closed loop's state once more.


class HoldingError(VerificationError):
    """It is not proven that the commands are held. The message says which condition fails."""


class Phase(NamedTuple):
    """A part of the sample time, in which the input may be up to ``oldest`` samples old."""

    duration: Fraction
    oldest: int


class Setting:
    """A ``plant`` with n states and m inputs, under a ``law`` with q states of memory.

    Attributes:
        dynamics: The plant's dynamics, for every value of its constants.
        commanded: (c, n), the quantities that are to follow the commands.
        sensed, noise, sensor_names: (p, n) and (p,): the readings, and their largest errors.
        input_error: (m,), with the rounding of any sums that keep the actuators' commands.
        phases: One or two, which together last a sample time.
        constants, constant_names: (2, k), the ranges of the commands and of the plant's constants.
    """

    def __init__(self, plant: Plant, law: LinearLaw) -> None:
        if not plant.commands:
            raise InputError("commands: the plant has none to hold")
        if not plant.loop.sample_time:
            raise InputError("loop: sample_time: must be above 0 for a controller with memory")
        if plant.sensors is not None and len(plant.kept.integrals):
            raise HoldingError(
                "holding is not proven for integral action on an estimated state. Leave the "
                "integral out: a tracker removes the offset by itself"
            )
        self.plant, self.law, self.dynamics = plant, law, UncertainDynamics(plant)
        self.n, self.m = plant.n_states, plant.n_inputs
        self.q = len(law.matrix) - self.m
        self.commanded, self.input_error = plant.commands.matrix, plant.sums.input_error
        readings = readings_of(plant)
        self.sensed, self.noise, self.sensor_names = (
            readings.matrix,
            readings.errors,
            readings.names,
        )
        self.phases = _phases(Fraction(plant.loop.sample_time), Fraction(plant.loop.delay))
        self._require_fit()
        whole = np.array([plant.commands.lower, plant.commands.upper])
        self.constants = np.c_[whole, self.dynamics.ranges]
        commands = (f"the command for {name}" for name in plant.commands.names)
        self.constant_names = (*commands, *self.dynamics.names)

    def split(self, constants: Floats) -> tuple[Floats, Floats]:
        """A box of ``constants`` as that of the commands, and that of the plant's own."""
        return constants[:, : len(self.commanded)], constants[:, len(self.commanded) :]

    def described(self, constants: Floats) -> str:
        """A box of ``constants`` for a message."""
        return ", ".join(
            f"{name} at {low:.6g}" if low == high else f"{name} from {low:.6g} to {high:.6g}"
            for name, low, high in zip(self.constant_names, *constants, strict=True)
        )

    def _require_fit(self) -> None:
        law, p, c = self.law, len(self.sensed), len(self.commanded)
        if self.q < 0 or law.matrix.shape[1] != self.q + p + c + 1:
            raise InputError(
                f"matrix: with q states of memory, expected q + {self.m} rows and q + {p + c + 1} "
                f"columns, got shape {law.matrix.shape}"
            )
        if law.margin.shape not in ((), (self.m,)):
            raise InputError(f"margin: expected one number, or one for each input ({self.m})")


def _phases(period: Fraction, delay: Fraction) -> tuple[Phase, ...]:
    """An input acts until at most ``period + delay`` after its own sample."""
    oldest = math.ceil(delay / period)
    if oldest > MAX_DELAY:
        raise HoldingError(
            f"holding is proven for a delay of up to {MAX_DELAY} samples, and this one is "
            f"{float(delay / period):.4g}. Sample more slowly"
        )
    first = delay - (oldest - 1) * period
    phases = Phase(first, oldest), Phase(period - first, oldest - 1)
    return tuple(phase for phase in phases if phase.duration)
