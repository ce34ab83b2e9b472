"""The conditions of the holding proof, and the claim that follows from them.

1. The pieces cover the ranges of the commands and the constants.

And for each piece:

2. The plant is smooth in each mode over the box ``reach``, and its linear model's loop is stable.
3. The closed loop has a rest point in the box ``rest``.
4. Signals within ``excursion`` of rest cause less than that, from a start in the neighbourhood.
5. Such signals stay in ``reach``, and meet the law's conditions.
6. The limits and the filter leave such inputs unchanged.
7. The offset at rest, and the error about it in the long run, sum to at most the accuracy.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pwactl._arrays import Floats, frozen
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.plant.values import naming, shown
from pwactl.proof.holding.balls import above, ends, spanning, times, widened
from pwactl.proof.holding.deviations import Deviations, cause_names
from pwactl.proof.holding.law import LinearLaw
from pwactl.proof.holding.linearisation import Linearisation
from pwactl.proof.holding.rest import RestMap, RestValues
from pwactl.proof.holding.room import Filter, require_room
from pwactl.proof.holding.sampled import SampledLoop
from pwactl.proof.holding.setting import HoldingError, Setting
from pwactl.proof.holding.witness import HoldingWitness, Piece


@dataclass(frozen=True, eq=False)
class Holding:
    """What is proven for each constant command and any constant parameters, in their ranges.

    The closed loop has a rest point. A run that is ever within the neighbourhood of it stays where
    the law is linear and its input is applied unchanged. Its error then converges to within the
    accuracy, between the samples too, under any noise, input error and delays.

    Attributes:
        accuracy: (c,), that bound for each command.
        without_noise: (c,), the bound where there is no noise and no input error.
        neighbourhood: (n,), the half-widths of the neighbourhood in the plant's states.
        memory: Those in the controller's memory.
        past_inputs: (m,), those in the inputs that are still on their way.
        causes: The parts of each command's bound, by name. They explain it, and claim nothing.
    """

    accuracy: Floats
    without_noise: Floats
    neighbourhood: Floats
    memory: Floats
    past_inputs: Floats
    causes: Mapping[str, Floats]

    def limited_by(self, command: int = 0) -> str:
        """The main causes of one command's error, as in "noise in x1 (80%), rounding (15%)"."""
        total = sum(part[command] for part in self.causes.values())
        shares = sorted((part[command] / total, name) for name, part in self.causes.items())
        return ", ".join(f"{name} ({share:.0%})" for share, name in shares[::-1] if share >= 0.05)


@dataclass(frozen=True)
class Bounds:
    """All that follows for a piece from its boxes alone."""

    model: Linearisation
    rest_map: RestMap
    rest: RestValues
    deviations: Deviations


class Checker:
    """Conditions 2 to 6, for one piece at a time. Pieces with the same linear model share it."""

    def __init__(self, plant: Plant, law: LinearLaw, filter: Filter | None = None) -> None:
        self.setting, self.filter = Setting(plant, law), filter
        self._linear_loop = lru_cache(maxsize=256)(self._built_loop)

    def bounds(self, constants: Floats, rest: Floats, reach: Floats) -> Bounds:
        """The bounds for these boxes of a piece, if they meet condition 2."""
        commands, others = self.setting.split(constants)
        model = self.setting.dynamics.linearised(reach, rest, others)
        if not (model.is_smooth and np.isfinite(model.slope_error).all()):
            raise HoldingError("the plant may not be smooth near its rest point")
        rest_map, loop = self._linear_loop(model.slopes.tobytes())
        at_rest = rest_map.over(model, rest, commands)
        return Bounds(model, rest_map, at_rest, Deviations(self.setting, model, loop, at_rest))

    def require(self, piece: Piece, bounds: Bounds, neighbourhood: Floats) -> None:
        """Conditions 3 to 6."""
        setting, deviations, n = self.setting, bounds.deviations, self.setting.n
        if not holds(piece.rest, bounds.rest.box):
            raise HoldingError("the closed loop is not shown to have a rest point in its box")
        columns = deviations.columns(piece.excursion, 1, neighbourhood)
        if not (times(deviations.signals, columns) < piece.excursion).all():
            raise HoldingError("the signals are not shown to stay within their excursions")
        motion, applied = self.motion(piece.rest, piece.excursion)
        if not holds(piece.reach, applied):
            raise HoldingError("the motion may leave the box in which the plant is bounded")
        rise = times(above(deviations.conditions + deviations.condition_rounding), columns)
        if len(broken := np.flatnonzero(~(rise <= -bounds.rest.conditions[1]))):
            raise HoldingError(f"the law may stop being linear, by its condition {broken[0]}")
        require_room(setting, motion[:, :n], motion[:, n:], self.filter)

    def motion(self, rest: Floats, excursion: Floats) -> tuple[Floats, Floats]:
        """Boxes of (x, u): with the input as it is computed, and as the plant gets it."""
        n, q, m = self.setting.n, self.setting.q, self.setting.m
        motion = widened(spanning(rest), np.r_[excursion[:n], excursion[n + q : n + q + m]])
        return ends(motion), ends(widened(motion, np.r_[np.zeros(n), self.setting.input_error]))

    def _built_loop(self, key: bytes) -> tuple[RestMap, SampledLoop]:
        slopes = np.frombuffer(key).reshape(self.setting.n, -1)
        loop = SampledLoop(self.setting, slopes)
        return RestMap(self.setting, slopes), loop


