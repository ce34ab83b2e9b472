"""Finding states on a certificate's mesh, as the exported C does."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.proof.base import Certificate
from pwactl.proof.plain import centre_of

# The search along a line ends at 16**-10 of its length, well within what is asked of C in double.
_PARTS, _ROUNDS = 16, 10
NOWHERE = -1  # in place of a simplex


class Lookup:
    """The region of a ``certificate``, and the collar that a noisy measurement can reach."""

    def __init__(self, certificate: Certificate) -> None:
        self._lyapunov, design = certificate.lyapunov, certificate.candidate
        self._outer_level = design.outer_level or certificate.level
        self._centre = centre_of(certificate.system, design)[0]

    def locate(self, points: Floats, hint: Indices | None) -> tuple[Indices, Floats]:
        """As the mesh's ``locate``, but ``NOWHERE`` outside the region and its collar."""
        cells, weights = self._lyapunov.mesh.locate(points, hint=hint)
        inside = self._lyapunov.interpolate(cells, weights) <= self._outer_level
        return np.where(inside, cells, NOWHERE), weights

    def entry(self, points: Floats) -> tuple[Floats, Indices, Floats]:
        """Where the line from each point to the centre first meets the region or its collar.

        Returns those states, with their simplices and their weights in them.
        """
        count, n = points.shape
        outer, inner = points, np.tile(self._centre, (count, 1))
        cuts, each = np.linspace(1, 0, _PARTS + 1)[:, None], np.arange(count)
        hint = None
        for _ in range(_ROUNDS):
            line = inner[:, None] + cuts * (outer - inner)[:, None]
            cells, weights = self.locate(line[:, 1:].reshape(-1, n), hint)
            first = (cells != NOWHERE).reshape(count, _PARTS).argmax(axis=1)
            outer, inner = line[each, first], line[each, first + 1]
            found = each * _PARTS + first
            hint = cells[found].repeat(_PARTS)
        return inner, cells[found], weights[found]
