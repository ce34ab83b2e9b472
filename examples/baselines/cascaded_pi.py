"""A cascaded PI with feedforward, anti-windup and a current limit, and its tuning.

The controller is ``cascade/controller.c``. For the servo the outer loop asks for a speed, and the
inner one for a current. For the supply the outer loop asks for a current.
"""

from pathlib import Path

import numpy as np
from scipy.optimize import differential_evolution

import pwactl
from baselines.compiled import Compiled
from baselines.tracking_rig import Rig, affine_model, limit_rows

# A tuning is the logarithms, to base 10, of each loop's crossover in radians for each sample and of
# its integral's corner over that crossover. Then come the shares of the limits that the demand may
# use below and above, and that the current may use, and the speed filter's weight.
BOUNDS = [(-2.5, 0), (-6, 0), (-2, 0.3), (-4, 0), (0.5, 1), (0.5, 1), (0.5, 1), (0.02, 1)]


class CascadedPI(Compiled):
    """For a ``plant`` and rows of ``tunings``. Each tuning gets an equal part of the runs."""

    def __init__(self, plant: pwactl.Plant) -> None:
        super().__init__(Path(__file__).with_name("cascade"))
        self.plant, self.tunings = plant, np.zeros((0, len(BOUNDS)))

    def reset(self, x: np.ndarray) -> None:
        super().reset(x)
        settings = self._settings().repeat(len(x) // len(self.tunings), axis=0)
        self.states.view(np.float32)[:, : settings.shape[1]] = settings

    def _settings(self) -> np.ndarray:
        """A row for each tuning, in the order of the C's struct."""
        plant, model, period = self.plant, affine_model(self.plant), self.plant.loop.sample_time
        outer = int(plant.commands.matrix[0].argmax())
        inner, joint = 1 - outer, limit_rows(plant)[0][3:]
        outer_pace, outer_corner, inner_pace, inner_corner = 10 ** self.tunings.T[:4]
        below, above, of_current, smoothing = self.tunings.T[4:]
        outer_gain = outer_pace / period / model[outer, inner]
        inner_gain = inner_pace / period / model[inner, 2]
        middle, half = plant.limits.box[:, inner].mean(), plant.limits.spans[inner] / 2
        columns = (
            *(outer_gain, outer_gain * outer_pace * outer_corner),
            *(inner_gain, inner_gain * inner_pace * inner_corner),
            *(middle - below * half, middle + above * half),
            of_current / joint[0, 2] if len(joint) else np.inf,
            *plant.limits.input_bounds[:, 0],
            -joint[0, 1] / joint[0, 2] if len(joint) else -model[inner, 1] / model[inner, 2],
            smoothing * (plant.sensors is not None),
            1 / period,
        )
        return np.array(np.broadcast_arrays(*columns)).T


def tuned_pi(rig: Rig, start: np.ndarray) -> np.ndarray:
    """The least costly tuning on the ``rig``, by differential evolution from round ``start``."""
    controller, (least, greatest) = CascadedPI(rig.plant), np.transpose(BOUNDS)
    spread = np.random.default_rng(0).normal(0, 0.1, (32, len(start))) * (greatest - least)
    first = np.vstack([start, start + spread]).clip(least, greatest)

    def costs(tunings: np.ndarray) -> np.ndarray:
        controller.tunings = tunings.T
        with np.errstate(all="ignore"):
            return rig.figures(controller, tunings.shape[1]).cost

    options = {"vectorized": True, "updating": "deferred", "polish": False, "init": first}
    return differential_evolution(costs, BOUNDS, maxiter=40, tol=0, seed=0, **options).x
