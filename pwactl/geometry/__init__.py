"""Layer 1: polytopes, meshes and piecewise affine functions. Knows nothing of control."""
