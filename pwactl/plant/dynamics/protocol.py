"""What the rest of pwactl may ask of a plant's dynamics.

A *cell* is a simplex in the space of states and inputs, with one mode. At each corner j of a cell
the plant gives K *generators* f_jk and a *radius* R_j, and promises this: at the point with the
barycentric weights w, every velocity of that mode lies in

    conv over k of (sum_j w_j f_jk)  +  [-1, 1] * (sum_j w_j R_j),     component by component.

An affine mode has one generator and no radius. A choice between models, such as the corners of a
range of parameters, adds generators. So does an input that may be anywhere in a *band*, between two
functions that are linear on the cell: one for each corner of the band. Curvature and rounding add
radius. The mix of the generators that gives a velocity is one whose corners of the band mix to the
input, so the promise holds for f less any affine function of x and u as well.

The loop's input error is covered here, and callers never see it. It moves the ends of a band
outward, and makes a band of its own where none is given.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, Mask

Arithmetic = Any
"""A class whose ``of`` turns doubles into its numbers: ``Doubles``, or one of the verifier's."""
Numbers = Any
"""An array in some arithmetic. It has ``+``, ``*``, ``@``, ``abs`` and indexing."""


class Doubles:
    """Plain floating point, which is fast and proves nothing."""

    @staticmethod
    def of(doubles: ArrayLike) -> Floats:
        return np.asarray(doubles, float)


def box_corners(is_wide: Mask) -> Mask:
    """(corners, axes): which axes are at their upper ends. One that is not wide never is."""
    return np.array(list(product(*([False, True] if wide else [False] for wide in is_wide))), bool)


class Dynamics(ABC):
    """The right side of ``x' = f(x, u)``, for each mode.

    Attributes:
        is_affine: Whether each mode is affine in x and u. Then a generator's Jacobians are the
            same all over its mode. A cell has a radius only for the rounding of expressions, which
            ``Doubles`` leaves out, or where those are curved in a parameter.
    """

    is_affine: bool

    @abstractmethod
    def velocity(self, x: Floats, u: Floats, modes: Indices) -> Floats:
        """The nominal f, (..., n), at ``x`` (..., n) and ``u`` (..., m) under ``modes`` (...)."""

    @abstractmethod
    def jacobians(self, x: Floats, u: Floats, modes: Indices) -> tuple[Floats, Floats]:
        """Its derivatives: A, (..., n, n), by x, and B, (..., n, m), by u."""

    @property
    def members(self) -> Floats:
        """(M, q): the extreme plants. Any convex combination of these rows is a possible plant.

        A row has the value of each parameter with a range, in the order of ``Plant.ranges``, and
        then any weights of the modes' models. An exact plant has one row.
        """
        return np.zeros((1, 0))

    def velocity_of(self, members: Floats, x: Floats, u: Floats, modes: Indices) -> Floats:
        """As ``velocity``, for the plants ``members`` (..., q). No input error is added."""
        return self.velocity(x, u, modes)

    def jacobians_of(
        self, members: Floats, x: Floats, u: Floats, modes: Indices
    ) -> tuple[Floats, Floats]:
        """The derivatives of ``velocity_of`` by x and by u."""
        return self.jacobians(x, u, modes)

    @abstractmethod
    def over(
        self, x: Floats, u: Floats, cells: Indices, modes: Indices, upper: Floats | None = None
    ) -> VelocitySets:
        """The velocity sets of C ``cells`` (C, n + 1), which index ``x`` (N, n) and ``u`` (N, m).

        ``modes`` (C,) has the mode of each. If ``upper`` (N, m) is given, each input is anywhere
        between ``u`` and that, which must be no less than ``u``.
        """


class VelocitySets(ABC):
    """The generators and the radius at the corners of a batch of cells.

    The methods take ``rows`` (...), which picks cells, and ``corners`` (..., c), which picks some
    corners of each. A face between modes is a few corners of each of the cells around it.
    """

    def __init__(
        self, x: Floats, u: Floats, cells: Indices, modes: Indices, upper: Floats | None = None
    ) -> None:
        self.x, self.u, self.cells, self.modes, self.upper = x, u, cells, modes, upper
        # (B, m): at each corner of the band, which inputs are at their upper ends.
        self.band_corners = box_corners(np.full(u.shape[1], upper is not None))

    @abstractmethod
    def generators(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        """f, (..., K, c, n), in the arithmetic ``number``."""

    def radius(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        """R, (..., 1, c, n), or None if it is zero. Ask only for cells that are ``bounded``."""
        return None

    @abstractmethod
    def jacobians(self) -> tuple[Floats, Floats]:
        """The derivatives of all generators, in doubles: (C, K, c, n, n) and (C, K, c, n, m)."""

    def steepness(self, blur: Floats) -> Floats:
        """(C, n, n): bounds on ``|df/dx|`` within ``blur`` (C, n) of each cell, or infinity."""
        return np.full((*blur.shape, blur.shape[1]), np.inf)

    @property
    def count(self) -> int:
        """K, the number of generators at a corner: all the models for each corner of the band."""
        return len(self.band_corners)

    @property
    def at_upper(self) -> Mask:
        """(K, m): for each generator, the inputs that follow ``upper``. The others follow ``u``."""
        return self.band_corners.repeat(self.count // len(self.band_corners), axis=0)

    @property
    def bounded(self) -> Mask:
        """(C,): the cells whose radius is finite. On the others the plant may not be smooth."""
        return np.ones(len(self.cells), bool)

    def _ends(self, input_error: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest input that the plant receives, (N, m), rounded outward."""
        lower, upper = self.u, self.u if self.upper is None else self.upper
        if (errs := input_error > 0).any():
            lower = np.where(errs, np.nextafter(lower - input_error, -np.inf), lower)
            upper = np.where(errs, np.nextafter(upper + input_error, np.inf), upper)
        return lower, upper

    def _points(self, input_error: Floats) -> Floats:
        """(N, B, n + m): the state and the input at each node, for each corner of those ends."""
        lower, upper = self._ends(input_error)
        corners = box_corners(input_error > 0) if self.upper is None else self.band_corners
        inputs = np.where(corners, upper[:, None], lower[:, None])
        return np.concatenate([self.x[:, None].repeat(inputs.shape[1], axis=1), inputs], axis=2)

    def _at_corners(
        self, number: Arithmetic, radii: Floats, rows: Any, corners: Indices | None
    ) -> Numbers:
        """``radii`` (C, n + 1, n) of all cells, in the form that ``radius`` returns."""
        picked = radii[rows] if corners is None else radii[rows[..., None], corners]
        return number.of(picked[..., None, :, :])

    def _nodes(self, rows: Any, corners: Indices | None) -> Indices:
        """(..., c): the indices into ``x`` and ``u`` of these corners."""
        return self.cells[rows] if corners is None else self.cells[rows[..., None], corners]
