"""A design that nobody has proven yet."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array, positive_number
from pwactl._display import Displayable
from pwactl.errors import InputError
from pwactl.geometry.triangulation import Triangulation


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Candidate(Displayable):
    """A Lyapunov function and a controller, both linear on each simplex of a mesh.

    Only shapes are checked here. ``verify`` judges whether the design proves anything.

    Args:
        mesh: The triangulation, in the plant's own units.
        lyapunov: V at each vertex.
        control: One row of inputs for each vertex, a flat list for a single input, or None for
            a plant without input.
        decay_rate: The rate that the design claims, if it claims one.
        level: The value of V that bounds its region, if it claims one.
        target_level: The value of V that bounds its target set, if it claims one.
        band: (vertices, 2, inputs), how far below and above the control a sampled or noisy loop's
            input may be, if it claims that.
        noise_share: The part of the band that is set aside for measurement error.
        outer_level: A value of V that no measured state reaches, if it claims one.
        start: (vertices, 2), for a loop with a delay: the functions Z and S, with V <= Z <= S, that
            bound V until the first input arrives. Its start region is where S is below the level.
        interval: (vertices, 2, inputs), for a safety filter: the least and the greatest input that
            it passes. The control lies between them, and shows that some input keeps the limits.
        start_margin: (vertices,), for a safety filter: what to add to S, or with no delay to V, to
            allow for the error in the state from which a run starts.
    """

    mesh: Triangulation
    lyapunov: Floats
    control: Floats
    decay_rate: float | None
    level: float | None
    target_level: float | None
    band: Floats | None
    noise_share: float
    outer_level: float | None
    start: Floats | None
    interval: Floats | None
    start_margin: Floats | None

    def __init__(
        self,
        mesh: Triangulation,
        lyapunov: ArrayLike,
        control: ArrayLike | None = None,
        *,
        decay_rate: float | None = None,
        level: float | None = None,
        target_level: float | None = None,
        band: ArrayLike | None = None,
        noise_share: float = 0.0,
        outer_level: float | None = None,
        start: ArrayLike | None = None,
        interval: ArrayLike | None = None,
        start_margin: ArrayLike | None = None,
    ) -> None:
        if not isinstance(mesh, Triangulation):
            raise InputError(f"mesh: expected a Triangulation, got {type(mesh).__name__}")
        count = len(mesh.vertices)
        values = finite_array(lyapunov, "lyapunov")
        if values.shape not in {(count,), (count, 1)}:
            raise InputError(f"lyapunov: expected {count} values, got shape {values.shape}")
        inputs = finite_array(np.empty((count, 0)) if control is None else control, "control")
        if inputs.ndim not in {1, 2} or len(inputs) != count:
            raise InputError(f"control: expected {count} rows, got shape {inputs.shape}")
        inputs = inputs[:, None] if inputs.ndim == 1 else inputs
        vars(self).update(
            mesh=mesh,
            lyapunov=values.reshape(count),
            control=inputs,
            # The search passes through rates of zero and below.
            decay_rate=None if decay_rate is None else _number(decay_rate, "decay_rate"),
            level=None if level is None else positive_number(level, "level"),
            target_level=None if target_level is None else _number(target_level, "target_level"),
            band=None if band is None else _two_sided(band, inputs, "band"),
            noise_share=_number(noise_share, "noise_share"),
            outer_level=None
            if outer_level is None
            else positive_number(outer_level, "outer_level"),
            start=None if start is None else _shaped(start, (count, 2), "start"),
            interval=None if interval is None else _two_sided(interval, inputs, "interval"),
            start_margin=None
            if start_margin is None
            else _shaped(start_margin, (count,), "start_margin"),
        )

    @property
    def extremes(self) -> tuple[Candidate, ...]:
        """The controllers that costs and constraints judge: a filter's two ends, or else itself."""
        if self.interval is None:
            return (self,)
        return tuple(
            self.replace(control=end, interval=None) for end in self.interval.swapaxes(0, 1)
        )

    def replace(self, **changes: Any) -> Candidate:
        """A copy with ``changes`` to the constructor's arguments."""
        return Candidate(
            **{field.name: getattr(self, field.name) for field in fields(self)} | changes
        )

    def carried(self, mesh: Triangulation, carry: Any) -> Candidate:
        """The same functions on a finer ``mesh``. ``carry`` maps old vertices' values to new."""
        return self._on(mesh, lambda table: carry @ table)

    def restricted(self, simplices: ArrayLike) -> Candidate:
        """The same functions on some ``simplices``, given as indices or as a mask."""
        mesh, kept = self.mesh.subset(simplices)
        return self._on(mesh, lambda table: table[kept])

    def _on(self, mesh: Triangulation, move: Callable[[Floats], Floats]) -> Candidate:
        control = move(self.control) if self.control.size else None
        tables = {
            name: move(table.reshape(len(table), -1)).reshape(-1, *table.shape[1:])
            for name in ("band", "start", "interval", "start_margin")
            if (table := getattr(self, name)) is not None
        }
        return self.replace(mesh=mesh, lyapunov=move(self.lyapunov), control=control, **tables)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Candidate(**state)))  # pickle makes arrays writable

    def __repr__(self) -> str:
        return (
            f"Candidate({len(self.mesh.vertices):,} vertices, {len(self.mesh.simplices):,} "
            f"simplices, decay_rate={self.decay_rate}, level={self.level})"
        )


def _number(value: Any, field: str) -> float:
    number = finite_array(value, field)
    if number.ndim:
        raise InputError(f"{field}: expected one number, got {value!r}")
    return float(number)


def _shaped(given: ArrayLike, shape: tuple[int, ...], field: str) -> Floats:
    table = finite_array(given, field)
    if table.shape != shape:
        raise InputError(f"{field}: expected shape {shape}, got {table.shape}")
    return table


@np.errstate(over="ignore")
def _two_sided(given: ArrayLike, control: Floats, field: str) -> Floats | None:
    """(N, 2, m): a number below and a number above each input at each vertex."""
    table, shape = finite_array(given, field), (len(control), 2, control.shape[1])
    if table.shape not in {shape, shape[:2] if shape[2] == 1 else shape}:
        raise InputError(f"{field}: expected shape {shape}, got {table.shape}")
    table = table.reshape(shape)
    if not np.isfinite(2 * (np.abs(control[:, None]) + np.abs(table))).all():
        raise InputError(f"{field}: is too wide for doubles to hold")
    return table if table.size else None
