"""Filling the C templates."""

from __future__ import annotations

import re
from importlib.resources import files
from string import Template
from typing import TYPE_CHECKING

import numpy as np

from pwactl import __version__
from pwactl.use.c_export.tables import Precision, Tables

if TYPE_CHECKING:
    from pwactl.proof.certificate import ClosedLoopCertificate

_PROBES = 16  # steps along the line from a state outside to the set point


def sources(
    certificate: ClosedLoopCertificate,
    tables: Tables,
    vectors: dict[str, np.ndarray],
    prefix: str,
    precision: Precision,
) -> dict[str, str]:
    """The text of each file, by its name."""
    system = certificate.system
    inside, outside = operation_counts(tables, precision)
    labels = [("x", system.state_labels), ("u", system.input_labels)]
    largest_index = max(
        len(tables.tree.members), 2 * len(tables.arrays["planes"]), 2 * len(tables.tree.starts)
    )
    fields = {
        "version": __version__,
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "plant": _comment(system.name or "unnamed"),
        "signals": "\n".join(
            f" *   {letter}[{index}]  {_comment(label)}"
            for letter, names in labels
            for index, label in enumerate(names)
        ),
        "decay_rate": repr(certificate.decay_rate),
        "states": system.n_states,
        "inputs": system.n_inputs,
        "real": precision.name,
        "REAL": "FLT" if precision.name == "float" else "DBL",
        "digits": np.finfo(precision.dtype).nmant + 1,
        "index": "uint_fast16_t" if largest_index < 2**16 else "uint32_t",
        "overshoot": f"((real){precision.overshoot!r})",
        "miss_cost": f"((real){tables.miss_cost!r})",
        "probes": _PROBES,
        "bisections": precision.bisections,
        "searches": 2 + _PROBES + precision.bisections,
        "simplices": len(tables.arrays["laws"]),
        "node_count": len(tables.tree.nodes),
        "depth": tables.tree.depths.max(),
        "leaf": np.diff(tables.tree.starts).max(),
        "table_bytes": tables.bytes,
        "rounding": f"{tables.rounding:.1e}",
        "operations": inside,
        "operations_outside": outside,
        "vector_count": len(vectors["states"]),
    }
    texts = {}
    for ending, arrays in {".h": {}, ".c": tables.arrays, "_test.c": vectors}.items():
        template = Template((files(__package__) / f"controller{ending}.in").read_text("ascii"))
        space = f"{prefix.upper()}_FLASH"
        definitions = "\n".join(_definition(name, array, space) for name, array in arrays.items())
        texts[prefix + ending] = template.substitute(fields, tables=definitions)
    return texts


def operation_counts(tables: Tables, precision: Precision) -> tuple[int, int]:
    """Bounds on the floating-point operations of a call: inside the region, and anywhere.

    Each term follows one loop of ``controller.c.in``, where an affine row costs 2 n.
    """
    n, m, tree = len(tables.arrays["reach"]), len(tables.arrays["set_input"]), tables.tree
    each_simplex = (n + 1) * (2 * n + 8) + 3
    descent = tree.depths * (2 * n + 1) + np.diff(tree.starts) * each_simplex
    locate = 3 * n + 3 + int(descent.max())
    serve = 5 * n + 4 + locate + 2 * n + 1 + m * (2 * n + 2)
    inside = 14 * n + 1 + serve
    return inside, inside + (1 + _PROBES) * (serve + 1) + precision.bisections * (serve + 3)


def _comment(text: str) -> str:
    """A user's text, in characters that cannot end a comment, form a trigraph or join lines."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()\[\]+=<>^%'/-]", "_", text)[:80].strip()


def _definition(name: str, array: np.ndarray, space: str) -> str:
    """A constant array in an address ``space``, with the shortest digits that keep each number."""
    if array.dtype == np.float32:
        words = [str(number) + "f" for number in array.ravel()]
    else:
        words = list(map(repr, array.ravel().tolist()))
    for length in reversed(array.shape[1:]):
        words = ["{" + ",".join(words[i : i + length]) + "}" for i in range(0, len(words), length)]
    per_line = max(1, 96 // (max(map(len, words)) + 1))
    lines = (",".join(words[i : i + per_line]) for i in range(0, len(words), per_line))
    kind = "real" if array.dtype.kind == "f" else f"{array.dtype.name}_t"
    shape = "".join(f"[{length}]" for length in array.shape)
    return f"static const {space} {kind} {name}{shape} = {{\n" + ",\n".join(lines) + "\n};"
