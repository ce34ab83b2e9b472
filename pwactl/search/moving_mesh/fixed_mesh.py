"""What a round does differently on a mesh that the user gave, whose vertices stay put.

Such a mesh reaches beyond the region ``V < 1``, which grows as V is lowered. V need not fall
outside the region, and the level V = 1 passes through simplices. So the decrease condition becomes

    dV/dt  +  decay * V  +  kappa * (1 - V)  <=  0.

The added term vanishes on the level, so the usual condition still holds on the region. It asks more
of the corners inside, and excuses those outside. A target set is ``V < _TARGET_LEVEL``, and a term
``pull * (V - _TARGET_LEVEL)`` excuses the corners within it in the same way.
"""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.moving_mesh.design import MeshDesign

_KAPPA = 0.2  # in paces. More settles sooner, and is harder to meet.
_FADING = 0.15  # Kappa fades within this distance of the set point, where V cannot fall so fast.
_HIGHEST_VALUE = 3.0  # A higher V outside the region would take more rounds to bring in.
_TARGET_LEVEL = 0.3  # It only sets a scale, since the objective raises V to shrink the target.
_PULL = 0.5  # in paces. More excuses more of the corners in the target.
_VALUE_STEP = 1.3  # The factor by which V may change in a round. More makes the target swing.


def rates_and_offsets(design: MeshDesign, plain_rates: Floats) -> tuple[Floats, Floats]:
    """(S,) each: the terms above as ``rate * V + offset``, given the rates without them."""
    rates, nodes = design.problem.rates, design.mesh.simplices
    lowest, highest = design.values[nodes].min(axis=1), design.values[nodes].max(axis=1)
    distances = np.linalg.norm(design.mesh.vertices[nodes], axis=2).mean(axis=1)
    kappa = _KAPPA * max(rates.pace - rates.decay, 0) * (distances / (distances + _FADING))
    if design.problem.has_target:  # It fades toward the target too.
        kappa *= (lowest - _TARGET_LEVEL).clip(0, 1)
    # With kappa above the decay rate, raising V at a vertex outside always eases its rows.
    kappa += 2 * rates.decay * (highest > 1)
    kappa[(nodes == 0).any(axis=1)] = 0
    at_target, pull = design.problem.has_target & (lowest < _TARGET_LEVEL), _PULL * rates.pace
    return (
        np.where(at_target, rates.decay + pull, plain_rates - kappa),
        np.where(at_target, -pull * _TARGET_LEVEL, kappa),
    )


def value_bounds(design: MeshDesign) -> tuple[Floats, Floats]:
    """(N,) each: the least and the greatest V in this round.

    The region must stop short of the mesh's border, and of where a given law breaks its limits.
    """
    problem, values, outside = design.problem, design.values, design.mesh.boundary_vertices
    if problem.law is not None:
        normals, room = design.limits
        outside = outside | (design.inputs @ normals.T > room + 1e-9).any(axis=1)
    lower = np.where(outside, 1.0, 1e-3 * np.linalg.norm(design.mesh.vertices, axis=1))  # V > 0
    upper = np.full(len(values), _HIGHEST_VALUE)
    if problem.has_target:  # The prices below hold only while the target's edge stays near.
        lower = np.maximum(lower, values.clip(max=1) / _VALUE_STEP)
        upper = np.where(outside, upper, np.minimum(upper, values * _VALUE_STEP))
    return lower, upper


def value_prices(design: MeshDesign, reach_weight: float) -> Floats:
    """(N,): the price of V at each vertex, which stands for the volume in the objective.

    V is lowered at the region's level, and a tenth as hard elsewhere so that simplices outside are
    drawn in. It is raised all over a target, where hollows would otherwise remain.
    """
    nodes, prices = design.mesh.simplices, _volume_lost(design, 1.0, elsewhere=0.1)
    if design.problem.has_target:
        at_target = design.values[nodes].min(axis=1) < _TARGET_LEVEL
        shrinking = -reach_weight * _volume_lost(design, _TARGET_LEVEL, elsewhere=1.0)
        prices = np.where(at_target, shrinking, prices)
    return np.bincount(nodes.ravel(), prices.repeat(nodes.shape[1])).astype(float)


def _volume_lost(design: MeshDesign, level: float, elsewhere: float) -> Floats:
    """(S,): about the log volume that ``V < level`` loses for each unit that a corner's V rises.

    The level sweeps all of a simplex when V changes by about the corners' mean distance from it.
    Simplices that the level does not cross count by the factor ``elsewhere``.
    """
    depths, volumes = level - design.values[design.mesh.simplices], design.mesh.volumes
    is_met, is_crossed = depths.max(axis=1) > 0, depths.max(axis=1) * depths.min(axis=1) < 0
    swept = volumes / (np.abs(depths).mean(axis=1) + 0.008)  # finite where V is flat
    return np.where(is_crossed, 1.0, elsewhere) * swept / depths.shape[1] / volumes[is_met].sum()
