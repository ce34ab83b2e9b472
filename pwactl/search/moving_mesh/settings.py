"""The tuning numbers of the moving mesh, and what each one trades.

Lengths are in half-extents of the domain. Rates are multiples of the *pace*, the decay rate of the
slowest pole under LQR. A weight in the objective is measured against the log of the region's
volume, so a weight of 0.03 gives up about 3% of the region to improve its term by a factor of e.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class MovingMeshSettings:
    """They were chosen by trial on the bundled plants. Only ``effort`` is the user's to set."""

    # The budget at effort 1, for 1, 2, 3, and 4 or more states.

    work: tuple[float, ...] = (1.0, 2.8, 11.0, 30.0)
    """Arithmetic for a whole run, in units of roughly a second. It is proportional to effort."""
    vertices: tuple[int, ...] = (40, 300, 550, 400)
    """More resolve the region's border better, and leave work for fewer rounds."""
    vertices_by_effort: float = 0.6
    """Vertices grow as effort to this power. Below 1, since a step's cost grows faster."""
    fixed_mesh_vertices: float = 4.0
    """A factor on the vertices for a fixed mesh in one or two states, whose steps are cheap."""
    excess_vertices: float = 2.0
    """A start or a user's refinement may have this many times the vertices of the budget."""

    # The schedule of rounds.

    iterations: tuple[int, int] = (12, 36)
    """The fewest and the most Newton steps in a round. Fewer leave more work for remeshing."""
    first_barrier_weight: float = 0.3
    """About the share of the volume that the barrier holds back. More allows longer moves."""
    last_barrier_weight: float = 0.006
    """Less gains that last share of the region, and leaves V falling more slowly."""
    barrier_shrink: float = 0.65
    """The factor on the barrier weight after a round of slow growth. Less jams the vertices."""
    fast_growth: float = 0.1
    """A round that adds this share of volume was held back by the trust box, not by the mesh."""
    settled: float = 0.02
    """A low effort ends a run only once the barrier weight and a round's growth are below this."""
    least_gain: float = 2e-4
    """The share of volume below which a round counts as no gain. Less spends more rounds."""
    idle_rounds: int = 2
    """Rounds with no gain, at the last barrier weight, that end a run. More add about 0.1%."""
    patience: int = 4
    """Rounds without a valid design before a run steps back, or at the last weight ends."""
    time_share: float = 0.85
    """The part of a time limit that growth may take. The rest is for the phases after it."""

    # How far one round may go. Further means fewer rounds, and more rows to mend afterwards.

    trust: float = 1.2
    """A vertex moves along each axis by at most this times its distance from the set point."""
    mending_trust: float = 0.015
    """The same, in a round that mends rows which were only modelled, so that the model is good."""
    overshoot: float = 0.1
    """Likewise, how far the border may pass a switching surface before it is cut there."""
    volume_kept: float = 0.2
    """The least share of its volume that a simplex keeps in a round or in a merge."""
    value_kept: float = 0.3
    """The least share of V, and of 1 - V, that an inner vertex keeps in a round."""
    covector_room: float = 30.0
    """How far V at an auxiliary node of a sliding face may shift, in ranges of V on its simplex."""

    # The rows.

    row_weight: float = 0.5
    """The barrier's weight on any other row, against 2 on a decrease row. More keeps more slack."""
    contacts: int = 6
    """The number of walls, and of other edges, that each edge is kept off. More widens the band."""

    # What the objective rewards besides volume.

    required_state_weight: float = 0.15
    """Drawing the border toward the states that the region must contain."""
    dwell_weight: float = 0.03
    """A fast fall of V where runs spend their time."""
    steering_weight: float = 0.02
    """Inputs that turn the velocity toward where less time remains."""
    fan_weight: float = 0.03
    """A large and fast fan, which is the simplices at the set point."""
    usual_settling: float = 3.0
    """In time constants of the pace. A longer mean settling time weighs more, up to ten times."""
    settling_radius: float = 0.01
    """A run counts as settled this near the set point."""

    # Rates and gains.

    least_rate: float = 0.004
    """The first decay rate, if the user asks for none. More gives up states that return slowly."""
    rate_price: float = 0.01
    """The share of the region that a higher rate may cost, at the margin. More settles sooner."""
    most_rate: float = 1.0
    """The rate that is high enough. More lowers V inside, and with it the gain that is allowed."""
    inward_rate: float = 5.0
    """That rate grows inward by this times 1 - V. More costs region that no price shows."""
    rate_growth: float = 3.0
    """The greatest factor on that rate in a round. More breaks more rows at once."""
    fan_rates: tuple[float, float] = (3.0, 1.5)
    """The fan's aim, for up to two states and for more. More settles sooner, with a higher gain."""
    fan_rate_gains: tuple[float, float] = (0.8, 1.3)
    """The fan's rate rises by this share of what it has to spare, or falls by this of its lack."""
    curved_fan_rate: float = 1.0
    """For a nonlinear plant it does not fall back below this. Less leaves it slower than LQR."""
    inner_gain: float = 4.0
    """The bound on the loop's gain at the set point, over the regulator's fastest pole."""
    outer_gain: float = 200.0
    """What is added to that bound, times V^2. More makes a sampled loop chatter far out."""
    stiffness_ratio: float = 20.0
    """That pole counts as at most this many paces, so a stiff plant may be sampled slowly."""

    # The user's weights Q and R.

    regret_weight: float = 0.2
    """The weight of the share by which the cost exceeds the least. More gives up more region."""
    fan_regret_weight: float = 100.0
    """The same in the fan. More ties that closer to the LQR, and holds its rim back more."""
    weighted_fan_rate: float = 0.6
    """The fan's aim. It is below 1, so that the LQR meets it with a polytope of few sides."""
    weighted_dwell_weight: float = 0.005
    """It takes the place of ``dwell_weight``. More pushes the inputs past the best ones."""
    policy_rounds: tuple[float, ...] = (1e-3, 3e-4, 3e-4)
    """The barrier weight in each round on the finished region. Less leaves V less slack."""
    weighted_tie: float = 0.003
    """The share of the region that a later round may lack, and still take the lead."""
    weighted_work: tuple[float, ...] = (1.0, 1.0, 3.0, 2.0)
    """A factor on an exact plant's ``work``, for the moving mesh to come near the hulls' region."""

    # Ranges of parameters, a band and a collar.

    robust_work: tuple[float, ...] = (4.0, 5.0, 8.0, 5.0)
    """A factor on ``work`` for a plant that is not exact, which has several times the rows."""
    robust_vertices: tuple[int, ...] = (40, 300, 620, 250)
    """``vertices`` for such a plant."""
    generators: int = 2
    """The generators at a corner that get a row in each condition: an even number."""
    noise_corners: int = 4
    """Likewise, the corners of the box of measurement errors. Fewer stall Newton's method."""
    loop_margin: float = 0.01
    """The share added to the loop's age and errors. It covers the rounding of exported code."""
    least_width: float = 2e-4
    """The same for the band: its least width, over the distance from the set point."""
    widest_band: float = 2.0
    """The greatest width, in half-ranges of the input."""
    rest_width: float = 1e-6
    """The width at a set point that is not disturbed. It must be far above rounding."""
    width_unit: float = 0.1
    """The least unit of a row on a width, in ranges of u. Less mends a broken one more hastily."""
    width_slack: float = 0.8
    """The share of a width that is left to spare. More lets the gain rise faster."""
    noise_share: float = 0.3
    """The part of the band that noise may use, if the samples also age."""
    band_weight: float = 0.15
    """The barrier's weight on all rows on one width at a corner, against 1 on those on V."""
    width_limit_weight: float = 0.05
    """Its weight on the least and on the greatest width."""
    collar_weight: float = 0.02
    """Its weight on one row of the collar."""
    band_room: float = 3.0
    """How far u and the widths may shift at an auxiliary node, in their ranges on its simplex."""
    collar_thickness: float = 2.0
    """The collar's thickness, over the least that serves when a round starts."""
    first_band: float = 1.5
    """The first widths, over those that would serve if the band itself moved nothing."""
    first_sampled_gain: float = 0.1
    """The most for ``age * |K B|`` of the first regulator. No band exists above 0.25."""
    fan_push: tuple[float, ...] = (1.0, 1.0, 1.0, 1.5)
    """With a band, the rate that the fan is pushed to, for 1, 2, 3, and 4 or more states."""
    fan_push_step: float = 0.15
    """The share of that which is added in each round. More leaves more rows to mend."""
    band_speed_weights: tuple[float, float] = (0.015, 0.07)
    """With a band, ``dwell_weight`` and ``steering_weight``. Slack in V costs more region there."""
    sampled_rate: float = 0.25
    """The fan's aim is at most this over the age and the number of states."""

    rate_kept: float = 0.9
    """The share of each level's rate that is kept while a cost is lowered on a fixed region."""
    cost_rounds: tuple[float, ...] = (0.1, 0.03, 0.01)
    """The barrier weight, over the cost's size, in each round of that."""

    # Room for the rounding of exported code.

    rounding_step: float = 0.1
    """What a misread state may do to an input, in its spans, over the root of the relative shift.
    In the plane that allows a gain of about 70 spans over the region's reach."""
    rounding_volume: float = 0.005
    """The share of the region that the export may have to give up. It refuses at twice that."""
    rounding_spare: float = 1.5
    """A factor on the export's input error, since the region and the inputs grow in a round."""
    most_margin: float = 0.1
    """The most margin, over the way from the set input to a limit. The rest is for control."""
    margin_radius: float = 0.02
    """The margin fades within this share of the reach, where the export may put a target set."""
    steepness_weight: float = 0.1
    """The barrier's weight on a bound on a slope. More keeps the gain further below it."""
    slope_rounding: float = 0.1
    """As ``radius_rounding``, for the kinks of those bounds."""

    # A target set.

    target_weight: float = 0.1
    """The weight of the log of its reach."""
    target_urgency: tuple[float, float] = (1.5, 4.0)
    """What is added to that, in barrier weights, for up to two states and for more. With less, the
    barrier holds the target large. With more, the region grows slowly."""
    reach_norm: int = 8
    """The even power of the norm that stands for the largest coordinate. Less rounds the target."""
    target_level: float = 0.02
    """V on its rim. It only sets a scale, since the rim moves."""
    first_target: float = 0.6
    """The level of the first design's V that becomes its rim."""
    fixed_target: float = 0.3
    """On a fixed mesh, the level of V above which V must fall. The objective raises V there."""
    fixed_value_step: float = 1.3
    """There, the factor by which V may change in a round. More makes the target swing."""
    target_pull: float = 0.5
    """The rate at which V must approach that level. More excuses more of the corners below it."""

    # A fixed mesh, which reaches beyond the region.

    level_rate: float = 0.2
    """The rate at which 1 - V must grow. More settles sooner, and is harder to meet."""
    level_rate_radius: float = 0.15
    """That rate fades within this distance of the set point, where V itself is small."""
    highest_value: float = 3.0
    """The ceiling on V outside the region. A higher vertex takes longer to bring in."""

    # The model of a nonlinear plant's radius.

    radius_margin: float = 1.15
    """A factor against the change of curvature as vertices move. Less leaves more rows to mend."""
    radius_rounding: float = 0.03
    """The kink of |p_a| is rounded off over this share of |p|. Less slows Newton's method."""

    # Refinement between rounds.

    new_vertices: float = 0.3
    """The share by which the vertices grow in a round. More spends the budget on an early shape."""
    vertex_price: float = 0.12
    """A vertex is merged unless it is worth this share of the barrier weight per vertex."""
    border_promise: float = 0.02
    """The share of its cone that splitting a facet of the border is taken to add to the region."""
    slack_kept: float = 0.1
    """The least share of the slack at a vertex that a merge or a flip leaves."""
    flip_strain: float = 0.3
    """What a flip will pay in volume to relieve a binding row, over its dual times its slack."""
    merges_tried: int = 3
    """The number of its shortest edges along which a vertex tries to merge."""

    # The first fan.

    fan_size: tuple[float, float] = (0.9, 0.3)
    """Its share of the way to the nearest limit, for an affine plant and for one with a radius."""
    polygon_loss: tuple[float, float] = (0.3, 0.8)
    """The share of a complex pole's rate that a polygon's corners may cost: wanted, and at most."""
    polygon_sides: tuple[int, ...] = (300, 100, 24, 8)
    """The sides that a polygon may have for the smaller loss, for 2, 3, 4 and more states."""

    # The barrier method. Rows and the objective are of order one.

    excess_price: float = 10.0
    """The price of a unit by which a row is broken. It must exceed the row's dual value."""
    cushion: float = 2e-3
    """The slack that a broken row starts with. Less makes the first steps short."""
    first_damping: float = 0.1
    """The damping of a round's first step. It then adapts to how far each step gets."""
    widest_row: int = 24
    """A row on more nodes than this would widen the band, so it enters as a term of low rank."""
    wide_rows: int = 30
    """The most such rows, the tightest first. Each costs a solve in every step."""


SETTINGS = MovingMeshSettings()
