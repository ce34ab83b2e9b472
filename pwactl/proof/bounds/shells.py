"""The rate of each shell of V, and the time to settle that follows from them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, frozen
from pwactl.proof.bounds.rises import MARGIN, slope_bounds
from pwactl.proof.kernel.blur import Blur, Blurred, Margin
from pwactl.proof.kernel.decrease import Inequality, drifts
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.topology import Faces
from pwactl.proof.kernel.witnesses import Witnesses, ask


@dataclass(frozen=True, eq=False, repr=False)
class Shells:
    """Where ``levels[i - 1] <= V <= levels[i]``, V falls at least at the rate ``rates[i]``.

    The first shell starts at the ``target`` level, which may be 0, and the last ends at the
    certificate's level. What falls at those rates is ``V - floor``, and the floor is 0 unless a
    residual is left at the set point. The methods allow for the ``margin`` of any layers.
    """

    levels: Floats
    rates: Floats
    floor: float = 0.0
    target: float = 0.0
    margin: Margin = field(default_factory=Margin)

    def time_between(self, high: float, low: float) -> float:
        """A bound on the time that V takes to fall from ``high`` to ``low``, or infinity."""
        if high <= low:
            return 0.0
        if low < self.margin.raised(self.target) or high > self.levels[-1]:
            return np.inf
        high, low = self.margin.raised(high), max(self.margin.lowered(low), self.target)
        if low <= self.floor:
            return np.inf
        edges = np.log(np.clip(np.r_[0, self.levels], low, high) - self.floor)
        with np.errstate(over="ignore"):
            return float((np.diff(edges) / self.rates).sum() * (1 + MARGIN))

    @np.errstate(all="ignore")
    def bound(self, start: ArrayLike, t: ArrayLike) -> Floats:
        """A bound on V at the times ``t`` after it is ``start``. The shapes are broadcast.

        In each shell, ``log(V - floor)`` falls along a straight line at that shell's rate. The
        bound is NaN for a start above the last level.
        """
        lowest = max(self.target - self.floor, np.finfo(float).tiny)
        logs = np.log(np.r_[lowest, np.maximum(self.levels - self.floor, lowest)])[::-1]
        times = np.r_[0, np.cumsum(-np.diff(logs) / self.rates[::-1])] * (1 + MARGIN)
        above_floor = self.margin.raised(np.asarray(start)) - self.floor
        begun = np.interp(-np.log(np.maximum(above_floor, lowest)), -logs, times)
        bound = self.floor + np.exp(np.interp(begun + t, times, logs)) * (1 + MARGIN)
        return np.where(np.greater(start, self.levels[-1]), np.nan, self.margin.raised(bound))

    def __repr__(self) -> str:
        span = f"{self.rates.min():.4g} to {self.rates.max():.4g}"
        return f"<Shells: {len(self.levels)}, with rates from {span}>"


def _slope_bounds(
    falls: Inequality, floor: float, witnesses: Witnesses
) -> Iterator[tuple[Indices, Floats]]:
    """The vertices of the simplices and of the faces between modes, and bounds on the slopes."""
    design = falls.design
    for faces in design.cells, *design.loose_faces:
        yield faces.vertices, slope_bounds(falls, faces)
    for faces in design.switching_faces:
        faces = faces[design.v[faces.vertices].min(axis=1) < design.level]
        if len(faces):
            covectors = _covectors(falls, faces, witnesses)
            unproven = drifts(falls, faces, floor, covectors)[:, None, None]
            yield faces.vertices, np.where(unproven, 0.0, slope_bounds(falls, faces, covectors))


def _covectors(falls: Inequality, faces: Faces, witnesses: Witnesses) -> Floats:
    """A witness for each face. Where that is no covector, the host's own gradient stands in."""
    found = np.array(ask(witnesses.covectors, falls, faces, False), float)
    is_covector = np.isfinite(found).all(axis=1) & (found[:, 0] > 0)
    return np.where(is_covector[:, None], found, np.eye(found.shape[1])[0])


