"""Rigorous upper bounds in doubles on the kernel's exact quantities, and rates from them."""

from math import prod
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.proof.kernel.arithmetic import GROWTH, Ball, Exact, Formula, Numbers, batches
from pwactl.proof.kernel.decrease import Inequality, Places, rise
from pwactl.proof.kernel.design import Design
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


@np.errstate(over="ignore")
def padded(bounds: Floats) -> Floats:
    """Raise upper bounds by far more than a few later roundings can lower them."""
    return np.maximum(bounds * (1 - 1e-11), bounds * (1 + 1e-11))


@np.errstate(all="ignore")
def quotient_bounds(formula: Formula, shape: tuple[int, ...], *, rough: bool = False) -> Floats:
    """Upper bounds, good to about 1e-7, on the quotients that ``formula`` returns.

    The formula gives a pair: numerators of the given ``shape``, and a positive divisor a row.
    If ``rough``, a numerator that cancels is bounded as ball arithmetic leaves it.
    """
    result = np.empty((shape[0], prod(shape[1:])))
    for rows in batches(np.arange(shape[0]), result.shape[1]):
        top, bottom = formula(Ball, rows)
        middle, radius = top.middle.reshape(len(rows), -1), top.radius.reshape(len(rows), -1)
        size = np.abs(middle)
        sharp = (radius < 1e-7 * size + 1e-12 * size.max(axis=1, keepdims=True)).all(axis=1)
        sharp |= rough & np.isfinite(radius).all(axis=1)
        sharp &= bottom.radius < 1e-7 * bottom.middle
        upper = middle + radius
        divisor = bottom.middle[:, None] - np.sign(upper) * bottom.radius[:, None]
        result[rows] = upper / divisor
        if len(again := rows[~sharp]):
            top, bottom = formula(Exact, again)
            shift = top.exponent - bottom.exponent
            numerators = top.integers.reshape(len(again), -1) << max(shift, 0)
            result[again] = _divide(numerators, bottom.integers[:, None] << max(-shift, 0))
    result = np.maximum(result, -np.finfo(float).max)  # an overflow must not lower a bound
    return (np.maximum(result / GROWTH, result * GROWTH) + 5e-324 * (result != 0)).reshape(shape)


def _quotient(top: int, bottom: int) -> float:
    try:
        return top / bottom or (5e-324 if top > 0 else 0.0)
    except OverflowError:
        return np.inf if top > 0 else -np.inf


_divide = np.frompyfunc(_quotient, 2, 1)
