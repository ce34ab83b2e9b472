"""Filling the C templates."""

from __future__ import annotations

from importlib.resources import files
from math import comb
from string import Template

import numpy as np

from pwactl import __version__
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use.c_export.claim import CoveredClaim
from pwactl.use.c_export.precision import Precision
from pwactl.use.c_export.tables import Tables, outer_level
from pwactl.use.c_export.wording import comment_text, proven_lines, unproven_lines

_NO_COLLAR = "u is the input where the line from x to the set point meets the region."
_COLLAR = (
    "In the collar that measurement error can reach, u is still the certified input.\n"
    " * Beyond it, u is the input where the line from x to the set point meets the collar."
)
_LIMITED = "\n * That input is then clipped to the limits at x."
_STRICT = """\
#if FLT_EVAL_METHOD < 0 || FLT_EVAL_METHOD == 2 || FLT_EVAL_METHOD == 1 && {digits} < DBL_MANT_DIG
#error "the proof needs each operation rounded to its own type: on x86, use -mfpmath=sse"
#endif
#if defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__)
#error "the proof needs each operation as it is written: drop -funsafe-math-optimizations"
#endif
"""


def sources(
    certificate: ClosedLoopCertificate,
    claim: CoveredClaim | None,
    tables: Tables,
    vectors: dict[str, np.ndarray],
    prefix: str,
    precision: Precision,
) -> dict[str, str]:
    """The text of each file, by its name."""
    system, tree, outer = certificate.system, tables.tree, outer_level(certificate)
    n, m, digits = system.n_states, system.n_inputs, np.finfo(precision.dtype).nmant + 1
    labels = [("x", system.state_labels), ("u", system.input_labels)]
    if claim is None:
        lines = unproven_lines(certificate, typical_rounding(certificate, precision))
    else:
        lines = proven_lines(certificate, claim)
    largest_index = max(len(tree.members), 2 * len(tree.planes) + 1)
    fields = {
        "version": __version__,
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "plant": comment_text(system.name or "unnamed"),
        "signals": "\n".join(
            f" *   {letter}[{index}]  {comment_text(label)}"
            for letter, names in labels
            for index, label in enumerate(names)
        ),
        "claim": "\n".join(f" * {line}".rstrip() for line in lines),
        "outside": (_COLLAR if outer > certificate.level else _NO_COLLAR)
        + _LIMITED * system._has_joint_limits,
        "strictness": "" if claim is None else _STRICT.format(digits=digits),
        "states": n,
        "inputs": m,
        "real": precision.name,
        "REAL": "FLT" if precision.name == "float" else "DBL",
        "digits": digits,
        "index": "uint_fast16_t" if largest_index < 2**16 else "uint32_t",
        "tiny": repr(precision.tiny),
        "region_excess": repr(tables.region_excess),
        "region_simplices": tables.region_simplices,
        "simplices": len(certificate.mesh.simplices),
        "limit_rows": len(tables.arrays.get("limits", ())),
        "node_count": len(tree.planes),
        "depth": tree.depths.max(),
        "leaf": np.diff(tree.starts).max(),
        "table_bytes": tables.bytes,
        "stack": 2 ** (n + 1) * ((n + 1 + m) * np.dtype(precision.dtype).itemsize + 1),
        "operations": operation_count(tables),
        "vector_count": len(vectors["states"]),
    }
    texts = {}
    for ending, arrays in {".h": {}, ".c": tables.arrays, "_test.c": vectors}.items():
        template = Template((files(__package__) / f"controller{ending}.in").read_text("ascii"))
        space = f"{prefix.upper()}_FLASH"
        definitions = "\n".join(_definition(name, array, space) for name, array in arrays.items())
        texts[prefix + ending] = template.substitute(fields, tables=definitions)
    return texts


def operation_count(tables: Tables) -> int:
    """A bound on the floating-point operations of any call, by the functions of the C file."""
    n, m, tree = len(tables.arrays["scale"]), len(tables.arrays["set_input"]), tables.tree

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
    limiting = len(tables.arrays.get("limits", ())) * (4 * n + 1)
    return 21 * n + 2 * m + 4 + limiting + int(search.max())


def typical_rounding(certificate: ClosedLoopCertificate, precision: Precision) -> float:
    """About the most that rounding moves an input, as a part of its range."""
    system, mesh = certificate.system, certificate.mesh
    assert system.inputs is not None
    sizes = np.abs(mesh.vertices - system.set_point)[mesh.simplices].max(axis=1)  # (S, n)
    swings = np.einsum("smn,sn->sm", np.abs(certificate.controller.gradients), sizes)
    span = system.inputs.bounds[1] - system.inputs.bounds[0]
    return min(4 * precision.epsilon * float(np.nanmax(1 + swings / span)), 1.0)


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
