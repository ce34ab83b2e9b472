"""One smooth mode of a nonlinear plant: from the user's text or matrices to nodes."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce

from pwactl.errors import InputError
from pwactl.plant.dynamics.expressions.parameter_box import ParameterBox
from pwactl.plant.dynamics.expressions.parsing import Parser, Piece
from pwactl.plant.dynamics.expressions.powers import PowerTerms
from pwactl.plant.dynamics.expressions.smooth import SmoothDynamics, SmoothMode
from pwactl.plant.mode import Mode
from pwactl.plant.mode_dynamics import matrix_nodes
from pwactl.plant.values import naming, quoted, shown


class ParsedMode:
    """``mode`` on one ``piece`` of its region.

    Args:
        mode: As the user gave it.
        field: What messages put before the names of its fields.
        box: The parameters that have ranges, with the graph to add to.
        variables: The node of each state and input, by name.
        parameters: That of each parameter.
        piece: Where each kink is to take its branch.

    Attributes:
        smooth: The nodes.
        edges: The nodes at whose 0 it stops being smooth, with the row (a, c) of each one's plane.
    """

    def __init__(
        self,
        mode: Mode,
        field: str,
        box: ParameterBox,
        variables: Mapping[str, int],
        parameters: Mapping[str, int],
        piece: Piece,
    ) -> None:
        self._box = box
        n, m = piece.n_states, box.variables.start - piece.n_states
        self._labels = [f"{field}dynamics[{k}] ({quoted(t)})" for k, t in enumerate(mode.dynamics)]
        self._parsers = [Parser(box.graph, {**variables, **parameters}, m, piece) for _ in range(n)]
        if mode.dynamics:
            components = []
            for label, parser, text in zip(self._labels, self._parsers, mode.dynamics, strict=True):
                with naming(label):
                    components.append(parser.parse(text))
        else:
            with naming(field.removesuffix(": ")):
                components = _affine_components(mode, box, variables, parameters)
        self.edges = {node: row for parser in self._parsers for node, row in parser.edges.items()}
        self.smooth = SmoothMode(box, components, [one.guards for one in self._parsers], self.edges)

    @property
    def needs_format_2(self) -> bool:
        """Whether it has a function that format 1 lacks, or a bound that rests on an edge."""
        is_oblique = any((row[:-1] != 0).sum() > 1 for row in self.edges.values())
        has_powers = bool(PowerTerms(self._box, self.smooth.components, self.edges))
        return is_oblique or has_powers or any(parser.has_switch for parser in self._parsers)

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


def _affine_components(
    mode: Mode, box: ParameterBox, variables: Mapping[str, int], parameters: Mapping[str, int]
) -> list[int]:
    """The nodes of ``A x + B u + e``."""
    if mode.models:
        raise InputError(
            "models: are not taken beside modes with 'dynamics'. Write the difference between them "
            "as a parameter with a range"
        )
    graph, axes = box.graph, box.variables.start
    if (columns := mode.B.shape[1]) != (m := axes - len(mode.A)):
        raise InputError(f"B: has {columns} columns, expected one for each input ({m})")
    point = [*map(graph.variable, range(axes)), graph.one]  # (x, u, 1)
    rows = matrix_nodes(mode, box, parameters, variables).tolist()
    return [reduce(graph.add, map(graph.multiply, row, point)) for row in rows]
