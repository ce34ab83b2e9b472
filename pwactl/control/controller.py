"""What every controller does, whoever drives it.

    memory = controller.reset(x(0))
    u_k, memory = controller.step(memory, sample_k)        once for each sample, in order

The caller holds the memory. So one controller serves any number of runs at once, and another
controller can wrap it by holding that memory within its own.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from math import nan
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError


@dataclass(frozen=True, eq=False)
class Sample:
    """All that a controller is told in one step.

    Args:
        measured: The state as it is measured, (n,). In a batch, a row for each run. If the loop has
            sensors, it is their readings, and then any states that the controller keeps. A
            controller behind a safety filter gets the filter's estimate of the state instead.
        time: When it was measured. It is NaN for a static controller that is only being asked.
        period: The sample time, or NaN likewise.
        command: What is asked of it from outside, if anything: for a safety filter with no
            controller of its own, the wanted input (m,).
        applied: Behind a safety filter, the input (m,) that the last step really gave. An
            integrator can stop while that is not the one that it wanted.
    """

    measured: Floats
    time: float = nan
    period: float = nan
    command: Floats | None = None
    applied: Floats | None = None

    def rows(self, index: int | None) -> Sample:
        """A copy for one run of a batch. With None, this one run's sample as a batch."""
        arrays = {name: getattr(self, name) for name in ("measured", "command", "applied")}
        picked: dict[str, Any] = {
            name: np.atleast_1d(one)[index].astype(float)
            for name, one in arrays.items()
            if one is not None
        }
        return replace(self, **picked)


class Controller(ABC):
    """A controller, which may have memory. Write ``reset`` and ``step``.

    Keep in the memory whatever changes during a run, and nothing of it in ``self``, which all the
    runs of a batch share.

    Attributes:
        is_static: Whether the input depends on the sample's ``measured`` and ``command`` alone.
            Only such a controller can give continuous feedback, and it may be asked about any
            states, in any order. Any other is stepped exactly once in each sample.
    """

    is_static: bool = False

    @abstractmethod
    def reset(self, state: Floats) -> Any:
        """The memory for a run that starts at ``state``: numbers, or any object that copies."""

    @abstractmethod
    def step(self, memory: Any, sample: Sample) -> tuple[ArrayLike, Any]:
        """The input (m,) for this ``sample``, and the memory for the next."""

    def reset_batch(self, states: Floats) -> np.ndarray:
        """``reset`` for each of ``states`` (k, n), as an array of k memories."""
        memories = np.empty(len(states), object)
        for run, state in enumerate(states):
            # A step may change its memory in place, so no two runs may share one.
            memories[run] = deepcopy(self.reset(state.copy()))
            if memories[run] is None and not self.is_static:
                raise InputError(
                    "controller: reset returned nothing. Return the memory, or 0 if there is none. "
                    "Memory that is kept in self would be shared by all the runs of a batch"
                )
        return memories

    def step_batch(self, memories: np.ndarray, samples: Sample) -> tuple[Floats, np.ndarray]:
        """``step`` for k runs: their inputs (k, m), and their memories. Override it for speed."""
        inputs, following = [], np.empty(len(memories), object)
        for run in range(len(memories)):
            answer = self.step(memories[run], samples.rows(run))
            if not isinstance(answer, tuple) or len(answer) != 2:
                raise InputError(
                    f"controller: expected step to return (input, memory), got {answer!r:.60}"
                )
            inputs.append(_real_numbers(answer[0]).ravel())
            following[run] = answer[1]
        return _real_numbers(inputs), following


class BatchController(Controller):
    """A controller that is written for many runs at once. Its memories are an array of records."""

    @abstractmethod
    def reset_batch(self, states: Floats) -> np.ndarray:
        """The memory for each run that starts at one of ``states`` (k, n)."""

    @abstractmethod
    def step_batch(self, memories: np.ndarray, samples: Sample) -> tuple[Floats, np.ndarray]:
        """The inputs (k, m), and the next memories."""

    def reset(self, state: Floats) -> np.void:
        """The memory for a run that starts at ``state``."""
        return self.reset_batch(np.atleast_2d(finite_array(state, "state")))[0]

    def step(self, memory: np.void, sample: Sample) -> tuple[Floats, np.void]:
        """The input, and the next memory."""
        inputs, memories = self.step_batch(np.array([memory]), sample.rows(None))
        return inputs[0], memories[0]


def checked_inputs(answer: Any, count: int, n_inputs: int) -> Floats:
    """A controller's ``answer`` for ``count`` states as rows, with NaN for what is not finite."""
    inputs = _real_numbers(answer)
    if inputs.size != count * n_inputs or (count > 1 and inputs.shape[0] != count):
        raise InputError(
            f"controller: expected {n_inputs} input(s) for a state, got shape {inputs.shape}"
        )
    return np.where(np.isfinite(inputs), inputs, np.nan).reshape(count, n_inputs)


def _real_numbers(answer: Any) -> np.ndarray:
    with suppress(ValueError):  # rows of unequal length
        if (numbers := np.asarray(answer)).dtype.kind in "biuf":
            return numbers
    raise InputError(f"controller: expected real numbers, got {answer!r:.60}")
