"""The witnesses that the kernel asks for. It checks each, so a slip here can only lose a proof."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Indices
from pwactl.proof.kernel.decrease import Inequality
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.topology import Faces
from pwactl.proof.propose.covectors import CovectorSearch, exact_covectors
from pwactl.proof.propose.moves import moves_onto_surfaces, needs_moves
from pwactl.proof.propose.pivoting import maximise, whole_multiples


class Search:
    """Answers the kernel's ``Witnesses`` protocol with the simplex method, and with no solver."""

    def covectors(self, inequality: Inequality, faces: Faces, exact: bool) -> np.ndarray:
        if exact:
            return exact_covectors(inequality, faces)
        return CovectorSearch(inequality, faces).best(inequality.design.level).as_witness()

    def moves(self, design: Design) -> tuple[Indices, np.ndarray]:
        if needs_moves(design):
            return moves_onto_surfaces(design)
        return np.empty(0, np.intp), np.empty((0, design.x.shape[1]), object)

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
