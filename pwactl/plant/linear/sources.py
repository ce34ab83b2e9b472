"""A linear model as it was given: by python-control, by scipy, or as a part of a problem file."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.dynamics.expressions.graph import Graph
from pwactl.plant.io.keys import folded
from pwactl.plant.io.schema import LinearPart, StateSpacePart, TransferPart, validated
from pwactl.plant.linear.state_space import StateSpace
from pwactl.plant.linear.transfer import UNEQUAL_DELAYS, realised
from pwactl.plant.parameters import PLUS_OR_MINUS
from pwactl.plant.text.entries import entries
from pwactl.plant.text.expressions import NodeParser
from pwactl.plant.text.polynomials import PolynomialParser, constant_of
from pwactl.plant.values import DASHES, as_matrix, naming, numbers, quoted, size_of

_AUTOMATIC_SYSTEM = r"sys\[\d+\](\$\w+)*"  # as python-control names one: sys[3]$linearized
_MAX_STATES = 200  # with those that only store a delayed input


def as_part(model: Any, loop_time: float) -> LinearPart:
    """``model`` as a problem file has it. ``loop_time`` is the sample time of its loop."""
    if isinstance(model, LinearPart):
        return model
    if isinstance(model, Mapping):
        is_matrices = any(isinstance(key, str) and folded(key) == "A" for key in model)
        return validated(StateSpacePart, model) if is_matrices else validated(TransferPart, model)
    common = {"sample_time": sample_time_of(model, loop_time)}
    if all(hasattr(model, key) for key in "ABCD"):
        return validated(StateSpacePart, common | {key: getattr(model, key) for key in "ABCD"})
    model = model.to_tf() if hasattr(model, "to_tf") and hasattr(model, "gain") else model
    if hasattr(model, "num") and hasattr(model, "den"):
        # scipy has a row of the numerator for each output, over one denominator.
        is_column = np.isscalar(model.den[0]) and np.ndim(model.num) == 2
        num = model.num[:, None] if is_column else model.num
        return validated(TransferPart, common | {"num": num, "den": model.den})
    raise InputError(
        "expected a transfer function or a state-space model, of python-control or scipy or as a "
        f"dictionary, got a {type(model).__name__}"
        + (". Say what it holds, as in {'num': ..., 'den': ...}" if _is_list(model) else "")
    )


def sample_time_of(model: Any, loop_time: float) -> float:
    """That of a library's ``model``: 0 in continuous time, and ``loop_time`` if ``dt`` is True."""
    dt = getattr(model, "dt", None)
    if dt is True and not loop_time:
        raise InputError("is in discrete time, with dt=True: give it its sample time")
    return loop_time if dt is True else float(dt or 0)


def names_of(model: Any) -> dict[str, Any]:
    """The names that the user gave a python-control model, as keywords."""
    names: dict[str, Any] = {}
    for kind, symbol in ("state", "x"), ("input", "u"), ("output", "y"):
        labels = getattr(model, f"{kind}_labels", None) or []
        automatic = re.compile(rf"({_AUTOMATIC_SYSTEM}_)*{symbol}\[\d+\]")
        # An interconnection lists only once a label that two of its parts share.
        is_whole = len(labels) == getattr(model, f"n{kind}s", None)
        if is_whole and not all(map(automatic.fullmatch, labels)):
            names[f"{kind}_names"] = labels
    name = getattr(model, "name", None)
    if name and not re.fullmatch(_AUTOMATIC_SYSTEM, str(name)):
        names["name"] = name
    return names


def dead_time_of(part: LinearPart) -> float:
    """The model's dead time, which must be the same for all its entries."""
    times = part.dead_time.ravel()
    if times.min() < 0:
        raise InputError(f"dead_time: must not be negative, got {times.min():g}")
    if times.min() < times.max():
        raise InputError(f"dead_time: differs between the entries, and {UNEQUAL_DELAYS}")
    return float(times[0])


def state_space_of(part: LinearPart) -> StateSpace:
    """The model in ``part``, without its stated dead time."""
    if isinstance(part, StateSpacePart):
        return _from_matrices(part)
    assert isinstance(part, TransferPart)
    if has_expressions(part):
        raise InputError(
            "coefficients may be expressions only in continuous time, with one input and one "
            "output. Give numbers, and a tolerance as 'gain'"
        )
    return realised(ratios_of(part), part.sample_time)


