"""The rate of each shell of V, and the time to settle that follows from them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pwactl._arrays import Floats, Indices, frozen
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.topology import Faces, switching_faces
from pwactl.proof.propose.rates import MARGIN
from pwactl.proof.propose.sliding import Covectors, CovectorSearch


@dataclass(frozen=True, eq=False, repr=False)
class Shells:
    """Where ``levels[i - 1] <= V <= levels[i]``, V falls at least at the rate ``rates[i]``.

    The first shell starts at 0, and the last ends at the certificate's level.
    """

    levels: Floats
    rates: Floats

    def time_between(self, high: float, low: float) -> float:
        """A bound on the time that V takes to fall from ``high`` to ``low``."""
        edges = np.log(np.clip(np.r_[0, self.levels], min(low, high), high))
        with np.errstate(over="ignore"):
            return float((np.diff(edges) / self.rates).sum() * (1 + MARGIN))

    def __repr__(self) -> str:
        span = f"{self.rates.min():.4g} to {self.rates.max():.4g}"
        return f"<Shells: {len(self.levels)}, with rates from {span}>"


def _covectors(design: Design, level: float) -> list[tuple[Faces, Covectors]]:
    """The faces between modes that meet the region, with the covectors behind the shells' rates."""
    found = switching_faces(design.simplices, design.modes)
    met = (faces[design.v[faces.vertices].min(axis=1) < level] for faces in found)
    return [(faces, CovectorSearch(design, faces).best(level)) for faces in met if len(faces)]


def shells_of(design: Design, level: float, decay_rate: float) -> Shells:
    """The shells of a verified design. None is slower than ``decay_rate``."""
    bounds = [(design.cells.vertices, design.slope_bounds(design.cells))]
    bounds += [(faces.vertices, found.slopes) for faces, found in _covectors(design, level)]
    values, slopes = _edge_bounds(design, bounds)
    levels = _levels(design.v[design.used], level)
    rates = [_least_rate(values, slopes, low, high) for low, high in pairwise([0, *levels])]
    return Shells(frozen(levels), frozen(np.fmax(np.multiply(rates, 1 - MARGIN), decay_rate)))


def _levels(values: Floats, level: float) -> Floats:
    """Even in log V, even in V, and ever closer near the boundary, where the rate may plunge."""
    innermost = min(values[values > 0].min() / level, 0.5)
    parts = (
        np.geomspace(innermost, 1, 32),
        np.linspace(0, 1, 25)[1:],
        1 - np.geomspace(1e-3, 0.3, 16),
    )
    levels = np.unique(np.concatenate(parts) * level)
    return levels[levels > 0]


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


def band_level(design: Design, half_widths: Floats) -> float:
    """A level below which every point is within ``half_widths`` of the set point on each axis.

    A norm is convex and V is linear on a simplex, so V / norm is least at a vertex.
    """
    with np.errstate(all="ignore"):
        norms = (np.abs(design.x - design.system.set_point) / half_widths).max(axis=1)
        norms, values = norms[design.simplices] * (1 + MARGIN), design.v[design.simplices]
        ratios = np.nextafter(values / norms, 0).min(axis=1, where=norms > 0, initial=np.inf)
    least = np.maximum(ratios, values.min(axis=1))
    return float(least[norms.max(axis=1) > 1].min(initial=np.inf))
