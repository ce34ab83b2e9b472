"""Bisecting the envelope's mesh until V falls in spite of a curved plant's radius R.

At corner j of a simplex, with the gradient p, V needs

    p . f(x_j, u_j)  +  |p| . R_j  <=  -rate  p . x_j.

As V is convex, ``p . x`` is at least V. R is of second order in the simplex's widths, those in the
inputs included. So a new vertex keeps its interpolated input unless that is too slow. Each simplex
that still fails has an edge halved. A vertex where V does not fall even with R = 0 goes to
``mending.py``. The region ends where that fails, or where the simplices run out.
"""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.faces import corner_pairs
from pwactl.geometry.refine import split_edges
from pwactl.limits import MAX_SIMPLICES
from pwactl.proof.candidate import Candidate
from pwactl.search.decrease import Decrease, HeldRadius
from pwactl.search.hulls.mending import Mending, heights
from pwactl.search.hulls.modes import Modes
from pwactl.search.inputs import RateRows, admissible, fastest
from pwactl.search.moving_mesh.curvature import second_derivatives
from pwactl.search.problem import HalfSpaces, ScaledProblem
from pwactl.search.regulator import lqr
from pwactl.search.task import Task

_MOST_SIMPLICES = 380_000  # in a region, times the effort. It bounds the memory and the proof.
_MOST_ROUNDS = 40  # Bisection usually ends within 15.
_MARGIN = 0.005  # poles, the rate that each corner keeps beyond the demanded one, against rounding
_MENDED_RATE = 0.06  # poles, likewise at a mended vertex: about what the slowest others have

# The share of its best rate that a vertex gets. The fastest inputs of neighbours can differ widely
# where that gains next to nothing, and the difference adds to R.
_KEPT_RATE = 0.85


