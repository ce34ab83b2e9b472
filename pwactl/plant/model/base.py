"""What the models of both kinds of plant have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.plant.dynamics import Dynamics
from pwactl.plant.input_limits import as_texts, joint_set
from pwactl.plant.io.schema import mode_label
from pwactl.plant.model.mode import Mode
from pwactl.plant.model.partition import Partition
from pwactl.plant.sets import as_set, convex_pieces
from pwactl.plant.values import naming, shown_sum

if TYPE_CHECKING:
    from pwactl.plant.base import Plant


class Model(ABC):
    """The modes of a ``plant``, where each one holds, and the dynamics that they make.

    It is built once the plant has its names, domain, inputs, parameters and kept states. The set
    point is found by means of it, and ``settle`` then completes it.

    Attributes:
        stated: The user's modes, each with a convex ``Polytope`` as its region.
        modes: Those, split at the kinks of their expressions.
        labels: What messages call each of ``modes``.
        partition: Their regions.
        dynamics: Their right sides.
    """

    stated: tuple[Mode, ...]
    modes: tuple[Mode, ...]
    labels: tuple[str, ...]
    partition: Partition
    dynamics: Dynamics

    def __init__(self, plant: Plant, given: Sequence[Mode]) -> None:
        self._plant = plant
        self.stated, self.labels = zip(*_placed(given, plant), strict=True)

    @abstractmethod
    def settle(self, state: Floats, held_input: Floats) -> None:
        """Take this set point and set input, about which the dynamics are bounded."""

    @property
    @abstractmethod
    def is_continuous(self) -> bool:
        """Whether adjacent modes agree on their borders."""

    @property
    @abstractmethod
    def fits_format_1(self) -> bool:
        """Whether a reader of the first format of files would take these dynamics."""

    @abstractmethod
    def stated_rate(self, mode: int, state: int) -> tuple[Floats, set[int]]:
        """A state's rate as a row of ``[A B e]``, and the places in (x, u) that it depends on.

        The row has a NaN unless it is the same for all states, inputs, parameters and models.
        """

    @abstractmethod
    def argument(self, modes: Sequence[Mode]) -> dict[str, Any]:
        """The constructor's argument for a plant of this kind with ``modes`` as its stated ones."""

    @abstractmethod
    def file_entry(self) -> dict[str, Any]:
        """The key ``modes`` or ``dynamics`` of the problem file."""

    def spread(self, factor: float) -> Sequence[Mode]:
        """The stated modes, each with its models at ``factor`` times as far from their mean."""
        return self.stated

    @property
    def has_models(self) -> bool:
        """Whether some mode is a convex hull of models."""
        return any(mode.models for mode in self.modes)

    @property
    def smooth_domain(self) -> Polytope | Polygon:
        """The domain, up to just short of each plane where the dynamics stop being smooth.

        Searches keep within it. A share is still measured against the whole domain.
        """
        return self._plant.domain

    def name_of(self, mode: int) -> str:
        """What plots and reports call a mode."""
        return self.modes[mode].name or f"mode {mode}"

    def right_sides(self, mode: int) -> Sequence[str]:
        """Each state's rate in one mode, as text in the plant's own names."""
        if texts := self.modes[mode].dynamics:
            return texts
        models = [np.c_[one.A, one.B, one.e] for one in self.modes[mode].each_model]
        words = [*self._plant.state_names, *self._plant.input_names, ""]
        sums = ([shown_sum(row, words) for row in rows] for rows in zip(*models, strict=True))
        return [" or ".join(dict.fromkeys(choices)) for choices in sums]


def _placed(given: Sequence[Mode], plant: Plant) -> Iterator[tuple[Mode, str]]:
    """Each mode with a ``Polytope`` as its region, and its label. One not convex is split."""
    for index, mode in enumerate(given):
        label = mode_label(index, mode.name)
        with naming(f"{label}: region"):
            pieces = convex_pieces(as_set(mode.region, plant.outputs.axes))
        with naming(f"{label}: inputs"):
            own = joint_set(mode.inputs, plant)
        plain = Polytope(own.A[:, plant.n_states :], own.b) if len(own.b) else None
        inputs = as_texts(mode.inputs) or plain
        yield from ((replace(mode, region=piece, inputs=inputs), label) for piece in pieces)
