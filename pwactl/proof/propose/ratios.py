"""Ratios of two linear functions at the corners of faces, such as the rate ``-slope / V``."""

import numpy as np

from pwactl._arrays import Floats
from pwactl.proof.kernel.decrease import Places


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
