"""Growing a region by moving the vertices of its mesh. docs/theory/moving-mesh.md gives the method.

``methods/grow_region.py`` holds the loop, which calls ``step.py`` and ``refinement.py`` in turn.
"""