class Bisection:
    """Gives a design with a convex V its inputs, and the simplices that its curvature needs."""

    def __init__(self, problem: ScaledProblem, task: Task) -> None:
        self._problem, self._task = problem, task
        self._margin = _MARGIN * lqr(problem).slowest
        self._least_rate = self._margin + (task.decay_rate or 0) / problem.scaling.rate
        self._aim = self._least_rate + _MENDED_RATE * lqr(problem).slowest
        # The mesh also has simplices outside the region, so leave room under the verifier's limit.
        self._budget = min(_MOST_SIMPLICES * task.effort / Modes(problem).weight, MAX_SIMPLICES / 2)

    def refined(self, design: Candidate) -> Candidate | None:
        """``design`` with a level up to which it should now be valid, or None if there is none."""
        problem, level = self._problem, 1.0
        fresh = np.ones(len(design.lyapunov), bool)  # Only the simplices at these have changed.
        for _ in range(_MOST_ROUNDS):
            mesh, all_modes = design.mesh, problem.system.modes_of(design.mesh)
            changed = fresh[mesh.simplices].any(axis=1)

            # Choose the inputs as if R were 0. Where even that fails, no bisection can help.
            table, limits = problem.table(design), problem.limits_on(mesh)
            no_radius = HeldRadius(np.zeros((1, 1, problem.n)))
            cells, modes = mesh.simplices[changed], all_modes[changed]
            decrease = Decrease(problem.dynamics, table, cells, modes, no_radius)
            inputs, best_rates = self._inputs(decrease, limits, fresh)
            table = np.c_[table[:, : 1 + problem.n], inputs]
            least_rate = self._least_rate + self._margin
            mending = Mending(problem, mesh.simplices, all_modes, limits, least_rate, self._aim)
            fails = (best_rates < least_rate) & (0.97 * table[:, 0] < level)
            mended, reached = mending.mended(table, fails, self._task)
            # The region ends 3% lower, since ever more rounds would be needed to come nearer.
            level = min(level, 0.97 * reached)
            changed |= (mended != table).any(axis=1)[mesh.simplices].any(axis=1)
            cells, modes = mesh.simplices[changed], all_modes[changed]
            inputs = admissible(mended[:, 1 + problem.n :], limits)
            design = design.replace(
                lyapunov=mended[:, 0], control=problem.scaling.unscale_inputs(inputs)
            )

            # Split the simplices that fail with R, as far up in V as the budget allows.
            decrease = Decrease(problem.dynamics, problem.table(design), cells, modes)
            failing = np.flatnonzero(self._fails_below(decrease, level))
            lowest = decrease.v[failing].min(axis=1)
            if not self._task.has_time():  # To stop here might leave no region. Mend a smaller one.
                self._budget = min(self._budget, len(mesh.simplices))
            level = min(level, self._affordable_level(design, lowest))
            failing = failing[lowest < level]
            if not len(failing):
                break
            design = design.carried(*split_edges(mesh, self._edges(decrease, failing)))
            fresh = np.arange(len(design.lyapunov)) >= len(table)  # New vertices are numbered last.
        return design.replace(level=level) if level > 0 else None

    def _inputs(self, decrease: Decrease, limits: HalfSpaces, fresh: Mask) -> tuple[Floats, Floats]:
        """Inputs (N, m) that give each new vertex most of its best rate, and that best rate.

        Each is the first such on the way from the vertex's present input to its best.
        """
        start = admissible(decrease.table[:, 1 + self._problem.n :], limits)
        rows = RateRows.of(decrease, heights(decrease) * fresh[decrease.cells])
        best = fastest(rows, limits, start)
        before, after = rows.rates(start), rows.rates(best)
        best_rates = rows.least(after, len(start))
        wanted = self._least_rate + _KEPT_RATE * (best_rates[rows.vertex] - self._least_rate)
        # A row's rate is affine along the way, so this is the share of the way that it needs.
        needed = (wanted - before).clip(0) / (after - before).clip(1e-100)
        way = -rows.least(-needed, len(start))  # the most that any of a vertex's rows needs
        return start + way.clip(0, 1)[:, None] * (best - start), best_rates

    def _affordable_level(self, design: Candidate, failing: Floats) -> float:
        """The highest level whose region fits the budget, once its failing simplices are split.

        ``failing`` has the least V on each of those. A split adds about five simplices, with those
        that share the edge.
        """
        lowest = np.r_[design.lyapunov[design.mesh.simplices].min(axis=1), failing]
        counts = [len(design.mesh.simplices), len(failing)]
        costs, order = np.repeat([1, 5], counts), lowest.argsort()
        return float(lowest[order][costs[order].cumsum() > self._budget].min(initial=np.inf))

    def _fails_below(self, decrease: Decrease, level: float) -> Mask:
        """(C,): whether the condition fails at a corner of the part where V is below ``level``."""
        excess = decrease.rise.max(axis=1) + self._least_rate * heights(decrease)  # (C, c)
        excess, above = np.where(decrease.v > 0, excess, 0), decrease.v - level
        # The excess is linear along the edge from corner i up to corner j. Where V = level it is
        # (excess_i above_j - excess_j above_i) / (above_j - above_i), and only its sign matters.
        crossing = excess[:, :, None] * above[:, None] - excess[:, None] * above[:, :, None]
        crosses = (above < 0)[:, :, None] & (above >= 0)[:, None]
        at_a_vertex = np.any((above < 0) & (excess > 0), axis=1)
        return at_a_vertex | np.any(crosses & (crossing > 0), axis=(1, 2))

    def _edges(self, decrease: Decrease, failing: Indices) -> Indices:
        """(k, 2): the edge of each ``failing`` simplex that adds most to its ``|p| . R``.

        With the simplex's widths h in (x, u), an edge d adds about ``|d|' (|p| . |Hessians|) h``.
        """
        problem, cells, z = self._problem, decrease.cells[failing], decrease.z[failing]
        modes, pairs = decrease.modes[failing], corner_pairs(cells.shape[1])
        hessians = second_derivatives(problem.dynamics, z.mean(axis=1), modes, problem.n)
        # The small constant leaves the longest edge where no curvature is seen at the centre.
        bends = np.einsum("ci,ciab->cab", np.abs(decrease.covector[failing]), hessians + 1e-9)
        spans = np.abs(z[:, pairs[:, 0]] - z[:, pairs[:, 1]])  # (C, edges, n + m)
        # To halve a span in u gains less than in x, since the new vertex's input may have to move.
        weights = np.repeat([1, 0.4], [problem.n, problem.m])
        added = np.einsum("cea,cab,cb->ce", weights * spans, bends, spans.max(axis=1))
        chosen = np.take_along_axis(cells, pairs[added.argmax(axis=1)], axis=1)

        # In the fan R is of second order in the distance from the set point, so halve the rays.
        centre = decrease.table[:, 0].argmin()
        in_fan = np.any(cells == centre, axis=1)
        outer = np.setdiff1d(cells[in_fan], centre)
        return np.r_[chosen[~in_fan], np.c_[np.full(len(outer), centre), outer]]
