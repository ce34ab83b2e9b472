"""A linear observer in discrete time: only its numbers, and how they are used.

Its q states s are offsets from an origin (x0, u0, y0). The first n stand for the plant's states,
and any others for what the model lacks, such as a constant load. In each sample,

    correct     s = prediction + gain (y - y0 - output prediction)
    estimate    x0 + s[:n]
    predict     prediction = transition s + by_input (u - u0) + by_last_input (u_last - u0) + drift

The last input counts because it still acts during the delay.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from pwactl._arrays import Floats, frozen
from pwactl.errors import InputError
from pwactl.plant.io.keys import required_entries
from pwactl.plant.values import as_matrix, as_vector, naming, numbers


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearObserver:
    """An observer with q states, for a plant with n <= q states, m inputs and p sensors.

    The caller holds its memory: the prediction and the last input. Each method takes one run, or a
    row for each run of a batch. As in the C, s stays finite: a correction that overflows is left
    out, and a prediction that does starts again from the origin.

    Attributes:
        state_origin, input_origin, reading_origin: x0 (n,), u0 (m,) and y0 (p,).
        output: (p, q), the readings that a state gives.
        gain: (q, p).
        transition: (q, q).
        by_input, by_last_input: (q, m).
        drift: (q,), the motion in one sample from the origin.
    """

    state_origin: Floats
    input_origin: Floats
    reading_origin: Floats
    output: Floats
    gain: Floats
    transition: Floats
    by_input: Floats
    by_last_input: Floats
    drift: Floats

    def __post_init__(self) -> None:
        self._take_vector("state_origin", None, "state")
        self._take_vector("input_origin", None, "input")
        self._take_vector("reading_origin", None, "sensor")
        self._take_vector("drift", None, "state of the observer")
        n, m, p = len(self.state_origin), len(self.input_origin), len(self.reading_origin)
        if (q := len(self.drift)) < n:
            raise InputError(f"drift: expected at least one number for each state ({n}), got {q}")
        self._take_matrix("output", p, q, "sensors by states")
        self._take_matrix("gain", q, p, "states by sensors")
        self._take_matrix("transition", q, q, "states by states")
        self._take_matrix("by_input", q, m, "states by inputs")
        self._take_matrix("by_last_input", q, m, "states by inputs")

    def first_prediction(self, state: Floats) -> Floats:
        """The prediction (..., q) for the first sample of a run that starts at ``state``."""
        further = np.zeros((*np.shape(state)[:-1], len(self.drift) - len(self.state_origin)))
        return np.concatenate([state - self.state_origin, further], axis=-1)

    @np.errstate(over="ignore", invalid="ignore")
    def correct(self, prediction: Floats, readings: Floats) -> Floats:
        """s, (..., q), given the ``readings`` (..., p). One that is not finite is passed over."""
        innovation = readings - self.reading_origin - prediction @ self.output.T
        corrected = prediction + np.where(np.isfinite(innovation), innovation, 0) @ self.gain.T
        return np.where(np.isfinite(corrected), corrected, prediction)

    def estimate(self, corrected: Floats) -> Floats:
        """The plant's state, (..., n), according to s."""
        return self.state_origin + corrected[..., : len(self.state_origin)]

    @np.errstate(over="ignore", invalid="ignore")
    def predict(self, corrected: Floats, applied: Floats, last_applied: Floats) -> Floats:
        """The prediction for the next sample, given this sample's input and the one before."""
        prediction = (
            corrected @ self.transition.T
            + (applied - self.input_origin) @ self.by_input.T
            + (last_applied - self.input_origin) @ self.by_last_input.T
            + self.drift
        )
        return np.where(np.isfinite(prediction), prediction, 0)

    def to_dict(self) -> dict[str, Any]:
        """The fields, as a file holds them."""
        return {one.name: getattr(self, one.name).tolist() for one in fields(self)}

    @classmethod
    def from_dict(cls, data: Any) -> Self:
        """From what ``to_dict`` gives. Nothing is verified."""
        return cls(**required_entries(data, [one.name for one in fields(cls)]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LinearObserver) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(tuple(self.gain.ravel()))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_dict, (self.to_dict(),)  # Pickled arrays would come back writable.

    def _take_vector(self, name: str, size: int | None, each: str) -> None:
        with naming(name):
            object.__setattr__(self, name, as_vector(numbers(getattr(self, name)), size, each))

    def _take_matrix(self, name: str, rows: int, columns: int, layout: str) -> None:
        with naming(name):
            matrix = as_matrix(numbers(getattr(self, name)), rows, columns, layout)
            object.__setattr__(self, name, frozen(matrix))
