"""What makes the controller fast, where the largest region alone would leave it slow.

Runs end in the *fan*, the simplices at the set point, so a higher rate is demanded there. Further
out, the objective rewards a fast fall of V where runs spend their time. The rates and the rewards
are set between rounds of the optimiser, and held during each.

A corner's *residual* is ``p . f + |p| . R + rate * V``, and its *slack* is minus that. The *pace*
is the decay rate of the slowest pole under LQR. Shapes count N vertices, S simplices and c = n + 1
corners, and vertex 0 is the set point.
"""

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.markov import MarkovChain
from pwactl.search.moving_mesh.cells import Residuals
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.settings import SETTINGS
from pwactl.search.parts.costs import vertex_weights


def with_next_fan_rate(design: MeshDesign) -> MeshDesign:
    """The design with the rate to demand of its fan in the next round.

    The rate that the fan has to spare is the least ``slack / V`` at its corners, the set point
    apart. The demand rises by most of that, up to ``fan_aim``. If it is negative, the demand falls,
    but for a nonlinear plant not below ``curved_fan_rate``.
    """
    rates, simplices = design.problem.rates, design.mesh.simplices
    fan = design.with_simplices(simplices[(simplices == 0).any(axis=1)])
    residuals, outer = Residuals(fan), fan.mesh.simplices > 0
    spare = (-residuals.at_corners[outer, 0] / residuals.decrease.v[outer]).min()
    rising, falling = SETTINGS.fan_rate_gains
    rate = residuals.cells.rates[0] + spare * (falling if spare < 0 else rising)
    if not design.problem.dynamics.is_affine:
        # A fan that has outgrown its model of the radius lacks rate, and regains it by shrinking.
        # If the demand fell instead, the fan would stay large, and the end of every run slow.
        rate = max(rate, min(design.fan_rate, SETTINGS.curved_fan_rate * rates.pace))
    if spare > 0 and design.problem.loop is not None:
        # In a sampled loop the optimiser spends any slack on a wider band of inputs, so little is
        # ever spare. The rate therefore rises by at least a fixed step, up to a limit.
        limit = SETTINGS.fan_push[min(design.problem.n, len(SETTINGS.fan_push)) - 1] * rates.pace
        rate = max(rate, min(design.fan_rate + SETTINGS.fan_push_step * limit, limit))
    return replace(design, fan_rate=float(np.clip(rate, rates.decay, rates.fan_aim)))


def with_next_rate(design: MeshDesign, barrier_weight: float) -> MeshDesign:
    """The design with the rate to demand beyond its fan in the next round.

    Inside the region a rate costs little, since ``V^k`` falls k times as fast as V. On the border
    V = 1, so a rate b takes the slack b from each row there. With y the sum of those rows' dual
    values, that costs ``b y`` in log volume. So the rate moves toward ``b = rate_price / y``.
    """
    rates, price = design.problem.rates, design.duals[design.mesh.boundary_vertices, 0].sum()
    if not (design.problem.chooses_rate and price):
        return design
    most = min(
        SETTINGS.rate_growth * max(design.rate, rates.decay), SETTINGS.most_rate * rates.pace
    )
    rate = min(SETTINGS.rate_price / float(price), most)
    # More inside would hold back a region that has yet to take its shape, say round an obstacle.
    hastens = barrier_weight <= SETTINGS.settled and not design.problem.weights
    return replace(design, rate=rate, inward_rate=hastens * SETTINGS.inward_rate * rate)


def fan_weights(design: MeshDesign) -> Floats:
    """(S, c): barrier weights for the fan's decrease rows, at its corners but the set point.

    A row is a cell's volume times its residual, so these reward a fan that is large and has slack.
    """
    nodes = design.mesh.simplices
    outer = (nodes == 0).any(axis=1, keepdims=True) & (nodes > 0)
    return SETTINGS.fan_weight * outer / outer.sum()


def settling_terms(design: MeshDesign) -> tuple[Floats, Floats]:
    """The terms of the objective that shorten the mean settling time.

    Returns:
        Barrier weights for the decrease rows, (S, c), in proportion to the time that runs spend at
        each vertex. And a price on each vertex's input, (N, m): that time, times the derivative by
        u of ``grad(time to settle) . f``, as in a step of policy iteration.
    """
    rates, nodes, residuals = design.problem.rates, design.mesh.simplices, Residuals(design)
    decrease = residuals.decrease
    flows = decrease.by_value.mean(axis=1)  # (S, c, c): f_j . grad(weight_i), for the mean f
    if design.problem.loop is not None:  # A band is lopsided, and a typical run follows u itself.
        typical = design.problem.dynamics.velocity(decrease.x, decrease.u, design.modes[:, None])
        flows = typical @ decrease.weight_gradients.mT
    dwell, to_settle = _markov_times(design, flows)
    mean_time = dwell.sum()
    # Scale the times to sum to 1, or to more if settling takes longer than usual.
    dwell *= np.clip(mean_time * rates.pace / SETTINGS.usual_settling, 1, 10) / mean_time

    def shared(parts: Floats) -> Floats:
        """Each vertex's dwell, shared among its simplices in proportion to ``parts`` (S, c)."""
        return parts * (dwell / np.bincount(nodes.ravel(), parts.ravel()))[nodes]

    # A vertex's weight goes to its rows in proportion to 1 / slack, so most goes to the tightest.
    weights = shared(1 / (-residuals.at_corners[..., 0]).clip(rates.decay, 1e30))
    # With T the time to settle, price_j = dwell_j * (the mean of grad(T) . B about j, by volume).
    time_gradients = np.einsum("sj,sjn->sn", to_settle[nodes], decrease.weight_gradients)
    by_input = np.einsum("sn,sjnm->sjm", time_gradients, decrease.jacobians[1].mean(axis=1))
    by_volume = shared(np.broadcast_to(design.mesh.volumes[:, None], nodes.shape))
    prices = np.zeros(design.inputs.shape)
    np.add.at(prices, nodes, by_input * by_volume[..., None])
    dwelling, steering = SETTINGS.dwell_weight, SETTINGS.steering_weight
    if design.problem.loop is not None:
        dwelling, steering = SETTINGS.band_speed_weights
    if design.problem.weights is not None:  # The regret steers instead.
        dwelling, steering = SETTINGS.weighted_dwell_weight, 0.0
    return dwelling * weights, steering * prices


def _markov_times(design: MeshDesign, flows: Floats) -> tuple[Floats, Floats]:
    """How long a mean run spends at each vertex, and how long one takes to settle from it: (N,).

    Runs start evenly over the region, and follow the chain that has these ``flows``.
    """
    mesh, count = design.mesh, len(design.values)
    leak = 0.01 * design.problem.rates.pace  # keeps the times finite if the chain has a cycle
    chain = MarkovChain.of(mesh.simplices, flows, np.arange(count) == 0, leak)
    # The approach to the set point is exponential, so the last jump takes several time constants.
    distances = np.linalg.norm(mesh.vertices, axis=1, keepdims=True)
    time_constants = np.log(np.e + distances / SETTINGS.settling_radius)
    chain = replace(chain, rates=chain.rates / np.where(chain.targets == 0, time_constants, 1))
    return chain.dwell(vertex_weights(mesh)), chain.to_go(np.ones(count))
