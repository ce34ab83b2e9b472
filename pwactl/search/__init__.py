"""The search for a design. It may be heuristic, because the proof judges it."""
