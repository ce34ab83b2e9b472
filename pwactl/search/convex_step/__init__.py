"""The paper's convex step, which improves V and u on a fixed mesh."""
