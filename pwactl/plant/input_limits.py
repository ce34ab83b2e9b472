"""All the limits on a plant's inputs, as rows ``G x + H u <= h`` that each hold in some modes.

A row is *plain* if it names no state and holds in every mode. The others are *joint*: a motor's
current limit is one, and so is a further limit that one mode has.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats, Indices, Mask
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.names import Axes
from pwactl.plant.sets import SetLike, as_set, convex_pieces, input_set
from pwactl.plant.text.inequalities import half_spaces

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

_SWEEPS = 200  # Limits that meet at 20 degrees need about this many to be kept to 1e-12.
_KEPT = 1e-12  # of an input's half-range: an excess that is put down to rounding


@dataclass(frozen=True, eq=False)
class InputLimits:
    """The r rows ``by_state @ x + by_input @ u <= bounds``. The plain ones come last.

    Attributes:
        by_state, by_input, bounds: (r, n), (r, m) and (r,).
        in_force: (modes, r), the rows that hold in each mode.
        is_joint: (r,), the rows that name a state or are a mode's own.
        margin: Room for rounding. If any row is joint, ``at`` tightens each by this share of
            the sum of its terms' magnitudes.
    """

    by_state: Floats
    by_input: Floats
    bounds: Floats
    in_force: Mask
    is_joint: Mask
    margin: float = 0.0

    @classmethod
    def of(cls, shared: Polytope, by_mode: Sequence[Polytope], n: int) -> InputLimits:
        """From sets of (x, u), with n states: one for all the modes, and one for each."""
        parts = [*by_mode, shared]
        rows, bounds = np.vstack([one.A for one in parts]), np.concatenate([one.b for one in parts])
        owners = np.repeat(np.arange(len(parts)), [len(one.b) for one in parts])
        in_force = (owners == np.arange(len(by_mode))[:, None]) | (owners == len(by_mode))
        is_joint = np.any(rows[:, :n], axis=1) | (owners < len(by_mode))
        return cls(rows[:, :n], rows[:, n:], bounds, in_force, is_joint)

    def __getitem__(self, rows: Mask) -> InputLimits:
        parts = self.by_state[rows], self.by_input[rows], self.bounds[rows]
        return InputLimits(*parts, self.in_force[:, rows], self.is_joint[rows], self.margin)

    def of_modes(self, modes: Sequence[int] | Indices) -> InputLimits:
        """The rows that hold in any of ``modes``."""
        return self[self.in_force[list(modes)].sum(axis=0) > 0]

    def at_vertices(self, count: int, simplices: Indices, modes: Indices) -> Mask:
        """(count, r): the rows that hold at each vertex, under any simplex that has it."""
        found = np.zeros((count, len(self.bounds)), bool)
        kinds, kind_of = np.unique(self.in_force, axis=0, return_inverse=True)
        for index, rows in enumerate(kinds):
            found[simplices[kind_of[modes] == index].ravel()] |= rows
        return found

    def at(self, x: Floats, rows: Mask | None = None) -> tuple[Floats, Floats]:
        """H, and the room ``h - G x`` at the states ``x`` (k, n), of ``H u <= room``.

        The room is (k, r), and infinite for a row that is not among the ``rows`` (k, r). If all the
        rows are plain, it is (r,).
        """
        if not self.is_joint.any():
            return self.by_input, self.bounds
        terms = x[..., None, :] * self.by_state
        room = self.bounds - terms.sum(axis=-1)
        room -= self.margin * (np.abs(self.bounds) + np.abs(terms).sum(axis=-1))
        return self.by_input, room if rows is None else np.where(rows, room, np.inf)

    def under(self, gain: Floats) -> Floats:
        """(r, n): the rows ``G + H gain`` on the state alone, under ``u = gain @ x``."""
        return self.by_state + self.by_input @ gain

    def about(self, x: Floats, u: Floats, state_unit: Floats, input_unit: Floats) -> InputLimits:
        """The same limits on the offsets from ``x`` and ``u``, in units. H has rows of length 1."""
        by_state, by_input = self.by_state * state_unit, self.by_input * input_unit
        room = self.bounds - self.by_input @ u - self.by_state @ x
        lengths = np.linalg.norm(by_input, axis=1)
        size = np.where(lengths > 0, lengths, 1)
        parts = by_state / size[:, None], by_input / size[:, None], room / size
        return replace(self, by_state=parts[0], by_input=parts[1], bounds=parts[2])[lengths > 0]


def projected(inputs: Floats, normals: Floats, room: Floats) -> Floats:
    """``inputs`` (k, m), moved within ``normals @ u <= room``. All are in half-ranges.

    Each is projected on one broken row after another, until none is broken. For rows with one input
    each, that is clipping. Where no input is admissible, the last rows prevail.
    """
    inputs, room = inputs.copy(), np.broadcast_to(room, (len(inputs), len(normals)))
    some = np.arange(len(inputs))  # those that still move
    for _ in range(_SWEEPS):
        u = inputs[some]
        for normal, most in zip(normals, room[some].T, strict=True):
            u = u - ((u * normal).sum(axis=1) - most).clip(0)[:, None] * normal
        has_moved = np.any(np.abs(u - inputs[some]) > _KEPT, axis=1)
        inputs[some] = u
        if not len(some := some[has_moved]):
            break
    return inputs


class PlainLimits(Polytope):
    """The ``plain`` part of limits that also name states. Given to a plant, it stands for them all.

    Attributes:
        texts: All the inequalities, as the user gave them.
    """

    texts: tuple[str, ...]

    def __init__(self, plain: Polytope, texts: Sequence[str]) -> None:
        self._store(A=plain.A, b=plain.b, texts=tuple(texts))


def as_texts(value: SetLike) -> list[str] | None:
    """The inequalities of a set that is given as text, or else None."""
    if isinstance(value, PlainLimits):
        return list(value.texts)
    texts = [value] if isinstance(value, str) else value
    is_text = isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)
    return list(texts) if is_text and any(texts) else None


def joint_set(value: SetLike, plant: Plant) -> Polytope:
    """Limits on the inputs of ``plant``, which may name its states, as a set of (x, u)."""
    n, m = plant.n_states, plant.n_inputs
    if value is None:
        return Polytope.everywhere(n + m)
    if not m:
        raise InputError("is given, but the dynamics have no input")
    inputs = Axes(plant.input_names, "input")
    if texts := as_texts(value):
        limits.require_at_most(len(texts), limits.MAX_HALF_SPACES, "inequalities")
        found = Polytope(*half_spaces(texts, plant.outputs.axes, inputs, is_limit=True))
        limits.require_at_most(len(found.b), limits.MAX_HALF_SPACES, "half-spaces")
        return found
    plain, *others = convex_pieces(as_set(value, inputs))
    if others:
        raise InputError("must be convex")
    return _padded(plain, n, 0)


def shared_limits(value: SetLike, plant: Plant) -> tuple[Polytope | None, Polytope]:
    """A plant's ``inputs``: the plain limits, and all of them as a set of (x, u).

    An input that the plain ones leave unbounded is bounded by what the others allow in the domain.
    """
    n, m = plant.n_states, plant.n_inputs
    texts = as_texts(value) if m else None
    whole = joint_set(texts, plant)
    names_state = whole.A[:, :n].any(axis=1)
    if names_state.any():
        value = Polytope(whole.A[~names_state, n:], whole.b[~names_state])
        if not value.is_bounded:
            states = _padded(Polytope.box(*plant.domain.bounds), 0, m)
            lower, upper = (ends[n:] for ends in whole.intersection(states).bounds)
            value = value.intersection(_finite_box(lower, upper))
    if (plain := input_set(value, plant.input_names)) is None:
        return None, whole
    joint = Polytope(whole.A[names_state], whole.b[names_state])
    every = joint.intersection(_padded(plain, n, 0))
    return PlainLimits(plain, texts) if texts and len(joint.b) else plain, every


def _finite_box(lower: Floats, upper: Floats) -> Polytope:
    """The box without its infinite sides, and wider by a rounding."""
    if (lower > upper).any():
        raise InputError("is empty: no state of the domain has an input that meets them all")
    bounds, normals = np.r_[upper, -lower], np.r_[np.eye(len(lower)), -np.eye(len(lower))]
    finite = np.isfinite(bounds)
    return Polytope(normals[finite], np.nextafter(bounds[finite], np.inf))


def _padded(polytope: Polytope, before: int, after: int) -> Polytope:
    """``polytope`` with further axes ``before`` and ``after`` its own, unbounded on those."""
    return Polytope(np.pad(polytope.A, [(0, 0), (before, after)]), polytope.b)
