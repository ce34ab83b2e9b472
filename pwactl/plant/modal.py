"""What both kinds of plant do with their modes: place them, and check that they tile the domain."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.base import Plant
from pwactl.plant.input_limits import as_texts, joint_set
from pwactl.plant.io.schema import mode_label
from pwactl.plant.mode import Mode, ModeLike, as_mode, require_same_size
from pwactl.plant.sets import as_set, convex_pieces
from pwactl.plant.tiling import TOLERANCE, Tiling
from pwactl.plant.values import naming, quoted, shown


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
            require_same_size(modes[-1], modes[0], "modes[0]")
    return modes


class ModalPlant(Plant):
    """A plant whose ``modes`` each hold in a convex region."""

    modes: tuple[Mode, ...]

    def _placed(self, given: Sequence[Mode]) -> Iterator[tuple[Mode, str]]:
        """Each mode with a ``Polytope`` as its region, and its label. One not convex is split."""
        for index, mode in enumerate(given):
            label = mode_label(index, mode.name)
            with naming(f"{label}: region"):
                pieces = convex_pieces(as_set(mode.region, self.state_names, "state"))
            with naming(f"{label}: inputs"):
                own = joint_set(mode.inputs, self)
            plain = Polytope(own.A[:, self.n_states :], own.b) if len(own.b) else None
            inputs = as_texts(mode.inputs) or plain
            yield from ((replace(mode, region=piece, inputs=inputs), label) for piece in pieces)

    def _limits_by_mode(self) -> list[Polytope]:
        return [joint_set(mode.inputs, self) for mode in self.modes]

    @cached_property
    def _tiling(self) -> Tiling:
        return Tiling(self.domain, self.regions)

    @cached_property
    def regions(self) -> tuple[Polytope, ...]:
        """Where each mode holds."""
        return tuple(mode.region for mode in self.modes)

    @property
    def _is_switched(self) -> bool:
        """Whether any mode has a border."""
        return len(self.regions) > 1 or len(self.regions[0].b) > 0

    @cached_property
    def surfaces(self) -> tuple[tuple[Floats, float], ...]:
        """The distinct switching surfaces that cut the domain, as ``normal . x = offset``."""
        return self._tiling.surfaces() if self._is_switched else ()

    def _require_tiling(self) -> None:
        if not self._is_switched:
            return
        if overlap := self._tiling.overlap():
            first, second, point = overlap
            raise InputError(
                f"the regions of {self._labels[first]} and {self._labels[second]} overlap: "
                f"both hold the point {shown(point, 12)}"
            )
        if (gap := self._tiling.gap()) is not None:
            raise InputError(
                f"the regions leave a gap in the domain: none holds the point {shown(gap, 12)}, "
                f"and the nearest is that of {self._labels[self.mode_at(gap)]}"
            )

    def _require_meshable(self) -> None:
        self._require_thick()
        super()._require_meshable()

    def _require_thick(self, about: Floats | None = None) -> None:
        """Refuse a region too thin for the domain, and for any smaller box ``about`` a point."""
        if self._is_switched and (flat := self._tiling.flat(about)) is not None:
            raise InputError(
                f"{self._labels[flat]}: region: has no interior, or is thinner than "
                f"{4 * TOLERANCE:g} of the domain's extent. Motion along a border, such as "
                "sticking, follows from the modes on its two sides: leave this one out, or give a "
                "smaller domain"
            )

    @cached_property
    def _largest_inputs(self) -> Floats:
        return np.zeros(0) if self.inputs is None else np.abs(self.inputs.bounds).max(0)

    def _right_sides(self, mode: int) -> Sequence[str]:
        return self.modes[mode]._right_sides(self.state_names + self.input_names)

    def _mode_name(self, mode: int) -> str:
        return self.modes[mode].name or super()._mode_name(mode)
