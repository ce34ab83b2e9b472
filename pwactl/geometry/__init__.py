"""Polytopes, meshes and piecewise affine functions. Knows nothing of control."""
