"""Matrices whose entries are expressions in the parameters, as nodes of a graph."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

import numpy as np

from pwactl._arrays import Indices
from pwactl.errors import InputError
from pwactl.plant.dynamics.expressions.parameter_box import ParameterBox
from pwactl.plant.model.mode import Mode
from pwactl.plant.parameters import PLUS_OR_MINUS
from pwactl.plant.text.expressions import NodeParser
from pwactl.plant.values import DASHES, LARGEST, naming, quoted


def matrix_nodes(
    model: Mode, box: ParameterBox, parameters: Mapping[str, int], variables: Collection[str]
) -> Indices:
    """(n, n + m + 1): the node of each entry of ``[A B e]``.

    An entry may name the ``parameters``, whose nodes these are, but none of the ``variables``. It
    must be finite and smooth in their ranges.
    """

    def node_of(text: str) -> int:
        if PLUS_OR_MINUS.search(text.translate(DASHES)):  # "3 +- 0.5" would be read as 2.5
            raise InputError("cannot hold a range: name it under 'parameters', and use that name")
        for word in re.findall(r"\b[^\W\d]\w*", text):
            if word in variables:
                raise InputError(
                    f"may hold parameters, but not {quoted(word)}, which is a state or an input, "
                    "or an output. A plant that is not affine in those is given as 'dynamics'"
                )
        parser = NodeParser(box.graph, parameters, model.B.shape[1])
        node = parser.expression(text)
        parts = [node, *parser.guards]
        if not box.is_finite(parts):
            raise box.refusal(parts, parser.divisors)
        if box.bounds_at([node]) > LARGEST:
            raise InputError(f"may be past pwactl's limit of {LARGEST:g}: change the units")
        return node

    blocks = []
    for field in "ABe":
        matrix = getattr(model, field)
        blocks.append(np.empty(matrix.shape, np.intp))
        for place, entry in np.ndenumerate(matrix):
            with naming(f"{field}{list(place)} ({quoted(entry)})"):
                blocks[-1][place] = (
                    node_of(entry) if isinstance(entry, str) else box.graph.number(entry)
                )
    return np.column_stack(blocks)
