"""The parts that users subclass: initializers, costs, constraints and refinement policies."""
