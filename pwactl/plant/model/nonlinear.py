"""The model of a plant whose dynamics are expressions."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.plant.dynamics.expressions.graph import Graph
from pwactl.plant.dynamics.expressions.smooth import SmoothDynamics
from pwactl.plant.equilibrium import RESIDUAL
from pwactl.plant.limits import box_of
from pwactl.plant.model.base import Model
from pwactl.plant.model.kinks import further_walls, pieces_of, require_few_pieces
from pwactl.plant.model.mode import Mode, mode_entry
from pwactl.plant.model.parsed_mode import ParsedMode
from pwactl.plant.model.partition import Partition
from pwactl.plant.names import expression_places
from pwactl.plant.parameters import parameter_nodes
from pwactl.plant.sets import common_part
from pwactl.plant.text.notation import as_parsed
from pwactl.plant.values import shown_inequalities

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

_BORDER_SAMPLES = 32  # Smooth functions that differ on a border do so nearly all over it.


class NonlinearModel(Model):
    """Modes with ``x' = g(x, u)``, split at their kinks so that each is smooth.

    Unless ``is_given_as_modes``, the user gave bare expressions, which are the one ``given`` mode.
    """

    dynamics: SmoothDynamics

    def __init__(self, plant: Plant, given: Sequence[Mode], is_given_as_modes: bool) -> None:
        super().__init__(plant, given)
        self._is_given_as_modes = is_given_as_modes
        graph, axes = Graph(), plant.n_states + plant.n_inputs
        point = [*map(graph.variable, range(axes)), graph.one]  # (x, u, 1)
        places = expression_places(plant.state_names, plant.input_names)
        if len({as_parsed(name) for name in places}) < len(places):
            raise InputError("states, input_names: two names read the same in an expression")
        taken = [*places, *plant.outputs]
        parameters, box = parameter_nodes(
            graph, axes, plant.parameters, plant.ranges, taken, plant.sums.named_ranges
        )
        summed = plant.sums.in_graph(graph, point, box.variables)

        modes, labels, self._parsed = list[Mode](), list[str](), list[ParsedMode]()
        for mode, label in zip(self.stated, self.labels, strict=True):
            field = f"{label}: " if is_given_as_modes else ""
            parse = partial(ParsedMode, plant, mode, field, box, parameters, summed)
            for region, parsed in pieces_of(mode.region, plant.domain.bounds, parse):
                require_few_pieces(len(modes) + 1, field)
                kinks = slice(len(mode.region.b), None)
                sides = shown_inequalities(region.A[kinks], region.b[kinks], plant.state_names)
                name = ", ".join(filter(None, [mode.name, *sides]))
                modes.append(replace(mode, region=region, name=name))
                where = f" where {', '.join(sides)}" if sides else ""
                labels.append((label if field else "the dynamics") + where)
                self._parsed.append(parsed)
        self.modes, self.labels = tuple(modes), tuple(labels)
        self.partition = Partition(plant.domain, [mode.region for mode in modes], labels)
        spans = np.ptp(box_of(plant.domain, plant.inputs), axis=0)
        smooth = [parsed.smooth for parsed in self._parsed]
        self.dynamics = SmoothDynamics(box, smooth, spans, plant.sums.input_error)

    def settle(self, state: Floats, held_input: Floats) -> None:
        self.dynamics.rest = np.r_[state, held_input]
        self.partition.require_thick(about=state)
        for mode in self.partition.modes_holding(state):
            self._parsed[mode].require_smooth_at_rest(self.dynamics)

    @cached_property
    def smooth_domain(self) -> Polytope | Polygon:
        domain = self._plant.domain
        planes = [list(parsed.edges.values()) for parsed in self._parsed]
        box = Polytope.box(*domain.bounds)
        walls = further_walls(planes, self.partition.regions, box, self._plant.set_point)
        if len(walls.b):
            with suppress(InputError):  # The walls may cut a polygon in two.
                return common_part(domain, walls)
        return domain

    @cached_property
    @np.errstate(all="ignore")
    def is_continuous(self) -> bool:
        """Whether adjacent modes agree at a sample of their borders, inputs and parameters."""
        plant, dynamics, random = self._plant, self.dynamics, np.random.default_rng(0)
        inputs = np.zeros((1, 0)) if plant.inputs is None else plant.inputs.vertices
        borders = self.partition.tiling.borders() if self.partition.has_borders else ()
        for first, second, corners in borders:
            x, u, p = (
                random.dirichlet(np.full(len(ends), 1 / len(ends)), _BORDER_SAMPLES) @ ends
                for ends in (corners, inputs, dynamics.members)
            )
            both = np.array([[first], [second]])
            f = dynamics.velocity_of(p, x, u, both)  # (2, samples, n)
            slopes = np.concatenate(dynamics.jacobians_of(p, x, u, both), axis=3)
            terms = (np.abs(slopes) @ plant.limits.reach + np.abs(f)).max(axis=0)
            if (np.abs(f[0] - f[1]) > 4 * RESIDUAL * terms).any():
                return False
        return True

    @property
    def fits_format_1(self) -> bool:
        has_modes = self._is_given_as_modes or self.partition.has_borders
        is_newer = has_modes or self._parsed[0].needs_format_2
        return not is_newer and self.smooth_domain is self._plant.domain

    def stated_rate(self, mode: int, state: int) -> tuple[Floats, set[int]]:
        return self._parsed[mode].stated_rate(state)

    def argument(self, modes: Sequence[Mode]) -> dict[str, Any]:
        return {"dynamics": modes if self._is_given_as_modes else modes[0].dynamics}

    def file_entry(self) -> dict[str, Any]:
        if self._is_given_as_modes:
            return {"modes": [mode_entry(mode) for mode in self.stated]}
        return {"dynamics": list(self.stated[0].dynamics)}
