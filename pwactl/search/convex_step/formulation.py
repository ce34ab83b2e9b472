"""The convex step of the paper's Corollary 2, as a program for any back end.

A row asks that ``p . f + |p| . R + rate * V <= 0`` at one point. After a change it reads

    phi(change)  +  dp . B du  +  d(rate) dV  <=  0,

where phi is affine. The two products are replaced by a convex bound ``|w|^2 / 2``, with w linear in
the change. The bound is 0 for no change, so the present design is feasible, and whatever meets the
program's rows meets the true ones. Each row is divided by its V, so that all are of order one.

``Affine(M, c)`` stands for ``M @ z + c``, and as a constraint it must not be above 0. Shapes count
N vertices, C cells, r rows and z variables.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Mask
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.convex_step.changes import Changes, Matrix, Variables, repeated, scaled_rows
from pwactl.search.convex_step.products import printed_bound, tight_bound
from pwactl.search.convex_step.rows import DecreaseRows
from pwactl.search.parts.constraints import Constraint, constraint_rows
from pwactl.search.parts.costs import Cost, cost_terms
from pwactl.search.parts.initializers import anchored
from pwactl.search.parts.linear import blockwise, distances, units, unknowns, vertex_rows
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import lqr
from pwactl.search.solvers.program import Affine, Program

RATE_TOLERANCE = 1e-7  # the scaled rate that a solver's error may cost
LEVEL_GAP = 1e-6  # between V and the level, so that a solver's error moves no vertex across it
RATE_WITHOUT_LQR = 0.05  # a modest scaled rate, for a plant that has no regulator to suggest one

# The price of a broken constraint, beside a cost of order one. It is high enough for mending to
# come first, and low enough for the solver still to resolve the cost.
_PENALTY = 100.0
_FAR = 100.0  # Far beyond any useful change. It keeps variables bounded that no row limits.


@dataclass(frozen=True, eq=False)
class Formulation:
    """One step from a normalised ``candidate``. With no ``cost``, it raises the rate.

    Attributes:
        hold_lyapunov: Change only the inputs. Then the rows have no products.
        paper_bound: Bound the products as the paper prints it, and not by the tight bound.
        max_change: The greatest factor by which V at a vertex may rise or fall.
        rate_slope: The cost's derivative by the rate. If it is not 0, the rate may rise.
    """

    system: Plant
    candidate: Candidate
    cost: Cost | None = None
    constraints: Sequence[Constraint] = ()
    hold_lyapunov: bool = False
    paper_bound: bool = False
    max_change: float = 5.0
    rate_slope: float = 0.0

    def program(self) -> Program:
        """The step, ready for a back end."""
        variables = self._variables
        limits = [
            *self._lyapunov_limits(),
            self._input_limits(),
            *self._auxiliary_limits(),
            *self._user_limits(),
        ]
        if self.rate_slope:  # The rate may fall to the one that is claimed, and no lower.
            spare = self._rates[:1] - (self.candidate.decay_rate or 0) / self.problem.scaling.rate
            limits.append(Affine(-variables.rate, -spare.clip(min=0)))
        phi, w = self._phi(), self._bound_on_products()
        if not w.shape[0]:  # With no products, the decrease condition is one more linear limit.
            limits, phi = [*limits, phi], Affine.stack([], variables.length)
        linear, squares = self._objective()
        linear += _PENALTY * variables.slack.sum(axis=0)
        return Program(linear, squares, Affine.stack(limits, variables.length).pruned(), phi, w)

    def moved(self, point: Floats) -> Candidate:
        """The candidate after the change that the variables ``point`` (z,) make."""
        old, change = self.candidate, self.design_change @ point
        count = len(old.lyapunov)
        values = old.lyapunov + change[:count]
        inputs = old.control + change[count:-1].reshape(old.control.shape)
        return anchored(self.system, old.mesh, values, inputs).replace(level=old.level)

    @cached_property
    def problem(self) -> ScaledProblem:
        """The plant in scaled units."""
        return ScaledProblem(self.system)

    @cached_property
    def rows(self) -> DecreaseRows:
        """The decrease condition before the change."""
        return DecreaseRows(self.problem, self.candidate)

    @cached_property
    def design_change(self) -> Matrix:
        """From the variables to the change of the ``unknowns`` (V, U, b), in the plant's units."""
        kinds = self._variables.lyapunov, self._variables.control, self._variables.bound
        return scaled_rows(units(self.system, self.candidate), sparse.vstack(kinds, format="csr"))

    # The variables

    @property
    def _rate_moves(self) -> bool:
        return self.cost is None or self.rate_slope != 0

    @cached_property
    def _free_values(self) -> Mask:
        """(N,): the vertices whose V may change. Those that shape a given level set may not."""
        values, simplices = self.candidate.lyapunov, self.candidate.mesh.simplices
        free = (values > 0) & (not self.hold_lyapunov)
        if self.candidate.level is not None:
            free[simplices[values[simplices].max(axis=1) >= 1]] = False
            free[self.candidate.mesh.boundary_vertices] = False
        return free

    @cached_property
    def _variables(self) -> Variables:
        v_moves, rows = not self.hold_lyapunov, self.rows
        return Variables.of(
            lyapunov=self._free_values,
            control=np.repeat(self.candidate.lyapunov > 0, self.problem.m),  # not the set point's
            bound=np.array([v_moves and bool(self.cost or self.constraints)]),  # Only they use b.
            rate=np.array([self._rate_moves]),
            shift=np.full(rows.covector_by_shift.shape[1], v_moves),
            size=np.full(0 if rows.radius is None else rows.decrease.covector.size, v_moves),
            slack=self._constraint_rows[1] > 0,
        )

    @cached_property
    def _changes(self) -> Changes:
        return Changes(self.rows, self._variables, self.candidate.lyapunov)

    # The decrease condition

    @cached_property
    def _rates(self) -> Floats:
        """(r,): the scaled rate that each row is held to, or starts from."""
        now, claimed = self.rows.rates, self.candidate.decay_rate
        if self._rate_moves:
            return np.full(len(now), now.min())
        if claimed is None:  # Each row keeps the least rate that any row has at its V or below.
            order, least_below = np.argsort(self.rows.values, kind="stable"), np.empty_like(now)
            least_below[order] = np.minimum.accumulate(now[order])
            return least_below
        # A row with rate to spare keeps a little of it, so that a solver's error leaves the claim.
        rate = claimed / self.problem.scaling.rate
        margin = 1e-4 * abs(rate) + 10 * RATE_TOLERANCE
        return now.clip(rate, rate + margin)

    def _phi(self) -> Affine:
        """``phi / V = (f . dp + p . B du + R . dl + rate dV) / V + d(rate) + rate - rate now``."""
        rows, change, n = self.rows, self._changes, self.problem.n
        p_times_b = np.einsum("rn,rnm->rm", rows.covectors, rows.input_matrices)
        total = blockwise(rows.velocity[:, None]) @ change.covectors  # f . dp
        total += blockwise(p_times_b[:, None]) @ change.inputs  # p . B du
        if rows.radius is not None:
            sizes = scaled_rows(self._covector_lengths, self._variables.size)  # dl, (C n, z)
            columns = rows.cell[:, None] * n + np.arange(n)
            total += vertex_rows(rows.radius, columns, sizes.shape[0]) @ sizes  # R . dl
        total += scaled_rows(self._rates, change.values)  # rate dV
        return Affine(scaled_rows(1 / rows.values, total) + change.rate, self._rates - rows.rates)

    def _bound_on_products(self) -> Matrix:
        """The vector w of each row in turn. It is empty if there are no products."""
        if self.hold_lyapunov:
            return Matrix((0, self._variables.length))
        if self.paper_bound:
            return printed_bound(self.rows, self._changes)
        likely_rate = None
        if self._rate_moves:
            likely_rate = max(lqr(self.problem).slowest or RATE_WITHOUT_LQR, abs(self._rates[0]))
        distance = self.rows.interpolation @ distances(self.system, self.candidate.mesh.vertices)
        return tight_bound(self.rows, self._changes, distance, likely_rate)

    # The linear limits

    def _lyapunov_limits(self) -> list[Affine]:
        """V stays positive and above ``b * distance``, and keeps its scale."""
        values, border = self.candidate.lyapunov, self.candidate.mesh.boundary_vertices
        relative, bound = self._variables.lyapunov, self._variables.bound  # dV / V and db / b
        lower = np.full(len(values), 1 / self.max_change - 1)
        upper = np.full(len(values), self.max_change - 1)
        to_one = 1 / np.where(self._free_values, values, 1) - 1  # the dV / V that makes V = 1
        if self.candidate.level is not None:  # What is inside the region stays inside.
            upper = np.minimum(upper, (to_one - LEVEL_GAP).clip(min=0))
        elif self.cost is not None:  # The least V on the border stays 1.
            lower[border] = np.maximum(lower, to_one)[border]
            upper[np.where(border, values, np.inf).argmin()] = LEVEL_GAP
        limits = [Affine(-relative, lower), Affine(relative, -upper)]
        if bound.nnz:
            # (b + db) distance <= V + dV. Over V that is  s (1 + db / b) <= 1 + dV / V.
            b = unknowns(self.system, self.candidate)[-1]
            floor = b * distances(self.system, self.candidate.mesh.vertices)
            s = np.divide(floor, values, out=np.zeros_like(values), where=values > 0)
            limits.append(Affine(scaled_rows(s, repeated(bound, len(s))) - relative, s - 1))
            limits.append(Affine(-bound, -np.ones(1)))  # b + db >= 0
        return limits

    def _input_limits(self) -> Affine:
        """``H (u + du) <= h`` at each vertex. One with no admissible input gets no worse."""
        normals, room = self.problem.limits_on(self.candidate.mesh)
        each = sparse.kron(sparse.eye_array(len(self._free_values)), Matrix(normals), "csr")
        now = self.problem.scaling.scale_inputs(self.candidate.control) @ normals.T - room
        now = (now if room.ndim == 1 else now.clip(max=0)).ravel()
        in_force = np.isfinite(now)  # A mode's own limit is infinite outside that mode.
        return Affine((each @ self._variables.control)[in_force], now[in_force])

    @cached_property
    def _covector_lengths(self) -> Floats:
        """(C n,): the length of each cell's p, once for each component. It is never quite 0."""
        return np.repeat(np.linalg.norm(self.rows.decrease.covector, axis=1) + 1e-9, self.problem.n)

    def _auxiliary_limits(self) -> list[Affine]:
        """Bounds on the shifts, and Theorem 1's ``|p_a + dp_a| <= |p_a| + dl_a`` for a radius."""
        shift, size = self._variables.shift, self._variables.size
        limits = [Affine(sign * shift, np.full(shift.shape[0], -_FAR)) for sign in (1, -1)]
        if size.nnz:
            p = self.rows.decrease.covector.ravel() / self._covector_lengths
            dp = scaled_rows(1 / self._covector_lengths, self._changes.cell_covectors)
            limits += [Affine(sign * dp - size, sign * p - abs(p)) for sign in (1, -1)]
            limits.append(Affine(size, np.full(len(p), -_FAR)))
        return limits

    @cached_property
    def _constraint_rows(self) -> tuple[Affine, Floats]:
        """The user's rows on the ``unknowns``, and their values now.

        Each value has a margin added against the solver's error, but none that breaks a met row.
        """
        rows, margins = constraint_rows(self.constraints, self.system, self.candidate)
        now = rows(unknowns(self.system, self.candidate))
        return rows, np.where(now > 0, now + margins, np.minimum(now + margins, 0))

    def _user_limits(self) -> list[Affine]:
        """A constraint that is met stays met. One that is broken gets a slack, at a price."""
        (rows, now), slack = self._constraint_rows, self._variables.slack
        return [Affine(rows.matrix @ self.design_change - slack, now), Affine(-slack, 0 * now)]

    def _objective(self) -> tuple[Floats, Affine]:
        """The cost as ``slope . z + |squares(z)|^2``, scaled to order one."""
        rate = self._variables.rate.sum(axis=0)  # (z,), with a 1 at the rate
        if self.cost is None:
            return -rate, Affine.stack([], self._variables.length)
        linear, squares = cost_terms(self.cost, self.system, self.candidate)
        slope = (linear.matrix @ self.design_change).sum(axis=0)
        slope += self.rate_slope * self.problem.scaling.rate * rate
        matrix = squares.matrix @ self.design_change
        now = squares(unknowns(self.system, self.candidate))
        size = (np.abs(slope).sum() + np.sum(matrix.data**2) + now @ now) or 1.0
        return slope / size, Affine(matrix / np.sqrt(size), now / np.sqrt(size))
