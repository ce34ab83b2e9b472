"""Which of the new vertices of a growing set are not valid.

A vertex x is *valid* if one admissible input makes it point inward at the set's rate,

    g . f(x, u)  <=  -rate * (1 - max over centres y of g . y),

for each facet ``g . x <= 1`` at x, each mode that applies at x, and each generator f of that mode.
A state of a trajectory is valid for its own mode and model by construction, so the test is for the
others. A curved plant must also pass it at points of the faces that a new vertex makes, both on the
hull and between it and the set inside.
"""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.search.hulls.contraction import Pieces
from pwactl.search.hulls.convex import Hull
from pwactl.search.hulls.modes import Modes
from pwactl.search.hulls.specification import Specification

# The points at which a curved plant's faces are tested, by their weights on the corners, each with
# the share of the set's rate that it must keep. The rest of the rate is the margin for curvature.
_SAMPLES = (
    ((0.5, 0.5), 0.5),
    ((0.15, 0.85), 0.35),  # Near a slow vertex, the worst point of an edge is off its middle.
    ((0.85, 0.15), 0.35),
    ((1 / 3, 1 / 3, 1 / 3), 0.35),
)


def needs_test(modes: Modes, states: Floats) -> Mask:
    """(k,): the states of trajectories that are not valid by construction."""
    models = modes.applying_at(states).sum(axis=1) * modes.generators
    return (models > 1) | (not modes.dynamics.is_affine)


def invalid_points(modes: Modes, wanted: Specification, old: Hull, hull: Hull) -> Mask:
    """Marks those of the new points of ``hull`` that are vertices and not valid.

    The new points follow the vertices of the ``old`` hull in ``hull.points``.
    """
    first, count = len(old.corners), len(hull.points)
    tested = needs_test(modes, hull.points) & (np.arange(count) >= first)
    facets = Pieces(hull.points, hull.facets, hull.normals)
    # Cutting a trajectory short may cost the spare rate, and pruning the hull as much again.
    least_rate = wanted.rate - 2 * wanted.spare_rate
    invalid = facets.slow_faces(modes, wanted.centres, least_rate, (1,), tested)[:, 0]
    if not modes.dynamics.is_affine:
        tested[invalid] = False
        new = np.flatnonzero(tested)
        invalid = np.r_[invalid, _too_curved(modes, wanted, old, facets, new)]
        if not len(invalid) and len(wanted.inner):  # The costliest test comes last.
            invalid = _too_curved(modes, wanted, old, Pieces.between(hull, wanted.inner), new)
    return np.isin(np.arange(first, count), invalid)


def _too_curved(
    modes: Modes, wanted: Specification, old: Hull, pieces: Pieces, new: Indices
) -> Indices:
    """For each face that fails between its corners, the ``new`` corner that is farthest out."""
    points, blamed = pieces.points, np.zeros(0, np.intp)
    reach = np.zeros(len(points))  # 0 for the old points
    reach[new] = old.gauge(points[new])
    is_seed = (points[:, None] == wanted.seed).all(axis=2).any(axis=1)
    for weights, share in _SAMPLES:
        faces = pieces.slow_faces(modes, wanted.centres, share * wanted.rate, weights, reach > 0)
        # A face at a point of the seed will end inside the set, and one at a blamed point will go.
        faces = faces[~(is_seed[faces] | np.isin(faces, blamed)).any(axis=1)]
        blamed = np.union1d(blamed, faces[np.arange(len(faces)), reach[faces].argmax(axis=1)])
    return blamed
