# %% [markdown]
# # 1. A Lyapunov function on eight triangles
#
# For a linear plant you would solve $A^\top P + P A = -Q$ and take $V = x^\top P x$. That stops
# working once the plant switches or its input saturates. This lesson builds another kind of
# Lyapunov function, which goes on working: one that is *continuous and piecewise affine* (CPA).
# You choose its values at the corners of some triangles, and it is linear in between.
#
# Our plant is a mass on a spring with a strong damper, $\ddot p + 3 \dot p + 2 p = 0$. Its poles
# are $-1$ and $-2$. Position and speed must both stay between $-1$ and $1$.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pwactl

A = np.array([[0, 1], [-2, -3]])
plant = pwactl.PWASystem(
    [pwactl.Mode(A)],
    domain=pwactl.Polytope.box([-1, -1], [1, 1]),
    name="mass, spring and damper",
    state_names=["position", "speed"],
)

# %% [markdown]
# ## The mesh
#
# Vertex 0 is the origin. Vertices 1 to 8 go round the square, and each triangle joins two
# neighbours to the origin.

# %%
rim = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
mesh = pwactl.Triangulation([(0, 0), *rim], [(0, k, k % 8 + 1) for k in range(1, 9)])

ax = plant.plot()
mesh.plot(ax=ax, system=plant)
for number, vertex in enumerate(rim, start=1):
    ax.text(*np.multiply(0.93, vertex), number, ha="center", va="center", backgroundcolor="white")
plt.show()

# %% [markdown]
# ## Why corners are enough
#
# We want $\dot V \le -r V$ for some *decay rate* $r > 0$, since then $V(t) \le V(0) e^{-rt}$.
# On one triangle the gradient $g$ of $V$ is constant, so
#
# $$\dot V + r V = g^\top A x + r V(x)$$
#
# is an affine function of $x$. An affine function is largest at a corner. So if it is at most zero
# at three corners, it is at most zero on the whole triangle. Infinitely many conditions have become
# two for each triangle, since the origin needs none.
#
# ## A first guess
#
# Try the distance from the origin. A `Candidate` is a claim that nobody has checked: here, that
# $V$ decays at the rate 0.1 wherever it is below the *level* 1.

# %%
distance = np.linalg.norm(mesh.vertices, axis=1)
guess = pwactl.Candidate(mesh, distance, decay_rate=0.1, level=1)
verdict = pwactl.verify(plant, guess)
print(verdict)
assert {violation.condition for violation in verdict.violations} == {4}

verdict.plot()
plt.show()

# %% [markdown]
# The verifier refuses, and shows where. Condition 4 is the decrease of $V$. Check one place by
# hand. At vertex 1, the point $(1, 0)$, the spring pulls the state straight down into the last
# triangle. There $V$ goes from 1 at vertex 1 to $\sqrt 2$ at vertex 8, so going down makes it grow.

# %%
gradient = pwactl.CPAFunction(mesh, distance).gradients[7]
growth = gradient @ A @ mesh.vertices[1]
print(f"dV/dt at vertex 1 is {growth:.3f}")
assert np.isclose(growth, 2 * (np.sqrt(2) - 1))

# %% [markdown]
# The plant is stable all the same. A refusal says that this *proof* is wrong, and nothing more.
#
# ## A second guess
#
# The arrows gather along the diagonal from vertex 4 to vertex 8, which is the slow eigenvector. So
# $V$ should have a valley there. The offset from that diagonal, $z = p + \dot p$, obeys
# $\dot z = -2z$, and then $\dot p = -p + z$. For $V = |p| + |z|$ this gives
#
# $$\dot V \le (-|p| + |z|) - 2|z| = -V.$$
#
# The kinks of this $V$ lie along edges of our mesh, so nine numbers describe it exactly.

# %%
values = [0, 2, 3, 1, 1, 2, 3, 1, 1]
design = pwactl.Candidate(mesh, values, decay_rate=1, level=1)
certificate = pwactl.certify(plant, design)
print(certificate)
assert np.isclose(certificate.region.share, 0.5)

certificate.plot("lyapunov", mesh=True)
plt.show()

# %% [markdown]
# `certify` runs the verifier, and makes a certificate only if the design passes. Its *region* is
# where $V$ is below the level. A run that starts there cannot get out, because $V$ would have to
# grow. The region lies within the square, so the run keeps the limits too.

# %%
runs = pwactl.simulate(certificate, [[0.3, -0.95], [-0.3, 0], [-0.6, 0.95]], until=4)
for run in runs:
    assert (run.lyapunov <= 1.001 * certificate.decay_bound(run.states[0], run.times)).all()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
runs.plot("phase", ax=left)
runs.plot("lyapunov", ax=right)
plt.show()

# %% [markdown]
# ## The check is exact
#
# No proof can beat the slow pole, so the rate 1 is the best there is. The verifier works in exact
# arithmetic, with no tolerance on the decrease. It accepted 1, and it refuses the very next
# floating-point number.

# %%
greedy = design.replace(decay_rate=np.nextafter(1, 2))
assert not pwactl.verify(plant, greedy).ok

# %% [markdown]
# ## Exercises
#
# 1. Raise the level to 1.5. Which condition fails? Does any run that starts in the square with
#    $V < 1.5$ really break a limit, or is it only the proof that gives out?
# 2. Write the nine values of $V = |p| + c\,|z|$. For $c = 0.75$ and $c = 2$, predict the decay rate
#    and the region's share. Then leave `decay_rate` and `level` out, and let `certify` find them.
# 3. Weaken the damper from 3 to 2 and find values that pass. Then try 0.5. Why can eight triangles
#    not follow a motion that circles many times before it dies out?
# 4. Show that, for a fixed rate, the conditions are linear in the nine values. Solve them with
#    `scipy.optimize.linprog`, and let the verifier judge the solver's answer.
