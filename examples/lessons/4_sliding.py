# %% [markdown]
# # 4. Sliding, and two proofs that are wrong
#
# Lesson 1 checked that $V$ decreases inside each triangle, and concluded that it decreases along
# every run. That takes for granted that a run spends its time *inside* triangles. If the velocity
# jumps across an edge, and points at the edge from both sides, the run cannot leave the edge. It
# *slides* along it, with the mix of the two velocities that keeps it there.
#
# Both arguments below look sound, and both "prove" that an unstable loop is stable.
#
# ## The first wrong proof
#
# This plant has no input and one mode in each quadrant:
#
# $$\dot x_1 = x_1, \qquad \dot x_2 = -x_2 - 2\,|x_1| \operatorname{sign} x_2.$$
#
# The first equation alone shows that it is unstable.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pwactl

trap = pwactl.load_problem("sliding_trap")
trap.plot()
plt.show()

# %% [markdown]
# Now take $V = |x_1| + |x_2|$. In the first quadrant $\dot V = x_1 + (-x_2 - 2 x_1) = -V$, and the
# other three are mirror images. Here is the test of lesson 1, at every corner of every triangle.

# %%
mesh = pwactl.Triangulation(
    [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)], [(0, 1, 2), (0, 2, 3), (0, 3, 4), (0, 4, 1)]
)
V = pwactl.CPAFunction(mesh, [0, 1, 1, 1, 1])

for corners, gradient, mode in zip(mesh.simplices, V.gradients, trap.modes_of(mesh), strict=True):
    velocities = mesh.vertices[corners] @ trap.modes[mode].A.T
    assert np.allclose(velocities @ gradient, -V.values[corners])

# %% [markdown]
# Every corner passes, with the rate 1. Yet watch a run. $V$ falls as promised until the state meets
# the line $x_2 = 0$. There the pushes from above and below cancel, and only $\dot x_1 = x_1$ is
# left.

# %%
run = pwactl.simulate(trap, [0.1, 0.6], until=2)
assert run.sliding[-1]
assert np.allclose(run.states[-1], [0.1 * np.exp(2), 0], atol=1e-3)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
run.plot("phase", ax=trap.plot(ax=left))
right.plot(run.times, V(run.states), label="V")
right.plot(run.times, 0.7 * np.exp(-run.times), ":", color="grey", label='the "proven" bound')
right.set(xlabel="time", ylabel="V")
right.legend()
plt.show()

# %% [markdown]
# ## What the verifier asks instead
#
# The test paired each mode with the gradient on *its own* side. A sliding velocity mixes the modes,
# and there is no one gradient to pair it with. So on each face where modes disagree, condition 5
# asks for a *single* vector $p$ that has the slope of $V$ along the face, with
# $p^\top f \le -rV$ for the velocity $f$ of *every* adjacent mode. The inequality then holds for
# any mix of them, and for a mix that stays on the face, $p^\top f$ is the true $\dot V$.
#
# At $(1, 0)$ the velocities are $(1, -2)$ and $(1, 2)$, and $p = (1, q)$ with $q$ free. We would
# need both $1 - 2q \le -1$ and $1 + 2q \le -1$. No $q$ does that.

# %%
verdict = pwactl.verify(trap, pwactl.Candidate(mesh, V.values, decay_rate=1, level=1))
print(verdict)
assert {violation.condition for violation in verdict.violations} == {5}

verdict.plot()
plt.show()

# %% [markdown]
# ## The second wrong proof
#
# This time the plant is linear: $\dot x_1 = x_1 + u_1$ and $\dot x_2 = u_2$, with $|u_i| \le 2$.
# The feedback $u = (-1.5 x_1, -0.5 x_2)$ makes the same $V$ decay at the rate 0.5. That much is
# true.

# %%
A = np.diag([1.0, 0.0])
plant = pwactl.PWASystem(
    [pwactl.Mode(A, np.eye(2))], trap.domain, inputs=pwactl.Polytope.box([-2, -2], [2, 2])
)
inputs = mesh.vertices * [-1.5, -0.5]
certificate = pwactl.certify(
    plant, pwactl.Candidate(mesh, V.values, inputs, decay_rate=0.5, level=1)
)

# %% [markdown]
# To save effort, apply at each instant the *smallest* input that still gives
# $g^\top (Ax + u) \le -0.5\,V$, where $g$ is the gradient of $V$ at the present state. Such an
# input exists, for the feedback above is one. So $V$ decays at the rate 0.5. Or does it?


# %%
def smallest_input(x: np.ndarray) -> np.ndarray:
    gradient = np.where(x >= 0, 1.0, -1.0)
    excess = gradient @ A @ x + 0.5 * np.abs(x).sum()
    return -max(excess, 0) * gradient / (gradient @ gradient)


start = [0.3, 0.3]
naive = pwactl.simulate(certificate, start, until=4, controller=smallest_input)
growth = np.log(naive.at(4)[0] / naive.at(3)[0])
print(f"in the end x1 grows at the rate {growth:.3f}")
assert np.isclose(growth, 0.25, atol=0.01)

# %% [markdown]
# The input jumps where the gradient does, so *the controller* has made a switching surface. Close
# to $x_2 = 0$ it spends half its effort on pushing toward that line, from either side, and those
# halves cancel. What remains is $\dot x_1 = x_1 - 0.75 x_1$.
#
# `MinNormController` mends this. As the state nears a face, it also imposes the inequalities of the
# triangles beyond it, so that on the face one gradient serves for every input in the mix.

# %%
mended = pwactl.simulate(
    certificate, start, until=4, controller=pwactl.MinNormController(certificate)
)
assert (mended.lyapunov <= 1.01 * certificate.decay_bound(start, mended.times)).all()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
for label, run in ("smallest input", naive), ("MinNormController", mended):
    run.plot("phase", ax=left, label=label)
    run.plot("lyapunov", ax=right, label=label)
plt.show()

# %% [markdown]
# A certificate's own controller is continuous, so it cannot cause this. Only the plant's switching
# surfaces need condition 5.

# %% [markdown]
# ## Exercises
#
# 1. Change the first plant to $\dot x_1 = -x_1$. It still slides. Find a $q$ by hand, and see
#    whether the verifier agrees.
# 2. Show that a suitable $q$ always exists at a point where both modes cross the surface in the
#    same direction.
# 3. Simulate `smallest_input` with `sample_time=0.05`, and plot the inputs. Does sampling remove
#    the instability, or only make the chatter visible?
# 4. Use $V = x_1^2 + x_2^2$ in `smallest_input`. Why is the argument sound now?
