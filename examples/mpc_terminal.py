"""Model predictive control whose terminal set and cost come from a certificate.

A cart rests against a one-sided spring, so its set point lies on the switching surface. The usual
terminal ingredients, from the LQR of one mode, then hold on no neighbourhood of the set point.

Run it as ``python examples/mpc_terminal.py [FOLDER]``.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import LinearConstraint, milp

import pwactl

Array = np.ndarray

STEP, HORIZON, START = 0.15, 6, (-0.3, 1.2)
PLANT = pwactl.PWASystem(
    [
        pwactl.Mode([[0, 1], [0.3, 0]], [[0], [1]], region="position <= 0", name="free"),
        pwactl.Mode([[0, 1], [-2, 0]], [[0], [1]], region="position >= 0", name="on the spring"),
    ],
    domain=pwactl.Polytope.box([-2, -2], [2, 2]),
    inputs=pwactl.Polytope.box([-1], [1]),
    state_names=["position", "speed"],
)


def stage_cost(x: Array, u: Array) -> float:
    """Convex and 0 at the set point, as ``cost_weight`` asks."""
    return np.abs(x).sum() + np.abs(u).sum()


def certificate() -> pwactl.ClosedLoopCertificate:
    """A small design near the set point: few pieces keep the online problem small."""
    mesh = PLANT.triangulate(0.4, within=pwactl.Polytope.box([-1.2, -1.2], [1.2, 1.2]))
    return pwactl.Synthesizer(PLANT, method="paper", mesh=mesh, max_simplices=40).run()


class Program:
    """A mixed-integer linear program. An expression is a matrix with one column a variable."""

    def __init__(self, capacity: int) -> None:
        self.unused = list(np.eye(capacity))
        self.integer, self.constraints = np.zeros(capacity), []

    def variables(self, count: int) -> Array:
        return np.array([self.unused.pop() for _ in range(count)])

    def require(self, rows: Array, lower: float = -np.inf, upper: float = 0) -> None:
        self.constraints.append(LinearConstraint(rows, lower, upper))

    def point_of_one(self, polytopes: Sequence[pwactl.Polytope]) -> tuple[Array, Array]:
        """A point for each bounded polytope: in it if it is the chosen one, or else 0."""
        chosen = self.variables(len(polytopes))
        self.integer += chosen.sum(axis=0)
        self.require(-chosen)
        self.require(chosen.sum(axis=0), 1, 1)
        points = [self.variables(polytope.dimension) for polytope in polytopes]
        for polytope, point, flag in zip(polytopes, points, chosen, strict=True):
            self.require(polytope.A @ point - np.outer(polytope.b, flag))
        return chosen, np.array(points)

    def one_norm(self, rows: Array) -> Array:
        bounds = self.variables(len(rows))
        self.require(np.vstack([rows - bounds, -rows - bounds]))
        return bounds.sum(axis=0)


class Controller:
    """Minimises the stage costs plus w V at the end, which must lie in the terminal set."""

    def __init__(self, design: pwactl.ClosedLoopCertificate) -> None:
        terminal = pwactl.terminal_ingredients(design)
        cells = [region.intersection(PLANT.domain) for region in PLANT.regions]
        limits = PLANT.inputs
        cells = [pwactl.Polytope(block_diag(c.A, limits.A), np.r_[c.b, limits.b]) for c in cells]
        euler = np.concatenate([np.eye(2) + STEP * PLANT.A, STEP * PLANT.B], axis=2)
        self.program = program = Program(11 * HORIZON + 3 * len(terminal.pieces) + 2)
        self.cost, self.inputs = 0, []
        self.start = state = program.variables(2)
        for _ in range(HORIZON):
            by_mode = program.point_of_one(cells)[1]  # of (x, u)
            now = by_mode.sum(axis=0)
            program.require(now[:2] - state, 0, 0)
            self.cost += STEP * program.one_norm(now)
            self.inputs.append(now[2:])
            state = (euler @ by_mode).sum(axis=0)
        chosen, by_piece = program.point_of_one(terminal.pieces)
        program.require(by_piece.sum(axis=0) - state, 0, 0)
        lyapunov = np.einsum("pn,pnv->v", terminal.gradients, by_piece) + terminal.offsets @ chosen
        self.cost += terminal.cost_weight(stage_cost) * lyapunov

    def plan(self, x: Array) -> tuple[Array, float]:
        """The first input and the optimal cost."""
        constraints = [*self.program.constraints, LinearConstraint(self.start, x, x)]
        result = milp(
            self.cost,
            constraints=constraints,
            integrality=self.program.integer,
            bounds=(-np.inf, np.inf),
        )
        if not result.success:
            raise RuntimeError(f"no plan from {x} reaches the terminal set")
        return self.inputs[0] @ result.x, result.fun


def main(folder: Path) -> tuple[Array, list[float]]:
    """Run the true plant under the MPC, from outside the terminal set."""
    design = certificate()
    controller, costs = Controller(design), []

    def law(x: Array) -> Array:
        u, cost = controller.plan(x)
        costs.append(cost)
        return np.clip(u, *PLANT.inputs.bounds)

    run = pwactl.simulate(PLANT, START, 4.5, controller=law, sample_time=STEP)
    print(f"The terminal set has {len(design.modes)} pieces.")
    print(f"It holds the start: {design.region.contains(START)}.")
    print(f"The optimal cost falls from {costs[0]:.3g} to {costs[-1]:.3g}.")
    print(f"The run keeps the limits: {run.keeps_limits}. It ends at {run.states[-1].round(4)}.")
    folder.mkdir(parents=True, exist_ok=True)
    axes = design.plot()
    axes.plot(*run.states.T, color="black")
    axes.figure.savefig(folder / "mpc_terminal.png")
    return run.states, costs


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out"))
