"""The one linear model that a tracker is designed for, in scaled units:

    x' = A x + B u + e + W d,        y = C x,        commanded = H x.

x and u are offsets from the middle of the rest points, in halves of their ranges. The constant
disturbance d stands for all that the model lacks: loads, tolerances, curvature and other modes.
It has as many components as there are sensors, which is what leaves no offset.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, null_space

from pwactl._arrays import Floats
from pwactl.plant.base import Plant
from pwactl.proof.bounds.precision import Precision
from pwactl.proof.tracking_law import readings_of
from pwactl.search.tracker.rests import Rests

NEGLIGIBLE = 1e-9
"""A singular value that is this small, beside entries of about 1, counts as 0."""

_ROUNDINGS = 30  # of a reading: about what a step's arithmetic adds to its noise
_LEAST_NOISE = 1e-6  # of a reading's half-range. No sensor is better, whatever the plant states.


class Sampled(NamedTuple):
    """``z_next = transition z + by_input u + by_drift w``, for a constant w that is added to x'.

    z is x, and then what was sent to the actuators in the last few samples, the latest first.
    """

    transition: Floats
    by_input: Floats
    by_drift: Floats


@dataclass(frozen=True, eq=False)
class Model:
    """The mean of a plant's linearisations at its ``rests``.

    Attributes:
        origin, scale: (n + m,). A state or an input is ``origin + scale * (its scaled value)``.
        slopes: (k, M, n, n + m), the scaled ``[A B]`` at each rest point.
        precision: The coarsest that the tracker is to run in.
    """

    rests: Rests
    origin: Floats
    scale: Floats
    slopes: Floats
    precision: Precision

    @classmethod
    def of(cls, rests: Rests, precision: Precision) -> Model:
        scale, n = rests.plant.limits.spans / 2, rests.plant.n_states
        slopes = rests.slopes() * scale / scale[:n, None]
        return cls(rests, rests.nominal.mean(axis=0), scale, slopes, precision)

    @property
    def plant(self) -> Plant:
        return self.rests.plant

    @property
    def n(self) -> int:
        return self.plant.n_states

    def scaled(self, points: Floats) -> Floats:
        """States with their inputs, (..., n + m), in the model's units."""
        return (points - self.origin) / self.scale

    @cached_property
    def ab(self) -> Floats:
        """(n, n + m): ``[A B]``."""
        return self.slopes.mean(axis=(0, 1))

    @cached_property
    def mismatch(self) -> Floats:
        """(k, M, n): what ``A x + B u`` lacks at each rest point, where the true velocity is 0."""
        return -self.scaled(self.rests.points) @ self.ab.T

    @cached_property
    def drift(self) -> Floats:
        """(n,): e, which makes the model right at the nominal rest points, in the mean."""
        return -(self.scaled(self.rests.nominal) @ self.ab.T).mean(axis=0)

    @cached_property
    def sensed(self) -> Floats:
        """(p, n): C. Its readings are in the plant's units."""
        return readings_of(self.plant).matrix * self.scale[: self.n]

    @cached_property
    def noise(self) -> Floats:
        """(p,): the error of each reading, with an allowance for rounding."""
        readings = readings_of(self.plant)
        sizes = np.abs(readings.matrix) @ self.plant.limits.reach[: self.n]
        rounding = _ROUNDINGS * self.precision.roundoff * sizes
        return readings.errors + np.maximum(
            rounding, _LEAST_NOISE * np.abs(self.sensed).sum(axis=1)
        )

    @cached_property
    def commanded(self) -> Floats:
        """(c, n): H. Its values are in the plant's units."""
        return self.plant.commands.matrix * self.scale[: self.n]

    @cached_property
    def command_origin(self) -> Floats:
        """(c,): the commanded quantities at the origin."""
        return self.plant.commands(self.origin[: self.n])

    @cached_property
    def command_spans(self) -> Floats:
        """(c,): the width of each command's range, or of the domain if the range is one value."""
        widths = self.plant.commands.upper - self.plant.commands.lower
        return np.where(widths > 0, widths, 2 * np.abs(self.commanded).sum(axis=1))

    @cached_property
    def disturbed(self) -> Floats:
        """(n, at most p): W, whose columns the sensors can tell from each other and from x.

        That is so while ``[A W; C 0]`` has full column rank. The directions in which the plant does
        differ from the model come first, then those of the inputs, then any.
        """
        n, own = self.n, ~self.plant.kept.is_kept
        _, sizes, differing = np.linalg.svd((self.mismatch - self.drift).reshape(-1, n), False)
        differing = differing[sizes > NEGLIGIBLE * np.abs(self.ab).max()]
        actuated = np.c_[self.ab[:, n:], self.ab[:, list(self.plant.kept.commands)]]
        # A pair (x, w) with A x + w = 0 and C x = 0 gives the same readings as (0, 0).
        hidden = self.ab[:, :n] @ null_space(self.sensed)
        taken = [one / np.linalg.norm(one) for one in hidden.T if one.any()]
        chosen: list[Floats] = []
        for direction in np.r_[differing, actuated.T, np.eye(n)] * own:
            unit = direction / max(np.linalg.norm(direction), 1e-300)
            others = np.reshape(taken + chosen, (-1, n)).T
            novel = unit - others @ np.linalg.lstsq(others, unit)[0]
            if np.linalg.norm(novel) > 1e-3:  # Any less, and the estimate would be mostly noise.
                chosen.append(unit)
        return np.reshape(chosen, (-1, n)).T

    @cached_property
    def _rest_equations(self) -> tuple[Floats, Floats]:
        """``[A B; H 0]`` with rows of size 1, and what each row was divided by."""
        rows = np.r_[self.ab, np.pad(self.commanded, [(0, 0), (0, self.plant.n_inputs)])]
        sizes = np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
        return rows / sizes, sizes

    @cached_property
    def free_directions(self) -> Floats:
        """(n + m, f): how a rest point can move with no change in what is commanded."""
        return null_space(self._rest_equations[0], NEGLIGIBLE)

    @cached_property
    def rest_map(self) -> Floats:
        """The matrix that takes ``(d, r, 1)`` to the rest point (x, u), for a command's offset r.

        It solves ``A x + B u + e + W d = 0`` and ``H x = r``. What that leaves free is fitted to
        the plant's own rest points, since those keep clear of the limits.
        """
        (rows, sizes), n = self._rest_equations, self.n
        inverse = np.linalg.pinv(rows, NEGLIGIBLE) / sizes.T
        by_command = np.c_[inverse[:, n:], -inverse[:, :n] @ self.drift]
        offsets = self.rests.commands - self.command_origin
        along = self.scaled(self.rests.nominal) @ self.free_directions
        fitted = np.linalg.lstsq(np.c_[offsets, np.ones(len(offsets))], along, NEGLIGIBLE)[0]
        return np.c_[-inverse[:, :n] @ self.disturbed, by_command + self.free_directions @ fitted.T]

    def sampled(self, ab: Floats, period: float, delay: float, depth: int) -> Sampled:
        """``x' = ab (x, u) + w`` from one sample to the next, as the controller drives it.

        What it sends arrives after ``delay``, which is at most ``depth`` periods. It sends u, or
        else the commands that it keeps. Each state that it keeps gains ``period`` times its rate.
        """
        n, kept = self.n, self.plant.kept
        summed = np.eye(len(self.scale))  # (x, u) with the kept states after this sample
        summed[kept.integrals] += period * ab[kept.integrals]
        for state, source in kept.commands.items():
            summed[state] += period * ab[state, source] * summed[source]
        outlets = list(kept.commands) or list(range(n, len(self.scale)))
        own = np.where(kept.is_kept[:, None], 0, ab)
        a = np.where(kept.is_command, 0, own[:, :n])

        def flow(time: float) -> tuple[Floats, Floats]:
            """exp(A t), and its integral from 0."""
            both = expm(np.block([[time * a, np.eye(n)], [np.zeros((n, 2 * n))]]))
            return both[:n, :n], time * both[:n, n:]

        # What is `age` samples old acts from its arrival on, and one that is older until then.
        age = min(math.floor(delay / period), depth)
        (free, whole), late = flow(period), flow(period - (delay - age * period))[1]
        by_sent = np.zeros((depth + 2, n, len(outlets)))
        by_sent[age], by_sent[age + 1] = late @ own[:, outlets], (whole - late) @ own[:, outlets]
        by_present = np.pad(free, [(0, 0), (0, len(summed) - n)]) + by_sent[0] @ summed[outlets]
        by_present[kept.is_kept] = summed[:n][kept.is_kept]

        past = depth * len(outlets)
        present = np.r_[by_present, np.eye(past, len(outlets)) @ summed[outlets]]
        by_past = by_sent[1 : depth + 1].transpose(1, 0, 2).reshape(n, past)
        shifted = np.r_[by_past, np.eye(past, k=-len(outlets))]
        by_drift = np.pad(whole, [(0, past), (0, 0)])
        return Sampled(np.c_[present[:, :n], shifted], present[:, n:], by_drift)
