"""The C that reads one table, and the most work that it does.

It knows nothing of what its columns are for. A source may hold several, each under its own name.
"""

from __future__ import annotations

from math import comb

import numpy as np

from pwactl.proof.bounds.precision import Precision
from pwactl.use.c_export.source import definitions, digits, filled, scoped
from pwactl.use.c_export.tables import Tables


def lookup_source(name: str, tables: Tables, precision: Precision) -> str:
    """The section with ``<name>_look_up``. It follows those on storage and on arithmetic."""
    tree = tables.tree
    largest_index = max(len(tree.members), 2 * len(tree.planes) + 1)
    arrays = {f"{name}_{key}": array for key, array in tables.arrays.items()}
    text = filled(
        "lookup.c",
        precision,
        name=name,
        states=tables.n_states,
        columns=tables.n_columns,
        origin_vertex=tables.origin_vertex,
        index="uint_fast16_t" if largest_index < 2**16 else "uint_fast32_t",
        node_count=len(tree.planes),
        region_excess=digits(tables.region_excess, precision),
        region_simplices=tables.region_simplices,
        tables=definitions(arrays, precision),
    )
    return scoped(text)


def lookup_stack(tables: Tables, precision: Precision) -> int:
    """The bytes of working arrays: a point and a flag for each face of a simplex."""
    n, m = tables.n_states, tables.n_columns
    return 2 ** (n + 1) * ((n + 1 + m) * np.dtype(precision.dtype).itemsize + 1)


def lookup_operations(tables: Tables) -> int:
    """A bound on the floating-point operations of any lookup, by the functions of the C."""
    n, m, tree = tables.n_states, tables.n_columns, tables.tree

    def cut(columns: int) -> int:
        return 4 + 3 * columns

    load, slicing, points = (n + 1) * (4 * (n - 1) + 2), 2 * (n + 1), n + 1
    for column in range(n - 1):
        # Each point is compared in n - column faces. A new one needs one on either side.
        slicing += points * (n - column)
        points = min(comb(n + 1, column + 2), points**2 // 4)
        slicing += points * cut(n + m - column)
    serving = 8 + 2 * cut(m + 2)
    search = tree.depths * (2 * n + 1) + np.diff(tree.starts) * (load + slicing + serving)
    scaling_and_line = 17 * n + 3
    return scaling_and_line + int(search.max())
