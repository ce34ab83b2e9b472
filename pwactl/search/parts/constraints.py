"""Linear conditions that the user puts on a design."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import brentq

from pwactl._arrays import Floats, finite_array, positive_number
from pwactl.errors import InputError
from pwactl.geometry.sublevel import clip, fractions_below
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.parts.fit import require_kind
from pwactl.search.parts.linear import (
    LinearMap,
    blockwise,
    gradient_rows,
    normalised,
    units,
    unknowns,
    vertex_rows,
)
from pwactl.search.solvers.program import Affine

MARGIN = 1e-5  # A step aims this far inside a row, so that the solver's error leaves it met.
EQUALITY = 1e-8  # Two bounds closer than the margin are met to within this.


class LinearRows:
    """The conditions ``lower <= lyapunov @ V + control @ U.ravel() + bound * b <= upper``.

    V and the bound b are as in ``Quadratic``. Leave out what the rows do not need.

    Args:
        lyapunov: A dense or sparse matrix, (k, N).
        control: A dense or sparse matrix, (k, N * m).
        bound: The coefficient of b in each row, (k,).
        lower: One number, or one for each row.
        upper: One number, or one for each row.
    """

    def __init__(
        self,
        *,
        lyapunov: Any = None,
        control: Any = None,
        bound: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        self._rows = rows = LinearMap(lyapunov, control, bound)
        if not rows.blocks or (lower is None and upper is None):
            raise InputError("LinearRows: give lyapunov, control or bound, and lower or upper")
        unlimited = np.full(rows.count, np.inf)
        self._lower = -unlimited if lower is None else rows.per_row(lower, "lower")
        self._upper = unlimited if upper is None else rows.per_row(upper, "upper")
        if (self._lower > self._upper).any():
            raise InputError("lower: lies above upper")

    def __repr__(self) -> str:
        return f"<LinearRows: {self._rows.count:,} in {', '.join(self._rows.blocks)}>"


class Constraint(ABC):
    """A condition that the certificate must meet. Subclass it and write ``rows``."""

    @abstractmethod
    def rows(self, system: Plant, candidate: Candidate) -> LinearRows:
        """The condition on the next design, on the mesh of the current one.

        A design meets the constraint if it meets the rows that are made for it. A safety filter
        must meet it twice, with each end of its interval as the control.

        Args:
            system: The plant.
            candidate: The current design, with V scaled so that the region is ``V < 1``.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class GainBound(Constraint):
    """A bound on the controller's gain in every simplex, in the plant's units.

    Args:
        limit: One number bounds the certificate's ``max_gain``, through the root of the sum of the
            squares of all ``du_i / dx_j``. One for each state, or an (m, n) matrix, bounds each
            ``|du_i / dx_j|``.
    """

    def __init__(self, limit: ArrayLike) -> None:
        self.limit = finite_array(limit, "limit")
        if (self.limit < 0).any():
            raise InputError("limit: a bound on the gain cannot be negative")

    def rows(self, system: Plant, candidate: Candidate) -> LinearRows:
        """One row for each input and state of ``system``, in each simplex of ``candidate``."""
        m, n, count = system.n_inputs, system.n_states, len(candidate.mesh.simplices)
        if not m:
            raise InputError("constraints: GainBound needs a plant with an input")
        if self.limit.shape not in {(), (n,), (m, n)}:
            raise InputError(f"limit: expected one number, {n} or {m} by {n}: {self.limit.shape}")
        limits = np.tile(np.broadcast_to(self.limit, (m, n)).T, (count, 1))
        # From U.ravel() to du_i / dx_j, ordered by simplex, then j, then i.
        gains = sparse.kron(gradient_rows(candidate.mesh), sparse.eye_array(m), format="csr")
        if self.limit.ndim == 0 and self.limit > 0 and m * n > 1:  # A box stands for the ball.
            now = (gains @ candidate.control.ravel()).reshape(count, m * n)
            axes, sides = _box_in_ball(now / self.limit)
            gains, limits = blockwise(axes) @ gains, self.limit * sides
        return LinearRows(control=gains, lower=-limits, upper=limits)

    def __repr__(self) -> str:
        return f"GainBound({self.limit.tolist()})"


