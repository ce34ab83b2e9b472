"""Piecewise affine plants."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl import limits
from pwactl._arrays import Floats, frozen
from pwactl._atomic import PathLike
from pwactl.errors import InputError
from pwactl.plant.builders import (
    driven_by_rates,
    integrating,
    slab_modes,
    spread,
    state_space_mode,
    state_space_names,
)
from pwactl.plant.dynamics.affine import AffineDynamics
from pwactl.plant.dynamics.expressions.parametric import ParametricDynamics
from pwactl.plant.equilibrium import RESIDUAL, require_equilibrium
from pwactl.plant.inequalities import linear_form
from pwactl.plant.io.schema import Labels, mode_label, validated
from pwactl.plant.kept.states import require_kept_dynamics
from pwactl.plant.modal import ModalPlant, modes_of_one_size
from pwactl.plant.mode import Mode, ModeLike, mode_entry
from pwactl.plant.mode_dynamics import parametric_dynamics
from pwactl.plant.names import default_names, one_each
from pwactl.plant.parameters import ParameterLike
from pwactl.plant.sets import SetLike
from pwactl.plant.values import naming

__all__ = ["Mode", "PWASystem"]


def _affine_modes(given: Iterable[ModeLike] | Mode) -> list[Mode]:
    modes = modes_of_one_size(given)
    for index, mode in enumerate(modes):
        if mode.dynamics:
            raise InputError(
                f"{mode_label(index, mode.name)}: dynamics: a PWASystem takes A, B and e. Give "
                "these modes to NonlinearSystem"
            )
    return modes


class PWASystem(ModalPlant):
    """A piecewise affine plant: ``x' = A x + B u + e``, with one (A, B, e) for each mode.

    Args:
        modes: Each a ``Mode``, or a tuple or dictionary of its arguments. Their regions cover the
            domain and share only borders. One that is not convex becomes several modes.
        domain: The admissible states, in any form that ``Plant`` lists.
        inputs: The admissible inputs. None if the modes have no B.
        parameters: Named numbers and ranges, which the modes' entries may use.
        **keywords: The set point, loop, names and units, as ``Plant`` lists them.

    Attributes:
        A, B, e: The nominal matrices of all the modes, stacked.
    """

    _dynamics: AffineDynamics

    def __init__(
        self,
        modes: Iterable[ModeLike] | Mode,
        domain: SetLike,
        inputs: SetLike = None,
        *,
        parameters: Mapping[str, ParameterLike] | None = None,
        **keywords: Any,
    ) -> None:
        self._given = _affine_modes(modes)
        n, m = self._given[0]._models[0].B.shape
        super().__init__(domain, inputs, n_states=n, n_inputs=m, parameters=parameters, **keywords)
        if isinstance(self._dynamics, ParametricDynamics):
            self._dynamics.centre_on(np.r_[self.set_point, self.set_input], self._labels)
        self._require_thick(about=self.set_point)
        require_equilibrium(self)
        require_kept_dynamics(self)

    def _take_dynamics(self) -> AffineDynamics:
        placed, labels = zip(*self._placed(self._given), strict=True)
        limits.require_at_most(len(placed), limits.MAX_MODES, "modes")
        self.modes, self._labels = placed, list(labels)
        dynamics: AffineDynamics
        if self._is_plain and not self._sums.errors:
            a, b, e = (np.array([[getattr(mode, field)] for mode in placed]) for field in "ABe")
            dynamics = AffineDynamics(a, b, e, self._sums.input_error)
        else:
            dynamics = parametric_dynamics(self)
        self.A: Floats = frozen(dynamics.a[:, 0])
        self.B: Floats = frozen(dynamics.b[:, 0])
        self.e: Floats = frozen(dynamics.e[:, 0])
        self._require_tiling()
        return dynamics

    @property
    def _is_plain(self) -> bool:
        return not self.parameters and all(mode._is_plain for mode in self.modes)

    @property
    def _has_models(self) -> bool:
        return any(mode.models for mode in self.modes)

    def _spread_models(self, factor: float) -> dict[str, Any]:
        if not isinstance(self._dynamics, ParametricDynamics):
            return {}
        pairs = zip(self.modes, self._dynamics.nominal_models, strict=True)
        return {"modes": [spread(mode, at, factor) if mode.models else mode for mode, at in pairs]}

    @property
    def _needs_format_2(self) -> bool:
        return super()._needs_format_2 or not self._is_plain

    @classmethod
    def from_slabs(
        cls,
        direction: str | ArrayLike,
        breakpoints: ArrayLike,
        modes: Iterable[ModeLike],
        domain: SetLike,
        inputs: SetLike = None,
        **keywords: Any,
    ) -> PWASystem:
        """A plant whose mode depends on one linear function of the state.

        Args:
            direction: That function: a state's name, text such as ``"x1 - x2"``, or a
                coefficient for each state.
            breakpoints: Its values where the mode changes, in rising order.
            modes: One more than the breakpoints, from the lowest slab up, without regions.
            domain: The admissible states.
            inputs: The admissible inputs.
            **keywords: The set point, names and units, as ``Plant`` lists them.
        """
        given = _affine_modes(modes)
        states = validated(Labels, {"states": keywords.get("state_names")}).states
        names = one_each(
            states, default_names("x", len(given[0]._models[0].A)), "state_names", "state"
        )
        with naming("direction"):
            row = linear_form(direction, names)
        return cls(slab_modes(row, breakpoints, given), domain, inputs, **keywords)

    @classmethod
    def from_state_space(
        cls, model: Any, domain: SetLike, inputs: SetLike = None, **keywords: Any
    ) -> PWASystem:
        """A linear plant with limits.

        Args:
            model: A python-control or scipy ``StateSpace`` in continuous time. Its A, B and
                names are taken. Its outputs play no part in state feedback.
            domain: The admissible states.
            inputs: The admissible inputs.
            **keywords: The set point, names and units, as ``Plant`` lists them.
        """
        return cls(state_space_mode(model), domain, inputs, **state_space_names(model) | keywords)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> PWASystem:
        """The plant in ``data``, which is laid out as a problem file."""
        return cls.load(data)

    @classmethod
    def load(cls, source: PathLike | Mapping[str, Any]) -> PWASystem:
        """As ``load_problem(source)``, for a plant that must be piecewise affine."""
        from pwactl.plant.io.files import load_problem

        plant = load_problem(source)
        if not isinstance(plant, PWASystem):
            raise InputError("the plant is nonlinear: read it with load_problem")
        return plant

    @cached_property
    def is_continuous(self) -> bool:
        """Whether adjacent modes agree on their borders, for every input and extreme model."""
        n, members, matrices_of = self.n_states, self._dynamics.members, self._dynamics.matrices_of
        for i, j, corners in self._tiling.borders():
            gap = (matrices_of(members, i) - matrices_of(members, j)).mT  # (members, n + m + 1, n)
            jump = np.abs(corners @ gap[:, :n] + gap[:, -1:])
            jump += self._largest_inputs[None] @ np.abs(gap[:, n:-1])
            if (jump > self._negligible_jumps[[i, j]].max(0)).any():
                return False
        return True

    @cached_property
    def _negligible_jumps(self) -> Floats:
        """For each mode and component, the jump in velocity that is put down to rounded data."""
        terms = np.abs(self.A) @ np.abs(self.domain.bounds).max(0) + np.abs(self.e)
        return 4 * RESIDUAL * (terms + np.abs(self.B) @ self._largest_inputs)

    def _dynamics_arguments(self) -> dict[str, Any]:
        return {"modes": self.modes}

    def _dynamics_entries(self) -> dict[str, Any]:
        return {"modes": [mode_entry(mode) for mode in self.modes]}

    def _stated_rate(self, mode: int, state: int) -> tuple[Floats, set[int]]:
        rows = np.array([np.c_[one.A, one.B, one.e][state] for one in self.modes[mode]._models])
        is_fixed = (
            all(not isinstance(entry, str) for entry in rows.flat) and (rows == rows[0]).all()
        )
        used = set(np.flatnonzero((rows[:, :-1] != 0).any(axis=0)).tolist())
        return rows[0].astype(float) if is_fixed else np.full(rows.shape[1], np.nan), used

    def _integrating(self, outputs: Mapping[int, Floats], set_point: Floats) -> dict[str, Any]:
        return {"modes": [integrating(mode, outputs, set_point) for mode in self.modes]}

    def _driven_by_rates(self, rates: Sequence[str], errors: Mapping[int, str]) -> dict[str, Any]:
        return {"modes": [driven_by_rates(mode, errors) for mode in self.modes]}
