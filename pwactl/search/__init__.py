"""Layer 4: the search for a design. It may be heuristic, because the proof judges it."""
