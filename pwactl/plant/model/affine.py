"""The model of a piecewise affine plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats, frozen
from pwactl.plant.dynamics.affine import AffineDynamics
from pwactl.plant.dynamics.expressions.graph import Graph
from pwactl.plant.dynamics.expressions.parametric import ParametricDynamics
from pwactl.plant.equilibrium import RESIDUAL
from pwactl.plant.model.base import Model
from pwactl.plant.model.matrices import matrix_nodes
from pwactl.plant.model.mode import Mode, mode_entry
from pwactl.plant.model.partition import Partition
from pwactl.plant.parameters import parameter_nodes
from pwactl.plant.values import naming

if TYPE_CHECKING:
    from pwactl.plant.base import Plant


class AffineModel(Model):
    """Modes with ``x' = A x + B u + e``, whose entries may be expressions in the parameters.

    Attributes:
        A, B, e: The nominal matrices of all the modes, stacked.
    """

    dynamics: AffineDynamics

    def __init__(self, plant: Plant, given: Sequence[Mode]) -> None:
        super().__init__(plant, given)
        limits.require_at_most(len(self.stated), limits.MAX_MODES, "modes")
        self.modes = self.stated
        self._is_in_numbers = not plant.parameters and all(map(_is_in_numbers, self.modes))
        if self._is_in_numbers and not plant.sums.errors:
            a, b, e = (np.array([[getattr(mode, field)] for mode in self.modes]) for field in "ABe")
            self.dynamics = AffineDynamics(a, b, e, plant.sums.input_error)
        else:
            self.dynamics = self._parametric_dynamics()
        nominal = self.dynamics.a, self.dynamics.b, self.dynamics.e
        self.A, self.B, self.e = (frozen(matrices[:, 0]) for matrices in nominal)
        self.partition = Partition(plant.domain, [one.region for one in self.modes], self.labels)

    def _parametric_dynamics(self) -> ParametricDynamics:
        plant, graph = self._plant, Graph()
        variables, sums = plant.state_names + plant.input_names, plant.sums
        taken = [*variables, *plant.outputs]
        parameters, box = parameter_nodes(
            graph, 0, plant.parameters, plant.ranges, taken, sums.named_ranges
        )
        units = np.where(np.eye(len(variables) + 1), graph.one, graph.zero)  # x, u and 1, as rows
        summed = sums.in_graph(graph, units, box.variables)
        entries = []
        for label, mode in zip(self.labels, self.modes, strict=True):
            models = []
            for index, model in enumerate(mode.each_model):
                with naming(f"{label}: models[{index}]" if mode.models else label):
                    rows = matrix_nodes(model, box, parameters, taken)
                if sums.errors:
                    rows = np.array(summed.rates([summed.affine(*one) for one in enumerate(rows)]))
                models.append(rows)
            entries.append(np.array(models, np.intp))
        return ParametricDynamics(box, entries, sums.input_error)

    def settle(self, state: Floats, held_input: Floats) -> None:
        if isinstance(self.dynamics, ParametricDynamics):
            self.dynamics.centre_on(np.r_[state, held_input], self.labels)
        self.partition.require_thick(about=state)

    @cached_property
    def is_continuous(self) -> bool:
        """Whether adjacent modes agree on their borders, for every input and extreme model."""
        n, dynamics = self._plant.n_states, self.dynamics
        largest_x, largest_u = np.split(self._plant.limits.reach, [n])
        terms = np.abs(self.A) @ largest_x + np.abs(self.e) + np.abs(self.B) @ largest_u
        negligible = 4 * RESIDUAL * terms  # (modes, n): a jump that is put down to rounded data
        for i, j, corners in self.partition.tiling.borders():
            first, second = (dynamics.matrices_of(dynamics.members, mode) for mode in (i, j))
            gap = (first - second).mT  # [dA dB de]', (members, n + m + 1, n)
            jump = np.abs(corners @ gap[:, :n] + gap[:, -1:])
            jump += largest_u[None] @ np.abs(gap[:, n:-1])
            if (jump > negligible[[i, j]].max(0)).any():
                return False
        return True

    @property
    def fits_format_1(self) -> bool:
        return self._is_in_numbers

    def stated_rate(self, mode: int, state: int) -> tuple[Floats, set[int]]:
        rows = np.array([np.c_[one.A, one.B, one.e][state] for one in self.modes[mode].each_model])
        has_text = any(isinstance(entry, str) for entry in rows.flat)
        is_fixed = not has_text and (rows == rows[0]).all()
        used = set(np.flatnonzero((rows[:, :-1] != 0).any(axis=0)).tolist())
        return rows[0].astype(float) if is_fixed else np.full(rows.shape[1], np.nan), used

    def argument(self, modes: Sequence[Mode]) -> dict[str, Any]:
        return {"modes": modes}

    def file_entry(self) -> dict[str, Any]:
        return {"modes": [mode_entry(mode) for mode in self.stated]}

    def spread(self, factor: float) -> Sequence[Mode]:
        if not isinstance(self.dynamics, ParametricDynamics):
            return self.stated
        pairs = zip(self.stated, self.dynamics.nominal_models, strict=True)
        return [_spread(mode, nominal, factor) if mode.models else mode for mode, nominal in pairs]


def _is_in_numbers(mode: Mode) -> bool:
    """Whether ``mode`` is one model, with no expression among its entries."""
    return not mode.models and object not in (mode.A.dtype, mode.B.dtype, mode.e.dtype)


def _spread(mode: Mode, nominal: Floats, factor: float) -> Mode:
    """``mode`` with its models at ``factor`` times their distance from their mean.

    ``nominal``, (models, n, n + m + 1), has their ``[A B e]`` at the nominal parameters.
    """
    n, mean = nominal.shape[1], nominal.mean(axis=0)
    moved = np.array([np.c_[one.A, one.B, one.e] for one in mode.models], object)
    for place, shift in np.ndenumerate((factor - 1) * (nominal - mean)):
        if shift and isinstance(moved[place], str):
            moved[place] = f"{moved[place]} + {float(shift)!r}"
        elif shift:
            moved[place] += shift
    rows = moved if factor else [mean]
    return replace(mode, models=tuple(Mode(one[:, :n], one[:, n:-1], one[:, -1]) for one in rows))
