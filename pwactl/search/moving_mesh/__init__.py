"""Growing a region by moving and refining its mesh. The manual's page on it gives the method."""

from pwactl.search.moving_mesh.phase import RegionPhase

__all__ = ["RegionPhase"]
