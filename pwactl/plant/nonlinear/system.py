"""Nonlinear plants."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl import limits
from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.plant.equilibrium import require_equilibrium
from pwactl.plant.io.schema import Labels, Problem, validated
from pwactl.plant.names import default_names
from pwactl.plant.nonlinear.graph import IN_DOUBLES, Graph, Program
from pwactl.plant.nonlinear.intervals import enclose
from pwactl.plant.nonlinear.parsing import Parser, as_parsed
from pwactl.plant.nonlinear.remainder import Curvature
from pwactl.plant.sets import SetLike, bounded_set
from pwactl.plant.values import naming, quoted, shown


class NonlinearSystem(Plant):
    """A smooth plant ``x' = g(x, u)``, given as expressions. It need not be affine in u.

    Args:
        dynamics: One expression for each state, such as ``"sin(x1) - 0.1*x2 + u1"``, in the names
            of the states, inputs and parameters. It is parsed, and never run as code.
        domain: The admissible states, in any form that ``Plant`` lists.
        inputs: The admissible inputs. None if there is no input.
        parameters: Named constants.
        **keywords: The set point, names and units, as ``Plant`` lists them.
    """

    def __init__(
        self,
        dynamics: Sequence[str] | str,
        domain: SetLike,
        inputs: SetLike = None,
        *,
        parameters: Mapping[str, float] | None = None,
        **keywords: Any,
    ) -> None:
        given = validated(Problem, {"domain": 0, "dynamics": dynamics, "parameters": parameters})
        if not given.dynamics:
            raise InputError("dynamics: is missing or empty")
        self.dynamics: tuple[str, ...] = given.dynamics
        self.parameters: Mapping[str, float] = MappingProxyType(given.parameters or {})
        count = _input_count(inputs, keywords.get("input_names"), self.dynamics)
        super().__init__(domain, inputs, n_states=len(self.dynamics), n_inputs=count, **keywords)
        self._require_smooth()
        require_equilibrium(self, ["the dynamics"])

    def _take_dynamics(self) -> None:
        self._graph = graph = Graph()
        names, self._parts = self._named_nodes(), []
        components, self._slopes, self._guards = [], [], set[int]()
        for index, text in enumerate(self.dynamics):
            parser = Parser(graph, names, self.n_inputs)
            with naming(f"dynamics[{index}] ({quoted(text)})"):
                node = parser.parse(text)
            slopes = [graph.derivative(node, k) for k in range(self.n_states + self.n_inputs)]
            components.append(node)
            self._slopes.append(slopes)
            self._guards.update(parser.guards)
            self._parts.append([node, *slopes, *parser.guards])
        self._velocity = Program(graph, components)
        self._jacobian = Program(graph, (slope for row in self._slopes for slope in row))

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

    def _named_nodes(self) -> dict[str, int]:
        graph = self._graph
        nodes = {name: graph.variable(index) for name, index in self._variables.items()}
        taken = {as_parsed(name) for name in nodes}
        if len(taken) < len(nodes):
            raise InputError("states, input_names: two names read the same in an expression")
        for name, value in self.parameters.items():
            if as_parsed(name) in taken or not name.isidentifier():
                raise InputError(f"parameters: {quoted(name)} is not a name, or is already taken")
            nodes[name] = graph.number(value)
            taken.add(as_parsed(name))
        return nodes

    def _require_smooth(self) -> None:
        """Refuse dynamics that no certificate could cover, as they are not smooth at rest."""
        rest = np.r_[self.set_point, self.set_input][None]
        for index, parts in enumerate(self._parts):
            program = Program(self._graph, parts)
            in_doubles = self._evaluate(program, self.set_point, self.set_input)
            if not np.isfinite([enclose(program, rest)[1][0], in_doubles]).all():
                raise InputError(
                    f"dynamics[{index}] ({quoted(self.dynamics[index])}): has a part that is "
                    f"too large, undefined or not smooth at the set point {shown(self.set_point)}. "
                    "If that is a kink, round it off, as sqrt(x1**2 + 0.01) does for abs(x1), or "
                    "give the plant as modes"
                )

    def velocity(self, x: ArrayLike, u: ArrayLike, modes: ArrayLike | None = None) -> Floats:
        """g at states ``x`` (..., n) and inputs ``u`` (..., m). There is one of ``modes``."""
        return self._evaluate(self._velocity, x, u)

    def jacobians(
        self, x: ArrayLike, u: ArrayLike, modes: ArrayLike | None = None
    ) -> tuple[Floats, Floats]:
        """g's derivatives by ``x``, (..., n, n), and by ``u``, (..., n, m), whatever ``modes``."""
        flat, n = self._evaluate(self._jacobian, x, u), self.n_states
        both = flat.reshape(*flat.shape[:-1], n, n + self.n_inputs)
        return both[..., :n], both[..., n:]

    def remainder(self, x: Floats, u: Floats) -> Floats:
        """R, (S, n + 1, n): interpolated over a simplex, it bounds the error of interpolating g.

        ``x`` (S, n + 1, n) and ``u`` (S, n + 1, m) are the values at the corners. R is rigorous,
        0 at the set point, and infinite on a simplex where g may not be smooth.
        """
        return self._curvature.remainder(
            np.concatenate([x, u], axis=2, dtype=float),
            (x == self.set_point).all(axis=2),
            np.r_[self.set_point, self.set_input],
            self._spans,
        )

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self._graph, self._slopes, self._guards)

    def _enclose(self, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        """g at points (k, n) and (k, m), and a rigorous bound on its error."""
        return enclose(self._velocity, np.hstack([x, u]))

    @np.errstate(all="ignore")
    def _evaluate(self, program: Program, x: ArrayLike, u: ArrayLike) -> Floats:
        parts = [("x", np.atleast_1d(np.asarray(x, float)), self.n_states)]
        parts += (
            [("u", np.atleast_1d(np.asarray(u, float)), self.n_inputs)] if self.n_inputs else []
        )
        for name, part, size in parts:
            if part.shape[-1] != size:
                raise InputError(f"{name}: expected rows of {size}, got shape {part.shape}")
        columns = [part[..., k] for _, part, size in parts for k in range(size)]
        results = program.run(columns, IN_DOUBLES)
        table = np.empty((*np.broadcast(columns[0], columns[-1]).shape, len(results)))
        for index, result in enumerate(results):
            table[..., index] = result
        return table

    def _dynamics_arguments(self) -> dict[str, Any]:
        return {"dynamics": self.dynamics, "parameters": dict(self.parameters)}

    def _dynamics_entries(self) -> dict[str, Any]:
        parameters = {"parameters": dict(self.parameters)} if self.parameters else {}
        return {"dynamics": list(self.dynamics), **parameters}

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
