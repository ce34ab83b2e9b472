"""The sections of benchmark.py. Each has ``measure()``, which returns (what, measured, target)."""
