"""The numbers of the hulls."""

from dataclasses import dataclass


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
        facets_per_step: The facets allowed for each further step of a lightly damped plant.
        facets_for_gain: A round that gained the part g of the volume may exceed the facets by this
            many times g. Plants with several modes grow slowly, and need it.
        most_rounds: The most rounds for one set.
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
        seconds_per_facet: Under a time limit, what is kept back to build the mesh and assess it.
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
    facets_per_step: int = 8
    facets_for_gain: float = 20.0

    # The rounds of growth
    most_rounds: int = 60
    idle_rounds: int = 3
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