def _box_in_ball(points: Floats) -> tuple[Floats, Floats]:
    """For each point, the axes and half-sides of a box in the unit ball that reaches toward it.

    The box holds the point if the ball does. Its first axis is along the point, and its corners lie
    on the sphere: ``along^2 + (size - 1) across^2 = 1``.
    """
    size, lengths = points.shape[1], np.linalg.norm(points, axis=1)
    # Reach 0.3 past the point, so that a step can raise the gain, and at least as far as a cube
    # does. Stop short of the sphere, so that the box keeps some width.
    farthest = np.where(lengths < 1, np.maximum(0.99, (1 + lengths) / 2), 0.99)
    along = np.clip(lengths + 0.3, size**-0.5, farthest)
    across = np.sqrt((1 - along**2) / (size - 1))
    axes = np.linalg.qr(points[:, :, None], mode="complete").Q.transpose(0, 2, 1)
    return axes, np.column_stack([along, *[across] * (size - 1)])


@dataclass(frozen=True)
class RegionFloor(Constraint):
    """A floor on the region's volume.

    Args:
        share: The least part of the domain that the region covers, between 0 and 1.
    """

    share: float

    def __post_init__(self) -> None:
        if positive_number(self.share, "share") >= 1:
            raise InputError(f"share: expected a number between 0 and 1, got {self.share!r}")

    def rows(self, system: Plant, candidate: Candidate) -> LinearRows:
        """V <= 1 on the sublevel set of ``candidate`` with that share of ``system``."""
        mesh, values = candidate.mesh, candidate.lyapunov
        corners, top = values[mesh.simplices], 2 * values.max()

        def surplus(level: float) -> float:
            volume = float(mesh.volumes @ fractions_below(corners, level))
            return volume / system.domain.volume - self.share

        if surplus(top) < 0:  # The whole mesh is too small: a row that nothing meets.
            return LinearRows(bound=1.0, upper=-1.0)
        level = brentq(surplus, 0, top, xtol=1e-14)
        return LinearRows(lyapunov=clip(mesh, values, level)[1], upper=1.0)


@dataclass(frozen=True, eq=False)
class MustContain(Constraint):
    """The region holds the states ``points``."""

    points: Floats

    def rows(self, system: Plant, candidate: Candidate) -> LinearRows:
        """V is below 1 at each point. No V meets the row of a point that is off the mesh."""
        mesh = candidate.mesh
        simplex, weights = mesh.locate(self.points)
        values = vertex_rows(np.nan_to_num(weights), mesh.simplices[simplex], len(mesh.vertices))
        return LinearRows(lyapunov=values, upper=np.where(simplex < 0, -1.0, 1 - MARGIN))


def _ask(constraint: Constraint, system: Plant, candidate: Candidate) -> LinearRows:
    rows = constraint.rows(system, candidate)
    require_kind(rows, LinearRows, f"{type(constraint).__name__}.rows")
    return rows


def constraint_rows(
    constraints: Sequence[Constraint], system: Plant, candidate: Candidate
) -> tuple[Affine, Floats]:
    """Rows of order one, on the unknowns of a normalised candidate, that must not be above 0.

    They are ``(M z - upper) / size`` and ``(lower - M z) / size``. A row's size is its change under
    a large change of its unknowns, or its width if that is less. Also gives each row's margin.
    """
    sizes, parts, margins = units(system, candidate), [], [np.zeros(0)]
    for rows in (_ask(constraint, system, candidate) for constraint in constraints):
        matrix = rows._rows.matrix(candidate)
        width, size = rows._upper - rows._lower, abs(matrix) @ sizes
        size = np.where(size > 0, size, 1.0)
        is_equality = width <= EQUALITY * size
        size = np.where(is_equality, size, np.minimum(size, width))
        for sign, limit in (1, rows._upper), (-1, rows._lower):
            kept = np.flatnonzero(np.isfinite(limit))
            scaled = sparse.diags_array(sign / size[kept]) @ matrix[kept]
            parts.append(Affine(scaled, -sign * limit[kept] / size[kept]))
            margins.append(np.where(is_equality[kept], 0.0, MARGIN))
    return Affine.stack(parts, len(sizes)), np.concatenate(margins)


def shortfall(constraints: Sequence[Constraint], system: Plant, candidate: Candidate) -> float:
    """By how much ``candidate`` breaks ``constraints``, in all. It is 0 if they are met."""
    if not constraints:
        return 0.0
    total = 0.0
    for one in normalised(candidate).extremes:
        rows, margins = constraint_rows(constraints, system, one)
        excess = rows(unknowns(system, one)) - np.where(margins > 0, 0.0, EQUALITY)
        total += float(excess.clip(min=0).sum())
    return total


def constraint_moves_lyapunov(constraint: Constraint, system: Plant, candidate: Candidate) -> bool:
    """Whether ``constraint`` depends on V."""
    return _ask(constraint, system, normalised(candidate))._rows.moves_lyapunov
