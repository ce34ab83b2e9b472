"""The start of the default method: convex contractive sets, one inside the other, as levels of V.

All is in scaled units, with the set point at the origin. The *pole* is the decay rate of the LQR's
slowest pole, and rates are often given as multiples of it. docs/theory/hulls.md has the theory, and
what each mechanism is worth. Read in this order:

- ``initializer.py``: ``HullInitializer``, and the plants that get hulls.
- ``level_sets.py``: the sets from the inside out. ``affine_sets.py`` and ``curved_sets.py`` choose
  the outer ones.
- ``specification.py``: what one set is to be, and what the effort buys.
- ``growth.py``: one set, as the convex hull of ever more trajectories.
- ``trajectories.py``: the linear program for one trajectory.
- ``validity.py`` and ``contraction.py``: the test of the vertices that a trajectory adds.
- ``envelope.py``: the mesh, V and the inputs that the sets define.
- ``bisection.py``: the further simplices that a curved plant needs.
"""
