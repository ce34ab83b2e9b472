"""The corners of the part of a face where V <= level.

A face with c vertices has a place for each pair j <= k: vertex j itself if j == k, and else the
point where the edge from j to k crosses the level.
"""

from typing import Any

import numpy as np

from pwactl._arrays import Floats, Mask


def is_corner(values: Floats, level: float) -> Mask:
    """(F, P): the places that are corners, the set point apart, given V at the vertices (F, c)."""
    first, second = np.triu_indices(values.shape[1])
    one, other = values[:, first], values[:, second]
    crosses = (np.minimum(one, other) < level) & (np.maximum(one, other) > level)
    return np.where(first == second, (one > 0) & (one <= level), crosses)


def at_places(quantity: Any, gaps: Any, of: Any = np.asarray) -> Any:
    """(F, T, P): a linear ``quantity`` (F, T, c) at each place, times a positive weight.

    ``gaps`` is ``|V - level|`` at the vertices, and ``of`` makes numbers of the same type.
    """
    first, second = np.triu_indices(gaps.shape[1])
    near, far = gaps[:, None, first], gaps[:, None, second] + of(first == second)
    return quantity[..., first] * far + quantity[..., second] * near


@np.errstate(all="ignore")
def per_unit_of_v(quantity: Floats, values: Floats, level: float) -> Floats:
    """(F, T, P): ``quantity / V`` at each place, in floating point."""
    gaps = np.abs(values - level) / level
    return at_places(quantity, gaps) / at_places(values[:, None], gaps)


def least_rates(slopes: Floats, values: Floats, level: float) -> Floats:
    """(F,): the least ``-slope / V`` over each face's corners and modes. Infinite with none."""
    rates = np.nan_to_num(-per_unit_of_v(slopes, values, level), nan=-np.inf, neginf=-np.inf)
    return rates.min(axis=(1, 2), where=is_corner(values, level)[:, None], initial=np.inf)
