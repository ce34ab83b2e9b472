"""The convex step of the paper's Corollary 2, as a program for any back end.

A row asks that ``p . f + |p| . R + rate * V <= 0`` at one point. After a change it reads

    phi(change)  +  dp . B du  +  d(rate) dV  <=  0,

where phi is affine. The two products are replaced by a convex bound ``|w|^2 / 2``, with w linear in
the change. The bound is 0 for no change, so the present design is feasible, and whatever meets the
program's rows meets the true ones. Each row is divided by its V, so that all are of order one.

Shapes count N vertices, C cells, r rows and z variables. See docs/theory/paper-method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Mask
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.convex_step.rows import DecreaseRows
from pwactl.search.convex_step.settings import SETTINGS
from pwactl.search.parts.constraints import Constraint, constraint_rows
from pwactl.search.parts.costs import Cost, cost_terms
from pwactl.search.parts.initializers import anchored
from pwactl.search.parts.linear import blockwise, distances, units, unknowns, vertex_rows
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import lqr
from pwactl.search.solvers.program import Affine, Program

Matrix: TypeAlias = sparse.csr_array


class _Variables(NamedTuple):
    """For each kind of change, the matrix (entries, z) that picks it out of the variables.

    An entry that is held has a row of zeros. Every variable is of order one.
    """

    lyapunov: Matrix  # dV / V at each vertex
    control: Matrix  # du, scaled, vertex by vertex
    bound: Matrix  # db / b, for the bound b * distance <= V
    rate: Matrix  # d(rate), scaled
    shift: Matrix  # the further change of V at each auxiliary node of a sliding face
    size: Matrix  # dl / |p| for the bounds l_a >= |p_a| of each cell, if there is a radius
    slack: Matrix  # how far each of the user's broken rows stays broken


class _RowChanges(NamedTuple):
    """From the variables to the change at each row."""

    covector: Matrix  # (r n, z)
    inputs: Matrix  # (r m, z)
    values: Matrix  # (r, z)
    rate: Matrix  # (r, z)


def _scaled(factors: Floats, matrix: Matrix) -> Matrix:
    """``diag(factors) @ matrix``."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return Matrix((data, matrix.indices.copy(), matrix.indptr), matrix.shape)


