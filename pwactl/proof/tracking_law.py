"""The tracker's law, as plain data: from the readings and a command to the input that it wants.

With s the observer's corrected state and r the command, it forms b + m signals,

    signals = gain @ (s, r - command_origin, 1).

The last m are the wanted input under the linear law. The first b are the demands that the stages
of a cascade pass inward, such as a wanted speed. A *softener* cuts down each one that is large,
and takes that cut out of the signals after it:

    cut_i = sum over k of drops[i, k] * (how far signal i is beyond knots[i, k], away from 0)
    signals -= coupling[:, i] * cut_i                                  for i = 0, ..., b - 1 in turn

While each of the b signals is short of all its knots, every cut is 0 and the law is exactly linear.
Only that part is proven (docs/theory/tracker.md).
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats, frozen
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.plant.io.keys import required_entries
from pwactl.plant.signals import Sensors
from pwactl.plant.values import as_matrix, as_vector, naming, numbers, quoted
from pwactl.proof.linear_observer import LinearObserver

MAX_LAW_SIZE = 64  # states of its observer, softeners, and knots of one. A design has at most 48.


@dataclass(frozen=True, eq=False, kw_only=True)
class TrackingLaw:
    """A law for c commands and m inputs, with q states in its observer and b softeners.

    Attributes:
        observer: It estimates the state and a constant disturbance, and is told each input.
        command_origin: (c,).
        gain: (b + m, q + c + 1).
        knots: (b, k), where each softener's slope falls. None is 0.
        drops: (b, k), by how much it falls there.
        coupling: (b + m, b), with nothing on or above its diagonal.
    """

    observer: LinearObserver
    command_origin: Floats
    gain: Floats
    knots: Floats
    drops: Floats
    coupling: Floats

    def __post_init__(self) -> None:
        if not isinstance(self.observer, LinearObserver):
            raise InputError(f"observer: expected a LinearObserver, got {quoted(self.observer)}")
        with naming("command_origin"):
            origin = as_vector(numbers(self.command_origin), None, "command")
        object.__setattr__(self, "command_origin", origin)
        with naming("knots"):
            knots = np.atleast_2d(numbers(self.knots))
            if knots.ndim > 2 or not knots.size or not knots.all():
                raise InputError("expected a row for each softener, of numbers other than 0")
        (b, k), (q, m) = knots.shape, self.observer.by_input.shape
        for count, what in (q, "states in the observer"), (b, "softeners"), (k, "knots"):
            limits.require_at_most(count, MAX_LAW_SIZE, what)
        for name, rows, columns, layout in (
            ("gain", b + m, q + len(origin) + 1, "signals by states, commands and 1"),
            ("knots", b, k, "softeners by knots"),
            ("drops", b, k, "softeners by knots"),
            ("coupling", b + m, b, "signals by softeners"),
        ):
            with naming(name):
                matrix = as_matrix(numbers(getattr(self, name)), rows, columns, layout)
            object.__setattr__(self, name, frozen(matrix))
        if np.triu(self.coupling).any():
            raise InputError("coupling: a softener may change only the signals after its own")

    @property
    def knees(self) -> Floats:
        """(2, b): the knots nearest to 0, below and above it. Between them the law is linear."""
        below = np.where(self.knots < 0, self.knots, -np.inf).max(axis=1)
        return np.array([below, np.where(self.knots > 0, self.knots, np.inf).min(axis=1)])

    def signals(self, corrected: Floats, commands: Floats) -> Floats:
        """(..., b + m), before any cut, for s (..., q) and ``commands`` (..., c)."""
        known = np.concatenate([corrected, commands - self.command_origin], axis=-1)
        return known @ self.gain[:, :-1].T + self.gain[:, -1]

    def wanted(self, corrected: Floats, commands: Floats) -> Floats:
        """The input (..., m) that it asks the filter for."""
        return softened(self.signals(corrected, commands), self.knots, self.drops, self.coupling)

    def to_dict(self) -> dict[str, Any]:
        """The fields, as a file holds them."""
        tables = {one.name: getattr(self, one.name).tolist() for one in fields(self)[1:]}
        return {"observer": self.observer.to_dict()} | tables

    @classmethod
    def from_dict(cls, data: Any) -> TrackingLaw:
        """From what ``to_dict`` gives. Nothing is verified."""
        given = required_entries(data, [one.name for one in fields(cls)])
        with naming("observer"):
            given["observer"] = LinearObserver.from_dict(given["observer"])
        return cls(**given)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TrackingLaw) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(tuple(self.gain.ravel()))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_dict, (self.to_dict(),)  # Pickled arrays would come back writable.


def softened(signals: Floats, knots: Floats, drops: Floats, coupling: Floats) -> Floats:
    """The last m of ``signals`` (..., b + m), after all the cuts.

    ``knots`` and ``drops`` are (b, k), or (..., b, k) if each run of a batch has its own.
    """
    count = coupling.shape[1]
    for i in range(count):
        gap = signals[..., i, None] - knots[..., i, :]
        beyond = np.where(gap * knots[..., i, :] > 0, gap, 0)
        cut = np.einsum("...k,...k->...", beyond, drops[..., i, :])
        signals = signals - cut[..., None] * coupling[:, i]
    return signals[..., count:]


def readings_of(plant: Plant) -> Sensors:
    """What a tracker reads: every state, or else the sensors and then the states that it keeps."""
    states, sensors = np.eye(plant.n_states), plant.sensors
    if sensors is None:
        return Sensors(plant.state_names, states, plant.loop.measurement_error)
    kept = np.flatnonzero(plant.kept.is_kept)
    names = (*sensors.names, *(plant.state_names[state] for state in kept))
    return Sensors(
        names, np.r_[sensors.matrix, states[kept]], np.pad(sensors.errors, (0, len(kept)))
    )
