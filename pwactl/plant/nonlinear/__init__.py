"""Plants given as expressions, with rigorous bounds on their curvature."""

from pwactl.plant.nonlinear.system import NonlinearSystem

__all__ = ["NonlinearSystem"]
