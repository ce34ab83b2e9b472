"""The C that reads one table, and the most work that it does.

It knows nothing of what its columns are for. A source may hold several, each under its own name.
In the plane it bisects lists of edges, and otherwise it tries the simplices that a tree lists.
"""

from __future__ import annotations

from math import comb

import numpy as np
from numpy.typing import ArrayLike

from pwactl.proof.bounds.precision import Precision
from pwactl.use.c_export.source import definitions, digits, filled, scoped
from pwactl.use.c_export.tables import EdgeSearch, Tables
from pwactl.use.c_export.tree import SearchTree


def lookup_source(name: str, tables: Tables, precision: Precision) -> str:
    """The section with ``<name>_look_up``. It follows those on storage and on arithmetic."""
    if isinstance(search := tables.search, EdgeSearch):
        code = filled("edges.c", precision, name=name, slabs_per_list=search.lists.slabs_per_list)
    else:
        code = filled(
            "tree.c",
            precision,
            name=name,
            node_count=len(search.planes),
            region_simplices=tables.region_simplices,
            search_columns=tables.n_states + tables.passes_level,
        )
    indices = [array for array in tables.arrays.values() if array.dtype.kind == "u"]
    text = filled(
        "lookup.c",
        precision,
        name=name,
        states=tables.n_states,
        columns=tables.n_columns,
        origin_vertex=tables.origin_vertex,
        index="uint_fast16_t"
        if max(int(one.max()) for one in indices) < 2**16 - 1
        else "uint_fast32_t",
        region_excess=digits(tables.region_excess, precision),
        tables=definitions({f"{name}_{key}": one for key, one in tables.arrays.items()}, precision),
        search=code,
    )
    return scoped(text)


def lookup_stack(tables: Tables, precision: Precision) -> int:
    """The bytes of working arrays, at most."""
    n, m, real = tables.n_states, tables.n_columns, np.dtype(precision.dtype).itemsize
    if isinstance(tables.search, EdgeSearch):  # z, the line, two crossings and their shares
        return 14 * real + 8 * np.dtype(np.uint64).itemsize
    return 2 ** (n + 1) * ((n + 1 + m) * real + 1)  # a point and a flag for each face


def lookup_operations(tables: Tables) -> int:
    """A bound on the floating-point operations of any lookup, by the functions of the C.

    A comparison counts as one, and so does a change of sign.
    """
    n, m = tables.n_states, tables.n_columns
    largest = 3 * n - 1
    scaling, drawing_in = 4 * n, 2 * (largest + n) + n
    if isinstance(tables.search, EdgeSearch):
        return scaling + largest + _operations_on_edges(tables.search, m, drawing_in)
    return (
        scaling
        + drawing_in
        + largest
        + _operations_in_tree(tables.search, n, m, tables.passes_level)
    )


def _operations_on_edges(search: EdgeSearch, m: int, drawing_in: int) -> int:
    lists, retreats = search
    across, along, straddle, mix = 3, 2, 2, 3
    weigh, along_at = straddle + 4, 2 * along + mix
    is_behind, cross = 2 * across + straddle + 3, 2 * across + weigh + mix

    def steps(lengths: ArrayLike) -> int:
        """Of the longest bisection."""
        return int(np.max(lengths)).bit_length()

    line = 4 + steps(np.diff(lists.first_vertices)) * (across + 1)
    bracket = steps(np.diff(lists.starts)) * (is_behind + 2 * along) + 2 * cross
    # A state that was drawn in is past every edge, so it is in no triangle and on no border.
    in_triangle, on_border = 2 * along_at + weigh + mix + 2, along_at + 2 + cross
    retreat = (retreats.most_trials + steps(retreats.longest)) * is_behind + weigh
    retreat += 2 * cross if retreats.longest else 0
    return line + bracket + max(in_triangle, on_border, drawing_in) + retreat + 3 * mix * m


def _operations_in_tree(tree: SearchTree, n: int, m: int, passes_level: bool) -> int:
    def cut(columns: int) -> int:
        return 4 + 3 * columns

    def segment(carried: int) -> int:
        """Loading and slicing a simplex, with so many columns beside the n coordinates."""
        points = n + 1
        total = points * (4 * (n - 1) + 4 + 1)
        for column in range(n - 1):  # A new point needs one on either side.
            points = min(comb(n + 1, column + 2), points**2 // 4)
            total += points * (cut(n - 1 - column + carried) + 1)
        return total + 2 * (points - 1) + 4

    def last_point(carried: int) -> int:
        return segment(carried) + cut(1 + carried) + passes_level * (2 + cut(1 + carried))

    # Where the level rejects nothing, only the last simplex that is tried is cut at the state.
    each = last_point(1) if passes_level else segment(0)
    search = tree.depths * (2 * n + 1) + np.diff(tree.starts) * (each + 2)
    return n + 4 + int(search.max()) + cut(1) + last_point(1 + m) + 1
