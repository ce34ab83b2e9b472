"""Dynamics given as expressions, with rigorous bounds on their curvature."""