def _from_matrices(part: StateSpacePart) -> StateSpace:
    n = len(np.atleast_1d(part.A))
    if not n or n * n != part.A.size:
        raise InputError(f"A: expected a square matrix, row by row, got {size_of(part.A)}")
    limits.require_at_most(n, _MAX_STATES, "states")
    with naming("B"):
        B = as_matrix(part.B, n, part.B.size // n or 1, "a row for each state")
    with naming("C"):
        C = np.eye(n) if part.C is None else part.C
        C = as_matrix(C, C.size // n or 1, n, "a column for each state")
    D = np.zeros((len(C), B.shape[1]))
    if part.D is not None and part.D.any():
        with naming("D"):
            D = as_matrix(part.D, *D.shape, "a row for each output, a column for each input")
    return StateSpace(part.A.reshape(n, n), B, C, D, part.sample_time, states=tuple(range(n)))


def has_expressions(part: LinearPart) -> bool:
    """Whether ``part`` is a transfer function with an expression among its coefficients."""
    return isinstance(part, TransferPart) and any(
        one.dtype == object for row in ratios_of(part) for ratio in row for one in ratio
    )


def require_known_names(part: LinearPart, parameters: Collection[str]) -> None:
    """Refuse a coefficient that is no expression in the ``parameters``, as the user wrote it."""
    if not isinstance(part, TransferPart):
        return
    graph = Graph()
    names = {name: graph.variable(k) for k, name in enumerate(parameters)}
    for field, polynomials in ("num", part.num), ("den", part.den):
        with naming(field):
            for one in np.concatenate(list(chain(*_polynomials(polynomials)))):
                if isinstance(one, str):
                    with naming(quoted(one)):
                        NodeParser(graph, names, 0).expression(one)


def ratios_of(part: TransferPart) -> list[list[tuple[Floats, Floats]]]:
    """The numerator and the denominator for each output and input, from the highest power down."""
    with naming("num"):
        nums = _polynomials(part.num)
    with naming("den"):
        dens = _polynomials(part.den)
        p, m = len(nums), len(nums[0])
        if len(dens) == len(dens[0]) == 1:
            dens = [dens[0] * m] * p
        if (len(dens), len(dens[0])) != (p, m):
            raise InputError(f"expected one polynomial for all, or {p}-by-{m} as in num")
    limits.require_at_most(p, limits.MAX_OUTPUTS, "outputs")
    limits.require_at_most(m, limits.MAX_INPUTS, "inputs")
    if part.variable and (part.variable == "s") == bool(part.sample_time):
        time = "has no sample_time" if part.variable == "s" else "needs its sample_time"
        raise InputError(f"variable: a transfer function in {part.variable} {time}")
    ratios = [list(zip(*rows, strict=True)) for rows in zip(nums, dens, strict=True)]
    if part.variable != "z^-1":
        return ratios
    return [[_in_powers_of_z(*ratio) for ratio in row] for row in ratios]


def _in_powers_of_z(num: Floats, den: Floats) -> tuple[Floats, Floats]:
    """A ratio in rising powers of 1/z, times the power of z that leaves two polynomials."""
    extra = len(num) - len(den)
    return np.r_[num, np.zeros(max(-extra, 0))], np.r_[den, np.zeros(max(extra, 0))]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _polynomials(value: Any) -> list[list[Floats]]:
    """One polynomial, or a row of them for each output, as such rows."""
    if not (_is_list(value) and any(map(_is_list, value))):
        return [[_polynomial(value)]]
    if not all(map(_is_list, value)) or len({len(row) for row in value}) > 1 or not len(value[0]):
        raise InputError("expected a row for each output, each with a polynomial for each input")
    if any(_is_list(one) for row in value for one in row):
        return [[_polynomial(one) for one in row] for row in value]
    if len(value) > 1:
        raise InputError(
            "is ambiguous: write one polynomial as [1, 2], and a matrix of them with three levels "
            "of brackets, as in [[[1], [2]], [[3], [4]]]"
        )
    return [[_polynomial(value[0])]]


def _polynomial(value: Any) -> Floats:
    if isinstance(value, str) and re.search(r"(?<![\w.])[sz](?!\w)|\d[sz]\b", value):
        raise InputError(
            f"expected coefficients from the highest power down, as [2, 1, 0] for 2 s^2 + s, got "
            f"{quoted(value)}"
        )
    found = entries(value) if isinstance(value, list | tuple | str) else numbers(value)
    if not found.size or (found.ndim == 2 and min(found.shape) > 1):
        raise InputError(f"expected a list of coefficients, got {size_of(found)}")
    return _evaluated(found.ravel()) if found.dtype == object else found.ravel()


def _evaluated(coefficients: np.ndarray) -> np.ndarray:
    """The ``coefficients`` as numbers, if their expressions name no parameter, as 1/3 does not."""
    for text in map(str, coefficients):
        _require_one_reading(text)
    parser = PolynomialParser(0, {})
    try:
        return numbers([constant_of(parser.expression(str(one))) for one in coefficients])
    except InputError:
        return coefficients


def _require_one_reading(coefficient: str) -> None:
    text = coefficient.translate(DASHES)
    if PLUS_OR_MINUS.search(text):  # "3 +- 0.5" would be read as 2.5
        raise InputError(
            f"{quoted(coefficient)}: a coefficient cannot hold a range. Name it under 'parameters' "
            "and use that name, or give the model a 'gain' with a tolerance"
        )
    if re.search(r"[\w.)] +[-+][^ ]", text):  # YAML gives MATLAB's [K -1] as one text.
        raise InputError(
            f"{quoted(coefficient)} is ambiguous: put a comma between two coefficients, and a "
            "space on each side of a sign within one"
        )
