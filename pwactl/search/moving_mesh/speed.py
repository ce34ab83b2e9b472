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
from pwactl.search.decrease import Decrease
from pwactl.search.markov import MarkovChain
from pwactl.search.moving_mesh.cells import Residuals
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.schedule import SETTLED, Plan
from pwactl.search.parts.costs import vertex_weights

# The reward for a large fan in which V falls fast. It costs about 0.3% of the region, and the loop
# settles about a tenth sooner.
_FAN_WEIGHT = 0.03
_INWARD_RATE = 5.0  # The rate grows inward by this times 1 - V. More costs region at the border.
# A settling time of this many time constants of the pace is usual, and a longer one weighs more in
# proportion. Without that, plants whose inputs saturate for long settle about 20% later.
_USUAL_SETTLING = 3.0
# The inward rate of a plant that is not exact is this over the time that a slow run takes. V then
# has to fall by a factor of some tens in that time, about as much as from the border to the target.
_RATE_BY_RUNS = 5.0
_SETTLING_RADIUS = 0.01  # A run counts as settled within 1% of the domain's half-extent.


def with_next_fan_rate(design: MeshDesign, barrier_weight: float) -> MeshDesign:
    """The design with the rate to demand of its fan in the next round.

    The rate that the fan has to spare is the least ``slack / V`` at its corners, the set point
    apart. The demand rises by 80% of that, up to ``fan_aim``, or falls by 130% of a lack. Either
    way the round starts with some slack.
    """
    rates, simplices = design.problem.rates, design.mesh.simplices
    fan = design.with_simplices(simplices[(simplices == 0).any(axis=1)])
    residuals, outer = Residuals(fan), fan.mesh.simplices > 0
    spare = (-residuals.at_corners[outer, 0] / residuals.decrease.v[outer]).min()
    rate = residuals.cells.rates[0] + spare * (1.3 if spare < 0 else 0.8)
    if not design.problem.dynamics.is_affine:
        # A fan that has outgrown its model of the radius lacks rate, and regains it by shrinking.
        # If the demand fell instead, the fan would stay large, and the end of every run slow.
        rate = max(rate, min(design.fan_rate, rates.pace))
    if spare > 0 and design.problem.loop is not None and barrier_weight > SETTLED:
        # In a sampled loop the optimiser spends any slack on a wider band of inputs, so little is
        # ever spare. The rate is therefore pushed up to the pace, in steps that a round can mend.
        # Above the plane it is pushed half as far again, to settle as soon as LQR.
        # Late rounds do not push, since each push that fails takes all of a round's Newton steps.
        limit = (1.0 if design.problem.n < 3 else 1.5) * rates.pace
        rate = max(rate, min(design.fan_rate + 0.15 * limit, limit))
    return replace(design, fan_rate=float(np.clip(rate, rates.decay, rates.fan_aim)))


def with_next_rate(design: MeshDesign, rate_price: float) -> MeshDesign:
    """The design with the rate to demand beyond its fan in the next round.

    Inside the region a rate costs little, since ``V^k`` falls k times as fast as V. On the border
    V = 1, so a rate b takes the slack b from each row there. With y the sum of those rows' dual
    values, that costs ``b y`` in log volume. So the rate moves toward ``b = rate_price / y``.
    """
    rates, y = design.problem.rates, float(design.duals[design.mesh.boundary_vertices, 0].sum())
    if not (design.problem.chooses_rate and design.problem.system.is_exact and y):
        return design
    # A rise by more than a factor of 3 would break too many rows at once.
    most = min(3 * max(design.rate, rates.decay), rates.pace)
    return replace(design, rate=min(rate_price / y, most))


