"""Offset-free MPC, solved in each sample by DAQP, and its tuning.

A Kalman filter estimates the state and a constant disturbance for each sensor. The QP plans from
the instant at which the input will arrive, about the rest point for the command and that
disturbance. Its steps grow from one sample, so that a few of them span the time to brake.
"""

import daqp
import numpy as np
from scipy.linalg import block_diag, solve_continuous_are, solve_discrete_are
from scipy.optimize import brentq, minimize

import pwactl
from baselines.tracking_rig import Rig, affine_model, held, limit_rows, sensing

STEPS = 12
_SOFT = 8  # DAQP's mark for a limit that may be passed where there is no other way: a state's


class OnlineMPC:
    """For a ``plant`` with two states and one input, and a ``horizon`` in samples.

    The ``tuning`` has the logarithms, to base 10, of the weights on the input and on the other
    state, and of each disturbance's wander. Last come the shares of the limits on that state and on
    the current which the plan keeps clear of.

    Attributes:
        seconds: The time of each solve so far, as DAQP measures it, in the ``timed`` runs. These
            solve in every sample. The others skip the solver where no limit acts.
    """

    def __init__(
        self, plant: pwactl.Plant, horizon: int, tuning: np.ndarray, timed: int = 0
    ) -> None:
        self.plant, self.timed, (self.sensors, noise) = plant, timed, sensing(plant)
        p, loop, model = len(noise), plant.loop, affine_model(plant)
        # The filter's s is (x, the last input, d, 1). The model is on the same.
        self.model = np.c_[model[:, :-1], np.eye(2)[:, 2 - p :], model[:, -1]]
        self.arrival = np.r_[held(self.model, loop.delay), np.eye(4 + p)[2:]]
        self.onward = np.r_[held(self.model, loop.sample_time - loop.delay), np.eye(4 + p)[2:]]
        self.output = np.pad(self.sensors, [(0, 0), (0, 2 + p)])
        wander = 10 ** tuning[2 : 2 + p] * plant.extent[2 - p :] / loop.sample_time
        self.gain = self._kalman_gain(noise, wander)
        self._build_program(_growing_steps(horizon) * loop.sample_time, tuning)

    def _kalman_gain(self, noise: np.ndarray, wander: np.ndarray) -> np.ndarray:
        unknown = [0, 1, *range(3, 3 + len(noise))]
        sizes = np.r_[self.plant.extent, wander]
        motion = (self.onward @ self.arrival)[np.ix_(unknown, unknown)] * sizes / sizes[:, None]
        seen, readings = self.output[:, unknown] * sizes / noise[:, None], np.eye(len(noise))
        spread = solve_discrete_are(
            motion.T, seen.T, block_diag(np.zeros((2, 2)), readings), readings
        )
        gain = np.zeros(self.output.T.shape)
        scaled = np.linalg.solve(seen @ spread @ seen.T + readings, seen @ spread).T
        gain[unknown] = sizes[:, None] * scaled / noise
        return gain

    def _build_program(self, steps: np.ndarray, tuning: np.ndarray) -> None:
        """Each quantity is a matrix on the plan's inputs, in half-ranges, and then on (s, r)."""
        plant, half, model = self.plant, self.plant.limits.spans / 2, self.model
        plan, known = np.split(np.eye(STEPS + model.shape[1] + 1), [STEPS])
        x, constants, command = self.arrival[:2] @ known[:-1], known[3:-1], known[-1:]
        equations = np.r_[model[:, :3], np.c_[plant.commands.matrix, 0]]
        rest = np.linalg.solve(equations, np.r_[-model[:, 3:] @ constants, command])
        is_commanded = plant.commands.matrix[0] != 0
        weights = np.r_[np.where(is_commanded, 1, 10 ** tuning[1]), 10 ** tuning[0]] / half**2

        rows, middles = limit_rows(plant)
        cost, limited = 0, []
        for seconds, u in zip(steps, half[2] * plan[:, None], strict=True):
            start, x = np.r_[x, u], held(model, seconds) @ np.r_[x, u, constants]
            for away in start - rest, np.r_[x, u] - rest:  # the trapezoidal rule
                cost += seconds / 2 * away.T * weights @ away
            limited += [rows[:2] @ np.r_[x, u], rows[3:] @ start, rows[3:] @ np.r_[x, u]]
        scaled = model[:, :3] * half / half[:2, None] * steps[0]
        q = weights * half**2 / weights[2] / half[2] ** 2
        last = solve_continuous_are(scaled[:, :2], scaled[:, 2:], np.diag(q[:2]), 1)
        away = (x - rest[:2]) / half[:2, None]
        cost = cost / (steps[0] * weights[2] * half[2] ** 2) + away.T @ last @ away

        # The first limits are those of the plan's inputs themselves.
        limited = np.vstack([plan, *limited])
        each = [0, 1, *[*range(3, len(rows))] * 2]
        clear = np.r_[np.where(is_commanded, 0, tuning[-2]), 0, [tuning[-1]] * (len(rows) - 3)]
        self.middles = np.r_[[middles[2]] * STEPS, np.tile(middles[each], STEPS)]
        self.widths = 1 - np.r_[np.zeros(STEPS), np.tile(clear[each], STEPS)]
        is_of_state = np.r_[[False] * STEPS, np.tile(np.less(each, 2), STEPS)]
        self.sense = (_SOFT * is_of_state).astype(np.intc)
        self.hessian, self.slopes = np.hsplit(cost[:STEPS] / cost[0, 0], [STEPS])
        self.by_plan, self.by_known = np.hsplit(limited, [STEPS])

    @property
    def data_bytes(self) -> int:
        """In float: the filter, the QP as DAQP's generated code stores it, and its factors."""
        count, known = self.by_known.shape
        triangle = STEPS * (STEPS + 1) // 2
        stored = (count - STEPS) * STEPS + triangle + count * (known + 2) + known
        return 4 * (2 * (known - 1) + self.gain.size + stored + triangle + 6 * STEPS + 3 * count)

    def reset(self, x: np.ndarray) -> None:
        self.s = np.zeros((len(x), self.model.shape[1]))
        self.s[:, :2], self.s[:, 2], self.s[:, -1] = x, self.plant.set_input, 1
        self.solvers, self.seconds = [daqp.Model() for _ in x], []
        matrices = self.hessian.copy(), np.zeros(STEPS), self.by_plan[STEPS:].copy()
        for solver in self.solvers:
            solver.setup(*matrices, self.widths.copy(), -self.widths, self.sense.copy())

    def step(self, y: np.ndarray, command: np.ndarray) -> np.ndarray:
        s = self.s + (y - self.s @ self.output.T) @ self.gain.T
        known = np.c_[s, command]
        slopes, middles = known @ self.slopes.T, self.middles - known @ self.by_known.T
        plans = -np.linalg.solve(self.hessian, slopes.T).T
        is_limited = (np.abs(plans @ self.by_plan.T - middles) > self.widths).any(axis=1)
        is_timed = np.arange(len(s)) >= len(s) - self.timed
        upper, lower = middles + self.widths, middles - self.widths
        for k in np.flatnonzero(is_limited | is_timed):
            self.solvers[k].update(f=slopes[k], bupper=upper[k], blower=lower[k])
            plans[k], _, _, told = self.solvers[k].solve()
            self.seconds += [told["solve_time"]] * int(is_timed[k])
        limits = self.plant.limits
        u = (limits.spans[2] / 2 * plans[:, :1]).clip(*limits.input_bounds)
        s = s @ self.arrival.T
        s[:, 2:3] = u
        self.s = s @ self.onward.T
        return u


def _growing_steps(horizon: int) -> np.ndarray:
    """Lengths in equal ratios from one sample, which sum to the ``horizon``."""
    ratio = brentq(lambda ratio: (ratio ** np.arange(STEPS)).sum() - horizon, 1, 4)
    return ratio ** np.arange(STEPS)


def tuned_mpc(rig: Rig, horizon: int, start: np.ndarray) -> np.ndarray:
    """A tuning with less cost on the ``rig`` than ``start``, by the Nelder-Mead method."""

    def cost(tuning: np.ndarray) -> float:
        return rig.figures(OnlineMPC(rig.plant, horizon, tuning)).cost[0]

    steps = np.r_[np.full(len(start) - 2, 0.5), 0.03, 0.03]
    options = {"initial_simplex": np.vstack([start, start + np.diag(steps)]), "maxfev": 120}
    return minimize(cost, start, method="Nelder-Mead", options=options).x
