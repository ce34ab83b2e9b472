"""The bytes of constant data in a C export in ``float``: what a search needs to fit a budget.

The tables hold the mesh, and a search tree that takes the room that is left. A budget must leave
the tree a few bytes for each simplex, or a call would have to try them all. In the plane, lists of
edges take the place of both the tree and the simplices. The same room holds each edge about twice.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

_FLOAT = 4  # bytes
PADDING = 320  # for the literals in the code, and for a compiler that aligns each table to 32 bytes

# By the number of states. With less, the longest list in the tree grows quickly.
_TREE_BYTES_PER_SIMPLEX = {1: 4, 2: 8, 3: 10, 4: 14, 5: 20, 6: 20}
# A mesh of S simplices has about this many vertices for each, and 2 sqrt(S) more for its border.
_VERTICES_PER_SIMPLEX = {1: 1.0, 2: 0.5, 3: 0.18, 4: 0.045, 5: 0.015, 6: 0.005}


def index_type(largest: int) -> np.dtype:
    """The narrowest unsigned integer that holds ``largest``."""
    return np.min_scalar_type(largest)


def stated_budget(provenance: Mapping[str, object]) -> int | None:
    """The ``max_bytes`` that a certificate with this ``provenance`` was designed for, if any."""
    settings = provenance.get("settings")
    stated = settings.get("max_bytes") if isinstance(settings, dict) else None
    return int(min(stated, 2**62)) if isinstance(stated, int | float) else None


def plant_bytes(states: int, inputs: int, limit_rows: int) -> int:
    """The tables beside a lookup: the set point in two terms, three rows of inputs, the limits."""
    return _FLOAT * (2 * states + 3 * inputs + limit_rows * (states + 1)) + limit_rows


@dataclass(frozen=True)
class Footprint:
    """The size of the tables for a mesh with so many of each, and for the fallback's limits."""

    states: int
    columns: int  # beside V
    vertices: int
    simplices: int
    limit_rows: int = 0

    @classmethod
    def typical(cls, states: int, columns: int, simplices: int, limit_rows: int = 0) -> Footprint:
        """For a mesh that is yet to be made."""
        vertices = round(_VERTICES_PER_SIMPLEX[states] * simplices + 2 * simplices**0.5)
        return cls(states, columns, min(vertices, simplices + 1), simplices, limit_rows)

    def bytes_with_tree(self, nodes: int, members: int) -> int:
        """With a tree of ``nodes`` planes, whose leaves list ``members`` simplices in all."""
        n = self.states
        indices = [
            (2 ** (n + 1) - 2, 0),  # the faces of one simplex
            (self.simplices * (n + 1), self.vertices - 1),  # corners
            (2 * nodes, 2 * nodes),  # links
            (nodes + 2, members),  # where each leaf starts
            (members, self.simplices - 1),
        ]
        return self._bytes(indices) + _FLOAT * nodes * (n + 1)

    def bytes_with_lists(self, lists: int, entries: int) -> int:
        """In the plane, with so many ``lists``, which hold so many edges in all."""
        indices = [
            (5, self.vertices - 1),  # where each sector's vertices start
            (4, lists),  # and its lists
            (lists + 1, entries),  # where each list starts
            (2 * entries, self.vertices - 1),  # the ends of the edges
            (entries, 0),  # what lies before each
        ]
        return self._bytes(indices)

    def _bytes(self, indices: list[tuple[int, int]]) -> int:
        """The scales, the vertices, and tables of ``indices``: how many, and the largest."""
        reals = 2 * self.states + self.vertices * (self.states + 1 + self.columns)
        return _FLOAT * reals + sum(count * index_type(top).itemsize for count, top in indices)

    @property
    def least_bytes(self) -> int:
        """The least room for this mesh's lookup alone."""
        tree = _TREE_BYTES_PER_SIMPLEX[self.states] * self.simplices
        return max(self.bytes_with_tree(0, 0) + tree, self.bytes_with_tree(1, self.simplices))

    @property
    def least_budget(self) -> int:
        """The least ``max_bytes`` for an export of this one lookup, whose columns are inputs."""
        return PADDING + plant_bytes(self.states, self.columns, self.limit_rows) + self.least_bytes
