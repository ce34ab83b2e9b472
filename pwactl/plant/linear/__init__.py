"""Linear models as engineers hold them: transfer functions, and models in discrete time."""
