"""What a plant does: its modes, where each one holds, and the dynamics that they make."""
