"""A design that nobody has proven yet."""

from __future__ import annotations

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
    """

    mesh: Triangulation
    lyapunov: Floats
    control: Floats
    decay_rate: float | None
    level: float | None

    def __init__(
        self,
        mesh: Triangulation,
        lyapunov: ArrayLike,
        control: ArrayLike | None = None,
        *,
        decay_rate: float | None = None,
        level: float | None = None,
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
        if decay_rate is not None:  # The search passes through rates of zero and below.
            rate = finite_array(decay_rate, "decay_rate")
            if rate.ndim:
                raise InputError(f"decay_rate: expected one number, got {decay_rate!r}")
            decay_rate = float(rate)
        vars(self).update(
            mesh=mesh,
            lyapunov=values.reshape(count),
            control=inputs[:, None] if inputs.ndim == 1 else inputs,
            decay_rate=decay_rate,
            level=None if level is None else positive_number(level, "level"),
        )

    def replace(self, **changes: Any) -> Candidate:
        """A copy with ``changes`` to the constructor's arguments."""
        return Candidate(
            **{field.name: getattr(self, field.name) for field in fields(self)} | changes
        )

    def carried(self, mesh: Triangulation, carry: Any) -> Candidate:
        """The same functions on a finer ``mesh``. ``carry`` maps old vertices' values to new."""
        control = carry @ self.control if self.control.size else None
        return self.replace(mesh=mesh, lyapunov=carry @ self.lyapunov, control=control)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Candidate(**state)))  # pickle makes arrays writable

    def __repr__(self) -> str:
        return (
            f"Candidate({len(self.mesh.vertices):,} vertices, {len(self.mesh.simplices):,} "
            f"simplices, decay_rate={self.decay_rate}, level={self.level})"
        )
