# %% [markdown]
# # 6. A proof that fails on a computer, and its repair
#
# A certificate proves what its plant states, and no more. This lesson takes a design that is
# proven, runs it as a microcontroller would, and watches it break a limit. Then it states the
# truth, and proves that.
#
# The plant is a cart of 1 kg on a rail that ends 1 m to either side. Its motor gives 1 N.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pwactl

ideal = pwactl.PWASystem(
    [pwactl.Mode([[0, 1], [0, 0]], B=[0, "1/mass"])],
    domain="abs(position) <= 1, abs(speed) <= 2",
    inputs="abs(force) <= 1",
    parameters={"mass": 1},
    state_names=["position", "speed"],
    state_units=["m", "m/s"],
    input_names=["force"],
    time_unit="s",
)
first = pwactl.Synthesizer(ideal, effort=0.3).run()
print(first)

# %% [markdown]
# ## No margin
#
# From the speed $v$ the cart needs $m v^2 / 2$ metres to stop. The region runs almost up to that
# parabola, which is the physical limit. So a state near its border has nothing to spare.
#
# The real cart may be a tenth heavier or lighter. Its computer samples every 40 ms, takes 20 ms
# to answer, and reads sensors that are good to 2 mm and 5 mm/s. State all that, and ask the
# verifier about the same controller.

# %%
real = ideal.with_parameters(mass="1 +- 10%").with_loop(
    sample_time=0.04, delay=0.02, measurement_error=[0.002, 0.005]
)
assert not first.verify(real)

# %% [markdown]
# A failed proof is not yet a failed loop, so simulate. The worst case picks, at each step, the mass
# and the errors that raise $V$ fastest.

# %%
start = [0.0, 1.38]
assert first.region.contains(start) and pwactl.simulate(first, start).keeps_limits

crash = pwactl.simulate(first, start, system=real, case="worst")
assert crash.outcome == "left_domain"

crash.plot("phase")
plt.show()

# %% [markdown]
# ## The repair
#
# Between samples the input is old. It is the controller's answer for where the state was, and not
# for where it is. So the proof for a sampled loop carries a *band* round the controller, and shows
# two things on each triangle:
#
# 1. An input that is held for 60 ms, and came from a noisy reading, cannot leave the band.
# 2. $V$ falls for every input in the band, and for every mass.
#
# A steep controller needs a wide band, in which $V$ cannot fall. So the search settles on lower
# gains.

# %%
second = pwactl.Synthesizer(real, effort=0.3).run()
print(second)
assert not second.region.contains(start)
assert second.region.share > 0.9 * first.region.share

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
first.plot("control", ax=left)
second.plot("control", ax=right)
plt.show()

# %% [markdown]
# The region is only a little smaller, since the motor saturates at the border either way. Now no
# run from it breaks a limit, whatever the mass and the errors do.
#
# With noise the cart never rests exactly. The certificate has a *target set*, which every run
# reaches and never leaves.

# %%
runs = pwactl.simulate(second, second.region.sample(30), case="worst")
assert runs.keeps_limits.all()
assert (runs.settling_times <= second.settling_bound()).all()

position, speed = second.target.reach
print(f"Every run ends within {1000 * position:.0f} mm and {1000 * speed:.0f} mm/s of rest.")
assert np.all(second.target.reach > real.loop.measurement_error)

runs.plot("phase")
plt.show()

# %% [markdown]
# ## The code that ships
#
# Rounding to `float` is one more error. The export bounds it, and has the verifier check the claim
# again with that bound. The header states what was proven.

# %%
written = pwactl.export_c(second, "out/cart", prefix="cart", precision="float")
assert written.proven.verify()
print(written.files[0].read_text())

# %% [markdown]
# ## Exercises
#
# 1. For which masses does the cart stop from `start`? Check your formula with `simulate`.
# 2. Drop the measurement error from `real`, and synthesize. What becomes of the target set, and
#    why?
# 3. Set the delay to 2 s. Read the error, and try the value that it names.
# 4. For $\dot x = u$ under $u = -kx$, sampled every $H$ seconds, show that the loop is stable up to
#    $kH = 2$. Then find how far the proof goes, with `longest_proven_sample_time` and a
#    `SaturatedGain`. What does the proof not know?
