"""The values at which a function's colour changes."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from pwactl._arrays import Floats
from pwactl.geometry.sublevel import fractions_below

_MOST_BANDS = 10
_DECADES = 12


def band_edges(cells: Floats, *, from_zero: bool) -> Floats:
    """Round, evenly spaced values that span the last column of ``cells``.

    A function that rises ``from_zero`` may stay low until near its boundary, so that one band
    would take up much of the picture. It then gets values that grow by ratios.
    """
    values = cells[..., -1]
    low, high = values.min(), values.max()
    if high - low <= 1e-12 * abs(high):
        return high + (abs(high) or 1) * np.array([-0.01, 0.01])
    slack = 1e-3 * (high - low)  # a margin past a round limit is no reason for another band
    locator = MaxNLocator(_MOST_BANDS, steps=[1, 2, 2.5, 5, 10])
    edges = np.asarray(locator.tick_values(low + slack, high - slack))
    if not from_zero or edges[0] != 0 or _share_below(cells, edges[1]) < 0.2:
        return edges
    decades = 10.0 ** (np.floor(np.log10(edges[-1])) + np.arange(-_DECADES, 1))
    start = next((d for d in decades if _share_below(cells, 3 * d) > 0.01), decades[-1])
    for steps in ([1, 2, 5], [1, 3], [1]):
        levels = np.outer(decades[decades >= start], steps).ravel()
        levels = levels[levels < 0.9 * edges[-1]]
        if len(levels) <= _MOST_BANDS:
            break
    return np.r_[0, levels, edges[-1]]


def _share_below(cells: Floats, level: float) -> float:
    dimension = cells.shape[1] - 1
    sizes = np.abs(np.linalg.det((cells[:, 1:] - cells[:, :1])[..., :dimension]))
    return float(sizes @ fractions_below(cells[..., -1], level) / (sizes.sum() or 1))
