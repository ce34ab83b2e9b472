"""Settling times as the paper takes them: to |x| <= 0.01, over a region that designs share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely

import pwactl

BAND = 0.01


@dataclass(frozen=True)
class Design:
    """A controller from any method, the region claimed for it, and the time taken to make it."""

    name: str
    seconds: float
    region: shapely.Geometry
    controller: Callable[[np.ndarray], np.ndarray]
    decay_rate: float | None = None
    sample_time: float | None = None


def grid_of_starts(system: pwactl.Plant, count: int) -> np.ndarray:
    """The centres of ``count`` by ``count`` cells over the domain, row by row."""
    lower, upper = system.domain.bounds
    axes = lower + (upper - lower) * (np.arange(count)[:, None] + 0.5) / count
    return np.stack(np.meshgrid(*axes.T), axis=-1).reshape(-1, 2)


def settling_times(system: pwactl.Plant, design: Design, starts: np.ndarray) -> np.ndarray:
    """On the continuous plant. NaN outside the design's region, and inf for a run that is lost."""
    inside = shapely.contains_xy(design.region, *starts.T)
    runs = pwactl.simulate(
        system,
        starts[inside],
        controller=design.controller,
        sample_time=design.sample_time,
        band=lambda states: np.linalg.norm(states, axis=1) - BAND,
        tolerance=1e-4,
    )
    times = np.full(len(starts), np.nan)
    times[inside] = runs.settling_times
    return times


def ratio_of_means(figures: np.ndarray, reference: np.ndarray) -> float:
    """That of settling times or of costs, over the starts from which both designs settle."""
    shared = np.isfinite(figures) & np.isfinite(reference)
    return float(figures[shared].sum() / reference[shared].sum()) if shared.any() else np.nan
