"""A user's function from the state to the input, as a controller."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats
from pwactl.control.controller import Controller, Sample, checked_inputs
from pwactl.errors import InputError

StateFunction = Callable[[Floats], ArrayLike]


class FunctionController(Controller):
    """``function`` gets whole batches for as long as it answers them correctly.

    A function of one state may accept a batch and return nonsense of the right shape, as
    ``x / norm(x)`` does. So the answer to each batch is compared with an answer for one state.
    """

    is_static = True

    def __init__(self, function: StateFunction, n_inputs: int) -> None:
        require_one_argument(function, "controller", "the state")
        self.function, self.n_inputs = function, n_inputs
        self._takes_batches, self._needs_batches, self._batches = True, False, 0

    def reset(self, state: Floats) -> None:
        return None

    def step(self, memory: None, sample: Sample) -> tuple[Floats, None]:
        return self._single(sample.measured), None

    def step_batch(self, memories: np.ndarray, samples: Sample) -> tuple[Floats, np.ndarray]:
        states = samples.measured
        # With fewer rows, a function of one state could take them for that state's components.
        if self._takes_batches and len(states) > states.shape[1] + 1:
            inputs = self._batch(states)
            if inputs is not None and self._agrees(states, inputs):
                return inputs, memories
            self._takes_batches = False
        return np.array([self._single(state) for state in states]), memories

    def _batch(self, states: Floats) -> Floats | None:
        try:
            return checked_inputs(self.function(states.copy()), len(states), self.n_inputs)
        except Exception:  # a real fault is raised again by the call for one state
            return None

    def _agrees(self, states: Floats, inputs: Floats) -> bool:
        self._batches += 1
        rows = range(len(states)) if self._batches == 1 else [self._batches % len(states)]
        alone = np.array([self._single(states[row]) for row in rows])
        rounding = 1e-9 * np.abs(np.nan_to_num(inputs)).max(axis=0)
        return np.allclose(inputs[rows], alone, rtol=0, atol=rounding, equal_nan=True)

    def _single(self, state: Floats) -> Floats:
        try:
            answer = self.function(state[None].copy() if self._needs_batches else state.copy())
        except (IndexError, ValueError):
            if self._needs_batches or self._batch(state[None]) is None:
                raise
            self._needs_batches = True
            return self._single(state)
        return checked_inputs(answer, 1, self.n_inputs)[0]


def require_one_argument(function: Callable[..., Any], field: str, argument: str) -> None:
    """Refuse a function such as ``f(t, x)``, which cannot be called with ``argument`` alone."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # some compiled functions have none
        return
    try:
        signature.bind(None)
    except TypeError:
        names = ", ".join(signature.parameters)
        raise InputError(
            f"{field}: expected a function of {argument} alone, got one of ({names})"
        ) from None
