"""One smooth mode of a nonlinear plant: from the user's text or matrices to nodes."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.dynamics.expressions.graph import Graph, Program
from pwactl.plant.dynamics.expressions.parameter_box import ParameterBox
from pwactl.plant.dynamics.expressions.powers import PowerTerms
from pwactl.plant.dynamics.expressions.smooth import SmoothDynamics, SmoothMode
from pwactl.plant.kept.sums import SummedModel
from pwactl.plant.model.matrices import matrix_nodes
from pwactl.plant.model.mode import Mode
from pwactl.plant.names import expression_places
from pwactl.plant.text.expressions import NodeParser, Piece
from pwactl.plant.text.notation import as_parsed, is_degree
from pwactl.plant.values import naming, quoted, shown

if TYPE_CHECKING:
    from pwactl.plant.base import Plant


class ParsedMode:
    """``mode`` on one ``piece`` of its region.

    Args:
        plant: For its names, units and outputs.
        mode: As the user gave it.
        field: What messages put before the names of its fields.
        box: The parameters that have ranges, with the graph to add to.
        parameters: The node of each parameter.
        summed: What the controller's sums make of the stated dynamics.
        piece: Where each kink is to take its branch.

    Attributes:
        smooth: The nodes.
        edges: The nodes at whose 0 it stops being smooth, with the row (a, c) of each one's plane.
    """

    def __init__(
        self,
        plant: Plant,
        mode: Mode,
        field: str,
        box: ParameterBox,
        parameters: Mapping[str, int],
        summed: SummedModel,
        piece: Piece,
    ) -> None:
        self._box = box
        n, m, outputs = plant.n_states, plant.n_inputs, plant.outputs
        variables = expression_places(plant.state_names, plant.input_names)
        units = plant.state_units + plant.input_units
        angles = [name for name, place in variables.items() if is_degree(units[place])]
        self._labels = [f"{field}dynamics[{k}] ({quoted(t)})" for k, t in enumerate(mode.dynamics)]
        self._parsers = []
        for state in range(n):
            point = summed.seen_by(state)
            names = {name: point[place] for name, place in variables.items()}
            names |= {name: _weighted(box.graph, row, point) for name, row in outputs.items()}
            self._parsers.append(NodeParser(box.graph, {**names, **parameters}, m, piece, angles))
        if mode.dynamics:
            components = []
            for label, parser, text in zip(self._labels, self._parsers, mode.dynamics, strict=True):
                with naming(label):
                    components.append(parser.expression(text))
            places = {as_parsed(name): [place] for name, place in variables.items()}
            places |= {as_parsed(k): np.flatnonzero(row).tolist() for k, row in outputs.items()}
            self._named = [
                {place for word in parser.used for place in places.get(word, ())}
                for parser in self._parsers
            ]
        else:
            with naming(field.removesuffix(": ")):
                rows = _affine_rows(mode, box, [*variables, *outputs], parameters)
            components = [summed.affine(state, row) for state, row in enumerate(rows)]
            self._named = [{k for k in range(n + m) if row[k] != box.graph.zero} for row in rows]
        self._stated, components = components, summed.rates(components)
        self.edges = {node: row for parser in self._parsers for node, row in parser.edges.items()}
        self.smooth = SmoothMode(box, components, [one.guards for one in self._parsers], self.edges)

    @property
    def needs_format_2(self) -> bool:
        """Whether it has a function that format 1 lacks, or a bound that rests on an edge."""
        is_oblique = any((row[:-1] != 0).sum() > 1 for row in self.edges.values())
        has_powers = bool(PowerTerms(self._box, self.smooth.components, self.edges))
        return is_oblique or has_powers or any(parser.has_switch for parser in self._parsers)

    def stated_rate(self, state: int) -> tuple[Floats, set[int]]:
        """As ``Model.stated_rate``."""
        graph, node, axes = self._box.graph, self._stated[state], range(self._box.variables.start)
        slopes, named = [graph.derivative(node, axis) for axis in axes], self._named[state]
        if self._box.used_by([node]) or any(graph.variables[slope] for slope in slopes):
            return np.full(len(axes) + 1, np.nan), named
        return Program(graph, [*slopes, node]).in_doubles(np.zeros(len(axes))), named

    def require_smooth_at_rest(self, dynamics: SmoothDynamics) -> None:
        """Refuse expressions that no certificate could cover, as they are not smooth at rest."""
        box, rest = dynamics.box, dynamics.rest
        where = f"at the set point {shown(rest[: len(self._parsers)])}"
        for index, label in enumerate(self._labels):
            parser = self._parsers[index]
            for guard, reason in parser.unsplit.items():
                if not dynamics.is_finite_at_rest([guard]):
                    raise InputError(f"{label}: is not smooth {where}: {reason}")
            parts = [self.smooth.components[index], *self.smooth.conditions(index)]
            if not dynamics.is_finite_at_rest(parts):
                raise InputError(
                    f"{label}: has a part that is too large, undefined or not smooth {where}"
                )
            if box.variables and not box.is_finite(parts, rest):
                refusal = box.refusal(parts, parser.divisors, rest)
                raise InputError(f"{label}: at the set point, it {refusal}")


def _weighted(graph: Graph, row: Floats, nodes: Sequence[int]) -> int:
    """The node of ``row . x``, where x is the first of these ``nodes``."""
    return reduce(graph.add, map(graph.multiply, map(graph.number, row), nodes))


def _affine_rows(
    mode: Mode, box: ParameterBox, variables: Collection[str], parameters: Mapping[str, int]
) -> list[list[int]]:
    """The nodes of ``[A B e]``."""
    if mode.models:
        raise InputError(
            "models: are not taken beside modes with 'dynamics'. Write the difference between them "
            "as a parameter with a range"
        )
    if (columns := mode.B.shape[1]) != (m := box.variables.start - len(mode.A)):
        raise InputError(f"B: has {columns} columns, expected one for each input ({m})")
    return matrix_nodes(mode, box, parameters, variables).tolist()
