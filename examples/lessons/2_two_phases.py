# %% [markdown]
# # 2. The two-phase loop, step by step
#
# In lesson 1 the dynamics were given and you chose $V$. Now the controller is unknown too. It is
# CPA on the same mesh: one input $u_j$ at each vertex $x_j$, and linear in between. If the inputs
# at the vertices keep their limits, so does every input between them, and so saturation needs no
# special treatment. At each corner $j$ of each triangle $i$ we need
#
# $$g_i^\top (A_i x_j + B_i u_j + e_i) + r\,V_j \le 0.$$
#
# The gradient $g_i$ is linear in the values of $V$. So unknowns multiply unknowns, in
# $g_i^\top B_i u_j$ and in $r V_j$, and the problem is not convex. This lesson follows the way
# round that of R. Lavaei and L. Bridgeman, "Systematic Stabilization of Constrained Piecewise
# Affine Systems", on their own plant. It has three modes, and its input lies between $-1$ and $1$.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pwactl

plant = pwactl.load_problem("paper_umax1")
mesh = plant.triangulate(0.4)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
plant.plot(ax=left)
mesh.plot(ax=right, system=plant)
plt.show()

# %% [markdown]
# No triangle crosses a dashed line, so each has one $A$, $B$ and $e$.
#
# ## Start anywhere
#
# Let $V$ be the distance from the origin, and draw the inputs at random. That is a dreadful
# controller. But it meets every inequality if we allow a *negative* rate $r$, which says only that
# $V$ does not grow too fast. So a feasible start costs nothing.

# %%
candidate = pwactl.RandomInitializer(seed=0).initialize(plant, mesh)
level = candidate.lyapunov.max() / 2
verdict = pwactl.verify(plant, candidate.replace(decay_rate=0.3, level=level))
assert not verdict.ok

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
candidate.plot("control", ax=left, system=plant)
verdict.plot(ax=right)
plt.show()

# %% [markdown]
# ## One convex step
#
# Write each unknown as its present value plus a change. The inequality is then linear in the
# changes, apart from products $a\,b$ of two of them. Replace each product by a convex upper bound,
# such as $ab \le (a^2 + b^2)/2$. Two things follow.
#
# - The new inequality is *stricter* than the true one, so whatever meets it is truly feasible.
# - The bound is exact when nothing changes, so standing still is allowed, and the best step is
#   never worse than where we are.
#
# **Phase 1** takes such steps to raise $r$, until it reaches the rate that we want. Ours is 0.3.

# %%
step, rates = pwactl.SDPStep(), []
while not rates or (rates[-1] < 0.3 and len(rates) < 20):
    candidate = step.apply(plant, candidate)
    rates.append(candidate.decay_rate)
print("rates:", np.round(rates, 3))
assert rates == sorted(rates)
assert rates[-1] >= 0.3

fast = pwactl.certify(plant, candidate.replace(level=None, decay_rate=0.3))

# %% [markdown]
# Now $V$ decays on the whole mesh, and we have a certificate. Its region is the largest level set
# that fits in the square, and nothing so far has asked for that to be large.
#
# **Phase 2** takes the same kind of step, but holds the rate and lowers a cost. This cost rewards
# low values of $V$ inside the square, while $V$ stays at 1 or more on its edge.

# %%
for _ in range(5):
    candidate = step.apply(plant, candidate.replace(decay_rate=0.3), cost=pwactl.RegionSize())
large = pwactl.certify(plant, candidate.replace(level=None, decay_rate=0.3))
print(f"share of the domain: {fast.region.share:.2f}, then {large.region.share:.2f}")
assert fast.region.share < 0.6 < 0.7 < large.region.share

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
fast.plot(ax=left, label="after phase 1")
large.plot(ax=left, label="after phase 2")
large.plot("control", ax=right)
plt.show()

# %% [markdown]
# ## The whole loop
#
# When the steps stall, the mesh is what holds them back. A function that is CPA on a mesh is also
# CPA on any refinement of it, so we can split the triangles and go on from where we are.
# `Synthesizer` runs both phases inside that outer loop, and `steps()` lets us watch.

# %%
synthesizer = pwactl.Synthesizer(
    plant, method="paper", mesh=mesh, initializer=pwactl.RandomInitializer(seed=0), decay_rate=0.3
)
steps = list(synthesizer.steps())
certificate = steps[-1].certificate()
print(certificate)
assert {"rate", "cost", "refine"} <= {state.phase for state in steps}
assert certificate.decay_rate >= 0.3
assert certificate.region.share > 0.8

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
certificate.plot("history", ax=left, quantity="decay_rate")
certificate.plot("history", ax=right, quantity="share")
plt.show()

# %% [markdown]
# The solver's answers were never trusted: each certificate above came from the exact verifier.
# Last, we save every third step as an animation of the mesh, the region and $V$.

# %%
Path("out").mkdir(exist_ok=True)
pwactl.save_animation([*steps[:-1:3], steps[-1]], "out/two_phases.gif", frame_time=0.8)

# %% [markdown]
# ## Exercises
#
# 1. Try other seeds, and `pwactl.LQRInitializer()`. How much does the start matter to the number of
#    steps, and how much to the final share?
# 2. Ask for the rates 0.1, 0.5 and 1, and plot the share against the rate. Why must it fall?
# 3. In phase 2 use `pwactl.RegionSize() + 0.5 * pwactl.ControlEffort()`. What happens to the region
#    and to the picture of the input?
# 4. Show that $ab \le (c\,a^2 + b^2/c)/2$ for every $c > 0$. If $a$ is in volts and $b$ in
#    microamperes, what would $c = 1$ do to the size of a step?
