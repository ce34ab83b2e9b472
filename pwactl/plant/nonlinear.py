"""Nonlinear plants."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.plant.dynamics.expressions.graph import Graph
from pwactl.plant.dynamics.expressions.parsing import Parser, as_parsed
from pwactl.plant.dynamics.expressions.smooth import SmoothDynamics
from pwactl.plant.equilibrium import require_equilibrium
from pwactl.plant.io.schema import Labels, Problem, validated
from pwactl.plant.names import default_names
from pwactl.plant.parameters import ParameterLike, parameter_nodes
from pwactl.plant.sets import SetLike, bounded_set
from pwactl.plant.values import naming, quoted, shown


class NonlinearSystem(Plant):
    """A smooth plant ``x' = g(x, u)``, given as expressions. It need not be affine in u.

    Args:
        dynamics: One expression for each state, such as ``"sin(x1) - 0.1*x2 + u1"``, in the names
            of the states, inputs and parameters. It is parsed, and never run as code.
        domain: The admissible states, in any form that ``Plant`` lists.
        inputs: The admissible inputs. None if there is no input.
        parameters: Named numbers and ranges.
        **keywords: The set point, loop, names and units, as ``Plant`` lists them.
    """

    _dynamics: SmoothDynamics

    def __init__(
        self,
        dynamics: Sequence[str] | str,
        domain: SetLike,
        inputs: SetLike = None,
        *,
        parameters: Mapping[str, ParameterLike] | None = None,
        **keywords: Any,
    ) -> None:
        given = validated(Problem, {"domain": 0, "dynamics": dynamics})
        if not given.dynamics:
            raise InputError("dynamics: is missing or empty")
        self.dynamics: tuple[str, ...] = given.dynamics
        n, m = len(self.dynamics), _input_count(inputs, keywords.get("input_names"), self.dynamics)
        super().__init__(domain, inputs, n_states=n, n_inputs=m, parameters=parameters, **keywords)
        self._dynamics.rest = np.r_[self.set_point, self.set_input]
        self._require_smooth()
        require_equilibrium(self)

    def _take_dynamics(self) -> SmoothDynamics:
        graph, self._labels = Graph(), ["the dynamics"]
        names = {name: graph.variable(index) for name, index in self._variables.items()}
        if len({as_parsed(name) for name in names}) < len(names):
            raise InputError("states, input_names: two names read the same in an expression")
        nodes, box = parameter_nodes(graph, len(self._spans), self.parameters, self.ranges, names)
        parsers = [Parser(graph, names | nodes, self.n_inputs) for _ in self.dynamics]
        components = []
        for index, parser in enumerate(parsers):
            with naming(self._label(index)):
                components.append(parser.parse(self.dynamics[index]))
        self._divisors = [parser.divisors for parser in parsers]
        guards = [parser.guards for parser in parsers]
        return SmoothDynamics(box, components, guards, self._spans, self.loop.input_error)

    def _label(self, index: int) -> str:
        return f"dynamics[{index}] ({quoted(self.dynamics[index])})"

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

    def _require_smooth(self) -> None:
        """Refuse dynamics that no certificate could cover, as they are not smooth at rest."""
        dynamics, box = self._dynamics, self._dynamics.box
        for index, divisors in enumerate(self._divisors):
            if not dynamics.is_smooth_at_rest(index):
                raise InputError(
                    f"{self._label(index)}: has a part that is "
                    f"too large, undefined or not smooth at the set point {shown(self.set_point)}. "
                    "If that is a kink, round it off, as sqrt(x1**2 + 0.01) does for abs(x1), or "
                    "give the plant as modes"
                )
            if self.ranges and not box.is_finite(dynamics.parts(index), dynamics.rest):
                refusal = box.refusal(dynamics.parts(index), divisors, dynamics.rest)
                raise InputError(f"{self._label(index)}: at the set point, it {refusal}")

    def _dynamics_arguments(self) -> dict[str, Any]:
        return {"dynamics": self.dynamics}

    def _dynamics_entries(self) -> dict[str, Any]:
        return {"dynamics": list(self.dynamics)}

    def _right_sides(self, mode: int) -> Sequence[str]:
        return self.dynamics

    def _integrating(self, output: Floats) -> dict[str, Any]:
        rows = zip(output.tolist(), self.state_names, self.set_point.tolist(), strict=True)
        terms = [
            f"{factor!r}*({_written(name, f'x{k + 1}')} - {rest!r})"
            for k, (factor, name, rest) in enumerate(rows)
            if factor
        ]
        return {"dynamics": (*self.dynamics, " + ".join(terms))}

    def _driven_by_rates(self, rate_names: Sequence[str]) -> dict[str, Any]:
        def as_state(word: re.Match[str]) -> str:
            index = self._variables.get(word[0], -1)
            if index < self.n_states:
                return word[0]
            return _written(self.input_names[index - self.n_states], f"x{index + 1}")

        rates = [_written(name, f"u{k + 1}") for k, name in enumerate(rate_names)]
        return {"dynamics": [re.sub(r"\w+", as_state, text) for text in self.dynamics] + rates}


def _written(name: str, usual: str) -> str:
    """How an expression refers to a variable."""
    return name if name.isidentifier() else usual


def _input_count(inputs: SetLike, names: Any, dynamics: Sequence[str]) -> int:
    """As many as have names, or as the limits have axes, or else as the dynamics mention."""
    if given := validated(Labels, {"input_names": names}).input_names:
        return len(given)
    if inputs is None:
        return 0
    for count in range(1, limits.MAX_INPUTS + 1):
        with suppress(InputError):
            return bounded_set(inputs, default_names("u", count), "input").dimension
    return max([1, *map(int, re.findall(r"\bu(\d{1,2})\b", " ".join(dynamics)))])
