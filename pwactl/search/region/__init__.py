"""Growing a region by moving and refining its mesh. The manual's page on it gives the method."""

from pwactl.search.region.phase import RegionPhase

__all__ = ["RegionPhase"]
