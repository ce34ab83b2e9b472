"""The witnesses that the kernel asks for. It checks each, so a slip here can only lose a proof."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats
from pwactl.proof.kernel.claim import HalfSpaces
from pwactl.proof.kernel.decrease import Inequality
from pwactl.proof.kernel.topology import Faces
from pwactl.proof.propose.covectors import CovectorSearch, exact_covectors
from pwactl.proof.propose.pivoting import maximise, whole_multiples


class Search:
    """Answers the kernel's ``Witnesses`` protocol with the simplex method, and with no solver."""

    def covectors(self, inequality: Inequality, faces: Faces, exact: bool) -> np.ndarray:
        if exact:
            return exact_covectors(inequality, faces)
        return CovectorSearch(inequality, faces).best(inequality.design.level).as_witness()

    @np.errstate(all="ignore")
    def mixes(self, tables: np.ndarray) -> np.ndarray:
        """The row player's best mix in each matrix game, unless one row is negative by itself.

        Once a constant makes a table T positive, that is the most ``sum(mix)`` with
        ``mix @ T <= 1``.
        """
        mixes = np.zeros(tables.shape[:2], tables.dtype)
        is_negative = np.all(tables < 0, axis=2)
        mixes[np.arange(len(tables)), is_negative.argmax(axis=1)] = 1
        hard = np.flatnonzero(~is_negative.any(axis=1))
        if not len(hard):
            return mixes
        games, gain, limits = tables[hard], *(np.ones(k, tables.dtype) for k in tables.shape[1:])
        if tables.dtype == object:
            positive = games + np.abs(games).max() + 1
            mixes[hard] = whole_multiples(maximise(gain, positive.mT, limits)[2])
            return mixes
        row_sizes = np.abs(games).max(axis=2, keepdims=True, initial=1e-300)
        games = games / row_sizes
        games = np.nan_to_num(games / np.abs(games).max(axis=1, keepdims=True, initial=1e-300))
        mixes[hard] = maximise(gain, games.mT + 2, limits)[2] / row_sizes[..., 0]
        return mixes

    @np.errstate(all="ignore")
    def inner_point(self, region: HalfSpaces, lower: Floats, upper: Floats) -> Floats:
        """The centre of the largest box, shaped as the given one, that fits in ``region``.

        In coordinates z where the given box is the unit cube, with each side ``a . z <= b`` scaled
        to ``sum |a| = 1``, that is the most t with ``a . z + t <= b``. The unknown is t + 3, so
        that 0 is a start.
        """
        normals, widths, n = region[0], upper - lower, len(lower)
        sizes = (np.abs(normals) @ widths).clip(1e-300)
        room = np.nan_to_num((region[1] - normals @ lower) / sizes).clip(-2, 2)
        sides = np.c_[np.nan_to_num(normals * widths / sizes[:, None]), np.ones(len(room))]
        rows, limits = np.vstack([sides, np.eye(n, n + 1)]), np.r_[room + 3, np.ones(n)]
        best = maximise(np.eye(n + 1)[n], rows[None], limits)[2][0]
        return np.asarray(lower + np.nan_to_num(best[:n] * widths))

    @np.errstate(all="ignore")
    def outward(self, rings: tuple[Floats, ...], slack: Floats) -> list[Floats]:
        """Each corner moves along the mean of its two sides' normals, away from the polygon."""
        moves = []
        for index, ring in enumerate(rings):
            corners = (ring - ring[0]) / slack
            sides = np.roll(corners, -1, axis=0) - corners
            to_the_right = sides[:, ::-1] * [1, -1] / np.hypot(*sides.T)[:, None]
            directions = to_the_right + np.roll(to_the_right, 1, axis=0)
            directions /= np.abs(directions).max(axis=1, keepdims=True)
            # An outline that runs anticlockwise has the outside to its right. A hole is opposite.
            area = (corners * sides[:, ::-1] * [1, -1]).sum()
            moves.append(np.nan_to_num(directions * np.sign(-area if index else area) * slack))
        return moves
