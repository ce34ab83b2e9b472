"""What a user asks the search to minimise, once V decreases."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.parts.fit import require_kind
from pwactl.search.parts.linear import LinearMap, normalised, unknowns
from pwactl.search.scaling import Scaling
from pwactl.search.solvers.program import Affine


@dataclass(frozen=True, eq=False)
class _Term:
    """``weight`` times the sum of ``rows + offset``, or of their squares.

    A term that ``stands_for_region`` is the convex step's stand-in for the volume outside the
    region. A moving mesh has the volume itself, and uses only the term's weight.
    """

    rows: LinearMap
    offset: Floats
    squared: bool
    weight: float = 1.0
    stands_for_region: bool = False


class Quadratic:
    """A convex function of V, U and the bound b, which names no solver.

    The constructor gives a linear one, and ``squares`` a sum of squares. Add them with ``+``, and
    weigh them with ``*``. V is normalised so that the region is ``V < 1``, and b is a number with
    ``b * |x| <= V``, where ``|x|`` is the distance from the set point in half-extents.

    Args:
        lyapunov: The coefficient of V at each vertex, (N,).
        control: The coefficient of each input at each vertex, (N, m).
        bound: The coefficient of b.
        constant: A number to add. It shows only in the history.
    """

    def __init__(
        self,
        *,
        lyapunov: ArrayLike | None = None,
        control: ArrayLike | None = None,
        bound: float | None = None,
        constant: float = 0.0,
    ) -> None:
        given = {"lyapunov": lyapunov, "control": control, "bound": bound}
        rows = LinearMap(
            *(
                None if one is None else finite_array(one, name).ravel()
                for name, one in given.items()
            )
        )
        if rows.count != 1:
            raise InputError("Quadratic: give lyapunov, control, or one number for bound")
        self._terms: tuple[_Term, ...] = (_Term(rows, rows.per_row(constant, "constant"), False),)

    @classmethod
    def squares(
        cls,
        *,
        lyapunov: Any = None,
        control: Any = None,
        bound: ArrayLike | None = None,
        target: ArrayLike = 0.0,
    ) -> Quadratic:
        """The sum of the squares of ``lyapunov @ V + control @ U.ravel() + bound * b - target``.

        Args:
            lyapunov: A dense or sparse matrix, (k, N).
            control: A dense or sparse matrix, (k, N * m).
            bound: The coefficient of b in each row, (k,).
            target: One number, or one for each row.
        """
        rows = LinearMap(lyapunov, control, bound)
        return cls._of((_Term(rows, -rows.per_row(target, "target"), True),))

    @classmethod
    def _of(cls, terms: tuple[_Term, ...]) -> Quadratic:
        quadratic = object.__new__(cls)
        quadratic._terms = terms
        return quadratic

    def __add__(self, other: Quadratic) -> Quadratic:
        if not isinstance(other, Quadratic):
            return NotImplemented
        return self._of(self._terms + other._terms)

    def __mul__(self, weight: float) -> Quadratic:
        weight = _checked_weight(weight)
        terms = (replace(term, weight=term.weight * weight) for term in self._terms)
        return self._of(tuple(terms) if weight else ())

    __rmul__ = __mul__

    def __repr__(self) -> str:
        squares = sum(term.rows.count for term in self._terms if term.squared)
        names = sorted({name for term in self._terms for name in term.rows.blocks})
        return f"<Quadratic in {', '.join(names)}, with {squares:,} squares>"


class Cost(ABC):
    """What to minimise once the decay rate is held. Subclass it and write ``quadratic``.

    Costs add, and multiply by weights: ``RegionSize() + 0.1 * ControlEffort()``. The default method
    gives up region for a cost only if that holds a ``RegionSize``, which says what the region is
    worth. Any other cost is lowered on the largest region. A cost with the weight 0 is left out.
    """

    @abstractmethod
    def quadratic(self, system: Plant, candidate: Candidate) -> Quadratic:
        """The cost of the next design, on the mesh of the current one.

        Args:
            system: The plant.
            candidate: The current design, with V scaled so that the region is ``V < 1``.
        """

    def __add__(self, other: Cost) -> Cost:
        return _weighted((1.0, self), (1.0, other)) if isinstance(other, Cost) else NotImplemented

    def __mul__(self, weight: float) -> Cost:
        return _weighted((_checked_weight(weight), self))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


@dataclass(frozen=True)
class _Sum(Cost):
    terms: tuple[tuple[float, Cost], ...]

    def quadratic(self, system: Plant, candidate: Candidate) -> Quadratic:
        terms = (weight * _ask(cost, system, candidate) for weight, cost in self.terms)
        return sum(terms, Quadratic._of(()))

    def __repr__(self) -> str:
        terms = (f"{w:g} * ({cost!r})" if w != 1 else repr(cost) for w, cost in self.terms)
        return " + ".join(terms) or "0"


def _weighted(*terms: tuple[float, Cost]) -> Cost:
    """The sum of these (weight, cost), without those that count for nothing."""
    kept = tuple((weight, cost) for weight, cost in terms if weight and summands(cost))
    return kept[0][1] if [weight for weight, _ in kept] == [1] else _Sum(kept)


def _checked_weight(value: Any) -> float:
    weight = finite_array(value, "weight")
    if weight.ndim or weight < 0:
        raise InputError(f"weight: expected one number from 0, got {value!r:.60}")
    return float(weight)


def summands(cost: Cost) -> list[Cost]:
    """The costs that were added up to give ``cost``, without their factors."""
    if not isinstance(cost, _Sum):
        return [cost]
    return [one for _, term in cost.terms for one in summands(term)]


def without(cost: Cost | None, kind: type[Cost]) -> Cost | None:
    """``cost`` without its summands of this ``kind``. None if nothing is left."""
    if not isinstance(cost, _Sum):
        return None if isinstance(cost, kind) else cost
    terms = [(weight, rest) for weight, term in cost.terms if (rest := without(term, kind))]
    return _weighted(*terms) if terms else None


def vertex_weights(mesh: Triangulation) -> Floats:
    """Each vertex's part of the mesh's volume. They sum to 1."""
    corners = np.repeat(mesh.volumes, mesh.dimension + 1)
    return np.bincount(mesh.simplices.ravel(), corners, len(mesh.vertices)) / corners.sum()


class ControlEffort(Cost):
    """The mean square, over the mesh, of the input's distance from the set point's input.

    Each input is measured in halves of its range.
    """

    def quadratic(self, system: Plant, candidate: Candidate) -> Quadratic:
        """The effort for ``system`` on the mesh of ``candidate``."""
        if not system.n_inputs:
            raise InputError("cost: ControlEffort needs a plant with an input")
        weights = np.sqrt(vertex_weights(candidate.mesh))[:, None] / Scaling.of(system).input
        return Quadratic.squares(
            control=sparse.diags_array(weights.ravel()), target=weights * system.set_input
        )


class LyapunovBound(Cost):
    """Minus the bound b in ``b * |x| <= V``. A larger b tightens the bound on the state's decay."""

    def quadratic(self, system: Plant, candidate: Candidate) -> Quadratic:
        """Minus b, for any ``system`` and ``candidate``."""
        return Quadratic(bound=-1.0)


