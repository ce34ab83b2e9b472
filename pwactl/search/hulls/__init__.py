"""The start of the default method: convex contractive sets, one inside the other, as levels of V.

Read in this order. docs/theory/hulls.md has the theory.

- ``trajectories.py``: linear programs, for a trajectory that ends in a given set.
- ``contraction.py``: the test of the vertices and faces that such a trajectory adds.
- ``growth.py``: one set, as the convex hull of ever more such trajectories.
- ``level_sets.py``: the sets from the inside out, and the rate and size of each.
- ``envelope.py``: the mesh, V and the inputs that the sets define.
- ``bisection.py``: the further simplices that a curved plant needs.
- ``initializer.py``: all that as an ``Initializer``.
"""
