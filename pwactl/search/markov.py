"""The closed loop on a mesh, read as a Markov chain on the vertices. This is the upwind scheme.

A vertex j passes its runs to the other corners i of the simplex that its velocity enters, at the
rates ``f_j . grad(weight_i)``. With G the chain's generator, a cost to go solves
``-G J = running cost``, and the time that runs spend at each vertex solves ``-G' dwell = starts``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pwactl._arrays import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class MarkovChain:
    """For N vertices, and simplices with c corners.

    Attributes:
        entered: (N,), each vertex's corner of the simplex that it enters, as ``simplex * c + j``.
        targets: (N, c), the corners of that simplex.
        rates: (N, c), the rate of the jump to each.
        ends: (N,), true at the set point, where runs end.
        leak: The rate at which runs are dropped on the way, which discounts the future.
    """

    entered: Indices
    targets: Indices
    rates: Floats
    ends: Mask
    leak: float

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, simplices: Indices, flows: Floats, ends: Mask, leak: float) -> MarkovChain:
        """The chain for ``flows[simplex, j, i] = f_j . grad(weight_i)``, (S, c, c)."""
        vertex, c = simplices.ravel(), simplices.shape[1]
        flows = np.nan_to_num(flows * (1 - np.eye(c)), posinf=0, neginf=0).reshape(-1, c)
        # The velocity enters the simplex in which no flow is negative, or the least so.
        order = np.lexsort([-flows.min(axis=1) / np.abs(flows).sum(axis=1), vertex])
        entered = order[np.searchsorted(vertex[order], np.arange(len(ends)))]
        rates = flows[entered].clip(0) * ~ends[:, None]
        return cls(entered, simplices[entered // c], rates, ends, leak)

    def to_go(self, running_cost: Floats) -> Floats:
        """(N,): the mean integral of ``running_cost`` (N,) along the runs from each vertex."""
        return self._factors.solve(running_cost * ~self.ends, "T")

    def dwell(self, starts: Floats) -> Floats:
        """(N,): the time that runs spend at each vertex, if ``starts`` (N,) of them begin there."""
        return self._factors.solve(starts).clip(0) * ~self.ends

    @cached_property
    def _factors(self) -> SuperLU:
        """Those of -G'."""
        count, c = self.rates.shape
        arrivals = sparse.csc_array(
            (self.rates.ravel(), self.targets.ravel(), np.arange(count + 1) * c), (count, count)
        )
        departures = sparse.diags_array(self.rates.sum(axis=1) + self.leak)
        return splu((departures - arrivals).tocsc())