class RegionSize(Cost):
    """A reward for a large region.

    While the region grows it is minus the log of the volume, so ``RegionSize() + cost`` gives up 1%
    of the region to lower ``cost`` by 0.01. In a convex step, whose mesh stays put, it is a smooth
    count of the mesh outside the region: the mean of ``V / (0.3 + V)``.
    """

    def quadratic(self, system: Plant, candidate: Candidate) -> Quadratic:
        """The count's tangent at ``candidate``, which lies above it, for any ``system``."""
        knee, values, weights = 0.3, candidate.lyapunov, vertex_weights(candidate.mesh)
        slopes = weights * knee / (knee + values) ** 2
        count = weights @ (values / (knee + values))
        (tangent,) = Quadratic(lyapunov=slopes, constant=float(count - slopes @ values))._terms
        return Quadratic._of((replace(tangent, stands_for_region=True),))


class LeastChange(Cost):
    """How far the inputs move, or V if there are none. It stands in when only constraints count."""

    def quadratic(self, system: Plant, candidate: Candidate) -> Quadratic:
        """The squared distance from ``candidate``, in the scaled inputs of ``system``."""
        values = candidate.lyapunov
        if not system.n_inputs:
            return Quadratic.squares(lyapunov=sparse.eye_array(len(values)), target=values)
        weights = np.tile(1 / Scaling.of(system).input, len(values))
        target = weights * candidate.control.ravel()
        return Quadratic.squares(control=sparse.diags_array(weights), target=target)


def _ask(cost: Cost, system: Plant, candidate: Candidate) -> Quadratic:
    quadratic = cost.quadratic(system, candidate)
    require_kind(quadratic, Quadratic, f"{type(cost).__name__}.quadratic")
    return quadratic


def cost_terms(cost: Cost, system: Plant, candidate: Candidate) -> tuple[Affine, Affine]:
    """The rows to add, and those to square and add, on the unknowns of a normalised candidate."""
    return _stacked(_ask(cost, system, candidate)._terms, candidate)


def cost_value(cost: Cost, system: Plant, candidate: Candidate) -> float:
    """What ``candidate`` costs. For a safety filter, the mean for the two ends of its interval."""
    ends = normalised(candidate).extremes
    return fmean(_value(cost_terms(cost, system, one), unknowns(system, one)) for one in ends)


def terms_against_region(
    cost: Cost, system: Plant, candidate: Candidate
) -> tuple[Affine, Affine] | None:
    """For ``cost = w * RegionSize() + rest``, the ``cost_terms`` of ``rest / w``, if w > 0."""
    terms = _ask(cost, system, candidate)._terms
    if not (worth := sum(term.weight for term in terms if term.stands_for_region)):
        return None
    rest = (term for term in terms if not term.stands_for_region)
    return _stacked([replace(term, weight=term.weight / worth) for term in rest], candidate)


def cost_against_region(cost: Cost, system: Plant, candidate: Candidate) -> float | None:
    """The value of ``terms_against_region``: what ``candidate`` costs, in log volume."""
    values = []
    for one in normalised(candidate).extremes:
        if (terms := terms_against_region(cost, system, one)) is None:
            return None
        values.append(_value(terms, unknowns(system, one)))
    return fmean(values)


def _stacked(terms: Sequence[_Term], candidate: Candidate) -> tuple[Affine, Affine]:
    parts: dict[bool, list[Affine]] = {False: [], True: []}
    for term in terms:
        factor = np.sqrt(term.weight) if term.squared else term.weight
        parts[term.squared].append(
            Affine(factor * term.rows.matrix(candidate), factor * term.offset)
        )
    size = candidate.lyapunov.size + candidate.control.size + 1
    return Affine.stack(parts[False], size), Affine.stack(parts[True], size)


def _value(terms: tuple[Affine, Affine], point: Floats) -> float:
    linear, squares = terms
    return float(linear(point).sum() + np.sum(squares(point) ** 2))


def cost_moves_lyapunov(cost: Cost, system: Plant, candidate: Candidate) -> bool:
    """Whether ``cost`` depends on V."""
    terms = _ask(cost, system, normalised(candidate))._terms
    return any(term.rows.moves_lyapunov for term in terms)
