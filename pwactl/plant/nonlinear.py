"""Nonlinear plants."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.plant.builders import driven_by_rates, extended, integrating
from pwactl.plant.dynamics.expressions.graph import Graph
from pwactl.plant.dynamics.expressions.parsing import as_parsed
from pwactl.plant.dynamics.expressions.smooth import SmoothDynamics
from pwactl.plant.equilibrium import RESIDUAL, require_equilibrium
from pwactl.plant.input_limits import as_texts
from pwactl.plant.io.schema import Labels, Problem, validated
from pwactl.plant.kept.states import require_kept_dynamics
from pwactl.plant.kinks import further_walls, pieces_of
from pwactl.plant.modal import ModalPlant, modes_of_one_size
from pwactl.plant.mode import Mode, ModeLike, mode_entry
from pwactl.plant.names import default_names
from pwactl.plant.parameters import ParameterLike, parameter_nodes
from pwactl.plant.parsed_mode import ParsedMode
from pwactl.plant.sets import SetLike, bounded_set, common_part
from pwactl.plant.values import shown_inequalities

_BORDER_SAMPLES = 32  # Smooth functions that differ on a border do so nearly all over it.


class NonlinearSystem(ModalPlant):
    """A plant ``x' = g(x, u)``, given as expressions. It need not be affine in u.

    Args:
        dynamics: One expression for each state, such as ``"sin(x1) - 0.1*x2 + u1"``, in the names
            of the states, inputs and parameters. It is parsed, and never run as code. Or else
            modes, each a ``Mode`` with its own ``dynamics`` or with A, B and e, whose regions cover
            the domain and share only borders.
        domain: The admissible states, in any form that ``Plant`` lists.
        inputs: The admissible inputs. None if there is no input.
        parameters: Named numbers and ranges.
        **keywords: The set point, loop, names and units, as ``Plant`` lists them.

    Attributes:
        dynamics: The expressions or the modes that were given.
        modes: Those, split at each abs, sign, min, max and sat of an affine function of the state.
    """

    _dynamics: SmoothDynamics

    def __init__(
        self,
        dynamics: Sequence[str] | str | Sequence[ModeLike] | Mode,
        domain: SetLike,
        inputs: SetLike = None,
        *,
        parameters: Mapping[str, ParameterLike] | None = None,
        **keywords: Any,
    ) -> None:
        self._given, self._is_given_as_modes = _given_modes(dynamics)
        texts = [text for mode in self._given for text in mode.dynamics]
        n, m = self._given[0]._n_states, _input_count(inputs, keywords.get("input_names"), texts)
        super().__init__(domain, inputs, n_states=n, n_inputs=m, parameters=parameters, **keywords)
        self._dynamics.rest = np.r_[self.set_point, self.set_input]
        self._require_thick(about=self.set_point)
        for mode in self._modes_holding(self.set_point):
            self._parsed[mode].require_smooth_at_rest(self._dynamics)
        require_equilibrium(self)
        require_kept_dynamics(self)

    def _take_dynamics(self) -> SmoothDynamics:
        graph, names, axes = Graph(), self._variables, len(self._spans)
        point = [*map(graph.variable, range(axes)), graph.one]  # (x, u, 1)
        if len({as_parsed(name) for name in names}) < len(names):
            raise InputError("states, input_names: two names read the same in an expression")
        nodes, box = parameter_nodes(
            graph, axes, self.parameters, self.ranges, names, self._sums.named_ranges
        )
        summed = self._sums.in_graph(graph, point, box.variables)
        self._whole, labels = zip(*self._placed(self._given), strict=True)  # not yet split at kinks
        self.dynamics = self._whole if self._is_given_as_modes else self._whole[0].dynamics

        modes, self._labels, self._parsed = list[Mode](), [], list[ParsedMode]()
        for mode, label in zip(self._whole, labels, strict=True):
            field = f"{label}: " if self._is_given_as_modes else ""
            parse = partial(ParsedMode, mode, field, box, names, nodes, summed)
            for region, parsed in pieces_of(mode.region, self.domain.bounds, parse):
                if len(modes) == limits.MAX_MODES:
                    raise InputError(
                        f"{field}dynamics: split at their kinks, they are past pwactl's limit of "
                        f"{limits.MAX_MODES} modes"
                    )
                kinks = slice(len(mode.region.b), None)
                sides = shown_inequalities(region.A[kinks], region.b[kinks], self.state_names)
                name = ", ".join(filter(None, [mode.name, *sides]))
                modes.append(replace(mode, region=region, name=name))
                where = f" where {', '.join(sides)}" if sides else ""
                self._labels.append((label if field else "the dynamics") + where)
                self._parsed.append(parsed)
        self.modes = tuple(modes)
        self._require_tiling()
        smooth = [parsed.smooth for parsed in self._parsed]
        return SmoothDynamics(box, smooth, self._spans, self._sums.input_error)

    @cached_property
    def _variables(self) -> dict[str, int]:
        """Each variable's index by name. x1, ... and u1, ... serve too, unless ambiguous."""
        own = {name: k for k, name in enumerate(self.state_names + self.input_names)}
        found = dict(own)
        for symbol, start, count in ("x", 0, self.n_states), ("u", self.n_states, self.n_inputs):
            usual = {name: start + k for k, name in enumerate(default_names(symbol, count))}
            if all(
                usual.get(name) == own[name] for name in own if re.fullmatch(rf"{symbol}\d+", name)
            ):
                found |= usual
        return found

    @cached_property
    def _smooth_domain(self) -> Polytope | Polygon:
        planes = [list(parsed.edges.values()) for parsed in self._parsed]
        box = Polytope.box(*self.domain.bounds)
        walls = further_walls(planes, self.regions, box, self.set_point)
        if len(walls.b):
            with suppress(InputError):  # The walls may cut a polygon in two.
                return common_part(self.domain, walls)
        return self.domain

    @cached_property
    @np.errstate(all="ignore")
    def is_continuous(self) -> bool:
        """Whether adjacent modes agree at a sample of their borders, inputs and parameters."""
        random, dynamics = np.random.default_rng(0), self._dynamics
        inputs = np.zeros((1, 0)) if self.inputs is None else self.inputs.vertices
        reach = np.r_[np.abs(self.domain.bounds).max(0), self._largest_inputs]
        for first, second, corners in self._tiling.borders() if self._is_switched else ():
            x, u, p = (
                random.dirichlet(np.full(len(ends), 1 / len(ends)), _BORDER_SAMPLES) @ ends
                for ends in (corners, inputs, dynamics.members)
            )
            both = np.array([[first], [second]])
            f = dynamics.velocity_of(p, x, u, both)  # (2, samples, n)
            slopes = np.concatenate(dynamics.jacobians_of(p, x, u, both), axis=3)
            terms = (np.abs(slopes) @ reach + np.abs(f)).max(axis=0)
            if (np.abs(f[0] - f[1]) > 4 * RESIDUAL * terms).any():
                return False
        return True

    @property
    def _needs_format_2(self) -> bool:
        is_new = self._is_given_as_modes or self._is_switched or self._parsed[0].needs_format_2
        return is_new or self._smooth_domain is not self.domain or super()._needs_format_2

    def _dynamics_arguments(self) -> dict[str, Any]:
        return {"dynamics": self.dynamics}

    def _dynamics_entries(self) -> dict[str, Any]:
        if self._is_given_as_modes:
            return {"modes": [mode_entry(mode) for mode in self._whole]}
        return {"dynamics": list(self.dynamics)}

    def _stated_rate(self, mode: int, state: int) -> tuple[Floats, set[int]]:
        return self._parsed[mode].stated_rate(state)

    def _integrating(self, outputs: Mapping[int, Floats], set_point: Floats) -> dict[str, Any]:
        def error(output: Floats) -> str:
            rows = zip(output.tolist(), self.state_names, set_point.tolist(), strict=True)
            terms = [
                f"{factor!r}*({_written(name, f'x{k + 1}')} - {rest!r})"
                for k, (factor, name, rest) in enumerate(rows)
                if factor
            ]
            return " + ".join(terms) or "0"

        errors = {state: error(output) for state, output in outputs.items()}
        return self._with_further_states(
            lambda texts: list((dict(enumerate(texts)) | errors).values()),
            lambda mode: integrating(mode, outputs, set_point),
        )

    def _driven_by_rates(self, rates: Sequence[str], errors: Mapping[int, str]) -> dict[str, Any]:
        def as_state(word: re.Match[str]) -> str:
            index = self._variables.get(word[0], -1) - self.n_states
            if index < 0:
                return word[0]
            state = _written(self.input_names[index], f"x{self.n_states + index + 1}")
            return f"({state} + {errors[index]})" if index in errors else state

        inputs = [_written(name, f"u{k + 1}") for k, name in enumerate(rates)]
        return self._with_further_states(
            lambda texts: [re.sub(r"\w+", as_state, text) for text in texts] + inputs,
            lambda mode: driven_by_rates(mode, errors),
        )

    def _with_further_states(
        self, of_texts: Callable[[Sequence[str]], list[str]], of_affine: Callable[[Mode], Mode]
    ) -> dict[str, Any]:
        """The argument ``dynamics``, given how to extend expressions and how an affine mode."""
        modes = [
            extended(mode, dynamics=of_texts(mode.dynamics)) if mode.dynamics else of_affine(mode)
            for mode in self._whole
        ]
        return {"dynamics": modes if self._is_given_as_modes else modes[0].dynamics}


