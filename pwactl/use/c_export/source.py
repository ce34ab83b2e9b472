"""Filling the C templates, whatever they are for."""

from __future__ import annotations

import re
from dataclasses import dataclass
from importlib.resources import files
from string import Template

import numpy as np

from pwactl import __version__
from pwactl.proof.bounds.precision import FLOAT, Precision

Arrays = dict[str, np.ndarray]
"""Constant tables by their names in the C, each in its own type."""

_ALIGNMENT = 32  # bytes. gcc may start each table of that size or more at a multiple of it.


@dataclass(frozen=True)
class Section:
    """A part of a source file, which may call the parts before it.

    Attributes:
        arrays: The tables that its ``text`` defines.
        operations: The most floating-point operations that it adds to a call.
        stack: The bytes of its working arrays.
    """

    text: str
    arrays: Arrays
    operations: int
    stack: int = 0

    @property
    def budgeted_bytes(self) -> int:
        """What its tables take of ``max_bytes``, which counts them in ``float`` and padded."""
        tables = self.arrays.values()
        sizes = [
            one.size * (FLOAT.size if one.dtype.kind == "f" else one.itemsize) for one in tables
        ]
        return sum(size + _ALIGNMENT * (size >= _ALIGNMENT) for size in sizes)


def filled(template: str, precision: Precision, **fields: object) -> str:
    """The text of ``<template>.in`` with these ``fields``, and with those of the type."""
    text = (files(__package__) / f"{template}.in").read_text("ascii")
    return Template(text).substitute(_type_fields(precision), version=__version__, **fields)


def scoped(text: str) -> str:
    """``text``, which then ends its macros. So another section or source may use their names."""
    ended = re.findall(r"^#undef (\w+)", text, re.MULTILINE)
    defined = re.findall(r"^#define (\w+)", text, re.MULTILINE)
    still_open = set(defined) - set(ended)
    return text + "\n" + "".join(f"#undef {name}\n" for name in sorted(still_open))


def storage(file: str, arrays: Arrays, prefix: str, precision: Precision) -> str:
    """The section that opens ``<file>.c``: the type of its numbers, and where ``arrays`` live."""
    largest = max(array.nbytes for array in arrays.values())
    return filled("storage.c", precision, file=file, PREFIX=prefix.upper(), largest_table=largest)


def definitions(arrays: Arrays, precision: Precision) -> str:
    """The C that defines ``arrays``."""
    return "\n".join(_definition(name, array, precision) for name, array in arrays.items())


def digits(number: float, precision: Precision) -> str:
    """``number`` in this type, as a C constant. No setting of numpy or the locale alters it."""
    text = f"{float(precision.dtype(number)):.{precision.decimal_digits}g}"
    return f"{text}.0" if text.lstrip("-").isdigit() else text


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
        "tiny": digits(precision.tiny, precision),
        "margin": digits(8 * precision.epsilon, precision),
        "quarter_step": digits(0.25 * precision.epsilon, precision),
        "three_quarter_steps": digits(0.75 * precision.epsilon, precision),
    }


def _definition(name: str, array: np.ndarray, precision: Precision) -> str:
    """A constant array. Its integers are of types that every chip has, whatever its byte."""
    numbers = array.ravel().tolist()
    if array.dtype.kind == "f":
        kind, words = "real", [f"R({digits(number, precision)})" for number in numbers]
    else:
        kind, words = f"uint_least{8 * array.itemsize}_t", list(map(str, numbers))
    for length in reversed(array.shape[1:]):
        words = ["{" + ",".join(words[i : i + length]) + "}" for i in range(0, len(words), length)]
    per_line = max(1, 96 // (max(map(len, words)) + 1))
    lines = (",".join(words[i : i + per_line]) for i in range(0, len(words), per_line))
    shape = "".join(f"[{length}]" for length in array.shape)
    return f"TABLE {kind} {name}{shape} = {{\n" + ",\n".join(lines) + "\n};"
