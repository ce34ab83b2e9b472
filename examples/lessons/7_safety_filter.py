# %% [markdown]
# # 7. A PI that hits the wall, and the same PI behind a filter
#
# Often you already have a controller that you trust, and lack only the guarantee. A *safety filter*
# stands between that controller and the actuator. It passes the input wherever that is safe, and
# elsewhere changes it as little as its proof allows.
#
# The plant is a carriage with viscous friction, between walls 1 m to either side. Its mass and its
# load are uncertain, and an encoder reads only its position.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pwactl

carriage = pwactl.PWASystem(
    [pwactl.Mode([[0, 1], [0, "-2/mass"]], B=[0, "1/mass"], e=[0, "-load/mass"])],
    domain="abs(position) <= 1, abs(speed) <= 2",
    inputs="abs(force) <= 3",
    parameters={"mass": "1 +- 5%", "load": "0 +- 0.1"},
    loop={"sample_time": 0.02, "sensors": {"position": 0.0005}},
    state_names=["position", "speed"],
    state_units=["m", "m/s"],
    input_names=["force"],
    input_units=["N"],
    time_unit="s",
)

# %% [markdown]
# ## The PI
#
# A controller with memory is a class with `reset` and `step`. This one's memory is the integral of
# the error, and the position that it is asked for comes as `sample.command`.


# %%
class PI(pwactl.Controller):
    def reset(self, state: np.ndarray) -> float:
        return 0.0

    def step(self, integral: float, sample: pwactl.Sample) -> tuple[float, float]:
        error = sample.command[0] - sample.measured[0]
        integral += sample.period * error
        return np.clip(2.5 * error + integral, -3, 3), integral


start, goal, until = [-0.7, 0], 0.8, 15
crash = pwactl.simulate(carriage, start, until, controller=PI(), command=goal)
assert crash.outcome == "left_domain"
print(f"It meets the wall at {crash.states[-1, 1]:.1f} m/s.")

crash.plot("states", component="position")
plt.show()

# %% [markdown]
# A short move would have ended well. In a long one the integral grows all the way, and can shrink
# only by an overshoot. No gain is at fault: a PI knows nothing of walls.
#
# ## The filter
#
# For each state, the filter has an interval of forces that pass. The proof shows that on the
# region's boundary *every* force in the interval leads inward, in spite of the ranges, the sampling
# and the errors. So it does not matter who chooses among them.
#
# The filter needs the speed too. It gets that from an observer, whose error has a proven bound.

# %%
certificate = pwactl.Synthesizer(carriage, filter=True, effort=0.3).run()
print(certificate)
print(f"The estimated speed is right to within {certificate.observer.error[1]:.3f} m/s.")

guard = pwactl.SafetyFilter(certificate)
assert guard([0, 0], 3) == 3  # Far from the walls, full force passes.
assert guard([0.9, 0.8], 3) < 0  # Here it brakes, whatever is wanted.

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
certificate.plot("interval", ax=left)
certificate.plot("upper", ax=right)
plt.show()

# %% [markdown]
# ## The same PI behind it
#
# Nothing in the PI changes. It now reads the filter's estimate, whose first entry is the position.

# %%
wound_up = pwactl.simulate(certificate, start, until, controller=PI(), command=goal)
assert wound_up.is_covered and wound_up.keeps_limits
assert not wound_up.filtering.acted[0]

figure, (top, bottom) = plt.subplots(2, figsize=(7, 7), layout="constrained")
wound_up.plot("states", component="position", ax=top)
wound_up.plot("inputs", ax=bottom)
plt.show()

# %% [markdown]
# The carriage stops short of the wall. But it lingers there, since the filter denies the PI the
# overshoot by which its integral would shrink. To the PI, the filter is one more saturation, and
# the cure is the usual one: stop the integral while part of the force that it wants is withheld.
# `sample.applied` is the force that the last step really gave, so one test serves for the filter
# and for the motor's own limit.


# %%
class StoppingPI(pwactl.Controller):
    def reset(self, state: np.ndarray) -> tuple:
        return 0.0, 0.0

    def step(self, memory: tuple, sample: pwactl.Sample) -> tuple[float, tuple]:
        integral, last_wanted = memory
        error = sample.command[0] - sample.measured[0]
        withheld = last_wanted - sample.applied[0]
        if withheld * error <= 0:
            integral += sample.period * error
        wanted = 2.5 * error + integral
        return wanted, (integral, wanted)


stopping = pwactl.simulate(certificate, start, until, controller=StoppingPI(), command=goal)


def settling_time(run: pwactl.Trajectory) -> float:
    return run.times[np.abs(run.states[:, 0] - goal) > 0.02][-1]


print(f"Within 2 cm from {settling_time(stopping):.1f} s, not {settling_time(wound_up):.1f} s.")
assert stopping.keeps_limits and settling_time(stopping) < settling_time(wound_up)

ax = wound_up.plot("states", component="position", label="PI")
stopping.plot("states", component="position", label="PI whose integral stops", ax=ax)
plt.show()

# %% [markdown]
# The filter proves the limits, and nothing else. That the carriage arrives is still the PI's work.
#
# ## Any controller at all
#
# With no controller, `simulate` asks for random forces, most of them at a limit. The worst case
# meanwhile picks the mass, the load and the errors that push outward.

# %%
runs = pwactl.simulate(certificate, certificate.region.sample(8), 8, case="worst")
assert runs.keeps_limits.all()

runs.plot("phase", label="runs")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Find the longest move to 0.8 m that the bare PI survives. Does the filter act in that move?
# 2. Command 1.5 m, beyond the wall. Where does the carriage rest, and what does each PI do when the
#    command returns to 0? Give the schedule as `command={0: 1.5, 10: 0}`.
# 3. Put the carriage's mass at 2 kg with `system=`, outside the proven range, and make it crash.
# 4. For $\dot x = u$ with $|u| \le 1$ and $x \le 0$, sampled every $H$ seconds, show that no filter
#    may pass $u = 1$ within $H$ of the wall. Design one, and see how near it comes.
