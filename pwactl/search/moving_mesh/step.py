"""One round of the moving mesh, as a part that a user can replace."""


class MovingMeshStep:
    """Moves the vertices of a mesh, along with V and u, so that the region grows."""
