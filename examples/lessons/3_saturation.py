# %% [markdown]
# # 3. What saturation costs
#
# On paper an LQR stabilises a linear plant from every state. With limits on the input and the
# state, it does not, and neither does anything else. How much is lost to physics, how much to the
# controller, and how much only to the proof? For one plant we can tell the three apart.
#
# A cart runs on a track 10 m long. Its drive gives at most 1 m/s², and its speed may reach 5 m/s.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_continuous_are

import pwactl

cart = pwactl.PWASystem(
    [pwactl.Mode(A=[[0, 1], [0, 0]], B=[[0], [1]])],
    domain=pwactl.Polytope.box([-5, -5], [5, 5]),
    inputs=pwactl.Polytope.box([-1], [1]),
    name="cart on a track",
    state_names=["position", "speed"],
    state_units=["m", "m/s"],
    input_names=["drive"],
    input_units=["m/s²"],
    time_unit="s",
)

# %% [markdown]
# ## The physical limit
#
# At the speed $v$ the cart needs $v^2/2$ metres to stop. It can be saved exactly when it would stop
# on the track: $|p + v|v|/2| \le 5$. At each speed up to $\sqrt{20}$ that leaves $10 - v^2/2$
# metres of good positions. Integrate, and divide by the box's area.

# %%
limit = 2 * (10 * np.sqrt(20) - np.sqrt(20) ** 3 / 6) / 100
assert np.isclose(limit, 0.596, atol=1e-3)

speeds = np.linspace(0, np.sqrt(20), 100)
braking = np.column_stack([5 - speeds**2 / 2, speeds])
frontier = np.vstack([braking, -braking, braking[:1]])

# %% [markdown]
# ## Saturated LQR, by simulation
#
# Design an LQR for a smooth ride, with the cost $\int (p^2 + 625\,u^2)\,dt$, and clip its input to
# the limits. Try it from a grid of starts. Some carts that could have been saved hit the end of the
# track, because the LQR knows nothing of that end and brakes too softly.

# %%
A, B = cart.modes[0].A, cart.modes[0].B
K = B.T @ solve_continuous_are(A, B, np.diag([1, 0]), [[625]]) / 625
lqr = pwactl.SaturatedGain(cart, -K)

ticks = np.linspace(-4.75, 4.75, 20)
starts = np.array([(position, speed) for position in ticks for speed in ticks])
savable = np.abs(starts[:, 0] + starts[:, 1] * np.abs(starts[:, 1]) / 2) <= 5
home = np.isfinite(pwactl.simulate(cart, starts, controller=lqr).settling_times)
print(f"of {len(starts)} starts, {savable.sum()} can be saved, and the LQR saves {home.sum()}")
assert not (home & ~savable).any()
assert home.sum() < 0.95 * savable.sum()

figure, ax = plt.subplots(figsize=(6, 5.5), layout="constrained")
ax.plot(*frontier.T, ":", color="black", label="physical limit")
ax.plot(*starts[home].T, ".", label="brought home")
ax.plot(*starts[savable & ~home].T, "X", label="lost needlessly")
cart.plot(ax=ax, flow=False)
plt.show()

# %% [markdown]
# Four hundred runs say nothing about the next start. For a guarantee we need an invariant set.
#
# ## The ellipsoid
#
# The classical guarantee is the largest ellipsoid $x^\top P x \le 1$ that fits in the box and that
# some linear gain keeps invariant *without ever saturating*. One convex program finds it.

# %%
ellipsoid = pwactl.largest_ellipsoid(cart)
assert np.isclose(ellipsoid.share, 0.436, atol=0.005)

angles = np.linspace(0, 2 * np.pi, 200)
circle = np.array([np.cos(angles), np.sin(angles)])
ellipse = np.linalg.solve(np.linalg.cholesky(ellipsoid.matrix).T, circle)

# %% [markdown]
# ## Two CPA proofs
#
# A CPA function is not tied to one shape, and a CPA controller may saturate. First we keep the
# saturated LQR, and look only for its proof. Then we let pwactl design the controller too.

# %%
proven_lqr = pwactl.Synthesizer(cart, controller=lqr).run()
designed = pwactl.Synthesizer(cart).run()

shares = {
    "ellipsoid": ellipsoid.share,
    "saturated LQR, proven": proven_lqr.region.share,
    "designed, proven": designed.region.share,
    "physical limit": limit,
}
for name, share in shares.items():
    print(f"{name:22} {share:6.1%} of the box, {share / limit:4.0%} of the limit")
assert proven_lqr.region.share < 0.75 * limit
assert np.isclose(proven_lqr.region.share, home.mean(), atol=0.04)
assert 0.93 * limit < designed.region.share < limit

figure, ax = plt.subplots(figsize=(6, 5.5), layout="constrained")
ax.plot(*ellipse, "-.", color="#009e73", label="ellipsoid")
ax.plot(*frontier.T, ":", color="black", label="physical limit")
designed.plot(ax=ax, label="designed")
proven_lqr.plot(ax=ax, label="saturated LQR")
plt.show()

# %% [markdown]
# Now we can answer the question. Physics takes 40% of the box. The soft LQR gives up more than a
# quarter of the rest, and its proven region covers about the starts that we saw come home, so the
# proof costs next to nothing. The ellipsoid loses about as much, although its gain was free.
#
# The designed region has nearly the shape of the braking parabolas, although nobody told the search
# about them. What is still outside is almost all physics: only a stronger drive would win it.
#
# ## A fairer rival
#
# That LQR was soft by choice. `SaturatedGain.lqr` weights each variable by its limit, and on this
# simple plant it saves nearly every start that can be saved. Its price is time. A linear law eases
# off in proportion as the cart nears home, while a CPA law can push hard for longer.

# %%
firm = pwactl.SaturatedGain.lqr(cart)
saved = np.isfinite(pwactl.simulate(cart, starts, controller=firm).settling_times)
assert saved.sum() > 0.98 * savable.sum()

common = starts[saved & designed.region.contains(starts)][::8]
ours = pwactl.simulate(designed, common)
theirs = pwactl.simulate(cart, common, controller=firm)
pace = ours.settling_times.mean() / theirs.settling_times.mean()
effort = ours.efforts.mean() / theirs.efforts.mean()
print(f"against the firm LQR: {pace:.2f} of the settling time, for {effort:.2f} times the effort")
assert pace < 0.9
assert effort > 1

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for label, run in ("designed", ours[0]), ("firm LQR", theirs[0]):
    run.plot("states", ax=left, component="position", label=label)
    run.plot("inputs", ax=right, label=label)
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Double the drive with `cart.replace(inputs=...)`. Work out the new physical limit first, and
#    then see how near the certificate comes.
# 2. Ask for `decay_rate=0.3`. Which part of the region goes, and why can no controller be fast
#    there?
# 3. Certify `firm`. Its region is far larger than the ellipsoid, whose gain was free. Which of the
#    ellipsoid's two handicaps, its shape or its ban on saturation, do you think costs more?
# 4. Most plants have no formula for their limit. Compare `pwactl.estimate_recoverable(cart)` with
#    ours. Then use it on the bundled plant `antistable`: would a larger box help there?
