"""Filling the C templates."""

from __future__ import annotations

import re
from importlib.resources import files
from math import comb
from string import Template

import numpy as np

from pwactl import __version__
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use.c_export.claim import CoveredClaim
from pwactl.use.c_export.precision import FLOAT, Precision
from pwactl.use.c_export.tables import Tables, outer_level
from pwactl.use.c_export.wording import comment_text, proven_lines, unproven_lines

_NO_COLLAR = "u is the input where the line from x to the set point meets the region."
_COLLAR = (
    "In the collar that measurement error can reach, u is still the certified input.\n"
    " * Beyond it, u is the input where the line from x to the set point meets the collar."
)
_LIMITED = "\n * That input is then clipped to the limits at x."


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
    n, m = system.n_states, system.n_inputs
    labels = [("x", system.state_labels), ("u", system.input_labels)]
    if claim is None:
        lines = unproven_lines(certificate, typical_rounding(certificate, precision))
    else:
        lines = proven_lines(certificate, claim)
    largest_index = max(len(tree.members), 2 * len(tree.planes) + 1)
    fields = _type_fields(precision) | {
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
        + _LIMITED * system.limits.are_joint,
        "is_proven": int(claim is not None),
        "states": n,
        "inputs": m,
        "index": "uint_fast16_t" if largest_index < 2**16 else "uint_fast32_t",
        "region_excess": _digits(tables.region_excess, precision),
        "region_simplices": tables.region_simplices,
        "simplices": len(certificate.mesh.simplices),
        "limit_rows": len(tables.arrays.get("limits", ())),
        "node_count": len(tree.planes),
        "depth": tree.depths.max(),
        "leaf": np.diff(tree.starts).max(),
        "table_bytes": tables.bytes,
        "stack": 2 ** (n + 1) * ((n + 1 + m) * np.dtype(precision.dtype).itemsize + 1),
        "operations": operation_count(tables),
        "vector_count": len(vectors["test_states"]),
    }
    return {
        f"{prefix}.h": _template("controller.h").substitute(fields),
        f"{prefix}.c": _source("controller.c", prefix, tables.arrays, fields, precision),
        f"{prefix}_test.c": _source(
            "controller_test.c", f"{prefix}_test", vectors, fields, precision
        ),
    }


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
    limiting = len(tables.arrays.get("limits", ())) * (2 * n + 1)
    return 19 * n + 2 * m + 3 + limiting + int(search.max())


def typical_rounding(certificate: ClosedLoopCertificate, precision: Precision) -> float:
    """About the most that rounding moves an input, as a part of its range."""
    system, mesh = certificate.system, certificate.mesh
    assert system.inputs is not None
    sizes = np.abs(mesh.vertices - system.set_point)[mesh.simplices].max(axis=1)  # (S, n)
    swings = np.einsum("smn,sn->sm", np.abs(certificate.controller.gradients), sizes)
    span = system.inputs.bounds[1] - system.inputs.bounds[0]
    return min(4 * precision.epsilon * float(np.nanmax(1 + swings / span)), 1.0)


def _template(name: str) -> Template:
    return Template((files(__package__) / f"{name}.in").read_text("ascii"))


def _source(
    template: str,
    file: str,
    arrays: dict[str, np.ndarray],
    fields: dict[str, object],
    precision: Precision,
) -> str:
    """The text of ``<file>.c``. It ends its macros, in case another source includes it."""
    fields = fields | {
        "file": file,
        "largest_table": max(array.nbytes for array in arrays.values()),
        "tables": "\n".join(_definition(name, array, precision) for name, array in arrays.items()),
    }
    parts = {name: _template(f"{name}.c").substitute(fields) for name in ("storage", "arithmetic")}
    text = _template(template).substitute(fields | parts)
    macros = dict.fromkeys(re.findall(r"^#define (\w+)", text, re.MULTILINE))
    return text + "\n" + "".join(f"#undef {name}\n" for name in macros)


def _type_fields(precision: Precision) -> dict[str, object]:
    """What the templates need to know of the floating-point type."""
    facts, is_float = np.finfo(precision.dtype), precision is FLOAT
    return {
        "real": precision.name,
        "REAL": "FLT" if is_float else "DBL",
        "suffix": "f" if is_float else "L",
        "other_precision": "" if is_float else ": export the controller as float",
        "bits": facts.bits,
        "digits": facts.nmant + 1,
        "max_exponent": facts.maxexp,
        "tiny": _digits(precision.tiny, precision),
        "margin": _digits(8 * precision.epsilon, precision),
        "quarter_step": _digits(0.25 * precision.epsilon, precision),
        "three_quarter_steps": _digits(0.75 * precision.epsilon, precision),
    }


def _digits(number: float, precision: Precision) -> str:
    """``number`` in this type, as a C constant. No setting of numpy or the locale alters it."""
    text = f"{float(precision.dtype(number)):.{precision.decimal_digits}g}"
    return f"{text}.0" if text.lstrip("-").isdigit() else text


def _definition(name: str, array: np.ndarray, precision: Precision) -> str:
    """A constant array. Its integers are of types that every chip has, whatever its byte."""
    numbers = array.ravel().tolist()
    if array.dtype.kind == "f":
        kind, words = "real", [f"R({_digits(number, precision)})" for number in numbers]
    else:
        kind, words = f"uint_least{8 * array.itemsize}_t", list(map(str, numbers))
    for length in reversed(array.shape[1:]):
        words = ["{" + ",".join(words[i : i + length]) + "}" for i in range(0, len(words), length)]
    per_line = max(1, 96 // (max(map(len, words)) + 1))
    lines = (",".join(words[i : i + per_line]) for i in range(0, len(words), per_line))
    shape = "".join(f"[{length}]" for length in array.shape)
    return f"TABLE {kind} {name}{shape} = {{\n" + ",\n".join(lines) + "\n};"
