"""The numbers of the convex step, and of the phases that take it."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ConvexSettings:
    """What each number trades. Rates are in scaled time, and V is 1 on the region's border.

    Attributes:
        most_fall: The most that V at a vertex falls in one step, over its value. It keeps V
            positive, and the rows, which are divided by V, well scaled.
        most_rise: Likewise the most that it rises.
        most_shift: A bound on the changes of the auxiliary unknowns, over their sizes. It only
            keeps the program bounded where they are free.
        penalty: The price of a broken constraint, beside a cost of order one. With more, a step
            mends constraints sooner, and the solver resolves the cost less well.
        level_gap: The room between V and the level, so that a solver's error moves no vertex
            across it.
        rate_margin: The part by which a step for a cost holds each row above the demanded rate,
            where the row has that to spare. A solver's error then leaves the rate met.
        rate_tolerance: The rate that a solver's error may cost before a step is shortened.
        step_lengths: The parts of a step to try, until one keeps the rate.
        default_rate: The rate to aim for if the plant has no regulator to take one from.
        sought_rate: With no rate demanded, the first phase stops at this part of the rate of the
            regulator's slowest pole. More gives a faster loop on a smaller region.
        useful_rate: The part of the sought rate below which a design is of no use.
        held_rate: The part of a lower rate that the second phase holds. The rest buys region.
        lowered_rates: The parts of the held rate to try in turn, while constraints are broken.
        most_steps: The most steps of a phase on one mesh.
        stall: A step that lowers the cost by a smaller part ends the phase.
        mending_stall: Likewise for the amount by which constraints are broken.
        refinement_stall: Likewise for a finer mesh, which ends the method.
        gap_closing: A finer mesh that leaves less than this part of the gap to a useful rate is
            progress, and refining goes on.
        first_simplices: The least size of the first mesh.
        quick_simplices: The size of mesh on which a step takes about a second. Once the objectives
            are met, the default refinement stops there.
        quick_dense_simplices: The same for the literal LMI, which is solved densely.
        rough_mesh: On less than this part of the quick size, a stall is put down to the mesh.
        most_simplices: The size at which the default refinement gives up.
        first_reach: The relative length of the first step of ``polish``. It doubles after a
            success and is quartered after a failure, as a trust region does.
        least_reach: The length at which ``polish`` ends.
        polish_stall: A step that lowers the cost by a smaller part ends it too.
    """

    # One step
    most_fall: float = 0.8
    most_rise: float = 4.0
    most_shift: float = 100.0
    penalty: float = 100.0
    level_gap: float = 1e-6
    rate_margin: float = 1e-4
    rate_tolerance: float = 1e-7
    step_lengths: tuple[float, ...] = (1, 1 / 2, 1 / 4, 1 / 16)

    # The two phases of Algorithm 1
    default_rate: float = 0.05
    sought_rate: float = 0.5
    useful_rate: float = 0.01
    held_rate: float = 0.8
    lowered_rates: tuple[float, ...] = (1 / 2, 1 / 8, 1 / 32)
    most_steps: int = 30
    stall: float = 3e-3
    mending_stall: float = 0.03

    # The refinement of Algorithm 2
    refinement_stall: float = 0.01
    gap_closing: float = 0.75
    first_simplices: int = 50
    quick_simplices: int = 1000
    quick_dense_simplices: int = 125
    rough_mesh: float = 0.2
    most_simplices: int = 5000

    # Polishing
    first_reach: float = 0.5
    least_reach: float = 1e-4
    polish_stall: float = 1e-6


SETTINGS = ConvexSettings()
