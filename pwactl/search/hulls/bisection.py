"""Bisecting the envelope's mesh until V falls in spite of a curved plant's radius R.

V stays the same function. At corner j of a simplex, with the gradient p, it needs

    p . f(x_j, u_j)  +  |p| . R_j  <=  -rate  p . x_j.

As V is convex, ``p . x`` is at least V. R is of second order in the simplex's widths, those in the
inputs included. So a new vertex keeps its interpolated input unless that is much too slow. Each
simplex that still fails has an edge halved. The region ends where V does not fall even with R = 0,
or where the simplices run out. All is in scaled units.
"""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.faces import corner_pairs, edge_keys
from pwactl.geometry.refine import split_edges
from pwactl.limits import MAX_SIMPLICES
from pwactl.proof.candidate import Candidate
from pwactl.search.decrease import Decrease, HeldRadius
from pwactl.search.hulls.settings import HullSettings
from pwactl.search.inputs import RateRows, admissible, fastest
from pwactl.search.moving_mesh.curvature import second_derivatives
from pwactl.search.problem import HalfSpaces, ScaledProblem
from pwactl.search.regulator import lqr
from pwactl.search.task import Task


class Bisection:
    """Gives a design with a convex V its inputs, and the simplices that its curvature needs."""

    def __init__(self, problem: ScaledProblem, task: Task, settings: HullSettings) -> None:
        self._problem, self._task, self._settings = problem, task, settings
        pole = lqr(problem).slowest
        self._margin, self._modest_rate = settings.least_rate * pole, settings.modest_rate * pole
        self._least_rate = self._margin + (task.decay_rate or 0) / problem.scaling.rate
        self._budget = min(settings.most_simplices * task.effort, MAX_SIMPLICES / 2)

    def refined(self, design: Candidate) -> Candidate | None:
        """``design`` with a level up to which it should now be valid, or None if there is none."""
        problem, settings, level, settled = self._problem, self._settings, 1.0, 0
        for count in range(settings.most_bisections):
            # Only the simplices at new vertices, which follow the settled ones, have changed.
            mesh, table = design.mesh, problem.table(design)
            near = mesh.simplices.max(axis=1) >= settled
            cells, modes = mesh.simplices[near], problem.system.modes_of(mesh)[near]
            no_radius = HeldRadius(np.zeros((1, 1, problem.n)))
            decrease = Decrease(problem.dynamics, table, cells, modes, no_radius)
            kept = settings.kept_rate * settings.kept_decay**count
            inputs, best_rates = self._inputs(decrease, problem.limits_on(mesh), settled, kept)
            design = design.replace(control=problem.scaling.unscale_inputs(inputs))
            hopeless = best_rates < self._least_rate + self._margin
            level = min(level, settings.retreat * design.lyapunov[hopeless].min(initial=np.inf))

            decrease = Decrease(problem.dynamics, problem.table(design), cells, modes)
            failing = np.flatnonzero(self._fails_below(decrease, level))
            lowest = decrease.v[failing].min(axis=1)
            if not self._task.has_time():  # To stop here might leave no region. Mend a smaller one.
                self._budget = min(self._budget, len(mesh.simplices))
            level = min(level, self._affordable_level(design, lowest))
            failing, settled = failing[lowest < level], len(table)
            if not len(failing):
                break
            design = design.carried(*split_edges(mesh, self._edges(decrease, failing)))
        return design.replace(level=level) if level > 0 else None

    def _inputs(
        self, decrease: Decrease, limits: HalfSpaces, settled: int, kept: float
    ) -> tuple[Floats, Floats]:
        """Inputs (N, m) that give each new vertex a part of its best rate, and that best rate.

        Each is the first such on the way from the vertex's present input to its best.
        """
        start = admissible(decrease.table[:, 1 + self._problem.n :], limits)
        rows = RateRows.of(decrease, _heights(decrease) * (decrease.cells >= settled))
        best = fastest(rows, limits, start)
        before, after = rows.rates(start), rows.rates(best)
        best_rates = rows.least(after, len(start))
        spare = best_rates[rows.vertex] - self._least_rate
        modest = np.minimum(self._modest_rate, self._settings.kept_rate * spare)
        wanted = self._least_rate + np.maximum(kept * spare, modest)
        needed = (wanted - before).clip(0) / (after - before).clip(1e-100)
        part = -rows.least(-needed, len(start))  # the most that any of a vertex's rows needs
        return start + part.clip(0, 1)[:, None] * (best - start), best_rates

    def _affordable_level(self, design: Candidate, failing: Floats) -> float:
        """The highest level whose region fits the budget, once its failing simplices are split.

        ``failing`` has the least V on each of those.
        """
        lowest = np.r_[design.lyapunov[design.mesh.simplices].min(axis=1), failing]
        counts = [len(design.mesh.simplices), len(failing)]
        costs, order = np.repeat([1, self._settings.simplices_per_split], counts), lowest.argsort()
        return float(lowest[order][costs[order].cumsum() > self._budget].min(initial=np.inf))

    def _fails_below(self, decrease: Decrease, level: float) -> Mask:
        """(C,): whether the condition fails at a corner of the part where V is below ``level``."""
        excess = decrease.rise.max(axis=1) + self._least_rate * _heights(decrease)  # (C, c)
        excess, above = np.where(decrease.v > 0, excess, 0), decrease.v - level
        # [i, j]: a multiple of the excess where the edge from i up to j crosses the level
        crossing = excess[:, :, None] * above[:, None] - excess[:, None] * above[:, :, None]
        crosses = (above < 0)[:, :, None] & (above >= 0)[:, None]
        at_a_vertex = np.any((above < 0) & (excess > 0), axis=1)
        return at_a_vertex | np.any(crosses & (crossing > 0), axis=(1, 2))

    def _edges(self, decrease: Decrease, failing: Indices) -> Indices:
        """(k, 2): the edges to halve for the ``failing`` simplices.

        With the simplex's widths h, an edge d adds about ``|d|' (|p| . |Hessians|) h`` to the rise.
        Of the edges that add nearly the most, take the one that serves most other simplices too.
        In the fan R is of second order in the distance from the set point, so the rays are halved.
        """
        problem, cells, z = self._problem, decrease.cells[failing], decrease.z[failing]
        modes, pairs = decrease.modes[failing], corner_pairs(cells.shape[1])
        bends = np.zeros((len(z), problem.n, z.shape[2], z.shape[2]))
        for point in z.mean(axis=1), *z.swapaxes(0, 1):
            bends = np.fmax(bends, second_derivatives(problem.dynamics, point, modes, problem.n))
        # The small constant leaves the longest edge where no curvature is seen at these points.
        bends = np.einsum("ci,ciab->cab", np.abs(decrease.covector[failing]), bends + 1e-9)
        spans = np.abs(z[:, pairs[:, 0]] - z[:, pairs[:, 1]])  # (C, edges, n + m)
        weights = np.repeat([1, self._settings.input_weight], [problem.n, problem.m])
        parts = np.einsum("cea,cab,cb->ce", weights * spans, bends, spans.max(axis=1))
        parts /= parts.max(axis=1, keepdims=True)
        parts[parts < self._settings.near_worst] = 0
        keys = edge_keys(cells[:, pairs], len(decrease.table))
        edge = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
        votes = np.bincount(edge.ravel(), parts.ravel())[edge] * (parts > 0)
        chosen = np.take_along_axis(cells, pairs[votes.argmax(axis=1)], axis=1)

        centre = decrease.table[:, 0].argmin()
        in_fan = np.any(cells == centre, axis=1)
        rim = np.setdiff1d(cells[in_fan], centre)
        return np.r_[chosen[~in_fan], np.c_[np.full(len(rim), centre), rim]]


def _heights(decrease: Decrease) -> Floats:
    """(C, c): ``p . x`` at each corner."""
    return np.einsum("cn,cjn->cj", decrease.covector, decrease.x)