def with_next_inward_rate(design: MeshDesign, plan: Plan) -> MeshDesign:
    """The design with the rate to add at a depth of 1, which is what sets the settling bound.

    It costs next to nothing, as long as runs are that fast in fact. It waits until the region has
    its shape, which it would hold back. For an exact plant it follows the rate at the border.

    Any other plant has no slack to give at its border, so there it follows the time that the slower
    runs take to settle. Their time to the target would not do: a higher rate widens the target,
    which would raise the rate again.
    """
    problem = design.problem
    if not problem.chooses_rate or problem.weights:  # It would take u off the best for Q and R.
        return design
    if problem.system.is_exact:
        has_shape = plan.barrier_weight <= SETTLED
        return replace(design, inward_rate=_INWARD_RATE * design.rate if has_shape else 0.0)
    if plan.is_stuck:
        return replace(design, inward_rate=design.inward_rate / 2)
    if plan.keeps_region or plan.is_mending or not plan.grows_slowly:
        return design
    _, times = _markov_times(design, _flows(design, Residuals(design).decrease))
    slow = np.quantile(times, 0.9, weights=vertex_weights(design.mesh), method="inverted_cdf")
    # A rise by more than a factor of 3 would break too many rows at once.
    most = 3 * max(design.inward_rate, 1 / slow)
    return replace(design, inward_rate=min(_RATE_BY_RUNS / slow, most))


def fan_weights(design: MeshDesign) -> Floats:
    """(S, c): barrier weights for the fan's decrease rows, at its corners but the set point.

    A row is a cell's volume times its residual, so these reward a fan that is large and has slack.
    """
    nodes = design.mesh.simplices
    outer = (nodes == 0).any(axis=1, keepdims=True) & (nodes > 0)
    return _FAN_WEIGHT * outer / outer.sum()


def settling_terms(design: MeshDesign) -> tuple[Floats, Floats]:
    """The terms of the objective that shorten the mean settling time.

    Returns:
        Barrier weights for the decrease rows, (S, c), in proportion to the time that runs spend at
        each vertex. And a price on each vertex's input, (N, m): that time, times the derivative by
        u of ``grad(time to settle) . f``, as in a step of policy iteration.
    """
    rates, nodes, residuals = design.problem.rates, design.mesh.simplices, Residuals(design)
    decrease = residuals.decrease
    dwell, to_settle = _markov_times(design, _flows(design, decrease))
    mean_time = dwell.sum()
    # Scale the times to sum to 1, or to as much as 10 if settling takes longer than usual.
    dwell *= np.clip(mean_time * rates.pace / _USUAL_SETTLING, 1, 10) / mean_time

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
    if design.problem.weights is not None:
        dwelling, steering = 0.005, 0.0  # The regret steers. More would push u past the best input.
    elif design.problem.loop is not None:
        # With a band, slack in V costs more region, so the prices on the inputs do most of the
        # work. Without them a disturbed loop takes up to twice as long to settle.
        dwelling, steering = 0.015, 0.07
    else:
        dwelling, steering = 0.03, 0.02
    return dwelling * weights, steering * prices


def _flows(design: MeshDesign, decrease: Decrease) -> Floats:
    """(S, c, c): ``f_j . grad(weight_i)``, for a typical velocity f."""
    if design.problem.loop is None:
        return decrease.by_value.mean(axis=1)
    # A band is lopsided, and a typical run follows u itself. Its middle would mislead the prices,
    # and the loop would settle up to a tenth later.
    typical = design.problem.dynamics.velocity(decrease.x, decrease.u, design.modes[:, None])
    return typical @ decrease.weight_gradients.mT


def _markov_times(design: MeshDesign, flows: Floats) -> tuple[Floats, Floats]:
    """How long a mean run spends at each vertex, and how long one takes to settle from it: (N,).

    Runs start evenly over the region, and follow the chain that has these ``flows``.
    """
    mesh, count = design.mesh, len(design.values)
    leak = 0.01 * design.problem.rates.pace  # keeps the times finite if the chain has a cycle
    chain = MarkovChain.of(mesh.simplices, flows, np.arange(count) == 0, leak)
    # The approach to the set point is exponential, so the last jump takes several time constants.
    distances = np.linalg.norm(mesh.vertices, axis=1, keepdims=True)
    time_constants = np.log(np.e + distances / _SETTLING_RADIUS)
    chain = replace(chain, rates=chain.rates / np.where(chain.targets == 0, time_constants, 1))
    return chain.dwell(vertex_weights(mesh)), chain.to_go(np.ones(count))
