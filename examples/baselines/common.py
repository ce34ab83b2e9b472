"""What both baselines take from the paper's study."""

import numpy as np

import pwactl

STATE_WEIGHT, INPUT_WEIGHT = 2.0, 1.0  # the cost is 2 x'x + u'u


def weights(system: pwactl.PWASystem) -> tuple[np.ndarray, np.ndarray]:
    """Q and R of the paper's cost."""
    return STATE_WEIGHT * np.eye(system.n_states), INPUT_WEIGHT * np.eye(system.n_inputs)


def home_mode(system: pwactl.PWASystem) -> int:
    """The mode around the origin. Both baselines need one, and a convex domain."""
    at_origin = not system.set_point.any() and not system.set_input.any()
    if not (at_origin and len(system.home_modes) == 1 and system.n_inputs):
        raise ValueError("the baselines need an input, and the origin as set point inside one mode")
    if not isinstance(system.domain, pwactl.Polytope):
        raise ValueError("the baselines need a convex domain")
    return int(system.home_modes[0])


def cells(system: pwactl.PWASystem) -> list[pwactl.Polytope]:
    """Each mode's part of the domain."""
    return [system.domain.intersection(region) for region in system.regions]
