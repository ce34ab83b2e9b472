"""An observer with a claim on its error, and the check of that claim (docs/theory/observer.md).

Let samples come exactly every sample time, and let the observer start from the state to within
``start_error``. Let the state stay in the domain, and each input keep the plain and the joint
limits from the instant that it arrives to the instant that it is replaced. Then at every sample

    |estimate - x| <= error,

for all parameters, modes, noise, input errors and delays up to the stated one, and with the
rounding of the exported C in either precision.

The states that the controller keeps are not estimated. Their own values replace their predictions
before each correction, and are what the controller goes on to use. So their error is 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.plant.kept.sums import rounded_sums
from pwactl.plant.values import shown
from pwactl.proof.bounds.estimate_error import ErrorResponse, SampledModel
from pwactl.proof.bounds.model_error import (
    MAX_GRID_SIMPLICES,
    covering_sets,
    grid_simplices,
    model_error,
)
from pwactl.proof.bounds.precision import FLOAT
from pwactl.proof.linear_observer import LinearObserver

NOT_SMOOTH = "the plant is not known to be smooth all over its domain, edges included"


@dataclass(frozen=True, eq=False, kw_only=True)
class Observer(LinearObserver):
    """An observer of a plant's n states, and what is claimed of it. ``violations`` checks that.

    Attributes:
        start_error: (n,), how well it must be told the state at the start.
        error: (n,), the bound on its error at every sample.
        model: (n, n + m + 1), the ``[A B e]`` in continuous time from which it was sampled.
        divisions: (n,), of each axis, for the grid on which the plant is compared with the model.
    """

    start_error: Floats
    error: Floats
    model: Floats
    divisions: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        n, m = len(self.state_origin), len(self.input_origin)
        for name in "drift", "start_error", "error", "divisions":
            self._take_vector(name, n, "state")
        self._take_matrix("model", n, n + m + 1, "a row of [A B e] for each state")
        for name, bounds in ("start_error", self.start_error), ("error", self.error):
            if (bounds < 0).any():
                raise InputError(f"{name}: must not be negative, got {shown(bounds)}")
        if (self.divisions < 1).any() or (self.divisions % 1).any():
            raise InputError(
                f"divisions: expected whole numbers from 1, got {shown(self.divisions)}"
            )
        if grid_simplices(self.divisions.clip(max=1e9)) > MAX_GRID_SIMPLICES:
            raise InputError(
                f"divisions: give a grid of more than {MAX_GRID_SIMPLICES:,} simplices"
            )

    def violations(self, system: Plant) -> list[str]:
        """Why the claim is not proven for ``system``, a plant with sensors. Empty if it is."""
        if misfits := list(self._misfits(system)):
            return misfits
        system = with_rounded_sums(system)
        origin = np.r_[self.state_origin, self.input_origin]
        missed = model_error(system, covering_sets(system, self.divisions), self.model, origin)
        if not np.isfinite(missed).all():
            return [NOT_SMOOTH]
        with np.errstate(all="ignore"):
            response = ErrorResponse(self, system, SampledModel.of(system, self.model, missed))
        if response.rounding.may_overflow:
            return ["the observer's numbers may be too large for a float"]
        bounds = np.nan_to_num(response.bound(self.start_error, self.error), nan=np.inf)
        return [
            f"the error in {name} is claimed to be within {claimed:.6g}, and may reach {bound:.6g}"
            for name, claimed, bound in zip(system.state_names, self.error, bounds, strict=True)
            if bound > claimed
        ]

    def _misfits(self, system: Plant) -> Iterator[str]:
        """Where the observer is not of the form that the bound is derived for."""
        n, kept, loop = system.n_states, system.kept, system.loop
        if system.sensors is None or not loop.sample_time or not system.n_inputs:
            yield "an observer needs a loop with sensors, a sample time and an input"
        elif (len(self.state_origin), len(self.input_origin)) != (n, system.n_inputs):
            yield "the observer has other numbers of states and inputs than the plant"
        elif not np.array_equal(self.output, system.sensors.matrix):
            yield "the observer is for other sensors than the plant's"
        elif self.gain[kept.is_kept].any():
            yield "the observer corrects a state that the controller keeps"
        elif np.delete(self.model, kept.integrals, axis=0)[:, kept.integrals].any():
            yield "the observer's model lets an integral act on the plant"
        elif loop.delay > loop.sample_time and self.model[:, n:-1].any():
            yield "with a delay of more than a sample, the observer's model may use no input"


def with_rounded_sums(system: Plant) -> Plant:
    """``system``, with any states that its controller keeps summed in float."""
    if not system.kept:
        return system
    return system.replace(kept_states=rounded_sums(system, FLOAT.roundoff))
