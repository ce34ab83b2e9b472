"""The claim for a sampled loop, tried on many short runs against an opponent.

At each sample the opponent picks the measurement error, and at each tick the parameters and the
input error, that raise V fastest. In a third of the runs it picks at random. Half of the runs get
each input at once, and half as late as the loop allows.
"""

from itertools import product

import numpy as np

from second_checker.design import Locator, corner_weights, mixed, require
from second_checker.plant import corners_of

RUNS, SAMPLES = 120, 12  # The claim is about rates, so many short runs try it best.
TICKS = 6  # steps of the midpoint rule in one sample time plus delay


def check_runs(plant, design, controller=None):
    """Run the loop as if it were running already, and then from its start if one is claimed."""
    loop = Loop(plant, design, controller)
    loop.run(design.v, waits=False)
    if plant.delay and design.start is not None:
        loop.run(design.start, waits=True)


class Loop:
    def __init__(self, plant, design, controller):
        self.plant, self.design, self.locator = plant, design, Locator(design, design.outer)
        self.controller = controller
        self.random = np.random.default_rng(0)
        age = plant.sample_time + plant.delay
        self.ticks_per_sample = max(int(np.ceil(TICKS * plant.sample_time / age)), 1)
        self.tick = (plant.sample_time or age / TICKS) / self.ticks_per_sample
        self.lateness = np.arange(RUNS) % 2 * int(plant.delay / self.tick + 1e-9)
        self.commands = [i for i, one in plant.kept.items() if one["kind"] == "command"]
        self.may_jump = len(plant.modes) > 1 or any(s in str(plant.modes) for s in ("sign", "sgn"))

    def starts(self, bound):
        """Points where ``bound``, which is V or S, is almost the level, or less."""
        design = self.design
        rows, weights = corner_weights(bound[design.simplices], 0, design.level * (1 - 1e-5))
        vertices = design.simplices[rows]
        values = mixed(weights, bound[vertices])
        on_border = values > design.level * (1 - 2e-5)
        odds = np.where(on_border, 1 / on_border.sum(), 1 / max((~on_border).sum(), 1))
        chosen = self.random.choice(len(rows), RUNS, p=odds / odds.sum())
        return mixed(weights, design.x[vertices])[chosen], values[chosen]

    def run(self, bound, waits):
        """With ``waits``, the start input acts until the first input arrives."""
        plant, design = self.plant, self.design
        x, start = self.starts(bound)
        # A message to the actuator is an input, and the commands that the controller keeps.
        before = np.c_[np.tile(plant.start_input, (RUNS, 1)), x[:, self.commands]]
        sent, slack = [], 0
        for tick in range(SAMPLES * max(self.ticks_per_sample, TICKS)):
            is_sample = tick % self.ticks_per_sample == 0
            if is_sample or not plant.kept:  # A kept state exists only at the samples.
                time = max(tick * self.tick - waits * plant.delay, 0)
                claimed = np.maximum(start * np.exp(-design.rate * time), design.target)
                excess = self.locator.values(design.v, x) - claimed - slack
                name = "a run from the start" if waits else "a run"
                require(excess <= 1e-5 * design.level, f"{name} passes the bound on V")
            if is_sample:
                u, x = self.sample(x)
                message = np.c_[u, x[:, self.commands]]
            sent.append(message)
            first = before if waits else sent[0]
            arrived = np.array([first, *sent])[np.maximum(tick + 1 - self.lateness, 0), range(RUNS)]
            x, chatter = self.advance(x, arrived[:, : plant.m], arrived[:, plant.m :])
            slack = np.maximum(slack, chatter * self.may_jump)

    def sample(self, x):
        """The input, and the state after the controller has stepped the states that it keeps."""
        plant, errors = self.plant, corners_of(self.plant.noise)
        answers = [(u, error) for error in errors for u in self.answers(x + error)]
        inputs, errors = (np.array(part, float) for part in zip(*answers, strict=True))
        options = [self.velocity(x, u, plant.members[0]) for u in inputs]
        worst = self.pick(x, options)
        u, measured, x = inputs[worst, range(RUNS)], x + errors[worst], x.copy()
        offsets = np.c_[measured - plant.set_point, u - plant.set_input].T
        offsets = dict(zip([*plant.states, *plant.input_names], offsets, strict=True))
        for state, kept in plant.kept.items():
            x[:, state] += plant.sample_time * sum(c * offsets[k] for k, c in kept["rate"].items())
        return u, x

    def answers(self, measured):
        """The controller's input, or the extremes of those that a filter passes."""
        if self.controller is not None:
            return [self.controller(measured)]
        lower, upper = self.locator.values(self.design.ends, measured).swapaxes(0, 1)
        if not self.design.is_filter:
            return [lower]
        corners = [np.where(up, upper, lower) for up in product([0, 1], repeat=self.plant.m)]
        # Each is drawn toward the file's own input, until it keeps the plain limits.
        anchor, shares = self.locator.values(self.design.u, measured), np.linspace(0, 1, 65)
        drawn = []
        for corner in corners:
            tried = anchor + shares[:, None, None] * (corner - anchor)
            excess = [self.plant.input_excess(measured, u, None, joint=False) for u in tried]
            drawn.append(tried[np.sum(np.less_equal(excess[1:], 0), axis=0), range(RUNS)])
        return drawn

    def advance(self, x, u, commands):
        """The state one tick later, and the most that one step across a jump can add to V."""
        plant, moving = self.plant, ~np.isin(range(self.plant.n), list(self.plant.kept))
        true = x.copy()
        true[:, self.commands] = commands
        excess = plant.input_excess(true, u, self.modes(true))
        require(excess <= 1e-9 * np.abs(self.design.u).max(), "a held input breaks a limit")
        options = []
        for member, error in product(plant.members, corners_of(plant.input_error)):
            half_way = true + moving * self.tick / 2 * self.velocity(true, u + error, member)
            options.append(moving * self.velocity(half_way, u + error, member))
        step = self.tick * np.array(options)[self.pick(x, options), range(RUNS)]
        return x + step, np.abs(self.slope(x) * step).sum(axis=1)

    def pick(self, x, options):
        """For each run, the index of the velocity that the opponent takes."""
        worst = (self.slope(x) * options).sum(axis=2).argmax(axis=0)
        return np.where(np.arange(RUNS) % 3, worst, self.random.integers(len(options), size=RUNS))

    def slope(self, x):
        return self.locator.gradients(self.design.v, self.locator.locate(x)[0])

    def modes(self, x):
        return self.plant.oversteps(x, self.design.reach).argmin(axis=1)

    def velocity(self, x, u, member):
        return self.plant.velocity(x, u, self.modes(x), member)
