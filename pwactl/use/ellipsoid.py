"""The classical answer, for comparison: the largest invariant ellipsoid of one linear gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.base import Plant, dynamics_of
from pwactl.search.ellipsoid import solve_ellipsoid
from pwactl.search.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set ``d' matrix d <= 1``, with ``d = x - set_point``, under ``u = set_input + gain d``.

    It is a solver's answer, and no certificate. ``share`` is its volume over the domain's.
    """

    matrix: Floats
    gain: Floats
    share: float


def largest_ellipsoid(system: Plant) -> Ellipsoid:
    """The largest invariant ellipsoid of ``system`` within its limits and the set point's modes.

    It is for the nominal plant under continuous feedback, whatever ranges and loop ``system`` has.

    Raises:
        InputError: The plant is nonlinear.
        SynthesisError: The solver found no quadratic Lyapunov function that those modes share
            under one gain.
    """
    if not isinstance(system, Plant):
        raise InputError(f"system: expected a plant, got {type(system).__name__}")
    if not dynamics_of(system).is_affine:
        raise InputError("system: the ellipsoid is defined for piecewise affine plants only")
    system = system.nominal()
    scaling, found = Scaling.of(system), solve_ellipsoid(system)
    return Ellipsoid(
        found.matrix / np.outer(scaling.state, scaling.state),
        scaling.input[:, None] * found.gain / scaling.state,
        found.share,
    )
