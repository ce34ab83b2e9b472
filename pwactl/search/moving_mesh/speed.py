"""What makes the controller fast: a high rate in the fan, and slack where runs spend their time."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pwactl._arrays import Floats
from pwactl.search.moving_mesh.decay import Cells, Decay
from pwactl.search.moving_mesh.model import Model
from pwactl.search.moving_mesh.sheet import Sheet

BAND = 0.01  # of the half-extent: a run has settled once it is this near the set point
SPEED = 0.03  # the weight of the log of the settling time, against that of the volume
STEER = 0.02  # likewise, for the inputs' own effect on that time
USUAL = 3.0  # time constants of the slowest pole: a longer settling time weighs more
CORE = 0.03  # and that of the fan's size and rate, which is raised until the rate is reached


def hastened(model: Model, sheet: Sheet) -> Sheet:
    """With most of the rate that its fan has to spare made a duty, or with less if it has none."""
    if not model.steers or model.keeps_mesh:
        return sheet
    fan = sheet.on(sheet.mesh.simplices[(sheet.mesh.simplices == 0).any(axis=1)])
    decay, rim = Decay(Cells.of(model, fan), fan.table), fan.mesh.simplices > 0
    spare = (-decay.residuals[rim] / decay.v[rim]).min()
    rate = decay.cells.rates[0] + spare * (0.8 if spare > 0 else 1.3)
    if not sheet.loads.any() and spare < 0:  # A first fan must be mended anyway, so aim high.
        rate = model.fan_rate / 2
    return replace(sheet, fan_rate=min(rate, model.fan_rate))


def incentives(decay: Decay, sheet: Sheet) -> tuple[Floats, Floats]:
    """Terms of the cost that shorten the settling time.

    Returns:
        The weight of the log of each decay row's slack, (S, n + 1), which favours a fast fall of
        V where runs dwell. And the price of each vertex's input, (N, m), which turns the velocity
        toward where less time remains.
    """
    model, nodes, count = decay.cells.model, sheet.mesh.simplices, len(sheet.mesh.simplices)
    dwell, remaining = _times(decay, sheet)
    dwell *= np.clip(dwell.sum() * model.slowest / USUAL, 1, 10) / dwell.sum()

    def shared(parts: Floats) -> Floats:
        return parts * (dwell / np.bincount(nodes.ravel(), parts.ravel()))[nodes]

    weights = SPEED * shared(1 / np.maximum(-decay.residuals[:count], model.decay_rate))
    rim = (nodes == 0).any(axis=1, keepdims=True) & (nodes > 0)
    weights += CORE * (1 + 8 * min(1, 1 - sheet.fan_rate / model.fan_rate)) * rim / rim.sum()
    slopes = np.einsum("sk,skn->sn", remaining[nodes], decay.frames[:count])
    pushes = np.einsum("sn,sjnm->sjm", slopes, decay.jacobians[1][:count])
    prices = np.zeros(sheet.inputs.shape)
    np.add.at(prices, nodes, pushes * shared(sheet.mesh.volumes[:, None] + 0 * nodes)[..., None])
    return weights, STEER * prices


@np.errstate(all="ignore")
def _times(decay: Decay, sheet: Sheet) -> tuple[Floats, Floats]:
    """How long a mean run dwells near each vertex, and how long one takes to settle from there.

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
    chain = splu((leaving - sparse.csc_array(columns, shape=(count, count))).tocsc())
    away = np.arange(count) > 0
    return away * chain.solve(starts).clip(0), chain.solve(1.0 * away, "T")
