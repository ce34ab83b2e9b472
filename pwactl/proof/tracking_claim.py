"""What a tracker's certificate file holds besides its filter, before anything is verified."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.plant.io.keys import required_entries
from pwactl.plant.values import as_vector, naming, numbers, one_number
from pwactl.proof.holding.witness import HoldingWitness
from pwactl.proof.tracking_law import TrackingLaw

KEYS = ("accuracy", "tracker", "holding", "simulated_moves")


class Move(NamedTuple):
    """A move from rest that was simulated, at the worst of the corners tried. It proves nothing.

    Attributes:
        start, end: The commands before and after it.
        seconds: The time from which the error stayed within 2% of each command's range, or within
            the accuracy if that is wider.
        overshoot: How far it went past its end, as a share of its length.
    """

    start: tuple[float, ...]
    end: tuple[float, ...]
    seconds: float
    overshoot: float


@dataclass(frozen=True)
class TrackingClaim:
    """A tracker's ``law``, the ``witness`` that it holds its commands, and its trial ``moves``."""

    law: TrackingLaw
    witness: HoldingWitness
    moves: tuple[Move, ...] = ()

    def to_dict(self, system: Plant) -> dict[str, Any]:
        """The file's entries for ``KEYS``."""
        holding = self.witness.to_dict()
        return {
            "accuracy": dict(zip(system.commands.names, holding.pop("accuracy"), strict=True)),
            "tracker": self.law.to_dict(),
            "holding": holding,
            "simulated_moves": [
                one._asdict() | {"start": [*one.start], "end": [*one.end]} for one in self.moves
            ],
        }

    @classmethod
    def among(cls, fields: Mapping[str, Any], system: Plant) -> TrackingClaim | None:
        """From the ``fields`` of a file. None if it has none of ``KEYS``."""
        if not (given := [key for key in KEYS if fields.get(key) is not None]):
            return None
        for key in "accuracy", "tracker", "holding", "lower":
            if fields.get(key) is None:
                raise InputError(f"{key}: is missing, though {given[0]} makes this a tracker")
        if not system.commands:
            raise InputError(f"system: has no commands, though {given[0]} makes this a tracker")
        with naming("accuracy"):
            stated, names = fields["accuracy"], system.commands.names
            if not isinstance(stated, Mapping) or set(stated) != set(names):
                raise InputError(f"expected a bound for each of {', '.join(names)}, and no other")
            accuracy = [one_number(stated[name]) for name in names]
        with naming("tracker"):
            law = TrackingLaw.from_dict(fields["tracker"])
        with naming("holding"):
            holding = required_entries(fields["holding"], ("neighbourhood", "pieces"))
            witness = HoldingWitness.from_dict(holding | {"accuracy": accuracy})
        with naming("simulated_moves"):
            listed = fields.get("simulated_moves") or []
            listed = listed if isinstance(listed, list | tuple) else [listed]
            return cls(law, witness, tuple(_move(one, len(names)) for one in listed))


def _move(data: Any, count: int) -> Move:
    given = required_entries(data, Move._fields)
    start, end = (as_vector(numbers(given[key]), count, "command") for key in ("start", "end"))
    seconds, overshoot = (one_number(given[key]) for key in ("seconds", "overshoot"))
    if not (0 <= seconds < np.inf and np.isfinite(overshoot)):
        raise InputError(f"expected a time from 0 and an overshoot, got {seconds} and {overshoot}")
    return Move(tuple(start.tolist()), tuple(end.tolist()), seconds, overshoot)
