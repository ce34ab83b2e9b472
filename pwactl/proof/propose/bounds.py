"""Rigorous upper bounds in doubles on the kernel's exact quantities, and rates from them."""

from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.proof.kernel.arithmetic import Numbers
from pwactl.proof.kernel.decrease import Inequality, Places, rise
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.quotients import padded, quotient_bounds
from pwactl.proof.kernel.sampling import Function, noise_effect
from pwactl.proof.kernel.topology import Faces


def rise_bounds(inequality: Inequality, faces: Faces) -> Floats:
    """(F, G, c): upper bounds on ``p . f + |p| . R`` under each host's own gradient."""
    generators = faces.modes.shape[1] * inequality.design.velocities.count
    shape = len(faces), generators, faces.vertices.shape[1]
    bounds = quotient_bounds(lambda number, rows: rise(inequality, number, faces[rows]), shape)
    return padded(bounds)


def slope_bounds(inequality: Inequality, faces: Faces) -> Floats:
    """The same, but 0 at the set point if its residual is judged apart."""
    return np.where(inequality.counts_rise(faces), rise_bounds(inequality, faces), 0.0)


def noise_bounds(design: Design, function: Function, rows: Indices) -> Floats:
    """(k,): upper bounds on ``|grad W| . N``, on these kept simplices."""

    def effect(number: Any, some: Indices) -> tuple[Numbers, Numbers]:
        return noise_effect(design, function, number, rows[some])

    return padded(quotient_bounds(effect, (len(rows),)))


@np.errstate(all="ignore")
def per_unit(quantity: Floats, scale: Floats, places: Places) -> Floats:
    """(F, G, P): ``quantity`` (F, G, c) over ``scale`` (F, c), at each place."""
    shift = -np.frexp(places.high)[1]  # A power of two is exact, and keeps products in range.
    values, levels = np.ldexp(places.values, shift), np.ldexp([places.low, places.high], shift)
    near_one = Places(values, *levels)
    return near_one.at(quantity) / near_one.at(scale[:, None])


def least_rates(slopes: Floats, scale: Floats, places: Places) -> Floats:
    """(F,): the least ``-slope / scale`` over each face's corners and modes. Infinite with none."""
    rates = np.nan_to_num(-per_unit(slopes, scale, places), nan=-np.inf, neginf=-np.inf)
    return rates.min(axis=(1, 2), where=places.is_corner[:, None], initial=np.inf)
