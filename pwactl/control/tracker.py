"""The controller of a plant with commands: an observer and a law, in front of the safety filter.

s       the observer's estimate of the state and of a constant disturbance
wanted  the law's input for s and the command
u       what the filter makes of that. The observer is told u, so nothing winds up.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats
from pwactl.control.controller import BatchController, Sample
from pwactl.control.safety_filter import SafetyFilter
from pwactl.errors import InputError
from pwactl.proof.tracker import TrackerCertificate


class Tracker(BatchController):
    """Follows each ``Sample``'s ``command``, and keeps the limits whatever that is.

    A command is clipped to its range. One that is not finite, or not given, is replaced by the last
    good one, or at first by the set point's.

    Its memory is a record. Besides those of ``SafetyFilter``, two fields tell what the last step
    did: ``command`` (c,) is what it followed, and ``estimate`` (n,) its own estimate of the state.
    """

    def __init__(self, certificate: TrackerCertificate) -> None:
        if not isinstance(certificate, TrackerCertificate):
            raise InputError(
                f"certificate: expected a TrackerCertificate, got a {type(certificate).__name__}. "
                "Synthesizer designs one for a plant with commands"
            )
        self.certificate, self._filter = certificate, SafetyFilter(certificate.filter)

    def reset_batch(self, states: Floats) -> np.ndarray:
        """An array of such records."""
        system, commands = self.certificate.system, self.certificate.system.commands
        first = commands(system.set_point).clip(commands.lower, commands.upper)
        of_filter = self._filter.reset_batch(states)
        parts = {name: of_filter[name] for name in of_filter.dtype.names or ()} | {
            "command": np.tile(first, (len(states), 1)),
            "estimate": states,
            "own_prediction": self.certificate.law.observer.first_prediction(states),
        }
        memories = np.zeros(
            len(states), [(k, one.dtype, one.shape[1:]) for k, one in parts.items()]
        )
        for name, part in parts.items():
            memories[name] = part
        return memories

    @np.errstate(over="ignore", invalid="ignore")  # The filter passes over such a wanted input.
    def step_batch(self, memories: np.ndarray, samples: Sample) -> tuple[Floats, np.ndarray]:
        """The inputs (k, m), and the next memories."""
        law, commands = self.certificate.law, self._followed(samples.command, memories["command"])
        corrected = law.observer.correct(memories["own_prediction"], samples.measured)
        wanting = replace(samples, command=law.wanted(corrected, commands))
        inputs, after = self._filter.step_batch(memories, wanting)
        after["command"], after["estimate"] = commands, law.observer.estimate(corrected)
        after["own_prediction"] = law.observer.predict(corrected, inputs, inputs)
        return inputs, after

    def _followed(self, asked: Floats | None, last: Floats) -> Floats:
        """(k, c): the commands to follow, given those that are ``asked`` for and the ``last``."""
        if asked is None:
            return last
        commands = self.certificate.system.commands
        if np.size(asked) not in (len(commands), last.size):
            raise InputError(
                f"command: expected a value for each of {', '.join(commands.names)}, got shape "
                f"{np.shape(asked)}"
            )
        rows = np.reshape(asked, (-1, len(commands)))
        return np.where(np.isfinite(rows), np.clip(rows, commands.lower, commands.upper), last)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.certificate!r})"
