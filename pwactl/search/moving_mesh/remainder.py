"""A stand-in for a nonlinear plant's remainder that is cheap and has derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.search.moving_mesh.model import NUDGE, Model

MARGIN = 1.15  # against the change in the plant's second derivatives as vertices move
ROUNDING = 0.03  # |g| is rounded off where a component is less than this share of the gradient
CEILING = 1e3  # stands for a remainder that is infinite


@dataclass(frozen=True, eq=False)
class Remainder:
    """``R[j, c] = sum over a of curvature[c, a] (z[j, a] - base[a])^2`` on each simplex.

    z is (x, u). The base is the middle of the simplex's box, or the set point in the fan.
    """

    curvature: Floats
    in_fan: Mask

    @classmethod
    def fitted(cls, model: Model, table: Floats, nodes: Indices) -> Remainder | None:
        """One that covers the plant's own on these simplices, or None if that is zero."""
        z = table[nodes, 1:]
        true = model.remainder(z[..., : model.n], z[..., model.n :])
        if true is None:
            return None
        widths = np.ptp(z, axis=1)
        widths += 0.05 * widths[:, : model.n].max(axis=1, keepdims=True)
        second = _second_derivatives(model, table[:, 1:])[nodes].max(axis=1)
        shares = np.einsum("scab,sb->sca", second, widths) / widths[:, None] + 1e-12
        rough = cls(shares, (nodes == 0).any(axis=1))
        guess = rough.at(z)
        factors = (np.fmin(true, CEILING) / (guess + 0.02 * guess.max(1, keepdims=True))).max(
            axis=1
        )
        return cls(shares * factors[..., None] * MARGIN, rough.in_fan)

    def copies(self, rows: Indices, nodes: Indices) -> Remainder:
        """The curvature of the simplices in ``rows``, for simplices on ``nodes``."""
        return Remainder(self.curvature[rows], (nodes == 0).any(axis=1))

    def at(self, z: Floats) -> Floats:
        """(S, j, c)."""
        return self._offsets(z) ** 2 @ self.curvature.mT

    def slopes(self, sizes: Floats, z: Floats) -> Floats:
        """(S, j, k, a): the derivative of ``sizes . R[j]`` by ``z[k, a]``."""
        own = 2 * self._offsets(z) * (sizes[:, None] @ self.curvature)
        corners = np.arange(z.shape[1])[:, None]
        ends = (corners == z.argmin(axis=1)[:, None]) / 2 + (
            corners == z.argmax(axis=1)[:, None]
        ) / 2
        ends[self.in_fan] = 0
        return own[:, :, None] * (np.eye(z.shape[1])[..., None] - ends[:, None])

    def _offsets(self, z: Floats) -> Floats:
        middle = (z.min(axis=1) + z.max(axis=1)) / 2
        return z - np.where(self.in_fan[:, None], 0, middle)[:, None]


def sizes_of(gradient: Floats) -> tuple[Floats, Floats]:
    """A smooth bound on each component's size, (S, c), and its derivatives, (S, c, a)."""
    weights = np.eye(gradient.shape[1]) + ROUNDING**2
    sizes = np.sqrt(gradient**2 @ weights) + 1e-100
    return sizes, weights * gradient[:, None] / sizes[..., None]


def _second_derivatives(model: Model, z: Floats) -> Floats:
    """(N, c, a, b): their sizes at the points z, by finite differences."""
    near = z[:, None] + NUDGE * np.eye(z.shape[1] + 1, z.shape[1], -1)
    parts = model.jacobians(near[..., : model.n], near[..., model.n :], np.zeros(len(z), np.intp))
    first = np.concatenate(parts, axis=3)
    return np.fmin(np.abs(first[:, 1:] - first[:, :1]).swapaxes(1, 2) / NUDGE, CEILING)
