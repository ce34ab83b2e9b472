"""Which of a plant's states its controller keeps, and what it sums to get each one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.errors import InputError
from pwactl.plant.io.keys import name_hint
from pwactl.plant.io.schema import Labels, Problem, validated
from pwactl.plant.names import by_name, default_names, one_each
from pwactl.plant.outputs import Outputs
from pwactl.plant.values import naming, quoted, shown_sum

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

AGREEMENT = 2.0**-40
"""How closely the dynamics must repeat a kept state's rate, as a share of its terms."""


class KeptState(NamedTuple):
    """A state that the controller computes: in each sample, it adds ``sample_time`` times a rate.

    Attributes:
        name: The state's name.
        kind: ``"integral"``, or ``"command"`` for one that is sent to the actuator.
        rate: Coefficients by name. The rate is the sum of each times the distance of that state or
            input from its value at the set point. That of a command has one name, with a 1.
        rounding: The largest error that the controller's arithmetic makes in one step.
    """

    name: str
    kind: str
    rate: dict[str, float]
    rounding: float = 0.0


KeptLike = Iterable[KeptState | Mapping[str, Any]] | None


@dataclass(frozen=True, eq=False)
class KeptStates:
    """The kept states of a plant with n states and m inputs.

    Attributes:
        rates: (n, n + m), the coefficients of each state's rate. Those of the plant's own are 0.
        is_command: (n,).
        rounding: (n,), the largest error in one step of each.
    """

    rates: Floats
    is_command: Mask
    rounding: Floats

    @classmethod
    def of(
        cls, given: KeptLike, states: Sequence[str], inputs: Sequence[str], outputs: Outputs
    ) -> KeptStates:
        """From a user's ``kept_states``, whose rates may name states, inputs and outputs."""
        names, n = [*states, *inputs], len(states)
        words = [*names, *outputs]
        kept = cls(np.zeros((n, len(names))), np.zeros(n, bool), np.zeros(n))
        for part in validated(Problem, {"domain": 0, "kept_states": given}).kept_states or ():
            with naming(f"kept_states: {quoted(part.name)}"):
                if part.name not in states:
                    raise InputError(f"is no state: {name_hint(part.name, states)}")
                if kept.is_kept[state := states.index(part.name)]:
                    raise InputError("is listed twice")
                with naming("rate"):
                    factors = by_name(part.rate, words, np.zeros(len(words)), "name")
                kept.rates[state] = factors[: len(names)]
                kept.rates[state, :n] += factors[len(names) :] @ outputs.matrix
                if not kept.is_kept[state]:
                    raise InputError("rate: is 0")
                kept.is_command[state], kept.rounding[state] = part.kind == "command", part.rounding
        kept._require_computable(names)
        return kept

    def __bool__(self) -> bool:
        return bool(self.rates.any())

    @property
    def is_kept(self) -> Mask:
        """(n,): the states that are the controller's."""
        return np.any(self.rates, axis=1)

    @property
    def integrals(self) -> Indices:
        """The integrals. Each rests only on those before it."""
        return np.flatnonzero(self.is_kept & ~self.is_command)

    @property
    def commands(self) -> dict[int, int]:
        """The place in (x, u) of each command's rate. Each rests only on those before it here."""
        last_first = np.flatnonzero(self.is_command)[::-1].tolist()
        return {state: int(self.rates[state].argmax()) for state in last_first}

    def described(self, names: Sequence[str]) -> tuple[KeptState, ...]:
        """As plain data, given the ``names`` of the states and then the inputs."""
        return tuple(
            KeptState(
                names[state],
                "command" if self.is_command[state] else "integral",
                {names[k]: factor for k, factor in enumerate(self.rates[state].tolist()) if factor},
                float(self.rounding[state]),
            )
            for state in np.flatnonzero(self.is_kept).tolist()
        )

    def renamed(self, states: Any, inputs: Any) -> tuple[KeptState, ...]:
        """The same, under other ``state_names`` and ``input_names`` as a plant takes them."""
        labels = validated(Labels, {"states": states, "input_names": inputs})
        n, size = self.rates.shape
        states = one_each(labels.states, default_names("x", n), "states", "state")
        inputs = one_each(labels.input_names, default_names("u", size - n), "input_names", "input")
        return self.described(states + inputs)

    def _require_computable(self, names: Sequence[str]) -> None:
        """Refuse rates that a controller could not work out one after another."""
        n, integrals, commands = len(self.rates), self.integrals, self.commands
        for state in integrals.tolist():
            if (
                self.rates[state, n:].any()
                or self.rates[state, integrals[integrals >= state]].any()
            ):
                raise InputError(
                    f"kept_states: {quoted(names[state])}: rate: may name no input, and only "
                    "integrals that come earlier among the states"
                )
        for state, source in commands.items():
            is_single = np.array_equal(self.rates[state], np.eye(len(names))[source])
            if not (is_single and source > state and (source >= n or source in commands)):
                raise InputError(
                    f"kept_states: {quoted(names[state])}: rate: expected one input or one later "
                    "command, with the coefficient 1"
                )
        sources = list(commands.values())
        if commands and any(sources.count(index) != 1 for index in range(n, len(names))):
            raise InputError("kept_states: with commands, each input must be the rate of just one")


def require_kept_dynamics(plant: Plant) -> None:
    """Refuse dynamics that contradict what the controller of ``plant`` is said to keep."""
    kept, n, names = plant.kept, plant.n_states, plant.state_names + plant.input_names
    rest, reach = np.r_[plant.set_point, plant.set_input], np.abs(plant.domain.bounds).max(axis=0)
    # These never leave the controller: its integrals, and the rates of its commands.
    inner = {*kept.integrals.tolist(), *(k for k in kept.commands.values() if k >= n)}
    for mode, label in enumerate(plant.model.labels if kept else ()):
        for state, rate in enumerate(kept.rates):
            row, used = plant.model.stated_rate(mode, state)
            expected = np.r_[rate, -rate @ rest]
            slack = AGREEMENT * np.r_[np.abs(rate), np.abs(rate[:n]) @ reach]
            if rate.any() and not (np.abs(row - expected) <= slack).all():
                raise InputError(
                    f"kept_states: {quoted(names[state])}: has the rate "
                    f"{shown_sum(expected, [*names, ''])}, and another in {label}"
                )
            if not rate.any() and used & inner:
                raise InputError(
                    f"kept_states: {quoted(names[min(used & inner)])} stays in the controller, so "
                    f"the rate of {quoted(names[state])} in {label} cannot depend on it"
                )
        # A command is what the plant receives only if it neither steps nor arrives late.
        hidden = kept.is_kept if plant.loop.age else kept.is_kept & ~kept.is_command
        for state in np.flatnonzero(hidden & plant.regions[mode].A.any(axis=0)).tolist():
            raise InputError(
                f"kept_states: {quoted(names[state])} is the controller's, so the region of "
                f"{label} cannot depend on it"
            )
