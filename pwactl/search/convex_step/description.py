"""The convex step of Corollary 2, as a program for any back end.

A row asks that ``g . f + rate * V <= 0`` at one point. After a change it has two bilinear terms,
``dg . B du`` and ``d(rate) dV``. Each is replaced by a convex bound that is 0 for no change, so
whatever meets the program's rows meets the true ones.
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
from pwactl.search.convex_step.rows import DecreaseRows
from pwactl.search.parts.constraints import Constraint, constraint_rows
from pwactl.search.parts.costs import Cost, cost_terms
from pwactl.search.parts.initializers import anchored, lqr
from pwactl.search.parts.linear import blockwise, distances, gradient_rows, units, unknowns
from pwactl.search.scaling import Scaling
from pwactl.search.solvers.program import Affine, Program

_FALL, _RISE = 0.8, 4.0  # The most that V at a vertex changes in one step, over its value.
_REACH = 100.0  # The most that the free part of a sliding covector changes.
_PENALTY = 100.0  # The price of a broken constraint, beside a cost of order one.
_BAND = 1e-6  # How far above 1 the least V on the border may come to lie.


def _scaled(factors: Floats, matrix: sparse.csr_array) -> sparse.csr_array:
    """``matrix`` with each row times its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr), matrix.shape)


@dataclass(frozen=True, eq=False)
class Description:
    """One step from a normalised ``candidate``. With no ``cost``, it raises the rate.

    The variables are changes, each of order one: of V over its value, of the scaled inputs, of the
    bound b, of the scaled rate, and of the helpers that sliding and a remainder need.
    """

    system: Plant
    candidate: Candidate
    cost: Cost | None = None
    constraints: Sequence[Constraint] = ()
    hold_lyapunov: bool = False
    paper_bound: bool = False
    rate_slope: float = 0.0  # What the cost gains with the rate. If not 0, the rate may rise.

    def program(self) -> Program:
        """The step, ready for a back end."""
        size = self._selectors["slack"].shape[1]
        phi, cross = self._decrease(), self._cross_terms()
        rows = [*self._lyapunov_rows(), self._input_rows(), *self._helper_rows()]
        rows += self._user_rows()
        if self.rate_slope:
            spare = self._rates[:1] - (self.candidate.decay_rate or 0) / self._scaling.rate
            rows.append(Affine(-self._selectors["rate"], -spare.clip(min=0)))
        if not cross.shape[0]:
            rows, phi = [*rows, phi], Affine.stack([], size)
        linear, squares = self._objective()
        linear += _PENALTY * self._selectors["slack"].sum(axis=0)
        return Program(linear, squares, Affine.stack(rows, size).pruned(), phi, cross)

    def moved(self, point: Floats) -> Candidate:
        """The candidate after the change ``point``."""
        old, change = self.candidate, self._change @ point
        count = len(old.lyapunov)
        values = old.lyapunov + change[:count]
        inputs = old.control + change[count:-1].reshape(old.control.shape)
        return anchored(self.system, old.mesh, values, inputs).replace(level=old.level)

    @property
    def _rate_moves(self) -> bool:
        return self.cost is None or self.rate_slope != 0

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling.of(self.system)

    @cached_property
    def _rows(self) -> DecreaseRows:
        return DecreaseRows(self.system, self.candidate)

    @cached_property
    def _free(self) -> Mask:
        """The vertices whose V may change. Those that shape a given level set may not."""
        values, simplices = self.candidate.lyapunov, self.candidate.mesh.simplices
        free = (values > 0) & (not self.hold_lyapunov)
        if self.candidate.level is not None:
            free[simplices[values[simplices].max(axis=1) >= 1]] = False
            free[self.candidate.mesh.boundary_vertices] = False
        return free

    @cached_property
    def _wanted(self) -> tuple[Affine, Floats]:
        """The user's rows on the unknowns, with their margins, and their values now."""
        rows, margins = constraint_rows(self.constraints, self.system, self.candidate)
        now = rows(unknowns(self.system, self.candidate))
        return rows, np.where(now > 0, now + margins, np.minimum(now + margins, 0))

    @cached_property
    def _selectors(self) -> dict[str, sparse.csr_array]:
        """For each kind of change, the matrix that picks it out of the variables."""
        moving, rows = not self.hold_lyapunov, self._rows
        gradients = self.candidate.mesh.simplices[:, 1:].size * (rows.remainder is not None)
        free = {
            "lyapunov": self._free,
            "control": np.repeat(self.candidate.lyapunov > 0, self.system.n_inputs),
            "bound": np.array([moving and bool(self.cost or self.constraints)]),
            "rate": np.array([self._rate_moves]),
            "normal": np.full(rows.normal.shape[1], moving),
            "slope": np.full(gradients, moving),
            "slack": self._wanted[1] > 0,
        }
        counts = [int(mask.sum()) for mask in free.values()]
        return {
            name: sparse.csr_array(
                (np.ones(count), (np.flatnonzero(mask), end - count + np.arange(count))),
                (len(mask), sum(counts)),
            )
            for (name, mask), count, end in zip(
                free.items(), counts, np.cumsum(counts), strict=True
            )
        }

    @cached_property
    def _change(self) -> sparse.csr_array:
        """From the variables to the change of the unknowns, in the plant's units."""
        picks = [self._selectors[name] for name in ("lyapunov", "control", "bound")]
        return _scaled(units(self.system, self.candidate), sparse.vstack(picks, format="csr"))

    @cached_property
    def _row_changes(self) -> tuple[sparse.csr_array, ...]:
        """The change of each row's covector, input, V and rate."""
        rows, pick = self._rows, self._selectors
        values = _scaled(self.candidate.lyapunov, pick["lyapunov"])
        inputs = sparse.kron(rows.point, sparse.eye_array(self.system.n_inputs), format="csr")
        return (
            rows.tangent @ values + rows.normal @ pick["normal"],
            inputs @ pick["control"],
            rows.point @ values,
            pick["rate"][np.zeros(len(rows.values), int)],
        )

    @cached_property
    def _rates(self) -> Floats:
        """The scaled rate that each row is held to, or starts from."""
        now, claimed = self._rows.rates, self.candidate.decay_rate
        if self._rate_moves:
            return np.full(len(now), now.min())
        if claimed is None:  # Each shell of V keeps the least rate at or below it.
            order, shells = np.argsort(self._rows.values, kind="stable"), np.empty_like(now)
            shells[order] = np.minimum.accumulate(now[order])
            return shells
        rate = claimed / self._scaling.rate
        return now.clip(rate, rate + 1e-4 * abs(rate) + 1e-6)  # A margin, where there is room.

    def _decrease(self) -> Affine:
        """Each row without its bilinear terms, over V: the paper's phi."""
        rows = self._rows
        covector, inputs, values, rate = self._row_changes
        push = np.einsum("rn,rnm->rm", rows.covectors, rows.push)
        change = blockwise(rows.velocity[:, None]) @ covector + blockwise(push[:, None]) @ inputs
        if rows.remainder is not None:
            change += rows.remainder @ _scaled(self._slopes[1], self._selectors["slope"])
        change += _scaled(self._rates, values)
        return Affine(_scaled(1 / rows.values, change) + rate, self._rates - rows.rates)

    def _cross_terms(self) -> sparse.csr_array:
        """For each row, a vector w such that ``|w|^2 / 2`` bounds its bilinear terms over V."""
        rows, (covector, inputs, values, rate) = self._rows, self._row_changes
        count = len(rows.values)
        parts = []
        if self.paper_bound and not self.hold_lyapunov:
            for part in covector, blockwise(rows.push) @ inputs, values, rate:
                parts.append(_scaled(np.repeat(rows.values**-0.5, part.shape[0] // count), part))
        elif not self.hold_lyapunov:
            balance = self._balance()
            turn = blockwise(
                rows.push.transpose(0, 2, 1) * (balance / rows.values[:, None])[..., None]
            )
            parts.append((turn @ covector + _scaled(1 / balance.ravel(), inputs)) / np.sqrt(2))
            if self._rate_moves:
                likely = lqr(self.system)[2] / self._scaling.rate or 0.05
                pace = np.sqrt(max(likely, abs(self._rates[0])))
                parts.append((_scaled(pace / rows.values, values) + rate / pace) / np.sqrt(2))
        picks = np.split(
            np.arange(sum(part.shape[0] for part in parts)),
            np.cumsum([part.shape[0] for part in parts]),
        )
        order = np.hstack([pick.reshape(count, len(pick) // count) for pick in picks]).ravel()
        return sparse.vstack([rate[:0], *parts], format="csr")[order]

    def _balance(self) -> Floats:
        """The weight a in ``w v <= (a w + v / a)^2 / 4``, which likely changes make equal."""
        rows = self._rows
        reach = rows.point @ distances(self.system, self.candidate.mesh.vertices)
        steepness = np.linalg.norm(rows.covectors, axis=1) / rows.values + 1 / reach
        turn = np.linalg.norm(rows.push, axis=1) * steepness[:, None]
        return np.sqrt(np.minimum(1, 3 * reach)[:, None] / np.maximum(turn, 1e-6))

    def _lyapunov_rows(self) -> list[Affine]:
        """V stays positive and above ``b * distance``, and keeps its scale."""
        values, border = self.candidate.lyapunov, self.candidate.mesh.boundary_vertices
        lower, upper = np.full(len(values), -_FALL), np.full(len(values), _RISE)
        to_one = 1 / np.where(self._free, values, 1) - 1
        if self.candidate.level is not None:
            upper = np.minimum(upper, (to_one - _BAND).clip(min=0))
        elif self.cost is not None:
            lower[border] = np.maximum(lower, to_one)[border]
            upper[np.where(border, values, np.inf).argmin()] = _BAND
        change = self._selectors["lyapunov"]
        rows = [Affine(-change, lower), Affine(change, -upper)]
        if self._selectors["bound"].nnz:
            bound = unknowns(self.system, self.candidate)[-1]
            lengths = distances(self.system, self.candidate.mesh.vertices)
            part = np.divide(bound * lengths, values, out=np.zeros_like(values), where=values > 0)
            pick = self._selectors["bound"]
            rows.append(Affine(_scaled(part, pick[np.zeros(len(part), int)]) - change, part - 1))
            rows.append(Affine(-pick, -np.ones(1)))
        return rows

    def _input_rows(self) -> Affine:
        normals, room = self._scaling.input_limits(self.system)
        each = sparse.kron(sparse.eye_array(len(self._free)), sparse.csr_array(normals), "csr")
        now = self._scaling.scale_inputs(self.candidate.control) @ normals.T - room
        return Affine(each @ self._selectors["control"], now.ravel())

    @cached_property
    def _slopes(self) -> tuple[sparse.csr_array, Floats]:
        """From V to its scaled gradients, and the length of each, once for each component."""
        mesh = self.candidate.mesh
        matrix = _scaled(np.tile(self._scaling.state, len(mesh.simplices)), gradient_rows(mesh))
        lengths = np.linalg.norm(
            (matrix @ self.candidate.lyapunov).reshape(-1, mesh.dimension), axis=1
        )
        return matrix, np.repeat(lengths + 1e-9, mesh.dimension)

    def _helper_rows(self) -> list[Affine]:
        """Bounds on the sliding covectors, and Theorem 1's ``|grad V| <= l`` for a remainder."""
        normal, slope = self._selectors["normal"], self._selectors["slope"]
        rows = [Affine(sign * normal, np.full(normal.shape[0], -_REACH)) for sign in (1, -1)]
        if slope.nnz:
            matrix, lengths = self._slopes
            now = matrix @ self.candidate.lyapunov / lengths
            change = _scaled(1 / lengths, matrix @ self._change[: len(self._free)])
            rows += [Affine(sign * change - slope, sign * now - np.abs(now)) for sign in (1, -1)]
            rows.append(Affine(slope, np.full(len(now), -_REACH)))
        return rows

    def _user_rows(self) -> list[Affine]:
        """A row that is met stays met. One that is broken gets a slack, at a price."""
        (rows, now), slack = self._wanted, self._selectors["slack"]
        return [Affine(rows.matrix @ self._change - slack, now), Affine(-slack, 0 * now)]

    def _objective(self) -> tuple[Floats, Affine]:
        """The cost's linear part and its squares, scaled to order one."""
        if self.cost is None:
            rate = self._selectors["rate"]
            return -rate.sum(axis=0), Affine.stack([], rate.shape[1])
        linear, squares = cost_terms(self.cost, self.system, self.candidate)
        slope = (linear.matrix @ self._change).sum(axis=0)
        slope += self.rate_slope * self._scaling.rate * self._selectors["rate"].sum(axis=0)
        matrix = squares.matrix @ self._change
        now = squares(unknowns(self.system, self.candidate))
        size = (np.abs(slope).sum() + np.sum(matrix.data**2) + now @ now) or 1.0
        return slope / size, Affine(matrix / np.sqrt(size), now / np.sqrt(size))
