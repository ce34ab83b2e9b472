"""Nested convex hulls of trajectories: the start of the default method."""
