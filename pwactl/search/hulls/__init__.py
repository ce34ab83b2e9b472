"""The start of the default method: convex contractive sets, one inside the other, as levels of V.

All is in scaled units, with the set point at the origin. The *pole* is the decay rate of the LQR's
slowest pole, and rates are often given as multiples of it. docs/theory/hulls.md has the theory.
Read in this order:

- ``initializer.py``: ``HullInitializer``, and the plants that get hulls.
- ``level_sets.py``: the sets from the inside out. ``affine_sets.py`` and ``curved_sets.py`` choose
  the outer ones.
- ``specification.py``: what one set is to be, and what the effort buys.
- ``growth.py``: one set, as the convex hull of ever more trajectories.
- ``trajectories.py``: the linear program for one trajectory.
- ``validity.py`` and ``contraction.py``: the test of the vertices that a trajectory adds.
- ``envelope.py``: the mesh, V and the inputs that the sets define.
- ``bisection.py``: the further simplices that a curved plant needs.
- ``mending.py``: a local change of V, where one of their vertices fails.

This is what the initializer alone loses with one mechanism switched off. For cartpole_walls it is
the mean of the seeds 0 to 2, which by themselves differ by more than these effects.

    shells, at a decay rate of 0.3 poles     48% of antistable's region, 21% of triple_integrator's
    more steps under light damping           half the region of a lagged oscillator at 1% of input
    pruning the finished sets                38% more simplices on triple_integrator, and 30% on
                                             cart_path_following
    choosing trajectories by mutual gain     17% more simplices on cartpole
    more facets for a set that still grows   7% of cartpole_walls' region
    rounds that stay within one mode         6% of it
    horizons drawn by their gains            4% of it
    allowing for gains that prove invalid    3% of it
    the trust region                         nearly all of maglev's region
    the test between two sets                32% of maglev's region, 9% of path_following's
    mending                                  85% of the region of a random plant with four states
"""
