"""Rigorous upper bounds in doubles on the kernel's exact quantities."""

from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.proof.kernel.arithmetic import Numbers
from pwactl.proof.kernel.decrease import Inequality, rise
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.quotients import padded, quotient_bounds
from pwactl.proof.kernel.sampling import Function, noise_effect
from pwactl.proof.kernel.topology import Faces

MARGIN = 1e-10  # of a rate, against the rounding of a few operations on these bounds


def rise_bounds(inequality: Inequality, faces: Faces, covectors: Floats | None = None) -> Floats:
    """(F, G, c): upper bounds on ``p . f + |p| . R``.

    p is each host's own gradient, or else one of ``covectors`` as ``decrease.covector`` takes them.
    Their weights must be positive.
    """

    def quotient(number: Any, rows: Indices) -> tuple[Numbers, Numbers]:
        return rise(inequality, number, faces[rows], None if covectors is None else covectors[rows])

    generators = faces.modes.shape[1] * inequality.design.velocities.count
    shape = len(faces), generators, faces.vertices.shape[1]
    return padded(quotient_bounds(quotient, shape))


def slope_bounds(inequality: Inequality, faces: Faces, covectors: Floats | None = None) -> Floats:
    """The same, but 0 at the set point if its residual is judged apart."""
    return np.where(inequality.counts_rise(faces), rise_bounds(inequality, faces, covectors), 0.0)


def noise_bounds(design: Design, function: Function, rows: Indices) -> Floats:
    """(k,): upper bounds on ``|grad W| . N``, on these kept simplices."""

    def effect(number: Any, some: Indices) -> tuple[Numbers, Numbers]:
        return noise_effect(design, function, number, rows[some])

    return padded(quotient_bounds(effect, (len(rows),)))
