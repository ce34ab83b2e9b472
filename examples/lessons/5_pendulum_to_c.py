# %% [markdown]
# # 5. From a nonlinear pendulum to C code
#
# This lesson goes the whole way: from an equation, through a proof for that very equation, to a
# function that a microcontroller can run.
#
# An inverted pendulum obeys $\ddot\theta = \sin\theta - 0.1\,\dot\theta + u$. Its motor is weak:
# with $|u| \le 0.5$ it can hold the pendulum still only within 30° of upright.

# %%
import ctypes
import shutil
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pwactl

pendulum = pwactl.NonlinearSystem(
    ["speed", "sin(angle) - damping * speed + torque"],
    domain=pwactl.Polytope.box([-1.5, -1.5], [1.5, 1.5]),
    inputs=pwactl.Polytope.box([-0.5], [0.5]),
    parameters={"damping": 0.1},
    name="inverted pendulum",
    state_names=["angle", "speed"],
    state_units=["rad", "rad/s"],
    input_names=["torque"],
    time_unit="s",
)

# %% [markdown]
# ## Corners are no longer enough
#
# So far the velocity was affine on each triangle, and its corners told everything. Between two
# corners a distance $h$ apart, $\sin\theta$ leaves its chord by up to $h^2/8$ times its largest
# second derivative there. Halve the triangle, and that error falls to a quarter.


# %%
def chord_error(h: float) -> float:
    angles = np.linspace(1 - h / 2, 1 + h / 2, 201)
    chord = np.linspace(np.sin(angles[0]), np.sin(angles[-1]), 201)
    return np.abs(np.sin(angles) - chord).max()


assert chord_error(0.4) <= 0.4**2 / 8
assert np.isclose(chord_error(0.4) / chord_error(0.2), 4, atol=0.05)

# %% [markdown]
# The verifier bounds the second derivatives on each triangle by interval arithmetic, and demands
# that $V$ fall fast enough at each corner to cover the worst such error. The proof is therefore
# about the sine itself, and not about a linear model of it.

# %%
certificate = pwactl.Synthesizer(pendulum).run()
print(certificate)
assert 0.267 < certificate.region.share < 0.34

runs = pwactl.simulate(certificate, certificate.region.sample(15))
assert runs.keeps_limits.all()
assert np.isfinite(runs.settling_times).all()

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
runs.plot("phase", ax=left)
certificate.plot("control", ax=right)
plt.show()

# %% [markdown]
# The region is a strip. It reaches well past 30°, but only where the pendulum is already swinging
# toward upright. At rest, the limit of 30° holds, as it must.

# %%
assert certificate.region.contains([np.radians(22), 0])
assert not certificate.region.contains([np.radians(30), 0])

# %% [markdown]
# ## How often must it run?
#
# This proof is for continuous feedback, and a computer samples. Try some sample times, from starts
# across the region. A run that settles is evidence and no proof, so leave a margin. The next lesson
# proves a sampled loop.

# %%
starts = certificate.region.sample(10)
for period in 1.0, 0.3, 0.1:
    runs = pwactl.simulate(certificate, starts, 30, sample_time=period)
    print(f"every {period} s, {np.isfinite(runs.settling_times).sum()} of 10 runs settle")

period, start = 0.05, [-1.0, 1.3]
sampled = pwactl.simulate(certificate, start, sample_time=period)
assert sampled.outcome == "settled"

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for label, run in ("continuous", pwactl.simulate(certificate, start)), ("sampled", sampled):
    run.plot("states", ax=left, component="angle", label=label)
    run.plot("inputs", ax=right, label=label)
plt.show()

# %% [markdown]
# ## The C code
#
# The controller is a table. A call walks down a tree to the triangle that holds the state, and
# interpolates there. It needs no heap, no library and no solver, and its number of steps is
# bounded.

# %%
folder = Path("out/pendulum")
folder.parent.mkdir(exist_ok=True)
pwactl.export_c(certificate, folder, prefix="pendulum")
print((folder / "pendulum.h").read_text())

# %% [markdown]
# If a C compiler is at hand, build the code and put it in the loop in place of the Python. The
# function returns 0 inside the region. Firmware should treat anything else as an alarm.

# %%
if compiler := shutil.which("cc"):
    binary = (folder / "pendulum.so").resolve()
    flags = ["-std=c99", "-O2", "-shared", "-fPIC"]
    subprocess.run([compiler, *flags, folder / "pendulum.c", "-o", binary], check=True)
    evaluate = ctypes.CDLL(str(binary)).pendulum_eval

    def firmware(state: np.ndarray) -> list[float]:
        torque = (ctypes.c_double * 1)()
        status = evaluate((ctypes.c_double * 2)(*state), torque)
        return [torque[0] if status == 0 else np.nan]

    states = certificate.region.sample(1000)
    assert np.allclose([firmware(x) for x in states], certificate.controller(states), atol=1e-9)
    assert np.isnan(firmware(np.array([1.4, 1.4]))[0])

    in_c = pwactl.simulate(certificate, start, controller=firmware, sample_time=period)
    print(f"settled in {in_c.settling_time:.3f} s in C, {sampled.settling_time:.3f} s in Python")
    assert np.isclose(in_c.settling_time, sampled.settling_time, rtol=1e-3)

# %% [markdown]
# ## Exercises
#
# 1. Replace `sin(angle)` by `angle`, synthesize, and call `verify(pendulum)` on that certificate.
#    Where does it fail for the true plant, and why there?
# 2. Synthesize with `max_simplices=150`, and export with `precision="float"`. How many bytes do you
#    save, and how much of the region do you lose?
# 3. Simulate with `delay=period`, and then with `noise=[0.01, 0.01]`. Which assumption of the proof
#    does each break?
# 4. Write the page for a design review with `pwactl.write_report(certificate, "pendulum.html")`. If
#    you were the reviewer, which of its assumptions would you question first?
