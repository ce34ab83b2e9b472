"""The built-in methods, and the phases that they are made of."""
