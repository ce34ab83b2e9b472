"""The controller that most users already have: a linear gain with saturation."""

from __future__ import annotations

import copy
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.search.problem import ScaledProblem
from pwactl.search.weights import Weights, given_weight


class SaturatedGain:
    """The law ``u = set_input + gain @ (x - set_point)``, kept within the input limits.

    Call it on one state or on rows of states. An input past its limits is drawn straight back
    toward the set point's input, which for a single input is plain saturation. It is then projected
    on any limits of that state or mode.

    Args:
        system: The plant, for its set point and limits.
        gain: The (m, n) matrix. Mind the sign: for the ``K`` of ``u = -K x``, pass ``-K``.
        clip: Saturate each input on its own instead. The limits must then be a box.
    """

    def __init__(self, system: Plant, gain: ArrayLike, *, clip: bool = False) -> None:
        if system.inputs is None:
            raise InputError("gain: the plant has no input")
        self.system, self.clip, self._limits = system, clip, system.inputs
        self._keeps_joint_limits = True
        self.gain = np.atleast_2d(finite_array(gain, "gain"))
        shape = system.n_inputs, system.n_states
        if self.gain.shape != shape:
            raise InputError(f"gain: expected shape {shape}, a row an input, got {self.gain.shape}")
        if clip and not system.inputs.is_box:
            raise InputError("clip: the input limits are not a box")

    @classmethod
    def lqr(
        cls,
        system: Plant,
        state_weight: ArrayLike | None = None,
        input_weight: ArrayLike | None = None,
    ) -> SaturatedGain:
        """The LQR of the set point's mode.

        Args:
            system: The plant.
            state_weight: Q in the plant's units: a number, a diagonal or a matrix. By default each
                state counts in halves of its range.
            input_weight: R, likewise.
        """
        if system.inputs is None:
            raise InputError("gain: the plant has no input")
        problem = ScaledProblem(system)
        q, r = (
            given_weight(state_weight, "state_weight"),
            given_weight(input_weight, "input_weight"),
        )
        scaling, gain = problem.scaling, Weights.of(problem, q, r).regulator.gain
        return cls(system, gain * scaling.input[:, None] / scaling.state)

    def __call__(self, states: ArrayLike) -> Floats:
        """The input at each of ``states``."""
        rest = self.system.set_input
        push = (np.asarray(states, float) - self.system.set_point) @ self.gain.T
        if self.clip:
            u = np.clip(rest + push, *self._limits.bounds)
        else:  # The limits are H push <= room. Divide by the greatest H push / room, if above 1.
            load = push @ self._limits.A.T / np.maximum(self._room, 1e-300)
            u = rest + push / load.max(axis=-1, keepdims=True, initial=1.0)
        if not self._keeps_joint_limits:
            return u
        x, m = np.reshape(states, (-1, self.system.n_states)), self.system.n_inputs
        return self.system.limits.within_joint(x, u.reshape(-1, m)).reshape(u.shape)

    @property
    def surfaces(self) -> list[tuple[Floats, float]]:
        """The planes ``normal . x = offset`` along which the law has a kink."""
        rows, room = self._limits.A @ self.gain, self._room
        planes = list(zip(rows, room, strict=True))
        if not self.clip and self.system.n_inputs > 1:  # where another limit takes over
            pairs = combinations(range(len(rows)), 2)
            planes += [(rows[i] * room[j] - rows[j] * room[i], 0.0) for i, j in pairs]
        if self._keeps_joint_limits:
            planes += self._joint_kinks()
        return [(row, float(gap + row @ self.system.set_point)) for row, gap in planes if row.any()]

    def without_joint_limits(self) -> SaturatedGain:
        """The same law, without its projection on the limits of a state or a mode."""
        plain: SaturatedGain = copy.copy(self)
        plain._keeps_joint_limits = False
        return plain

    def _joint_kinks(self) -> list[tuple[Floats, float]]:
        """Where the gain meets a joint limit, and where one takes over from a parallel limit."""
        system = self.system
        units = np.ones(system.n_states), np.ones(system.n_inputs)
        limits = system.limits.rows.about(system.set_point, system.set_input, *units)
        joint, G, H, h = limits.is_joint, limits.by_state, limits.by_input, limits.bounds
        planes = list(zip(limits.under(self.gain)[joint], h[joint], strict=True))
        pairs = ((i, j) for i, j in combinations(range(len(h)), 2) if joint[i] or joint[j])
        return planes + [(G[i] - G[j], h[i] - h[j]) for i, j in pairs if np.allclose(H[i], H[j])]

    @property
    def _room(self) -> Floats:
        return self._limits.b - self._limits.A @ self.system.set_input

    def __repr__(self) -> str:
        return f"SaturatedGain(gain={self.gain.tolist()}, clip={self.clip})"
