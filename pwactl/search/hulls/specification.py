"""What one contractive set is to be, and how finely it is grown for a given effort."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.plant.input_limits import InputLimits
from pwactl.search.hulls.modes import Modes
from pwactl.search.problem import HalfSpaces
from pwactl.search.regulator import Regulator

# A trajectory's last step over its first. With equal steps, trajectories that merge leave vertices
# that nearly coincide, and the thin simplices there have huge gains.
_STRETCH = 4.0


@dataclass(frozen=True, eq=False)
class Fineness:
    """How finely a set is grown.

    Attributes:
        effort: The effort that all the rest follows from.
        horizons: (H,), ascending, the durations of trajectories to try.
        steps: (H,), the Euler steps of a trajectory, for each horizon. Each step is a vertex.
        trajectories: How many each round tries.
        least_gain: The least that is worth a trajectory's vertices, as a share of the set's radius.
        facets: About the most that the set should have.
    """

    effort: float
    horizons: Floats
    steps: Indices
    trajectories: int
    least_gain: float
    facets: float

    @classmethod
    def of(
        cls, modes: Modes, regulator: Regulator, effort: float, rate: float, demand: float
    ) -> Fineness:
        """For a set that contracts at ``rate``, in a design that must decay at ``demand``.

        At an effort of 1, the sizes bring a linear plant within a few percent of its limit.
        """
        n, pole = modes.a.shape[1], regulator.slowest

        # The horizons span the plant's time scales, from half the fastest to a few of the slowest.
        poles = np.linalg.eigvals([regulator.loop, *modes.a])
        shortest, longest = 0.5 / max(np.abs(poles).max(), rate), 2.5 / max(pole, demand)
        usual_steps = int(np.clip(150 / (n + 1) * effort**0.5, 4, 150))

        # A lightly damped plant needs more steps, or else shorter horizons. An Euler step of length
        # t adds frequency^2 t / 2 to the growth rate of an oscillation. For that to be a quarter of
        # the pole, a unit of time needs 2 frequency^2 / pole steps.
        steps_per_time = 2 * modes.frequency**2 / pole
        most_steps = 600 / max(n - 1, 1) ** 3 * min(effort, 1)  # With more states each costs more.
        if most_steps > usual_steps and steps_per_time * longest > most_steps:
            longest = max(most_steps / steps_per_time, 4 * shortest)
        horizons = np.geomspace(shortest, longest, 2 + int(np.log(longest / shortest)))
        steps = np.clip(horizons * steps_per_time, usual_steps, max(most_steps, usual_steps))
        steps = steps.astype(np.intp)

        # 600 facets in the plane, and five times as many for each further state, up to a cap on
        # time and memory. A linear plant's sets converge sooner, so its cap is lower.
        is_linear = modes.dynamics.is_affine and len(modes.numbers) == 1
        facets = min(600 * 5 ** (n - 2), 9_000 if is_linear else 12_000) * effort
        return cls(
            effort,
            horizons,
            steps,
            # Fewer would need more rounds, and so more convex hulls. More would often aim at the
            # same facet. The first hull has 2 n vertices, and a round should try more.
            trajectories=int(max(7 * n**2 * effort**0.3, 2 * n + 4)),
            # The cap lets a set leave its seed at any effort.
            least_gain=min(2.5e-4 * n**2 / effort, 0.05),
            facets=max(facets, 8 * (steps[-1] - usual_steps)),  # room for a few long trajectories
        )

    def step_lengths(self, horizon: int) -> Floats:
        """(T,): the duration of each Euler step, for the horizon with this index."""
        lengths = np.geomspace(1, _STRETCH, self.steps[horizon])
        return lengths / lengths.sum() * self.horizons[horizon]


@dataclass(frozen=True, eq=False)
class Specification:
    """What one set is to be.

    Attributes:
        rate: It contracts at this rate toward the hull of ``centres`` (k, n).
        spare_rate: How much of that may be given up to leave out vertices.
        fineness: How finely it is grown.
        required: (k, n), states that it should reach for before all others.
        state_limits, input_limits: Those that its trajectories keep.
        inner: (k, n), the vertices of the set that will lie inside it, if there is one.
        seed: (k, n), points that it starts from though they are not valid.
    """

    rate: float
    centres: Floats
    spare_rate: float
    fineness: Fineness
    required: Floats
    state_limits: HalfSpaces
    input_limits: InputLimits
    inner: Floats
    seed: Floats

    def overshoot(self, horizon: int) -> Floats:
        """(T,): how far each step may end outside the set, as a share of its radius.

        A step of length t that ends outside by d costs the rate d / t.
        """
        return self.spare_rate * self.fineness.step_lengths(horizon)
