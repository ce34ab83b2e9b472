"""The numbers of the hulls."""

from __future__ import annotations

from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class HullSettings:
    """What each number trades. The *pole* is the decay rate of the LQR's slowest pole.

    Sizes are for an effort of 1, and n is the number of states.

    Attributes:
        inner_rates: For 1 to 5 states or more, the rates of the inner sets, in poles. A run has
            only the rate of the set outside it until it nears the one inside. With more states a
            faster set is thinner, so the rates lie closer.
        core_rate: The rate of the innermost set, in poles, if no faster one exists. That is so
            when no input moves the slowest pole.
        outer_rate: Times n + 1, the rate of the outermost set, in poles. Less gives a larger
            region, whose border is left more slowly.
        demand_margin: The factor on a demanded rate, which pays for ``spare_rate``.
        spare_rate: The part of a set's rate that may go to leaving out vertices. More gives fewer
            simplices.
        spare_shell_rate: The same for a shell, which has a demanded rate to keep.
        most_shells: The most sets around the inner ones, when a rate is demanded.
        shell_gain: The least gain in volume that is worth another shell.
        shrink: The factor on each set as the next is put around it, so that no two touch.
        level_ratio: V on each set is at least this many times V on the one inside.
        convexity: The part of its greatest convex value that V has on an inner set. Less keeps the
            kink there clear of rounding.
        seed: The first target, in units of the LQR's largest ellipsoid within the limits.
        large_seed: The same for a lightly damped plant, whose sets grow slowly from a small one.
        light_damping: A plant is that if it oscillates at this many poles.
        polygon_corners: Times that number, the corners of a polygon that may replace its outermost
            set in the plane. With 2 pi or fewer, the corners cost all the rate that there is.
        least_damping: If it oscillates at this many poles, that polygon is the only set. Even the
            shortest trajectory would then need more than ``most_steps``.
        most_corners: No polygon with more is tried.
        inner_effort: The part of the effort for an inner set. Only the outermost sets the region.
        shell_effort: Likewise for each shell.
        shortest_horizon: The shortest trajectory, in time constants of the fastest pole.
        longest_horizon: The longest, in those of the slowest.
        steps: Over n + 1, the Euler steps of a trajectory. More follow a curved border better, and
            each is a vertex.
        most_steps: Over (n - 1)^3, the most that a lightly damped plant may take instead.
        stretch: A trajectory's last step over its first. With equal steps, trajectories that merge
            leave vertices that nearly coincide, and the thin simplices there have huge gains.
        trajectories: Times n^2, the trajectories of a round. Fewer waste less on the same facet,
            and need more convex hulls to be computed.
        tolerance: Times n^2, the least gain that is worth a trajectory's vertices, as a part of the
            set's radius.
        coarsest: A cap on that, for low efforts.
        relative_gain: Nor is a gain worth them that is below this part of the round's median. A
            later round gets more for the same vertices.
        plane_facets: The facets that a set in the plane may have.
        facet_growth: The factor on that for each further state.
        most_facets: A cap on that.
        most_linear_facets: The same for a linear plant, whose sets converge sooner.
        facets_per_step: The facets allowed for each further step of a lightly damped plant.
        facets_for_gain: A round that gained the part g of the volume may exceed the facets by this
            many times g. Plants with several modes grow slowly, and need it.
        most_work: The most facets in any case, where those that switching surfaces cut count for
            several, and each counts for more with more inputs. This bounds the time and memory.
        most_rounds: The most rounds for one set.
        least_rounds: The fewest before its facets can end it.
        first_valid_fraction: The part of the first round's gains that is expected to prove valid.
        idle_rounds: This many in a row without gain end it. Rounds are random, so one is too few.
        exploration: The part of the trajectories whose horizon is drawn evenly, and not by its
            gains so far.
        outward_odds: The odds that a round lets trajectories pass beyond their mode's region. They
            then reach farther, and more of them prove invalid.
        careful_passes: The passes that drop only a trajectory's states up to its last invalid one.
            Each later pass drops twice as many more, so that the passes end.
        most_passes: The pass after which all states that must suit several modes are dropped.
        tries_per_state: The trajectories of a round toward each missed state of ``must_contain``.
        state_margin: The part by which a set is to reach past such a state.
        least_progress: The least gain that counts on the way to one.
        dent: The depth of the dents in a set's flat faces, over its scaled rate.
        deepest_dent: A cap on that, as a part of the radius.
        retries: The most runs, each with less effort, to meet a cap on the simplices.
        retry_effort: The greatest factor on the effort between them.
        seconds_per_facet: Under a time limit, a guess at the time to mesh and prove them.
        layer_rates: The rates of a curved plant's outer sets, in poles. Less gives a larger region
            if curvature allows, and needs more simplices.
        layer_gain: The gain in volume after which another is tried at the same rate.
        least_layer_gain: The least that is worth a set's simplices.
        most_layers: The most sets, the inner ones included.
        least_step: The least factor by which a set may outreach the last in a curved state.
        chord_error: A longer step is taken if f departs from its chord by less than this, in poles.
        input_use: The part of the inputs that trajectories use. The rest can offset curvature.
        linearisations: The most programs after the first for one trajectory.
        trust: The factor on the trust region from each to the next.
        step_error: The error in a step's velocity that ends them, as a part of the set's rate.
        samples: The weights of the points at which faces are tested, each with the part of the
            set's rate that it must keep. Near a slow vertex the worst point is off the middle.
        bold_fraction: If less of a round's gains is valid, the next reaches only half as far.
        least_rate: The rate that each corner must keep in spite of the radius, in poles.
        kept_rate: The part of its best rate that a vertex of the envelope gets. Its input is
            no larger than that needs, since the fastest inputs differ even where they gain nothing.
        kept_decay: The factor on that in each round of bisection. Without it, inputs jump across
            ever shorter edges, which adds to the radius, and bisection does not end.
        modest_rate: The rate, in poles, below which that decay takes no vertex.
        input_weight: An edge's span in an input counts for this much of one in a state. Halving it
            may gain nothing, since the new vertex's input may have to move.
        near_worst: An edge may be halved if it adds this part of what the worst adds to the radius.
        retreat: The level, over V at a vertex where V cannot fall. Nearer to 1 needs more rounds.
        most_bisections: The most rounds of bisection.
        most_simplices: The most that a region may have by bisection.
        simplices_per_split: About how many a failing simplex adds, with its neighbours.
    """

    # The rates, and how the sets fit together
    inner_rates: tuple[tuple[float, ...], ...] = (
        (2, 0.7),
        (2, 0.7),
        (2, 1.1, 0.6),
        (1.8, 1.15, 0.7),
        (1.6, 1.2, 0.8),
    )
    core_rate: float = 0.93
    outer_rate: float = 0.001
    demand_margin: float = 1.15
    spare_rate: float = 0.3
    spare_shell_rate: float = 0.002
    most_shells: int = 6
    shell_gain: float = 0.01
    shrink: float = 0.96
    level_ratio: float = 3.0
    convexity: float = 0.8

    # Where a set starts
    seed: float = 0.03
    large_seed: float = 0.9
    light_damping: float = 8.0
    least_damping: float = 600.0
    polygon_corners: float = 12.0
    most_corners: int = 50_000

    # How fine a set is
    inner_effort: float = 0.15
    shell_effort: float = 0.25
    shortest_horizon: float = 0.5
    longest_horizon: float = 2.5
    steps: int = 150
    most_steps: int = 600
    stretch: float = 4.0
    trajectories: int = 7
    tolerance: float = 2.5e-4
    coarsest: float = 0.05
    relative_gain: float = 0.3
    plane_facets: int = 600
    facet_growth: int = 5
    most_facets: int = 12_000
    most_linear_facets: int = 9_000
    facets_per_step: int = 8
    facets_for_gain: float = 20.0
    most_work: int = 55_000

    # The rounds of growth
    most_rounds: int = 60
    least_rounds: int = 1
    idle_rounds: int = 3
    first_valid_fraction: float = 1.0
    exploration: float = 0.2
    outward_odds: float = 0.7
    careful_passes: int = 3
    most_passes: int = 12
    tries_per_state: int = 4
    state_margin: float = 1e-3
    least_progress: float = 1e-5

    # The mesh
    dent: float = 0.05
    deepest_dent: float = 0.005
    retries: int = 8
    retry_effort: float = 0.7
    seconds_per_facet: float = 1.5e-4

    # The sets of a curved plant
    layer_rates: tuple[float, ...] = (0.3,)
    layer_gain: float = 0.2
    least_layer_gain: float = 0.03
    most_layers: int = 14
    least_step: float = 1.3
    chord_error: float = 0.2
    input_use: float = 1.0
    linearisations: int = 4
    trust: float = 0.3
    step_error: float = 0.1
    samples: tuple[tuple[tuple[float, ...], float], ...] = (
        ((0.5, 0.5), 0.5),
        ((0.15, 0.85), 0.35),
        ((0.85, 0.15), 0.35),
        ((1 / 3, 1 / 3, 1 / 3), 0.35),
    )
    bold_fraction: float = 0.0

    # The mesh of a curved plant
    least_rate: float = 0.005
    kept_rate: float = 0.85
    kept_decay: float = 0.65
    modest_rate: float = 0.15
    input_weight: float = 0.4
    near_worst: float = 0.7
    retreat: float = 0.97
    most_bisections: int = 40
    most_simplices: int = 380_000
    simplices_per_split: float = 5.0

    def for_curvature(self, n: int) -> HullSettings:
        """These settings for a curved plant with n states, which has other needs.

        Its rate is its margin for curvature, so less of it is spared. A set that is scaled is no
        longer quite valid, so it shrinks less. Many trajectories fail, so more are tried. And each
        facet ends as tens of simplices, so the sets are coarser and take longer to finish.
        Three states can afford finer sets and thinner margins than four.
        """
        return replace(
            self,
            demand_margin=2.5,
            spare_rate=0.15,
            shrink=0.985,
            input_use=0.96 if n < 4 else 0.9,
            layer_rates=(0.3, 0.12) if n < 4 else (0.3,),
            first_valid_fraction=0.5,
            bold_fraction=0.15,
            least_rounds=4,
            inner_effort=0.2 if n < 4 else 0.08,
            seconds_per_facet=5e-3,
        )
