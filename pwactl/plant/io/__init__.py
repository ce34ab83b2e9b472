"""Reading and writing plants: problem files in JSON and YAML, and MATLAB models."""