@np.errstate(all="ignore")
def check_holding(
    plant: Plant, law: LinearLaw, witness: HoldingWitness, filter: Filter | None = None
) -> Holding:
    """The claim that ``witness`` proves, or a ``HoldingError`` that names the condition that fails.

    Args:
        plant: With its commands and its loop. The sample time is taken as exact.
        law: The controller near rest.
        witness: What ``find_holding`` gave.
        filter: The verified safety filter, for the same plant, through which the input passes.
            Without one, nothing but the plain limits acts on the input.
    """
    checker = Checker(plant, law, filter)
    setting, n, q = checker.setting, checker.setting.n, checker.setting.q
    _require_shapes(setting, witness)
    if not _tile(setting.constants, [piece.constants for piece in witness.pieces]):
        raise HoldingError("the pieces do not cover the ranges of the commands and the parameters")
    # The causes that remain without the first: each sensor's noise, and then the input error.
    is_quiet = np.arange(len(cause_names(setting))) > len(setting.sensed)
    errors, quiet_errors, parts = [], [], []
    for piece in witness.pieces:
        try:
            bounds = checker.bounds(piece.constants, piece.rest, piece.reach)
            checker.require(piece, bounds, witness.neighbourhood)
            errors.append(error_bound(bounds, piece.excursion))
            if not (errors[-1] <= witness.accuracy).all():
                raise HoldingError(f"the error is bounded only by {shown(errors[-1])}")
        except HoldingError as error:
            raise HoldingError(f"with {setting.described(piece.constants)}: {error}") from None
        quiet_errors.append(error_bound(bounds, piece.excursion, is_quiet.astype(float)))
        parts.append(causes_of(setting, bounds, errors[-1]))
    quiet = frozen(np.fmin(np.max(quiet_errors, axis=0), witness.accuracy))
    states, memory, inputs = np.split(witness.neighbourhood, [n, n + q])
    return Holding(witness.accuracy, quiet, states, memory, inputs, worst_causes(parts))


def error_bound(bounds: Bounds, excursion: Floats, causes: Floats | float = 1) -> Floats:
    """(c,): the bound of condition 7."""
    return above(bounds.rest.offset + bounds.deviations.settled_error(excursion, causes))


def causes_of(setting: Setting, bounds: Bounds, error: Floats) -> dict[str, Floats]:
    """The bound ``error``, in parts: what each cause does in the linear model, and the rest."""
    direct = bounds.deviations.error[:, len(bounds.deviations.signals) :].T
    parts = dict(zip(cause_names(setting), direct, strict=False)) | {"offset": bounds.rest.offset}
    return parts | {"model error and delay": (error - sum(parts.values())).clip(0)}


def worst_causes(parts: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
    """For each command, the parts of the piece in which their sum is largest."""
    table = np.array([list(one.values()) for one in parts])  # (pieces, causes, c)
    worst = np.take_along_axis(table, table.sum(axis=1, keepdims=True).argmax(0)[None], 0)[0]
    return dict(zip(parts[0], worst, strict=True))


def holds(outer: Floats, inner: Floats) -> bool:
    """Whether one box holds another."""
    return bool((outer[0] <= inner[0]).all() and (inner[1] <= outer[1]).all())


def _tile(whole: Floats, boxes: Sequence[Floats]) -> bool:
    """Whether ``boxes`` make up the ``whole``, when neighbours in the list are joined in pairs."""
    stack: list[Floats] = []
    for box in boxes:
        while stack and _are_halves(stack[-1], box):
            box = np.array([stack.pop()[0], box[1]])
        stack.append(box)
    return any(holds(box, whole) for box in stack)


def _are_halves(first: Floats, second: Floats) -> bool:
    """Whether ``second`` goes on where ``first`` ends along one axis, and they agree elsewhere."""
    differs = (first != second).any(axis=0)
    return differs.sum() == 1 and bool((first[1] == second[0])[differs].all())


def _require_shapes(setting: Setting, witness: HoldingWitness) -> None:
    n, m, q = setting.n, setting.m, setting.q
    _require_widths(witness, accuracy=len(setting.commanded), neighbourhood=n + q + m)
    constants, signals = setting.constants.shape[1], n + q + m * (1 + len(setting.phases))
    for index, piece in enumerate(witness.pieces):
        with naming(f"pieces[{index}]"):
            _require_widths(piece, constants=constants, rest=n + m, excursion=signals, reach=n + m)


def _require_widths(part: HoldingWitness | Piece, **widths: int) -> None:
    for name, width in widths.items():
        if (found := getattr(part, name).shape[-1]) != width:
            raise InputError(f"{name}: expected rows of {width} numbers, got {found}")
