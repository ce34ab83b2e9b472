"""A proven safety filter, in front of any controller.

z       the measured state, or the observer's estimate of it
wanted  the controller's answer at z
u       wanted, clipped to [lower(z), upper(z)] and kept within the plain limits
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, Mask, finite_array
from pwactl.control.choice import ControllerLike, choose_controller
from pwactl.control.controller import BatchController, Sample, checked_inputs
from pwactl.control.lookup import NOWHERE, Lookup
from pwactl.errors import InputError
from pwactl.geometry.points import as_rows
from pwactl.proof.filter import FilterCertificate


class Filtered(NamedTuple):
    """For k states: the ``inputs`` (k, m), which are ``inside`` the region, and their simplices."""

    inputs: Floats
    inside: Mask
    simplices: Indices


class SafetyFilter(BatchController):
    """Passes the wanted input wherever that is proven safe, and else the nearest one that is.

    Call it on states and wanted inputs, or run it as a ``Controller``. Beyond the region and its
    collar nothing is proven. There it uses the interval where the line to the centre meets them.
    A reading that is not finite voids the proof. As in the C, the last finite one takes its place,
    or the observer's prediction.

    Its memory is a record, whose fields tell what the last step did:

    ========= ==========================================================================
    state     z, (n,)
    wanted    the input that was wanted, (m,). One that was not finite gave way to the last
    applied   the input that it gave, (m,)
    inside    whether z was in the region
    ========= ==========================================================================

    Args:
        certificate: The filter.
        controller: What wants the inputs: a ``Controller``, or a function of the state. With none,
            they are each ``Sample``'s ``command``.
    """

    def __init__(
        self, certificate: FilterCertificate, controller: ControllerLike | None = None
    ) -> None:
        if not isinstance(certificate, FilterCertificate):
            raise InputError(
                f"certificate: expected a FilterCertificate, got a {type(certificate).__name__}. "
                "Synthesizer(plant, filter=True).run() designs one"
            )
        system = certificate.system
        self.certificate, self._lookup = certificate, Lookup(certificate)
        self.controller = (
            None if controller is None else choose_controller(controller, None, system)
        )
        is_memoryless = self.controller is None or self.controller.is_static
        self.is_static = is_memoryless and system.sensors is None

    def __call__(self, states: ArrayLike, wanted: ArrayLike) -> Floats:
        """The input for each of ``states``, (k, n) or one (n,), where that ``wanted`` is asked."""
        system = self.certificate.system
        points, shape = as_rows(finite_array(states, "states"), system.n_states)
        inputs = finite_array(wanted, "wanted")
        if inputs.size not in (system.n_inputs, len(points) * system.n_inputs):
            raise InputError(
                f"wanted: expected {system.n_inputs} input(s) for all the states or for each, got "
                f"shape {inputs.shape}"
            )
        filtered = self.filtered(points, inputs.reshape(-1, system.n_inputs))
        return filtered.inputs.reshape(*shape, system.n_inputs)

    @np.errstate(over="ignore", invalid="ignore")  # A broken sensor may give any finite number.
    def filtered(self, states: Floats, wanted: Floats, hints: Indices | None = None) -> Filtered:
        """The same for finite rows. ``hints`` are simplices to try first, such as the last ones."""
        certificate, limits = self.certificate, self.certificate.system.limits
        cells, weights = self._lookup.locate(states, hints)
        beyond = cells == NOWHERE
        inside = ~beyond & (certificate.lyapunov.interpolate(cells, weights) < certificate.level)
        if beyond.any():
            _, cells[beyond], weights[beyond] = self._lookup.entry(states[beyond])
        lower, upper = (
            end.interpolate(cells, weights) for end in (certificate.lower, certificate.upper)
        )
        inputs = np.clip(np.clip(wanted, lower, upper), *limits.input_bounds)
        if not limits.are_a_box:
            inputs = self._toward(certificate.anchor.interpolate(cells, weights), inputs)
        if beyond.any():
            inputs[beyond] = limits.within_joint(states[beyond], inputs[beyond])
        return Filtered(inputs, inside, cells)

    def _toward(self, anchors: Floats, inputs: Floats) -> Floats:
        """``inputs``, drawn toward their ``anchors`` until they keep the plain limits.

        Both are in the interval, which is convex, so the result is too.
        """
        plain = self.certificate.system.inputs
        assert plain is not None
        used, room = (inputs - anchors) @ plain.A.T, (plain.b - anchors @ plain.A.T).clip(0)
        shares = np.divide(room, used, out=np.ones(used.shape), where=used > room).min(axis=1)
        drawn = anchors + shares[:, None] * (inputs - anchors)
        return np.where(shares[:, None] < 1, drawn, inputs)

    def reset_batch(self, states: Floats) -> np.ndarray:
        """An array of such records."""
        system = self.certificate.system
        inner = (
            np.zeros(len(states))
            if self.controller is None
            else self.controller.reset_batch(states.copy())
        )
        n, m = (system.n_states,), (system.n_inputs,)
        told = [("state", float, n), ("wanted", float, m), ("applied", float, m), ("inside", bool)]
        kept = [
            ("prediction", float, n),
            ("simplex", np.intp),
            ("inner", inner.dtype, inner.shape[1:]),
        ]
        memories = np.zeros(len(states), [*told, *kept])
        memories["state"], memories["inside"] = states, self.certificate.region.contains(states)
        memories["wanted"], memories["applied"] = system.set_input, system.start_input
        memories["simplex"], memories["inner"] = NOWHERE, inner
        if (observer := self.certificate.observer) is not None:
            memories["prediction"] = observer.first_prediction(states)
        return memories

    def step_batch(self, memories: np.ndarray, samples: Sample) -> tuple[Floats, np.ndarray]:
        """The inputs (k, m), and the next memories."""
        after, observer = memories.copy(), self.certificate.observer
        states, corrected = self._estimate(memories, samples.measured)
        # The controller gets copies, since the filter must hold even if it writes into them.
        told = replace(samples, measured=states.copy(), applied=memories["applied"].copy())
        wanted = _finite_or(self._wanted(after, told), memories["wanted"])
        inputs, after["inside"], after["simplex"] = self.filtered(
            states, wanted, memories["simplex"]
        )
        after["state"], after["wanted"], after["applied"] = states, wanted, inputs
        if observer is not None:
            after["prediction"] = observer.predict(corrected, inputs, memories["applied"])
        return inputs, after

    def _estimate(self, memories: np.ndarray, measured: Floats) -> tuple[Floats, Floats]:
        """z, and the observer's state after its correction, if there is an observer."""
        observer, is_kept = self.certificate.observer, self.certificate.system.kept.is_kept
        count = len(is_kept) if observer is None else len(observer.output) + is_kept.sum()
        if measured.shape[1] != count:
            raise InputError(f"measured: expected {count} numbers, got {measured.shape[1]}")
        last, prediction = memories["state"], memories["prediction"].copy()
        if observer is None:
            return _finite_or(measured, last), prediction
        readings, kept = np.hsplit(measured, [len(observer.output)])
        kept = _finite_or(kept, last[:, is_kept])
        prediction[:, is_kept] = kept - observer.state_origin[is_kept]
        corrected = observer.correct(prediction, readings)
        states = _finite_or(observer.estimate(corrected), last)
        states[:, is_kept] = kept
        return states, corrected

    def _wanted(self, memories: np.ndarray, samples: Sample) -> Floats:
        """(k, m). The controller's next memories are written into ``memories``."""
        if self.controller is not None:
            answer, memories["inner"] = self.controller.step_batch(memories["inner"], samples)
        elif (command := samples.command) is None:
            raise InputError(
                "controller: is needed, since a safety filter only changes the input that another "
                "wants. Give it one, or give each Sample a command"
            )
        else:
            answer = command
        return checked_inputs(answer, len(memories), self.certificate.system.n_inputs)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.certificate!r}, {self.controller!r})"


def _finite_or(values: Floats, last: Floats) -> Floats:
    return np.where(np.isfinite(values), values, last)