@dataclass(frozen=True, eq=False)
class Formulation:
    """One step from a normalised ``candidate``. With no ``cost``, it raises the rate.

    Attributes:
        hold_lyapunov: Change only the inputs. Then the rows have no products.
        paper_bound: Bound the products as the paper prints it, and not by the tight bound.
        rate_slope: The cost's derivative by the rate. If it is not 0, the rate may rise.
    """

    system: Plant
    candidate: Candidate
    cost: Cost | None = None
    constraints: Sequence[Constraint] = ()
    hold_lyapunov: bool = False
    paper_bound: bool = False
    rate_slope: float = 0.0

    def program(self) -> Program:
        """The step, ready for a back end."""
        pick = self._variables
        size = pick.rate.shape[1]
        phi, cross = self._phi(), self._cross_terms()
        rows = [*self._lyapunov_rows(), self._input_rows(), *self._auxiliary_rows()]
        rows += self._user_rows()
        if self.rate_slope:  # The rate may fall to the one that is claimed, and no lower.
            spare = self._rates[:1] - (self.candidate.decay_rate or 0) / self.problem.scaling.rate
            rows.append(Affine(-pick.rate, -spare.clip(min=0)))
        if not cross.shape[0]:  # With no products, the decrease condition is linear.
            rows, phi = [*rows, phi], Affine.stack([], size)
        linear, squares = self._objective()
        linear += SETTINGS.penalty * pick.slack.sum(axis=0)
        return Program(linear, squares, Affine.stack(rows, size).pruned(), phi, cross)

    def moved(self, point: Floats) -> Candidate:
        """The candidate after the change ``point``."""
        old, change = self.candidate, self._change @ point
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

    # The variables

    @property
    def _rate_moves(self) -> bool:
        return self.cost is None or self.rate_slope != 0

    @cached_property
    def _free(self) -> Mask:
        """(N,): the vertices whose V may change. Those that shape a given level set may not."""
        values, simplices = self.candidate.lyapunov, self.candidate.mesh.simplices
        free = (values > 0) & (not self.hold_lyapunov)
        if self.candidate.level is not None:
            free[simplices[values[simplices].max(axis=1) >= 1]] = False
            free[self.candidate.mesh.boundary_vertices] = False
        return free

    @cached_property
    def _variables(self) -> _Variables:
        v_moves, rows = not self.hold_lyapunov, self.rows
        free = [  # in the order of the fields
            self._free,
            np.repeat(self.candidate.lyapunov > 0, self.problem.m),
            np.array([v_moves and bool(self.cost or self.constraints)]),
            np.array([self._rate_moves]),
            np.full(rows.covector_by_shift.shape[1], v_moves),
            np.full(0 if rows.radius is None else rows.decrease.covector.size, v_moves),
            self._constraint_rows[1] > 0,
        ]
        # The identity without the columns of what is held, cut into the rows of each kind.
        is_free, ends = np.concatenate(free), np.cumsum([len(mask) for mask in free])
        picks = sparse.eye_array(len(is_free), format="csr")[:, np.flatnonzero(is_free)]
        return _Variables(*(picks[start:end] for start, end in pairwise([0, *ends])))

    @cached_property
    def _change(self) -> Matrix:
        """From the variables to the change of the ``unknowns`` (V, U, b), in the plant's units."""
        pick = self._variables
        picks = sparse.vstack([pick.lyapunov, pick.control, pick.bound], format="csr")
        return _scaled(units(self.system, self.candidate), picks)

    @cached_property
    def _covector_change(self) -> Matrix:
        """(C n, z): dp of each cell."""
        rows, pick = self.rows, self._variables
        values = _scaled(self.candidate.lyapunov, pick.lyapunov)
        return rows.covector_by_value @ values + rows.covector_by_shift @ pick.shift

    @cached_property
    def _row_changes(self) -> _RowChanges:
        rows, pick, n = self.rows, self._variables, self.problem.n
        inputs = sparse.kron(rows.interpolation, sparse.eye_array(self.problem.m), format="csr")
        return _RowChanges(
            covector=self._covector_change[(rows.cell[:, None] * n + np.arange(n)).ravel()],
            inputs=inputs @ pick.control,
            values=rows.interpolation @ _scaled(self.candidate.lyapunov, pick.lyapunov),
            rate=pick.rate[np.zeros(len(rows.values), int)],
        )

    # The decrease condition

    @cached_property
    def _rates(self) -> Floats:
        """(r,): the scaled rate that each row is held to, or starts from."""
        now, claimed = self.rows.rates, self.candidate.decay_rate
        if self._rate_moves:
            return np.full(len(now), now.min())
        if claimed is None:  # Each shell of V keeps the least rate at or below it.
            order, shells = np.argsort(self.rows.values, kind="stable"), np.empty_like(now)
            shells[order] = np.minimum.accumulate(now[order])
            return shells
        rate = claimed / self.problem.scaling.rate
        margin = SETTINGS.rate_margin * abs(rate) + 10 * SETTINGS.rate_tolerance
        return now.clip(rate, rate + margin)

    def _phi(self) -> Affine:
        """``phi / V = (f . dp + p . B du + R . dl + rate dV) / V + d(rate) + rate - rate now``."""
        rows, d, n = self.rows, self._row_changes, self.problem.n
        by_input = np.einsum("rn,rnm->rm", rows.covectors, rows.input_matrices)
        change = blockwise(rows.velocity[:, None]) @ d.covector
        change += blockwise(by_input[:, None]) @ d.inputs
        if rows.radius is not None:
            sizes = _scaled(self._covector_lengths, self._variables.size)
            columns = rows.cell[:, None] * n + np.arange(n)
            change += vertex_rows(rows.radius, columns, sizes.shape[0]) @ sizes
        change += _scaled(self._rates, d.values)
        return Affine(_scaled(1 / rows.values, change) + d.rate, self._rates - rows.rates)

    def _cross_terms(self) -> Matrix:
        """For each row in turn, the vector w for which ``|w|^2 / 2`` bounds its products over V."""
        count, parts = len(self.rows.values), []
        if not self.hold_lyapunov:
            parts = self._printed_bound() if self.paper_bound else self._tight_bound()
        # Each part has a block of entries for every row. Gather the blocks of each row.
        heights = [part.shape[0] for part in parts]
        places = np.split(np.arange(sum(heights)), np.cumsum(heights))
        order = np.hstack([place.reshape(count, len(place) // count) for place in places]).ravel()
        return sparse.vstack([self._variables.rate[:0], *parts], format="csr")[order]

    def _printed_bound(self) -> list[Matrix]:
        """``w = (dp, B du, dV, d(rate)) / sqrt(V)``, since ``x y <= (x^2 + y^2) / 2``."""
        rows, d = self.rows, self._row_changes
        return [
            _scaled(np.repeat(rows.values**-0.5, part.shape[0] // len(rows.values)), part)
            for part in (d.covector, blockwise(rows.input_matrices) @ d.inputs, d.values, d.rate)
        ]

    def _tight_bound(self) -> list[Matrix]:
        """``w = (alpha B' dp / V + du / alpha,  beta dV / V + d(rate) / beta) / sqrt(2)``.

        For any weight a, ``x y <= (a x + y / a)^2 / 4``, with equality where ``a^2 = y / x``. So
        the weights are the roots of the ratios of the likely changes.
        """
        rows, d, alpha = self.rows, self._row_changes, self._input_weights()
        b_transposed = rows.input_matrices.mT * (alpha / rows.values[:, None])[..., None]
        parts = [blockwise(b_transposed) @ d.covector + _scaled(1 / alpha.ravel(), d.inputs)]
        if self._rate_moves:
            likely_rate = lqr(self.problem).slowest or SETTINGS.default_rate
            beta = np.sqrt(max(likely_rate, abs(self._rates[0])))
            parts.append(_scaled(beta / rows.values, d.values) + d.rate / beta)
        return [part / np.sqrt(2) for part in parts]

    def _input_weights(self) -> Floats:
        """(r, m): alpha, the root of a likely du over a likely ``B' dp / V``."""
        rows = self.rows
        distance = rows.interpolation @ distances(self.system, self.candidate.mesh.vertices)
        likely_input = np.minimum(1, 3 * distance)  # A law saturates about a third of the way out.
        likely_tilt = np.linalg.norm(rows.covectors, axis=1) / rows.values + 1 / distance
        likely_effect = np.linalg.norm(rows.input_matrices, axis=1) * likely_tilt[:, None]
        return np.sqrt(likely_input[:, None] / np.maximum(likely_effect, 1e-6))

    # The linear rows, each of which must not be above 0

    def _lyapunov_rows(self) -> list[Affine]:
        """V stays positive and above ``b * distance``, and keeps its scale."""
        values, border = self.candidate.lyapunov, self.candidate.mesh.boundary_vertices
        pick = self._variables
        lower = np.full(len(values), -SETTINGS.most_fall)
        upper = np.full(len(values), SETTINGS.most_rise)
        to_one = 1 / np.where(self._free, values, 1) - 1  # the change dV / V that makes V = 1
        if self.candidate.level is not None:  # What is inside the region stays inside.
            upper = np.minimum(upper, (to_one - SETTINGS.level_gap).clip(min=0))
        elif self.cost is not None:  # The least V on the border stays 1.
            lower[border] = np.maximum(lower, to_one)[border]
            upper[np.where(border, values, np.inf).argmin()] = SETTINGS.level_gap
        rows = [Affine(-pick.lyapunov, lower), Affine(pick.lyapunov, -upper)]
        if pick.bound.nnz:  # (b + db) distance <= V + dV, over V, and b + db >= 0
            bound = unknowns(self.system, self.candidate)[-1]
            floor = bound * distances(self.system, self.candidate.mesh.vertices)
            part = np.divide(floor, values, out=np.zeros_like(values), where=values > 0)
            floor_change = _scaled(part, pick.bound[np.zeros(len(part), int)])
            rows.append(Affine(floor_change - pick.lyapunov, part - 1))
            rows.append(Affine(-pick.bound, -np.ones(1)))
        return rows

    def _input_rows(self) -> Affine:
        """``H (u + du) <= h`` at each vertex. One with no admissible input gets no worse."""
        normals, room = self.problem.limits_on(self.candidate.mesh)
        each = sparse.kron(sparse.eye_array(len(self._free)), Matrix(normals), "csr")
        now = self.problem.scaling.scale_inputs(self.candidate.control) @ normals.T - room
        now = (now if room.ndim == 1 else now.clip(max=0)).ravel()
        in_force = np.isfinite(now)
        return Affine((each @ self._variables.control)[in_force], now[in_force])

    @cached_property
    def _covector_lengths(self) -> Floats:
        """(C n,): the length of each cell's p, once for each component."""
        return np.repeat(np.linalg.norm(self.rows.decrease.covector, axis=1) + 1e-9, self.problem.n)

    def _auxiliary_rows(self) -> list[Affine]:
        """Bounds on the shifts, and Theorem 1's ``|p_a + dp_a| <= |p_a| + dl_a`` for a radius."""
        pick, most = self._variables, SETTINGS.most_shift
        rows = [Affine(sign * pick.shift, np.full(pick.shift.shape[0], -most)) for sign in (1, -1)]
        if pick.size.nnz:
            now = self.rows.decrease.covector.ravel() / self._covector_lengths
            change = _scaled(1 / self._covector_lengths, self._covector_change)
            rows += [Affine(sign * change - pick.size, sign * now - abs(now)) for sign in (1, -1)]
            rows.append(Affine(pick.size, np.full(len(now), -most)))
        return rows

    @cached_property
    def _constraint_rows(self) -> tuple[Affine, Floats]:
        """The user's rows on the ``unknowns``, and their values now, with margins added."""
        rows, margins = constraint_rows(self.constraints, self.system, self.candidate)
        now = rows(unknowns(self.system, self.candidate))
        return rows, np.where(now > 0, now + margins, np.minimum(now + margins, 0))

    def _user_rows(self) -> list[Affine]:
        """A row that is met stays met. One that is broken gets a slack, at a price."""
        (rows, now), slack = self._constraint_rows, self._variables.slack
        return [Affine(rows.matrix @ self._change - slack, now), Affine(-slack, 0 * now)]

    def _objective(self) -> tuple[Floats, Affine]:
        """The cost's linear part and its squares, scaled to order one."""
        rate = self._variables.rate
        if self.cost is None:
            return -rate.sum(axis=0), Affine.stack([], rate.shape[1])
        linear, squares = cost_terms(self.cost, self.system, self.candidate)
        slope = (linear.matrix @ self._change).sum(axis=0)
        slope += self.rate_slope * self.problem.scaling.rate * rate.sum(axis=0)
        matrix = squares.matrix @ self._change
        now = squares(unknowns(self.system, self.candidate))
        size = (np.abs(slope).sum() + np.sum(matrix.data**2) + now @ now) or 1.0
        return slope / size, Affine(matrix / np.sqrt(size), now / np.sqrt(size))
