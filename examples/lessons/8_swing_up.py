# %% [markdown]
# # 8. A swing-up, and a region that winds
#
# A pendulum's motor holds only half of its weight, so it cannot lift it. To come upright from
# hanging, it must first swing away, and pump in energy. No linear law does that. Nobody tells the
# search about energy either: it finds the swing by growing its region backward along the flow.
#
# The angle is measured from upright, so the pendulum hangs at $\pi$.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pwactl

pendulum = pwactl.NonlinearSystem(
    ["rate", "sin(angle) - 0.05*rate + torque"],
    domain="-1 <= angle <= 5.5, abs(rate) <= 3",
    inputs="abs(torque) <= 0.5",
    state_names=["angle", "rate"],
    input_names=["torque"],
)
hanging = [np.pi, 0]

# %% [markdown]
# ## Saturated LQR gives up
#
# It pushes toward upright with all that it has, and comes to rest where the motor just holds the
# weight: $\sin(\text{angle}) = 0.5$.

# %%
lqr = pwactl.simulate(pendulum, hanging, 150, controller=pwactl.SaturatedGain.lqr(pendulum))
assert abs(np.sin(lqr.states[-1, 0]) - 0.5) < 0.05 and lqr.states[:, 0].min() > 2

# %% [markdown]
# ## The region grows an arm
#
# The first region is a thin strip along the motions that coast to a stop upright. Its end then
# follows those motions back in time, round the hanging point. Open `out/swing_up.gif` to watch.

# %%
steps = list(pwactl.Synthesizer(pendulum, must_contain=hanging, effort=0.5).steps())
Path("out").mkdir(exist_ok=True)
pwactl.save_animation(steps[::2], "out/swing_up.gif")

certificate = steps[-1].certificate()
assert certificate.region.contains(hanging)
certificate.plot("control")
plt.show()

# %% [markdown]
# ## The swing

# %%
run = pwactl.simulate(certificate, hanging, 60)
assert run.keeps_limits and abs(run.states[-1, 0]) < 0.05
assert run.states[:, 0].max() > np.pi + 0.5  # It swings away from upright on the way.
run.plot("states")
plt.show()

# %% [markdown]
# ## Why the region has a slit
#
# Look along the line where the rate is 0. At an angle of $\pi - 0.6$ gravity beats the motor, so
# the pendulum falls one way whatever the torque. At $\pi + 0.6$ it falls the other way. Under a
# *continuous* controller there is a state between the two at which it does not fall at all. That
# state never comes home, so the region must leave it out. A region of attraction has no holes, and
# therefore a slit runs from that state to the outside.

# %%
angles = np.pi + np.linspace(-0.6, 0.6, 2001)
assert not certificate.region.contains(np.c_[angles, 0 * angles]).all()

# %% [markdown]
# ## Exercises
#
# 1. Plot the energy $\text{rate}^2 / 2 + \cos(\text{angle})$ along the run. Where does the torque
#    have the sign of the rate, as in the classical law that pumps energy?
# 2. Lower the torque's limit to 0.3. How many swings does it take now?
# 3. Give the plant a `measurement_error`. Why must the slit then be wider than the error?
