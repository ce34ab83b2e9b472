"""The trials that every controller for commands is put through, and the figures that they give.

The plant is affine, with one input and one command, so each sample is integrated exactly. Every
input arrives after the longest delay.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import expm

import pwactl

BAND = 0.02  # of the range of the commands: a move ends when the error stays within this
_LEAD_IN = 0.4  # of a trial's length, before it. Each controller settles in that time.
_SETTLED = 0.2  # the last part of a trial


class Batch(Protocol):
    """A controller in many runs at once, with a row for each."""

    def reset(self, x: np.ndarray) -> None: ...
    def step(self, y: np.ndarray, command: np.ndarray) -> np.ndarray: ...


class Figures(NamedTuple):
    """Each has an entry for each candidate that was tried.

    Attributes:
        moves: (candidates, moves), in seconds, at the worst corner of the parameters.
        swing: The largest error after a step from the nominal parameters to a corner.
        settled: The largest error at the end of those trials and of the moves.
        input_noise: The input's standard deviation then, as a share of its range.
        excess: How far any run got past a limit, as a share of half that quantity's range.
        broken: The share of the rough runs that got past one.
    """

    moves: np.ndarray
    swing: np.ndarray
    settled: np.ndarray
    input_noise: np.ndarray
    excess: np.ndarray
    broken: np.ndarray

    @property
    def cost(self) -> np.ndarray:
        """What a tuning minimises: the product of the times and the errors, within the limits.

        It keeps 0.5% clear of the limits, for the runs that the tuning does not see.
        """
        figures = np.log(np.c_[self.moves, self.swing, self.settled]).sum(axis=1)
        return np.nan_to_num(figures + 200 * (self.excess + 0.005).clip(0), nan=np.inf)


def affine_model(plant: pwactl.Plant) -> np.ndarray:
    """The nominal ``[A B e]``."""
    return np.c_[plant.A[0], plant.B[0], plant.e[0]]


def held(model: np.ndarray, seconds: float) -> np.ndarray:
    """The state after ``seconds``, as a matrix on the state and on all else that ``model`` has."""
    n, columns = model.shape
    return expm(seconds * np.r_[model, np.zeros((columns - n, columns))])[:n]


def sensing(plant: pwactl.Plant) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that gives the readings, and the bounds on their noise."""
    if plant.sensors is None:
        return np.eye(plant.n_states), plant.loop.measurement_error
    return plant.sensors.matrix, plant.sensors.errors


def limit_rows(plant: pwactl.Plant) -> tuple[np.ndarray, np.ndarray]:
    """G and c of ``|G (x, u) - c| <= 1``: each state, the input, and each joint pair of limits."""
    limits, joint = plant.limits, plant.limits.joint
    is_upper = joint.by_input[:, 0] > 0  # The servo's limit on its current is symmetric.
    pairs = (np.c_[joint.by_state, joint.by_input] / joint.bounds[:, None])[is_upper]
    middles = np.r_[limits.box.sum(axis=0) / limits.spans, np.zeros(len(pairs))]
    return np.r_[np.diag(2 / limits.spans), pairs], middles


