"""Any controller, as a function that takes a batch of states and gives a batch of inputs."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, finite_array
from pwactl.errors import InputError
from pwactl.geometry.points import as_rows

if TYPE_CHECKING:
    from pwactl.plant.base import Plant
    from pwactl.proof.certificate import ClosedLoopCertificate

Controller = Callable[[Floats], ArrayLike]
Law = Callable[[Floats, Indices], Floats]
"""From states (k, n), and the run that each belongs to, to inputs (k, m)."""

_PARTS, _ROUNDS = 16, 6  # of the search along a line, which ends at 16**-6 of its length


class RegionController:
    """A certificate's CPA controller, extended to every state.

    It holds on the region, and on the collar that a noisy measurement can reach. Beyond them it
    gives the input where the line to the set point meets them, within the state's own limits, as
    the exported C does.
    """

    def __init__(self, certificate: ClosedLoopCertificate) -> None:
        self.certificate = certificate

    def __call__(self, states: ArrayLike) -> Floats:
        """The input at each of ``states``, (k, n) or one (n,)."""
        system = self.certificate.system
        points, shape = as_rows(finite_array(states, "states"), system.n_states)
        return self._inputs(points, None)[0].reshape(*shape, system.n_inputs)

    def _inputs(self, points: Floats, hint: Indices | None) -> tuple[Floats, Indices]:
        """The inputs, and the simplices that gave them."""
        cells, weights = self._locate(points, hint)
        inside = cells >= 0
        if inside.all():
            return self._inside(points, cells, weights), cells
        inputs = np.empty((len(points), self.certificate.system.n_inputs))
        inputs[inside] = self._inside(points[inside], cells[inside], weights[inside])
        cells[~inside], weights = self._entry(points[~inside])
        at_entry = self.certificate.controller.interpolate(cells[~inside], weights)
        inputs[~inside] = self.certificate.system.limits.within_joint(points[~inside], at_entry)
        return inputs, cells

    def _inside(self, points: Floats, cells: Indices, weights: Floats) -> Floats:
        return self.certificate.controller.interpolate(cells, weights)

    def _locate(self, points: Floats, hint: Indices | None) -> tuple[Indices, Floats]:
        """As the mesh's ``locate``, with -1 outside the region and its collar."""
        certificate = self.certificate
        level = certificate.candidate.outer_level or certificate.level
        cells, weights = certificate.mesh.locate(points, hint=hint)
        inside = certificate.lyapunov.interpolate(cells, weights) <= level
        return np.where(inside, cells, -1), weights

    def _entry(self, points: Floats) -> tuple[Indices, Floats]:
        """Where the line from each point to the set point first meets the region or its collar."""
        count, n = points.shape
        outer, inner = points, np.tile(self.certificate.system.set_point, (count, 1))
        cuts, each = np.linspace(1, 0, _PARTS + 1)[:, None], np.arange(count)
        hint = None
        for _ in range(_ROUNDS):
            line = inner[:, None] + cuts * (outer - inner)[:, None]
            cells, weights = self._locate(line[:, 1:].reshape(-1, n), hint)
            first = (cells >= 0).reshape(count, _PARTS).argmax(axis=1)
            outer, inner = line[each, first], line[each, first + 1]
            found = each * _PARTS + first
            hint = cells[found].repeat(_PARTS)
        return cells[found], weights[found]


class _Tracked:
    """A controller on a mesh, which looks for each run where it found it last, to save time."""

    def __init__(self, controller: RegionController, count: int) -> None:
        self.controller, self.cells = controller, np.full(count, -1)

    def __call__(self, states: Floats, runs: Indices) -> Floats:
        inputs, self.cells[runs] = self.controller._inputs(states, self.cells[runs])
        return inputs


class _Function:
    """A user's function. It gets whole batches for as long as it answers them correctly.

    A function of one state may accept a batch and return nonsense of the right shape, as
    ``x / norm(x)`` does. So the answer to each batch is compared with an answer for one state.
    """

    def __init__(self, function: Controller, width: int) -> None:
        self.function, self.width = function, width
        self.takes_batches, self.needs_batches, self.calls = True, False, 0

    def __call__(self, states: Floats, runs: Indices) -> Floats:
        if self.takes_batches and len(states) > states.shape[1] + 1:
            inputs = self._batch(states)
            if inputs is not None and self._agrees(states, inputs):
                return inputs
            self.takes_batches = False
        return np.array([self._single(state) for state in states])

    def _batch(self, states: Floats) -> Floats | None:
        try:
            return self._checked(self.function(states.copy()), len(states))
        except Exception:  # a real fault is raised again by the call for one state
            return None

    def _agrees(self, states: Floats, inputs: Floats) -> bool:
        self.calls += 1
        rows = range(len(states)) if self.calls == 1 else [self.calls % len(states)]
        alone = np.array([self._single(states[row]) for row in rows])
        rounding = 1e-9 * np.abs(np.nan_to_num(inputs)).max(axis=0)
        return np.allclose(inputs[rows], alone, rtol=0, atol=rounding, equal_nan=True)

    def _single(self, state: Floats) -> Floats:
        try:
            answer = self.function(state[None].copy() if self.needs_batches else state.copy())
        except (IndexError, ValueError):
            if self.needs_batches or self._batch(state[None]) is None:
                raise
            self.needs_batches = True
            return self._single(state)
        return self._checked(answer, 1)[0]

    def _checked(self, answer: Any, count: int) -> Floats:
        try:
            inputs = np.asarray(answer)
        except ValueError:
            inputs = np.asarray(None)
        if inputs.dtype.kind not in "biuf":
            raise InputError(f"controller: expected real numbers, got {answer!r:.60}")
        if inputs.size != count * self.width or (count > 1 and inputs.shape[0] != count):
            raise InputError(
                f"controller: expected {self.width} input(s) for a state, got shape {inputs.shape}"
            )
        return np.where(np.isfinite(inputs), inputs, np.nan).reshape(count, self.width)


def as_law(controller: Controller | None, system: Plant, count: int) -> Law:
    """``controller`` for ``count`` runs of ``system``."""
    if controller is None:
        return lambda states, _: np.empty((len(states), 0))
    if not callable(controller) or isinstance(controller, type):
        raise InputError(
            f"controller: expected a function of the state, got {controller!r:.60}. Examples are "
            "certificate.controller, MinNormController(certificate) and SaturatedGain(plant, K)"
        )
    if not isinstance(controller, RegionController):
        require_one_argument(controller, "controller", "the state")
        return _Function(controller, system.n_inputs)
    require_same_sizes(controller.certificate.system, system, "controller")
    return _Tracked(controller, count)


def require_same_sizes(given: Plant, wanted: Plant, field: str) -> None:
    """Refuse a plant with other numbers of states or inputs."""
    if (given.n_states, given.n_inputs) != (wanted.n_states, wanted.n_inputs):
        raise InputError(
            f"{field}: has {given.n_states} state(s) and {given.n_inputs} input(s), where the "
            f"design has {wanted.n_states} and {wanted.n_inputs}"
        )


def require_one_argument(function: Callable[..., Any], field: str, argument: str) -> None:
    """Refuse a function such as ``f(t, x)``, which cannot be called with ``argument`` alone."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # some compiled functions have none
        return
    try:
        signature.bind(None)
    except TypeError:
        names = ", ".join(signature.parameters)
        raise InputError(
            f"{field}: expected a function of {argument} alone, got one of ({names})"
        ) from None
