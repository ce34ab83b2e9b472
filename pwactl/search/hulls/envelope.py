"""From contractive sets to a design, whose V is convex and has each set as a level set.

V is 0 at the set point and constant on the vertices of each set. Between them it is the lower
convex envelope, whose facets are the mesh. Each gradient of V at a vertex supports that vertex's
own set, so V falls there under the input that contracts the set.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pwactl._arrays import Floats
from pwactl.geometry.refine import cut
from pwactl.geometry.triangulation import Triangulation
from pwactl.proof.candidate import Candidate
from pwactl.search.assessment import assess, with_assessment
from pwactl.search.hulls.bisection import Bisection
from pwactl.search.hulls.convex import Hull, lower_envelope, whitening
from pwactl.search.inputs import best_inputs
from pwactl.search.problem import ScaledProblem
from pwactl.search.submesh import region_simplices, restricted
from pwactl.search.task import Task

# V on each set is at least this many times V on the one inside. So most of V's fall lies between
# the two, which is what gives a shell its rate.
LEVEL_RATIO = 3.0
_IRREGULARITY = 3e-3  # of a dent: enough to break ties between points, too little to cost any rate


@dataclass(frozen=True, eq=False)
class ContractiveSet:
    """The ``vertices`` (k, n) of a convex set, and the ``rate`` at which it contracts."""

    vertices: Floats
    rate: float


def envelope_design(
    problem: ScaledProblem, task: Task, sets: list[ContractiveSet], shrink: float
) -> Candidate | None:
    """The valid part of the design for ``sets``, innermost first, or None if no part is valid.

    Each set lies within ``shrink`` times the next.
    """
    design = envelope_mesh(problem, sets, shrink)
    if problem.dynamics.is_affine:
        return with_best_inputs(task, design)
    finer = Bisection(problem, task).refined(design)
    return finer and _valid_part(task, finer)


def envelope_mesh(problem: ScaledProblem, sets: list[ContractiveSet], shrink: float) -> Candidate:
    """The mesh and V for ``sets``, cut along the plant's surfaces. Each input is the set input.

    The limits give a set flat faces with many vertices, among which the envelope is ambiguous, and
    Qhull would make flat simplices. So the inner sets are dented. On the outermost, whose faces
    should stay at the limits, V rises slightly instead.
    """
    system, outer = problem.system, sets[-1].vertices
    vertices = [*(_dented(one) for one in sets[:-1]), outer]
    points = np.concatenate([np.zeros((1, problem.n)), *vertices])
    values = np.repeat([0.0, *_levels(vertices)], [1, *map(len, vertices)])
    values[-len(outer) :] += _dome(sets[-1])

    # V rises by less than 1 across the gap between two sets, which bounds its slope. The factor
    # 1.5 is room for the dents.
    white = whitening(outer)
    steepest = 1.5 * np.abs(Hull(outer @ white).normals).max() / (1 - shrink)
    simplices = lower_envelope(points @ white, values, steepest)
    whole = Triangulation(problem.scaling.unscale_states(points), simplices)
    mesh, kept = whole.subset(values[simplices].min(axis=1) < 1)

    design = Candidate(mesh, values[kept], np.tile(system.set_input, (len(kept), 1)), level=1.0)
    for normal, offset in system.surfaces:
        design = design.carried(*cut(design.mesh, normal, offset))
    return design


def with_best_inputs(task: Task, design: Candidate) -> Candidate | None:
    """The valid part of ``design``, under the inputs for which V falls fastest."""
    return _valid_part(task, design.replace(control=best_inputs(task.system, design)))


def _valid_part(task: Task, design: Candidate) -> Candidate | None:
    """``design`` on the simplices of its largest valid region, with that level and its rate.

    The region ends early at a simplex that is flat to rounding, or where modes that are not
    parallel slabs break the rule of ``modes.py``.
    """
    mesh = design.mesh
    is_flat = ~np.isfinite(mesh.barycentric_gradients).all(axis=(1, 2))
    level = design.lyapunov[mesh.simplices[is_flat]].min(initial=design.level or 1.0)
    found = assess(task, design.replace(level=level), min_rate=0) if level > 0 else None
    if found is None:
        return None
    inside = region_simplices(design.replace(level=found.level))
    return with_assessment(task, design if inside.all() else restricted(design, inside), found)


def _dome(one: ContractiveSet) -> Floats:
    """(k,): a positive, concave and irregular function at the vertices, too low to cost much rate.

    It is ``1.1 - |S x|^2``, where S is a random matrix that takes the set into the unit ball. A
    dent costs rate in proportion to its depth, so a slow set gets a shallow one.
    """
    points = one.vertices
    n, rng = points.shape[1], np.random.default_rng(len(points))
    skewed = points @ whitening(points) @ (np.eye(n) + 0.2 * rng.normal(size=(n, n)))
    squares = (skewed**2).sum(axis=1)
    shape = 1.1 - squares / squares.max() + _IRREGULARITY * rng.random(len(points))
    return min(0.05 * one.rate, 0.005) * shape  # at most 0.5% of the radius


def _dented(one: ContractiveSet) -> Floats:
    """The vertices, drawn inward by the dome. A rise of V would leave slivers within the set."""
    points, depth = one.vertices, _dome(one)[:, None]
    noise = np.random.default_rng(0).uniform(-1, 1, points.shape) @ np.linalg.inv(whitening(points))
    return points * (1 - depth) + _IRREGULARITY * depth.max() * noise


def _levels(vertices: list[Floats]) -> Floats:
    """V on each set of ``vertices``, with 1 on the last.

    The cone over the next set has ``V_next * gauge_next(x)`` at a vertex x. V must be below that at
    every vertex, or the envelope would pass under the set. At most 0.8 of it keeps the kink there
    clear of rounding.
    """
    gauges = np.array([Hull(outer).gauge(inner).min() for inner, outer in pairwise(vertices)])
    ratios = np.minimum(0.8 * gauges, 1 / LEVEL_RATIO)
    return np.cumprod([1.0, *ratios[::-1]])[::-1]
