"""What a search hands to the holding check: plain numbers, none of which is taken on trust."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError
from pwactl.plant.io.keys import required_entries
from pwactl.plant.values import naming, quoted

MAX_PIECES = 4096


@dataclass(frozen=True, eq=False)
class Piece:
    """The bounds for some of the commands and parameters. A box is (2, k): lower and upper ends.

    Attributes:
        constants: The box of the commands, the parameters and the weights of models that it covers.
        rest: A box of (x, u) that holds a rest point of the closed loop for each of those.
        excursion: How far each signal ever gets from its value at rest, from a start in the
            neighbourhood. The signals are those of ``Deviations``.
        reach: A box of (x, u) that holds all those motions.
    """

    constants: Floats
    rest: Floats
    excursion: Floats
    reach: Floats

    def __post_init__(self) -> None:
        for name in "constants", "rest", "reach":
            box = finite_array(getattr(self, name), name)
            if box.ndim != 2 or len(box) != 2 or (box[0] > box[1]).any():
                raise InputError(f"{name}: expected a row of lower ends, and one of upper ends")
            object.__setattr__(self, name, box)
        object.__setattr__(self, "excursion", _sizes(self.excursion, "excursion"))


@dataclass(frozen=True, eq=False)
class HoldingWitness:
    """A claim of holding, with the bounds that prove it.

    Attributes:
        accuracy: For each command, the bound on its error once settled.
        neighbourhood: How far from rest a run may start: in each state, then in each state of the
            controller's memory, and then in each input that is still on its way.
        pieces: The parts that the ranges fall into when they are cut in two again and again, with
            the lower side of each cut first.
    """

    accuracy: Floats
    neighbourhood: Floats
    pieces: Sequence[Piece]

    def __post_init__(self) -> None:
        for name in "accuracy", "neighbourhood":
            object.__setattr__(self, name, _sizes(getattr(self, name), name))
        pieces = (Piece(one.constants, one.rest, one.excursion, one.reach) for one in self.pieces)
        object.__setattr__(self, "pieces", tuple(pieces))  # copies, which cannot change

    def to_dict(self) -> dict[str, Any]:
        """The fields, as a file holds them."""
        return {
            "accuracy": self.accuracy.tolist(),
            "neighbourhood": self.neighbourhood.tolist(),
            "pieces": [
                {one.name: getattr(piece, one.name).tolist() for one in fields(Piece)}
                for piece in self.pieces
            ],
        }

    @classmethod
    def from_dict(cls, data: Any) -> Self:
        """From what ``to_dict`` gives. Nothing is verified."""
        given = required_entries(data, [one.name for one in fields(cls)])
        listed = [given["pieces"]] if isinstance(given["pieces"], Mapping) else given["pieces"]
        if not isinstance(listed, list | tuple) or not listed:
            raise InputError(f"pieces: expected a list with entries, got {quoted(listed)}")
        limits.require_at_most(len(listed), MAX_PIECES, "pieces")
        pieces = []
        for index, entry in enumerate(listed):
            with naming(f"pieces[{index}]"):
                pieces.append(Piece(**required_entries(entry, [one.name for one in fields(Piece)])))
        return cls(given["accuracy"], given["neighbourhood"], pieces)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HoldingWitness) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(tuple(self.accuracy))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_dict, (self.to_dict(),)  # Pickled arrays would come back writable.


def _sizes(given: Any, field: str) -> Floats:
    sizes = np.atleast_1d(finite_array(given, field))
    if sizes.ndim != 1 or (sizes < 0).any():
        raise InputError(f"{field}: expected a list of numbers, none of them negative")
    return sizes