def _given_modes(dynamics: Any) -> tuple[list[Mode], bool]:
    """A user's ``dynamics`` as modes, and whether they were given so."""
    parts = dynamics if isinstance(dynamics, list | tuple) else [dynamics]
    if any(isinstance(part, Mode | Mapping | tuple) for part in parts):
        return modes_of_one_size(dynamics), True
    texts = validated(Problem, {"domain": 0, "dynamics": dynamics}).dynamics
    if not texts:
        raise InputError("dynamics: is missing or empty")
    return [Mode(dynamics=texts)], False


def _written(name: str, usual: str) -> str:
    """How an expression refers to a variable."""
    return name if name.isidentifier() else usual


def _input_count(inputs: SetLike, names: Any, dynamics: Sequence[str]) -> int:
    """As many as have names, or as the limits have axes, or else as any text mentions."""
    if given := validated(Labels, {"input_names": names}).input_names:
        return len(given)
    if inputs is None:
        return 0
    for count in range(1, limits.MAX_INPUTS + 1):
        with suppress(InputError):
            return bounded_set(inputs, default_names("u", count), "input").dimension
    texts = [*dynamics, *(as_texts(inputs) or ())]
    return max([1, *map(int, re.findall(r"\bu(\d{1,2})\b", " ".join(texts)))])
