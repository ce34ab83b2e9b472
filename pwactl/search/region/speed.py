"""What makes the controller fast: a high rate in the fan, and slack where runs spend their time."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pwactl._arrays import Floats
from pwactl.search.region.decay import Cells, Decay
from pwactl.search.region.model import Model
from pwactl.search.region.sheet import Sheet

BAND = 0.01  # of the half-extent: a run has settled once it is this near the set point
SPEED = 0.03  # the weight of the log of the settling time, against that of the volume
CORE = 0.03  # and that of the fan's size and rate, which is doubled until the rate is reached


def hastened(model: Model, sheet: Sheet) -> Sheet:
    """With most of the rate that its fan has to spare made a duty, or with less if it has none."""
    if not model.steers or model.keeps_mesh:
        return sheet
    fan = sheet.on(sheet.mesh.simplices[(sheet.mesh.simplices == 0).any(axis=1)])
    decay, rim = Decay(Cells.of(model, fan), fan.table), fan.mesh.simplices > 0
    spare = (-decay.residuals[rim] / decay.v[rim]).min()
    rate = decay.cells.rates[0] + spare * (0.8 if spare > 0 else 1.3)
    return replace(sheet, fan_rate=min(rate, model.fan_rate))


def urgencies(decay: Decay, sheet: Sheet) -> Floats:
    """(S, n + 1): the weight in the cost of the log of each decay row's slack."""
    model, nodes = decay.cells.model, sheet.mesh.simplices
    times = dwell_times(decay, sheet)
    slowness = 1 / np.maximum(-decay.residuals[: len(nodes)], model.decay_rate)
    weights = slowness * (times / times.sum() / np.bincount(nodes.ravel(), slowness.ravel()))[nodes]
    rim = (nodes == 0).any(axis=1, keepdims=True) & (nodes > 0)
    return SPEED * weights + CORE * (1 + (sheet.fan_rate < model.fan_rate)) * rim / rim.sum()


@np.errstate(all="ignore")
def dwell_times(decay: Decay, sheet: Sheet) -> Floats:
    """The mean time that a run, from anywhere in the region, spends near each vertex.

    The flow is taken for a Markov chain: a vertex passes its runs on to the other corners of the
    simplex that its velocity enters.
    """
    mesh, count, k = sheet.mesh, len(sheet.values), decay.v.shape[1]
    corners = mesh.simplices.ravel()
    flows = (decay.flows[: len(mesh.simplices)] * (1 - np.eye(k))).reshape(-1, k)
    order = np.lexsort([-flows.min(axis=1) / np.abs(flows).sum(axis=1), corners])
    entered = order[np.searchsorted(corners[order], np.arange(count))]
    rates, ends = flows[entered].clip(0), mesh.simplices[entered // k]
    tail = np.log(np.e + np.linalg.norm(mesh.vertices, axis=1, keepdims=True) / BAND)
    rates = np.where(ends == 0, rates / tail, rates)
    rates[0] = 0
    columns = rates.ravel(), ends.ravel(), np.arange(count + 1) * k
    leaving = sparse.diags_array(rates.sum(axis=1) + 0.01 * decay.cells.model.slowest)
    starts = np.bincount(corners, np.repeat(mesh.volumes / mesh.volumes.sum() / k, k))
    times = spsolve(leaving - sparse.csc_array(columns, shape=(count, count)), starts)
    return np.r_[0, times[1:].clip(0)]
