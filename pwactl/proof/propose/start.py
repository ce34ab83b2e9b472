"""The functions Z and S of condition 8, for a design that claims none, or nearly right ones.

With no solver the choice is simple: Z is a multiple of V, and D = S - Z is ``alpha Z + delta``.
The start region is then a lower level set of V. A search that shapes both functions vertex by
vertex does far better.
"""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.proof.bounds.rises import rise_bounds
from pwactl.proof.kernel.blur import Blur, Blurred
from pwactl.proof.kernel.conditions import failing
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.layers import layers_of
from pwactl.proof.kernel.sampling import ageing
from pwactl.proof.kernel.start import Wait, breaks_a_limit, drifting
from pwactl.proof.propose.ratios import per_unit
from pwactl.proof.propose.witnesses import Search

GROWTHS = np.r_[0, np.geomspace(1e-4, 10, 41)]  # The values of alpha to try, a third apart.
SPARE = 1e-9  # of the level. It covers what the rounding of S does to its slope on a sliver.


def proposed_start(design: Design, blur: Blur | None = None) -> Floats | None:
    """(N, 2): Z and S with the largest start region of this form, or None if it has none."""
    blur = blur or Blur(layers_of(design, Search()))
    barred = barred_vertices(Wait(design, design.v), blur)
    lowest = design.v[barred].min(initial=design.level)
    if not lowest > 0:
        return None
    stretch = design.level / lowest  # Z reaches the level before any barred vertex does.
    z = design.v * np.nextafter(stretch, np.inf) if stretch > 1 else design.v
    wait = Wait(design, z)

    # (1 + alpha) T dZ/dt <= alpha Z + delta, at each corner of each simplex
    drift_of_z = next(drifting(wait, z))
    rises = rise_bounds(drift_of_z, wait.cells).max(axis=1, keepdims=True)
    places, heights = drift_of_z.places(wait.cells), z[wait.cells.vertices]
    rises, heights = (
        per_unit(one, np.ones(heights.shape), places)[:, 0][places.is_corner]
        for one in (rises, heights[:, None])
    )
    deltas = np.array([np.max((1 + one) * rises - one * heights, initial=0) for one in GROWTHS])
    alpha = GROWTHS[np.argmax((design.level - deltas) / (1 + GROWTHS))]
    return mended_start(design, np.c_[z, (1 + alpha) * z], blur)


@np.errstate(all="ignore")
def mended_start(design: Design, start: Floats, blur: Blur | None = None) -> Floats | None:
    """``start`` (N, 2) raised as little as condition 8 needs. None if no start region is left.

    Z is raised to V, and to the level at each barred vertex. Then S is raised by a constant, which
    adds to D and changes no slope.
    """
    z, blur = np.maximum(start[:, 0], design.v), blur or Blur(layers_of(design, Search()))
    barred = barred_vertices(Wait(design, z), blur)
    z[barred] = np.maximum(z[barred], design.level)
    wait, s = Wait(design, z), z + np.maximum(start[:, 1] - start[:, 0], 0)
    if not len(wait.kept):
        return None
    lack = 0.0
    for inequality in (one for stage in _stages(wait, blur) for one in drifting(stage, s)):
        stage = inequality.design
        for faces in stage.cells, *stage.switching_faces, *stage.loose_faces:
            places = inequality.places(faces)
            excess = rise_bounds(inequality, faces) - inequality.scale[faces.vertices][:, None]
            excess = per_unit(excess, np.ones(faces.vertices.shape), places)
            lack = excess.max(where=places.is_corner[:, None], initial=lack)
    s = s + (lack * (1 + 1e-6) + SPARE * design.level)
    return np.c_[z, s] if np.any(s[wait.used] < design.level) else None


def barred_vertices(wait: Wait, blur: Blur | None = None) -> Indices:
    """Those of the simplices on which the start input breaks a limit, or condition 6 fails."""
    if not len(wait.kept):
        return np.empty(0, np.intp)
    places = [wait.simplices[breaks_a_limit(wait) | ~wait.has_slope]]
    stages = _stages(wait, blur)
    places += [one.simplices[one.past_joint_limits] for one in stages if isinstance(one, Blurred)]
    for inequality in (one for stage in stages for one in ageing(stage)):
        places += [faces.vertices for faces in failing(inequality, wait.v < wait.level, Search())]
    return np.unique(np.concatenate([place.ravel() for place in places]))


def _stages(wait: Wait, blur: Blur | None) -> list[Design]:
    """The wait on the mesh, and for the true plant if it has layers."""
    has_layers = blur is not None and blur.is_blurred[wait.simplices].any()
    return [wait, Blurred(wait, blur)] if blur and has_layers else [wait]
