"""One piece of a plant's dynamics: affine, or given as expressions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl import limits
from pwactl._arrays import Floats, frozen
from pwactl.errors import InputError
from pwactl.plant.io.schema import ModelPart, ModePart, mode_label, validated
from pwactl.plant.sets import SetLike
from pwactl.plant.values import as_matrix, as_vector, naming, quoted, size_of


def _input_matrix(given: Floats | None, n: int) -> Floats:
    if given is None or not given.size:
        return frozen(np.zeros((n, 0)))
    if given.ndim < 2:
        m = given.size if n == 1 else 1
    else:
        m = len(given) if given.shape[1] == n != len(given) else given.shape[1]
    return as_matrix(given, n, m, "a row for each state, a column for each input")


def _matrices(part: ModePart) -> dict[str, Floats]:
    """A, B and e in their full shapes."""
    if part.A is None:
        raise InputError("A: is missing or empty")
    n = len(np.atleast_1d(part.A))
    if not n or part.A.size != n * n:
        raise InputError(f"A: expected a square matrix, row by row, got {size_of(part.A)}")
    limits.require_at_most(n, limits.MAX_STATES, "states")
    with naming("B"):
        B = _input_matrix(part.B, n)
    with naming("e"):
        e = frozen(np.zeros(n)) if part.e is None else as_vector(part.e, n, "state")
    return {"A": part.A.reshape(n, n), "B": B, "e": e}


def _models_of_one_size(parts: list[ModelPart]) -> tuple[Mode, ...]:
    models: list[Mode] = []
    for index, part in enumerate(parts):
        with naming(f"models[{index}]"):
            models.append(Mode(part.A, part.B, part.e))
            _require_same_size(models[-1], models[0], "models[0]")
    return tuple(models)


def _require_same_size(mode: Mode, first: Mode, label: str) -> None:
    """Refuse a ``mode`` with other numbers of states or inputs than ``first``, called ``label``."""
    if mode.dynamics or first.dynamics:
        if mode.n_states != first.n_states:
            raise InputError(
                f"{'dynamics' if mode.dynamics else 'A'}: is for {mode.n_states} states, but "
                f"{label} has {first.n_states}"
            )
        return
    for field in "AB":
        here, there = (getattr(one.each_model[0], field) for one in (mode, first))
        if here.shape != there.shape:
            sizes = [size_of(array) if array.size else "missing" for array in (here, there)]
            raise InputError(f"{field}: is {sizes[0]}, but in {label} it is {sizes[1]}")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Mode:
    """The dynamics ``x' = A x + B u + e`` or ``x' = g(x, u)``, and where they hold.

    Args:
        A: An n-by-n matrix, as an array, lists, or text such as ``"[0 1; -2 -3]"``. An entry
            of A, B or e may be an expression in the plant's parameters, such as ``"-1/(R*C)"``.
            The array then holds that text.
        B: An n-by-m matrix, or a flat list for one input. None if there is no input.
        e: The affine term. Zero by default.
        region: A set in any form that a domain takes, and which may be unbounded. Everywhere by
            default. In the modes of a plant it is a ``Polytope``.
        name: What messages and plots call the mode.
        models: In place of A, B and e, which are then None: several such, each as a tuple, a
            dictionary or a ``Mode``. The dynamics are anywhere in their convex hull, and may move
            within it. Their mean is nominal.
        dynamics: In place of A, B and e, for a ``NonlinearSystem``: an expression for each state.
        inputs: Further limits on the inputs within the region, in any form that a plant's take.
            They may leave an input unbounded.
    """

    A: Floats
    B: Floats
    e: Floats
    region: SetLike
    name: str | None
    models: tuple[Mode, ...]
    dynamics: tuple[str, ...]
    inputs: SetLike

    def __init__(
        self,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        e: ArrayLike | None = None,
        region: SetLike = None,
        name: str | None = None,
        models: Iterable[ModeLike] | None = None,
        dynamics: Sequence[str] | str | None = None,
        inputs: SetLike = None,
    ) -> None:
        given = {"A": A, "B": B, "e": e, "name": name, "models": models, "dynamics": dynamics}
        part = validated(ModePart, given)
        self.__dict__.update(A=None, B=None, e=None, region=region, name=part.name or None)
        self.__dict__.update(models=(), dynamics=part.dynamics or (), inputs=inputs)
        has_matrix = any(matrix is not None for matrix in (part.A, part.B, part.e))
        if part.dynamics:
            if has_matrix or part.models:
                raise InputError("dynamics: stand in place of A, B, e and models: give either")
        elif not part.models:
            self.__dict__.update(_matrices(part))
        elif has_matrix:
            raise InputError("models: stand in place of A, B and e, so give those in each model")
        elif len(found := _models_of_one_size(part.models)) == 1:
            self.__dict__.update(A=found[0].A, B=found[0].B, e=found[0].e)
        else:
            self.__dict__["models"] = found

    @property
    def each_model(self) -> tuple[Mode, ...]:
        """The models, or the mode itself if it is its only one."""
        return self.models or (self,)

    @property
    def n_states(self) -> int:
        """How many states the dynamics have."""
        return len(self.dynamics or self.each_model[0].A)

    def to_dict(self) -> dict[str, Any]:
        """The arguments as plain data."""
        region, inputs = (
            one.to_dict() if hasattr(one, "to_dict") else one for one in (self.region, self.inputs)
        )
        place = {"region": region, "name": self.name} | ({"inputs": inputs} if inputs else {})
        if self.dynamics:
            return {"dynamics": list(self.dynamics)} | place
        each = [{key: getattr(model, key).tolist() for key in "ABe"} for model in self.each_model]
        return ({"models": each} if self.models else each[0]) | place

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mode) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.name, *(self.dynamics or self.each_model[0].A.flat)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Mode, tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        arguments = self.to_dict() | {"region": self.region}
        return f"Mode({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"


ModeLike = Mode | Mapping[str, Any] | tuple[Any, ...]


def as_mode(value: ModeLike | ModePart) -> Mode:
    """A ``Mode`` from a dictionary or a tuple of its arguments."""
    if isinstance(value, Mode):
        return value
    if isinstance(value, tuple) and 1 <= len(value) <= 5:
        return Mode(*value)
    part = value if isinstance(value, ModePart) else validated(ModePart, value)
    return Mode(**dict(part))


def modes_of_one_size(given: Iterable[ModeLike] | Mode) -> list[Mode]:
    """A user's modes, which must agree in their numbers of states and inputs."""
    if not isinstance(given, Mode | Iterable):
        raise InputError(f"modes: expected a list of modes, got {quoted(given)}")
    values: list[Any] = [given] if isinstance(given, Mode | Mapping) else list(given)
    limits.require_at_most(len(values), limits.MAX_MODES, "modes")
    if not values:
        raise InputError("modes: is missing or empty")
    modes: list[Mode] = []
    for index, value in enumerate(values):
        name = value.get("name") if isinstance(value, Mapping) else getattr(value, "name", None)
        with naming(mode_label(index, name)):
            modes.append(as_mode(value))
            _require_same_size(modes[-1], modes[0], "modes[0]")
    return modes


def mode_entry(mode: Mode) -> dict[str, Any]:
    """A mode of a plant as a problem file has it."""
    entry = {"name": None} | mode.to_dict()
    for model in entry.get("models", [entry]):
        if "B" in model and not np.size(model["B"]):
            del model["B"]
    if not len(mode.region.b):
        del entry["region"]
    return {key: value for key, value in entry.items() if value is not None}
