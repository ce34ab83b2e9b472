"""Layer 2: plants, their validation and their files."""
