"""Growing a region by moving the vertices of its mesh. docs/theory/moving-mesh.md gives the method.

``methods/grow_region.py`` calls ``step.py`` and ``refinement.py`` in turn. Each pass is a *round*.
To follow one, read ``design.py``, ``program.py`` and ``barrier.py``. All files use these words:

    table     The unknowns: one row (V, x, u) for each vertex. Vertex 0 is the set point.
    border    The boundary of the mesh. V is 1 on it, so the mesh is the region.
    fan       The simplices that have the set point as a corner.
    row       One inequality of a round's program, written as ``value <= 0``.
    residual  That value.
    slack     Minus the residual. A row *binds* if it has next to none.
    dual      A row's Lagrange multiplier: the log volume that a unit of slack there would buy.
    pace      The decay rate of the slowest pole under LQR. Other rates are multiples of it.
    band      In a sampled or noisy loop, the inputs round u that the plant may really receive.
    target    The set where runs end, if a disturbance keeps the state from resting.

States, inputs and time are scaled to order one. The objective is the log of the region's volume, so
a term of weight 0.03 gives up about 3% of the region to improve by a factor of e.
"""