@dataclass(frozen=True)
class Rig:
    """Trials of so many ``samples`` on a ``plant``.

    - Each of the ``moves``, from one command to another, at each corner of the parameters.
    - A step to each corner, at both ends of the commands' range and in its middle.
    - ``rough_runs``, in which the command, the corner and the noise's sign jump at random. Each
      does so at its own mean interval, from one sample to the whole trial.

    In the first two kinds the noise is uniform within its bounds.
    """

    plant: pwactl.Plant
    moves: tuple[tuple[float, float], ...]
    samples: int
    rough_runs: int = 400
    seed: int = 0

    def figures(self, controller: Batch, candidates: int = 1) -> Figures:
        """Run the trials, once over for each of the ``candidates`` that ``controller`` holds."""
        commands, limits = self.plant.commands, self.plant.limits
        trace = np.array(list(self._samples(controller, candidates)))
        errors, inputs, excess = trace.reshape(len(trace), 3, candidates, -1).swapaxes(0, 1)
        errors, excess = np.abs(errors[-self.samples :]), excess.max(axis=0)
        moving, calm = len(self.moves) * self._corners, errors.shape[2] - self.rough_runs
        late = slice(-round(_SETTLED * self.samples), None)

        is_away = ~(errors[..., :moving] <= BAND * (commands.upper - commands.lower))
        counts = (self.samples - is_away[::-1].argmax(axis=0)).reshape(
            candidates, -1, self._corners
        )
        return Figures(
            moves=self.plant.loop.sample_time * counts.max(axis=2),
            swing=errors[..., moving:calm].max(axis=(0, 2)),
            settled=errors[late, :, :calm].max(axis=(0, 2)),
            input_noise=inputs[late, :, :calm].std(axis=0).max(axis=1) / limits.spans[-1],
            excess=excess.max(axis=1),
            broken=(excess[:, calm:] > 1e-6).mean(axis=1),
        )

    @property
    def _corners(self) -> int:
        return 2 ** len(self.plant.ranges)

    def _samples(self, controller: Batch, candidates: int) -> Iterator[np.ndarray]:
        """For each sample, (3, runs): the error, the input, and the excess over the limits."""
        plant, loop, (sensors, noise) = self.plant, self.plant.loop, sensing(self.plant)
        dynamics = plant.model.dynamics
        models = [affine_model(plant), *dynamics.matrices_of(dynamics.members, 0)]
        times = loop.delay, loop.sample_time - loop.delay
        flows = [np.array([held(model, seconds) for model in models]) for seconds in times]
        rows, middles = limit_rows(plant)

        x = u = None
        for step in self._schedule():
            command, member, shares = (np.concatenate([one] * candidates) for one in step)
            if x is None:
                x, u = _at_rest(models[0], plant.commands.matrix, command)
                controller.reset(x)
            last, u = u, controller.step(x @ sensors.T + noise * shares, command[:, None])
            points = []
            for flow, acting in zip(flows, (last, u), strict=True):
                points.append(np.c_[x, acting])
                x = np.einsum("kij,kj->ki", flow[member], np.c_[x, acting, np.ones(len(x))])
                points.append(np.c_[x, acting])
            excess = np.abs(np.array(points) @ rows.T - middles) - 1
            excess[..., plant.n_states] -= (
                1  # Every controller clips its input, and may use it all.
            )
            yield np.array([plant.commands(x)[:, 0] - command, u[:, 0], excess.max(axis=(0, 2))])

    def _schedule(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each sample and run: the command, the model (0 is nominal) and the noise's shares."""
        random, count, commands = (
            np.random.default_rng(self.seed),
            self.rough_runs,
            self.plant.commands,
        )
        [low], [high], corners = commands.lower, commands.upper, range(1, self._corners + 1)
        trials = [(start, end, one, one) for start, end in self.moves for one in corners]
        trials += [(at, at, 0, one) for at in (low, (low + high) / 2, high) for one in corners]
        first, second, first_member, second_member = np.array(trials).T
        readings = len(sensing(self.plant)[1])

        def drawn() -> np.ndarray:
            command = (low + (high - low) * random.uniform(-0.5, 1.5, count)).clip(low, high)
            signs = random.choice([-1.0, 1.0], (count, readings))
            return np.c_[command, random.choice(corners, count), signs]

        rough, chances = drawn(), float(self.samples) ** -random.random((count, 2 + readings))
        for k in range(-round(_LEAD_IN * self.samples), self.samples):
            if k >= 0:
                rough = np.where(random.random(rough.shape) < chances, drawn(), rough)
            yield (
                np.r_[first if k < 0 else second, rough[:, 0]],
                np.r_[first_member if k < 0 else second_member, rough[:, 1]].astype(int),
                np.r_[random.uniform(-1, 1, (len(trials), readings)), rough[:, 2:]],
            )


def _at_rest(model: np.ndarray, commanded: np.ndarray, commands: np.ndarray) -> list[np.ndarray]:
    """The states and the inputs at which ``model`` rests, for each of the ``commands``."""
    equations = np.r_[model[:, :-1], np.c_[commanded, 0]]
    sides = np.c_[np.tile(-model[:, -1], (len(commands), 1)), commands]
    return np.hsplit(np.linalg.solve(equations, sides.T).T, [len(model)])
