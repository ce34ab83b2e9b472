"""States that the controller keeps, and how a sampled controller computes them."""
