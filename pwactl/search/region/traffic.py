"""Where the closed loop spends its time."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pwactl._arrays import Floats
from pwactl.search.region.decay import Decay

BAND = 0.01  # of the half-extent: a run has settled once it is this near the set point


@np.errstate(all="ignore")
def dwell_times(decay: Decay, shares: Floats, count: int) -> Floats:
    """The mean time that a run, from anywhere in the region, spends near each of ``count`` vertices.

    The flow is taken for a Markov chain: a vertex passes its runs to the other corners of the
    simplex that its velocity enters. ``shares`` are the volumes of the first cells of ``decay``.
    """
    nodes, k = decay.cells.nodes[: len(shares)], decay.v.shape[1]
    flows = decay.flows[: len(shares)] * (1 - np.eye(k))
    misfit = np.nan_to_num(-flows.min(axis=2) / np.abs(flows).sum(axis=2), nan=1).ravel()
    order = np.lexsort([misfit, nodes.ravel()])
    best = order[np.searchsorted(nodes.ravel()[order], np.arange(count))]
    rates, ends = flows.reshape(-1, k)[best].clip(0), nodes[best // k]
    radius = np.linalg.norm(decay.x[: len(shares)].reshape(len(misfit), -1)[best], axis=1)
    rates = np.where(ends == 0, rates / np.log(np.e + radius / BAND)[:, None], rates)
    rates[0] = 0
    passing = sparse.csc_array((rates.ravel(), ends.ravel(), np.arange(count + 1) * k), (count, count))
    leaving = sparse.diags_array(rates.sum(axis=1) + 0.01 * decay.cells.model.slowest)
    times = spsolve(leaving - passing, np.bincount(nodes.ravel(), np.repeat(shares / k, k)))
    times[0] = 0
    return times.clip(0)