def shells_of(blur: Blur, floor: float, witnesses: Witnesses) -> Shells:
    """The shells of a verified design with this proven ``floor``. None is slower than its rate."""
    design = blur.layers.design
    falls, target, margin = (
        Inequality.of_lyapunov(design),
        design.claim.target,
        blur.margin(design.v),
    )
    bounds = list(_slope_bounds(falls, floor, witnesses))
    if blur.is_blurred.any():
        falls = Blurred(design, blur).falls
        bounds += _slope_bounds(falls, floor, witnesses)
    # A face that is wholly in the target set has no say, though it may touch the first shell.
    outside = [design.v[vertices].max(axis=1) > target for vertices, _ in bounds]
    bounds = [
        (ends[rows], slopes[rows]) for (ends, slopes), rows in zip(bounds, outside, strict=True)
    ]
    values, slopes = _edge_bounds(design, bounds)
    levels = _levels(design.v[design.used], target, design.level)
    # In a layer the rate is that of the foot, which may be in the next shell.
    lows = np.maximum(margin.lowered(np.r_[target, levels[:-1]]), target)
    highs = np.minimum(margin.raised(levels), design.level)
    rates = [_least_rate(values, slopes, *ends) for ends in zip(lows, highs, strict=True)]
    proven = np.fmax(np.multiply(rates, 1 - MARGIN), falls.rate) * (1 - margin.share)
    return Shells(frozen(levels), frozen(proven), margin.raised(floor), target, margin)


def _levels(values: Floats, target: float, level: float) -> Floats:
    """Even in log V, even in V, and ever closer near either end, where the rate may plunge."""
    innermost = min(values[values > 0].min() / level, 0.5)
    parts = (
        np.geomspace(innermost, 1, 32),
        np.linspace(0, 1, 25)[1:],
        1 - np.geomspace(1e-3, 0.3, 16),
        (1 + np.geomspace(1e-3, 1, 16)) * (target / level),
    )
    levels = np.unique(np.concatenate(parts) * level)
    return levels[(levels > target) & (levels <= level)]


def _edge_bounds(design: Design, bounds: list[tuple[Indices, Floats]]) -> tuple[Floats, Floats]:
    """V at the two ends of each edge, (2, E) and ascending, and the greatest slope there.

    A shell cuts a face in a polytope whose corners lie on the face's edges.
    """
    keys, ends = [], []
    for vertices, slopes in bounds:
        size = vertices.shape[1]
        pairs = np.array(np.triu_indices(size, 1 if size > 1 else 0))
        keys.append((vertices[:, pairs[0]] * len(design.v) + vertices[:, pairs[1]]).ravel())
        ends.append(slopes.max(axis=1)[:, pairs].swapaxes(0, 1).reshape(2, -1))
    distinct, back = np.unique(np.concatenate(keys), return_inverse=True)
    greatest = np.full((2, len(distinct)), -np.inf)
    for end, slopes in zip(greatest, np.concatenate(ends, axis=1), strict=True):
        np.maximum.at(end, back, slopes)
    values = design.v[np.array(np.divmod(distinct, len(design.v)))]
    order = values.argsort(axis=0)
    return np.take_along_axis(values, order, 0), np.take_along_axis(greatest, order, 0)


@np.errstate(all="ignore")
def _least_rate(values: Floats, slopes: Floats, low: float, high: float) -> float:
    """The least ``-slope / V`` over the edges' parts between two levels. It is at a part's end."""
    meets = (values[0] <= high) & (values[1] > low) | (values[0] == low) & (values[1] == low)
    values, slopes = values[:, meets], slopes[:, meets]
    ends, rise = values.clip(low, high), values[1] - values[0]
    mixed = slopes[0] * ((values[1] - ends) / rise) + slopes[1] * ((ends - values[0]) / rise)
    rates = -np.where(rise > 0, mixed + 1e-323, slopes) / ends  # the products may underflow
    return float(rates.min(where=ends > 0, initial=np.inf))
