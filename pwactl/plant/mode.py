"""One affine piece of a plant's dynamics."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl import limits
from pwactl._arrays import Floats, frozen
from pwactl.errors import InputError
from pwactl.plant.io.schema import ModePart, validated
from pwactl.plant.sets import SetLike
from pwactl.plant.values import as_matrix, naming, size_of, vector


def _input_matrix(given: Floats | None, n: int) -> Floats:
    if given is None or not given.size:
        return frozen(np.zeros((n, 0)))
    if given.ndim < 2:
        m = given.size if n == 1 else 1
    else:
        m = len(given) if given.shape[1] == n != len(given) else given.shape[1]
    return as_matrix(given, n, m, "a row for each state, a column for each input")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Mode:
    """The dynamics ``x' = A x + B u + e``, and where they hold.

    Args:
        A: An n-by-n matrix, as an array, lists, or text such as ``"[0 1; -2 -3]"``.
        B: An n-by-m matrix, or a flat list for one input. None if there is no input.
        e: The affine term. Zero by default.
        region: A set in any form that a domain takes, and which may be unbounded. Everywhere by
            default. In the modes of a ``PWASystem`` it is a ``Polytope``.
        name: What messages and plots call the mode.
    """

    A: Floats
    B: Floats
    e: Floats
    region: SetLike
    name: str | None

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        e: ArrayLike | None = None,
        region: SetLike = None,
        name: str | None = None,
    ) -> None:
        part = validated(ModePart, {"A": A, "B": B, "e": e, "name": name})
        n = len(np.atleast_1d(part.A))
        if not n or part.A.size != n * n:
            raise InputError(f"A: expected a square matrix, row by row, got {size_of(part.A)}")
        limits.require_at_most(n, limits.MAX_STATES, "states")
        with naming("B"):
            self.__dict__["B"] = _input_matrix(part.B, n)
        self.__dict__.update(A=part.A.reshape(n, n), e=vector(part.e, n, "e", "state"))
        self.__dict__.update(region=region, name=part.name or None)

    def _plain(self) -> tuple[Any, ...]:
        region = self.region.to_dict() if hasattr(self.region, "to_dict") else self.region
        return self.A.tolist(), self.B.tolist(), self.e.tolist(), region, self.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mode) and self._plain() == other._plain()

    def __hash__(self) -> int:
        return hash((self.name, *self.A.flat))

    def __reduce__(self) -> tuple[Any, ...]:
        return Mode, (self.A, self.B, self.e, self.region, self.name)

    def __repr__(self) -> str:
        A, B, e, _, name = self._plain()
        return f"Mode({A=}, {B=}, {e=}, region={self.region!r}, {name=})"


ModeLike = Mode | Mapping[str, Any] | tuple[Any, ...]


def as_mode(value: ModeLike | ModePart) -> Mode:
    """A ``Mode`` from a dictionary or a tuple of its arguments."""
    if isinstance(value, Mode):
        return value
    if isinstance(value, tuple) and 1 <= len(value) <= 5:
        return Mode(*value)
    part = value if isinstance(value, ModePart) else validated(ModePart, value)
    return Mode(**dict(part))


def mode_entry(mode: Mode) -> dict[str, Any]:
    """A mode of a ``PWASystem`` as a problem file has it."""
    A, B, e, region, name = mode._plain()
    entry = {"name": name, "A": A, "B": B, "e": e, "region": region}
    wanted = name, True, mode.B.size, True, len(mode.region.b)
    return {key: value for (key, value), keep in zip(entry.items(), wanted, strict=True) if keep}
