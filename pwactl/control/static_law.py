"""A certificate's controller at every state, as the simulator and the exported C apply it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, finite_array
from pwactl.control.controller import Controller, Sample
from pwactl.control.lookup import NOWHERE, Lookup
from pwactl.geometry.points import as_rows
from pwactl.proof.certificate import ClosedLoopCertificate, require_certificate


class StaticLaw(Controller):
    """A certificate's CPA controller, extended to every state. Call it on one state or on rows.

    It is ``certificate.controller`` on the region, and on the collar that a noisy measurement can
    reach. Beyond them it gives the *fallback*, of which nothing is proven: the input where the line
    to the set point meets them, within the state's own limits.

    Its memory is the simplex in which it last found the run. That saves time, and changes no input.

    Args:
        certificate: The design.
    """

    is_static = True

    def __init__(self, certificate: ClosedLoopCertificate) -> None:
        require_certificate(certificate)
        self.certificate, self._lookup = certificate, Lookup(certificate)

    def __init_subclass__(cls) -> None:
        if overridden := sorted(vars(cls).keys() & {"__call__", "reset", "step"}):
            raise TypeError(
                f"{cls.__name__}.{overridden[0]} would be passed over, since this law is stepped "
                "in batches. Call the law from a Controller or a function of your own"
            )

    def __call__(self, states: ArrayLike) -> Floats:
        """The input at each of ``states``, (k, n) or one (n,)."""
        system = self.certificate.system
        points, shape = as_rows(finite_array(states, "states"), system.n_states)
        inputs, _ = self.step_batch(self.reset_batch(points), Sample(points))
        return inputs.reshape(*shape, system.n_inputs)

    def reset(self, state: Floats) -> int:
        """No simplex yet."""
        return NOWHERE

    def step(self, memory: int, sample: Sample) -> tuple[Floats, int]:
        """The input, and the simplex that gave it."""
        inputs, cells = self.step_batch(np.array([memory]), Sample(np.atleast_2d(sample.measured)))
        return inputs[0], int(cells[0])

    def reset_batch(self, states: Floats) -> Indices:
        """No simplices yet."""
        return np.full(len(states), NOWHERE)

    def step_batch(self, memories: Indices, samples: Sample) -> tuple[Floats, Indices]:
        """The inputs, and the simplices that gave them."""
        system, points = self.certificate.system, samples.measured
        cells, weights = self._lookup.locate(points, memories)
        inside = cells != NOWHERE
        if inside.all():
            return self._inside(points, cells, weights), cells
        inputs = np.empty((len(points), system.n_inputs))
        inputs[inside] = self._inside(points[inside], cells[inside], weights[inside])
        _, cells[~inside], weights = self._lookup.entry(points[~inside])
        at_entry = self.certificate.controller.interpolate(cells[~inside], weights)
        inputs[~inside] = system.limits.within_joint(points[~inside], at_entry)
        return inputs, cells

    def fallback_states(self, states: Floats) -> Floats:
        """For ``states`` (k, n) beyond the collar, the states whose inputs they get."""
        return self._lookup.entry(states)[0]

    def _inside(self, points: Floats, cells: Indices, weights: Floats) -> Floats:
        return self.certificate.controller.interpolate(cells, weights)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.certificate!r})"
