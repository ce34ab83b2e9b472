"""The paper's convex step, which improves V and u on a fixed mesh.

Read in this order. docs/theory/paper-method.md has the derivation.

- ``rows.py``: the decrease condition of a design, with one row for each point that decides it.
- ``changes.py``: the variables of a step, and how each changes the design and its rows.
- ``products.py``: convex bounds on the products of two changes.
- ``formulation.py``: the convex program.
- ``step.py``: solving it and measuring the result, as ``SDPStep``.
- ``polish.py``: a sequence of such steps, for any smooth cost.
"""
